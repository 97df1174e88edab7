"""The exact walk: a policy's paths, followed from the start by the policy's own arithmetic.

Paths that meet in state, budget and total go on as one. A path that is too light is left where it is, for a bound to
take over. A walk that samples raises it to the least weight or drops it instead, at odds that leave every mean as is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._plan import IDLE, MISSING, Choices, Fault, Plan, entries_at, entries_of
from cvarlp.model._model import Model
from cvarlp.model._table import Table
from cvarlp.policy._budget import Tracker, advance
from cvarlp.support._jit import inner, loop
from cvarlp.support._ragged import count_up_to, ranges
from cvarlp.support._rounding import DRIFT, OUTWARD, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Flags, Floats, Ints, Records

GOES_ON, ENDED, LEFT = range(3)
# Paths that have met, and their `fate` there. `rival` is the budget of a second policy with the same history, `mass`
# is their chance, and their discounted totals so far lie in [least, most], with rounding included.
PATH = np.dtype(
    [(name, np.int64) for name in ("step", "state", "fate")]
    + [(name, float) for name in ("budget", "rival", "mass", "least", "most")]
)
_FIRST_ROOM, _USUAL_ROOM = 2**11, 2**17  # Paths in one batch.
_LAST_BITS = 10  # Totals that differ in no more than these last bits meet, if rounding explains the difference.
_ON = 1e-10  # Of the largest threshold: a budget this near to one sits on it.
_NEW = 5  # Outcomes that take as long as one more path.
_AHEAD = 10  # A step is not begun unless the work that is left would pay for so many like it, or for all that remain.
_BYTES = 4 * PATH.itemsize  # For each path of a batch, with its copies and its slots.


class Pace(NamedTuple):
    """Which paths are followed: those with a discounted mass of at least `lightest`, for about `work` outcomes in all.

    Paths with different totals stay apart if the walk goes `by_total`.
    """

    lightest: float
    work: float
    by_total: bool = True


class Stops(NamedTuple):
    """The `paths` that ended or were left, by rising step. Their masses are right to a relative `error`.

    No total on the way was larger than `reach`. If they were counted, `uses` has the mean discounted uses of each pair
    on the way, to the same error.
    """

    paths: Records
    error: float
    reach: float
    uses: Floats


class _World(NamedTuple):
    """For the kernel. `steps` is the horizon or -1, `depth` bounds an episode, and a later step counts by `fade`.

    `marks` has the ends of the stretches of budget, around thresholds, in which no path is too light to follow. If no
    path is, `onward` has by pair the number of outcomes that do not come to rest.
    """

    table: Table
    resting: Flags
    discount: float
    steps: int
    depth: int
    fade: float
    rival: Tracker
    marks: Floats
    onward: Ints


def walk(
    model: Model, plan: Plan, pace: Pace, task: Task, rival: Plan | None = None, rng: np.random.Generator | None = None
) -> Iterator[Records]:
    """Yield every path at every step, in batches that are valid until the next. With `rng`, sample. Raises `Fault`."""
    tracker = plan.tracker._replace(grid=plan.tracker.grid._replace(top=0), low=0.0, high=0.0)
    limits = model.horizon or -1, model.horizon or model.depth or 2**62, 1.0 if model.horizon else model.discount
    world = _World(
        model.table,
        model.resting,
        model.discount,
        *limits,
        rival.tracker if rival else tracker,
        _marks(model, plan, pace),
        _onward(model, pace),
    )
    layer = np.zeros(len(model.starts), PATH)
    layer["state"], layer["mass"] = model.starts, model.start[model.starts]
    layer["budget"], layer["rival"] = plan.budget, rival.budget if rival else 0.0
    room, work = max(_FIRST_ROOM, 1 << (2 * len(layer)).bit_length()), np.array([float(pace.work)])
    while len(layer):
        task.check()
        paths, slots = np.empty(room, PATH), np.full(2 * room, -1)
        paths[: len(layer)], noise = layer, rng.random(room) if rng else np.empty(0)
        begin, end, stuck = _steps(world, plan, pace.lightest, pace.by_total, work, noise, paths, len(layer), slots)
        if stuck >= 0:
            raise Fault("stuck", stuck)
        layer = paths[begin:end]
        if begin:
            yield paths[:begin]
        if room < _USUAL_ROOM or 8 * len(layer) > room or not begin:
            if 4 * room * _BYTES <= task.max_memory:
                room *= 4
            elif not begin:
                work[0] = -1.0


def _marks(model: Model, plan: Plan, pace: Pace) -> Floats:
    """No lattice can tell on which side of a threshold a budget lies that sits on it, as one that stays put may."""
    if not (pace.by_total and model.discount == 1 and not model.endless and pace.lightest and plan.remembers):
        return np.empty(0)
    real = np.unique(plan.threshold[np.isfinite(plan.threshold)])
    near = _ON * float(np.abs(real).max())
    apart = np.diff(real) > 2 * near
    return np.column_stack([real[np.append(True, apart)] - near, real[np.append(apart, True)] + near]).ravel()


def _onward(model: Model, pace: Pace) -> Ints:
    if pace.lightest:
        return np.empty(0, np.int64)
    return np.add.reduceat(~model.resting[model.table.successor], model.table.outcomes[:-1], dtype=np.int64)


def stops_of(model: Model, plan: Plan, pace: Pace, task: Task, *, counting: bool = False) -> Stops:
    """Where a walk at this pace stops, and if it is `counting`, the uses. Raises `Fault`."""
    parts, count, reach, uses = [], 0, 0.0, np.zeros(len(model.table.action) * counting)
    for paths in walk(model, plan, pace, task):
        parts.append(paths[paths["fate"] != GOES_ON])
        count, reach = count + len(paths), max(reach, -paths["least"].min(), paths["most"].max())
        if counting:
            step, state, budget, mass = (
                paths[name][paths["fate"] == GOES_ON] for name in ("step", "state", "budget", "mass")
            )
            first, last = entries_of(plan, step * plan.stride + state, budget)
            entry, weight = ranges(first, last - first), mass * model.discount ** step.astype(float)
            np.add.at(uses, plan.pair[entry], weight.repeat(last - first) * plan.probability[entry])
    paths = np.concatenate(parts)
    error = mass_error(model, plan, int(paths["step"][-1]), count) + allowance(count + len(uses), 1.0) * counting
    return Stops(paths, error, float(reach), uses)


def mass_error(model: Model, plan: Plan, steps: int, sources: int) -> float:
    """The relative error of a mass after so many steps, over which at most so many paths in all can feed any one."""
    width = model.table.width * int(np.diff(Choices.of(plan).entries).max())
    return float(allowance((steps + sources) * width + len(model.starts), 1.0))


@loop
def _steps(
    world: _World,
    plan: Plan,
    lightest: float,
    by_total: bool,
    work: Floats,
    noise: Floats,
    paths: Records,
    end: int,
    slots: Ints,
) -> tuple[int, int, int]:
    """Add step after step to the one in ``paths[:end]`` while there is room. `noise` is empty unless sampling.

    Returns where the unfinished step begins and ends, and a state with no action or -1.
    """
    _, _, outcomes, successor, probability, reward = world.table
    begin, sampling = 0, len(noise) > 0
    while begin < end:
        step, top, moves = paths[begin].step, end, 0
        weight, light = world.discount ** float(step), lightest / world.fade ** float(step + sampling)
        for i in range(begin, end):
            path = paths[i]
            path.fate = ENDED
            if world.resting[path.state] or step == world.steps:
                continue
            first, last = entries_at(plan, step * plan.stride + path.state, path.budget)
            if plan.pair[first] == IDLE:
                continue
            heavy = sampling or path.mass >= light
            heavy = heavy or count_up_to(world.marks, 0, len(world.marks), 1, path.budget) % 2 == 1
            path.fate = GOES_ON if heavy and work[0] >= 0 else LEFT
            # The light outcomes are laid end to end, and cut at even distances from a random place.
            distance = noise[i] * light if sampling else 0.0
            for entry in range(first, last):
                pair = plan.pair[entry]
                if pair == MISSING:
                    return begin, end, path.state
                if path.fate == LEFT:
                    continue
                for o in range(outcomes[pair], outcomes[pair + 1]):
                    mass = path.mass * plan.probability[entry] * probability[o]
                    if sampling and mass < light:
                        distance -= mass
                        if distance >= 0:
                            continue
                        mass, distance = light, distance + light
                    if top == len(paths):
                        return begin, end, -1
                    new, shift, moves = paths[top], weight * reward[o], moves + 1
                    new.step, new.state, new.mass, new.budget, new.rival = step + 1, successor[o], mass, 0.0, 0.0
                    if not (world.resting[new.state] or new.step == world.steps):
                        new.budget = advance(plan.tracker, path.budget, reward[o]) + 0.0
                        new.rival = advance(world.rival, path.rival, reward[o]) + 0.0
                    new.least = path.least + shift - _rounding(path.least, shift, weight)
                    new.most = path.most + shift + _rounding(path.most, shift, weight)
                    top += _is_new(paths, top, end, slots, by_total)
        # The walk is also given up if even the least work of the next step would end it.
        following = 0.0
        if len(world.onward) and world.depth > step + 2:
            for i in range(end, top):
                first, last = entries_at(plan, (step + 1) * plan.stride + paths[i].state, paths[i].budget)
                for entry in range(first, last):
                    following += world.onward[plan.pair[entry]] if plan.pair[entry] >= 0 else 0
            following *= 1 + min(world.depth - step - 2, _AHEAD)
        moves += _NEW * (top - end)
        work[0] -= moves
        if work[0] < max(moves * min(world.depth - step - 1, _AHEAD), following):
            work[0] = -1.0
        begin, end = end, top
    return begin, end, -1


@inner
def _rounding(total: float, shift: float, weight: float) -> float:
    """A bound on the error of adding a reward, discounted by `weight`, to a total. It is 0 where there is none."""
    exact = shift == 0 or (weight == 1 and total + shift - total == shift and total + shift - shift == total)
    return 0.0 if exact else (OUTWARD if weight == 1 else DRIFT) * (abs(total) + abs(shift))


@inner
def _is_new(paths: Records, last: int, first: int, slots: Ints, by_total: bool) -> bool:
    """Merge the `last` path into one at the same place, from `first` on, if there is one. Other slots are free."""
    new = paths[last]
    total, key = _digits(new.least, new.most) * by_total, np.uint64(new.state)
    for bits in np.float64(new.budget).view(np.int64), np.float64(new.rival).view(np.int64), total:
        key = (key ^ (key >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(bits)
    slot = np.int64((key ^ (key >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(33)) & (len(slots) - 1)
    while slots[slot] >= first:
        old = paths[slots[slot]]
        same = old.state == new.state and old.budget == new.budget and old.rival == new.rival
        apart = max(old.least - new.most, new.least - old.most) > DRIFT * abs(new.most)
        if same and _digits(old.least, old.most) * by_total == total and not (by_total and apart):
            old.mass, old.least, old.most = old.mass + new.mass, min(old.least, new.least), max(old.most, new.most)
            return False
        slot = (slot + 1) & (len(slots) - 1)
    slots[slot] = last
    return True


@inner
def _digits(least: float, most: float) -> int:
    return int(np.float64(least + most + 0.0).view(np.int64) + (1 << _LAST_BITS - 1)) >> _LAST_BITS
