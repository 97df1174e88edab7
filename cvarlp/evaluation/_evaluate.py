"""Bounds on the CVaR, the VaR and the chances of a given policy."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from cvarlp.evaluation._given_policy import in_labels, plan_for
from cvarlp.evaluation._judge import Judge
from cvarlp.evaluation.distribution._facts import Interval
from cvarlp.model._mdp import MDP, model_of
from cvarlp.risk._arguments import objective, objectives, tail_mass
from cvarlp.support import _arguments
from cvarlp.support._task import Task


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A bracket on a policy's CVaR, ``lower <= CVaR <= upper``, and the policy's `mean`, in the model's own units.

    Every bracket is certain to hold. Those that are asked for later get a few seconds' work, each within the limits
    that `evaluate` was given, and are left wider than the tolerance if that is not enough.

    Attributes
    ----------
    alpha : float
        The share of worst outcomes.
    lower, upper : float
    mean : float
        The best estimate within the bracket that ``at(1)`` gives.
    """

    alpha: float
    lower: float
    upper: float
    mean: float
    _judge: Judge

    @cached_property
    def var(self) -> tuple[float, float]:
        """A bracket (lower, upper) on the value at risk: the best total within the worst `alpha` share."""
        return _in_units(self._judge, self._judge.quantile(self.alpha))

    def chance_worse_than(self, target: float, *, tol: float | None = None) -> tuple[float, float]:
        """A bracket (lower, upper) on the chance of a return below `target`, or of a total cost above it.

        Parameters
        ----------
        target : float
            A total that just meets it does not count as worse.
        tol : float, optional
            The width to work for, however long that takes. The default aim is 0.001, or 5% of a small chance.
        """
        tol = None if tol is None else _arguments.positive("tol", tol)
        return self._judge.chance(self._judge.model.sign * _arguments.number("target", target), tol)

    def at(self, alpha: float | None = None, *, confidence: float | None = None) -> Evaluation:
        """The same policy at another alpha. If it has too many budgets to follow, that takes new work.

        Parameters
        ----------
        alpha : float
            The share of worst outcomes.
        confidence : float
            In place of alpha: ``1 - alpha``.
        """
        alpha = objective(tail_mass(alpha, confidence)).alpha
        return self if alpha == self.alpha else _evaluation(self._judge, alpha, self._judge.tail_mean(alpha))

    def __repr__(self) -> str:
        what = objective(self.alpha).in_words("reward" if self._judge.model.sign > 0 else "cost")
        return (
            f"<Evaluation: [{self.lower!r}, {self.upper!r}] at alpha={self.alpha:g}: the {what}; mean {self.mean:.7g}>"
        )


def evaluate(
    mdp: MDP,
    policy: Any,
    alpha: float | Iterable[float] | None = None,
    *,
    confidence: float | Iterable[float] | None = None,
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
    tol : float, optional
        The widest ``upper - lower`` to accept. The default is 1e-4 of the answer's size, or 1e-3 for a policy with too
        many budgets to follow.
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
    alphas = [chosen.alpha for chosen in objectives(tail_mass(alpha, confidence), 0.0)]
    tol = None if tol is None else _arguments.positive("tol", tol)
    with Task(time_limit, progress, threads, max_memory) as task:
        judge = Judge(model_of(mdp), plan_for(mdp, policy), tol, task.limits)
        with in_labels(mdp), task.guard():
            judge.settle(alphas, task)
        if not judge.ready:
            task.finish(None, " (there is no bracket yet)")
        result = _evaluation(judge, alphas[0], judge.known(alphas[0]))
        return task.finish(result, f" (the bracket so far is [{result.lower!r}, {result.upper!r}])")


def _evaluation(judge: Judge, alpha: float, ends: Interval) -> Evaluation:
    return Evaluation(alpha, *_in_units(judge, ends), judge.model.sign * float(judge.mean) + 0.0, judge)


def _in_units(judge: Judge, ends: Interval) -> Interval:
    lower, upper = ends if judge.model.sign > 0 else (-ends[1], -ends[0])
    return float(lower) + 0.0, float(upper) + 0.0
