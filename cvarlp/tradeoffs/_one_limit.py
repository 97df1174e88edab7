"""The search over prices for one limit. The plan blends two policies of nearly the same price, from the same budget.

Only judging a policy says whether it meets the limit and what it reaches, so nothing here can make the result wrong.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._plan import Fault
from cvarlp.model._table import owners
from cvarlp.policy._controller import Controller, Rule
from cvarlp.solvers._greedy import mean_bracket
from cvarlp.solvers.curves._tolerance import RELATIVE, Tolerance
from cvarlp.solvers.extremes._bellman import action_values
from cvarlp.tradeoffs._blend import blend
from cvarlp.tradeoffs._limited import Incumbent, refuse, require_reach
from cvarlp.tradeoffs._priced import PricedSolves, Solve

_ROUGH = 20  # Times the default tolerance of a plain solve: that for a policy with too many budgets to follow.
_COARSEST = 200  # In tolerances: the widest gap by which a solve's accuracy is set.
_FIRST_CELLS, _MOST_GROWTH = 512, 64.0
_STRIDE = 4.0  # The factor between the dearest price so far and the next.
_BAN_STRIDE = 30.0  # The same under a ban, where no price is too dear but for its rounding.
_MOST_PRICES, _MOST_IDLE = 40, 5
_MOST_SHARES, _FEW_SHARES = 30, 5  # Blends that are tried, if amounts are exact and if they are estimates.
_FINE = 1e-7  # Of the way between two policies: how closely an exact blend meets the limit.
_SAME = 1e-9  # Relative, between prices or amounts.


class _Point(NamedTuple):
    """A price's policy from one budget, with estimates of its `amount` and of its `value` by the objective."""

    price: float
    amount: float
    value: float
    controller: Controller


