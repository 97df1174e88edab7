"""Which of a node's pairs can be the best, and at which budgets, found without adding up their sums.

A pair's sum is ``z + ceiling`` far to the left, and a constant, its top, far to the right. The leader is the pair with
the highest ceiling. To the left of its knots it is the best, and to their right all that matters is the highest top.

The range in between is cut into cells at a few budgets, the probes. A pair is ruled out of a cell if it is certainly
under another there, with the rounding errors of both taken against it. The pairs that are left are the cell's rivals.
So a huge penalty never enters a backup, or its allowance.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.solvers.curves._network import Network, Terms, pairs_of, terms_of
from cvarlp.solvers.curves._scratch import NO_ROOM, Contest, Scratch
from cvarlp.solvers.curves._store import Curves, knots_of
from cvarlp.solvers.curves._sums import Outline, outline, step_left, value_at
from cvarlp.support._jit import inner, merged
from cvarlp.support._rounding import allowance

_KNOTS_PER_CELL = 10  # Of each term. Wider cells are quicker to judge, and rule out less.


class Rivals(NamedTuple):
    """The result of `find_rivals`: the scratch's contest has so many `cells` and `entries`, or NO_ROOM for those.

    No pair has a higher top than `top`.
    """

    leader: int
    top: float
    cells: int
    entries: int


@inner
def find_rivals(network: Network, curves: Curves, node: int, scratch: Scratch) -> Rivals:
    first, last = pairs_of(network, node)
    leader, shape = first, outline(curves, terms_of(network, node, first))
    top, knots = shape.top, shape.knots // len(terms_of(network, node, first).reward)
    for pair in range(first + 1, last):
        terms = terms_of(network, node, pair)
        other = outline(curves, terms)
        top, knots = max(top, other.top), max(knots, other.knots // len(terms.reward))
        if other.ceiling > shape.ceiling:
            leader, shape = pair, other
    if top > shape.top:
        shape = Outline(
            shape.top, shape.ceiling, shape.left, _reach(network, curves, node, shape), shape.knots, shape.scale
        )
    contest = scratch.contest
    cells = _place_probes(network, curves, node, shape, knots, scratch)
    if cells == NO_ROOM:
        return Rivals(leader, top, NO_ROOM, NO_ROOM)
    if last == first + 1 or cells == 0:
        contest.pair[0], contest.begin[0], contest.stop[0] = leader, 0, cells
        return Rivals(leader, top, cells, 1)
    for j in range(cells + 1):
        contest.floor[j] = contest.low_left[j] = contest.low_right[j] = -np.inf
    entries = 0
    for turn in range(last - first):
        if entries + cells > scratch.room:
            return Rivals(leader, top, NO_ROOM, NO_ROOM)
        pair = first + (leader - first + turn) % (last - first)
        entries = _enter(curves, terms_of(network, node, pair), pair, cells, entries, scratch)
    return Rivals(leader, top, cells, _survivors(contest, entries))


@merged
def _reach(network: Network, curves: Curves, node: int, leader: Outline) -> float:
    """The budget from which the pair with the highest top is flat, as the leader is.

    A pair that is under the leader until that is flat does not count, since it may have a huge penalty. With a
    bonus it counts all the same: there a pair may trade a worse return for a higher top.
    """
    first, last = pairs_of(network, node)
    top, right = leader.top, leader.right
    for pair in range(first, last):
        other = outline(curves, terms_of(network, node, pair))
        if other.top > top and (network.has_bonus or other.top - other.ceiling <= leader.right):
            top, right = other.top, max(other.right, leader.right)
    return right


@merged
def _place_probes(network: Network, curves: Curves, node: int, shape: Outline, knots: int, scratch: Scratch) -> int:
    """Probe at the ends of the leader's knots, and at some of the node's own. Returns the number of cells.

    Where the leader's knots go further left than the backup does, a second probe keeps the error of that far out too.
    """
    own, probes = knots_of(curves, node).x, scratch.contest.budget
    stride = max(_KNOTS_PER_CELL * len(own) // knots, 1)
    if len(own) // stride + 4 > scratch.room:
        return NO_ROOM
    left, right = min(max(shape.left, scratch.leftmost[node]), shape.right), shape.right
    if network.whole:
        left, right = np.floor(left), np.ceil(right)
    probes[0], cells = left, 0
    if shape.left < left < np.floor(left / 2) < right:
        probes[1], cells = np.floor(left / 2), 1
    for k in range(stride // 2, len(own), stride):
        probe = np.floor(own[k]) if network.whole else own[k]
        if probes[cells] < probe < right:
            cells += 1
            probes[cells] = probe
    if right > left:
        cells += 1
        probes[cells] = right
    return cells


@merged
def _enter(curves: Curves, terms: Terms, pair: int, cells: int, entries: int, scratch: Scratch) -> int:
    """Go through a pair's cells from the right. List each where it is not plainly under the floor so far."""
    contest, cursors, shape = scratch.contest, scratch.begins, outline(curves, terms)
    budget, floor = contest.budget, contest.floor
    rounding = allowance(len(terms.reward), shape.scale + max(-budget[0], 0.0))
    j = cells
    value = value_at(curves, terms, budget[j], cursors)
    scratch.work[0] += len(terms.reward)
    # Up to a probe where the pair's left tail is under the floor, so is the pair, since no slope is above 1.
    while j > 0 and budget[j] + shape.ceiling + rounding >= floor[j]:
        scratch.work[0] += _KNOTS_PER_CELL * len(terms.reward)
        if value + rounding < floor[j - 1]:
            # The pair rises with the budget, so it is under every floor to the left that is above its value here.
            while j > 0 and value + rounding < floor[j - 1]:
                j -= 1
            value = value_at(curves, terms, budget[j], cursors)
            continue
        after = value
        value, over, under = step_left(curves, terms, budget[j - 1], budget[j], cursors)
        j -= 1
        floor[j], floor[j + 1] = max(floor[j], value - rounding), max(floor[j + 1], after - rounding)
        low_left, low_right = value - under - rounding, after - under - rounding
        if low_left + low_right > contest.low_left[j] + contest.low_right[j]:
            contest.low_left[j], contest.low_right[j] = low_left, low_right
        contest.pair[entries], contest.begin[entries] = pair, j
        contest.high_left[entries], contest.high_right[entries] = value + over + rounding, after + over + rounding
        entries += 1
    return entries


@merged
def _survivors(contest: Contest, entries: int) -> int:
    """Drop the entries whose high line is under their cell's low one, and join each pair's neighbouring cells."""
    kept = 0
    for e in range(entries):
        pair, cell = contest.pair[e], contest.begin[e]
        if contest.high_left[e] < contest.low_left[cell] and contest.high_right[e] < contest.low_right[cell]:
            continue
        if kept > 0 and contest.pair[kept - 1] == pair and contest.begin[kept - 1] == cell + 1:
            contest.begin[kept - 1] = cell
        else:
            contest.pair[kept], contest.begin[kept], contest.stop[kept] = pair, cell, cell + 1
            kept += 1
    return kept
