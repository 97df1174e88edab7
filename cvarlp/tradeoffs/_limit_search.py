"""The search over prices for one limit. The plan blends two policies of nearly the same price, from the same budget.

The bold one passes the limit, and the safe one keeps to it. No bound rests on this file.
"""

import math
from typing import NamedTuple

import numpy as np

from cvarlp.policy._controller import Controller
from cvarlp.tradeoffs._blend import blend
from cvarlp.tradeoffs._one_limit import FIRST_SHARE, ROUGH, OneLimit
from cvarlp.tradeoffs._priced import Solve

_COARSEST = 0.04  # Of the answer's size: the tolerance of the roughest solve.
_AHEAD = 10  # The gap that is left, over the tolerance of the next solve.
_FINER = 4  # Times the usual bins: an estimate that shows how far off the usual ones are.
_SPARED = 1.5  # Shares of the tolerance that go to keeping clear of the limit.
_MOST_SPARE = 0.02  # Of the way from the limit to the least amount.
_STRIDE = 4.0  # The factor between the dearest price so far and the next.
_APART = 1.1  # Between two prices: beyond this factor, a rough solve gives way to one at a price nearer the other.
_INSIDE, _WELL_INSIDE = 0.02, 0.2  # Of the way between two prices: the least step, if amounts are exact and if not.
_MOST_PRICES, _MOST_IDLE = 40, 5
_MOST_BLENDS, _FEW_BLENDS = 30, 10  # If amounts are exact, and if they are estimates.
_FINE = 1e-7  # Of the way between two policies: how closely an exact blend meets the limit.
_SAME = 1e-9  # Relative, between prices or amounts.


class _Point(NamedTuple):
    """A price's policy from one budget, with estimates of its `amount` and of its `value` by the objective."""

    price: float
    amount: float
    value: float
    controller: Controller


