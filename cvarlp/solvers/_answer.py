"""A solution with no labels: a bracket in rewards, and what proves it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

from cvarlp.model._model import Model
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller
from cvarlp.risk._objective import Bounded, Objective
from cvarlp.solvers._greedy import mean_bracket, mean_rule, sure_bracket, sure_rule
from cvarlp.solvers._lift import lift
from cvarlp.solvers._proof import Bracket, Proof
from cvarlp.solvers.extremes._extremes import TIGHT, Extremes, solve_sure
from cvarlp.support._task import Limits, Task

AnyObjective = TypeVar("AnyObjective", bound=Bounded)
_UNLIMITED = Limits()


class Bracketed:
    """What every kind of answer has: a `bracket`, in rewards, on the optimum of an `objective`."""

    model: Model
    objective: Objective
    bracket: Bracket

    @property
    def in_units(self) -> tuple[float, float]:
        """The bracket in the user's units."""
        lower, upper = self.objective.in_units(self.bracket.lower, self.bracket.upper, self.model.sign)
        return float(lower) + 0.0, float(upper) + 0.0

    @property
    def gap(self) -> float:
        return self.bracket.gap


@dataclass(frozen=True, eq=False)
class Answer(Bracketed, Generic[AnyObjective]):
    """The bracket on one objective's optimum, with its proof and its policy.

    `source` says which policy attains the bracket: that of the best "mean", of the best "sure" return, or of the
    "proof"; or under constraints, one that was "judged". The extremes and the proof are those of the model's core. A
    loaded or judged answer holds the policy itself, as `saved`. Work done on first use keeps to the `limits`.
    """

    model: Model
    objective: AnyObjective
    extremes: Extremes
    proof: Proof[AnyObjective] | None
    source: str
    bracket: Bracket
    saved: Controller | None = None
    limits: Limits = _UNLIMITED

    @cached_property
    def controller(self) -> Controller:
        """The policy that attains the bracket, on the whole model."""
        if self.saved is not None:
            return self.saved
        core = self.model.core
        if self.proof is not None and self.source == "proof":
            rule, tracker = self.proof.rule, self.proof.tracker
        else:
            rule = (mean_rule if self.source == "mean" else sure_rule)(core, self.extremes)
            tracker = Tracker.unrounded(core)
        # A solve that ran out of time still owes its policy.
        with Task(*self.limits._replace(time_limit=None)) as task:
            return Controller(self.bracket.budget, lift(self.model, rule, task), tracker, core.horizon)

    def at(self, chosen: AnyObjective) -> Answer[AnyObjective]:
        """The answer for another objective, from the same proof.

        The best sure return of a large model is found here, if it was too costly to find unasked.
        """
        if chosen == self.objective:
            return self
        answer = conclude(self.model, chosen, self.extremes, self.proof)
        if chosen.is_sure and answer.gap > 10 * TIGHT * abs(answer.bracket.upper):
            with Task(*self.limits) as task:
                with task.guard():
                    extremes = replace(self.extremes, sure=solve_sure(self.model.core, self.extremes.mean, task))
                    answer = conclude(self.model, chosen, extremes, self.proof)
                task.finish(None, " (while finding the best sure return)")
        return replace(answer, limits=self.limits)


def conclude(
    model: Model, chosen: AnyObjective, extremes: Extremes, proof: Proof[AnyObjective] | None
) -> Answer[AnyObjective]:
    """The answer that the extremes and a proof give for an objective."""
    return Answer(model, chosen, extremes, proof, *_bracket(model.core, chosen, extremes, proof))


def _bracket(
    model: Model, chosen: AnyObjective, extremes: Extremes, proof: Proof[AnyObjective] | None
) -> tuple[str, Bracket]:
    """The narrowest bracket that is proved, after the `source` of the policy that attains it."""
    mean, sure = mean_bracket(model, extremes), sure_bracket(model, extremes)
    if chosen.is_mean:
        return "mean", mean
    if chosen.is_sure:
        return "sure", sure
    floor, ceiling = chosen.from_extremes(sure.lower, mean.upper)
    if proof is None:
        return "sure", Bracket(floor, ceiling, sure.budget)
    bracket = proof.bracket(chosen)
    if proof.stands_alone:
        return "proof", bracket
    upper = min(bracket.upper, ceiling)
    if bracket.lower > -math.inf and bracket.lower >= floor:
        return "proof", bracket._replace(upper=upper)
    return "sure", Bracket(floor, upper, sure.budget)
