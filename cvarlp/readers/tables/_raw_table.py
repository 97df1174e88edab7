"""The form that every kind of table is brought to, and how rows of cells get there."""

import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import dropwhile, islice
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._table import check_size
from cvarlp.readers.tables._header import MAY_BE_EMPTY, MOST_TITLE_ROWS, Schema
from cvarlp.readers.tables._suspect_labels import TOTALS, is_error, says_total
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Floats, Ints

Numbered = tuple[int, Sequence[Any]]
SAMPLE = 20  # The rows that show what kind of cells a column holds.
FENCE = ["```"]  # Ends a block that was pasted from Markdown.


class Column(NamedTuple):
    """A column of cells. Row `i` holds ``values[codes[i]]``, so that each distinct cell is parsed once."""

    values: Sequence[Any] | Ints
    codes: Ints

    def first_row(self, code: int) -> int:
        return int((self.codes == code).argmax())


@dataclass
class RawTable:
    """One table as columns of cells, by role. A column of labels may hold values that no row uses."""

    columns: dict[str, Column | Floats]
    place: Callable[[int], str]
    # Whether text cells may stand for numeric labels, and whether the delimiter hints at decimal commas.
    textual: bool = True
    semicolons: bool = False
    # The header's cells: those of the columns, and the others.
    names: dict[str, Any] = field(default_factory=dict)
    unread: list[Any] = field(default_factory=list)
    comments: list[Numbered] = field(default_factory=list)

    @property
    def length(self) -> int:
        column = next(iter(self.columns.values()))
        return len(column.codes if isinstance(column, Column) else column)

    def only(self, kept: Ints) -> "RawTable":
        columns: dict[str, Column | Floats] = {}
        for role, column in self.columns.items():
            if isinstance(column, Column):
                used, codes = np.unique(column.codes[kept], return_inverse=True)
                columns[role] = Column([column.values[code] for code in used], codes)
            else:
                columns[role] = column[kept]
        return replace(self, columns=columns, place=lambda row: self.place(int(kept[row])))


class Header(NamedTuple):
    """The row that names a table's columns.

    `missing` counts the required roles that it lacks. `above` holds the rows before it: titles, comments and settings.
    """

    line: int
    cells: Sequence[Any]
    missing: int
    above: list[Numbered]


class Page:
    """A part of a source that may hold one table: a text, a workbook's sheet or a frame.

    `name` is for messages. Among several pages of one `file`, `title` tells this one from the others, and `stem` is the
    title without any folder or ending. `above` holds the settings of a format that has a place for them.
    """

    unit = "row"

    def __init__(self, name: str) -> None:
        self.name, self.file, self.title, self.stem = name, name, "", ""
        self.above: list[Numbered] = []
        self._headers: dict[Schema, tuple[Header, int]] = {}

    def readings(self) -> Iterator[Iterator[Numbered]]:
        """The rows of cells, once for each way to split them, such as each delimiter of a text."""
        raise NotImplementedError

    def header(self, schema: Schema) -> Header:
        """The row that comes closest to naming the columns of `schema`."""
        return self._best(schema)[0]

    def table(self, schema: Schema) -> RawTable:
        """The columns of `schema`. Raises `ModelError` if the page lacks one."""
        header, reading = self._best(schema)
        if header.missing:
            self.explain()
        positions = schema.locate(self.place(header.line), header.cells)
        table = self._collect(header, positions, reading)
        table.semicolons = self.semicolons(reading)
        table.names = {role: header.cells[i] for role, i in positions.items()}
        table.unread = [cell for i, cell in enumerate(header.cells) if i not in positions.values() and not blank(cell)]
        return table

    def first_cells(self, schema: Schema, names: Sequence[Any]) -> dict[Any, list[Any]]:
        """The first few cells of the columns with these names."""
        header, reading = self._best(schema)
        rows = [cells for _, cells in islice(self._below(header, reading), SAMPLE) if not is_rule(cells)]
        positions = {name: list(header.cells).index(name) for name in names}
        return {name: [cells[i] for cells in rows if i < len(cells)] for name, i in positions.items()}

    def place(self, line: int) -> str:
        """Where a line is, for a message. Line 0 is the header of a table that has no lines."""
        return f"{self.name}, {self.unit} {line}" if line else self.name

    def semicolons(self, reading: int) -> bool:
        """Whether this reading splits at semicolons, which hints at decimal commas."""
        return False

    def explain(self) -> None:
        """Raise a better error than that columns are missing, if there is one."""

    def used(self, first: int, columns: set[int]) -> None:
        """Warn of what may be wrong with the cells of these columns below line `first`, such as a stale formula."""

    def _collect(self, header: Header, positions: Mapping[str, int], reading: int) -> RawTable:
        return gather(self, header, positions, self._below(header, reading))

    def _below(self, header: Header, reading: int) -> Iterator[Numbered]:
        return dropwhile(lambda row: row[0] <= header.line, next(islice(self.readings(), reading, None)))

    def _best(self, schema: Schema) -> tuple[Header, int]:
        """The best header, and the number of the reading that has it."""
        if schema not in self._headers:
            tried = []
            for reading, rows in enumerate(self.readings()):
                tried.append((_find_header(rows, schema), reading))
                if not tried[-1][0].missing:
                    break
            self._headers[schema] = min(tried, key=lambda attempt: attempt[0].missing)
        return self._headers[schema]


