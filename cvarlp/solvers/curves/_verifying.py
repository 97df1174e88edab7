"""Turning a guess into a bound.

Guessed upper curves are a bound once none is under its own backup, with the bounds standing in for all other nodes.
A curve that fails is moved outward where it does, and whatever reads it is verified again. The margin that the guess
was solved with soon absorbs such moves. The lower side is the mirror image.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.solvers.curves._backup import back_up
from cvarlp.solvers.curves._network import Network, pairs_of, terms_of
from cvarlp.solvers.curves._scratch import NO_ROOM, Scratch
from cvarlp.solvers.curves._side import Side
from cvarlp.solvers.curves._store import Curves, Knots, free_room, head, hold_slopes, knots_of
from cvarlp.solvers.curves._sums import slope_before, term_at
from cvarlp.solvers.curves._sweeps import Accuracy, Pause, adopt_as_bound
from cvarlp.solvers.curves._thinning import tighter
from cvarlp.support._jit import inlined, inner, loop, merged, shared, unsigned
from cvarlp.support._rounding import allowance
from cvarlp.support._types import Ints

LATTICE = 0.25  # The error of a guess's backup, over what a chord may be short by.
_PAST_MENDING = 0.05  # A pass that adds this share of knots has changed the guess too much for mending to settle it.
_CLEAR = 0.1  # How far past the backup a knot is moved, over the error.


class _Record(NamedTuple):
    """By node, when it was last `verified` and last `moved` outward, counted in backups. ``now[0]`` is that count.

    By place, `added` has the knots that the last backup added to the guess.
    """

    verified: Ints
    moved: Ints
    now: Ints
    added: Ints

    @staticmethod
    def of(nodes: int, places: int) -> "_Record":
        return _Record(np.full(nodes, -1), np.zeros(nodes, np.int64), np.zeros(1, np.int64), np.zeros(places, np.int64))


class _Band(NamedTuple):
    """Where a guess belongs: on this `side` of the backup, or short of it by no more than `rounding`."""

    side: float
    error: float
    slant: float
    rounding: float


def verify(side: Side, guess: Curves, accuracy: Accuracy, short: float, first_upper: Curves, most_work: float) -> bool:
    """Verify and mend a guess, and tighten the side's bounds with it. Returns False if that takes too much work.

    The guess's scales and ceilings must be up to date. Its chords were fitted to be `short` of the backup by at most
    that share of the error.
    """
    network, nodes, halt, slack = side.network, accuracy.nodes, side.task.halt, side.slack
    record, limit = _Record.of(len(guess.first), len(nodes)), side.work + most_work

    def one_pass(place: int) -> Pause:
        return _verify(network, guess, side.sign, accuracy, short, place, side.scratch, halt, first_upper, record)

    try:
        while side.work <= limit and record.added.sum() <= _PAST_MENDING * guess.count(nodes):
            before = int(record.now[0])
            side.run(one_pass, guess)
            side.task.check()
            # A pass that was halted has not seen every node.
            if record.moved.max() <= before and not halt[0]:
                # The inequalities hold only once all bounds have changed, so nothing may stop this halfway.
                side.make_room(side.bounds, 2 * (side.bounds.count(nodes) + guess.count(nodes)))
                _accept(guess, nodes, side.sign, side.scratch, side.bounds)
                slack = side.slack
                return True
        return False
    finally:
        side.slack = slack  # A guess that is not accepted leaves no rounding behind.


@loop
def _verify(
    network: Network,
    guess: Curves,
    side: float,
    accuracy: Accuracy,
    short: float,
    place: int,
    scratch: Scratch,
    halt: Ints,
    first: Curves,
    record: _Record,
) -> Pause:
    """Verify and mend, from `place` on, each node that reads a curve which has moved since it was last verified."""
    while place < len(accuracy.nodes) and not halt[0]:
        node, error, slant = accuracy.nodes[place], accuracy.errors[place], accuracy.slants[place]
        record.added[place] = 0
        if _in_doubt(network, node, record):
            count = back_up(network, guess, node, side, LATTICE * short * error, slant, np.inf, scratch)
            old, out = knots_of(guess, node), free_room(guess)
            if count == NO_ROOM:
                return Pause(place, True, 0)
            if count + len(old.x) + 2 > len(out.x):
                return Pause(place, False, count + len(old.x) + 2)
            begin, stop = 0, count
            if side > 0:
                begin, stop = cut_at(head(scratch.backup, count), first.y[node], first.ceiling[node])
            backup = Knots(scratch.backup.x[begin:stop], scratch.backup.y[begin:stop])
            rounding = allowance(0, guess.scale[node])
            scratch.slack[0] = max(scratch.slack[0], 2 * rounding)
            band = _Band(side, error, slant, rounding)
            kept, moved = _mend(backup, old, band, scratch.spare, out)
            record.now[0] += 1
            record.verified[node], record.added[place] = record.now[0], kept - len(old.x)
            if moved:
                adopt_as_bound(guess, node, kept, scratch)
                record.moved[node] = record.now[0]
            scratch.slack[0] = max(scratch.slack[0], allowance(len(scratch.places) // 2, 2 * guess.scale[node]))
            scratch.work[0] += count + kept
        place += 1
    return Pause(place, False, 0)


@merged
def _in_doubt(network: Network, node: int, record: _Record) -> bool:
    first, last = pairs_of(network, node)
    for pair in range(first, last):
        terms = terms_of(network, node, pair)
        for successor in terms.successor:
            if record.moved[terms.offset + successor] >= record.verified[node]:
                return True
    return False


@merged
def cut_at(curve: Knots, top: float, ceiling: float) -> tuple[int, int]:
    """Make a curve the lesser of itself and ``min(top, z + ceiling)``. Returns where its knots now begin and stop."""
    x, y = curve
    first, last = 0, len(x) - 1
    while last > 0 and y[last - 1] >= top:
        last -= 1
    if y[last] > top:
        x[last], y[last] = x[last] - (y[last] - top) / slope_before(curve, last), top
    while first < last and y[first + 1] - x[first + 1] >= ceiling:
        first += 1
    excess = y[first] - x[first] - ceiling
    if excess > 0 and first == last:
        x[first] = y[first] - ceiling
    elif excess > 0:
        x[first] += (x[first + 1] - x[first]) * (excess / (excess + ceiling - (y[first + 1] - x[first + 1])))
        y[first] = x[first] + ceiling
    return first, last + 1


@inner
def _mend(backup: Knots, old: Knots, band: _Band, stack: Knots, out: Knots) -> tuple[int, bool]:
    """Write a curve on the band's side of the backup, with the old knots and values wherever they will do.

    Returns its number of knots, and whether it is anywhere further out than the old one. Each cell is split at its
    worst point until it passes. `stack` holds the knots still to come.
    """
    side, count, moved, i, at = band.side, 0, False, 0, 0
    # The two curves are parallel beyond the outermost knot of either. So the backup's ends count as knots too.
    for k in range(-1, len(old.x) + 1):
        if k < 0:
            x, y = backup.x[0], old.y[0] - (old.x[0] - backup.x[0])
        elif k == len(old.x):
            x, y = backup.x[-1], old.y[-1]
        else:
            x, y = old.x[k], old.y[k]
        if (k < 0 and x >= old.x[0]) or (k == len(old.x) and x <= old.x[-1]):
            continue
        while at < len(backup.x) and backup.x[unsigned(at)] < x:
            at += 1
        value = term_at(backup, 1.0, 0.0, at, x)
        if side * (y - value) < -band.rounding:
            y, moved = _clear_of(backup, x, value, slope_before(backup, at), band), True
        stack.x[0], stack.y[0], height = x, y, 1
        while height:
            x, y = stack.x[height - 1], stack.y[height - 1]
            if count:
                while i < len(backup.x) and backup.x[unsigned(i)] <= out.x[unsigned(count - 1)]:
                    i += 1
                slope = (y - out.y[count - 1]) / (x - out.x[count - 1])
                worst, clearance, _, _ = clearances(backup, i, x, y, slope, side)
                if clearance < -band.rounding:
                    stack.x[height] = backup.x[worst]
                    stack.y[height] = _clear_of(backup, backup.x[worst], backup.y[worst], slope, band)
                    height, moved = height + 1, True
                    continue
            out.x[count], out.y[count], count, height = x, y, count + 1, height - 1
    moved |= hold_slopes(head(out, count), side) > band.rounding
    return _without_spare_ends(out, count, old), moved


@inlined
def clearances(backup: Knots, i: int, x: float, y: float, slope: float, side: float) -> tuple[int, float, int, float]:
    """Of the backup's knots from `i` up to `x`, those that a line through (x, y) clears by least and by most.

    Each comes with that clearance, towards the `side`. Clearances are counted from 0.
    """
    nearest, least, farthest, most = i, 0.0, i, 0.0
    while i < len(backup.x) and backup.x[unsigned(i)] < x:
        clearance = side * (y - slope * (x - backup.x[unsigned(i)]) - backup.y[unsigned(i)])
        nearest, least = i if clearance < least else nearest, min(least, clearance)
        farthest, most = i if clearance > most else farthest, max(most, clearance)
        i += 1
    return nearest, least, farthest, most


@shared
def _clear_of(backup: Knots, x: float, value: float, slope: float, band: _Band) -> float:
    """A value a little outward of the backup's. An upper one stays within the backup's tails."""
    outward = value + band.side * _CLEAR * band.error * (1 + band.slant * max(slope, 0.0))
    return max(value, min(outward, backup.y[-1], x + backup.y[0] - backup.x[0])) if band.side > 0 else outward


@shared
def _without_spare_ends(curve: Knots, count: int, old: Knots) -> int:
    """Drop the knots that were put at the backup's ends, if the old tails still run through them."""
    x, y = curve
    if count > 1 and x[count - 2] == old.x[-1] and y[count - 2] == y[count - 1]:
        count -= 1
    if count > 1 and x[1] == old.x[0] and y[1] == old.y[0] and y[0] == old.y[0] - (old.x[0] - x[0]):
        count -= 1
        for k in range(count):
            x[k], y[k] = x[k + 1], y[k + 1]
    return count


@loop
def _accept(guess: Curves, nodes: Ints, side: float, scratch: Scratch, bounds: Curves) -> None:
    """Let each bound be the tighter of itself and the verified guess. The caller has made room for twice both."""
    for node in nodes:
        count, _ = tighter(knots_of(bounds, node), knots_of(guess, node), side, 0.0, 0.0, free_room(bounds))
        adopt_as_bound(bounds, node, count, scratch)
