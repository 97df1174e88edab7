"""From the start's value at each whole budget to a bracket at any alpha."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cvarlp.model._model import Model
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Rule
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._proof import Bracket
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.support._rounding import SAME_REWARD, allowance
from cvarlp.support._types import Floats


@dataclass(frozen=True, eq=False)
class WholeCostProof:
    """The proof from the recursion over whole budgets.

    `values` holds the start's H at the budgets from 0 on, and each step may add `error` to it. Both are in units. The
    budget b of the recursion is ``(b - prize) * unit`` to the policy.
    """

    kind: ClassVar[str] = "layers"
    stands_alone: ClassVar[bool] = False

    model: Model
    extremes: Extremes
    unit: float
    prize: float
    values: Floats
    error: float
    rule: Rule

    def bracket(self, objective: CVaR) -> Bracket:
        share, clock = 1 - objective.mean_weight, self.extremes.clock
        totals = share * (np.arange(len(self.values)) + self.values / objective.alpha)
        best = int(totals.argmin())
        # No later budget does better than this, since H is at least its share of the mean.
        mean = max(self.prize - self.model.at_start(self.extremes.mean.upper[0]) / self.unit, 0.0)
        later = share * len(self.values) + objective.mean_weight * mean
        lower, upper = (self.unit * (self.prize - cost) for cost in (float(totals[best]), min(totals[best], later)))
        rounding = (SAME_REWARD + allowance(np.count_nonzero(self.model.start), 1.0)) * self.unit
        rounding *= float(totals[best]) + 2 * self.prize
        short = rivals = self.model.duration
        if clock is not None:
            spent = self.unit * (best + float(self.values[best])) - min(float(clock.height.min()), 0.0)
            short, rivals = clock.steps(-spent, self.unit * self.error), clock.steps(upper - rounding)
        each = share * self.unit * self.error / objective.alpha
        lower = lower - rounding - each * short if short < math.inf else -math.inf
        return Bracket(lower, float(upper) + rounding + each * rivals, (best - self.prize) * self.unit)

    @property
    def tracker(self) -> Tracker:
        return Tracker.unrounded(self.model, -(self.prize + 1) * self.unit, len(self.values) * self.unit)
