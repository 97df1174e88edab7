"""Sums and maxima of piecewise-linear functions on an interval of budgets.

A function is held as its pieces, by rising end, and the last piece ends where the interval does. In that form a sum
needs no division. Each kernel writes where its caller has made room.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.solvers.curves._store import Knots
from cvarlp.support._jit import inlined, inner, shared, unsigned
from cvarlp.support._types import Floats


class Pieces(NamedTuple):
    """Piece i is the line ``intercept[i] + slope[i] * z``, from the end of the piece before up to ``end[i]``."""

    end: Floats
    intercept: Floats
    slope: Floats


@inlined
def part(pieces: Pieces, begin: int, stop: int) -> Pieces:
    return Pieces(pieces.end[begin:stop], pieces.intercept[begin:stop], pieces.slope[begin:stop])


@shared
def _rank(bits: int) -> int:
    """An integer that sorts as the float with these bits does."""
    return bits ^ ((bits >> 63) & (2**63 - 1))


@inner
def add(pieces: Pieces, a: int, b: int, right: float, top: int) -> int:
    """Add the functions that begin at `a` and `b` and end at `right`. The sum goes from `top` to the place returned."""
    # Which input moves on is as good as random, so there is no branch on it. The loop then waits on each comparison,
    # and integers that were read one piece ahead are the quickest to compare.
    ends, intercept, slope = pieces
    bits = ends.view(np.int64)
    rank_a, rank_b = _rank(bits[a]), _rank(bits[b])
    while True:
        i, j, k = unsigned(a), unsigned(b), unsigned(top)
        next_a, next_b = _rank(bits[unsigned(a + 1)]), _rank(bits[unsigned(b + 1)])
        end = min(ends[i], ends[j])
        ends[k], intercept[k], slope[k] = end, intercept[i] + intercept[j], slope[i] + slope[j]
        top += 1
        if end >= right:
            return top
        move_a, move_b = -int(rank_a <= rank_b), -int(rank_b <= rank_a)
        a, rank_a = a - move_a, rank_a ^ ((rank_a ^ next_a) & move_a)
        b, rank_b = b - move_b, rank_b ^ ((rank_b ^ next_b) & move_b)


@inner
def maximum(first: Pieces, second: Pieces, left: float, out: Pieces) -> tuple[int, bool]:
    """The greater of two functions that begin at `left`: its number of pieces, and whether `second` has any of them.

    It has at most twice the pieces of both.
    """
    a = b = count = 0
    right, second_wins = first.end[-1], False
    while left < right:
        i, j = unsigned(a), unsigned(b)
        end_a, end_b = first.end[i], second.end[j]
        end = min(end_a, end_b)
        if end > left:
            line, other = (first.intercept[i], first.slope[i]), (second.intercept[j], second.slope[j])
            lead, rise = line[0] - other[0], line[1] - other[1]
            before, after = lead + rise * left, lead + rise * end
            if min(before, after) < 0:
                second_wins = True
                if max(before, after) <= 0:
                    line = other
                else:
                    early, line = (line, other) if before > 0 else (other, line)
                    count = _append(out, count, min(max(-lead / rise, left), end), early)
            count, left = _append(out, count, end, line), end
        a += end_a <= end_b
        b += end_b <= end_a
    return count, second_wins


@inlined
def _append(out: Pieces, count: int, end: float, line: tuple[float, float]) -> int:
    """Add a piece, or lengthen the last one if it is the same line, as it is past each knot of the loser."""
    last = unsigned(max(count - 1, 0))
    count -= (count > 0) & (out.intercept[last] == line[0]) & (out.slope[last] == line[1])
    k = unsigned(count)
    out.end[k], out.intercept[k], out.slope[k] = end, line[0], line[1]
    return count + 1


@inner
def to_knots(pieces: Pieces, left: float, whole: bool, out: Knots) -> int:
    """The knots of a function that begins at `left`, with both ends among them. Returns their number.

    With `whole`, the ends must be whole numbers. Then all knots are, and the function is unchanged at whole budgets.
    There are at most two knots for each piece, and one more.
    """
    out.x[0], out.y[0] = left, pieces.intercept[0] + pieces.slope[0] * left
    count, passed, i = 1, left, 0
    while i < len(pieces.end):
        x, line = pieces.end[unsigned(i)], i
        if x <= passed:
            i += 1
            continue
        if whole:
            x = np.floor(x) if np.floor(x) > passed else np.ceil(x)
            while pieces.end[unsigned(line)] < x:
                line += 1
        out.x[unsigned(count)] = x
        out.y[unsigned(count)] = pieces.intercept[unsigned(line)] + pieces.slope[unsigned(line)] * x
        count, passed = count + 1, x
    return count
