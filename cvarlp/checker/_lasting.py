"""How long an error lasts in a discounted model whose episodes can end."""

import sys
from collections.abc import Callable

import numpy as np

from cvarlp.checker._table import SavedTable

# The solver looks no further ahead than this.
_LONG = 999.0  # Discounted steps, up to which one step is enough.
_FEW_ALIVE = 0.25
_MOST_STEPS = 1000
_MOST_WORK = 4 * 10**7  # Outcomes read.


def discounted_steps(table: SavedTable, discount: float, tick: Callable[[], None]) -> float:
    """A bound on the expected discounted steps of any policy, from any state, before it comes to rest.

    Let ``q[k]`` bound the discounted chance of not being at rest after k steps. The steps then come to at most
    ``(q[0] + ... + q[k - 1]) / (1 - q[k])``, for each k.
    """
    first, moving = table.outcomes[:-1], ~table.resting
    rounding = 1 + (4 * int(np.diff(table.outcomes).max()) + 16) * 2.0**-53
    weight = discount * rounding / np.add.reduceat(table.chance, first)
    more = min(_MOST_WORK // len(table.chance), _MOST_STEPS) if (1 - discount) * _LONG < 1 and not moving.all() else 0
    alive, total, least = 1.0 * moving, 0.0, sys.float_info.max
    for _ in range(1 + more):
        tick()
        total += alive.max() or 1.0
        by_pair = weight * np.add.reduceat(table.chance * alive[table.successor], first)
        alive = (np.maximum.reduceat(by_pair, table.pairs[:-1]) + 2.0**-1000) * moving
        if alive.max() < 1:
            least = min(least, total / (1 - alive.max()) * (1 + 2.0**-40))
        if alive.max() < _FEW_ALIVE:
            break
    return float(least)
