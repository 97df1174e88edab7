"""Any number of limits, by the grid's LP. Its duals are the prices at which the curves then bound the optimum."""

from contextlib import suppress

import numpy as np

from cvarlp.evaluation.limited._trial import Trial
from cvarlp.lp._limited import LimitedLP, Optimum
from cvarlp.model._mdp import MDP
from cvarlp.policy._controller import Controller
from cvarlp.support._types import Budgets, Floats
from cvarlp.tradeoffs._limited import Incumbent, refuse, require_reach
from cvarlp.tradeoffs._priced import PricedSolves, Unpriceable

_MOST_PRICES = 12
_MARGINS = 1e-8, 1e-6, 0.0  # Of each limit's size, kept clear of it, since a solver meets a row only to its tolerance.
_DETERRENT = 1e3  # Of the answer's size or a reward's: the price of a ban, which has to deter at every budget.
_AGAIN = 4.0  # The margin of a last try, over what the limit was passed by.
_FINE = 1e-7  # Of the answer's size: how closely the policy is judged, and the bound found, on a grid with no rounding.
_OF_GAP = 0.02  # The same on any other grid, of the gap.


def by_lp(mdp: MDP, best: Incumbent, bins: int, budgets: Budgets, solver: str | None) -> None:
    """Leave the best policy of the grid in `best`, and the bound in its priced solves."""
    priced, task = best.priced, best.priced.task
    frugal = {}
    for place in range(len(priced.limits)):
        with suppress(Unpriceable):
            frugal[place] = priced.markov(require_reach(priced, place).rule)
    program = LimitedLP(mdp, priced.chosen, priced.limits, priced.amounts, bins, budgets, solver, task)
    found = _certain(program, priced, bins, frugal)
    size = max(abs(found.value), _FINE * program.reward_scale)
    within = _FINE * size if program.is_exact else max(_OF_GAP * program.step, _FINE * size)
    best.offer(Trial(priced.model, found.controller, task), bins, max(within, 1e-4 * size * (not program.is_exact)))
    prices: Floats | None = found.prices
    budget, tried = found.controller.budget, set[int]()
    while len(tried) < _MOST_PRICES and prices is not None:
        tried.add(program.index_of(budget))
        prices[list(priced.bans)] = priced.gain * _DETERRENT * max(size, program.reward_scale)
        try:
            priced.add(
                prices / priced.gain,
                max(within, _OF_GAP * (priced.peak()[0] - best.value) * (not program.is_exact)),
                np.array([budget]),
            )
        except Unpriceable:
            priced.add(0 * prices, None, np.empty(0))  # The best of all policies is a bound too.
            return
        bound, budget = priced.peak()
        if bound - best.value <= 10 * within or program.index_of(budget) in tried:
            return
        prices = program.prices_at(budget)


def _certain(program: LimitedLP, priced: PricedSolves, bins: int, frugal: dict[int, Controller]) -> Optimum:
    """An optimum whose policy is certain to meet the limits.

    A limit far under the amounts is lost in the solver's tolerance. It is then tightened by more than it was passed,
    and failing that one of the `frugal` policies, each the best for one limit, stands in.
    """
    limits, levels = priced.limits, priced.levels

    def judged(optimum: Optimum) -> tuple[Optimum, Floats]:
        policy = optimum.controller
        for place in sorted(priced.bans.keys() & frugal.keys()):
            policy = policy._replace(rule=priced.bans[place].imposed(priced.model, policy.rule, frugal[place].rule))
        trial = Trial(priced.model, policy, priced.task)
        return optimum._replace(controller=policy), np.array([trial.most(limit, bins) for limit in limits])

    for margin in _MARGINS:
        if (found := program.solve(margin * np.abs([limit.level for limit in limits]))) is not None:
            found, most = judged(found)
            if (most <= levels).all():
                return found
    if found is not None:
        tighter = program.solve(_AGAIN * np.maximum(most - levels, 0.0)) if np.isfinite(most).all() else None
        for other in [
            *([tighter] if tighter else []),
            *(found._replace(controller=policy) for policy in frugal.values()),
        ]:
            optimum, most = judged(other)
            if (most <= levels).all():
                return optimum
    count, least = program.first_unmet()
    return refuse(list(limits[:count]), least, least, found is None)
