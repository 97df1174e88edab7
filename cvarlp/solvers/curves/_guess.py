"""A guess at one side's curves, and the steps that bring it nearer to being a bound."""

from typing import NamedTuple

import numpy as np

from cvarlp.solvers.curves._banded import solve_in_band
from cvarlp.solvers.curves._fitting import fit
from cvarlp.solvers.curves._newton import Linearised, correct, find_units, linearise
from cvarlp.solvers.curves._side import Side
from cvarlp.solvers.curves._splitting import ADDED_AT_ENDS, MOST_PARTS, split_all
from cvarlp.solvers.curves._store import BYTES_PER_KNOT, BYTES_PER_NODE, Curves, copy_curves
from cvarlp.solvers.curves._sweeps import Accuracy
from cvarlp.solvers.curves._verifying import Record, accept, verify
from cvarlp.support import _krylov
from cvarlp.support._types import Floats, Ints

_MANY_MORE = 1.3  # Splitting changes a guess's shape if it multiplies the knots by this,
_MANY_WIDER = 0.03  # or if it widens this share of the curves.
_FAR_OFF = 100.0  # A residual counts in the mean up to this many errors, so that a few cannot rule it.
_REDUCTIONS = 0.02, 0.6  # The most and least that a linear solve is asked for. Its actions may change after it.
_MOST_SWEEPS = 400  # Of one linear solve. After one that takes so many, a direct solve is tried.
_ENTRIES_PER_WORK = 4  # A sweep of the matrix reads so many entries in the time that a backup takes for one knot.
_PAST_MENDING = 0.05  # A pass that adds this share of knots has changed the guess too much for mending to settle it.


class Residual(NamedTuple):
    """How far a guess is from its backup and margin, over the error: the `mean` and the `worst` over its knots."""

    mean: float
    worst: float


