"""Rounding a backup outward to a curve of few knots, and tightening a bound with such a curve.

An error in value is multiplied by 1 / alpha in the bracket, but one in budget is not. So the error
allowed is ``error * (1 + slant * slope)``, and steep stretches can do with far fewer knots. That
decides only how many there are: bounds rest on the side to which the rounding goes.
"""

import numpy as np

from cvarlp.support._jit import inner, unsigned
from cvarlp.support._types import Floats

_TAIL = 0.15  # The share of the error that cutting off a tail may take.


@inner
def thin(curve: Floats, side: float, error: float, slant: float, out: Floats) -> int:
    """A curve above `curve` if `side` is 1, and below if it is -1. It must not fall, nor for -1 rise faster than 1.

    From the right, each segment runs on for as long as some slope passes every knot within the error.
    """
    top, offset, first, last = curve[-1], curve[1] - curve[0], len(curve) - 2, 0
    while first > 0 and top - curve[first - 1] <= _TAIL * error:
        first -= 2
    while last < first and offset - (curve[last + 3] - curve[last + 2]) <= _TAIL * error * (1 + slant):
        if side > 0 and curve[last + 2] + offset > top:
            break
        last += 2
    # An upper curve joins the lines of the tails early. A lower one takes up their slopes early.
    from_x, from_y = curve[first], top if side > 0 else curve[first + 1]
    out[0], out[1], size = from_x, from_y, 2
    least, most, passed_x, passed_y = -np.inf, np.inf, from_x, from_y
    for i in range(first - 2, last - 4, -2):
        at = max(i, last)
        x, y = curve[unsigned(at)], curve[unsigned(at + 1)]
        width = error * (1 + slant * max((passed_y - y) / (passed_x - x), 0.0)) if i >= last else 0.0
        low, high = (max(x + offset, y) if at == last else y, y + width) if side > 0 else (y - width, y)
        inverse = 1 / (from_x - x)
        gentle, steep = max(least, (from_y - high) * inverse), min(most, (from_y - low) * inverse)
        if (gentle > steep or i < last) and passed_x < from_x:
            # Of the slopes that fit, the nearest to the curve. Holding it within [0, 1] only moves outward.
            from_x, from_y = passed_x, from_y - min(max(most if side > 0 else least, 0.0), 1.0) * (from_x - passed_x)
            out[unsigned(size)], out[unsigned(size + 1)], size = from_x, from_y, size + 2
            inverse = 1 / (from_x - x)
            gentle, steep = (from_y - high) * inverse, (from_y - low) * inverse
        least, most, passed_x, passed_y = gentle, steep, x, y
    if side > 0:
        out[size - 2] = min(out[size - 2], out[size - 1] - offset)
    for i in range(size // 4):
        a, b = 2 * i, size - 2 * i - 2
        out[a], out[a + 1], out[b], out[b + 1] = out[b], out[b + 1], out[a], out[a + 1]
    return size


@inner
def tighter(old: Floats, new: Floats, side: float, error: float, slant: float, out: Floats) -> int:
    """`old`, but `new` on each stretch between crossings where that is the tighter, somewhere by over the error.

    Taking every small gain would add knots without end once the curves have settled.
    """
    i = j = size = mark = resume = 0
    new_slope = old_slope = 1.0
    passed, lead, worthwhile = -np.inf, 0.0, False
    while True:
        ended = i == len(new) and j == len(old)
        a, b = unsigned(min(i, len(new) - 2)), unsigned(min(j, len(old) - 2))
        x = min(new[a] if i < len(new) else np.inf, old[b] if j < len(old) else np.inf)
        new_y, old_y = new[a + unsigned(1)] - new_slope * (new[a] - x), old[b + unsigned(1)] - old_slope * (old[b] - x)
        ahead = 0.0 if ended else side * (old_y - new_y)
        if (ahead > 0) != (lead > 0):
            if ahead > 0:
                mark, resume, worthwhile = size, j, False
            if lead > 0 and not worthwhile:
                size = mark
                for k in range(resume, j):
                    out[size], size = old[k], size + 1
            elif passed > -np.inf and not ended:
                cross = min(max(x - (x - passed) * (ahead / (ahead - lead)), passed), x)
                if not size or cross > out[size - 2]:
                    out[size], out[size + 1], size = cross, old_y - old_slope * (x - cross), size + 2
        if ended:
            return size
        worthwhile |= ahead > error * (1 + slant * new_slope)
        at_new, at_old = i < len(new) and x == new[a], j < len(old) and x == old[b]
        if (at_new if ahead > 0 else at_old) and (not size or x > out[unsigned(size - 2)]):
            out[unsigned(size)], out[unsigned(size + 1)], size = x, new_y if ahead > 0 else old_y, size + 2
        passed, lead = x, ahead
        while i < len(new) and new[unsigned(i)] <= x:
            i += 2
            new_slope = (new[unsigned(i + 1)] - new_y) / (new[unsigned(i)] - x) if i < len(new) else 0.0
        if at_old:
            j += 2
            old_slope = (old[unsigned(j + 1)] - old_y) / (old[unsigned(j)] - x) if j < len(old) else 0.0
