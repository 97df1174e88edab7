"""The mean return of a controller, between bounds."""

from typing import NamedTuple

from cvarlp.evaluation.distribution._chain import FEW_OUTCOMES, MOST_OUTCOMES, unroll, unroll_after
from cvarlp.evaluation.distribution._course import course_of, first_facts
from cvarlp.evaluation.distribution._plan import Fault, plan_of
from cvarlp.evaluation.distribution._questions import Question
from cvarlp.evaluation.distribution._survey import survey
from cvarlp.model._model import Model
from cvarlp.policy._controller import Controller
from cvarlp.solvers._greedy import mean_bracket
from cvarlp.solvers.extremes._extremes import solve_extremes
from cvarlp.support._task import Task


class MeanReturn(NamedTuple):
    """In rewards: ``lower <= mean <= upper``, and an `estimate` between them that is usually far nearer."""

    lower: float
    upper: float
    estimate: float


def mean_of(model: Model, controller: Controller, task: Task, tol: float | None = None) -> MeanReturn:
    """Bounds that are at most `tol` apart, unless no more can be gained. Raises `Fault`, and `Stop`.

    By default they are as tight as a solve's if the budgets are few. Otherwise they are within 1e-3 of the mean's size
    where that is quick, and within 5e-3 elsewhere.
    """
    plan = plan_of(model, controller)
    chain = unroll(model, plan, task, FEW_OUTCOMES // 5)
    if chain is None:
        try:
            course = course_of(model, plan, task)
        except Fault as fault:
            chain = unroll_after(fault, model, plan, task)
    if chain is None:
        facts = first_facts(model, course)
        if survey(course, facts, Question(tol), task) or (chain := unroll(model, plan, task, MOST_OUTCOMES)) is None:
            return MeanReturn(*facts.mean, facts.likely_mean)
    lower, upper, _ = mean_bracket(chain.core, solve_extremes(chain.core, task, everywhere=tol is not None))
    task.check()
    return MeanReturn(lower, upper, lower / 2 + upper / 2)
