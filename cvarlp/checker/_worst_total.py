"""Bounds on the best sure return of an endless model. Floats serve in both modes: their sums are rounded exactly."""

from typing import Any

import numpy as np

from cvarlp.checker._file import Saved
from cvarlp.checker._table import Flaw
from cvarlp.checker._worst_case import rounded_return, worst_cases
from cvarlp.support._jit import loop
from cvarlp.support._rounding import OUTWARD

_BATCH = 5_000_000  # Outcomes read between looks at Ctrl-C.
_SHRINKS = 8  # Tries to find, among states that fall, some that fall by themselves.
_STUBBORN = 32  # Sweeps after which states that still fall are searched for a long way down to a finite value.
_WORTHWHILE = 64  # The least such way down, in what the last sweeps achieved.
_RUNG = 16  # From one length of way that is tried to the next.


def worst_bounds(saved: Saved, attains: bool) -> tuple[Any, Any]:
    """What the saved policy is sure of if it `attains` that, and what no policy exceeds."""
    table, lower = saved.table, saved.arrays["sure_lower"][0]
    backup = _WorstBackup(saved)
    holds = backup.by_pair(lower, -1) >= lower[table.owner]
    if (
        lower[saved.resting].any()
        or (lower == np.inf).any()
        or not np.logical_or.reduceat(holds, table.pairs[:-1]).all()
    ):
        raise Flaw("the sure values are not bounds")
    if attains:
        # Where nothing is sure, the policy must still arrive, as one does that keeps the mean.
        mean, pairs = saved.number(saved.arrays["mean_lower"][0]), saved.policy[2]
        q, rounding = saved.mean_backup(mean)
        if not np.where(lower[table.owner] > -np.inf, holds, q - rounding >= mean[table.owner])[pairs].all():
            raise Flaw("the policy takes an action that is not the safest")
    claimed = float(saved.arrays["sure_upper"][0, saved.starts].min())
    _descend(saved, backup, saved.arrays["mean_upper"][0].copy(), claimed)
    return float(lower[saved.starts].min()), claimed


class _WorstBackup:
    """The worst-case backup of an endless model. A loss that can repeat in place is never part of a finite answer."""

    def __init__(self, saved: Saved) -> None:
        self.table, self.tick = saved.table, saved.tick
        self.bottomless = ~self.table.every((self.table.successor != self.table.source) | (self.table.reward >= 0))

    def by_pair(self, values: Any, side: int) -> Any:
        """Each pair's worst case, rounded to a side."""
        worst = worst_cases(self.table.outcomes, self.table.successor, self.table.reward, 1.0, values, side)
        return np.where(self.bottomless, -np.inf, worst)

    def lowered(self, values: Any, states: Any, taken: Any, sweeps: int) -> Any:
        """The values after sweeps of some `states` over the pairs that are `taken`, rounded up."""
        table, values, taken = self.table, values.copy(), taken & ~self.bottomless
        batch = 2 * (_BATCH // len(table.reward) + 1)
        for done in range(0, sweeps, batch):
            self.tick()
            arrays = table.pairs, table.outcomes, table.successor, table.reward
            if not _sweep(*arrays, taken, states, values, min(batch, sweeps - done)):
                break
        return values


def _descend(saved: Saved, backup: _WorstBackup, values: Any, claimed: float) -> None:
    """Bring an upper bound down to the `claimed` one at the start. Backups of an upper bound are upper bounds."""
    moving, every, sweeps = np.flatnonzero(~saved.table.resting), np.ones(len(saved.owner), bool), 2
    while values[saved.starts].min() > claimed:
        before, values = values, backup.lowered(values, moving, every, sweeps)
        if not (values < before).any():
            raise Flaw("the best sure return is more than it says")
        falling = np.flatnonzero((values < before) & (values > -np.inf))
        least = _WORTHWHILE * (before - values)[falling].max(initial=0.0)
        _drop(backup, values, falling, np.inf, sweeps)
        dropped = False
        if sweeps >= _STUBBORN and least > 0:
            gaps = values[saved.owner] - backup.by_pair(values, 1)
            way = gaps[np.isfinite(gaps)].max(initial=0.0)
            while way > least:
                dropped |= _drop(backup, values, falling, way / 2, sweeps)
                way /= _RUNG
        if not dropped:
            sweeps *= 2


def _drop(backup: _WorstBackup, values: Any, states: Any, way: float, sweeps: int) -> bool:
    """Lower some of `states` together by half of `way` or more, and say whether there were any.

    With the pairs that lie `way` below set aside, states that all fall by outcomes among themselves go on falling
    until they meet such a pair, or for ever.
    """
    table, worst = backup.table, backup.by_pair(values, 1)
    aside = values[table.owner] - worst >= way
    floor = np.maximum.reduceat(np.where(aside, worst, -np.inf), table.pairs[:-1])
    states = states[values[states] > -np.inf]
    for _ in range(_SHRINKS):
        alone = np.where(values == -np.inf, -np.inf, np.inf)
        alone[states] = values[states]
        after = backup.lowered(alone, states, ~aside, sweeps)[states]
        room = np.where(floor[states] > -np.inf, after - floor[states], np.inf)
        falls = (after < values[states]) & (room >= way / 2)
        if not falls.any():
            break
        if falls.all():
            drop = room.min() * (1 - OUTWARD)
            values[states] = -np.inf if drop == np.inf else np.nextafter(values[states] - drop, np.inf)
            return True
        states = states[falls]
    return False


@loop
def _sweep(
    pairs: Any, outcomes: Any, successor: Any, reward: Any, taken: Any, states: Any, values: Any, sweeps: int
) -> bool:
    """Lower the values of `states` to their backups, to and fro. Returns whether the last sweep lowered any."""
    for turn in range(sweeps):
        fell = False
        for i in range(len(states)):
            s, best = states[i if turn % 2 else len(states) - 1 - i], -np.inf
            for pair in range(pairs[s], pairs[s + 1]):
                if taken[pair]:
                    worst = np.inf
                    for o in range(outcomes[pair], outcomes[pair + 1]):
                        worst = min(worst, rounded_return(reward[o], 1.0, values[successor[o]], 1))
                    best = max(best, worst)
            if best < values[s]:
                values[s], fell = best, True
        if not fell:
            return False
    return True
