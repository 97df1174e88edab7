"""From a lower and an upper curve for each node to a bracket at any alpha, and to a policy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._table import owners
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Rule
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._proof import Bracket
from cvarlp.solvers.curves._network import Network
from cvarlp.solvers.curves._store import Curves
from cvarlp.solvers.curves._windows import admissible
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import CLIP_MARGIN, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints


class AtStart:
    """The start states' mixture of one side's curves. One budget serves them all."""

    def __init__(self, model: Model, network: Network, curves: Curves) -> None:
        states = np.flatnonzero(model.start)
        weights, count = model.start[states], curves.last[states] - curves.first[states]
        places = ranges(curves.first[states], count)
        x, y = curves.x[places], curves.y[places]
        self.slack = allowance(len(states), float(weights @ curves.scale[states]))
        if len(states) > 1:
            # From the right, where all are flat, the kinks add up to the slopes and those to the values.
            lasts = np.cumsum(count) - 1
            with np.errstate(all="ignore"):
                after = np.append(np.diff(y) / np.diff(x), 0.0)
            before = np.roll(after, 1)
            after[lasts], before[lasts - count + 1] = 0.0, 1.0
            order, top = np.argsort(-x, kind="stable"), float(weights @ y[lasts])
            kinks, runs = (np.repeat(weights, count) * (before - after))[order], -np.diff(x[order])
            x, y = x[order][::-1], top - np.append(0, np.cumsum(np.cumsum(kinks)[:-1] * runs))[::-1]
            self.slack += allowance(len(kinks), abs(top) + float(np.cumsum(np.abs(kinks))[:-1] @ runs))
        if network.whole:
            whole = np.union1d(np.floor(x), np.ceil(x))
            x, y = whole, np.interp(whole, x, y) + np.minimum(whole - x[0], 0)
        self.budgets, self.values = x, y

    def values_at(self, budgets: Floats) -> Floats:
        return np.interp(budgets, self.budgets, self.values) + np.minimum(budgets - self.budgets[0], 0)

    def best(self, objective: CVaR, offset: float, side: float) -> tuple[float, float]:
        """A bound, on that side, on the greatest objective of the curve plus `offset`; and its budget."""
        # The objective rises along the left tail and falls along the right, so a knot attains its maximum.
        attained = self.values / objective.alpha - self.budgets
        best = int(attained.argmax())
        value, budget = float(attained[best]), float(self.budgets[best])
        value += (offset + side * self.slack) / objective.alpha
        return (1 - objective.mean_weight) * (value + side * allowance(0, abs(value) + abs(budget))), budget


@dataclass(frozen=True, eq=False)
class CurveProof:
    """For the first step's states, ``lower + below <= u* <= upper + above``, and the `rule` attains the left side.

    `first` holds the one knot that each node's lower curve began with, and `slack` bounds the rounding
    error of any backup since. A loaded proof holds its rule instead, as `saved`.
    In an endless model `below` and `above` are for each step. `took_solves` says that sweeps were found too slow.
    """

    kind: ClassVar[str] = "curves"
    stands_alone: ClassVar[bool] = False

    model: Model
    extremes: Extremes
    network: Network
    representatives: Ints
    lower: Curves
    upper: Curves
    below: float
    above: float
    first: Curves | None = None
    slack: float = 0.0
    threads: int | None = None
    saved: Rule | None = None
    leeway: float = 0.0
    took_solves: bool = False

    def relaxed(self, leeway: float) -> CurveProof:
        """Let each action fall short of its curve by so much, and widen the bracket to match."""
        return replace(self, leeway=leeway, below=self.below - leeway * self.model.duration * (1 + CLIP_MARGIN))

    def bracket(self, objective: CVaR) -> Bracket:
        short, rivals = self._steps(objective)
        lower, budget = self.at_start[0].best(objective, self.below and self.below * short, -1.0)
        return Bracket(lower, self.at_start[1].best(objective, self.above * rivals, 1.0)[0], budget)

    def repeats(self, objective: CVaR) -> float:
        """About how many times `below` and `above` count."""
        return self._steps(objective)[1]

    def _steps(self, objective: CVaR) -> tuple[float, float]:
        """The most expected steps of the policy, and of any busy one that beats the upper curves; 1 with no clock."""
        clock, premium = self.extremes.clock, self.network.premium
        if clock is None:
            return 1.0, 1.0
        (lower, budget), (upper, _) = (self.at_start[i].best(objective, 0.0, 2 * i - 1.0) for i in range(2))
        # The lower curves less the budget lie under the heights plus `excess`, and so bound the mean from below.
        ceilings, heights = self.lower.ceiling[: self.model.size], (1 + premium) * clock.height
        excess = float((ceilings - heights + allowance(0, np.abs(ceilings) + np.abs(heights))).max())
        value = objective.alpha * (lower / (1 - objective.mean_weight) + budget)
        lowest = (value - budget - excess - allowance(0, abs(lower) + abs(budget) + abs(excess))) / (1 + premium)
        return (clock if self._idles else clock.busy).steps(lowest, -self.below), clock.busy.steps(upper)

    @cached_property
    def _idles(self) -> bool:
        """Whether the policy takes an idle pair. Only one from a file can."""
        rule, table = self.saved, self.model.table
        return rule is not None and bool(table.idle()[table.find_pairs(owners(rule.rows), rule.action)].any())

    @property
    def tracker(self) -> Tracker:
        budgets = self.lower.x
        low, high = float(budgets[self.lower.first].min()), float(budgets[self.lower.last - 1].max())
        tracker = Tracker.unrounded(self.model, low, high)
        if self.network.whole:
            return tracker._replace(low=float(np.floor(tracker.low)), high=float(np.ceil(tracker.high)))
        return tracker

    @cached_property
    def rule(self) -> Rule:
        if self.saved is not None:
            return self.saved
        lower, first = self.lower, self.first
        assert first is not None
        moved = (lower.x[lower.first] != first.x) | (lower.y[lower.first] != first.y)
        refined = np.flatnonzero((lower.last > lower.first + 1) | moved)
        with Task(threads=self.threads) as task:
            states = refined[refined % self.network.size < self.model.size]
            return admissible(self.model, self.extremes, self.network, lower, states, self.slack, self.leeway, task)

    @cached_property
    def at_start(self) -> tuple[AtStart, AtStart]:
        return AtStart(self.model, self.network, self.lower), AtStart(self.model, self.network, self.upper)
