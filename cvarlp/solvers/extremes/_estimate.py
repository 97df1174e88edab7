"""Estimating the best mean, by sweeps and rough linear solves. No bound rests on this file."""

import math
from collections.abc import Iterator

import numpy as np

from cvarlp.solvers.extremes._bellman import ESTIMATE, Backup, linearise, sweep
from cvarlp.support import _krylov
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

BATCH = 5_000_000  # Outcomes read between looks at the clock.
_LONG = 1e5  # Steps of an episode, beyond which single precision is too rough for the solves.
_FACTORED = 30_000  # The most states whose chain is then factored.


def policy_iteration(backup: Backup, values: Floats, duration: float, task: Task) -> Iterator[tuple[float, Ints]]:
    """Improve `values` in place. Each round yields their last change and the best pairs, until it gains nothing.

    An infinite `duration` is learned from how far the solves move the values.
    """
    table, places, endless = backup.table, np.arange(len(values)), math.isinf(duration)
    chosen, residual = np.empty(len(values), np.int64), np.empty(len(values))
    widest = np.maximum.reduceat(np.diff(table.outcomes), table.pairs[:-1])
    chain = _krylov.Chain.empty(len(values), int(widest.sum()))
    limits = (-np.inf, np.inf) if endless else (table.reward.min() * duration, table.reward.max() * duration)
    least, idle, duration = math.inf, 0, 10.0 if endless else duration
    while idle < 30 + math.sqrt(len(values)) and not task.halt[0]:
        change = sweep(backup, ESTIMATE, values, values, chosen, places, 2)
        yield change, chosen
        least, idle = (change, 0) if change < least / 2 else (least, idle + 1)
        linearise(backup, values, chosen, chain, residual)
        if endless and (duration > _LONG or idle > 20) and len(values) <= _FACTORED:
            step = _by_factors(backup, chosen, residual)
        else:
            most = int(min(20 + 20 * math.sqrt(duration), max(20, 20 * BATCH / len(chain.column))))
            step = _krylov.solve(chain, residual, change / 100, duration, most, True, task.halt)
        if endless and residual.any():
            duration = max(duration, float(np.abs(step).max() / np.abs(residual).max()))
        np.clip(values + step, *limits, out=values)


def _by_factors(backup: Backup, chosen: Ints, residual: Floats) -> Floats:
    from scipy.sparse import csr_array, eye_array
    from scipy.sparse.linalg import splu

    table, size = backup.table, len(chosen)
    moves = csr_array((table.probability, table.successor, table.outcomes), shape=(len(table.action), size))[chosen]
    # The leak keeps the system regular at rest, and on a loop that the policy never leaves.
    step = splu((eye_array(size) - (1 - 1e-14) * moves).tocsc()).solve(residual)
    return np.where(table.resting(), 0.0, step) if np.isfinite(step).all() else np.zeros(size)
