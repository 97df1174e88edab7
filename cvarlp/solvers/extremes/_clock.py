"""The best mean of an endless core, and the clock that stands in for ``1 / (1 - discount)`` there.

A clock is a height by state with ``E (r + height') <= height - tick`` for every action. So any policy has
``tick * E steps <= height - E R``, and one with a fair mean is short.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvarlp.model._graph import postorder, renumbered
from cvarlp.model._model import Model
from cvarlp.model._table import Table
from cvarlp.solvers.extremes._bellman import LOWER, UPPER, Backup, holds
from cvarlp.solvers.extremes._estimate import PolicyIteration, least_reward
from cvarlp.support._rounding import CLOCK_MARGIN, STATE_MARGIN, allowance
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Flags, Floats

_PLAIN = 1e5  # Values over the cheapest step, up to which a height of 0 makes a good clock.
_FIRST_BONUS = 1e-3  # Of the typical value.
_SHRINK = 30  # From one bonus to the next.
_TRIES = 9  # The last bonus is under the rounding of the typical value.


class Clock(NamedTuple):
    """A height by state, and its least mean fall in a step. `start` is at least the mean height at the start.

    `busy_tick` is the least fall in a step that is not idle.
    """

    height: Floats
    tick: float
    start: float
    busy_tick: float

    @staticmethod
    def of(model: Model, height: Floats) -> "Clock":
        terms = model.start * height
        start = float(terms.sum()) + allowance(np.count_nonzero(terms), float(np.abs(terms).sum()))
        falls, moving = _falls(model.table, height), ~model.resting[model.table.pair_state]
        return Clock(height, float(falls[moving].min()), start, float(falls[moving & ~model.table.idle()].min()))

    @property
    def busy(self) -> "Clock":
        """The clock for policies that never idle."""
        return self._replace(tick=self.busy_tick)

    def steps(self, lowest: float, error: float = 0.0) -> float:
        """The most expected steps of a policy whose mean is at least `lowest`, less `error` for each step."""
        if not error < self.tick / 2:
            return math.inf
        room = max(self.start - lowest, 0.0) + allowance(0, abs(self.start) + abs(lowest))
        return (1 + CLOCK_MARGIN) * room / (self.tick - error) + 1


def mean_and_clock(model: Model, task: Task) -> tuple[Floats, Floats, Clock]:
    """A lower and an upper bound on the best mean, and a clock. Raises `Stop` if it has no clock to give."""
    # Sweeps are quickest with successors first, in the order of memory.
    order = postorder(model.table.outcomes[model.table.pairs], model.table.successor, np.arange(model.size))[0]
    # Any values are at least their backup by an idle pair, even where its loss is lost in their rounding.
    table = renumbered(model.table.barred(model.table.idle()), order)
    ordered = replace(model, table=table, start=model.start[order], goal=None)
    backup, moving = Backup.of(ordered.table), np.flatnonzero(~ordered.resting)
    iteration = PolicyIteration(backup, np.zeros(model.size), task)
    lower = iteration.settle(LOWER)
    task.check()
    if not holds(backup, LOWER, lower, moving):
        raise Stop("episodes are so long that floating point cannot bound their mean")
    upper = iteration.settle(UPPER)
    clock = _clock(ordered, iteration, lower)
    task.check()
    place = np.argsort(order)
    if clock is None or not (clock := Clock.of(model, clock.height[place])).tick > 0:
        raise Stop("a policy can go round a loop for so long, at so little loss, that floating point bounds nothing")
    return lower[place], upper[place] if holds(backup, UPPER, upper, moving) else clock.height, clock


def policy_mean(backup: Backup, away: Floats, moving: Flags, task: Task) -> Floats:
    """A lower bound on the mean of the backup's policy, along whose steps `away` falls on average."""
    lower = PolicyIteration(backup, np.zeros(len(away)), task, np.argsort(away, kind="stable")).settle(LOWER)
    if not holds(backup, LOWER, lower, np.flatnonzero(moving)):
        task.check()
        raise Stop("episodes are so long that floating point cannot bound their spread")
    return lower


def _falls(table: Table, height: Floats) -> Floats:
    """By pair, a lower bound on the mean fall of `height` less the reward."""
    busy = ~table.idle()  # The height cancels in an idle pair, and so does its rounding.
    later = height[table.successor] * busy[table.outcome_pair]
    gain = table.expected(table.reward + later) - height[table.pair_state] * busy
    noise = STATE_MARGIN * allowance(np.diff(table.outcomes), table.expected(np.abs(table.reward) + np.abs(later)))
    return -gain * (1 - CLOCK_MARGIN) - noise


def _clock(model: Model, iteration: PolicyIteration, mean: Floats) -> Clock | None:
    """The clock that allows the fewest steps, among the best means when each step pays a bonus.

    Too large a bonus makes some loop earn, or last far longer than any good policy would.
    """
    table, flat = model.table, Clock.of(model, np.zeros(model.size))
    if flat.tick * _PLAIN > np.abs(mean).max():
        return flat
    size = table.expected(np.abs(table.reward) + np.abs(mean[table.successor]))
    smallest = np.minimum.reduceat(size, table.pairs[:-1])[~model.resting]
    typical = max(float(np.quantile(smallest, 0.5, method="lower")), least_reward(table))
    lowest, chosen = model.at_start(mean) - typical, iteration.chosen.copy()
    best = flat if flat.tick > 0 else None
    for bonus in _FIRST_BONUS * typical / _SHRINK ** np.arange(_TRIES):
        if best is not None and best.steps(lowest) < typical / bonus:
            break  # No smaller bonus can do better.
        iteration.values[:], iteration.chosen[:] = mean, chosen
        for change in iteration.rounds(UPPER, bonus):
            if iteration.met_loop:
                break
            if change < bonus / 2 and (clock := Clock.of(model, iteration.values.copy())).tick > bonus / 4:
                best = clock if best is None or clock.steps(lowest) < best.steps(lowest) else best
                break
    return best
