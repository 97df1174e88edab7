"""How narrow the brackets have to be, and how far from that they are."""

import math
import time
from collections.abc import Sequence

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
_BETWEEN = 12  # The alphas, from the least that was asked for up to 1, at which the gap is also held.


class Goal:
    """After `review`, `gap` is the widest gap and `target` what it has to come to, both over ``1 - mean_weight``.

    `steps` is the discounted length of an episode, once that is known.
    """

    def __init__(
        self, model: Model, extremes: Extremes, objectives: Sequence[CVaR], tol: float | None, task: Task
    ) -> None:
        self.tol, self.steps, self.noise = tol, 1.0, 0.0
        self.gap = self.target = self.size = math.inf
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

    def review(self, proof: CurveProof) -> None:
        least = min(self.objectives)
        share = 1 - least.mean_weight
        self.noise = share * (proof.above - proof.below) / least.alpha * proof.repeats(least)
        ends = [self.ends(proof, objective) for objective in self.objectives]
        allowed = [self.allowed(*pair) for pair in ends]
        # Until the bracket says more, expect an answer about as large as the best that it leaves.
        sizes = [abs(lower + upper) / 2 if upper - lower < abs(upper) else abs(upper) for lower, upper in ends]
        expected = [self.tol or self._default(size) for size in sizes]
        if min(expected) < 2 * self.noise:
            # A tolerance out of reach earns the default, not a long solve that must fail.
            allowed = expected = [max(self._default(size), 4 * self.noise) for size in sizes]
        gaps = [upper - lower for lower, upper in ends]
        self.met = all(gap <= most for gap, most in zip(gaps, allowed, strict=True))
        excess = max(gap / most for gap, most in zip(gaps, expected, strict=True))
        if not least.mean_weight and excess < 2:
            others = (self.ends(proof, CVaR(a, 0.0)) for a in np.geomspace(least.alpha, 1, _BETWEEN + 2)[1:-1])
            widest = max(upper - lower for lower, upper in others)
            self.met &= widest <= max(allowed)
            excess = max(excess, widest / max(expected))
        self.target, self.size = min(expected) / share, max(sizes) / share
        self.gap = excess * self.target
        self._show(ends[0], excess)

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
        if tol > 8 * noise:
            grid = "" if self._model.discount == 1 else ", or use a grid"
            return f"the curves stopped improving at a gap of {gap:.3g}; ask for a larger tol{grid}"
        return (
            f"floating point cannot certify a gap of {tol:.3g} here; "
            f"ask for a tol above {max(4 * noise, 2 * tol):.1e}, or for a larger alpha"
        )

    def _default(self, size: float) -> float:
        """For an answer near 0 the floor comes from medians, which no lone penalty or jackpot moves."""
        model = self._model
        if RELATIVE * size >= _NEAR_ZERO * model.largest_return > 0 or size == math.inf:
            return RELATIVE * size
        if self._typical is None:
            sizes = model.table.expected(np.abs(model.table.reward))
            smallest = np.minimum.reduceat(np.where(sizes > 0, sizes, np.inf), model.table.pairs[:-1])
            taken = sizes[greedy(model, self._extremes.mean.lower)[0]]
            samples = smallest[smallest < np.inf], taken[taken > 0]
            if model.final is not None and not len(samples[0]):
                samples = np.abs(model.final[model.final != 0]), samples[1]
            self._typical = min((float(np.quantile(s, 0.5, method="lower")) for s in samples if len(s)), default=1e-100)
        floor = max(_NEAR_ZERO * self._typical * self.steps, min(4 * self.noise, RELATIVE * self._typical))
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
