"""Bounds on the CVaR, the VaR and the chances of a given policy."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from cvarlp.evaluation._aim import Aim, aim_of
from cvarlp.evaluation._given_policy import in_labels, plan_for
from cvarlp.evaluation._judge import Judge
from cvarlp.evaluation._missing import Missing, judge_or_missing
from cvarlp.evaluation.distribution._atoms import Interval
from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.evaluation.distribution._quantities import Likely, likely_means
from cvarlp.model._mdp import MDP, model_of
from cvarlp.model._model import Model
from cvarlp.policy._policy import proved_of
from cvarlp.risk._arguments import given_objective, objectives, tail_mass
from cvarlp.risk._arguments import objective as _one_alpha
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._rounding import allowance, one_less
from cvarlp.support._task import Limits, Task
from cvarlp.support._warn import warn

_LATER = 2e9  # The work after which a figure that is asked for later, with no tol, begins no new round.
_STUCK = "the policy's bracket stopped narrowing; ask for a larger tol, or use simulate"


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A bracket on a policy's CVaR, ``lower <= CVaR <= upper``, and the policy's `mean`, in the model's own units.

    If `evaluate` was given another objective, the bracket is on that one.

    Every bracket is certain to hold. Each that is asked for later keeps to the limits that `evaluate` was given. If it
    misses a `tol` that you gave, a `ModelWarning` says so. With none given, it gets a few seconds' work.

    Attributes
    ----------
    alpha : float
        The share of worst outcomes, or NaN for a `Target`.
    lower, upper : float
    objective : CVaR, Target or VaR
        What they bound.
    mean : float
        The best estimate within the bracket that ``at(1)`` gives. It is infinite if the policy may never arrive.
    """

    alpha: float
    lower: float
    upper: float
    mean: float
    objective: CVaR | Target | VaR
    _judge: Judge | Missing
    _tol: float | None
    _limits: Limits
    _names: tuple[str, ...] = ()

    @cached_property
    def quantities(self) -> dict[str, float]:
        """The mean discounted total of each of the model's quantities, found when first asked for.

        It is exact where the policy's budgets can all be followed. Otherwise it is proved to within 1e-3 of its size,
        or a `ModelWarning` gives the wider bracket that holds it. It is NaN for a total on which no bound is found,
        such as one that never stops growing, and for a policy that may miss its goal.
        """
        if isinstance(judge := self._judge, Missing):
            return dict.fromkeys(self._names, math.nan)
        return quantity_means(judge.model, judge.plan, self._names, self._limits)

    @cached_property
    def var(self) -> tuple[float, float]:
        """A bracket (lower, upper) on the value at risk: the best total within the worst `alpha` share."""
        judge, alpha = self._judge, self.alpha
        if isinstance(self.objective, Target):
            raise ModelError("a Target has no alpha; ask for at(alpha).var")
        if alpha == 1 and (best := Task(*self._limits).attempt(judge.best_return)):
            return _in_units(judge, best)
        return _in_units(judge, self._later("the VaR", judge.narrow_quantile, judge.quantile, alpha, self._tol))

    def chance_worse_than(self, target: float, *, tol: float | None = None) -> tuple[float, float]:
        """A bracket (lower, upper) on the chance of a return below `target`, or of a total cost above it.

        Parameters
        ----------
        target : float
            A total that just meets it does not count as worse. Under a horizon, only the total counts, and no goal.
        tol : float, optional
            The width to work for, however long that takes. The default aim is 0.001, or 5% of a small chance.
        """
        tol = None if tol is None else _arguments.positive("tol", tol)
        judge, target = self._judge, _arguments.number("target", target)
        return self._later("the chance", judge.narrow_chance, judge.chance, judge.model.sign * target, tol)

    def at(self, alpha: float | None = None, *, confidence: float | None = None) -> Evaluation:
        """The same policy at another alpha. If it has too many budgets to follow, that takes new work.

        Parameters
        ----------
        alpha : float
            The share of worst outcomes.
        confidence : float
            In place of alpha: ``1 - alpha``.
        """
        alpha = _one_alpha(tail_mass(alpha, confidence)).alpha
        if self.objective == CVaR(alpha):
            return self
        judge = self._judge
        if alpha < 1 or self._tol is not None:
            self._later("the CVaR", judge.narrow_tail, judge.tail_mean, alpha, self._tol)
        return _evaluation(judge, CVaR(alpha), self._tol, self._limits, self._names)

    def __repr__(self) -> str:
        what = self.objective.in_words("reward" if self._judge.model.sign > 0 else "cost")
        at = "" if isinstance(self.objective, Target) else f" at alpha={self.alpha:g}"
        return f"<Evaluation: [{self.lower!r}, {self.upper!r}]{at}: the {what}; mean {self.mean:.7g}>"

    def _later(
        self, name: str, narrow: Callable[..., bool], known: Callable[[float], Interval], at: float, tol: float | None
    ) -> Interval:
        """A figure that is asked for later. A limit only widens its bracket, but Ctrl-C is passed on."""
        task = Task(*self._limits)
        task.attempt(lambda task: narrow(at, tol, task, _LATER if tol is None else math.inf))
        lower, upper = known(at)
        if tol is not None and lower != upper and upper - lower > tol:
            warn(f"the bracket on {name} is {upper - lower:.3g} wide, and tol is {tol:.3g}: {task.reason or _STUCK}")
        return lower, upper


