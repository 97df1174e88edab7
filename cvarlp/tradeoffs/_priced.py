"""An upper bound on the best objective among the policies that keep the means of some quantities within limits.

Such a policy has ``E Q <= c``. So for any prices m of 0 or more, and at its own best budget z, its objective is at most

    g(m, z) = (1 - mean_weight) * ((the best of  E min(0, R + z) + premium * E R - m E Q  + m c) / alpha - z)

One solve, with ``-m q`` as each pair's bonus, bounds that at every z. The bound is the greatest over z of the least
over the prices tried. For the mean alone there is no budget, and g is the best of ``E R - m E Q + m c``.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.limited._bans import Ban, is_ban
from cvarlp.model._model import Model
from cvarlp.model._reduction import STOP, NoAnswer
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller, Rule
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._limits import Limit
from cvarlp.solution._constraints import Priced
from cvarlp.solvers._greedy import mean_bracket, mean_rule
from cvarlp.solvers._lift import lift
from cvarlp.solvers.curves._network import Bonus
from cvarlp.solvers.curves._proof import AtStart, CurveProof
from cvarlp.solvers.curves._prove import prove
from cvarlp.solvers.curves._tolerance import Tolerance
from cvarlp.solvers.extremes._clock import Clock
from cvarlp.solvers.extremes._extremes import Extremes, solve_extremes
from cvarlp.support._rounding import CLIP_MARGIN, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats
from cvarlp.tradeoffs._envelope import peak

_LENIENT = (
    1.3  # A solve that misses its tolerance by less will do for a search, and another round would double its cost.
)
_STEEPER = 2.0  # Curves are about as tight at so many times the slope that a solve aims at.


class Unpriceable(Exception):
    """A price on a quantity has no finite answer, or none that the model's core can give. The text says why."""


class BestMean(NamedTuple):
    """Bounds on a best mean at the start, upper `values` by step and state, and a `rule` that attains `lower`."""

    lower: float
    upper: float
    values: Floats
    rule: Rule


def best_mean(core: Model, by_pair: Floats, final: Floats | None, task: Task) -> BestMean:
    """The best mean of the core's policies if each pair paid this in place of its rewards."""
    model = replace(core, table=core.table._replace(reward=by_pair[core.table.outcome_pair]), final=final)
    if core.endless:
        # The policy still has to end, and every state needs a value.
        model = replace(model, start=np.full(core.size, 1 / core.size), goal=core.resting)
    try:
        inner = model.core
    except NoAnswer:
        raise Unpriceable("a policy can go round a loop to move it as far as it likes") from None
    extremes = solve_extremes(inner, task, everywhere=True)
    task.check()
    node = slice(None) if model.reduction is None else model.reduction.node
    lower, upper = extremes.mean.lower[:, node], extremes.mean.upper[:, node]
    ends = mean_bracket(core, replace(extremes, mean=replace(extremes.mean, lower=lower, upper=upper)))
    return BestMean(ends.lower, ends.upper, upper, lift(model, mean_rule(inner, extremes), task))


class Solve(NamedTuple):
    """One solve at some `prices`, by limit. For the mean alone it has no `curves`, and `mean` holds its two ends.

    `error` is what its upper side may be off by: in all, or in an endless model for each step.
    """

    prices: Floats
    curves: tuple[AtStart, AtStart] | None
    mean: tuple[float, float]
    error: float
    controller: Controller
    saved: Priced


class _ToleranceAt(Tolerance):
    """For curves with a bonus, which neither extreme bounds. They have to be tight at some `budgets` too.

    The ends are those of the `chosen` objective, scaled to the alpha that the solver aims at.
    """

    chosen: CVaR
    budgets: Floats
    offset: float

    def allowed(self, lower: float, upper: float) -> float:
        return _LENIENT * super().allowed(lower, upper)

    def ends(self, proof: CurveProof, objective: CVaR) -> tuple[float, float]:
        (alpha, weight), scale = self.chosen, self.chosen.alpha / self.objectives[0].alpha
        lower, upper = (proof.at_start[i].best(self.chosen, self.offset, 2 * i - 1.0)[0] for i in range(2))
        apart = proof.at_start[1].values_at(self.budgets) - proof.at_start[0].values_at(self.budgets)
        return scale * lower, scale * max(upper, lower + (1 - weight) * apart.max(initial=0.0) / alpha)


