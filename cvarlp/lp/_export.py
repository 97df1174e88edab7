"""The LP out to another solver."""

import os
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from cvarlp.lp._formats import lp_lines, mps_lines
from cvarlp.lp._program import LinearProgram, build_program
from cvarlp.model._mdp import MDP, model_of
from cvarlp.model._table import NO_ACTION
from cvarlp.risk._arguments import objective, tail_mass
from cvarlp.solvers.grid._problem import DEFAULT_BINS
from cvarlp.support import _arguments
from cvarlp.support._csv import cell, write_rows
from cvarlp.support._errors import ModelError, ModelWarning
from cvarlp.support._files import check_writable, replacing
from cvarlp.support._task import Task
from cvarlp.support._types import File, Rounding


def export_lp(
    mdp: MDP,
    path: File,
    alpha: float | None = None,
    bins: int = DEFAULT_BINS,
    *,
    confidence: float | None = None,
    rounding: Rounding = "lower",
    mean_weight: float = 0.0,
    max_memory: float = _arguments.MAX_MEMORY,
    progress: bool = False,
) -> Path:
    """Write the occupancy LP, and beside it a table of what its variables stand for.

    It is a minimisation. For rewards its optimum is ``-lower`` of `solve` on the same grid, or
    ``-upper`` with the upper rounding. For costs it is ``upper``, or ``lower`` with the upper rounding.

    Parameters
    ----------
    mdp : MDP
        With a discount below 1 and no horizon.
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
    check_writable(path)
    kind = re.search(r"\.(mps|lp)(\.gz)?$", os.fspath(path).lower())
    if kind is None:
        raise ModelError(f"cannot write {_arguments.printable(path)}: end it in .mps or .lp, then .gz if wanted")
    table = Path(os.fspath(path) + ".names.csv")
    with Task(progress=progress, max_memory=max_memory) as task:
        program = build_program(model_of(mdp), chosen, bins, rounding, task)
        task.finish(None)
        lines = (mps_lines if kind[1] == "mps" else lp_lines)(program)
        with replacing(table) as names, replacing(path, kind[2]) as stream:
            write_rows(names, _names(mdp, program))
            while block := list(islice(lines, 100_000)):
                task.show(f"writing {len(program.cost):,} variables")
                stream.write("\n".join([*block, ""]).encode())
    if program.factor != 1:
        warnings.warn(
            f"the {mdp.sense}s are too {'small' if program.factor > 1 else 'large'} for LP solvers' tolerances, so "
            f"the file's objective is scaled by {program.factor:g}; divide its optimum by that",
            ModelWarning,
            stacklevel=2,
        )
    return table


def _names(mdp: MDP, program: LinearProgram) -> Iterator[tuple[Any, ...]]:
    grid, system = program.problem.grid, program.system
    states, actions, names = list(map(cell, mdp.states)), list(map(cell, mdp.actions)), program.variables()
    yield "variable", "state", "budget", "action"
    taken = program.problem.model.table.action[system.pair]
    for name, c, a in zip(names, system.cell.tolist(), taken.tolist(), strict=False):
        budget = grid.origin + grid.step * int(system.index[c])
        yield name, states[system.place[c]], budget, "" if a == NO_ACTION else actions[a]
    for k, name in enumerate(names[len(system.pair) :]):
        yield name, "", grid.origin + grid.step * k, ""
