"""One step of policy iteration on a guess. No bound rests on this file.

With its knots and its actions frozen, the backup is a sparse matrix. The guess is to be the fixed point of a backup
with a margin: each node reads its successors at a budget that is moved outward by ``error * slant``, and the value is
moved outward by `error`. Between its knots the guess can then still be on the right side of its true backup.

The unknowns are the changes to the values at the knots, each in units of the error allowed there.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.solvers.curves._network import Network, Terms, pairs_of, terms_of
from cvarlp.solvers.curves._rivals import find_rivals
from cvarlp.solvers.curves._scratch import NO_ROOM, Scratch
from cvarlp.solvers.curves._store import Curves, describe, head, hold_slopes, knots_of
from cvarlp.solvers.curves._sums import knots_up_to, slope_before, term_of
from cvarlp.solvers.curves._sweeps import Accuracy, Pause
from cvarlp.support._jit import inlined, loop, merged, unsigned
from cvarlp.support._krylov import Chain
from cvarlp.support._types import Floats, Ints

_HELD_BELOW = 2.0  # Errors. A knot is held on the lower fence if its backup is further under it than this.
_TIE = 0.02  # Of the margin: pairs that are so near each other count as equal.
_AT_END = 0.75  # Of a node's leftmost budget: between the two knots that a backup has there.


class Fences(NamedTuple):
    """By node, the tails of the curves between which a guess is held, and those of the first upper curve."""

    low_top: Floats
    low_ceiling: Floats
    high_top: Floats
    high_ceiling: Floats
    first_top: Floats
    first_ceiling: Floats


class Linearised(NamedTuple):
    """The linear system. The guess's knots come first in its curves, and knot i has row i, in units of ``unit[i]``.

    `order` lists the rows for a sweep. A row's `leak` is the chance that its step ends at no guessed knot, by the
    discount or otherwise.
    """

    chain: Chain
    residual: Floats
    unit: Floats
    leak: Floats
    order: Ints


@loop
def find_units(guess: Curves, accuracy: Accuracy, unit: Floats) -> None:
    """Write the error that is allowed at each knot."""
    for place in range(len(accuracy.nodes)):
        node = accuracy.nodes[place]
        curve, own = knots_of(guess, node), unit[guess.first[node] :]
        for k in range(len(curve.x)):
            own[k] = accuracy.errors[place] * (1 + accuracy.slants[place] * slope_before(curve, k + 1))


@loop
def linearise(
    network: Network,
    guess: Curves,
    side: float,
    margins: Accuracy,
    place: int,
    scratch: Scratch,
    fences: Fences,
    system: Linearised,
) -> Pause:
    """Choose the best pair at each knot, from `place` on, and write the knot's row and residual.

    A knot whose backup is past a fence is held on that. An upper one where backups end is held on the first curve.
    """
    chain = system.chain
    while place < len(margins.nodes):
        node, error = margins.nodes[place], margins.errors[place]
        own, row, shift = knots_of(guess, node), guess.first[node], side * error * margins.slants[place]
        count = len(own.x)
        if count > len(scratch.chosen) or not _choose(network, guess, node, shift, _TIE * error, scratch):
            return Pause(place, True, 0)
        budgets = scratch.backup.x
        chosen, values = scratch.chosen, system.residual[row : row + count]
        for k in range(count):
            width = network.table.outcomes[chosen[k] + 1] - network.table.outcomes[chosen[k]]
            chain.rows[row + k + 1] = chain.rows[row + k] + width
        begin = 0
        for k in range(1, count + 1):
            if k == count or chosen[k] != chosen[begin]:
                terms = terms_of(network, node, chosen[begin])
                _write_rows(guess, terms, budgets[begin:k], row + begin, system)
                begin = k
        for k in range(count):
            free = values[k] + side * error
            value = _within(fences, node, own.x[k], free)
            if side > 0 and own.x[k] < _AT_END * scratch.leftmost[node]:
                value = own.x[k] + fences.first_ceiling[node]
            # A margin alone must not hold a knot up, or it would be let go only after its neighbour, one in each step.
            if value < free or value > free + _HELD_BELOW * system.unit[row + k]:
                system.leak[row + k] = 1.0
                for e in range(chain.rows[row + k], chain.rows[row + k + 1]):
                    chain.this[e] = chain.following[e] = 0.0
            else:
                value = free
            values[k] = (value - own.y[k]) / system.unit[row + k]
        _order_rows(chain, row, row + count, system.order)
        scratch.work[0] += 2 * (chain.rows[row + count] - chain.rows[row] + count)
        place += 1
    return Pause(place, False, 0)


@merged
def _order_rows(chain: Chain, first: int, last: int, order: Ints) -> None:
    """Order a node's rows for a sweep. Those that mostly read its own later knots come last, and backwards."""
    front, back = first, last - 1
    for row in range(first, last):
        ahead = 0.0
        for e in range(chain.rows[row], chain.rows[row + 1]):
            if first <= chain.column[e] < last:
                ahead += (chain.this[e] + chain.following[e]) * (1 if chain.column[e] >= row else -1)
        if ahead > 0:
            order[back], back = row, back - 1
        else:
            order[front], front = row, front + 1


