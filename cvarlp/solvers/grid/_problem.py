"""One rounding of a model on one grid: what the three solvers share."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvarlp.model._components import Graph, end_components
from cvarlp.model._model import Model
from cvarlp.policy._budget import Grid
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.solvers.grid import _kernels
from cvarlp.solvers.grid._matrix import System, compile_system, reached_cells
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._ragged import Ragged
from cvarlp.support._rounding import GRID_SLACKS, GRID_TIE, WHOLE_SLACKS, allowance
from cvarlp.support._types import Flags, Floats, Ints

DEFAULT_BINS = 5000
ACCURACY = 1e-8  # Of the return span.
_PER_OUTCOME, _PER_ROW = 64.0, 128.0  # Bytes in a sparse system.
FEWER_BINS = "use fewer bins or raise max_memory"


@dataclass(frozen=True, eq=False)
class CertifiedValues:
    """A grid solver's values, by place and for the budget indices from 0 up.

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
    """A model's core on a grid, with one rounding.

    `tilt` is the share of the plain reward in the objective, and `order` that in which the places are swept. A cell's
    value is the best ``tilt * (origin + E R) + (1 - tilt) * E min(0, R + z)``.
    """

    model: Model
    grid: Grid
    tilt: float
    extremes: Extremes
    order: Ints
    max_memory: float

    @cached_property
    def acting(self) -> Flags:
        """The places where decisions count.

        Under a horizon they are those before it. Otherwise they are all places, or with no discount those not at rest.
        """
        model = self.model
        if model.horizon is not None:
            return np.arange((model.horizon + 1) * model.size) < model.horizon * model.size
        return ~model.resting if model.discount == 1 else np.ones(model.size, bool)

    @property
    def unknown_from(self) -> int:
        """Where a place's unknown cells begin. On the paper's grid, index 0 holds the best mean."""
        return 0 if self.grid.fitted else 1

    @cached_property
    def unknown_until(self) -> Ints:
        """By place, where the unknown cells end. Safe cells are known only while the mean has no weight."""
        if self.grid.fitted or self.tilt:
            return self.acting * (self.grid.top + (0 if self.grid.upper and not self.tilt else 1))
        return _kernels.safe_indices(self.model.table, self.grid)

    @property
    def unknown(self) -> Flags:
        """By place and index, the cells whose values a solver has to find."""
        index = np.arange(self.grid.top + 1)
        return (self.unknown_from <= index) & (index < self.unknown_until[:, None])

    @property
    def reward_scale(self) -> float:
        """The size of the differences between rewards, or of the one reward that there is."""
        low, high = self.model.reward_range
        return high - low or abs(high) or 1.0

    @cached_property
    def magnitude(self) -> float:
        """A bound on the size of the budgets, the rewards and the best means."""
        model, reach = self.model, self.grid.top * self.grid.step + abs(self.grid.origin)
        if not self.grid.fitted:
            return reach
        return reach + max(map(abs, model.reward_range)) + float(np.abs(self.extremes.mean.middle).max())

    @property
    def span(self) -> float:
        """The size to which accuracy is relative: the return span, where that is finite."""
        return self.magnitude if self.model.endless else self.model.span

    @cached_property
    def duration(self) -> float:
        """The discounted number of steps, over which errors add up. For an endless model it is an estimate."""
        return self._steps(self.first_guess(), 0.0) if self.model.endless else self.model.duration

    @property
    def rounding_error(self) -> float:
        """The floating-point allowance for one backup, the nudges of `grid_offset` included."""
        return allowance(self.model.table.width, self.magnitude)

    def allowance_for(self, values: Floats) -> float:
        """The allowance for one backup of these values, which on a fitted grid can be larger than the budgets."""
        largest = max(-float(values.min(initial=0)), float(values.max(initial=0))) if self.grid.fitted else 0.0
        return allowance(self.model.table.width, self.magnitude + largest)

    @property
    def target(self) -> float:
        """The residual that the solvers aim for. A whole grid has no other error, so there it is only rounding."""
        if self.grid.whole:
            return self.rounding_error
        return max(ACCURACY * self.span / self.duration - 2 * self.rounding_error, self.rounding_error)

    @property
    def most_sweeps(self) -> int:
        """The number of sweeps after which only rounding error can be left."""
        return int(50 * self.duration)

    @cached_property
    def system(self) -> System:
        """The sparse operator on the unknown cells. Under a horizon it has only those that the start reaches."""
        return self.compile(self.unknown, None if self.model.horizon is None else np.arange(self.grid.top + 1))

    def compile(self, cells: Flags, budgets: Ints | None) -> System:
        """The system on some `cells`, or on those of them that the start reaches from the indices in `budgets`.

        It is refused if it, and a solver's copies, will not fit.
        """
        model, table = self.model, self.model.table
        if budgets is not None:
            cells = reached_cells(model, self.grid, cells, budgets, self.max_memory / _PER_OUTCOME)
        count = cells.sum(axis=1).reshape(-1, model.size).sum(axis=0)
        size = float(count @ (_PER_OUTCOME * np.diff(table.outcomes[table.pairs]) + _PER_ROW * np.diff(table.pairs)))
        bins = self.grid.top - self.grid.least
        _arguments.fits(f"the sparse system for {bins:,} bins", size, self.max_memory, FEWER_BINS)
        return compile_system(model, self.grid, self.tilt, cells, self.first_guess())

    def first_guess(self) -> Floats:
        """The values if every return equalled its mean. They are exact on the known cells."""
        mean = self.extremes.mean.middle.ravel()
        if self.grid.fitted:
            final = np.zeros(self.model.size) if self.model.final is None else self.model.final
            return self.of_sure_returns(np.where(self.acting, mean, np.resize(final, len(mean))))
        values = self.of_sure_returns(mean)
        if self.grid.upper and not self.tilt:
            # Rounding up can make a budget safe that does not even cover the mean.
            values[np.arange(self.grid.top + 1) >= self.unknown_until[:, None]] = 0
        return values

    def of_sure_returns(self, returns: Floats) -> Floats:
        """By return and index, the value of a cell from which that return is certain."""
        grid, lowest = self.grid, (returns + self.grid.origin)[:, None]
        lowest = lowest if grid.fitted else np.minimum(lowest, 0)
        values = lowest + grid.step * np.arange(grid.top + 1)
        np.minimum(values, 0, out=values)
        if grid.fitted and grid.upper:
            values[:, :1], values[:, -1] = lowest, 0.0
        if self.tilt:
            values *= 1 - self.tilt
            values += self.tilt * lowest
        return values

    def certify(self, values: Floats, iterations: int) -> CertifiedValues:
        """Bound the error of any values, however they were found. Every solver ends here."""
        if not np.isfinite(values.sum()):
            values = self.first_guess()
        model, grid, slack = self.model, self.grid, self.allowance_for(values)
        low, high, windows = _kernels.certify(model.table, grid, self.tilt, values, model.stride, GRID_TIE * slack)
        windows = windows._replace(data=grid.origin + grid.step * windows.data)
        low, high = low - GRID_SLACKS * slack, high + (1 + WHOLE_SLACKS * grid.whole) * slack
        if model.discount == 1:
            # An episode may take fewer steps than the bound on them.
            low, high = min(low, -slack), max(high, slack)
        below = low * self._steps(values, -low)
        return CertifiedValues(iterations, values, below, high * self._steps(values, 0.0), windows)

    def _steps(self, values: Floats, error: float) -> float:
        """A bound on the discounted number of steps, from any cell.

        With a clock it holds for a policy that loses at most `error` a step against the `values`, and for any policy
        whose objective is above the upper bound. `docs/certificate.md` has the argument.
        """
        if (clock := self.extremes.clock) is None:
            return self.model.duration
        lowest = float(values.min() - max(values.max(), 0.0) + clock.height.min())
        lowest = min(lowest, float(self.extremes.mean.lower.min()), 0.0)
        reach = self.grid.top * self.grid.step + abs(self.grid.origin)
        return clock._replace(start=float(clock.height.max())).steps(lowest - reach, error)


def rounded_up(problem: Problem) -> Problem:
    """The same problem with the upper rounding. It is refused if that would leave a loop with no cost."""
    model, grid = problem.model, problem.grid
    if model.endless and not grid.whole:
        table = model.table
        dearest = -table.reward[table.outcomes[:-1]]
        looping = end_components(Graph.of(table), (dearest < grid.step) & ~model.resting[table.pair_state])[0]
        if looping.any():
            cost = float(dearest[looping & (dearest > 0)].min())
            raise ModelError(
                f"the grid's step of {grid.step:.3g} is over a loss of {cost:.3g} on a loop, which rounding up would "
                f"make free; use at least {2 * math.ceil(grid.top * grid.step / cost / 2) + 2:,} bins"
            )
    return replace(problem, grid=grid._replace(upper=True))
