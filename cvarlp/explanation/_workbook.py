"""A plan as a workbook: a sheet for people, and the policy's whole table for `read_policy`."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, groupby
from textwrap import wrap
from typing import Any, NamedTuple

import numpy as np

from cvarlp.explanation._decisions import Listing, listing_for
from cvarlp.explanation._names import Names
from cvarlp.explanation._runs import runs_of
from cvarlp.model._mdp import MDP, state_index
from cvarlp.policy._policy import Policy, parts_of, written_table
from cvarlp.readers.tables._values import read_label
from cvarlp.support._arguments import printable
from cvarlp.support._csv import cell as escaped
from cvarlp.support._errors import ModelError
from cvarlp.support._files import check_writable, replacing
from cvarlp.support._types import File, Label
from cvarlp.support._warn import warn

MOST_ROWS = 250_000  # Of a sheet. They take about a minute to write.
_CASES, _COLUMNS = 5, 120  # The most that a grid has: ranges in one cell, and columns of steps.
_WIDEST, _NOTE = 45, 95  # In characters: a column, and the notes.
_LINE, _TALLEST = 15, 409  # In points: a line of text, and the tallest row that Excel has.
_TABLE = "Policy table"


class _Layout(NamedTuple):
    """The sheet for people: what its table says, its `header` and its `rows`."""

    guide: str
    header: list[Any]
    rows: list[list[Any]]


def write_plan(mdp: MDP, policy: Any, path: File, *, title: str | None = None, progress: bool = False) -> None:
    """Write a policy as an Excel workbook, in which labels stay text.

    The first sheet is for people. It has only the situations that arise, as a grid of states and steps where the plan
    allows. A `Policy` also gets a sheet with its whole table, which `read_policy` reads back.

    Parameters
    ----------
    mdp : MDP
        The model to play the policy on.
    policy : Policy, dict, list of dicts or array
        Any that `evaluate` takes.
    path : file name
        It ends in ``.xlsx``.
    title : str, optional
        The first sheet's heading.
    progress : bool
        Show the time taken, if standard error is a terminal.
    """
    from openpyxl import Workbook

    check_writable(path)
    if not os.fspath(path).lower().endswith(".xlsx"):
        raise ModelError(f"cannot write {printable(path)}: end it in .xlsx, or use Policy.to_csv")
    listing, names = listing_for(mdp, policy, progress), Names.of(mdp)
    policy = policy if isinstance(policy, Policy) else None
    layout = _grid(listing, names) or _list(listing, names)
    notes = [layout.guide, *_notes(listing, names)]
    if len(layout.rows) > MOST_ROWS:
        raise ModelError(f"the plan has over {MOST_ROWS:,} rules, too many for a workbook; write it as .csv")
    if policy is not None and len(parts_of(policy)[0].rule.action) > MOST_ROWS:
        policy = None
        notes.append(f"The policy's whole table has over {MOST_ROWS:,} rows, and is left out. A .csv file can hold it.")
        warn(f"{printable(path)} has no sheet for read_policy, since that would have over {MOST_ROWS:,} rows")
    elif policy is not None:
        notes.append(f'The sheet "{_TABLE}" covers every situation. cvarlp reads that sheet, and not this one.')
    book = Workbook(write_only=True)
    _for_people(book.create_sheet("Plan"), printable(title or "The plan"), layout, notes)
    if policy is not None:
        sheet = book.create_sheet(_TABLE)
        sheet.freeze_panes = "A2"
        for letter in "ABCDEFGHIJ":
            sheet.column_dimensions[letter].width = 20
        for row in written_table(policy, _exact_label):
            sheet.append([_cell(sheet, _exact_number(value)) for value in row])
    with replacing(path) as stream:
        book.save(stream)


def _grid(listing: Listing, names: Names) -> _Layout | None:
    """A row for each state, and a column for each run of steps with the same rules. None if that would be crowded."""
    entries = listing.ranked(listing.walk.usage.frequency)
    if not listing.has_steps or not len(entries):
        return None
    entries.sort()
    if listing.ranges.totals is not None and listing.ranges.sign < 0:
        entries = entries[::-1]  # By rising cost.
    cases = defaultdict[int, dict[Label, list[Any]]](lambda: defaultdict(list))
    for row, entry, words in zip(listing.rows(entries), entries, listing.ranges.in_words(entries), strict=True):
        action = names.action(row.action) if names.titles.action else _plain(row.action)
        action = action if row.probability == 1 else f"{action} ({row.probability:.1%} of times)"
        cases[row.step or 0][row.state].append(
            f"{action} if {words}" if listing.ranges.crossed[entry].any() else action
        )
    columns = [list(steps) for _, steps in groupby(sorted(cases), cases.__getitem__)]
    if len(columns) > _COLUMNS or max(len(own) for step in cases.values() for own in step.values()) > _CASES:
        return None
    states = sorted({state for step in cases.values() for state in step}, key=state_index(listing.mdp).__getitem__)
    step, state = names.titles.step or "Step", names.titles.state or "State"
    header = [state, *(f"{step} {names.step_numbers(steps[0], steps[-1])}" for steps in columns)]
    rows = [[_plain(s), *(_lines(cases[steps[0]].get(s, [])) for steps in columns)] for s in states]
    guide = f"Find the row by {state} and the column by {step}. The cell gives the {names.titles.action or 'action'}."
    if listing.ranges.crossed[entries].any():
        guide += f' An "if" is about the {listing.ranges.title(names.payoff)}.'
    return _Layout(f"{guide} Only situations that arise under this plan are shown.", header, rows)


def _list(listing: Listing, names: Names) -> _Layout:
    """A row for each rule, by state."""
    frequency, ranges = listing.walk.usage.frequency, listing.ranges
    entries, side = listing.ranked(frequency), 1 if ranges.totals is None else int(ranges.sign)
    words = dict(zip(entries.tolist(), ranges.in_words(entries), strict=True))
    runs = runs_of(listing, entries, frequency)
    leading = np.array([run.entries[0] for run in runs], np.int64)
    order = np.lexsort([side * leading, *listing.places(leading)])
    runs, rules = [runs[i] for i in order], list(listing.rows(leading[order]))
    columns: list[tuple[str, Iterable[Any]]] = [(names.titles.state or "State", (_plain(rule.state) for rule in rules))]
    if listing.has_steps:
        columns.append((names.titles.step or "Step", (names.step_numbers(run.first, run.last) for run in runs)))
    if ranges.crossed[entries].any():
        memory = listing.ranges.title(names.payoff)
        columns.append((memory[0].upper() + memory[1:], (words[int(run.entries[0])] for run in runs)))
    columns.append((names.titles.action or "Action", (_plain(rule.action) for rule in rules)))
    if any(rule.probability < 1 for rule in rules):
        columns.append(("Chance of choosing it", (rule.probability for rule in rules)))
    columns.append(("Uses in an average case", (float(f"{run.weight:.3g}") for run in runs)))
    rows = list(map(list, zip(*(cells for _, cells in columns), strict=True)))
    guide = f"Find the row that fits the situation. It gives the {names.titles.action or 'action'}."
    return _Layout(guide, [title for title, _ in columns], rows)


def _notes(listing: Listing, names: Names) -> Iterator[str]:
    if listing.has_steps and not names.titles.first_step:
        yield f"{names.titles.step or 'Step'} 0 is the first decision."
    if listing.walk.episodes:
        yield f"It lists what arose in {listing.walk.episodes:,} sampled cases. Rarer situations may be missing."
    if listing.ranges.crossed.any() and listing.ranges.totals is None:
        yield listing.budget_in_words()
    elif listing.ranges.crossed.any():
        discounted = ", each discounted to the start" if listing.mdp.discount < 1 else ""
        yield f"The {names.payoff} so far is the sum over the steps before this one{discounted}."


def _for_people(sheet: Any, title: str, layout: _Layout, notes: list[str]) -> None:
    from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
    from openpyxl.utils import get_column_letter

    lines = [line for note in notes for line in wrap(printable(note), _NOTE)]
    top, rule = len(lines) + 3, Side("thin", color="FFD5DBE1")
    for i, column in enumerate(zip(layout.header, *layout.rows, strict=True), 1):
        longest = max(len(line) for value in column for line in str(value).split("\n"))
        sheet.column_dimensions[get_column_letter(i)].width = min(longest + 3, _WIDEST)
    sheet.freeze_panes, sheet.print_title_rows = f"B{top + 1}", f"{top}:{top}"
    sheet.print_title_cols = "A:A"
    sheet.sheet_view.showGridLines, sheet.page_setup.orientation = False, "landscape"
    body = {"alignment": Alignment("left", "top", wrap_text=True), "border": Border(rule, rule, rule, rule)}
    head = body | {"font": Font(name="Calibri", bold=True, color="FFFFFFFF"), "fill": PatternFill("solid", "FF17456B")}
    side = body | {"font": Font(name="Calibri", bold=True), "fill": PatternFill("solid", "FFEDF3F9")}
    sheet.append([_cell(sheet, title, font=Font(name="Calibri", size=14, bold=True))])
    for line in chain(lines, [None]):
        sheet.append([_cell(sheet, line)])
    sheet.append([_cell(sheet, printable(value), **head) for value in layout.header])
    for number, row in enumerate(layout.rows, top + 1):
        # Not every spreadsheet fits a row to its text.
        height = max(map(_lines_taken, row))
        if height > 1:
            sheet.row_dimensions[number].height = min(_LINE * height, _TALLEST)
        sheet.append([_cell(sheet, value, **(body if i else side)) for i, value in enumerate(row)])


def _cell(sheet: Any, value: Any, **styles: Any) -> Any:
    """A cell with some styles. Text stays text, even if it looks like a formula or a number, and even after an edit."""
    from openpyxl.cell import WriteOnlyCell

    if not styles and not isinstance(value, str):
        return value
    cell = WriteOnlyCell(sheet, value)
    for name, style in styles.items():
        setattr(cell, name, style)
    if isinstance(value, str):
        cell.data_type = "s"
        if not value[:1].isalpha():
            cell.quotePrefix = True
    return cell


def _lines_taken(value: Any) -> int:
    return sum(1 + len(line) // (_WIDEST - 2) for line in str(value).split("\n"))


def _lines(cases: list[Any]) -> Any:
    return "\n".join(map(str, cases)) if len(cases) > 1 else cases[0] if cases else None


def _plain(label: Label) -> Any:
    """A label for people. A spreadsheet keeps 15 digits of a number."""
    return label if type(label) is int and abs(label) < 10**15 else printable(label)


def _exact_label(label: Label) -> Any:
    """A label that reads back as it was: itself if it can, and otherwise as in a CSV file."""
    with suppress(ModelError):
        if _plain(label) == label == read_label(label, True, True):
            return label
    return escaped(label)


def _exact_number(value: Any) -> Any:
    """A cell's value in the policy table.

    A number with more digits than a spreadsheet keeps goes as text, since a budget may sit on a threshold.
    """
    if isinstance(value, float) and float(f"{value:.15g}") != value:
        return repr(value)
    return None if value == "" else value
