"""Playing episodes in a compiled loop."""

import math
from typing import Any, NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._plan import IDLE, MISSING, Plan, entries_at
from cvarlp.model._model import Model
from cvarlp.model._table import Table
from cvarlp.policy._budget import advance
from cvarlp.support._jit import kernel
from cvarlp.support._ragged import count_up_to, draw
from cvarlp.support._task import Task
from cvarlp.support._types import Flags, Floats, Records

MAX_RECORDED = 5_000_000  # Steps.
_NO_OUTCOME: Any = np.int64(-1)  # Of the one logged step of an episode that takes none.
# One step of a recorded episode. The `total` is the return after it.
LOGGED_STEP = np.dtype(
    [("episode", np.int64), ("state", np.int64), ("budget", float), ("outcome", np.int64), ("total", float)]
)
# How many episodes have been played, how many steps they took, and how many steps are logged.
COUNTS = np.dtype([("episodes", np.int64), ("steps", np.int64), ("logged", np.int64)])
_BATCH = 5_000_000  # Steps between looks at Ctrl-C, but for the last episode.
_FEWEST, _SHORTEST = 40, 50  # The episodes of a sample, and the steps that each counts as.
_FADED, _LONGEST = 0.01, 100_000  # The discount, or else the step, at which a sample's episodes are cut.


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
    amounts: Floats


class Rollouts(NamedTuple):
    """The arrays that `play` fills: by episode, `returns`, `cut`, and whether it has `stopped`; by state, `visits`; and
    one record of `COUNTS`. `totals` goes by quantity and episode, and may have no rows.
    """

    returns: Floats
    cut: Flags
    stopped: Flags
    visits: Floats
    counts: Records
    totals: Floats

    @staticmethod
    def room(episodes: int, states: int, quantities: int = 0) -> "Rollouts":
        by_episode = np.empty(episodes), np.empty(episodes, bool), np.empty(episodes, bool)
        return Rollouts(*by_episode, np.zeros(states), np.zeros(1, COUNTS), np.zeros((quantities, episodes)))


def stage_of(model: Model, limit: int) -> RolloutModel:
    """The model for episodes that are cut after `limit` steps."""
    steps = model.horizon or model.depth or math.inf
    arrived = np.ones(model.size, bool) if model.goal is None else model.goal
    final = np.zeros(model.size) if model.final is None else model.final
    ends = model.resting, arrived, final, int(min(limit, steps)), limit >= steps
    return RolloutModel(model.table, model.discount, np.cumsum(model.start), *ends, np.ascontiguousarray(model.amounts))


def sample(model: Model, plan: Plan, amounts: Floats, steps: float, task: Task) -> Rollouts:
    """Episodes of about so many `steps` in all, the same at every call. Their totals are those of the `amounts`."""
    fading = math.log(_FADED) / math.log(max(model.discount, _FADED)) if model.discount < 1 else _LONGEST
    stage = stage_of(model, math.ceil(min(fading, _LONGEST)))._replace(amounts=amounts)
    episodes, rng = _FEWEST, np.random.default_rng(0)
    for _ in range(2):  # The first sample tells how long an episode is.
        played = Rollouts.room(episodes, model.size, len(amounts))
        while played.counts[0]["episodes"] < episodes:
            task.check()
            play(stage, plan, rng, played, 0, np.empty(0, LOGGED_STEP))
        episodes = int(steps / max(played.counts[0]["steps"] / episodes, _SHORTEST))
        if episodes <= 2 * _FEWEST:
            break
    return played


@kernel
def play(
    stage: RolloutModel, plan: Plan, rng: np.random.Generator, out: Rollouts, record: int, log: Records
) -> tuple[int, Records]:
    """Play a batch. Return a state with no action, or -1; and the log of the first `record` episodes."""
    _, _, outcomes, successor, probability, reward = stage.table
    counts = out.counts[0]
    most = counts.steps + _BATCH
    while counts.episodes < len(out.returns) and counts.steps < most:
        episode, s = counts.episodes, count_up_to(stage.start, 0, len(stage.start), 1, rng.random() * stage.start[-1])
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
            for k in range(len(out.totals)):
                out.totals[k, episode] += weight * stage.amounts[k, o]
            if episode < record:
                log = _logged(log, out, s, budget, o, total)
            s, budget = successor[o], advance(plan.tracker, budget, reward[o])
            weight, step, stopped = weight * stage.discount, step + 1, stage.resting[s]
        if episode < record and not step:
            log = _logged(log, out, s, budget, _NO_OUTCOME, 0.0)
        out.returns[episode] = total + weight * stage.final[s] if stage.whole else total
        out.cut[episode] = not stage.arrived[s] if stopped else not stage.whole
        out.stopped[episode] = stopped
        counts.episodes, counts.steps = episode + 1, counts.steps + step
    return -1, log


@kernel
def _logged(log: Records, out: Rollouts, state: int, budget: float, outcome: int, total: float) -> Records:
    """The `log`, or a larger copy of it, with one more step of the episode under way."""
    counts = out.counts[0]
    if counts.logged > MAX_RECORDED:
        return log
    if counts.logged == len(log):
        larger = np.empty(len(log) + len(log) // 2 + 64, log.dtype)
        for i in range(len(log)):
            larger[i] = log[i]
        log = larger
    step = log[counts.logged]
    step.episode, step.state, step.budget, step.outcome, step.total = counts.episodes, state, budget, outcome, total
    counts.logged += 1
    return log
