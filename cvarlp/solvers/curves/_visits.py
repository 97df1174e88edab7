"""Where the start goes, under a softened policy that is greedy for the upper curves. No bound rests on this file.

That is where accuracy pays: the gap at the start is at most the errors that are met along that policy's paths.

The best action depends on the budget. A walk does not track the budget. It stands for the paths whose chance of
ending in the tail is about the same, and that chance is the slope of the curves.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.solvers.curves._network import Network, pair_slots, pairs_of, terms_of
from cvarlp.solvers.curves._store import Curves, Knots, apart, knots_of
from cvarlp.solvers.curves._sums import knots_up_to, outline, slope_before, term_of, value_at
from cvarlp.support._jit import kernel, loop, merged, shared, unsigned
from cvarlp.support._types import Flags, Floats, Ints

_REST = 0.02  # A walk ends once so little of the mass still moves.
_UNSEEN, _FOUND, _SHARED_OUT = 0, 1, 2


class Walk(NamedTuple):
    """How to spread the visits.

    Actions are compared where a node's curve has each of the `slopes`. One that is behind by `softness` times the
    node's gap, or by that of the start if it is less, gets 1 / e of the best one's share. One that `wins` at any budget
    gets at least `floor` of it. Mass under `least` goes no further. The walk takes at most so many `sweeps`. With
    a `tilt` above 0 it leans to the outcomes that end in a tail of that mass, since their errors count the most.
    """

    slopes: Floats
    gaps: Floats
    start_gap: float
    softness: float
    wins: Flags
    floor: float
    least: float
    sweeps: int
    tilt: float


class Mass(NamedTuple):
    """By node, the mass that is `pending` and the `visits` that have passed. `found` lists the nodes that have any.

    `chances` are by outcome, `shares` and `values` by pair, and `cursors` by term. `work` counts the outcomes read.
    """

    pending: Floats
    visits: Floats
    stage: Ints
    found: Ints
    chances: Floats
    shares: Floats
    values: Floats
    cursors: Ints
    work: Ints

    @staticmethod
    def of(network: Network, nodes: int, is_tilted: bool) -> "Mass":
        shares, values = np.empty((2, len(network.table.action)))
        stage, found = np.zeros(nodes, np.int8), np.empty(nodes, np.int64)
        cursors, work = np.empty(network.table.width, np.int64), np.zeros(1, np.int64)
        chances = network.table.probability.copy() if is_tilted else network.table.probability
        return Mass(np.zeros(nodes), np.zeros(nodes), stage, found, chances, shares, values, cursors, work)


@loop
def push(network: Network, upper: Curves, walk: Walk, mass: Mass, count: int) -> int:
    """Push the pending mass on from the first `count` nodes that are found. Returns how many are found in all.

    Under a horizon the nodes are found step by step, and one sweep does. So `shares` need not be kept for each step.
    """
    pending, stage, found = mass.pending, mass.stage, mass.found
    for i in range(count):
        stage[found[i]] = _FOUND
    for _ in range(walk.sweeps):
        moved, at = 0.0, 0
        while at < count:
            node, at = found[at], at + 1
            here = pending[node]
            if here < walk.least or not walk.gaps[node] > 0:
                continue
            if stage[node] != _SHARED_OUT:
                stage[node] = _SHARED_OUT
                _share_out(network, upper, walk, node, mass)
                if walk.tilt > 0:
                    _lean_to_tail(network, upper, walk, node, mass)
            mass.visits[node], pending[node], moved = mass.visits[node] + here, 0.0, moved + here
            first, last = pairs_of(network, node)
            for pair in range(first, last):
                if here * mass.shares[pair] > walk.least / 100:
                    terms = terms_of(network, node, pair)
                    flow = here * terms.discount * mass.shares[pair]
                    chances = mass.chances[network.table.outcomes[pair] :]
                    mass.work[0] += len(terms.reward)
                    for t in range(len(terms.reward)):
                        target = unsigned(terms.offset + terms.successor[t])
                        pending[target] += flow * chances[t]
                        if stage[target] == _UNSEEN:
                            stage[target], found[count] = _FOUND, target
                            count += 1
        if moved < _REST:
            break
    return count


@merged
def _share_out(network: Network, upper: Curves, walk: Walk, node: int, mass: Mass) -> None:
    first, last = pairs_of(network, node)
    shares, values = mass.shares, mass.values
    if last == first + 1:
        shares[first] = 1.0
        return
    own, wins = knots_of(upper, node), walk.wins[pair_slots(network, node) :]
    for pair in range(first, last):
        shares[pair] = walk.floor if wins[pair] else 0.0
    probes = len(walk.slopes) if len(own.x) > 1 else 1
    for probe in range(probes):
        k, best = _where_slope_passes(own, walk.slopes[probe]), -np.inf
        for pair in range(first, last):
            terms = terms_of(network, node, pair)
            # The first knot stands for the left tail.
            values[pair] = value_at(upper, terms, own.x[k], mass.cursors) if k else outline(upper, terms).ceiling
            best = max(best, values[pair])
            mass.work[0] += 8 * len(terms.reward)
        scale = (slope_before(own, k) + network.premium) * walk.softness * min(walk.gaps[node], walk.start_gap)
        total = 0.0
        for pair in range(first, last):
            values[pair] = np.exp((values[pair] - best) / max(scale, 1e-300))
            total += values[pair]
        for pair in range(first, last):
            shares[pair] += values[pair] / total / probes
    total = 0.0
    for pair in range(first, last):
        total += shares[pair]
    for pair in range(first, last):
        shares[pair] /= total


@merged
def _lean_to_tail(network: Network, upper: Curves, walk: Walk, node: int, mass: Mass) -> None:
    """Weigh each outcome by its chance of ending in the tail, from a budget at which the node's is `tilt`."""
    own = knots_of(upper, node)
    budget = own.x[_where_slope_passes(own, walk.tilt)]
    first, last = pairs_of(network, node)
    for pair in range(first, last):
        if mass.shares[pair] > walk.least:
            terms, chances, total = terms_of(network, node, pair), mass.chances[network.table.outcomes[pair] :], 0.0
            for t in range(len(terms.reward)):
                curve, p, r = term_of(upper, terms, t)
                slope = slope_before(curve, knots_up_to(curve, terms.discount, r, budget)) if len(curve.x) > 1 else 0.0
                chances[t] = p * (slope + walk.tilt)
                total += chances[t]
            for t in range(len(terms.reward)):
                chances[t] /= total


