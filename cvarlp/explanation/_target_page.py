"""The report on a solution for a target or a quantile: its own figures and chart, around the usual tables."""

import math
from typing import Any

import numpy as np

from cvarlp.evaluation._aim import aim_of
from cvarlp.evaluation._given_policy import in_labels, plan_for
from cvarlp.evaluation._missing import Missing, judge_or_missing
from cvarlp.evaluation._simulate import sampled_totals
from cvarlp.evaluation.distribution._atoms import Interval, meet
from cvarlp.explanation import _charts
from cvarlp.explanation._figures import WORK, Assessor, Figure, Judged
from cvarlp.explanation._page import ComparedPlan, Numbers, render
from cvarlp.model._deadline import deadline_goals
from cvarlp.model._mdp import MDP, model_of
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller, Rule
from cvarlp.policy._policy import policy_for
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.solution._solution import Solution
from cvarlp.solvers.targets._neutral import neutral_of
from cvarlp.solvers.targets._shape import shape_of
from cvarlp.support._digits import Digits
from cvarlp.support._errors import ModelError
from cvarlp.support._rounding import SAME_REWARD

_STEPS, _EPISODES = 100_000, 10_000  # Of a sample: where an episode is cut, and their number.


def target_plans(solution: Solution, baseline: Any, assessor: Assessor) -> list[ComparedPlan]:
    """The solution's plan, the risk-neutral one, and any baseline. Each has the objective's figure as its `var`."""
    mdp, model, objective = solution.mdp, model_of(solution.mdp), solution.objective
    assert isinstance(objective, Target | VaR)
    with assessor.task.child(time_limit=None) as task:
        with task.guard():
            neutral = neutral_of(model, shape_of(model), task)
        task.finish(None)
    rule = Rule.markov(neutral.action)
    rival = policy_for(mdp, Controller(0.0, rule, Tracker.unrounded(model), model.horizon, may_miss=True))
    lower, upper = objective.in_units(solution.lower, solution.upper, model.sign)
    unknown = 0.0 if isinstance(objective, Target) else -math.inf

    def compared(key: str, name: str, policy: Any, least: float) -> ComparedPlan:
        return ComparedPlan(key, name, plan_for(mdp, policy), _judged(mdp, policy, objective, (least, upper), assessor))

    try:
        given = [] if baseline is None else [compared("baseline", "Baseline", baseline, unknown)]
    except ModelError as error:
        raise ModelError(f"the baseline: {error}") from None
    name = "Best-average plan" if neutral.arriving == 1 else "Likeliest-to-arrive plan"
    return [compared("own", "This plan", solution.policy, lower), compared("rival", name, rival, unknown), *given]


def _judged(mdp: MDP, policy: Any, objective: Target | VaR, known: Interval, assessor: Assessor) -> Judged:
    """A plan's figures for a target or a VaR, given what is `known` of the objective.

    The objective's figure goes in `var`. In `cvar` goes the total that the chart marks: the level, or the plan's VaR.
    """
    model, work, mean = model_of(mdp), math.inf if assessor.certify else WORK, Figure.between(-math.inf, math.inf)
    with in_labels(mdp):
        judge = assessor.attempt(lambda task: judge_or_missing(model, plan_for(mdp, policy), task))
    if judge is not None:
        assessor.attempt(lambda task: judge.narrow_mean(None, task, work))
        low, high = sorted(model.sign * end for end in judge.tail_mean(1))
        mean = Figure.between(low, high, model.sign * judge.mean)
        if isinstance(objective, Target):
            if aim := assessor.attempt(lambda task: aim_of(mdp, judge, objective, task)):
                assessor.attempt(lambda task: aim.narrow(None, task, work))
                known = meet(known, (1 - aim.missing[1], 1 - aim.missing[0]))
        else:
            assessor.attempt(lambda task: judge.narrow_quantile(objective.alpha, None, task, work))
            known = meet(known, judge.quantile(objective.alpha))
    figure = Figure.between(*objective.in_units(*known, model.sign))
    mark = Figure.between(objective.level, objective.level) if isinstance(objective, Target) else figure
    goals = deadline_goals(mdp) if isinstance(objective, Target) else None
    if goals is None and judge is not None and not isinstance(judge, Missing) and (atoms := judge.atoms):
        totals = model.sign * (atoms.low + atoms.high)[atoms.mass > 0] / 2
        return Judged(mean, figure, mark, totals, atoms.mass[atoms.mass > 0], None, 0.0)
    totals = sampled_totals(mdp, policy, _EPISODES, assessor.seed, _STEPS, goals)
    return Judged(
        mean, figure, mark, totals, np.full(len(totals), 1 / _EPISODES), _EPISODES, 1 - len(totals) / _EPISODES
    )


def target_page(solution: Solution, plans: list[ComparedPlan], **more: Any) -> str:
    """The report as HTML. `more` goes to the template as it is."""
    sign, judged = model_of(solution.mdp).sign, [plan.judged for plan in plans]
    sizes = [figure.finite for plan in judged for figure in (plan.mean, plan.cvar) if figure.finite is not None]
    drawn = [plan for plan in plans if len(plan.judged.totals)]
    tails = [_worse(plan.judged, sign) for plan in drawn]
    return render(
        solution,
        Numbers(Digits.for_values(sizes, 4)._replace(separator=",")),
        level=solution.objective.level if isinstance(solution.objective, Target) else None,
        chance=_chance,
        alpha=0.0 if isinstance(solution.objective, Target) else solution.alpha,
        plans=plans,
        drawn=drawn,
        histograms=_charts.histograms([plan.judged for plan in drawn], tails, sign, 1) if drawn else None,
        **more,
    )


def _worse(plan: Judged, sign: float) -> float:
    """The share of cases that arrive with a total worse than the marked one."""
    mark = plan.cvar.finite
    noise = 1e3 * SAME_REWARD * float(np.abs(plan.totals).max())
    return 1.0 if mark is None else float(plan.shares[sign * plan.totals < sign * mark - noise].sum())


def _chance(low: float, high: float) -> str:
    """A bracket on a chance, in percent. It is one number if its ends agree, and is 0 or 100 only if that is sure."""
    middle = low / 2 + high / 2
    digits = Digits(min(max(1, 1 - math.floor(math.log10(100 * max(min(middle, 1 - middle), 1e-9)))), 7))
    if low == high and low in (0, 1):
        return f"{100 * low:.0f}%"
    if (text := digits.nearest(100 * low)) == digits.nearest(100 * high) and 0 < float(text) < 100:
        return f"{text}%"
    return f"{digits.down(100 * low)}% to {digits.up(100 * high)}%"
