"""Rounding a backup outward to a curve of few knots, and tightening a bound with such a curve.

An error in value is multiplied by 1 / alpha in the bracket, but one in budget is not. So the error allowed is
``error * (1 + slant * slope)``, and steep stretches can do with far fewer knots. That decides only how many there are:
bounds rest on the side to which the rounding goes.
"""

import numpy as np

from cvarlp.solvers.curves._store import Knots
from cvarlp.support._jit import inner, unsigned

TAIL = 0.15  # The share of the error that cutting off a tail may take.


@inner
def thin(curve: Knots, side: float, error: float, slant: float, out: Knots) -> int:
    """Write a curve of few knots above `curve` if `side` is 1, and below it if it is -1. Returns their number.

    From the right, each segment runs on for as long as some slope passes every knot within the error. The slopes of
    `curve` must be within [0, 1]. Holding a segment's slope within that range then only moves it outward.
    """
    xs, ys = curve
    top, ceiling, leftmost, rightmost = ys[-1], ys[0] - xs[0], 0, len(xs) - 1
    while rightmost > 0 and top - ys[rightmost - 1] <= TAIL * error:
        rightmost -= 1
    while leftmost < rightmost and ceiling - (ys[leftmost + 1] - xs[leftmost + 1]) <= TAIL * error * (1 + slant):
        if side > 0 and xs[leftmost + 1] + ceiling > top:
            break
        leftmost += 1
    # An upper curve joins the lines of the tails early. A lower one takes up their slopes early.
    from_x, from_y = xs[rightmost], top if side > 0 else ys[rightmost]
    out.x[0], out.y[0], count = from_x, from_y, 1
    least, most, passed_x = -np.inf, np.inf, from_x
    for k in range(rightmost - 1, leftmost - 1, -1):
        x, y = xs[unsigned(k)], ys[unsigned(k)]
        across = 1 / (from_x - x)
        width = error * (1 + slant * max((from_y - y) * across, 0.0))
        low, high = (y, y + width) if side > 0 else (y - width, y)
        if side > 0 and k == leftmost:
            low = max(x + ceiling, y)
        gentle, steep = max(least, (from_y - high) * across), min(most, (from_y - low) * across)
        if gentle > steep and passed_x < from_x:
            # Of the slopes that fit, take the nearest to the curve.
            slope = min(max(most if side > 0 else least, 0.0), 1.0)
            from_x, from_y = passed_x, from_y - slope * (from_x - passed_x)
            out.x[unsigned(count)], out.y[unsigned(count)], count = from_x, from_y, count + 1
            across = 1 / (from_x - x)
            gentle, steep = (from_y - high) * across, (from_y - low) * across
        least, most, passed_x = gentle, steep, x
    if passed_x < from_x:
        slope = min(max(most if side > 0 else least, 0.0), 1.0)
        out.x[count], out.y[count], count = passed_x, from_y - slope * (from_x - passed_x), count + 1
    if side > 0:
        out.x[count - 1] = min(out.x[count - 1], out.y[count - 1] - ceiling)
    for k in range(count // 2):
        mirror = count - 1 - k
        out.x[k], out.y[k], out.x[mirror], out.y[mirror] = out.x[mirror], out.y[mirror], out.x[k], out.y[k]
    return count


@inner
def tighter(old: Knots, new: Knots, side: float, error: float, slant: float, out: Knots) -> tuple[int, int]:
    """Write `old`, but `new` on each stretch between two crossings where that is tighter, somewhere by over the error.

    Taking every small gain would add knots without end once the curves have settled. Returns the number of knots, which
    is at most twice that of both, and about how many come from `new`: 0 only if nothing does.
    """
    i = j = count = taken = 0
    stretch_count = stretch_j = 0  # Where the stretch began, in `out` and in `old`.
    new_count, old_count = len(new.x), len(old.x)
    new_slope = old_slope = 1.0
    passed, lead, worthwhile = -np.inf, 0.0, False
    while True:
        ended = i == new_count and j == old_count
        a, b = unsigned(min(i, new_count - 1)), unsigned(min(j, old_count - 1))
        x = min(new.x[a] if i < new_count else np.inf, old.x[b] if j < old_count else np.inf)
        new_y, old_y = new.y[a] - new_slope * (new.x[a] - x), old.y[b] - old_slope * (old.x[b] - x)
        ahead = 0.0 if ended else side * (old_y - new_y)
        if (ahead > 0) != (lead > 0):
            if ahead > 0:
                stretch_count, stretch_j, worthwhile = count, j, False
            if lead > 0 and not worthwhile:
                count = stretch_count
                for k in range(stretch_j, j):
                    out.x[count], out.y[count], count = old.x[k], old.y[k], count + 1
            else:
                if lead > 0:
                    taken += max(count - stretch_count, 1)
                if passed > -np.inf and not ended:
                    cross = min(max(x - (x - passed) * (ahead / (ahead - lead)), passed), x)
                    if count == 0 or cross > out.x[count - 1]:
                        out.x[count], out.y[count], count = cross, old_y - old_slope * (x - cross), count + 1
        if ended:
            return count, taken
        at_new, at_old = i < new_count and x == new.x[a], j < old_count and x == old.x[b]
        if (at_new if ahead > 0 else at_old) and (count == 0 or x > out.x[unsigned(count - 1)]):
            out.x[unsigned(count)], out.y[unsigned(count)], count = x, new_y if ahead > 0 else old_y, count + 1
        passed, lead, slope_before = x, ahead, new_slope
        while i < new_count and new.x[unsigned(i)] <= x:
            i += 1
            new_slope = (new.y[unsigned(i)] - new_y) / (new.x[unsigned(i)] - x) if i < new_count else 0.0
        worthwhile |= ahead > error * (1 + slant * min(slope_before, new_slope))
        if at_old:
            j += 1
            old_slope = (old.y[unsigned(j)] - old_y) / (old.x[unsigned(j)] - x) if j < old_count else 0.0
