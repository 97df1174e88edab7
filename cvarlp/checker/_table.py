"""The saved model as flat arrays of floats, in rewards, with its goals and terminal values worked in."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

_COLUMNS = "state", "action", "successor", "probability", "reward"


class Flaw(Exception):
    """The error for a file that breaks a premise of its own certificate."""


@dataclass(frozen=True)
class SavedTable:
    """The outcomes of a model, in flat arrays.

    Pair k, by state and then action, is of `owner[k]` and has the outcomes ``outcomes[k] : outcomes[k + 1]``.
    A terminal state has one pair, of action -1, that stays put. By state, `final` is what is paid at the horizon.
    `amounts` goes by quantity and outcome.
    """

    owner: Any
    action: Any
    outcomes: Any
    successor: Any
    chance: Any
    reward: Any
    goal: Any
    final: Any
    amounts: Any = ()

    @property
    def size(self) -> int:
        return len(self.goal)

    @cached_property
    def pairs(self) -> Any:
        return np.searchsorted(self.owner, np.arange(self.size + 1))

    @cached_property
    def source(self) -> Any:
        """The state of each outcome."""
        return np.repeat(self.owner, np.diff(self.outcomes))

    @cached_property
    def resting(self) -> Any:
        moves = (self.successor != self.source) | (self.reward != 0)
        return np.bincount(self.source[moves], minlength=self.size) == 0

    @cached_property
    def idle(self) -> Any:
        """By pair, whether it only stays put, at a loss."""
        return self.every((self.successor == self.source) & (self.reward <= 0)) & ~self.every(self.reward == 0)

    def every(self, holds: Any) -> Any:
        """By pair, whether something holds of all its outcomes."""
        return np.logical_and.reduceat(holds, self.outcomes[:-1])

    def graph(self, taken: Any) -> Any:
        """The states' adjacency matrix under the pairs that are `taken`."""
        kept = np.repeat(taken, np.diff(self.outcomes))
        return adjacency(self.size, self.source[kept], self.successor[kept])

    def find_pairs(self, state: Any, action: Any) -> Any:
        base = int(self.action.max()) + 2
        return np.searchsorted(self.owner * base + self.action, state * base + action)


def read_table(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> SavedTable:
    """The table of a saved model. It is built again here, by other code than that of `cvarlp.model`."""
    size, timed, real = len(header["states"]), bool(header["horizon"]), arrays["probability"] > 0
    state, action, successor, chance, reward = (arrays[name][real] for name in _COLUMNS)
    goal, values = np.zeros(size, bool), np.zeros(size)
    goal[arrays["goal"]], values[: len(arrays["terminal_value"])] = True, arrays["terminal_value"]
    moves = state if timed else state[(successor != state) | (reward != 0)]
    arriving = goal.any() and header["discount"] == 1 and not timed
    stops = goal if arriving else goal | (np.bincount(moves, minlength=size) == 0)
    paid, final = values * stops, values * ~stops * timed
    kept = ~(goal | (paid != 0))[state]
    # An episode that starts where it ends takes one step for its value, to one more state.
    collecting = np.flatnonzero((paid != 0) & (arrays["start"] > 0))
    reward = reward + header["discount"] * paid[successor]
    successor = np.where(np.isin(successor, collecting), size, successor)
    if len(collecting):
        goal, final = np.append(goal, goal.any()), np.append(final, 0.0)
    terminal = np.setdiff1d(np.arange(len(goal)), state[kept])
    collects = np.isin(terminal, collecting)
    loops: Any = terminal, -1, np.where(collects, size, terminal), 1.0, np.append(paid, 0.0)[terminal] * collects
    state, action, successor, chance, reward = (
        np.append(column[kept], np.broadcast_to(loop, terminal.shape))
        for column, loop in zip((state, action, successor, chance, reward), loops, strict=True)
    )
    order, sign = np.lexsort((action, state)), 1 if header["sense"] == "reward" else -1
    state, action = state[order], action[order]
    outcomes = np.flatnonzero(np.r_[True, (state[1:] != state[:-1]) | (action[1:] != action[:-1]), True])
    columns = successor[order], chance[order], sign * reward[order]
    amounts = [np.append(own[real][kept], np.zeros(len(terminal)))[order] for own in arrays.get("amounts", ())]
    return SavedTable(state[outcomes[:-1]], action[outcomes[:-1]], outcomes, *columns, goal, sign * final, amounts)


def adjacency(size: int, source: Any, successor: Any) -> Any:
    """The sparse matrix of a graph with these edges."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(source)), (source.astype(np.int32), successor.astype(np.int32))), shape=(size, size))


def reached(graph: Any, roots: Any) -> Any:
    """By state, whether a path leads to it from the `roots`."""
    from scipy.sparse.csgraph import dijkstra

    return np.isfinite(dijkstra(graph, indices=roots, min_only=True, unweighted=True))
