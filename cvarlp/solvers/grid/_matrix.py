"""The paper's operator on the grid, compiled to sparse matrices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cvarlp.model._table import Table, owners
from cvarlp.policy._budget import Grid, grid_index, grid_offset
from cvarlp.solvers.grid._kernels import redistributed
from cvarlp.support._errors import ModelError
from cvarlp.support._jit import kernel
from cvarlp.support._ragged import ranges
from cvarlp.support._types import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class System:
    """The operator on some cells, as ``v[cell] = max over its rows of (constant + transitions @ v)``.

    Cell `c` is (state[c], index[c]). It has the rows ``rows[c] : rows[c + 1]``, one per action, and
    `pair` names each row's. `transitions` includes the discount, and `constant` the value of all
    that flows to other cells.
    """

    state: Ints
    index: Ints
    rows: Ints
    pair: Ints
    transitions: csr_array
    constant: Floats

    @cached_property
    def cell(self) -> Ints:
        """Each row's cell."""
        return owners(self.rows)

    def reachable(self, sources: Ints) -> tuple[System, Ints]:
        """The system on the cells that some policy reaches from `sources`, and those cells."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        size, edges = len(self.state), self.transitions
        if not len(sources):
            cells = sources
        else:
            graph = csr_array((np.ones(edges.nnz), edges.indices, edges.indptr[self.rows]), shape=(size, size))
            cells = np.flatnonzero(np.isfinite(dijkstra(graph, indices=sources, min_only=True)))
        count = np.diff(self.rows)[cells]
        rows, pointer = ranges(self.rows[cells], count), np.append(0, np.cumsum(count))
        parts = self.pair[rows], edges[rows][:, cells], self.constant[rows]
        return System(self.state[cells], self.index[cells], pointer, *parts), cells

    def backup(self, values: Floats) -> Floats:
        return self.constant + self.transitions @ values

    def best(self, q: Floats) -> Floats:
        return np.maximum.reduceat(q, self.rows[:-1])

    def flow(self) -> csr_array:
        """Flow balance: row c of ``flow() @ occupancy`` is what leaves cell c less what enters it."""
        from scipy.sparse import csr_array

        count = len(self.pair)
        leaving = csr_array((np.ones(count), np.arange(count), self.rows), shape=(len(self.state), count))
        return (leaving - self.transitions.T).tocsr()


def compile_rows(
    table: Table, grid: Grid, tilt: float, pair: Ints, index: Ints, least: int
) -> tuple[csr_array, Floats]:
    """One row of transition probabilities, and one reward, for each (pair, budget index).

    Columns run over the states, and within each over the indices from `least` to `top`. A pair of
    -1 gives an empty row, with reward -inf.
    """
    from scipy.sparse import csr_array

    pointer = np.append(0, np.cumsum(np.where(pair >= 0, np.diff(table.outcomes)[pair], 0)))
    width = (len(table.pairs) - 1) * (grid.top - least + 1)
    if max(width, pointer[-1]) >= 2**31:
        raise ModelError("the matrices are past the limit of 2**31 entries; use fewer bins")
    columns, chances, rewards = np.empty(pointer[-1], np.int32), np.empty(pointer[-1]), np.empty(len(pair))
    _fill(table, grid, tilt, pair, index, least, columns, chances, rewards)
    matrix = csr_array((chances, columns, pointer.astype(np.int32)), shape=(len(pair), width))
    matrix.sum_duplicates()
    return matrix, rewards


def compile_system(table: Table, grid: Grid, tilt: float, state: Ints, index: Ints, known: Floats) -> System:
    """The system on the given cells; every other cell keeps its value in `known`."""
    choices = np.diff(table.pairs)[state]
    pair = ranges(table.pairs[state], choices)
    matrix, rewards = compile_rows(table, grid, tilt, pair, np.repeat(index, choices), 0)
    matrix.data *= grid.discount
    cells, outside = state * (grid.top + 1) + index, known.ravel().copy()
    outside[cells] = 0
    return System(state, index, np.append(0, np.cumsum(choices)), pair, matrix[:, cells], rewards + matrix @ outside)


@kernel
def _fill(
    table: Table,
    grid: Grid,
    tilt: float,
    pair: Ints,
    index: Ints,
    least: int,
    columns: NDArray[np.int32],
    chances: Floats,
    rewards: Floats,
) -> None:
    _, _, outcomes, successor, probability, reward = table
    width, entry = grid.top - least + 1, 0
    for row in range(len(pair)):
        rewards[row] = -np.inf if pair[row] < 0 else 0.0
        if pair[row] >= 0:
            for o in range(outcomes[pair[row]], outcomes[pair[row] + 1]):
                reached = grid_index(grid, index[row], grid_offset(grid, reward[o]), least)
                columns[entry], chances[entry] = successor[o] * width + reached - least, probability[o]
                rewards[row] += probability[o] * redistributed(index[row] * grid.step, reward[o] - grid.shift, tilt)
                entry += 1
