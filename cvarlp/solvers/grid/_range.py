"""The fitted range of budgets: where decisions are made.

A budget matters only near minus the return that is still to come. So the range runs from the least ``-V - 2 sd`` to the
greatest ``-V + 4 sd`` over the places that the start reaches, where `sd` is the standard deviation of the risk-neutral
policy's return. The bracket holds on any range, so its choice is only tuning.
"""

import math

import numpy as np

from cvarlp.model._graph import nearest
from cvarlp.model._model import Model
from cvarlp.policy._budget import Grid
from cvarlp.solvers.extremes._extremes import Extremes, following, greedy
from cvarlp.solvers.grid._policy_iteration import solve_chain
from cvarlp.support._rounding import FINEST_STEP, WHOLE_GRID_REACH
from cvarlp.support._task import Task
from cvarlp.support._types import Flags, Floats

_BELOW, _ABOVE = 2.0, 4.0  # In standard deviations.
_FEW_BINS, _WIDENING = 500, 0.1  # With more bins the range widens by this power, so that its ends cost less too.
USUAL_ALPHA = 0.05  # Every larger alpha gets the grid of this one.
_SMALL = 1_000_000  # Outcomes times steps times budgets. So small a grid holds every return, needed or not.


def fitted_grid(model: Model, extremes: Extremes, bins: int, alpha: float, task: Task, most: float = math.inf) -> Grid:
    """The fitted grid of a core, for this alpha and all larger ones.

    `most` is an upper bound on the best initial budget, if one is known.
    """
    mean, reached = extremes.mean.middle, _reached(model)
    deviation, (worst, best) = np.zeros_like(mean), _any_returns(model)
    with task.guard():
        if model.discount == 1 and not model.endless:
            worst, best = _possible_returns(model, reached, task)
        deviation = np.sqrt(np.maximum(_variance(model, extremes, task), 0.0))
    # The risk-neutral policy's CVaR is at least minus this (Cantelli). So no best initial budget is larger.
    at_start = model.at_start(mean[0])
    spread = math.sqrt(model.at_start(deviation[0] ** 2 + (mean[0] - at_start) ** 2))
    usual, own = (spread * math.sqrt((1 - share) / share) - at_start for share in (USUAL_ALPHA, alpha))
    initial = max(usual, min(own, most))

    deviation = deviation * max(bins / _FEW_BINS, 1.0) ** _WIDENING
    falls = model.discount == 1 and model.gains_only_at_the_end
    low = max(float((-mean - _BELOW * deviation)[reached].min()), -best)
    high = max(initial, 0.0 if falls else float((-mean + _ABOVE * deviation)[reached].max()))
    high = min(high, -worst)
    if model.discount == 1 and (unit := model.reward_unit) is not None:
        # The widest of these that fits in the bins. The first two are exact.
        points = (best - worst) / unit.size
        small = points * model.layers * len(model.table.reward) <= _SMALL
        spare = max((bins - 3) * unit.size - (high - low), 0.0)
        lowest = max(low - spare / 2, -best)
        for ends in (
            (-best, -worst if small or not falls else min(high + unit.size, -worst)),
            (-best, min(high + unit.size, -worst) if falls else -worst),
            (lowest, high if falls else min(high + spare - (low - lowest), -worst)),
        ):
            if (grid := _whole_grid(model, *ends, bins)) is not None:
                return grid
    least = 4 * bins * FINEST_STEP * (max(abs(low), abs(high)) or 1.0)
    high = max(high, low + least)
    if not low < 0 < high:
        return grid_on(model, low, high, bins)
    # The values of the states at rest have a kink at 0, so a point goes there.
    step = (high - low) / (bins - 1)
    return Grid.starting_at(step * math.floor(low / step), step, bins, model.discount, False)


def grid_on(model: Model, low: float, high: float, bins: int) -> Grid:
    """The grid on a range: in the rewards' common unit where that is exact and fits, or else of `bins` intervals."""
    return _whole_grid(model, low, high, bins) or Grid.starting_at(
        low, (high - low) / bins, bins, model.discount, False
    )


def _whole_grid(model: Model, low: float, high: float, bins: int) -> Grid | None:
    """The grid on a range whose step is the rewards' common unit, or None if there is none that fits in `bins`."""
    if model.discount < 1 or (unit := model.reward_unit) is None:
        return None
    first = math.floor(low / unit.size + 1e-6)
    top = max(math.ceil(high / unit.size - 1e-6) - first, 1)
    # In an endless model each step that pays, but for the last, takes the budget a point down.
    steps = top + 3 if model.endless else model.duration + 1
    if top > bins or (abs(first) + top) * steps > WHOLE_GRID_REACH or abs(first) * FINEST_STEP > 1:
        return None
    return Grid.starting_at(first * unit.size, unit.size, top, 1.0, True)


def _reached(model: Model) -> Flags:
    """By step and state, whether some policy gets there."""
    table, reached = model.table, np.zeros(((model.horizon or 0) + 1, model.size), bool)
    first = table.outcomes[table.pairs]
    reached[0, model.starts if model.horizon else nearest(first, table.successor, model.starts, model.size)] = True
    for step in range(model.horizon or 0):
        reached[step + 1, table.successor[np.repeat(reached[step], np.diff(first))]] = True
    return reached


def _any_returns(model: Model) -> tuple[float, float]:
    """A range that holds every return, from the extreme rewards alone. An endless model gains once at most."""
    (least, most), (last_least, last_most) = model.reward_range, model.final_range
    if model.endless:
        return -math.inf, max(most, 0.0)
    return min(least, 0.0) * model.duration + last_least, max(most, 0.0) * model.duration + last_most


def _possible_returns(model: Model, reached: Flags, task: Task) -> tuple[float, float]:
    """The worst and the best total of any path from the places that are `reached`, where every path ends."""
    table, first = model.table, model.table.outcomes[model.table.pairs[:-1]]
    worst = best = np.zeros(model.size) if model.final is None else model.final
    least, most = float(worst[reached[-1]].min()), float(best[reached[-1]].max())
    for step in reversed(range(model.horizon or model.depth or 0)):
        task.check()
        worst = np.minimum.reduceat(table.reward + worst[table.successor], first)
        best = np.maximum.reduceat(table.reward + best[table.successor], first)
        here = reached[step if model.horizon else 0]
        least, most = min(least, float(worst[here].min())), max(most, float(best[here].max()))
    return least, most


def _variance(model: Model, extremes: Extremes, task: Task) -> Floats:
    """By step and state, the variance of the risk-neutral policy's return."""
    from scipy.sparse import csr_array

    table, mean, squared = model.table, extremes.mean.middle, model.discount**2
    pairs, state = greedy(model, extremes.mean.lower), table.pair_state[table.outcome_pair]

    def of_one_step(step: int) -> Floats:
        surprise = table.reward + model.discount * following(model, mean, step)[table.successor] - mean[step, state]
        return table.expected(surprise**2)[pairs[step]]

    if model.horizon is None:
        chance = squared * table.probability * ~model.resting[state]
        chain = csr_array((chance, table.successor, table.outcomes), shape=(len(table.action), model.size))[pairs[0]]
        chain.sum_duplicates()
        return solve_chain(chain, of_one_step(0), task)[None]
    variance = np.zeros_like(mean)
    for step in reversed(range(model.horizon)):
        task.check()
        variance[step] = of_one_step(step) + squared * table.expected(variance[step + 1, table.successor])[pairs[step]]
    return variance
