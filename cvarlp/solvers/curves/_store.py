"""Where curves are kept: in a `Ragged` by node, each list preceded by two numbers that describe it.

Those are the curve's scale, which bounds the numbers that reading it handles, and its ceiling, the
greatest ``u(z) - z``.
"""

import numpy as np

from cvarlp.support._jit import inlined, inner, unsigned
from cvarlp.support._ragged import Ragged, ranges
from cvarlp.support._types import Floats, Ints


@inlined
def stored(curves: Ragged, node: int) -> Floats:
    """The description and then the knots of a node's curve."""
    return curves.data[2 * curves.first[node] - 2 : 2 * curves.last[node]]


@inner
def describe(entry: Floats) -> float:
    """Hold a stored curve's slopes within [0, 1], and write its description. Returns the most that a value moved."""
    x, y, after, scale, moved = entry[-2], entry[-1], 0.0, 0.0, 0.0
    ceiling = y - x
    for i in range(len(entry) - 4, 0, -2):
        run, value = x - entry[unsigned(i)], entry[unsigned(i + 1)]
        if not 0 <= y - value <= run:
            entry[i + 1] = min(y, max(value, y - run))
            value, moved = entry[i + 1], max(moved, abs(entry[i + 1] - value))
        slope = (y - value) / run
        scale = max(scale, abs(y) + max(after, slope) * abs(x))
        x, y, after = entry[unsigned(i)], value, slope
        ceiling = max(ceiling, y - x)
    entry[0], entry[1] = max(scale, abs(y) + max(after, 1.0) * abs(x)), ceiling
    return moved


def from_knots(rows: Ints, knots: Floats) -> Ragged:
    """Node i has ``knots[rows[i] : rows[i + 1]]``, as they are."""
    x, y = knots.T
    with np.errstate(all="ignore"):
        slope = np.append(1.0, np.abs(np.diff(y) / np.diff(x)))
    after = np.append(slope[1:], 0.0)
    slope[rows[:-1]], after[rows[1:] - 1] = 1.0, 0.0
    descriptions = [
        np.maximum.reduceat(part, rows[:-1]) for part in (np.abs(y) + np.maximum(slope, after) * np.abs(x), y - x)
    ]
    places = np.arange(1, len(rows))
    return Ragged(
        rows[:-1] + places,
        rows[1:] + places,
        np.insert(knots, rows[:-1], np.column_stack(descriptions), axis=0).ravel(),
    )


def single_knots(budget: Floats, value: Floats) -> Ragged:
    first = 1 + 2 * np.arange(len(budget))
    return Ragged(
        first, first + 1, np.column_stack([np.abs(value) + np.abs(budget), value - budget, budget, value]).ravel()
    )


def nothing(nodes: int) -> Ragged:
    return Ragged(np.zeros(nodes, np.int64), np.zeros(nodes, np.int64), np.empty(0))


def gathered(size: int, *parts: tuple[Ragged, Ints]) -> Ragged:
    """Curves for `size` nodes: from each part's source, those of its nodes, one after another."""
    result, data, used = nothing(size), [], 0
    for source, nodes in parts:
        count = source.last[nodes] - source.first[nodes] + 1
        # A knot as one complex number moves in one step.
        data.append(source.data.view(complex)[ranges(source.first[nodes] - 1, count)])
        result.last[nodes] = ends = used + np.cumsum(count)
        result.first[nodes], used = ends - count + 1, used + len(data[-1])
    return result._replace(data=np.concatenate(data).view(float))
