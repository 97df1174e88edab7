"""The one result type of every model-based method."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from cvarlp.evaluation._missing import judge_or_missing
from cvarlp.evaluation.distribution._plan import plan_of
from cvarlp.model._mdp import MDP, model_of
from cvarlp.policy._policy import Policy, Proved, policy_for
from cvarlp.risk._arguments import objective, tail_mass
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.solution._archive import Archive, write_archive
from cvarlp.solution._constraints import Constraints
from cvarlp.solution._saved import pack, unpack
from cvarlp.solution._tied import best_of_ties
from cvarlp.solvers._answer import Answer
from cvarlp.solvers.targets._answer import TargetAnswer
from cvarlp.support._arguments import printable
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task
from cvarlp.support._types import File

_FOR_THE_MEAN = 0.2  # Of the usual work of following every path. A lattice finds the mean quickly.


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A bracket on the optimum, and a policy that attains it.

    For rewards, ``lower <= CVaR of policy <= best CVaR <= upper``. For costs,
    ``lower <= best CVaR <= CVaR of policy <= upper``. Stopping and rounding errors are included. A `VaR` is bracketed
    in the same way, and the chance of a `Target` as a reward is. Under limits on quantities, the policy meets them, and
    the best is that among the policies which do.

    Attributes
    ----------
    lower, upper : float
        In the model's own units, or a chance. With a `mean_weight` they bound the weighted objective.
    mdp, alpha, mean_weight, method
        What was solved, and how. A `Target` has no alpha, so it is NaN there.
    """

    mdp: MDP
    alpha: float
    mean_weight: float
    method: str
    lower: float
    upper: float
    _answer: Answer[CVaR] | TargetAnswer
    _constraints: Constraints | None = None

    @property
    def objective(self) -> CVaR | Target | VaR:
        """What was optimised, as one of the types in `cvarlp.risk`."""
        return self._answer.objective

    @property
    def gap(self) -> float:
        """``upper - lower``, or 0 if both are the same infinity."""
        return self._answer.gap

    @cached_property
    def policy(self) -> Policy:
        """The policy. Among actions that keep the guarantee, it prefers the better mean."""
        answer, chosen, proved = self._answer, self.objective, None
        if isinstance(chosen, CVaR) and not chosen.mean_weight and answer.model is model_of(self.mdp):
            proved = Proved(chosen.alpha, *answer.bracket[:2])
        return policy_for(self.mdp, answer.controller, proved)

    @cached_property
    def mean(self) -> float:
        """The policy's mean return, or cost, which shows what its safety costs on average.

        It is found when first asked for, and is as accurate as `Evaluation.mean`. That work keeps to the limits that
        `solve` was given, counted afresh, and raises `SolveError` if they end it. It is infinite if the policy may
        never arrive.
        """
        answer, mean = self._answer, 0.0
        if answer.objective.is_mean:
            return self.lower / 2 + self.upper / 2
        plan = plan_of(answer.model, answer.controller)
        with Task(*answer.limits) as task, task.guard():
            judge = judge_or_missing(answer.model, plan, task, _FOR_THE_MEAN)
            judge.narrow_mean(None, task)
            mean = answer.model.sign * judge.mean + 0.0
        task.finish(None, " (while finding the policy's mean)")
        return mean

    def at(self, alpha: float | None = None, *, confidence: float | None = None) -> Solution:
        """The solution at another alpha, with no new solve.

        The bracket is valid at any alpha, and widens as alpha falls below those solved for.

        Parameters
        ----------
        alpha : float
            The share of worst outcomes.
        confidence : float
            In place of alpha: ``1 - alpha``.
        """
        own, chosen = answer_of(self, "at"), objective(tail_mass(alpha, confidence), self.mean_weight)
        if chosen.alpha == self.alpha:
            return self
        if self._constraints is not None:
            raise ModelError("under limits each alpha needs a solve of its own")
        if 0 < self.mean_weight < 1:
            raise ModelError("with a mean_weight each alpha needs a solve of its own")
        answer = own.at(chosen)
        tied = Task(*answer.limits).attempt(lambda task: best_of_ties(answer, None, task))
        return solution_for(self.mdp, self.method, tied or answer)

    def save(self, path: File) -> None:
        """Write the model, the policy and the certificate to one ``.npz`` file, for `load` and `check`.

        Parameters
        ----------
        path : file name
            Where to write. An older file stays if the writing fails.
        """
        header, arrays = pack(self.mdp, self._answer, self._constraints)
        write_archive(path, header | {"method": self.method}, arrays)

    def __repr__(self) -> str:
        weight = f", mean_weight={self.mean_weight:g}" if self.mean_weight else ""
        at = "" if isinstance(self.objective, Target) else f"at alpha={self.alpha:g}{weight}, "
        what = f"{at}by {self.method}: the {meaning_of(self)}"
        return f"<Solution: [{self.lower!r}, {self.upper!r}] {what}>"


def from_archive(archive: Archive) -> Solution:
    with archive.damage():
        mdp, answer, constraints = unpack(archive)
        return solution_for(mdp, printable(archive.header["method"]), answer, constraints)


def solution_for(
    mdp: MDP, method: str, answer: Answer[CVaR] | TargetAnswer, constraints: Constraints | None = None
) -> Solution:
    """An answer in the labels and the units of a model."""
    alpha, weight = getattr(answer.objective, "alpha", math.nan), getattr(answer.objective, "mean_weight", 0.0)
    return Solution(mdp, alpha, weight, method, *answer.in_units, answer, constraints)


def meaning_of(solution: Solution) -> str:
    """What the bracket is on, in words."""
    words, constraints = solution.objective.in_words(solution.mdp.sense), solution._constraints
    return words if constraints is None else f"{words}, with {constraints.in_words(solution.mdp, solution.alpha)}"


def constraints_of(solution: Solution) -> Constraints | None:
    return solution._constraints


def answer_of(solution: Solution, use: str = "this") -> Answer[CVaR]:
    """The answer inside a solution, for a `use` that only a CVaR has."""
    if isinstance(solution._answer, TargetAnswer):
        kind = type(solution.objective).__name__
        raise ModelError(f"{use} needs a solution for a CVaR, and this one is for a {kind}; solve again, with an alpha")
    return solution._answer
