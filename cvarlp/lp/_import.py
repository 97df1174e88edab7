"""Another solver's solution of the exported LP, checked and turned back into a policy."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from cvarlp.lp._flows import Flows
from cvarlp.lp._grid_policies import GridCells
from cvarlp.lp._program import MASS, LinearProgram, build_program, build_reduced, flows_for, initial_indices
from cvarlp.lp._solution_file import Values, read_values
from cvarlp.model._mdp import MDP
from cvarlp.model._reduction import STOP
from cvarlp.policy._policy import Policy
from cvarlp.risk._arguments import objective, tail_mass
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers.grid._problem import DEFAULT_BINS, CertifiedValues
from cvarlp.solvers.grid._proof import at_start, on_points
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task
from cvarlp.support._types import Budgets, File, Floats, Ints
from cvarlp.support._warn import warn

_BALANCE = 1e-4  # Of the start mass: what a solver's tolerances may leave.
_PRINTED = 1e-5  # Of each value: what is lost in a table of six digits.
_OPTIMAL = 1e-6  # Of the return span.
_HINT = "is it for this model, these bins and budgets, and the lower rounding?"


def policy_from_lp(
    mdp: MDP,
    solution: Mapping[str, float] | File,
    alpha: float | None = None,
    bins: int = DEFAULT_BINS,
    *,
    confidence: float | None = None,
    mean_weight: float = 0.0,
    budgets: Budgets = None,
    initial_budget: float | None = None,
    max_memory: float = _arguments.MAX_MEMORY,
) -> Policy:
    """Turn a solution of an exported LP, of the lower rounding, into a policy.

    It starts from the budget with the largest weight, and acts in proportion to the occupancies, so it has the same.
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
    budgets : "fitted" or (low, high), optional
        The range that was exported.
    initial_budget : float, optional
        The one that was exported. Only a solution file that numbers its variables needs it.
    max_memory : float
        In bytes. Larger work is refused.

    Warns
    -----
    ModelWarning
        If the solution, or its policy, falls short of the LP's optimum by over 1e-6 of the return span.
        If the policy does not have the solution's occupancies, as when that mixes initial budgets.
    """
    chosen = objective(tail_mass(alpha, confidence), mean_weight)
    with Task(max_memory=max_memory) as task:
        flows = flows_for(mdp, chosen, bins, "lower", budgets, task)
        task.finish(None)
        exported = initial_indices(flows.problem.grid, chosen, initial_budget)
        if hasattr(solution, "items"):
            given = Values(dict(solution.items()), None)
        else:
            given = read_values(solution, lambda count: _numbered(flows, chosen, exported, count))
        said = f"the solver's status is {_arguments.show(given.status)}" if given.status else None
        program, values, full = _solved(flows, chosen, given.values, said or _HINT)
        occupancy, weights = np.split(values, [len(program.system.pair)])
        index, doubt = int(program.budgets[weights.argmax()]), None
        with task.guard():
            cells = GridCells(mdp, program.flows.problem)
            spread = cells.embed(program.system, occupancy)
            best, shares = cells.best(task)[0], cells.shares(spread, task)
            plan = cells.conclude(shares, index, chosen.alpha, task)
            if full:
                doubt = _mixture(program, weights) or _unreached(cells, spread, shares, index, task)
        task.finish(None)
    if doubt:
        warn(doubt)
    # A list with zeros in it, and with one start weight, is that of a file with one initial budget.
    listed = sum(name.startswith("mu_") for name in given.values)
    fixed = initial_budget is not None or (listed == 1 and any(value == 0 for value in given.values.values()))
    optimum, wasted = _against_optimum(program, best, occupancy, weights, fixed)
    sign, weight = flows.model.sign, program.objective.mean_weight
    reached = sign * (weight * plan.mean + (1 - weight) * plan.cvar)
    short = max(wasted, optimum - reached)
    if short > _OPTIMAL * flows.problem.span + 4 * chosen.gain * best.error:
        warn(
            f"the solution is not optimal: it is {short:.3g} short of the LP's bound of {sign * optimum:.7g}, "
            f"and its policy is certain of {sign * reached:.7g}; "
            + (said or "unless you constrained the LP, check alpha, mean_weight and the solver's tolerances")
        )
    return plan.policy


def _numbered(flows: Flows, chosen: CVaR, exported: Ints, count: int) -> list[str]:
    """The variables of the reduced file if it has `count` of them, or else those of the full one."""
    names = build_reduced(flows, chosen, exported).variables()
    if len(names) == count:
        return names
    program = build_program(flows, chosen, exported)
    names, picks = program.variables(), [f"pick_{k}" for k in program.budgets.tolist()]
    return names + picks if len(names) + len(picks) == count else names


def _solved(flows: Flows, chosen: CVaR, given: Mapping[str, float], hint: str) -> tuple[LinearProgram, Floats, bool]:
    """The LP that the values solve, the values in its order, and whether it holds every visit."""
    every = np.arange(flows.problem.grid.top + 1)
    program = build_program(flows, chosen, every)
    try:
        return program, _feasible(program, given, hint), True
    except ModelError:
        if not flows.problem.grid.fitted:
            with suppress(ModelError):
                reduced = build_reduced(flows, chosen, every, trim=False)
                return reduced, _feasible(reduced, given, hint), False
        raise


def _mixture(program: LinearProgram, weights: Floats) -> str | None:
    """What to tell the user if the solution starts from several budgets."""
    order = np.argsort(-weights, kind="stable")
    if weights[order[1:]].sum() <= _BALANCE:
        return None
    grid, used = program.flows.problem.grid, order[: max(np.count_nonzero(weights > _BALANCE), 2)]
    budgets = [f"{grid.origin + grid.step * k:.9g}" for k in program.budgets[used[:3]]]
    listed = ", ".join(f"{budget} ({weight:.2%})" for budget, weight in zip(budgets, weights[used], strict=False))
    return (
        f"the solution mixes {len(used)} initial budgets, {listed}{', ...' * (len(used) > 3)}, and the policy starts "
        f"from the first alone, so it may break a row of yours; export again with initial_budget={budgets[0]} or "
        "another of them, or let OccupancyLP find the best one"
    )


def _unreached(cells: GridCells, occupancy: Floats, shares: Floats, index: int, task: Task) -> str | None:
    """What to tell the user if the solution has occupancy that its policy does not. Only an undiscounted loop can."""
    flows, pair = cells.flows, cells.system.pair
    if not flows.circling.any() and not cells.problem.model.endless:
        return None
    apart = occupancy - cells.occupancy(shares, index, task)
    if flows.may_stop:
        # The policy circles where the solution stops, so only the other steps can be compared.
        apart[flows.circling[pair] | (flows.stated_pair[pair] == STOP)] = 0
    missed = float(np.abs(np.bincount(pair, apart)).sum())
    if missed <= _BALANCE * max(float(occupancy.sum()), 10.0):
        return None
    return (
        f"{missed:.3g} of the solution's visits are not those of its policy, which goes round some loop less often "
        "or for ever, so it may break a row of yours; ask for visits to the states that lead to the loop too"
    )


def _feasible(program: LinearProgram, given: Mapping[str, float], hint: str) -> Floats:
    """The given values in the LP's order, for a start mass of 1. Values that break the LP's rows are refused."""
    names = program.variables()
    position, values = {name: j for j, name in enumerate(names)}, np.zeros(len(names))
    for name, value in given.items():
        if isinstance(name, str) and name.startswith("pick_") and f"mu_{name.removeprefix('pick_')}" in position:
            continue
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
    program: LinearProgram, best: CertifiedValues, occupancy: Floats, weights: Floats, fixed: bool
) -> tuple[float, float]:
    """The LP's optimum, and how far the solution falls short of it.

    If the initial budget is `fixed`, the optimum is that from the solution's own budget. The shortfall is summed over
    reduced costs, which are 0 on an optimal solution however coarsely it was printed.
    """
    problem, system, chosen = program.flows.problem, program.system, program.objective
    by_budget = on_points(problem.grid, chosen, at_start(problem.model, best.values))[program.budgets]
    values = best.values[program.flows.core_place[system.place], system.index]
    optimum = float(by_budget[weights.argmax()] if fixed else by_budget.max())
    by_action = chosen.gain * (values[system.cell] - system.backup(values))
    return optimum, float(weights @ (optimum - by_budget) + occupancy @ by_action)
