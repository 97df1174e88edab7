"""Choosing, among initial budgets that attain the same objective, the one with the better mean."""

from copy import copy
from dataclasses import replace

import numpy as np

from cvarlp.evaluation._judge import Judge
from cvarlp.evaluation.distribution._plan import plan_of
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._answer import Answer
from cvarlp.solvers._proof import Bracket
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.solvers.grid._proof import GridProof
from cvarlp.solvers.whole_costs._proof import WholeCostProof
from cvarlp.support._task import Task

_TIED = 1e-9  # Of the size of the budgets and the objective: values that differ by no more are taken for equal,
_APART = 1e-3  # and budgets that differ by less than this share of the way from the tail to the mean, for one.
_LEVEL = 1e-6  # The steepest slope between two tied budgets. The round top of a smooth curve is no tie.
_MOST = 8  # Budgets that are compared.
_EFFORT = 0.2  # Of the usual work of following every path.


def best_of_ties(answer: Answer[CVaR], tol: float | None, task: Task) -> Answer[CVaR]:
    """The answer from the tied budget with the best mean. Its lower bound may be less by rounding. Raises `Stop`."""
    proof, chosen, (lower, upper, budget) = answer.proof, answer.objective, answer.bracket
    if chosen.is_mean or chosen.is_sure or not np.isfinite(lower):
        return answer
    if isinstance(proof, CurveProof):
        budgets = proof.at_start[0].budgets
        values = proof.at_start[0].values / chosen.alpha - budgets
    elif isinstance(proof, WholeCostProof):
        budgets = (np.arange(len(proof.values)) - proof.prize) * proof.unit
        values = -proof.unit * proof.values / chosen.alpha - budgets
    elif isinstance(proof, GridProof):
        values = proof.attained(chosen)
        budgets = proof.grid.origin + proof.grid.step * np.arange(len(values))
    else:
        return answer
    noise, mean = _TIED * (abs(lower) + np.abs(budgets)), answer.model.core.at_start(answer.extremes.mean.upper[0])
    distance = np.abs(budgets - budget)
    is_level = values >= values.max() - np.minimum(noise, _LEVEL * distance)
    tied = np.flatnonzero(is_level & (distance > _APART * abs(mean - lower) + noise))
    rivals = []
    for knot in tied[np.unique(np.linspace(0, len(tied) - 1, min(len(tied), _MOST)).astype(int))].tolist():
        on_grid = lower - float(values.max() - values[knot])  # A grid's allowance is the same at every budget.
        least = on_grid if isinstance(proof, GridProof) else _from_knot(proof, chosen, knot).lower
        # Both sides of the curves' rounding count, which the best sure return is spared.
        if least >= lower - max(noise[knot], _TIED * abs(mean)) / chosen.alpha and upper - least <= (tol or np.inf):
            rivals.append(
                replace(answer, source="proof", bracket=Bracket(min(least, lower), upper, float(budgets[knot])))
            )
    if not rivals:
        return answer
    best, most = answer, -np.inf
    for rival in answer, *rivals:
        judge = Judge(answer.model, plan_of(answer.model, rival.controller), task, _EFFORT)
        judge.narrow_mean(None, task, 0.0)
        if judge.mean > most:
            best, most = rival, judge.mean + _TIED * abs(judge.mean)
    return best


def _from_knot(proof: CurveProof | WholeCostProof, chosen: CVaR, knot: int) -> Bracket:
    """The bracket of the proof whose lower side has no other budget to start from."""
    if isinstance(proof, WholeCostProof):
        return replace(proof, values=np.where(np.arange(len(proof.values)) == knot, proof.values, np.inf)).bracket(
            chosen
        )
    narrowed, (lower, upper) = copy(proof), map(copy, proof.at_start)
    lower.budgets, lower.values = lower.budgets[knot : knot + 1], lower.values[knot : knot + 1]
    vars(narrowed)["at_start"] = lower, upper
    return narrowed.bracket(chosen)
