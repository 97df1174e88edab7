"""The cells through which occupancy flows. They cover every visit to each of the model's own states.

The solvers work on a model's core, which merges the states of each loop that pays nothing. A user's row may count the
visits inside such a loop, so here only the actions that risk a dead end are left out. With no goal a policy may stay on
the loop for ever. That is one more action, to stop, which leads to an added state at rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cvarlp.model._mdp import MDP, model_of
from cvarlp.model._model import Model
from cvarlp.model._reduction import STOP
from cvarlp.model._table import assemble
from cvarlp.solvers.extremes._extremes import StateValues
from cvarlp.solvers.grid._matrix import System
from cvarlp.solvers.grid._problem import Problem
from cvarlp.solvers.grid._proof import at_start
from cvarlp.support._types import Flags, Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Flows:
    """A `problem` on a model's core, carried over to the model's own states."""

    mdp: MDP
    problem: Problem

    @cached_property
    def model(self) -> Model:
        """The model in which occupancy flows. The action to stop comes after all of the user's."""
        original = model_of(self.mdp)
        if original.reduction is None:
            return original
        table, kept = original.table, original.reduction.kept[original.table.outcome_pair]
        stopping = np.unique(table.pair_state[original.reduction.inside & (original.goal is None)])
        pair = table.outcome_pair
        stated = table.pair_state[pair], table.action[pair], table.successor, table.probability, table.reward
        stops: Any = stopping, len(self.mdp.actions), original.size, 1.0, 0.0
        columns = [np.append(a[kept], np.broadcast_to(b, stopping.shape)) for a, b in zip(stated, stops, strict=True)]
        start = np.append(original.start, 0.0)
        return Model(assemble(len(start), *columns), start, 1.0, None, None, original.sign)

    @cached_property
    def core_place(self) -> Ints:
        """By place, its place in the core. A state that is not in the core gets the last one, which is at rest."""
        reduction = model_of(self.mdp).reduction
        return np.arange(len(self.problem.acting)) if reduction is None else np.append(reduction.node, -1)

    @cached_property
    def stated_pair(self) -> Ints:
        """By pair, that of the user's model, or `STOP`."""
        original, table = model_of(self.mdp), self.model.table
        found = original.table.find_pairs(table.pair_state, table.action)
        return np.where(found < 0, STOP, found)

    @cached_property
    def circling(self) -> Flags:
        """The pairs that move within a loop that pays nothing."""
        reduction = model_of(self.mdp).reduction
        if reduction is None:
            return np.zeros(len(self.stated_pair), bool)
        return (self.stated_pair != STOP) & reduction.inside[self.stated_pair]

    @property
    def may_stop(self) -> bool:
        """Whether a policy may stay for ever on a loop that pays nothing."""
        return model_of(self.mdp).goal is None and bool(self.circling.any())

    def system(self, budgets: Ints) -> System:
        """The operator on every cell that the start reaches from these budget indices, until its episode ends."""
        problem = self._on_all_states
        cells = np.broadcast_to(problem.acting[:, None], (len(problem.acting), problem.grid.top + 1))
        return problem.compile(cells.copy(), budgets)

    def starts(self, system: System) -> tuple[csr_array, Floats]:
        """The start distribution over a system's cells, with a column for each initial budget index.

        Also, by that index, the known value of the starts that are in none of its cells.
        """
        from scipy.sparse import csr_array

        model, known = self.model, self._on_all_states.first_guess()
        known[system.place, system.index] = 0
        cells = np.flatnonzero(np.isin(system.place, model.starts))
        entries = model.start[system.place[cells]], (cells, system.index[cells])
        return csr_array(entries, shape=(len(system.place), known.shape[1])), at_start(model, known)

    def mean_rewards(self, system: System) -> tuple[Floats, Floats]:
        """By row, the model's own reward, and what the step adds for the terminal values at the horizon."""
        model, table = self.model, self.model.table
        final = np.zeros(len(system.pair))
        if model.final is not None:
            last = system.place[system.cell] // model.size == model.layers - 1
            final = last * model.discount * table.expected(model.final[table.successor])[system.pair]
        return table.expected(table.reward)[system.pair], final

    @cached_property
    def _on_all_states(self) -> Problem:
        """The problem on `model` in place of the core."""
        problem = self.problem
        if self.model is problem.model:
            return problem
        mean = problem.extremes.mean.middle[:, self.core_place]
        return replace(problem, model=self.model, extremes=replace(problem.extremes, mean=StateValues(mean, mean)))
