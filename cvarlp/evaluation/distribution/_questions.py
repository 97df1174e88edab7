"""What a survey is asked: for each kind of figure, how narrow it must be and which levels would narrow it.

The first levels come from a few rollouts, and later ones from the bounds at the earlier ones.
"""

import math
from collections.abc import Callable

import numpy as np

from cvarlp.evaluation.distribution._closing import CHANCE, MEAN, PROBES, SHORTFALL, Probe
from cvarlp.evaluation.distribution._facts import Facts, Interval
from cvarlp.support._types import Floats

RELATIVE = 1e-3  # Of the figure's size.
_CHANCE, _RARE, _RAREST = 1e-3, 0.05, 1e-6  # The width of a chance: absolute, relative if that is less, and the least.
_DEAR = 2e7  # Work beyond which the mean settles for `_ROUGH`, and a CVaR asks for a ceiling.
_ROUGH = 5  # Times the default tolerance.
_DROP = 0.4  # Of the tolerance: how far under its peak g is sought on either side.


class Question:
    """The mean. A figure under `size` counts as that large. The `work` is what has been done, or is about to be."""

    episodes = 0

    def __init__(self, tol: float | None = None, *, settling: bool = True) -> None:
        self.tol, self.settling, self.size, self.work = tol, settling and tol is None, 1e-100, 0.0

    def excess(self, facts: Facts) -> float:
        """The width of the bracket, over what it has to come to."""
        return (facts.mean[1] - facts.mean[0]) / self._for_mean(facts.mean)

    def begin(self, facts: Facts, returns: Floats) -> None:
        """Take note of the sorted returns of some rollouts."""

    def probe(self, facts: Facts) -> Probe:
        """With these weights, each gap should come to about 1."""
        weights = np.append(1 / self._for_mean((facts.likely_mean,) * 2), np.zeros(PROBES - 1))
        return Probe(np.full(PROBES, MEAN), np.zeros(PROBES), weights)

    def review(self, facts: Facts, bounds: Floats) -> None:
        """Take note of a round's bounds: a lower and an upper one for each expectation."""

    def allowed(self, ends: Interval) -> float:
        return self.tol or RELATIVE * max(ends[0], -ends[1], self.size)

    def _for_mean(self, ends: Interval) -> float:
        return self.allowed(ends) * (_ROUGH if self.settling and self.work > _DEAR else 1)


class _AtAlpha(Question):
    def __init__(self, alpha: float, tol: float | None = None) -> None:
        super().__init__(tol)
        self.alpha, self.episodes = alpha, int(min(400 / alpha, 100_000)) + 2000


