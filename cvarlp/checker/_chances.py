"""Bounds for a target or a quantile: the chance of missing is found again, under the policy and at its least."""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from cvarlp.checker._misses import chance_of_missing
from cvarlp.checker._paths import Paths
from cvarlp.checker._table import Flaw
from cvarlp.support._rounding import ROUNDED_MARGIN, SAME_CHANCE, SAME_REWARD

_CANCELLED = 1000  # The most by which two numbers are taken to exceed a reward that is their difference.
_LAST_BIT = 2.0**76  # Times this, the last bit of a number of six decimals is whole.
_TYPED = 14  # The most digits of a decimal that is taken as typed.


def chance_bounds(
    header: Mapping[str, Any], arrays: Mapping[str, Any], exact: bool, max_memory: float, tick: Callable[[], None]
) -> tuple[Any, Any]:
    """What the saved policy attains, and what no policy exceeds, in the user's units."""
    unit, rounded, sign = Fraction(*header["unit"]), header["rounded"], 1 if header["sense"] == "reward" else -1
    budget, rival, size = float(arrays["initial_budget"]), float(arrays["rival_budget"]), float(unit)
    start = math.floor(budget / size) if rounded else round(budget / size)
    if rival % 1 or (math.frexp(size)[0] != 0.5 or size != unit if rounded else abs(budget / size - start) > 0.01):
        raise Flaw("its budgets are not whole numbers of its unit")
    paths = Paths(header, arrays, max_memory, tick)

    def missing(own: bool) -> Fraction:
        whole = _whole(paths, size, rounded, own)
        return Fraction(chance_of_missing(paths, whole, size, rounded, start if own else rival, own, exact))

    lower: Any
    upper: Any
    stored = float(arrays["lower"]), float(arrays["upper"])
    if header["objective"] == "target":
        level = sign * header["level"]
        needed = math.ceil(level / size - SAME_REWARD * abs(level / size))
        if stored[0] > 0 and (budget > -level if rounded else start > -needed):
            raise Flaw("its policy aims at another level")
        lower = 1 - missing(True) if stored[0] > 0 else 0
        return lower, 1 - missing(False) if stored[1] < 1 and rival >= -needed else 1
    alpha, (low, high) = header["alpha"], stored if sign > 0 else (-stored[1], -stored[0])
    lower, upper = -math.inf, math.inf
    if low > -math.inf and missing(True) < alpha:
        lower = -budget if rounded else float(-start * unit)
    if high < math.inf and missing(False) >= (alpha * (1 - SAME_CHANCE) if alpha < 1 else 1):
        upper = float((-int(rival) - 1) * unit)
    return (lower, upper) if sign > 0 else (-upper, -lower)


def _whole(paths: Paths, unit: float, rounded: bool, own: bool) -> Any:
    """The rewards in units: as they are, or else rounded down for the policy's `own` bound, and up for the other."""
    count = paths.table.reward / unit
    if not rounded:
        # A reward that was computed as a difference may be off by a share of a larger one, if that cannot add up.
        # A huge penalty excuses no small reward's digits.
        larger = np.minimum(_CANCELLED * np.maximum(np.abs(count), 1), paths.largest / unit)
        off = np.abs(count - np.rint(count))
        more = np.where(off > SAME_REWARD * np.abs(count), off, 0.0)
        # One that counts as 0 has to be a few last bits of such numbers, and not just tiny.
        bits = np.abs(paths.table.reward[np.rint(count) == 0]) * _LAST_BIT
        is_tiny = (np.abs(bits - np.rint(bits)) > 2e-14 * bits).any()
        if more.any() and (
            is_tiny
            or _are_typed(paths.paid, unit)
            or (more > SAME_REWARD * larger).any()
            or more[paths.on_loop].any()
            or paths.most(more) > 0.02
        ):
            raise Flaw("its rewards are not whole numbers of its unit")
        return np.rint(count)
    if own:
        return np.floor(count - ROUNDED_MARGIN * (~paths.last & (count != 0)))
    return np.ceil(count + 2 * SAME_REWARD * np.abs(count))


def _are_typed(paid: Any, unit: float) -> bool:
    """Whether those that are off their multiples mean what they say: all are short decimals, or one is shorter."""
    count = paid / unit
    off, size = np.abs(count - np.rint(count)), SAME_REWARD * np.abs(count)
    slightly, plainly = paid[off > size / 4].tolist(), paid[(off > size) & (np.rint(count) != 0)].tolist()
    are_short = all(float(f"{reward:.{_TYPED}g}") == reward for reward in slightly)
    return are_short or any(float(f"{reward:.{_TYPED - 1}g}") == reward for reward in plainly)
