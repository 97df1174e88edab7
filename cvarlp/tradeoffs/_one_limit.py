"""The search over prices for one limit. The plan blends two policies of nearly the same price, from the same budget.

Only judging a policy says whether it meets the limit and what it reaches, so nothing here can make the result wrong.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._plan import Fault
from cvarlp.evaluation.limited._trial import CurveTrial, Trial
from cvarlp.model._table import owners
from cvarlp.policy._controller import Controller, Rule
from cvarlp.solvers.curves._tolerance import RELATIVE, Tolerance
from cvarlp.solvers.extremes._bellman import action_values
from cvarlp.tradeoffs._blend import blend
from cvarlp.tradeoffs._limited import Incumbent, refuse, require_reach
from cvarlp.tradeoffs._priced import PricedSolves, Solve

_ROUGH = 20  # Times the default tolerance of a plain solve: that for a policy with too many budgets to follow.
_COARSEST = 0.04  # Of the answer's size: the roughest solve.
_FINER = 4  # Times the usual bins: an estimate that shows how far off the usual ones are.
_SPARED = 1.5  # Shares of the tolerance that go to keeping clear of the limit.
_MOST_SPARE = 0.02  # Of the way from the limit to the least amount.
_STRIDE = 4.0  # The factor between the dearest price so far and the next.
_APART = 1.1  # Between two prices: beyond this factor, a rough solve is replaced by one at a price nearer the other.
_BAN_STRIDE = 30.0  # The same under a ban, where no price is too dear but for its rounding.
_MOST_PRICES, _MOST_IDLE = 40, 5
_MOST_SHARES, _FEW_SHARES = 30, 10  # Blends that are tried, if amounts are exact and if they are estimates.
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
        (self._limit,), (self._amounts,) = priced.limits, priced.amounts
        self._level = self._limit.level
        self._default = Tolerance(priced.model.core, priced.extremes, [priced.chosen], None, priced.task)
        self._is_exact, self.bound = True, priced.peak()[0]
        self._spare = 0.0  # What a policy keeps clear of the limit, since a bound on its amount is not exact.
        self._bias: float | None = None  # What estimates of the amount fall short by, once that has been measured.
        self._points: dict[tuple[int, float], tuple[Solve, float]] = {}
        self._least = require_reach(priced, 0)
        self._frugal, self._room = priced.markov(self._least.rule), max(self._level + self._least.lower, 0.0)

    @property
    def tol(self) -> float:
        return self._tol or RELATIVE * self._size * (1 if self._is_exact else _ROUGH)

    @property
    def _size(self) -> float:
        """That of the answer, or what stands in for one near 0."""
        return self._default.allowed(self.bound, self.bound) / RELATIVE

    @property
    def gap(self) -> float:
        return self.bound - self.best.value

    @property
    def met(self) -> bool:
        return self.gap <= self.tol

    def run(self) -> None:
        priced, best, share = self._priced, self.best, 0.2
        frugal = self._trial(self._frugal)
        if not (most := frugal.most(self._limit, 1)) <= self._limit.eased:
            refuse([self._limit], -self._least.upper, most, False)
        # A rough figure will do: this only gives a search that is stopped something to return.
        best.offer(frugal, 1, 1e3 * self.tol)
        if priced.bans:
            self._keep_the_ban(share)
            return
        priced.add(np.zeros(1), max(_ROUGH * RELATIVE * self._size, self.tol), np.empty(0))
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

    def _trial(self, controller: Controller) -> Trial:
        """Once a policy has had too many budgets to follow, no more time goes on trying that."""
        model, task = self._priced.model, self._task
        trial = Trial(model, controller, task)
        self._is_exact = self._is_exact and trial.is_exact
        return trial if self._is_exact or not CurveTrial.suits(controller) else CurveTrial(model, controller, task)

    def _offer(self, trial: Trial, cells: int, within: float) -> None:
        self.best.offer(trial, cells, within, self.bound - 0.99 * self.tol)

    def _keep_the_ban(self, share: float) -> None:
        """Raise the price until it deters, and strike out whatever banned actions the price's policy has left."""
        priced, price = self._priced, min(self.gap, _BAN_STRIDE * self._size)
        for _ in range(_MOST_IDLE):
            if self.met:
                return
            solve = priced.add(np.array([price]), share * self.tol, np.empty(0))
            self.bound, budget = priced.peak()
            rule = priced.bans[0].imposed(priced.model, solve.controller.rule, self._frugal.rule)
            with suppress(Fault):  # With no discount, the two rules together may go round a loop.
                trial = self._trial(solve.controller._replace(rule=rule, budget=budget))
                if trial.most(self._limit, 1) <= 0:
                    self._offer(trial, 1, 2 * share * self.tol)
            price, share = _BAN_STRIDE * price, share / 2

    def _close_in(self, share: float) -> tuple[_Point | None, _Point]:
        """Try prices until a mixture of two policies seems within a `share` of the tolerance of the bound.

        Returns the one that passes the limit, unless none has to, and the one that keeps to it.
        """
        priced = self._priced
        for _ in range(_MOST_PRICES):
            reach, budget = self._tighten(share)
            self._task.show(f"limited solve: up to {self.gap:.2g} left")
            bold, safe = self._neighbours(budget)
            aim, at = share * self.tol, np.array([budget])
            left = reach - self._mixture(bold, safe)
            if left <= 2 * aim or self.met:
                break
            left = min(left, 10 * max(_COARSEST * self._size, aim))
            solves = [priced.solves[point.price,] for point in (bold, safe) if point and point.price < math.inf]
            loose, accuracy = max(solves, key=lambda solve: self._looseness(solve, at)), max(aim, left / 10)
            is_rough = self._looseness(loose, at) > max(left / 2, accuracy)
            if bold is None or (is_rough and not _APART * bold.price < safe.price < math.inf):
                # A solve that was rough at this budget is done again.
                if self._looseness(priced.add(loose.prices, accuracy, at), at) >= self._looseness(loose, at):
                    break
            else:
                price = self._next_price(bold, safe)
                price = (price + float(loose.prices[0])) / 2 if is_rough else price
                if any(abs(price - point.price) <= _SAME * price for point in (bold, safe)):
                    break
                priced.add(np.array([price]), accuracy, at)
        self.bound = priced.peak()[0]
        return bold, safe

    def _tighten(self, share: float) -> tuple[float, float]:
        """Choose the amount to spare, by what it takes off the bound. Returns the bound that is left, and its budget.

        A tighter limit may be met far more cheaply from another budget than at a dearer price.
        """
        priced, cost = self._priced, _SPARED * share * self.tol
        reach, budget = priced.peak()
        self.bound, self._spare = reach, 0.0 if self._is_exact else _MOST_SPARE * self._room
        if self._spare:
            self._spare *= cost / max(self.bound - priced.peak(self._spare)[0], cost)
            reach, budget = priced.peak(self._spare)
        return reach, budget

    def _looseness(self, solve: Solve, at: np.ndarray) -> float:
        return float((self._priced.row(solve, at, True) - self._priced.row(solve, at, False))[0])

    def _neighbours(self, budget: float) -> tuple[_Point | None, _Point]:
        """From this budget, the policies of two adjacent prices, of which only the dearer keeps to the limit."""
        priced, prices = self._priced, sorted(self._priced.solves)
        solves, place = [priced.solves[price] for price in prices], prices.index(next(reversed(priced.solves)))

        def keeps(place: int) -> bool:
            return self._point(solves[place], budget).amount <= priced.levels[0] - self._spare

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
            self._points[key] = solve, self._trial(controller).estimate(self._amounts)
        price, amount = float(solve.prices[0]), self._points[key][1] + (self._bias or 0.0)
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
        return safe.value + (bold.value - safe.value) * max(self._level - self._spare - safe.amount, 0.0) / (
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
        """Offer the blend that is certain to keep to the limit.

        Returns False if the estimates turn out to be off. They are then corrected, and two policies are chosen anew.
        """
        spare = self._spare
        is_enough = spare and self._mixture(bold, safe) - safe.value <= share * self.tol / 2
        own = safe if bold is None or is_enough else self._blend(bold, safe, self._level - spare, spare / 4)
        trial, level = self._trial(own.controller), self._limit.eased if own is safe else self._level
        if self._bias is None and spare and not trial.is_exact:
            self._bias = trial.estimate(self._amounts, _FINER) - own.amount
            own = own._replace(amount=own.amount + self._bias)
            if self._level - own.amount < spare / 2 or self._bias < -spare / 2:
                return False
        cells = trial.cells_for(self._amounts, max(level - own.amount, spare / 2))
        if (most := trial.most(self._limit, cells)) > level:
            self._bias = min((self._bias or 0.0) + most - own.amount - spare / 2, self._room)
            return False
        self._offer(trial, cells, 1.5 * share * self.tol)
        return True

    def _blend(self, bold: _Point, safe: _Point, aim: float, within: float) -> _Point:
        """The Illinois method on the bold actions' chance, for an amount just under the `aim`.

        Estimates that are not exact are noisy too, so there one that is `within` so much on either side will do.
        """
        if bold.amount - aim <= within * (not self._is_exact):
            return bold
        ends, weights, last, found = [(0.0, safe.amount), (1.0, bold.amount)], [1.0, 1.0], -1, safe
        within = min(within, _FINE * (bold.amount - safe.amount)) if self._is_exact else within
        for _ in range(_MOST_SHARES if self._is_exact else _FEW_SHARES):
            if aim - found.amount <= within:
                break
            under, over = (w * abs(amount - aim + within / 2) for w, (_, amount) in zip(weights, ends, strict=True))
            chance = ends[0][0] + (ends[1][0] - ends[0][0]) * under / (under + over)
            controller = blend(safe.controller, bold.controller, chance)
            amount = self._trial(controller).estimate(self._amounts) + (self._bias or 0.0)
            side = int(amount > aim + within * (not self._is_exact))
            found = found if side else safe._replace(amount=amount, controller=controller)
            ends[side], weights[side] = (chance, amount), 1.0
            weights[1 - side] /= 1 + (side == last)
            last = side
        return found
