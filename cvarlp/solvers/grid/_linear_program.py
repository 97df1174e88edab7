"""The exact LP for the grid's values, through highspy or cvxpy.

With unit weight on every cell the occupancy LP is: maximise ``constant @ x`` subject to
``flow @ x = 1`` and ``x >= 0``. Its duals are the values.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from cvarlp.solvers.grid._cvxpy import HIGHS_OPTIONS, Unbounded, run_cvxpy, seconds_for_solver
from cvarlp.solvers.grid._matrix import System
from cvarlp.solvers.grid._policy_iteration import greedy_rows
from cvarlp.solvers.grid._problem import Problem
from cvarlp.solvers.grid._value_iteration import matrix_free
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Floats, Ints


def linear_program(problem: Problem, values: Floats, task: Task, warm_start: bool, solver: str | None) -> int:
    """Replace the unknown `values` by the LP's; return the solver's iteration count."""
    iterations = 0
    with task.guard():
        task.check()
        # Tolerances are absolute, so rewards are scaled to order one.
        system, scale = problem.system, problem.reward_scale
        if not len(system.place):
            return 0
        basis = None
        if warm_start and solver is None:
            matrix_free(problem, values, task)
            basis = greedy_rows(system, values)
        task.check()
        task.show(f"linear program: {len(system.place):,} rows, {len(system.pair):,} columns")
        if solver is None:
            duals, iterations = _highs(system, system.constant / scale, basis, task)
        else:
            duals, iterations = _cvxpy(system, system.constant / scale, solver, task)
        values[system.place, system.index] = scale * duals
    return iterations


def _cvxpy(system: System, gains: Floats, solver: str, task: Task) -> tuple[Floats, int]:
    """The values and the iteration count, from the LP over the values, by a solver of cvxpy."""
    import cvxpy

    values = cvxpy.Variable(len(system.place))
    program = cvxpy.Problem(cvxpy.Minimize(cvxpy.mean(values)), [system.flow().T @ values >= gains])
    try:
        feasible = run_cvxpy(program, solver, task)
    except Unbounded:
        raise Stop(f"{solver} called a bounded LP unbounded; try another solver") from None
    if not feasible:
        raise Stop(f"{solver} called a feasible LP infeasible; try another solver")
    return values.value, program.solver_stats.num_iters or 0


def _highs(system: System, gains: Floats, basis: Ints | None, task: Task) -> tuple[Floats, int]:
    """The values and the iteration count, from the duals of the occupancy LP, by HiGHS."""
    import highspy

    def require(status: Any, step: str) -> None:
        if status == highspy.HighsStatus.kError:
            raise Stop(f"HiGHS refused {step}; try another method")

    highs, (rows, columns) = highspy.Highs(), (len(system.place), len(gains))
    options: dict[str, Any] = {"output_flag": False, "solver": "simplex", **HIGHS_OPTIONS}
    if basis is not None:
        options["simplex_strategy"] = 4  # A policy's basis is primal feasible.
    for name, value in options.items():
        require(highs.setOptionValue(name, value), f"the option {name}")
    flow, ones, zeros = system.flow(), np.ones(rows), np.zeros(columns)
    # As arguments the arrays are read in place. As fields of a `HighsLp` they are copied one number at a time.
    layout = columns, rows, flow.nnz, int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0
    bounds = zeros, np.full(columns, np.inf), ones, ones
    matrix = flow.indptr, flow.indices, flow.data
    require(highs.passModel(*layout, -gains, *bounds, *matrix, np.zeros(columns, np.int32)), "the model")
    del flow, matrix
    if basis is not None:
        start, basic = highspy.HighsBasis(), np.zeros(columns, bool)
        basic[basis] = True
        statuses = highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic
        start.col_status, start.row_status = [statuses[b] for b in basic.tolist()], [statuses[0]] * rows
        start.alien = False
        require(highs.setBasis(start), "the starting basis")

    # Presolving answers to this limit, and not to being cancelled.
    require(highs.setOptionValue("time_limit", seconds_for_solver(task)), "the time limit")
    highs.HandleUserInterrupt = True
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(highs.run)
        try:
            while wait([running], timeout=0.05).not_done:
                task.check()
        finally:
            highs.cancelSolve()
    # `run` reports success for an infeasible or unfinished model too.
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        task.check()
        raise Stop(f"HiGHS ended with: {highs.modelStatusToString(highs.getModelStatus())}; try another method")
    return -np.array(highs.getSolution().row_dual), highs.getInfo().simplex_iteration_count
