"""The greatest value of a weighted sum of curves, in fractions: at every knot of any, with nothing skipped."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple


class Term(NamedTuple):
    """The function ``weight * discount * u((z + reward) / discount)`` of the budget z.

    The curve u joins its `knots`, and has slope 1 before them and slope 0 after.
    """

    weight: Fraction
    discount: Fraction
    reward: Fraction
    knots: Sequence[Sequence[Fraction]]


def exact_greatest(terms: Iterable[Term], low: float, high: float, whole: bool) -> Fraction:
    """The greatest sum of `terms` over the budgets from `low` to `high`, or over the `whole` ones among them.

    The weights must add up to 0, so that both tails are flat. With `whole`, finite limits must be integers.
    """
    value, kinks = Fraction(0), []
    for weight, discount, reward, knots in terms:
        slopes = [Fraction(1), *((y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(knots)), Fraction(0)]
        value += weight * discount * knots[-1][1]
        for (x, _), (before, after) in zip(knots, pairwise(slopes), strict=True):
            kinks.append((discount * x - reward, weight * (before - after)))
    if whole:
        kinks += [(Fraction(math.floor(budget) + up), Fraction(0)) for budget, _ in kinks for up in (0, 1)]
    kinks += [(Fraction(limit), Fraction(0)) for limit in (low, high) if math.isfinite(limit)]
    kinks.sort(key=itemgetter(0), reverse=True)
    # From the right, the kinks add up to the slope, and the slopes to the value.
    slope, previous, values = Fraction(0), kinks[0][0], []
    for budget, kink in kinks:
        value -= slope * (previous - budget)
        slope, previous = slope + kink, budget
        if low <= budget <= high and (budget.denominator == 1 or not whole):
            values.append(value)
    return max(values)
