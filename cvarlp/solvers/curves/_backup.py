"""The backup ``(Tu)(s, z) = max_a sum p * (discount * u(s', (z + r) / discount) + premium * r + bonus)`` of a node.

The sum for one pair is a piecewise-linear function of z, and the backup is the maximum of those. It takes three steps:

1. `find_rivals` cuts the budgets into intervals, called cells, and lists for each cell its rivals: the pairs that can
   be the best there. The leader is the pair that is best at very low budgets.
2. From left to right, a few cells with the same rivals are taken as one window. With one rival, `lattice_sum` may bound
   its sum on evenly spaced budgets. Otherwise `exact_sum` adds up each rival, and `maximum` takes the best.
3. The windows are joined, and the right tail is added.

The result has many knots, which the caller thins.
"""

from cvarlp.solvers.curves._lattice import Window, lattice_sum
from cvarlp.solvers.curves._network import Network, pair_slots, pairs_of, terms_of
from cvarlp.solvers.curves._pieces import maximum, part, to_knots
from cvarlp.solvers.curves._rivals import find_rivals
from cvarlp.solvers.curves._scratch import NO_ROOM, Scratch
from cvarlp.solvers.curves._store import Curves, Knots, head, hold_slopes
from cvarlp.solvers.curves._sums import exact_sum, find_window, outline, room_for
from cvarlp.support._jit import inner, merged
from cvarlp.support._rounding import allowance

_CELLS_PER_WINDOW = 10  # Within so few, a curve bends about evenly, as a lattice needs.


@inner
def back_up(
    network: Network, curves: Curves, node: int, side: float, error: float, slant: float, top: float, scratch: Scratch
) -> int:
    """Write a node's backup to ``scratch.backup``, and return its number of knots, or NO_ROOM.

    It is exact, or off by at most ``error * (1 + slant * slope)``: upwards if `side` is 1, and downwards if it is -1.
    Its slopes are within [0, 1]. So `error` is allowed in value, and a further ``error * slant`` in budget. The
    rounding of floats comes on top, and ``scratch.slack`` is raised to cover it.

    An upper backup ends by rising to the highest top of any pair, but no higher than `top`. So `top` must be infinite
    wherever the result is to be a bound.
    """
    rivals, contest, out = find_rivals(network, curves, node, scratch), scratch.contest, scratch.backup
    if rivals.cells == NO_ROOM:
        return NO_ROOM
    first, last = pairs_of(network, node)
    wins = scratch.wins[pair_slots(network, node) :]
    for pair in range(first, last):
        wins[pair] = pair == rivals.leader
    terms = terms_of(network, node, rivals.leader)
    shape = outline(curves, terms)
    scale = shape.scale + max(-contest.budget[0], 0.0)
    scratch.slack[0] = max(scratch.slack[0], allowance(len(terms.reward) + last - first, scale))
    # No pair is above the leader's left tail. If its knots go further left, only an upper curve starts on that.
    out.x[0], out.y[0] = contest.budget[0], contest.budget[0] + shape.ceiling
    if side < 0 and rivals.cells == 0 and shape.left < out.x[0]:
        out.y[0] = shape.top
    count, begin = 1, 0
    while begin < rivals.cells:
        # The two outer cells hold the long tails, which would spoil a lattice.
        stop = begin + 1 if begin in (0, rivals.cells - 1) else min(begin + _CELLS_PER_WINDOW, rivals.cells - 1)
        for e in range(rivals.entries):
            edge = contest.begin[e] if contest.begin[e] > begin else contest.stop[e]
            if edge > begin:
                stop = min(stop, edge)
        # Two windows share a knot, which takes the outer of their values.
        rest, shared_value = Knots(out.x[count - 1 :], out.y[count - 1 :]), out.y[count - 1]
        added = _on_window(network, curves, node, rivals.entries, begin, stop, side, error, slant, scratch, rest)
        if added == NO_ROOM:
            return NO_ROOM
        rest.y[0] = side * max(side * rest.y[0], side * shared_value)
        count, begin = count + added - 1, stop
    # The leader is flat from here on. Only the errors of the curves can put another pair's top above its own.
    top = min(rivals.top, top)
    lift = top - out.y[count - 1]
    if side > 0 and lift > 0:
        ramp_end = out.x[count - 1] + lift
        if ramp_end > out.x[count - 1]:
            count += 1
        out.x[count - 1], out.y[count - 1] = ramp_end, top
    hold_slopes(head(out, count), side)
    return count


@merged
def _on_window(
    network: Network,
    curves: Curves,
    node: int,
    entries: int,
    begin: int,
    stop: int,
    side: float,
    error: float,
    slant: float,
    scratch: Scratch,
    out: Knots,
) -> int:
    """The knots of the best sum on the cells `begin : stop`, on all of which the same pairs are rivals."""
    contest, wins = scratch.contest, scratch.wins[pair_slots(network, node) :]
    left, right = contest.budget[begin], contest.budget[stop]
    first, last = pairs_of(network, node)
    count = 0
    for e in range(entries):
        count += contest.begin[e] <= begin < contest.stop[e]
    best, other, size = scratch.best, scratch.other, 0
    for e in range(entries):
        if not contest.begin[e] <= begin < contest.stop[e]:
            continue
        pair = contest.pair[e]
        terms = terms_of(network, node, pair)
        shape, width = outline(curves, terms), len(terms.reward)
        scratch.slack[0] = max(scratch.slack[0], allowance(width + last - first, shape.scale + max(-left, 0.0)))
        inside = find_window(curves, terms, left, right, scratch.begins, scratch.stops)
        if room_for(width, inside) > scratch.room or 4 * (size + inside + width) + 6 > min(len(out.x), scratch.room):
            return NO_ROOM
        scratch.work[0] += inside + width
        if count == 1:
            wins[pair] = True
            window = Window(left, right, scratch.begins, scratch.stops, inside)
            points = lattice_sum(curves, terms, shape, window, side, error, slant, out)
            if points:
                return points
        at, end = exact_sum(curves, terms, right, scratch.begins, scratch.stops, scratch.sums, scratch.places)
        pieces = part(scratch.sums, at, end)
        scratch.work[0] += 2 * end
        if count == 1:
            return to_knots(pieces, left, network.whole, out)
        if size:
            size, is_better = maximum(part(best, 0, size), pieces, left, other)
            best, other = other, best
            wins[pair] |= is_better
        else:
            size, wins[pair] = end - at, True
            for i in range(size):
                best.end[i], best.intercept[i], best.slope[i] = pieces.end[i], pieces.intercept[i], pieces.slope[i]
    return to_knots(part(best, 0, size), left, network.whole, out)
