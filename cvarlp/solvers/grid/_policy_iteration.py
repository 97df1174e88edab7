"""Policy iteration, with linear solves ordered by strongly connected components."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from cvarlp.model._table import first_largest
from cvarlp.solvers.extremes._extremes import greedy
from cvarlp.solvers.grid._matrix import System
from cvarlp.solvers.grid._problem import Problem
from cvarlp.solvers.grid._value_iteration import matrix_free
from cvarlp.support import _krylov
from cvarlp.support._rounding import UNIT
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LARGE = 32  # Components above this size get a fill-reducing order of their own.
_HUGE = 1500  # Above this size factors can fill in for minutes, with no look at the clock, so sweeps come first.
_BATCH = 50_000_000  # Entries swept between looks at the clock.
_PATIENCE = 3000  # Sweeps that may pass before the residual has halved.


def policy_iteration(problem: Problem, values: Floats, task: Task, warm_start: bool) -> int:
    """Improve `values` in place; return the number of policies evaluated."""
    evaluations = 0
    with task.guard():
        task.check()
        system = problem.system
        if not len(system.place):
            return 0
        model = problem.model
        if warm_start:
            matrix_free(problem, values, task, (1 if model.endless else 1000) * problem.target)
        chosen = greedy_rows(system, values)
        if model.endless and not warm_start:
            # The first policy has to end, as the risk-neutral one does.
            neutral = greedy(model, problem.extremes.mean.lower)[0] - model.table.pairs[:-1]
            chosen = system.rows[:-1] + neutral[system.place]
        while True:
            task.check()
            current = solve_chain(system.transitions[chosen], system.constant[chosen], task)
            values[system.place, system.index] = current
            evaluations += 1
            q = system.backup(current)
            best = first_largest(q, system.rows)
            # An action is kept unless another beats it by a margin, or exact ties would cycle.
            better = q[best] > q[chosen] + max(problem.target / 16, problem.rounding_error)
            if not better.any():
                break
            chosen[better] = best[better]
            task.show(f"policy iteration: {better.sum():,} cells changed action")
    return evaluations


def greedy_rows(system: System, values: Floats) -> Ints:
    """Each cell's best row under the `values`."""
    return first_largest(system.backup(values[system.place, system.index]), system.rows)


def solve_chain(transitions: csr_array, constant: Floats, task: Task) -> Floats:
    """Solve ``x = constant + transitions @ x``, for a chain that is discounted or ends. `constant` may have columns.

    Factoring the whole matrix would fill it in. Sorted by component it is block triangular, so only the large blocks
    need much work.
    """
    from scipy.sparse.csgraph import connected_components

    _, component = connected_components(transitions, connection="strong")
    # SciPy numbers components successors first. It does not promise to, so look.
    source = np.repeat(component, np.diff(transitions.indptr))
    if (component[transitions.indices] > source).any():
        component[:] = 0
    order, sizes = np.argsort(component, kind="stable"), np.bincount(component)
    ends, large = np.cumsum(sizes), sizes > _LARGE
    starts_of_large = set((ends - sizes)[large].tolist())
    ordered = transitions[order][:, order]
    solution = np.zeros(constant.shape)
    for first, last in pairwise(sorted({0, len(order), *starts_of_large, *ends[large].tolist()})):
        task.check()
        rows = ordered[first:last]
        block, known = rows[:, first:last], constant[order[first:last]] + rows @ solution
        alone = first in starts_of_large
        found = _by_sweeps(block, known, task) if alone and last - first > _HUGE else None
        solution[first:last] = _by_factors(block, known, alone) if found is None else found
    return solution[np.argsort(order)]


def _by_factors(block: csr_array, constant: Floats, reorder: bool) -> Floats:
    """The solution of one block by LU factors. The block is diagonally dominant, so it needs no pivoting."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    try:
        factors = splu(
            (eye_array(len(constant), format="csr") - block).T,
            permc_spec="MMD_AT_PLUS_A" if reorder else "NATURAL",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise Stop("a policy takes so long to end that floating point cannot evaluate it; try another method") from None
    return factors.solve(constant, trans="T")


def _by_sweeps(block: csr_array, constant: Floats, task: Task) -> Floats | None:
    """The solution of one block by iteration, or None if that stalls.

    Each correction is solved for roughly, in single precision, until the residual is as small as factoring leaves.
    """
    columns = constant.reshape(len(constant), -1).T
    solution, most = np.zeros(columns.shape), int(np.clip(_BATCH / block.nnz, 20, 400))
    rows = np.arange(len(constant), dtype=np.int32)
    there_and_back = np.append(rows, rows[::-1])
    pattern = block.indptr.astype(np.int64), block.indices.astype(np.uint32)
    for x, b in zip(solution, columns, strict=True):
        least, idle = np.inf, 0
        while True:
            task.check()
            residual = b + block @ x - x
            size, noise = np.abs(residual).max(), UNIT * np.abs(x).max()
            least, idle = (size, 0) if size < least / 2 else (least, idle + most)
            if size <= (64 if idle else 4) * noise:
                break
            if idle > _PATIENCE:
                return None
            chain = _krylov.Chain(*pattern, block.data.astype(np.float32), np.zeros(block.nnz, np.float32))
            x += _krylov.solve(chain, residual, there_and_back, noise / 2, 0.0, most // 2, task.halt)[0]
    return solution.T.reshape(constant.shape)
