"""Excel workbooks."""

import io
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from typing import Any
from xml.parsers import expat

from cvarlp.readers.tables._header import MOST_TITLE_ROWS
from cvarlp.readers.tables._raw_table import Header, Numbered, Page, RawTable, gather, trimmed
from cvarlp.readers.tables._values import Uncalculated
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._warn import ignoring, warn

_LAST_ROW = 2**20  # Of a sheet in Excel.
_FORMULA = re.compile(rb"<(\w+:)?f[\s>/]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+)(\d+):[A-Z]+(\d+)")
_STRUCK = re.compile(rb"<(\w+:)?strike(\s*/|\s+val=[\"'](1|true))")


class Workbook:
    def __init__(self, name: str, data: bytes, archive: zipfile.ZipFile) -> None:
        self.name, self._data, self._archive = name, data, archive
        with self.reading():
            self.values = self._load(data_only=True)
            settings, styles = (self.part(f"xl/{part}.xml") for part in ("workbook", "styles"))
        # Libraries that write formulas leave 0 or nothing for the result, and ask for a calculation on opening.
        self.unopened = re.search(rb"fullCalcOnLoad=[\"'](1|true)", settings) is not None
        self.manual = re.search(rb"calcOnSave=[\"'](0|false)", settings) is not None and b'"manual"' in settings
        self.struck = _STRUCK.search(styles) is not None

    def pages(self) -> list[Page]:
        if not self.values.worksheets:
            raise ModelError(f"{self.name} has no sheet of cells; is it damaged?")
        return [_Worksheet(self, page.title) for page in self.values.worksheets]

    @cached_property
    def formulas(self) -> Any:
        return self._load(data_only=False)

    def part(self, path: str) -> bytes:
        return self._archive.read(path) if path in self._archive.namelist() else b""

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            with ignoring(module="openpyxl"):  # About styles and extensions.
                yield
        except (ModelError, Warning):
            raise
        except Exception:  # openpyxl lets through whatever its zip and XML layers raise.
            raise ModelError(f"{self.name} is not an xlsx workbook that can be read; is it damaged?") from None

    def _load(self, data_only: bool) -> Any:
        import openpyxl

        book = openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=data_only)
        for page in book.worksheets:
            page.reset_dimensions()  # Some writers state them wrongly.
        return book


