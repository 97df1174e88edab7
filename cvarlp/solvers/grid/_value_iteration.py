"""Value iteration (the paper's Algorithm 1), matrix-free or by sparse products."""

import math

import numpy as np

from cvarlp.model._table import Table
from cvarlp.policy._budget import Grid
from cvarlp.solvers.grid._kernels import STRETCH, sweep
from cvarlp.solvers.grid._problem import Problem
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints, Records

_STEP = 30.0  # By how much cheap sweeps lower the change before a full one.
_CHEAP_WORK = 3.0  # The most that they may cost, in full sweeps.
_BATCH = 50_000_000  # Outcomes times budgets between looks at the clock, under a horizon.
_NOTABLE = 30.0  # A cell has settled when the largest change is this many times its own.


def matrix_free(problem: Problem, values: Floats, task: Task, target: float | None = None) -> int:
    """Improve `values` in place until their residual is under `target`; return the number of sweeps.

    After a full sweep that moved no value by more than d, the residual is at most discount * d.
    Between full sweeps come cheap ones, which keep each action to the budgets where it last won and
    pass over what has settled. Under a horizon one sweep, from the last step to the first, is exact.
    """
    target, model = problem.target if target is None else target, problem.model
    if model.horizon is not None:
        return _backwards(problem, values, task)
    arguments = _arguments_of_sweep(problem, values, problem.order)
    sweeps, least, settled = 0, math.inf, 0.0
    with task.guard():
        for _ in range(2 * problem.most_sweeps):
            task.check()
            change, work = sweep(*arguments, target / 2, True)
            sweeps += 1
            if change * model.discount <= target:
                break
            task.show(f"value iteration: residual {change:.1e}, target {target:.1e}")
            # Cheap sweeps need not contract, so they are used only while they pay, and longer once actions stay put.
            goal = max(change / (_STEP if change > 2 * settled else _STEP**3), target / 2)
            spare, settled = (_CHEAP_WORK * work if change < least else 0.0), change
            while spare > 0 and settled > goal:
                task.check()
                settled, work = sweep(*arguments, max(goal, settled / _NOTABLE) / 2, False)
                sweeps, spare = sweeps + 1, spare - work
            least = min(least, change)
    return sweeps


def _backwards(problem: Problem, values: Floats, task: Task) -> int:
    """Backward induction under a horizon, which is one sweep from the last step to the first."""
    model = problem.model
    batch = model.size * max(_BATCH // (len(model.table.reward) * values.shape[1]), 1)
    with task.guard():
        for first in range(0, len(problem.order), batch):
            task.check()
            task.show(f"value iteration: {model.layers - first // model.size:,} steps left")
            sweep(*_arguments_of_sweep(problem, values, problem.order[first : first + batch]), math.inf, True)
    return 1


def _arguments_of_sweep(
    problem: Problem, values: Floats, places: Ints
) -> tuple[Table, Grid, float, Floats, int, Ints, int, Ints, Records, Records]:
    model, unknown = problem.model, (problem.unknown_from, problem.unknown_until)
    spans, moved = np.zeros(len(model.table.action), STRETCH), np.zeros(model.size, STRETCH)
    return model.table, problem.grid, problem.tilt, values, model.stride, places, *unknown, spans, moved


def sparse(problem: Problem, values: Floats, task: Task) -> int:
    """Improve `values` in place by the compiled matrices, with one product and one max per sweep; return the sweeps."""
    sweeps = 0
    with task.guard():
        task.check()
        system = problem.system
        current = values[system.place, system.index]
        change = math.inf if len(current) else 0.0
        try:
            while change > problem.target and sweeps < problem.most_sweeps:
                task.check()
                updated = system.best(system.backup(current))
                change, current, sweeps = np.abs(updated - current).max(), updated, sweeps + 1
                task.show(f"value iteration: residual {change:.1e}, target {problem.target:.1e}")
        finally:
            values[system.place, system.index] = current
    return sweeps
