"""How the budget moves: ``z' = (z + reward) / discount``, on a grid or unrounded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvarlp.model._model import Model
from cvarlp.support._jit import shared
from cvarlp.support._rounding import CLIP_MARGIN, GRID_NUDGE, OUTWARD, ZERO_DISCOUNT


class Grid(NamedTuple):
    """An even grid of budgets, ``origin + k * step`` for k from `least` to `top`.

    Counted from `origin`, a budget moves as if `shift` had been taken from each reward. With `upper`, budgets are
    rounded up to the grid, and otherwise down.

    The paper's grid runs from ``-top``, and its shift leaves no reward positive. A `fitted` grid runs from index 0,
    which is the budget `low`. It is `whole` if there is no discount and its step is the rewards' common unit.
    """

    top: int
    step: float
    shift: float
    discount: float
    upper: bool
    fitted: bool = False
    low: float = 0.0
    whole: bool = False

    @staticmethod
    def covering(low: float, high: float, discount: float, bins: int, upper: bool) -> Grid:
        """The paper's grid on [-r_gamma, r_gamma], for rewards in [low, high]."""
        shift = max(high, 0.0)
        # When every shifted reward is 0 any grid is exact, and one of no width cannot be indexed.
        reach = (shift - low or shift or 1.0) / (1 - discount)
        return Grid(bins // 2, reach / (bins // 2), shift, discount, upper)

    @staticmethod
    def starting_at(low: float, step: float, top: int, discount: float, whole: bool) -> Grid:
        """The fitted grid, with the lower rounding."""
        return Grid(top, step, -low * (1 - discount), discount, False, True, low, whole)

    @property
    def origin(self) -> float:
        """The budget of index 0."""
        return _origin(self)

    @property
    def least(self) -> int:
        """The first index."""
        return _least(self)


class Tracker(NamedTuple):
    """A policy's rule for its budget: rounded on `grid` if that has cells, else clipped to [low, high]."""

    grid: Grid
    low: float
    high: float

    @staticmethod
    def on(grid: Grid) -> Tracker:
        """The tracker of a grid's policy. On a whole grid a budget stays by its point with no rounding."""
        ends = grid.origin + grid.least * grid.step, grid.origin + grid.top * grid.step
        return Tracker(Grid(0, 0.0, 0.0, 1.0, False) if grid.whole else grid, *ends)

    @staticmethod
    def unrounded(model: Model, low: float = 0.0, high: float = 0.0) -> Tracker:
        """The tracker that only clips, to a range that holds [low, high] and beyond which no return can change sides.

        An endless model has no such range. There it is enough that the curves are straight beyond [low, high].
        """
        if model.endless:
            return Tracker(Grid(0, 0.0, 0.0, 1.0, False), min(low, 0.0), max(high, 0.0))
        least, most = model.reward_range
        low = min(low, -max(most, 0.0) * model.duration - model.final_range[1])
        high = max(high, -min(least, 0.0) * model.duration - model.final_range[0])
        return Tracker(Grid(0, 0.0, 0.0, model.discount, False), low * (1 + CLIP_MARGIN), high * (1 + CLIP_MARGIN))


@shared
def _origin(grid: Grid) -> float:
    return grid.low if grid.fitted else -grid.shift / (1 - grid.discount)


@shared
def _least(grid: Grid) -> int:
    return 0 if grid.fitted else -grid.top


@shared
def grid_offset(grid: Grid, reward: float) -> float:
    """A shifted reward in grid steps, nudged so that rounding noise cannot push a budget off its own point."""
    if grid.whole:
        return np.rint(reward / grid.step)
    nudge = GRID_NUDGE * grid.top
    return (reward - grid.shift) / grid.step + (-nudge if grid.upper else nudge)


@shared
def grid_index(grid: Grid, index: int, offset: float, least: int) -> int:
    """The paper's p(e((z + r) / discount)) on indices, kept at or above `least`. Every user of the grid calls this."""
    exact = (index + offset) * (1 / max(grid.discount, ZERO_DISCOUNT))
    rounded = np.ceil(exact) if grid.upper else np.floor(exact)
    return int(min(max(rounded, float(least)), float(grid.top)))


@shared
def advance(tracker: Tracker, budget: float, reward: float) -> float:
    """The budget after a step that paid `reward`."""
    grid = tracker.grid
    if grid.top:
        origin = _origin(grid)
        index = int(np.rint((min(max(budget, tracker.low), tracker.high) - origin) / grid.step))
        return origin + grid.step * grid_index(grid, index, grid_offset(grid, reward), _least(grid))
    total = budget + reward
    moved = total / max(grid.discount, ZERO_DISCOUNT)
    if grid.discount < 1 or total - budget != reward or total - reward != budget:
        # Round down: the guarantee needs the tracked budget never to exceed the true one.
        moved *= 1 - OUTWARD if moved > 0 else 1 + OUTWARD
    return min(max(moved, tracker.low), tracker.high)
