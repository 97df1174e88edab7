"""The core of an undiscounted model, built again from the saved `node` of each state, and the policy's rule on it."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from cvarlp.checker._table import Flaw, SavedTable, adjacency, reached


class Core:
    """A model with its dead ends dropped, and the states of each node merged.

    Merging states only gives a policy more freedom, so any nodes will do for an upper bound.
    """

    def __init__(self, model: SavedTable, node: Any, starts: Any, tick: Callable[[], None]) -> None:
        self.model, self.node, self.tick = model, node, tick
        has_goal, own, last = model.goal.any(), node[model.owner], int(node.max()) + 1
        self.allowed = (own >= 0) & model.every(node[model.successor] >= 0)
        self.free = ~model.resting[model.owner] & model.every(model.reward == 0)
        self.inside = self.allowed & self.free & model.every(node[model.successor] == node[model.source])
        if (node[starts] < 0).any() or (has_goal and (model.resting & ~model.goal)[node >= 0].any()):
            raise Flaw("its core lacks a start, or has a dead end")
        if (dropped := (own >= 0) & ~self.allowed).any():
            self._check_dropped(dropped, starts)
        exits, stops = np.flatnonzero(self.allowed & ~self.inside), np.unique(own[self.inside & (not has_goal)])
        owner = np.concatenate([own[exits], stops, [last]])
        if len(np.unique(owner)) <= last:
            raise Flaw("a node of its core has no way out")
        order, added = np.argsort(owner, kind="stable"), len(stops) + 1
        place = np.argsort(order)
        self.pair, self.stop = np.full(len(own), -1), np.full(last, -1)
        self.pair[exits], self.stop[stops] = place[: len(exits)], place[len(exits) : -1]
        outcome_pair = np.append(np.repeat(self.pair, np.diff(model.outcomes)), place[len(exits) :])
        kept = np.argsort(outcome_pair, kind="stable")[np.count_nonzero(outcome_pair < 0) :]
        columns = (node[model.successor], last), (model.chance, 1.0), (model.reward, 0.0)
        successor, chance, reward = (np.append(column, [more] * added)[kept] for column, more in columns)
        self._kept, self._added = kept, added
        owner, outcomes = owner[order], np.searchsorted(outcome_pair[kept], np.arange(len(owner) + 1))
        action = np.append(np.arange(len(owner)) - np.searchsorted(owner, owner), [])[:-1].astype(int)
        nothing = np.zeros(last + 1)
        self.table = SavedTable(owner, np.append(action, -1), outcomes, successor, chance, reward, nothing > 0, nothing)

    def carried(self, amounts: Any) -> Any:
        """A quantity's amounts by outcome of the core, given those by outcome of the model."""
        if amounts[np.repeat(self.inside, np.diff(self.model.outcomes))].any():
            raise Flaw("its core hides steps that add to a limited quantity")
        return np.append(amounts, np.zeros(self._added))[self._kept]

    def rule(self, rows: Any, thresholds: Any, pairs: Any) -> tuple[Any, Any, Any]:
        """The rule on the core's pairs that a rule on the model's pairs amounts to."""
        state, members = np.repeat(np.arange(len(rows) - 1), np.diff(rows)), np.bincount(self.node[self.node >= 0])
        node = self.node[state]
        if not self.allowed[pairs][node >= 0].all():
            raise Flaw("the policy takes an action that can lead to a dead end")
        alone = (node >= 0) & (members[node] == 1)
        parts = [
            (node[alone], thresholds[alone], np.where(self.inside[pairs], self.stop[node], self.pair[pairs])[alone])
        ]
        shared = np.flatnonzero((node >= 0) & ~alone)
        shared = shared[np.argsort(node[shared], kind="stable")]
        for first, end in pairwise(np.flatnonzero(np.diff(node[shared], prepend=-1, append=-1))):
            own = shared[first:end]
            budgets, following = np.unique(thresholds[own]), np.append(thresholds[own][1:], -np.inf)
            holds = ((thresholds[own] <= z) & ((following > z) | (following == -np.inf)) for z in budgets)
            parts.append((np.full(len(budgets), node[own[0]]), budgets, [self._way_out(pairs[own][h]) for h in holds]))
        parts.append(([len(members)], [-np.inf], [len(self.table.owner) - 1]))
        node, thresholds, pairs = (np.concatenate(column) for column in zip(*parts, strict=True))
        if (pairs < 0).any():
            raise Flaw("the policy stays on a free loop, and never arrives")
        order = np.argsort(node, kind="stable")
        return np.searchsorted(node[order], np.arange(len(members) + 2)), thresholds[order], pairs[order]

    def _way_out(self, pairs: Any) -> int:
        """The core's pair by which all states of a node leave it, when each takes its one of `pairs`; or else -1."""
        self.tick()
        model, leaving = self.model, np.flatnonzero(~self.inside[pairs])
        if not len(leaving):
            return int(self.stop[self.node[model.owner[pairs[0]]]])
        none = np.empty(0, int)
        moves = [model.successor[model.outcomes[k] : model.outcomes[k + 1]] if self.inside[k] else none for k in pairs]
        entered = np.searchsorted(model.owner[pairs], np.concatenate(moves))
        backwards = adjacency(len(pairs), entered, np.repeat(np.arange(len(pairs)), list(map(len, moves))))
        return int(self.pair[pairs[leaving[0]]]) if len(leaving) == 1 and reached(backwards, leaving).all() else -1

    def _check_dropped(self, dropped: Any, starts: Any) -> None:
        """Require each dropped pair to risk a state from which no policy is sure to end, nor can earn for ever."""
        model, every_pair = self.model, np.ones(len(self.model.owner), bool)
        if not model.goal.any():
            outside = reached(model.graph(every_pair), starts) & (self.node < 0)
            if (looping(model, outside[model.owner], self.tick) & ~model.every(model.reward <= 0)).any():
                raise Flaw("its core leaves out a loop that pays")
        if (dropped & ending(model, every_pair, self.tick)).any():
            raise Flaw("its core leaves out an action that is safe")


def ending(model: SavedTable, taken: Any, tick: Callable[[], None]) -> Any:
    """Those of the pairs after which a policy that takes no others can be sure to end."""
    ends, safe = model.goal, np.ones(model.size, bool)
    if not ends.any():
        ends = np.bincount(model.owner[looping(model, model.every(model.reward == 0), tick)], minlength=model.size) > 0
    while True:
        tick()
        keeping = taken & model.every(safe[model.successor])
        before, safe = safe, safe & reached(model.graph(keeping).T, np.flatnonzero(ends))
        if (safe == before).all():
            return keeping


def looping(model: SavedTable, taken: Any, tick: Callable[[], None]) -> Any:
    """Those of the pairs that can be taken again and again, for ever."""
    from scipy.sparse.csgraph import connected_components

    while True:
        tick()
        component = connected_components(model.graph(taken), connection="strong")[1]
        staying = taken & model.every(component[model.successor] == component[model.source])
        if (staying == taken).all():
            return taken
        taken = staying
