"""How often each entry of a policy is used, found by pushing probability forward from the start.

Paths that meet at one state and budget go on as one. If they stay few, all are followed. Otherwise a path that is
lighter than ``1 / episodes`` is raised to that weight or dropped, at odds that leave every mean as it was.
"""

import math
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation._given_policy import stuck
from cvarlp.evaluation.distribution._plan import Plan, entries_at
from cvarlp.model._mdp import MDP, model_of
from cvarlp.model._table import Table
from cvarlp.policy._budget import advance
from cvarlp.support._jit import inner, kernel
from cvarlp.support._task import Task
from cvarlp.support._types import Flags, Floats, Ints, Records

MAX_EPISODES = 1_000_000
NEGLIGIBLE = 1e-9  # The weight of all paths at which a walk with no last step ends.
_PATHS = 2**17  # At one step.
_EXACT = 20_000_000  # Outcomes followed before sampling takes over.
_PILOT, _FEWEST, _MOST = 100, 1000, 100_000  # Episodes.
_DECISIONS = 3_000_000  # In a default sample.
_ENDLESS = 20_000  # Outcomes followed for each sampled episode, on average, before those still going are cut.

# Paths that have met: where they are, the rival's budget there, their weight, and the range of their totals so far.
_PATH = np.dtype([("state", np.int64), *((name, float) for name in ("budget", "rival", "weight", "least", "greatest"))])
_DONE, _OUT_OF_ROOM, _OUT_OF_WORK = -1, -2, -3


class Usage(NamedTuple):
    """How each entry of a plan is used.

    By entry: the mean uses in an episode, discounted if there is no horizon; and the totals so far that it met.

    In `differs` of those uses a rival plan with the same history would do something else, by one of its entries from
    `first_rival` to `last_rival`.
    """

    frequency: Floats
    least: Floats
    greatest: Floats
    differs: Floats
    first_rival: Ints
    last_rival: Ints


class WalkResult(NamedTuple):
    """The usage that a walk found, and how far it went.

    `episodes` is None if every path was followed. A share `unfinished` was still going when cut after `steps`.
    """

    usage: Usage
    episodes: int | None
    steps: int
    unfinished: float


class _WalkModel(NamedTuple):
    table: Table
    start: Floats
    resting: Flags
    discount: float
    horizon: int


def walk(mdp: MDP, plan: Plan, rival: Plan, episodes: int | None, rng: np.random.Generator, task: Task) -> WalkResult:
    """The usage of a plan's entries. A sample of `episodes` is drawn only if not all paths can be followed. Raises
    `Stop`.
    """
    model, size = model_of(mdp), len(plan.pair)
    world = _WalkModel(
        model.table, model.start, model.table.resting(), model.discount, model.horizon or model.depth or -1
    )
    fade = model.discount if model.horizon is None else 1.0
    own, other = _uniform(plan), _uniform(rival)

    def attempt(count: int | None, work: float) -> tuple[int, WalkResult]:
        task.show(f"following {f'{count:,} episodes' if count else 'every path'}")
        totals, rivals = [np.full(size, end) for end in (np.inf, -np.inf)], [np.full(size, end) for end in (2**62, -1)]
        usage = Usage(np.zeros(size), totals[0], totals[1], np.zeros(size), *rivals)
        room = max(_PATHS, 2 * (count or 0), int(np.count_nonzero(model.start)))
        paths, slots = np.empty((2, room), _PATH), np.full(2 << (room - 1).bit_length(), -1)
        limits = 1 / count if count else 0.0, fade, float(work), task.halt
        ((end, steps, left),) = task.map(lambda _: _push(world, own, other, *limits, rng, paths, slots, usage), [0])
        task.check()
        if end >= 0:
            raise stuck(mdp, end)
        return end, WalkResult(usage, count, steps, 0.0 if end == _DONE else min(left, 1.0))

    end, found = attempt(None, _EXACT)
    if end == _DONE:
        return found
    each = _ENDLESS if model.endless else math.inf
    if episodes is None:
        length = attempt(_PILOT, _PILOT * each)[1].usage.frequency.sum()
        episodes = int(float(f"{min(max(_DECISIONS / max(length, 1), _FEWEST), _MOST):.1g}"))
    return attempt(episodes, episodes * each)[1]


def _uniform(plan: Plan) -> Plan:
    """The plan as the kernel takes it.

    A budget that decides nothing stays at 0, so that paths meet. One layout of arrays needs one compilation.
    """
    if not np.isfinite(plan.threshold).any():
        plan = plan._replace(budget=0.0, tracker=plan.tracker._replace(grid=plan.tracker.grid._replace(top=0)))
        plan = plan._replace(tracker=plan.tracker._replace(low=0.0, high=0.0))
    arrays = {name: np.require(getattr(plan, name), requirements=["C", "W"]) for name in plan._fields[:4]}
    return plan._replace(budget=float(plan.budget), **arrays)  # type: ignore[arg-type]


