"""Rewards from a second table: by state, by state and action, or by outcome."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from unicodedata import normalize

import numpy as np

from cvarlp.model._labels import find, index_of
from cvarlp.model._rows import Rows
from cvarlp.readers._names import normal
from cvarlp.readers._outcomes import UNPAID
from cvarlp.readers.tables._header import PAYOFFS, Schema
from cvarlp.readers.tables._matrix import Matrix, find_matrix, key
from cvarlp.readers.tables._raw_table import Column, Page, RawTable, blank
from cvarlp.readers.tables._records import Frame
from cvarlp.readers.tables._values import read_label, read_labels, read_numbers
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Ints, Label
from cvarlp.support._warn import warn

_KEYS = ("state", "action", "next_state")


def payoff_named(text: Any) -> str | None:
    """Which of "reward" and "cost" a title has in it, or None if it has neither or both."""
    found = [payoff for payoff in PAYOFFS if payoff in normal(text)]
    return found[0] if len(found) == 1 else None


def holds_terminal_values(page: Page) -> bool:
    return re.fullmatch("(terminal|final|salvage)(value|reward|cost)s?", normal(page.stem)) is not None


def mapping_page(rewards: Any, states: Sequence[Label]) -> Page:
    """The page of a dict or a series, by state or by (state, action), or of a dict of such by action."""
    known, entries = set(states), []
    for label, value in rewards.items():
        keys = label if isinstance(label, tuple) and label not in known else (label,)
        inner = [((*keys, action), each) for action, each in value.items()] if hasattr(value, "items") else None
        entries += [(keys, value)] if inner is None else inner
    if len(lengths := {len(keys) for keys, _ in entries}) != 1 or not 1 <= (length := lengths.pop()) <= len(_KEYS):
        raise ModelError("the keys of rewards must all be states, or (state, action), or (state, action, next_state)")
    names = [*_KEYS[:length], payoff_named(getattr(rewards, "name", "")) or "reward"]
    return Frame("rewards", names, lambda i: [(*keys, value)[i] for keys, value in entries])


def wide_table(
    page: Page, schema: Schema, states: Sequence[Label], actions: Sequence[Label], title: str
) -> RawTable | None:
    """The rewards in a table with a row for each state, and a column for each action or each next state."""
    of_states, of_actions = ({key(label) for label in labels} for labels in (states, actions))
    matrix = find_matrix(page, schema, lambda keys: of_states if keys and _within(keys, of_states, of_actions) else ())
    if matrix is None:
        return None
    if matrix.keys == of_states == of_actions:
        raise ModelError(f"{page.name}: the columns could be actions or next states; give one row for each reward")
    by_action = of_actions and (matrix.keys == of_actions or not of_states.issuperset(matrix.keys))
    role = "action" if by_action and "action" not in matrix.roles else "next_state"
    titles = [matrix.head[matrix.labels], title, *(cells[0] for _, cells in matrix.above[::-1])]
    return _long(matrix, role, next(filter(None, map(payoff_named, titles)), "reward"))


def _within(keys: Any, states: set[str], actions: set[str]) -> bool:
    return bool(states.issuperset(keys) or (actions and 2 * len(actions.intersection(keys)) >= len(keys)))


def _long(matrix: Matrix, role: str, payoff: str) -> RawTable:
    """A matrix of rewards as a table with one row for each. Its columns go by `role`."""
    lines, entries = [], []
    beside = {"state": matrix.labels} | ({"action": matrix.roles["action"]} if "action" in matrix.roles else {})
    for line, cells in matrix.lines():
        for i in matrix.body:
            if not blank(cells[i]):
                entries.append((*(cells[at] for at in beside.values()), matrix.head[i], cells[i]))
                lines.append(line)
    columns: dict[str, Any] = {}
    for i, name in enumerate([*beside, role, payoff]):
        seen: dict[Any, int] = {}
        codes = np.array([seen.setdefault(entry[i], len(seen)) for entry in entries], np.int64)
        columns[name] = Column(list(seen), codes)
    return RawTable(columns, lambda row: matrix.page.place(lines[row]), semicolons=matrix.semicolons)


def joined(rows: Rows, table: RawTable, name: str, chain: bool) -> Rows:
    """The rows, each with its reward from `table`. A `chain` takes the name of its one action from there."""
    payoff = "cost" if "cost" in table.columns else "reward"
    (values,) = read_numbers(table, [payoff])
    if chain and "action" in table.columns:
        actions, _ = read_labels(table, ["action"], False)
        if len(actions) > 1:
            raise ModelError(f"{name} has {payoff}s for several actions, but the transitions have no action column")
        rows = replace(rows, actions=actions)
    own = {"state": rows.state, "action": rows.action, "next_state": rows.successor}
    labels = {role: rows.actions if role == "action" else rows.states for role in _KEYS if role in table.columns}
    given = {role: _indices(table, role, labels[role]) for role in labels}

    def keys(columns: Mapping[str, Ints], roles: Sequence[str]) -> Ints:
        return np.ravel_multi_index([columns[role] for role in roles], [len(labels[role]) for role in roles])

    def what(columns: Mapping[str, Ints], row: int) -> str:
        return ", ".join(f"{role.replace('_', ' ')} {show(labels[role][columns[role][row]])}" for role in labels)

    offered, first, same = np.unique(keys(given, list(labels)), return_index=True, return_inverse=True)
    if (flagged := (values != values[first][same]) & (first[same] != np.arange(len(values)))).any():
        row = int(flagged.argmax())
        raise ModelError(
            f"{table.place(row)}: {what(given, row)} has another {payoff} in {table.place(first[same[row]])}"
        )
    if not len(offered):
        raise ModelError(f"{name} has no {payoff}s")
    wanted = keys(own, list(labels))
    found = np.minimum(np.searchsorted(offered, wanted), len(offered) - 1)
    if (flagged := (offered[found] != wanted) & (rows.probability != 0)).any():
        row = int(flagged.argmax())
        raise ModelError(f"{name} has no {payoff} for {what(own, row)}; write 0 if there is none")
    # A full matrix of rewards also covers outcomes that cannot happen, which is harmless.
    pair = [role for role in labels if role != "next_state"] or ["next_state"]
    if (flagged := ~np.isin(keys(given, pair), keys(own, pair)) & (values != 0)).any():
        row = int(flagged.argmax())
        warn(f"{table.place(row)}: {what(given, row)} has no transitions, {UNPAID}")
    return replace(rows, reward=values[first][found])


def _indices(table: RawTable, role: str, labels: Sequence[Label]) -> Ints:
    """The model's index of each row's label. One table may have as text what the other has as a number."""
    own, (codes,) = read_labels(table, [role], False)
    index = index_of(labels)
    strays = [label for label in own if label not in index]
    spelt = {_spelling(label): i for i, label in enumerate(labels)} if strays else {}
    for label in strays:
        try:
            known = spelt.get(_spelling(label))
            index[label] = find(role.replace("_", " "), label, index_of(labels)) if known is None else known
        except ModelError as error:
            raise ModelError(f"{table.place(int((codes == own.index(label)).argmax()))}: {error}") from None
    return np.array([index[label] for label in own], np.int64)[codes]


def _spelling(label: Label) -> str:
    try:
        return normalize("NFKC", str(read_label(label)))
    except ModelError:
        return str(label)
