"""Settings that are stated near a table and in no fixed form: in its titles, or in tables beside it."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._remainders import zero_remainders
from cvarlp.model._rows import Rows
from cvarlp.readers._names import normal
from cvarlp.readers._source import Source
from cvarlp.readers.tables import _header
from cvarlp.readers.tables._page_selection import Chosen
from cvarlp.readers.tables._pages import open_pages
from cvarlp.readers.tables._raw_table import Column, Numbered, Page, RawTable, blank
from cvarlp.readers.tables._rewards import holds_terminal_values
from cvarlp.readers.tables._values import read_label, read_labels, read_number, read_numbers
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label
from cvarlp.support._warn import warn

_WORDS = {
    "discount": "discount discountfactor gamma",
    "start": "start startstate initialstate",
    "horizon": "horizon",
    "goal": "goal goals goalstate terminal terminalstates",
    "terminal_value": "terminalvalue terminalvalues",
    "sense": "sense objective",
}
_SETTING = {word: name for name, words in _WORDS.items() for word in words.split()}


class Remark(NamedTuple):
    """What a title, a comment or a table of parameters says of a setting, in no fixed form."""

    name: str
    place: str
    value: Any


class _Neighbour(NamedTuple):
    """A table beside the model's own. A file is opened only if it is needed, since it may hold anything."""

    name: str
    source: Path | Page

    def page(self) -> Page:
        return open_pages(self.source, None, [])[0] if isinstance(self.source, Path) else self.source


@dataclass(frozen=True)
class TableSource(Source):
    """A table, with what is said of its settings nearby.

    The `remarks` in its own titles and comments, and its `neighbours`, can supply the discount and the start. Any other
    remark is not read and gets a warning, as do the `remarks_beside` it, in other tables.
    """

    remarks: Sequence[Remark]
    neighbours: Mapping[str, _Neighbour]
    remarks_beside: Sequence[Remark]

    def complete(self, **given: Any) -> dict[str, Any]:
        if given.get("sense") == "reward" and self.settings["sense"] == "cost":
            raise ModelError("the table has a cost column, but sense is 'reward'; map it with columns")
        settings = super().complete(**given)
        for name, title, parse in ("discount", "parameters", _discount_in), ("start", "initial", _start_in):
            if settings[name] is not None:
                continue
            said = [remark for remark in self.remarks if remark.name == name]
            if neighbour := self.neighbours.get(title):
                place, settings[name] = neighbour.name, parse(neighbour.page())
            elif len(said) == 1:
                place, settings[name] = said[0].place, said[0].value
            if settings[name] is not None:
                self.notes.append(f"{name} taken from {place}")
        for name, place, value in *self.remarks, *self.remarks_beside:
            if settings.get(name) is None or (name == "sense" and not given.get(name) and settings[name] != value):
                warn(f"{place} seems to give the {name} as {show(value)}, which is not read; pass {name} to use it")
        return settings


def table_source(
    rows: Rows, settings: dict[str, Any], notes: list[str], source: Any, chosen: Chosen, stated: bool
) -> TableSource:
    """A table's rows and settings, with what stands near it. If its format `stated` the settings, it has no remarks."""
    neighbours = {}
    for title in "parameters", "initial":
        if isinstance(source, str | os.PathLike) and (path := _beside(Path(source), f"{title}.csv")):
            neighbours[title] = _Neighbour(path.name, path)
        else:
            for page in chosen.others:
                if normal(page.stem) == title:
                    neighbours[title] = _Neighbour(page.title, page)
    remarks = [] if stated else list(_remarks(chosen.page, chosen.above + chosen.table.comments, rows.states))
    beside = [Remark("terminal_value", page.name, page.stem) for page in filter(holds_terminal_values, chosen.others)]
    if "parameters" in neighbours and not stated:
        with suppress(ModelError):  # A table of parameters may be about something else altogether.
            page = neighbours["parameters"].page()
            _, names, values = _parameters(page)
            beside += list(_remarks(page, [(0, row) for row in zip(names, values, strict=True)], rows.states))
    return TableSource(rows, settings, notes, remarks, neighbours, beside)


def _beside(path: Path, name: str) -> Path | None:
    """The file of this name in the same folder, in any letter case, as Windows and macOS would find it."""
    any_case = "".join(f"[{letter}{letter.upper()}]" for letter in name)
    return next(filter(Path.is_file, chain([path.parent / name], path.parent.glob(any_case))), None)


def _remarks(page: Page, above: Sequence[Numbered], states: Sequence[Label]) -> Iterator[Remark]:
    """The remarks in rows such as ``Discount | 0.9`` or ``# horizon: 12``, if the setting could have that value."""
    for line, cells in above:
        cells = [cell for cell in cells if not blank(cell)]
        if cells and (found := re.fullmatch(r"([^:=,;\t]+)[:=,;\t](.*\S.*)", str(cells[0]))):
            cells = [found[1], ",".join([found[2], *map(str, cells[1:])]).strip()]
        if len(cells) >= 2 and (name := _SETTING.get(normal(cells[0]).rstrip(":="))):
            with suppress(ModelError):
                value = read_number(cells[1]) if name == "discount" else read_label(cells[1])
                if name == "sense":
                    value = "cost" if re.match("cost|min", normal(value)) else None
                fits = {"discount": lambda v: 0 <= v <= 1, "horizon": lambda v: type(v) is int, "sense": bool}
                if fits.get(name, states.__contains__)(value) and (len(cells) == 2 or name != "start"):
                    yield Remark(name, page.place(line), value)


def _parameters(page: Page) -> tuple[RawTable, list[Any], list[Any]]:
    """A table of parameters, and its names and values."""
    table = page.table(_header.PARAMETERS)
    return table, _cells(table.columns["parameter"]), _cells(table.columns["value"])


def _discount_in(page: Page) -> float | None:
    table, names, values = _parameters(page)
    rows = [row for row, name in enumerate(names) if normal(name) == "discount"]
    try:
        if len(rows) > 1:
            raise ModelError("is given twice")
        return read_number(values[rows[0]], ".") if rows else None
    except ModelError as error:
        raise ModelError(f"{table.place(rows[-1])}: the discount {error}") from None


def _start_in(page: Page) -> Mapping[Label, float]:
    table = page.table(_header.INITIAL)
    (chances,) = read_numbers(table, ["probability"])
    labels, (state,) = read_labels(table, ["state"], False)
    chances = zero_remainders(chances, np.array([0, len(chances)]), table.place)
    start: dict[Label, float] = {}
    for row, index in enumerate(state):
        if labels[index] in start:
            raise ModelError(f"{table.place(row)}: state {show(labels[index])} is listed twice")
        start[labels[index]] = float(chances[row])
    return start


def _cells(column: Any) -> list[Any]:
    return [column.values[code] for code in column.codes] if isinstance(column, Column) else column.tolist()
