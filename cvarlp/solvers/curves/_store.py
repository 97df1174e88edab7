"""Curves, and where they are kept.

A curve is a piecewise-linear function of the budget. It is given by its knots, and has slope 1 to their left and
slope 0 to their right. In between its slopes are from 0 to 1. So its left tail is ``z + ceiling`` and its right tail is
a constant, its top. For the true curve of a state with no premium or bonus, those are the best mean and 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvarlp.support._jit import inlined, inner, loop, unsigned
from cvarlp.support._ragged import ranges
from cvarlp.support._types import Floats, Ints

BYTES_PER_KNOT = 16
BYTES_PER_NODE = 32


class Knots(NamedTuple):
    """The rising budgets `x` of one curve's knots and its values `y` there; or a buffer for those."""

    x: Floats
    y: Floats


class Curves(NamedTuple):
    """A curve for each node: the knots ``first[node] : last[node]`` of `x` and `y`. Only ``used[0]`` are taken.

    A curve's `scale` bounds the numbers that reading it handles. Its `ceiling` is the greatest ``u(z) - z``.
    """

    first: Ints
    last: Ints
    x: Floats
    y: Floats
    scale: Floats
    ceiling: Floats
    used: Ints

    @staticmethod
    def empty(nodes: int, knots: int) -> Curves:
        first, last = np.zeros((2, nodes), np.int64)
        scale, ceiling = np.zeros((2, nodes))
        return Curves(first, last, np.empty(knots), np.empty(knots), scale, ceiling, np.zeros(1, np.int64))

    @staticmethod
    def of_single_knots(x: Floats, y: Floats) -> Curves:
        first = np.arange(len(x))
        return Curves(first, first + 1, x.copy(), y.copy(), np.abs(x) + np.abs(y), y - x, np.array([len(x)]))

    @staticmethod
    def of_rows(rows: Ints, knots: Floats) -> Curves:
        """Node i has the (budget, value) rows ``knots[rows[i] : rows[i + 1]]``, as they are."""
        x, y, first, last = knots[:, 0].copy(), knots[:, 1].copy(), rows[:-1], rows[1:]
        with np.errstate(all="ignore"):
            before = np.append(1.0, np.abs(np.diff(y) / np.diff(x)))
        after = np.append(before[1:], 0.0)
        before[first], after[last - 1] = 1.0, 0.0
        scale = np.maximum.reduceat(np.abs(y) + np.maximum(before, after) * np.abs(x), first)
        return Curves(first, last, x, y, scale, np.maximum.reduceat(y - x, first), np.array([len(x)]))

    def as_rows(self, nodes: int) -> tuple[Ints, Floats]:
        """The inverse of `of_rows`, for the first so many nodes."""
        count = self.last[:nodes] - self.first[:nodes]
        places = ranges(self.first[:nodes], count)
        return np.append(0, np.cumsum(count)), np.column_stack([self.x[places], self.y[places]])

    def count(self, nodes: Ints | slice = slice(None)) -> int:
        """The number of knots of those nodes."""
        return int((self.last[nodes] - self.first[nodes]).sum())

    def resize(self, knots: int) -> None:
        """Change the room for knots. It is done in place, since a copy would double the memory for a moment."""
        self.x.resize(knots, refcheck=False)
        self.y.resize(knots, refcheck=False)

    def compact(self) -> None:
        """Free the room of the curves that were replaced."""
        self.used[0] = 0
        copy_curves(self, np.argsort(self.first, kind="stable"), self)


@inlined
def knots_of(curves: Curves, node: int) -> Knots:
    return Knots(curves.x[curves.first[node] : curves.last[node]], curves.y[curves.first[node] : curves.last[node]])


@inlined
def head(buffer: Knots, count: int) -> Knots:
    return Knots(buffer.x[:count], buffer.y[:count])


@inlined
def free_room(curves: Curves) -> Knots:
    """The buffer in which to write a curve that `adopt` will take."""
    return Knots(curves.x[curves.used[0] :], curves.y[curves.used[0] :])


