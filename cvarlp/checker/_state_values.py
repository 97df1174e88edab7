"""Bounds from the saved risk-neutral values V and worst-case values W."""

from typing import Any

import numpy as np

from cvarlp.checker._file import Saved
from cvarlp.checker._table import Flaw
from cvarlp.checker._worst_case import worst_cases


def value_bounds(saved: Saved, name: str, attains: bool) -> tuple[Any, Any, tuple[Any, Any]]:
    """Bounds on the "mean" or the "sure" return.

    Returns three things: what the saved policy is sure of, or None unless it `attains` that return; what no policy
    exceeds; and what to add to the saved lower and upper values to make them bounds.
    """
    lower, upper = (saved.number(saved.arrays[f"{name}_{side}"]) for side in ("lower", "upper"))
    for values in lower, upper:
        if values[0, saved.resting].any() or (saved.horizon and (values[-1] != saved.final).any()):
            raise Flaw(f"the {name} values are wrong where the episode ends")
    lows, highs, own = [], [], []
    for step in saved.steps:
        saved.tick()
        highs.append((_backup(saved, upper, step, name, 1) - upper[step, saved.owner])[~saved.idle].max())
        q = _backup(saved, lower, step, name, -1)
        lows.append((np.maximum.reduceat(q, saved.pairs[:-1]) - lower[step]).min())
        if attains:
            own.append(_shortfall(saved, name, step, q, lower[step]))
    if saved.endless and min(*lows, *own, -highs[0]) < 0:
        raise Flaw("the mean values are not bounds")
    if name == "mean":
        (attained, below), (value, above) = saved.at_start(lower[0]), saved.at_start(upper[0])
        attained, value = attained - below, value + above
    else:
        attained, value = min(lower[0, saved.starts].min(), -saved.budget), upper[0, saved.starts].min()
    offsets = _outward(saved, lows, -1), _outward(saved, highs, 1)
    return (
        _sum(saved, attained, _outward(saved, own, -1), -1) if attains else None,
        _sum(saved, value, offsets[1], 1),
        offsets,
    )


def _outward(saved: Saved, errors: list[Any], side: int) -> Any:
    """The total of one error for each step, rounded to a side."""
    return saved.total([error + side * (4 * len(errors) + 8) * saved.unit * abs(error) for error in errors])


def _sum(saved: Saved, value: Any, offset: Any, side: int) -> Any:
    """A value plus an offset, rounded to a side. An offset to the good is left out if rounding would cost more."""
    total = value + offset
    total += side * 2 * saved.unit * abs(total)
    return (min if side > 0 else max)(total, value) if side * offset <= 0 else total


def _shortfall(saved: Saved, name: str, step: int, q: Any, values: Any) -> Any:
    """The least residual at one step over the saved policy's entries."""
    rows, thresholds, pairs = saved.policy
    entries = slice(rows[step * saved.size], rows[(step + 1) * saved.size])
    q, now = q[pairs[entries]], values[saved.owner[pairs[entries]]]
    shortfall = q - now
    if name == "mean":
        return shortfall.min()
    # The deficit min(0, z + W) grows most at the least budget that takes the action.
    later = thresholds[entries] > -np.inf
    z = saved.number(thresholds[entries][later])
    shortfall[later] = np.minimum(q[later], -z) - np.minimum(now[later], -z)
    return min(shortfall.min(), 0)


def _backup(saved: Saved, values: Any, step: int, name: str, side: int) -> Any:
    """The backup of `values` for each pair, rounded to a side."""
    ahead = values[step + 1 if saved.horizon else 0]
    if name == "mean":
        q, rounding = saved.mean_backup(ahead)
        return q + side * rounding
    if saved.exact:
        return np.minimum.reduceat(saved.reward + saved.discount * ahead[saved.successor], saved.outcomes[:-1])
    return worst_cases(saved.outcomes, saved.successor, saved.reward, saved.discount, ahead, side)
