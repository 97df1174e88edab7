"""Bounds on the best mean V and the best sure return W, for each kind of model.

Each is held between a lower and an upper array, with ``lower <= T lower`` and ``T upper <= upper``.
Sweeps that round outward keep both inequalities, so the work may stop at any moment.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cvarlp.model._graph import nearest
from cvarlp.model._model import Model
from cvarlp.solvers.extremes._bellman import ESTIMATE, LOWER, UPPER, Backup, sweep
from cvarlp.solvers.extremes._clock import Clock, mean_and_clock
from cvarlp.solvers.extremes._estimate import BATCH, PolicyIteration, policy_iteration
from cvarlp.solvers.extremes._strategy_iteration import sure_estimates
from cvarlp.solvers.extremes._worst_total import worst_totals
from cvarlp.support import _arguments
from cvarlp.support._rounding import UNIT, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

TIGHT = 1e-9  # Relative. A gap at the start that is under this needs no more work.
_ROUGH = 8_000_000  # Outcomes read for values that are only wanted if they come cheaply.
_QUICK = 100_000  # Outcomes times duration. So little takes less time than a thread or a linear solve.
_FEWEST = 20  # Sweeps. Strategy iteration seldom ends in less work than these take.
_FAR = 1e-5  # The discount beyond which states count as far from the start.
_NEAR = 1e-6  # Stands in for TIGHT where most states are far.
_SENSIBLE = 1e-3  # The residual that will do for far states, over that of values of 0.


@dataclass(frozen=True)
class StateValues:
    """Bounds by step and state, with ``lower[0] + below <= truth <= upper[0] + above``.

    Only older saved files need the offsets.
    """

    lower: Floats
    upper: Floats
    below: float = 0.0
    above: float = 0.0

    @property
    def middle(self) -> Floats:
        return self.lower / 2 + self.upper / 2


@dataclass(frozen=True)
class Extremes:
    """Bounds on the best mean and the best sure return. An endless model has a `clock` too."""

    mean: StateValues
    sure: StateValues
    clock: Clock | None = None

    def duration(self, model: Model) -> float:
        """The discounted length of a good episode, for tuning: the model's own, where that is finite."""
        return model.duration if self.clock is None else self.clock.busy.steps(model.at_start(self.mean.lower[0]))


def solve_extremes(model: Model, task: Task, *, everywhere: bool = False, sure: bool = False) -> Extremes:
    """Bound the best mean V and the best sure return W.

    V is tight at the start, or `everywhere`. W is tight if that is cheap, or if `sure` asks for it.
    An endless model must be a core. It has no bounds until it has a clock, and raises `Stop` if stopped before.
    """
    size = 48 * model.layers * model.size
    if model.horizon:
        _arguments.fits(f"a horizon of {model.layers:,} steps", size, task.max_memory, "shorten it or raise max_memory")
    _arguments.fits(f"a model of {model.size:,} states", size, task.max_memory, "raise max_memory")
    task.show("the best mean and the best sure return")
    if model.endless:
        lower, upper, clock = task.map(lambda _: mean_and_clock(model, task), [0])[0]
        mean = StateValues(lower[None], upper[None])
        return Extremes(mean, solve_sure(model, mean, task, math.inf if sure else _QUICK * 3), clock)
    efforts = (_backup(model, False), math.inf, everywhere), (_backup(model, True), math.inf if sure else _ROUGH, sure)
    quick = len(model.table.reward) * max(model.duration, model.layers) < _QUICK
    return Extremes(*(map if quick else task.map)(lambda effort: _solve(model, task, *effort), efforts))


def solve_sure(model: Model, mean: StateValues, task: Task, work: float = math.inf) -> StateValues:
    """Bound the best sure return at every state, reading about `work` outcomes at most."""
    if model.endless:
        lower, upper = task.map(lambda above: worst_totals(model, above, work, task), [mean.upper[0]])[0]
        return StateValues(lower[None], upper[None])
    return task.map(lambda work: _solve(model, task, _backup(model, True), work, True), [work])[0]


def policy_values(model: Model, pairs: Ints, worst: bool, task: Task) -> Floats:
    """A lower bound, by step and state, on the mean or the `worst` return of the Markov policy that takes `pairs`."""
    return _solve(model, task, _backup(model, worst)._replace(policy=pairs.ravel()), 4 * _ROUGH, False, (LOWER,)).lower


def greedy(model: Model, values: Floats) -> Ints:
    """By step and state, a pair whose backup of the lower `values` is at least those values."""
    flat, chosen = values.ravel(), np.empty(model.layers * model.size, np.int64)
    sweep(_backup(model, False), LOWER, flat, np.full(len(flat), -np.inf), chosen, np.arange(len(chosen)), 1)
    return chosen.reshape(model.layers, -1)


def following(model: Model, values: Floats, step: int) -> Floats:
    """The row of state values that the decision at `step` looks ahead to."""
    return values[0 if model.horizon is None else step + 1]


def most_sweeps(model: Model) -> int:
    """The sweeps after which all that is left is rounding, which can go round a cycle for ever."""
    return int(50 * model.duration)


def _backup(model: Model, worst: bool) -> Backup:
    return Backup.of(model.table, model.discount, model.stride, worst)


