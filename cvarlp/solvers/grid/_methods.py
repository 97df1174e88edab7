"""The one entry point to the three grid solvers."""

from dataclasses import dataclass

from cvarlp.solvers.grid import _value_iteration
from cvarlp.solvers.grid._cvxpy import checked_solver
from cvarlp.solvers.grid._linear_program import linear_program
from cvarlp.solvers.grid._policy_iteration import policy_iteration
from cvarlp.solvers.grid._problem import CertifiedValues, Problem
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

GRID_METHODS = ("vi", "pi", "lp")
_ROUGH = 1e-3  # Of the return span. First-order solvers come well within this unless they gave up.


@dataclass(frozen=True)
class Method:
    """One of the grid solvers, with its options."""

    name: str
    warm_start: bool = True
    solver: str | None = None
    matrix_free: bool = True

    def __post_init__(self) -> None:
        _arguments.one_of("method", self.name, GRID_METHODS)
        if self.solver is not None:
            if self.name != "lp":
                raise ModelError("solver names a cvxpy solver, and needs method 'lp'")
            object.__setattr__(self, "solver", checked_solver(self.solver))

    def run(self, problem: Problem, task: Task) -> CertifiedValues:
        """Solve, then certify what came back. If a limit ended the solve, the error is larger."""
        values = problem.first_guess()
        if self.name == "pi":
            iterations = policy_iteration(problem, values, task, self.warm_start)
        elif self.name == "lp":
            iterations = linear_program(problem, values, task, self.warm_start, self.solver)
        elif self.matrix_free:
            iterations = _value_iteration.matrix_free(problem, values, task)
        else:
            iterations = _value_iteration.sparse(problem, values, task)
        if problem.model.horizon is not None and not (self.name == "vi" and self.matrix_free):
            values = _with_unreached(problem, values, task)
        certified = problem.certify(values, iterations)
        floor = 10 * problem.rounding_error * problem.duration
        if self.solver is not None and certified.error > _ROUGH * problem.span + floor:
            task.stop(f"{self.solver} left an error of {certified.error:.1e} in the values; try another solver")
        return certified


def _with_unreached(problem: Problem, values: Floats, task: Task) -> Floats:
    """The system's values, and those of value iteration in the cells that the start does not reach."""
    if task.reason is not None:
        return values
    filled, system = problem.first_guess(), problem.system
    _value_iteration.matrix_free(problem, filled, task)
    filled[system.place, system.index] = values[system.place, system.index]
    return filled