@merged
def _choose(network: Network, guess: Curves, node: int, shift: float, tie: float, scratch: Scratch) -> bool:
    """Choose the best pair at each knot of a node, or return False if there is no room.

    The leader comes first, and keeps a knot unless it is beaten by over `tie`. On a flat stretch rounding would pick
    any pair, and a poor one's values would keep the stretch flat.

    The pairs go to ``scratch.chosen``, and the budgets at which they are read to ``scratch.backup.x``.
    """
    own, contest, chosen, budgets = knots_of(guess, node), scratch.contest, scratch.chosen, scratch.backup.x
    first, last = pairs_of(network, node)
    for k in range(len(own.x)):
        budgets[k] = own.x[k] + shift
    if last == first + 1:
        for k in range(len(own.x)):
            chosen[k] = first
        return True
    rivals, best, values = find_rivals(network, guess, node, scratch), scratch.spare.x, scratch.spare.y
    if rivals.cells == NO_ROOM:
        return False
    for k in range(len(own.x)):
        chosen[k], best[k], budgets[k] = rivals.leader, -np.inf, min(budgets[k], contest.budget[rivals.cells])
    reading = head(scratch.backup, len(own.x))
    for e in range(rivals.entries):
        begin = knots_up_to(reading, 1.0, 0.0, contest.budget[contest.begin[e]])
        stop = knots_up_to(reading, 1.0, 0.0, contest.budget[contest.stop[e]])
        if begin < stop:
            terms = terms_of(network, node, contest.pair[e])
            _sum_at(guess, terms, budgets[begin:stop], values)
            scratch.work[0] += (stop - begin) * len(terms.reward)
            for k in range(begin, stop):
                if values[k - begin] > best[k]:
                    best[k], chosen[k] = values[k - begin] + tie, contest.pair[e]
    return True


@inlined
def _locate(x: Floats, j: int, z: float) -> tuple[int, float]:
    """The last knot up to `z`, from knot `j` on, and how far `z` is towards the next. Before the first, 0 twice."""
    last = len(x) - 1
    if z >= x[unsigned(last)]:
        return last, 0.0
    if z <= x[0]:
        return 0, 0.0
    # Most moves are by one or two knots, and those take no branch.
    j += x[unsigned(j + 1)] <= z
    j += x[unsigned(j + 1)] <= z
    while x[unsigned(j + 1)] <= z:
        j += 1
    return j, (z - x[unsigned(j)]) / (x[unsigned(j + 1)] - x[unsigned(j)])


@inlined
def _read(x: Floats, y: Floats, j: int, fraction: float, z: float) -> float:
    following = y[unsigned(min(j + 1, len(y) - 1))]
    return (1 - fraction) * y[unsigned(j)] + fraction * following + min(z - x[0], 0.0)


@merged
def _sum_at(guess: Curves, terms: Terms, budgets: Floats, values: Floats) -> None:
    for k in range(len(budgets)):
        values[k] = 0.0
    discount, inverse = terms.discount, 1 / terms.discount
    for t in range(len(terms.reward)):
        curve, p, r = term_of(guess, terms, t)
        j = max(knots_up_to(curve, discount, r, budgets[0]) - 2, 0)
        for k in range(len(budgets)):
            z = (budgets[k] + r) * inverse
            j, fraction = _locate(curve.x, j, z)
            values[k] += p * (discount * _read(curve.x, curve.y, j, fraction, z) + terms.premium * r + terms.bonus)


@merged
def _write_rows(guess: Curves, terms: Terms, budgets: Floats, row: int, system: Linearised) -> None:
    """As `_sum_at`, into the residuals from `row` on, and with the rows of the matrix. Other bounds have no columns."""
    chain, values, unit = system.chain, system.residual[row:], system.unit
    for k in range(len(budgets)):
        values[k] = 0.0
    discount, inverse, leak = terms.discount, 1 / terms.discount, 1 - terms.discount
    for t in range(len(terms.reward)):
        curve, p, r = term_of(guess, terms, t)
        base = guess.first[terms.offset + terms.successor[t]]
        is_guessed = base < len(system.residual)
        j, weight = max(knots_up_to(curve, discount, r, budgets[0]) - 2, 0), p * discount if is_guessed else 0.0
        leak += p * discount - weight
        for k in range(len(budgets)):
            z = (budgets[k] + r) * inverse
            j, fraction = _locate(curve.x, j, z)
            values[k] += p * (discount * _read(curve.x, curve.y, j, fraction, z) + terms.premium * r + terms.bonus)
            e, column = unsigned(chain.rows[unsigned(row + k)] + t), unsigned(base + j if is_guessed else 0)
            scaled = weight / unit[unsigned(row + k)]
            chain.column[e] = column
            chain.this[e] = scaled * (1 - fraction) * unit[column]
            chain.following[e] = scaled * fraction * unit[column + unsigned(1)]
    for k in range(len(budgets)):
        system.leak[row + k] = leak


@merged
def _within(fences: Fences, node: int, z: float, value: float) -> float:
    low = min(fences.low_top[node], z + fences.low_ceiling[node])
    return min(max(value, low), fences.high_top[node], z + fences.high_ceiling[node])


@loop
def correct(guess: Curves, nodes: Ints, change: Floats, fences: Fences) -> None:
    """Add the change to the values. A poor policy could lose them, so they are kept within the fences.

    A policy's values can fall with the budget, or rise too steeply. The best ones cannot, and are no less, so the
    slopes are held by raising values.
    """
    for node in nodes:
        for k in range(guess.first[node], guess.last[node]):
            guess.y[k] = _within(fences, node, guess.x[k], guess.y[k] + change[k])
        hold_slopes(knots_of(guess, node), 1.0)
        describe(guess, node)