@inner
def adopt(curves: Curves, node: int, count: int) -> float:
    """Make the first `count` knots of the free room the node's curve. Returns what `describe` does."""
    curves.first[node] = curves.used[0]
    curves.used[0] += count
    curves.last[node] = curves.used[0]
    return describe(curves, node)


@inner
def describe(curves: Curves, node: int) -> float:
    """Hold a curve's slopes within [0, 1], and note its scale and ceiling. Returns the most that a value was moved."""
    x, y = knots_of(curves, node)
    last = len(x) - 1
    scale, ceiling, moved, slope_after = 0.0, y[last] - x[last], 0.0, 0.0
    for right in range(last, 0, -1):
        k, left = unsigned(right), unsigned(right - 1)
        run, rise = x[k] - x[left], y[k] - y[left]
        if not 0 <= rise <= run:
            held = min(y[k], max(y[left], y[k] - run))
            moved, y[left], rise = max(moved, abs(held - y[left])), held, y[k] - held
        slope = rise / run
        scale = max(scale, abs(y[k]) + max(slope, slope_after) * abs(x[k]))
        ceiling, slope_after = max(ceiling, y[left] - x[left]), slope
    curves.scale[node], curves.ceiling[node] = max(scale, abs(y[0]) + max(slope_after, 1.0) * abs(x[0])), ceiling
    return moved


@inner
def hold_slopes(curve: Knots, side: float) -> float:
    """Move values towards the `side` until the slopes are within [0, 1]. Returns the most that one was moved."""
    x, y = curve
    most = 0.0
    for k in range(1, len(x)):
        limit = y[k - 1] if side > 0 else y[k - 1] + (x[k] - x[k - 1])
        if side * (limit - y[k]) > 0:
            most, y[k] = max(most, abs(limit - y[k])), limit
    for right in range(len(x) - 1, 0, -1):
        k, left = unsigned(right), unsigned(right - 1)
        limit = y[k] - (x[k] - x[left]) if side > 0 else y[k]
        if side * (limit - y[left]) > 0:
            most, y[left] = max(most, abs(limit - y[left])), limit
    return most


@loop
def copy_curves(source: Curves, nodes: Ints, target: Curves) -> None:
    """Put the curves of `nodes` in the target's free room, in that order. The caller has made room."""
    for node in nodes:
        x, y = knots_of(source, node)
        to_x, to_y = free_room(target)
        for k in range(len(x)):
            to_x[k], to_y[k] = x[k], y[k]
        target.first[node], target.last[node] = target.used[0], target.used[0] + len(x)
        target.scale[node], target.ceiling[node] = source.scale[node], source.ceiling[node]
        target.used[0] += len(x)


@inner
def apart(ours: Knots, theirs: Knots, slant: float) -> tuple[float, float]:
    """The least and the greatest distance by which one curve lies above another, over the knots of the first.

    A distance of 1 is a move of 1 upwards and `slant` to the left. In the coordinate ``x + slant * y`` it is vertical.
    """
    least, most, j, count = np.inf, -np.inf, 0, len(theirs.x)
    from_x, from_y, across, up = theirs.x[0], theirs.y[0], 1 / (1 + slant), 1 / (1 + slant)
    reach = from_x + slant * from_y
    for i in range(len(ours.x)):
        x, y = ours.x[i], ours.y[i]
        if x + slant * y > reach:
            while x + slant * y > reach:
                j += 1
                reach = theirs.x[unsigned(j)] + slant * theirs.y[unsigned(j)] if j < count else np.inf
            from_x, from_y, across, up = theirs.x[unsigned(j - 1)], theirs.y[unsigned(j - 1)], 1.0, 0.0
            if j < count:
                run, rise = theirs.x[unsigned(j)] - from_x, theirs.y[unsigned(j)] - from_y
                across, up = run / (run + slant * rise), rise / (run + slant * rise)
        distance = (y - from_y) * across - (x - from_x) * up
        least, most = min(least, distance), max(most, distance)
    return least, most
