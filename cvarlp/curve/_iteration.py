"""The two ways to better curves: rounds of sweeps with no horizon, backward induction with one.

Each is asked for a `width`, the ``above - below`` of a proof, and returns a valid proof that is on the
way to it. Nothing but the certificate is trusted, so all the rest is free to cut corners.
"""

import math

import numpy as np

from cvarlp._ragged import Ragged
from cvarlp._watch import Watch
from cvarlp.curve._kernels import Operator
from cvarlp.curve._proof import CurveProof
from cvarlp.curve._sweeps import Certified, Sweeper
from cvarlp.model._corners import Corners, sweep_order
from cvarlp.model._mdp import MDP

_ROUND = 30.0  # By how much a round narrows the residual.
_FOLLOW = 16.0  # A sweep's change over the next one's thinning error.
_JITTER = 6.0  # The residual's width over the thinning error, once sweeps only move knots about.
_MARGIN = 0.5
_STALL = 3.0
_PATIENCE = 3


def on_lattice(mdp: MDP) -> bool:
    """Whether every return is an integer that floating point holds with room to spare."""
    reward = mdp._table.reward
    whole = (reward == np.rint(reward)).all() and np.abs(reward).max() * mdp._duration < 2.0**40
    return mdp.discount == 1 and bool(whole)


class Rounds:
    """Each round is some cheap sweeps, over the actions that looked promising, then one certificate."""

    def __init__(self, mdp: MDP, corners: Corners, tilt: float, watch: Watch) -> None:
        self._mdp, self._corners, self._watch = mdp, corners, watch
        self._operator = Operator(mdp._table, mdp.discount, tilt, on_lattice(mdp))
        self._sweeper = Sweeper(self._operator, sweep_order(mdp, corners), watch)
        self._last: Certified | None = None
        self._jitter = _JITTER
        self.sweeps = 0

    def first(self) -> CurveProof:
        """The curves if every return equalled its mean."""
        mean = self._corners.mean.values[0]
        budgets = -np.rint(mean) if self._operator.lattice else -mean
        curves = Ragged.singles(budgets, self._operator.tilt * (budgets + mean))
        return self._certify(curves, 1e-6 * self._mdp._span / self._mdp._duration, math.inf)

    def refine(self, width: float) -> CurveProof:
        assert self._last is not None
        last, goal = self._last, width / self._mdp._duration
        residual = last.high - last.low
        # Rounds are spaced back from the goal, so that the last and dearest one is not a short step.
        aim = goal * _ROUND ** max(math.ceil(math.log(residual / goal, _ROUND) - 1.25), 0)
        finest = max(aim - 3 * last.slack, last.slack) / self._jitter
        curves, eps, least, idle = last.curves, residual / _FOLLOW, math.inf, 0
        while True:
            eps = max(eps, finest)
            curves, change = self._sweeper.improve(curves, last.promising, eps)
            self.sweeps += 1
            least, idle = min(least, change), 0 if change < least else idle + 1
            if eps == finest and (change <= _STALL * eps or (idle >= _PATIENCE and change < _FOLLOW * eps)):
                break
            if idle > 8 * _PATIENCE:
                break
            eps = min(eps, change / _FOLLOW)
        proof = self._certify(curves, eps, _MARGIN * aim)
        reached = self._last.high - self._last.low
        if aim < reached and (aim == goal or reached > residual / 2):
            self._jitter *= min(1.1 * reached / aim, 1.5)
        return proof

    @property
    def floor(self) -> float:
        """About the least width that floating point allows."""
        assert self._last is not None
        return 8 * self._last.slack * self._mdp._duration

    def _certify(self, curves: Ragged, eps: float, margin: float) -> CurveProof:
        self._last = last = self._sweeper.certify(curves, eps, margin)
        below, above = self._mdp._duration * last.low, self._mdp._duration * last.high
        tilt, lattice = self._operator.tilt, self._operator.lattice
        return CurveProof(self._mdp, self._corners, tilt, lattice, (curves,), (last.windows,), below, above)


class Induction:
    """Each pass runs from the last step to the first, and adds up what its thinning changed."""

    def __init__(self, mdp: MDP, corners: Corners, tilt: float, watch: Watch) -> None:
        self._mdp, self._corners, self._tilt, self._lattice = mdp, corners, tilt, on_lattice(mdp)
        operator = Operator(mdp._table, mdp.discount, tilt, self._lattice)
        self._sweeper = Sweeper(operator, np.arange(len(mdp.states)), watch)
        self._width = math.inf
        self.floor = 0.0

    def first(self) -> CurveProof:
        return self._pass(1e-3 * self._mdp._span)

    def refine(self, width: float) -> CurveProof:
        return self._pass(min(max(width, self._width / _ROUND**2), self._width / 2))

    def _pass(self, width: float) -> CurveProof:
        mdp, size = self._mdp, len(self._mdp.states)
        eps = max(0.49 * width - self.floor / 4, 0.0) / mdp._duration
        ahead = Ragged.singles(np.zeros(size), np.zeros(size))
        curves, windows = [], []
        below = above = slack = held = 0.0
        for _ in range(mdp._layers):
            layer = self._sweeper.certify(ahead, eps, None, held)
            ahead = layer.curves
            curves.append(ahead)
            windows.append(layer.windows)
            below, above = mdp.discount * below + layer.low, mdp.discount * above + layer.high
            slack = mdp.discount * slack + layer.slack
            held += 2 * sum(array.nbytes for array in (*ahead, *layer.windows))
        self._width, self.floor = min(width, above - below), 8 * slack
        layers = tuple(curves[::-1]), tuple(windows[::-1])
        return CurveProof(mdp, self._corners, self._tilt, self._lattice, *layers, below, above)
