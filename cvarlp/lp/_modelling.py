"""The occupancy LP in cvxpy, open to the user's own constraints."""

from __future__ import annotations

import heapq
import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cvarlp.lp._grid_policies import GridCells
from cvarlp.lp._program import MASS, needs_tail
from cvarlp.lp._scaling import Restated
from cvarlp.model._labels import find, index_of
from cvarlp.model._mdp import MDP, model_of, nodes_of, places_of
from cvarlp.model._quantities import find_quantity
from cvarlp.risk._arguments import objective as checked_objective
from cvarlp.risk._arguments import tail_mass
from cvarlp.solution._plan import ConstrainedSolution
from cvarlp.solvers.grid._cvxpy import checked_solver, run_cvxpy
from cvarlp.solvers.grid._matrix import System
from cvarlp.solvers.grid._problem import Problem
from cvarlp.solvers.grid._proof import at_start, on_points
from cvarlp.solvers.grid._setup import make_problem
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError, SolveError
from cvarlp.support._task import Task
from cvarlp.support._types import Budgets, Floats, Label
from cvarlp.support._warn import warn

_OPTIMAL = 1e-7  # Relative, for the search over budgets.
_AGREED = 1e-5  # Relative, between the solver's optimum and what its policy attains.
_UNREACHED = (
    "the LP's answer is inaccurate, or counts visits on a loop that pays nothing and that its policy never enters; "
    "ask for visits to the states that lead there too"
)


class Infeasible(SolveError):
    """The error for constraints that no policy on the grid meets."""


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
        If it has loops but no discount or horizon, only an episode's last step may gain.
    alpha : float
        The tail mass, above 0.
    bins : int
        The grid's even number of intervals.
    confidence : float, optional
        ``1 - alpha``, in its place.
    budgets : "fitted" or (low, high), optional
        The grid's range. The default is the paper's with a discount and no horizon, and otherwise "fitted".
    max_memory : float
        In bytes. Larger work is refused.

    Attributes
    ----------
    occupancy : cvxpy expression
        The discounted number of times that each action is taken in each state, by `mdp.states` and `mdp.actions`.
        Under a horizon it is summed over the steps.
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
        budgets: Budgets = None,
        max_memory: float = _arguments.MAX_MEMORY,
    ) -> None:
        import cvxpy
        from scipy.sparse import csr_array

        model = model_of(mdp)
        self._objective = checked_objective(tail_mass(alpha, confidence))
        needs_tail(self._objective)
        with Task(max_memory=max_memory) as task:
            problem = make_problem(model, bins, "lower", budgets, task, [self._objective])
            task.finish(None)
        self._mdp, self._cells = mdp, GridCells(mdp, problem)
        if self._cells.flows.may_stop:
            raise ModelError(
                "a policy may stay for ever on a loop that pays nothing, so its visits have no limit; "
                "give the model a goal, a horizon or a discount below 1"
            )
        table, shape = model.table, (len(mdp.states), len(mdp.actions))
        # Users' constraints see only these few variables, so the cells behind them can change with the budget.
        self._pairs = cvxpy.Variable(len(table.action), name="occupancy")
        real = np.flatnonzero(table.action >= 0)
        position = places_of(mdp)[1][table.pair_state[real]] * shape[1] + table.action[real]
        layout = csr_array((np.ones(len(real)), (position, real)), shape=(shape[0] * shape[1], len(table.action)))
        self.occupancy = cvxpy.reshape(layout @ self._pairs, shape, order="C")
        self._unit = 2.0 ** round(math.log2(self._cells.problem.reward_scale / 10))
        self._tail, self._final = cvxpy.Variable(name="cvar"), cvxpy.Variable(name="terminal_value")
        self.mean = model.sign * table.expected(table.reward) @ self._pairs
        if model.final is not None:
            self.mean = self.mean + model.sign * self._unit * self._final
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
        table = model_of(self._mdp).table
        counted = np.isin(table.pair_state, nodes_of(self._mdp, state))
        if action is not None:
            find("action", action, index_of(self._mdp.actions_at(state)))
            counted &= table.action == self._mdp.actions.index(action)
        return counted.astype(float) @ self._pairs

    def quantity(self, name: str) -> Any:
        """The mean discounted total of a quantity.

        Parameters
        ----------
        name : str
            One of the model's `quantities`.
        """
        return total_of(self, model_of(self._mdp).amounts[find_quantity(name, self._mdp.quantities)])

    def problem(self, objective: Any = None, constraints: Iterable[Any] = ()) -> Any:
        """The single cvxpy problem, with the initial budget as a mixture.

        With no constraints it is exact. With some it is a relaxation, which `solve` tightens.
        The objective and the constraints stay in the units that they are given in.

        Parameters
        ----------
        objective : cvxpy.Maximize or cvxpy.Minimize, optional
            By default, the best `cvar`.
        constraints : list of cvxpy constraints
            On `occupancy`, `visits`, `quantity`, `mean` or `cvar`.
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
            If no policy meets the constraints, the objective is unbounded, the time runs out, or the solver's answer
            fails the check. Its `solution` is the best plan so far, if there is one.

        Warns
        -----
        ModelWarning
            If the policy passes the check, but the solver is not sure that it is the best.
        """
        with Task(time_limit, progress) as task:
            stated = Restated(*self._checked(objective, constraints), (self._pairs, self._tail, self._final))
            solver, found, plan = checked_solver(solver), None, None
            statuses: set[str] = set()
            with task.guard():
                for better in self._search(stated, solver, statuses, task):
                    found = better
            if found is None and task.reason is None:
                raise Infeasible("no policy on this grid meets the constraints; loosen them or use more bins")
            if found is not None:
                plan = self._conclude(found)
                if fault := stated.broken() or _disagreement(stated, found.objective):
                    cause = f"{solver}'s answer is inaccurate; try another solver or fewer bins"
                    task.stop(_UNREACHED if self._cells.flows.circling.any() else cause)
                    task.finish(plan, f" (its policy {fault})")
                if "optimal_inaccurate" in statuses:
                    doubt = f"{solver} calls its own answers inaccurate, so the policy may not be the best"
                    warn(f"{doubt}, though it meets the constraints")
            return task.finish(plan)  # type: ignore[return-value]

    def _search(self, stated: Restated, solver: str, statuses: set[str], task: Task) -> Iterator[_Found]:
        """Yield ever better answers, and add to `statuses` what the solver says of each LP."""
        problem, width = self._cells.problem, self._cells.width
        tails = at_start(problem.model, self._cells.best(task)[0].values)
        # The budget of the best CVaR goes first, and alone. Its LP is small, so a search that is stopped has a plan.
        index = int(on_points(problem.grid, self._objective, tails).argmax())
        waiting, cutoff = [(-math.inf, index, index + 1), (-sys.float_info.max, 0, width)], math.inf
        while waiting and waiting[0][0] < cutoff:
            task.check()
            _, first, last = heapq.heappop(waiting)
            task.show(f"budgets {first} to {last - 1}, and {len(waiting)} more ranges")
            program, occupancy, weights, system = self._build(stated.objective, stated.constraints, first, last)
            feasible = run_cvxpy(program, solver, task, strict=True, layered=problem.model.horizon is not None)
            statuses.add(program.status)
            if not feasible or (value := _loss(stated.objective)) >= cutoff:
                continue
            index = first + int(weights.value.argmax())
            if weights.value.max() >= MASS * (1 - _OPTIMAL) or last - first == 1:
                values = {variable: variable.value for variable in program.variables()} | stated.duals()
                spread = occupancy.value / MASS if len(system.pair) else np.empty(0)
                yield _Found(index, self._cells.embed(system, spread), value, values)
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

    def _build(self, objective: Any, constraints: list[Any], first: int, last: int) -> tuple[Any, Any, Any, System]:
        """The problem for the initial budget indices ``first:last``, on the cells that they reach."""
        import cvxpy
        from scipy.sparse import csr_array

        flows = self._cells.flows
        system = flows.system(np.arange(first, last))
        (starts, ended), count = flows.starts(system), len(system.pair)
        # An episode may end where it starts, and cvxpy has no empty variables.
        occupancy, weights = cvxpy.Variable(max(count, 1), nonneg=True), cvxpy.Variable(last - first, nonneg=True)
        budgets = on_points(flows.problem.grid, self._objective, ended)[first:last]
        totals, tail, links = 0.0, budgets / self._unit @ weights, [weights.sum() == MASS]
        if count:
            entries = np.ones(count), (flows.stated_pair[system.pair], np.arange(count))
            totals = csr_array(entries, shape=(self._pairs.size, count)) @ occupancy
            tail = self._objective.gain / self._unit * system.constant @ occupancy + tail
            links.insert(0, system.flow() @ occupancy == starts[:, first:last] @ weights)
        links += [MASS * self._pairs == totals, MASS * flows.model.sign * self._tail == tail]
        if flows.model.final is not None:
            links.append(MASS * self._final == flows.mean_rewards(system)[1] / self._unit @ occupancy)
        return cvxpy.Problem(objective, [*constraints, *links]), occupancy, weights, system

    def _conclude(self, found: _Found) -> ConstrainedSolution:
        """Evaluate the answer's policy, and give the variables its values. This runs to its end whatever the limit."""
        cells, task = self._cells, Task()
        shares = cells.shares(found.occupancy, task)
        result = cells.conclude(shares, found.budget, self._objective.alpha, task)
        for variable, value in found.values.items():
            variable.save_value(value)
        occupancy = cells.occupancy(shares, found.budget, task)
        self._pairs.value = np.bincount(cells.flows.stated_pair[cells.system.pair], occupancy, self._pairs.size)
        self._final.value = cells.flows.mean_rewards(cells.system)[1] @ occupancy / self._unit
        self._tail.value = result.cvar / self._unit
        return result


