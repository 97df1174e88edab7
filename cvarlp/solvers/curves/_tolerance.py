"""How narrow the brackets have to be, and how far from that they are."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvarlp.model._model import Model
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._greedy import mean_bracket, sure_bracket
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.solvers.extremes._extremes import Extremes, greedy
from cvarlp.support._task import Task

RELATIVE = 1e-4  # Of the answer's size.
_NEAR_ZERO = 1e-7  # Of the size of the rewards that a policy meets.
_ENDLESS = 1e8  # Steps.
_WIDEST = 1e300  # Stands in for an infinite gap.
_IN_REACH = 1.5  # A tolerance must be this many times the part of the gap that is rounding.
_OVER_NOISE = 4.0  # One that is chosen for the user is this many times that part.
_LEAST_GAP = 0.01  # Of the target. A narrower gap counts as that, so that it has a logarithm.
_LARGER_ALPHAS = 12  # How many, from the least that was asked for up to 1, are looked at too.
_BETWEEN = 1.04  # The gap between two of those, over the wider of theirs.
_CHEAP = 3e8  # Their gap is closed too, if that is expected to take under so much work, which is about a second's.


class _Gap(NamedTuple):
    """One bracket's `gap`, and the widest that is `allowed` for it.

    Once the bracket is narrow, the answer is likely to be of this `size`, and to be allowed the `expected` gap.
    """

    gap: float
    allowed: float
    expected: float
    size: float


class Tolerance:
    """How narrow the brackets have to be, and after `review`, how far from that they are.

    `gap` is the widest gap, and `target` what it has to come to. `width` is the gap between the curves themselves,
    which shows progress while the best sure return hides it. `size` is about that of the answer. All four are over
    ``1 - mean_weight``. `noise` is the part of a gap that is rounding, which `gap` and `target` leave out. `steps` is
    the discounted length of an episode, once that is known. The work is for the alphas up to `greatest_alpha`.
    """

    def __init__(
        self, model: Model, extremes: Extremes, objectives: Sequence[CVaR], tol: float | None, task: Task
    ) -> None:
        self.tol, self.steps, self.noise, self.greatest_alpha = tol, 1.0, 0.0, 1.0
        self.gap = self.width = self.target = self.size = math.inf
        self.met = False
        self._model, self._extremes, self.objectives, self._task = model, extremes, objectives, task
        self._sure, self._mean = sure_bracket(model, extremes).lower, mean_bracket(model, extremes).upper
        self._typical: float | None = None
        self._history: list[tuple[float, float]] = []

    def allowed(self, lower: float, upper: float) -> float:
        """The widest gap to accept for an answer in [lower, upper]."""
        if self.tol is not None:
            return self.tol
        return self._default(max(lower, -upper, 0.0))

    def review(self, proof: CurveProof, work: float) -> None:
        """Look at the brackets of a proof that has taken so much `work`."""
        least = min(self.objectives)
        share, (lower, upper, _) = 1 - least.mean_weight, proof.bracket(least)
        width = min(upper - lower, _WIDEST)
        self.noise = share * (proof.above - proof.below) / least.alpha * proof.repeats(least)
        asked = [self._gap_of(*self.ends(proof, objective), width) for objective in self.objectives]
        if min(one.expected for one in asked) < _IN_REACH * self.noise:
            # A tolerance out of reach earns the default, not a long solve that must fail.
            eased = (max(self._default(one.size), _OVER_NOISE * self.noise) for one in asked)
            asked = [one._replace(allowed=most, expected=most) for one, most in zip(asked, eased, strict=True)]
        larger = self._larger_alphas(proof, asked, work)
        self.greatest_alpha = 1.0 if larger else max(objective.alpha for objective in self.objectives)
        self.met = all(one.gap <= one.allowed for one in asked + larger)
        excess, finest = max(one.gap / one.expected for one in asked + larger), min(one.expected for one in asked)
        self.size = max(max(one.size, one.expected) for one in asked) / share
        self.target = (finest - self.noise) / share
        self.gap = min(max((excess * finest - self.noise) / share, _LEAST_GAP * self.target), _WIDEST)
        self.width = max(self.gap, width / share)
        self._show(self.ends(proof, self.objectives[0]), excess)

    def _gap_of(self, lower: float, upper: float, width: float) -> _Gap:
        """While a bracket is wide, expect an answer as large as the best that it leaves, or as the returns' spread."""
        size = abs(lower + upper) / 2
        if not upper - lower < abs(upper):
            spread = min(self.objectives).alpha * width / math.sqrt(self._extremes.duration(self._model))
            size = max(abs(upper), spread if width < _WIDEST else 0.0)
        return _Gap(upper - lower, self.allowed(lower, upper), self.tol or self._default(size), size)

    def _larger_alphas(self, proof: CurveProof, asked: list[_Gap], work: float) -> list[_Gap]:
        """The widest gap at the larger alphas, if closing that too is cheap. It is held to the loosest tolerance."""
        least, loosest = min(self.objectives), max(one.expected for one in asked)
        if least.mean_weight:
            return []
        alphas = np.geomspace(least.alpha, 1, _LARGER_ALPHAS + 2)[1:-1]
        widest = _BETWEEN * max(upper - lower for lower, upper in (self.ends(proof, CVaR(a)) for a in alphas))
        is_cheap = work * math.sqrt(widest / loosest) < _CHEAP
        return [_Gap(widest, max(one.allowed for one in asked), loosest, 0.0)] if is_cheap else []

    def ends(self, proof: CurveProof, objective: CVaR) -> tuple[float, float]:
        lower, upper, _ = proof.bracket(objective)
        return max(lower, self._sure), min(upper, self._mean)

    def unreachable(self, tol: float, gap: float, by_curves: bool) -> str:
        noise = self.noise if by_curves else gap
        if (steps := self._extremes.duration(self._model)) > _ENDLESS and self._model.endless:
            return (
                f"a policy can take some {steps:.0e} steps and lose little, too many for floating point to certify a "
                f"gap of {tol:.3g}; use a discount just below 1, or give free steps a small cost"
            )
        if gap == math.inf:
            return "rounding leaves it open whether the worst case is finite; give whole rewards, or an alpha above 0"
        if tol > 2 * _OVER_NOISE * noise:
            grid = "" if self._model.discount == 1 else ", or use a grid"
            return f"the curves stopped improving at a gap of {gap:.3g}; ask for a larger tol{grid}"
        return (
            f"floating point cannot certify a gap of {tol:.3g} here; "
            f"ask for a tol above {max(_OVER_NOISE * noise, 2 * tol):.1e}, or for a larger alpha"
        )

    def _default(self, size: float) -> float:
        """For an answer near 0 the floor comes from medians, which no lone penalty or jackpot moves."""
        model = self._model
        is_plain = (
            RELATIVE * size >= _NEAR_ZERO * model.largest_return > 0 and RELATIVE * size >= _OVER_NOISE * self.noise
        )
        if is_plain or size == math.inf:
            return RELATIVE * size
        if self._typical is None:
            sizes = model.table.expected(np.abs(model.table.reward))
            smallest = np.minimum.reduceat(np.where(sizes > 0, sizes, np.inf), model.table.pairs[:-1])
            taken = sizes[greedy(model, self._extremes.mean.lower)[0]]
            samples = smallest[smallest < np.inf], taken[taken > 0]
            if model.final is not None and not len(samples[0]):
                samples = np.abs(model.final[model.final != 0]), samples[1]
            self._typical = min((float(np.quantile(s, 0.5, method="lower")) for s in samples if len(s)), default=1e-100)
        usual = max(self._typical, abs(self._mean))
        floor = max(_NEAR_ZERO * self._typical * self.steps, min(_OVER_NOISE * self.noise, RELATIVE * usual))
        return max(RELATIVE * size, floor)

    def _show(self, ends: tuple[float, float], excess: float) -> None:
        """The estimate takes time to grow with the inverse root of the gap, as the knots do."""
        self._history.append((time.monotonic(), excess))
        lower, upper = sorted(self._model.sign * end for end in ends)
        status = f"bracket [{lower:.7g}, {upper:.7g}]"
        since, then = next((past for past in reversed(self._history) if past[1] > 4 * excess), (0.0, 0.0))
        if then and 1 < excess < 1000:
            left = (self._history[-1][0] - since) * (math.sqrt(excess) - 1) / (1 - math.sqrt(excess / then))
            status += f", about {math.ceil(left):,} s left"
        self._task.show(status)
