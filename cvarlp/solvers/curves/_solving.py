"""Solving for one side's curves: guess them by policy iteration, verify the guess, and accept it as the bounds.

A sweep carries news one step along a loop. Policy iteration has no such limit, so it suits long episodes. It finds the
curves' shape on coarse knots first, where a step is cheap. No bound rests on this file.
"""

import math

import numpy as np

from cvarlp.solvers.curves._bounds import Bounds
from cvarlp.solvers.curves._guess import Guess, Residual
from cvarlp.solvers.curves._shares import Visited
from cvarlp.solvers.curves._side import NoMemory, Side
from cvarlp.solvers.curves._sweeps import Accuracy

_LOWER_MARGIN = 0.4  # Over the error. A chord is under a concave curve anyway, so the lower side needs less than 1.
_COARSER = 14.0  # The error that the coarse knots are chosen for, over that of the next finer ones.
_SHAPED = Residual(4.0, 300.0)  # Over the knots' error. One more step from such a residual gives the shape,
_SETTLED = Residual(0.4, 30.0)  # and from such a one it gives a guess that mending can finish.
_AHEAD = 6.0  # Each step aims at a residual that is this many times less than will do.
_SURELY = 4.0  # With a mean that is this many times less, the worst does not count.
_MOST_STEPS = 16  # On knots of one accuracy.
_TEMPTED = 3.0  # The margins that the guess's policy collects, over those that the walks do.
# On coarse knots the measure is itself rough, so it may be more by a third of their coarseness.
_JUMP_DOWN = 100.0  # The most by which errors in value fall at once. Only the tails need more knots for it.
_TRIES = 4
_WIDER = 1.4  # What a guess that fails multiplies the margin by.


class Solver:
    """Solves for one side. It starts each time from its last guess."""

    def __init__(self, bounds: Bounds, side: Side) -> None:
        self._bounds, self._side, self._guess = bounds, side, Guess(side, *bounds.firsts)
        self._most_error = self._most_shift = math.inf

    def solve(self, visited: Visited, accuracy: Accuracy) -> bool:
        """Try to tighten the bounds of the visited nodes to that accuracy, and return whether it was done."""
        try:
            return self._solve(visited, accuracy)
        except NoMemory:
            # Sweeps need less, and it is for them to say that there is too little.
            self._guess.forget()
            return False

    def _solve(self, visited: Visited, planned: Accuracy) -> bool:
        guess, side, accuracy = self._guess, self._side, self._held(planned)
        stages = [_COARSER] if len(guess.nodes) else [_COARSER**2, _COARSER]
        guess.take_up(accuracy.nodes)
        lower, upper = self._bounds.firsts
        # The first gap adds up each step's spread, and the spread of their sum is less by the root of their number.
        spreads = (upper.y - lower.y) / math.sqrt(max(visited.steps, 1.0))
        margin = 1.0 if side.sign > 0 else _LOWER_MARGIN
        for coarseness in stages:
            for step in range(_MOST_STEPS):
                reshaped = guess.split(_times(accuracy, coarseness), spreads, always=step == 0)
                shaped = self._step(accuracy, coarseness, margin, _SHAPED)
                if side.sign > 0 and self._is_tempted(visited, planned, accuracy, _TEMPTED + coarseness / _TEMPTED):
                    accuracy = self._held(planned)
                elif shaped and not reshaped:
                    break
        guess.split(accuracy, spreads, always=True)
        for attempt in range(_TRIES):
            began = side.work
            for _ in range(_MOST_STEPS):
                if self._step(accuracy, 1.0, margin, _SETTLED):
                    break
            if attempt:
                self._polish(accuracy, margin)
            if guess.verify(accuracy, most_work=2 * (side.work - began)):
                return True
            margin *= _WIDER
        return False

    def _step(self, accuracy: Accuracy, coarseness: float, margin: float, enough: Residual) -> bool:
        """Fit the knots and improve the values. Returns whether the residual was small `enough` before that."""
        self._side.task.check()
        knots, margins = _times(accuracy, coarseness), margin * accuracy.errors
        self._guess.fit(knots, margins)
        residual = self._guess.improve(knots, margins, min(enough.mean, 1.0) / _AHEAD, self._highest(accuracy, margin))
        # A few knots may never settle, and mending sees to those.
        return residual.mean < (enough.mean if residual.worst < enough.worst else enough.mean / _SURELY)

    def _polish(self, accuracy: Accuracy, margin: float) -> None:
        """Improve the values on the same knots, until every residual is well within the margin.

        Where news travels slowly, so does mending: it moves a failure along by one step in each pass.
        """
        wanted, least = margin / _AHEAD, math.inf
        for _ in range(_MOST_STEPS):
            self._side.task.check()
            residual = self._guess.improve(accuracy, margin * accuracy.errors, 0.0, self._highest(accuracy, margin))
            if not wanted < residual.worst < least:
                return
            least = residual.worst

    def _highest(self, accuracy: Accuracy, margin: float) -> float:
        """More than all the margins that a policy can collect, unless it goes round a loop for them."""
        return 2 * self._bounds.steps * margin * float((accuracy.errors * (1 + accuracy.slants)).max())

    def _is_tempted(self, visited: Visited, planned: Accuracy, accuracy: Accuracy, most: float) -> bool:
        """Whether the upper guess's policy goes out of its way for the margins. If so, the largest errors are lowered.

        A rough node or a cheap loop can pay more in margin than it costs. The guess's tails show it, since they are
        above the first curve's by all the margins that their policies collect.
        """
        curves, first, starts = self._guess.curves, self._bounds.firsts[1], self._bounds.model.starts
        errors, shifts = accuracy.errors, accuracy.errors * accuracy.slants
        up = (curves.y[curves.last[starts] - 1] - first.y[starts]).max() / visited.total(planned.errors)
        left = (curves.ceiling[starts] - first.ceiling[starts]).max() / visited.total(
            planned.errors * (1 + planned.slants)
        )
        if max(up, left) <= most:
            return False
        # While a loop pays more in margin than it loses, the top says nothing of the errors in value.
        pays = shifts.max() > self._bounds.tick / _TEMPTED
        if left > most or pays:
            self._most_shift = min(float(shifts.max()), self._bounds.tick) / _TEMPTED
        self._most_error = float(errors.max()) / (_TEMPTED if left > most or pays else min(up, _JUMP_DOWN))
        if self._bounds.model.endless:
            self._guess.cap()  # A policy that goes round a loop for ever would keep any value that is too high.
        return True

    def _held(self, accuracy: Accuracy) -> Accuracy:
        errors = np.minimum(accuracy.errors, self._most_error)
        return Accuracy(
            accuracy.nodes, errors, np.minimum(accuracy.errors * accuracy.slants, self._most_shift) / errors
        )


def _times(accuracy: Accuracy, factor: float) -> Accuracy:
    return accuracy._replace(errors=factor * accuracy.errors)
