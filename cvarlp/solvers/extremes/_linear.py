"""Solving ``x = b + A x`` for the moves A of one policy: BiCGStab over an incomplete elimination of the states.

The elimination keeps only the larger of the moves that it creates, and keeps more whenever the iteration is slow. So
a chain that mixes fast costs a few sweeps, and one that mixes slowly is in the end solved directly. A chance of leaving
is always a sum and never ``1 - p``, so it may be tiny. No bound rests on this file.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.model._table import Table
from cvarlp.solvers.extremes._heap import pop, push
from cvarlp.support._jit import inner, loop, unsigned
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

_FIRST_FILL = 2  # New moves for each state, on average, that the first elimination may keep.
_GROWTH = 4  # The factor on that after a slow solve.
_PATIENCE = 20  # Iterations before a solve counts as slow, besides those that are worth a fuller elimination.
_SAVED = 32  # Each time that so many rows' room for new moves is left over, moves of half the size are kept too,
_MOST_HALVINGS = 40  # up to so many times.
LEAST_LEAK = 1e-16  # Keeps the values of a policy finite, however long it takes to arrive.
BYTES_PER_MOVE = 12


class RowMoves(NamedTuple):
    """Row i moves to the rows in `column` with the chances in `weight`, over the entries ``rows[i] : rows[i + 1]``."""

    rows: Ints
    column: Ints
    weight: Floats

    @staticmethod
    def empty(rows: int, entries: int) -> "RowMoves":
        return RowMoves(np.zeros(rows + 1, np.int64), np.empty(entries, np.uint32), np.empty(entries))


class Equations(NamedTuple):
    """The `moves` between different rows, and by row the `leak`: the chance of coming to rest or being discounted."""

    moves: RowMoves
    leak: Floats


class _Factors(NamedTuple):
    """Each row's moves to `earlier` rows as those were eliminated, and its moves to `later` ones that were left.

    Both are divided by the row's chance of never coming back, of which `visits` is the reciprocal.
    """

    earlier: RowMoves
    later: RowMoves
    visits: Floats


def solve_once(system: Equations, fill: int, b: Floats, tolerance: Floats, halt: Ints) -> tuple[Floats, bool]:
    """The best x that an elimination with that `fill` soon finds, and whether its residual is within `tolerance`."""
    x, factors = np.zeros(len(b)), _eliminate(system, fill, halt)
    return x, _bicgstab(system, factors, b, 1 / tolerance, x, np.empty((7, len(b))), _PATIENCE + fill, halt)


class LinearSolver:
    """A solver for one policy after another, on the states that move. Its rows are those states, in `order`."""

    def __init__(self, table: Table, discount: float, order: Ints, task: Task) -> None:
        self._table, self._discount, self._order, self._task = table, discount, order, task
        self._row = np.full(len(table.pairs) - 1, -1)
        self._row[order] = np.arange(len(order))
        self._fill, self._pairs = _FIRST_FILL, np.empty(0, np.int64)
        self._most_fill = min(task.max_memory / (8 * BYTES_PER_MOVE * max(len(order), 1)), len(order))

    def solve(self, chosen: Ints, b: Floats, tolerance: Floats) -> Floats:
        """By row, an x whose residual is within `tolerance` if all goes well. `chosen` holds a pair by state."""
        pairs, halt = chosen[self._order], self._task.halt
        if not np.array_equal(pairs, self._pairs):
            self._pairs, self._system = pairs, _system(self._table, self._discount, pairs, self._row)
            self._factors = _eliminate(self._system, self._fill, halt)
        x, space = np.zeros(len(b)), np.empty((7, len(b)))
        while not _bicgstab(self._system, self._factors, b, 1 / tolerance, x, space, _PATIENCE + self._fill, halt):
            if halt[0] or self._fill >= self._most_fill:
                break
            self._fill *= _GROWTH
            self._factors = _eliminate(self._system, self._fill, halt)
        return x


def _system(table: Table, discount: float, pairs: Ints, row: Ints) -> Equations:
    """The system of the `pairs`, one to a row. By state, `row` is -1 at rest."""
    entries = int((table.outcomes[pairs + 1] - table.outcomes[pairs]).sum())
    system = Equations(RowMoves.empty(len(pairs), entries), np.empty(len(pairs)))
    _write_system(table, discount, pairs, row, system)
    return system


@loop
def _write_system(table: Table, discount: float, pairs: Ints, row: Ints, system: Equations) -> None:
    (rows, column, weight), leak, count = system.moves, system.leak, 0
    for i in range(len(pairs)):
        leak[i] = max(1 - discount, LEAST_LEAK)
        for o in range(table.outcomes[pairs[i]], table.outcomes[pairs[i] + 1]):
            j = row[table.successor[o]]
            if j < 0:
                leak[i] += discount * table.probability[o]
            elif j != i:
                column[count], weight[count], count = j, discount * table.probability[o], count + 1
        rows[i + 1] = count


def _eliminate(system: Equations, fill: int, halt: Ints) -> _Factors:
    """Replace each move to an earlier row by that row's own moves. New moves that are small count as leaks."""
    size = len(system.leak)
    room = system.moves.rows[-1] + fill * size
    factors = _Factors(RowMoves.empty(size, room), RowMoves.empty(size, room), np.zeros(size))
    _write_factors(system, fill, factors, np.empty((3, size)), np.zeros((2, size), np.int64), halt)
    return factors


