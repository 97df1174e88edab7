"""An upper bound on a weighted sum of curves over a stretch of budgets, in floats.

On a stretch [a, b], a piecewise linear function is its chord plus one tent for each kink inside. A kink that turns
down by c at the fraction t of the stretch has a tent of height ``c (b - a) t (1 - t)``, at most ``c (b - a) / 4``.
So the values at both ends and the total of the downward kinks bound the function. Where that bound is low enough the
stretch is skipped, as most of a poor action is. Other stretches are halved until they hold few knots, and then
their tents are added up. `docs/certificate.md` accounts for the rounding.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.checker._measured_curves import MeasuredCurves
from cvarlp.support._jit import merged, unsigned
from cvarlp.support._rounding import OUTWARD, tent_allowance
from cvarlp.support._types import Floats, Ints

_KNOTS_PER_TERM = 128  # In a stretch that is added up. Halving it once more would cost more than it could save.
_KNOTS_PER_CELL = 2
_DEEPEST = 64  # Halvings that may be pending. A stretch this deep is added up, however long that takes.
_NARROW = 1e-300  # A stretch so short has no reciprocal.


class Terms(NamedTuple):
    """The functions ``weight * discount * u((z + reward) / discount)`` of one residual. The own curve comes last."""

    curve: Ints
    weight: Floats
    discount: Floats
    reward: Floats


class Pending(NamedTuple):
    """The stretch in hand and those to its right, as a stack of their right ends.

    By term, `first` is its first knot in the stretch, and ``end[depth]`` its first knot at or after that right end.
    """

    first: Ints
    end: Ints
    budget: Floats
    value: Floats


class KinkCells(NamedTuple):
    """Room for one stretch that is cut into even cells.

    By cell, `totals` has the sum of its kinks, their effect on its right end, and their tents' heights; and `latest`
    is its last kink. By kink, `kinks` has its place in its cell and its size, and `earlier` the cell's previous one.
    `ordered` takes the kinks of one cell.
    """

    totals: Floats
    latest: Ints
    kinks: Floats
    earlier: Ints
    ordered: Floats


def room_for(terms: int, knots: int) -> tuple[Terms, Pending, KinkCells]:
    """The working memory of `bound_sum`, for so many `terms` with so many `knots` in all."""
    latest, earlier = np.empty((2, knots + 2), np.int64)
    return (
        Terms(np.empty(terms, np.int64), *np.empty((3, terms))),
        Pending(np.empty(terms, np.int64), np.empty((_DEEPEST, terms), np.int64), *np.empty((2, _DEEPEST))),
        KinkCells(np.empty((knots + 2, 3)), latest, np.empty((knots, 2)), earlier, np.empty((knots, 2))),
    )


@merged
def bound_sum(
    curves: MeasuredCurves,
    terms: Terms,
    count: int,
    stretch: tuple[float, float],
    enough: float,
    accuracy: float,
    pending: Pending,
    cells: KinkCells,
) -> float:
    """A bound on the sum of `count` terms. It is within about `accuracy` of the greatest sum, or under `enough`."""
    # The sum is constant beyond its outermost knots.
    left, right = np.inf, -np.inf
    for j in range(count):
        pending.first[j], pending.end[0, j] = curves.rows[terms.curve[j]], curves.rows[terms.curve[j] + 1]
        left = min(left, _position(curves, terms, j, pending.first[j]))
        right = max(right, _position(curves, terms, j, pending.end[0, j] - 1))
    left, right = min(max(left, stretch[0]), stretch[1]), min(max(right, stretch[0]), stretch[1])
    at_left = _locate(curves, terms, count, left, pending, 0, 1)
    for j in range(count):
        pending.first[j] = pending.end[1, j]
    pending.budget[0], pending.value[0] = right, _locate(curves, terms, count, right, pending, 0, 0)
    best, depth = max(at_left, pending.value[0]), 0
    while depth >= 0:
        right, at_right = pending.budget[depth], pending.value[depth]
        inside = most = fullest = 0
        turn = downward = misplaced = 0.0
        for j in range(count):
            first, end, curve = pending.first[j], pending.end[depth, j], terms.curve[j]
            while first < end and _position(curves, terms, j, first) <= left:
                first += 1
            pending.first[j] = first
            if first < end:
                lowest, highest = curves.rows[curve], curves.rows[curve + 1]
                turned = curves.turn[end + curve] - curves.turn[first + curve]
                turned += OUTWARD * (highest - lowest + 2) * curves.turn[highest + curve]  # The running sum's error.
                turned *= abs(terms.weight[j])
                turn += turned
                downward += (turned + terms.weight[j] * (curves.slope[first + curve] - curves.slope[end + curve])) / 2
                misplaced += OUTWARD * turned * (max(abs(left), abs(right)) + abs(terms.reward[j]))
                inside += end - first
                if end - first > most:
                    most, fullest = end - first, j
        error = misplaced + tent_allowance(inside + count, turn * (right - left))
        bound = max(at_left, at_right) + downward * (right - left) / 4 + error
        if inside == 0 or bound <= max(best, enough) or right - left < _NARROW:
            best = max(best, bound)
        elif (inside <= _KNOTS_PER_TERM * count and error <= accuracy) or depth + 1 == _DEEPEST:
            ends = left, right, at_left, at_right
            best = max(
                best, error + _add_tents(curves, terms, count, pending, depth, ends, inside, enough - error, cells)
            )
        else:
            middle = _position(curves, terms, fullest, pending.first[fullest] + most // 2)
            pending.value[depth + 1] = _locate(curves, terms, count, middle, pending, depth, depth + 1)
            pending.budget[depth + 1] = middle
            depth += 1
            continue
        for j in range(count):
            pending.first[j] = pending.end[depth, j]
        left, at_left, depth = right, at_right, depth - 1
    return best


@merged
def _position(curves: MeasuredCurves, terms: Terms, j: int, knot: int) -> float:
    """The budget at which term j has a knot."""
    return terms.discount[unsigned(j)] * curves.knots[unsigned(knot), 0] - terms.reward[unsigned(j)]


@merged
def _locate(
    curves: MeasuredCurves, terms: Terms, count: int, budget: float, pending: Pending, depth: int, target: int
) -> float:
    """The sum at a budget in the stretch at `depth`. Each term's first knot from there on goes to ``end[target]``."""
    # The weights add up to 0, so any number may be taken from every term. In the own curve's left tail the budget
    # itself is, which then cancels exactly however far out it lies.
    taken = budget if budget < curves.knots[curves.rows[terms.curve[count - 1]], 0] else 0.0
    total = 0.0
    for j in range(count):
        knot, remaining, curve = pending.first[j], pending.end[depth, j] - pending.first[j], terms.curve[j]
        while remaining > 0:
            half = remaining >> 1
            knot += (remaining - half) * (_position(curves, terms, j, knot + half) < budget)
            remaining = half
        pending.end[target, j] = knot
        anchor = min(knot, curves.rows[curve + 1] - 1)
        position, value = _position(curves, terms, j, anchor), terms.discount[j] * curves.knots[unsigned(anchor), 1]
        if knot == curves.rows[curve]:
            value += (budget - taken) - position
        else:
            value += curves.slope[unsigned(knot + curve)] * (budget - position) - taken
        total += terms.weight[j] * value
    return total


