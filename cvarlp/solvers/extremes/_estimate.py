"""Policy iteration for the best mean of a model with loops and no horizon.

To find a bound, it solves the model in which each step pays a little more, or a little less: a margin that outweighs
the rounding of that very step. A state with huge numbers then widens the bounds only by how often it is visited.
Callers verify each bound with one backup, so none rests on this file.
"""

import math
import zlib
from collections.abc import Iterator

import numpy as np

from cvarlp.model._components import Graph
from cvarlp.model._table import Table
from cvarlp.solvers.extremes._arriving import quick_arrival, stuck
from cvarlp.solvers.extremes._bellman import ESTIMATE, UPPER, Backup
from cvarlp.solvers.extremes._linear import LinearSolver
from cvarlp.support._jit import loop, merged, unsigned
from cvarlp.support._rounding import BARRED, STATE_MARGIN, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

BATCH = 5_000_000  # Outcomes read between looks at the clock.
_MARGIN = 1.5 * STATE_MARGIN  # In allowances: what a step pays extra.
_SETTLED = 1 / 6  # The share of its margin by which a value may be off. The rest is more than a bound needs.
_FIRST_ACCURACY = 1e-2  # The share of its residual that a policy's evaluation may leave, while rounds make progress.
_BEST_ACCURACY = 1e-8  # The same, once they do not, or the policy stays.
_SWEEPS_SUFFICE = 4  # While each round of sweeps divides the change by this, no policy is evaluated.
_IDLE = 30  # Rounds with a policy that was met before and no progress, after which only rounding is left.
_MOST_STEPS = 1 / allowance(0, 1.0)  # Over so many steps, the allowances outweigh the values.
_FLOOR = 0.01  # The least margin, in allowances of the least reward.
_TINY = 1e-100  # Stands in for the size of numbers that are all 0.


class PolicyIteration:
    """Values and a policy, which are improved together and kept from one solve to the next.

    With no discount, only policies that are sure to arrive are evaluated. Sweeps and eliminations take the states
    in `order`, if one is given; it is best if successors come first.
    """

    def __init__(self, backup: Backup, values: Floats, task: Task, order: Ints | None = None) -> None:
        table, resting = backup.table, backup.table.resting()
        self.backup, self.values, self._task = backup, values, task
        self.chosen = backup.policy.copy() if len(backup.policy) else table.pairs[:-1].copy()
        self._evaluated = self.chosen.copy()
        self.met_loop = False  # Whether pairs that never arrive looked best before the latest evaluation.
        self._rest, self._must_arrive = np.flatnonzero(resting), backup.discount == 1 and not len(backup.policy)
        self._order = np.flatnonzero(~resting) if order is None else order[~resting[order]]
        # A margin for every step, so that values near 0 need not be found to their own last digits.
        self._least_margin = _FLOOR * allowance(0, least_reward(table))
        self._solver = LinearSolver(table, backup.discount, self._order, task)
        if self._must_arrive:
            self.chosen = quick_arrival(Graph.of(table), self._rest)
            self._evaluate(ESTIMATE, self._least_margin, _FIRST_ACCURACY)

    def settle(self, side: int) -> Floats:
        """The values with a margin to that side. They are a bound unless the work was stopped, or rounding won."""
        for _ in self.rounds(side):
            pass
        return self.values.copy()

    def rounds(self, side: int, bonus: float = 0.0) -> Iterator[float]:
        """Improve and evaluate in turn, and yield each improvement's largest change. It is 0 once all has settled.

        Each step's margin is larger by the `bonus`. An upward margin can make it pay to put off arriving for longer
        than floating point can count, and then the rounds end unsettled.
        """
        extra, ceiling = bonus + self._least_margin, math.inf
        if side == UPPER and self._must_arrive:
            ceiling = 2 * np.abs(self.values).max() + _MOST_STEPS * extra
        least = previous = math.inf
        accuracy, idle, met, self.met_loop = _FIRST_ACCURACY, 0, set(), False
        while idle < _IDLE and self.values.max() < ceiling and not self._task.halt[0]:
            change = _improve(self.backup, side, extra, self._order, self.values, self.chosen)
            yield change
            if not 0 < change < math.inf:
                return
            if change < previous / _SWEEPS_SUFFICE:
                previous = change
                continue
            same = np.array_equal(self._evaluated, self.chosen)
            if self._must_arrive and not same:
                looping = stuck(self.backup.table, self.chosen, self._rest)
                self.chosen[looping], self.met_loop = self._evaluated[looping], bool(looping.any())
            policy = zlib.crc32(self.chosen.data)
            if change < least / 2:
                least, idle = change, 0
            else:
                accuracy, idle = max(accuracy / 2, _BEST_ACCURACY), idle + (policy in met or self.met_loop)
            met.add(policy)
            self._evaluate(side, extra, _BEST_ACCURACY if same else accuracy)
            previous = math.inf

    def _evaluate(self, side: int, extra: float, accuracy: float) -> None:
        """Move the values to those of the policy, until the residual is that share of what it was."""
        self._evaluated = self.chosen.copy()
        residual, tolerance = np.empty((2, len(self._order)))
        _residuals(self.backup, side, extra, self._order, self.values, self.chosen, residual, tolerance)
        tolerance = np.maximum(tolerance / 4, accuracy * np.abs(residual).max(initial=0.0))
        self.values[self._order] += self._solver.solve(self.chosen, residual, tolerance)


