"""Solving for one side's curves: guess them by policy iteration, verify the guess, and accept it as the bounds.

A sweep carries news one step along a loop. Policy iteration has no such limit, so it suits long episodes. It finds the
curves' shape on coarse knots first, where a step is cheap. No bound rests on this file.
"""

import math

import numpy as np

from cvarlp.solvers.curves._bounds import Bounds
from cvarlp.solvers.curves._correction import LONGEST
from cvarlp.solvers.curves._guess import Guess, Residual
from cvarlp.solvers.curves._shares import Visited
from cvarlp.solvers.curves._side import NoMemory, Side
from cvarlp.solvers.curves._store import Curves
from cvarlp.solvers.curves._sweeps import Accuracy
from cvarlp.support._types import Floats

_LOWER_MARGIN = 0.4  # Over the error. A chord is under a concave curve anyway, so the lower side needs less than 1.
_SHORT = 0.87  # The share of the margin by which a chord may be short of the backup. The rest is for the residual.
_COARSER = 14.0  # The error that the coarse knots are chosen for, over that of the next finer ones.
_SAME_SHAPE = 1.6  # Errors that are smaller than the last solve's by less than this need no coarse stage.
_SHAPED = Residual(4.0, 300.0)  # Over the knots' error. One more step from such a residual gives the shape,
_SETTLED = Residual(0.4, 30.0)  # and from such a one it gives a guess that mending can finish.
_STILL = Residual(0.1, 3.0)  # With such a residual on new knots, those have changed nothing.
_AHEAD = 6.0  # Each step aims at a residual that is this many times less than will do.
_STALLED = 0.7  # Two steps' residuals count as the same within this ratio.
_MOST_STEPS = 16  # On knots of one accuracy.
_GROWING = 0.003  # A fit that adds this share of knots is repeated,
_FITTING = 0.15  # until fitting has had this share of the work of the last linear solve.
_FEW = 0.2  # Of the mean number of knots. Up to so many, a node's accuracy costs next to nothing.
_CORRECTIONS = 0.25, 4.0  # The least and most by which the errors are scaled, to add up to what was planned.
_TEMPTED = 3.0  # The most margins that the guess's policy may collect, over those that the walks do.
_ROUGH = 1 / 3  # On coarse knots that measure is itself rough, and may be more by this share of their coarseness.
_LOWERED = 3.0  # The factor by which the largest margins fall when the policy is tempted.
_UNEVEN = 3.0  # The largest error in value of an upper curve, over the mean of those that the walks meet.
_OF_LOSS = 0.3  # The most of a step's loss that its margin may give back.
_MENDING = 2.5  # The work that mending may take at the first try, over that of one more step. It doubles at each try.
_TRIES = 6  # From the third on, the values are polished first,
_WIDER = 1.4  # and a failure multiplies the margin by this.


