"""The figures that can be asked for: how narrow each must be, and which expectations would narrow it.

The levels come from an estimate of the distribution. No bound rests on that estimate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._atoms import Interval
from cvarlp.evaluation.distribution._bounds import Bounds
from cvarlp.evaluation.distribution._closing import CHANCE, MEAN, SHORTFALL
from cvarlp.support._types import Floats

RELATIVE = 1e-3  # Of the figure's size.
_CHANCE, _RARE, _RAREST = 1e-3, 0.05, 1e-6  # The width of a chance: absolute, relative if that is less, and the least.
_MISFIT = 0.1  # Of a chance: an estimate that is off by less is left as it is.
_DROP = 0.35  # Of the tolerance: how far under its peak g is sought on either side.


class Histogram(NamedTuple):
    """An estimate of the return's distribution: rising `totals`, and the `mass` of each."""

    totals: Floats
    mass: Floats

    @staticmethod
    def of(totals: Floats, mass: Floats) -> Histogram:
        order = np.argsort(totals, kind="stable")
        order = order[mass[order] > 0]
        return Histogram(totals[order], mass[order] / mass.sum())

    @property
    def mean(self) -> float:
        return float(self.mass @ self.totals)

    @property
    def deviation(self) -> float:
        return math.sqrt(self.mass @ (self.totals - self.mean) ** 2)

    def quantile(self, alpha: float) -> float:
        return float(self.totals[np.searchsorted(np.cumsum(self.mass)[:-1], alpha)])

    def chance(self, level: float) -> float:
        return float(self.mass[self.totals < level].sum())

    def fitted(self, chances: Floats) -> Histogram:
        """Stretched to agree with rows (v, lower, upper) on ``P(R < v)``, since a coarse lattice blurs a steep rise."""
        levels, lower, upper = chances.T
        through = np.append(0, np.cumsum(self.mass))
        own = through[np.searchsorted(self.totals, levels)]
        wrong = np.abs(own - own.clip(lower, upper)) > _MISFIT * np.minimum(upper, 1 - lower) + _RAREST
        if not wrong.any():
            return self
        places = self.totals[np.searchsorted(through[1:-1], (lower + upper) / 2)]
        # A row that agrees holds its place only if it is as narrow as one that does not.
        kept = upper - lower <= (upper - lower)[wrong].max()
        places = np.maximum.accumulate(np.where(wrong, places, levels)[kept])
        return Histogram.of(self.totals + np.interp(self.totals, places, levels[kept] - places), self.mass)

    def tail_mean(self, alpha: float) -> float:
        level = self.quantile(alpha)
        return level + float(self.mass @ np.minimum(self.totals - level, 0.0)) / alpha


class Wanted(NamedTuple):
    """Expectations of one `kind`, at some `levels`, that should each be found within about `gap`.

    A `spacing` of the lattice that is likely to do that, for an episode of one step.
    """

    kind: int
    levels: list[float]
    gap: float
    spacing: float


@dataclass(frozen=True)
class Mean:
    """The mean, to within `tol`, or by default to within a share of its size."""

    tol: float | None = None

    def known(self, bounds: Bounds) -> Interval:
        return bounds.mean

    def guess(self, histogram: Histogram) -> float:
        return histogram.mean

    def allowed(self, size: float) -> float:
        """The widest bracket to accept for a figure of this size."""
        return self.tol or RELATIVE * size

    def wanted(self, histogram: Histogram, bounds: Bounds, allowed: float) -> Wanted:
        return Wanted(MEAN, [0.0], allowed, 4 * _smooth(histogram, allowed))


