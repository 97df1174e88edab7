"""Telling a rare event from a remainder: the rounding error that ``1 - a - b`` leaves where 0 was meant.

Both are tiny, but the worst case depends on which it is. A positive probability is dropped only if the others are round
numbers that make exactly 1, and subtracting them from 1 in floating point gives this very number. One that only looks
like a remainder is kept, with a warning. Any other is a rare event.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._rows import Rows
from cvarlp.model._table import owners
from cvarlp.support._ragged import ranges
from cvarlp.support._types import Flags, Floats, Ints
from cvarlp.support._warn import warn


class _Precision(NamedTuple):
    """A floating-point type, and the numbers that count as round in it.

    A round number is a whole multiple of one over a denominator: a short decimal, or a simple fraction.
    """

    kind: Any
    denominators: tuple[float, ...]

    @property
    def eps(self) -> float:
        return float(np.finfo(self.kind).eps)


_DOUBLE = _Precision(np.float64, (1e13, 2**6 * 3**4 * 5**3 * 7**2 * 11 * 13 * 17 * 19 * 23))
_SINGLE = _Precision(np.float32, (1e5, 2**4 * 3**2 * 5**2 * 7))
_LARGEST = 8  # In units of eps. A sum of n terms is seldom off by more than a few, however large n is.
_GRAIN = 2.0**-12  # In units of eps. A difference of numbers near 1 is a multiple of this, and little else is.
_LEAST = 2.0**-20  # In units of eps: a remainder, times the chance of something else.
_PRINTED = 5e-6  # Six digits, as a spreadsheet or printf saves a remainder.
_SHORTENED = 0.05  # Two digits.


def without_remainders(rows: Rows) -> Rows:
    """The rows with 0 for each probability that is only a remainder.

    It is for outcomes as a user computed them. Those of a model that was built before are already as they should be.
    """
    small = _small(rows.probability)
    if not len(small):
        return rows
    key = rows.pair_key
    chosen = np.flatnonzero(np.isin(key, key[small]))
    chosen = chosen[np.argsort(key[chosen], kind="stable")]
    pointer = np.flatnonzero(np.diff(key[chosen], prepend=-1, append=-1))
    probability = rows.probability.copy()
    probability[chosen] = zero_remainders(probability[chosen], pointer, lambda i: rows.describe(chosen[i]))
    return replace(rows, probability=probability)


def zero_remainders(probability: Floats, pointer: Ints, describe: Callable[[int], str]) -> Floats:
    """Put 0 for the remainders of each ``probability[pointer[i] : pointer[i + 1]]``. `describe` locates an entry."""
    dropped, doubtful = np.zeros((2, len(probability)), bool)
    suspects = np.unique(owners(pointer)[_small(probability)])
    counts = np.diff(pointer)[suspects]
    for count in np.unique(counts):
        first = pointer[suspects[counts == count]]
        places = ranges(first, np.full(len(first), count)).reshape(-1, count)
        places = places[(np.abs(probability[places]) <= 2).all(axis=1)]
        for precision in _DOUBLE, _SINGLE:
            certain, possible = _judge(probability[places], precision)
            dropped[places[certain]], doubtful[places[possible]] = True, True
    if len(kept := np.flatnonzero(doubtful & ~dropped)):
        others = f" and {len(kept) - 1:,} more" if len(kept) > 1 else ""
        warn(
            f"{describe(kept[0])}{others}: the probability {probability[kept[0]]:.3g} may be only the rounding left by "
            "a subtraction. It is kept, and counts in the worst case; set it to 0 if the outcome cannot happen"
        )
    return np.where(dropped, 0.0, probability)


def _small(probability: Floats) -> Ints:
    """The places of the probabilities that are small enough to be remainders."""
    found = np.flatnonzero(probability <= _LARGEST * _SINGLE.eps)
    size = np.abs(probability[found])
    double = (size <= _LARGEST * _DOUBLE.eps) & ((size >= _LEAST * _DOUBLE.eps) | (probability[found] < 0))
    single = _few_bits(np.minimum(size, 1), _SINGLE, _SINGLE.eps)
    return found[double | single]


def _judge(stated: Floats, precision: _Precision) -> tuple[Flags, Flags]:
    """Which entries of these distributions, one to a row, are certainly remainders, and which may be."""
    chances = stated.astype(precision.kind).astype(float)
    tiny = (np.abs(chances) <= _LARGEST * precision.eps) & (chances != 0)
    positive, others = tiny & (chances > 0), np.where(tiny, 0.0, chances)
    exactly, nearly = _round(others, precision)
    # A remainder may be shared out, as a slip is between left and right.
    total, miss = (chances - others).sum(axis=1), np.full(len(chances), np.inf)
    counts = np.where(nearly & (total != 0), np.count_nonzero(others, axis=1), 0)
    for count in np.unique(counts[counts > 1]):
        part = counts == count
        terms = others[part][others[part] != 0].reshape(-1, count).astype(precision.kind)
        for remainder in _remainders(terms):
            miss[part] = np.minimum(miss[part], np.abs(remainder / total[part] - 1))
    size, held = np.where(positive, stated, 1.0), (chances == stated).all(axis=1)
    exactly &= held | _round(np.where(tiny, 0.0, stated), _DOUBLE)[0]  # The cast must not be what made them round.
    # A rare event beside a remainder may be too small to change the total, and has no share in it.
    shares = np.abs(chances) >= np.abs(total)[:, None] * _SHORTENED
    proven = tiny & shares & (exactly & (miss <= _PRINTED))[:, None]
    negative = tiny & ~positive & held[:, None]
    if precision is _SINGLE:
        # What float32 holds may as well be halves and quarters, with which no arithmetic rounds.
        inexact = held & nearly & (others % 2.0**-16 != 0).any(axis=1)
        return proven | negative, _few_bits(size, precision, 0) & inexact[:, None]
    alone = nearly | (positive.sum(axis=1) == 1)  # Several tiny ones among uneven others are a tail.
    printed = np.where(_short(size, 6) & ~_short(size, 4), _PRINTED, 1e-12)
    possible = _few_bits(size, precision, printed) & alone[:, None]
    possible |= (miss <= _SHORTENED)[:, None] & shares & ~_short(size, 1)
    possible |= (counts > 1)[:, None] & (size >= _LEAST * precision.eps) & ~_short(size, 6)
    return proven | negative, positive & possible


def _round(chances: Floats, precision: _Precision) -> tuple[Flags, Flags]:
    """Which rows are round numbers that sum to 1, and which are so but for their last bits."""
    exactly, nearly = np.zeros((2, len(chances)), bool)
    for denominator in precision.denominators:
        parts = np.rint(chances * denominator)
        whole = (parts.sum(axis=1) == denominator) & ((parts != 0) == (chances != 0)).all(axis=1)
        off = np.abs((parts / denominator).astype(precision.kind) - chances).max(axis=1, initial=0)
        exactly |= whole & (off == 0)
        nearly |= whole & (off <= precision.eps)
    return exactly, nearly


def _remainders(terms: Floats) -> Iterator[Floats]:
    """What is left of 1 after each row of terms, in the ways that people take them off."""
    count = terms.shape[1]
    yield 1 - terms.sum(axis=1)
    for order in permutations(range(count)) if count <= 4 else (range(count), range(count)[::-1]):
        ordered = terms[:, list(order)]
        yield np.subtract.reduce(ordered, axis=1, initial=1)
        yield 1 - ordered.cumsum(axis=1)[:, -1]


def _few_bits(size: Floats, precision: _Precision, tolerance: float | Floats) -> Flags:
    """Whether a tiny number has as few significant bits as a difference of numbers near 1 has."""
    grains = size / (_GRAIN * precision.eps)
    return (np.abs(grains - np.rint(grains)) <= tolerance * grains) & (size > 0) & (size <= _LARGEST * precision.eps)


def _short(size: Floats, digits: int) -> Flags:
    """Whether a number has at most so many significant digits, as one that was typed does."""
    logarithm = np.log10(size)
    leading = 10 ** (logarithm - np.floor(logarithm) + digits - 1)
    return np.abs(leading - np.rint(leading)) <= 1e-12 * leading
