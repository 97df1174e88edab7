"""One policy against its limits: what it is certain to keep to."""

from functools import cached_property

import numpy as np

from cvarlp.evaluation.distribution._means import Means
from cvarlp.evaluation.distribution._plan import plan_of
from cvarlp.evaluation.limited._bans import is_ban, never_adds
from cvarlp.model._model import Model
from cvarlp.policy._controller import Controller
from cvarlp.risk._limits import Limit
from cvarlp.support._rounding import LIMIT_EDGE
from cvarlp.support._task import Task


class Trial:
    """The figures of one policy, in rewards. Each method raises `Fault`, and `Stop`."""

    def __init__(self, model: Model, controller: Controller, task: Task) -> None:
        self.controller, self.plan = controller, plan_of(model, controller)
        self._model, self._task = model, task

    @cached_property
    def means(self) -> Means:
        return Means(self._model, self.plan, self._task)

    def most(self, limit: Limit, cells: int) -> float:
        """A bound that shows the limit to be met, if it is at most `limit.eased`. More `cells` make it closer."""
        model, amounts = self._model, limit.side * self._model.amounts[limit.quantity]
        if limit.level == 0 and never_adds(model, self.plan, amounts):
            return 0.0
        if is_ban(model, limit):
            return max(self.means.upper(amounts, cells), np.finfo(float).tiny)
        # Where amounts of both signs cancel, rounding hides whether their mean is 0.
        return self.means.upper(amounts - LIMIT_EDGE * np.abs(amounts) * (limit.level == 0), cells)
