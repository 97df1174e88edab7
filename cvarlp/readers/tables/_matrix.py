"""Tables with a label at the head of each row and of each column."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from cvarlp.model._labels import looks
from cvarlp.model._table import check_size
from cvarlp.readers._names import normal, role_of
from cvarlp.readers._outcomes import UNPAID
from cvarlp.readers.tables._header import MOST_TITLE_ROWS, PAYOFFS, Schema
from cvarlp.readers.tables._raw_table import Column, Numbered, Page, RawTable, blank, is_comment, is_rule, trimmed
from cvarlp.readers.tables._suspect_labels import refuse_unmapped_action, says_total
from cvarlp.readers.tables._values import read_label, read_number
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._warn import warn

_SAMPLE = 20  # Rows that show whether a line is the header.
_ZERO = re.compile(r"[0.,%\s\u2013\u2014-]*")


@dataclass
class Matrix:
    """The layout of a table with labelled rows and columns.

    `labels` is the position of the rows' labels, `body` those of the labelled columns, and `roles` the others.
    A `bare` matrix has no labels down the side, and its rows are given those of the columns.
    """

    page: Page
    line: int
    head: Sequence[Any]
    labels: int
    body: list[int]
    roles: dict[str, int]
    above: list[Numbered]
    rows: Iterator[Numbered]
    semicolons: bool
    bare: bool = False

    @property
    def keys(self) -> set[str]:
        return {key(self.head[i]) for i in self.body}

    def lines(self) -> Iterator[Numbered]:
        """The rows, as wide as the header, without notes and totals. They can be had once."""
        keys, width = self.keys, len(self.head)
        unlabelled = [i for i in range(self.labels + 1, width) if blank(self.head[i])]
        for line, cells in self.rows:
            cells = [*cells, *[None] * (width - len(cells))]
            label = cells[self.labels]
            if says_total(label) or (sum(not blank(c) for c in cells) == 1 and key(label) not in keys):
                continue
            if not all(blank(cells[i]) for i in chain(unlabelled, range(width, len(cells)))):
                raise ModelError(f"{self.page.place(line)} has a value in a column with no label")
            if normal(label).removesuffix("s") in PAYOFFS and key(label) not in keys:
                raise ModelError(f"{self.page.place(line)}: put the {show(label)} in a column beside the matrix")
            yield line, cells
        self.page.used(self.line, {self.labels, *self.body, *self.roles.values()})


def key(cell: Any) -> str:
    """The text by which a row's label is matched with a column's."""
    try:
        return looks(read_label(cell))
    except ModelError:
        return ""


def find_matrix(
    page: Page, schema: Schema, known: Callable[[Collection[str]], Collection[str]] = lambda keys: keys
) -> Matrix | None:
    """The matrix on a page, if it has one.

    `known` gives the keys that rows may have, from those of the columns. A square matrix has the same.
    """
    found = []
    for reading, rows in enumerate(page.readings()):
        filled = ((line, cells) for line, cells in rows if trimmed(cells) and not is_rule(cells))
        top = list(islice(filled, MOST_TITLE_ROWS + _SAMPLE))
        for at, (line, head) in enumerate(top[:MOST_TITLE_ROWS]):
            sample = [cells for _, cells in top[at + 1 : at + 1 + _SAMPLE] if len(trimmed(cells)) > 1]
            # R leaves out the corner.
            short = page.unit == "line" and bool(sample) and all(len(trimmed(c)) == len(head) + 1 for c in sample)
            head = [None, *head] if short else head
            if sample and not is_comment(head) and (fit := _fit(head, sample, schema, known)):
                found.append(
                    Matrix(page, line, head, *fit, top[:at], chain(top[at + 1 :], filled), page.semicolons(reading))
                )
                break
    # Split at the wrong delimiter, a row of numbers can pass for the header.
    return min(found, key=lambda matrix: matrix.line, default=None)


def _fit(
    head: Sequence[Any],
    sample: list[Sequence[Any]],
    schema: Schema,
    known: Callable[[Collection[str]], Collection[str]],
) -> tuple[int, list[int], dict[str, int]] | None:
    """The `labels`, `body` and `roles` of a `Matrix` with this header, or None if the rows below do not fit it."""
    hits = schema.hits(head)
    roles = {role: hits[role][0] for role in ("action", *PAYOFFS) if role in hits}
    if "action" in roles and any(cells[0] == head[roles["action"]] for cells in sample):
        del roles["action"]  # A state may be called Decision.
    free = [i for i in range(len(head)) if i not in roles.values()]
    corners = [at for at in hits.get("state", [])[:1] or free[:4] + free[-1:] if not is_numeric(head[at])]
    named = [i for i in free if corners and not (blank(head[i]) or says_total(head[i]) or is_prose(sample, i))]
    for at in corners:
        body = [i for i in named if i > at] or [i for i in named if i < at]
        keys = {key(head[i]) for i in body}
        wanted = known(keys) if len({str(head[i]) for i in body}) == len(body) else ()
        if wanted and key(head[at]) not in wanted:
            matched = [key(cells[at]) in wanted for cells in sample if at < len(cells) and not blank(cells[at])]
            if 2 * sum(matched) >= len(sample):
                return at, body, roles
    return None


def is_prose(sample: list[Sequence[Any]], column: int) -> bool:
    """Whether a column holds notes."""
    cells = [cells[column] for cells in sample if column < len(cells) and not blank(cells[column])]
    return bool(cells) and all(isinstance(cell, str) and re.match(r"\s*[^\W\d]{2}\D*$", cell) for cell in cells)


def is_numeric(cell: Any) -> bool:
    try:
        read_number(cell, ".")
    except ModelError:
        return False
    return True


def transitions(matrices: Sequence[Matrix], actions: Sequence[Any] | None) -> RawTable:
    """The entries that are not zero, as outcomes. `actions` names the action of each matrix."""
    roles = ["state", "next_state", "probability", *matrices[0].roles]
    if actions is not None:
        roles.append("action")
    seen: dict[str, dict[Any, int]] = {role: {} for role in roles}
    codes: dict[str, list[int]] = {role: [] for role in roles}
    places: list[tuple[Page, int]] = []
    for number, matrix in enumerate(matrices):
        if matrix.roles.keys() != matrices[0].roles.keys() or (actions is not None and "action" in matrix.roles):
            raise ModelError(f"{matrix.page.name}: matrices of one action each need the same columns beside them")
        for i in matrix.body:
            seen["next_state"].setdefault(matrix.head[i], len(seen["next_state"]))
        for line, shared, entries in _rows(matrix):
            for successor, chance in entries:
                cells = shared | {"next_state": successor, "probability": chance}
                cells |= {} if actions is None else {"action": actions[number]}
                for role, cell in cells.items():
                    codes[role].append(seen[role].setdefault(cell, len(seen[role])))
                places.append((matrix.page, line))
            check_size(len(places))
    columns: dict[str, Any] = {role: Column(list(seen[role]), np.array(codes[role], np.int64)) for role in seen}
    first = matrices[0]
    names = {role: first.head[i] for role, i in first.roles.items()}
    textual = first.line > 0 or not all(isinstance(cell, str) for cell in [*seen["state"], *seen["next_state"]])
    return RawTable(columns, lambda row: places[row][0].place(places[row][1]), textual, first.semicolons, names)


def _rows(matrix: Matrix) -> Iterator[tuple[int, dict[str, Any], list[tuple[Any, Any]]]]:
    """Each row's line, the cells that all its outcomes share, and each one's next state and probability."""
    head, page = matrix.head, matrix.page
    if len(matrix.roles.keys() & PAYOFFS) > 1:
        raise ModelError(f"{page.place(matrix.line)} has both a reward and a cost; choose one with columns")
    spelling = {key(head[i]): head[i] for i in matrix.body} if len(matrix.keys) == len(matrix.body) else {}
    # A corner that says "to \\ from" has the next states down the side.
    turned = [role_of(word) for word in re.findall(r"\w+", str(head[matrix.labels]))] == ["next_state", "state"]
    if turned and "\\" in str(head[matrix.labels]):
        raise ModelError(f"{page.place(matrix.line)}: the rows must be the states, and the columns the next states")
    lines: dict[tuple[Any, Any], int] = {}
    for line, cells in matrix.lines():
        state = spelling.get(key(cells[matrix.labels]), cells[matrix.labels])
        shared = {"state": state} | {role: cells[i] for role, i in matrix.roles.items()}
        if (first := lines.setdefault((state, shared.get("action")), line)) != line:
            if "action" not in matrix.roles:
                refuse_unmapped_action(page.name, [cell for i, cell in enumerate(head) if i not in matrix.body])
            raise ModelError(
                f"{page.place(line)}: state {show(state)} also has {page.unit} {first}; "
                "give each matrix its own sheet, or add an action column"
            )
        entries = [(head[i], cells[i]) for i in matrix.body if not is_zero(cells[i])]
        if not entries and not all(is_zero(shared.get(role)) for role in PAYOFFS):
            warn(f"{page.place(line)}: state {show(state)} has no transitions here, {UNPAID}")
        yield line, shared, entries
    rows = {key(state): state for state, _ in lines}
    strays, ends = [rows[k] for k in rows if k not in spelling], [spelling[k] for k in spelling if k not in rows]
    if strays and ends and len(rows) == len(spelling):
        warn(
            f"{page.place(matrix.line)}: {show(ends[0])} has no row, so it is terminal, "
            f"and {show(strays[0])} has no column; are they one state?"
        )


def is_zero(cell: Any) -> bool:
    return cell is None or _ZERO.fullmatch(str(cell)) is not None
