"""Deciding whether probabilities sum to 1, and rescaling those that do so up to their rounding."""

from collections.abc import Callable

import numpy as np

from cvarlp.support._errors import ModelError
from cvarlp.support._ragged import ranges
from cvarlp.support._types import Floats, Ints
from cvarlp.support._warn import warn

_SILENT = 1e-9  # Left by arithmetic in doubles, and not worth a warning.
_FLOAT32 = 2.0**-22
_MOST = 0.02  # No rounding excuses more, however many outcomes share it.


def check_sums(
    probability: Floats, pointer: Ints, describe: Callable[[int], str], explain: Callable[[Ints], str] = lambda _: ""
) -> None:
    """Check each distribution ``probability[pointer[i] : pointer[i + 1]]``, as the user wrote it.

    `describe` names a distribution. `explain` gets all that are wrong, and gives the end of the error about the first.
    """
    sums = np.add.reduceat(probability, pointer[:-1])
    off = np.flatnonzero(np.abs(sums - 1) > _SILENT)
    if not len(off):
        return
    count = np.diff(pointer)[off]
    slack = _rounding(probability[ranges(pointer[off], count)], count)
    # Strictly inside: 0.25 + 0.74 could only come from 1 by rounding two ties the same way.
    wrong = off[np.abs(sums[off] - 1) >= np.clip(slack * (1 - 1e-9), _FLOAT32, _MOST)]
    if len(wrong):
        pair = wrong[0]
        raise ModelError(f"{describe(pair)}: the probabilities sum to {sums[pair]:.12g}, not 1{explain(wrong)}")
    others = f" and {len(off) - 1:,} more" if len(off) > 1 else ""
    warn(f"{describe(off[0])}{others}: rescaled rounded probabilities that sum to {sums[off[0]]:.12g}")


def rescaled(probability: Floats, pointer: Ints) -> Floats:
    """Scale each distribution to sum to 1. Doing it twice changes nothing, so models round-trip."""
    count = np.diff(pointer)
    sums = np.add.reduceat(probability, pointer[:-1])
    whole = np.abs(sums - 1) <= count * np.finfo(float).eps
    return probability if whole.all() else probability / np.repeat(np.where(whole, 1.0, sums), count)


def _rounding(probability: Floats, count: Ints) -> Floats:
    """How far each sum can move if its terms were rounded to the decimals, or digits, that they show."""
    first = np.cumsum(count) - count
    decimals = np.full(len(probability), 17)
    for places in range(10, -1, -1):
        decimals[np.abs(np.round(probability, places) - probability) <= 4e-16 * probability] = places
    leading_zeros = -1 - np.floor(np.log10(np.maximum(probability, 1e-17)))
    most_decimals = np.repeat(np.maximum.reduceat(decimals, first), count)
    most_digits = np.repeat(np.maximum.reduceat(decimals - leading_zeros, first), count)
    kept = np.where(most_digits >= 2, np.minimum(most_decimals, most_digits + leading_zeros), most_decimals)
    # One decimal is a choice, not a rounding: 0.3 + 0.3 + 0.3 is a mistake.
    return np.add.reduceat(np.where((kept >= 2) & (probability > 0), 0.5 * 10.0**-kept, 0.0), first)
