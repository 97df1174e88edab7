"""The solvers, checked against each other and against the paper's theorems."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvarlp.model._model import Model
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._answer import Answer, conclude
from cvarlp.solvers._default import by_curves
from cvarlp.solvers.grid._methods import Method
from cvarlp.solvers.grid._problem import CertifiedValues, rounded_up
from cvarlp.solvers.grid._proof import GridProof
from cvarlp.solvers.grid._setup import make_problem
from cvarlp.support._task import Task
from cvarlp.support._types import Budgets

AGREEMENT = 1e-7  # Of the return span.


class Run(NamedTuple):
    """One solver's time and error on one rounding."""

    solver: str
    rounding: str
    seconds: float
    iterations: int
    error: float


class Claim(NamedTuple):
    """A check that a `measured` figure is at most its `limit`."""

    name: str
    measured: float
    limit: float

    @property
    def passed(self) -> bool:
        return bool(self.measured <= self.limit)


def verify(
    model: Model, chosen: Sequence[CVaR], bins: int, budgets: Budgets, solver: str | None, task: Task
) -> tuple[list[Run], list[Claim], list[Answer[CVaR]]]:
    """Each solver's run, the checks, and the grid's answer for each objective."""
    methods = {
        "vi": Method("vi"),
        "vi (sparse)": Method("vi", matrix_free=False),
        "pi": Method("pi"),
        "lp": Method("lp", solver=solver),
    }
    problem = make_problem(model, bins, "lower", budgets, task, chosen)
    close = AGREEMENT * problem.span + 16 * problem.rounding_error * problem.duration
    runs, claims, first = [], [], []
    for rounding, rounded in ("lower", problem), ("upper", rounded_up(problem)):
        results: dict[str, CertifiedValues] = {}
        for name, method in methods.items():
            began = time.perf_counter()
            results[name] = result = method.run(rounded, task)
            task.finish(None)
            runs.append(Run(name, rounding, time.perf_counter() - began, result.iterations, result.error))
            if name != "vi":
                difference = float(np.abs(result.values - results["vi"].values).max())
                claims.append(Claim(f"{name} agrees with vi, {rounding} rounding", difference, close))
        first.append(results["vi"])

    step, spread = problem.grid.step, first[1].values - first[0].values
    claims.append(Claim("lower values are under upper values", float(-spread.min()) + 0.0, close))
    # The paper's bound on how far each rounding moves the values. It needs a range that holds every return.
    moved, on_papers_range = model.discount * step * model.duration, not problem.grid.fitted
    if on_papers_range:
        claims.append(Claim("values differ within the paper's bound", float(spread.max()), 2 * moved + close))
    proof = GridProof(problem.model, problem.extremes, problem.grid, *first)
    curves = by_curves(model, list(chosen), None, task)
    task.finish(None)
    answers = [conclude(model, objective, problem.extremes, proof) for objective in chosen]
    for objective, answer in zip(chosen, answers, strict=True):
        grid, curve = answer.bracket, curves.at(objective).bracket
        at = f"alpha {objective.alpha:g}:"
        claims.append(Claim(f"{at} lower <= upper", grid.lower - grid.upper, 0.0))
        apart = max(grid.lower - curve.upper, curve.lower - grid.upper)
        claims.append(Claim(f"{at} the grid and curve brackets overlap", apart, 0.0))
        if on_papers_range and objective.alpha > 0:
            # One step more than the paper's, whose outer maximum runs over all real budgets.
            far = max(curve.lower - grid.lower, grid.upper - curve.upper)
            claims.append(
                Claim(f"{at} each end is within the paper's bound", far, (moved + close) / objective.alpha + step)
            )
    return runs, claims, answers
