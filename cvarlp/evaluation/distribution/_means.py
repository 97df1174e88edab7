"""Bounds on a policy's mean totals, from cells of budget. `docs/certificate.md` has the argument.

The walk adds up the amounts along every path that it follows. Cells of budget bound what is left after that.
"""

import math
from dataclasses import fields
from functools import cached_property

import numpy as np

from cvarlp.evaluation.distribution._atoms import Interval
from cvarlp.evaluation.distribution._cells import Cells, at_paths, everywhere
from cvarlp.evaluation.distribution._ending import choice_table, with_idling
from cvarlp.evaluation.distribution._plan import IDLE, Plan
from cvarlp.evaluation.distribution._walk import GOES_ON, LEFT, Pace, stops_of, walk
from cvarlp.model._graph import nearest
from cvarlp.model._model import Model
from cvarlp.model._table import owners
from cvarlp.support._rounding import allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Flags, Floats

_WALK, _LONG_WALK = 3e5, 5e6  # Outcomes: the usual work of the walk, and that where it may reach the end.
_FAINT = 1e-16  # The discounted mass of a path that is not worth following.
_EPISODES, _SAMPLING = 300, 5e5  # The sample of budgets that places the cells, and its work.
_QUANTILES, _BEYOND = 40, 0.02  # Of that sample; and the weight of a budget that is beyond every threshold.
_EXACT = 1e-12  # The precision of sweeps over cells that are single budgets.
_MOST_CELLS, _BYTES = 4_000_000, 32  # The bytes are for each state and cell.


class _Accruing(Model):
    """The model in which an episode goes on for as long as some quantity does."""

    @cached_property
    def resting(self) -> Flags:
        plain = Model(self.table, self.start, self.discount, self.horizon, self.depth, self.sign, final=self.final)
        return plain.resting & ~self.accruing


def with_accruing(model: Model) -> Model:
    """The model in which no state that adds to a quantity counts as at rest, unless it is a dead end."""
    if (model.discount == 1 and model.horizon is None) or not (model.resting & model.accruing).any():
        return model
    return _Accruing(**{field.name: getattr(model, field.name) for field in fields(Model)})


def _ending(model: Model, plan: Plan) -> Plan:
    """With no discount or horizon, the plan that does nothing at rest, nor in a state to which no choice leads.

    Such a state may be a trap that never ends, on which sweeps would not settle.
    """
    if model.discount < 1 or model.horizon:
        return plan
    stops = model.resting
    if model.endless:
        table, stops = choice_table(model, plan)[1], np.ones(model.size, bool)
        reached = nearest(table.outcomes[table.pairs], table.successor, model.starts, model.size)
        stops[reached] = model.resting[reached]
    return plan._replace(pair=np.where(stops[owners(plan.rows) % model.size], IDLE, plan.pair))


