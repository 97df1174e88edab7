"""A few rollouts, which say where to look. No bound rests on them."""

import numpy as np

from cvarlp.evaluation.distribution._layers import Course
from cvarlp.evaluation.distribution._plan import entries_at
from cvarlp.policy._budget import advance
from cvarlp.support._jit import kernel
from cvarlp.support._ragged import count_up_to, draw
from cvarlp.support._types import Floats, Ints

_STEPS = 3_000_000  # In all, unless that makes too few episodes.
_FEWEST = 200
_NEGLIGIBLE = 1e-6  # A discount.


@kernel
def sample(course: Course, episodes: int, rng: np.random.Generator, halt: Ints) -> Floats:
    """The returns of at most so many episodes."""
    table, plan, start = course.table, course.plan, np.cumsum(course.start)
    returns, steps = np.zeros(episodes), 0
    for episode in range(episodes):
        if halt[0] or (steps > _STEPS and episode >= _FEWEST):
            return returns[:episode]
        s = count_up_to(start, 0, len(start), 1, rng.random() * start[-1])
        budget, weight, step = plan.budget, 1.0, 0
        while step != course.horizon and not course.resting[s] and weight > _NEGLIGIBLE and step < _STEPS / 10:
            first, last = entries_at(plan, step * plan.stride + s, budget)
            pair = plan.pair[first if last == first + 1 else draw(plan.probability, first, last, rng.random())]
            o = draw(table.probability, table.outcomes[pair], table.outcomes[pair + 1], rng.random())
            returns[episode] += weight * table.reward[o]
            s, budget = table.successor[o], advance(plan.tracker, budget, table.reward[o])
            weight, step = weight * course.discount, step + 1
        returns[episode] += weight * course.final[s]
        steps += step
    return returns
