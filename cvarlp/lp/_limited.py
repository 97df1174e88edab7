"""The occupancy LP with limits on the means of quantities, and the prices that its duals put on them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvarlp.lp._modelling import Infeasible, OccupancyLP, grid_of, solve_at, total_of
from cvarlp.model._mdp import MDP, model_of
from cvarlp.policy._controller import Controller
from cvarlp.policy._folding import folded
from cvarlp.policy._policy import parts_of
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._limits import Limit
from cvarlp.support._errors import SolveError
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Budgets, Floats


class Optimum(NamedTuple):
    """The grid's best policy, its `value` in rewards, and the `prices`: what a unit more of each limit would add."""

    controller: Controller
    value: float
    prices: Floats


class LimitedLP:
    """The LP of a model's lower grid, for an objective and some limits. Each limit's row adds up its `amounts`."""

    def __init__(
        self,
        mdp: MDP,
        chosen: CVaR,
        limits: Sequence[Limit],
        amounts: Sequence[Floats],
        bins: int,
        budgets: Budgets,
        solver: str | None,
        task: Task,
    ) -> None:
        import cvxpy

        self._mdp, self._limits, self._solver, self._task = mdp, limits, solver or "HIGHS", task
        if chosen.is_mean:  # No budget matters.
            chosen, bins, budgets = CVaR(1.0, 1.0), 2, (0.0, 1e-6 * _least_step(mdp))
        self._lp = lp = OccupancyLP(mdp, chosen.alpha, bins, budgets=budgets, max_memory=task.max_memory)
        problem, weight = grid_of(lp), chosen.mean_weight
        self._totals = [total_of(lp, own) for own in amounts]
        self._grid, self.reward_scale, self.step = problem.grid, problem.reward_scale, problem.grid.step
        self.is_exact = self._grid.whole or chosen.is_mean
        value = lp.mean if weight == 1 else weight * lp.mean + (1 - weight) * lp.cvar if weight else lp.cvar
        self._objective = cvxpy.Maximize(model_of(mdp).sign * value)

    def solve(self, margins: Floats) -> Optimum | None:
        """The optimum with the limits tightened by these `margins`, or None if they cannot be met."""
        rows = self._rows(self._limits, margins)
        if (plan := self._solved(self._objective, rows)) is None:
            return None
        controller = folded(self._mdp, parts_of(plan.policy)[0])
        return Optimum(controller, float(self._objective.value), _prices(rows))

    def index_of(self, budget: float) -> int:
        return round(min(max((budget - self._grid.origin) / self.step, 0), self._grid.top))

    def prices_at(self, budget: float) -> Floats | None:
        """The prices of the LP that starts from the nearest budget of the grid."""
        rows = self._rows(self._limits, 0.0)
        feasible = solve_at(self._lp, self._objective, rows, self.index_of(budget), self._solver, self._task)
        return _prices(rows) if feasible else None

    def first_unmet(self) -> tuple[int, float]:
        """The first limit that cannot be met together with those before it, counted from 1.

        Also the least level that this limit could have.
        """
        import cvxpy

        least = 0.0
        for count, limit in enumerate(self._limits, 1):
            amount = limit.side * self._lp.quantity(limit.name)
            rows = [*self._rows(self._limits[: count - 1], 0.0), amount >= limit.level - abs(limit.level) - 1]
            if solve_at(self._lp, cvxpy.Minimize(amount), rows, 0, self._solver, self._task):
                least = float(amount.value)
            if least > limit.level:
                break
        return count, least

    def _rows(self, limits: Sequence[Limit], margins: Floats | float) -> list[Any]:
        levels = np.array([limit.level for limit in limits]) - margins
        return [total <= level for total, level in zip(self._totals, levels.tolist(), strict=False)]

    def _solved(self, objective: Any, rows: list[Any]) -> Any:
        task = self._task
        try:
            return self._lp.solve(
                objective, rows, solver=self._solver, time_limit=task.time_left, progress=task.limits.progress
            )
        except Infeasible:
            return None
        except SolveError as error:
            raise Stop(str(error)) from None


def _least_step(mdp: MDP) -> float:
    rewards = np.abs(model_of(mdp).table.reward)
    return float(rewards[rewards > 0].min()) if rewards.any() else 1.0


def _prices(rows: list[Any]) -> Floats:
    return np.array([0.0 if row.dual_value is None else max(float(row.dual_value), 0.0) for row in rows])
