"""The best mean of an endless core, and the clock that stands in for ``1 / (1 - discount)`` there.

A clock is a height by state with ``E (r + height') <= height - tick`` for every action. So any policy has
``tick * E steps <= height - E R``, and one with a fair mean is short.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvarlp.model._components import Graph, towards
from cvarlp.model._graph import postorder, renumbered
from cvarlp.model._model import Model
from cvarlp.model._table import Table
from cvarlp.solvers.extremes._bellman import LOWER, UPPER, Backup, sweep
from cvarlp.solvers.extremes._estimate import policy_iteration
from cvarlp.support._rounding import CLOCK_MARGIN, STATE_MARGIN, allowance
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Flags, Floats, Ints

_PLAIN = 1e5  # Values over the cheapest step, up to which a height of 0 makes a good clock.
_OUTSIZE = 1e3  # A pair whose numbers are this many times the typical gets a longer tick, to outweigh its rounding.
_FIRST_TICK = 1e-3  # Of the typical value.
_TRIES = 8


class Clock(NamedTuple):
    """`start` is at least the mean height at the start."""

    height: Floats
    tick: float
    start: float

    @staticmethod
    def of(model: Model, height: Floats) -> "Clock":
        terms = model.start * height
        start = float(terms.sum()) + allowance(np.count_nonzero(terms), float(np.abs(terms).sum()))
        return Clock(height, _tick(model.table, height, ~model.resting), start)

    def steps(self, lowest: float, error: float = 0.0) -> float:
        """The most expected steps of a policy whose mean is at least `lowest`, less `error` for each step."""
        if not error < self.tick / 2:
            return math.inf
        room = max(self.start - lowest, 0.0) + allowance(0, abs(self.start) + abs(lowest))
        return (1 + CLOCK_MARGIN) * room / (self.tick - error) + 1


def mean_and_clock(model: Model, task: Task) -> tuple[Floats, Floats, Clock]:
    """A lower and an upper bound on the best mean, and a clock. Raises `Stop` if it has no clock to give."""
    first = model.table.outcomes[model.table.pairs]
    order = postorder(first, model.table.successor, np.arange(model.size))[0]
    backup, moving = Backup.of(renumbered(model.table, order)), ~model.resting[order]
    values = np.zeros(model.size)
    _settle(policy_iteration(backup, values, math.inf, task))
    height = _height(backup, values, moving, task)
    task.check()
    if height is None:
        raise Stop("a policy can go round a loop for so long, at so little loss, that floating point bounds nothing")
    lower, upper = (outward(backup, values, height - values, side, moving) for side in (LOWER, UPPER))
    if lower is None:
        raise Stop("episodes are so long that floating point cannot bound their mean")
    place = np.argsort(order)
    return lower[place], (height if upper is None else upper)[place], Clock.of(model, height[place])


def policy_mean(backup: Backup, away: Floats, moving: Flags, task: Task) -> Floats:
    """A lower bound on the mean of the backup's policy, along whose steps `away` falls on average."""
    values = np.zeros(len(away))
    _settle(policy_iteration(backup, values, math.inf, task))
    if (lower := outward(backup, values, away, LOWER, moving)) is None:
        raise Stop("episodes are so long that floating point cannot bound their spread")
    return lower


def outward(backup: Backup, values: Floats, away: Floats, side: int, moving: Flags) -> Floats | None:
    """Move estimates by a multiple of `away` until they have ``L <= TL``, or ``TU <= U``. None if none will do."""
    table, owner = backup.table, backup.table.pair_state
    gain, noise = _gains(table, values)
    need, fall = side * gain + 2 * noise, away[owner] - table.expected(away[table.successor])
    with np.errstate(all="ignore"):
        shares = np.where(need <= 0, 0.0, np.where(fall > 0, need / fall, np.inf))
    combine = np.maximum if side == UPPER else np.minimum
    shares = shares[backup.policy] if len(backup.policy) else combine.reduceat(shares, table.pairs[:-1])
    share, places = float(shares[moving].max(initial=0.0)), np.flatnonzero(moving)
    for _ in range(_TRIES if share < math.inf else 0):
        bound, backed_up = values + side * share * away, np.full(len(values), side * np.inf)
        sweep(backup, side, bound, backed_up, np.empty(len(values), np.int64), places, 1)
        if (side * (backed_up - bound)[places] <= 0).all():
            return bound
        share = max(4 * share, 1e-15)
    return None


def _settle(rounds: Iterator[tuple[float, Ints]]) -> None:
    for change, _ in rounds:
        if change == 0:
            return


def _gains(table: Table, values: Floats) -> tuple[Floats, Floats]:
    """By pair, its backup less its state's value, and more than the rounding of that."""
    later, own = values[table.successor], values[table.pair_state]
    size = table.expected(np.abs(table.reward) + np.abs(later))
    return table.expected(table.reward + later) - own, STATE_MARGIN * allowance(np.diff(table.outcomes), size)


def _tick(table: Table, height: Floats, moving: Flags) -> float:
    gain, noise = _gains(table, height)
    return float((-gain * (1 - CLOCK_MARGIN) - noise)[moving[table.pair_state]].min())


def _height(backup: Backup, values: Floats, moving: Flags, task: Task) -> Floats | None:
    """The best mean if each step paid a bonus, which must be too small to make any loop earn."""
    table, flat = backup.table, np.zeros(len(values))
    cheapest = _tick(table, flat, moving)
    if cheapest * _PLAIN > np.abs(values).max():
        return flat
    size, own = table.expected(np.abs(table.reward) + np.abs(values[table.successor])), moving[table.pair_state]
    smallest = np.minimum.reduceat(np.where(size > 0, size, np.inf), table.pairs[:-1])
    typical = float(np.median(smallest[smallest < np.inf])) if size.any() else 1e-100
    weights = (own * np.maximum(size / (_OUTSIZE * typical), 1.0))[table.outcome_pair]
    graph, rest, bonus = Graph.of(table), np.flatnonzero(~moving), _FIRST_TICK * typical
    for _ in range(_TRIES):
        height, paid = values.copy(), backup._replace(table=table._replace(reward=table.reward + bonus * weights))
        for change, chosen in policy_iteration(paid, height, math.inf, task):
            if change < bonus / 2 and _tick(table, height, moving) > bonus / 4:
                return height
            taken = np.zeros(len(own), bool)
            taken[chosen] = True
            if change == 0 or (towards(graph, taken, rest) < 0).any():
                break
        bonus /= 30
    return flat if cheapest > 0 else None
