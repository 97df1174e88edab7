"""The worst return of a policy whose budgets cannot all be followed.

Some actual paths bound it from above. Boxes that hold every path bound it from below.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._atoms import Interval
from cvarlp.evaluation.distribution._dynamics import Dynamics
from cvarlp.evaluation.distribution._ending import Remainder
from cvarlp.evaluation.distribution._plan import Plan, advanced, advanced_range
from cvarlp.support._rounding import DRIFT
from cvarlp.support._task import Task
from cvarlp.support._types import Flags, Floats, Ints

_BINS = (1, 16, 256)  # For each choice, in turn.
_BYTES = 300  # For each move.
_LAPS = 20  # With no discount and no horizon, the steps to try for each state.


class Boxes(NamedTuple):
    """Paths in `state` with budgets z in [least, most] and a return so far of at least ``max(total, offset + w z)``.

    Here w is the discount so far. In the boxes of actual paths, `total` is at least their return instead.
    """

    state: Ints
    least: Floats
    most: Floats
    total: Floats
    offset: Floats


class Subject(NamedTuple):
    """A plan, its dynamics, its start states and its remainder; and the width that is `allowed` for a figure."""

    plan: Plan
    dynamics: Dynamics
    starts: Ints
    left: Remainder
    allowed: Callable[[float], float]


def worst_return(subject: Subject, task: Task) -> Iterator[Interval]:
    """Yield ever narrower brackets. Raises `Stop`."""
    for bins in _BINS:
        high = _follow(subject, bins, True, task)
        yield high if high == -math.inf else _follow(subject, bins, False, task), high


def _follow(subject: Subject, bins: int, actual: bool, task: Task) -> float:
    plan, dynamics, state, (loss, gain, sure), allowed = subject
    budget, side = np.full(len(state), plan.budget), 1.0 if actual else -1.0
    boxes, worst, step = Boxes(state, budget, budget, np.zeros(len(state)), -budget), math.inf, 0
    doomed, before = _doomed(plan, dynamics) if actual and not sure else np.zeros(len(dynamics.resting), bool), None
    while True:
        task.check()
        weight = dynamics.discount**step
        ended = dynamics.resting[boxes.state] | (step == dynamics.horizon)
        paid = weight * dynamics.final[boxes.state[ended]]
        worst = min(worst, float(_outward(boxes.total[ended], paid, side).min(initial=math.inf)))
        boxes = Boxes(*(column[~ended] for column in boxes))
        if not len(boxes.state):
            return worst
        lowest = min(float(boxes.total.min()), worst)
        if sure and weight * (loss + gain) < allowed(lowest) / 8:
            return min(worst, float(_outward(boxes.total, weight * (gain if actual else -loss), side).min()))
        if (doomed[boxes.state] & (boxes.most == plan.tracker.low)).any():
            return -math.inf
        if not sure and before is not None:
            # Nothing depends on the step, so the boxes need only grow until they hold all that follows them.
            boxes = _merged(plan, dynamics, Boxes(*map(np.append, before, boxes)), 0, 1.0, bins, actual)[0]
            if all(map(np.array_equal, before, boxes)):
                return worst
            if step > _LAPS * len(dynamics.resting) + 1000:
                return worst if actual else -math.inf
        before, choice = _merged(plan, dynamics, boxes, step, weight, bins, actual)
        moved = _moved(plan, dynamics, before, choice, weight, side, task.max_memory / _BYTES)
        if moved is None:
            return worst if actual else -math.inf
        boxes, step = moved, step + 1


def _outward(total: Floats, more: Floats | float, side: float) -> Floats:
    return total + more + side * DRIFT * (np.abs(total) + np.abs(more)) * (more != 0)


def _merged(
    plan: Plan, dynamics: Dynamics, boxes: Boxes, step: int, weight: float, bins: int, actual: bool
) -> tuple[Boxes, Ints]:
    """Split the boxes at the thresholds, and keep one for each bin of each choice; also return their choices."""
    place, choice, least, most = dynamics.choices.meeting(
        plan, step * plan.stride + boxes.state, boxes.least, boxes.most
    )
    state, total, offset = boxes.state[place], boxes.total[place], boxes.offset[place]
    if not actual:
        total = np.maximum(total, _outward(offset, weight * least, -1.0))
    # Bins are those of the budget's leading digits, so that they stay the same from step to step.
    digits = least.view(np.int64) >> (52 - 2 * bins.bit_length()) if bins > 1 else np.zeros(len(least), np.int64)
    order = np.lexsort((total, digits, choice))
    begins = np.flatnonzero(np.append(True, (np.diff(choice[order]) != 0) | (np.diff(digits[order]) != 0)))
    kept = order[begins]
    if actual:
        return Boxes(state[kept], least[kept], most[kept], total[kept], np.zeros(len(kept))), choice[kept]
    least, offset = np.minimum.reduceat(least[order], begins), np.minimum.reduceat(offset[order], begins)
    return Boxes(state[kept], least, np.maximum.reduceat(most[order], begins), total[kept], offset), choice[kept]


def _moved(
    plan: Plan, dynamics: Dynamics, boxes: Boxes, choice: Ints, weight: float, side: float, room: float
) -> Boxes | None:
    """None if there would be more than there is `room` for."""
    table, tracker = dynamics.table, plan.tracker
    if len(choice) * table.width > room:
        return None
    source, o, _ = dynamics.outcomes_of(choice)
    reward, (_, least, most, total, offset) = table.reward[o], (column[source] for column in boxes)
    size, still = np.maximum(-least, most) + np.abs(reward), (reward == 0) & (tracker.grid.discount == 1)
    low, high = advanced_range(tracker, least, most, reward)
    total = _outward(total, weight * reward, side)
    # Rounding and clipping only lower a budget, unless it is lifted to the bottom of its range.
    tied = (not tracker.grid.top and tracker.grid.discount == dynamics.discount) & (low > tracker.low)
    boxed = _outward(total, -weight * dynamics.discount * high, -1.0)
    offset = np.where(tied, np.maximum(offset - DRIFT * (weight * size + np.abs(offset)) * ~still, boxed), boxed)
    return Boxes(table.successor[o], low, high, total, offset)


def _doomed(plan: Plan, dynamics: Dynamics) -> Flags:
    """The states on a loop that loses, and on which a budget at the bottom of its range stays there."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    size, tracker = len(dynamics.resting) - 1, plan.tracker
    bottom = np.full(size, tracker.low)
    source, o, _ = dynamics.outcomes_of(dynamics.choices.meeting(plan, np.arange(size), bottom, bottom)[1])
    reward = dynamics.table.reward[o]
    stays = (reward <= 0) & (advanced(tracker, bottom[source], reward) == tracker.low)
    source, target, reward = source[stays], dynamics.table.successor[o[stays]], reward[stays]
    graph = csr_array((np.ones(len(source)), (source.astype(np.int32), target.astype(np.int32))), (size + 1, size + 1))
    component = connected_components(graph, connection="strong")[1]
    return np.isin(component, component[source[(component[source] == component[target]) & (reward < 0)]])
