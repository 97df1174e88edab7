"""Lists of unequal length in flat arrays, the form in which kernels take and return them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvarlp.support._jit import inner, kernel, unsigned
from cvarlp.support._types import Floats, Ints


class Ragged(NamedTuple):
    """Lists of pairs of numbers, in one flat array. List `i` is ``data[2 * first[i] : 2 * last[i]]``.

    For curves a list is a state's knots (budget, value). For windows it is a state-action pair's
    disjoint budget intervals (from, to). Both are in ascending order.
    """

    first: Ints
    last: Ints
    data: Floats

    def row(self, index: int) -> Floats:
        return self.data[2 * self.first[index] : 2 * self.last[index]].reshape(-1, 2)

    @staticmethod
    def singles(left: Floats, right: Floats) -> Ragged:
        """Lists of one entry each."""
        first = np.arange(len(left))
        return Ragged(first, first + 1, np.column_stack([left, right]).ravel())


def join(parts: Sequence[Ragged]) -> Ragged:
    """Combine parts of equal length, each list being non-empty in one of them at most."""
    if len(parts) == 1:
        return parts[0]
    first, last = np.zeros_like(parts[0].first), np.zeros_like(parts[0].last)
    offset = 0
    for part in parts:
        own = part.last > part.first
        first[own], last[own] = part.first[own] + offset, part.last[own] + offset
        offset += len(part.data) // 2
    return Ragged(first, last, np.concatenate([part.data for part in parts]))


def ranges(first: Ints, count: Ints) -> Ints:
    """Concatenate ``arange(f, f + c)`` over the two arrays."""
    return np.arange(count.sum()) + np.repeat(first - np.cumsum(count) + count, count)


@kernel
def reserve(buffer: Floats, size: int) -> Floats:
    """Return `buffer`, or a larger copy if it holds fewer than `size` numbers."""
    if size <= len(buffer):
        return buffer
    larger = np.empty(size + size // 2)
    for i in range(len(buffer)):
        larger[i] = buffer[i]
    return larger


@inner
def draw(probability: Floats, first: int, last: int, uniform: float) -> int:
    """The index in [first, last) that a uniform number in [0, 1) picks."""
    chosen = first
    for i in range(first, last - 1):
        uniform -= probability[unsigned(i)]
        chosen += uniform >= 0
    return chosen


@inner
def count_up_to(data: Floats, first: int, last: int, stride: int, value: float) -> int:
    """Bisect: the first index in [first, last) whose ``data[stride * index]`` exceeds `value`, or `last`."""
    while first < last:
        middle = (first + last) // 2
        if data[stride * middle] <= value:
            first = middle + 1
        else:
            last = middle
    return first
