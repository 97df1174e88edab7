"""The difference between a sum of curves and another curve, at every knot of any, with nothing thinned or skipped.

It is written in plain arithmetic on arrays, so that it runs compiled on floats and as it is on fractions.
"""

from typing import Any, NamedTuple

from cvarlp.support._jit import shared


class Polylines(NamedTuple):
    """Function i has the knots ``(x[k], y[k])`` for k from ``rows[i]`` up to ``rows[i + 1]``, and a flat right tail."""

    rows: Any
    x: Any
    y: Any
    slope: Any  # Of the left tails. The saved curves have 1, and list none.


class Sums(NamedTuple):
    """Sum i is ``the sum of weight * discount * u((z + reward) / discount)`` over its terms, less the curve `own[i]`.

    Its terms are ``terms[i] : terms[i + 1]``, each of the curve `offset + node`. Only budgets from `low[i]` to
    `high[i]` count, where `bounded[i]` has the bit 1 and the bit 2; with `whole`, only integers do.
    """

    terms: Any
    node: Any
    weight: Any
    reward: Any
    offset: int
    discount: Any
    own: Any
    low: Any
    high: Any
    bounded: Any
    whole: bool


def extremes(curves: Polylines, sums: Sums, scratch: Polylines, least: Any, most: Any) -> None:
    """Write the least and the greatest value of each sum."""
    rows, x, y, slope = scratch
    for i in range(len(sums.own)):
        count = top = 0
        for term in range(sums.terms[i], sums.terms[i + 1] + 1):
            node, weight, discount, reward = (
                sums.own[i],
                0 * sums.discount - 1,
                0 * sums.discount + 1,
                0 * sums.discount,
            )
            if term < sums.terms[i + 1]:
                node, weight, discount, reward = (
                    sums.offset + sums.node[term],
                    sums.weight[term],
                    sums.discount,
                    sums.reward[term],
                )
            for k in range(curves.rows[node], curves.rows[node + 1]):
                x[top], y[top], top = discount * curves.x[k] - reward, weight * discount * curves.y[k], top + 1
            slope[count], rows[count + 1], count = weight, top, count + 1
        for done in range(count - 1):
            _add(scratch, 2 * done, count + done)
        total = 2 * count - 2
        # The tails are flat but for rounding. Add 0, with knots at the other budgets that could be extreme.
        slope[total] = slope[total + 1] = 0 * sums.discount
        top = rows[total + 1]
        if sums.bounded[i] & 1:
            x[top], top = sums.low[i], top + 1
        for k in range(rows[total], rows[total + 1] if sums.whole else 0):
            for budget in x[k] // 1, x[k] // 1 + 1:
                if (top == rows[total + 1] or budget > x[top - 1]) and not (
                    sums.bounded[i] & 2 and budget >= sums.high[i]
                ):
                    x[top], top = budget, top + 1
        if sums.bounded[i] & 2:
            x[top], top = sums.high[i], top + 1
        if top > rows[total + 1]:
            for k in range(rows[total + 1], top):
                y[k] = 0 * sums.discount
            rows[total + 2] = top
            _add(scratch, total, total + 2)
            total += 2
        seen = False
        for k in range(rows[total], rows[total + 1]):
            outside = (sums.bounded[i] & 1 and x[k] < sums.low[i]) or (sums.bounded[i] & 2 and x[k] > sums.high[i])
            if not outside and not (sums.whole and x[k] // 1 != x[k]):
                least[i], most[i] = (min(least[i], y[k]), max(most[i], y[k])) if seen else (y[k], y[k])
                seen = True


@shared
def _add(lines: Polylines, first: int, target: int) -> None:
    """Add the functions `first` and `first + 1`, as the function `target`."""
    rows, x, y, slope = lines
    a, b, top = rows[first], rows[first + 1], rows[target]
    while a < rows[first + 1] or b < rows[first + 2]:
        if b == rows[first + 2] or (a < rows[first + 1] and x[a] <= x[b]):
            at, other, k, a = a, first + 1, b, a + 1
        else:
            at, other, k, b = b, first, a, b + 1
        if k == rows[other + 1]:
            value = y[k - 1]
        elif k == rows[other] or x[k] == x[at]:
            value = y[k] - slope[other] * (x[k] - x[at])
        else:
            value = y[k] - (y[k] - y[k - 1]) * ((x[k] - x[at]) / (x[k] - x[k - 1]))
        if top == rows[target] or x[at] > x[top - 1]:
            x[top], y[top], top = x[at], y[at] + value, top + 1
    rows[target + 1], slope[target] = top, slope[first] + slope[first + 1]