def _find_header(rows: Iterator[Numbered], schema: Schema) -> Header:
    """Read up to the row that names every column; failing that, return the one that came closest."""
    best, titles = Header(1, [], len(schema.required) + 1, []), 0
    above: list[Numbered] = []
    for line, cells in rows:
        comment = is_comment(cells)
        missing = best.missing if comment and len(cells) < len(schema.required) else len(schema.missing(cells[:1000]))
        if missing < best.missing and trimmed(cells) and not (comment and missing):
            best = Header(line, cells, missing, above[:])
        above.append((line, cells))
        titles += not comment
        if not best.missing or titles > MOST_TITLE_ROWS:
            break
    return best


def gather(page: Page, header: Header, positions: Mapping[str, int], rows: Iterable[Numbered]) -> RawTable:
    """Collect the rows below a header."""
    # A row may end before a cell that may be left empty, such as its step.
    width, needed = len(trimmed(header.cells)), max(i for role, i in positions.items() if role not in MAY_BE_EMPTY) + 1
    seen: list[dict[Any, int]] = [{} for _ in range(width + 1)]
    codes = [array("q") for _ in seen]
    # The columns one to the right are kept too, in case the rows begin with R's unnamed row names.
    kept = sorted({0, *positions.values(), *(i + 1 for i in positions.values())})
    lines, long_rows, first_long = array("q"), 0, 0
    comments = []
    for line, cells in rows:
        cells = trimmed(cells)
        if not cells or cells == FENCE or (not lines and is_rule(cells)):
            continue
        # A state may be called #2, so of several cells the first needs a space after its #.
        if len(cells) < needed and is_comment(cells) and (len(cells) == 1 or cells[0].lstrip().startswith("# ")):
            comments.append((line, cells))
            continue
        if len(cells) > width:
            long_rows, first_long = long_rows + 1, first_long or line
        if len(cells) < needed and says_total(next(cell for cell in cells if not blank(cell))):
            raise ModelError(f"{page.place(line)} {TOTALS}")
        if len(cells) < needed or len(cells) > width + 1:
            raise _uneven(page.place(line), len(cells), width)
        for i in kept:
            value = cells[i] if i < len(cells) else None
            codes[i].append(seen[i].setdefault(value, len(seen[i])))
        lines.append(line)
        check_size(len(lines))
    if long_rows and not (page.unit == "line" and long_rows == len(lines) == len(seen[0])):
        raise _uneven(page.place(first_long), width + 1, width)
    shift = int(long_rows > 0)
    columns: dict[str, Column | Floats] = {
        role: Column(list(seen[i + shift]), np.array(codes[i + shift], np.int64)) for role, i in positions.items()
    }
    return RawTable(columns, lambda row: page.place(lines[row]), comments=comments)


def _uneven(place: str, count: int, width: int) -> ModelError:
    cause = "is a cell missing?" if count < width else "is there an unquoted delimiter or decimal comma?"
    cause = "a terminal state needs no row, and a note begins with #" if count == 1 else cause
    return ModelError(f"{place} has {count} cells, but the header has {width}; {cause}")


def trimmed(cells: Sequence[Any]) -> Sequence[Any]:
    end = len(cells)
    while end and blank(cells[end - 1]):
        end -= 1
    return cells[:end]


def blank(cell: Any) -> bool:
    return cell is None or not str(cell).strip()


def is_comment(cells: Sequence[Any]) -> bool:
    return bool(cells) and isinstance(cells[0], str) and cells[0].lstrip().startswith("#") and not is_error(cells[0])


def is_rule(cells: Sequence[Any]) -> bool:
    """Whether a row is the line under the header of a Markdown table."""
    return re.fullmatch(r"[\s:]*---[\s:+-]*", "".join(map(str, cells))) is not None
