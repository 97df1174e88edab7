"""Choosing the knots of a working curve, whose values are those of its backup. No bound rests on this file."""

from typing import NamedTuple

import numpy as np

from cvarlp.support._jit import inner, shared, unsigned
from cvarlp.support._types import Floats

MOST_PARTS = 4  # That one cell is spread into.
_TAIL = 0.25  # The share of the error that cutting off a tail may take.
_IDLE = 0.3  # The share of the error within which a knot is dropped.
_LOOSE = 2.5  # The errors at which a cell between freshly spread knots is split all the same.


class Allowed(NamedTuple):
    """How far a chord may be `under` the backup and `over` it, in units of ``1 + slant * slope``."""

    under: float
    over: float
    slant: float


@inner
def revise(curve: Floats, old: Floats, allowed: Allowed, afresh: bool, spare: Floats, out: Floats) -> int:
    """Knots for `curve` from those of `old`: the same ones wherever they serve, or spread `afresh`.

    Fresh knots suit a new accuracy, but unsettle every curve that reads them. Either way, a cell that
    is too far off is split at its worst point.
    """
    offset, top, tail = curve[1] - curve[0], curve[-1], _TAIL * min(allowed.under, allowed.over)
    first, last = _tails(curve, allowed.slant, tail)
    if last <= first:
        out[0], out[1] = top - offset, top
        return 2
    far_first, far_last = _tails(curve, allowed.slant, tail * _IDLE**2)
    size = 0
    if old[0] > curve[first]:
        out[0], size = curve[far_first], 2
    for k in range(0, len(old), 2):
        if not ((k and old[k - 2] >= curve[far_last]) or (k + 2 < len(old) and old[k + 2] <= curve[far_first])):
            out[size], size = old[k], size + 2
    if out[size - 2] < curve[last]:
        out[size], size = curve[far_last], size + 2
    for turn in range(2 if afresh else 1):
        if turn:
            size = _spread(curve, spare[:size], allowed, spare[size:], out)
        j = 0
        for k in range(0, size, 2):
            while j + 2 < len(curve) and curve[unsigned(j)] < out[k]:
                j += 2
            slope = (curve[j + 1] - curve[j - 1]) / (curve[j] - curve[j - 2]) if j else 1.0
            spare[k], spare[k + 1] = out[k], curve[j + 1] - slope * max(curve[j] - out[k], 0.0)
    # A stack of the knots still to pass, the next on top.
    stack, count = spare[size:], 2
    for k in range(0, size, 2):
        stack[k], stack[k + 1] = spare[size - 2 - k], spare[size - 1 - k]
    size, stack[1] = size - 2, top
    out[0], out[1], i, untouched = stack[size], stack[size] + offset, 0, size
    while size:
        z, y = out[count - 2], out[count - 1]
        while i < len(curve) and curve[unsigned(i)] <= z:
            i += 2
        ratio, worst = _worst(curve, i, z, y, stack[size - 2], stack[size - 1], allowed)
        if ratio > (_LOOSE if afresh else 1):
            stack[size], stack[size + 1], size = curve[worst], curve[worst + 1], size + 2
            continue
        if ratio < _IDLE and size == untouched and size > 2 and not afresh:
            size -= 2 * (_worst(curve, i, z, y, stack[size - 4], stack[size - 3], allowed)[0] < _IDLE)
        size -= 2
        out[count], out[count + 1], count, untouched = stack[size], stack[size + 1], count + 2, min(untouched, size)
    return count


@inner
def _spread(curve: Floats, line: Floats, allowed: Allowed, spare: Floats, out: Floats) -> int:
    """Budgets at which a smooth curve would have equal errors, given its samples `line`.

    Samples on a kink of their own stay. Elsewhere a cell's error is averaged with its neighbours', since
    where the knots of coarse successors happen to fall says nothing of where their finer ones will.
    """
    count, i = len(line) // 2, 0
    errors, parts = spare[:count], spare[count:]
    for k in range(1, count):
        while i < len(curve) and curve[unsigned(i)] <= line[2 * k - 2]:
            i += 2
        errors[k] = _worst(curve, i, line[2 * k - 2], line[2 * k - 1], line[2 * k], line[2 * k + 1], allowed)[0]
    out[0], size, begin, total = line[0], 2, 0, 0.0
    for k in range(1, count):
        width, bend, low, high = line[2 * k] - line[2 * k - 2], 0.0, max(k - 1, 1), min(k + 1, count - 1)
        for near in range(low, high + 1):
            bend += errors[near] / (line[2 * near] - line[2 * near - 2])
        parts[k] = min(width * np.sqrt(bend / (line[2 * high] - line[2 * low - 2])), MOST_PARTS) + 1e-9
        total += parts[k]
        if k + 1 < count:
            after = line[2 * k + 2] - line[2 * k]
            left, right = (line[2 * k + 1] - line[2 * k - 1]) / width, (line[2 * k + 3] - line[2 * k + 1]) / after
            unit = allowed.under * (1 + allowed.slant * max(min(left, right), 0.0))
            if abs(left - right) * min(width, after) / (4 * unit) < 3 * (errors[k] + errors[k + 1]) + 0.1:
                continue
        wanted = step = total / np.ceil(total)
        for cell in range(begin + 1, k + 1):
            while wanted < min(parts[cell], total - step / 2):
                out[size] = line[2 * cell - 2] + (line[2 * cell] - line[2 * cell - 2]) * wanted / parts[cell]
                size, wanted = size + 2 * (out[size - 2] < out[size] < line[2 * k]), wanted + step
            wanted, total = wanted - parts[cell], total - parts[cell]
        out[size], size, begin, total = line[2 * k], size + 2, k, 0.0
    return size


@inner
def _tails(curve: Floats, slant: float, spare: float) -> tuple[int, int]:
    """The last knot that is within `spare` of the left tail's line, and the first within it of the right's."""
    offset, first, last = curve[1] - curve[0], 0, len(curve) - 2
    while first < last and curve[first + 2] + offset - curve[first + 3] <= spare * (1 + slant):
        first += 2
    while last > 0 and curve[-1] - curve[last - 1] <= spare:
        last -= 2
    return first, last


@shared
def _worst(curve: Floats, i: int, z: float, y: float, to_z: float, to_y: float, allowed: Allowed) -> tuple[float, int]:
    """How far a chord is from the curve's knots from `i` on, over what is allowed; and the worst of them."""
    slope = max(to_y - y, 0.0) / (to_z - z)
    up, down, most, worst = 1 / allowed.under, -1 / allowed.over, 0.0, i
    while i < len(curve) and curve[unsigned(i)] < to_z:
        off = curve[unsigned(i + 1)] - y - slope * (curve[unsigned(i)] - z)
        off = max(off * up, off * down)
        most, worst, i = max(most, off), i if off > most else worst, i + 2
    return most / (1 + allowed.slant * slope), worst
