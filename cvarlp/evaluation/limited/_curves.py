"""An upper bound on an expected sum under one policy, from a piecewise-linear curve over the budget for each state.

The first curves are bounds, and the backup of bounds is a bound. So every sweep leaves a bound, however coarse it is.
Flat cells of budget lose their width times the slope at every step. Lines lose only where the sum bends or jumps.
"""

import math
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._plan import Choices, Plan
from cvarlp.evaluation.limited._backup import END, NO_SCRATCH, NO_STORE, Band, Problem, Scratch, Store, Sweep, sweep
from cvarlp.evaluation.limited._flow import Flow, still_states
from cvarlp.model._graph import postorder
from cvarlp.model._model import Model
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import MODERATE, POLICY_SLACKS, allowance
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Floats

_ROUNDING = 0.01  # The share of the error that goes to the rounding of budgets on the steepest slopes.
_NEIGHBOUR, _LIKE_OTHERS, _UNSEEN = 0.25, 1e-2, 1e-4  # Shares of visits that a stretch gets beyond those it had.
_AIMS = np.array([1, 1 / 2, 1 / 4])  # Of the error. Each is tried if the last left the bound just short of enough.
_BATCHES = 3  # Of sweeps, in the discounted length of an episode.
_FOLLOW = 1.5  # The error of a batch, over what the bound fell by in the last.
_SETTLED = 0.07  # Of the error: a bound that falls by less in a batch is left as it is.
_FIRST_ROOM = 4096
_BYTES_PER_PIECE, _BYTES_PER_PLACE = 48, 80  # In the store while it is copied, and in the scratch.


class Sum(NamedTuple):
    """The sum of what each pair has `paid` at most, discounted, and of each state's `final` at the horizon.

    If a `loss` is given, the shortfall ``max(0, -R - z)`` counts too, for the return R from the budget z. With no
    horizon, `most` bounds the mean of what is still to be paid at any step, and `loss` bounds the losses still to
    come: surely, or in an endless model only their mean.
    """

    paid: Floats
    final: Floats
    most: float
    loss: float | None = None


def upper_bound(model: Model, plan: Plan, flow: Flow, wanted: Sum, error: float, enough: float, task: Task) -> float:
    """A bound on the mean of a sum, which aims to be within `error` of it, or else at most `enough`.

    The plan has no `Fault` and never idles. Its budget is not rounded to a grid, and starts within its range.
    """
    has_loops = not model.horizon and (model.order is None or (still_states(model) != model.resting).any())
    curves, bound = None, math.inf
    for aim in error * _AIMS:
        if curves is None or not has_loops:
            curves = _Curves(model, plan, flow, wanted, aim, task)
        bound = min(bound, curves.settle(aim, enough) if has_loops else curves.pass_backwards(aim))
        if not enough < bound < enough + aim:
            break
    return bound


