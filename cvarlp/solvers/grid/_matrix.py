"""The paper's operator on the grid, compiled to sparse matrices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cvarlp.model._model import Model
from cvarlp.model._table import Table, owners
from cvarlp.policy._budget import Grid
from cvarlp.solvers.grid._kernels import move
from cvarlp.support._errors import ModelError
from cvarlp.support._jit import kernel
from cvarlp.support._ragged import ranges
from cvarlp.support._types import Flags, Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array


@dataclass(frozen=True)
class System:
    """The operator on some cells, as ``v[cell] = max over its rows of (constant + transitions @ v)``.

    Cell `c` is (place[c], index[c]), where a place is ``step * states + state``. It has the rows
    ``rows[c] : rows[c + 1]``, one per action, and `pair` names each row's. `transitions` includes the discount, and
    `constant` the value of all that flows to other cells.
    """

    place: Ints
    index: Ints
    rows: Ints
    pair: Ints
    transitions: csr_array
    constant: Floats

    @cached_property
    def cell(self) -> Ints:
        """Each row's cell."""
        return owners(self.rows)

    def backup(self, values: Floats) -> Floats:
        return self.constant + self.transitions @ values

    def best(self, q: Floats) -> Floats:
        return np.maximum.reduceat(q, self.rows[:-1])

    def flow(self) -> csc_array:
        """Flow balance: row c of ``flow() @ occupancy`` is what leaves cell c less what enters it."""
        from scipy.sparse import csr_array

        count = len(self.pair)
        pattern = self.cell.astype(np.int32), np.arange(count + 1, dtype=np.int32)
        return (csr_array((np.ones(count), *pattern), shape=self.transitions.shape) - self.transitions).T


def compile_rows(
    table: Table, grid: Grid, tilt: float, pair: Ints, index: Ints, ahead: Ints, columns: Ints, known: Floats
) -> tuple[csr_array, Floats]:
    """One row of transition probabilities, and one reward, for each (pair, budget index).

    A row's successors are the places from `ahead` on. `columns` numbers the cells, by place and by index up to `top`.
    A cell whose number is -1 has no column, and its `known` value is added to the reward. A pair of -1 gives an empty
    row, with reward -inf.
    """
    from scipy.sparse import csr_array

    most, width = int(np.diff(table.outcomes)[pair[pair >= 0]].sum()), int(columns.max()) + 1
    if max(width, most) >= 2**31:
        raise ModelError("the matrices are past the limit of 2**31 entries; use fewer bins")
    pointer, column, chance = np.zeros(len(pair) + 1, np.int32), np.empty(most, np.int32), np.empty(most)
    rewards = _fill(table, grid, tilt, pair, index, ahead, columns, known, pointer, column, chance)
    matrix = csr_array((chance[: pointer[-1]], column[: pointer[-1]], pointer), shape=(len(pair), width))
    matrix.sum_duplicates()
    return matrix, rewards


def compile_system(model: Model, grid: Grid, tilt: float, cells: Flags, known: Floats) -> System:
    """The system on the `cells` that are flagged, by place and index. Every other cell keeps its value in `known`."""
    table, columns = model.table, np.full(cells.shape, -1)
    place, index = np.divmod(np.flatnonzero(cells), cells.shape[1])
    columns[place, index], state = np.arange(len(place)), place % model.size
    choices = np.diff(table.pairs)[state]
    pair, ahead = ranges(table.pairs[state], choices), np.repeat(place - state + model.stride, choices)
    matrix, constant = compile_rows(table, grid, tilt, pair, np.repeat(index, choices), ahead, columns, known)
    matrix.data *= grid.discount
    return System(place, index, np.append(0, np.cumsum(choices)), pair, matrix, constant)


def reached_cells(model: Model, grid: Grid, among: Flags, budgets: Ints, most: float) -> Flags:
    """The cells that some policy reaches from the start with one of these budget indices, and within `among`.

    The search is given up, and all of `among` returned, once those cells have more than `most` outcomes.
    """
    reached = np.zeros(among.shape, bool)
    reached[np.ix_(model.starts, budgets)] = True
    reached &= among
    return reached if _spread(model.table, grid, model.stride, among, reached, most) else among


@kernel
def _spread(table: Table, grid: Grid, stride: int, among: Flags, reached: Flags, most: float) -> bool:
    """Flag in `reached` all the cells of `among` to which those that are flagged lead; return whether that ended."""
    width = grid.top + 1
    waiting, count = np.empty(reached.size, np.int64), 0
    for cell in range(reached.size):
        if reached[cell // width, cell % width]:
            waiting[count], count = cell, count + 1
    while count:
        count -= 1
        place, index = waiting[count] // width, waiting[count] % width
        s = place % stride if stride else place
        first, last = table.outcomes[table.pairs[s]], table.outcomes[table.pairs[s + 1]]
        most -= last - first
        if most < 0:
            return False
        for o in range(first, last):
            following, k = place - s + stride + table.successor[o], move(grid, 0.0, index, table.reward[o], 0)[0]
            if among[following, k] and not reached[following, k]:
                reached[following, k], waiting[count], count = True, following * width + k, count + 1
    return True


@kernel
def _fill(
    table: Table,
    grid: Grid,
    tilt: float,
    pair: Ints,
    index: Ints,
    ahead: Ints,
    columns: Ints,
    known: Floats,
    pointer: NDArray[np.int32],
    column: NDArray[np.int32],
    chance: Floats,
) -> Floats:
    _, _, outcomes, successor, probability, reward = table
    least, entry, rewards = grid.top + 1 - columns.shape[1], 0, np.empty(len(pair))
    for row in range(len(pair)):
        rewards[row] = -np.inf if pair[row] < 0 else 0.0
        if pair[row] >= 0:
            for o in range(outcomes[pair[row]], outcomes[pair[row] + 1]):
                reached, paid = move(grid, tilt, index[row], reward[o], least)
                place = ahead[row] + successor[o]
                if columns[place, reached - least] < 0:
                    paid += grid.discount * known[place, reached - least]
                else:
                    column[entry], chance[entry] = columns[place, reached - least], probability[o]
                    entry += 1
                rewards[row] += probability[o] * paid
        pointer[row + 1] = entry
    return rewards
