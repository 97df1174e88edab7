"""How the budget moves: ``z' = (z + reward) / discount``, on a grid or unrounded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvarlp.model._model import Model
from cvarlp.support._jit import shared
from cvarlp.support._rounding import CLIP_MARGIN, GRID_NUDGE, OUTWARD, ZERO_DISCOUNT


class Grid(NamedTuple):
    """An even grid of budgets: ``k * step`` for k from -top to top.

    It is for rewards from which `shift` was taken. With `upper`, budgets are rounded up to it, and otherwise down.
    """

    top: int
    step: float
    shift: float
    discount: float
    upper: bool

    @staticmethod
    def covering(low: float, high: float, discount: float, bins: int, upper: bool) -> Grid:
        """The paper's grid on [-r_gamma, r_gamma], for rewards in [low, high]."""
        shift = max(high, 0.0)
        # When every shifted reward is 0 any grid is exact, and one of no width cannot be indexed.
        reach = (shift - low or shift or 1.0) / (1 - discount)
        return Grid(bins // 2, reach / (bins // 2), shift, discount, upper)

    @property
    def origin(self) -> float:
        """The budget of index 0 for the rewards as they were before the shift."""
        return -self.shift / (1 - self.discount)


class Tracker(NamedTuple):
    """A policy's rule for its budget: rounded on `grid` if that has cells, else clipped to [low, high]."""

    grid: Grid
    low: float
    high: float

    @staticmethod
    def on(grid: Grid) -> Tracker:
        return Tracker(grid, grid.origin - grid.top * grid.step, grid.origin + grid.top * grid.step)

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
def grid_offset(grid: Grid, reward: float) -> float:
    """A shifted reward in grid steps, nudged so that rounding noise cannot push a budget off its own point."""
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
        origin = -grid.shift / (1 - grid.discount)
        index = int(np.rint((min(max(budget, tracker.low), tracker.high) - origin) / grid.step))
        return origin + grid.step * grid_index(grid, index, grid_offset(grid, reward), -grid.top)
    total = budget + reward
    moved = total / max(grid.discount, ZERO_DISCOUNT)
    if grid.discount < 1 or total - budget != reward or total - reward != budget:
        # Round down: the guarantee needs the tracked budget never to exceed the true one.
        moved *= 1 - OUTWARD if moved > 0 else 1 + OUTWARD
    return min(max(moved, tracker.low), tracker.high)
