"""Finding the nodes that matter, and sharing out an error among them. No bound rests on this file.

A node's error counts in the bracket once for each visit, and its knots grow with the inverse root of that error. The
fewest knots are then needed if the errors fall as the 2/3 power of the visits.
"""

import math
from typing import NamedTuple

import numpy as np

from cvarlp.model._graph import along_likeliest, postorder
from cvarlp.solvers.curves._bounds import Bounds
from cvarlp.solvers.curves._noise import OUTSIZE
from cvarlp.solvers.curves._sweeps import Accuracy
from cvarlp.solvers.curves._visits import Mass, Walk, push, surroundings
from cvarlp.support._types import Floats, Ints

_GRADING = 0.6  # A little under 2/3, since the visits are estimates.
_UPRIGHT = 1 / 3  # The share of the error that is in value, and not in budget.
_UPRIGHT_GRADING = 0.3  # Errors in value are more even, since a large one would tempt every path that is safe.
_SHARP = 0.002  # Of the gap: how far behind an action may be and still be taken by a sharp walk,
_SOFT = 0.12  # and by the soft one.
_SOFT_WEIGHT = 0.3  # What the soft walk's visits count for. It goes where the best policy may turn out to.
_WINNER_SHARE = 1e-4  # That the soft walk gives any action which is the best at some budget.
_LEAST_MASS = 1e-3  # Of what may be neglected: less mass, times the widest gap, goes no further.
_MOST_PUSHES = 300  # Sweeps of a walk. The visits that are still to come are then extrapolated.
_SURROUNDINGS = 3.0  # How many nodes may be refined in all, over those that are visited.
_SURROUNDING_VISITS = 3e-4  # What those are taken to get together, over all visits.
_FIRST_SURROUNDING_VISITS = 0.05  # The same in the first round, when the walks know nothing of the risks.


class Visited(NamedTuple):
    """Nodes in the order of a sweep. `by_walk` has a row for each walk, of its discounted visits to each node."""

    nodes: Ints
    by_walk: Floats

    @property
    def visits(self) -> Floats:
        return self.by_walk.max(axis=0)

    @property
    def steps(self) -> float:
        """The visits of the longest walk."""
        return float(self.by_walk.sum(axis=1).max())

    def total(self, by_node: Floats) -> float:
        """The most that something adds up to along any walk."""
        return float((self.by_walk * by_node).sum(axis=1).max())

    def accuracy(self, total: float, alpha: float) -> Accuracy:
        """Errors that add up to `total` in the bracket, along any walk. One in value counts ``1 / alpha`` times."""
        levels = self.visits**-_GRADING
        levels *= total / self.total(levels)
        even = total / self.steps
        upright = np.minimum(_UPRIGHT * even * (levels / even) ** _UPRIGHT_GRADING, levels / 2)
        return Accuracy(self.nodes, upright * alpha, (levels - upright) / (upright * alpha))


