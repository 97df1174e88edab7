"""From cells to numbers and labels, as people write them."""

import json
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any
from unicodedata import normalize

import numpy as np

from cvarlp.model._labels import from_json, number_labels, plain
from cvarlp.model._rows import also_wrong
from cvarlp.readers.tables._raw_table import Column, RawTable
from cvarlp.readers.tables._suspect_labels import is_error
from cvarlp.support._arguments import scalar, show
from cvarlp.support._csv import JSON
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Floats, Ints, Label

_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\uff0d", "-") | {"\u2044": "/"})
_NUMERALS = _SIGNS | {ord(c) + 0xFEE0: c for c in "0123456789.,%+/"}  # With their full-width forms.
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,4})?")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # As in 1,250: a decimal mark, or a thousands separator.
_GROUPED = re.compile(r"([+-]?[1-9][0-9]{0,2}([.,'\u2019\s])[0-9]{3}(?:\2[0-9]{3})*)(?!\2)([.,][0-9]*)?")
_NUMERIC_LABEL = re.compile(r"[+-]?[0-9]{1,30}([.,][0-9]{1,30})?([eE][+-][0-9]{2})?")
_PLAIN_INTEGER = re.compile("0|[1-9][0-9]{0,17}")
_PADDED = re.compile(r"[+-]?0[0-9]")
_CURRENCY = re.compile(
    r"[A-Z]{0,2}\$|[A-Z]{0,2}\xa5|[\xa2-\xa4\u0e3f\u20a0-\u20c0\uffe0\uffe1\uffe5\u5143\u5186]|kr\.?|z\u0142|K\u010d|Fr\.|Rs\.?"
    r"|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|TRY|RUB"
)
_SAME_CURRENCY = {"EUR": "\u20ac", "GBP": "\xa3", "USD": "$", "US$": "$"}


@dataclass(frozen=True)
class Uncalculated:
    """A cell whose formula has no result in the file."""

    cell: str

    def error(self) -> ModelError:
        return ModelError(
            f"is a formula, in {self.cell}, that was never calculated; "
            "open the workbook in a spreadsheet, recalculate it and save it"
        )


def read_numbers(table: RawTable, roles: Sequence[str]) -> list[Floats]:
    """Parse number columns together, since one file has one decimal mark."""
    texts = [
        (role, column, code, *_without_currency(value))
        for role in roles
        if isinstance(column := table.columns[role], Column)
        for code, value in enumerate(column.values)
        if isinstance(value, str)
    ]
    _check_currencies(table, [(role, column, code, sign) for role, column, code, _, sign in texts if sign])
    marks = {_mark(text, role == "probability"): (column, code) for role, column, code, text, _ in texts[::-1]}
    if "," in marks and "." in marks:
        rows = [marks[mark][0].first_row(marks[mark][1]) for mark in ",."]
        raise ModelError(f"{table.place(rows[0])} has a decimal comma, but {table.place(rows[1])} a decimal point")
    mark = "," if "," in marks else "." if "." in marks else None

    def parse(value: Any) -> float:
        return read_number(value, mark, table.semicolons)

    return [
        np.array(parse_each(table, role, column, parse), float)[column.codes]
        if isinstance(column := table.columns[role], Column)
        else column
        for role in roles
    ]


