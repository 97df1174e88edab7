"""The occupancy LP in cvxpy, open to the user's own constraints."""

from __future__ import annotations

import heapq
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cvarlp.lp._grid_policies import ConstrainedSolution, WholeGrid
from cvarlp.lp._program import MASS, needs_tail, start_matrix
from cvarlp.lp._scaling import Restated
from cvarlp.model._labels import find, index_of
from cvarlp.model._mdp import MDP, find_state, model_of
from cvarlp.risk._arguments import objective as checked_objective
from cvarlp.risk._arguments import tail_mass
from cvarlp.solvers.grid._cvxpy import checked_solver, run_cvxpy
from cvarlp.solvers.grid._methods import Method
from cvarlp.solvers.grid._problem import CertifiedValues
from cvarlp.solvers.grid._proof import on_points
from cvarlp.solvers.grid._setup import make_problem
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError, ModelWarning, SolveError
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints, Label

_OPTIMAL = 1e-7  # Relative, for the search over budgets.
_AGREED = 1e-5  # Relative, between the solver's optimum and what its policy attains.


class _Found(NamedTuple):
    """The solver's answer at one initial budget index: the objective as it saw it, and the value of every variable."""

    budget: int
    occupancy: Floats
    objective: float
    values: dict[Any, Any]