class LimitSearch:
    """Improves the `best` policy and its bound, until they are within the tolerance or no more is gained."""

    def __init__(self, best: OneLimit) -> None:
        self._best, self._priced, self._level, self._share = best, best.priced, best.limit.level, FIRST_SHARE
        self._room = max(self._level - best.least, 0.0)
        self._spare = 0.0  # What a policy keeps clear of the limit, since a bound on its amount is not exact.
        self._bias: float | None = None  # What estimates of the amount fall short by, once that has been measured.
        self._at: np.ndarray | None = None  # The budget of the latest two policies.
        self._amounts: dict[tuple[int, float], tuple[Solve, float]] = {}  # Holding a solve keeps its id its own.

    def run(self) -> None:
        best, priced, idle = self._best, self._priced, 0.0
        priced.add(np.zeros(1), max(ROUGH * best.size, best.tol), np.empty(0))
        while idle < _MOST_IDLE:
            before, (bold, safe) = best.gap, self._close_in()
            if not best.met and not self._offer(bold, safe):
                idle += 0.5
                continue
            if best.met:
                return
            idle, self._share = idle + (best.gap > 0.8 * before), self._share / 2
            if bold is not None and bold.price < safe.price < math.inf:
                # Off its own paths, each of the two may be far from the best at the price where they tie.
                tie, apart = self._tying_price(bold, safe), (safe.price - bold.price) / 16
                for price in max(tie - apart, bold.price), min(tie + apart, safe.price):
                    priced.add(np.array([price]), self._share * best.tol, np.array([safe.controller.budget]))

    def _close_in(self) -> tuple[_Point | None, _Point]:
        """Try prices until a mixture of two policies seems within two shares of the tolerance of the bound.

        Returns the bold policy, unless the limit needs none, and the safe one.
        """
        best, priced, at = self._best, self._priced, self._at
        for _ in range(_MOST_PRICES):
            (reach, budget), aim = self._tighten(), self._share * best.tol
            # The last budget has the tightest solves, so it is kept for as long as it may be nearly the best.
            if at is None or reach - min(priced.row(s, at, True, self._spare)[0] for s in priced.solves.values()) > aim:
                at = self._at = np.array([budget])
            priced.task.show(f"limited solve: up to {best.gap:.2g} left")
            bold, safe = self._neighbours(float(at[0]))
            left = reach - self._mixture(bold, safe)
            if left <= 2 * aim or best.met:
                break
            accuracy = max(min(left / _AHEAD, _COARSEST * best.size), aim)
            solves = [priced.solves[point.price,] for point in (bold, safe) if point and point.price < math.inf]
            loose = max(solves, key=lambda solve: self._looseness(solve, at))
            is_rough = self._looseness(loose, at) > max(min(left, _AHEAD * accuracy) / 2, accuracy)
            if bold is None or (is_rough and not _APART * bold.price < safe.price < math.inf):
                if self._looseness(priced.add(loose.prices, accuracy, at), at) >= self._looseness(loose, at):
                    break
            else:
                price = self._next_price(bold, safe)
                price = (price + float(loose.prices[0])) / 2 if is_rough else price
                if any(abs(price - point.price) <= _SAME * price for point in (bold, safe)):
                    break
                priced.add(np.array([price]), accuracy, at)
        best.bound = priced.peak()[0]
        return bold, safe

    def _tighten(self) -> tuple[float, float]:
        """Choose the amount to spare, by what it takes off the bound. Returns the bound that is left, and its budget.

        A tighter limit may be met far more cheaply from another budget than at a dearer price.
        """
        best, priced = self._best, self._priced
        best.bound, budget = priced.peak()
        if best.is_exact:
            return best.bound, budget
        most, cost = _MOST_SPARE * self._room, _SPARED * self._share * best.tol
        self._spare = most * cost / max(best.bound - priced.peak(most)[0], cost)
        return priced.peak(self._spare)

    def _looseness(self, solve: Solve, at: np.ndarray) -> float:
        return float((self._priced.row(solve, at, True) - self._priced.row(solve, at, False))[0])

    def _neighbours(self, budget: float) -> tuple[_Point | None, _Point]:
        """From this budget, the policies of two adjacent prices, of which only the dearer keeps to the limit."""
        best, priced, at = self._best, self._priced, np.array([budget])
        solves = [priced.solves[price] for price in sorted(priced.solves)]
        # The two lie by the price with the least bound. That of 0 may have it, and yet pass the limit by far.
        bounds = [priced.row(solve, at, True, self._spare)[0] if solve.prices[0] else math.inf for solve in solves]
        place = int(np.argmin(bounds))

        def keeps(place: int) -> bool:
            return self._point(solves[place], budget).amount <= best.limit.eased - self._spare

        if keeps(place):
            while place >= 0 and keeps(place):
                place -= 1
        else:
            while place + 1 < len(solves) and not keeps(place + 1):
                place += 1
        bold = self._point(solves[place], budget) if place >= 0 else None
        if place + 1 < len(solves):
            return bold, self._point(solves[place + 1], budget)
        # The thrifty policy stands for an infinite price. It is worth about as much as a bold one with next to no more.
        assert bold is not None
        is_near = bold.price and self._priced.gain * bold.price * (bold.amount - best.least) <= 1e-3 * best.tol
        value = bold.value if is_near and not self._priced.model.endless else -math.inf
        return bold, _Point(math.inf, best.least, value, best.thrifty(bold.controller))

    def _point(self, solve: Solve, budget: float) -> _Point:
        best, controller, key = self._best, solve.controller._replace(budget=budget), (id(solve), budget)
        if key not in self._amounts:
            self._amounts[key] = solve, best.trial(controller).estimate(best.amounts)
        price, amount = float(solve.prices[0]), self._amounts[key][1] + (self._bias or 0.0)
        value = self._priced.row(solve, np.array([budget]), False)[0]
        return _Point(price, amount, value + self._priced.gain * price * (amount - best.limit.eased), controller)

    def _mixture(self, bold: _Point | None, safe: _Point) -> float:
        """The value of the mixture of two policies that has just enough to spare."""
        if bold is None or safe.value == -math.inf:
            return safe.value
        chance = max(self._level - self._spare - safe.amount, 0.0) / (bold.amount - safe.amount)
        return safe.value + chance * (bold.value - safe.value)

    def _tying_price(self, bold: _Point, safe: _Point) -> float:
        return (bold.value - safe.value) / (bold.amount - safe.amount) / self._priced.gain

    def _next_price(self, bold: _Point, safe: _Point) -> float:
        if safe.price < math.inf:
            margin = (safe.price - bold.price) * (_INSIDE if self._best.is_exact else _WELL_INSIDE)
            return min(max(self._tying_price(bold, safe), bold.price + margin), safe.price - margin)
        if bold.price:
            return _STRIDE * bold.price
        # The first guess is half the slope of the line to the frugal policy.
        best = self._best
        lost = min(max(bold.value - best.value, best.tol), 1e6 * (abs(bold.value) + best.tol))
        return lost / max(bold.amount - safe.amount, _SAME * abs(bold.amount), 1e-100) / self._priced.gain / 2

    def _offer(self, bold: _Point | None, safe: _Point) -> bool:
        """Offer the blend that is certain to keep to the limit.

        Returns False if the estimates turn out to be off. They are then corrected, and two policies are chosen anew.
        """
        best, spare = self._best, self._spare
        is_enough = spare and self._mixture(bold, safe) - safe.value <= self._share * best.tol / 2
        own = safe if bold is None or is_enough else self._blend(bold, safe)
        trial, level = best.trial(own.controller), best.limit.eased if own is safe else self._level
        if self._bias is None and spare and not trial.is_exact:
            self._bias = trial.estimate(best.amounts, _FINER) - own.amount
            own = own._replace(amount=own.amount + self._bias)
            if self._level - own.amount < spare / 2 or self._bias < -spare / 2:
                return False
        cells = trial.cells_for(best.amounts, max(level - own.amount, spare / 2))
        if (most := trial.most(best.limit, cells)) > level:
            self._bias = min((self._bias or 0.0) + most - own.amount - spare / 2, self._room)
            return False
        best.finish_with(trial, cells, self._share)
        return True

    def _blend(self, bold: _Point, safe: _Point) -> _Point:
        """The Illinois method on the bold actions' chance, for an amount with just enough to spare.

        An exact amount has to be just under that. An estimate is noisy, so it may be a little off on either side.
        """
        best, aim, over = self._best, self._level - self._spare, self._spare / 4
        under = over or _FINE * (bold.amount - safe.amount)
        if bold.amount <= aim + over:
            return bold
        ends, weights, last, found = [(0.0, safe.amount), (1.0, bold.amount)], [1.0, 1.0], -1, safe
        for _ in range(_MOST_BLENDS if best.is_exact else _FEW_BLENDS):
            if found.amount >= aim - under:
                break
            low, high = (
                w * abs(amount - aim + (under - over) / 2) for w, (_, amount) in zip(weights, ends, strict=True)
            )
            chance = ends[0][0] + (ends[1][0] - ends[0][0]) * low / (low + high)
            controller = blend(safe.controller, bold.controller, chance)
            amount = best.trial(controller).estimate(best.amounts) + (self._bias or 0.0)
            side = int(amount > aim + over)
            found = found if side else safe._replace(amount=amount, controller=controller)
            ends[side], weights[side] = (chance, amount), 1.0
            weights[1 - side] /= 1 + (side == last)
            last = side
        return found
