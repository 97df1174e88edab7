"""A lower bound on one expectation, as a piecewise-linear function of the total so far, from the last step back.

An outcome moves a cell of the lattice across one knot of the function f ahead, at the share t of its length. The chord
of the moved f passes over it by at most ``t (1 - t)`` times f's second difference there, if that is positive. So both
ends of the cell are lowered by that much. A knot takes the least over all choices that may apply in its two cells.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._closing import (
    CHANCE,
    MEAN,
    SHORTFALL,
    Functions,
    Probe,
    Rest,
    close,
    rest_of,
    window_of,
)
from cvarlp.evaluation.distribution._dynamics import Dynamics
from cvarlp.evaluation.distribution._forward import FAR, Seeds, span_of
from cvarlp.support._jit import inner, loop, merged, unsigned
from cvarlp.support._rounding import DRIFT, allowance
from cvarlp.support._types import Floats, Ints

_LIFT = 16  # Steps between lifting the knots that have sunk under the bounds from outside.


class Sweep(NamedTuple):
    """One backward pass: for a `probe`, from the `seeds`, on a lattice whose totals are off by at most `drift`.

    It writes the functions `own`, whose `current` windows alternate with those in `ahead`. `bits` is the same memory as
    their values, and `total` is room for one window.
    """

    probe: Probe
    seeds: Seeds
    drift: float
    own: Functions
    ahead: Functions
    coarse: Functions
    bits: Ints
    total: Floats
    halt: Ints


@loop
def backward(dynamics: Dynamics, work: Sweep) -> float:
    """A lower bound on the seeds' part of the expectation, or -inf if halted."""
    here, ahead, coarse, seeds, probe = work.own, work.ahead, work.coarse, work.seeds, work.probe
    windows, spacing, drift = here.windows, here.spacing, work.drift + DRIFT * abs(probe.level)
    w, outer, seed, bound, size = len(windows), len(coarse.windows), len(seeds.step), 0.0, 0.0
    for step in range(max(int(seeds.step[-1]), windows[w - 1].step if w else 0), -1, -1):
        if work.halt[0]:
            return -np.inf
        weight, latest, outer = dynamics.discount ** float(step), w, _turn_to(coarse, outer, step + 1)
        while w and windows[w - 1].step == step:
            w -= 1
            here.current[windows[w].node] = w
            _back_up(dynamics, probe, drift, w, ahead, coarse, work.total)
        outer = _turn_to(coarse, outer, step)
        for i in range(w, latest):
            node, values = windows[i].node, here.value[here.at[i] : here.at[i] + windows[i].count]
            if step % _LIFT == 0:
                rest, floor = rest_of(dynamics, node, step, weight, drift), work.total[: len(values)]
                _lift(
                    probe, rest, coarse, window_of(coarse, node, step), float(windows[i].first), spacing, values, floor
                )
            _measure(here, work.bits, i)
        while seed and seeds.step[seed - 1] == step:
            seed -= 1
            node, x, best, scale = seeds.node[seed], seeds.total[seed], -np.inf, 0.0
            rest, one = rest_of(dynamics, node, step, weight, drift + DRIFT * abs(x)), work.total[:1]
            for functions in here, coarse:
                one[0] = 0.0
                scale += _outside(probe, rest, functions, window_of(functions, node, step), x, 0.0, 1.0, one)
                best = max(best, one[0])
            bound, size = bound + seeds.mass[seed] * best, size + seeds.mass[seed] * scale
        here, ahead = ahead, here
    return bound - allowance(len(seeds.step), size)


@merged
def _turn_to(functions: Functions, unseen: int, step: int) -> int:
    """Make the windows of a step current. Those before `unseen` have not been yet; returns what that becomes."""
    while unseen and functions.windows[unseen - 1].step >= step:
        unseen -= 1
        functions.current[functions.windows[unseen].node] = unseen
    return unseen


@inner
def _back_up(
    dynamics: Dynamics, probe: Probe, drift: float, i: int, ahead: Functions, coarse: Functions, total: Floats
) -> None:
    """Fill the values of window i."""
    table, choices, spacing, window = dynamics.table, dynamics.choices, ahead.spacing, ahead.windows[i]
    step, first, values = window.step, window.first, ahead.value[ahead.at[i] : ahead.at[i] + window.count]
    row, weight, later = (
        step * dynamics.stride + window.node,
        dynamics.discount ** float(step),
        dynamics.discount ** float(step + 1),
    )
    for k in range(len(values)):
        values[k] = np.inf
    for choice in range(choices.rows[row], choices.rows[row + 1]):
        left, right = span_of(dynamics, choice, weight, spacing, drift)
        begin, end = max(int(np.floor(left)), first), min(int(np.ceil(right)), first + len(values) - 1) + 1
        if begin >= end:
            continue
        sums, paid, size, terms = total[: end - begin], 0.0, 0.0, 0
        for k in range(len(sums)):
            sums[k] = 0.0
        for entry in range(choices.entries[choice], choices.entries[choice + 1]):
            for o in range(table.outcomes[dynamics.pair[entry]], table.outcomes[dynamics.pair[entry] + 1]):
                node, chance, shift = (
                    table.successor[o],
                    dynamics.share[entry] * table.probability[o],
                    weight * table.reward[o],
                )
                rest = rest_of(dynamics, node, step + 1, later, drift + DRIFT * abs(shift))
                places = window_of(ahead, node, step + 1), window_of(coarse, node, step + 1)
                size += chance * _add(probe, rest, ahead, coarse, places, begin + shift / spacing, chance, sums)
                gain = chance * weight * dynamics.amount[o] if probe.kind == MEAN else 0.0
                paid, size, terms = paid + gain, size + abs(gain), terms + 4
        more, at = probe.side * paid - allowance(terms, size), begin - first
        for k in range(len(sums)):
            value, known = sums[k] + more, values[unsigned(at + k)]
            values[unsigned(at + k)] = value if value < known else known