@loop
def _write_factors(system: Equations, fill: int, factors: _Factors, floats: Floats, ints: Ints, halt: Ints) -> None:
    """The work of `_eliminate`. The `floats` and the `ints`, which must be 0, are scratch."""
    (rows, column, weight), (earlier, later, visits), spare = system.moves, factors, 0
    leaks, chance, keys, met_in, waiting = floats[0], floats[1], floats[2], ints[0], ints[1]
    for i in range(len(visits)):
        if halt[0]:
            break
        spare, count, below, above = spare + fill, 0, earlier.rows[i], later.rows[i]
        leak = leaving = system.leak[i]
        for e in range(rows[i], rows[i + 1]):
            k = column[e]
            if met_in[k] <= i:
                met_in[k], chance[k] = i + 1, 0.0
                if k < i:
                    count = push(keys, waiting, count, float(k), k)
                else:
                    later.column[above], above = k, above + 1
            chance[k] += weight[e]
            leaving += weight[e]
        small = leaving / (2 * fill) ** 2 * 0.5 ** min(spare / (_SAVED * fill), _MOST_HALVINGS)
        while count:
            j, count = waiting[0], pop(keys, waiting, count)
            earlier.column[below], earlier.weight[below], below = j, chance[j], below + 1
            if chance[j] < small:
                leak += chance[j]
                continue
            leak += chance[j] * leaks[j]
            for e in range(later.rows[j], later.rows[j + 1]):
                k, onward = later.column[e], chance[j] * later.weight[e]
                if k == i:
                    continue
                if met_in[k] > i:
                    chance[k] += onward
                elif onward < small or spare == 0:
                    leak += onward
                else:
                    met_in[k], chance[k], spare = i + 1, onward, spare - 1
                    if k < i:
                        count = push(keys, waiting, count, float(k), k)
                    else:
                        later.column[above], above = k, above + 1
        leaving = leak
        for e in range(later.rows[i], above):
            leaving += chance[later.column[e]]
        visits[i], leaks[i] = 1 / leaving, leak / leaving
        for e in range(later.rows[i], above):
            later.weight[e] = chance[later.column[e]] * visits[i]
        for e in range(earlier.rows[i], below):
            earlier.weight[e] *= visits[i]
        earlier.rows[i + 1], later.rows[i + 1] = below, above


@loop
def _bicgstab(
    system: Equations, factors: _Factors, b: Floats, scale: Floats, best: Floats, space: Floats, most: int, halt: Ints
) -> bool:
    """Improve `best`, for at `most` so many iterations. Returns whether each residual times its `scale` is under 1."""
    x, residual, shadow, direction = space[0], space[1], space[2], space[3]
    image, step, step_image = space[4], space[5], space[6]
    _apply(system, best, image)
    least = 0.0
    for i in range(len(b)):
        x[i], residual[i] = best[i], b[i] - image[i]
        direction[i] = image[i] = 0.0
        shadow[i] = scale[i] * (0.5 + (i * 0.6180339887498949) % 1)  # Irregular, so that no residual is square to it.
        least = max(least, abs(residual[i]) * scale[i])
    overlap = alpha = omega = 1.0
    for _ in range(most):
        if least <= 1 or halt[0]:
            break
        overlap, before = _dot(shadow, residual), overlap
        beta = overlap / before * alpha / omega
        for i in range(len(b)):
            direction[i] = residual[i] + beta * (direction[i] - omega * image[i])
        _precondition(factors, direction, step)
        _apply(system, step, image)
        alpha = overlap / _dot(shadow, image)
        least = _move(alpha, step, image, scale, x, residual, best, least)
        if least <= 1:
            break
        _precondition(factors, residual, step)
        _apply(system, step, step_image)
        along = square = 0.0
        for i in range(len(b)):
            along += step_image[i] * scale[i] * residual[i] * scale[i]
            square += (step_image[i] * scale[i]) ** 2
        omega = along / square
        least = _move(omega, step, step_image, scale, x, residual, best, least)
    return least <= 1


@inner
def _move(
    length: float, step: Floats, image: Floats, scale: Floats, x: Floats, residual: Floats, best: Floats, least: float
) -> float:
    """Move x along a step, and keep it as `best` if its residual is the `least` so far. Returns that least."""
    largest = total = 0.0
    for i in range(len(x)):
        x[i] += length * step[i]
        residual[i] -= length * image[i]
        largest, total = max(largest, abs(residual[i]) * scale[i]), total + residual[i]
    if not (largest < least and np.isfinite(total)):
        return least
    for i in range(len(x)):
        best[i] = x[i]
    return largest


@inner
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def _apply(system: Equations, x: Floats, image: Floats) -> None:
    """Write ``x - A x``, from differences, which lose nothing where x is large and nearly even."""
    (rows, column, weight), leak = system
    for i in range(len(x)):
        total = leak[i] * x[i]
        for e in range(unsigned(rows[i]), unsigned(rows[i + 1])):
            total += weight[e] * (x[i] - x[column[e]])
        image[i] = total


@inner
def _precondition(factors: _Factors, b: Floats, x: Floats) -> None:
    """Write the solution of the eliminated system."""
    rows, column, weight = factors.earlier
    for i in range(len(x)):
        total = factors.visits[i] * b[i]
        for e in range(unsigned(rows[i]), unsigned(rows[i + 1])):
            total += weight[e] * x[column[e]]
        x[i] = total if abs(total) > 1e-280 else 0.0  # Subnormal numbers would slow every later step.
    rows, column, weight = factors.later
    for i in range(len(x) - 1, -1, -1):
        total = x[i]
        for e in range(unsigned(rows[i]), unsigned(rows[i + 1])):
            total += weight[e] * x[column[e]]
        x[i] = total if abs(total) > 1e-280 else 0.0
