"""Outcomes that change by step, folded into a model with no loops, which every solver takes as it is.

The folded model's states are nodes. A node is a place, ``step * states + state``, that has outcomes, that an outcome
leads to, or that is a start. Nodes are numbered by rising place. Those at the horizon are terminal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvarlp.model._graph import postorder
from cvarlp.model._quantities import amounts_of, with_amounts
from cvarlp.model._rows import EVERY_STEP, Rows
from cvarlp.model._table import MAX_OUTCOMES, NO_ACTION, Table, assemble, build_table, check_size
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._ragged import ranges
from cvarlp.support._types import Flags, Floats, Ints


class Stated(NamedTuple):
    """The outcomes as they were stated, and their amounts.

    If they go by step, state i of the table stands for the step and state ``sources[i]``, numbered as in `Rows.source`.
    """

    table: Table
    amounts: Floats
    sources: Ints | None


def stated_table(rows: Rows, sign: float) -> Stated:
    """The validated table of the rows, before any goal or terminal value is worked in."""
    sources, owner = (None, rows.state) if rows.step is None else _numbered(rows.source)
    size = len(rows.states) if sources is None else len(sources)
    built = with_amounts(
        amounts_of(rows), rows.successor, size, lambda tags: build_table(rows, sign, size, owner, tags)
    )
    return Stated(*built, sources)


def check_gaps(steps: Ints, name: Callable[[int], str]) -> None:
    """Require that no whole number is missing among some steps, which are distinct and rise."""
    if (gap := np.diff(steps) > 1).any():
        missing = int(steps[gap.argmax()]) + 1
        raise ModelError(f"the steps have a gap: no row is for {name(missing)}, though some are for later steps")


def fold(stated: Stated, size: int, horizon: int, starts: Ints, ended: Flags) -> tuple[Table, Floats, Ints]:
    """The folded table, its amounts, and each node's place. No step is taken from a state that has `ended`."""
    table, sources = stated.table, stated.sources
    assert sources is not None
    step, state = np.divmod(sources[table.pair_state], size)
    step, width, base = step + EVERY_STEP, np.diff(table.outcomes), int(table.action.max()) + 1
    pair = np.flatnonzero((step >= 0) & (step < horizon) & ~ended[state])
    always, place = np.flatnonzero((step == EVERY_STEP) & ~ended[state]), step[pair] * size + state[pair]
    if (horizon + 1) * size > 20 * MAX_OUTCOMES:
        raise ModelError(f"{size:,} states at each of {horizon:,} steps are too many for a policy's table")
    check_size(int(width[pair].sum()) + horizon * int(width[always].sum()))
    if len(always):
        everywhere, repeated = (np.arange(horizon)[:, None] * size + state[always]).ravel(), np.tile(always, horizon)
        free = ~np.isin(everywhere * base + table.action[repeated], place * base + table.action[pair])
        pair, place = np.append(pair, repeated[free]), np.append(place, everywhere[free])
    if not len(pair):
        raise ModelError("the model has no outcomes before its horizon, but for those of its goals")
    count = width[pair]
    outcome = ranges(table.outcomes[pair], count)
    ahead = np.repeat((place // size + 1) * size, count) + table.successor[outcome]
    places, nodes = _numbered(np.concatenate([place, ahead, starts]))
    owner, action = np.repeat(nodes[: len(pair)], count), np.repeat(table.action[pair], count)

    def build(successor: Ints) -> Table:
        return assemble(len(places), owner, action, successor, table.probability[outcome], table.reward[outcome])

    return *with_amounts(stated.amounts[:, outcome], nodes[len(pair) :][: len(ahead)], len(places), build), places


def check_actions(rows: Rows, table: Table, places: Ints, horizon: int, starts: Ints, ended: Flags) -> None:
    """Require an action wherever the start can come before the horizon, in a state that has some at other steps."""
    step, state = np.divmod(places, len(rows.states))
    acting = (np.bincount(rows.state, minlength=len(rows.states)) > 0) & ~ended
    lacking = (table.action[table.pairs[:-1]] == NO_ACTION) & acting[state] & (step < horizon)
    if lacking.any():
        reached = postorder(table.outcomes[table.pairs], table.successor, np.searchsorted(places, starts))[0]
        if lacking[reached].any():
            node = reached[lacking[reached]].min()
            assert rows.step is not None
            late = bool(step[node] > rows.step.max())
            remedy = f"a horizon of at most {step[node]:,}" if late else "or lead to a state that never has an action"
            raise ModelError(
                f"state {show(rows.states[state[node]])} can be reached at {rows.name_step(int(step[node]))}, but has "
                f"no action there; give it outcomes at that step, {'or ' * late}{remedy}"
            )


def _numbered(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys, and each key's place among them. Marking is far quicker than sorting."""
    if not len(keys) or keys.max() > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.zeros(keys.max() + 1, bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]