@kernel
def _push(
    world: _WalkModel,
    plan: Plan,
    rival: Plan,
    lightest: float,
    fade: float,
    work: float,
    halt: Ints,
    rng: np.random.Generator,
    paths: Records,
    slots: Ints,
    usage: Usage,
) -> tuple[int, int, float]:
    """Push the probability forward, and add to `usage`.

    Returns how that ended, or a state with no action; the steps taken; and the weight that was left.
    """
    _, _, outcomes, successor, probability, reward = world.table
    now, later, room, count = paths[0], paths[1], paths.shape[1], 0
    for s in range(len(world.start)):
        weight = world.start[s]
        if 0 < weight < lightest:
            weight = lightest if rng.random() * lightest < weight else 0.0
        if weight > 0 and not world.resting[s] and count < room:
            now[count].state, now[count].budget, now[count].rival = s, plan.budget, rival.budget
            now[count].weight, now[count].least, now[count].greatest = weight, 0.0, 0.0
            count += 1
    step, factor, left = 0, 1.0, 1.0
    while count and step != world.horizon and (left > NEGLIGIBLE or world.horizon > 0):
        if work < 0 or halt[0]:
            return _OUT_OF_WORK, step, left
        found, onward = 0, 0.0
        for i in range(count):
            s, budget, other = now[i].state, now[i].budget, now[i].rival
            first, last = entries_at(plan, step * plan.stride + s, budget)
            theirs = entries_at(rival, step * rival.stride + s, other)
            # The light outcomes are laid end to end, and cut at even distances from a random place.
            distance = rng.random() * lightest
            for entry in range(first, last):
                pair, share = plan.pair[entry], now[i].weight * plan.probability[entry]
                if pair < 0:
                    return s, step, left
                _tally(usage, entry, pair, share, now[i].least, now[i].greatest, rival, theirs)
                if step + 1 == world.horizon:
                    continue
                for o in range(outcomes[pair], outcomes[pair + 1]):
                    weight = share * probability[o] * fade
                    if weight < lightest:
                        distance -= weight
                        if distance >= 0:
                            continue
                        weight, distance = lightest, distance + lightest
                    if weight == 0 or world.resting[successor[o]]:
                        continue
                    if found == room:
                        return _OUT_OF_ROOM, step, left
                    later[found].state, later[found].weight = successor[o], weight
                    later[found].budget = advance(plan.tracker, budget, reward[o]) + 0.0
                    later[found].rival = advance(rival.tracker, other, reward[o]) + 0.0
                    later[found].least = now[i].least + factor * reward[o]
                    later[found].greatest = now[i].greatest + factor * reward[o]
                    found += _is_new(later, found, slots, step * room)
                    onward, work = onward + weight, work - 1
        now, later = later, now
        count, left, step, factor = found, onward, step + 1, factor * world.discount
    return _DONE, step, left


@inner
def _tally(
    usage: Usage, entry: int, pair: int, share: float, low: float, high: float, rival: Plan, theirs: tuple[int, int]
) -> None:
    usage.frequency[entry] += share
    usage.least[entry], usage.greatest[entry] = min(usage.least[entry], low), max(usage.greatest[entry], high)
    for other in range(theirs[0], theirs[1]):
        if rival.pair[other] != pair:
            usage.differs[entry] += share * rival.probability[other]
            usage.first_rival[entry] = min(usage.first_rival[entry], other)
            usage.last_rival[entry] = max(usage.last_rival[entry], other)


@inner
def _is_new(paths: Records, last: int, slots: Ints, base: int) -> bool:
    """Merge the `last` path into an earlier one at the same place, if there is one. Slots under `base` are free."""
    new, key = paths[last], np.uint64(0)
    for bits in np.uint64(new.state), np.float64(new.budget).view(np.uint64), np.float64(new.rival).view(np.uint64):
        key = (key ^ bits) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
    slot = np.int64(key * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(33)) & (len(slots) - 1)
    while slots[slot] >= base:
        old = paths[slots[slot] - base]
        if old.state == new.state and old.budget == new.budget and old.rival == new.rival:
            old.weight += new.weight
            old.least, old.greatest = min(old.least, new.least), max(old.greatest, new.greatest)
            return False
        slot = (slot + 1) & (len(slots) - 1)
    slots[slot] = base + last
    return True
