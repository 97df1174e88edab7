"""Labels and columns that seem to mean something else, such as missing values, wildcards and misspellings."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import islice
from typing import Any

import numpy as np

from cvarlp.model._labels import looks
from cvarlp.model._rows import Rows
from cvarlp.readers._names import normal
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Ints, Label
from cvarlp.support._warn import warn

# In any language: #REF!, #BEZUG!, #¡DIV/0!, #NAME?, and a column too narrow for its number.
_ERROR = re.compile(
    r"#[¡¿]?[^\W\d_][\w/ .]*[!?]|#[^\W\d_]/[^\W\d_]( N/A)?|#(NV|NA|ND|GETTING_DATA)|#{3,}|(Err|Fehler):5\d\d", re.I
)
_MISSING = {"", "na", "n/a", "n.a.", "<na>", "nan", "nat", "null", "\\n", "?", "(blank)", "undefined"}
_WILD = {"*", "**", ".*", "(any)", "<any>", "(all)", "<all>", "...", "\u2026", '"', "\u3003", "ditto"}
# These are also names, so they count only for a state that cannot be both entered and left.
_MAYBE_MISSING = {"none", "nil", "missing", "-", "--", ".", "\u2013", "\u2014", "tbd"}
_MAYBE_WILD = {"any", "all", "each", "every", "other", "others", "else", "otherwise", "default", "_", "%"}
_MAYBE_WILD |= {"any state", "all states", "anywhere"}
_MAYBE_SAME = {"same", "self", "itself", "unchanged", "=", "same state"}
_RANGE = re.compile(r"(\d+) ?(?:-|\u2013|\.\.\.?|:|to) ?(\d+)|(?:[<>]=?|[\u2264\u2265]) ?(\d+)|(\d+)\+")
_ACTION = re.compile(r"action.*|a|(act|choice|decision|control|move|option|strateg(y|ie)|treatment)s?(id|name)?")
_SUMS = {"total", "totals", "sum", "rowsum", "rowtotal", "grandtotal", "\u03c3"}
TOTALS = "looks like a row of totals; delete it"
_COMPARED = 500  # The states that a pattern is tried on.
_FURTHER = {
    "end episodes; name those states with goal": "done terminated terminal isterminal absorbing goal isgoal",
    "give values at the end; pass them as terminal_value": "terminalvalue terminalreward terminalcost salvagevalue",
    "give the discount; a model has one, passed as discount": "discount discountfactor gamma",
    "give the horizon; pass it as horizon": "horizon",
    "bar actions; leave those rows out": "available allowed feasible enabled legal admissible barred forbidden",
    "make steps unequal in length; every step is discounted alike": "duration holdingtime sojourntime",
}


def is_error(cell: Any) -> bool:
    """Whether a cell holds a spreadsheet's error, such as #REF!."""
    return isinstance(cell, str) and _ERROR.fullmatch(cell.strip()) is not None


def says_total(cell: Any) -> bool:
    """Whether a cell is the heading of a row or a column of sums."""
    return normal(cell) in _SUMS


def refuse_unmapped_action(place: str, unread: Iterable[Any]) -> None:
    """Refuse to read a table as a chain if one of its columns may be the action."""
    for cell in unread:
        if _ACTION.fullmatch(normal(cell)):
            raise ModelError(
                f"{place}: no column for action; if it is {show(cell)}, map it with columns, and for a chain remove it"
            )


def warn_of_columns(place: str, unread: Iterable[Any]) -> list[Any]:
    """Warn of each unread column whose name says what it is for. Returns the others."""
    others = []
    for cell in unread:
        if re.fullmatch(r"(reward|cost)(\d|[(\[].*[)\]]|\W)", normal(cell)):
            warn(f"{place}: the column {show(cell)} is not read; a model has one reward or cost, so sum by weights")
        elif meaning := next((meaning for meaning, names in _FURTHER.items() if normal(cell) in names.split()), None):
            warn(f"{place}: the column {show(cell)} is not read, though it seems to {meaning}")
        else:
            others.append(cell)
    return others


def warn_of_labels(rows: Rows, exempt: Callable[[str], bool] = lambda _: False) -> None:
    """Warn of the first label that reads as something else. It stays a label, since it may be one."""
    assert rows.place is not None
    for column, code, problem in _suspects(rows, exempt):
        warn(f"{rows.place(int((column == code).argmax()))}: {problem}")
        return


def _suspects(rows: Rows, exempt: Callable[[str], bool]) -> Iterator[tuple[Ints, int, str]]:
    """Each suspect label: a column that has it, its number, and the warning."""
    for code, label in _texts(rows.actions, exempt):
        text = label.strip().casefold()
        if meaning := _meaning(text) or (text in ("any", "any action", "all actions") and "a wildcard"):
            yield rows.action, code, f"the action {show(label)} looks like {meaning}, but is read as one more action"
    texts = _texts(rows.states, exempt)
    if not texts:
        return
    left = np.bincount(rows.state, minlength=len(rows.states)) > 0
    entered = np.bincount(rows.successor[rows.successor != rows.state], minlength=len(rows.states)) > 0
    names = dict.fromkeys(map(str, rows.states))
    acting: dict[str, int] = {}
    for code in np.concatenate([np.flatnonzero(left & entered), np.flatnonzero(left & ~entered)]).tolist():
        acting.setdefault(looks(rows.states[code]), code)
    for code, label in texts:
        column, meaning = rows.state if left[code] else rows.successor, _meaning(label.strip().casefold())
        if not meaning and left[code] and entered[code]:
            continue
        if meaning := meaning or _loose_meaning(label, bool(left[code]), names):
            yield column, code, f"the state {show(label)} looks like {meaning}, but is read as one more state"
        twin = acting.get(looks(label), code)
        if twin != code and not left[code]:
            yield column, code, f"{show(label)} has no action, so it is terminal; was {show(rows.states[twin])} meant?"
        elif twin != code and not np.isin(rows.action[rows.state == code], rows.action[rows.state == twin]).any():
            problem = f"{show(label)} and {show(rows.states[twin])} differ only in case or spacing"
            yield column, code, f"{problem}, but are read as two states, each with its own actions"


def _texts(labels: Sequence[Label], exempt: Callable[[str], bool]) -> list[tuple[int, str]]:
    if str not in set(map(type, labels)):
        return []
    return [(code, label) for code, label in enumerate(labels) if type(label) is str and not exempt(label)]


def _meaning(text: str) -> str:
    if text in _MISSING:
        return "a missing value"
    if text in _WILD:
        return "a wildcard or a ditto mark"
    return "a formula" if re.match(r"=[\w$(]", text) else ""


def _loose_meaning(label: str, left: bool, names: Collection[str]) -> str:
    """What a label may have meant, for a state that is never entered or, if not `left`, has no action."""
    text = label.strip().casefold()
    if text in _MAYBE_MISSING:
        return "a missing value"
    if text in _MAYBE_WILD or (text in _MAYBE_SAME and not left):
        return "a wildcard"
    if text.startswith("#") and label.lstrip("# ") in names:
        return "a row that was commented out"
    if "*" in text and sum(fnmatchcase(name, label) for name in islice(names, _COMPARED)) > 2:
        return "a pattern for several states"
    ends = _RANGE.fullmatch(text)
    parts = [end for end in ends.groups() if end] if ends else re.split(r"\s*(?:[,;|/]| or | and )\s*", label)
    several = (ends or len(parts) > 1) and all(part in names for part in parts)
    return "a list or a range of states" if several and (left or not text.endswith("+")) else ""
