"""A policy, numbered for the model that it is played on, and the ways in which it can fail there."""

from typing import NamedTuple

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._table import owners
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller
from cvarlp.support._jit import loop
from cvarlp.support._ragged import count_up_to
from cvarlp.support._types import Floats, Ints

MISSING = -1  # In place of a pair: the policy has no action that the model offers.
IDLE = -2  # From here the policy goes round for ever, and nothing is paid.


class Plan(NamedTuple):
    """A `Rule` whose entries name the model's pairs.

    The row is ``step * stride + state``, so `stride` is 0 for a policy that ignores the step.
    """

    rows: Ints
    threshold: Floats
    pair: Ints
    probability: Floats
    stride: int
    tracker: Tracker
    budget: float

    @property
    def remembers(self) -> bool:
        """Whether the budget ever decides anything."""
        return bool(np.isfinite(self.threshold).any())


class Choices(NamedTuple):
    """Choice i is the one draw among the entries ``entries[i] : entries[i + 1]``, for budgets in [low, high).

    Row r has the choices ``rows[r] : rows[r + 1]``.
    """

    rows: Ints
    entries: Ints
    low: Floats
    high: Floats

    @staticmethod
    def of(plan: Plan) -> "Choices":
        begins = np.append(True, plan.threshold[1:] != plan.threshold[:-1])
        begins[plan.rows[:-1]] = True
        first = np.flatnonzero(begins)
        rows, low = np.searchsorted(first, plan.rows), plan.threshold[first]
        high = np.append(low[1:], np.inf)
        high[rows[1:] - 1] = np.inf
        return Choices(rows, np.append(first, len(begins)), low, high)


class Fault(Exception):
    """In `state` the policy is "stuck", meets a "dead end", or goes round for ever: "idle", "losing" or "earning".

    Unless the fault is `certain`, it lies on a path that the budget may rule out.
    """

    def __init__(self, kind: str, state: int, certain: bool = True) -> None:
        super().__init__(kind, state, certain)
        self.kind, self.state, self.certain = kind, int(state), certain


def plan_of(model: Model, controller: Controller) -> Plan:
    """For a controller whose states and actions are numbered as the model's are."""
    rule, table = controller.rule, model.table
    state = owners(rule.rows) % model.size
    forced = table.resting() | (table.action[table.pairs[:-1]] < 0)
    pair = np.where(forced[state], table.pairs[state], table.find_pairs(state, rule.action))
    # One layout of each array, so that the kernels are compiled once.
    rows, threshold, probability = (np.array(column) for column in (rule.rows, rule.threshold, rule.probability))
    stride = model.size if controller.horizon else 0
    return Plan(rows, threshold, pair, probability, stride, controller.tracker, float(controller.budget))


@loop
def entries_at(plan: Plan, row: int, budget: float) -> tuple[int, int]:
    """The entries that share the draw at this budget."""
    last = count_up_to(plan.threshold, plan.rows[row], plan.rows[row + 1], 1, budget)
    first = last - 1
    while first > plan.rows[row] and plan.threshold[first - 1] == plan.threshold[first]:
        first -= 1
    return first, last
