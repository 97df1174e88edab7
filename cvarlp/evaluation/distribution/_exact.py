"""The whole distribution of a policy's return, where its paths are few enough or its totals have a common unit."""

from contextlib import suppress

import numpy as np

from cvarlp.evaluation.distribution._atoms import Atoms
from cvarlp.evaluation.distribution._dynamics import dynamics_of, follows_total
from cvarlp.evaluation.distribution._ending import Remainder
from cvarlp.evaluation.distribution._lattice import Unfit
from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.evaluation.distribution._walk import LEFT, Pace, Stops, mass_error, stops_of
from cvarlp.evaluation.distribution._whole import whole_walk
from cvarlp.model._model import Model
from cvarlp.model._totals import unit_of
from cvarlp.support._task import Task

PATH_WORK = 1.5e6  # Outcomes followed one by one.
WHOLE_WORK = 2e9  # Totals times outcomes.
_NEGLIGIBLE = 1e-18  # The discounted mass of a path that is not followed, where there is no last step.
_FINISHED = 1e-10  # The discounted mass that may be left in all.
_LIGHT, _LITTLE = (1e-6, 1e-8, 1e-9, 1e-10), 0.01  # The same two for walks that follow only the heavy paths, in turn.
_BYTES = 400  # For each path that stops, with room to spare.


def exact_atoms(model: Model, plan: Plan, left: Remainder, effort: float, task: Task) -> Atoms | None:
    """None if that takes over `effort` times the usual work. Raises `Fault`, and `Stop`."""
    unit, bounded = unit_of(model), model.horizon or model.depth
    work = min(effort * PATH_WORK, task.max_memory / _BYTES)
    stops = stops_of(model, plan, Pace(0.0 if bounded else _NEGLIGIBLE, work), task)
    if (stops.paths["fate"] != LEFT).all() or (not bounded and _weight_left(model, stops) < _FINISHED):
        return Atoms.of(model, stops.paths, left, stops.error)
    if unit and follows_total(model, plan):
        with suppress(Unfit):
            work = min(effort * WHOLE_WORK, task.max_memory / _BYTES * 1000)
            paths = np.concatenate(list(whole_walk(model, dynamics_of(model, plan, left), unit, work, task)))
            steps = int(paths["step"].max())
            # At each step a total is fed by at most one total of each state, along each outcome.
            return Atoms.of(model, paths, left, mass_error(model, plan, steps, steps * model.size))
    return None


def heavy_atoms(model: Model, plan: Plan, left: Remainder, effort: float, task: Task) -> Atoms | None:
    """The atoms of a walk that leaves the light paths, if it leaves little. Raises `Fault`, and `Stop`."""
    best, least, work = None, _LITTLE, min(effort * PATH_WORK, task.max_memory / _BYTES)
    for lightest in _LIGHT:
        stops = stops_of(model, plan, Pace(lightest, work), task)
        if (rest := _weight_left(model, stops)) >= least:
            break
        best, least = stops, rest
    return best and Atoms.of(model, best.paths, left, best.error)


def _weight_left(model: Model, stops: Stops) -> float:
    rest = stops.paths[stops.paths["fate"] == LEFT]
    return float(rest["mass"] @ model.discount ** rest["step"])
