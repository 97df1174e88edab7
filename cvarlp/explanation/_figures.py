"""What a report says of each plan: certified where that is cheap, and sampled where it is not."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cvarlp.evaluation._given_policy import in_labels
from cvarlp.evaluation._judge import Judge
from cvarlp.evaluation._simulate import Simulation, simulate
from cvarlp.evaluation.distribution._atoms import Interval, meet
from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.model._mdp import MDP, model_of
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

T = TypeVar("T")
_STEPS = 5_000_000  # In the sample of one plan.
_PILOT, _FEW, _MOST = 100, 2000, 100_000  # Episodes.
_LEAST_WEIGHT = 1e-6  # The discount at which sampled episodes are cut.
_LONGEST = 100_000  # Steps of an episode that nothing else limits.
_CHEAP = 20_000  # A policy's outcomes times its steps. Beyond this, finding a VaR takes long.
_DIGITS = 1e-7  # Relative. A bracket this narrow is one number on the page.
WORK = 1e9  # For one figure, unless all are to be certified.


class Figure(NamedTuple):
    """A number that the report shows, with its range.

    [low, high] is proved to hold the truth if `certified`, and is a 95% confidence interval if not.
    """

    value: float | None
    low: float
    high: float
    certified: bool

    @staticmethod
    def between(low: float, high: float, likely: float | None = None) -> Figure:
        """A proved figure. Its value is the `likely` one, or else the middle."""
        if low == high or not math.isfinite(high - low):
            return Figure(low if low == high else None, low, high, True)
        return Figure((low + high) / 2 if likely is None else min(max(likely, low), high), low, high, True)

    @staticmethod
    def sampled(value: float, low: float, high: float) -> Figure:
        """A figure from a sample. With too few episodes in the tail, or some that were cut, it has no value."""
        return Figure(value if math.isfinite(high - low) else None, low, high, False)

    @property
    def finite(self) -> float | None:
        """The value, if there is a finite one to show."""
        return self.value if self.value is not None and math.isfinite(self.value) else None

    @property
    def width(self) -> float:
        return 0.0 if self.low == self.high else self.high - self.low

    def differs(self, other: Figure) -> bool:
        """Whether the two ranges do not overlap."""
        return self.low > other.high or self.high < other.low

    def or_sampled(self, sample: Figure) -> Figure:
        """This proved figure, unless it is wide and a sample that lies inside it tells more."""
        narrow = self.width <= 2 * sample.width or self.width <= 0.01 * abs(self.value or 0.0)
        low, high = max(self.low, sample.low), min(self.high, sample.high)
        outside = low > high or (sample.value is not None and not low <= sample.value <= high)
        return self if outside or (narrow and self.width < math.inf) else Figure(sample.value, low, high, False)


class Judged(NamedTuple):
    """One plan's figures, and its distribution as `totals` and their `shares`.

    The distribution is exact if `episodes` is None, and otherwise a sample of so many. `cut` is the share of those
    episodes that were cut short, or 0 if cutting them changed too little to show in a chart.
    """

    mean: Figure
    var: Figure
    cvar: Figure
    totals: Floats
    shares: Floats
    episodes: int | None
    cut: float


@dataclass(frozen=True)
class Assessor:
    """The settings with which a report's plans are judged, and the methods that judge them.

    All proofs share the time of the `task`. A small sample is drawn too, unless a plan's distribution is found exactly.
    """

    mdp: MDP
    alpha: float
    certify: bool
    seed: int | None
    task: Task

    def attempt(self, work: Callable[[Task], T], share: float = 1 / 3) -> T | None:
        """Try one proof. It gets a share of the time left, so that it cannot starve the others."""
        if not self.task.seconds_left:
            return None
        left = None if self.task.time_left is None else max(self.task.seconds_left * share, 1e-9)
        return self.task.child(time_limit=left, progress=self.task.limits.progress).attempt(work)

    def judge(self, policy: Any, plan: Plan, mean: Interval, cvar: Interval) -> Judged:
        """A policy's figures, given what the solves prove of its `mean` and its `cvar`, in rewards.

        Raises `ModelError` for one that gets stuck, or may never end.
        """
        model, alpha, work = model_of(self.mdp), self.alpha, math.inf if self.certify else WORK
        with in_labels(self.mdp):
            judge = self.attempt(lambda task: Judge(model, plan, task))
        var, likely, played = (cvar[0], math.inf), None, None
        if judge is not None:
            if cvar[0] == -math.inf or self.certify:
                self.attempt(lambda task: judge.narrow_tail(alpha, None, task, work))
            self.attempt(lambda task: judge.narrow_mean(None, task, work))
            self.attempt(judge.walk)
        atoms = judge.atoms if judge else None
        played = None if atoms else self._sample(policy)
        if judge is not None:
            if played is None or self._is_cheap(played):
                self.attempt(lambda task: judge.narrow_quantile(alpha, None, task, work))
            mean, cvar = meet(judge.tail_mean(1), mean), meet(judge.tail_mean(alpha), cvar)
            var, likely = meet(judge.quantile(alpha), var), model.sign * judge.mean
        mean, var, cvar = (
            ends if model.sign > 0 else (-ends[1], -ends[0]) for ends in (mean, var if alpha else cvar, cvar)
        )
        if atoms:
            totals, shares = model.sign * (atoms.low + atoms.high)[atoms.mass > 0] / 2, atoms.mass[atoms.mass > 0]
            return Judged(
                Figure.between(*mean, likely),
                _var_figure(var, totals),
                Figure.between(*cvar),
                totals,
                shares,
                None,
                0.0,
            )
        assert played is not None
        totals, count = played.returns, len(played.returns)
        proved = Figure.between(*mean, likely), _var_figure(var, totals), Figure.between(*cvar)
        estimates = played.mean(), played.var(alpha), played.cvar(alpha)
        figures = [figure.or_sampled(Figure.sampled(*sample)) for figure, sample in zip(proved, estimates, strict=True)]
        cut = float(played.cut.mean()) if played.truncation_error > 0.01 * np.abs(totals).max() else 0.0
        return Judged(
            figures[0], figures[1] if alpha else figures[2], figures[2], totals, np.full(count, 1 / count), count, cut
        )

    def _is_cheap(self, played: Simulation) -> bool:
        """Whether a VaR is cheap to certify.

        That is decided by a count and not by the clock, so that the page does not depend on the machine.
        """
        model = model_of(self.mdp)
        outcomes = len(model.table.reward) / len(model.table.action) * model.size
        return self.certify or outcomes * (1 if model.depth else played.steps / len(played.returns)) <= _CHEAP

    def _sample(self, policy: Any) -> Simulation:
        """A sample of as many episodes as a fixed number of steps allows."""
        mdp, longest = self.mdp, None
        if mdp.horizon is None and mdp.discount < 1:
            longest = min(math.ceil(math.log(_LEAST_WEIGHT) / math.log(max(mdp.discount, _LEAST_WEIGHT))), 10**9)
        elif model_of(mdp).endless:
            simulate(mdp, policy, 1, seed=0)  # With no max_steps, a policy that may never end is refused.
            longest = _LONGEST
        options: dict[str, Any] = {"seed": self.seed, "max_steps": longest, "progress": self.task.limits.progress}
        length = max(simulate(mdp, policy, _PILOT, **options).steps / _PILOT, 1)
        episodes = min(max(_STEPS / length, min(_FEW, 5 * _STEPS / length), _PILOT), _MOST)
        return simulate(mdp, policy, int(float(f"{episodes:.1g}")), **options)


def _var_figure(ends: Interval, totals: Floats) -> Figure:
    """A proved VaR. Its value is one of the `totals` that can occur, if any lies in the bracket."""
    low, high = ends
    inside = np.sort(totals[(low <= totals) & (totals <= high)])
    if low == high or high - low <= _DIGITS * abs(low) < math.inf:
        return Figure.between(low, high)
    return Figure(float(inside[len(inside) // 2]) if len(inside) and high - low < math.inf else None, low, high, True)
