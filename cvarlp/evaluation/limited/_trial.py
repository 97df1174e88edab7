"""One policy against its limits: what it is certain to keep to, and what it is certain to reach. All is in rewards."""

import math
from functools import cached_property

import numpy as np

from cvarlp.evaluation._judge import Judge
from cvarlp.evaluation.distribution._ending import choice_table, remainder, with_idling
from cvarlp.evaluation.distribution._means import Means
from cvarlp.evaluation.distribution._plan import IDLE, plan_of
from cvarlp.evaluation.distribution._walk import LEFT, Pace, stops_of
from cvarlp.evaluation.limited._bans import is_ban, never_adds, no_path_adds
from cvarlp.evaluation.limited._curves import Sum, upper_bound
from cvarlp.evaluation.limited._flow import flow_of, still_states
from cvarlp.model._components import Graph, end_components
from cvarlp.model._model import Model
from cvarlp.policy._controller import Controller
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._limits import Limit
from cvarlp.support._rounding import CLIP_MARGIN, LIMIT_EDGE, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

FIRST_CELLS, _MOST_GROWTH, _MOST_CELLS = 512, 64.0, 2**31
_BINS = 256  # Of a flow.
_AIM = 1.5  # The error that curves aim at, over the doubt that is wanted. They use about half of it.
_EFFORT = 0.2  # Of the usual work of following every path.
_WORK = 2e10  # For one figure.
_PACE = Pace(1e-16, 3e5, False)  # About that of `Means`.


class Trial:
    """A policy that is judged as `evaluate` does it. Each method raises `Fault`, and `Stop`."""

    def __init__(self, model: Model, controller: Controller, task: Task) -> None:
        self.controller, self.plan = controller, plan_of(model, controller)
        self._model, self._task = model, task

    @cached_property
    def means(self) -> Means:
        return Means(self._model, self.plan, self._task)

    @property
    def is_exact(self) -> bool:
        """Whether the policy's budgets can all be followed."""
        return self.means.is_exact(FIRST_CELLS) and not self._outlasts_cells

    @cached_property
    def _outlasts_cells(self) -> bool:
        """Whether some paths are left, however light, of which cells of budget cannot bound the rest.

        A cell that holds a threshold has the choices of both sides, and together those may go round a free loop.
        """
        model = self._model
        if not (model.endless and self.plan.remembers) or model.has_whole_returns:
            return False
        plan = with_idling(model, self.plan, self._task)
        table = choice_table(model, plan)[1]
        free = ~np.logical_or.reduceat(table.reward != 0, table.outcomes[:-1]) & ~table.resting()[table.pair_state]
        if not end_components(Graph.of(table), free)[0].any():
            return False
        return bool((stops_of(model, plan, _PACE, self._task).paths["fate"] == LEFT).any())

    def estimate(self, amounts: Floats, finer: int = 1) -> float:
        """The likely mean total of some amounts, by outcome, from budgets that are so many times `finer` than usual."""
        return self.means.estimate(amounts, finer * FIRST_CELLS)

    def cells_for(self, amounts: Floats, doubt: float) -> int:
        """How many cells it takes to bound that mean to within about a `doubt`."""
        if self.is_exact:
            return FIRST_CELLS
        more = (self.means.upper(amounts, FIRST_CELLS) - self.estimate(amounts)) / max(doubt, 1e-300)
        return min(math.ceil(FIRST_CELLS * min(max(more, 1.0), _MOST_GROWTH)), self.means.most_cells)

    def most(self, limit: Limit, cells: int) -> float:
        """A figure that shows the limit to be met, if it is at most `limit.eased`. More `cells` make it closer."""
        model, amounts = self._model, limit.side * self._model.amounts[limit.quantity]
        if limit.level == 0 and never_adds(model, self.plan, amounts):
            return 0.0
        if is_ban(model, limit):  # Following every path may show that no breach lies at a budget which the policy has.
            is_kept = no_path_adds(model, self.plan, amounts, self._task)
            return 0.0 if is_kept else max(self.estimate(amounts), math.ulp(0.0))
        # Where amounts of both signs cancel, rounding hides whether their mean is 0.
        return self._upper(amounts - LIMIT_EDGE * np.abs(amounts) * (limit.level == 0), cells, limit.level)

    def value(self, objective: CVaR, within: float, enough: float = math.inf) -> float:
        """A lower bound on the policy's objective, which aims to be `within` so much of it, or else `enough`."""
        judge, (alpha, weight), terms = Judge(self._model, self.plan, self._task, _EFFORT), objective, []
        for tail, share in (alpha, 1 - weight), (1.0, weight):
            if share:
                self._task.child().attempt(lambda task: judge.narrow_tail(tail, within, task, _WORK, one_sided=True))  # noqa: B023
                terms.append(share * judge.tail_mean(tail)[0])
        return float(sum(terms) - allowance(0, sum(map(abs, terms))))

    def _upper(self, amounts: Floats, cells: int, enough: float) -> float:
        return self.means.upper(amounts, cells)


