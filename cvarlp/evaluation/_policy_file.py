"""Policies from tables: one that cvarlp wrote, or one that was typed."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any
from unicodedata import normalize

import numpy as np

from cvarlp.evaluation._policy_lines import Line, by_budget, by_total
from cvarlp.model._labels import find, index_of
from cvarlp.model._mdp import MDP, model_of, titles_of
from cvarlp.policy._policy import Policy, policy_for
from cvarlp.readers._names import NAMES, normal
from cvarlp.readers.tables._header import Schema
from cvarlp.readers.tables._page_selection import one_of, titled
from cvarlp.readers.tables._pages import open_pages
from cvarlp.readers.tables._raw_table import Column, Page, RawTable, blank
from cvarlp.readers.tables._records import plain_cell
from cvarlp.readers.tables._values import parse_each, read_label, read_number, read_numbers
from cvarlp.support._arguments import show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label
from cvarlp.support._warn import warn

_TYPED = {
    "state": (*NAMES["state"], "idstate"),
    "action": (*NAMES["action"], "decision"),
    "step": ("step", "steps", "period", "cycle", "stage"),
    "total_from": ("totalfrom",),
    "total_to": ("totalto",),
    "chance": NAMES["probability"],
}
_TRACKING = "initial_budget", "budget_min", "budget_max", "budget_step"
_WRITTEN = {role: (normal(role),) for role in ("budget_from", "budget_to", *_TRACKING)}
_REMARKS = re.compile(r"|(note|comment|remark|reason)s?|why|frequency|id|index|row|unnamed:\d+")
_STEPS = re.compile(r"(\d{1,9}) ?(?:(?:-|\u2013|\.\.|to) ?(\d{1,9})|\+)")
_NO_LIMIT = 1e300


def read_policy(
    source: Any,
    mdp: MDP,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Policy:
    """Read a policy from a table: one that cvarlp wrote, or a rule that someone typed.

    A typed table has the columns state and action, under those names or the model's own. It may add step, total_from
    and total_to, which say when a row applies, and probability. An empty cell sets no limit. A state with one action
    needs no row.

    Parameters
    ----------
    source : path, open file, data frame or list of dicts
        A table of any kind that `read` takes.
    mdp : MDP
        The model that the policy is for.
    columns : dict, optional
        The table's own names, such as ``{"state": "Condition", "total_from": "After day"}``.
    sheet : str, optional
        Which sheet to take, where a workbook holds several policies.
    encoding : str, optional
        For text that is not Unicode or Windows-1252.

    Examples
    --------
    >>> import cvarlp
    >>> shop = cvarlp.gallery.inventory()
    >>> today = cvarlp.read_policy([{"state": s, "action": max(4 - s, 0)} for s in shop.states], shop)
    >>> today.action(1, today.initial_budget)
    3
    """
    model_of(mdp)  # Refuses what is not a model.
    schema = _schema(mdp, {} if columns is None else columns)
    page = _page(open_pages(source, encoding, []), schema, sheet)
    table = page.table(schema)
    if not table.length:
        raise ModelError(f"{page.name} has no rows")
    if unread := [name for name in table.unread if not _REMARKS.fullmatch(normal(name))]:
        warn(f"{page.name}: nothing is read from {show_some(unread)}; a rule may go by step, total_from and total_to")
    written = "initial_budget" in table.columns
    ends = [f"{'budget' if written else 'total'}_{end}" for end in ("from", "to")]
    numbers = _numbers(table, {ends[0]: -math.inf, ends[1]: math.inf, "chance": 1.0})
    states, actions = _indices(table, "state", mdp.states, written), _indices(table, "action", mdp.actions, written)
    lines = list(map(Line, range(table.length), states, actions, _steps(table, mdp, written), *numbers))
    if written:
        return policy_for(mdp, by_budget(mdp, lines, table.place, *_tracking(page, table)))
    if "budget_from" in table.columns and all(line[4:6] == (-math.inf, math.inf) for line in lines):
        low, high = _numbers(table, {"budget_from": -math.inf, "budget_to": math.inf})
        if np.isfinite([low, high]).any():
            raise ModelError(f"{page.name} has ranges of budgets, but no initial_budget; write it again with to_csv")
    return policy_for(mdp, by_total(mdp, lines, table.place))


def _schema(mdp: MDP, columns: Any) -> Schema:
    roles = {role.replace("chance", "probability"): role for role in _TYPED}
    if not isinstance(columns, Mapping) or not columns.keys() <= roles.keys():
        raise ModelError(f"columns maps any of {show_some(roles)} to the table's own name, not {show(columns)}")
    titles = {role: normal(title) for role, title in titles_of(mdp).given().items() if role in _TYPED}
    names: dict[str, Sequence[str]] = {
        role: [name for name in own if name not in titles.values()] + ([titles[role]] if role in titles else [])
        for role, own in (_TYPED | _WRITTEN).items()
    }
    schema = Schema(names, [[role] for role in ("state", "action") if role not in columns])
    for role, title in columns.items():
        schema = schema.with_column(roles[role], str(title))
    return schema


def _page(pages: list[Page], schema: Schema, sheet: str | None) -> Page:
    """The page that holds the policy. The outcomes of a model, which have a next state too, are none."""
    offered = pages if sheet is None else [titled(pages, sheet)]
    found = [page for page in offered if not page.header(schema).missing]
    if not found:
        return min(offered, key=lambda page: page.header(schema).missing)
    for role in "initial_budget", None:  # A sheet that cvarlp wrote comes first, and then one with no other columns.
        fitting = []
        for page in found:
            cells = [cell for cell in page.header(schema).cells if not _REMARKS.fullmatch(normal(cell or ""))]
            hits = schema.hits(cells)
            fitting += [page] if (role in hits if role else len(hits) == len(cells)) else []
        found = fitting or found
    one_of(found, "a policy", "choose one with sheet")
    if not set(map(normal, found[0].header(schema).cells)).isdisjoint(NAMES["next_state"]):
        raise ModelError(f"{found[0].name} has a next state, so it holds a model and not a policy")
    return found[0]


def _each(table: RawTable, role: str, parse: Callable[[Any], Any]) -> list[Any]:
    column = table.columns[role]
    assert isinstance(column, Column)
    parsed = parse_each(table, role, column, lambda cell: parse(plain_cell(cell)))
    return [parsed[code] for code in column.codes.tolist()]


def _indices(table: RawTable, role: str, labels: Sequence[Label], escaped: bool) -> list[int | None]:
    """Each row's label as the model numbers it. An empty action is None."""
    index = index_of(labels)
    # A typed 7 may be the model's "7", and a typed (0,5) its tuple.
    spelt = {_spelling(label): i for i, label in enumerate(labels)}

    def number(cell: Any) -> int | None:
        if role == "action" and blank(cell):
            return None
        label = read_label(cell, table.textual, escaped)
        if label not in index and isinstance(label, str):
            with suppress(ModelError):
                label = own if (own := read_label(label, True, True)) in index else label
        if label not in index and _spelling(label) in spelt:
            return spelt[_spelling(label)]
        try:
            return find(role, label, index)
        except ModelError as error:
            raise ModelError(str(error).removeprefix(f"unknown {role} ").replace("; the", " is unknown; the")) from None

    return _each(table, role, number)


