"""How often each entry of a policy is used: exactly if its paths can all be followed, and otherwise by a sample."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._dynamics import dynamics_of, follows_total
from cvarlp.evaluation.distribution._ending import Remainder, reachable
from cvarlp.evaluation.distribution._exact import WHOLE_WORK
from cvarlp.evaluation.distribution._lattice import Unfit
from cvarlp.evaluation.distribution._plan import Fault, Plan, entries_of
from cvarlp.evaluation.distribution._walk import GOES_ON, LEFT, Pace, walk
from cvarlp.evaluation.distribution._whole import whole_walk
from cvarlp.model._model import Model
from cvarlp.model._table import owners
from cvarlp.model._totals import unit_of
from cvarlp.support._ragged import ranges
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints, Records

MAX_EPISODES = 1_000_000
_NEGLIGIBLE, _FAINT = 1e-9, 1e-14  # With no last step, the weight that may be left in all, and that of one path.
_EXACT = 10_000_000  # The walk's work before sampling takes over.
_PILOT, _FEWEST, _MOST = 100, 1000, 100_000  # Episodes.
_DECISIONS = 500_000  # In a default sample.
_ENDLESS = 100_000  # The walk's work for each sampled episode, on average, before those still going are cut.


class Usage(NamedTuple):
    """How each entry of a plan is used. Every array goes by entry.

    `frequency` is the mean number of uses in an episode, discounted if there is no horizon. `totals` and `budgets` each
    have two rows: the least and the greatest total so far, or budget, with which the entry was used.

    `differs` counts the uses in which a rival plan with the same history would do something else. It would do so by one
    of its own entries from `first_rival` to `last_rival`.
    """

    frequency: Floats
    totals: Floats
    budgets: Floats
    differs: Floats
    first_rival: Ints
    last_rival: Ints


class WalkResult(NamedTuple):
    """The usage that a walk found, and how far it went.

    `episodes` is None if every path was followed. A share `unfinished` was still going when cut after `steps`. If the
    two plans are the `same`, it is certain that they never differ, however rare the case.
    """

    usage: Usage
    episodes: int | None
    steps: int
    unfinished: float
    same: bool


def usage_of(
    model: Model, plan: Plan, rival: Plan, episodes: int | None, rng: np.random.Generator, task: Task
) -> WalkResult:
    """How often each entry of a plan is used, and how often the `rival` would act otherwise.

    A sample of `episodes` is drawn only if not all paths can be followed. Raises `Fault`, and `Stop`.
    """
    task.show("following every path")
    pace = Pace(0.0 if model.horizon or model.depth or model.folded else _FAINT, _EXACT, False)
    unit = unit_of(model) if follows_total(model, plan) and follows_total(model, rival) else None
    # Where an array can take over, single paths get less work first.
    for work in (_EXACT / 20, _EXACT) if unit else (_EXACT,):
        found = _tally(model, plan, rival, walk(model, plan, pace._replace(work=work), task, rival), None)
        if not found.unfinished:
            return found
        with suppress(Unfit):
            if unit and work < _EXACT:
                dynamics = dynamics_of(model, plan, Remainder(0.0, 0.0, True))
                batches = whole_walk(model, dynamics, unit, WHOLE_WORK, task, rival.budget)
                return _tally(model, plan, rival, batches, None)

    def sample(count: int) -> WalkResult:
        task.show(f"following {count:,} episodes")
        pace = Pace(1 / count, count * _ENDLESS if model.endless else math.inf, False)
        return _tally(model, plan, rival, walk(model, plan, pace, task, rival, rng), count)

    if episodes is None:
        length = sample(_PILOT).usage.frequency.sum()
        episodes = int(float(f"{min(max(_DECISIONS / max(length, 1), _FEWEST), _MOST):.1g}"))
    return sample(episodes)


def _tally(model: Model, plan: Plan, rival: Plan, batches: Iterable[Records], episodes: int | None) -> WalkResult:
    """Add up the uses of each entry over the batches of paths that a walk yields."""
    size, acts, fade = len(plan.pair), ~model.table.resting(), 1.0 if model.horizon or model.folded else model.discount
    met, rivals = np.tile([[np.inf], [-np.inf]], (2, size)), np.tile([[2**62], [-1]], size)
    usage, left, whole, steps = Usage(np.zeros(size), met[:2], met[2:], np.zeros(size), *rivals), 0.0, not episodes, 0
    for paths in batches:
        weight, cut = paths["mass"] * fade ** paths["step"].astype(float), paths["fate"] == LEFT
        left, whole, steps = left + weight[cut].sum(), whole and not cut.any(), paths["step"].max(initial=steps)
        going = np.flatnonzero((paths["fate"] == GOES_ON) & acts[paths["state"]])
        step, state, budget, other = (paths[name][going] for name in ("step", "state", "budget", "rival"))
        first, last = entries_of(plan, step * plan.stride + state, budget)
        own, entry = np.arange(len(going)).repeat(last - first), ranges(first, last - first)
        if (stuck := plan.pair[entry] < 0).any():
            raise Fault("stuck", state[own[stuck.argmax()]])
        share = weight[going[own]] * plan.probability[entry]
        np.add.at(usage.frequency, entry, share)
        for row, name in enumerate(("least", "most", "budget", "budget")):
            (np.maximum if row % 2 else np.minimum).at(met[row], entry, paths[name][going[own]])
        if rival is not plan:
            first, last = (ends[own] for ends in entries_of(rival, step * rival.stride + state, other))
            use, theirs = np.arange(len(own)).repeat(last - first), ranges(first, last - first)
            apart = rival.pair[theirs] != plan.pair[entry[use]]
            use, theirs = use[apart], theirs[apart]
            np.add.at(usage.differs, entry[use], share[use] * rival.probability[theirs])
            np.minimum.at(usage.first_rival, entry[use], theirs)
            np.maximum.at(usage.last_rival, entry[use], theirs)
    same = bool((usage.last_rival < 0).all()) and (whole or rival is plan or _never_differ(model, plan, rival))
    return WalkResult(usage, episodes, int(steps), min(float(left), 1.0) if left > _NEGLIGIBLE else 0.0, same)


def _never_differ(model: Model, plan: Plan, rival: Plan) -> bool:
    """Whether the two are one table, or the rival has just the plan's action wherever any budget can lead the plan."""
    if plan[4:] == rival[4:] and all(map(np.array_equal, plan[:4], rival[:4])):
        return True
    with suppress(Fault):
        taken = reachable(model, plan) & ~model.resting[owners(plan.rows) % model.size]
        least, most = (bound.reduceat(rival.pair, rival.rows[:-1]) for bound in (np.minimum, np.maximum))
        if rival.stride and not plan.stride:
            least, most = least.reshape(-1, model.size).min(axis=0), most.reshape(-1, model.size).max(axis=0)
        row = owners(plan.rows)[taken] % len(least)
        return bool(((least[row] == plan.pair[taken]) & (most[row] == plan.pair[taken])).all())
    return False