class PricedSolves:
    """The `solves` so far, by their prices, and the bound that they give together. All is in rewards.

    By limit, `amounts` has what is priced at each outcome. `bans` goes by the place of each limit that is one.
    """

    def __init__(self, model: Model, chosen: CVaR, limits: Sequence[Limit], extremes: Extremes, task: Task) -> None:
        self.model, self.chosen, self.limits, self.extremes, self.task = model, chosen, limits, extremes, task
        self.levels = np.array([limit.eased for limit in limits])
        self.gain = 1.0 if chosen.is_mean else (1 - chosen.mean_weight) / chosen.alpha
        self.solves: dict[tuple[float, ...], Solve] = {}
        self._mean = mean_bracket(model.core, extremes)
        self.amounts = [limit.side * model.amounts[limit.quantity] for limit in limits]
        self.bans = {i: Ban.of(model, self.amounts[i], task) for i, limit in enumerate(limits) if is_ban(model, limit)}
        for i, ban in self.bans.items():
            self.amounts[i] = ban.charged(model, self.amounts[i])

    @cached_property
    def _clock(self) -> Clock | None:
        """The clock for the policies that have to be bounded. They never idle, unless that helps to meet a limit."""
        model, clock = self.model, self.extremes.clock
        if clock is None or model.reduction is None:
            return clock
        table, idle = model.table, model.reduction.pair[model.core.table.idle()]
        for amounts in self.amounts:
            # Only a pair's mean amount counts, and one that rounding leaves in doubt may help.
            doubt = allowance(table.width, table.expected(np.abs(amounts)))
            if ((table.expected(amounts) < doubt) & (table.expected(1.0 * (amounts < 0)) > 0))[idle].any():
                return clock
        return clock.busy

    def _by_pair(self, amounts: Floats) -> tuple[Floats, Floats]:
        """By pair of the core, the mean of some amounts, and the mean of their sizes."""
        table, reduction = self.model.table, self.model.reduction
        by_pair, sizes = table.expected(amounts), table.expected(np.abs(amounts))
        if reduction is None:
            return by_pair, sizes
        if sizes[reduction.inside].any():
            raise Unpriceable("it changes on a loop that pays nothing")
        moves = reduction.pair != STOP
        return by_pair[reduction.pair] * moves, sizes[reduction.pair] * moves

    def least(self, amounts: Floats) -> BestMean:
        """The best mean of minus some amounts, with its rule on the whole model.

        Each pair bears the rounding of its own mean, so that counts as often as the pair is taken.
        """
        core, (by_pair, sizes) = self.model.core, self._by_pair(amounts)
        low, high = (
            best_mean(core, side * allowance(core.table.width, sizes) - by_pair, None, self.task) for side in (-1, 1)
        )
        return low._replace(upper=high.upper, rule=lift(self.model, low.rule, self.task))

    def markov(self, rule: Rule) -> Controller:
        """The policy of a rule that takes no notice of the budget."""
        core = self.model.core
        return Controller(0.0, rule, Tracker.unrounded(core), core.horizon)

    def add(self, prices: Floats, tol: float | None, budgets: Floats) -> Solve:
        """Solve at some prices, to within `tol` of the objective at its own best budget and at these `budgets`."""
        core, task = self.model.core, self.task
        bonus, size = np.zeros(len(core.table.action)), 0.0
        for price, amounts in zip(prices.tolist(), self.amounts, strict=True):
            if price:
                by_pair, sizes = self._by_pair(amounts)
                bonus, size = bonus - price * by_pair, size + len(prices) * price * float(sizes.max())
        task.check()
        if self.chosen.is_mean:
            found = self._for_mean(prices, bonus, size)
        else:
            found = self._by_curves(prices, bonus, size, tol, budgets)
        self.solves[tuple(prices.tolist())] = found
        return found

    def _for_mean(self, prices: Floats, bonus: Floats, size: float) -> Solve:
        core, table = self.model.core, self.model.core.table
        best = best_mean(core, table.expected(table.reward) + bonus, core.final, self.task)
        size += float(table.expected(np.abs(table.reward)).max() + np.abs(best.values).max())
        error = 2 * allowance(table.width, size) * (1.0 if core.endless else core.duration)
        saved = Priced(prices.tolist(), 0.0, False, {"values": best.values})
        return Solve(prices, None, best[:2], error, self.markov(lift(self.model, best.rule, self.task)), saved)

    def _by_curves(self, prices: Floats, by_pair: Floats, size: float, tol: float | None, budgets: Floats) -> Solve:
        core, task, chosen = self.model.core, self.task, self.chosen
        bonus = Bonus(by_pair, best_mean(core, by_pair, None, task).values, size) if by_pair.any() else None
        aimed = chosen if tol is None else self._aim(prices, tol, budgets)
        tolerance = _ToleranceAt(core, self.extremes, [aimed], tol and tol * chosen.alpha / aimed.alpha, task)
        tolerance.chosen, tolerance.budgets, tolerance.offset = chosen, budgets, float(prices @ self.levels)
        proof = prove(core, self.extremes, [aimed], tolerance, task, bonus=bonus)
        task.check()
        assert proof is not None
        controller = Controller(0.0, lift(self.model, proof.rule, task), proof.tracker, core.horizon)
        error = proof.above
        if bonus is None and size:
            # Amounts that cancel in a pair's mean leave their rounding.
            error += allowance(core.table.width, size) * (1.0 if core.endless else core.duration)
        saved = Priced.of_curves(replace(proof, above=error), prices.tolist())
        return Solve(prices, proof.at_start, (0.0, 0.0), error, controller, saved)

    def _aim(self, prices: Floats, tol: float, budgets: Floats) -> CVaR:
        """The objective for the solver, which makes its curves tight where their slope is alpha.

        With no weight on the mean, the curves are the same for any alpha. At a dear price they are steep at the budget
        that matters, and are expected to be about as steep as at the next dearer one.
        """
        if self.chosen.mean_weight or not len(budgets) or not prices.any():
            return self.chosen
        dearer, slope = [other for other in self.solves if (other >= prices).all()], 1.0
        if dearer and (curves := self.solves[min(dearer)].curves):
            slope = float((curves[0].values_at(budgets) - curves[0].values_at(budgets - tol)).max()) / tol
        return CVaR(max(slope / _STEEPER, self.chosen.alpha))

    def row(self, solve: Solve, budgets: Floats, upper: bool, margin: float = 0.0) -> Floats:
        """By budget, g for one solve: a bound but for its `error` if `upper`, and otherwise an estimate from below."""
        offset, size = float(solve.prices @ (self.levels - margin)), float(solve.prices @ np.abs(self.levels))
        if solve.curves is None:
            value = solve.mean[upper]
            return np.full(len(budgets), value + offset + upper * allowance(len(self.levels), abs(value) + size))
        curve, alpha = solve.curves[upper], self.chosen.alpha
        values = curve.values_at(budgets)
        rounding = (
            allowance(len(self.levels), (np.abs(values) + size) / alpha + np.abs(budgets)) + 2 * curve.slack / alpha
        )
        return (1 - self.chosen.mean_weight) * ((values + offset) / alpha - budgets + upper * rounding)

    def peak(self, margin: float = 0.0) -> tuple[float, float]:
        """The bound and its budget, if each limit were tighter by a `margin`."""
        solves = list(self.solves.values())
        if not solves:
            return self._mean.upper, 0.0
        # Each row rises up to its first knot and falls from its last, so the greatest lies among the knots.
        knots = [solve.curves[1].budgets for solve in solves if solve.curves] or [np.zeros(1)]
        whole = solves[0].saved.whole
        bound, budget, _, _ = peak(
            lambda z: np.array([self.row(s, z, True, margin) for s in solves]), np.concatenate(knots), whole
        )
        # A policy that beats the bound has a mean above it, which limits its steps.
        steps = 1.0 if self._clock is None else self._clock.steps(bound)
        error = self.gain * max(solve.error for solve in solves) * steps * (1 + CLIP_MARGIN)
        return min(bound + error + allowance(0, abs(bound)), self._mean.upper), budget
