"""Bounds on the best sure return of an endless model. Floats serve in both modes: their sums are rounded exactly."""

from typing import Any

import numpy as np

from cvarlp.checker._file import Saved
from cvarlp.checker._table import Flaw, SavedTable


def worst_bounds(saved: Saved, attains: bool) -> tuple[Any, Any]:
    """What the saved policy is sure of if it `attains` that, and what no policy exceeds."""
    table, lower = saved.table, saved.arrays["sure_lower"][0]
    holds = _worst(table, lower, -1) >= lower[table.owner]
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
    _descend(saved, saved.arrays["mean_upper"][0].copy(), claimed)
    return float(lower[saved.starts].min()), claimed


def _descend(saved: Saved, values: Any, claimed: float) -> None:
    """Backups of an upper bound are upper bounds. States that all fall by outcomes among themselves fall for ever."""

    def fallen(trial: Any, among: Any, sweeps: int) -> Any:
        before = trial.copy()
        for _ in range(sweeps):
            saved.tick()
            backup = np.maximum.reduceat(_worst(saved.table, trial, 1), saved.pairs[:-1])
            np.minimum(trial, backup, out=trial, where=among)
        return trial < before

    sweeps = 2
    while values[saved.starts].min() > claimed:
        falling = fallen(values, ~saved.table.resting, sweeps) & (values > -np.inf)
        if (
            not falling.any()
            and values[saved.starts].min() > claimed
            and not fallen(values, ~saved.table.resting, 1).any()
        ):
            raise Flaw("the best sure return is more than it says")
        for _ in range(8):
            among, falling = falling, fallen(np.where(falling | (values == -np.inf), values, np.inf), falling, sweeps)
            if (among == falling).all():
                values[falling] = -np.inf
                break
        sweeps *= 2


def _worst(table: SavedTable, values: Any, side: int) -> Any:
    """By pair. A loss that can repeat in place is never part of a finite answer."""
    later = np.where((table.successor == table.source) & (table.reward < 0), -np.inf, values[table.successor])
    with np.errstate(invalid="ignore"):
        total = table.reward + later
        part = total - later
        lost = (table.reward - part) + (later - (total - part))
    return np.minimum.reduceat(
        np.where(side * lost > 0, np.nextafter(total, side * np.inf), total), table.outcomes[:-1]
    )
