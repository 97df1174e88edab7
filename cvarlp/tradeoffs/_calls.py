"""The best mean under a constraint on CVaR: the arguments, and what to say when it cannot be met."""

from dataclasses import replace
from functools import partial
from typing import NoReturn

from cvarlp.lp import _lagrangian
from cvarlp.lp._grid_policies import GridCells
from cvarlp.model._mdp import MDP, model_of
from cvarlp.risk._arguments import objective, tail_mass
from cvarlp.risk._cvar import CVaR
from cvarlp.solution._constraints import Constraints
from cvarlp.solution._plan import ConstrainedSolution, plan_of_solution, proved, solution_of
from cvarlp.solution._solution import Solution, answer_of, constraints_of, solution_for
from cvarlp.solvers._answer import Answer
from cvarlp.solvers._proof import Bracket
from cvarlp.solvers.grid._problem import DEFAULT_BINS
from cvarlp.solvers.grid._setup import make_problem
from cvarlp.support import _arguments
from cvarlp.support._errors import ConstraintError, ModelError, SolveError
from cvarlp.support._task import Limits, Task
from cvarlp.support._types import Budgets
from cvarlp.tradeoffs._dual import Dual
from cvarlp.tradeoffs._prices import Prices
from cvarlp.tradeoffs._search import Search
from cvarlp.tradeoffs._solve import solve


class _NotGiven(int):
    """Tells the released default from the same number when it is given."""


_NO_BINS = _NotGiven(DEFAULT_BINS)


def maximize_mean(
    mdp: MDP,
    alpha: float | None = None,
    cvar_at_least: float | None = None,
    bins: int = _NO_BINS,
    *,
    confidence: float | None = None,
    tol: float | None = None,
    budgets: Budgets = None,
    time_limit: float | None = None,
    max_memory: float = _arguments.MAX_MEMORY,
    progress: bool = False,
) -> ConstrainedSolution:
    """Find the best mean reward among the policies whose CVaR is at least `cvar_at_least`.

    Parameters
    ----------
    mdp : MDP
        Of rewards.
    alpha : float
        The tail mass, above 0.
    cvar_at_least : float
        The least mean reward to allow in that tail. It is required.
    bins : int
        If given, search only the policies that a grid of so many intervals can certify.
    confidence : float, optional
        ``1 - alpha``, in its place.
    tol : float, optional
        The most mean that may be left. The default is 2e-3 of the best mean's size, or if that is less, 0.01 of
        how far its tail lies from it.
    budgets : "fitted" or (low, high), optional
        If given, search on a grid with this range. With `bins` alone it is the paper's if the model has a discount
        and no horizon, and otherwise "fitted".
    time_limit : float, optional
        In seconds. When it runs out, `SolveError` holds the best plan so far.
    max_memory : float
        In bytes. Larger work is refused.
    progress : bool
        Show a status line, if standard error is a terminal.

    Raises
    ------
    ConstraintError
        If no policy meets the constraint, or if none can be certified to.
    SolveError, Interrupted
        If the work ends short of `tol`. Their `solution` is the best plan so far, or None.

    Examples
    --------
    >>> import cvarlp
    >>> plan = cvarlp.maximize_mean(cvarlp.gallery.crater(), alpha=0.2, cvar_at_least=-10.5)
    >>> plan.cvar >= -10.5, round(plan.mean, 1), plan.gap < 0.012
    (True, -5.8, True)
    """
    if model_of(mdp).sign < 0:
        raise ModelError("this model has costs; use minimize_mean with cvar_at_most")
    level = _arguments.number("cvar_at_least", cvar_at_least)
    return _constrained(
        mdp, tail_mass(alpha, confidence), level, bins, budgets, tol, Task(time_limit, progress, None, max_memory)
    )


def minimize_mean(
    mdp: MDP,
    alpha: float | None = None,
    cvar_at_most: float | None = None,
    bins: int = _NO_BINS,
    *,
    confidence: float | None = None,
    tol: float | None = None,
    budgets: Budgets = None,
    time_limit: float | None = None,
    max_memory: float = _arguments.MAX_MEMORY,
    progress: bool = False,
) -> ConstrainedSolution:
    """Find the least mean cost among the policies whose CVaR is at most `cvar_at_most`.

    Parameters
    ----------
    mdp : MDP
        Of costs.
    alpha : float
        The tail mass, above 0.
    cvar_at_most : float
        The largest mean cost to allow in that tail. It is required.
    bins : int
        If given, search only the policies that a grid of so many intervals can certify.
    confidence : float, optional
        ``1 - alpha``, in its place.
    tol : float, optional
        The most mean that may be left. The default is 2e-3 of the best mean's size, or if that is less, 0.01 of
        how far its tail lies from it.
    budgets : "fitted" or (low, high), optional
        If given, search on a grid with this range. With `bins` alone it is the paper's if the model has a discount
        and no horizon, and otherwise "fitted".
    time_limit : float, optional
        In seconds. When it runs out, `SolveError` holds the best plan so far.
    max_memory : float
        In bytes. Larger work is refused.
    progress : bool
        Show a status line, if standard error is a terminal.

    Raises
    ------
    ConstraintError
        If no policy meets the constraint, or if none can be certified to.
    SolveError, Interrupted
        If the work ends short of `tol`. Their `solution` is the best plan so far, or None.
    """
    if model_of(mdp).sign > 0:
        raise ModelError("this model has rewards; use maximize_mean with cvar_at_least")
    level = -_arguments.number("cvar_at_most", cvar_at_most)
    return _constrained(
        mdp, tail_mass(alpha, confidence), level, bins, budgets, tol, Task(time_limit, progress, None, max_memory)
    )


