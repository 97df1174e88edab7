"""What has been proved of a return R, and the brackets that follow from it."""

import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from cvarlp.evaluation.distribution._atoms import Interval
from cvarlp.evaluation.distribution._closing import CHANCE, MEAN
from cvarlp.model._totals import in_units, units_to_meet
from cvarlp.support._rounding import WHOLE_RANGE, allowance
from cvarlp.support._types import Floats


@dataclass
class Bounds:
    """R lies in `support`, and is a multiple of `unit` unless that is None. Its mean lies in `mean`, and its standard
    deviation is at most `deviation`.

    `chances` has rows (v, lower, upper) on ``P(R < v)``, and `shortfalls` on ``E min(0, R - v)``.
    """

    support: Interval
    mean: Interval
    unit: Fraction | None
    deviation: float = math.inf
    chances: Floats = field(default_factory=lambda: np.empty((0, 3)))
    shortfalls: list[tuple[float, float, float]] = field(default_factory=list)

    def add(self, kind: int, rows: list[tuple[float, float, float]]) -> None:
        """Take in rows (v, lower, upper) on expectations of one kind."""
        if kind == MEAN:
            self.mean = max(self.mean[0], rows[0][1]), min(self.mean[1], rows[0][2])
        elif kind == CHANCE:
            self._add_chances(np.array(rows))
        elif np.isfinite(rows).all():
            self._add_shortfalls(rows)

    def _add_chances(self, rows: Floats) -> None:
        """The chance rises with the level, so each row also bounds its neighbours."""
        rows = np.concatenate([self.chances, rows])
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        rows[:, 1] = np.maximum.accumulate(rows[:, 1].clip(0))
        rows[:, 2] = np.minimum.accumulate(rows[::-1, 2].clip(None, 1))[::-1]
        self.chances = rows

    def _add_shortfalls(self, rows: list[tuple[float, float, float]]) -> None:
        """Between two levels the shortfall grows by the integral of the chance, which it therefore bounds."""
        self.shortfalls += rows
        level, lower, upper = np.array(sorted(self.shortfalls)).T
        u, v = np.nonzero(level[:, None] < level)
        width, error = level[v] - level[u], allowance(0, 1.0) * np.maximum(-lower[u], -lower[v]).clip(0)
        at_most, at_least = (upper[u] - lower[v] + error) / width, (lower[u] - upper[v] - error) / width
        chances = np.column_stack([level, np.zeros(len(level)), np.ones(len(level))])
        np.maximum.at(chances[:, 1], v, at_least)
        np.minimum.at(chances[:, 2], u, at_most)
        self._add_chances(chances)

    def level_for(self, level: float) -> float:
        """A level with the same chance below it, as far from any return as is known."""
        if self.unit and abs(level) < WHOLE_RANGE * self.unit:
            return (units_to_meet(level, self.unit) - 0.5) * float(self.unit)
        return level

    def chance(self, level: float) -> Interval:
        """``P(R < level)``."""
        (levels, lower, upper), level = self.chances.T, self.level_for(level)
        if not self.support[0] < level <= self.support[1]:
            return (0.0, 0.0) if level <= self.support[0] else (1.0, 1.0)
        below, above = levels <= level, levels >= level
        return float(lower[below].max(initial=0.0)), float(upper[above].min(initial=1.0))

    def quantile(self, alpha: float) -> Interval:
        """The VaR. In a common unit, its ends are totals as they would be typed."""
        low, high = self.crossing(alpha)
        if self.unit and max(-low, high) < WHOLE_RANGE * self.unit:
            # Under that size, rounding leaves a total well within a quarter of a unit of its multiple.
            counts = np.ceil(low / float(self.unit) - 0.25), np.floor(high / float(self.unit) + 0.25)
            low, high = in_units(np.array(counts), self.unit).tolist()
        return low, high

    def crossing(self, alpha: float) -> Interval:
        """Two levels around the least v with ``P(R <= v) >= alpha``; at alpha 0, around the worst return."""
        levels, lower, upper = self.chances.T
        low = float(levels[(upper < alpha) | (upper == 0)].max(initial=self.support[0]))
        high = float(levels[(lower >= alpha) & (lower > 0)].min(initial=math.inf))
        high = min(high, self.support[1])
        if alpha in (0, 1):
            low, high = (max(low, self.mean[0]), high) if alpha else (low, min(high, self.mean[1]))
        return low, high

    def tail_mean(self, alpha: float) -> Interval:
        """The CVaR is the greatest ``g(v) = v + E min(0, R - v) / alpha``, whose slope is ``1 - P(R < v) / alpha``."""
        if alpha in (0, 1):
            return self.mean if alpha else self.crossing(0)
        low, high = self.support[0], min(self.mean[1], self.crossing(alpha)[1])
        fall = self.deviation * math.sqrt((1 - alpha) / alpha)
        low = max(low, self.mean[0] - fall - allowance(0, abs(self.mean[0]) + fall))
        for level, lower, upper in self.shortfalls:
            climb = self.climb(level, alpha)
            low = max(low, level + lower / alpha - allowance(0, abs(level) + abs(lower) / alpha))
            error = allowance(len(self.chances), abs(level) + abs(upper) / alpha + climb)
            high = min(high, level + upper / alpha + climb + error)
        return float(low), float(high)

    def climb(self, level: float, alpha: float) -> float:
        """The most by which g's peak can lie above g at this level."""
        ends = [min([self.support[0], *self.chances[:1, 0]])], [max([self.support[1], *self.chances[-1:, 0]])]
        levels = np.concatenate([ends[0], self.chances[:, 0], ends[1]])
        # Between each two levels, how fast g can rise to the right, and to the left.
        rising = (1 - np.append(0, self.chances[:, 1]) / alpha + allowance(0, 1.0)).clip(0)
        falling = (np.append(self.chances[:, 2], 1) / alpha - 1 + allowance(0, 1.0)).clip(0)
        right, left = np.diff(levels.clip(level)), np.diff(levels.clip(None, level))
        return float(max(right[rising > 0] @ rising[rising > 0], left[falling > 0] @ falling[falling > 0]))
