"""The backup of values by state, with no budget: of the mean return, or of the worst."""

from typing import NamedTuple

import numpy as np

from cvarlp.model._table import Table
from cvarlp.support._jit import loop, unsigned
from cvarlp.support._rounding import STATE_MARGIN, allowance
from cvarlp.support._types import Floats, Ints

ESTIMATE, UPPER, LOWER = 0, 1, -1


class Backup(NamedTuple):
    """A Bellman operator on values by state: of the mean return, or of the `worst`.

    Values are flat, by step and then state. A decision looks `stride` places ahead: 0 if there is no horizon.
    Unless it is empty, `policy` holds the one pair to take at each place.
    """

    table: Table
    discount: float
    stride: int
    worst: bool
    policy: Ints

    @staticmethod
    def of(table: Table, discount: float = 1.0, stride: int = 0, worst: bool = False) -> "Backup":
        return Backup(table, discount, stride, worst, np.empty(0, np.int64))


def action_values(table: Table, discount: float, values: Floats, worst: bool) -> Floats:
    """One backup for every pair: the mean over its outcomes, or the worst of them."""
    returns = table.reward + discount * values[table.successor]
    return np.minimum.reduceat(returns, table.outcomes[:-1]) if worst else table.expected(returns)


@loop
def sweep(backup: Backup, side: int, ahead: Floats, values: Floats, chosen: Ints, places: Ints, sweeps: int) -> float:
    """Back up `places` from `ahead` into `values`, to and fro, and record the best pairs.

    An UPPER or LOWER side rounds outward, and only ever tightens `values`. Returns the last sweep's
    largest change, or 0 once that is rounding noise.
    """
    pairs, _, outcomes, successor, probability, reward = backup.table
    discount, stride, policy, change = backup.discount, backup.stride, backup.policy, 0.0
    for turn in range(sweeps):
        change = 0.0
        for i in range(len(places)):
            place = places[len(places) - 1 - i if turn % 2 else i]
            s = place % stride if stride else place
            offset, best, noise = place - s + stride, -np.inf, 0.0
            begin, end = (policy[place], policy[place] + 1) if len(policy) else (pairs[s], pairs[s + 1])
            for pair in range(unsigned(begin), unsigned(end)):
                first, last = unsigned(outcomes[pair]), unsigned(outcomes[pair + unsigned(1)])
                if backup.worst:
                    q = np.inf
                    for o in range(first, last):
                        q = min(q, reward[o] + discount * ahead[unsigned(offset + successor[o])])
                    error = allowance(0, abs(q))
                    # A sum that cancels is off by more than its size shows, but only if it was discounted.
                    if side != ESTIMATE and discount < 1:
                        for o in range(first, last):
                            later = discount * ahead[unsigned(offset + successor[o])]
                            if reward[o] + later - allowance(0, abs(later)) <= q:
                                error = max(error, allowance(0, abs(later)))
                else:
                    q = size = 0.0
                    for o in range(first, last):
                        later = discount * ahead[unsigned(offset + successor[o])]
                        q += probability[o] * (reward[o] + later)
                        size += probability[o] * (abs(reward[o]) + abs(later))
                    error = allowance(last - first, size)
                q += side * STATE_MARGIN * error
                if q > best:
                    best, noise, chosen[place] = q, error, pair
            if side * (best - values[place]) <= 0:
                moved = abs(best - values[place])
                change, values[place] = max(change, moved if moved > noise / 8 else 0.0), best
        if change == 0:
            break
    return change


def holds(backup: Backup, side: int, values: Floats, places: Ints) -> bool:
    """Whether `values` have ``L <= TL``, or ``TU <= U``, at the `places`, with room for rounding."""
    backed_up = np.full(len(values), side * np.inf)
    sweep(backup, side, values, backed_up, np.empty(len(values), np.int64), places, 1)
    return bool(np.isfinite(values).all() and (side * (backed_up - values)[places] <= 0).all())