class Means:
    """Bounds on the mean totals under a plan that ends, or idles. Raises `Fault`, and `Stop`."""

    def __init__(self, model: Model, plan: Plan, task: Task) -> None:
        self._stated, self._model, self._task = model, with_accruing(model), task
        self._plan = plan = with_idling(model, plan, task)
        self._ending = _ending(model, plan)
        work = _LONG_WALK if plan.remembers and (model.horizon or model.order is not None) else _WALK
        paths, self._error, _, self._uses = stops_of(self._model, plan, Pace(_FAINT, work, False), task, counting=True)
        self._left = paths[paths["fate"] == LEFT]
        self._weights = self._left["mass"] * model.discount ** self._left["step"].astype(float)
        self._cells: dict[int, Cells] = {}

    @property
    def most_cells(self) -> int:
        """The most cells that memory allows."""
        return max(int(min(_MOST_CELLS, self._task.max_memory / _BYTES / self._model.size)), 1)

    def is_exact(self, count: int) -> bool:
        """Whether so many cells leave no error but that of rounding."""
        return self._weights.sum() <= _EXACT or self._are_points(self._cells_for(count))

    def upper(self, amounts: Floats, count: int) -> float:
        """An upper bound on the mean total of `amounts`, by outcome, from about so many cells."""
        model, table = self._model, self._model.table
        if self.may_grow(amounts):
            return math.inf
        sizes = table.expected(np.abs(amounts))
        by_pair = table.expected(amounts) + allowance(table.width, sizes)
        total, size = float(self._uses @ by_pair), float(self._uses @ sizes)
        if len(self._left):
            cells = self._cells_for(1 if self._weights.sum() <= _EXACT and not model.endless else count)
            precision = _EXACT if self._are_points(cells) else 0.1 / len(cells.least)
            rest = at_paths(model, self._ending, cells, by_pair, self._left, precision, self._task)
            if not np.isfinite(rest).all():
                return math.inf
            total, size = total + float(self._weights @ rest), size + float(self._weights @ np.abs(rest))
        return total + self._error * size

    def bracket(self, amounts: Floats, count: int) -> Interval:
        return -self.upper(-amounts, count), self.upper(amounts, count)

    def estimate(self, amounts: Floats, count: int) -> float:
        """A likely value. Each cell stands for its middle, so that the errors of rounding the budget mostly cancel."""
        by_pair = self._model.table.expected(amounts)
        if self.is_exact(count) or self.may_grow(amounts) or len(self._cells_for(count).least) == 1:
            return self.upper(amounts, count)
        cells = self._cells_for(count)
        middles = np.where(np.isfinite(cells.least), cells.least, cells.most)
        middles = (middles + np.where(np.isfinite(cells.most), cells.most, middles)) / 2
        if self._points is not None:
            middles = self._points[np.searchsorted(self._points, middles)]
        cells = cells._replace(least=middles, most=middles)
        rest = at_paths(self._model, self._ending, cells, by_pair, self._left, 0.02 / count, self._task)
        return float(self._uses @ by_pair + self._weights @ rest)

    def most_to_come(self, amounts: Floats, count: int) -> float:
        """An upper bound on the mean total from any state and budget on, in a model with no horizon."""
        table, cells = self._model.table, self._cells_for(count)
        by_pair = table.expected(amounts) + allowance(table.width, table.expected(np.abs(amounts)))
        return float(everywhere(self._model, self._ending, cells, by_pair, 0.1 / count, self._task).max())

    def may_grow(self, amounts: Floats) -> bool:
        """Whether the policy may idle on a loop that adds to the total for ever."""
        reduction, pair = self._stated.reduction, self._stated.table.outcome_pair
        return bool((self._plan.pair == IDLE).any() and reduction and amounts[reduction.inside[pair]].any())

    def _are_points(self, cells: Cells) -> bool:
        return not self._plan.remembers or bool((cells.least == cells.most).all())

    def _cells_for(self, count: int) -> Cells:
        if count not in self._cells:
            self._cells[count] = Cells.of(*self._ranges(min(count, self.most_cells)))
        return self._cells[count]

    def _ranges(self, count: int) -> tuple[Floats, Floats]:
        """The ends of about so many cells. They are narrow where the budget is often found."""
        plan, tracker = self._plan, self._plan.tracker
        if not plan.remembers or count == 1:
            return np.array([-np.inf]), np.array([np.inf])
        points = self._points
        if points is not None and len(points) <= min(8 * count, self.most_cells):
            return points, points
        budgets, shares = self._sample
        edges = np.interp(np.linspace(0, 1, count), shares, budgets)
        # Beyond the sample, cells widen up to the range in which the budget is kept.
        reach = np.geomspace(1 / count, 1, count // 16 + 2) * max(tracker.high - tracker.low, 1e-100)
        edges = np.unique(
            np.clip(np.concatenate([edges[0] - reach, edges, edges[-1] + reach]), tracker.low, tracker.high)
        )
        if points is None:
            return np.append(-np.inf, edges), np.append(np.nextafter(edges, -np.inf), np.inf)
        firsts = np.union1d([0], np.minimum(np.searchsorted(points, edges), len(points) - 1))
        return points[firsts], points[np.append(firsts[1:], len(points)) - 1]

    @cached_property
    def _points(self) -> Floats | None:
        """Every budget that the policy can have after a step, and its first, if they lie on a lattice."""
        model, (grid, low, high), budget = self._model, self._plan.tracker, self._plan.budget
        if grid.top:
            return np.union1d(grid.origin + grid.step * np.arange(grid.least, grid.top + 1), [budget])
        is_whole = grid.discount == 1 and model.has_whole_returns and not (np.array([low, high, budget]) % 1).any()
        return np.union1d(np.arange(low, high + 1), [budget]) if is_whole and high - low < _MOST_CELLS else None

    @cached_property
    def _sample(self) -> tuple[Floats, Floats]:
        """Rising budgets, and the share of the cells to put below each.

        Cells go by the root of the density of a sample, which makes the sum of their widths at its visits least.
        """
        model, plan, pace = self._model, self._plan, Pace(1 / _EPISODES, _SAMPLING, False)
        paths = np.concatenate(
            [batch.copy() for batch in walk(model, plan, pace, self._task, None, np.random.default_rng(0))]
        )
        paths = paths[paths["fate"] == GOES_ON]
        # Beyond every threshold, and where it is clipped, a budget seldom matters again.
        real, budgets = plan.threshold[np.isfinite(plan.threshold)], paths["budget"]
        low, high = max(real.min(), plan.tracker.low), min(real.max(), plan.tracker.high)
        weights = paths["mass"] * model.discount ** paths["step"].astype(float)
        weights = np.where((plan.tracker.low < budgets) & (budgets < plan.tracker.high), weights, 0.0)
        weights = np.where((low <= budgets) & (budgets <= high), weights, _BEYOND * weights)
        budgets, weights = np.append(budgets[weights > 0], plan.budget), np.append(weights[weights > 0], 1.0)
        order = np.argsort(budgets)
        shares = np.cumsum(weights[order])
        levels = (1 - np.cos(np.linspace(0, np.pi, _QUANTILES))) / 2
        knots = np.interp(levels * shares[-1], shares, budgets[order])
        density = np.append(0, np.cumsum(np.sqrt(np.diff(levels) * np.diff(knots)) + 1e-300))
        return knots, density / density[-1]
