"""The LP out to another solver."""

import os
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from cvarlp.lp._formats import lp_lines, mps_lines
from cvarlp.lp._program import LinearProgram, build_program, build_reduced, flows_for, initial_indices, with_limits
from cvarlp.model._mdp import MDP, model_of, places_of
from cvarlp.risk._arguments import objective, tail_mass
from cvarlp.risk._limits import limits_of
from cvarlp.solvers.grid._problem import DEFAULT_BINS
from cvarlp.support import _arguments
from cvarlp.support._csv import cell, write_rows
from cvarlp.support._errors import ModelError
from cvarlp.support._files import check_writable, replacing
from cvarlp.support._task import Task
from cvarlp.support._types import Budgets, File, Rounding
from cvarlp.support._warn import warn


def export_lp(
    mdp: MDP,
    path: File,
    alpha: float | None = None,
    bins: int = DEFAULT_BINS,
    *,
    confidence: float | None = None,
    rounding: Rounding = "lower",
    mean_weight: float = 0.0,
    budgets: Budgets = None,
    initial_budget: float | None = None,
    reduced: bool = False,
    mean_at_most: Mapping[str, float] | None = None,
    mean_at_least: Mapping[str, float] | None = None,
    max_memory: float = _arguments.MAX_MEMORY,
    progress: bool = False,
) -> Path:
    """Write the occupancy LP, and beside it a table of what its variables stand for.

    It is a minimisation. For rewards its optimum is ``-lower`` of `solve` on the same grid, or
    ``-upper`` with the upper rounding. For costs it is ``upper``, or ``lower`` with the upper rounding.
    The file holds every visit, so rows of your own can be added to it.

    Parameters
    ----------
    mdp : MDP
        If it has loops but no discount or horizon, only an episode's last step may gain.
    path : path
        Ending in ``.mps`` or ``.lp``, then ``.gz`` to compress.
    alpha : float
        The tail mass, above 0.
    bins : int
        The grid's even number of intervals.
    confidence : float, optional
        ``1 - alpha``, in its place.
    rounding : {"lower", "upper"}
        Which way each new budget is rounded, and so which bound the optimum is.
    mean_weight : float
        Optimise ``mean_weight * mean + (1 - mean_weight) * CVaR``.
    budgets : "fitted" or (low, high), optional
        The grid's range. The default is the paper's with a discount and no horizon, and otherwise "fitted".
    initial_budget : float, optional
        Give one start weight, at the nearest grid point. Free weights are a relaxation once a row is added.
    reduced : bool
        On the paper's range, leave out the cells whose value is known. That file is smaller, and takes no rows.
    mean_at_most, mean_at_least : dict, optional
        Limits on the mean totals of the model's quantities, such as ``{"co2": 25}``. Each is a row. Unless
        `initial_budget` is given, a binary variable for each start weight then picks one.
    max_memory : float
        In bytes. Larger work is refused.
    progress : bool
        Show a status line, if standard error is a terminal.

    Returns
    -------
    pathlib.Path
        The table: `path` with ``.names.csv`` added.

    Warns
    -----
    ModelWarning
        If the rewards are too small or too large for solvers' tolerances. The objective is then scaled by a
        power of 10, which the warning and the file's first line give.
    """
    chosen = objective(tail_mass(alpha, confidence), mean_weight)
    model_of(mdp)  # Refuses what is not a model.
    limits = limits_of(mdp.quantities, mean_at_most, mean_at_least)
    if limits and reduced:
        raise ModelError("the reduced file leaves out visits that a limit must count; leave out reduced")
    check_writable(path)
    kind = re.search(r"\.(mps|lp)(\.gz)?$", os.fspath(path).lower())
    if kind is None:
        raise ModelError(f"cannot write {_arguments.printable(path)}: end it in .mps or .lp, then .gz if wanted")
    table = Path(os.fspath(path) + ".names.csv")
    with Task(progress=progress, max_memory=max_memory) as task:
        flows = flows_for(mdp, chosen, bins, rounding, budgets, task)
        task.finish(None)
        starts = initial_indices(flows.problem.grid, chosen, initial_budget)
        program = with_limits((build_reduced if reduced else build_program)(flows, chosen, starts), limits)
        lines = (mps_lines if kind[1] == "mps" else lp_lines)(program)
        with replacing(table) as names, replacing(path, kind[2]) as stream:
            write_rows(names, _names(mdp, program))
            while block := list(islice(lines, 100_000)):
                task.show(f"writing {len(program.cost):,} variables")
                stream.write("\n".join([*block, ""]).encode())
    if program.factor != 1:
        warn(
            f"the {mdp.sense}s are too {'small' if program.factor > 1 else 'large'} for LP solvers' tolerances, so "
            f"the file's objective is scaled by {program.factor:g}; divide its optimum by that"
        )
    return table


def _names(mdp: MDP, program: LinearProgram) -> Iterator[tuple[Any, ...]]:
    """The table's lines. A state or an action that the model does not list, such as to stop, is left empty."""
    grid, model, system = program.flows.problem.grid, program.flows.model, program.system
    labels, (steps, state) = list(map(cell, mdp.states)), (column.tolist() for column in places_of(mdp))
    states, actions = {node: labels[s] for node, s in enumerate(state)}, dict(enumerate(map(cell, mdp.actions)))
    names, columns = program.variables(), 4 if mdp.horizon is None else 5
    yield ("variable", "state", "budget", "action", "step")[:columns]
    rows = (a.tolist() for a in (system.place[system.cell], system.index[system.cell], model.table.action[system.pair]))
    for name, place, k, a in zip(names, *rows, strict=False):
        step, s = divmod(place, model.size)
        step = steps[s] if mdp.by_step else step
        yield (name, states.get(s, ""), grid.origin + grid.step * k, actions.get(a, ""), step)[:columns]
    for name, k in zip(names[len(system.pair) :], program.budgets.tolist(), strict=True):
        yield (name, "", grid.origin + grid.step * k, "", "")[:columns]