def read_number(value: Any, mark: str | None = None, semicolons: bool = False) -> float:
    """Parse one cell. `mark` is the decimal mark, where other cells have shown it."""
    value = float(value) if isinstance(value, Decimal) and value.is_finite() else scalar(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and abs(value) <= 10**300:  # type: ignore[operator]
        return float(value)
    _check_cell(value)
    if not isinstance(value, str):
        raise ModelError("is empty" if value is None else f"{show(value)} is not a finite number")
    text, currency = _without_currency(value)
    if _EITHER.fullmatch(text):
        if mark is None and ("," in text or semicolons or currency):
            raise ModelError(f"{show(value)} could have a decimal mark or a thousands separator; write it without")
        return float(text.replace(",", ".") if (mark or ".") in text else re.sub("[.,]", "", text))
    if grouped := _GROUPED.fullmatch(text):
        text = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    percent = text.endswith("%")
    parts = [part.strip().replace(",", ".") for part in text.removesuffix("%").split("/")]
    if len(parts) > 2 or not all(map(_DECIMAL.fullmatch, parts)) or (len(parts) == 2 and not float(parts[1])):
        raise ModelError(f"{show(value)} is not a number" if value.strip() else "is empty")
    if percent:
        digits, _, exponent = parts[0].lower().partition("e")
        parts[0] = f"{digits}e{int(exponent or 0) - 2}"
    return float(parts[0]) / (float(parts[1]) if len(parts) == 2 else 1.0)


def read_label(value: Any, textual: bool = True, escaped: bool = False) -> Label:
    """Parse one cell. Only in a file that `write` made are cells `escaped`."""
    if value is None or (isinstance(value, str) and textual and not value.strip()):
        raise ModelError("is empty")
    if textual or not escaped:
        _check_cell(value)
    if not (isinstance(value, str) and textual):
        return from_json(value)
    text = value.strip()
    if escaped and text.startswith("'"):
        return text[1:]
    if escaped and text.startswith(JSON):
        try:
            return from_json(json.loads(text.removeprefix(JSON)))
        except (ValueError, RecursionError):
            raise ModelError(f"{show(text)} is not a label in JSON") from None
    # Leading zeros mark a code, such as 007, which stays text.
    number = None if _PADDED.match(text) else _numeric(text)
    return text if number is None else number


def read_labels(table: RawTable, roles: Sequence[str], escaped: bool) -> tuple[tuple[Label, ...], list[Ints]]:
    """Parse and number columns that share their labels."""
    columns = [column for role in roles if isinstance(column := table.columns[role], Column)]
    numbered = all(isinstance(column.values, np.ndarray) for column in columns)

    def labels_in(role: str, column: Column) -> Any:
        if numbered:
            return column.values
        if _plain_integers(column.values, table.textual):
            return list(map(int, column.values))
        return parse_each(table, role, column, lambda value: read_label(value, table.textual, escaped))

    parsed = [labels_in(role, column) for role, column in zip(roles, columns, strict=True)]
    if not (escaped or numbered) and any(set(map(type, labels)) != {int} for labels in parsed):
        _check_spellings(table, columns, parsed)
        parsed = _one_form(parsed)
    labels, indices = number_labels(*parsed)
    return labels, [
        column.codes.astype(np.int64, copy=False) if (index == np.arange(len(index))).all() else index[column.codes]
        for index, column in zip(indices, columns, strict=True)
    ]


def _check_cell(value: Any) -> None:
    if isinstance(value, Uncalculated):
        raise value.error()
    if is_error(value):
        raise ModelError(f"{show(value)} is a spreadsheet's error, not a value; mend the formula that made it")


def _without_currency(value: str) -> tuple[str, str]:
    """The number in a cell, and its currency. Accountants bracket a loss or sign it last, and write - for 0."""
    text, currency = value.strip().translate(_NUMERALS), ""
    if text[:1].isdigit() and text[-1].isdigit():
        return text, currency
    if (found := _CURRENCY.search(text)) and not (re.search(r"\d", text[: found.start()]) and text[-1].isdigit()):
        currency, text = found[0], text[: found.start()].strip() + text[found.end() :].strip()
    if loss := re.fullmatch(r"\(\s*([\d.,][^()]*?)\s*\)|-\s+(\d.*)|(\d[^-]*)-", text):
        text = "-" + (loss[1] or loss[2] or loss[3])
    return "0" if currency and text == "-" else text, _SAME_CURRENCY.get(currency, currency)


def _check_currencies(table: RawTable, cells: Sequence[tuple[str, Column, int, str]]) -> None:
    for role, column, code, sign in cells:
        if (pure := role in ("probability", "count")) or sign != cells[0][3]:
            problem = "has a currency" if pure else f"is in {sign}, but others are in {cells[0][3]}"
            raise ModelError(f"{table.place(column.first_row(code))}: the {role} {show(column.values[code])} {problem}")


def _plain_integers(values: Sequence[Any] | Ints, textual: bool) -> bool:
    """Whether all cells are plain integers, as the labels of a large table usually are. They need no other check."""
    kinds = set(map(type, values))
    return kinds in ({int}, {np.int64}) or (textual and kinds == {str} and all(map(_PLAIN_INTEGER.fullmatch, values)))


def parse_each(table: RawTable, role: str, column: Column, parse: Callable[[Any], Any]) -> list[Any]:
    """Parse each distinct cell of a column. The error is about the first bad one, and says where the others are."""
    parsed, problems = [], {}
    for code, value in enumerate(column.values):
        try:
            parsed.append(parse(value))
        except ModelError as error:
            problems[code] = str(error).removeprefix("the label ")
    if problems:
        wrong = np.flatnonzero(np.isin(column.codes, list(problems)))
        wrong = wrong if len(wrong) else np.zeros(1, np.int64)  # A matrix may have a column that no outcome uses.
        problem = problems.get(column.codes[wrong[0]], problems[min(problems)])
        raise ModelError(f"{table.place(int(wrong[0]))}: the {role} {problem}{also_wrong(wrong, table.place)}")
    return parsed


def _numeric(text: str) -> int | float | None:
    if text.isascii() and text.isdigit() and len(text) <= 30:
        return int(text)
    text = text.translate(_SIGNS)
    if not _NUMERIC_LABEL.fullmatch(text):
        return None
    exact = Decimal(text.replace(",", "."))
    return int(exact) if exact == int(exact) else plain(float(exact))


def _check_spellings(table: RawTable, columns: Sequence[Column], parsed: Sequence[Sequence[Label]]) -> None:
    """Refuse 7 beside "07", and 1.1 beside 1.10: they may be one label or two."""
    first: dict[Any, tuple[Any, Any]] = {}
    for column, labels in zip(columns, parsed, strict=True):
        for code, label in enumerate(labels):
            value = column.values[code]
            number = _numeric(label) if isinstance(label, str) else label
            spelling = value.strip() if isinstance(label, float) and isinstance(value, str) else label
            if number is not None:
                other, written = first.setdefault(number, (spelling, value))
                if other != spelling and not (isinstance(label, str) and str(number) not in (label, str(other))):
                    raise ModelError(
                        f"{table.place(column.first_row(code))}: {show(value)} and {show(written)} "
                        "may be one label or two; spell them alike, or clearly apart"
                    )


def _one_form(parsed: list[list[Label]]) -> list[list[Label]]:
    """The labels, with one spelling for each accented text.

    An accent may be one character or two. Both are the same text, kept as it is first written.
    """
    first: dict[str, str] = {}
    return [
        [first.setdefault(normalize("NFC", x), x) if isinstance(x, str) else x for x in labels] for labels in parsed
    ]


def _mark(text: str, small: bool) -> str | None:
    """The decimal mark that a cell proves, if any. A `small` number, such as a probability, has no thousands."""
    if _EITHER.fullmatch(text):
        return text[-4] if small else None
    if grouped := _GROUPED.fullmatch(text):
        return grouped[3][0] if grouped[3] else {",": ".", ".": ","}.get(grouped[2])
    found = re.fullmatch(r"[+-]?[0-9]*([.,])[0-9]+([eE][+-]?[0-9]+)?\s*%?", text)
    return found[1] if found else None
