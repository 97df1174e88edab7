"""The default method: the extremes first, then the recursion over whole costs if it suits, or else the curves."""

import numpy as np

from cvarlp.model._model import Model
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._answer import Answer, conclude
from cvarlp.solvers._proof import Proof
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.solvers.curves._prove import prove
from cvarlp.solvers.curves._tolerance import Tolerance
from cvarlp.solvers.extremes._extremes import Extremes, solve_extremes
from cvarlp.solvers.whole_costs._prove import prove as by_whole_costs
from cvarlp.support import _arguments
from cvarlp.support._task import Task

_FINE = 1e-5  # Of the return span. A tolerance under this needs the best mean of far states too.


def by_curves(
    model: Model,
    chosen: list[CVaR],
    tol: float | None,
    task: Task,
    extremes: Extremes | None = None,
    near: CurveProof | None = None,
) -> Answer[CVaR]:
    """The answer for the first of the `chosen` objectives, by the default method: whole costs, or else the curves.

    The task is stopped unless each of them comes within the tolerance. Raises `SolveError` if there is no bracket at
    all. Solves of one model may share their `extremes`, and start from the proof of a `near` objective.
    """
    tol = None if tol is None else _arguments.positive("tol", tol)
    core, inner = model.core, [o for o in chosen if not (o.is_mean or o.is_sure)]
    everywhere = tol is not None and tol < _FINE * core.span
    with task.guard():
        extremes = extremes or solve_extremes(core, task, everywhere=everywhere, sure=any(o.is_sure for o in chosen))
    if extremes is None:
        task.finish(None, " (there is no bracket yet)")
    assert extremes is not None
    tolerance = Tolerance(core, extremes, inner, tol, task)
    proof: Proof[CVaR] | None = None
    if inner and (model.endless or model.goal is not None):
        proof = by_whole_costs(core, extremes, inner, tol, task)
        if proof is not None and task.reason is None:
            tolerance.noise = conclude(model, min(inner), extremes, proof).gap
    refined = False
    if inner and proof is None:
        proof = prove(core, extremes, inner, tolerance, task, near=near)
        refined = proof is not None
    answers = [conclude(model, o, extremes, proof) for o in chosen]
    for answer in answers:
        wanted = tolerance.allowed(*answer.bracket[:2])
        if not answer.gap <= wanted or answer.gap == np.inf:
            task.stop(tolerance.unreachable(wanted, answer.gap, refined and answer.objective in inner))
    return answers[0]
