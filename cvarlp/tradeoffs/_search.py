"""A policy that comes near the bound: a blend of two that are best at nearly the same price, from the same budget.

Only judging it says whether it meets the constraint, so nothing else here can make the result wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation._judge import Judge
from cvarlp.evaluation.distribution._mean import mean_of
from cvarlp.evaluation.distribution._plan import plan_of
from cvarlp.model._table import owners
from cvarlp.policy._controller import Controller, Rule
from cvarlp.support._task import Task
from cvarlp.tradeoffs._dual import Dual

RELATIVE = 2e-3  # Of the mean's size: the default tolerance.
EDGE = 1e-9  # Relative. A level this near the best CVaR counts as met by it, since rounding hides the rest.
_MOST_IDLE = 6
_MOST_PRICES = 25  # In one round.
_MOST_BLENDS = 16


class Candidate(NamedTuple):
    """A policy, a `cvar` that it is certain to reach, and an estimate of its `mean`, which is at least `least_mean`."""

    controller: Controller
    cvar: float
    mean: float
    least_mean: float


class PriceSearch:
    """Once there is a `best`, it meets the constraint, and no policy that does has a mean over `bound`."""

    def __init__(self, dual: Dual, tol: float | None, task: Task) -> None:
        self._dual, self._task, self.bound = dual, task, dual.mean.upper
        self.tol = tol or RELATIVE * max(abs(dual.mean.upper), abs(dual.level) / 10, 1e-100)
        self.best: Candidate | None = None
        self.attainable = -math.inf, math.inf
        self._judged: dict[tuple[float, float], Candidate] = {}

    @property
    def gap(self) -> float:
        return math.inf if self.best is None else max(self.bound - self.best.least_mean, 0.0)

    @property
    def met(self) -> bool:
        return self.gap <= self.tol

    def find_best_cvar(self) -> float | None:
        """As closely as it takes to tell whether it reaches the level. If it does, returns its budget."""
        dual, tol = self._dual, None
        edge = EDGE * max(abs(dual.level), abs(dual.mean.upper))
        for _ in range(5):
            lower, upper, budget = dual.add(math.inf, tol).bracket
            self.attainable, tol = (lower, upper), max((upper - lower) / 30, edge / 4)
            if not lower < dual.level <= upper or upper - lower <= edge:
                break
        return budget if lower >= dual.level - edge and upper >= dual.level else None

    def begin(self) -> None:
        """Leaves no `best` if no policy can be shown to meet the constraint."""
        dual = self._dual
        if dual.alpha == 1:
            self.attainable = dual.mean[:2]
            if dual.mean.lower >= dual.level - EDGE * abs(dual.level):
                self.best = Candidate(dual.controller(0.0, 0.0), *[dual.mean.lower] * 3)
        elif (budget := self.find_best_cvar()) is not None:
            self.best = self._with_mean(dual.controller(math.inf, budget), self.attainable[0], self.tol)

    def run(self) -> None:
        dual, accuracy = self._dual, self.tol / 6
        if dual.alpha == 1 or self._judge(0.0, 0.0, accuracy).cvar >= dual.level:
            return
        idle, blended = 0, False
        while not self.met and idle < _MOST_IDLE:
            before, settled = self.gap, self.lower_the_bound(accuracy)
            if not self.met and (settled or not blended):
                self._blend_near(dual.best_price(dual.peak()[1]) or min(dual.solves), accuracy)
                blended = True
            if self.gap > 0.9 * before:
                idle, accuracy = idle + 1, accuracy / 1.6

    def lower_the_bound(self, accuracy: float) -> bool:
        """Try more prices. True if no other would lower it by much."""
        dual, price = self._dual, None
        dual.found = self.best.least_mean if self.best else dual.level
        for _ in range(_MOST_PRICES):
            if price is not None:
                dual.add(price, accuracy)
            self.bound, budget = dual.peak()
            self._task.show(f"constrained mean: up to {self.gap:.2g} left")
            if self.met or (price := dual.next_price(budget, accuracy)) is None:
                return True
        return False

    def _blend_near(self, price: float, accuracy: float) -> None:
        """Go from `price` to two neighbours on either side of the level, and find the blend of them that meets it."""
        dual, prices = self._dual, [0.0, *sorted(self._dual.solves)]
        within = accuracy / max(price, 0.1) if price < math.inf else accuracy
        budget, at = dual.peak(False, within)[1], prices.index(price)
        step = -1 if self._judge(price, budget, within).cvar >= dual.level else 1
        while 0 <= at + step < len(prices) and (self._judge(prices[at + step], budget, within).cvar >= dual.level) == (
            step < 0
        ):
            at += step
        if self.met or not 0 <= at + step < len(prices):
            return
        cheap, dear = sorted(prices[i] for i in (at, at + step))
        bold, safe = (self._judge(m, budget, within) for m in (cheap, dear))
        self._blend(safe, bold, within)
        if not self.met:
            # They were too far apart. Where they tie, a third policy may beat both.
            tie = (bold.mean - safe.mean) / (safe.cvar - bold.cvar)
            high = dear if dear < math.inf else 16 * max(cheap, 1.0)
            for m in {
                min(max(tie * nudge, cheap + (high - cheap) / 50), high - (high - cheap) / 50) for nudge in (0.97, 1.03)
            }:
                dual.add(m, accuracy)

    def _blend(self, safe: Candidate, bold: Candidate, within: float) -> None:
        """The secant method on the bold action's chance, between one that meets the level and one that fails."""
        level, ends = self._dual.level + within / 8, [(0.0, safe.cvar), (1.0, bold.cvar)]
        weights, last = [1.0, 1.0], -1
        for _ in range(_MOST_BLENDS):
            over, under = (weight * abs(cvar - level) for weight, (_, cvar) in zip(weights, ends, strict=True))
            if self.met or ends[0][1] - level <= within:
                return
            share = ends[0][0] + (ends[1][0] - ends[0][0]) * over / (over + under)
            cvar = self._offer(blend(safe.controller, bold.controller, share), within).cvar
            side = int(cvar < self._dual.level)
            ends[side], weights[side] = (share, cvar), 1.0
            weights[1 - side] /= 1 + (side == last)
            last = side

    def _judge(self, price: float, budget: float, within: float) -> Candidate:
        key = price, budget if price else 0.0
        if key not in self._judged:
            self._judged[key] = self._offer(self._dual.controller(price, budget), within)
        return self._judged[key]._replace(controller=self._judged[key].controller._replace(budget=budget))

    def _offer(self, controller: Controller, within: float) -> Candidate:
        """Judge a policy's CVaR to `within` that, and keep the policy if it is the best so far."""
        dual, task = self._dual, self._task
        judge = Judge(dual.model, plan_of(dual.model, controller), within, task.limits)
        task.child().attempt(lambda child: judge.settle([dual.alpha], child, one_sided=True))
        task.check()
        if not judge.ready:
            return Candidate(controller, -math.inf, dual.mean.upper, -math.inf)
        found = Candidate(controller, judge.known(dual.alpha)[0], judge.mean, judge.known(1)[0])
        if found.cvar >= dual.level:
            if self.bound - found.mean < 0.9 * self.tol < self.bound - found.least_mean:
                found = self._with_mean(controller, found.cvar, self.tol - (self.bound - found.mean))
            if self.best is None or found.least_mean > self.best.least_mean:
                self.best = found
        return found

    def _with_mean(self, controller: Controller, cvar: float, tol: float) -> Candidate:
        lower, _, estimate = mean_of(self._dual.model, controller, self._task, tol)
        return Candidate(controller, cvar, estimate, lower)