def total_of(lp: OccupancyLP, amounts: Floats) -> Any:
    """The mean discounted total of some amounts, by outcome."""
    return model_of(lp._mdp).table.expected(amounts) @ lp._pairs  # noqa: SLF001


def grid_of(lp: OccupancyLP) -> Problem:
    return lp._cells.problem  # noqa: SLF001


def solve_at(lp: OccupancyLP, objective: Any, constraints: list[Any], index: int, solver: str, task: Task) -> bool:
    """Solve the LP from one initial budget index, and return whether it is feasible.

    If it is, the expressions and the constraints' duals then have their values.
    """
    stated = Restated(objective, constraints, (lp._pairs, lp._tail, lp._final))  # noqa: SLF001
    program = lp._build(stated.objective, stated.constraints, index, index + 1)[0]  # noqa: SLF001
    feasible = run_cvxpy(program, checked_solver(solver), task, layered=grid_of(lp).model.horizon is not None)
    if feasible:
        for dual, value in stated.duals().items():
            dual.save_value(value)
    return feasible


def _loss(objective: Any) -> float:
    """The objective's present value, signed so that less is better."""
    import cvxpy

    return float(-objective.value if isinstance(objective, cvxpy.Maximize) else objective.value)


def _disagreement(stated: Restated, claimed: float) -> str | None:
    """How the policy's objective differs from the solver's optimum, in words, or None if they agree."""
    apart = abs(_loss(stated.objective) - claimed)
    if apart <= _AGREED * max(abs(claimed), 1.0):
        return None
    return f"is {apart * stated.unit:.3g} away from the optimum that the solver gave"
