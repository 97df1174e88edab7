"""What a report says of each plan: certified where that is cheap, and sampled where it is not."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cvarlp.evaluation._evaluate import evaluate
from cvarlp.evaluation._simulate import Simulation, simulate
from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.model._mdp import MDP, model_of
from cvarlp.solution._solve import solve
from cvarlp.support._digits import percent
from cvarlp.support._errors import SolveError
from cvarlp.support._task import Task
from cvarlp.tradeoffs._frontier import frontier

_STEPS = 8_000_000  # In the sample of one plan.
_PILOT, _FEW, _MOST = 100, 2000, 100_000  # Episodes.
_FADED = 1e-6  # The discount at which sampled episodes are cut.
_LONGEST = 100_000  # Steps of an episode that nothing else limits.
_CHEAP = 100_000  # A policy's outcomes times its steps. Beyond this, following budgets or finding a VaR takes long.
_WEIGHTS = 0.3, 0.6, 0.85
_ALPHAS = 0.01, 0.1, 0.5  # The worst case takes no weight on the mean, so the plans for these stand in.
_ROUGH = 1e-3  # Of the answer: the tolerance of the plans in between.


class Figure(NamedTuple):
    """A number that the report shows, with its range.

    [low, high] is proved to hold the truth if `certified`, and is a 95% confidence interval if not.
    """

    value: float
    low: float
    high: float
    certified: bool

    @staticmethod
    def between(low: float, high: float) -> Figure:
        return Figure(low if low == high else (low + high) / 2, low, high, True)

    @staticmethod
    def sampled(value: float, low: float, high: float) -> Figure:
        """A figure from a sample. With too few episodes in the tail, or some that were cut, its value is unknown."""
        return Figure(value if math.isfinite(high - low) else math.nan, low, high, False)

    def capped(self, best: Figure, sign: float) -> Figure:
        """The figure, held to what is proved to be the `best`. A sample cannot be right where it beats that."""
        if self.certified:
            return self
        if math.isinf(best.low) and best.low == best.high:
            return best
        ends = np.minimum(sign * np.array(self[:3]), max(sign * best.low, sign * best.high))
        value, low, high = (sign * ends).tolist()
        return Figure(value, low, high, False)

    @property
    def is_known(self) -> bool:
        """Whether there is a finite value to show."""
        return math.isfinite(self.value)

    @property
    def width(self) -> float:
        return 0.0 if self.low == self.high else self.high - self.low

    def differs(self, other: Figure) -> bool:
        return self.low > other.high or self.high < other.low

    def within(self, low: float, high: float) -> Figure:
        """The figure, narrowed by another proved bracket, which may replace a sample."""
        if self.certified:
            low, high = max(self.low, low), min(self.high, high)
            return Figure(self.value, low, high, True) if low <= self.value <= high else Figure.between(low, high)
        return _better(Figure.between(low, high), self)


class Judged(NamedTuple):
    """One plan's figures, and the sample of its episodes."""

    mean: Figure
    var: Figure
    cvar: Figure
    played: Simulation

    @property
    def cut(self) -> float:
        """The share of sampled episodes that were cut short, if that can show in a chart."""
        played = self.played
        return float(played.cut.mean()) if played.truncation_error > 0.01 * np.abs(played.returns).max() else 0.0


class Option(NamedTuple):
    """A plan on the chart of the mean against the CVaR."""

    mean: float
    cvar: float
    name: str
    certified: tuple[bool, bool] = True, True


