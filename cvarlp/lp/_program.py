"""The occupancy LP whose optimum includes the outer maximum over the budget."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cvarlp.model._model import Model
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers.grid._matrix import System
from cvarlp.solvers.grid._problem import Problem
from cvarlp.solvers.grid._proof import at_start, between_points, on_points
from cvarlp.solvers.grid._setup import make_problem
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints, Rounding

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

    The variables are an occupancy for each row of `system`, then a start weight for each budget index.
    The constraints are each cell's flow balance, then the total of the start weights.
    The optimum is `factor` times the bound.
    """

    problem: Problem
    system: System
    matrix: csr_array
    cost: Floats
    mass: float
    factor: float

    def variables(self) -> list[str]:
        system = self.system
        columns = (system.place[system.cell], system.index[system.cell], self.problem.model.table.action[system.pair])
        names = [f"x_{s}_{k}_{max(a, 0)}" for s, k, a in zip(*(c.tolist() for c in columns), strict=True)]
        return names + [f"mu_{k}" for k in range(len(self.cost) - len(names))]

    def constraints(self) -> list[str]:
        cells = zip(self.system.place.tolist(), self.system.index.tolist(), strict=True)
        return [*(f"flow_{s}_{k}" for s, k in cells), "start"]


def needs_discount(model: Model) -> None:
    if model.horizon is not None or model.discount == 1:
        has = "discount 1" if model.horizon is None else f"a horizon of {model.horizon:,}"
        raise ModelError(
            f"the LP needs an infinite horizon and a discount below 1, but this model has {has}; use solve"
        )


def needs_tail(chosen: CVaR) -> None:
    if chosen.is_sure:
        raise ModelError("the LP needs an alpha above 0; solve gives the worst case")


def build_program(model: Model, chosen: CVaR, bins: int, rounding: Rounding, task: Task) -> LinearProgram:
    """The occupancy LP of a model, on the cells that the start reaches."""
    from scipy.sparse import block_array, csr_array

    needs_tail(chosen)
    needs_discount(model)
    problem = make_problem(model, bins, rounding, None, task, [chosen])
    grid, whole = problem.grid, problem.system
    # Budgets past the first that is safe from every start only cost more. For the mean, 0 is best.
    count = 1 if chosen.is_mean else min(int(problem.unknown_until[model.start > 0].max()) + grid.upper, grid.top) + 1
    starts = start_matrix(model, whole, count)
    known = problem.first_guess()
    known[whole.place, whole.index] = 0
    constants = at_start(model, known)[:count]
    if grid.upper and count > 1:
        # Start weight k stands for the interval from k to k + 1, and feeds both as `between_points` says.
        starts = chosen.alpha * starts[:, :-1] + (1 - chosen.alpha) * starts[:, 1:]
        rewards = between_points(grid, chosen, constants)
    else:
        rewards = on_points(grid, chosen, constants)
    system, cells = whole.reachable(np.flatnonzero(np.diff(starts.indptr)))
    matrix = block_array([[system.flow(), -starts[cells]], [None, csr_array(np.ones((1, len(rewards))))]], format="csr")
    matrix.eliminate_zeros()
    gains = np.append(chosen.gain * system.constant, rewards)
    mass, factor = _scaling(problem.reward_scale, float(np.abs(gains).max()))
    return LinearProgram(problem, system, matrix, -factor * gains / mass + 0.0, mass, factor)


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


def start_matrix(model: Model, system: System, count: int) -> csr_array:
    """The start distributions over the system's cells. Column k is that at budget index k."""
    from scipy.sparse import csr_array

    cells: Ints = np.flatnonzero((model.start[system.place] > 0) & (system.index < count))
    return csr_array((model.start[system.place[cells]], (cells, system.index[cells])), shape=(len(system.place), count))
