"""Solving the linear system of a step of policy iteration. No bound rests on this file.

There are three ways. Plain sweeps of the matrix are the quickest while episodes are short. In long ones the budget
wanders slowly. If a path soon forgets its state, sweeps with an `Aggregation` cure that. If it lingers in a state
instead, a knot reads only knots near it in the order of the budget, and so the knots can be eliminated one by one with
few new entries. Each system goes to the way that is expected to cost the least, from what each has cost so far.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cvarlp.solvers.curves._aggregation import BYTES_PER_ROW, Aggregation
from cvarlp.solvers.curves._newton import Linearised
from cvarlp.solvers.curves._side import Side
from cvarlp.solvers.extremes._linear import BYTES_PER_MOVE, LEAST_LEAK, Equations, RowMoves, solve_once
from cvarlp.support import _krylov
from cvarlp.support._jit import loop
from cvarlp.support._types import Floats, Ints

# All costs are counted in sweeps of the matrix. Each way is first allowed about what it takes where it suits.
_PLAIN, _AGGREGATED, _ELIMINATED = 70, 80, 200
_GROWTH = 3  # Of what a way is allowed, each time that it fails.
_FAILED = 2.6  # What a way is then expected to need, over what it had.
_ENOUGH = 600  # After so many sweeps a rough solution is taken. Only elimination is then allowed more.
_FOR_WEIGHTS = 0.25  # The share of an aggregation's sweeps that goes to finding its weights.
_SWEEPS_PER_FILL = 25  # What it costs to let each row of an elimination keep one more new entry.
_EXACTER = 0.3  # An elimination's worst residual, over the one wanted. Where steps are short, any bends the curves.
LONGEST = 3e4  # Steps. In longer episodes sweeps are seldom of use, so elimination is tried first.
_ENTRIES_PER_WORK = 4  # A sweep reads so many entries in the time that a backup takes for one knot.
_BYTES_PER_ROW, _BYTES_PER_ENTRY = 160, 4 * BYTES_PER_MOVE + _krylov.BYTES_PER_ENTRY  # Of an elimination.
_SAMPLE = 1000  # Entries, from which the way that the budget moves is judged.


@dataclass
class _Way:
    """The sweeps that a way is `allowed`, and those that it is `expected` to need."""

    allowed: int
    expected: float


class Corrector:
    """Solves one side's linear systems, and remembers what each way has cost."""

    def __init__(self, side: Side) -> None:
        self._side, self._is_long = side, False
        self._plain, self._aggregated = _Way(_PLAIN, 0), _Way(_AGGREGATED, _AGGREGATED)
        self._eliminated = _Way(_ELIMINATED, _ELIMINATED)

    def expect(self, steps: float) -> None:
        """Prepare for episodes of so many discounted `steps`."""
        self._is_long = steps > LONGEST
        if self._is_long:
            for way in self._plain, self._aggregated:
                way.expected = max(way.expected, _ELIMINATED + 1)

    def solve(
        self, system: Linearised, budgets: Floats, centres: Floats, wanted: float, reduction: float
    ) -> Floats | None:
        """The change at each knot. It leaves residuals of about `wanted`, or the share `reduction` of them.

        By knot, `centres` has a budget in the middle of its curve. The system is used up. If the way that was taken
        proves too slow, the result is None, and the caller has to build the system anew and call again.
        """
        side, entries, rows = self._side, int(system.chain.rows[-1]), len(budgets)
        way, halt = self._cheapest(entries, rows), side.task.halt
        if way is self._eliminated:
            (change, is_done), used = self._eliminate(system, budgets, wanted), way.allowed
        else:
            used, aid = 0, None
            if way is self._aggregated:
                used = int(_FOR_WEIGHTS * way.allowed)
                aid = partial(Aggregation, system.chain, system.order, system.unit, budgets - centres, used, halt)
            most = way.allowed - used
            change, sweeps = _krylov.solve(
                system.chain, system.residual, system.order, wanted, reduction, most, halt, aid
            )
            change, is_done, used = change * system.unit[:-1], sweeps < most, used + sweeps
        side.scratch.work[0] += used * (entries + 2 * rows) // _ENTRIES_PER_WORK
        way.expected = used if is_done else _FAILED * max(used, way.expected)
        if not is_done and (used < _ENOUGH or way is self._eliminated):
            way.allowed *= _GROWTH
        return change if is_done or used >= _ENOUGH or halt[0] else None

    def _cheapest(self, entries: int, rows: int) -> _Way:
        """The cheapest way that fits in memory. In a long episode, too little for an elimination ends the work."""
        by_sweeps = min(self._plain, self._aggregated, key=lambda way: way.expected)
        if (_krylov.BYTES_PER_ROW + BYTES_PER_ROW) * rows + _krylov.BYTES_PER_ENTRY * entries > self._side.spare_bytes:
            by_sweeps = self._plain
        if by_sweeps.expected <= self._eliminated.expected:
            return by_sweeps
        needed = (_BYTES_PER_ROW + BYTES_PER_MOVE * self._fill) * rows + _BYTES_PER_ENTRY * entries
        if self._is_long:
            self._side.afford(needed)
        return self._eliminated if needed <= self._side.spare_bytes else by_sweeps

    @property
    def _fill(self) -> int:
        """The new entries that an elimination may keep for each row."""
        return self._eliminated.allowed // _SWEEPS_PER_FILL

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