class _Curves:
    """A curve for each state; under a horizon two, which the steps take in turn."""

    def __init__(self, model: Model, plan: Plan, flow: Flow, wanted: Sum, error: float, task: Task) -> None:
        self._model, self._budget, self._task, self._band = model, plan.budget, task, _band(flow)
        table, choices, (_, low, high) = model.table, Choices.of(plan), plan.tracker
        self._terms = table.width * int(np.diff(choices.entries).max())
        # Any limit on the slopes gives a bound. This one leaves little to the rounding of the usual budgets.
        usual = flow.visits.sum(axis=0) @ np.abs(np.append(flow.edges, flow.edges[-1]))
        usual += flow.uses @ table.expected(np.abs(table.reward))
        steep = _ROUNDING * error / (POLICY_SLACKS * allowance(self._terms, float(usual)) or 1.0)
        steep = min(steep, MODERATE)
        tilt = 0.0 if wanted.loss is None else -1.0
        self._problem = Problem(
            table, model.discount, choices, plan.pair, plan.probability, wanted.paid, low, high, tilt, max(steep, -tilt)
        )
        self._scratch, self._store = Scratch.of(_FIRST_ROOM, self._terms), self._first(wanted)
        order = postorder(table.outcomes[table.pairs], table.successor, np.arange(model.size))[0]
        self._order, self._stride = order[~still_states(model)[order]].astype(np.int64), plan.stride
        self._batch, self._level = (
            math.ceil(flow.uses.sum() / _BATCHES),
            max(float(self._store.scale.max()), abs(self._at_start(0)), error),
        )

    def _first(self, wanted: Sum) -> Store:
        """The curves ``most + max(0, loss - z)``, or with no shortfall just ``most``.

        In an endless model the losses can pass any budget, so there the shortfall's curve is ``loss + max(0, -z)``.
        """
        model, tilt, moves = self._model, self._problem.tilt, ~still_states(self._model)
        most, loss = moves * wanted.most, moves * (wanted.loss or 0.0)
        if model.endless:
            most, loss = most + loss, 0 * loss
        elif model.horizon:
            most, loss = np.tile(wanted.final, 2), tilt * np.tile(0 * loss if model.final is None else model.final, 2)
        count = len(most)
        pieces = np.column_stack([loss, most + loss, np.full(count, tilt), np.full(count, np.inf), most, 0 * most])
        first = 2 * np.arange(count)
        return Store(pieces.reshape(-1, 3), first, first + 2, np.abs(most) + np.abs(loss), np.array([2 * count]))

    def pass_backwards(self, error: float) -> float:
        """The bound of a model with a horizon or no loops, in which each node needs one backup."""
        model, out = self._model, 0
        for step in reversed(range(model.layers)):
            ahead, out = out, model.stride - out
            self._run(Sweep(self._order, len(self._order), step * self._stride, ahead, out, error))
        return self._at_start(out)

    def settle(self, error: float, enough: float) -> float:
        """The bound of a model with loops. Batches of sweeps grow finer as it falls, until their error is this one."""
        bound = self._at_start(0)
        while True:
            self._run(Sweep(self._order, self._batch * len(self._order), 0, 0, 0, self._level))
            before, bound = bound, min(bound, self._at_start(0))
            if bound <= enough or (self._level <= error and not before - bound > _SETTLED * error):
                return bound
            self._level = max(min(self._level, _FOLLOW * (before - bound)), self._level / 2, error)

    def _run(self, job: Sweep) -> None:
        place = 0
        while place < job.backups:
            self._task.check()
            place, lacking = sweep(self._problem, self._band, job, place, self._store, self._scratch)
            room, old = self._scratch.sums.shape[1], self._store
            if lacking == NO_SCRATCH:
                self._afford(len(old.pieces), 2 * room)
                self._scratch = Scratch.of(2 * room, self._terms)
            elif lacking == NO_STORE:
                counts = old.last - old.first
                last, size = np.cumsum(counts), 4 * (int(counts.sum()) + room)
                self._afford(size, room)
                pieces = np.empty((size, 3))
                np.take(old.pieces, ranges(old.first, counts), 0, pieces[: last[-1]], "clip")
                self._store = Store(pieces, last - counts, last, old.scale, last[-1:].copy())

    def _at_start(self, offset: int) -> float:
        """The bound from the curves that begin at this `offset`."""
        store, budget, starts = self._store, self._budget, self._model.starts
        counts = (store.last - store.first)[offset + starts]
        first, ends = store.first[offset + starts], store.pieces[ranges(store.first[offset + starts], counts), END]
        _, intercept, slope = store.pieces[first + np.add.reduceat(1 * (ends < budget), np.cumsum(counts) - counts)].T
        weights = self._model.start[starts]
        size = weights @ store.scale[offset + starts] + self._problem.steep * abs(budget)
        return float(weights @ (intercept + slope * budget) + POLICY_SLACKS * allowance(len(starts), size))

    def _afford(self, pieces: int, room: int) -> None:
        if _BYTES_PER_PIECE * pieces + _BYTES_PER_PLACE * room > self._task.max_memory:
            raise Stop("judging the policy more closely needs more memory; raise tol or max_memory")


def _band(flow: Flow) -> Band:
    """Widths that add up to 1 over the visits. They go by the inverse root of those, which takes the fewest pieces."""
    seen = flow.visits
    visits = seen + _LIKE_OTHERS * seen.sum(axis=1, keepdims=True) / seen.shape[1] + _UNSEEN * seen.mean()
    visits[:, 1:] += _NEIGHBOUR * seen[:, :-1]
    visits[:, :-1] += _NEIGHBOUR * seen[:, 1:]
    widths = np.reciprocal(np.sqrt(visits, out=visits), out=visits)
    return Band(flow.edges, widths / np.vdot(seen, widths))
