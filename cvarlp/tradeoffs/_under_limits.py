"""A solve under limits on the means of quantities: which way to go, and what to say when there is none."""

from collections.abc import Sequence

from cvarlp.model._mdp import MDP, model_of
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._limits import Limit
from cvarlp.solution._solution import Solution, solution_for
from cvarlp.solvers.extremes._extremes import solve_extremes
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task
from cvarlp.support._types import Budgets
from cvarlp.tradeoffs._limit_search import LimitSearch
from cvarlp.tradeoffs._limited import Incumbent
from cvarlp.tradeoffs._limits_lp import by_lp
from cvarlp.tradeoffs._one_limit import OneLimit, keep_the_ban
from cvarlp.tradeoffs._priced import PricedSolves, Unpriceable

_BINS = 500  # The LP's default. Rows that tie all cells together make it far dearer than the plain one.


def solve_under_limits(
    mdp: MDP,
    chosen: Sequence[CVaR],
    limits: Sequence[Limit],
    method: str,
    tol: float | None,
    bins: int | None,
    budgets: Budgets,
    solver: str | None,
    task: Task,
) -> Solution:
    """The solution under some `limits`. It is short of the tolerance if the task has been stopped."""
    if len(chosen) > 1 or chosen[0].is_sure:
        raise ModelError(
            "limits need one alpha, above 0: each alpha has prices of its own, and the worst case has none"
        )
    if method not in ("curve", "lp"):
        raise ModelError(f"method {method} takes no limits; the default method takes one, and lp any number")
    if method == "curve" and len(limits) > 1:
        raise ModelError("the default method takes one limit; for several, give method='lp'")
    model, best, tol = model_of(mdp), None, None if tol is None else _arguments.positive("tol", tol)
    with task.guard():
        extremes = solve_extremes(model.core, task, everywhere=True)
        task.check()
        priced = PricedSolves(model, chosen[0], limits, extremes, task)
        if method == "lp":
            by_lp(mdp, best := Incumbent(priced), _BINS if bins is None else bins, budgets, solver)
        else:
            try:
                best = OneLimit(priced, tol)
            except Unpriceable as cause:
                name = _arguments.show(limits[0].name)
                raise ModelError(
                    f"with no discount or horizon, the default method cannot limit {name}, since {cause}; "
                    "give method='lp', or a discount or a horizon"
                ) from None
            best.begin()
            if priced.bans:
                keep_the_ban(best)
            else:
                LimitSearch(best).run()
            if not best.met:
                task.stop(f"the search over prices ended at a gap of {best.gap:.3g}; ask for a larger tol")
    if best is None or (found := best.conclusion()) is None:
        return task.finish(None, " (no policy is yet certain to meet the limits)")  # type: ignore[return-value]
    return solution_for(mdp, method, *found)
