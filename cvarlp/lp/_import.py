"""Another solver's solution of the exported LP, checked and turned back into a policy."""

import warnings
from collections.abc import Mapping

import numpy as np

from cvarlp.lp._grid_policies import WholeGrid
from cvarlp.lp._program import MASS, LinearProgram, build_program
from cvarlp.lp._solution_file import Values, read_values
from cvarlp.model._mdp import MDP, model_of
from cvarlp.policy._policy import Policy
from cvarlp.risk._arguments import objective, tail_mass
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers.grid._methods import Method
from cvarlp.solvers.grid._problem import DEFAULT_BINS, CertifiedValues
from cvarlp.solvers.grid._proof import at_start, on_points
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError, ModelWarning
from cvarlp.support._task import Task
from cvarlp.support._types import File, Floats

_BALANCE = 1e-4  # Of the start mass: what a solver's tolerances may leave.
_PRINTED = 1e-5  # Of each value: what is lost in a table of six digits.
_OPTIMAL = 1e-6  # Of the return span.
_HINT = "is it for this model, these bins and the lower rounding?"


def policy_from_lp(
    mdp: MDP,
    solution: Mapping[str, float] | File,
    alpha: float | None = None,
    bins: int = DEFAULT_BINS,
    *,
    confidence: float | None = None,
    mean_weight: float = 0.0,
    max_memory: float = _arguments.MAX_MEMORY,
) -> Policy:
    """Turn a solution of an exported LP, of the lower rounding, into a policy.

    It starts from the budget with the largest weight, and acts in proportion to the occupancies.
    In cells that the LP leaves out or never visits, it acts as `solve`'s policy does.

    Parameters
    ----------
    mdp : MDP
        The model that was exported.
    solution : dict or path
        ``{variable name: value}``, or a solution file of HiGHS, GLPK or SCIP, or any that lists names with values.
    alpha : float
        The tail mass that was exported.
    bins : int
        The number of intervals that was exported.
    confidence : float, optional
        ``1 - alpha``, in its place.
    mean_weight : float
        The weight on the mean that was exported.
    max_memory : float
        In bytes. Larger work is refused.

    Warns
    -----
    ModelWarning
        If the solution, or its policy, falls short of the LP's optimum by over 1e-6 of the return span.
    """
    chosen = objective(tail_mass(alpha, confidence), mean_weight)
    with Task(max_memory=max_memory) as task:
        program = build_program(model_of(mdp), chosen, bins, "lower", task)
        names = program.variables()
        given = Values(dict(solution.items()), None) if hasattr(solution, "items") else read_values(solution, names)
        said = f"the solver's status is {_arguments.show(given.status)}" if given.status else None
        occupancy, weights = np.split(
            _feasible(program, names, given.values, said or _HINT), [len(program.system.pair)]
        )
        with task.guard():
            cells, best = WholeGrid(mdp, program.problem), Method("vi").run(program.problem, task)
            shares = cells.shares(cells.embed(program.system, occupancy), best)
            plan = cells.conclude(shares, int(weights.argmax()), chosen.alpha, task)
        task.finish(None)
    model = program.problem.model
    optimum, wasted = _against_optimum(program, chosen, best, occupancy, weights)
    reached = model.sign * (chosen.mean_weight * plan.mean + (1 - chosen.mean_weight) * plan.cvar)
    short = max(wasted, optimum - reached)
    if short > _OPTIMAL * model.span + 4 * chosen.gain * best.error:
        warnings.warn(
            f"the solution is not optimal: it is {short:.3g} short of the LP's bound of {model.sign * optimum:.7g}, "
            f"and its policy is certain of {model.sign * reached:.7g}; "
            + (said or "check alpha and mean_weight, or tighten the solver's tolerances"),
            ModelWarning,
            stacklevel=2,
        )
    return plan.policy


def _feasible(program: LinearProgram, names: list[str], given: Mapping[str, float], hint: str) -> Floats:
    """The values in the LP's order, for a start mass of 1."""
    position, values = {name: j for j, name in enumerate(names)}, np.zeros(len(names))
    for name, value in given.items():
        if name not in position:
            raise ModelError(f"the LP has no variable {_arguments.show(name)}; {_HINT}")
        values[position[name]] = _arguments.number(name, value)
    # Files that were exported with a mass of 100, whatever the units, have their solutions too.
    total = values[len(program.system.pair) :].sum()
    mass = min(program.mass, MASS, key=lambda mass: abs(mass - total))
    if values.min() < -_BALANCE * mass:
        raise ModelError(f"the solution has {names[values.argmin()]} at {values.min():.3g}, below 0; {hint}")
    imbalance = program.matrix @ values
    imbalance[-1] -= mass
    excess = np.abs(imbalance) - _PRINTED * (abs(program.matrix) @ np.abs(values))
    if excess[worst := int(excess.argmax())] > _BALANCE * mass:
        raise ModelError(f"the solution misses {program.constraints()[worst]} by {abs(imbalance[worst]):.3g}; {hint}")
    return np.maximum(values, 0) / mass


def _against_optimum(
    program: LinearProgram, chosen: CVaR, best: CertifiedValues, occupancy: Floats, weights: Floats
) -> tuple[float, float]:
    """The optimum, and what the solution loses by it.

    The loss is summed over reduced costs, which are 0 on an optimal solution however coarsely it was printed.
    """
    problem, system = program.problem, program.system
    by_budget = on_points(problem.grid, chosen, at_start(problem.model, best.values))[: len(weights)]
    values, optimum = best.values[system.place, system.index], float(by_budget.max())
    by_action = chosen.gain * (values[system.cell] - system.backup(values))
    return optimum, float(weights @ (optimum - by_budget) + occupancy @ by_action)
