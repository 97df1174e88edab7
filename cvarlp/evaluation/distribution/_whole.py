"""The exact walk for totals in a common unit, where an array by state and total is far quicker than single paths."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from cvarlp.evaluation.distribution._closing import MEAN
from cvarlp.evaluation.distribution._dynamics import Dynamics
from cvarlp.evaluation.distribution._forward import Focus, Seeds
from cvarlp.evaluation.distribution._lattice import ForwardPass, Unfit, no_functions
from cvarlp.evaluation.distribution._walk import ENDED, GOES_ON, LEFT, PATH
from cvarlp.model._model import Model
from cvarlp.model._table import owners
from cvarlp.model._unit import binary_unit
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import DRIFT, LEAST_MASS, SAME_REWARD
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints, Records

_LITTLE = 1e-13  # The mass at which a walk with no last step ends.
_NEAR = 0.1  # In units: the most drift that is allowed for.
_LONG = 20  # Steps that the work has to pay for, unless episodes are shorter.
_STEP = 2e5  # The work that takes as long as one turn of the loop below.
_RECORD = 100  # The same for one path that is handed out.


def whole_walk(
    model: Model, dynamics: Dynamics, unit: Fraction, work: float, task: Task, rival: float | None = None
) -> Iterator[Records]:
    """Yield the paths that stop; or every path, as `walk` does, if given a `rival`'s first budget. Both must be tied.

    Raises `Unfit` if that would take over so much `work`, or if mass comes to a threshold that rounding may cross.
    """
    size, starts, last = float(unit), model.starts, model.horizon or model.depth
    if max(map(abs, model.reward_range)) / size > work:
        raise Unfit
    most = work / min(last or _LONG, _LONG) / (10 + model.table.width)  # Knots in one step.
    seeds = Seeds(np.zeros(len(starts)), starts, np.zeros(len(starts)), model.start[starts])
    focus = Focus(size, MEAN, 0.0, 0.0, 0.0, 0.0, 1.0, True, no_functions(len(dynamics.resting)))
    pushed = ForwardPass(dynamics, focus, seeds, task, most=most)
    inexact = 0.0 if model.return_unit else SAME_REWARD * max(map(abs, model.reward_range))
    exact_budgets = bool(model.return_unit and binary_unit(np.array([dynamics.budget])))
    knots, nodes, steps = _thresholds(dynamics, size, exact_budgets)
    faint, before, extra, reach = float(model.table.probability.min() * dynamics.share.min()), 0.0, 0.0, 0.0
    for step, _ in enumerate(pushed.slices(0.0)):
        windows = pushed.windows[pushed.now["latest"] :]
        node, first, count = windows["node"], windows["first"], windows["count"]
        at, mass = np.cumsum(count) - count, pushed.room.mass[: count.sum()]
        if not len(node):
            break
        ended = dynamics.resting[node] | (step == dynamics.horizon)
        reach = max(reach, float(np.maximum(-first, first + count).max()))
        # In knots, how far rounding may have moved a budget, or the place of a threshold.
        drift = (
            DRIFT * (reach + abs(dynamics.budget) / size) * (1 if exact_budgets else step + 1) + step * inexact / size
        )
        own = slice(*np.searchsorted(steps, [step, step + 1])) if dynamics.stride else slice(None)
        near = np.abs(knots[own] - np.rint(knots[own])) <= drift
        met = near.any() and _is_met(np.rint(knots[own][near]), nodes[own][near], windows[~ended], at[~ended], mass)
        if met or drift >= _NEAR:
            raise Unfit
        over = last is None and float(np.add.reduceat(mass, at)[~ended].sum()) < _LITTLE
        shown = ended | (rival is not None) | over
        place = ranges(at[shown], count[shown])
        paths = np.zeros(len(place), PATH)
        paths["step"], paths["mass"] = step, mass[place]
        paths["state"] = np.repeat(node[shown] % model.size, count[shown])
        paths["fate"] = np.repeat(np.where(ended, ENDED, LEFT if over else GOES_ON)[shown], count[shown])
        total = ranges(first[shown], count[shown]) * size
        error = step * inexact + (0.0 if model.return_unit else DRIFT * np.abs(total))
        paths["budget"], paths["least"], paths["most"] = dynamics.budget + total, total - error, total + error
        paths["rival"] = (rival or 0.0) + total
        yield paths[paths["mass"] > 0]
        if faint > LEAST_MASS:
            faint = min(faint, float(mass.min(initial=1.0, where=mass > 0)))
        done, extra = float(pushed.now["work"]), extra + _STEP + _RECORD * len(paths)
        remaining = model.horizon - step if model.horizon else min(step, (last or np.inf) - step)
        if done + extra + (done - before) * remaining > work:
            raise Unfit
        before = done
        if over:
            break
    if faint <= LEAST_MASS:  # Paths may have underflowed. One that is left at the start, with no mass, holds them all.
        paths = np.zeros(1, PATH)
        paths["state"], paths["fate"], paths["budget"] = starts[0], LEFT, dynamics.budget
        yield paths


def _thresholds(dynamics: Dynamics, size: float, exact: bool) -> tuple[Floats, Ints, Ints]:
    """The thresholds that lie next to a knot: their places in knots, their nodes, and their rising steps.

    Where budgets are `exact`, one that lies on a knot leaves no doubt.
    """
    low = dynamics.choices.low
    real = np.flatnonzero(np.isfinite(low))
    knots = (low[real] - dynamics.budget) / size
    near = (np.abs(knots - np.rint(knots)) < _NEAR) & ~(exact & (dynamics.budget + np.rint(knots) * size == low[real]))
    step, node = np.divmod(owners(dynamics.choices.rows)[real[near]], dynamics.stride or len(dynamics.resting))
    return knots[near], node, step


def _is_met(knots: Floats, nodes: Ints, windows: Records, at: Ints, mass: Floats) -> bool:
    """Whether any of these knots of these nodes has mass. The `windows` have theirs `at` those places."""
    if not len(windows):
        return False
    order = np.argsort(windows["node"])
    own = order[np.minimum(np.searchsorted(windows["node"][order], nodes), len(order) - 1)]
    place = knots - windows["first"][own]
    inside = (windows["node"][own] == nodes) & (place >= 0) & (place < windows["count"][own])
    return bool(mass[at[own][inside] + place[inside].astype(np.int64)].any())