@merged
def _add(
    probe: Probe,
    rest: Rest,
    ahead: Functions,
    coarse: Functions,
    windows: tuple[int, int],
    place: float,
    chance: float,
    sums: Floats,
) -> float:
    """Add `chance` times a bound for one outcome, whose knots land from `place` on. Returns the size of that bound.

    Cells that land in the node's window use its function, and others the bound from outside. A knot between the two
    kinds takes the lower.
    """
    (i, outer), spacing, value, bend = windows, ahead.spacing, ahead.value, ahead.bend
    begin, end, size = 0, 0, 0.0
    if i >= 0 and abs(place) < FAR:
        low, window = int(np.floor(place)), ahead.windows[i]
        begin = min(max(window.first - low, 0), len(sums))
        end = max(min(window.first + window.count - 1 - low, len(sums)), begin)
        at, share, size = ahead.at[i] + low - window.first, place - low, 2 * ahead.size[i]
        under, over, dip = chance * (1 - share), chance * share, chance * share * (1 - share)
        for k, meets in (begin, begin > 0), (end - 1, end < len(sums)):
            if meets and begin < end:
                before = sums[k]
                _outside(probe, rest, coarse, outer, (place + k) * spacing, spacing, chance, sums[k : k + 1])
                sums[k] = min(sums[k] - (under * value[at + k] + over * value[at + k + 1] - dip * bend[at + k]), before)
        for k in range(begin, end):
            j = unsigned(at + k)
            sums[unsigned(k)] += under * value[j] + over * value[unsigned(at + k + 1)] - dip * bend[j]
    if begin:
        size += _outside(probe, rest, coarse, outer, place * spacing, spacing, chance, sums[:begin])
    if end < len(sums):
        size += _outside(probe, rest, coarse, outer, (place + end) * spacing, spacing, chance, sums[end:])
    return size


@inner
def _outside(
    probe: Probe, rest: Rest, coarse: Functions, i: int, total: float, spacing: float, chance: float, sums: Floats
) -> float:
    """Add `chance` times a bound at totals from `total` on, whose chords hold too. Returns the size of that bound.

    It is the coarse function within its window i, less the most by which a chord passes over a kink; and the closing
    bound beyond. A knot next to the window's edge takes the lower.
    """
    size = 1.0 if probe.kind == CHANCE else abs(rest.low) + abs(rest.high)
    if probe.kind == SHORTFALL:
        size += abs(total) + len(sums) * spacing + abs(probe.level) + rest.spread
    if i < 0:
        for k in range(len(sums)):
            sums[k] += chance * close(probe, rest, total + k * spacing, spacing)
        return size
    window, value, ratio = coarse.windows[i], coarse.value, spacing / coarse.spacing
    first, last, at = total / coarse.spacing - window.first, window.count - 1.0, coarse.at[i]
    for k in range(len(sums)):
        place, bound = first + k * ratio, np.inf
        if 0 <= place < last:
            j, share = unsigned(at + int(place)), place - int(place)
            bound = (1 - share) * value[j] + share * value[unsigned(at + int(place) + 1)] - ratio / 4 * coarse.bend[j]
        if not 2 * ratio <= place < last - 2 * ratio:
            bound = min(bound, close(probe, rest, total + k * spacing, spacing))
        sums[k] += chance * bound
    return size + 2 * coarse.size[i]


@inner
def _lift(
    probe: Probe, rest: Rest, coarse: Functions, i: int, first: float, spacing: float, values: Floats, floor: Floats
) -> None:
    """Raise a knot to the bound from outside if its neighbours are no higher than theirs: its cells stay under that."""
    last = len(values) - 1
    for k in range(last + 1):
        floor[k] = 0.0
    error = allowance(0, _outside(probe, rest, coarse, i, first * spacing, spacing, 1.0, floor))
    for k in range(last + 1):
        before, after = max(k - 1, 0), min(k + 1, last)
        if values[before] <= floor[before] - error and values[after] <= floor[after] - error:
            values[k] = max(values[k], floor[k] - error)


@inner
def _measure(functions: Functions, bits: Ints, i: int) -> None:
    """Find a finished function's bends and its size. The sizes of floats are ordered as their bits are."""
    at, value, bend, most = functions.at[i], functions.value, functions.bend, 0
    last = at + functions.windows[i].count - 1
    for k in range(at, last + 1):
        most = max(most, bits[unsigned(k)] & 0x7FFFFFFFFFFFFFFF)
    functions.size[i] = np.int64(most).view(np.float64)
    for k in range(at + 1, last - 1):
        rise = value[unsigned(k + 1)] - value[unsigned(k)]
        own = rise - (value[unsigned(k)] - value[unsigned(k - 1)])
        following = value[unsigned(k + 2)] - value[unsigned(k + 1)] - rise
        greater = own if own > following else following
        bend[unsigned(k)] = greater if greater > 0 else 0.0
    # A window has at least three knots, and its two ends have no bend of their own.
    bend[last] = 0.0
    bend[at] = max(value[at] - 2 * value[at + 1] + value[at + 2], 0.0)
    bend[last - 1] = max(value[last - 2] - 2 * value[last - 1] + value[last], 0.0)