def policy_iteration(backup: Backup, values: Floats, duration: float, task: Task) -> Iterator[tuple[float, Ints]]:
    """Improve estimates of the best mean in place, and yield each round's largest change and its pairs by state.

    No value passes what the extreme rewards come to over the `duration`.
    """
    iteration, rewards = PolicyIteration(backup, values, task), backup.table.reward
    limits = (min(rewards.min(), 0) * duration, max(rewards.max(), 0) * duration) if duration < math.inf else None
    for change in iteration.rounds(ESTIMATE):
        if limits is not None:
            np.clip(values, *limits, out=values)
        yield change, iteration.chosen


def least_reward(table: Table) -> float:
    """The least mean size of a pair's rewards, among those that pay anything. No penalty or jackpot moves it."""
    sizes = table.expected(np.abs(table.reward))
    sizes = sizes[(sizes > 0) & (sizes < BARRED / 2)]  # A barred pair is never taken, and may be the only one to pay.
    return max(float(sizes.min()), _TINY) if len(sizes) else _TINY


@merged
def _mean_and_margin(backup: Backup, pair: int, values: Floats, extra: float) -> tuple[float, float]:
    """One pair's backup of `values`, and its margin."""
    _, _, outcomes, successor, probability, reward = backup.table
    first, last, mean, size = unsigned(outcomes[unsigned(pair)]), unsigned(outcomes[unsigned(pair + 1)]), 0.0, 0.0
    for o in range(first, last):
        later = backup.discount * values[unsigned(successor[o])]
        mean += probability[o] * (reward[o] + later)
        size += probability[o] * (abs(reward[o]) + abs(later))
    return mean, _MARGIN * allowance(last - first, size) + extra


@loop
def _improve(backup: Backup, side: int, extra: float, order: Ints, values: Floats, chosen: Ints) -> float:
    """Sweep to and fro, and choose the best pairs. Returns the last sweep's largest change.

    A value that has settled is left alone. So a sweep that changes nothing has tested all of them together.
    """
    pairs, policy, change = backup.table.pairs, backup.policy, 0.0
    for turn in range(2):
        change = 0.0
        for i in range(len(order)):
            s = order[len(order) - 1 - i if turn else i]
            begin, end = (policy[s], policy[s] + 1) if len(policy) else (pairs[s], pairs[s + 1])
            best = held = needed = -np.inf
            best_pair, slack = chosen[s], 0.0
            for pair in range(begin, end):
                mean, margin = _mean_and_margin(backup, pair, values, extra)
                q = mean + side * margin
                needed = max(needed, q - side * _SETTLED * margin)
                if pair == chosen[s]:
                    held = q
                if q > best:
                    best, best_pair, slack = q, pair, _SETTLED * margin
            if best > held + slack / 4:
                chosen[s] = best_pair
            if abs(best - values[s]) > slack or side * (needed - values[s]) > 0:
                change, values[s] = max(change, abs(best - values[s])), best
        if change == 0:
            break
    return change


@loop
def _residuals(
    backup: Backup, side: int, extra: float, order: Ints, values: Floats, chosen: Ints, found: Floats, slack: Floats
) -> None:
    """Write the residual of each state in `order` under its chosen pair, and how large it may be once settled."""
    for i in range(len(order)):
        mean, margin = _mean_and_margin(backup, chosen[order[i]], values, extra)
        found[i], slack[i] = mean + side * margin - values[order[i]], _SETTLED * margin
