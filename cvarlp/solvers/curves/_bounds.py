"""Both sides' bounds, the proof that they make, and how far apart they are at each node."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._shared_outcomes import find_representatives
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers.curves._network import Bonus, network_of, without_idling
from cvarlp.solvers.curves._noise import lasting_steps, leftmost_budgets, sharing_slack
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.solvers.curves._side import Side
from cvarlp.solvers.curves._start import first_lower, first_upper
from cvarlp.solvers.curves._visits import measure_gaps
from cvarlp.solvers.extremes._extremes import Extremes, greedy
from cvarlp.support._rounding import CURVE_SLACKS, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

T = TypeVar("T")


class Bounds:
    """`sides` holds the lower side and the upper, and `firsts` the curves that they began with.

    `neutral` has the risk-neutral policy's pairs, by step and state.
    """

    def __init__(
        self, model: Model, extremes: Extremes, objective: CVaR, task: Task, bonus: Bonus | None = None
    ) -> None:
        self.model, self.alpha, self.task, self._extremes = model, objective.alpha, task, extremes
        self._representatives = find_representatives(model.table)
        self.network = network = network_of(
            model, self._representatives, objective.premium, model.has_whole_returns, bonus
        )
        if model.endless:
            self.network = network = without_idling(network, model.table.idle())
        paid_at_rest = bonus is not None and bonus.by_pair[model.resting[model.table.pair_state]].any()
        self.has_loops = model.horizon is None and (model.order is None or bool(paid_at_rest))
        self.nodes_per_step = 2 if len(self._representatives) else 1
        self.steps = extremes.duration(model) * self.nodes_per_step
        self.neutral = greedy(model, extremes.mean.lower)
        starts = (
            lambda: first_lower(model, network, extremes, self.neutral, task),
            lambda: first_upper(network, extremes, bonus),
        )
        self.firsts = lower, upper = task.map(lambda start: start(), starts)
        leftmost = leftmost_budgets(model, self.firsts, self.steps / self.alpha)
        self.sides = tuple(
            Side(network, model.layers, first, leftmost, sign, task) for first, sign in ((lower, -1.0), (upper, 1.0))
        )
        self._gaps = (upper.y - lower.y) / self.alpha + lower.x - upper.x
        self._gaps[network.size * model.layers :] = 0.0
        self._changed = np.zeros(len(self._gaps), bool)
        self._least_slack = sharing_slack(model, self.neutral) if len(self._representatives) else 0.0
        if bonus is None:
            self._lasting = lasting_steps(model, self.firsts)
        else:
            # Finding the bonus rounds, and so does adding it to the first bounds.
            self._least_slack += allowance(model.table.width, bonus.size + float(np.abs(upper.y).max()))
            self._lasting = 1.0 if model.endless else model.duration

    @property
    def work(self) -> int:
        return sum(side.work for side in self.sides)

    @cached_property
    def losses(self) -> Floats:
        """By node of an endless model, the least that a step from it loses, in the heights of the clock."""
        clock, table, network = self._extremes.clock, self.model.table, self.network
        assert clock is not None
        by_pair = clock.height[table.pair_state] - table.expected(table.reward + clock.height[table.successor])
        by_pair[network.barred[: len(by_pair)]] = np.inf
        by_pair, losses = np.maximum(by_pair, clock.tick) / self.nodes_per_step, np.full(network.size, np.inf)
        np.minimum.at(losses, table.pair_state, by_pair)
        if network.size > network.states:
            np.minimum.at(losses, network.table.successor[: len(by_pair)], by_pair)
        return losses

    def tighten(self, nodes: Ints, work: Callable[[Side], T]) -> list[T]:
        """Do `work`, which changes the bounds of `nodes`, on each side."""
        self._changed[nodes] = True
        results = self.task.map(work, self.sides)
        self.task.check()
        return results

    def gaps(self) -> Floats:
        """By node, the gap in the units of the bracket, but for the factor ``1 - mean_weight``."""
        nodes, (lower, upper) = np.flatnonzero(self._changed), self.sides
        if len(nodes):
            halves = nodes[::2].copy(), nodes[1::2].copy()
            self.task.map(lambda half: measure_gaps(lower.bounds, upper.bounds, half, self.alpha, self._gaps), halves)
            self._changed[nodes] = False
        return self._gaps

    def proof(self) -> CurveProof:
        """The proof so far. It reads the bounds themselves, so it holds until they are next tightened."""
        slack = max(self._least_slack, *(side.slack for side in self.sides))
        error = CURVE_SLACKS * slack * self.nodes_per_step * self._lasting
        lower, upper = (side.bounds for side in self.sides)
        parts = self.model, self._extremes, self.network, self._representatives
        return CurveProof(*parts, lower, upper, -error, error, self.firsts[0], slack, self.task.threads)