class Tail(_AtAlpha):
    """The CVaR, and the mean with it. Three points of the concave g bound its peak, if the middle one is highest.

    The outer ones are `left` and `right` of the `middle`, and should be about `drop` lower. One point will do under a
    `ceiling`, which for a tolerance gives a bound on the best CVaR of any policy: that of the policy's own `aim`, if it
    was solved for this alpha. A tail that is `one_sided` needs only the lower end, and one point too.
    """

    def __init__(
        self,
        alpha: float,
        tol: float | None,
        aim: float,
        ceiling: Callable[[float], float] | None = None,
        one_sided: bool = False,
    ) -> None:
        super().__init__(alpha, tol)
        self.aim, self.ceiling, self.one_sided = aim, ceiling, one_sided
        self.alone = 0.0  # The gap that the middle point may have, if it is the only one.
        self.gap = math.inf
        # The lower bounds are concave, so their chords lose little: most of a gap is on the other side.
        self._leeway = 2 if tol is None else 1

    def excess(self, facts: Facts) -> float:
        return max(self._own(facts), super().excess(facts))

    def begin(self, facts: Facts, returns: Floats) -> None:
        count, peak = len(returns), _rank(returns, self.alpha)
        tail = returns[: peak + 1]
        # A tail that few rollouts reach is only roughly placed.
        noise = 2 * float(tail.std() if peak > 10 else returns.std()) / max(self.alpha * count, 1)
        self.drop = max(_DROP * self.allowed((float(tail.mean()),) * 2), noise)
        # Beyond the returns g is taken to go on straight, but not for ever.
        beyond = returns[-1] - returns[0] + self.drop
        x = np.concatenate([[returns[0] - beyond], returns, [returns[-1] + beyond]])
        g = np.append(0, np.cumsum(np.diff(x) * (1 - np.arange(count + 1) / count / self.alpha)))
        self.middle, under = float(returns[peak]), g[peak + 1] - g
        self.left = self.middle - float(np.interp(self.drop, under[peak + 1 :: -1], x[peak + 1 :: -1]))
        self.right = float(np.interp(self.drop, under[peak + 1 :], x[peak + 1 :])) - self.middle
        if peak < 3:
            self.right = self.left
        self.expected = self.allowed((float(tail.mean()),) * 2)
        reach = 2 if noise > _DROP * self.expected / 4 else 1
        if not self.middle - reach * self.left <= self.aim <= self.middle + reach * self.right:
            self.aim, self.ceiling = self.middle, None
        if self.one_sided:
            self.alone = 0.95 * self._leeway * self.expected

    def probe(self, facts: Facts) -> Probe:
        if self.ceiling is not None and self.work > _DEAR:
            facts.ceilings[self.alpha] = self.ceiling(_DROP * self.expected)
            self.ceiling, self.alone = None, 0.8 * self.expected
        least = 1e-13 * abs(self.middle) + 1e-200
        self.left, self.right = max(self.left, least), max(self.right, least)
        levels = np.array([0, self.middle - self.left, self.middle, self.middle + self.right])
        mean = super().probe(facts).weight[0]
        weights = np.array([mean, *[1.2 / self.alpha / self.drop] * 3])
        if self.alone:
            levels[1:], weights[1:] = self.aim, (0, 1 / self.alpha / self.alone, 0)
        return Probe(np.array([MEAN, *[SHORTFALL] * 3]), levels, weights)

    def review(self, facts: Facts, bounds: Floats) -> None:
        g = np.array([-self.left, 0, self.right])[:, None] + bounds[1:] / self.alpha
        gaps, (low, high) = g[:, 1] - g[:, 0], facts.quantile(self.alpha)
        self.gap = float(gaps[1])
        if self._own(facts) <= 1:
            return
        if self.alone:
            lower, upper = facts.tail_mean(self.alpha)
            hopeless = not self.one_sided and upper - self.aim - g[1, 1] > 0.8 * self.allowed((lower, upper))
            self.alone *= 0.0 if hopeless else 1.0 if self.gap > self.alone else 0.6
            return
        if g[0, 0] > g[1, 1]:
            self.middle, self.left, self.right = self.middle - self.left, 3 * self.left, self.left
        elif g[2, 0] > g[1, 1]:
            self.middle, self.left, self.right = self.middle + self.right, self.right, 3 * self.right
        elif gaps.max() > self.drop:
            return
        elif low < self.middle - 4 * self.left or high > self.middle + 4 * self.right:
            # One side is too flat to hold the peak in.
            self.left *= 1 if low >= self.middle - 4 * self.left else 1 + min(self.drop / self._least(gaps), 3)
            self.right *= 1 if high <= self.middle + 4 * self.right else 1 + min(self.drop / self._least(gaps), 3)
            self.drop *= 0.8
        else:
            self.left, self.right = self.left / 2, self.right / 2
            self.drop = max(float(np.min(g[1].mean() - g[::2].mean(axis=1))) / 3, self.drop / 4)
        # A point beyond the proved range of the peak would tell nothing new.
        self.middle = min(max(self.middle, low), high)
        if self.middle - self.left <= low < self.middle and g[0, 0] > g[1, 1]:
            self.left = (self.middle - low) / 2
        if self.middle < high <= self.middle + self.right and g[2, 0] > g[1, 1]:
            self.right = (high - self.middle) / 2

    def _least(self, gaps: Floats) -> float:
        return max(float(gaps.max()) * 3, 1e-300)

    def _own(self, facts: Facts) -> float:
        low, high = ends = facts.tail_mean(self.alpha)
        if self.one_sided:
            return self.gap / self._leeway / self.allowed((low, low)) if low > -math.inf else math.inf
        return (high - low) / self.allowed(ends)


