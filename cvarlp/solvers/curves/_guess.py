"""A guess at one side's curves, and the steps that bring it nearer to being a bound. No bound rests on this file."""

from typing import NamedTuple

import numpy as np

from cvarlp.solvers.curves._correction import Corrector
from cvarlp.solvers.curves._fitting import fit
from cvarlp.solvers.curves._newton import Fences, Linearised, correct, find_units, linearise
from cvarlp.solvers.curves._side import Side
from cvarlp.solvers.curves._splitting import ADDED_AT_ENDS, MOST_PARTS, on_common_knots, split_all, trim
from cvarlp.solvers.curves._store import BYTES_PER_KNOT, BYTES_PER_NODE, Curves, copy_curves
from cvarlp.solvers.curves._sweeps import Accuracy
from cvarlp.solvers.curves._verifying import verify
from cvarlp.support import _krylov
from cvarlp.support._ragged import ranges
from cvarlp.support._types import Floats, Ints

_MANY_MORE = 1.3  # Splitting changes a guess's shape if it multiplies the knots by this,
_MANY_WIDER = 0.03  # or if it widens this share of the curves.
_FAR_OFF = 100.0  # A residual counts in the mean up to this many errors, so that a few cannot rule it.
_SURELY = 4.0  # With a mean that is this many times less than enough, the worst residual does not count.
_REDUCTIONS = 0.02, 0.2  # The most and least that a linear solve is asked for. Its actions may change after it.
_ROUGHLY = 0.06  # The error of adding up the errors.


class Residual(NamedTuple):
    """How far a guess is from its backup and margin, over the error: the `mean` and the `worst` over its knots."""

    mean: float
    worst: float

    def is_within(self, enough: "Residual") -> bool:
        """A few knots may never settle, and mending sees to those."""
        return self.mean < (enough.mean if self.worst < enough.worst else enough.mean / _SURELY)


