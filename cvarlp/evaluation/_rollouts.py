"""Playing episodes in a compiled loop."""

from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._plan import IDLE, MISSING, Plan, entries_at
from cvarlp.model._table import Table
from cvarlp.policy._budget import advance
from cvarlp.support._jit import kernel
from cvarlp.support._ragged import count_up_to, draw, reserve
from cvarlp.support._types import Flags, Floats, Ints

MAX_RECORDED = 5_000_000  # Steps.
LOGGED = 5  # Numbers for each: the episode, the state, the budget, the outcome and the return after it.
_BATCH = 5_000_000  # Steps between looks at Ctrl-C, but for the last episode.


class RolloutModel(NamedTuple):
    """A model for the kernel. `start` is cumulative. An episode that stops in a state is over if that has `arrived`.

    One that is still going after `limit` steps is cut, unless those are the `whole` of it.
    """

    table: Table
    discount: float
    start: Floats
    resting: Flags
    arrived: Flags
    final: Floats
    limit: int
    whole: bool


class Rollouts(NamedTuple):
    """By episode, `returns` and `cut`; by state, `visits`. The `counts` are of episodes, steps and logged numbers."""

    returns: Floats
    cut: Flags
    visits: Floats
    counts: Ints


@kernel
def play(
    stage: RolloutModel, plan: Plan, rng: np.random.Generator, out: Rollouts, record: int, log: Floats
) -> tuple[int, Floats]:
    """Play a batch. Return a state with no action, or -1; and the log of the first `record` episodes.

    An episode of no steps is logged with the outcome -1.
    """
    _, _, outcomes, successor, probability, reward = stage.table
    counts, most = out.counts, out.counts[1] + _BATCH
    while counts[0] < len(out.returns) and counts[1] < most:
        episode, s = counts[0], count_up_to(stage.start, 0, len(stage.start), 1, rng.random() * stage.start[-1])
        budget, total, weight, step, stopped = plan.budget, 0.0, 1.0, 0, stage.resting[s]
        while step < stage.limit and not stopped:
            first, last = entries_at(plan, step * plan.stride + s, budget)
            pair = plan.pair[first if last == first + 1 else draw(plan.probability, first, last, rng.random())]
            if pair == MISSING:
                return s, log
            if pair == IDLE:
                stopped = True
                break
            o = draw(probability, outcomes[pair], outcomes[pair + 1], rng.random())
            out.visits[s] += weight
            total += weight * reward[o]
            if episode < record:
                log = _noted(log, counts, (float(episode), float(s), budget, float(o), total))
            s, budget = successor[o], advance(plan.tracker, budget, reward[o])
            weight, step, stopped = weight * stage.discount, step + 1, stage.resting[s]
        if episode < record and not step:
            log = _noted(log, counts, (float(episode), float(s), budget, -1.0, 0.0))
        out.returns[episode] = total + weight * stage.final[s] if stage.whole else total
        out.cut[episode] = not stage.arrived[s] if stopped else not stage.whole
        counts[0], counts[1] = episode + 1, counts[1] + step
    return -1, log


@kernel
def _noted(log: Floats, counts: Ints, numbers: tuple[float, ...]) -> Floats:
    if counts[2] <= LOGGED * MAX_RECORDED:
        log = reserve(log, counts[2] + LOGGED)
        for i in range(LOGGED):
            log[counts[2] + i] = numbers[i]
        counts[2] += LOGGED
    return log
