"""A solve under one limit: what is known so far and what is wanted, and the search under a ban.

Only judging a policy says whether it meets the limit and what it reaches, so no search can make the result wrong.
"""

from contextlib import suppress

import numpy as np

from cvarlp.evaluation.distribution._plan import Fault
from cvarlp.evaluation.limited._trial import CurveTrial, Trial
from cvarlp.model._table import owners
from cvarlp.policy._controller import Controller
from cvarlp.solvers.curves._tolerance import RELATIVE, Tolerance
from cvarlp.solvers.extremes._bellman import action_values
from cvarlp.tradeoffs._limited import Incumbent, refuse, require_reach
from cvarlp.tradeoffs._priced import PricedSolves

ROUGH = 20 * RELATIVE  # Of the answer's size: the default tolerance for a policy with too many budgets to follow.
FIRST_SHARE = 0.2  # Of the tolerance: the accuracy of the last solves. It is halved after each policy that falls short.
_STRIDE, _MOST_PRICES = 30.0, 5  # Under a ban, where no price is too dear but for its rounding.
_TIE = 1e-12  # Relative, between the amounts that two actions lead to.


class OneLimit(Incumbent):
    """The best policy so far, and the `bound` on any. The `frugal` policy has the `least` amount of all.

    The search `is_exact` for as long as each policy's budgets could all be followed.
    """

    def __init__(self, priced: PricedSolves, tol: float | None) -> None:
        super().__init__(priced)
        (self.limit,), (self.amounts,) = priced.limits, priced.amounts
        self.bound, self.is_exact, self._tol = priced.peak()[0], True, tol
        self._default = Tolerance(priced.model.core, priced.extremes, [priced.chosen], None, priced.task)
        self._least = require_reach(priced, 0)
        self.least, self.frugal = -self._least.lower, priced.markov(self._least.rule)

    @property
    def size(self) -> float:
        """The size of the answer, or what stands in for one near 0."""
        return self._default.allowed(self.bound, self.bound) / RELATIVE

    @property
    def tol(self) -> float:
        return self._tol or self.size * (RELATIVE if self.is_exact else ROUGH)

    @property
    def gap(self) -> float:
        return self.bound - self.value

    @property
    def met(self) -> bool:
        return self.gap <= self.tol

    def begin(self) -> None:
        """Judge the frugal policy roughly, so that a search that is stopped has something to return."""
        trial = self.trial(self.frugal)
        if not (most := trial.most(self.limit, 1)) <= self.limit.eased:
            refuse([self.limit], -self._least.upper, most, False)
        self.offer(trial, 1, 1e3 * self.tol)

    def trial(self, controller: Controller) -> Trial:
        """Once a policy has had too many budgets to follow, no more time goes on trying that."""
        model, task = self.priced.model, self.priced.task
        trial = Trial(model, controller, task)
        self.is_exact = self.is_exact and trial.is_exact
        return trial if self.is_exact or not CurveTrial.suits(controller) else CurveTrial(model, controller, task)

    def finish_with(self, trial: Trial, cells: int, share: float) -> None:
        """Offer a policy that meets the limit. Judging it ends as soon as that meets the tolerance."""
        self.offer(trial, cells, 1.5 * share * self.tol, self.bound - 0.99 * self.tol)

    def thrifty(self, controller: Controller) -> Controller:
        """The policy that acts as this one does wherever that keeps the amount at its least, and elsewhere frugally."""
        model, rule, frugal = self.priced.model, controller.rule, self.frugal.rule
        if model.endless:  # Steps that add nothing to the amount could make a loop.
            return self.frugal._replace(budget=controller.budget)
        values = self._least.values if model.reduction is None else self._least.values[:, model.reduction.node]
        table, row = model.table._replace(reward=-self.amounts), owners(rule.rows)
        ahead = values[1:] if model.horizon else values
        q = np.array([action_values(table, model.discount, later, False) for later in ahead])
        step, state = np.divmod(row, model.size)
        own, least = (q[step, table.find_pairs(state, action)] for action in (rule.action, frugal.action[row]))
        kept = own >= least - _TIE * np.abs(least)
        return controller._replace(rule=rule._replace(action=np.where(kept, rule.action, frugal.action[row])))


def keep_the_ban(best: OneLimit) -> None:
    """Raise the price until it deters, and strike out whatever banned actions the price's policy has left."""
    priced, price, share = best.priced, min(best.gap, _STRIDE * best.size), FIRST_SHARE
    for _ in range(_MOST_PRICES):
        if best.met:
            return
        policy = priced.add(np.array([price]), share * best.tol, np.empty(0)).controller
        best.bound, budget = priced.peak()
        rule = priced.bans[0].imposed(priced.model, policy.rule, best.frugal.rule)
        with suppress(Fault):  # With no discount, the two rules together may go round a loop.
            trial = best.trial(policy._replace(rule=rule, budget=budget))
            if trial.most(best.limit, 1) <= 0:
                best.finish_with(trial, 1, share)
        price, share = _STRIDE * price, share / 2
