"""Choosing the knots of a guess from its own shape. No bound rests on this file.

A guess's kinks tell how much it bends. A cell is split if it bends the same way at both ends, by as much as the lesser
of the two says, so that a lone kink splits nothing. Knots that add nothing are dropped. Where a curve still bends at
its last knot, more are added beyond it.
"""

from collections.abc import Callable

import numpy as np

from cvarlp.solvers.curves._store import BYTES_PER_KNOT, Curves, Knots, adopt, describe, free_room, knots_of
from cvarlp.solvers.curves._sums import knots_up_to, slope_before, term_at
from cvarlp.solvers.curves._sweeps import Accuracy
from cvarlp.support._jit import inner, loop, shared
from cvarlp.support._types import Flags, Floats, Ints

MOST_PARTS = 8  # That a cell is split into at once. The next solve shows where more are needed.
ADDED_AT_ENDS = 3  # Knots at each end, at doubling distances. The first is the curve's spread.
_END = 64.0  # The spread, over the stretch on which an end's slope is measured. The last cell may be far narrower.
_NARROW = 8.0  # A cell over the narrowest neighbour that shows how it bends.
_MOVES = 8.0  # A step past an end is off by its move times the kink there. So many moves may add up to the error.
_CUT = 3.0  # Errors, by which cutting off an end may move its tail. A wide cell feigns one; a fit restores a true one.
_CLOSED = 4.0  # An end is cut only so far as it stays this many times short of needing more knots.
_SAG = 0.8  # How far a chord may be from the curve, over the error. The rest of the error is room for checking.
_USELESS = 0.05  # A knot this near the chord of its neighbours, over the error, is dropped.


def on_common_knots(curves: Curves, nodes: Ints, centres: Floats, afford: Callable[[float], None]) -> Curves:
    """The curves of `nodes` on the knots of the one that has most, if all lie within a cell of each other.

    They do in a long life, where a step moves the budget by much less than a cell. On common knots a backup then hardly
    leaves the chords. On different knots each curve adds its noise to the others, and mending that takes very long.
    """
    if len(nodes) < 2:
        return curves
    finest = nodes[(curves.last - curves.first)[nodes].argmax()]
    x = curves.x[curves.first[finest] : curves.last[finest]]
    if len(x) < 2 or np.ptp(centres[nodes]) > np.median(np.diff(x)):
        return curves
    afford(2 * BYTES_PER_KNOT * len(x) * len(nodes))
    ends = curves.x[curves.first[nodes]].min(), curves.x[curves.last[nodes] - 1].max()
    x, own = np.union1d(x, ends), [slice(curves.first[node], curves.last[node]) for node in nodes]
    y = [np.interp(x, curves.x[knots], curves.y[knots]) + np.minimum(x - curves.x[knots.start], 0) for knots in own]
    common = curves._replace(x=np.concatenate([x] * len(nodes)), y=np.concatenate(y))
    common.first[nodes], common.used[0] = len(x) * np.arange(len(nodes)), len(common.x)
    common.last[nodes] = common.first[nodes] + len(x)
    return common


@loop
def split_all(source: Curves, accuracy: Accuracy, moves: Floats, steps: float, target: Curves, widened: Flags) -> None:
    """Put each node's curve in the target, on new knots. The caller has made room.

    By node, `moves` has about how far a step moves the budget, in an episode of so many `steps`.
    """
    for place in range(len(accuracy.nodes)):
        node, error, slant = accuracy.nodes[place], accuracy.errors[place], accuracy.slants[place]
        old = knots_of(source, node)
        spread = max(moves[node] * np.sqrt(steps), _own_spread(old))
        adopt(target, node, _split(old, spread, error / (_MOVES * moves[node]), error, slant, free_room(target)))
        new = knots_of(target, node)
        widened[place] = new.x[0] < old.x[0] or new.x[-1] > old.x[-1]


@loop
def trim(curves: Curves, accuracy: Accuracy) -> None:
    """Drop the knots that lie on a curve's left tail. They would widen the allowance for rounding.

    It also brings each curve's scale and ceiling up to date.
    """
    for place in range(len(accuracy.nodes)):
        node, useless = accuracy.nodes[place], _USELESS * accuracy.errors[place] * (1 + accuracy.slants[place])
        for k in range(curves.first[node] + 1, curves.last[node]):
            if curves.ceiling[node] - (curves.y[k] - curves.x[k]) >= useless:
                break
            curves.first[node] = k
        describe(curves, node)


