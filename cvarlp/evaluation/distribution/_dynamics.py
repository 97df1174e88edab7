"""A model and a plan, made ready for the lattice, with bounds on what is to come from each state."""

from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._ending import Remainder
from cvarlp.evaluation.distribution._plan import Choices, Plan
from cvarlp.model._model import Model
from cvarlp.model._table import NO_ACTION, Table, owners
from cvarlp.solvers.extremes._extremes import solve_extremes
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import CLIP_MARGIN, DRIFT, LEAST_SPREAD
from cvarlp.support._task import Task
from cvarlp.support._types import Flags, Floats, Ints


class Dynamics(NamedTuple):
    """What the kernels need. A node is a state, or one more at rest for idling; `horizon` is -1 if there is none.

    Node n at step t has the `choices` of the row ``t * stride + n``, and each entry has a `pair` and its `share` of the
    draw. Where the budgets of two choices overlap, either may apply. The budget is ``(budget + total) / discount**t``.
    A node that nothing `follows` has no choices, and only its `rest`.

    By outcome, `amount` is what a mean adds up: the reward, or another quantity.

    By node, `rest` has a least and a greatest mean of what is to come, and a bound on its standard deviation; where
    that is 0, the two bound the return itself. Unless they are `sure`, they bound the mean sums of its losses and of
    its gains instead.
    """

    table: Table
    amount: Floats
    choices: Choices
    pair: Ints
    share: Floats
    stride: int
    budget: float
    discount: float
    horizon: int
    resting: Flags
    follows: Flags
    final: Floats
    rest: Floats
    sure: bool

    def outcomes_of(self, choice: Ints) -> tuple[Ints, Ints, Floats]:
        """Each outcome of each of these choices: the place of its choice, its number, and its chance."""
        count = np.diff(self.choices.entries)[choice]
        entry = ranges(self.choices.entries[choice], count)
        width = np.diff(self.table.outcomes)[self.pair[entry]]
        outcome = ranges(self.table.outcomes[self.pair[entry]], width)
        chance = self.share[entry].repeat(width) * self.table.probability[outcome]
        return np.arange(len(choice)).repeat(count).repeat(width), outcome, chance


def dynamics_of(model: Model, plan: Plan, left: Remainder, amounts: Floats | None = None) -> Dynamics:
    """For a plan that has been through `with_idling`, and the remainder of its rewards or of other `amounts`."""
    table, pair, choices = model.table, plan.pair, Choices.of(plan)
    amounts = np.append(table.reward if amounts is None else amounts, 0.0)
    if (pair < 0).any():
        more = len(table.action) + 1, NO_ACTION, len(table.reward) + 1, model.size, 1.0, 0.0
        table, pair = Table(*map(np.append, table, more)), np.where(pair < 0, len(table.action), pair)
    final = np.append(np.zeros(model.size) if model.final is None else model.final, 0.0)
    rest = np.tile([-left.loss, left.gain, 0.0], (model.size + 1, 1))
    steps = plan.stride, plan.budget, model.discount, model.horizon or -1
    flags = np.append(model.resting, True), np.ones(model.size + 1, bool)
    return Dynamics(table, amounts, choices, pair, plan.probability, *steps, *flags, final, rest, left.sure)


def follows_total(model: Model, plan: Plan, ended: Flags | None = None) -> bool:
    """Whether the total so far tells which choice applies: the budget is not rounded, and clipping changes none.

    A budget that has been clipped at the bottom lies above its unclipped twin. If it can never climb to a threshold,
    both take the first choice for ever. Likewise at the top. No choice matters in the states that have `ended`: by
    default, those after which no reward is paid.
    """
    tracker, table, real = plan.tracker, model.table, np.isfinite(plan.threshold)
    if not plan.remembers:
        return True
    if tracker.grid.top or tracker.grid.discount != model.discount or not model.discount:
        return False
    used = np.zeros(len(table.action), bool)
    used[plan.pair[plan.pair >= 0]] = True
    paid = table.reward[used[table.outcome_pair] & ~(model.ended if ended is None else ended)[table.successor]]
    step = owners(plan.rows)[real] // model.size
    for side, end in (1.0, tracker.low), (-1.0, tracker.high):
        nearest = np.full(model.layers if plan.stride else 1, np.inf)
        np.minimum.at(nearest, step, side * plan.threshold[real])
        if _comes_back(model, side * plan.budget, side * end, side * paid, nearest):
            return False
    return True


def _comes_back(model: Model, budget: float, end: float, rewards: Floats, nearest: Floats) -> bool:
    """Whether a budget that is clipped from below at `end` can reach the `nearest` threshold of its step."""
    fall, rise, discount = float(rewards.min(initial=0.0)), float(rewards.max(initial=0.0)), model.discount
    steps, clipped = model.horizon or model.depth, -np.inf
    if steps is None:
        if not fall and budget >= end and (discount == 1 or budget >= 0):
            return False
        return end >= nearest[0] or (end + rise) / discount > end
    margin = CLIP_MARGIN * (abs(end) + abs(budget) + rise)
    for threshold in np.broadcast_to(nearest, steps).tolist():
        clipped = max(clipped, end) if budget < end or (fall and budget < end + margin) else clipped
        if clipped + margin >= threshold:
            return True
        budget, clipped = (budget + fall) / discount, (clipped + rise + margin) / discount
    return False


def with_moments(dynamics: Dynamics, model: Model, task: Task) -> Dynamics:
    """Bound the mean and the spread of what is to come, however the plan's actions follow each other.

    They let a discounted episode be cut far sooner than the range of the rewards does. Other models keep that range.
    """
    if model.horizon is not None or not 0 < model.discount < 1:
        return dynamics
    whole = model.table
    pairs = np.unique(dynamics.pair[dynamics.pair < len(whole.action)])
    lacking = np.bincount(whole.pair_state[pairs], minlength=model.size) == 0  # The plan never comes there.
    pairs = np.union1d(pairs, whole.pairs[:-1][lacking])
    width = np.diff(whole.outcomes)[pairs]
    columns = (column[ranges(whole.outcomes[pairs], width)] for column in (*whole[3:5], dynamics.amount))
    table = Table(np.searchsorted(pairs, whole.pairs), whole.action[pairs], np.append(0, np.cumsum(width)), *columns)

    def most(rewards: Floats, discount: float) -> Floats:
        mean = solve_extremes(Model(table._replace(reward=rewards), model.start, discount, None, None, 1.0), task).mean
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
    rest = np.column_stack([low, high, np.sqrt(variance) + LEAST_SPREAD])
    return dynamics._replace(rest=np.vstack([rest, np.zeros(3)]))