class LimitSearch:
    """After `run`, the `best` policy is within `tol` of the bound, if `met`."""

    def __init__(self, priced: PricedSolves, tol: float | None) -> None:
        self._priced, self._task, self._tol, self.best = priced, priced.task, tol, Incumbent(priced)
        (limit,) = priced.limits
        self._level, self._amounts = limit.level, limit.side * priced.model.amounts[limit.quantity]
        self._default = Tolerance(priced.model.core, priced.extremes, [priced.chosen], None, priced.task)
        self._cells, self._is_exact, self.bound = _FIRST_CELLS, True, math.inf
        self._margin = 0.0  # What a policy has to keep clear of the limit, since bounds on its amount are not exact.
        self._points: dict[tuple[int, float], tuple[Solve, float]] = {}
        self._least = require_reach(priced, 0)
        self._frugal = priced.markov(self._least.rule)

    @property
    def tol(self) -> float:
        size = (
            self.bound if self.bound < math.inf else mean_bracket(self._priced.model.core, self._priced.extremes).upper
        )
        return self._tol or self._default.allowed(size, size) * (1 if self._is_exact else _ROUGH)

    @property
    def gap(self) -> float:
        return self.bound - self.best.value

    @property
    def met(self) -> bool:
        return self.gap <= self.tol

    def run(self) -> None:
        priced, best, share = self._priced, self.best, 0.2
        most = best.most(best.trial(self._frugal), 1)
        if not most[0] <= priced.levels[0]:
            refuse(list(priced.limits), -self._least.upper, float(most[0]), False)
        # A rough figure will do: this only gives a search that is stopped something to return.
        best.offer(self._frugal, most, 1, 1e3 * self.tol)
        if priced.bans:
            self._keep_the_ban(share)
            return
        priced.add(np.zeros(1), _ROUGH * self.tol, np.empty(0))
        idle = 0.0
        while idle < _MOST_IDLE:
            before, (bold, safe) = self.gap, self._close_in(share)
            if self.met:
                return
            if not self._meet(bold, safe, share):
                idle += 0.5
                continue
            if self.met:
                return
            idle, share = idle + (self.gap > 0.8 * before), share / 2
            if bold is not None and bold.price < safe.price < math.inf:
                # Off its own paths, each of the two may be far from the best at the price where they tie.
                tie, apart = self._tying_price(bold, safe), (safe.price - bold.price) / 16
                for price in max(tie - apart, bold.price), min(tie + apart, safe.price):
                    priced.add(np.array([price]), share * self.tol, np.array([safe.controller.budget]))

    def _keep_the_ban(self, share: float) -> None:
        """Raise the price until it deters, and strike out whatever banned actions the price's policy has left."""
        priced, best, self.bound = self._priced, self.best, self._priced.peak()[0]
        price = min(self.gap, _BAN_STRIDE * (abs(self.bound) + self.tol / RELATIVE))
        for _ in range(_MOST_IDLE):
            if self.met:
                return
            solve = priced.add(np.array([price]), share * self.tol, np.empty(0))
            self.bound, budget = priced.peak()
            rule = priced.bans[0].imposed(priced.model, solve.controller.rule, self._frugal.rule)
            trial = best.trial(solve.controller._replace(rule=rule, budget=budget))
            with suppress(Fault):  # With no discount, the two rules together may go round a loop.
                self._is_exact &= trial.means.is_exact(_FIRST_CELLS)
                best.offer(trial.controller, best.most(trial, 1), 1, share * self.tol)
            price, share = _BAN_STRIDE * price, share / 2

    def _close_in(self, share: float) -> tuple[_Point | None, _Point]:
        """Try prices until a mixture of two policies seems within a `share` of the tolerance of the bound.

        Returns the one that passes the limit, unless none has to, and the one that keeps to it.
        """
        priced = self._priced
        for _ in range(_MOST_PRICES):
            self.bound, budget = priced.peak()
            self._task.show(f"limited solve: up to {self.gap:.2g} left")
            bold, safe = self._neighbours(budget)
            aim, at = share * self.tol, np.array([budget])
            left = self.bound - self._mixture(bold, safe)
            if left <= 1.5 * aim or self.met:
                break
            left = min(left, _COARSEST * self.tol)
            solves = [priced.solves[point.price,] for point in (bold, safe) if point and point.price < math.inf]
            loose, accuracy = max(solves, key=lambda solve: self._looseness(solve, at)), max(aim, left / 10)
            if bold is None or (self._looseness(loose, at) > left / 2 and self._looseness(loose, at) > accuracy):
                # A solve that was rough at this budget is done again.
                if self._looseness(priced.add(loose.prices, accuracy, at), at) >= self._looseness(loose, at):
                    break
            else:
                price = self._next_price(bold, safe)
                if any(abs(price - point.price) <= _SAME * price for point in (bold, safe)):
                    break
                priced.add(np.array([price]), accuracy, at)
        self.bound = priced.peak()[0]
        return bold, safe

    def _looseness(self, solve: Solve, at: np.ndarray) -> float:
        return float((self._priced.row(solve, at, True) - self._priced.row(solve, at, False))[0])

    def _neighbours(self, budget: float) -> tuple[_Point | None, _Point]:
        """From this budget, the policies of two adjacent prices, of which only the dearer keeps to the limit."""
        priced, at = self._priced, np.array([budget])
        solves = sorted(priced.solves.values(), key=lambda solve: solve.prices[0])
        place = int(np.argmin([priced.row(solve, at, True)[0] for solve in solves]))

        def keeps(place: int) -> bool:
            return self._point(solves[place], budget).amount <= priced.levels[0] - self._margin

        if keeps(place):
            while place >= 0 and keeps(place):
                place -= 1
        else:
            while place + 1 < len(solves) and not keeps(place + 1):
                place += 1
        bold = self._point(solves[place], budget) if place >= 0 else None
        if place + 1 < len(solves):
            return bold, self._point(solves[place + 1], budget)
        assert bold is not None
        return bold, self._thrifty(bold)

    def _point(self, solve: Solve, budget: float) -> _Point:
        controller, key = solve.controller._replace(budget=budget), (id(solve), budget)
        if key not in self._points:
            means = self.best.trial(controller).means
            self._is_exact &= means.is_exact(_FIRST_CELLS)
            self._points[key] = solve, means.estimate(self._amounts, _FIRST_CELLS)
        price, amount = float(solve.prices[0]), self._points[key][1]
        value = self._priced.row(solve, np.array([budget]), False)[0]
        return _Point(price, amount, value + self._priced.gain * price * (amount - self._priced.levels[0]), controller)

    def _thrifty(self, bold: _Point) -> _Point:
        """The policy that acts as `bold` does wherever that keeps the amount at its least, and elsewhere frugally.

        It stands for an infinite price. If `bold` is next to the least itself, it is worth about as much.
        """
        model, rule, frugal = self._priced.model, bold.controller.rule, self._frugal.rule
        table, row, least = model.table, owners(rule.rows), -self._least.lower
        near = bold.amount - least <= 1e-3 * self.tol / max(self._priced.gain * bold.price, 1e-300)
        if model.endless:
            # Steps that add nothing to the amount could make a loop.
            return _Point(math.inf, least, -math.inf, self._frugal._replace(budget=bold.controller.budget))
        values = self._least.values if model.reduction is None else self._least.values[:, model.reduction.node]
        unpaid = table._replace(reward=-self._amounts)
        q = np.array(
            [action_values(unpaid, model.discount, values[t + bool(model.horizon)], False) for t in range(model.layers)]
        )
        own, theirs = (
            q[row // model.size, table.find_pairs(row % model.size, a)] for a in (rule.action, frugal.action[row])
        )
        kept = own >= theirs - 1e-3 * _SAME * np.abs(theirs)
        thrifty = Rule(rule.rows, rule.threshold, np.where(kept, rule.action, frugal.action[row]), rule.probability)
        return _Point(
            math.inf, least, bold.value if near and bold.price else -math.inf, bold.controller._replace(rule=thrifty)
        )

    def _mixture(self, bold: _Point | None, safe: _Point) -> float:
        """The value of the mixture of two policies that just meets the limit."""
        if bold is None or safe.value == -math.inf:
            return safe.value
        return safe.value + (bold.value - safe.value) * max(self._level - safe.amount, 0.0) / (
            bold.amount - safe.amount
        )

    def _tying_price(self, bold: _Point, safe: _Point) -> float:
        return (bold.value - safe.value) / (bold.amount - safe.amount) / self._priced.gain

    def _next_price(self, bold: _Point, safe: _Point) -> float:
        if safe.price < math.inf:
            margin = (safe.price - bold.price) / 50
            return min(max(self._tying_price(bold, safe), bold.price + margin), safe.price - margin)
        if bold.price:
            return _STRIDE * bold.price
        # The first guess is the slope of the line to the policy with the least amount.
        lost = min(max(bold.value - self.best.value, self.tol), 1e6 * (abs(bold.value) + self.tol))
        return lost / max(bold.amount - safe.amount, _SAME * abs(bold.amount), 1e-100) / self._priced.gain / 2

    def _meet(self, bold: _Point | None, safe: _Point, share: float) -> bool:
        """Offer the blend that is certain to keep to the limit, with as little to spare as the tolerance asks.

        Returns False if even the `safe` policy has too little to spare. The next two are then chosen with a margin.
        """
        best, price = self.best, self._priced.gain * (bold.price if bold and safe.price == math.inf else safe.price)
        # The doubt about the amount may cost most of the tolerance that the mixture leaves.
        left = self.tol - min(max(self.bound - self._mixture(bold, safe), 0.0), self.tol / 2)
        room = (self._level + self._least.lower) / 2
        spare = min(2.3 * share * left / max(price, 1e-300), max(room, 0.0))
        for attempt in range(_MOST_IDLE):
            own = safe if bold is None else self._blend(bold, safe, self._level - self._margin, spare / 4)
            trial = best.trial(own.controller)
            means, most = trial.means, best.most(trial, self._cells)
            doubt, is_met = (
                float(most[0]) - own.amount,
                most[0] <= (self._priced.levels[0] if own is safe else self._level),
            )
            is_finest = means.is_exact(self._cells) or self._cells >= means.most_cells
            if not attempt and doubt > spare and not is_finest and not (is_met and own is safe):
                # The doubt falls with the cells' width. What is left after that is mostly the estimate's own error.
                more = min(1.1 * doubt / max(spare, 1e-300), _MOST_GROWTH)
                self._cells, doubt = min(math.ceil(self._cells * more), means.most_cells), doubt / more
            elif is_met:
                best.offer(own.controller, most, self._cells, share * self.tol)
                self._margin /= 2
                return True
            self._margin = max(min(1.2 * doubt, room), 0.0)
            if safe.amount > self._level - self._margin and safe.price < math.inf:
                return False
        return True

    def _blend(self, bold: _Point, safe: _Point, aim: float, within: float) -> _Point:
        """The Illinois method on the bold actions' chance, for an amount just under the `aim`.

        Estimates that are not exact are noisy too, so there one that is `within` so much on either side will do.
        """
        ends, weights, last, found = [(0.0, safe.amount), (1.0, bold.amount)], [1.0, 1.0], -1, safe
        within = min(within, _FINE * (bold.amount - safe.amount)) if self._is_exact else within
        for _ in range(_MOST_SHARES if self._is_exact else _FEW_SHARES):
            if aim - found.amount <= within:
                break
            under, over = (w * abs(amount - aim + within / 2) for w, (_, amount) in zip(weights, ends, strict=True))
            chance = ends[0][0] + (ends[1][0] - ends[0][0]) * under / (under + over)
            controller = blend(safe.controller, bold.controller, chance)
            amount = self.best.trial(controller).means.estimate(self._amounts, _FIRST_CELLS)
            side = int(amount > aim + within * (not self._is_exact))
            found = found if side else safe._replace(amount=amount, controller=controller)
            ends[side], weights[side] = (chance, amount), 1.0
            weights[1 - side] /= 1 + (side == last)
            last = side
        return found
