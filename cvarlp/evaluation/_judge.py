"""One policy on one model, and the choice of a way to bracket each figure. All is in rewards, with no labels."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cvarlp.evaluation.distribution._atoms import add_atoms
from cvarlp.evaluation.distribution._chain import FEW_OUTCOMES, MOST_OUTCOMES, unroll, unroll_after
from cvarlp.evaluation.distribution._course import course_of, first_facts
from cvarlp.evaluation.distribution._facts import Facts, Interval
from cvarlp.evaluation.distribution._layers import Course
from cvarlp.evaluation.distribution._plan import Fault, Plan, plan_of
from cvarlp.evaluation.distribution._questions import Chance, Quantile, Question, Tail
from cvarlp.evaluation.distribution._survey import survey
from cvarlp.evaluation.distribution._worst import bound_worst
from cvarlp.model._model import Model
from cvarlp.model._table import assemble
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller, Rule
from cvarlp.risk._arguments import objective
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._answer import Answer
from cvarlp.solvers._default import by_curves
from cvarlp.support._errors import SolveError
from cvarlp.support._task import Limits, Task

T = TypeVar("T")
_LATER = 2e8  # The work after which a figure that is asked for later begins no new round.
_STUCK = "the policy's bracket stopped narrowing; ask for a larger tol, or use simulate"


class Judge:
    """The figures of one policy on one model, each found when it is asked for.

    A policy with few budgets is unrolled to a `chain`, whose `answer` gives every CVaR. Any other is surveyed.
    """

    def __init__(self, model: Model, plan: Plan, tol: float | None, limits: Limits) -> None:
        """Keep the `limits`, which hold for each figure that is asked for later."""
        self.model, self.plan, self.tol, self.limits = model, plan, tol, limits
        self.answer: Answer[CVaR] | None = None
        self._surveyed: tuple[Course, Facts] | None = None
        self._listed = False

    @property
    def ready(self) -> bool:
        """Whether there is any bracket yet."""
        return self.answer is not None or self._surveyed is not None

    @property
    def mean(self) -> float:
        if self.answer is not None:
            return sum(self.answer.at(objective(1)).bracket[:2]) / 2
        assert self._surveyed is not None
        return self._surveyed[1].likely_mean

    def settle(self, alphas: list[float], task: Task, *, one_sided: bool = False) -> None:
        """Bring the CVaR at each alpha within the tolerance, or stop the task. Raises `Fault`, and `Stop`.

        If only the lower end is wanted, it is brought as near to the truth.
        """
        chain = unroll(self.model, self.plan, task, FEW_OUTCOMES // (20 if one_sided else 1))
        if chain is None:
            try:
                course, facts = self._survey(task)
            except Fault as fault:
                chain = unroll_after(fault, self.model, self.plan, task)
        if chain is None:
            if all(self._tail(course, facts, alpha, task, math.inf, one_sided) for alpha in alphas):
                return
            # Budgets that land on thresholds, or a very tight tolerance, need every budget to be followed.
            chain = unroll(self.model, self.plan, task, MOST_OUTCOMES)
            if chain is None:
                task.stop(_STUCK)
                return
        answer = None
        with suppress(SolveError):  # The task keeps the reason.
            answer = by_curves(chain, [objective(alpha) for alpha in alphas], self.tol, task)
        if answer is not None and (self._surveyed is None or task.reason is None):
            self.answer, self._surveyed = answer, None

    def known(self, alpha: float) -> Interval:
        """The bracket on the CVaR, as far as it has been found."""
        if self.answer is not None:
            lower, upper, _ = self.answer.at(objective(alpha)).bracket
            return lower, upper
        assert self._surveyed is not None
        return self._surveyed[1].tail_mean(alpha)

    def tail_mean(self, alpha: float) -> Interval:
        if self.answer is None:
            self._later(lambda task: self._tail(*self._survey(task), alpha, task, _LATER))
        return self.known(alpha)

    def quantile(self, alpha: float) -> Interval:
        if alpha == 0:
            return self.tail_mean(0)
        if alpha < 1:
            facts = self._ask(Quantile(alpha, self.tol))
        elif self.answer is not None and (best := self._later(self._best)):
            return best
        else:
            facts = self._ask(None)
        low, high = facts.quantile(alpha) if facts else (-math.inf, math.inf)
        return max(low, self.known(alpha)[0]), high  # The best of the tail is no worse than its mean.

    def chance(self, level: float, tol: float | None) -> Interval:
        facts = self._ask(Chance(level, tol), _LATER if tol is None else math.inf)
        return facts.chance(level) if facts else (0.0, 1.0)

    def _ask(self, question: Question | None, most_work: float = _LATER) -> Facts | None:
        def work(task: Task) -> None:
            course, facts = self._survey(task)
            if question is not None and not self._listed:
                survey(course, facts, question, task, most_work)

        self._later(work)
        return self._surveyed and self._surveyed[1]

    def _later(self, work: Callable[[Task], T]) -> T | None:
        """Do `work` for a figure that is asked for later. A limit only widens its bracket, but Ctrl-C is passed on."""
        return Task(*self.limits).attempt(work)

    def _survey(self, task: Task) -> tuple[Course, Facts]:
        if self._surveyed is None:
            model, plan = self.model, self.plan
            if self.answer is not None:
                model = self.answer.model
                rule = Rule.markov(model.table.action)
                plan = plan_of(model, Controller(0.0, rule, Tracker.unrounded(model), None))
            course = course_of(model, plan, task)
            facts = first_facts(model, course)
            self._listed = self.answer is not None and add_atoms(model, facts)
            self._surveyed = course, facts
        return self._surveyed

    def _tail(
        self, course: Course, facts: Facts, alpha: float, task: Task, most_work: float, one_sided: bool = False
    ) -> bool:
        if alpha == 0:
            return survey(course, facts, Question(), task, most_work) & bound_worst(
                course, facts, Question(self.tol), task
            )
        if alpha == 1:
            return survey(course, facts, Question(self.tol, settling=False), task, most_work)

        def ceiling(tol: float) -> float:
            best = task.child().attempt(lambda child: by_curves(self.model, [objective(alpha)], tol, child))
            return math.inf if best is None else best.bracket.upper

        question = Tail(alpha, self.tol, -self.plan.budget, None if one_sided else ceiling, one_sided)
        return survey(course, facts, question, task, most_work)

    def _best(self, task: Task) -> Interval:
        """A bracket on the chain's best return, which is minus the worst of its mirror image."""
        assert self.answer is not None
        chain = self.answer.model
        table, source = chain.table, chain.table.outcome_pair
        mirrored = assemble(
            chain.size, source, np.zeros_like(source), table.successor, table.probability, -table.reward
        )
        chain = replace(chain, table=mirrored, final=None if chain.final is None else -chain.final)
        lower, upper, _ = by_curves(chain, [objective(0)], None, task).bracket
        return -upper, -lower
