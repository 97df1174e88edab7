"""The trade between the mean and the tail."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cvarlp.evaluation._given_policy import in_labels, plan_for
from cvarlp.evaluation._judge import Judge
from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.model._mdp import MDP, model_of
from cvarlp.policy._policy import Policy
from cvarlp.risk._arguments import objective, tail_mass
from cvarlp.solution._solve import solve
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError, SolveError
from cvarlp.support._rounding import allowance
from cvarlp.support._task import Stop, Task

# Stands for "choose them". It is the list that was once always used, so that the signature stays as it was released.
_CHOSEN = (0.0, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0)
_MOST_SOLVES = 9
_BEND = 0.01  # Of the whole trade. A stretch that can bulge by no more than this is taken as straight.
_ROUGHEST = 1e-3  # Of the answer's size: the widest tolerance of a solve between the two ends.
_SAME = 1e-6  # Of the answer's size. Figures this close count as equal.


class FrontierPoint(NamedTuple):
    """The policy for one `mean_weight`, its `mean`, and a `cvar` that it is certain to reach."""

    mean_weight: float
    mean: float
    cvar: float
    policy: Policy


def frontier(
    mdp: MDP,
    alpha: float | None = None,
    weights: Iterable[float] | None = _CHOSEN,
    *,
    confidence: float | None = None,
    **options: Any,
) -> list[FrontierPoint]:
    """The policies that trade the CVaR for the mean, from the safest to the one with the best mean.

    Parameters
    ----------
    mdp : MDP
        The model.
    alpha : float
        The share of worst outcomes, above 0.
    weights : list of float, optional
        The weights of the mean to solve for; each gives a point, in the order given. If they are left out, or None,
        up to nine are chosen where the frontier bends, and points that another beats on both counts are dropped.
    confidence : float
        In place of alpha: ``1 - alpha``.
    **options
        Passed to each `solve`: `method`, `tol`, `bins`, `budgets`, `solver`, `warm_start`, `threads`,
        `max_memory` and `progress`.
        A `time_limit`, in seconds, is for the whole frontier.

    Raises
    ------
    SolveError, Interrupted
        If a limit or Ctrl-C ends the work. Their `solution` lists the points that were finished.

    Examples
    --------
    >>> import cvarlp
    >>> points = cvarlp.frontier(cvarlp.gallery.crater(), alpha=0.2)
    >>> points[0].cvar > points[-1].cvar and points[0].mean < points[-1].mean
    True
    """
    alpha, chosen = objective(tail_mass(alpha, confidence)).alpha, weights is _CHOSEN or weights is None
    if "mean_weight" in options:
        raise ModelError("a frontier takes its mean weights as a list: weights=[...]")
    if not chosen and (not isinstance(weights, Iterable) or isinstance(weights, str)):
        raise ModelError(f"weights must be a list of numbers, not {_arguments.show(weights)}")
    listed = [objective(alpha, weight).mean_weight for weight in ([0.0, 1.0] if chosen else weights)]  # type: ignore[union-attr]
    with Task(options.pop("time_limit", None)) as task:
        tracer = _Tracer(mdp, alpha, options, task)
        with task.guard():
            for weight in listed:
                tracer.visit(weight)
            if chosen:
                tracer.follow_bends()
        found = tracer.undominated() if chosen else [tracer.spots[w] for w in listed if w in tracer.spots]
        sign = model_of(mdp).sign
        points = [FrontierPoint(s.weight, sign * s.mean + 0.0, sign * s.cvar + 0.0, s.policy) for s in found]
        return task.finish(points, f" ({len(points):,} points were finished)")


class _Spot(NamedTuple):
    """In rewards. The mean is at most `highest`."""

    weight: float
    mean: float
    highest: float
    cvar: float
    policy: Policy
    plan: Plan

    def worth(self, weight: float) -> float:
        return weight * self.mean + (1 - weight) * self.cvar


class _Tracer:
    def __init__(self, mdp: MDP, alpha: float, options: dict[str, Any], task: Task) -> None:
        self.spots: dict[float, _Spot] = {}
        self._mdp, self._model, self._alpha, self._options, self._task = mdp, model_of(mdp), alpha, options, task
        self._limits = {name: options[name] for name in options.keys() & {"threads", "max_memory", "progress"}}

    def visit(self, weight: float, tol: float | None = None) -> None:
        """Solve for the weight, and judge its policy unless that is one seen before."""
        if weight in self.spots:
            return
        self._task.check()
        options = (
            self._options
            if self._options.keys() & {"method", "tol", "bins", "budgets"}
            else self._options | {"tol": tol}
        )
        try:
            solution = solve(self._mdp, self._alpha, mean_weight=weight, time_limit=self._task.time_left, **options)
            plan, sign = plan_for(self._mdp, solution.policy), self._model.sign
            floor = min(sign * solution.lower, sign * solution.upper)
            twin = next((spot for spot in self.spots.values() if _alike(spot.plan, plan)), None)
            mean, highest, cvar = (twin.mean, twin.highest, twin.cvar) if twin else self._judge(plan)
        except SolveError as error:
            self._task.check()
            raise Stop(f"at a mean weight of {weight:g}, {error}") from error
        if weight < 1:
            # The solve's own guarantee, less the most that the mean can have given to it.
            noise = allowance(0, abs(floor) + abs(highest))
            cvar = max(cvar, (floor - weight * highest - noise) / (1 - weight) if weight else floor)
        self.spots[weight] = _Spot(weight, mean, highest, cvar, solution.policy, plan)

    def follow_bends(self) -> None:
        """Between two points, the weight at which they tie finds the point that is farthest from their chord."""
        safest, boldest = self.spots[0.0], self.spots[1.0]
        spans, size = (boldest.mean - safest.mean, safest.cvar - boldest.cvar), self._size()
        for _ in range(_MOST_SOLVES - len(self.spots)):
            most, best = _BEND, None
            for left, right in pairwise(self.undominated()):
                weight = (left.cvar - right.cvar) / (left.cvar - right.cvar + right.mean - left.mean)
                scale = weight * spans[0] + (1 - weight) * spans[1]
                # The best objective is convex in the weight, so the solves on either side bound it.
                solved = sorted(self.spots)
                room = np.interp(
                    weight, solved, [max(spot.worth(w) for spot in self.spots.values()) for w in solved]
                ) - left.worth(weight)
                tried = any(abs(weight - w) < 0.02 * min(w, 1 - w) or weight == w for w in solved)
                if not tried and room > 2e-4 * size and room > most * scale > 0:
                    most, best = room / scale, (weight, min(max(_BEND * scale, 1e-4 * size), _ROUGHEST * size))
            if best is None:
                return
            self.visit(*best)

    def undominated(self) -> list[_Spot]:
        """By rising mean, and so by falling CVaR. Of equal points, that of the least weight stays."""
        same, kept = _SAME * self._size(), list[_Spot]()
        for spot in sorted(self.spots.values(), key=lambda spot: spot.weight):
            if not any(other.mean >= spot.mean - same and other.cvar >= spot.cvar - same for other in kept):
                kept = [other for other in kept if other.mean > spot.mean + same or other.cvar > spot.cvar + same]
                kept.append(spot)
        return sorted(kept, key=lambda spot: spot.mean)

    def _size(self) -> float:
        return max((max(abs(spot.mean), abs(spot.cvar)) for spot in self.spots.values()), default=0.0)

    def _judge(self, plan: Plan) -> tuple[float, float, float]:
        with self._task.child(**self._limits) as task:
            judge = Judge(self._model, plan, None, task.limits)
            with in_labels(self._mdp), task.guard():
                judge.settle([self._alpha], task, one_sided=True)
            task.finish(None)
        return float(judge.mean), float(judge.known(1)[1]), float(judge.known(self._alpha)[0])


def _alike(one: Plan, other: Plan) -> bool:
    same_budgets = not one.remembers or (one.budget, one.tracker) == (other.budget, other.tracker)
    return same_budgets and all(map(np.array_equal, one[:4], other[:4]))
