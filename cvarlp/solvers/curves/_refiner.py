"""What the ways of refining share: the two sides, and how much each node's gap matters at the start."""

import math
from typing import NamedTuple

import numpy as np

from cvarlp.model._graph import along_likeliest, postorder
from cvarlp.model._model import Model
from cvarlp.model._shared_outcomes import find_representatives
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers.curves._backup import View
from cvarlp.solvers.curves._network import network_of, without_idling
from cvarlp.solvers.curves._occupancy import Mass, Walk, gaps, occupancy
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.solvers.curves._side import Side
from cvarlp.solvers.curves._start import first_lower, first_upper
from cvarlp.solvers.extremes._extremes import Extremes, greedy
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import CURVE_SLACKS, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

_SOFTNESS = 0.05  # Of a node's gap: how far behind an action may be and still be tried.
_WORTH_THREADS = 20_000  # Outcomes.
_MOST_PUSHES = 300


class Visited(NamedTuple):
    """Nodes, and the discounted number of visits to each."""

    nodes: Ints
    visits: Floats


class Refiner:
    """Gaps and errors are in the units of the bracket, but for the factor ``1 - mean_weight``."""

    def __init__(self, model: Model, extremes: Extremes, objective: CVaR, task: Task) -> None:
        self.model, self.alpha, self.task, self._extremes = model, objective.alpha, task, extremes
        self.duration = extremes.duration(model)
        self._leaders = find_representatives(model.table)
        self.network = network = network_of(model, self._leaders, objective.premium, model.has_whole_returns)
        if model.endless and not len(self._leaders):
            self.network = network = without_idling(network, extremes.mean.lower[0])
        self._neutral = greedy(model, extremes.mean.lower)
        firsts = [
            lambda: first_lower(model, network, extremes, self._neutral, self.alpha, task),
            lambda: first_upper(network, extremes),
        ]
        lower, upper = task.map(lambda first: first(), firsts)
        self.sides = Side(network, lower, -1.0, task), Side(network, upper, 1.0, task)
        self.gaps = (upper.data[3::4] - lower.data[3::4]) / self.alpha + lower.data[2::4] - upper.data[2::4]
        self._first = lower.data.reshape(-1, 4)[:, 2:]
        self._least_slack = self._sharing_slack()
        self.acyclic = model.horizon is not None or model.order is not None
        self._rank = -np.arange(len(self.gaps))
        if self.acyclic and model.horizon is None:
            table, every = network.table, np.arange(network.size)
            self._rank[postorder(table.outcomes[table.pairs], table.successor, every)[0]] = every

    def _sharing_slack(self) -> float:
        """A sum stands for outcomes whose rewards differ by rounding, even before any backup.

        First bounds hold without the sums, so this only keeps them passing the checker. Outsize rewards are left out.
        """
        if not len(self._leaders):
            return 0.0
        table = self.model.table
        sizes = table.expected(np.abs(table.reward))[np.unique(self._neutral)]
        usual = np.quantile(sizes[sizes > 0], 0.5, method="lower") if sizes.any() else 0.0
        return allowance(0, float(min(sizes.max(), 1e3 * usual)))

    @property
    def steps(self) -> float:
        """The discounted number of nodes on a path."""
        return self.duration * (2 if len(self._leaders) else 1)

    def proof(self) -> CurveProof:
        """It reads the bounds themselves, so it holds until they are next tightened."""
        slack = max(self._least_slack, *(side.slack for side in self.sides))
        cushion, bounds = CURVE_SLACKS * slack * (2 if len(self._leaders) else 1), [side.bounds for side in self.sides]
        cushion *= 1.0 if self.model.endless else self.model.duration
        parts = self.model, self._extremes, self.network, self._leaders
        return CurveProof(*parts, bounds[0], bounds[1], -cushion, cushion, self._first, slack, self.task.threads)

    def tighten(self, nodes: Ints, errors: Floats, slants: Floats) -> None:
        """Back up both bounds of `nodes` in turn. A node may come more than once."""
        self.task.map(lambda side: side.tighten(nodes, errors, slants), self.sides)
        self.task.check()
        self._measure_gaps(np.unique(nodes))

    def commit(self, nodes: Ints, residuals: list[tuple[float, float]], slant: float, most: float) -> None:
        """Tighten each side's bounds with its working curves, unless they would have to move by over `most`.

        A state's curve reads a sum's with no discount, so it moves further by its own residual.
        """

        def commit(side: Side, states: float, sums: float) -> None:
            if (move := (states + sums) * self.model.duration) < most:
                side.commit(move, move - states, slant)

        self.task.map(lambda i: commit(self.sides[i], *residuals[i]), range(2))
        self._measure_gaps(nodes)

    def _measure_gaps(self, nodes: Ints) -> None:
        gaps(self.sides[0].bounds, self.sides[1].bounds, nodes, 2 / self.alpha, self.gaps)
        self.gaps[nodes] *= 2.5 / self.alpha

    def walk(self, gap: float, least: float, softer: float = 1.0) -> Visited:
        """Where the start goes, as far as `least` of it does. `gap` is that at the start.

        The slope of a curve is the chance of ending in the tail, and the best action depends on it. Paths
        that are nearly safe, that are as at the start, and that are nearly lost each get a walk of their
        own, since one that mixed their actions would follow none of them far.
        """
        alpha = self.alpha
        kinds = [alpha / 3, alpha, min(3 * alpha, 0.5)], [0.0, alpha / 100, alpha / 10], [math.sqrt(alpha), 0.7, 2.0]
        inner, pushes = self.network.size * self.model.layers, int(min(4 * self.steps + 10, _MOST_PUSHES))
        softness = [_SOFTNESS * share for share in (0.02, 0.05, softer)]
        # An action may win only between the budgets that are compared. Once the gap stalls, all get some share.
        floors = 0.0, 0.0, min(1e-4 * softer**2, 0.1) if softer > 3 else 0.0
        walks = [
            Walk(np.array(slopes), self.gaps, gap, soft, floor, least, pushes, inner)
            for slopes, soft, floor in zip(kinds, softness, floors, strict=True)
        ]
        large = len(self.network.table.reward) * self.model.layers > _WORTH_THREADS
        found, visits = map(np.concatenate, zip(*(self.task.map if large else map)(self._push, walks), strict=True))
        nodes, place = np.unique(found, return_inverse=True)
        visits = np.bincount(place, visits, len(nodes)) / len(walks)
        kept = (nodes < inner) & (self.gaps[nodes] > 0) & (visits > 0)
        return Visited(nodes[kept], visits[kept])

    def _push(self, walk: Walk) -> Visited:
        starts, total, pairs = np.flatnonzero(self.model.start), len(self.gaps), len(self.network.table.action)
        mass = Mass(
            np.zeros(total),
            np.zeros(total),
            np.zeros(total, np.int8),
            np.empty(total, np.int64),
            np.empty(pairs * self.model.layers),
            np.empty(pairs),
        )
        mass.pending[starts], mass.found[: len(starts)] = self.model.start[starts], starts
        found = mass.found[: occupancy(View(self.network, self.sides[1].bounds, 1.0), walk, mass, len(starts))]
        visits, left = mass.visits[found] + mass.pending[found], float(mass.pending[found[self.gaps[found] > 0]].sum())
        # Mass that is still on its way will go where the rest has.
        return Visited(found, visits / max(1 - left, visits.sum() / self.steps, 1e-9) if not self.acyclic else visits)

    def weighty(self, visited: Visited, neglected: float) -> Visited:
        """Leave out nodes whose gaps, times their visits, add up to `neglected`; order the rest for a sweep."""
        scores = visited.visits * self.gaps[visited.nodes]
        rising = np.argsort(scores, kind="stable")
        kept = np.sort(rising[np.searchsorted(np.cumsum(scores[rising]), neglected, "right") :])[::-1]
        nodes = visited.nodes[kept]
        order = self._order(nodes)
        return Visited(nodes[order], visited.visits[kept][order])

    def ordered(self, nodes: Ints) -> Ints:
        return nodes[self._order(nodes)]

    def _order(self, nodes: Ints) -> Ints:
        return (
            np.argsort(self._rank[nodes])
            if self.acyclic
            else along_likeliest(self.network.table, self.pairs(nodes), nodes)
        )

    def pairs(self, nodes: Ints) -> Ints:
        """Each node's risk-neutral pair. There is no horizon."""
        states = self.network.states
        return np.where(
            nodes < states, self._neutral[0, np.minimum(nodes, states - 1)], self.network.table.pairs[nodes]
        )

    def outcomes(self, nodes: Ints) -> tuple[Ints, Ints]:
        """The outcomes of those pairs, and the place in `nodes` that each belongs to."""
        pairs, outcomes = self.pairs(nodes), self.network.table.outcomes
        count = outcomes[pairs + 1] - outcomes[pairs]
        return ranges(outcomes[pairs], count), np.repeat(np.arange(len(nodes)), count)

    def lag(self, visited: Visited) -> float:
        """The steps of a path that go against the order of the nodes. News takes a sweep for each."""
        if self.acyclic or not len(visited.nodes):
            return 0.0
        table, place = self.network.table, np.full(self.network.size, -1)
        place[visited.nodes] = np.arange(len(visited.nodes))
        outcome, own = self.outcomes(visited.nodes)
        return float((visited.visits[own] * table.probability[outcome]) @ (place[table.successor[outcome]] >= own))
