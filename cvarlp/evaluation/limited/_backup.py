"""The backup of upper curves under one policy: ``(TH)(s, z) = E (paid + discount * H(s', (z + r) / discount))``.

A curve is a run of pieces, each a row ``(end, intercept, slope)``. The true function jumps at the policy's thresholds.
Each piece lies above the least function that covers it with no slope steeper than `steep`. So a budget or an end that
rounding has moved costs at most `steep` times that distance, whichever side of a jump it is on.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._plan import Choices
from cvarlp.model._table import Table
from cvarlp.support._jit import inner, loop, merged, unsigned
from cvarlp.support._rounding import POLICY_SLACKS, allowance
from cvarlp.support._types import Floats, Ints

END, INTERCEPT, SLOPE = range(3)
NO_SCRATCH, NO_STORE = -1, -2
_WORK = 10_000_000  # Pieces, between two looks at the clock.


class Problem(NamedTuple):
    """A policy's `choices` among entries, each a `pair` with a `share`; and what each pair has `paid` at most.

    The budget is clipped to [low, high]. A curve is flat above that range, and has the slope `tilt` under it.
    """

    table: Table
    discount: float
    choices: Choices
    pair: Ints
    share: Floats
    paid: Floats
    low: float
    high: float
    tilt: float
    steep: float


class Band(NamedTuple):
    """By row, and by stretch between the `edges`, how far above its backup a curve may be, for each unit of error."""

    edges: Floats
    widths: Floats


class Store(NamedTuple):
    """Curve i has the `pieces` from ``first[i]`` up to ``last[i]``, and its values are within ``scale[i]`` of 0.

    ``used[0]`` counts the pieces that are taken.
    """

    pieces: Floats
    first: Ints
    last: Ints
    scale: Floats
    used: Ints


class Scratch(NamedTuple):
    """Two tables of pieces, with the `marks` at which their runs begin, and two of knots ``(x, y)``."""

    sums: Floats
    marks: Ints
    knots: Floats

    @staticmethod
    def of(room: int, terms: int) -> "Scratch":
        return Scratch(np.empty((2, room, 3)), np.empty(terms + 3, np.int64), np.empty((2, room, 2)))


class Sweep(NamedTuple):
    """Backups of the states in `order`, round and round, until so many `backups` are done.

    State s has the row ``row + s``. It reads the curves from `ahead` on, and becomes curve ``out + s``.
    """

    order: Ints
    backups: int
    row: int
    ahead: int
    out: int
    error: float


@loop
def sweep(problem: Problem, band: Band, job: Sweep, place: int, store: Store, scratch: Scratch) -> tuple[int, int]:
    """Go on from `place` for a while. Returns the next place, and 0 or the kind of room that is lacking."""
    work, knots, spare = 0, scratch.knots[0], scratch.knots[1]
    while place < job.backups and work < _WORK:
        state = job.order[place % len(job.order)]
        count = _exact(problem, job.row + state, job.ahead, store, scratch)
        if count == NO_SCRATCH:
            return place, NO_SCRATCH
        count = _mirrored_cover(spare, _mirrored_cover(knots, count, problem.steep, spare), problem.steep, knots)
        first = store.used[0]
        if first + count + 2 > len(store.pieces):
            return place, NO_STORE
        _tolerances(knots, count, band, job.row + state, job.error, problem.steep, spare)
        size, store.scale[job.out + state] = _thin(
            knots, count, spare, problem.tilt, problem.steep, store.pieces[first:]
        )
        store.first[job.out + state], store.last[job.out + state] = first, first + size
        store.used[0], place, work = first + size, place + 1, work + 4 * count + 100
    return place, 0


@merged
def _exact(problem: Problem, row: int, ahead: int, store: Store, scratch: Scratch) -> int:
    """Write a row's backup to the first table of knots, raised by its rounding. Two knots share each threshold."""
    table, choices, discount, pieces = problem.table, problem.choices, problem.discount, store.pieces
    knots, marks, count = scratch.knots[0], scratch.marks, 0
    for choice in range(choices.rows[row], choices.rows[row + 1]):
        if choices.low[choice] > problem.high or choices.high[choice] <= problem.low:
            continue
        left, right = max(choices.low[choice], problem.low), min(choices.high[choice], problem.high)
        # The first term is 0, with a knot at the budget 0, where the allowance has its kink.
        sums, at, terms, size, reach = scratch.sums[0], 1 + (left < 0 < right), 1, 0.0, 0.0
        for k in range(at):
            sums[k, END], sums[k, INTERCEPT], sums[k, SLOPE] = right if k == at - 1 else 0.0, 0.0, 0.0
        marks[0], marks[1] = 0, at
        for entry in range(choices.entries[choice], choices.entries[choice + 1]):
            pair = problem.pair[entry]
            if pair < 0:
                continue
            for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
                curve, reward = ahead + table.successor[o], table.reward[o]
                chance, paid = problem.share[entry] * table.probability[o], problem.paid[pair]
                begin, stop = store.first[curve], store.last[curve] - 1
                if at + stop - begin + 1 > len(sums):
                    return NO_SCRATCH
                top = stop
                while begin < top:
                    middle = (begin + top) // 2
                    if discount * pieces[middle, END] - reward <= left:
                        begin = middle + 1
                    else:
                        top = middle
                for j in range(unsigned(begin), unsigned(stop + 1)):
                    end, slope, k = discount * pieces[j, END] - reward, pieces[j, SLOPE], unsigned(at)
                    sums[k, END], sums[k, SLOPE], at = end, chance * slope, at + 1
                    sums[k, INTERCEPT] = chance * (discount * pieces[j, INTERCEPT] + slope * reward + paid)
                    if end >= right:
                        break
                sums[at - 1, END], terms = right, terms + 1
                marks[terms] = at
                size, reach = size + chance * (store.scale[curve] + abs(paid)), reach + chance * abs(reward)
        sums = scratch.sums[_add_up(scratch.sums, marks, terms)]
        if 4 * (count + marks[1] + 2) > len(knots):
            return NO_SCRATCH
        x, unit = left, POLICY_SLACKS * allowance(terms, 1.0)
        for k in range(marks[1] + 1):
            before, after = unsigned(max(k - 1, 0)), unsigned(min(k, marks[1] - 1))
            y = max(sums[before, INTERCEPT] + sums[before, SLOPE] * x, sums[after, INTERCEPT] + sums[after, SLOPE] * x)
            knots[count, 0], knots[count, 1] = x, y + unit * (size + problem.steep * (abs(x) + reach))
            x, count = sums[after, END], count + 1
    return count


