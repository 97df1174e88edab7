"""The worst return of a policy whose budgets cannot all be followed.

Some actual paths bound it from above. Boxes that hold every path bound it from below.
"""

import math
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._chain import advanced
from cvarlp.evaluation.distribution._facts import Facts
from cvarlp.evaluation.distribution._layers import Course
from cvarlp.evaluation.distribution._questions import Question
from cvarlp.support._jit import kernel
from cvarlp.support._ragged import count_up_to, ranges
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


def bound_worst(course: Course, facts: Facts, question: Question, task: Task) -> bool:
    """Narrow `facts.worst`; return whether that met the question's tolerance. Raises `Stop`."""
    loss, gain, sure, _ = course.remainder
    question.size = max(question.size, 1e-6 * max(loss, gain) * sure)
    for bins in _BINS:
        high = min(facts.worst[1], _follow(course, bins, True, question, task))
        low = high if high == -math.inf else max(facts.worst[0], _follow(course, bins, False, question, task))
        facts.worst = low, high
        if low == high or high - low <= question.allowed(facts.worst) < math.inf:
            return True
    return False


def _follow(course: Course, bins: int, actual: bool, question: Question, task: Task) -> float:
    state, (loss, gain, sure, _) = np.flatnonzero(course.start), course.remainder
    budget, side = np.full(len(state), course.plan.budget), 1.0 if actual else -1.0
    boxes, worst, step = Boxes(state, budget, budget, np.zeros(len(state)), -budget), math.inf, 0
    doomed, before = _doomed(course) if actual and not sure else np.zeros(len(course.resting), bool), None
    while True:
        task.check()
        weight = course.discount**step
        ended = course.resting[boxes.state] | (step == course.horizon)
        paid = weight * course.final[boxes.state[ended]]
        worst = min(worst, float(_outward(boxes.total[ended], paid, side).min(initial=math.inf)))
        boxes = Boxes(*(column[~ended] for column in boxes))
        if not len(boxes.state):
            return worst
        lowest = min(float(boxes.total.min()), worst)
        if sure and weight * (loss + gain) < question.allowed((lowest, lowest)) / 8:
            return min(worst, float(_outward(boxes.total, weight * (gain if actual else -loss), side).min()))
        if (doomed[boxes.state] & (boxes.most == course.plan.tracker.low)).any():
            return -math.inf
        if not sure and before is not None:
            # Nothing depends on the step, so the boxes need only grow until they hold all that follows them.
            boxes = _merged(course, Boxes(*map(np.append, before, boxes)), 0, 1.0, bins, actual)[0]
            if all(map(np.array_equal, before, boxes)):
                return worst
            if step > _LAPS * len(course.resting) + 1000:
                return worst if actual else -math.inf
        before, choice = _merged(course, boxes, step, weight, bins, actual)
        moved = _moved(course, before, choice, weight, side, task.max_memory / _BYTES)
        if moved is None:
            return worst if actual else -math.inf
        boxes, step = moved, step + 1


def _outward(total: Floats, more: Floats | float, side: float) -> Floats:
    return total + more + side * DRIFT * (np.abs(total) + np.abs(more)) * (more != 0)


def _merged(course: Course, boxes: Boxes, step: int, weight: float, bins: int, actual: bool) -> tuple[Boxes, Ints]:
    """Split the boxes at the thresholds, and keep one for each bin of each choice; also return their choices."""
    choices = course.choices
    first, last = _between(choices.rows, choices.low, step * course.plan.stride + boxes.state, boxes.least, boxes.most)
    choice, (state, least, most, total, offset) = ranges(first, last - first), (c.repeat(last - first) for c in boxes)
    least, most = np.maximum(least, choices.low[choice]), np.minimum(most, np.nextafter(choices.high[choice], -np.inf))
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


def _moved(course: Course, boxes: Boxes, choice: Ints, weight: float, side: float, room: float) -> Boxes | None:
    """None if there would be more than there is `room` for."""
    table, tracker, count = course.table, course.plan.tracker, np.diff(course.choices.entries)[choice]
    pair = course.plan.pair[ranges(course.choices.entries[choice], count)]
    width = table.outcomes[pair + 1] - table.outcomes[pair]
    if width.sum() > room:
        return None
    o, source = ranges(table.outcomes[pair], width), np.arange(len(choice)).repeat(count).repeat(width)
    reward, (_, least, most, total, offset) = table.reward[o], (column[source] for column in boxes)
    size = np.maximum(-least, most) + np.abs(reward)
    still = (reward == 0) & (tracker.grid.discount == 1)
    margin = np.where((least == most) | still | bool(tracker.grid.top), 0.0, DRIFT * size)
    low, high = advanced(tracker, least - margin, reward), advanced(tracker, most + margin, reward)
    total = _outward(total, weight * reward, side)
    # Rounding and clipping only lower a budget, unless it is lifted to the bottom of its range.
    tied = course.tied & (low > tracker.low)
    boxed = _outward(total, -weight * course.discount * high, -1.0)
    offset = np.where(tied, np.maximum(offset - DRIFT * (weight * size + np.abs(offset)) * ~still, boxed), boxed)
    return Boxes(table.successor[o], low, high, total, offset)


def _doomed(course: Course) -> Flags:
    """The states on a loop that loses, and on which a budget at the bottom of its range stays there."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    size, choices, tracker = len(course.start), course.choices, course.plan.tracker
    state, bottom = np.arange(size), np.full(size, tracker.low)
    choice = _between(choices.rows, choices.low, state, bottom, bottom)[0]
    count = np.diff(choices.entries)[choice]
    pair = course.plan.pair[ranges(choices.entries[choice], count)]
    width = np.diff(course.table.outcomes)[pair]
    o, source = ranges(course.table.outcomes[pair], width), state.repeat(count).repeat(width)
    reward = course.table.reward[o]
    stays = (reward <= 0) & (advanced(tracker, bottom[source], reward) == tracker.low)
    source, target, reward = source[stays], course.table.successor[o[stays]], reward[stays]
    graph = csr_array((np.ones(len(source)), (source.astype(np.int32), target.astype(np.int32))), (size + 1, size + 1))
    component = connected_components(graph, connection="strong")[1]
    return np.isin(component, component[source[(component[source] == component[target]) & (reward < 0)]])


@kernel
def _between(rows: Ints, low: Floats, row: Ints, least: Floats, most: Floats) -> tuple[Ints, Ints]:
    """For each range of budgets, the choices ``first : last`` of its row that it meets."""
    first, last = np.empty_like(row), np.empty_like(row)
    for i in range(len(row)):
        first[i] = count_up_to(low, rows[row[i]], rows[row[i] + 1], 1, least[i]) - 1
        last[i] = count_up_to(low, first[i], rows[row[i] + 1], 1, most[i])
    return first, last
