"""The recursion for the CVaR. H is the least ``E max(0, C - b) + premium * E C`` of the total cost C."""

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._table import first_largest
from cvarlp.policy._controller import Rule
from cvarlp.solvers.whole_costs._arrange import arrange
from cvarlp.solvers.whole_costs._costs import Costs
from cvarlp.solvers.whole_costs._recursion import Recursion, Terms
from cvarlp.solvers.whole_costs._sweeps import Form
from cvarlp.support._rounding import LAYER_SLACKS, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

_BY_MEANS = 1e7  # Outcomes times layers. With more, a tie goes to the risk-neutral action, which is quicker.


class Shortfalls(Recursion):
    """The recursion in which H is ``base - b`` for b up to 0, with `base` the best mean cost and its premium."""

    def __init__(self, model: Model, costs: Costs, mean: Floats, premium: float, layers: float, task: Task) -> None:
        """About so many `layers` will be needed."""
        self._model, self._costs = model, costs
        table = model.table._replace(reward=costs.cost)
        base = np.where(costs.ended, 0.0, (1 + premium) * np.maximum(costs.prize - mean / costs.unit, 0.0))
        q = table.expected((1 + premium) * table.reward + base[table.successor])
        self._neutral = neutral = first_largest(-q, table.pairs)
        self._error = LAYER_SLACKS * allowance(table.width, float(base.max()) + (1 + premium) * costs.prize)
        self._error += float(np.abs(q[neutral] - base).max())
        table, order, blocks = arrange(table, costs.ended, model.start > 0)
        form = Form(
            chance=False, slope=1.0, ceiling=np.inf, at_end=0.0, floor=0.0, rising=False, ends_at_zero=not premium
        )
        paid = premium * table.expected(table.reward)
        terms = Terms(form, model.start, base, neutral, neutral, paid, 0 * paid)
        by_means = not premium and len(table.reward) * layers <= _BY_MEANS
        super().__init__(table, order, blocks, terms, task, by_means=by_means)

    @property
    def error(self) -> float:
        """In units, the most by which any value so far differs from its backup, or from that of the policy."""
        return self._error + self.residual

    def rule(self) -> Rule:
        """The policy so far. Its thresholds lie halfway between whole budgets."""
        size, costs, (state, layer, pair) = self._model.size, self._costs, self.switches()
        state = np.append(np.arange(size), state)
        threshold = np.append(np.full(size, -np.inf), (layer - 0.5 - costs.prize) * costs.unit)
        order, rows = np.argsort(state, kind="stable"), np.append(0, np.cumsum(np.bincount(state)))
        action = self._model.table.action[np.append(self._neutral, pair)[order]]
        return Rule(rows, threshold[order], action, np.ones(len(order)))
