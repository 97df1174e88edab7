"""Where episodes end, and what is paid there: from the table as stated to the one that solvers see."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._labels import find
from cvarlp.model._quantities import with_amounts
from cvarlp.model._table import NO_ACTION, Table, assemble
from cvarlp.support import _arguments
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._rounding import MAX_REWARD
from cvarlp.support._types import Flags, Floats, Ints, Label
from cvarlp.support._warn import warn


class Ends(NamedTuple):
    """The goals and the terminal values, as the user stated them.

    `goals` lists states in rising order. `values` is by state, in the user's sense. Either is None if there are none.
    """

    goals: Ints | None
    values: Floats | None


def read_ends(
    table: Table, index: Mapping[Label, int], goal: Any, terminal_value: Any, discount: float, horizon: int | None
) -> Ends:
    """The checked `goal` and `terminal_value` arguments."""
    goals = None if goal is None else _goals(goal, index)
    if terminal_value is None:
        return Ends(goals, None)
    payable = _stops(table, goals, discount, None) if horizon is None else np.ones(len(index), bool)
    values = _values(terminal_value, index, payable)
    return Ends(goals, values if values.any() else None)


def with_ends(
    table: Table, amounts: Floats, ends: Ends, start: Floats, discount: float, horizon: int | None, sign: float
) -> tuple[Table, Floats]:
    """The table and its amounts, with the goals made terminal and the terminal values worked into the rewards.

    A state's terminal value is added to each reward that enters it. An episode that starts in such a state has no
    reward to add it to, so it takes one step, to a state that is added after the others.
    """
    size, values = len(start), np.zeros(len(start))
    changed = np.zeros(size, bool)
    if ends.values is not None:
        values = np.where(_stops(table, ends.goals, discount, horizon), sign * ends.values, 0.0)
        changed = values != 0
    if ends.goals is not None:
        changed[ends.goals] |= table.action[table.pairs[ends.goals]] != NO_ACTION
    if not changed.any():
        return table, amounts
    pair, stopped = table.outcome_pair, np.flatnonzero(changed)
    state, collecting = table.pair_state[pair], (values != 0) & (start > 0)
    kept, leads_to = ~changed[state], np.where(collecting, size, np.arange(size))
    successor, size = table.successor[kept], size + int(collecting.any())

    def build(targets: Ints) -> Table:
        return assemble(
            size,
            np.append(state[kept], stopped),
            np.append(table.action[pair[kept]], np.full(len(stopped), NO_ACTION)),
            targets,
            np.append(table.probability[kept], np.ones(len(stopped))),
            np.append(table.reward[kept] + discount * values[successor], (values * collecting)[stopped]),
        )

    amounts = np.pad(amounts[:, kept], ((0, 0), (0, len(stopped))))
    return with_amounts(amounts, leads_to[np.append(successor, stopped)], size, build)


def at_horizon(table: Table, ends: Ends, size: int, sign: float) -> Floats | None:
    """By state, in rewards, what is paid to an episode that has not ended before."""
    if ends.values is None:
        return None
    final = np.zeros(size)
    final[: len(ends.values)] = np.where(_stops(table, ends.goals, 1.0, 1), 0.0, sign * ends.values) + 0.0
    return final if final.any() else None


def _stops(table: Table, goals: Ints | None, discount: float, horizon: int | None) -> Flags:
    """The states in which an episode ends before any horizon.

    Under a horizon, a state that lists actions is played on until then, even if they all stay put for nothing. Where
    arriving is required, other terminal states are dead ends, in which no episode may end.
    """
    stops = table.resting() if horizon is None else table.action[table.pairs[:-1]] == NO_ACTION
    if goals is not None:
        stops &= discount < 1 or horizon is not None
        stops[goals] = True
    return stops


def goal_list(goal: Any) -> list[Any]:
    """The `goal` argument as a list. A tuple is one label, and None gives an empty list."""
    if isinstance(goal, list | set | frozenset | range) or getattr(goal, "ndim", 0) == 1:
        return list(goal)
    return [] if goal is None else [goal]


def _goals(goal: Any, index: Mapping[Label, int]) -> Ints:
    if getattr(goal, "ndim", 0) == 1 and goal.dtype == bool:
        raise ModelError("goal is an array of flags; give the states themselves, as numpy.flatnonzero finds them")
    goals = np.unique([find("goal state", label, index) for label in goal_list(goal)])
    if not len(goals):
        raise ModelError("goal is an empty list")
    return goals


def by_state(terminal_value: Any, states: Sequence[Label]) -> Any:
    """Terminal values with a vector turned into a dict. Any other form is left as it is."""
    if not (
        isinstance(terminal_value, list | tuple) or (isinstance(terminal_value, np.ndarray) and terminal_value.ndim)
    ):
        return terminal_value
    if len(terminal_value) != len(states) or getattr(terminal_value, "ndim", 1) != 1:
        raise ModelError(
            f"a terminal_value vector needs one number for each of the {len(states):,} states, "
            f"not {show(terminal_value)}; write only some as {{state: value}}"
        )
    return dict(zip(states, terminal_value, strict=True))


def _values(given: Any, index: Mapping[Label, int], payable: Flags) -> Floats:
    """The terminal values by state. `payable` flags the states in which an episode can end."""
    states, values = list(index), np.zeros(len(index))

    def enter(s: int, value: Any) -> None:
        values[s] = _arguments.number(f"the terminal value of state {show(states[s])}", value, -MAX_REWARD, MAX_REWARD)

    given = by_state(given, states)
    if hasattr(given, "items"):
        for label, value in given.items():
            enter(find("state with a terminal value,", label, index), value)
        if (unpaid := (values != 0) & ~payable).any():
            s = int(unpaid.argmax())
            warn(
                f"the terminal value of state {show(states[s])} is never paid, since no episode ends there; "
                "give a horizon, or make it a goal"
            )
    elif callable(given):
        for s, label in enumerate(states):
            try:
                enter(s, given(label))
            except Exception as error:
                # Where no episode ends, the value is only kept for a later `replace`, and need not exist.
                if payable[s] and isinstance(error, ModelError):
                    raise
                if payable[s]:
                    raise ModelError(f"terminal_value failed on state {show(label)}: {show(error)}") from error
    else:
        raise ModelError(
            f"terminal_value is a dict {{state: value}}, a vector or a function of the state, not {show(given)}"
        )
    return values
