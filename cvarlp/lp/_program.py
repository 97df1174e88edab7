"""The occupancy LP whose optimum includes the outer maximum over the budget."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cvarlp.lp._flows import Flows
from cvarlp.model._mdp import MDP, model_of
from cvarlp.policy._budget import Grid
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._limits import Limit
from cvarlp.solvers.grid._matrix import System
from cvarlp.solvers.grid._proof import between_points, on_points
from cvarlp.solvers.grid._setup import make_problem
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task
from cvarlp.support._types import Budgets, Floats, Ints, Rounding

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Solvers' default tolerances are absolute, and at a start mass of 1 they swallow rare cells.
MASS = 100.0
# What HiGHS, GLPK and SCIP were seen to solve at their defaults, as powers of 10: the start mass, the least cost of a
# unit of reward, and the largest cost.
_LEAST_MASS, _USUAL_MASS, _MOST_MASS = 0, 2, 4
_LEAST_COST, _MOST_COST = -2, 8


@dataclass(frozen=True)
class LinearProgram:
    """An LP in standard form: minimise ``cost @ v`` subject to ``matrix @ v = (0, ..., 0, mass)`` and ``v >= 0``.

    The variables are an occupancy for each row of `system`, then a start weight for each budget index in `budgets`.
    The constraints are each cell's flow balance, then the total of the start weights.
    The optimum is `factor` times the bound on the `objective`.

    Each of the `limits` is a row over the occupancies, and the most that it may be. With limits, mixing initial budgets
    would be a relaxation, so a binary variable then picks one.
    """

    flows: Flows
    objective: CVaR
    system: System
    budgets: Ints
    matrix: csr_array
    cost: Floats
    mass: float
    factor: float
    limits: tuple[tuple[Floats, float], ...] = ()

    def variables(self) -> list[str]:
        system, cells = self.system, self._cell_names()
        actions = np.maximum(self.flows.model.table.action[system.pair], 0).tolist()
        names = [f"x_{cells[c]}_{a}" for c, a in zip(system.cell.tolist(), actions, strict=True)]
        return names + [f"mu_{k}" for k in self.budgets.tolist()]

    def picks(self) -> list[str]:
        """The binary variables, one for each start weight, if it takes any."""
        return [f"pick_{k}" for k in self.budgets.tolist()] if self.limits and len(self.budgets) > 1 else []

    def constraints(self) -> list[str]:
        return [*(f"flow_{cell}" for cell in self._cell_names()), "start"]

    def _cell_names(self) -> list[str]:
        model = self.flows.model
        cells = zip(*(a.tolist() for a in (*np.divmod(self.system.place, model.size), self.system.index)), strict=True)
        return [f"{s}_{k}" if model.horizon is None else f"{step}_{s}_{k}" for step, s, k in cells]


def needs_tail(chosen: CVaR) -> None:
    if chosen.is_sure:
        raise ModelError("the LP needs an alpha above 0; solve gives the worst case")


def flows_for(mdp: MDP, chosen: CVaR, bins: int, rounding: Rounding, budgets: Budgets, task: Task) -> Flows:
    """The flows of an objective's LP. For the mean, the reward is the model's own and not the paper's."""
    needs_tail(chosen)
    problem = make_problem(model_of(mdp), bins, rounding, budgets, task, [chosen])
    return Flows(mdp, replace(problem, tilt=1.0) if chosen.is_mean else problem)


def initial_indices(grid: Grid, chosen: CVaR, initial_budget: float | None) -> Ints:
    """The budget indices that get a start weight: the nearest to a given budget, or else all that can matter."""
    if initial_budget is not None:
        index = (_arguments.number("initial_budget", initial_budget) - grid.origin) / grid.step
        return np.array([round(min(max(index, 0), grid.top))])
    return np.arange(1 if chosen.is_mean else grid.top + 1)


def build_program(flows: Flows, chosen: CVaR, budgets: Ints) -> LinearProgram:
    """The occupancy LP on every cell that the start reaches from these budget indices."""
    return _assemble(flows, CVaR(1.0, 1.0) if chosen.is_mean else chosen, flows.system(budgets), budgets)


def with_limits(program: LinearProgram, limits: Sequence[Limit]) -> LinearProgram:
    """The full LP with a row for each limit, scaled to order one."""
    flows, model, rows = program.flows, model_of(program.flows.mdp), []
    for limit in limits:
        by_pair = np.append(limit.side * model.table.expected(model.amounts[limit.quantity]), 0.0)[flows.stated_pair]
        if flows.may_stop and by_pair[flows.circling].any():
            raise ModelError(
                f"a policy may stay for ever on a loop that pays nothing and adds to {_arguments.show(limit.name)}; "
                "give the model a goal, a horizon or a discount below 1"
            )
        unit = 2.0 ** round(math.log2(np.abs(by_pair).max() or 1.0))
        rows.append((by_pair[program.system.pair] / unit, program.mass * limit.level / unit + 0.0))
    return replace(program, limits=tuple(rows))


def build_reduced(flows: Flows, chosen: CVaR, budgets: Ints, *, trim: bool = True) -> LinearProgram:
    """The occupancy LP without the cells whose value is known. Only the paper's grid has any.

    With `trim`, a choice of budgets ends at the first that is safe from every start, since larger ones only cost more.
    """
    problem = flows.problem
    if problem.grid.fitted or (chosen.is_mean and budgets[0] > 0):
        return build_program(flows, chosen, budgets)
    if chosen.is_mean:
        problem, budgets = replace(problem, tilt=0.0), budgets[:1]
    elif trim:
        budgets = budgets[: int(problem.unknown_until[problem.model.starts].max()) + problem.grid.upper + 1]
    return _assemble(Flows(flows.mdp, problem), chosen, problem.compile(problem.unknown, budgets), budgets)


def _assemble(flows: Flows, chosen: CVaR, system: System, budgets: Ints) -> LinearProgram:
    """The LP on the cells of a `system`, with a start weight for each of the `budgets`."""
    from scipy.sparse import block_array, csr_array

    grid, (starts, constants) = flows.problem.grid, flows.starts(system)
    if grid.upper and not grid.whole and len(budgets) > 1:
        # Start weight k stands for the interval from k to k + 1, and feeds both as `between_points` says.
        budgets = budgets[:-1]
        starts = chosen.alpha * starts[:, budgets] + (1 - chosen.alpha) * starts[:, budgets + 1]
        rewards = between_points(grid, chosen, constants)[budgets]
    else:
        starts, rewards = starts[:, budgets], on_points(grid, chosen, constants)[budgets]
    matrix = block_array([[system.flow(), -starts], [None, csr_array(np.ones((1, len(rewards))))]], format="csr")
    matrix.eliminate_zeros()
    gains = np.append(chosen.gain * system.constant, rewards)
    mass, factor = _scaling(flows.problem.reward_scale, float(np.abs(gains).max()))
    return LinearProgram(flows, chosen, system, budgets, matrix, -factor * gains / mass + 0.0, mass, factor)


def _scaling(unit: float, largest: float) -> tuple[float, float]:
    """The start mass and the factor on the optimum that bring the costs into range.

    A smaller mass makes the costs larger and keeps the optimum, so the factor is the last resort.
    """
    most = math.floor(math.log10(unit) + 1e-9) - _LEAST_COST
    least = math.ceil(math.log10(max(largest, unit))) - _MOST_COST
    power = max(min(_USUAL_MASS, most), least)
    if _LEAST_MASS <= power <= _MOST_MASS:
        return 10.0**power, 1.0
    return MASS, 10.0 ** (_USUAL_MASS - max(most - 1, least))