def _spelling(label: Label) -> str:
    text = normalize("NFC", str(label))
    return re.sub(r"[\s()\[\]'\"]", "", text) if "," in text else text


def _numbers(table: RawTable, empty: Mapping[str, float]) -> list[list[float]]:
    """Some columns of numbers, each with the value of an empty cell. A huge number is an infinite one."""
    columns: dict[str, Any] = {}
    for role in empty.keys() & table.columns.keys():
        column = table.columns[role]
        assert isinstance(column, Column)
        columns[role] = Column([_finite(plain_cell(cell), empty[role]) for cell in column.values], column.codes)
    # Under this role a cell such as 0,125 is known to have a decimal mark.
    roles = {role: role.replace("chance", "probability") for role in sorted(columns)}
    named = replace(table, columns={roles[role]: column for role, column in columns.items()})
    read = dict(zip(roles, read_numbers(named, list(roles.values())), strict=True))
    if "chance" in read and "%" in str(table.names.get("chance")) and read["chance"].max() > 1:
        read["chance"] = read["chance"] / 100
    found = (read.get(role, np.full(table.length, value)) for role, value in empty.items())
    return [np.where(np.abs(own) >= _NO_LIMIT / 10, np.copysign(np.inf, own), own).tolist() for own in found]


def _finite(cell: Any, empty: float) -> Any:
    value = empty if blank(cell) else cell
    if found := re.fullmatch(r"([+-]?)(inf(inity)?|\u221e|1e\+?300)", str(value).strip().casefold()):
        return float(f"{found[1]}1") * _NO_LIMIT / 2
    return value