class Guess:
    """Curves for some `nodes` that need not be bounds. All other nodes have their bounds in `curves`."""

    def __init__(self, side: Side, first_lower: Curves, first_upper: Curves) -> None:
        self._side, self._first_lower, self._first_upper = side, first_lower, first_upper
        self._corrector, self._steps = Corrector(side), 1.0
        self.forget()

    @property
    def count(self) -> int:
        """The number of guessed knots."""
        return self.curves.count(self.nodes)

    def forget(self) -> None:
        self.nodes = self._others = np.empty(0, np.int64)
        self.curves, self._side.other_bytes = self._side.bounds, 0

    def copy(self, curves: Curves, lift: Floats, stride: int) -> None:
        """Guess every `stride`-th knot of those `curves` that have several, raised by `lift`."""
        cells = curves.last - curves.first - 1
        counts = -(-cells // stride) + 1
        within = np.minimum(stride * ranges(np.zeros_like(counts), counts), np.repeat(cells, counts))
        places = np.repeat(curves.first, counts) + within
        knots = np.column_stack([curves.x[places], curves.y[places] + np.repeat(lift, counts)])
        self.nodes = np.flatnonzero(cells)
        self._keep(Curves.of_rows(np.append(0, np.cumsum(counts)), knots))

    def take_up(self, nodes: Ints, steps: float) -> None:
        """Work on `nodes`, from their last guess or else from their bounds. Episodes take about so many `steps`."""
        self._steps = max(steps, 1.0)
        self._corrector.expect(steps)
        bounds, known = self._side.bounds, np.isin(nodes, self.nodes)
        others = np.ones(len(bounds.first), bool)
        others[nodes] = False
        fresh = np.append(nodes[~known], np.flatnonzero(others))
        curves = self._empty(self.curves.count(nodes[known]) + bounds.count(fresh))
        copy_curves(self.curves, nodes[known], curves)
        copy_curves(bounds, fresh, curves)
        self.nodes, self._others = nodes, np.flatnonzero(others)
        self._keep(curves)

    def forget_costs(self) -> None:
        """Let each way of solving the linear systems have a fresh chance."""
        self._corrector = Corrector(self._side)
        self._corrector.expect(self._steps)

    def split(self, accuracy: Accuracy, always: bool) -> bool:
        """Choose knots for that accuracy from the guess's shape, if that changes it much or `always`.

        Returns whether it changes it much.
        """
        old, widened = self.curves, np.zeros(len(self.nodes), bool)
        moves = (self._first_upper.y - self._first_lower.y) / self._steps  # The first gap adds up each step's spread.
        new = self._empty(MOST_PARTS * old.count(self.nodes) + 2 * ADDED_AT_ENDS * len(self.nodes))
        split_all(old, accuracy, moves, self._steps, new, widened)
        much = bool(new.used[0] > _MANY_MORE * old.count(self.nodes) or widened.mean() > _MANY_WIDER)
        if much or always:
            new = on_common_knots(new, self.nodes, self._first_upper.x, self._side.afford)
            new.resize(int(new.used[0]) + old.count(self._others))
            copy_curves(old, self._others, new)
            self._keep(new)
        return much

    def fit(self, accuracy: Accuracy, margins: Floats, short: float, highest: tuple[float, float]) -> None:
        """Back up each node in turn, with its margin, and add the knots that the backup needs."""
        side, curves, slack = self._side, self.curves, self._side.slack
        question = side.network, curves, side.sign, accuracy, margins, short, self._fences(*highest)
        try:
            side.run(lambda place: fit(*question, place, side.scratch, side.task.halt), curves)
        finally:
            side.slack = slack
        # The linear system needs the guessed knots first, and in the order of the nodes.
        ordered = self._empty(curves.count())
        copy_curves(curves, np.append(self.nodes, self._others), ordered)
        self._keep(ordered)

    def improve(self, accuracy: Accuracy, margins: Floats, wanted: float, highest: tuple[float, float]) -> Residual:
        """Take one step of policy iteration, towards a mean residual of `wanted`. Returns the residual before it.

        No value goes above the first upper curve with its tails raised by `highest`.
        """
        change, fences = None, self._fences(*highest)
        while change is None:
            system = self._linearised(accuracy, margins, fences)
            sizes = np.abs(system.residual)
            residual = Residual(float(np.minimum(sizes, _FAR_OFF).mean()), float(sizes.max()))
            reduction = float(np.clip(wanted / max(residual.mean, wanted, 1e-300), *_REDUCTIONS))
            change = self._solved(system, wanted, reduction)
            del system
        correct(self.curves, self.nodes, change, fences)
        return residual

    def collected(self, accuracy: Accuracy, start: Floats, alpha: float, up_to: float) -> float:
        """What the errors add up to in the bracket, along the guess's own policy, at the worst alpha of a range."""
        curves, sums = self.curves, None
        while sums is None:
            system = self._linearised(accuracy, np.zeros(len(self.nodes)), self._fences(np.inf, np.inf))
            system.residual[:] = 1.0
            sums = self._solved(system, _ROUGHLY, _ROUGHLY)
        states = self.nodes[self.nodes < len(start)]
        states = states[start[states] > 0]
        counts = curves.last[states] - curves.first[states]
        places, firsts = ranges(curves.first[states], counts), np.cumsum(counts) - counts
        # A knot is the best budget for the alphas between its two slopes.
        with np.errstate(all="ignore"):
            after = np.append(np.diff(curves.y[places]) / np.diff(curves.x[places]), 0.0)
        before = np.roll(after, 1)
        before[firsts], after[firsts + counts - 1] = 1.0, 0.0
        gaps = np.where((before >= alpha) & (after <= up_to), sums[places] / np.maximum(after, alpha), 0.0)
        return float(start[states] @ np.maximum.reduceat(gaps, firsts)) if len(states) else 0.0

    def _linearised(self, accuracy: Accuracy, margins: Floats, fences: Fences) -> Linearised:
        side, curves, table = self._side, self.curves, self._side.network.table
        counts = curves.last[self.nodes] - curves.first[self.nodes]
        widest = np.maximum.reduceat(np.diff(table.outcomes), table.pairs[:-1])[self.nodes]
        rows, entries = int(counts.sum()), int(counts @ widest)
        side.afford(_krylov.BYTES_PER_ENTRY * entries + _krylov.BYTES_PER_ROW * rows)
        chain, order = _krylov.Chain.empty(rows, entries), np.empty(rows, np.int32)
        system = Linearised(chain, np.empty(rows), np.ones(rows + 1), np.empty(rows, np.float32), order)
        find_units(curves, accuracy, system.unit)
        shifted = accuracy._replace(errors=margins)
        side.run(
            lambda place: linearise(side.network, curves, side.sign, shifted, place, side.scratch, fences, system),
            curves,
        )
        return system

    def _solved(self, system: Linearised, wanted: float, reduction: float) -> Floats | None:
        centres = np.repeat(self._first_upper.x[self.nodes], (self.curves.last - self.curves.first)[self.nodes])
        return self._corrector.solve(system, self.curves.x[: len(centres)], centres, wanted, reduction)

    def verify(self, accuracy: Accuracy, short: float, most_work: float) -> bool:
        """Verify and mend the guess, and make it the bounds. Returns False if that takes too much work."""
        trim(self.curves, accuracy)
        return verify(self._side, self.curves, accuracy, short, self._first_upper, most_work)

    def _fences(self, top: float, ceiling: float) -> Fences:
        lower, upper = self._first_lower, self._first_upper
        return Fences(lower.y, lower.ceiling, upper.y + top, upper.ceiling + ceiling, upper.y, upper.ceiling)

    def _empty(self, knots: int) -> Curves:
        nodes = len(self._side.bounds.first)
        self._side.afford(BYTES_PER_NODE * nodes + BYTES_PER_KNOT * knots)
        return Curves.empty(nodes, knots)

    def _keep(self, curves: Curves) -> None:
        self.curves, self._side.other_bytes = curves, sum(array.nbytes for array in curves)
