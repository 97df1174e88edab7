"""Policies on the whole lower grid, randomised or not, and their exact values.

Once the mean or a constraint counts, no cell is known. A policy is one share for each row of the system.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from cvarlp.lp._program import needs_discount, start_matrix
from cvarlp.model._mdp import MDP
from cvarlp.model._table import first_largest
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller, Rule
from cvarlp.policy._policy import Policy, policy_for
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._ties import break_ties
from cvarlp.solvers.grid._matrix import System
from cvarlp.solvers.grid._methods import Method
from cvarlp.solvers.grid._policy_iteration import solve_chain
from cvarlp.solvers.grid._problem import CertifiedValues, Problem
from cvarlp.solvers.grid._proof import at_start, on_points
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import MIXTURE_SLACKS
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NOISE = 1e-12  # An occupancy that a solver cannot tell from 0.


@dataclass(frozen=True, eq=False)
class ConstrainedSolution:
    """A policy found under constraints, with its values in the model's own units.

    Attributes
    ----------
    policy : Policy
        Randomised where the optimum has to be.
    mean : float
        The policy's mean.
    cvar : float
        What its CVaR is certain to reach: at least this for rewards, at most this for costs.
    bound : float or None
        No policy that meets the constraint has a better mean. None for constraints of your own.
    gap : float or None
        The most mean that may be left: from `bound` to what the policy's mean is certain to be.
    """

    policy: Policy
    mean: float
    cvar: float

    @property
    def bound(self) -> float | None:
        return None if self._found is None else self._found[0]

    @property
    def gap(self) -> float | None:
        return None if self._found is None else self._found[1]

    @cached_property
    def _found(self) -> Any:
        left = vars(self).get("_left")
        return left() if callable(left) else left


def bounded(
    plan: ConstrainedSolution, left: Callable[[], tuple[float, float]] | tuple[float, float]
) -> ConstrainedSolution:
    """Give a plan its bound and its gap, or a function that finds them when they are first asked for."""
    vars(plan)["_left"] = left
    return plan


@dataclass(frozen=True, eq=False)
class WholeGrid:
    """Every cell of a model's lower grid, and the policies on them."""

    mdp: MDP
    problem: Problem

    def __post_init__(self) -> None:
        needs_discount(self.problem.model)

    @property
    def width(self) -> int:
        return self.problem.grid.top + 1

    @cached_property
    def system(self) -> System:
        """The operator on all cells. Cell ``s * width + k`` is state s at index k, and `constant` is the paper's
        reward.
        """
        return replace(self.problem, tilt=0.0).compile(np.ones((self.problem.model.size, self.width), bool), None)

    @cached_property
    def rewards(self) -> Floats:
        """For each row, the model's own reward and the paper's."""
        table = self.problem.model.table
        return np.column_stack([table.expected(table.reward)[self.system.pair], self.system.constant])

    def embed(self, part: System, values: Floats) -> Floats:
        """Move one value per row of a smaller system to this one's rows."""
        embedded = np.zeros(len(self.system.pair))
        embedded[ranges(self.system.rows[part.place * self.width + part.index], np.diff(part.rows))] = values
        return embedded

    def pure(self, chosen: Ints) -> Floats:
        """The shares of the policy that takes the `chosen` rows."""
        return np.bincount(chosen, minlength=len(self.system.pair)).astype(float)

    def shares(self, occupancy: Floats, best: CertifiedValues) -> Floats:
        """The policy with this occupancy. Where it has none, that of the grid's `best` values."""
        return self.proportions(np.where(occupancy > _NOISE, occupancy, 0.0), self.pure(self._default(best)))

    def proportions(self, occupancy: Floats, otherwise: Floats) -> Floats:
        occupancy = np.maximum(occupancy, 0)
        totals = np.add.reduceat(occupancy, self.system.rows[:-1])[self.system.cell]
        return np.divide(occupancy, totals, out=otherwise.copy(), where=totals > 0)

    def best_for(self, tilt: float, task: Task) -> tuple[Ints, Floats]:
        """The rows that maximise ``tilt * mean + (1 - tilt) * tail``, and their two values in each cell."""
        system, weights = self.system, np.array([tilt, 1 - tilt])
        near = Method("vi").run(replace(self.problem, tilt=tilt), task).values.ravel()
        chosen = first_largest(self.rewards @ weights + system.transitions @ near, system.rows)
        while True:
            values = solve_chain(system.transitions[chosen], self.rewards[chosen], task)
            q = self.rewards @ weights + system.transitions @ (values @ weights)
            best = first_largest(q, system.rows)
            better = q[best] > q[chosen] + self.problem.rounding_error
            if not better.any():
                return chosen, values
            chosen[better] = best[better]

    def at_start(self, alpha: float, values: Floats) -> tuple[Floats, Floats]:
        """By initial budget index, the mean, and the CVaR that the tail value certifies."""
        mean, tail = (at_start(self.problem.model, column.reshape(-1, self.width)) for column in values.T)
        return mean, on_points(self.problem.grid, CVaR(alpha, 0.0), tail)

    def occupancy(self, shares: Floats, index: int, task: Task) -> Floats:
        start = start_matrix(self.problem.model, self.system, self.width)[:, [index]].toarray().ravel()
        chain = (self._mixer(shares) @ self.system.transitions).T.tocsr()
        return shares * solve_chain(chain, start, task)[self.system.cell]

    def conclude(self, shares: Floats, index: int, alpha: float, task: Task) -> ConstrainedSolution:
        """The solution for a policy. It is evaluated anew, so that the result owes nothing to how it was found."""
        mixer, model = self._mixer(shares), self.problem.model
        chain, rewards = mixer @ self.system.transitions, mixer @ self.rewards
        values = solve_chain(chain, rewards, task)
        residual = (rewards[:, 1] + chain @ values[:, 1] - values[:, 1]).min()
        values[:, 1] += model.duration * (residual - MIXTURE_SLACKS * self.problem.rounding_error)
        mean, cvar = (float(model.sign * column[index]) + 0.0 for column in self.at_start(alpha, values))
        return ConstrainedSolution(self.policy(shares, index), mean, cvar)

    def policy(self, shares: Floats, index: int) -> Policy:
        system, model, grid = self.system, self.problem.model, self.problem.grid
        # A cell opens a new entry unless it acts as the one below it does.
        below = np.arange(len(shares)) - np.diff(system.rows)[system.cell]
        opens = np.logical_or.reduceat(shares != shares[below], system.rows[:-1]) | (system.index == 0)
        rows = np.flatnonzero(opens[system.cell] & (shares > 0))
        state, level = system.place[system.cell[rows]], system.index[system.cell[rows]]
        threshold = np.where(level > 0, grid.origin + grid.step * (level - 0.5), -np.inf)
        pointer = np.searchsorted(state, np.arange(model.size + 1))
        rule = Rule(pointer, threshold, model.table.action[system.pair[rows]], shares[rows])
        return policy_for(self.mdp, Controller(grid.origin + grid.step * index, rule, Tracker.on(grid), None))

    def _mixer(self, shares: Floats) -> csr_array:
        from scipy.sparse import csr_array

        used = np.flatnonzero(shares)
        return csr_array((shares[used], (self.system.cell[used], used)), shape=(len(self.system.place), len(shares)))

    def _default(self, best: CertifiedValues) -> Ints:
        problem, system = self.problem, self.system
        model, budgets = problem.model, problem.grid.origin + problem.grid.step * np.arange(self.width)
        rule = break_ties(model, problem.extremes, np.arange(model.size), best.windows)
        entries = [a + np.searchsorted(rule.threshold[a:b], budgets, "right") - 1 for a, b in pairwise(rule.rows)]
        pair = model.table.find_pairs(system.place, rule.action[np.concatenate(entries)])
        return system.rows[:-1] + pair - model.table.pairs[system.place]