def _constrained(
    mdp: MDP, alpha: float, level: float, bins: int, budgets: Budgets, tol: float | None, task: Task
) -> ConstrainedSolution:
    if (alpha := objective(alpha).alpha) == 0:
        raise ModelError("a constraint needs an alpha above 0; solve gives the worst case")
    with task:
        if (bins is _NO_BINS or bins is None) and budgets is None:
            return _by_curves(mdp, alpha, level, None if tol is None else _arguments.positive("tol", tol), task)
        if tol is not None:
            raise ModelError("give tol or bins, not both: on a grid, bins sets the accuracy")
        return _on_grid(mdp, alpha, level, DEFAULT_BINS if bins is None else bins, budgets, task)


def _by_curves(mdp: MDP, alpha: float, level: float, tol: float | None, task: Task) -> ConstrainedSolution:
    model, search = model_of(mdp), None
    with task.guard():
        search = Search(dual := Dual(Prices(model, alpha, task), level), tol)
        search.begin()
        if search.best is None:
            _refuse(model.sign, alpha, level, search.attainable, None)
        search.run()
    if search is None or search.best is None:
        return task.finish(None)  # type: ignore[return-value]
    if not search.met:
        task.stop(f"the search ended with up to {search.gap:.3g} of the mean left; ask for a larger tol")
    best, prices = search.best, dual.prices
    bracket = Bracket(float(best.least_mean), search.bound, best.controller.budget)
    answer = Answer(model, CVaR(alpha, 1.0), prices.extremes, None, "judged", bracket, best.controller, task.limits)
    constraints = Constraints((), level, float(best.cvar), float(best.mean), tuple(dual.saved), 0, search.tol / 5)
    return task.finish(plan_of_solution(solution_for(mdp, "curve", answer, constraints)))


def _on_grid(mdp: MDP, alpha: float, level: float, bins: int, budgets: Budgets, task: Task) -> ConstrainedSolution:
    model = model_of(mdp)
    with task.guard():
        problem = make_problem(model, bins, "lower", budgets, task, [objective(alpha)])
        task.check()
        cells = GridCells(mdp, problem)
        if cells.flows.circling.any():
            raise ModelError("on a grid this search cannot take a loop that pays nothing; leave out bins and budgets")
        search = _lagrangian.MultiplierSearch(cells, alpha, level, task)
        if not search.feasible:
            try:
                best = solve(mdp, alpha, time_limit=task.time_left, max_memory=task.max_memory)
            except SolveError as error:
                best = error.solution
            lower, upper = sorted([model.sign * best.lower, model.sign * best.upper])
            _refuse(model.sign, alpha, level, (lower, upper), (bins, search.best_cvar))
    task.finish(None)
    with task.guard():
        search.run()
    plan = search.conclude()
    return task.finish(proved(replace(plan), partial(_bounded, solution_of(plan), level, task.limits)))


def _bounded(found: Solution, level: float, limits: Limits) -> Solution:
    """The solution of a grid's plan, with the bound that the curves put on any plan's mean."""
    answer, constraints = answer_of(found), constraints_of(found)
    assert constraints is not None
    with Task(*limits) as task, task.guard():
        search = Search(dual := Dual(Prices(answer.model, found.alpha, task), level), None)
        if found.alpha < 1:
            search.find_best_cvar()
            search.lower_the_bound(search.tol / 6)
        bracket = answer.bracket._replace(upper=search.bound)
        answer = replace(answer, extremes=dual.prices.extremes, bracket=bracket)
        constraints = constraints._replace(floor=level, priced=tuple(dual.saved))
    return task.finish(solution_for(found.mdp, found.method, answer, constraints))


def _refuse(
    sign: float, alpha: float, level: float, attainable: tuple[float, float], grid: tuple[int, float] | None
) -> NoReturn:
    """All is in rewards. A `grid` is given as its bins, and the best CVaR that it certifies."""
    (lower, upper), (least, most) = attainable, sorted(sign * end for end in attainable)
    asked = f"a CVaR of at {'least' if sign > 0 else 'most'} {sign * level:.9g} at alpha {alpha:g}"
    if level > upper:
        verdict = f"no policy has {asked}"
    elif grid is None:
        verdict = f"no policy can be certified to have {asked}, which is at the edge of what is possible"
    elif level <= lower:
        verdict = f"some policy has {asked}, but {grid[0]:,} bins are too coarse to certify it; use more, or none"
    else:
        verdict = f"{grid[0]:,} bins are too coarse to certify {asked}, which is at the edge of what is possible"
    certified = sign * (lower if grid is None else grid[1])
    facts = f"the best CVaR is in [{least:.9g}, {most:.9g}]" + (f"; the grid certifies {certified:.9g}" if grid else "")
    raise ConstraintError(f"{verdict} ({facts})", level > upper, (least, most), certified)
