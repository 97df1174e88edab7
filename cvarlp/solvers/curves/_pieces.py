"""Arithmetic on piecewise-linear functions.

A curve is an array of knots (budget, value), with slope 1 to their left and 0 to their right. A
function being worked on is an array of pieces (end, intercept, slope), by ascending end; the last
ends at infinity. Sums and maxima need no division in that form. Each kernel writes to `out`, where
the caller has made room, and returns how many numbers it wrote.
"""

import numpy as np

from cvarlp.support._jit import inner, shared, unsigned
from cvarlp.support._types import Floats

SKETCH = 6


@inner
def place(curve: Floats, weight: float, discount: float, reward: float, lift: float, out: Floats) -> int:
    """``weight * (discount * u((z + reward) / discount) + lift)``, in 3 * (knots + 1) numbers."""
    count, slope = len(curve) // 2, 1.0
    x, y = curve[0], curve[1]
    for k in range(count):
        out[unsigned(3 * k)] = discount * x - reward
        out[unsigned(3 * k + 1)] = weight * (discount * (y - slope * x) + slope * reward + lift)
        out[unsigned(3 * k + 2)] = weight * slope
        if k + 1 < count:
            next_x, next_y = curve[unsigned(2 * k + 2)], curve[unsigned(2 * k + 3)]
            slope, x, y = (next_y - y) / (next_x - x), next_x, next_y
    out[3 * count], out[3 * count + 1], out[3 * count + 2] = np.inf, weight * (discount * y + lift), 0.0
    return 3 * count + 3


@shared
def _rank(bits: int) -> int:
    """An integer that sorts as the float with these bits does."""
    return bits ^ ((bits >> 63) & (2**63 - 1))


@inner
def add(buffer: Floats, a: int, b: int, top: int) -> int:
    """Add the functions that begin at `a` and `b`, into the same buffer from `top`; return the new top."""
    # Which input moves on is as good as random, so there is no branch on it. The loop then waits on
    # each comparison, and integers read one piece ahead are the quickest to compare.
    bits = buffer.view(np.int64)
    rank_a, rank_b = _rank(bits[a]), _rank(bits[b])
    while True:
        next_a, next_b = _rank(bits[unsigned(a + 3)]), _rank(bits[unsigned(b + 3)])
        end = min(buffer[unsigned(a)], buffer[unsigned(b)])
        intercept = buffer[unsigned(a + 1)] + buffer[unsigned(b + 1)]
        slope = buffer[unsigned(a + 2)] + buffer[unsigned(b + 2)]
        buffer[unsigned(top)], buffer[unsigned(top + 1)], buffer[unsigned(top + 2)] = end, intercept, slope
        top += 3
        if end == np.inf:
            return top
        move_a, move_b = -int(rank_a <= rank_b), -int(rank_b <= rank_a)
        a, rank_a = a + (3 & move_a), rank_a ^ ((rank_a ^ next_a) & move_a)
        b, rank_b = b + (3 & move_b), rank_b ^ ((rank_b ^ next_b) & move_b)


@inner
def sketch(curve: Floats, out: Floats) -> int:
    """A curve that is nowhere below this one, on every `SKETCH`th knot: each chord is lifted clear of its knots."""
    size, lifted, last = 0, 0.0, len(curve) - 2
    for begin in range(0, last, 2 * SKETCH):
        end, x, y, lift = min(begin + 2 * SKETCH, last), curve[unsigned(begin)], curve[unsigned(begin + 1)], 0.0
        slope = (curve[unsigned(end + 1)] - y) / (curve[unsigned(end)] - x)
        for i in range(unsigned(begin + 2), unsigned(end), unsigned(2)):
            lift = max(lift, curve[i + unsigned(1)] - y - slope * (curve[i] - x))
        out[unsigned(size)], out[unsigned(size + 1)], size, lifted = x, y + max(lifted, lift), size + 2, lift
    out[size], out[size + 1] = curve[last], curve[last + 1] + lifted
    return size + 2


@inner
def first_above(first: Floats, second: Floats, left: float) -> tuple[int, int]:
    """Where `second`, which begins at `left`, first has a piece that is the higher: the places in both. Or -1 twice."""
    a = 0
    while first[unsigned(a)] < left:
        a += 3
    for b in range(0, len(second), 3):
        end, intercept, slope = second[unsigned(b)], second[unsigned(b + 1)], second[unsigned(b + 2)]
        lead, start = 0.0, a
        while first[unsigned(a)] < end:
            x = first[unsigned(a)]
            lead, a = min(lead, first[unsigned(a + 1)] - intercept + (first[unsigned(a + 2)] - slope) * x), a + 3
        x = end if end < np.inf else 0.0
        if min(lead, first[unsigned(a + 1)] - intercept + (first[unsigned(a + 2)] - slope) * x) < 0:
            return start, b
    return -1, -1


