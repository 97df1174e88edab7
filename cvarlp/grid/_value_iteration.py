"""Value iteration (the paper's Algorithm 1), matrix-free or by sparse products."""

import math

import numpy as np

from cvarlp._types import Floats
from cvarlp._watch import Watch
from cvarlp.grid._kernels import sweep
from cvarlp.grid._problem import Problem

_MOST_FROZEN = 12


def matrix_free(problem: Problem, values: Floats, watch: Watch, target: float | None = None) -> int:
    """Improve `values` in place until their residual is under `target`; return the number of sweeps.

    After a full sweep that moved no value by more than d, the residual is at most discount * d.
    Between full sweeps come cheap ones that keep each action to the budgets where it last won.
    """
    target = problem.target if target is None else target
    spans = np.zeros((len(problem.mdp._table.action), 2), np.int64)
    arguments = problem.mdp._table, problem.grid, problem.tilt, values, problem.order, problem.ends, spans
    sweeps, least = 0, math.inf
    with watch.guard():
        while True:
            watch.check()
            change = sweep(*arguments, True)
            sweeps += 1
            if change * problem.mdp.discount <= target:
                break
            watch.show(f"value iteration: residual {change:.1e}, target {target:.1e}")
            # Frozen sweeps need not contract, so they are used only while they pay.
            for _ in range(_MOST_FROZEN if change < least else 0):
                watch.check()
                sweeps += 1
                if sweep(*arguments, False) <= max(change / 30, target / 2):
                    break
            least = min(least, change)
    return sweeps


def sparse(problem: Problem, values: Floats, watch: Watch) -> int:
    """The same fixed point from the compiled matrices: one product and one max per sweep."""
    system = problem.system
    current, sweeps = values[system.state, system.index], 0
    change = math.inf if len(current) else 0.0
    with watch.guard():
        while change > problem.target:
            watch.check()
            updated = system.best(system.backup(current))
            change, current, sweeps = np.abs(updated - current).max(), updated, sweeps + 1
            watch.show(f"value iteration: residual {change:.1e}, target {problem.target:.1e}")
    values[system.state, system.index] = current
    return sweeps
