"""The outer maximisation over the budget: from the grid's values to a bracket at any alpha."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from cvarlp.model._model import Model
from cvarlp.policy._budget import Grid, Tracker
from cvarlp.policy._controller import Rule
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._proof import Bracket
from cvarlp.solvers._ties import break_ties
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.solvers.grid._methods import Method
from cvarlp.solvers.grid._problem import CertifiedValues, Problem, rounded_up
from cvarlp.support._rounding import allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

_BY_CELLS = 1_000_000  # Outcomes, up to which ties are broken by cells of budget. The grid itself has far more cells.


@dataclass(frozen=True, eq=False)
class GridProof:
    """The proof from a grid: the values under both roundings. `grid` is the lower one, on which the policy runs."""

    kind: ClassVar[str] = "grid"
    stands_alone: ClassVar[bool] = True  # So that the bounds equal the optima of the exported LPs.

    model: Model
    extremes: Extremes
    grid: Grid
    lower: CertifiedValues
    upper: CertifiedValues

    def bracket(self, objective: CVaR) -> Bracket:
        attained, upper = self.attained(objective), self._at_start[1]
        best = int(attained.argmax())
        # On a whole grid some point is the best of all budgets.
        bound = (on_points if self.grid.whole else between_points)(self.grid, objective, upper + self.upper.above).max()
        reach = self.grid.top * self.grid.step + abs(self.grid.origin)
        if self.grid.fitted:
            reach += self._largest_at_start
        slack = objective.gain * allowance(int(np.count_nonzero(self.model.start)), reach)
        budget = self.grid.origin + self.grid.step * best
        return Bracket(float(attained[best] - slack), float(bound + slack), budget)

    def attained(self, objective: CVaR) -> Floats:
        """What the policy attains from each budget of index 0 and up, but for rounding."""
        return on_points(self.grid, objective, self._at_start[0] + self.lower.below)

    @property
    def tracker(self) -> Tracker:
        return Tracker.on(self.grid)

    @cached_property
    def rule(self) -> Rule:
        places = np.arange(self.model.layers * self.model.size)
        return break_ties(self.model, self.extremes, places, self.lower.windows, _BY_CELLS)

    @property
    def _largest_at_start(self) -> float:
        return max(
            float(np.abs(side.values[self.model.starts]).max()) + side.error for side in (self.lower, self.upper)
        )

    @cached_property
    def _at_start(self) -> tuple[Floats, Floats]:
        return at_start(self.model, self.lower.values), at_start(self.model, self.upper.values)


def at_start(model: Model, values: Floats) -> Floats:
    """The mixture of the start states' rows. One budget serves them all."""
    return sum((model.start[s] * values[s] for s in np.flatnonzero(model.start)), np.zeros(values.shape[1]))


def on_points(grid: Grid, objective: CVaR, values: Floats) -> Floats:
    """The objective from each budget of index 0 and up (the paper's Algorithm 3). Lower ones do no better."""
    budgets = grid.step * np.arange(len(values))
    return objective.gain * values - (1 - objective.mean_weight) * budgets - grid.origin


def between_points(grid: Grid, objective: CVaR, values: Floats) -> Floats:
    """An upper bound on the objective over each interval of budgets, which `on_points` is not.

    For any policy m(z) = E min(0, R + z) rises with z while m(z) - z falls. So on [z[k], z[k + 1]],
    m(z) / alpha - z = (1 / alpha - 1) m(z) + (m(z) - z) <= (1 / alpha - 1) m(z[k + 1]) + m(z[k]) - z[k].
    The upper rounding's end points hold z + mean and 0, so the two outer intervals cover all budgets beyond them too.
    """
    return on_points(grid, objective, (1 - objective.alpha) * values[1:] + objective.alpha * values[:-1])


def prove(lower: Problem, method: Method, task: Task) -> GridProof:
    """The proof from solving both roundings of a problem."""
    problems = lower, rounded_up(lower)
    if method.name == "vi":
        results = task.map(lambda problem: method.run(problem, task), problems)
    else:
        results = [method.run(problem, task) for problem in problems]
    return GridProof(lower.model, lower.extremes, lower.grid, *results)