@inner
def _split(curve: Knots, spread: float, kink: float, error: float, slant: float, out: Knots) -> int:
    """A curve may end where the `kink` between it and its tail is so small, or on the left ``1 + slant`` times that."""
    x, y = curve
    first, last = 0, len(x) - 1
    while first + 1 < last and (y[0] - x[0]) - (y[first + 1] - x[first + 1]) < _CUT * error * (1 + slant):
        if _CLOSED * (1 - _mean_slope(curve, x[first + 1], spread / _END)) > kink * (1 + slant):
            break
        first += 1
    while last - 1 > first and y[-1] - y[last - 1] < _CUT * error:
        if _CLOSED * _mean_slope(curve, x[last - 1], -spread / _END) > kink:
            break
        last -= 1
    count, is_alone = 0, first == last
    if is_alone or 1 - _mean_slope(curve, x[first], spread / _END) > kink * (1 + slant):
        for k in range(ADDED_AT_ENDS, 0, -1):
            distance = (2**k - 1) * spread
            count = _put(out, count, x[first] - distance, y[first] - distance)
    count = _put(out, count, x[first], y[first])
    k = first
    while k < last:
        slope = slope_before(curve, k + 1)
        unit = error * (1 + slant * slope)
        if k + 2 <= last and _is_useless(curve, k + 1, unit):
            k += 2
        else:
            width = x[k + 1] - x[k]
            bend = _lesser(_bend_at_end(curve, k, -width, slope), _bend_at_end(curve, k + 1, width, slope))
            parts = int(min(np.ceil(width * np.sqrt(abs(bend) / (8 * _SAG * unit))), MOST_PARTS))
            for part in range(1, parts):
                run = width * part / parts
                count = _put(out, count, x[k] + run, y[k] + slope * run + bend * run * (width - run) / 2)
            k += 1
        count = _put(out, count, x[k], y[k])
    if is_alone or _mean_slope(curve, x[last], -spread / _END) > kink:
        for k in range(1, ADDED_AT_ENDS + 1):
            count = _put(out, count, x[last] + (2**k - 1) * spread, y[last])
    return count


@shared
def _own_spread(curve: Knots) -> float:
    """Half the mean distance between two returns, if the slopes are the chances of their tails."""
    total = 0.0
    for k in range(1, len(curve.x)):
        total += (curve.y[k] - curve.y[k - 1]) * (1 - slope_before(curve, k))
    return total


@shared
def _mean_slope(curve: Knots, z: float, run: float) -> float:
    rise = 0.0
    for end, sign in (z + run, 1.0), (z, -1.0):
        rise += sign * term_at(curve, 1.0, 0.0, knots_up_to(curve, 1.0, 0.0, end), end)
    return rise / run


@shared
def _is_useless(curve: Knots, k: int, error: float) -> bool:
    """Whether a knot adds nothing. Between two kinks it does: it shows that the curve is straight there."""
    before, after = curve.x[k] - curve.x[k - 1], curve.x[k + 1] - curve.x[k]
    if abs(_bend(curve, k)) * before * after >= 2 * _USELESS * error:
        return False
    return abs(_lesser(_bend(curve, k - 1), _bend(curve, k + 1))) * (before + after) ** 2 < 8 * _SAG * error


@shared
def _lesser(one: float, other: float) -> float:
    return (one if abs(one) < abs(other) else other) if one * other > 0 else 0.0


@shared
def _bend_at_end(curve: Knots, k: int, width: float, slope: float) -> float:
    """The bend at knot `k`, which ends a cell of that `slope`, on its right or, if `width` is negative, on its left.

    The slope of a much narrower neighbour is mostly noise, so a longer stretch stands in for it.
    """
    beyond = k + 1 if width > 0 else k - 1
    if not 0 <= beyond < len(curve.x) or _NARROW * abs(curve.x[beyond] - curve.x[k]) > abs(width):
        return _bend(curve, k)
    return (slope - _mean_slope(curve, curve.x[k], width)) / width


@shared
def _bend(curve: Knots, k: int) -> float:
    """The fall in slope at a knot, over the width that the knot stands for."""
    width = (curve.x[min(k + 1, len(curve.x) - 1)] - curve.x[max(k - 1, 0)]) / 2
    return (slope_before(curve, k) - slope_before(curve, k + 1)) / width


@shared
def _put(out: Knots, count: int, x: float, y: float) -> int:
    """Add a knot, unless rounding has put it on the one before."""
    if count > 0 and x <= out.x[count - 1]:
        return count
    out.x[count], out.y[count] = x, y
    return count + 1
