"""Solving the linear system of a step of policy iteration. No bound rests on this file.

Sweeps of the matrix are the quickest way while a path soon forgets where it was. Where it lingers, as in a long life or
in a state that is seldom left, each step moves the budget by little. In the order of the budget a knot then reads only
knots near it, and so the knots can be eliminated one by one with few new entries.
"""

import numpy as np

from cvarlp.solvers.curves._newton import Linearised
from cvarlp.solvers.curves._side import Side
from cvarlp.solvers.extremes._linear import BYTES_PER_MOVE, LEAST_LEAK, Equations, RowMoves, solve_once
from cvarlp.support import _krylov
from cvarlp.support._jit import loop
from cvarlp.support._types import Floats, Ints

_PATIENCE = 200  # Sweeps. An elimination takes about as long as 100 to 300.
_FIRST_FILL = 8  # New entries for each row. That is what `_PATIENCE` is for.
_GROWTH = 4  # Of the fill, once an elimination has failed.
_DEARER = 1.5  # An elimination's time grows by about this power of its fill, and so does the patience.
_WITH_NO_CHOICE = 4  # The factor on it if there is no memory for an elimination.
_EXACTER = 0.3  # An elimination's worst residual, over the one wanted. Where steps are short, any bends the curves.
LONGEST = 3e4  # Steps. In longer episodes sweeps are seldom of use, so elimination is tried first.
_ENTRIES_PER_WORK = 4  # A sweep reads so many entries in the time that a backup takes for one knot.
_BYTES_PER_ROW, _BYTES_PER_ENTRY = 160, 4 * BYTES_PER_MOVE + _krylov.BYTES_PER_ENTRY  # Of an elimination.
_SAMPLE = 1000  # Entries, from which the way that the budget moves is judged.


class Corrector:
    """Solves one system after another, by sweeps or by elimination: it keeps to one way until that fails."""

    def __init__(self, side: Side) -> None:
        self._side, self._fill = side, _FIRST_FILL
        self._eliminates = self._is_long = False

    def expect(self, steps: float) -> None:
        """Prepare for episodes of so many discounted `steps`."""
        self._is_long = steps > LONGEST
        self._eliminates |= self._is_long

    def solve(self, system: Linearised, budgets: Floats, wanted: float, reduction: float) -> Floats | None:
        """The change at each knot. It leaves residuals of about `wanted`, or the share `reduction` of them.

        Sweeps use the system up. If they prove too slow, the result is None, and the system is wanted once more.
        """
        side, entries, rows = self._side, int(system.chain.rows[-1]), len(budgets)
        needed = (_BYTES_PER_ROW + BYTES_PER_MOVE * self._fill) * rows + _BYTES_PER_ENTRY * entries
        if self._is_long and self._eliminates:
            side.afford(needed)
        fits, patience = needed <= side.spare_bytes, int(_PATIENCE * (self._fill / _FIRST_FILL) ** _DEARER)
        per_sweep = (entries + 2 * rows) // _ENTRIES_PER_WORK
        if self._eliminates and fits:
            change, self._eliminates = self._eliminate(system, budgets, wanted)
            self._fill *= 1 if self._eliminates else _GROWTH
            side.scratch.work[0] += patience * per_sweep
            return change
        most = patience if fits else _WITH_NO_CHOICE * patience
        change, sweeps = _krylov.solve(
            system.chain, system.residual, system.order, wanted, reduction, most, side.task.halt
        )
        side.scratch.work[0] += sweeps * per_sweep
        self._eliminates = sweeps >= patience
        return None if self._eliminates and fits else change * system.unit[:-1]

    def _eliminate(self, system: Linearised, budgets: Floats, wanted: float) -> tuple[Floats, bool]:
        order = np.argsort(-_drift(system.chain, budgets) * budgets, kind="stable")
        place = np.zeros(len(budgets) + 1, np.int64)
        place[order] = np.arange(len(order))
        room, unit = 2 * int(system.chain.rows[-1]), system.unit[order]
        moves = RowMoves(np.zeros(len(order) + 1, np.int64), np.empty(room, np.uint32), np.empty(room))
        _list_moves(system, order, place, moves)
        equations = Equations(moves, np.maximum(system.leak[order].astype(float), LEAST_LEAK))
        b, tolerance = system.residual[order] * unit, _EXACTER * wanted * unit
        change, is_done = solve_once(equations, self._fill, b, tolerance, self._side.task.halt)
        return change[place[:-1]], is_done


def _drift(chain: _krylov.Chain, budgets: Floats) -> float:
    """1 if the rows mostly read higher budgets than their own, or else -1.

    The knots that are read have to be eliminated first. In the other order each move sets off a long train of others.
    """
    entries = np.arange(0, chain.rows[-1], chain.rows[-1] // _SAMPLE + 1)
    own, left = budgets[np.searchsorted(chain.rows, entries, "right") - 1], chain.column[entries]
    right = np.minimum(left + 1, len(budgets) - 1)
    moves = chain.this[entries] * (budgets[left] - own) + chain.following[entries] * (budgets[right] - own)
    return 1.0 if (chain.this[entries] + chain.following[entries]) @ np.sign(moves) >= 0 else -1.0


@loop
def _list_moves(system: Linearised, order: Ints, place: Ints, moves: RowMoves) -> None:
    """Write the rows in that `order`, as chances of moving to other rows. `place` is the order's inverse."""
    chain, count = system.chain, 0
    for i in range(len(order)):
        row = order[i]
        for e in range(2 * chain.rows[row], 2 * chain.rows[row + 1]):
            column, weight = chain.column[e >> 1] + (e & 1), chain.following[e >> 1] if e & 1 else chain.this[e >> 1]
            if weight > 0 and column != row:
                moves.column[count], moves.weight[count] = (
                    place[column],
                    weight * system.unit[row] / system.unit[column],
                )
                count += 1
        moves.rows[i + 1] = count
