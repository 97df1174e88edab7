"""A saved model and policy for a target or a VaR, restated with no horizon and only the states that matter."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cvarlp.checker._core import looping
from cvarlp.checker._table import Flaw, SavedTable, adjacency, reached, read_table
from cvarlp.support import _arguments
from cvarlp.support._jit import loop
from cvarlp.support._ragged import ranges

_BYTES = 200  # For each outcome at each step.


class Paths:
    """The `table` of a saved model with any horizon folded into its states, and the saved `policy` on it.

    A state is `live` if the start reaches it and it can still arrive. Every other state is put at rest. By outcome,
    `last` says that nothing is decided after it. `sign` is -1 if loops gain, and otherwise 1. `paid` has every
    reward and final value of the model, live or not.
    """

    def __init__(
        self, header: Mapping[str, Any], arrays: Mapping[str, Any], max_memory: float, tick: Callable[[], None]
    ):
        table, horizon, self.tick = read_table(header, arrays), header["horizon"], tick
        rows, threshold, action = (arrays[f"policy_{name}"] for name in ("rows", "threshold", "action"))
        self.starts, self.budget_range = np.flatnonzero(arrays["start"]), arrays["budget_range"]
        self.weights, self.max_memory = arrays["start"][self.starts], max_memory
        self.largest, self.paid = float(np.abs(table.reward).max()), np.unique(np.append(table.reward, table.final))
        last = (table.resting & (table.final == 0))[table.successor]
        if horizon:
            _arguments.fits("checking this file", _BYTES * horizon * len(last), max_memory, "raise max_memory")
            last = np.append(np.tile(last, horizon), np.ones(table.size + 1, bool))
            table = _by_step(table, horizon, _counted(header, table))
        ends = table.goal
        if not ends.any():
            free = looping(table, table.every(table.reward == 0), tick)
            ends = np.bincount(table.owner[free], minlength=table.size) > 0
        graph = table.graph(np.ones(len(table.owner), bool))
        self.live = reached(graph, self.starts) & reached(graph.T, np.flatnonzero(ends))
        self.table, kept = _at_rest(table, ~self.live)
        self.last = last[kept]
        # A state that is not live, or lies past the horizon, takes its one pair.
        count, deciding = np.ones(table.size, np.int64), np.flatnonzero(self.live[: len(rows) - 1])
        count[deciding] = np.diff(rows)[deciding]
        bounds = np.append(0, np.cumsum(count))
        thresholds, pairs = np.full(bounds[-1], -np.inf), np.repeat(self.table.pairs[:-1], count)
        own, entry = ranges(bounds[deciding], count[deciding]), ranges(rows[deciding], count[deciding])
        thresholds[own] = threshold[entry]
        pairs[own] = self.table.find_pairs(self.table.owner[pairs[own]], action[entry])
        self.policy = bounds, thresholds, pairs
        self.component = components(self.table.size, self.table.source, self.table.successor)
        self.on_loop = self.component[self.table.source] == self.component[self.table.successor]
        self.sign = -1 if (self.table.reward[self.on_loop] > 0).any() else 1
        if (self.sign * self.table.reward[self.on_loop] > 0).any():
            raise Flaw("its loops both gain and lose")
        if self.sign < 0:
            paying = ~self.table.every(self.table.reward == 0)
            if (looping(self.table, self.live[self.table.owner], tick) & paying).any():
                raise Flaw("a policy can earn for ever")

    def most(self, amounts: Any) -> float:
        """The most that amounts by outcome add up to from the start. None on a loop may be positive."""
        return float(longest(self.table, amounts, np.zeros(self.table.size), self.tick)[self.starts].max())


def components(size: int, source: Any, successor: Any) -> Any:
    """Each state's strongly connected component. SciPy happens to number them with successors first."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(adjacency(size, source, successor), connection="strong")[1].astype(np.int64)


def longest(table: SavedTable, amounts: Any, totals: Any, tick: Callable[[], None]) -> Any:
    """Raise `totals` by state until none is under an outcome's amount plus the total of its successor."""
    order = np.argsort(components(table.size, table.source, table.successor)[table.source], kind="stable")
    source, successor, amounts = table.source[order], table.successor[order], amounts[order] + 0.0
    while _relax(source, successor, amounts, totals):
        tick()
    return totals


@loop
def _relax(source: Any, successor: Any, amounts: Any, totals: Any) -> bool:
    changed = False
    for turn in range(2 * len(source)):
        o = turn if turn < len(source) else 2 * len(source) - 1 - turn
        if amounts[o] + totals[successor[o]] > totals[source[o]]:
            totals[source[o]], changed = amounts[o] + totals[successor[o]], True
    return changed


def _counted(header: Mapping[str, Any], table: SavedTable) -> Any:
    """The states in which an episode counts by its total at the horizon: for a target, only the goals, if any."""
    if header["objective"] != "target" or not table.goal.any():
        return np.ones(table.size, bool)
    counted, terminal = table.goal.copy(), table.action[table.pairs[:-1]] < 0
    if table.size > len(header["states"]):  # The last state stands for the terminal ones that lead to it.
        merged = counted[terminal & ~table.resting]
        if merged.any() != merged.all():
            raise Flaw("its starts include both a goal and a dead end with a terminal value")
        counted[-1] = merged.all()
    return counted


def _by_step(table: SavedTable, horizon: int, counted: Any) -> SavedTable:
    """The table with a state for each place.

    Those at the horizon that are `counted` are paid their final value, and go to one goal. The others stay put.
    """
    size, end = table.size, (horizon + 1) * table.size
    shift, more = size * np.arange(horizon)[:, None], np.ones(size + 1, np.int64)
    return SavedTable(
        np.append(table.owner + shift, np.arange(end - size, end + 1)),
        np.append(np.tile(table.action, horizon), -more),
        np.cumsum(np.concatenate([[0], np.tile(np.diff(table.outcomes), horizon), more])),
        np.append(
            table.successor + shift + size, np.where(np.append(counted, True), end, np.arange(end - size, end + 1))
        ),
        np.append(np.tile(table.chance, horizon), more),
        np.concatenate([np.tile(table.reward, horizon), table.final * counted, [0.0]]),
        np.arange(end + 1) == end,
        np.zeros(end + 1),
    )


def _at_rest(table: SavedTable, stopped: Any) -> tuple[SavedTable, Any]:
    """The table in which the `stopped` states have one outcome, which stays put; and the outcomes that it keeps."""
    pair = np.flatnonzero(~stopped[table.owner] | (np.arange(len(table.owner)) == table.pairs[table.owner]))
    width = np.where(stopped[table.owner[pair]], 1, np.diff(table.outcomes)[pair])
    kept = ranges(table.outcomes[pair], width)
    still = stopped[table.source[kept]]
    return replace(
        table,
        owner=table.owner[pair],
        action=table.action[pair],
        outcomes=np.append(0, np.cumsum(width)),
        successor=np.where(still, table.source[kept], table.successor[kept]),
        chance=table.chance[kept],
        reward=np.where(still, 0.0, table.reward[kept]),
        goal=table.goal | (stopped & table.goal.any()),
    ), kept
