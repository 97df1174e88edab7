"""A plan, judged across draws of the chances that were estimated from counts."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cvarlp.evaluation._evaluate import evaluate
from cvarlp.evaluation._given_policy import in_labels, plan_for, tabulated
from cvarlp.model._counts import concentration, drawn_chances, observed_pairs, pairs_of
from cvarlp.model._mdp import MDP, counts_of, model_of, with_rows
from cvarlp.model._rows import Counts
from cvarlp.risk._arguments import given_objective, tail_mass
from cvarlp.risk._arguments import objective as cvar_of
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.support import _arguments
from cvarlp.support._errors import Interrupted, ModelError, SolveError
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Floats, Label
from cvarlp.tradeoffs._drivers import shares
from cvarlp.tradeoffs._sweep import sweep

MOST_DRAWS = 1_000_000
_JOBS = 50  # For an executor, to which each job sends the model.


class Driver(NamedTuple):
    """A state and an action, with the `share` of the variance that its chances cause, and their `observations`.

    `step` is None for chances that hold at every step.
    """

    state: Label
    action: Label
    share: float
    observations: float
    step: int | None


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """How a plan fares across draws of the chances. These figures are sampled, and no bounds.

    Attributes
    ----------
    values : array
        The plan's CVaR in each draw, in the model's own units; or the figure of another objective.
    gains : array or None
        By how much it beats the baseline in each draw. More is better, for costs too. A difference that the two
        brackets cannot tell from none is 0. It is None if there is no baseline.
    drivers : list of named tuples
        The estimates that matter most, with the greatest first: `state`, `action`, `share`, `observations` and `step`.
        `share` is the pair's part of the variance of the `values`, to first order. The shares sum to 1.
    objective : CVaR, Target or VaR
        What the `values` measure.
    """

    values: Floats
    gains: Floats | None
    drivers: list[Driver]
    objective: CVaR | Target | VaR
    _mdp: MDP

    def interval(self, share: float = 0.9) -> tuple[float, float]:
        """The range (low, high) that holds the middle `share` of the `values`.

        Parameters
        ----------
        share : float
            In [0, 1].
        """
        return middle(self.values, _arguments.number("share", share, 0, 1))

    def __repr__(self) -> str:
        low, high = self.interval()
        gains = "" if self.gains is None else f"; better than the baseline in {(self.gains > 0).mean():.0%}"
        what = self.objective.in_words(self._mdp.sense)
        return f"<Uncertainty: {low:.5g} to {high:.5g} in 90% of {len(self.values):,} draws: the {what}{gains}>"


def middle(values: Floats, share: float) -> tuple[float, float]:
    """The central range of a sample. Each end is one of the values, some of which may be infinite."""
    ordered, outside = np.sort(values), min(int(len(values) * (1 - share) / 2 + 1e-9), (len(values) - 1) // 2)
    return float(ordered[outside]), float(ordered[-1 - outside])


def model_judged(doubt: Uncertainty) -> MDP:
    return doubt._mdp


def needed_counts(mdp: MDP) -> Counts:
    model_of(mdp)  # Refuses what is not a model.
    if (counts := counts_of(mdp)) is None:
        raise ModelError(
            "the model has probabilities, which do not say how sure they are; to draw its chances, "
            "read a table with a count column, or one with a row for each observation"
        )
    return counts


def uncertainty(
    mdp: MDP,
    policy: Any,
    alpha: float | None = None,
    *,
    confidence: float | None = None,
    objective: CVaR | Target | VaR | None = None,
    baseline: Any = None,
    draws: int = 200,
    seed: int | None = 0,
    executor: Executor | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    max_memory: float = _arguments.MAX_MEMORY,
    progress: bool = False,
) -> Uncertainty:
    """Judge a plan, and its gain over a baseline, across chances that the model's counts could have come from.

    Each pair's chances are drawn from a Dirichlet law with its counts plus the model's prior, or plus 0.5 if it has
    none. An outcome that no row lists has no chance in any draw. The plan stays the same in all of them.

    Parameters
    ----------
    mdp : MDP
        A model that was read from counts or from observations.
    policy : Policy, dict, list of dicts or array
        Any that `evaluate` takes.
    alpha : float
        The share of worst outcomes: 0 is the worst case, 1 the mean.
    confidence : float
        In place of alpha: ``1 - alpha``.
    objective : CVaR, Target or VaR, optional
        In place of alpha: one of the objectives in `cvarlp.risk`.
    baseline : Policy, dict, list of dicts or array, optional
        A plan to compare with in the same draws, such as today's.
    draws : int
        How many models to draw.
    seed : int or None
        The same seed gives the same draws, on any executor. With None, each call draws others.
    executor : concurrent.futures.Executor, optional
        A thread or process pool, or Dask's ``client.get_executor()``. It is left running.
    tol : float, optional
        The widest bracket to accept for each value. A looser one saves time on large models with a discount.
    time_limit : float, optional
        In seconds, for the whole call.
    threads : int, optional
        For each draw. By default all cores, or one under an executor. Results do not depend on it.
    max_memory : float
        In bytes, for each draw; 4 GiB by default.
    progress : bool
        Show how many draws are done, if standard error is a terminal.

    Raises
    ------
    SolveError, Interrupted
        If a limit or Ctrl-C ends the work. Their `solution` holds the draws that were finished, or is None.

    Examples
    --------
    >>> import cvarlp
    >>> rows = {"state": ["on"] * 2, "action": ["run"] * 2, "next_state": ["on", "off"], "cost": [0, 50]}
    >>> part = cvarlp.read(rows | {"count": [14, 0]}, start="on", horizon=1)  # It has never failed.
    >>> low, high = cvarlp.uncertainty(part, {"on": "run"}, alpha=1).interval(0.9)
    >>> round(low), 4 < high < 9
    (0, True)
    """
    counts = needed_counts(mdp)
    if objective is None:
        objective, alpha, confidence = cvar_of(tail_mass(alpha, confidence)), None, None
    chosen, sign = given_objective(objective, alpha=alpha, confidence=confidence), model_of(mdp).sign
    draws, rng = _arguments.whole("draws", draws, 1, MOST_DRAWS), _arguments.generator(seed)
    tol = None if tol is None else _arguments.positive("tol", tol)
    policies = [_checked(mdp, policy, "")] + ([] if baseline is None else [_checked(mdp, baseline, "the baseline: ")])
    found, drivers = list[list[tuple[float, float]]](), list[Driver]()
    with Task(time_limit, progress, 1 if executor and threads is None else threads, max_memory) as task:
        options = {"tol": tol, "threads": task.threads, "max_memory": task.max_memory}
        drawing = _Drawing(mdp, policies, chosen, int(rng.integers(2**63)), time.time() + task.seconds_left, options)
        with in_labels(mdp), task.guard():
            judged = _here(drawing, draws, task) if executor is None else _on(executor, drawing, draws, task)
            try:
                for brackets in judged:
                    found.append(brackets)
            except SolveError as error:
                task.check()
                raise Stop(str(error)) from None
            task.show("finding the estimates that matter most")
            lowers, uppers = zip(*(brackets[0] for brackets in found), strict=True)
            if len(found) == 1 or max(lowers) > min(uppers):  # The draws differ, or may.
                parts = zip(observed_pairs(counts), shares(mdp, counts, policies[0], chosen, rng, task), strict=True)
                drivers = [Driver(p.state, p.action, float(part), p.observations, p.step) for p, part in parts if part]
        drivers.sort(key=lambda driver: -driver.share)
        better = 1.0 if isinstance(chosen, Target) else sign
        result = Uncertainty(*_figures(np.array(found), better), drivers, chosen, mdp) if found else None
        return task.finish(result, f" ({len(found):,} of {draws:,} draws were finished)")  # type: ignore[return-value]


def _checked(mdp: MDP, policy: Any, whose: str) -> Any:
    """The policy in a form that can be sent to another process."""
    try:
        plan_for(mdp, policy := tabulated(mdp, getattr(policy, "policy", policy)))
    except ModelError as error:
        raise ModelError(f"{whose}{error}") from None
    return policy


class _Drawing(NamedTuple):
    """What a draw needs, wherever it runs. Draw `k` depends on `seed` and `k` alone, and ends by the time `until`."""

    mdp: MDP
    policies: list[Any]
    objective: CVaR | Target | VaR
    seed: int
    until: float
    options: dict[str, Any]

    def brackets(self, draws: range) -> list[list[tuple[float, float]]]:
        """By draw and policy, the bracket on the objective."""
        counts = needed_counts(self.mdp)
        shape, pair, found = concentration(counts), pairs_of(counts.listed)[1], []
        for k in draws:
            chances, whose = drawn_chances(shape, pair, np.random.default_rng([self.seed, k])), ""
            try:
                drawn = with_rows(self.mdp, replace(counts.listed, probability=chances, quantities={}))
                found.append([self._bracket(drawn, self.policies[0])])
                whose = "the baseline: "
                found[-1] += [self._bracket(drawn, other) for other in self.policies[1:]]
            except ModelError as error:
                unseen = counts.prior is None and not counts.times.all()
                why = " (in the draws, an outcome with a count of 0 can happen; a prior lets the solve see that too)"
                raise ModelError(f"{whose}{error}{why * unseen}") from None
        return found

    def _bracket(self, drawn: MDP, policy: Any) -> tuple[float, float]:
        left = None if self.until == math.inf else max(self.until - time.time(), 1e-9)
        judged = evaluate(drawn, policy, objective=self.objective, time_limit=left, **self.options)
        return judged.lower, judged.upper


def _here(drawing: _Drawing, draws: int, task: Task) -> Iterator[list[tuple[float, float]]]:
    for k in range(draws):
        task.show(f"draw {k + 1:,} of {draws:,}")
        task.check()
        yield from drawing.brackets(range(k, k + 1))


def _on(executor: Executor, drawing: _Drawing, draws: int, task: Task) -> Iterator[list[tuple[float, float]]]:
    size, stopped = math.ceil(draws / _JOBS), None
    jobs = [{"self": drawing, "draws": range(draws)[first : first + size]} for first in range(0, draws, size)]
    try:
        done = sweep(_Drawing.brackets, jobs, executor, progress=task.limits.progress)
    except Interrupted as error:
        done, stopped = error.solution, error
    for job in done:
        yield from job.result or []
    for failure in filter(None, [stopped, *(job.error for job in done)]):
        raise failure


def _figures(brackets: Floats, sign: float) -> tuple[Floats, Floats | None]:
    """The values and the gains, from brackets by draw and policy."""
    low, high = brackets.T
    values = low / 2 + high / 2
    if len(values) == 1:
        return values[0], None
    apart = (low[0] > high[1]) | (high[0] < low[1])
    return values[0], sign * np.subtract(values[0], values[1], out=np.zeros(len(apart)), where=apart) + 0.0