class Solver:
    """Solves for one side. It starts each time from its last guess."""

    def __init__(self, bounds: Bounds, side: Side) -> None:
        self._bounds, self._side, self._guess = bounds, side, Guess(side, *bounds.firsts)
        self._most_shift = self._total = math.inf
        self._linear_work, self._residual = 0, math.inf

    def start_from(self, curves: Curves, lift: Floats) -> None:
        """Take the `curves` of a like problem, raised by `lift` at each node, as the last guess."""
        self._guess.copy(curves, lift, stride=math.ceil(math.sqrt(_COARSER)))

    def solve(self, visited: Visited, accuracy: Accuracy, up_to: float | None) -> bool:
        """Try to tighten the bounds of the visited nodes to that accuracy, and return whether it was done.

        In the last solve a miss or an overshoot is dear. So its errors are scaled to what the guess says of the alphas
        `up_to` the one given.
        """
        margin = 1.0 if self._side.sign > 0 else _LOWER_MARGIN
        try:
            return self._finish(visited, self._shape(visited, accuracy, margin, up_to), margin)
        except NoMemory:
            if visited.steps > LONGEST * self._bounds.nodes_per_step:
                raise
            # Sweeps need less, and it is for them to say that there is too little.
            self._guess.forget()
            return False

    def _shape(self, visited: Visited, planned: Accuracy, margin: float, up_to: float | None) -> Accuracy:
        """Solve on coarse knots, and split them into the fine ones. Returns the accuracy that those are for."""
        bounds, guess = self._bounds, self._guess
        total = visited.total(planned.errors * (1 / bounds.alpha + planned.slants))
        # Where the tail is safe all actions tie, so the upper policy is free to make for the largest error in value.
        most_error = _UNEVEN * visited.total(planned.errors) / visited.steps if self._side.sign > 0 else math.inf
        accuracy = _held(self._safe_on_loops(planned, total), most_error, self._most_shift)
        stages = [_COARSER] if len(guess.nodes) else [_COARSER**2, _COARSER]
        if total < self._total < _SAME_SHAPE * total and np.isin(accuracy.nodes, guess.nodes).all():
            stages, accuracy = [], self._finer_where_few(accuracy)
        self._total = total
        guess.take_up(accuracy.nodes, visited.steps / bounds.nodes_per_step)
        for coarseness in stages:
            for step in range(_MOST_STEPS):
                reshaped = guess.split(accuracy.times(coarseness), always=step == 0)
                residual = self._step(visited, accuracy, coarseness, margin, _SHAPED)
                most = _TEMPTED + _ROUGH * coarseness
                if self._side.sign > 0 and self._is_tempted(visited, planned, accuracy, most):
                    accuracy = _held(accuracy, most_error, self._most_shift)
                elif residual.is_within(_STILL if reshaped else _SHAPED):
                    break
            if residual.worst > _SHAPED.worst:
                # Splitting would take a few wild values for the curve's shape.
                self._polish(visited, accuracy.times(coarseness), accuracy, margin, _SHAPED.worst)
            if coarseness > _COARSER:
                guess.forget_costs()  # The first policies may have had a loop with no way out.
            accuracy = self._finer_where_few(accuracy)
        alphas = bounds.alpha, up_to or 1.0
        if up_to and (collected := guess.collected(accuracy.times(_COARSER), bounds.model.start, *alphas)) > 0:
            accuracy = self._safe_on_loops(accuracy.times(np.clip(_COARSER * total / collected, *_CORRECTIONS)), total)
        guess.split(accuracy, always=True)
        return accuracy

    def _finer_where_few(self, accuracy: Accuracy) -> Accuracy:
        """The walks may have missed a node. If its curve is a few atoms, no error need be risked there."""
        counts = (self._guess.curves.last - self._guess.curves.first)[accuracy.nodes]
        return accuracy.times(np.minimum(counts / (_FEW * counts.mean()), 1.0) ** 2)

    def _finish(self, visited: Visited, accuracy: Accuracy, margin: float) -> bool:
        """Solve on the fine knots, and verify. Returns whether the guess was accepted."""
        for attempt in range(_TRIES):
            for _ in range(_MOST_STEPS):
                began, before = self._side.work, self._residual
                residual = self._step(visited, accuracy, 1.0, margin, _SETTLED)
                if residual.is_within(_SETTLED) or _STALLED * before < residual.mean < _SETTLED.mean:
                    break
            one_step = self._side.work - began
            if attempt > 1:
                # In a long life mending is slow: it moves a failure along by one step in each pass.
                self._polish(visited, accuracy, accuracy, margin, margin)
            if self._guess.verify(accuracy, _SHORT * margin, most_work=_MENDING * 2**attempt * one_step):
                return True
            margin *= _WIDER if attempt > 1 else 1.0
        return False

    def _step(
        self, visited: Visited, accuracy: Accuracy, coarseness: float, margin: float, enough: Residual
    ) -> Residual:
        """Fit the knots, and improve the values until they are well within `enough`. Returns the residual before."""
        guess, side, knots, margins = self._guess, self._side, accuracy.times(coarseness), margin * accuracy.errors
        began, count, highest = side.work, 0, self._highest(visited, accuracy, margin)
        # A kink goes once round a loop in each fit.
        while side.work - began <= _FITTING * self._linear_work and guess.count > (1 + _GROWING) * count:
            side.task.check()
            count = guess.count
            guess.fit(knots, margins, _SHORT * margin, highest)
        began, wanted = side.work, min(enough.mean, 1.0) / _AHEAD
        residual = guess.improve(knots, margins, wanted, highest)
        self._linear_work, before, self._residual = side.work - began, self._residual, residual.mean
        if before * _STALLED < residual.mean < before / _STALLED and not residual.is_within(enough):
            # A fit's backups can undo a change of actions, as on a loop of two steps.
            self._polish(visited, knots, accuracy, margin, enough.worst)
        return residual

    def _polish(self, visited: Visited, knots: Accuracy, accuracy: Accuracy, margin: float, worst: float) -> None:
        """Improve the values on the same knots, until no residual is over `worst`."""
        wanted, margins, least = margin / _AHEAD**2, margin * accuracy.errors, math.inf
        highest = self._highest(visited, accuracy, margin)
        for _ in range(_MOST_STEPS):
            self._side.task.check()
            residual = self._guess.improve(knots, margins, wanted, highest)
            if not worst < residual.worst < least:
                return
            least = residual.worst

    def _highest(self, visited: Visited, accuracy: Accuracy, margin: float) -> tuple[float, float]:
        """How far the margins may raise the guess's right tail, and its left.

        With no discount a loop may collect them for ever, and only this limit stops it.
        """
        by_tail = margin * accuracy.errors, margin * accuracy.errors * (1 + accuracy.slants)
        if self._bounds.model.endless:
            top, ceiling = (_TEMPTED * visited.total(margins) for margins in by_tail)
            return top, ceiling
        return (2 * self._bounds.steps * float(by_tail[1].max()),) * 2

    def _is_tempted(self, visited: Visited, planned: Accuracy, accuracy: Accuracy, most: float) -> bool:
        """Whether the upper guess's policy goes out of its way for the margins. If so, the largest are lowered.

        A rough node can pay more in margin than it costs to go there. The guess's left tail shows it, since that is
        above the first curve's by all the margins that its policy collects.
        """
        curves, first, starts = self._guess.curves, self._bounds.firsts[1], self._bounds.model.starts
        collected = (curves.ceiling[starts] - first.ceiling[starts]).max()
        if collected <= most * visited.total(planned.errors * (1 + planned.slants)):
            return False
        self._most_shift = float((accuracy.errors * accuracy.slants).max()) / _LOWERED
        return True

    def _safe_on_loops(self, accuracy: Accuracy, total: float) -> Accuracy:
        """With no discount, keep each upper margin under what a step from its node loses.

        Otherwise a cheap loop would pay for ever. It still does where the curve is nearly flat, and the slope under
        which it does must be as small a part of alpha as the `total` error is of the returns' spread.
        """
        bounds = self._bounds
        if self._side.sign < 0 or not bounds.model.endless:
            return accuracy
        (lower, upper), starts = bounds.firsts, bounds.model.starts
        spread = max(float((upper.y - lower.y)[starts].max()), total)
        shifts = _OF_LOSS * bounds.losses[accuracy.nodes]
        return _held(accuracy, shifts * bounds.alpha * total / spread, shifts)


def _held(accuracy: Accuracy, most_error: float | Floats, most_shift: float | Floats) -> Accuracy:
    errors = np.minimum(accuracy.errors, most_error)
    return Accuracy(accuracy.nodes, errors, np.minimum(accuracy.errors * accuracy.slants, most_shift) / errors)