class _Worksheet(Page):
    def __init__(self, book: Workbook, title: str) -> None:
        super().__init__(f"{book.name}, sheet {show(title)}")
        self.file, self.title, self.stem, self._book = book.name, title, title, book
        # By row, then by column: the warning about a cell, should it be used.
        self._warnings: dict[int, dict[int, str]] = {}

    def readings(self) -> Iterator[Iterator[Numbered]]:
        yield self._rows()

    def explain(self) -> None:
        for _, cells in islice(self._rows(), MOST_TITLE_ROWS):
            for cell in cells:
                if isinstance(cell, Uncalculated):
                    raise ModelError(f"{self.name} has no header, and there {cell.error()}")

    def used(self, first: int, columns: set[int]) -> None:
        for line, by_column in self._warnings.items():
            if line > first and (suspect := columns.intersection(by_column)):
                warn(f"{self.place(line)}: {by_column[next(iter(suspect))]}")
                return

    def _collect(self, header: Header, positions: Mapping[str, int], reading: int) -> RawTable:
        needed, width = set(positions.values()), len(trimmed(header.cells))

        def is_aside(i: int, cell: Any) -> bool:
            """Whether a cell is a formula that is not needed, or a note in the margin."""
            return i not in needed and (isinstance(cell, Uncalculated) or (i >= width and isinstance(cell, str)))

        rows = (
            (line, [None if is_aside(i, cell) else cell for i, cell in enumerate(cells)])
            for line, cells in self._below(header, reading)
        )
        table = gather(self, header, positions, rows)
        self.used(header.line, needed)
        return table

    def _rows(self) -> Iterator[Numbered]:
        rows = enumerate(self._cells(), 1)
        while True:
            with self._book.reading():
                batch = list(islice(rows, 2 * MOST_TITLE_ROWS))
            if not batch:
                return
            yield from batch

    def _cells(self) -> Iterator[list[Any]]:
        """Each row's values. A cell that is merged down a column stands for every row that it spans."""
        book, (formulas, merged) = self._book, self._layout
        spans: dict[int, tuple[int, Any]] = {}
        for line, row in enumerate(book.values[self.stem].iter_rows(), 1):
            cells = [cell.value for cell in row]
            for i, (value, warning) in formulas.get(line, {}).items():
                cells[i] = value
                if warning:
                    self._warnings.setdefault(line, {})[i] = warning
            if book.struck:
                for i, cell in enumerate(row):
                    if cell.value is not None and cell.font.strike:
                        self._warnings.setdefault(line, {})[i] = f"{cell.coordinate} is struck through, but is read"
            spans = {i: span for i, span in spans.items() if span[0] >= line}
            # A row with nothing else in it belongs to a tall header, or is only spacing.
            if any(cell is not None for cell in cells):
                for i, (_, value) in spans.items():
                    cells += [None] * (i + 1 - len(cells))
                    cells[i] = value
            spans |= {i: (last, cells[i]) for i, last in merged.get(line, ()) if i < len(cells)}
            yield cells

    @cached_property
    def _layout(self) -> tuple[dict[int, dict[int, tuple[Any, str]]], dict[int, list[tuple[int, int]]]]:
        """By row: the formulas that may be out of date, and the (column, last row) of each merged cell."""
        from openpyxl.utils import column_index_from_string

        xml = self._book.part(self._book.values[self.stem]._worksheet_path)  # noqa: SLF001 (no public name has it)
        _check_order(self, xml)
        merged: dict[int, list[tuple[int, int]]] = {}
        for column, first, last in _MERGED.findall(xml):
            merged.setdefault(int(first), []).append((column_index_from_string(column.decode()) - 1, int(last)))
        return self._suspect_formulas() if _FORMULA.search(xml) else {}, merged

    def _suspect_formulas(self) -> dict[int, dict[int, tuple[Any, str]]]:
        book = self._book
        rows = zip(book.formulas[self.stem].iter_rows(), book.values[self.stem].iter_rows(), strict=True)
        results = [cell for row in rows for formula, cell in zip(*row, strict=True) if formula.data_type == "f"]
        all_zero = not any(cell.value for cell in results)
        found: dict[int, dict[int, tuple[Any, str]]] = {}
        for cell in results:
            value, warning, zero = cell.value, "", cell.value == 0
            empty = value is None and (cell.data_type != "str" or (book.unopened and all_zero))
            if empty or (zero and all_zero and (book.unopened or book.manual)):
                value = Uncalculated(cell.coordinate)
            elif book.manual or (zero and (book.unopened or (all_zero and len(results) > 1))):
                why = "the workbook is calculated by hand" if book.manual else "it may never have been calculated"
                warning = f"the formula in {cell.coordinate} is read as {show(value)}, but {why}; recalculate and save"
            else:
                continue
            found.setdefault(cell.row, {})[cell.column - 1] = value, warning
        return found


def _check_order(page: Page, xml: bytes) -> None:
    """Refuse rows and cells that are out of order, as Excel does. openpyxl would drop or move them."""
    from openpyxl.utils import column_index_from_string

    row = column = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column
        tag, place = tag.rpartition(":")[2], attributes.get("r")
        if tag == "row":
            own = int(float(place)) if place else row + 1
            if not row < own <= max(_LAST_ROW, row + 1):
                raise ModelError(f"{page.name}: row {own} comes after row {row}; {remedy}")
            row, column = own, 0
        elif tag == "c":
            letters = place.rstrip("0123456789") if place else ""
            own = column_index_from_string(letters) if place else column + 1
            if own <= column or (place and int(place[len(letters) :]) != row):
                raise ModelError(f"{page.place(row)}: the cell {show(place)} is out of order; {remedy}")
            column = own

    remedy = "the workbook is damaged, so open it in a spreadsheet, check it and save it again"
    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.Parse(xml, True)