@dataclass(frozen=True)
class Assessor:
    """The judging of a report's plans at one `alpha`.

    Proofs share the time of the `task`. Samples are small, and always drawn.
    """

    mdp: MDP
    alpha: float
    certify: bool
    seed: int | None
    task: Task
    threads: int | None
    max_memory: float
    progress: bool

    @property
    def limits(self) -> dict[str, Any]:
        """The limits for one proof. It gets a third of the time left, so that it cannot starve the others."""
        left = None if self.task.time_left is None else max(self.task.seconds_left / 3, 1e-6)
        return {"time_limit": left, "threads": self.threads, "max_memory": self.max_memory, "progress": self.progress}

    def judge(self, policy: Any, plan: Plan) -> Judged:
        """A policy's figures. Raises `ModelError` for one that gets stuck, or may never end."""
        played, judged = self._sample(policy), None
        estimates = played.mean(), played.var(self.alpha), played.cvar(self.alpha)
        mean, var, cvar = (Figure.sampled(*estimate) for estimate in estimates)
        if self._is_cheap(played) or not plan.remembers:
            try:
                judged = evaluate(self.mdp, policy, self.alpha, **self.limits)
            except SolveError as error:
                judged = error.solution
        if judged is not None:
            cvar = cvar.within(judged.lower, judged.upper)
        if judged is not None and self.task.seconds_left > 0:
            whole = judged.at(1)
            mean = _better(Figure(judged.mean, whole.lower, whole.upper, True), mean)
            var = var.within(*judged.var) if self._is_cheap(played) else var
        return Judged(mean, var, cvar, played)

    def options(self, one: Judged, other: Judged, blended: bool) -> tuple[list[Option], bool]:
        """More plans along the trade between these two, and whether the search for them ran to its end.

        If the first is `blended` from the mean and the CVaR, the safest plan is among them.
        """
        size, spread = min(abs(one.cvar.value), abs(other.cvar.value)), abs(one.cvar.value - other.cvar.value)
        cheap, found = self._is_cheap(one.played), list[Option]()
        if not one.cvar.differs(other.cvar) or not (cheap or spread > 2 * _ROUGH * size):
            return [], True
        if cheap and self.alpha:
            try:
                points, complete = frontier(self.mdp, self.alpha, **self.limits), True
            except SolveError as error:
                points, complete = error.solution or [], False
            return [
                Option(p.mean, p.cvar, _blend(p.mean_weight))
                for p in points
                if (blended or p.mean_weight) and p.mean_weight < 1
            ], complete
        tol = _ROUGH * max(size, spread) if spread < math.inf else None
        with suppress(SolveError):
            if self.alpha:
                for weight in (0.0, *_WEIGHTS) if blended else _WEIGHTS:
                    policy = solve(self.mdp, self.alpha, mean_weight=weight, tol=tol, **self.limits).policy
                    played = self._sample(policy)
                    mean, cvar = Figure.sampled(*played.mean()), Figure.sampled(*played.cvar(self.alpha))
                    if mean.is_known and cvar.is_known:
                        found.append(Option(mean.value, cvar.value, _blend(weight), (False, False)))
            elif cheap:
                for alpha in _ALPHAS:
                    policy = solve(self.mdp, alpha, tol=tol, **self.limits).policy
                    judged = evaluate(self.mdp, policy, 0, **self.limits)
                    certain = judged.lower if self.mdp.sense == "reward" else judged.upper
                    found.append(Option(judged.mean, certain, f"For the worst {alpha:.0%}"))
            return found, bool(found)
        return found, False

    def _is_cheap(self, played: Simulation) -> bool:
        """Whether the figures are cheap to certify.

        That is decided by a count and not by the clock, so that the page does not depend on the machine.
        """
        model = model_of(self.mdp)
        outcomes = len(model.table.reward) / len(model.table.action) * model.size
        return self.certify or outcomes * (1 if model.depth else played.steps / len(played.returns)) <= _CHEAP

    def _sample(self, policy: Any) -> Simulation:
        """A sample of as many episodes as a fixed number of steps allows."""
        mdp, longest = self.mdp, None
        if mdp.horizon is None and mdp.discount < 1:
            longest = min(math.ceil(math.log(_FADED) / math.log(max(mdp.discount, _FADED))), 10**9)
        elif model_of(mdp).endless:
            simulate(mdp, policy, 1, seed=0)  # With no max_steps, a policy that may never end is refused.
            longest = _LONGEST
        options: dict[str, Any] = {"seed": self.seed, "max_steps": longest, "progress": self.progress}
        length = max(simulate(mdp, policy, _PILOT, **options).steps / _PILOT, 1)
        episodes = min(max(_STEPS / length, min(_FEW, 5 * _STEPS / length), _PILOT), _MOST)
        return simulate(mdp, policy, int(float(f"{episodes:.1g}")), **options)


def _blend(weight: float) -> str:
    if not weight:
        return "Safest plan"
    return f"{percent(round(weight, 2 if 0.015 < weight < 0.985 else 4))} blend"


def _better(proved: Figure, sampled: Figure) -> Figure:
    """The more telling of two figures. A bracket that was cut short may say less than the sample does."""
    narrow = proved.width <= 2 * sampled.width or proved.width <= 0.01 * abs(sampled.value)
    return proved if narrow and proved.width < math.inf else sampled
