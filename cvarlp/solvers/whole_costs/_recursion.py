"""The recursion ``H(s, b) = min_a sum p * (premium * cost + H(s', b - cost))``, one budget b after another.

H is the least ``E max(0, C - b) + premium * E C`` of the total cost C. For b up to 0 it is ``base - b``. Free steps
stay within a layer, so states on a free loop are swept until they settle.
"""

from collections.abc import Iterator

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._table import first_largest
from cvarlp.policy._controller import Rule
from cvarlp.solvers.extremes._estimate import BATCH
from cvarlp.solvers.whole_costs._arrange import arrange
from cvarlp.solvers.whole_costs._costs import Costs
from cvarlp.solvers.whole_costs._sweeps import COUNTERS, SWITCH, CostTable, RecursionState, SweepLayout, advance
from cvarlp.support._rounding import LAYER_SLACKS, MOST_LAYERS, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

_BYTES_PER_SWITCH = 120  # Until it is in a policy's table.


class TooManyLayers(Exception):
    """The signal that the layers would pass the memory limit, or `MOST_LAYERS`."""


class Recursion:
    """The recursion on one model. A layer holds the values of all states at one whole budget."""

    def __init__(self, model: Model, costs: Costs, mean: Floats, premium: float, task: Task) -> None:
        self._task, self._model, self._costs = task, model, costs
        table = model.table._replace(reward=costs.cost)
        base = np.where(costs.ended, 0.0, (1 + premium) * np.maximum(costs.prize - mean / costs.unit, 0.0))
        q = table.expected((1 + premium) * table.reward + base[table.successor])
        self._neutral = first_largest(-q, table.pairs)
        self._rounding = LAYER_SLACKS * allowance(table.width, float(base.max()) + (1 + premium) * costs.prize)
        self._residual = float(np.abs(q[self._neutral] - base).max())
        table, self._order, blocks = arrange(table, costs.ended, model.start > 0)
        self._pair = table.action
        base, neutral = base[self._order], table.pairs[:-1] + (self._neutral - model.table.pairs[:-1])[self._order]
        pairs, outcomes, successor = (a.astype(np.uint32) for a in (table.pairs, table.outcomes, table.successor))
        offset = table.successor - len(base) * np.minimum(table.reward, MOST_LAYERS).astype(np.int64)
        paid = premium * table.expected(table.reward)
        steps = CostTable(pairs, outcomes, successor, table.probability, table.reward, offset, paid)
        tie = allowance(table.width, 1.0)
        self._layout = SweepLayout(steps, base, neutral, blocks, float(table.reward.max()), tie, premium == 0)
        switches = np.empty(len(base) + 1024, SWITCH)
        counters = np.zeros(1, COUNTERS)
        counters["layer"] = 1  # Layer 0 is the base.
        self._counters = counters[0]
        self._progress = RecursionState(base, neutral.copy(), switches, counters, task.halt)

    @property
    def error(self) -> float:
        """In units, the most by which any value so far differs from its backup, or from that of the policy."""
        return self._rounding + self._residual + float(self._counters["residual"])

    def at_start(self) -> Iterator[Floats]:
        """The start's H at the budgets from 0 on, a few at a time. Start states that have ended are left out."""
        starts = np.flatnonzero(self._model.start[self._order])
        weights = self._model.start[self._order][starts]
        yield np.array([weights @ self._layout.base[starts]])
        while True:
            self._task.check()
            first = int(self._counters["layer"])
            count = max(min(first // 16, BATCH // len(self._layout.steps.cost)), 1)
            self._make_room(first + count)
            values = np.empty(count)
            advance(self._layout, self._progress, starts, weights, values)
            yield values[: self._counters["layer"] - first]

    def rule(self) -> Rule:
        """The policy so far. Its thresholds lie halfway between whole budgets."""
        size, costs, table = self._model.size, self._costs, self._model.table
        switches = self._progress.switches[: self._counters["switches"]]
        state, layer, pair = switches["state"], switches["layer"], switches["pair"]
        state = np.append(np.arange(size), self._order[state])
        threshold = np.append(np.full(size, -np.inf), (layer - 0.5 - costs.prize) * costs.unit)
        order, rows = np.argsort(state, kind="stable"), np.append(0, np.cumsum(np.bincount(state)))
        action = table.action[np.append(self._neutral, self._pair[pair])[order]]
        return Rule(rows, threshold[order], action, np.ones(len(order)))

    def _make_room(self, until: int) -> None:
        """Grow the arrays to hold the layers before `until`.

        The ring reaches back as far as the largest cost, and so has not wrapped yet if it has to grow.
        """
        if until > MOST_LAYERS:
            raise TooManyLayers
        ring, switches, used = self._progress.ring, self._progress.switches, self._counters["switches"]
        size = len(self._order)
        length = 1 << (size * int(min(max(self._layout.deepest, 1) + 1, until)) - 1).bit_length()
        room = len(switches) if used + size <= len(switches) else 2 * len(switches)
        if 12 * length + _BYTES_PER_SWITCH * (used + size) > self._task.max_memory:
            raise TooManyLayers
        if length > len(ring):
            self._progress = self._progress._replace(ring=np.pad(ring, (0, length - len(ring))))
        if room > len(switches):
            self._progress = self._progress._replace(switches=np.resize(switches, room))
