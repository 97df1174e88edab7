"""CSV, TSV and their kin."""

import csv
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from cvarlp._errors import ModelError
from cvarlp._types import Floats
from cvarlp.io._header import Schema
from cvarlp.io._sheet import Column, Header, Numbered, Sheet, find_header, gather
from cvarlp.model._table import check_size

_DELIMITERS = ",\t;| "
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_NUMBERS = ("probability", "reward", "cost")
BULK = 200_000  # Characters from which importing Arrow pays.


def read_delimited(name: str, text: str, schema: Schema) -> Sheet:
    if not text.strip():
        raise ModelError(f"{name} is empty")
    if len(text) > 10**7:
        check_size(max(text.count("\n"), text.count("\r")))
    tried = []
    for delimiter in _DELIMITERS:
        rows = _rows(name, text, delimiter)
        tried.append((find_header(rows, schema), delimiter, rows))
        if not tried[-1][0].missing:
            break
    header, delimiter, rows = min(tried, key=lambda attempt: attempt[0].missing)
    sheet = _in_bulk(name, text, delimiter, header, schema) if len(text) > BULK and "action" in schema.names else None
    sheet = sheet or gather(name, "line", header, schema, rows)
    sheet.semicolons = delimiter == ";"
    return sheet


def _rows(name: str, text: str, delimiter: str) -> Iterator[Numbered]:
    """Each record, with the line on which it begins."""
    lines = (match.group() for match in _LINE.finditer(text))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"{name}, line {line}: {error}; is a quote left open?") from None


def _in_bulk(name: str, text: str, delimiter: str, header: Header, schema: Schema) -> Sheet | None:
    """Let Arrow split a regular file. Anything else returns None, and is read row by row."""
    import pyarrow
    import pyarrow.csv

    positions = schema.locate(f"{name}, line {header.line}", header.cells)
    if delimiter == " " or ('"' in text and ' "' in text) or any("\n" in c or "\r" in c for c in header.cells):
        return None
    lines = _LINE.finditer(text)
    begin = [next(lines).end() for _ in range(header.line)][-1]
    data = pyarrow.py_buffer(text.encode(errors="replace"))[len(text[:begin].encode(errors="replace")) :]
    names = [str(i) for i in range(len(header.cells))]
    coded = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())

    def split(number: Any) -> dict[str, Column | Floats]:
        types = {names[i]: number if role in _NUMBERS else coded for role, i in positions.items()}
        table = pyarrow.csv.read_csv(
            data,
            pyarrow.csv.ReadOptions(use_threads=False, column_names=names, block_size=2**24),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values='"' in text),
            pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
        )
        arrays = {role: table[names[i]].combine_chunks() for role, i in positions.items()}
        return {
            role: Column(a.dictionary.to_pylist(), np.from_dlpack(a.indices).astype(np.int64))
            if a.type == coded
            else np.from_dlpack(a)
            for role, a in arrays.items()
        }

    def place(row: int) -> str:
        return gather(name, "line", header, schema, _below(name, text, delimiter, header)).place(row)

    for number in (pyarrow.float64(), coded):
        try:
            columns = split(number)
        except pyarrow.ArrowException:
            continue
        chances = columns["probability"]
        if isinstance(chances, Column):
            if any(not value.strip() for value in chances.values):
                return None
        elif delimiter == ";" and (chances == np.rint(chances)).all():
            continue  # Nothing shows that a point is the decimal mark.
        return Sheet(columns, place, header.settings)
    return None


def _below(name: str, text: str, delimiter: str, header: Header) -> Iterator[Numbered]:
    return (row for row in _rows(name, text, delimiter) if row[0] > header.line)