class OccupancyLP:
    """The LP of a model's lower grid, as cvxpy expressions to build constraints and objectives from.

    Parameters
    ----------
    mdp : MDP
        With a discount below 1 and no horizon.
    alpha : float
        The tail mass, above 0.
    bins : int
        The grid's even number of intervals.
    confidence : float, optional
        ``1 - alpha``, in its place.
    max_memory : float
        In bytes. Larger work is refused.

    Attributes
    ----------
    occupancy : cvxpy expression
        The discounted number of times that each action is taken in each state, by `mdp.states` and `mdp.actions`.
    mean : cvxpy expression
        The mean return, in the model's own units.
    cvar : cvxpy expression
        The CVaR that the grid certifies. The true one is at least as good, so use it only to ask for better.

    Examples
    --------
    >>> import cvarlp
    >>> lp = cvarlp.OccupancyLP(cvarlp.gallery.crater(), alpha=0.5, bins=100)
    >>> plan = lp.solve(constraints=[lp.visits(12) <= 0.03])
    >>> round(float(lp.visits(12).value), 6) <= 0.03
    True
    """

    def __init__(
        self,
        mdp: MDP,
        alpha: float | None = None,
        bins: int = 500,
        *,
        confidence: float | None = None,
        max_memory: float = _arguments.MAX_MEMORY,
    ) -> None:
        import cvxpy
        from scipy.sparse import csr_array

        model = model_of(mdp)
        self._objective = checked_objective(tail_mass(alpha, confidence))
        needs_tail(self._objective)
        with Task(max_memory=max_memory) as task:
            self._cells = WholeGrid(mdp, make_problem(model, bins, "lower", None, task))
            task.finish(None)
        table, shape = model.table, (len(mdp.states), len(mdp.actions))
        self._mdp, self._starts = mdp, start_matrix(model, self._cells.system, self._cells.width).tocsc()
        # Users' constraints see only these few variables, so the cells behind them can change with the budget.
        self._pairs = cvxpy.Variable(len(table.action), name="occupancy")
        real = np.flatnonzero(table.action >= 0)
        position = table.pair_state[real] * shape[1] + table.action[real]
        layout = csr_array((np.ones(len(real)), (position, real)), shape=(shape[0] * shape[1], len(table.action)))
        self.occupancy = cvxpy.reshape(layout @ self._pairs, shape, order="C")
        self.mean = model.sign * table.expected(table.reward) @ self._pairs
        self._unit = 2.0 ** round(math.log2(self._cells.problem.reward_scale / 10))
        self._tail = cvxpy.Variable(name="cvar")
        self.cvar = self._tail if self._unit == 1 else self._unit * self._tail

    def visits(self, state: Label, action: Label = None) -> Any:
        """The discounted number of steps spent in `state`, or of those that take `action` there.

        Parameters
        ----------
        state : label
            One of the model's states.
        action : label, optional
            One of that state's actions. By default, all of them.
        """
        s, table = find_state(self._mdp, state), model_of(self._mdp).table
        if action is None:
            return self._pairs[table.pairs[s] : table.pairs[s + 1]].sum()
        return self._pairs[table.pairs[s] + find("action", action, index_of(self._mdp.actions_at(state)))]

    def problem(self, objective: Any = None, constraints: Iterable[Any] = ()) -> Any:
        """The single cvxpy problem, with the initial budget as a mixture.

        With no constraints it is exact. With some it is a relaxation, which `solve` tightens.
        The objective and the constraints stay in the units that they are given in.

        Parameters
        ----------
        objective : cvxpy.Maximize or cvxpy.Minimize, optional
            By default, the best `cvar`.
        constraints : list of cvxpy constraints
            On `occupancy`, `visits`, `mean` or `cvar`.
        """
        return self._build(*self._checked(objective, constraints), 0, self._cells.width)[0]

    def solve(
        self,
        objective: Any = None,
        constraints: Iterable[Any] = (),
        *,
        solver: str = "HIGHS",
        time_limit: float | None = None,
        progress: bool = False,
    ) -> ConstrainedSolution:
        """Find the best policy with one initial budget, by branch and bound over that budget.

        Afterwards each expression's `value` is that of the returned policy.

        Parameters
        ----------
        objective : cvxpy.Maximize or cvxpy.Minimize, optional
            By default, the best `cvar`.
        constraints : list of cvxpy constraints
            The returned policy is checked to meet each within 1e-6 of its size.
        solver : str
            Any installed cvxpy solver.
        time_limit : float, optional
            In seconds. A solver with no limit of its own finishes the LP that it is on.
        progress : bool
            Show a status line, if standard error is a terminal.

        Raises
        ------
        SolveError
            If no policy meets the constraints, the time runs out, or the solver's answer fails the check.
            Its `solution` is the best plan so far, if there is one.

        Warns
        -----
        ModelWarning
            If the policy passes the check, but the solver is not sure that it is the best.
        """
        with Task(time_limit, progress) as task:
            stated = Restated(*self._checked(objective, constraints), (self._pairs, self._tail))
            solver, found, plan = checked_solver(solver), None, None
            statuses: set[str] = set()
            with task.guard():
                best = Method("vi").run(self._cells.problem, task)
                for better in self._search(stated, solver, statuses, task):
                    found = better
            if found is None and task.reason is None:
                raise SolveError("no policy on this grid meets the constraints; loosen them or use more bins")
            if found is not None:
                plan = self._conclude(found, best)
                if fault := stated.broken() or _disagreement(stated, found.objective):
                    task.stop(f"{solver}'s answer is inaccurate; try another solver or fewer bins")
                    task.finish(plan, f" (its policy {fault})")
                if "optimal_inaccurate" in statuses:
                    doubt = f"{solver} calls its own answers inaccurate, so the policy may not be the best"
                    warnings.warn(f"{doubt}, though it meets the constraints", ModelWarning, stacklevel=2)
            return task.finish(plan)  # type: ignore[return-value]

    def _search(self, stated: Restated, solver: str, statuses: set[str], task: Task) -> Iterator[_Found]:
        """Yield ever better answers, and add to `statuses` what the solver says of each LP."""
        waiting, cutoff = [(-math.inf, 0, self._cells.width)], math.inf
        while waiting and waiting[0][0] < cutoff:
            task.check()
            _, first, last = heapq.heappop(waiting)
            task.show(f"budgets {first} to {last - 1}, and {len(waiting)} more ranges")
            program, occupancy, weights, rows = self._build(stated.objective, stated.constraints, first, last)
            feasible = run_cvxpy(program, solver, task, strict=True)
            statuses.add(program.status)
            if not feasible or (value := _loss(stated.objective)) >= cutoff:
                continue
            index = first + int(weights.value.argmax())
            if weights.value.max() >= MASS * (1 - _OPTIMAL) or last - first == 1:
                values = {variable: variable.value for variable in program.variables()} | stated.duals()
                spread = np.bincount(rows, occupancy.value / MASS, len(self._cells.system.pair))
                yield _Found(index, spread, value, values)
                cutoff = value - _OPTIMAL * abs(value)
            else:
                # The likeliest budget goes alone: its LP is small, and its value prunes the rest.
                for a, b in (first, index), (index, index + 1), (index + 1, last):
                    if a < b:
                        heapq.heappush(waiting, (value if b > a + 1 else -math.inf, a, b))

    def _checked(self, objective: Any, constraints: Iterable[Any]) -> tuple[Any, list[Any]]:
        import cvxpy

        if objective is None:
            objective = (cvxpy.Maximize if self._mdp.sense == "reward" else cvxpy.Minimize)(self.cvar)
        constraints = list(constraints) if isinstance(constraints, Iterable) else [constraints]
        if not isinstance(objective, cvxpy.Maximize | cvxpy.Minimize):
            raise ModelError("the objective must be a cvxpy.Maximize or Minimize; pass constraints by name")
        if not all(isinstance(constraint, cvxpy.Constraint) for constraint in constraints):
            raise ModelError("constraints must be cvxpy constraints, such as lp.visits(state) <= 0.1")
        if not cvxpy.Problem(objective, constraints).is_dcp():
            raise ModelError("the objective and the constraints must be convex by cvxpy's rules")
        return objective, constraints

    def _build(self, objective: Any, constraints: list[Any], first: int, last: int) -> tuple[Any, Any, Any, Ints]:
        """The problem for the initial budget indices ``first:last``, on the cells that they reach."""
        import cvxpy
        from scipy.sparse import csr_array

        whole, starts = self._cells.system, self._starts[:, first:last]
        system, cells = whole.reachable(starts.indices)
        count = len(system.pair)
        occupancy, weights = cvxpy.Variable(count, nonneg=True), cvxpy.Variable(last - first, nonneg=True)
        by_pair = csr_array((np.ones(count), (system.pair, np.arange(count))), shape=(self._pairs.size, count))
        budgets = on_points(self._cells.problem.grid, self._objective, np.zeros(last))[first:]
        links = [
            system.flow() @ occupancy == starts[cells] @ weights,
            weights.sum() == MASS,
            MASS * self._pairs == by_pair @ occupancy,
            MASS * model_of(self._mdp).sign * self._tail
            == self._objective.gain / self._unit * system.constant @ occupancy + budgets / self._unit @ weights,
        ]
        rows = np.flatnonzero(np.isin(whole.cell, cells))
        return cvxpy.Problem(objective, [*constraints, *links]), occupancy, weights, rows

    def _conclude(self, found: _Found, best: CertifiedValues) -> ConstrainedSolution:
        """Evaluate the answer's policy, and give the variables its values. This runs to its end whatever the limit."""
        cells, task = self._cells, Task()
        shares = cells.shares(found.occupancy, best)
        result = cells.conclude(shares, found.budget, self._objective.alpha, task)
        for variable, value in found.values.items():
            variable.save_value(value)
        self._pairs.value = np.bincount(cells.system.pair, cells.occupancy(shares, found.budget, task))
        self._tail.value = result.cvar / self._unit
        return result


def _loss(objective: Any) -> float:
    """The objective's present value, signed so that less is better."""
    import cvxpy

    return float(-objective.value if isinstance(objective, cvxpy.Maximize) else objective.value)


def _disagreement(stated: Restated, claimed: float) -> str | None:
    apart = abs(_loss(stated.objective) - claimed)
    if apart <= _AGREED * max(abs(claimed), 1.0):
        return None
    return f"is {apart * stated.unit:.3g} away from the optimum that the solver gave"
