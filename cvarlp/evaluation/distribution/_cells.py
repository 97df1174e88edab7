"""A bound on the expected sum of some amounts under a policy, from each state and each cell of budgets.

A cell's value is the greatest over the choices that its budgets can meet, and over the cells in which they can land.
So values H with ``TH <= H`` bound the sum from every budget in the cell. A lower bound is one on the negated amounts.
"""

import math
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._plan import Choices, Plan
from cvarlp.evaluation.distribution._walk import PATH
from cvarlp.model._model import Model
from cvarlp.model._table import Table, owners
from cvarlp.policy._budget import Tracker, advance
from cvarlp.solvers.grid._policy_iteration import solve_chain
from cvarlp.support._jit import inner, kernel, unsigned
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import CLIP_MARGIN, DRIFT, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Flags, Floats, Ints, Records

_WORK = 4e9  # Outcomes times cells, over all sweeps. After so many the values are left as they are.
_MOST_SWEEPS = 200_000
_MANY, _FEWER = 2048, 16  # Sweeps over more cells than the first start from one cell in so many.
_KEPT = 2e7  # Rewards times cells whose landings are kept from sweep to sweep.


class Cells(NamedTuple):
    """Cells of budget, which `edges` divide. Cell k holds the budgets from ``least[k]`` to ``most[k]``.

    No budget of the policy lies between two cells, but for its rounding. Only the outer cells can be half-lines.
    """

    edges: Floats
    least: Floats
    most: Floats

    @staticmethod
    def of(least: Floats, most: Floats) -> "Cells":
        apart = np.nextafter(most[:-1], np.inf) < least[1:]
        return Cells(np.where(apart, most[:-1] / 2 + least[1:] / 2, least[1:]), least, most)


class _Landings(NamedTuple):
    """With the reward of `kind` j, the budgets of cell k land in the cells from ``first[j, k]`` to ``last[j, k]``.

    A row is filled when first needed, and is then `known`. The last row serves every later kind in turn.
    """

    tracker: Tracker
    kind: Ints
    known: Flags
    first: Ints
    last: Ints

    @staticmethod
    def of(model: Model, plan: Plan, count: int, memory: float) -> "_Landings":
        _, kind, uses = np.unique(model.table.reward, return_inverse=True, return_counts=True)
        rows = int(min(len(uses), min(_KEPT, memory / 32) / count)) + 1
        by_use = np.argsort(np.argsort(-uses, kind="stable"))[kind]
        return _Landings(plan.tracker, by_use, np.zeros(rows, bool), *np.empty((2, rows, count), np.int32))


class _Layout(NamedTuple):
    """For the kernel: the policy's choices, each with the cells from `begin` up to `stop` that it meets."""

    rows: Ints
    entries: Ints
    begin: Ints
    stop: Ints
    pair: Ints
    share: Floats


def at_paths(
    model: Model, plan: Plan, cells: Cells, amounts: Floats, paths: Records, precision: float, task: Task
) -> Floats:
    """For each of `paths`, by rising step, an upper bound on the expected sum of `amounts`, by pair, still to come.

    With loops, the sweeps aim to come within a relative `precision` of their limit. With no discount either, the
    policy must be sure to end.
    """
    choices, cell = Choices.of(plan), np.searchsorted(cells.edges, paths["budget"], "right")
    begin, stop = np.searchsorted(cells.most, choices.low), np.searchsorted(cells.least, choices.high)
    landings = _Landings.of(model, plan, len(cells.least), task.max_memory)
    layout = _Layout(choices.rows, choices.entries, begin, stop, plan.pair, plan.probability)
    width = model.table.width * int(np.diff(choices.entries).max())
    size = float(np.abs(amounts[plan.pair[plan.pair >= 0]]).max(initial=0.0))
    order = np.arange(model.size) if model.horizon or model.order is None else model.order
    values, count = np.zeros((model.size, len(cells.least))), len(cells.least)

    def sweep(first_row: int, more: float, ahead: Floats, out: Floats) -> tuple[float, float, float]:
        """The greatest rise and fall of a value, and the allowance for the sweep's rounding."""
        task.check()
        rise, fall, largest = _sweep(
            model.table, model.discount, layout, cells, landings, amounts + more, order, first_row, ahead, out
        )
        return rise, fall, allowance(width, size + abs(more) + largest + max(rise, fall))

    if model.horizon is not None:
        found, error, out = np.zeros(len(paths)), 0.0, values.copy()
        for step in range(model.horizon - 1, int(paths["step"][0]) - 1, -1):
            error += sweep(step * plan.stride, 0.0, values, out)[2]
            values, out, own = out, values, slice(*np.searchsorted(paths["step"], [step, step + 1]))
            found[own] = values[paths["state"][own], cell[own]] + error
        return found
    if model.order is not None and not amounts[model.table.resting()[model.table.pair_state]].any():
        rounding = sweep(0, 0.0, values, values)[2]
        return values[paths["state"], cell] + rounding * model.duration * (1 + CLIP_MARGIN)
    if not model.endless and count > _MANY:
        values = _from_fewer(model, plan, cells, amounts, precision, task)
    elif not model.endless:
        for chosen, side in (
            (choices.rows[:-1], cells.least < plan.budget),
            (choices.rows[1:] - 1, cells.most >= plan.budget),
        ):
            values[:, side] = _if_kept(model, layout, chosen, amounts, task)[:, None]
    # With no discount, each step pays a little more. Once values rise by less than that, they are a bound. They are a
    # close one only once they fall by as little.
    more, error, found = precision * size * model.endless, math.inf, np.full(len(paths), math.inf)
    for _ in range(int(min(_WORK / count / _outcomes_taken(model, plan), _MOST_SWEEPS)) + 2):
        rise, fall, rounding = sweep(0, more, values, values)
        if model.endless:
            if rise + rounding <= more:
                found = np.minimum(found, values[paths["state"], cell])
                if fall <= more:
                    break
            more = max(more, 4 * rounding)
        else:
            error = (rise + rounding) * model.duration * (1 + CLIP_MARGIN)
            if max(rise, fall) <= max(precision * size, rounding):
                break
    return found if model.endless else values[paths["state"], cell] + error


