"""From a model and the user's arguments to a `Problem`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvarlp.model._graph import along_likeliest
from cvarlp.model._model import Model
from cvarlp.policy._budget import Grid
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers.extremes._clock import Clock
from cvarlp.solvers.extremes._extremes import Extremes, greedy, solve_extremes
from cvarlp.solvers.grid._methods import Method
from cvarlp.solvers.grid._problem import FEWER_BINS, Problem, rounded_up
from cvarlp.solvers.grid._proof import at_start, on_points
from cvarlp.solvers.grid._range import USUAL_ALPHA, fitted_grid, grid_on
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._rounding import FINEST_STEP, MAX_REWARD
from cvarlp.support._task import Task
from cvarlp.support._types import Budgets, Ints, Rounding


def make_problem(
    model: Model, bins: int, rounding: Rounding, budgets: Budgets, task: Task, chosen: Sequence[CVaR] = ()
) -> Problem:
    """The problem of a model's core. Its tilt is that of the first `chosen` objective, and its range serves them all.

    Raises `SolveError` if the task is stopped before an endless model has bounds on its mean.
    """
    model, bins = model.core, checked_bins(bins)
    _arguments.one_of("rounding", rounding, ("lower", "upper"))
    grid = None
    if budgets is None and model.horizon is None and model.discount < 1 and not model.folded:
        grid = papers_grid(model, bins, "lower", task.max_memory)
    elif not (budgets is None or (isinstance(budgets, str) and budgets == "fitted")):
        grid = grid_on(model, *_checked_range(budgets, bins), bins)
    if model.endless and not model.gains_only_at_the_end:
        gain = "reward is positive" if model.sign > 0 else "cost is negative"
        raise ModelError(
            f"with loops and no discount or horizon, a grid needs a budget that moves one way, but some {gain} before "
            "an episode's last step; use solve with the default curve method, or give the model a horizon"
        )
    # A whole grid's size is not known until it is fitted. Any other has all the bins.
    may_be_whole = model.discount == 1 and model.reward_unit is not None
    _check_memory(model, grid or Grid.starting_at(0.0, 1.0, 2 if may_be_whole else bins, 1.0, False), task.max_memory)
    extremes = None
    with task.guard():
        extremes = solve_extremes(model, task, everywhere=True, sure=model.endless and any(o.is_sure for o in chosen))
    if extremes is None:
        task.finish(None, " (there is no bracket yet)")
    assert extremes is not None
    if extremes.clock is not None and not model.table.reward.any():
        # With no rewards any multiple of a clock is one, and the tick has to stand out from the budgets' rounding.
        extremes = replace(extremes, clock=Clock.of(model, extremes.clock.height / extremes.clock.tick))
    is_fitted, least = grid is None, min((o for o in chosen if not (o.is_sure or o.is_mean)), default=CVaR(1.0))
    if grid is None:
        grid = fitted_grid(model, extremes, bins, least.alpha, task)
    _check_memory(model, grid, task.max_memory)
    tilt = chosen[0].tilt if chosen and not (chosen[0].is_mean or chosen[0].is_sure) else 0.0
    problem = Problem(model, grid, tilt, extremes, _order(model, extremes), task.max_memory)
    if is_fitted and least.alpha < USUAL_ALPHA:
        problem = _refitted(problem, least, bins, task)
    return rounded_up(problem) if rounding == "upper" else problem


def _refitted(problem: Problem, chosen: CVaR, bins: int, task: Task) -> Problem:
    """The problem on a shorter range, whose upper end comes from a first solve.

    Far out in the tail, the variance gives only a loose bound on the best initial budget. That budget is at most minus
    the best CVaR, which the first solve bounds.
    """
    model, weight = problem.model, chosen.mean_weight
    values = Method("vi").run(replace(problem, tilt=chosen.tilt), task)
    attained = float(on_points(problem.grid, chosen, at_start(model, values.values) + values.below).max())
    most = (weight * model.at_start(problem.extremes.mean.upper[0]) - attained) / (1 - weight)
    if task.reason is not None:
        return problem
    grid = fitted_grid(model, problem.extremes, bins, chosen.alpha, task, most)
    _check_memory(model, grid, task.max_memory)
    return replace(problem, grid=grid)


def papers_grid(model: Model, bins: int, rounding: str, max_memory: float) -> Grid:
    """The paper's grid for a model with a discount and no horizon, once the arguments and the memory are checked."""
    _arguments.one_of("rounding", rounding, ("lower", "upper"))
    grid = Grid.covering(*model.reward_range, model.discount, checked_bins(bins), rounding == "upper")
    _check_memory(model, grid, max_memory)
    return grid


def checked_bins(bins: int) -> int:
    if _arguments.whole("bins", bins, 2, 10**15) % 2:
        raise ModelError(f"bins must be even, so that budget 0 is on the grid, not {bins}")
    return int(bins)


def _checked_range(budgets: Any, bins: int) -> tuple[float, float]:
    if not isinstance(budgets, tuple | list | np.ndarray) or np.shape(np.array(budgets, object)) != (2,):
        raise ModelError(f'budgets must be "fitted" or a range (low, high), not {_arguments.show(budgets)}')
    low, high = (_arguments.number("each end of budgets", end, -MAX_REWARD, MAX_REWARD) for end in budgets)
    if not high - low > bins * FINEST_STEP * max(abs(low), abs(high), 1 / MAX_REWARD):
        raise ModelError(f"budgets must rise from low to high, with room for {bins:,} bins, not ({low!r}, {high!r})")
    return low, high


def _check_memory(model: Model, grid: Grid, max_memory: float) -> None:
    """Refuse a grid unless both roundings' values fit, and under a horizon a solver's second copy too."""
    places = model.size if model.horizon is None else 2 * (model.horizon + 1) * model.size
    rows = places + int(np.diff(model.table.pairs).max()) + 8
    what = f"a grid of {grid.top - grid.least:,} bins" + (f" over {model.horizon:,} steps" if model.horizon else "")
    _arguments.fits(what, 16 * rows * (grid.top + 1), max_memory, FEWER_BINS)


def _order(model: Model, extremes: Extremes) -> Ints:
    """The order in which places are swept. Successors come first, so that one sweep carries a change far."""
    if model.horizon is not None:
        return np.arange(model.layers * model.size - 1, -1, -1)
    if model.discount == 1 and model.order is not None:
        return model.order
    states = np.argsort(-extremes.mean.lower[0], kind="stable")
    return states[along_likeliest(model.table, greedy(model, extremes.mean.lower)[0, states], states)]
