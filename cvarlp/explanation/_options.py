"""More plans for the report's chart of the mean against the CVaR."""

from collections.abc import Sequence
from typing import NamedTuple

from cvarlp.explanation._figures import Assessor
from cvarlp.model._mdp import model_of
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._answer import Answer
from cvarlp.solvers._default import by_curves
from cvarlp.support._digits import percent
from cvarlp.support._task import Task
from cvarlp.tradeoffs._frontier import Tracer
from cvarlp.tradeoffs._prices import Prices

_FIRST_WEIGHT = 0.1  # On the mean. It takes any gain in the mean that costs the tail a ninth as much.
_POINTS = 5  # With the two ends.
_ALPHAS = 0.01, 0.1, 0.5  # The worst case takes no weight on the mean, so the plans for these stand in.
_ROUGH = 5e-3  # Of the spread: the accuracy of these plans.
_FREE = 8  # A gain in the mean is nearly free if it is this many times the loss in the tail,
_LEAST_GAIN = 0.02  # and worth a mention if it is this share of the way from the plan's tail to its mean.


class Option(NamedTuple):
    """A plan on the chart of the mean against the CVaR. `certified` says whether each of the two is proved."""

    mean: float
    cvar: float
    name: str
    certified: tuple[bool, bool] = True, True


def options(assessor: Assessor, known: Sequence[Answer[CVaR]]) -> tuple[list[Option], bool]:
    """More plans than those of the `known` answers, and whether the search for them ran to its end."""
    model, alpha, found = model_of(assessor.mdp), assessor.alpha, list[Option]()
    shown = {1.0 if answer.objective.is_mean else answer.objective.mean_weight for answer in known}

    def by_prices(task: Task) -> bool:
        tracer = Tracer(prices := Prices(model, alpha, task))
        try:
            for answer in known:
                prices.know(answer)
            for weight in 0.0, 1.0, _FIRST_WEIGHT:
                tracer.visit(weight, _ROUGH * prices.spread())
            tracer.follow_bends(_POINTS)
        finally:
            points = [(weight, point) for weight, point in tracer.undominated() if weight not in shown]
            found.extend(Option(model.sign * p.mean, model.sign * p.cvar, _blend(weight)) for weight, p in points)
        return True

    def by_alphas(task: Task) -> bool:
        prices = Prices(model, _ALPHAS[0], task)
        answer = by_curves(model, [CVaR(other) for other in _ALPHAS], _ROUGH * prices.spread(), task, prices.extremes)
        for other in _ALPHAS:
            judge = prices.judge(answer.at(CVaR(other)).controller)
            judge.narrow_mean(None, task, 0.0)
            judge.narrow_tail(0.0, None, task, 0.0)
            found.append(
                Option(model.sign * judge.mean, model.sign * judge.tail_mean(0)[0], f"For the worst {other:.0%}")
            )
        return True

    return found, bool(assessor.attempt(by_prices if alpha else by_alphas, 1.0))


def nearly_free(own: Option, others: Sequence[Option], sign: float) -> Option | None:
    """The plan that gains most on average at next to no cost in the tail, if there is one."""
    least = _LEAST_GAIN * abs(own.mean - own.cvar)
    free = [o for o in others if sign * (o.mean - own.mean) > max(_FREE * sign * (own.cvar - o.cvar), least)]
    return max(free, key=lambda option: sign * option.mean, default=None)


def _blend(weight: float) -> str:
    if not weight:
        return "Safest plan"
    return f"{percent(round(weight, 2 if 0.015 < weight < 0.985 else 4))} blend"