@shared
def _where_slope_passes(curve: Knots, slope: float) -> int:
    """A knot with at least that slope to its left, and less to its right."""
    low, high = 0, len(curve.x)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if slope_before(curve, middle) >= slope else (low, middle)
    return low


@kernel
def surroundings(network: Network, nodes: Ints, allowed: Flags, most: int) -> Ints:
    """`nodes`, and then the nearest `allowed` ones that any actions lead to from there, up to `most` in all."""
    found, is_open = np.empty(most, np.int64), allowed.copy()
    for i in range(len(nodes)):
        found[i], is_open[nodes[i]] = nodes[i], False
    count, at = len(nodes), 0
    while at < count < most:
        first, last = pairs_of(network, found[at])
        offset = terms_of(network, found[at], first).offset
        for o in range(network.table.outcomes[first], network.table.outcomes[last]):
            target = offset + network.table.successor[o]
            if is_open[target] and count < most:
                found[count], is_open[target], count = target, False, count + 1
        at += 1
    return found[:count]


@loop
def measure_gaps(lower: Curves, upper: Curves, nodes: Ints, alpha: float, gaps: Floats) -> None:
    """For each of `nodes`, about the widest that its two curves make a bracket, at any alpha from this one up."""
    for node in nodes:
        below, above = knots_of(lower, node), knots_of(upper, node)
        gaps[node] = 2 / alpha * max(apart(above, below, 1 / alpha)[1], -apart(below, above, 1 / alpha)[0])
