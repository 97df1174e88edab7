"""The best sure return W of an endless core, which may be minus infinity.

It is the greatest fixed point of the worst-case backup, so both bounds come down from above. Sums are rounded
exactly, since any margin would add up without end on a loop that pays nothing.
"""

import numpy as np

from cvarlp.model._graph import postorder
from cvarlp.model._model import Model
from cvarlp.model._table import Table
from cvarlp.solvers.extremes._estimate import BATCH
from cvarlp.support._jit import loop
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

_SHRINKS = 8


def worst_totals(model: Model, above: Floats, work: float, task: Task) -> tuple[Floats, Floats]:
    """A lower and an upper bound on W, from any upper bound. It gives up after reading about `work` outcomes."""
    table, upper = model.table, above.copy()
    plain = np.where(model.resting | (model.reward_range[0] >= 0), 0.0, -np.inf)
    if 8 * len(table.reward) > work:
        return plain, upper
    order = postorder(table.outcomes[table.pairs], table.successor, np.arange(model.size))[0]
    order, sweeps = order[~model.resting[order]], 2
    while len(falling := _fallen(table, upper, order, 1.0, sweeps, task)):
        if task.halt[0] or 4 * sweeps * len(table.reward) > work:
            return plain, upper
        upper[_bottomless(table, upper, falling, sweeps, task)] = -np.inf
        sweeps *= 2
    lower = upper.copy()
    _fallen(table, lower, order, -1.0, 2 * sweeps, task)
    while len(falling := _fallen(table, lower, order, -1.0, 1, task)) and not task.halt[0]:
        lower[falling] = -np.inf
    return plain if task.halt[0] else lower, upper


def safest(table: Table, values: Floats) -> Floats:
    """By pair, its worst case under `values`, rounded down."""
    worst = np.empty(len(table.action))
    _descend(table, values.copy(), np.arange(len(values)), -1.0, 0, worst)
    return worst


def _bottomless(table: Table, values: Floats, states: Ints, sweeps: int, task: Task) -> Ints:
    """Some of `states` that all fall by outcomes among themselves alone. They then fall again, and for ever."""
    for _ in range(_SHRINKS):
        trial = np.where(values == -np.inf, values, np.inf)
        trial[states] = values[states]
        states = states[values[states] > -np.inf]
        if len(fallen := _fallen(table, trial, states, 1.0, sweeps, task)) == len(states):
            return states
        states = fallen
    return states[:0]


def _fallen(table: Table, values: Floats, states: Ints, side: float, sweeps: int, task: Task) -> Ints:
    """Sweep `states`, and return those whose values fell."""
    before, batch, worst = values[states], max(BATCH // len(table.reward), 1), np.empty(len(table.action))
    for done in range(0, sweeps, batch):
        if task.halt[0] or not _descend(table, values, states, side, min(batch, sweeps - done), worst):
            break
    return states[values[states] < before]


@loop
def _descend(table: Table, values: Floats, states: Ints, side: float, sweeps: int, worst: Floats) -> bool:
    """Lower `values` to their backups, rounded to a side; with no `sweeps`, only fill `worst`. True if they fell."""
    for _ in range(max(sweeps, 1)):
        falling = False
        for s in states:
            best = -np.inf
            for pair in range(table.pairs[s], table.pairs[s + 1]):
                worst[pair] = np.inf
                for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
                    reward, later = table.reward[o], values[table.successor[o]]
                    # A loss that can repeat in place is never part of a finite answer.
                    total = -np.inf if table.successor[o] == s and reward < 0 else reward + later
                    lost = (reward - (total - (total - reward))) + (later - (total - reward))  # Exactly.
                    worst[pair] = min(worst[pair], np.nextafter(total, side * np.inf) if side * lost > 0 else total)
                best = max(best, worst[pair])
            if sweeps and best < values[s]:
                values[s], falling = best, True
        if not falling:
            return False
    return True
