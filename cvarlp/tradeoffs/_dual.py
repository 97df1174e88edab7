"""An upper bound on the best mean among policies whose CVaR is at least a level c.

Such a policy has ``E min(0, R + z) / alpha - z >= c`` at its own best budget z. So for any price m its mean is at most

    g(m, z) = the best of  E R + m * (E min(0, R + z) / alpha - z - c)

which one solve, with the weight ``1 / (1 + m)`` on the mean, bounds at every z. The bound is the greatest over z of the
least over the prices tried. For one z the problem is a linear program, so enough prices close the gap.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cvarlp.risk._cvar import CVaR
from cvarlp.solution import _constraints
from cvarlp.solvers._answer import Answer
from cvarlp.solvers._proof import Bracket
from cvarlp.solvers.curves._proof import AtStart, CurveProof
from cvarlp.solvers.curves._prove import prove
from cvarlp.solvers.curves._tolerance import Tolerance
from cvarlp.support._rounding import allowance
from cvarlp.support._types import Floats
from cvarlp.tradeoffs._envelope import peak
from cvarlp.tradeoffs._prices import Prices, weight_of

_STRIDE = 4.0  # The factor between the extreme price so far and the next.
_PRICES = 1e-4, 1e7


class Priced(NamedTuple):
    """One solve's curves at the start, and what the upper may be off by.

    `price` is the one that was solved for. A weight near 1 keeps few digits of the price that was asked for.
    """

    price: float
    alpha: float
    lower: AtStart
    upper: AtStart
    error: float

    def surplus(self, level: float, budgets: Floats, upper: bool) -> Floats:
        """``g / m``; at an infinite price, by how much the best tail at these budgets passes the level."""
        curve, alpha = self.upper if upper else self.lower, self.alpha
        values = curve.values_at(budgets)
        rounding = allowance(0, np.abs(values) / alpha + np.abs(budgets) + abs(level))
        return values / alpha - budgets - level + upper * ((self.error + 2 * curve.slack) / alpha + rounding)

    def mean(self, level: float, budgets: Floats, upper: bool) -> Floats:
        """``g``, at a finite price."""
        return self.price * self.surplus(level, budgets, upper)


class _ToleranceAt(Tolerance):
    """A solve is otherwise tight only at its own best budget."""

    budgets: Floats

    def ends(self, proof: CurveProof, objective: CVaR) -> tuple[float, float]:
        lower, upper = super().ends(proof, objective)
        apart = proof.at_start[1].values_at(self.budgets) - proof.at_start[0].values_at(self.budgets)
        return lower, max(upper, lower + (1 - objective.mean_weight) * apart.max(initial=0.0) / objective.alpha)


class Dual:
    """`solves` goes by price. That of an infinite price is for the best CVaR alone."""

    def __init__(self, prices: Prices, level: float) -> None:
        self.prices, self.alpha, self.level = prices, prices.alpha, level
        self.mean = prices.solve(0.0, None).bracket
        self.solves: dict[float, Priced] = {}
        self.saved: list[_constraints.Priced] = []  # Every solve, since a bound may rest on one that was replaced.
        self._tries = Counter[float]()
        self.found = -math.inf  # The mean of some policy that meets the constraint.
        self._whole, self._open = False, np.empty(0)  # `_open` has the budgets at which more may be had.

    def add(self, price: float, tol: float | None) -> Bracket:
        """Solve for a price. `tol` is in units of the mean, or of the CVaR at an infinite price."""
        prices, weight = self.prices, weight_of(price)
        core, extremes, task, chosen = prices.model.core, prices.extremes, prices.task, CVaR(self.alpha, weight)
        tolerance = _ToleranceAt(core, extremes, [chosen], tol and tol * (weight or 1), task)
        tolerance.budgets = self._open
        proof = prove(core, extremes, [chosen], tolerance, task, near=prices.nearest(price))
        task.check()
        assert proof is not None
        # A policy that meets the constraint has a mean of at least the level, and does better if it never idles.
        error = proof.above * (1 if extremes.clock is None else extremes.clock.busy.steps(self.level))
        self._tries[price], self._whole = self._tries[price] + 1, proof.network.whole
        solved = self.alpha / chosen.premium if weight else math.inf
        self.solves[price] = Priced(solved, self.alpha, *proof.at_start, error)
        self.saved.append(_constraints.Priced.of_curves(proof, ()))
        # A blend needs the proof's own policy, from any budget.
        answer = Answer(prices.model, chosen, extremes, proof, "proof", proof.bracket(chosen))
        prices.answers[price] = answer
        return answer.bracket

    def peak(self, upper: bool = True, margin: float = 0.0) -> tuple[float, float]:
        """The bound and its budget. From the lower curves, with a `margin` on the level, it is only an estimate."""
        curves = [solve.upper if upper else solve.lower for solve in self.solves.values()]
        knots = np.concatenate([*(curve.budgets for curve in curves), self._reach()])
        bound, best, budgets, least = peak(lambda at: self._rows(at, upper, margin), knots, self._whole)
        if upper:
            self._open = np.append(budgets[(least > self.found) & np.isin(budgets, knots)], best)
        return bound, best

    def next_price(self, budget: float, wanted: float) -> float | None:
        """A price that may lower the bound at this budget by over `wanted`, if any. g is convex in the price."""
        prices = sorted(price for price in self.solves if price < math.inf)
        if not prices:
            return 1.0
        at = np.array([budget])
        least = self._rows(at, True, 0.0).min()
        for m in prices:
            # A solve that was rough at this budget is worth doing again, if it could be the least here.
            low, high = (float(self.solves[m].mean(self.level, at, upper)[0]) for upper in (False, True))
            if high - low > 2 * wanted and low < least and self._tries[m] < 3:
                return m
        points = [
            (0.0, self.mean.upper),
            *((m, float(self.solves[m].mean(self.level, at, True)[0])) for m in prices),
        ]
        last = max(float(self.solves[math.inf].surplus(self.level, at, True)[0]), 0.0)
        price, depth = _deepest(points, last)
        return price if depth > wanted and _PRICES[0] < price < _PRICES[1] else None

    def best_price(self, budget: float) -> float:
        prices = [0.0, *(price for price in self.solves if price < math.inf)]
        return prices[int(np.argmin(self._rows(np.array([budget]), True, 0.0)[:-1, 0]))]

    def _reach(self) -> Floats:
        """Budgets outside which no tail reaches the level: it is at most -z, and at most ``(z + V) / alpha - z``."""
        low, high = (self.alpha * self.level - self.mean.upper) / (1 - self.alpha), -self.level
        return np.array(
            [math.floor(low) - 1, math.ceil(high) + 1] if self._whole else [low - abs(low) / 8, high + abs(high) / 8]
        )

    def _rows(self, budgets: Floats, upper: bool, margin: float) -> Floats:
        """By price and budget, a bound on the mean. The last row only rules budgets out."""
        rows = [np.full(len(budgets), self.mean.upper)]
        rows += [s.mean(self.level + margin, budgets, upper) for m, s in self.solves.items() if m < math.inf]
        possible = self.solves[math.inf].surplus(self.level + margin, budgets, upper) >= 0
        return np.array([*rows, np.where(possible, np.inf, -np.inf)])


def _deepest(points: Sequence[tuple[float, float]], last_slope: float) -> tuple[float, float]:
    """Where a convex function through `points` can lie farthest under the least of them, and how far."""
    slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(points)]
    least = min(range(len(points)), key=lambda i: points[i][1])
    found = [(_STRIDE * points[-1][0], -slopes[-1] * _STRIDE**2 * points[-1][0] * (least == len(slopes)))]
    for i in {max(least - 1, 0), min(least, len(slopes) - 1)}:
        (left, at_left), (right, at_right) = points[i], points[i + 1]
        after = max(slopes[i + 1] if i + 1 < len(slopes) else last_slope, slopes[i])
        if i == 0:
            found.append((right / _STRIDE, points[least][1] - at_right + after * right))
        elif after > (before := min(slopes[i - 1], slopes[i])):
            cross = (at_right - at_left + before * left - after * right) / (before - after)
            inside = min(max(cross, left + (right - left) / 20), right - (right - left) / 20)
            found.append((inside, points[least][1] - at_left - before * (cross - left)))
    return max(found, key=lambda place: place[1])
