"""The entry point to every model-based method."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from cvarlp.model._mdp import MDP, model_of
from cvarlp.model._model import Model
from cvarlp.risk._arguments import given_objective, objectives, tail_mass
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._limits import limits_of
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.solution._solution import Solution, solution_for
from cvarlp.solution._tied import best_of_ties
from cvarlp.solvers._answer import Answer, conclude
from cvarlp.solvers._default import by_curves
from cvarlp.solvers.grid import _proof
from cvarlp.solvers.grid._methods import GRID_METHODS, Method
from cvarlp.solvers.grid._problem import ACCURACY, DEFAULT_BINS
from cvarlp.solvers.grid._setup import make_problem
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task
from cvarlp.support._types import Budgets
from cvarlp.tradeoffs._target import by_layers
from cvarlp.tradeoffs._under_limits import solve_under_limits

METHODS = ("curve", *GRID_METHODS)


def solve(
    mdp: MDP,
    alpha: float | Iterable[float] | None = None,
    *,
    confidence: float | Iterable[float] | None = None,
    objective: CVaR | Target | VaR | None = None,
    method: str | None = None,
    tol: float | None = None,
    bins: int | None = None,
    budgets: Budgets = None,
    mean_weight: float = 0.0,
    mean_at_most: Mapping[str, float] | None = None,
    mean_at_least: Mapping[str, float] | None = None,
    solver: str | None = None,
    warm_start: bool = True,
    time_limit: float | None = None,
    threads: int | None = None,
    max_memory: float = _arguments.MAX_MEMORY,
    progress: bool = False,
) -> Solution:
    """Find the policy with the best static CVaR, or the best of another objective, and a bracket on that value.

    Parameters
    ----------
    mdp : MDP
        The model, from `read` or a `from_*` function.
    alpha : float or list of float
        The tail mass: 0 is the worst case, 1 the mean. Several share one solve; the result is at the
        first, and `Solution.at` gives the others.
    confidence : float or list of float
        In place of alpha: ``1 - alpha``. A "95% CVaR" is ``confidence=0.95``.
    objective : CVaR, Target or VaR, optional
        In place of alpha: one of the objectives in `cvarlp.risk`. A `Target` or a `VaR` needs a model with no
        discount, and has a method of its own, which takes none of the grid's options.
    method : {"curve", "vi", "pi", "lp"}, optional
        Curves, or value iteration, policy iteration or the LP on a grid. The default is "curve",
        or "vi" if `bins` or `budgets` is given.
    tol : float, optional
        For curves, the widest ``upper - lower`` to accept. The default is 1e-4 of the answer's size,
        or, for answers near 0, 1e-7 of the rewards of a typical episode. A `Target` or a `VaR` is exact
        where rewards have a common unit; elsewhere the default is 0.001 for a chance, and 1e-3 of a VaR's size.
    bins : int, optional
        For a grid, the even number of intervals; 5,000 by default.
    budgets : "fitted" or (low, high), optional
        For a grid, its range. "fitted" spends the bins where decisions are made. It is the default, except that a
        model with a discount and no horizon gets the paper's range, which holds every return.
    mean_weight : float
        Optimise ``mean_weight * mean + (1 - mean_weight) * CVaR``.
    mean_at_most, mean_at_least : dict, optional
        Limits on the mean totals of the model's quantities, such as ``{"co2": 25}``. The policy is certain to meet
        them, and is randomised where it has to be. The default method takes one limit, and its default `tol` is 2e-3 of
        the answer's size if the policy has too many budgets to follow. "lp" takes any number, on 500 bins by default.
    solver : str, optional
        For "lp", a cvxpy solver to use in place of highspy.
    warm_start : bool
        Whether "pi" and highspy start from the policy of value iteration.
    time_limit : float, optional
        In seconds, for the whole call.
    threads : int, optional
        All cores by default. Results do not depend on it.
    max_memory : float
        In bytes; 4 GiB by default.
    progress : bool
        Show the bracket so far, if standard error is a terminal.

    Raises
    ------
    ConstraintError
        If no policy meets the limits. It says what can be met.
    SolveError, Interrupted
        If a limit or Ctrl-C ends the work. Their `solution` is valid, though wider than asked. A model
        with discount 1 and loops has none until its best mean is known.

    Examples
    --------
    >>> import cvarlp
    >>> solution = cvarlp.solve(cvarlp.gallery.crater(), alpha=0.05, tol=1e-4)
    >>> round(solution.lower, 3), round(solution.at(0.5).lower, 3)
    (-9.921, -7.477)
    """
    model = model_of(mdp)
    if objective is not None:
        objective = given_objective(objective, alpha=alpha, confidence=confidence, mean_weight=mean_weight or None)
    limits = limits_of(mdp.quantities, mean_at_most, mean_at_least)
    if isinstance(objective, Target | VaR):
        if limits:
            raise ModelError(f"limits are for the CVaR and the mean; a {type(objective).__name__} takes none")
        for name, value in ("method", method), ("bins", bins), ("budgets", budgets), ("solver", solver):
            if value is not None:
                raise ModelError(
                    f"{name} is for the CVaR; a {type(objective).__name__} has one method, which tol steers"
                )
        with Task(time_limit, progress, threads, max_memory) as task:
            return _finished(solution_for(mdp, "layers", by_layers(mdp, objective, tol, task)), task)
    if objective is not None:
        alpha, mean_weight = objective
    chosen = objectives(tail_mass(alpha, confidence), mean_weight)
    method = ("curve" if bins is None and budgets is None else "lp" if limits else "vi") if method is None else method
    _arguments.one_of("method", method, METHODS)
    for name, value in ("bins", bins), ("budgets", budgets), ("solver", solver):
        if method == "curve" and value is not None:
            raise ModelError(f"{name} is for the grid methods, not for the curve method")
    if method != "curve" and tol is not None:
        raise ModelError("tol is for the curve method; on a grid, bins sets the accuracy")
    with Task(time_limit, progress, threads, max_memory) as task:
        if limits:
            return _finished(solve_under_limits(mdp, chosen, limits, method, tol, bins, budgets, solver, task), task)
        if method == "curve":
            answer = by_curves(model, chosen, tol, task)
        else:
            grid_method = Method(method, warm_start, solver)
            answer = _on_grid(model, chosen, grid_method, DEFAULT_BINS if bins is None else bins, budgets, task)
        if task.reason is None:
            with task.guard():
                answer = best_of_ties(answer, tol, task)
        return _finished(solution_for(mdp, method, replace(answer, limits=task.limits)), task)


def _finished(solution: Solution, task: Task) -> Solution:
    return task.finish(solution, f" (the bracket so far is [{solution.lower!r}, {solution.upper!r}])")


def _on_grid(model: Model, chosen: list[CVaR], method: Method, bins: int, budgets: Budgets, task: Task) -> Answer[CVaR]:
    """The answer for the first of the `chosen` objectives, by a grid solver."""
    problem = make_problem(model, bins, "lower", budgets, task, chosen)
    proof = _proof.prove(problem, method, task)
    error = max(proof.lower.error, proof.upper.error)
    if method.solver is None and error > 10 * max(ACCURACY * problem.span, problem.target * problem.duration * 4):
        task.stop(f"method {method.name} left an error of {error:.1e} in the values; try another method")
    return conclude(model, chosen[0], problem.extremes, proof if error < math.inf else None)
