"""A table's columns beyond the outcome itself: the step, the other quantities, and those that nothing reads."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cvarlp.model._rows import Rows, group_rows
from cvarlp.readers._names import normal
from cvarlp.readers._steps import whole_step, with_steps
from cvarlp.readers.tables._header import Schema
from cvarlp.readers.tables._raw_table import Column, Page, RawTable, blank
from cvarlp.readers.tables._records import plain_cell
from cvarlp.readers.tables._values import parse_each, read_label, read_labels, read_number, read_numbers
from cvarlp.support._arguments import printable, show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._warn import warn

_STEP_NAMES = "step", "period", "cycle", "stage"
_ROW_NUMBERS = re.compile(r"|id|index|row|line|no|nr|unnamed:\d+|indexlevel\d+|level\d+|column0")
_SEVERAL = 1.5  # A pair's probabilities that sum to more than this are those of several distributions.


def with_step_column(page: Page, schema: Schema, table: RawTable) -> RawTable:
    """The table with a column that is named like a step as its step, if it makes no sense without that."""
    named = [] if "step" in table.columns else [cell for cell in table.unread if normal(cell) in _STEP_NAMES]
    if not named or not _repeats_pairs(table):
        return table
    if len(named) > 1:
        raise ModelError(f"{page.name}: the columns {show_some(named)} could each be the step; choose one with columns")
    return page.table(schema.with_column("step", str(named[0])))


def _repeats_pairs(table: RawTable) -> bool:
    """Whether the table lists a pair's outcomes several times, as it would once for each step.

    Probabilities show that by their sum. A table of counts is assumed to, and a log never is: its rows are pooled.
    """
    if "probability" not in table.columns:
        return "count" in table.columns
    (probability,) = read_numbers(table, ["probability"])
    if not len(probability):
        return False
    roles = sorted(table.columns.keys() & {"state", "action", "idoutcome"})
    _, pair = group_rows(*(read_labels(table, [role], False)[1][0] for role in roles))
    whole = 100 if "%" in str(table.names.get("probability")) and probability.max() > 1 else 1
    return bool(np.bincount(pair, probability).max() > _SEVERAL * whole)


def stepped(rows: Rows, table: RawTable) -> Rows:
    """The rows with the table's steps, if it has any. An empty cell stands for every step."""
    column = table.columns.get("step")
    if not isinstance(column, Column):
        return rows

    def parse(value: Any) -> int | None:
        return None if blank(value := plain_cell(value)) else whole_step(read_label(value))

    return with_steps(rows, parse_each(table, "step", column, parse), column.codes, printable(table.names["step"]))


def warn_of_numbers(page: Page, schema: Schema, unread: Sequence[Any]) -> None:
    """Warn of the columns among `unread` that hold numbers, but for one that only numbers the rows."""
    unread = [name for name in unread if not _ROW_NUMBERS.fullmatch(normal(name))]
    found = [name for name, cells in page.first_cells(schema, unread).items() if _are_numbers(cells)] if unread else []
    if found:
        subject = f"column {show(found[0])} holds" if len(found) == 1 else f"columns {show_some(found)} hold"
        warn(
            f"{page.name}: the {subject} numbers that are not read; keep such a column with quantities, add it to the "
            "reward with weights, or map it as the step with columns"
        )


def _are_numbers(cells: Sequence[Any]) -> bool:
    filled = [cell for cell in map(plain_cell, cells) if not blank(cell)]
    with suppress(ModelError):
        return bool([read_number(cell, ".") for cell in filled])
    return False