@inner
def _add_up(sums: Floats, marks: Ints, terms: int) -> int:
    """Add the runs of the first table two by two, until one is left. Returns the table that holds it."""
    side = 0
    while terms > 1:
        source, out, at, begin = sums[side], sums[1 - side], unsigned(0), marks[0]
        for t in range(0, terms, 2):
            i, j, stop = unsigned(begin), unsigned(marks[t + 1]), marks[min(t + 2, terms)]
            if t + 1 == terms:
                for k in range(i, j):
                    out[at, END], out[at, INTERCEPT] = source[k, END], source[k, INTERCEPT]
                    out[at, SLOPE], at = source[k, SLOPE], at + unsigned(1)
            else:
                # Both runs end at the same budget, which no earlier piece of either reaches.
                middle = j
                while i < middle:
                    one, other = source[i, END], source[j, END]
                    out[at, END], out[at, INTERCEPT] = min(one, other), source[i, INTERCEPT] + source[j, INTERCEPT]
                    out[at, SLOPE], at = source[i, SLOPE] + source[j, SLOPE], at + unsigned(1)
                    i, j = i + unsigned(int(one <= other)), j + unsigned(int(other <= one))
            marks[t // 2 + 1], begin = at, stop
        terms, side = (terms + 1) // 2, 1 - side
    return side


@inner
def _mirrored_cover(knots: Floats, count: int, steep: float, out: Floats) -> int:
    """The least curve above the knots' mirror image that falls no faster than `steep`. Returns its number of knots.

    Done twice, it gives the least curve above the knots themselves with no slope beyond `steep` either way.
    """
    top_x, top_y, size, under = -knots[count - 1, 0], knots[count - 1, 1], 0, 0.0
    for k in range(count - 1, -1, -1):
        x, y = -knots[unsigned(k), 0], knots[unsigned(k), 1]
        line = top_y - steep * (x - top_x)
        if y >= line:
            if under > 0:
                before, share = -knots[k + 1, 0], under / (under + (y - line))
                cross = min(before + share * (x - before), x)
                on_chord = knots[k + 1, 1] + share * (y - knots[k + 1, 1])
                out[size, 0], out[size, 1], size = cross, max(on_chord, top_y - steep * (cross - top_x)), size + 1
            out[unsigned(size), 0], out[unsigned(size), 1], size, top_x, top_y = x, y, size + 1, x, y
        elif k == 0:
            out[size, 0], out[size, 1], size = x, line, size + 1
        under = line - y
    return size


@merged
def _tolerances(knots: Floats, count: int, band: Band, row: int, error: float, steep: float, out: Floats) -> None:
    """For each knot, in the first column of `out`, the narrowest band on the two segments that it ends.

    It is narrower yet if a curve could not come down from there into the band of the next knot.
    """
    edges, widths, stretch, after = band.edges, band.widths[row], len(band.edges), np.inf
    for k in range(count - 1, -1, -1):
        before = widths[unsigned(stretch)]
        while k > 0 and stretch > 0 and edges[unsigned(stretch - 1)] > knots[unsigned(k - 1), 0]:
            stretch -= 1
            before = min(before, widths[unsigned(stretch)])
        room, after = error * min(before, after), before
        if k + 1 < count:
            fall = steep * (knots[k + 1, 0] - knots[k, 0]) + knots[k + 1, 1] - knots[k, 1]
            room = min(room, out[k + 1, 0] + max(fall, 0.0))
        out[unsigned(k), 0] = room


@merged
def _thin(knots: Floats, count: int, room: Floats, tilt: float, steep: float, out: Floats) -> tuple[int, float]:
    """Write few pieces that lie above the knots, by about their `room` at most. Returns how many, and their scale.

    Each piece is the lowest line from the end of the last that clears every knot up to its own end.
    """
    x0, y0 = knots[0, 0], knots[0, 1]
    out[0, END], out[0, INTERCEPT], out[0, SLOPE] = x0, y0 - tilt * x0, tilt
    size, scale, reached, least, most, k = 1, abs(y0), x0, -steep, np.inf, 1
    while k < count or reached > x0:
        if k < count:
            x, y = knots[unsigned(k), 0], knots[unsigned(k), 1]
            if x <= x0:
                y0, k = max(y0, y), k + 1
                continue
            low, high = max(least, (y - y0) / (x - x0)), min(most, (y + room[unsigned(k), 0] - y0) / (x - x0))
            if low <= high or reached == x0:
                reached, least, most, k = x, min(low, steep), high, k + 1
                continue
        out[size, END], out[size, INTERCEPT], out[size, SLOPE] = reached, y0 - least * x0, least
        x0, y0, size = reached, y0 + least * (reached - x0), size + 1
        scale, least, most = max(scale, abs(y0)), -steep, np.inf
    out[size, END], out[size, INTERCEPT], out[size, SLOPE] = np.inf, y0, 0.0
    return size + 1, max(scale, abs(y0))
