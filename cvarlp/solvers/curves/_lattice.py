"""Bounding a wide sum of curves on an even lattice of budgets, with no merging.

A curve is its right tail less ``sum of kink * max(knot - z, 0)``, where a kink is the fall in slope at
a knot. Sharing each kink between the two lattice points around it leaves the sum exact at every
point. In between, a kink at the fraction f of a step leaves the chord by at most f (1 - f) step kink.
"""

from cvarlp.support._jit import inner, unsigned
from cvarlp.support._types import Floats


@inner
def spread(curve: Floats, weight: float, scale: float, shift: float, side: float, cells: Floats) -> float:
    """Add a curve's kinks to `cells`, which holds (kink, bulge) for each point; return their total size.

    A knot x lies at ``scale * x + shift`` steps. The bulge counts only kinks that bend towards `side`.
    """
    before, total = 1.0, 0.0
    for i in range(0, len(curve), 2):
        x, after = curve[unsigned(i)], 0.0
        if i + 2 < len(curve):
            after = (curve[unsigned(i + 3)] - curve[unsigned(i + 1)]) / (curve[unsigned(i + 2)] - x)
        kink, before, position = weight * (before - after), after, scale * x + shift
        point = int(position)
        fraction = position - point
        cells[unsigned(2 * point)] += kink - kink * fraction
        cells[unsigned(2 * point + 1)] += max(side * kink, 0.0) * fraction * (1 - fraction)
        cells[unsigned(2 * point + 2)] += kink * fraction
        total += abs(kink)
    return total


@inner
def integrate(cells: Floats, origin: float, step: float, top: float, side: float, slant: float) -> float:
    """Turn `cells` into the knots of a rising curve on that `side` of the sum; return about how far off it is."""
    slope, value, right, worst = 0.0, top, 0.0, 0.0
    for i in range(len(cells) - 2, -2, -2):
        left = cells[unsigned(i - 1)] if i else 0.0
        lift, kink = step * max(left, right), cells[unsigned(i)]
        cells[unsigned(i)], cells[unsigned(i + 1)] = origin + step * (i // 2), value + side * lift
        off = max(lift, step * abs(kink) / 4)
        if off > worst * (1 + slant * slope):
            worst = off / (1 + slant * slope)
        slope, right = slope + kink, left
        value -= step * slope
    if side > 0:
        for i in range(3, len(cells), 2):
            cells[unsigned(i)] = max(cells[unsigned(i)], cells[unsigned(i - 2)])
    else:
        for i in range(len(cells) - 3, 0, -2):
            cells[unsigned(i)] = min(cells[unsigned(i)], cells[unsigned(i + 2)])
        # Thinning holds slopes to 1, which would raise a steeper lower curve.
        for i in range(3, len(cells), 2):
            cells[unsigned(i)] = min(cells[unsigned(i)], cells[unsigned(i - 2)] + step)
    return worst
