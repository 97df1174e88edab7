"""The table and the update of the paper's Algorithm 2.

As in value iteration, budget index 0 stands for all those at or below 0: they start equal, and
every sample moves them alike.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvarlp.model._table import Table
from cvarlp.policy._budget import Grid, grid_index, grid_offset
from cvarlp.solvers.grid._kernels import redistributed
from cvarlp.support._jit import kernel, unsigned
from cvarlp.support._ragged import count_up_to, draw
from cvarlp.support._types import Flags, Floats, Ints, Records

# The steps taken, and the total size of their updates at budget index 0.
TALLY = np.dtype([("steps", np.int64), ("moved", np.float64)])
# The episodes left to play; and the state, budget index and step of the one under way.
POSITION = np.dtype([("episodes_left", np.int64), ("state", np.int64), ("index", np.int64), ("step", np.int64)])


class Schedule(NamedTuple):
    """How the step size and the exploration change, as `q_learning` describes."""

    step_size: float
    step_decay: float
    min_step_size: float
    epsilon: float
    final_epsilon: float
    epsilon_steps: float


class Learner(NamedTuple):
    """The table that Q-learning fills.

    `q` and `visits` are by pair, and state s has the pairs ``pairs[s] : pairs[s + 1]``.

    `best` is each state's maximum of `q`. Its extra last row is the value of having terminated.
    `tally` is one record of `TALLY`. `reached` and `ahead` are working space.
    """

    grid: Grid
    schedule: Schedule
    pairs: Ints
    q: Floats
    best: Floats
    visits: Ints
    tally: Records
    reached: NDArray[np.uint64]
    ahead: Floats


def new_learner(grid: Grid, schedule: Schedule, pairs: Ints) -> Learner:
    best = np.zeros((len(pairs), grid.top + 1))
    if grid.shift:
        _settle(grid, best[-1])
    q, visits = np.zeros((pairs[-1], grid.top + 1)), np.zeros(pairs[-1], np.int64)
    return Learner(
        grid,
        schedule,
        pairs,
        q,
        best,
        visits,
        np.zeros(1, TALLY),
        np.zeros(grid.top + 1, np.uint64),
        np.zeros(grid.top + 1),
    )


@kernel
def _settle(grid: Grid, values: Floats) -> None:
    """Fill in the values of a terminal state. It pays 0, which the shift makes negative for ever."""
    offset = grid_offset(grid, 0.0)
    values[0] = -grid.shift / (1 - grid.discount)
    moving = True
    while moving:
        moving = False
        for k in range(1, len(values)):
            value = redistributed(k * grid.step, -grid.shift, 0.0)
            value += grid.discount * values[grid_index(grid, k, offset, 0)]
            if value < values[k]:
                values[k], moving = value, True


@kernel
def update(learner: Learner, state: int, pair: int, reward: float, successor: int) -> None:
    """Learn from one sample at every budget. `best` changes last, so a self-loop reads the old values."""
    grid, schedule, pairs, q, best, visits, tally, reached, ahead = learner
    rate = max(schedule.min_step_size, schedule.step_size / (1 + schedule.step_decay * visits[pair]))
    visits[pair] += 1
    offset, paid = grid_offset(grid, reward), reward - grid.shift
    row, later, size = q[pair], best[successor], grid.top + 1
    before = row[0]
    # Apart from the gather, the arithmetic runs in vector registers.
    for k in range(size):
        reached[unsigned(k)] = grid_index(grid, k, offset, 0)
    for k in range(size):
        ahead[unsigned(k)] = later[reached[unsigned(k)]]
    for k in range(size):
        target = redistributed(k * grid.step, paid, 0.0) + grid.discount * ahead[unsigned(k)]
        row[unsigned(k)] += rate * (target - row[unsigned(k)])
    top, row = best[state], q[pairs[state]]
    for k in range(size):
        top[unsigned(k)] = row[unsigned(k)]
    for other in range(pairs[state] + 1, pairs[state + 1]):
        row = q[other]
        for k in range(size):
            top[unsigned(k)] = max(top[unsigned(k)], row[unsigned(k)])
    tally[0].steps += 1
    tally[0].moved += abs(q[pair, 0] - before)


@kernel
def explore(learner: Learner, state: int, index: int, uniform: float) -> int:
    """The pair that the epsilon-greedy rule takes, given one uniform number."""
    schedule, first, last = learner.schedule, learner.pairs[state], learner.pairs[state + 1]
    done = min(learner.tally[0].steps / schedule.epsilon_steps, 1.0)
    epsilon = schedule.epsilon + done * (schedule.final_epsilon - schedule.epsilon)
    if uniform < epsilon:
        return min(first + int(uniform / epsilon * (last - first)), last - 1)
    chosen = first
    for pair in range(first + 1, last):
        if learner.q[pair, index] > learner.q[chosen, index]:
            chosen = pair
    return chosen


@kernel
def play(
    learner: Learner,
    table: Table,
    resting: Flags,
    starts: Floats,
    limit: int,
    rng: np.random.Generator,
    position: Records,
    steps: int,
) -> None:
    """Use a model as a simulator, for some `steps` at most.

    `position` is one record of `POSITION`, from which the next call goes on.
    """
    grid, at = learner.grid, position[0]
    left, state, index, step = at.episodes_left, at.state, at.index, at.step
    for _ in range(steps):
        if left == 0:
            break
        if step == 0:
            state = count_up_to(starts, 0, len(starts), 1, rng.random() * starts[-1])
            index = max(int(rng.random() * (2 * grid.top + 1)) - grid.top, 0)
        if not resting[state]:
            pair = explore(learner, state, index, rng.random())
            o = draw(table.probability, table.outcomes[pair], table.outcomes[pair + 1], rng.random())
            successor, reward = table.successor[o], table.reward[o]
            update(learner, state, pair, reward, len(resting) if resting[successor] else successor)
            state, index = successor, grid_index(grid, index, grid_offset(grid, reward), 0)
        step += 1
        if resting[state] or step == limit:
            left, step = left - 1, 0
    at.episodes_left, at.state, at.index, at.step = left, state, index, step


@kernel
def replay(learner: Learner, state: Ints, pair: Ints, reward: Floats, successor: Ints) -> None:
    for i in range(len(state)):
        update(learner, state[i], pair[i], reward[i], successor[i])
