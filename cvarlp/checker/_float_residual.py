"""Upper bounds on the residuals of curves, in floats. A residual is a curve's backup less the curve itself."""

from typing import Any, NamedTuple

import numpy as np

from cvarlp.checker._measured_curves import MeasuredCurves
from cvarlp.checker._tents import KinkCells, Pending, Terms, bound_sum, room_for
from cvarlp.support._jit import loop
from cvarlp.support._rounding import MODERATE, OUTWARD, residual_allowance
from cvarlp.support._types import Floats, Ints


class Backups(NamedTuple):
    """Backups of curves. Backup k has the outcomes ``outcomes[k] : outcomes[k + 1]``, each with a `successor` curve.

    It pays ``bonus[k]`` beside them.
    """

    outcomes: Ints
    successor: Ints
    probability: Floats
    reward: Floats
    discount: float
    premium: float
    bonus: Floats


class Comparisons(NamedTuple):
    """The residuals to bound: each is a `backup` less the curve `own`, at the budgets from `low` to `high`."""

    backup: Ints
    own: Ints
    low: Floats
    high: Floats

    def select(self, which: Any) -> "Comparisons":
        return Comparisons(*(column[which] for column in self))


def float_greatest(
    curves: MeasuredCurves, backups: Backups, comparisons: Comparisons, sign: float, harmless: float
) -> tuple[Floats, Floats]:
    """An estimate of each greatest ``sign * residual``, and an allowance that makes it an upper bound.

    Where the two add up to no more than `harmless`, the estimate may be far too high.
    """
    width = int((backups.outcomes[comparisons.backup + 1] - backups.outcomes[comparisons.backup]).max()) + 1
    terms, pending, cells = room_for(width, _most_knots(curves.rows, backups, comparisons))
    found, rounding = np.empty((2, len(comparisons.own)))
    _bound_all(curves, backups, comparisons, sign, harmless, terms, pending, cells, found, rounding)
    return found, rounding


def flat_tails(
    curves: MeasuredCurves, backups: Backups, comparisons: Comparisons, sign: float
) -> tuple[Floats, Floats]:
    """By comparison, a budget, and a bound on ``sign * residual`` beyond it that is sharp however large the rewards.

    A signed residual is one function less another: a backup and the own curve, in some order. Beyond the last knot of
    the second, it is at most the highest value of the first less the last value of the second. That needs no
    arithmetic on budgets.
    """
    last, flat = curves.knots[curves.rows[1:] - 1].T
    first, own = backups.outcomes[:-1], comparisons.own
    if sign > 0:
        split, later, now = last[own], curves.highest[backups.successor], flat[own]
    else:
        ahead = backups.discount * last[backups.successor]
        positions = ahead - backups.reward + OUTWARD * (np.abs(ahead) + np.abs(backups.reward))
        split = np.maximum.reduceat(positions, first)[comparisons.backup]
        later, now = flat[backups.successor], curves.highest[own]
    later, paid = backups.discount * later, backups.premium * backups.reward
    mean, size = (
        np.add.reduceat(backups.probability * term, first)[comparisons.backup]
        for term in (later + paid, np.abs(later) + np.abs(paid))
    )
    width = np.diff(backups.outcomes)[comparisons.backup]
    mean, size = mean + backups.bonus[comparisons.backup], size + np.abs(backups.bonus[comparisons.backup])
    return split, sign * (mean - now) + residual_allowance(width, size + np.abs(now))


@loop
def _most_knots(rows: Ints, backups: Backups, comparisons: Comparisons) -> int:
    """The most knots that the terms of one residual have."""
    most = 0
    for i in range(len(comparisons.own)):
        count = rows[comparisons.own[i] + 1] - rows[comparisons.own[i]]
        for o in range(backups.outcomes[comparisons.backup[i]], backups.outcomes[comparisons.backup[i] + 1]):
            count += rows[backups.successor[o] + 1] - rows[backups.successor[o]]
        most = max(most, count)
    return most


@loop
def _bound_all(
    curves: MeasuredCurves,
    backups: Backups,
    comparisons: Comparisons,
    sign: float,
    harmless: float,
    terms: Terms,
    pending: Pending,
    cells: KinkCells,
    found: Floats,
    rounding: Floats,
) -> None:
    """Fill `found` and `rounding` for `float_greatest`."""
    for i in range(len(comparisons.own)):
        own, count, paid = comparisons.own[i], 0, sign * backups.bonus[comparisons.backup[i]]
        size = curves.scale[own] + abs(paid)
        for o in range(backups.outcomes[comparisons.backup[i]], backups.outcomes[comparisons.backup[i] + 1]):
            curve, chance, reward = backups.successor[o], backups.probability[o], backups.reward[o]
            terms.curve[count], terms.weight[count] = curve, sign * chance
            terms.discount[count], terms.reward[count] = backups.discount, reward
            size += chance * (curves.scale[curve] + (curves.steepest[curve] + backups.premium) * abs(reward))
            count, paid = count + 1, paid + sign * backups.premium * chance * reward
        terms.curve[count], terms.weight[count], terms.discount[count], terms.reward[count] = own, -sign, 1.0, 0.0
        if size < MODERATE:
            rounding[i] = residual_allowance(count, size)
            stretch, enough = (comparisons.low[i], comparisons.high[i]), harmless - rounding[i] - paid
            found[i] = paid + bound_sum(curves, terms, count + 1, stretch, enough, rounding[i] / 2, pending, cells)
        else:
            found[i], rounding[i] = 0.0, np.inf
