"""A model and a plan, made ready for the kernels, with bounds on what is to come from each state."""

import math

import numpy as np

from cvarlp.evaluation.distribution._ending import Remainder, choice_table, remainder, with_idling
from cvarlp.evaluation.distribution._facts import Facts
from cvarlp.evaluation.distribution._layers import Course
from cvarlp.evaluation.distribution._plan import Choices, Plan
from cvarlp.model._model import Model
from cvarlp.model._reduction import NoAnswer
from cvarlp.model._shared_outcomes import find_representatives, split_steps
from cvarlp.model._table import NO_ACTION, Table, assemble
from cvarlp.solvers.extremes._extremes import solve_extremes
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import CLIP_MARGIN, DRIFT
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

_SHARING_PAYS = 1.5  # Times fewer outcomes.


def course_of(model: Model, plan: Plan, task: Task) -> Course:
    """Raises `Fault`. Idling leads to one more state, at rest."""
    plan = with_idling(model, plan, task)
    left, moments, table, tracker = remainder(model, plan, task), _moments(model, plan, task), model.table, plan.tracker
    if not plan.remembers:
        tracker = tracker._replace(grid=tracker.grid._replace(top=0), low=0.0, high=0.0)
        plan = plan._replace(budget=0.0, tracker=tracker)
    bottom = _bottom(model, plan, left, task)
    if (plan.pair < 0).any():
        more = len(table.action) + 1, NO_ACTION, len(table.reward) + 1, model.size, 1.0, 0.0
        plan = plan._replace(pair=np.where(plan.pair < 0, len(table.action), plan.pair))
        table = Table(*map(np.append, table, more))
    choices = Choices.of(plan)
    first = choices.entries[:-1]
    alike = np.where(np.diff(choices.entries) == 1, plan.pair[first], len(table.action) + np.arange(len(first)))
    unrounded = not tracker.grid.top and tracker.grid.discount == model.discount
    tied = plan.remembers and unrounded and tracker.low <= plan.budget <= tracker.high
    final = np.append(np.zeros(model.size) if model.final is None else model.final, 0.0)
    ends = model.horizon or -1, np.append(model.resting, True), final
    return Course(
        table, model.start, model.discount, *ends, plan, choices, alike, bool(tied), left, moments, bottom, 1, 0, 0.0
    )


def with_sums(course: Course) -> Course:
    """Where pairs differ by a constant reward, take each step in two halves: the constant, then the shared outcomes.

    A grid's rounding has to see the whole reward.
    """
    table, plan, choices, states = course.table, course.plan, course.choices, len(course.resting)
    representative = np.empty(0, np.int64) if plan.tracker.grid.top else find_representatives(table)
    if not len(representative):
        return course
    used, width = np.unique(plan.pair), np.diff(table.outcomes)
    halves, lists = split_steps(table, representative, used, states)
    if _SHARING_PAYS * (width[lists].sum() + len(used)) > width[used].sum():
        return course
    constant, count = halves.reward[: len(used)], len(lists)
    own, twin = (table.reward[ranges(table.outcomes[pairs], width[used])] for pairs in (used, representative[used]))
    mismatch = np.abs(own - twin - np.repeat(constant, width[used])) + DRIFT * (np.abs(own) + np.abs(twin))
    more = 1 + np.arange(count)
    pair = np.append(np.searchsorted(used, plan.pair), len(used) + np.arange(count))
    added = len(choices.low) + more, len(plan.pair) + more, np.full(count, -np.inf), np.full(count, np.inf)
    return course._replace(
        table=halves,
        plan=plan._replace(pair=pair, probability=np.append(plan.probability, np.ones(count))),
        choices=Choices(*map(np.append, choices, added)),
        alike=np.append(course.alike, course.alike.max() + more),
        halves=2,
        first_sum=len(choices.low),
        mismatch=float(mismatch.max()),
    )


def first_facts(model: Model, course: Course) -> Facts:
    loss, gain, sure, floor = course.remainder
    loss += max(course.plan.budget - floor, 0.0) * (1 + CLIP_MARGIN)
    support = -loss if sure or not loss else -math.inf, gain if sure or not gain else math.inf
    facts = Facts(support, (-loss, gain), model.return_unit)
    if len(course.moments):
        low, high, spread = course.moments[model.start > 0].T
        facts.mean = max(-loss, float(low.min())), min(gain, float(high.max()))
        facts.deviation = float(spread.max() + (high.max() - low.min())) * (1 + DRIFT)
    return facts


def _bottom(model: Model, plan: Plan, left: Remainder, task: Task) -> Floats:
    """By state, bounds on the mean return from the least budget, where only losses come and it can never rise again."""
    tracker = plan.tracker
    if not model.endless or left.gain > 0 or tracker.grid.top or (plan.remembers and tracker.grid.discount != 1):
        return np.empty((0, 2))
    choices, table = choice_table(model, plan)
    lowest = np.flatnonzero((choices.low <= tracker.low) & (tracker.low < choices.high))
    width = np.diff(table.outcomes)[lowest]
    columns = (column[ranges(table.outcomes[lowest], width)] for column in table[3:])
    state = np.arange(model.size).repeat(width)
    chain = Model(assemble(model.size, state, np.zeros_like(state), *columns), model.start, 1.0, None, None, 1.0)
    try:
        node = chain.reduction.node if chain.reduction else np.arange(model.size)
    except NoAnswer:
        return np.empty((0, 2))
    mean = solve_extremes(chain.core, task, everywhere=True).mean
    task.check()
    crude = -left.loss
    low = np.where(node >= 0, np.maximum(mean.lower[0, node] + mean.below, crude), crude)
    return np.column_stack([low, np.where(node >= 0, np.minimum(mean.upper[0, node] + mean.above, 0.0), 0.0)])


def _moments(model: Model, plan: Plan, task: Task) -> Floats:
    """By state, bounds on the mean of the return and on its standard deviation, however the choices follow each other.

    They let a discounted episode be cut far sooner than the range of the rewards does. Other models get none.
    """
    if model.horizon is not None or not 0 < model.discount < 1:
        return np.empty((0, 3))
    table = choice_table(model, plan)[1]

    def most(rewards: Floats, discount: float) -> Floats:
        relaxed = Model(table._replace(reward=rewards), model.start, discount, None, None, 1.0)
        mean = solve_extremes(relaxed, task).mean
        task.check()
        return mean.upper[0] + mean.above

    low, high = -most(-table.reward, model.discount), most(table.reward, model.discount)
    # The return less the middle of its bounds is one step's surprise, plus the discounted same from the next state.
    middle, own = (low + high) / 2, table.pair_state[table.outcome_pair]
    later, noise = middle[table.successor], DRIFT * (np.abs(low) + np.abs(high))
    surprise = np.abs(table.reward + model.discount * later - middle[own])
    surprise += noise[own] + noise[table.successor] + DRIFT * np.abs(table.reward)
    squares = surprise * (surprise + (high - low + noise)[table.successor]) * (1 + DRIFT)
    variance = most(squares, min(model.discount**2 * (1 + DRIFT), model.discount))
    return np.column_stack([low, high, np.sqrt(variance) + 1e-150])