def _steps(table: RawTable, mdp: MDP, written: bool) -> list[range | None]:
    """Each row's steps, from 0. A column that has the name of the model's own is numbered as that is."""
    if "step" not in table.columns:
        return [None] * table.length
    spans, titles, name = _each(table, "step", _span), titles_of(mdp), table.names["step"]
    given = [(row, end) for row, span in enumerate(spans) for end in span or () if end is not None]
    if not given:
        return [None] * table.length
    if mdp.horizon is None:
        raise ModelError(f"{table.place(given[0][0])}: the rule goes by step, but the model has no horizon")
    least, most = min(end for _, end in given), max(end for _, end in given)
    if written and most + 1 != mdp.horizon and not mdp.by_step:
        raise ModelError(
            f"{table.place(0)}: the policy is for a horizon of {most + 1}, but the model's is {mdp.horizon}"
        )
    if written or "frequency" in table.unread:
        first = 0
    elif titles.step and normal(name) == normal(titles.step):
        first = titles.first_step
    else:
        first = least if most - least + 1 == mdp.horizon else 0
        if least > first and normal(name) != "step":
            warn(f"{show(name)} is counted from 0, so {show(name)} {least} is decision number {least + 1}")
    for row, end in given:
        if not 0 <= end - first < mdp.horizon:
            raise ModelError(f"{table.place(row)}: the step {end} is not from {first} to {first + mdp.horizon - 1}")
    return [span and range(span[0] - first, mdp.horizon if span[1] is None else span[1] - first + 1) for span in spans]


def _span(cell: Any) -> tuple[int, int | None] | None:
    """The first and the last step in a cell such as 3, 3 to 7, or 3+."""
    if blank(cell):
        return None
    if isinstance(label := read_label(cell), int):
        return label, label
    if not (found := _STEPS.fullmatch(str(label))) or int(found[1]) > int(found[2] or found[1]):
        raise ModelError(f"{show(cell)} is not a whole number, or a range such as 3 to 7, or 3+")
    return int(found[1]), int(found[2]) if found[2] else None


def _tracking(page: Page, table: RawTable) -> tuple[float, float, float, float]:
    """The initial budget, its range, and its step or 0."""
    found = []
    for role in _TRACKING:
        if role not in table.columns:
            raise ModelError(f"{page.name} has an initial_budget, but no column for {role}")
        values = _each(table, role, lambda cell: 0.0 if blank(cell) else _unambiguous(cell))
        if len(set(values)) > 1:
            row = next(row for row, value in enumerate(values) if value != values[0])
            raise ModelError(f"{table.place(row)}: the {role} differs from that of the first row")
        found.append(values[0])
    if found[1] > found[2] or found[3] < 0:
        raise ModelError(f"{table.place(0)}: budget_min is above budget_max, or the budget_step is negative")
    return found[0], found[1], found[2], found[3]


def _unambiguous(cell: Any) -> float:
    """A number that cvarlp wrote, and so one with no thousands separator."""
    return read_number(cell, "," if "," in str(cell) else ".")