@dataclass(frozen=True)
class Tail(Mean):
    """The CVaR: the peak of the concave ``g(v) = v + E min(0, R - v) / alpha``.

    Three points bound that peak, if the middle one is highest. One is enough for the lower end alone, `one_sided`; it
    is at the `level`, if that is given. One is also enough once two chances bound the slope of g around it. That way,
    `by_slopes`, suits a policy whose mean jumps at its thresholds, since a chance feels few of those jumps.
    """

    alpha: float = 1.0
    one_sided: bool = False
    level: float | None = None
    by_slopes: bool = False

    def known(self, bounds: Bounds) -> Interval:
        return bounds.tail_mean(self.alpha)

    def guess(self, histogram: Histogram) -> float:
        return histogram.tail_mean(self.alpha)

    def wanted(self, histogram: Histogram, bounds: Bounds, allowed: float) -> Wanted:
        alpha, smooth = self.alpha, _smooth(histogram, allowed)
        drop, (low, high) = _DROP * allowed / (3 if self.by_slopes else 1), bounds.crossing(alpha)
        if self.one_sided:
            level = histogram.quantile(alpha) if self.level is None else self.level
            return Wanted(SHORTFALL, [level], alpha * allowed, 1.4 * smooth)
        if not bounds.shortfalls:  # A first lattice is seldom fine enough, so a cheap one measures what will be.
            return Wanted(SHORTFALL, [histogram.quantile(alpha)], alpha * allowed / 3, 1.1 * smooth)
        if self.by_slopes and math.isfinite(high - low):
            climb, level = min((bounds.climb(level, alpha), level) for level in np.linspace(low, high, 9).tolist())
            if climb < allowed / 2:
                return Wanted(SHORTFALL, [level], alpha * (allowed - climb), smooth)
        # Beyond the totals g goes on straight.
        x = np.concatenate(
            [[histogram.totals[0] - drop], histogram.totals, [histogram.totals[-1] + drop * alpha / (1 - alpha)]]
        )
        g = np.append(0, np.cumsum(np.diff(x) * (1 - np.append(0, np.cumsum(histogram.mass)) / alpha)))
        peak = int(g.argmax())
        left, right = (float(np.interp(drop, g[peak] - g[side], x[side])) for side in (np.s_[peak::-1], np.s_[peak:]))
        if self.by_slopes:
            return Wanted(CHANCE, [left, right], 6 * alpha * drop / (right - left or drop), smooth)
        return Wanted(SHORTFALL, [left, (left + right) / 2, right], alpha * (allowed - drop) / 2, 0.55 * smooth)


@dataclass(frozen=True)
class Quantile(Mean):
    """The VaR, which lies between a level with less than alpha under it and one with more."""

    alpha: float = 1.0

    def known(self, bounds: Bounds) -> Interval:
        return bounds.quantile(self.alpha)

    def guess(self, histogram: Histogram) -> float:
        return histogram.quantile(self.alpha)

    def wanted(self, histogram: Histogram, bounds: Bounds, allowed: float) -> Wanted:
        middle, alpha = self.guess(histogram), self.alpha
        half = max(0.45 * allowed, float(bounds.unit or 0) / 2)
        levels = [middle - half, middle + half]
        gap = min(alpha - histogram.chance(middle - half), histogram.chance(middle + half) - alpha)
        return Wanted(CHANCE, levels, 2 * max(gap, RELATIVE**2 * alpha), min(_smooth(histogram, allowed), half))


@dataclass(frozen=True)
class Chance(Mean):
    """The chance of a return under a level."""

    level: float = 0.0

    def known(self, bounds: Bounds) -> Interval:
        return bounds.chance(self.level)

    def guess(self, histogram: Histogram) -> float:
        return histogram.chance(self.level)

    def allowed(self, size: float) -> float:
        return self.tol or min(max(_RARE * min(size, 1 - size), _RAREST), _CHANCE)

    def wanted(self, histogram: Histogram, bounds: Bounds, allowed: float) -> Wanted:
        # A sample that has missed every rare outcome shows no spread.
        spread = histogram.deviation or max(abs(self.level - histogram.mean), bounds.mean[1] - bounds.mean[0]) or 1.0
        spacing = 4 * spread * max(allowed, _CHANCE) if self.tol is None else 4 * spread * allowed
        return Wanted(CHANCE, [bounds.level_for(self.level)], allowed, max(spacing, spread / 1000))


def _smooth(histogram: Histogram, allowed: float) -> float:
    """Splitting mass adds about the spacing's square to the variance, and moves a tail by that over the spread."""
    return math.sqrt(allowed * max(histogram.deviation, allowed))
