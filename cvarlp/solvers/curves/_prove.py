"""The solver's entry point, which chooses a way to refine by the model's structure."""

from collections.abc import Sequence

import numpy as np

from cvarlp.model._model import Model
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._ties import is_small
from cvarlp.solvers.curves import _value_iteration
from cvarlp.solvers.curves._goal import Goal
from cvarlp.solvers.curves._policy_iteration import policy_iteration
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.solvers.curves._refiner import Refiner
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.support._task import Task

_EXACT_CELLS = 2e7  # Steps times states times integer returns, up to which the default is to be exact.
_MANY = 2000  # Nodes.
_SLOW_LAG = 20.0  # Where news takes more sweeps than this, solving is quicker than sweeping.


def prove(model: Model, extremes: Extremes, objectives: Sequence[CVaR], goal: Goal, task: Task) -> CurveProof | None:
    """Refine until the goal is met, nothing more is gained, or the task is stopped."""
    refiner = None
    with task.guard():
        task.check()
        refiner = Refiner(model, extremes, min(objectives), task)
        goal.review(refiner.proof())
        if refiner.network.integer and goal.tol is None and model.layers * model.size * model.span <= _EXACT_CELLS:
            _value_iteration.exact_pass(refiner)
            goal.review(refiner.proof())
        if not goal.met:
            _refine(refiner, goal)
    return _with_leeway(refiner.proof(), goal, min(objectives)) if refiner else None


def _with_leeway(proof: CurveProof, goal: Goal, objective: CVaR) -> CurveProof:
    """Spend what is left of the tolerance on the mean.

    Where the tail is as good as safe, the curves differ only by their errors, and those would choose the actions.
    """
    model = proof.model
    if not goal.met or objective.mean_weight or model.discount == 1 or is_small(model):
        return proof
    spare = min(0.9 * (goal.target - goal.gap), goal.gap / 2)
    relaxed = proof.relaxed(max(spare, 0.0) * objective.alpha / model.duration)
    ends = (goal.ends(relaxed, other) for other in goal.objectives)
    return relaxed if all(upper - lower <= goal.allowed(lower, upper) for lower, upper in ends) else proof


def _refine(refiner: Refiner, goal: Goal) -> None:
    visited = refiner.walk(min(goal.gap, goal.size), 1e-6 * goal.target / goal.gap)
    goal.steps = max(float(visited.visits.sum()) * refiner.duration / refiner.steps, 1.0)
    if refiner.acyclic:
        _value_iteration.induction(refiner, goal)
        return
    visited = refiner.weighty(visited, 0.01 * goal.target)
    # A solve is as fine at every node, and sweeps only where the visits are. `evenly` is 1 if all have as many.
    evenly = np.mean(np.cbrt(visited.visits)) ** 1.5 / np.sqrt(np.mean(visited.visits)) if len(visited.nodes) else 1.0
    uneven = len(visited.nodes) > _MANY and evenly < 0.5
    # With no discount, a residual does not say how far to move a solve's curves.
    if len(visited.nodes) and not refiner.model.endless and refiner.lag(visited) > _SLOW_LAG * (2.5 if uneven else 1):
        policy_iteration(refiner, goal, visited)
    _value_iteration.iteration(refiner, goal)
