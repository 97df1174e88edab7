"""A direct solve of a guess's linear system, with its knots in the order of the budget. No bound rests on this file.

Where each step moves the budget by little, a knot reads only knots near it in that order, so the matrix is a narrow
band. Those are the models, such as lives of a million steps, on which news travels too slowly for any sweeps.
"""

import numpy as np

from cvarlp.support._krylov import LEAK, Chain
from cvarlp.support._types import Floats

_WIDEST = 100  # Of the band, on either side. The work grows with its square.
_OUTSIDE = 1e-3  # The share of the entries that may lie outside it, as in a tail. They move to its edge.
_BYTES_PER_ENTRY = 96


def solve_in_band(chain: Chain, b: Floats, budgets: Floats, memory: float) -> Floats | None:
    """The solution of ``x = b + A x``, or None if the band is too wide or takes more than `memory` bytes."""
    from scipy.linalg import solve_banded

    size, count = len(b), int(chain.rows[-1])
    if _BYTES_PER_ENTRY * count > memory:
        return None
    order, place = np.argsort(budgets, kind="stable"), np.zeros(size + 1, np.int64)
    place[order] = np.arange(size)
    weights = np.append(chain.this[:count], chain.following[:count])
    rows = np.tile(np.repeat(place[:-1], np.diff(chain.rows)), 2)[weights != 0]
    columns = place[np.append(chain.column[:count], chain.column[:count] + 1)][weights != 0]
    weights, distance = weights[weights != 0], np.abs(rows - columns)
    if not len(weights):
        return b
    band = int(min(distance.max(), max(2 * np.quantile(distance, 1 - _OUTSIDE), 1)))
    if band > _WIDEST or _BYTES_PER_ENTRY * count + 48 * (band + 1) * size > memory:
        return None
    columns = np.clip(columns, rows - band, rows + band)
    cells = (band + rows - columns) * size + columns
    matrix = -(1 - LEAK) * np.bincount(cells, weights, (2 * band + 1) * size).reshape(-1, size)
    matrix[band] += 1
    x = solve_banded((band, band), matrix, b[order], overwrite_ab=True, check_finite=False)[place[:-1]]
    return x if np.isfinite(x).all() else None