class Guess:
    """Curves for some `nodes` that need not be bounds. All other nodes have their bounds in `curves`."""

    def __init__(self, side: Side, first_lower: Curves, first_upper: Curves) -> None:
        self._side, self._first_lower, self._first_upper = side, first_lower, first_upper
        self._is_slow = False
        self.forget()

    def forget(self) -> None:
        self.nodes = self._others = np.empty(0, np.int64)
        self.curves, self._side.other_bytes = self._side.bounds, 0

    def take_up(self, nodes: Ints) -> None:
        """Work on `nodes`, from their last guess or else from their bounds."""
        bounds, known = self._side.bounds, np.isin(nodes, self.nodes)
        others = np.ones(len(bounds.first), bool)
        others[nodes] = False
        fresh = np.append(nodes[~known], np.flatnonzero(others))
        curves = self._empty(self.curves.count(nodes[known]) + bounds.count(fresh))
        copy_curves(self.curves, nodes[known], curves)
        copy_curves(bounds, fresh, curves)
        self.nodes, self._others = nodes, np.flatnonzero(others)
        self._keep(curves)

    def split(self, accuracy: Accuracy, spreads: Floats, always: bool) -> bool:
        """Choose knots for that accuracy from the guess's shape, if that changes it much or `always`.

        Returns whether it changes it much.
        """
        old, widened = self.curves, np.zeros(len(self.nodes), bool)
        new = self._empty(MOST_PARTS * old.count(self.nodes) + 2 * ADDED_AT_ENDS * len(self.nodes))
        split_all(old, accuracy, self._first_upper.x, spreads, new, widened)
        much = bool(new.used[0] > _MANY_MORE * old.count(self.nodes) or widened.mean() > _MANY_WIDER)
        if much or always:
            new.resize(int(new.used[0]) + old.count(self._others))
            copy_curves(old, self._others, new)
            self._keep(new)
        return much

    def fit(self, accuracy: Accuracy, margins: Floats) -> None:
        """Back up each node in turn, with its margin, and add the knots that the backup needs."""
        side, curves, slack = self._side, self.curves, self._side.slack
        try:
            side.run(
                lambda place: fit(
                    side.network, curves, side.sign, accuracy, margins, place, side.scratch, side.task.halt
                ),
                curves,
            )
        finally:
            side.slack = slack
        # The linear system needs the guessed knots first, and in the order of the nodes.
        ordered = self._empty(curves.count())
        copy_curves(curves, np.append(self.nodes, self._others), ordered)
        self._keep(ordered)

    def improve(self, accuracy: Accuracy, margins: Floats, wanted: float, highest: float) -> Residual:
        """Take one step of policy iteration, towards a mean residual of `wanted`. Returns the residual before it.

        No value goes further above the first upper curve than `highest`.
        """
        side, curves, table = self._side, self.curves, self._side.network.table
        counts = curves.last[self.nodes] - curves.first[self.nodes]
        widest = np.maximum.reduceat(np.diff(table.outcomes), table.pairs[:-1])[self.nodes]
        rows, entries = int(counts.sum()), int(counts @ widest)
        fixed, per_step = (
            _krylov.BYTES_PER_ENTRY * entries + _krylov.BYTES_PER_ROW * rows,
            _krylov.BYTES_PER_ROW_AND_STEP * rows,
        )
        restart = min(max((side.spare_bytes - fixed) // per_step, 2), _krylov.RESTART)
        side.afford(fixed + restart * per_step)
        system = Linearised(
            _krylov.Chain.empty(rows, entries), np.empty(rows), np.ones(rows + 1), np.empty(rows, np.int32)
        )
        find_units(curves, accuracy, system.unit)
        shifted, floor = accuracy._replace(errors=margins), self._first_lower
        side.run(
            lambda place: linearise(side.network, curves, side.sign, shifted, place, side.scratch, floor, system),
            curves,
        )
        sizes = np.abs(system.residual)
        residual = Residual(float(np.minimum(sizes, _FAR_OFF).mean()), float(sizes.max()))
        reduction = float(np.clip(wanted / max(residual.mean, wanted, 1e-300), *_REDUCTIONS))
        chain, halt = system.chain, side.task.halt
        change = solve_in_band(chain, system.residual, curves.x[:rows], side.spare_bytes / 2) if self._is_slow else None
        sweeps = _MOST_SWEEPS // 4
        if change is None:
            change, sweeps = _krylov.solve(
                chain, system.residual, system.order, wanted, reduction, _MOST_SWEEPS, halt, restart
            )
            self._is_slow = sweeps >= _MOST_SWEEPS
        side.scratch.work[0] += sweeps * (int(chain.rows[-1]) + 2 * rows) // _ENTRIES_PER_WORK
        correct(curves, self.nodes, change * system.unit[:-1], self._first_lower, self._first_upper, highest)
        return residual

    def cap(self) -> None:
        """Bring the guess down to the first upper curves, wherever it is above them."""
        correct(self.curves, self.nodes, np.zeros(int(self.curves.used[0])), self._first_lower, self._first_upper, 0.0)

    def verify(self, accuracy: Accuracy, most_work: float) -> bool:
        """Verify and mend the guess, and make it the bounds. Returns False if that takes too much work."""
        side, curves, slack = self._side, self.curves, self._side.slack
        record, limit, cap = Record.of(len(curves.first), len(self.nodes)), side.work + most_work, self._first_upper
        try:
            while side.work <= limit and record.added.sum() <= _PAST_MENDING * curves.count(self.nodes):
                before = int(record.now[0])
                side.run(
                    lambda place: verify(
                        side.network, curves, side.sign, accuracy, place, side.scratch, side.task.halt, cap, record
                    ),
                    curves,
                )
                side.task.check()
                # A pass that was halted has not seen every node.
                if record.moved.max() <= before and not side.task.halt[0]:
                    # The inequalities hold only once all bounds have changed, so nothing may stop this halfway.
                    side.make_room(side.bounds, 2 * (side.bounds.count(self.nodes) + curves.count(self.nodes)))
                    accept(curves, self.nodes, side.sign, side.scratch, side.bounds)
                    slack = side.slack
                    return True
            return False
        finally:
            side.slack = slack  # A guess that is not accepted leaves no rounding behind.

    def _empty(self, knots: int) -> Curves:
        nodes = len(self._side.bounds.first)
        self._side.afford(BYTES_PER_NODE * nodes + BYTES_PER_KNOT * knots)
        return Curves.empty(nodes, knots)

    def _keep(self, curves: Curves) -> None:
        self.curves, self._side.other_bytes = curves, sum(array.nbytes for array in curves)