def evaluate(
    mdp: MDP,
    policy: Any,
    alpha: float | Iterable[float] | None = None,
    *,
    confidence: float | Iterable[float] | None = None,
    objective: CVaR | Target | VaR | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    max_memory: float = _arguments.MAX_MEMORY,
    progress: bool = False,
) -> Evaluation:
    """Bracket the CVaR of a policy, and find its mean. The result also gives its VaR and any chance.

    Parameters
    ----------
    mdp : MDP
        The model.
    policy : Policy, dict, list of dicts or array
        A `Policy`, of this model or of another with the same labels; ``{state: action}``;
        ``{state: {action: probability}}``; or one such dict for each step. States that it never reaches may be left
        out. An array holds actions by state, or by step and state; or chances by state and action, or by step too.
        A function takes a state, and returns what the dict would hold.
    alpha : float or list of float
        The share of worst outcomes: 0 is the worst case, 1 the mean. Of several, the result is at the first, and
        `Evaluation.at` gives the others.
    confidence : float or list of float
        In place of alpha: ``1 - alpha``.
    objective : CVaR, Target or VaR, optional
        In place of alpha: one of the objectives in `cvarlp.risk`. For a `Target` or a `VaR` the policy may miss the
        goal, and the default `tol` is that of `Evaluation.chance_worse_than` or of `Evaluation.var`.
    tol : float, optional
        The widest ``upper - lower`` to accept. The default is 1e-4 of the answer's size, or 1e-3 for a policy with too
        many budgets to follow. It gets a fixed amount of work, and a `ModelWarning` says if that is too little.
    time_limit : float, optional
        In seconds, for the whole call.
    threads : int, optional
        All cores by default. Results do not depend on it.
    max_memory : float
        In bytes; 4 GiB by default.
    progress : bool
        Show how far the work is, if standard error is a terminal.

    Raises
    ------
    ModelError
        If the policy reaches a state in which it has no action, may miss the goal, or may pay for ever.
    SolveError, Interrupted
        If a limit or Ctrl-C ends the work. Their `solution` is a valid, wider `Evaluation`, or else None.

    Examples
    --------
    >>> import cvarlp
    >>> crater = cvarlp.gallery.crater()
    >>> risk_neutral = cvarlp.solve(crater, alpha=1).policy
    >>> round(cvarlp.evaluate(crater, risk_neutral, alpha=0.05, tol=1e-5).lower, 3)
    -13.518
    """
    if objective is None:
        alphas = [chosen.alpha for chosen in objectives(tail_mass(alpha, confidence), 0.0)]
        objective = CVaR(alphas[0])
    elif isinstance(objective := given_objective(objective, alpha=alpha, confidence=confidence), CVaR):
        alphas = [objective.alpha, 1.0] if objective.mean_weight else [objective.alpha]
    tol = None if tol is None else _arguments.positive("tol", tol)
    with Task(time_limit, progress, threads, max_memory) as task:
        plan, model = plan_for(mdp, policy), model_of(mdp)
        judge: Judge | Missing | None = None
        aim, met = None, True
        with in_labels(mdp), task.guard():
            if isinstance(objective, CVaR):
                judge = Judge(model, plan, task, proved=proved_of(mdp, policy))
                judge.follow(alphas, tol, task)
            else:
                judge = judge_or_missing(model, plan, task)
                aim = aim_of(mdp, judge, objective, task) if isinstance(objective, Target) else None
            task.child(progress=progress).attempt(partial(judge.narrow_mean, None))  # Its accuracy was not asked for.
            task.check()
            if aim is not None:
                met = aim.narrow(tol, task)
            elif isinstance(objective, VaR):
                met = judge.narrow_quantile(objective.alpha, tol, task)
            else:
                met = all([judge.narrow_tail(alpha, tol, task) for alpha in alphas])  # noqa: C419
            if not met and tol is not None:
                task.stop(_STUCK)
        if judge is None:
            return task.finish(None, " (there is no bracket yet)")  # type: ignore[return-value]
        result = _evaluation(judge, objective, tol, task.limits, mdp.quantities, aim)
        task.finish(result, f" (the bracket so far is [{result.lower!r}, {result.upper!r}])")
    if not met:
        warn(
            "the policy's bracket holds, but the usual work left it wider than the default tolerance; "
            "give a tol to work for, or use simulate"
        )
    return result