def _solve(
    model: Model, task: Task, backup: Backup, work: float, everywhere: bool, sides: tuple[int, ...] = (LOWER, UPPER)
) -> StateValues:
    if model.horizon is not None:
        bounds = [_backward(model, backup, side, task) for side in sides]
    elif model.order is not None:
        bounds = [_in_order(model, backup, side) for side in sides]
    else:
        bounds = _stationary(model, backup, sides, work, everywhere, task)
    return StateValues(bounds[0].reshape(-1, model.size), bounds[-1].reshape(-1, model.size))


def _backward(model: Model, backup: Backup, side: int, task: Task) -> Floats:
    """A bound under a horizon, by one pass backwards. If that is stopped, the first steps keep a crude one."""
    least, most = model.reward_range
    steps_left = np.cumsum(model.discount ** np.arange(model.layers))[::-1]
    reward = max(most, 0.0) if side == UPPER else min(least, 0.0)
    values = np.repeat(np.append(2 * (reward * steps_left + model.final_range[side == UPPER]), 0.0), model.size)
    values[-model.size :] = 0.0 if model.final is None else model.final
    chosen = np.empty(len(values), np.int64)
    batch = model.size * max(BATCH // len(backup.table.reward), 1)
    for end in range(model.layers * model.size, 0, -batch):
        sweep(backup, side, values, values, chosen, np.arange(end - 1, max(end - batch, 0) - 1, -1), 1)
        if task.halt[0]:
            break
    return values


def _in_order(model: Model, backup: Backup, side: int) -> Floats:
    """A bound for a model with no loops, by one pass with successors first."""
    assert model.order is not None
    values = np.where(model.resting, 0.0, side * np.inf)
    sweep(backup, side, values, values, np.empty(model.size, np.int64), model.order[~model.resting[model.order]], 1)
    return values


def _stationary(
    model: Model, backup: Backup, sides: tuple[int, ...], work: float, everywhere: bool, task: Task
) -> list[Floats]:
    """Estimate the values, move them outward by what their residual allows, and tighten them near the start."""
    table, starts = backup.table, np.flatnonzero(model.start)
    moving, chosen = np.flatnonzero(~model.resting), table.pairs[:-1].copy()
    first, steps = table.outcomes[table.pairs], math.log(_FAR) / math.log(max(model.discount, _FAR))
    near = nearest(first, table.successor, starts, int(min(steps, model.size)))[::-1]
    local = not everywhere and 4 * len(near) < model.size and len(table.reward) > BATCH / 10
    near = near if local else nearest(first, table.successor, starts, model.size)[::-1]
    near = near[~model.resting[near]]
    bounds, moved = [], False
    for side, values in zip(sides, _estimates(model, backup, sides, work, local, task), strict=True):
        backed_up = np.full(model.size, side * np.inf)
        sweep(backup, side, values, backed_up, chosen, moving, 1)
        residual = (side * (backed_up - values))[moving].max(initial=0.0)
        shift = residual * model.duration * (1 + 8 * UNIT * model.duration)
        bounds.append(np.where(model.resting, 0.0, values + side * (shift + allowance(0, shift))))
        moved |= shift > 0
    if not moved:
        return bounds

    def gap() -> float:
        return float((bounds[-1] - bounds[0])[starts].max()) if len(sides) > 1 else -float(bounds[0][near].sum())

    share = len(table.reward) * max(len(near), 1) / model.size
    before, sweeps = math.inf, max(min(model.duration, work / share / 4), 2)
    for _ in range(int(min(64, max(work / share / sweeps, 1)))):
        now = gap()
        if len(sides) > 1 and (
            now <= (_NEAR if local else TIGHT) * np.abs(bounds[0][starts]).max() or now > 0.9 * before
        ):
            break
        before = now
        changed = [_iterate(backup, side, b, near, sweeps, task) for side, b in zip(sides, bounds, strict=True)]
        if not any(changed):
            break
    return bounds


def _iterate(backup: Backup, side: int, values: Floats, places: Ints, sweeps: float, task: Task) -> bool:
    """Sweep in place; return whether more sweeps would still change the values."""
    chosen = np.empty(len(values), np.int64)
    batch = int(max(2, min(BATCH * len(values) / len(backup.table.reward) / max(len(places), 1), sweeps)))
    for _ in range(0, max(int(sweeps), 1), batch):
        if task.halt[0] or not sweep(backup, side, values, values, chosen, places, batch):
            return False
    return True


def _estimates(
    model: Model, backup: Backup, sides: tuple[int, ...], work: float, rough: bool, task: Task
) -> list[Floats]:
    """For each side, values that are a bound or near one. `rough` ones will do where most states are far."""
    values, outcomes = np.zeros(model.size), len(backup.table.reward)
    sweeps = min(most_sweeps(model), work / outcomes)
    # A policy's small chain is swept, so that judging it needs no kernel that solving its model did not.
    if outcomes * model.duration >= (_QUICK if len(model.table.action) == model.size else _QUICK / 10):
        if backup.worst:
            # Sweeps would need about this much work, so they take over if it does not suffice.
            if sweeps >= _FEWEST and (found := sure_estimates(backup, sides, float(sweeps * outcomes), task)):
                return found
        elif rough:
            changes = (change for change, _ in policy_iteration(backup, values, model.duration, task))
            enough = _SENSIBLE * next(changes, 0.0)
            for change in changes:
                if change <= enough:
                    break
            return [values] * len(sides)
        else:
            iteration = PolicyIteration(backup, values, task)
            return [iteration.settle(side) for side in sides]
    _iterate(backup, ESTIMATE, values, np.flatnonzero(~model.resting), sweeps, task)
    return [values] * len(sides)