@inner
def maximum(first: Floats, second: Floats, left: float, out: Floats) -> int:
    """The upper envelope, in at most twice the inputs' room. Up to `left`, where `second` begins, it is `first`."""
    a = b = top = 0
    intercept = slope = np.nan
    if left > -np.inf:
        out[0], out[1], out[2], intercept, slope, top = left, first[1], first[2], first[1], first[2], 3
    while left < np.inf:
        end_a, end_b = first[unsigned(a)], second[unsigned(b)]
        end = min(end_a, end_b)
        if end > left:
            line = first[unsigned(a + 1)], first[unsigned(a + 2)]
            other = second[unsigned(b + 1)], second[unsigned(b + 2)]
            lead, rise = line[0] - other[0], line[1] - other[1]
            # Tails are parallel, whatever rounding says, so each is judged at its finite end.
            before = lead + rise * (left if left > -np.inf else end)
            after = lead + rise * (end if end < np.inf else left)
            if min(before, after) < 0:
                if max(before, after) <= 0:
                    line = other
                else:
                    other, line = (line, other) if before > 0 else (other, line)
                    cross = min(max(-lead / rise, left), end)
                    if cross > left:
                        top -= 3 * (other[0] == intercept and other[1] == slope)
                        intercept, slope = other
                        out[top], out[top + 1], out[top + 2] = cross, intercept, slope
                        top, left = top + 3, cross
            if end > left:
                same = (line[0] == intercept) & (line[1] == slope)
                intercept, slope = line
                # A piece goes on past the loser's knots, but the first always keeps a finite end.
                top -= 3 * (same & ((end < np.inf) | (top > 3)))
                out[unsigned(top)], out[unsigned(top + 1)], out[unsigned(top + 2)] = end, intercept, slope
                top, left = top + 3, end
        a += 3 * (end_a <= end_b)
        b += 3 * (end_b <= end_a)
    return top


@inner
def to_knots(pieces: Floats, integer: bool, out: Floats) -> int:
    """A function's knots, strictly ascending. With `integer` they are whole, and it is unchanged at whole budgets."""
    top, passed, i = 0, -np.inf, 0
    while i < len(pieces) - 3:
        x = pieces[unsigned(i)]
        if x <= passed:
            i += 3
            continue
        line = i + 3
        if integer:
            whole = np.floor(x) if np.floor(x) > passed else np.ceil(x)
            x, line = whole, i
            while pieces[unsigned(line)] <= x:
                line += 3
        out[unsigned(top)], out[unsigned(top + 1)] = x, pieces[unsigned(line + 1)] + pieces[unsigned(line + 2)] * x
        top, passed = top + 2, x
    return top


@inner
def apart(ours: Floats, theirs: Floats, slant: float) -> tuple[float, float]:
    """The least and greatest distance by which one curve lies above another, over the knots of the first.

    A distance of 1 is a move of 1 upwards and `slant` to the left. In the coordinate ``z + slant * y`` it is vertical.
    """
    least, most, j, end = np.inf, -np.inf, 0, len(theirs)
    reach = theirs[0] + slant * theirs[1]
    from_z, from_y, across, up = theirs[0], theirs[1], 1 / (1 + slant), 1 / (1 + slant)
    for i in range(0, len(ours), 2):
        z, y = ours[unsigned(i)], ours[unsigned(i + 1)]
        if z + slant * y > reach:
            while z + slant * y > reach:
                j += 2
                reach = theirs[unsigned(j)] + slant * theirs[unsigned(j + 1)] if j < end else np.inf
            from_z, from_y, across, up = theirs[unsigned(j - 2)], theirs[unsigned(j - 1)], 1.0, 0.0
            if j < end:
                run, rise = theirs[unsigned(j)] - from_z, theirs[unsigned(j + 1)] - from_y
                across, up = run / (run + slant * rise), rise / (run + slant * rise)
        distance = (y - from_y) * across - (z - from_z) * up
        least, most = min(least, distance), max(most, distance)
    return least, most