def quantity_means(model: Model, plan: Plan, names: tuple[str, ...], limits: Limits) -> dict[str, float]:
    """`Evaluation.quantities`, for a plan that is known to arrive."""
    means = list[Likely]()
    with Task(*limits) as task, task.guard():
        means = likely_means(model, plan, task)
    task.finish(None, " (while finding the means of the quantities)")
    for name, (value, (lower, upper), _, is_narrow) in zip(names, means, strict=True):
        if not (is_narrow or math.isnan(value)):
            warn(
                f"the mean of {_arguments.show(name)} is estimated at {value:.7g}, and is only certain to lie in "
                f"[{lower!r}, {upper!r}]; simulate gives a second estimate"
            )
    return {name: mean.value for name, mean in zip(names, means, strict=True)}


def _evaluation(
    judge: Judge | Missing,
    objective: CVaR | Target | VaR,
    tol: float | None,
    limits: Limits,
    names: tuple[str, ...],
    aim: Aim | None = None,
) -> Evaluation:
    mean = judge.model.sign * float(judge.mean) + 0.0
    if isinstance(objective, Target):
        least, most = (0.0, 1.0) if aim is None else aim.missing
        return Evaluation(math.nan, one_less(most, -1), one_less(least, 1), mean, objective, judge, tol, limits, names)
    ends = judge.quantile(objective.alpha) if isinstance(objective, VaR) else _blend(judge, objective)
    return Evaluation(objective.alpha, *_in_units(judge, ends), mean, objective, judge, tol, limits, names)


def _blend(judge: Judge | Missing, objective: CVaR) -> Interval:
    weight = objective.mean_weight
    if weight in (0, 1):
        return judge.tail_mean(1 if weight else objective.alpha)
    lower, upper = (
        weight * mean + (1 - weight) * tail + side * allowance(0, abs(mean) + abs(tail))
        for side, mean, tail in zip((-1, 1), judge.tail_mean(1), judge.tail_mean(objective.alpha), strict=True)
    )
    return lower, upper


def _in_units(judge: Judge | Missing, ends: Interval) -> Interval:
    lower, upper = ends if judge.model.sign > 0 else (-ends[1], -ends[0])
    return float(lower) + 0.0, float(upper) + 0.0
