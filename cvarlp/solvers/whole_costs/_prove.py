"""The solver's entry point, which declines a model that it would be slow or inexact on."""

import math
from collections.abc import Sequence

import numpy as np

from cvarlp.model._model import Model
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.solvers.whole_costs._costs import Costs, find_costs
from cvarlp.solvers.whole_costs._proof import WholeCostProof
from cvarlp.solvers.whole_costs._recursion import TooManyLayers
from cvarlp.solvers.whole_costs._shortfall import Shortfalls
from cvarlp.support._rounding import MOST_LAYERS, allowance
from cvarlp.support._task import Task

_COARSE = 64  # Units in a typical cost, up to which layers are about as few as a curve's knots.
_QUICK = 5e8  # Outcomes times layers. So little is worth doing for an exact answer, whatever the unit.
_PER_LAYER = 500  # Outcomes that take as long as a layer's own upkeep, in the solve and in the check.
_PATIENT = 3e10  # The same, for a tolerance that curves would take longer to reach.
_FINE = 1e-6  # Of the mean: such a tolerance.
_REMOTE = 10  # Times the mean at the start: the mean of a state whose rounding curves may avoid.
_EXACT = 1e-5  # Of the mean: the most that rounding may come to.


def prove(
    model: Model, extremes: Extremes, objectives: Sequence[CVaR], tol: float | None, task: Task
) -> WholeCostProof | None:
    """The proof for a model of whole costs, or None if the model is better left to the curves.

    The work goes on until no later budget can be the best, or the task is stopped.
    """
    least, costs = min(objectives), find_costs(model)
    if costs is None or not _suits(model, extremes, costs, least.alpha, tol, task):
        return None
    layers = _layers(model, extremes, costs, least.alpha)[1]
    recursion = Shortfalls(model, costs, extremes.mean.middle[0], least.premium, layers, task)
    resting, parts, count, best = model.at_start(costs.ended), [], 0, math.inf

    def run(_: int) -> None:
        nonlocal count, best
        for values in recursion.at_start():
            budgets = count + np.arange(len(values))
            parts.append(values + resting * (np.maximum(costs.prize - budgets, 0) + least.premium * costs.prize))
            count, best = count + len(values), min(best, (budgets + parts[-1] / least.alpha).min(initial=math.inf))
            reach = best - least.premium * parts[0][0] / (1 + least.premium) / least.alpha
            if count > reach:
                return
            ends = (
                model.sign * costs.unit * (costs.prize - (1 - least.mean_weight) * c)
                for c in (best, best - reach + count)
            )
            task.show("bracket [{:.7g}, {:.7g}]".format(*sorted(ends)))

    try:
        with task.guard():
            task.map(run, [0])
    except TooManyLayers:
        return None
    if not parts:
        return None
    return WholeCostProof(
        model, extremes, costs.unit, costs.prize, np.concatenate(parts), recursion.error, recursion.rule()
    )


def _layers(model: Model, extremes: Extremes, costs: Costs, alpha: float) -> tuple[float, float]:
    """A typical total cost, and about how many layers are needed. Its tail is at worst about exponential."""
    typical = max(costs.prize - model.at_start(extremes.mean.lower[0]) / costs.unit, 1.0)
    return typical, typical * (1 + math.log(1 / alpha))


def _suits(model: Model, extremes: Extremes, costs: Costs, alpha: float, tol: float | None, task: Task) -> bool:
    """Whether the recursion would be quick and exact enough."""
    mean, (typical, layers) = costs.prize - extremes.mean.lower[0] / costs.unit, _layers(model, extremes, costs, alpha)
    noise = allowance(model.table.width, float(mean.max())) * extremes.duration(model) / alpha
    memory = 16 * model.size * min(float(costs.cost.max()), layers)
    # Curves count the rounding of the states that they refine alone, which only helps if others have far larger costs.
    rough = noise > _EXACT * typical / 30 and mean.max() > _REMOTE * typical
    if layers > MOST_LAYERS or rough or memory > task.max_memory:
        return False
    work = _PATIENT if tol is not None and tol < _FINE * typical * costs.unit else _QUICK
    paid = costs.cost[costs.cost > 0]
    return layers * (len(costs.cost) + _PER_LAYER) <= work or not len(paid) or bool(np.median(paid) <= _COARSE)