class CurveTrial(Trial):
    """A policy with too many budgets to follow, which is judged by curves of its own.

    A bound on a mean total aims at an error of its size over the `cells`. Curves need a first bound to start from, so
    a figure that has none is left to `Trial`.
    """

    def __init__(self, model: Model, controller: Controller, task: Task) -> None:
        super().__init__(model, controller, task)
        self._played = with_idling(model, self.plan, task)
        self._flow = flow_of(model, self._played, _BINS, task)

    @staticmethod
    def suits(controller: Controller) -> bool:
        """Whether the budget decides anything, is on no grid, and starts within its range."""
        grid, low, high = controller.tracker
        remembers = np.isfinite(controller.rule.threshold).any()
        return bool(remembers and not grid.top and low <= controller.budget <= high and low < high)

    @property
    def is_exact(self) -> bool:
        return False

    def estimate(self, amounts: Floats, finer: int = 1) -> float:
        flow = self._flow if finer == 1 else flow_of(self._model, self._played, finer * _BINS, self._task)
        return float(flow.uses @ self._model.table.expected(amounts))

    def cells_for(self, amounts: Floats, doubt: float) -> int:
        if self._sum_of(amounts) is None:
            return super().cells_for(amounts, doubt)
        return math.ceil(min(self._size(amounts) / max(_AIM * doubt, 1e-300), _MOST_CELLS))

    def value(self, objective: CVaR, within: float, enough: float = math.inf) -> float:
        """The same, from the policy's first budget z: ``E min(0, R + z) / alpha - z`` is at most its CVaR."""
        model, (alpha, weight), budget = self._model, objective, self.plan.budget
        if objective.is_mean or (lost := self._sum_of(-objective.premium * model.table.reward)) is None:
            return super().value(objective, within)
        final = lost.final if model.final is None else -objective.premium * model.final
        error, least = _AIM * within * alpha / (1 - weight), alpha * (enough / (1 - weight) + budget)
        lost = lost._replace(final=final, loss=self._loss)
        most = upper_bound(model, self.plan, self._flow, lost, error, -least, self._task)
        return (1 - weight) * (-most / alpha - budget - allowance(0, abs(most) / alpha + abs(budget)))

    def _upper(self, amounts: Floats, cells: int, enough: float) -> float:
        if (total := self._sum_of(amounts)) is None:
            return super()._upper(amounts, cells, enough)
        return upper_bound(self._model, self.plan, self._flow, total, self._size(amounts) / cells, enough, self._task)

    @cached_property
    def _loss(self) -> float:
        return remainder(self._model, self._played, self._task).loss

    def _size(self, amounts: Floats) -> float:
        return self.estimate(np.abs(amounts)) or float(np.abs(amounts).max()) or 1.0

    def _sum_of(self, amounts: Floats) -> Sum | None:
        """The sum of some amounts, with a first bound. In an endless model that is a multiple of the losses."""
        model, table, pairs, loss = self._model, self._model.table, self.plan.pair, self._loss
        paid = table.expected(amounts) + allowance(table.width, table.expected(np.abs(amounts)))
        pairs = pairs[(pairs >= 0) & (paid[pairs] > 0) & ~still_states(model)[table.pair_state[pairs]]]
        most = float(paid[pairs].max(initial=0.0)) * model.duration
        if model.endless:
            losses = table.expected(np.maximum(-table.reward, 0.0))[pairs]
            if (self._played.pair == IDLE).any() or not losses.all():
                return None
            most = float((paid[pairs] / losses).max(initial=0.0)) * loss
        return Sum(paid, np.zeros(model.size), most * (1 + CLIP_MARGIN))
