"""What Q-learning returns: estimates, with no guarantee."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvarlp.learn._learner import Learner
from cvarlp.model._labels import index_of
from cvarlp.model._table import NO_ACTION, owners
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller, Rule
from cvarlp.policy._policy import Naming, Policy
from cvarlp.risk._arguments import objective, tail_mass
from cvarlp.solvers.grid._proof import on_points
from cvarlp.support._types import Flags, Floats, Ints, Label


class Space(NamedTuple):
    """States and actions, paired as in a model's table. `ended` marks the states known to be terminal."""

    states: tuple[Label, ...]
    actions: tuple[Label, ...]
    pairs: Ints
    action: Ints
    ended: Flags
    sign: float


class Checkpoint(NamedTuple):
    """A point of the training curve.

    `update` is the mean size of the updates to the risk-neutral values since the point before, and
    `score` is what the monitor returned.
    """

    episodes: int
    steps: int
    update: float
    score: float | None


@dataclass(frozen=True, eq=False)
class LearnedSolution:
    """A learned `policy` for one `alpha`, and an `estimate` of its CVaR. The estimate is not a bound."""

    alpha: float
    estimate: float
    policy: Policy


@dataclass(frozen=True, eq=False, repr=False)
class LearnedValues:
    """The result of `q_learning`.

    Attributes
    ----------
    curve : list of Checkpoint
        Rows of (episodes, steps, update, score).
    unvisited : list of (state, action)
        The pairs that no sample tried. The policy avoids them where it can.
    """

    curve: Sequence[Checkpoint]
    unvisited: list[tuple[Label, Label]]
    _space: Space = field(repr=False)
    _learner: Learner = field(repr=False)
    _start: Floats = field(repr=False)

    @property
    def states(self) -> tuple[Label, ...]:
        return self._space.states

    @property
    def actions(self) -> tuple[Label, ...]:
        return self._space.actions

    @property
    def q(self) -> Floats:
        """The paper's table for the shifted rewards, by state, budget and action; NaN where there is no such pair."""
        space, top = self._space, self._learner.grid.top
        table = np.full((len(space.states), 2 * top + 1, len(space.actions)), np.nan)
        real = space.action != NO_ACTION
        table[owners(space.pairs)[real], :, space.action[real]] = np.pad(self._q[real], ((0, 0), (top, 0)), "edge")
        return table

    def at(self, alpha: float | None = None, *, confidence: float | None = None) -> LearnedSolution:
        """The policy and the estimate for any alpha.

        Parameters
        ----------
        alpha : float
            The share of worst outcomes: 0 is the worst case, 1 the mean.
        confidence : float, optional
            ``1 - alpha``, in its place.
        """
        chosen, grid, space = objective(tail_mass(alpha, confidence)), self._learner.grid, self._space
        values = self._start @ self._greedy[0]
        if chosen.is_sure:
            # The least budget that no sample has shown to run out.
            safe = np.append(values[:-1] >= -1e-12 * grid.top * grid.step, True)
            index = int(safe.argmax())
            estimate = -grid.origin - grid.step * index
        else:
            attained = on_points(grid, chosen, values)
            index = 0 if chosen.is_mean else int(attained.argmax())
            estimate = float(attained[index])
        budget = grid.origin + grid.step * index + 0.0
        controller = Controller(budget, self._greedy[1], Tracker.on(grid), None)
        policy = Policy(controller, Naming(index_of(space.states), space.actions, space.sign))
        return LearnedSolution(chosen.alpha, space.sign * estimate + 0.0, policy)

    def __repr__(self) -> str:
        steps = int(self._learner.tally[0]["steps"])
        return f"<LearnedValues: {steps:,} steps, {len(self.unvisited):,} pairs never visited>"

    @property
    def _q(self) -> Floats:
        ended = self._space.ended[owners(self._space.pairs)]
        return np.where(ended[:, None], self._learner.best[-1], self._learner.q)

    @cached_property
    def _greedy(self) -> tuple[Floats, Rule]:
        """The best value by state and budget, and the rule that takes it. Untried actions are a last resort."""
        space, grid, q = self._space, self._learner.grid, self._q
        values, thresholds, actions = np.empty((len(space.states), grid.top + 1)), [], []
        for s in range(len(space.states)):
            pairs = np.arange(space.pairs[s], space.pairs[s + 1])
            tried = pairs[self._learner.visits[pairs] > 0]
            pairs = tried if len(tried) else pairs
            # Ties go to the first, so put the better means first.
            pairs = pairs[np.argsort(-q[pairs, 0], kind="stable")]
            values[s], chosen = q[pairs].max(axis=0), pairs[q[pairs].argmax(axis=0)]
            opens = np.flatnonzero(np.diff(chosen, prepend=-1))
            thresholds.append(np.where(opens > 0, grid.origin + grid.step * (opens - 0.5), -np.inf))
            actions.append(space.action[chosen[opens]])
        rows = np.cumsum([0, *map(len, actions)])
        return values, Rule(rows, np.concatenate(thresholds), np.concatenate(actions), np.ones(rows[-1]))
