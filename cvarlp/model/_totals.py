"""Totals that are whole numbers of the rewards' common unit."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from cvarlp.model._model import Model
from cvarlp.support._rounding import ENDLESS_REACH, SAME_REWARD, WHOLE_RANGE
from cvarlp.support._types import Floats

_DECIMALS = 6
_BITS, _SHORT = 55, 14  # Of a float, with some to spare; and the digits of a decimal, under those of a spreadsheet.
_CANCELLED = 1000  # The most by which two numbers are taken to exceed a reward that is their difference.


def unit_of(model: Model) -> Fraction | None:
    """The unit of every total, as it was typed. None if there is none, or if totals are too large to count in it."""
    if model.discount < 1:
        return None
    most = max(map(abs, model.reward_range))
    largest, exact = most * ENDLESS_REACH if model.endless else model.largest_return, model.reward_unit
    if exact is not None and largest < WHOLE_RANGE * exact.size:
        return exact.simplest
    # A reward that was computed as a difference, such as a price less a cost, is off by a share of the larger.
    paid = model.table.reward if model.final is None else np.append(model.table.reward, model.final)
    for scale in (10**decimals for decimals in range(_DECIMALS + 1)):
        if largest * scale >= WHOLE_RANGE:
            break
        if all(_are_typed(part, scale, most) for part in (paid[:99], paid)) and _are_differences(paid, scale):
            return Fraction(int(np.gcd.reduce(np.rint(paid * scale).astype(np.int64))), scale) or None
    return None


def _are_typed(paid: Floats, scale: int, most: float) -> bool:
    """Whether all are multiples of ``1 / scale`` but for rounding. A huge penalty excuses no small reward's digits."""
    larger = np.minimum(_CANCELLED * np.maximum(np.abs(paid), 1 / scale), most)
    return bool((np.abs(paid - np.rint(paid * scale) / scale) <= SAME_REWARD / 2 * larger).all())


def _are_differences(paid: Floats, scale: int) -> bool:
    """Whether the rewards that are off their multiples by more than their own rounding look like differences.

    They do not if all are short decimals, as typed ones are, or if any one is a digit shorter still. One difference in
    some tens is short by chance, and about one in a thousand is shorter. A difference that stands for 0 is a few of the
    last bits of numbers no smaller than ``1 / scale``, unlike a reward that is just tiny.
    """
    near = np.rint(paid * scale) / scale
    off = np.abs(paid - near) > SAME_REWARD / 2 * np.abs(paid)
    bits = np.abs(paid[off & (near == 0)]) * 2.0 ** (_BITS + scale.bit_length())
    is_typed = (off.any() and all(_fit(paid[off], _SHORT))) or any(_fit(paid[off & (near != 0)], _SHORT - 1))
    return not is_typed and bool((np.abs(bits - np.rint(bits)) <= 10.0**-_SHORT * bits).all())


def _fit(paid: Floats, digits: int) -> Iterator[bool]:
    """Whether each distinct reward is a decimal of at most so many digits."""
    return (float(f"{reward:.{digits}g}") == reward for reward in np.unique(paid).tolist())


def in_units(counts: Floats, unit: Fraction) -> Floats:
    """The totals of so many units: each the float that a user would type for it."""
    return counts * float(unit.numerator) / float(unit.denominator) + 0.0


def units_to_meet(level: float, unit: Fraction) -> float:
    """The fewest units that are not under a level. A level that is a total but for rounding is met by that total."""
    count = level / float(unit)
    return float(np.ceil(count - SAME_REWARD * abs(count))) if np.isfinite(count) else count
