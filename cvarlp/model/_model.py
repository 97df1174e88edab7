"""All that a solver may know of a model: numbers, in rewards, with no labels."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvarlp.model._components import Graph, towards
from cvarlp.model._graph import topological
from cvarlp.model._reduction import NoAnswer, Reduction, reduce
from cvarlp.model._table import Table
from cvarlp.model._unit import Unit, binary_unit, common_unit
from cvarlp.support._rounding import ENDLESS_REACH, WHOLE_RANGE
from cvarlp.support._types import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Model:
    """The model as solvers see it: states and actions are indices, and every number is a reward.

    `sign` turns the user's numbers into rewards, and back. `depth` is the most steps that a path takes before it comes
    to rest, in a model with no loops, discount or horizon. `goal` flags the states in which a policy has to end, in an
    undiscounted model with no horizon. `final` holds by state what is paid at the horizon, unless that is all 0.

    `amounts` holds the other quantities, by quantity and outcome. A folded model has no horizon of its own, and
    `step_of` gives the one step of each of its states. `explain` makes the error, in the user's labels, for a model
    that has no core.
    """

    table: Table
    start: Floats
    discount: float
    horizon: int | None
    depth: int | None
    sign: float
    goal: Flags | None = None
    final: Floats | None = None
    amounts: Floats = field(default_factory=lambda: np.empty((0, 0)))
    step_of: Ints | None = None
    explain: Callable[[Model, NoAnswer], Exception] | None = field(default=None, kw_only=True)

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.start)

    @property
    def folded(self) -> bool:
        """Whether the outcomes go by step, so that each state here is a step and a state of the user's."""
        return self.step_of is not None

    @property
    def layers(self) -> int:
        """The number of steps that a policy tells apart: the horizon, or 1 if there is none."""
        return self.horizon or 1

    @property
    def stride(self) -> int:
        """How far ahead the next step's values lie, in an array by step and state."""
        return self.size if self.horizon else 0

    @cached_property
    def starts(self) -> Ints:
        """The states in which an episode can begin."""
        return np.flatnonzero(self.start)

    def at_start(self, values: Floats) -> float:
        """The mean of values by state. It reads the start states alone, which are few in most large models."""
        return float((self.start[self.starts] * values[self.starts]).sum())

    @property
    def endless(self) -> bool:
        """Whether the model has loops, and neither a discount nor a horizon."""
        return self.discount == 1 and self.horizon is None and self.depth is None

    @cached_property
    def reduction(self) -> Reduction | None:
        """How the model is cut down to its core.

        None unless there are loops or dead ends that no discount or horizon makes harmless. Raises `NoAnswer`, or what
        `explain` makes of it.
        """
        if isinstance(self.reduced, NoAnswer):
            raise self.reduced if self.explain is None else self.explain(self, self.reduced)
        return self.reduced

    @cached_property
    def reduced(self) -> Reduction | NoAnswer | None:
        """The `reduction`, or the reason that there is none."""
        if self.endless or (self.goal is not None and (self.resting & ~self.goal).any()):
            try:
                return reduce(self.table, self.start, self.goal)
            except NoAnswer as cause:
                return cause.with_traceback(None)
        return None

    @cached_property
    def core(self) -> Model:
        """The model that is solved: this one, or its reduction."""
        if self.reduction is None:
            return self
        table, starts = self.reduction.table, np.flatnonzero(self.start)
        _, depth, looping = topological(table)
        start = np.bincount(self.reduction.node[starts], self.start[starts], len(table.pairs) - 1)
        return Model(table, start, 1.0, None, max(depth, 1) if looping < 0 else None, self.sign)

    @cached_property
    def resting(self) -> Flags:
        """The states from which nothing more is ever paid."""
        return self.table.resting() & (self.final is None or self.final == 0)

    @cached_property
    def accruing(self) -> Flags:
        """The states with an outcome that adds to some quantity. Such a state may be at rest all the same."""
        if not len(self.amounts):
            return np.zeros(self.size, bool)
        return np.logical_or.reduceat(self.amounts.any(axis=0), self.table.outcomes[self.table.pairs[:-1]])

    @cached_property
    def ended(self) -> Flags:
        """The states at rest and, if any reward is positive, all others from which no path leads to a payment."""
        table = self.table
        if table.reward.max() <= 0:
            return self.resting
        paying = np.unique(table.pair_state[table.outcome_pair][table.reward != 0])
        if self.final is not None:
            paying = np.union1d(paying, np.flatnonzero(self.final))
        return towards(Graph.of(table), np.ones(len(table.action), bool), paying) < 0

    @property
    def gains_only_at_the_end(self) -> bool:
        """Whether a positive reward comes only on a step after which nothing more can be paid."""
        return bool(self.ended[self.table.successor[self.table.reward > 0]].all())

    @cached_property
    def order(self) -> Ints | None:
        """The states with successors first, or None if there is a loop."""
        order, _, looping = topological(self.table)
        return order if looping < 0 else None

    @cached_property
    def duration(self) -> float:
        """The sum of the discounts over the steps that count. An error made at each step grows by this."""
        steps = self.horizon or self.depth
        if self.endless:
            return math.inf
        return 1 / (1 - self.discount) if steps is None else float(np.sum(self.discount ** np.arange(steps)))

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        return float(self.table.reward.min()), float(self.table.reward.max())

    @cached_property
    def final_range(self) -> tuple[float, float]:
        """A range that holds 0 and what is paid at the horizon, which is not discounted here."""
        if self.final is None:
            return 0.0, 0.0
        return min(float(self.final.min()), 0.0), max(float(self.final.max()), 0.0)

    @property
    def largest_return(self) -> float:
        """A bound on the size of any return."""
        if self.endless:
            return math.inf
        return max(map(abs, self.reward_range)) * self.duration + max(map(abs, self.final_range))

    @property
    def span(self) -> float:
        """The return span: the width of a range that holds every return."""
        low, high = self.reward_range
        return math.inf if self.endless else (high - low) * self.duration + self.final_range[1] - self.final_range[0]

    @cached_property
    def reward_unit(self) -> Unit | None:
        """The common unit of all that is paid, with decimals read as they were typed."""
        return common_unit(self._payments())

    @cached_property
    def return_unit(self) -> float:
        """A power of 2 of which every return is exactly a multiple. It is 0 with a discount, or if there is none."""
        return binary_unit(self._payments()) if self.discount == 1 else 0.0

    @property
    def has_whole_returns(self) -> bool:
        """Whether every return is an integer that floating point holds with room to spare."""
        largest = max(map(abs, self.reward_range)) * ENDLESS_REACH if self.endless else self.largest_return
        return largest < WHOLE_RANGE and self.return_unit == 1

    def _payments(self) -> Floats:
        return self.table.reward if self.final is None else np.append(self.table.reward, self.final)
