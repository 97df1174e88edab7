"""Policies on every cell of the lower grid, randomised or not, and their exact values.

The grid solvers leave out cells whose value is known. Here the mean or a constraint counts too, so none is left out. A
policy is an array of `shares`: for each row of the system, the chance of taking its action in its cell.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cvarlp.lp._flows import Flows
from cvarlp.lp._grid_rule import actions_by_cell, rule_of_cells
from cvarlp.model._mdp import MDP, model_of
from cvarlp.model._reduction import STOP
from cvarlp.model._table import first_largest
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller
from cvarlp.risk._cvar import CVaR
from cvarlp.solution._constraints import Constraints
from cvarlp.solution._plan import ConstrainedSolution, plan_of_solution
from cvarlp.solution._solution import solution_for
from cvarlp.solvers._answer import Answer
from cvarlp.solvers._greedy import mean_bracket
from cvarlp.solvers._lift import lift
from cvarlp.solvers._proof import Bracket
from cvarlp.solvers._ties import break_ties
from cvarlp.solvers.grid._matrix import System
from cvarlp.solvers.grid._methods import Method
from cvarlp.solvers.grid._policy_iteration import solve_chain
from cvarlp.solvers.grid._problem import CertifiedValues, Problem
from cvarlp.solvers.grid._proof import on_points
from cvarlp.support._errors import SolveError
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import MIXTURE_SLACKS, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ENDLESS = "the policy takes so long to end that floating point cannot evaluate it"
_NOISE = 1e-12  # An occupancy that a solver cannot tell from 0.


class GridCells:
    """Every cell of a model's lower grid that the start reaches, and the policies on them.

    In `system`, `constant` is the paper's reward. `starts` has the start distribution for each budget index.
    """

    def __init__(self, mdp: MDP, problem: Problem) -> None:
        self.mdp, self.problem, self.width = mdp, problem, problem.grid.top + 1
        self.flows = Flows(mdp, replace(problem, tilt=0.0))
        self.system = self.flows.system(np.arange(self.width))
        self.starts, self.ended_at_start = self.flows.starts(self.system)
        self._cells = self.system.place * self.width + self.system.index
        self._best: tuple[CertifiedValues, Ints] | None = None

    @cached_property
    def rewards(self) -> Floats:
        """For each row, the model's own reward and the paper's."""
        return np.column_stack([np.add(*self.flows.mean_rewards(self.system)), self.system.constant])

    def best(self, task: Task) -> tuple[CertifiedValues, Ints]:
        """The problem's own values, and by place and index the action of `solve`'s policy. They are found once."""
        if self._best is None:
            problem, core = self.problem, self.problem.model
            values = Method("vi").run(problem, task)
            task.check()
            rule = break_ties(core, problem.extremes, np.arange(core.layers * core.size), values.windows)
            self._best = values, actions_by_cell(lift(model_of(self.mdp), rule, task), problem.grid)
        return self._best

    def embed(self, part: System, values: Floats) -> Floats:
        """Move one value per row of a smaller system to this one's rows."""
        embedded, cells = np.zeros(len(self.system.pair)), part.place * self.width + part.index
        embedded[ranges(self.system.rows[np.searchsorted(self._cells, cells)], np.diff(part.rows))] = values
        return embedded

    def pure(self, chosen: Ints) -> Floats:
        """The shares of the policy that takes the `chosen` rows."""
        return np.bincount(chosen, minlength=len(self.system.pair)).astype(float)

    def shares(self, occupancy: Floats, task: Task) -> Floats:
        """The policy with this occupancy. Where it has none, or would never end, it acts as `solve`'s policy does."""
        usual = self._rows_of(self.best(task)[1].ravel()[self._cells])
        occupancy = np.where(occupancy > _NOISE, occupancy, 0.0)
        if self.flows.may_stop:
            # Where the solution stops, the loop's other states must not leave it either.
            system, stops = self.system, self.flows.stated_pair[self.system.pair] == STOP
            loop = self.flows.core_place[system.place] * self.width + system.index
            usual = np.where(np.isin(loop, loop[system.cell[stops & (occupancy > 0)]]), system.rows[1:] - 1, usual)
        shares = self.proportions(occupancy, self.pure(usual))
        return self._ending(shares, usual) if model_of(self.mdp).endless else shares

    def proportions(self, occupancy: Floats, otherwise: Floats) -> Floats:
        """The shares in proportion to each cell's occupancies. A cell that has none gets those of `otherwise`."""
        occupancy = np.maximum(occupancy, 0)
        totals = np.bincount(self.system.cell, occupancy)[self.system.cell]
        return np.divide(occupancy, totals, out=otherwise.copy(), where=totals > 0)

    def best_for(self, tilt: float, task: Task) -> tuple[Ints, Floats]:
        """The rows that maximise ``tilt * mean + (1 - tilt) * tail``, and their two values in each cell."""
        system, weights = self.system, np.array([tilt, 1 - tilt])
        near = Method("vi").run(replace(self.problem, tilt=tilt), task).values
        near = near[self.flows.core_place[system.place], system.index] - tilt * self.problem.grid.origin
        chosen = first_largest(self.rewards @ weights + system.transitions @ near, system.rows)
        while True:
            task.check()
            values = solve_chain(system.transitions[chosen], self.rewards[chosen], task)
            q = self.rewards @ weights + system.transitions @ (values @ weights)
            best = first_largest(q, system.rows)
            better = q[best] > q[chosen] + self.problem.allowance_for(values)
            if not better.any():
                return chosen, values
            chosen[better] = best[better]

    def at_start(self, alpha: float, values: Floats) -> tuple[Floats, Floats]:
        """By initial budget index, the mean, and the CVaR that the tail value certifies."""
        mean, tail = (self.starts.T @ values).T
        return mean, on_points(self.problem.grid, CVaR(alpha, 0.0), tail + self.ended_at_start)

    def occupancy(self, shares: Floats, index: int, task: Task) -> Floats:
        """By row, the occupancy of a policy that starts from this budget index."""
        chain = (self._mixer(shares) @ self.system.transitions).T.tocsr()
        return shares * solve_chain(chain, self.starts[:, [index]].toarray().ravel(), task)[self.system.cell]

    def conclude(self, shares: Floats, index: int, alpha: float, task: Task) -> ConstrainedSolution:
        """The solution for a policy. It is evaluated anew, so that the result owes nothing to how it was found."""
        mixer, model = self._mixer(shares), model_of(self.mdp)
        chain, rewards = mixer @ self.system.transitions, mixer @ self.rewards
        values = solve_chain(chain, rewards, task)
        residual = (rewards[:, 1] + chain @ values[:, 1] - values[:, 1]).min(initial=0.0)
        steps = _most_steps(chain, task) if model.endless else model.duration
        values[:, 1] += steps * (residual - MIXTURE_SLACKS * self.problem.allowance_for(values))
        mean, cvar = (float(column[index]) for column in self.at_start(alpha, values))
        # The mean's own residual bounds its error too.
        short = (rewards[:, 0] + chain @ values[:, 0] - values[:, 0]).min(initial=0.0)
        rounding = allowance(model.table.width, float(np.abs(values[:, 0]).max(initial=0.0)) + self.problem.magnitude)
        controller, extremes = self._controller(shares, index, task), self.problem.extremes
        ends = float(mean + steps * (short - MIXTURE_SLACKS * rounding)), mean_bracket(model.core, extremes).upper
        answer = Answer(
            model, CVaR(alpha, 1.0), extremes, None, "judged", Bracket(*ends, controller.budget), controller
        )
        return plan_of_solution(
            solution_for(self.mdp, "lp", answer, Constraints(cvar=cvar, mean=mean, cells=self.width))
        )

    def _controller(self, shares: Floats, index: int, task: Task) -> Controller:
        model, grid, shares = model_of(self.mdp), self.problem.grid, self._staying(shares)
        rows = np.flatnonzero(shares)
        taken = self._cells[self.system.cell[rows]], self.flows.model.table.action[self.system.pair[rows]], shares[rows]
        rule = rule_of_cells(model, grid, self.best(task)[1], *taken)
        return Controller(grid.origin + grid.step * index, rule, Tracker.on(grid), model.horizon)

    def _mixer(self, shares: Floats) -> csr_array:
        """The matrix that averages the rows of each cell by their `shares`."""
        from scipy.sparse import csr_array

        used = np.flatnonzero(shares)
        return csr_array((shares[used], (self.system.cell[used], used)), shape=(len(self.system.place), len(shares)))

    def _rows_of(self, actions: Ints) -> Ints:
        """Each cell's row for its one of the `actions`."""
        return first_largest(
            self.flows.model.table.action[self.system.pair] == actions[self.system.cell], self.system.rows
        )

    def _staying(self, shares: Floats) -> Floats:
        """The shares with each choice to stop replaced by circling on the loop, since a policy cannot stop."""
        if not self.flows.may_stop:
            return shares
        system = self.system
        stops = np.flatnonzero((self.flows.stated_pair[system.pair] == STOP) & (shares > 0))
        circles, kept = first_largest(self.flows.circling[system.pair], system.rows)[system.cell[stops]], shares.copy()
        kept[circles], kept[stops] = shares[circles] + shares[stops], 0.0
        return kept

    def _ending(self, shares: Floats, usual: Ints) -> Floats:
        """The shares of a policy that ends: where it would circle for ever it stops if it may, or else acts as `usual`.

        A flow that the start never reaches can be such a circle.
        """
        from scipy.sparse.csgraph import connected_components

        system, flows, model = self.system, self.flows, self.flows.model
        ends = np.logical_or.reduceat(model.resting[model.table.successor], model.table.outcomes[:-1])[system.pair]
        shares, usual = self._staying(shares), self._staying(self.pure(usual))
        while True:
            chain = (self._mixer(shares) @ system.transitions).tocoo()
            count, component = connected_components(chain, connection="strong")
            left = np.zeros(count, bool)
            left[component[chain.row[component[chain.row] != component[chain.col]]]] = True
            left[component[system.cell[ends & (shares > 0)]]] = True
            if left.all():
                return shares
            closed, free = ~left[component], np.full(count, flows.may_stop)
            free[component[system.cell[(shares > 0) & ~flows.circling[system.pair]]]] = False
            instead = np.where(free[component][system.cell], self.pure(system.rows[1:] - 1), usual)
            if (instead == shares)[closed[system.cell]].all():
                raise SolveError(_ENDLESS)
            shares = np.where(closed[system.cell], instead, shares)


def _most_steps(chain: csr_array, task: Task) -> float:
    """A bound on the expected steps of a chain: twice any count that falls by at least a half at each step."""
    steps = solve_chain(chain, np.ones(chain.shape[0]), task)
    most, width = float(steps.max(initial=1.0)), int(np.diff(chain.indptr).max(initial=0))
    if not ((steps >= 0) & (steps - chain @ steps >= 0.5 + MIXTURE_SLACKS * allowance(width, most))).all():
        raise SolveError(_ENDLESS)
    return 2 * most
