"""One rounding of a model on one grid: what the three solvers share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvarlp.model._graph import along_likeliest
from cvarlp.model._model import Model
from cvarlp.policy._budget import Grid
from cvarlp.solvers.extremes._extremes import Extremes, greedy, solve_extremes
from cvarlp.solvers.grid import _kernels
from cvarlp.solvers.grid._matrix import System, compile_system
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._ragged import Ragged, ranges
from cvarlp.support._rounding import GRID_SLACKS, GRID_TIE, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints, Rounding

DEFAULT_BINS = 5000
ACCURACY = 1e-8  # Of the return span.
FEWER_BINS = "use fewer bins or raise max_memory"


@dataclass(frozen=True, eq=False)
class CertifiedValues:
    """A grid solver's values for the budgets from 0 up.

    The fixed point lies between `values` plus `below` and `values` plus `above`, and so does the value of
    any policy that stays within `windows`.
    """

    iterations: int
    values: Floats
    below: float
    above: float
    windows: Ragged

    @property
    def error(self) -> float:
        return max(-self.below, self.above)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model on a grid, with one rounding.

    `tilt` is the share of the plain reward in the objective, and `order` that in which the states are swept.
    """

    model: Model
    grid: Grid
    tilt: float
    extremes: Extremes
    order: Ints
    max_memory: float

    @cached_property
    def unknown_until(self) -> Ints:
        """By state, where the unknown cells end: they are ``1 : unknown_until[s]``.

        Safe cells are known only while the mean has no weight.
        """
        if self.tilt:
            return np.full(self.model.size, self.grid.top + 1)
        return _kernels.safe_indices(self.model.table, self.grid)

    @property
    def reward_scale(self) -> float:
        """The size of the differences between rewards, or of the one reward that there is."""
        low, high = self.model.reward_range
        return high - low or abs(high) or 1.0

    @property
    def rounding_error(self) -> float:
        """The floating-point allowance for one backup, the nudges of `grid_offset` included."""
        return allowance(self.model.table.width, self.grid.top * self.grid.step - self.grid.origin)

    @property
    def target(self) -> float:
        """The residual that the solvers aim for."""
        return max(ACCURACY * self.model.span / self.model.duration - 2 * self.rounding_error, self.rounding_error)

    @cached_property
    def system(self) -> System:
        """The sparse operator on the unknown cells."""
        count = np.maximum(self.unknown_until - 1, 0)
        self.check_matrix(count)
        state, index = np.repeat(np.arange(len(count)), count), ranges(np.ones_like(count), count)
        return compile_system(self.model.table, self.grid, self.tilt, state, index, self.first_guess())

    def check_matrix(self, cells: Ints) -> None:
        """Refuse a sparse system with this many cells per state if it, and a solver's copies, will not fit."""
        table = self.model.table
        size = float(cells @ (64.0 * np.diff(table.outcomes[table.pairs]) + 128.0 * np.diff(table.pairs)))
        _arguments.fits(f"the sparse system for {2 * self.grid.top:,} bins", size, self.max_memory, FEWER_BINS)

    def first_guess(self) -> Floats:
        """The values if every return equalled its mean. They are exact on the known cells."""
        mean = np.minimum(self.extremes.mean.middle[0] + self.grid.origin, 0)[:, None]
        values = mean + self.grid.step * np.arange(self.grid.top + 1)
        np.minimum(values, 0, out=values)
        if self.tilt:
            values *= 1 - self.tilt
            values += self.tilt * mean
        elif self.grid.upper:
            # Rounding up can make a budget safe that does not even cover the mean.
            values[np.arange(self.grid.top + 1) >= self.unknown_until[:, None]] = 0
        return values

    def certify(self, values: Floats, iterations: int) -> CertifiedValues:
        """Bound the error of any values, however they were found. Every solver ends here."""
        if not np.isfinite(values.sum()):
            values = self.first_guess()
        slack = self.rounding_error
        low, high, windows = _kernels.certify(self.model.table, self.grid, self.tilt, values, GRID_TIE * slack)
        windows = windows._replace(data=self.grid.origin + self.grid.step * windows.data)
        below, above = self.model.duration * (low - GRID_SLACKS * slack), self.model.duration * (high + slack)
        return CertifiedValues(iterations, values, below, above, windows)


def make_grid(model: Model, bins: int, rounding: str, max_memory: float) -> Grid:
    """The paper's grid for a model, once the arguments and the memory are checked."""
    if model.horizon is not None or model.discount == 1:
        has = "discount 1" if model.horizon is None else f"a horizon of {model.horizon:,}"
        raise ModelError(
            f"the grid and the LP need an infinite horizon and a discount below 1, but this model has {has}; "
            "use solve with the default curve method, which takes any model and a mean_weight, "
            "or give the model a discount below 1 and no horizon"
        )
    bins = checked_bins(bins)
    _arguments.one_of("rounding", rounding, ("lower", "upper"))
    rows = model.size + int(np.diff(model.table.pairs).max()) + 8
    _arguments.fits(f"a grid of {bins:,} bins", 8 * rows * (bins + 2), max_memory, FEWER_BINS)
    return Grid.covering(*model.reward_range, model.discount, bins, rounding == "upper")


def checked_bins(bins: int) -> int:
    if _arguments.whole("bins", bins, 2, 10**15) % 2:
        raise ModelError(f"bins must be even, so that budget 0 is on the grid, not {bins}")
    return int(bins)


def make_problem(model: Model, bins: int, rounding: Rounding, tilt: float, task: Task) -> Problem:
    grid = make_grid(model, bins, rounding, task.max_memory)
    extremes = solve_extremes(model, task, everywhere=True)
    states = np.argsort(-extremes.mean.lower[0], kind="stable")
    order = states[along_likeliest(model.table, greedy(model, extremes.mean.lower)[0, states], states)]
    return Problem(model, grid, tilt, extremes, order, task.max_memory)