class Walker:
    """Finds the nodes that matter. `work` counts what that has taken.

    `doubt` is 1 at first. As it grows, more actions are tried and fewer nodes are left alone, until all are refined.
    """

    def __init__(self, bounds: Bounds) -> None:
        self._bounds, self.work = bounds, 0
        self._rank, self._covered = -np.arange(len(bounds.gaps())), np.zeros(len(bounds.gaps()), bool)
        if bounds.model.horizon is None and not bounds.has_loops:
            table, every = bounds.network.table, np.arange(bounds.network.size)
            self._rank[postorder(table.outcomes[table.pairs], table.successor, every)[0]] = every

    def visit(self, gap: float, neglected: float, doubt: float) -> Visited:
        """The visited nodes, but for some whose gaps times their visits add up to `neglected`. `gap` is the start's."""
        gaps, neglected = self._bounds.gaps(), neglected / doubt
        results = self._bounds.task.map(self._push, self._walks(gap, _LEAST_MASS * neglected / gaps.max(), doubt))
        self.work += sum(int(mass.work[0]) for _, mass in results)
        is_found = np.zeros(len(gaps), bool)
        for found, _ in results:
            is_found[found] = True
        nodes = np.flatnonzero(is_found & (gaps > 0))
        by_walk = np.array([mass.visits[nodes] for _, mass in results])
        by_walk[0] *= min(_SOFT_WEIGHT * doubt, 1.0)
        scores = by_walk.max(axis=0) * gaps[nodes]
        rising = np.argsort(scores, kind="stable")
        kept = rising[np.searchsorted(np.cumsum(scores[rising]), neglected, "right") :]
        return self._ordered(nodes[kept], by_walk[:, kept])

    def surround(self, visited: Visited, enough: float, doubt: float) -> Visited:
        """Add the nodes near those visited, but for any that were added before and have a gap under `enough`.

        A node that was never refined looks free of risk, so the upper policy would turn to it.
        """
        bounds, nodes, gaps = self._bounds, visited.nodes, self._bounds.gaps()
        scale = bounds.firsts[0].scale + bounds.firsts[1].scale
        allowed = (scale <= OUTSIZE * visited.total(scale[nodes]) / visited.steps) & (gaps > 0)
        near = surroundings(bounds.network, nodes, allowed, int(min(_SURROUNDINGS * doubt * len(nodes), len(gaps))))
        added = near[len(nodes) :]
        added = added[(gaps[added] > enough) | ~self._covered[added]]
        share = _SURROUNDING_VISITS if self._covered.any() else _FIRST_SURROUNDING_VISITS
        self._covered[near] = True
        by_walk = np.pad(visited.by_walk, ((0, 1), (0, len(added))))
        by_walk[-1] = min(share * doubt, 1.0) * visited.steps / len(near)
        return self._ordered(np.append(nodes, added), by_walk)

    def _walks(self, gap: float, least: float, doubt: float) -> list[Walk]:
        """A soft walk, and a sharp one each for paths that are as at the start, nearly safe, and nearly lost.

        A walk that mixed their actions would follow none of them far.
        """
        bounds, alpha, middle = self._bounds, self._bounds.alpha, math.sqrt(self._bounds.alpha)
        sweeps = 1 if bounds.model.horizon else int(min(4 * bounds.steps + 10, _MOST_PUSHES))
        sharp = Walk(np.empty(0), bounds.gaps(), gap, _SHARP, bounds.sides[1].scratch.wins, 0.0, least, sweeps, 0.0)
        soft = sharp._replace(softness=_SOFT * doubt, floor=min(_WINNER_SHARE * doubt, 1.0))
        return [
            soft._replace(slopes=np.array([alpha / 10, alpha, middle, np.inf])),
            sharp._replace(slopes=np.array([alpha / 3, alpha, min(3 * alpha, middle)]), tilt=alpha),
            sharp._replace(slopes=alpha * np.array([1e-6, 0.01, 0.1])),
            sharp._replace(slopes=np.array([middle, (1 + middle) / 2, np.inf])),
        ]

    def _push(self, walk: Walk) -> tuple[Ints, Mass]:
        bounds = self._bounds
        starts, mass = bounds.model.starts, Mass.of(bounds.network, len(walk.gaps), walk.tilt > 0)
        mass.pending[starts], mass.found[: len(starts)] = bounds.model.start[starts], starts
        found = mass.found[: push(bounds.network, bounds.sides[1].bounds, walk, mass, len(starts))]
        mass.visits[found] += mass.pending[found]
        if bounds.has_loops:
            # Mass that is still on its way will go where the rest has.
            moving = float(mass.pending[found[walk.gaps[found] > 0]].sum())
            mass.visits[found] /= max(1 - moving, mass.visits[found].sum() / bounds.steps)
        return found, mass

    def _ordered(self, nodes: Ints, by_walk: Floats) -> Visited:
        """Put successors first, or with loops, each node after the likeliest successor of its risk-neutral pair."""
        network, order = self._bounds.network, np.argsort(self._rank[nodes])
        if self._bounds.has_loops:
            ranked = nodes[order]
            neutral = self._bounds.neutral[0, np.minimum(ranked, network.states - 1)]
            pairs = np.where(ranked < network.states, neutral, network.table.pairs[ranked])
            order = order[along_likeliest(network.table, pairs, ranked)]
        return Visited(nodes[order], by_walk[:, order])
