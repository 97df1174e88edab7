"""Giving a guess the knots that its backup needs. No bound rests on this file.

Splitting sees only the guess's own shape. The backup also has the kinks of the successors and of the changes of action,
and those may fall between the knots.
"""

from cvarlp.solvers.curves._backup import back_up
from cvarlp.solvers.curves._network import Network
from cvarlp.solvers.curves._newton import Fences
from cvarlp.solvers.curves._scratch import NO_ROOM, Scratch
from cvarlp.solvers.curves._store import Curves, Knots, adopt, free_room, head, knots_of
from cvarlp.solvers.curves._sums import knots_up_to, term_at
from cvarlp.solvers.curves._sweeps import Accuracy, Pause
from cvarlp.solvers.curves._verifying import LATTICE, clearances, cut_at
from cvarlp.support._jit import inner, loop, unsigned
from cvarlp.support._types import Floats, Ints

_UNEVEN = 12.0  # A cell's width over the distance from its worst point to its nearer end.
_MOST_GRADED = 64  # Halvings at one end. A curve may have so many, and one more for each of its knots.
_LOOSE = 1.5  # How far a chord may be outward of the backup, over the error. That does no harm but to the gap.


@loop
def fit(
    network: Network,
    guess: Curves,
    side: float,
    accuracy: Accuracy,
    margins: Floats,
    short: float,
    fences: Fences,
    place: int,
    scratch: Scratch,
    halt: Ints,
) -> Pause:
    """Replace each guess, from `place` on, by its backup plus the margin, with any more knots that that needs.

    It is held under the same `fences` as a step of policy iteration, or the two would undo each other for ever.
    """
    while place < len(accuracy.nodes) and not halt[0]:
        node, error, slant = accuracy.nodes[place], accuracy.errors[place], accuracy.slants[place]
        count = back_up(network, guess, node, side, LATTICE * short * error, slant, fences.first_top[node], scratch)
        old, out = knots_of(guess, node), free_room(guess)
        if count == NO_ROOM or count + _MOST_GRADED > len(scratch.spare.x):
            return Pause(place, True, 0)
        if count + 2 * len(old.x) + _MOST_GRADED + 2 > len(out.x):
            return Pause(place, False, count + 2 * len(old.x) + _MOST_GRADED + 2)
        count = _moved(head(scratch.backup, count), side * margins[place], slant)
        begin, stop = cut_at(head(scratch.backup, count), fences.high_top[node], fences.high_ceiling[node])
        backup = Knots(scratch.backup.x[begin:stop], scratch.backup.y[begin:stop])
        kept = _sample(backup, old, side, short * error, _LOOSE * error, slant, scratch.spare, out)
        adopt(guess, node, kept)
        scratch.work[0] += count + kept
        place += 1
    return Pause(place, False, 0)


@inner
def _moved(curve: Knots, up: float, slant: float) -> int:
    """Move a curve `up`, and `slant` times as far to the left. Returns how many knots rounding has left apart."""
    count, passed = 0, 0.0
    for k in range(len(curve.x)):
        x = curve.x[k] - slant * up
        if count == 0 or x > passed:
            curve.x[unsigned(count)], curve.y[unsigned(count)], count, passed = x, curve.y[k] + up, count + 1, x
    return count


@inner
def _sample(
    backup: Knots, old: Knots, side: float, short: float, loose: float, slant: float, stack: Knots, out: Knots
) -> int:
    """Write the backup at the old budgets and at its own ends, and return the number of knots.

    A cell is split at its worst point until its chord is at most so far `short` of the backup, and at most so `loose`.
    If that point is very near an end, the cell is first halved towards it. A kink on a loop has a long train of copies,
    and each backup shows only the next one. `stack` holds the knots still to come.
    """
    count = at = i = graded = 0
    for k in range(-1, len(old.x) + 1):
        x = backup.x[0] if k < 0 else backup.x[-1] if k == len(old.x) else old.x[k]
        if (k < 0 and x >= old.x[0]) or (k == len(old.x) and x <= old.x[-1]):
            continue
        while at < len(backup.x) and backup.x[unsigned(at)] < x:
            at += 1
        stack.x[0], stack.y[0], height = x, term_at(backup, 1.0, 0.0, at, x), 1
        while height:
            x, y = stack.x[height - 1], stack.y[height - 1]
            if count:
                while i < len(backup.x) and backup.x[unsigned(i)] <= out.x[unsigned(count - 1)]:
                    i += 1
                slope = (y - out.y[count - 1]) / (x - out.x[count - 1])
                nearest, least, farthest, most = clearances(backup, i, x, y, slope, side)
                unit = 1 + slant * abs(slope)
                if least < -short * unit or most > loose * unit:
                    worst = nearest if least < -short * unit else farthest
                    left, place, value = out.x[count - 1], backup.x[worst], backup.y[worst]
                    middle = (left + x) / 2
                    is_uneven = _UNEVEN * min(place - left, x - place) < x - left
                    if is_uneven and left < middle < x and graded < len(old.x) + _MOST_GRADED and height < _MOST_GRADED:
                        value = term_at(backup, 1.0, 0.0, knots_up_to(backup, 1.0, 0.0, middle), middle)
                        place, graded = middle, graded + 1
                    stack.x[height], stack.y[height], height = place, value, height + 1
                    continue
            out.x[count], out.y[count], count, height = x, y, count + 1, height - 1
    # The backup's own ends stay only where the curve's tails would be off without them.
    if out.x[count - 1] > old.x[-1] and out.y[count - 1] - out.y[count - 2] < short:
        count -= 1
    if out.x[0] < old.x[0] and (out.y[0] - out.x[0]) - (out.y[1] - out.x[1]) < short * (1 + slant):
        count -= 1
        for k in range(count):
            out.x[k], out.y[k] = out.x[k + 1], out.y[k + 1]
    return count