def blend(first: Controller, second: Controller, share: float) -> Controller:
    """Wherever the two differ, take the second's action with the chance `share`. Neither may be randomised."""
    rules = first.rule, second.rule
    row, threshold = (
        np.concatenate(parts) for parts in zip(*((owners(r.rows), r.threshold) for r in rules), strict=True)
    )
    order = np.lexsort((threshold, row))
    last = np.append((row[order][1:] != row[order][:-1]) | (threshold[order][1:] != threshold[order][:-1]), True)
    own = order < len(rules[0].action)
    actions = [rule.action[np.cumsum(mask)[last] - 1] for rule, mask in zip(rules, (own, ~own), strict=True)]
    differ, kept = actions[0] != actions[1], order[last]
    both = np.column_stack([np.ones(len(differ), bool), differ])
    chances = np.column_stack([np.where(differ, 1 - share, 1.0), np.full(len(differ), share)])
    rows = np.searchsorted(np.repeat(row[kept], 1 + differ), np.arange(len(rules[0].rows)))
    rule = Rule(rows, np.repeat(threshold[kept], 1 + differ), np.column_stack(actions)[both], chances[both])
    low, high = min(first.tracker.low, second.tracker.low), max(first.tracker.high, second.tracker.high)
    return first._replace(rule=rule, tracker=first.tracker._replace(low=low, high=high))
