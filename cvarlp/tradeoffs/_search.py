"""A policy that meets a constraint on the CVaR, and comes near the bound on its mean.

Where the frontier is smooth, the policy of some price does. Where it has a corner, a blend of two does, which are best
at nearly the same price, from the same budget. Only its certain figures make a policy the result, so nothing else here
can make that wrong.
"""

import math

from cvarlp.policy._controller import Controller
from cvarlp.solvers._answer import conclude
from cvarlp.tradeoffs._blend import blend
from cvarlp.tradeoffs._dual import Dual
from cvarlp.tradeoffs._prices import Point, tying_price

RELATIVE, OF_SPREAD = 2e-3, 0.01  # The default tolerance is the less of these shares of the mean's size and the spread.
EDGE = 1e-9  # Relative. A level this near the best CVaR counts as met by it, since rounding hides the rest.
_MOST_IDLE = 6
_MOST_PRICES = 25  # In one round.
_MOST_STEPS = 8  # Along the frontier, before blends are tried.
_MOST_BLENDS = 20
_WORK = 2e10  # For one figure of one policy.


class Search:
    """Once there is a `best`, it meets the constraint, and no policy that does has a mean over `bound`."""

    def __init__(self, dual: Dual, tol: float | None) -> None:
        self._dual, self._prices, self._task, self.bound = dual, dual.prices, dual.prices.task, dual.mean.upper
        size = max(abs(dual.mean.upper), abs(dual.level) / 10, 1e-100)
        self.tol = tol or min(RELATIVE * size, OF_SPREAD * self._prices.spread())
        self.best: Point | None = None
        self.attainable = -math.inf, math.inf
        self._judged: dict[tuple[float, float], Point] = {}

    @property
    def gap(self) -> float:
        return math.inf if self.best is None else max(self.bound - self.best.least_mean, 0.0)

    @property
    def met(self) -> bool:
        return self.gap <= self.tol

    def find_best_cvar(self) -> Controller | None:
        """Find the best CVaR as closely as it takes to tell whether it reaches the level. If so, return its policy."""
        dual, prices, level = self._dual, self._prices, self._dual.level
        edge, tol = EDGE * max(abs(level), abs(dual.mean.upper)), OF_SPREAD * prices.spread()
        for _ in range(8):
            dual.add(math.inf, tol)
            # The safest policy may be certain of more than the curves are.
            own = prices.answers[math.inf]
            answer = conclude(own.model, own.objective, own.extremes, own.proof)
            self.attainable = lower, upper = answer.bracket[:2]
            if not lower < level <= upper or upper - lower <= edge:
                break
            tol = max(min(tol, upper - lower) / 20, edge / 4)
        if lower >= level - edge and upper >= level:
            return (own if answer.source == "proof" else answer).controller
        return None

    def begin(self) -> None:
        """Leaves no `best` if no policy can be shown to meet the constraint."""
        dual = self._dual
        if dual.alpha == 1:
            self.attainable = lower, _ = dual.mean[:2]
            if lower >= dual.level - EDGE * abs(dual.level):
                self.best = Point(0.0, lower, lower, lower, self._prices.answers[0.0].controller)
        elif (safest := self.find_best_cvar()) is not None:
            # A mean is never under its CVaR, so there is a result even if the search is stopped here.
            lower = self.attainable[0]
            self.best = Point(math.inf, lower, lower, lower, safest)
            judge = self._prices.judge(safest)
            self._prices.narrow(judge, 1.0, max(self.tol / 2, OF_SPREAD * self._prices.spread()), _WORK / 100)
            self.best = self.best._replace(mean=judge.mean, least_mean=max(judge.tail_mean(1)[0], self.best.cvar))

    def run(self) -> None:
        dual, accuracy = self._dual, self.tol / 5
        if dual.alpha == 1 or self.met:
            return
        self._follow_the_frontier(accuracy)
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
        for _ in range(_MOST_PRICES):
            if price is not None:
                dual.add(price, accuracy)
            budget = self._review()
            if self.met or (price := dual.next_price(budget, accuracy)) is None:
                return True
        return False

    def _review(self) -> float:
        """Update the bound, and return its budget."""
        self._dual.found = self.best.least_mean if self.best else self._dual.level
        self.bound, budget = self._dual.peak()
        self._task.show(f"constrained mean: up to {self.gap:.2g} left")
        return budget

    def _follow_the_frontier(self, accuracy: float) -> None:
        """Close in on the level from both ends with the policies of single prices, while new ones turn up."""
        dual, prices, safe = self._dual, self._prices, self.best
        assert safe is not None
        bold = self._keep(prices.point(0.0, max(self.tol, OF_SPREAD * prices.spread())))
        for _ in range(_MOST_STEPS):
            if self.met or bold.cvar >= dual.level or not (bold.mean > safe.mean and safe.cvar > bold.cvar):
                return
            price = self._aim(safe, bold, accuracy)
            dual.add(price, accuracy)
            self._review()
            # Only a policy near the level has to be judged closely.
            point = prices.point(price, max(self.tol, (bold.mean - safe.mean) / 20) / min(price, 1.0))
            doubt = 2 * (point.mean - point.least_mean) / price
            if point.cvar + doubt >= dual.level and point.mean + doubt * price >= self.bound - self.tol:
                point = prices.point(price, 0.6 * self.tol / min(price, 1.0), _WORK)
            elif point.cvar < dual.level <= point.cvar + doubt:
                point = point._replace(least_mean=-math.inf, cvar=point.cvar + doubt / 2)
            self._keep(point)
            margin = (safe.cvar - bold.cvar) / 100
            if not bold.cvar + margin < point.cvar < safe.cvar - margin:
                return
            safe, bold = (point, bold) if point.cvar >= dual.level else (safe, point)

    def _aim(self, safe: Point, bold: Point, accuracy: float) -> float:
        """The price at which a smooth frontier through two points would just clear the level.

        Their tying price is its slope halfway, and their own prices are its slopes at the ends.
        """
        tie = tying_price(safe, bold)
        share = min((self._dual.level + 2 * accuracy / tie - bold.cvar) / (safe.cvar - bold.cvar), 0.95)
        end = max(bold.price, tie / 4) if share < 0.5 else min(safe.price, 4 * tie)
        return tie * (end / tie) ** abs(2 * share - 1)

    def _blend_near(self, price: float, accuracy: float) -> None:
        """Go from `price` to two neighbours on either side of the level, and find the blend of them that meets it."""
        dual, prices = self._dual, [0.0, *sorted(self._dual.solves)]
        within = accuracy / max(price, 0.1) if price < math.inf else accuracy
        budget, at = dual.peak(False, within)[1], prices.index(price)

        def meets(place: int) -> bool:
            return self._judge(prices[place], budget, within).cvar >= dual.level

        step = -1 if meets(at) else 1
        while 0 <= at + step < len(prices) and meets(at + step) == (step < 0):
            at += step
        if self.met or not 0 <= at + step < len(prices):
            return
        cheap, dear = sorted(prices[i] for i in (at, at + step))
        bold, safe = (self._judge(m, budget, within) for m in (cheap, dear))
        self._blend(safe, bold, within)
        if not self.met:
            # They were too far apart. Where they tie, a third policy may beat both.
            tie, high = tying_price(safe, bold), dear if dear < math.inf else 16 * max(cheap, 1.0)
            margin = (high - cheap) / 50
            for m in {min(max(tie * nudge, cheap + margin), high - margin) for nudge in (0.97, 1.03)}:
                dual.add(m, accuracy)

    def _blend(self, safe: Point, bold: Point, within: float) -> None:
        """The secant method on the bold action's chance, between one that meets the level and one that fails."""
        level, ends = self._dual.level + within / 8, [(0.0, safe.cvar), (1.0, bold.cvar)]
        before = math.inf
        for _ in range(_MOST_BLENDS):
            (low, over), (high, under) = ((share, abs(cvar - level)) for share, cvar in ends)
            if self.met or ends[0][1] - level <= within / 8 or (high - low) * (bold.mean - safe.mean) < self.tol / 20:
                return
            # The CVaR can be flat over most shares. So bisection follows a step that has not halved the range.
            slow, before = high - low > before / 2 or under == math.inf, high - low
            share = low + (high - low) * (0.5 if slow else over / (over + under))
            cvar = self._offer(safe.price, blend(safe.controller, bold.controller, share), within).cvar
            ends[int(cvar < self._dual.level)] = share, cvar

    def _judge(self, price: float, budget: float, within: float) -> Point:
        key, controller = (
            (price, budget if price else 0.0),
            self._prices.answers[price].controller._replace(budget=budget),
        )
        if key not in self._judged:
            self._judged[key] = self._offer(price, controller, within)
        return self._judged[key]._replace(controller=self._judged[key].controller._replace(budget=budget))

    def _offer(self, price: float, controller: Controller, within: float) -> Point:
        """Judge a policy's CVaR to `within` that, and its mean as closely as can matter."""
        judge, narrow, alpha = self._prices.judge(controller), self._prices.narrow, self._dual.alpha
        narrow(judge, alpha, 2 * within, _WORK)
        narrow(judge, 1.0, self.tol, _WORK / 100)
        left = self.bound - judge.mean
        if left < 0.9 * self.tol and 0 < self._dual.level - judge.tail_mean(alpha)[0] < 2 * within:
            narrow(judge, alpha, within / 2, _WORK)  # This policy would end the search, if it met the level.
        cvar = judge.tail_mean(alpha)[0]
        if cvar >= self._dual.level and left < 0.9 * self.tol < self.bound - judge.tail_mean(1)[0]:
            narrow(judge, 1.0, self.tol - left, _WORK)
        return self._keep(Point(price, judge.mean, judge.tail_mean(1)[0], cvar, controller))

    def _keep(self, point: Point) -> Point:
        """Make a policy the best so far, if it is."""
        if point.cvar >= self._dual.level and (self.best is None or point.least_mean > self.best.least_mean):
            self.best = point
        return point
