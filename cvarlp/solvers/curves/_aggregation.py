"""A correction for what the sweeps of a linear system are slow to remove. No bound rests on this file.

In a long episode a path soon forgets its state, while its budget wanders slowly. So the error that sweeps leave is
nearly the same smooth function at all nodes, of the budget's distance from the node's centre. A small system finds
that function on a few points. Its equations are sums of the rows, each weighted by how often paths pass through it.
"""

from contextlib import suppress

import numpy as np

from cvarlp.support._jit import loop, unsigned
from cvarlp.support._krylov import Chain
from cvarlp.support._types import Floats, Ints

BYTES_PER_ROW = 32  # Beyond those of plain sweeps.
_MOST_POINTS = 256
_KNOTS_PER_POINT = 3  # Of a node. With fewer, the knots could not follow the function.
_KNOTS_SAMPLED = 16  # For each point, to place the points as the knots are.
_PIVOT = 1e-9  # Of a diagonal entry, and added to it. A loop that nothing leaves would make the system singular.
_MOST_STEPS = 1 / _PIVOT  # No true correction is more than the worst residual, collected for so many steps.


class Aggregation:
    """Turns residuals into a change that removes their smooth part.

    By row, `offsets` has the knot's budget less its node's centre, and rises within each node. The weights are found
    in so many `sweeps`, which should be more than a path takes to forget its state.

    Where the budget drifts fast, the weights fall steeply from point to point, even to nothing. The small system may
    then be singular, or its solution wild. There is no correction in that case, and the sweeps work alone.
    """

    def __init__(self, chain: Chain, order: Ints, unit: Floats, offsets: Floats, sweeps: int, halt: Ints) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        widths = np.diff(offsets, prepend=np.inf, append=-np.inf)
        nodes = np.count_nonzero(widths < 0) - 1  # About: the offsets fall back where a node begins.
        count = int(np.clip(len(offsets) / (_KNOTS_PER_POINT * nodes), 2, _MOST_POINTS))
        sample = offsets[:: max(len(offsets) // (_KNOTS_SAMPLED * count), 1)]
        points = np.unique(np.quantile(sample, np.linspace(0, 1, count)))
        self._places, self._unit = np.append(np.interp(offsets, points, np.arange(len(points))), 0.0), unit
        # The mass starts evenly over the budgets, so each knot has as much as the cells beside it are wide.
        widths = np.maximum(widths, 0.0)
        mass, self._weights = np.append(widths[:-1] + widths[1:], 0.0) * unit, np.zeros(len(unit))
        _pass_mass(chain, order, mass, self._weights, sweeps, halt)
        # A spare point stands after the last, so that every place has a next one.
        small = np.zeros((len(points) + 1, len(points) + 1))
        _project(chain, self._places, self._weights, unit, small)
        diagonal = np.abs(small.diagonal())
        small += np.diag(np.where(diagonal > 0, _PIVOT * diagonal, 1.0))
        self._factors, self._most_per_residual = None, _MOST_STEPS * float(unit[:-1].max())
        with suppress(RuntimeError):
            self._factors = splu(sparse.csc_array(small))

    def __call__(self, residual: Floats, change: Floats) -> None:
        """Add the correction for that `residual` to `change`."""
        if self._factors is None:
            return
        sums = np.zeros(self._factors.shape[0])
        _gather(self._places, self._weights, residual, sums)
        values = self._factors.solve(sums)
        if np.abs(values).max() <= self._most_per_residual * float(np.abs(residual).max()):
            _spread(self._places, self._unit, values, change)


@loop
def _pass_mass(chain: Chain, order: Ints, mass: Floats, passed: Floats, sweeps: int, halt: Ints) -> None:
    """Send the mass on along the rows, and add up what has `passed` through each in the last third of the sweeps."""
    rows, column, this, following = chain
    for sweep in range(sweeps):
        if halt[0]:
            return
        for at in range(len(order) - 1, -1, -1):
            i = unsigned(order[at])
            here, mass[i] = mass[i], 0.0
            passed[i] += here if 3 * (sweep + 1) > 2 * sweeps else 0.0
            for e in range(unsigned(rows[i]), unsigned(rows[i + unsigned(1)])):
                j = unsigned(column[e])
                mass[j] += this[e] * here
                mass[j + unsigned(1)] += following[e] * here


@loop
def _project(chain: Chain, places: Floats, weights: Floats, unit: Floats, small: Floats) -> None:
    """Add up the small system. A knot at the place ``k + f`` has the shares ``1 - f`` in point k and f in the next."""
    for i in range(len(chain.rows) - 1):
        k = unsigned(places[i])
        share = places[i] - k
        upper, lower = small[k], small[k + unsigned(1)]
        # The row of 1 - A: first the 1, and then each entry's two weights in turn.
        for e in range(2 * chain.rows[i] - 1, 2 * chain.rows[i + 1]):
            j, entry = i, 1.0
            if e >= 2 * chain.rows[i]:
                j, entry = chain.column[e >> 1] + (e & 1), -(chain.following[e >> 1] if e & 1 else chain.this[e >> 1])
            point, term = unsigned(places[j]), weights[i] * entry / unit[j]
            far = term * (places[j] - point)
            upper[point] += (1 - share) * (term - far)
            upper[point + unsigned(1)] += (1 - share) * far
            lower[point] += share * (term - far)
            lower[point + unsigned(1)] += share * far


@loop
def _gather(places: Floats, weights: Floats, residual: Floats, sums: Floats) -> None:
    """Add up the weighted residuals by point."""
    for i in range(len(places) - 1):
        k, term = unsigned(places[i]), weights[i] * residual[i]
        sums[k] += term - term * (places[i] - k)
        sums[k + unsigned(1)] += term * (places[i] - k)


@loop
def _spread(places: Floats, unit: Floats, values: Floats, change: Floats) -> None:
    """Interpolate the points' `values` at each knot, and add that to its `change`."""
    for i in range(len(places) - 1):
        k = unsigned(places[i])
        change[i] += (values[k] + (places[i] - k) * (values[k + unsigned(1)] - values[k])) / unit[i]
