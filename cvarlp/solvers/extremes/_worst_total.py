"""The best sure return W of an endless core, which may be minus infinity.

It is the greatest fixed point of the worst-case backup, so both bounds come down from above. Sums are rounded
exactly, since any margin would add up without end on a loop that pays nothing.
"""

import numpy as np

from cvarlp.model._graph import postorder
from cvarlp.model._model import Model
from cvarlp.model._table import Table
from cvarlp.solvers.extremes._estimate import BATCH
from cvarlp.support._jit import kernel, loop, merged
from cvarlp.support._rounding import OUTWARD
from cvarlp.support._task import Task
from cvarlp.support._types import Flags, Floats, Ints

_SHRINKS = 8  # Tries to find, among states that fall, some that fall by themselves.
_STUBBORN = 32  # Sweeps after which states that still fall are searched for a long way down to a finite value.
_WORTHWHILE = 64  # The least such way down, in what the last sweeps achieved.
_RUNG = 16  # From one length of way that is tried to the next.


def worst_totals(model: Model, above: Floats, work: float, task: Task) -> tuple[Floats, Floats]:
    """A lower and an upper bound on W, from any upper bound. It gives up after reading about `work` outcomes."""
    table, upper = model.table, above.copy()
    plain = np.where(model.resting | (model.reward_range[0] >= 0), 0.0, -np.inf)
    if 8 * len(table.reward) > work:
        return plain, upper
    order = postorder(table.outcomes[table.pairs], table.successor, np.arange(model.size))[0]
    order, sweeps, spent, before = order[~model.resting[order]], 2, 0, upper.copy()
    every = np.ones(len(table.action), bool)
    while len(falling := _fallen(table, every, upper, order, 1.0, sweeps, task)):
        spent += sweeps
        if task.halt[0] or 2 * spent * len(table.reward) > work:
            return plain, upper
        falling = falling[upper[falling] > -np.inf]
        fall = (before[falling] - upper[falling]).max(initial=0.0)
        _plunge(table, upper, falling, np.inf, sweeps, task)
        if sweeps < _STUBBORN or not _plunge_part_way(table, upper, falling, _WORTHWHILE * fall, sweeps, task):
            sweeps *= 2
        before = upper.copy()
    lower = upper.copy()
    _fallen(table, every, lower, order, -1.0, 2 * sweeps, task)
    while len(falling := _fallen(table, every, lower, order, -1.0, 1, task)) and not task.halt[0]:
        lower[falling] = -np.inf
    return plain if task.halt[0] else lower, upper


def safest(table: Table, values: Floats) -> Floats:
    """Each pair's worst case under `values`, rounded down."""
    return _worst_cases(table, values, -1.0)


def _plunge_part_way(table: Table, values: Floats, states: Ints, least: float, sweeps: int, task: Task) -> bool:
    """Try `_plunge` for ever shorter ways down, but none under `least`. Returns whether any values were lowered."""
    with np.errstate(invalid="ignore"):
        gaps = values[table.pair_state] - _worst_cases(table, values, 1.0)
    way, lowered = float(gaps[np.isfinite(gaps)].max(initial=0.0)), False
    while way > least > 0 and not task.halt[0]:
        lowered |= _plunge(table, values, states, way / 2, sweeps, task)
        way /= _RUNG
    return lowered


def _plunge(table: Table, values: Floats, states: Ints, way: float, sweeps: int, task: Task) -> bool:
    """Lower some of `states` at once by half of `way` or more, where a loop would take many sweeps to do so.

    Set aside the pairs that are `way` below their state's value. States that then all fall, by outcomes among
    themselves alone, would fall again and again, until a pair that was set aside becomes the best. If there is none,
    they fall for ever. Returns whether there were such states.
    """
    states, worst = states[values[states] > -np.inf], _worst_cases(table, values, 1.0)
    with np.errstate(invalid="ignore"):
        kept = ~(values[table.pair_state] - worst >= way)
    floor = np.maximum.reduceat(np.where(kept, -np.inf, worst), table.pairs[:-1])
    for _ in range(_SHRINKS):
        trial = np.where(values == -np.inf, values, np.inf)
        trial[states] = values[states]
        fallen = _fallen(table, kept, trial, states, 1.0, sweeps, task)
        room, held = np.full(len(fallen), np.inf), floor[fallen] > -np.inf
        room[held] = trial[fallen[held]] - floor[fallen[held]]
        fallen, room = fallen[room >= way / 2], room[room >= way / 2]
        if not len(fallen):
            break
        if len(fallen) == len(states):
            drop = room.min() * (1 - OUTWARD)
            values[states] = np.nextafter(values[states] - drop, np.inf) if drop < np.inf else -np.inf
            return True
        states = fallen
    return False


def _fallen(table: Table, kept: Flags, values: Floats, states: Ints, side: float, sweeps: int, task: Task) -> Ints:
    """Sweep `states` over the `kept` pairs, and return those whose values fell."""
    before, batch = values[states], max(BATCH // len(table.reward), 1)
    for done in range(0, sweeps, batch):
        if task.halt[0] or not _descend(table, kept, values, states, side, min(batch, sweeps - done)):
            break
    return states[values[states] < before]


@loop
def _descend(table: Table, kept: Flags, values: Floats, states: Ints, side: float, sweeps: int) -> bool:
    """Lower `values` to their backups over the `kept` pairs, rounded to a side. Returns whether they still fall."""
    for _ in range(sweeps):
        falling = False
        for s in states:
            best = -np.inf
            for pair in range(table.pairs[s], table.pairs[s + 1]):
                if kept[pair]:
                    best = max(best, _worst_case(table, s, pair, values, side))
            if best < values[s]:
                values[s], falling = best, True
        if not falling:
            return False
    return True


@kernel
def _worst_cases(table: Table, values: Floats, side: float) -> Floats:
    """Each pair's worst case under `values`, rounded to a side."""
    worst = np.empty(len(table.action))
    for s in range(len(values)):
        for pair in range(table.pairs[s], table.pairs[s + 1]):
            worst[pair] = _worst_case(table, s, pair, values, side)
    return worst


@merged
def _worst_case(table: Table, state: int, pair: int, values: Floats, side: float) -> float:
    """The worst case of one pair of `state`, rounded to a side."""
    worst = np.inf
    for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
        reward, later = table.reward[o], values[table.successor[o]]
        # A loss that can repeat in place is never part of a finite answer.
        total = -np.inf if table.successor[o] == state and reward < 0 else reward + later
        lost = (reward - (total - (total - reward))) + (later - (total - reward))  # Exactly.
        worst = min(worst, np.nextafter(total, side * np.inf) if side * lost > 0 else total)
    return worst