@merged
def _add_tents(
    curves: MeasuredCurves,
    terms: Terms,
    count: int,
    pending: Pending,
    depth: int,
    ends: tuple[float, float, float, float],
    inside: int,
    enough: float,
    cells: KinkCells,
) -> float:
    """The greatest sum on the stretch at `depth`, or a bound on it that is under `enough`.

    The kinks are dealt into even cells, and only a cell that may hold the greatest sum has its own sorted.
    Lengths are in cells.
    """
    left, right, at_left, at_right = ends
    totals, latest, kinks, earlier, _ = cells
    size, one = inside // _KNOTS_PER_CELL + 1, unsigned(1)
    density, length = size / (right - left), (right - left) / size
    for cell in range(unsigned(size + 1)):
        totals[cell, 0] = totals[cell, 1] = totals[cell, 2] = 0.0
        latest[cell] = -1
    dealt, opening = unsigned(0), 0.0
    for j in range(count):
        weight, curve = terms.weight[j] * length, unsigned(terms.curve[j])
        discount, reward = terms.discount[j], terms.reward[j]
        for k in range(unsigned(pending.first[j]), unsigned(pending.end[depth, j])):
            place = (discount * curves.knots[k, 0] - reward - left) * density
            kink = weight * (curves.slope[k + curve] - curves.slope[k + curve + one])
            cell = unsigned(int(place))
            part = place - int(place)
            opening += kink * (size - place)
            totals[cell, 0] += kink
            totals[cell, 1] += kink * (1 - part)
            totals[cell, 2] += max(kink, 0.0) * part * (1 - part)
            kinks[dealt, 0], kinks[dealt, 1], earlier[dealt], latest[cell] = part, kink, latest[cell], dealt
            dealt += one
    # `tents` is the sum's height over its chord, and `slope` is the slope of that height.
    chord, tents, slope = (at_right - at_left) / size, 0.0, opening / size
    best, value = max(at_left, at_right), at_left
    for index in range(size):
        cell = unsigned(index)
        tents += slope - totals[cell, 1]
        following = at_left + chord * (index + 1) + tents
        bound = max(value, following) + totals[cell, 2]
        if bound > max(best, enough):
            bound = max(following, value + _greatest_rise(cells, latest[cell], chord + slope))
        best, value, slope = max(best, bound), following, slope - totals[cell, 0]
    return best


@merged
def _greatest_rise(cells: KinkCells, kink: int, slope: float) -> float:
    """The most that the sum rises from a cell's left end, where it has `slope`, to a kink. `kink` is the latest."""
    ordered, count = cells.ordered, 0
    while kink >= 0:
        part, i = cells.kinks[unsigned(kink), 0], count
        while i > 0 and ordered[unsigned(i - 1), 0] > part:
            ordered[unsigned(i), 0], ordered[unsigned(i), 1] = ordered[unsigned(i - 1), 0], ordered[unsigned(i - 1), 1]
            i -= 1
        ordered[unsigned(i), 0], ordered[unsigned(i), 1] = part, cells.kinks[unsigned(kink), 1]
        kink, count = cells.earlier[unsigned(kink)], count + 1
    best = rise = previous = 0.0
    for i in range(count):
        rise += slope * (ordered[i, 0] - previous)
        best, previous, slope = max(best, rise), ordered[i, 0], slope - ordered[i, 1]
    return best
