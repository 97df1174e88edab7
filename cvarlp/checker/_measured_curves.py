"""Curves in floats, with the slopes, kinks and sizes that a bound on their sum needs."""

from typing import NamedTuple

import numpy as np

from cvarlp.support._jit import kernel, loop, unsigned
from cvarlp.support._rounding import MODERATE
from cvarlp.support._types import Floats, Ints


class MeasuredCurves(NamedTuple):
    """Curves and their measures. Curve i has the knots ``rows[i] : rows[i + 1]``.

    For knot k of curve i, ``slope[k + i]`` is the slope before it, and ``turn[k + i]`` the total size of the curve's
    kinks before it. By curve, `scale` is at least each value plus a slope times its budget, and at least the total
    rise and fall. `steepest` is the greatest slope, and `highest` the greatest value. A curve that could overflow has
    an infinite `scale`, which leaves it to fractions.
    """

    rows: Ints
    knots: Floats
    slope: Floats
    turn: Floats
    scale: Floats
    steepest: Floats
    highest: Floats


def measured(rows: Ints, knots: Floats, whole: bool) -> MeasuredCurves:
    """Measure curves. If only `whole` budgets count, their knots are moved to the integers."""
    count = len(rows) - 1
    curves = MeasuredCurves(rows, knots, *np.empty((2, len(knots) + count)), *np.empty((3, count)))
    _measure(curves)
    if whole and (knots[:, 0] != np.floor(knots[:, 0])).any():
        moved = measured(*_at_integers(curves), False)
        return moved._replace(scale=np.maximum(moved.scale, curves.scale), highest=curves.highest)
    return curves


@loop
def _measure(curves: MeasuredCurves) -> None:
    """Fill in all but the rows and the knots."""
    rows, knots, slope, turn, scales, steepests, highests = curves
    one = unsigned(1)
    for i in range(len(rows) - 1):
        before, turned, scale, steepest, travel = 1.0, 0.0, 0.0, 1.0, 0.0
        end, highest = unsigned(rows[i + 1]), -np.inf
        for k in range(unsigned(rows[i]), end):
            after = 0.0
            if k + one < end:
                rise = knots[k + one, 1] - knots[k, 1]
                after, travel = rise / (knots[k + one, 0] - knots[k, 0]), travel + abs(rise)
            slope[k + unsigned(i)], turn[k + unsigned(i)] = before, turned
            scale = max(scale, abs(knots[k, 1]) + max(abs(before), abs(after)) * abs(knots[k, 0]))
            highest = max(highest, knots[k, 1])
            before, turned, steepest = after, turned + abs(after - before), max(steepest, abs(after))
        slope[end + unsigned(i)], turn[end + unsigned(i)] = 0.0, turned
        moderate = turned < MODERATE and scale < MODERATE and knots[end - one, 0] < MODERATE
        scales[i] = max(scale, travel) if moderate else np.inf
        steepests[i], highests[i] = steepest, highest


@kernel
def _at_integers(curves: MeasuredCurves) -> tuple[Ints, Floats]:
    """The rows and knots of curves that have the same values at the integers, and no knots elsewhere."""
    rows, knots, count = np.zeros(len(curves.rows), np.int64), np.empty((2 * len(curves.knots), 2)), 0
    for i in range(len(rows) - 1):
        after, end = curves.rows[i], curves.rows[i + 1]
        for k in range(curves.rows[i], end):
            for budget in np.floor(curves.knots[k, 0]), np.ceil(curves.knots[k, 0]):
                if count > rows[i] and budget <= knots[count - 1, 0]:
                    continue
                while after < end and curves.knots[after, 0] < budget:
                    after += 1
                anchor = min(after, end - 1)
                knots[count, 0] = budget
                knots[count, 1] = curves.knots[anchor, 1] + curves.slope[after + i] * (budget - curves.knots[anchor, 0])
                count += 1
        rows[i + 1] = count
    return rows, knots[:count]