def everywhere(model: Model, plan: Plan, cells: Cells, amounts: Floats, precision: float, task: Task) -> Floats:
    """The same bound by state and cell, in a model with no horizon."""
    count = len(cells.least)
    places = np.zeros(model.size * count, PATH)
    places["state"], places["budget"] = np.arange(model.size).repeat(count), np.tile(cells.least, model.size)
    return at_paths(model, plan, cells, amounts, places, precision, task).reshape(model.size, count)


def _outcomes_taken(model: Model, plan: Plan) -> float:
    """About how many outcomes one sweep reads for each cell."""
    return max(model.size * float(np.diff(model.table.outcomes)[plan.pair].mean()), 1.0)


def _from_fewer(model: Model, plan: Plan, cells: Cells, amounts: Floats, precision: float, task: Task) -> Floats:
    """A first guess by state and cell, from a few of the cells, each of which stands for those around it."""
    budgets = cells.least[_FEWER // 2 :: _FEWER].copy()
    few = everywhere(model, plan, Cells.of(budgets, budgets), amounts, precision, task)
    return np.array([np.interp(cells.least, budgets, row) for row in few])


def _if_kept(model: Model, layout: _Layout, choice: Ints, amounts: Floats, task: Task) -> Floats:
    """A first guess: by state, the discounted sum if each state kept to its one `choice`."""
    from scipy.sparse import csr_array

    table, count = model.table, np.diff(layout.entries)[choice]
    entry = ranges(layout.entries[choice], count)
    state, pair = owners(np.append(0, np.cumsum(count))), layout.pair[entry]
    share, width = layout.share[entry] * (pair >= 0), np.diff(table.outcomes)[pair]
    outcome = ranges(table.outcomes[:-1][pair], width)
    chances = model.discount * np.repeat(share, width) * table.probability[outcome]
    chain = csr_array((chances, (np.repeat(state, width), table.successor[outcome])), shape=(model.size,) * 2)
    return solve_chain(chain, np.bincount(state, share * amounts[pair], model.size), task)


@kernel
def _sweep(
    table: Table,
    discount: float,
    layout: _Layout,
    cells: Cells,
    landings: _Landings,
    amounts: Floats,
    order: Ints,
    first_row: int,
    ahead: Floats,
    out: Floats,
) -> tuple[float, float, float]:
    """Back up each state in `order`. Returns the greatest rise and fall in `out`, and the largest size of a value."""
    rise = fall = largest = 0.0
    best, total = np.empty(out.shape[1]), np.empty(out.shape[1])
    for state in order:
        for k in range(len(best)):
            best[k] = -np.inf
        for choice in range(layout.rows[first_row + state], layout.rows[first_row + state + 1]):
            begin, stop = unsigned(layout.begin[choice]), unsigned(layout.stop[choice])
            for k in range(begin, stop):
                total[k] = 0.0
            for entry in range(layout.entries[choice], layout.entries[choice + 1]):
                pair = layout.pair[entry]
                if pair < 0:
                    continue
                for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
                    chance, later = layout.share[entry] * table.probability[o], ahead[table.successor[o]]
                    row = min(landings.kind[o], len(landings.known) - 1)
                    first, last = landings.first[row], landings.last[row]
                    if row == len(landings.known) - 1:
                        _land(
                            landings.tracker,
                            cells,
                            table.reward[o],
                            layout.begin[choice],
                            layout.stop[choice],
                            first,
                            last,
                        )
                    elif not landings.known[row]:
                        _land(landings.tracker, cells, table.reward[o], 0, len(best), first, last)
                        landings.known[row] = True
                    for k in range(begin, stop):
                        most = max(later[unsigned(first[k])], later[unsigned(last[k])])
                        for j in range(first[k] + 1, last[k]):
                            most = max(most, later[unsigned(j)])
                        total[k] += chance * (amounts[pair] + discount * most)
            for k in range(begin, stop):
                best[k] = max(best[k], total[k])
        for k in range(len(best)):
            change, out[state, k] = best[k] - out[state, k], best[k]
            rise, fall, largest = max(rise, change), max(fall, -change), max(largest, abs(best[k]))
    return rise, fall, largest


@inner
def _land(tracker: Tracker, cells: Cells, reward: float, begin: int, stop: int, first: Ints, last: Ints) -> None:
    """Fill in where the cells from `begin` up to `stop` land. Rounding keeps budgets in order, but for a margin."""
    edges, low, high = cells.edges, 0, 0
    for k in range(begin, stop):
        least, most = cells.least[k], cells.most[k]
        margin = 0.0 if least == most or tracker.grid.top else DRIFT
        least = (
            advance(tracker, least - margin * (abs(least) + abs(reward)), reward) if least > -np.inf else tracker.low
        )
        most = advance(tracker, most + margin * (abs(most) + abs(reward)), reward) if most < np.inf else tracker.high
        while low > 0 and edges[low - 1] > least:
            low -= 1
        while low < len(edges) and edges[low] <= least:
            low += 1
        high = low
        while high < len(edges) and edges[high] <= most:
            high += 1
        first[k], last[k] = low, high