class Quantile(_AtAlpha):
    """The VaR lies between a level `a` with less than alpha under it, and one `b` with more, by about `margin`."""

    def excess(self, facts: Facts) -> float:
        low, high = ends = facts.quantile(self.alpha)
        return (high - low) / self.allowed(ends)

    def begin(self, facts: Facts, returns: Floats) -> None:
        alpha, count = self.alpha, len(returns)
        self.margin = min(3 * math.sqrt(alpha / count), alpha / 2)
        a, b = (float(returns[_rank(returns, alpha + side * self.margin)]) for side in (-1, 1))
        # A level that is itself a return would leave that return's whole chance in doubt.
        self._place(facts, a - 0.3 * self.allowed((a, a)), b + 0.3 * self.allowed((b, b)))
        self.gap = math.inf

    def probe(self, facts: Facts) -> Probe:
        weights = np.array([1, 1, 0, 0]) / 1.5 / self.margin
        return Probe(np.full(PROBES, CHANCE), np.array([self.a, self.b, self.a, self.b]), weights)

    def review(self, facts: Facts, bounds: Floats) -> None:
        alpha, width, (at_a, at_b) = self.alpha, self.b - self.a, bounds[:2].mean(axis=1)
        gap = float((bounds[:2, 1] - bounds[:2, 0]).max())
        stalled, self.gap = abs(gap - self.gap) < 0.05 * gap, gap
        if bounds[0, 0] >= alpha:
            self._place(facts, self.a - 3 * width, self.a)
        elif bounds[1, 1] < alpha:
            self._place(facts, self.b, self.b + 3 * width)
        elif stalled or gap < 3 * self.margin or gap < (at_b - at_a) / 2:
            rise = max(at_b - at_a, gap, 1e-300)
            middle = self.a + width * min(max((alpha - at_a) / rise, 0.0), 1.0)
            half = width * min(max(0.3 * gap / rise, 0.15), 0.75)
            decided = bounds[0, 1] < alpha <= bounds[1, 0]
            self._place(facts, middle - half, middle + half)
            even = rise * (self.b - self.a) / width / 2  # The margin if the chance rises evenly.
            self.margin = max(min(self.margin, even if decided else min(even, gap / 3)), self.margin / 16, 1e-13)

    def _place(self, facts: Facts, a: float, b: float) -> None:
        """Keep inside what is proved, and as far apart as is allowed."""
        low, high = facts.quantile(self.alpha)
        a, b = min(max(a, low), high), min(max(b, low), high)
        a, b = a + (b - a) / 3 * (a == low), b - (b - a) / 3 * (b == high)
        half = max((b - a) / 2, 0.48 * self.allowed((a, b)), 1e-13 * abs(a))
        middle = min(max((a + b) / 2, low + half), high - half)
        self.a, self.b = middle - half, middle + half


class Chance(Question):
    def __init__(self, level: float, tol: float | None = None) -> None:
        super().__init__(tol)
        self.level = level

    def excess(self, facts: Facts) -> float:
        low, high = ends = facts.chance(self.level)
        return (high - low) / self.allowed(ends)

    def probe(self, facts: Facts) -> Probe:
        weights = np.append(1 / self.allowed(facts.chance(self.level)), np.zeros(PROBES - 1))
        return Probe(np.full(PROBES, CHANCE), np.full(PROBES, facts.level_for(self.level)), weights)

    def allowed(self, ends: Interval) -> float:
        return self.tol or min(max(_RARE * min(ends[1], 1 - ends[0]), _RAREST), _CHANCE)


def _rank(returns: Floats, chance: float) -> int:
    return min(max(math.ceil(chance * len(returns)) - 1, 0), len(returns) - 1)
