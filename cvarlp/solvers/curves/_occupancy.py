"""Where the start goes, under a softened policy that is greedy for the upper curves.

That is where accuracy pays: the gap at the start is at most the errors met along that policy's paths.
No bound rests on this file.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.solvers.curves._backup import View
from cvarlp.solvers.curves._network import locate
from cvarlp.solvers.curves._pieces import apart
from cvarlp.solvers.curves._store import stored
from cvarlp.support._jit import inner, loop, shared, unsigned
from cvarlp.support._ragged import Ragged
from cvarlp.support._types import Floats, Ints

_LEAST_SHARE = 1e-6
_HOPELESS = 1e3  # How far behind an action is, over the size of the numbers in its node's curve.


class Walk(NamedTuple):
    """How to spread the occupancy.

    Actions are compared where a curve's slope passes each of the rising `slopes`. One that is behind,
    in budget, by `softness` times the node's gap, or the start's `gap` if that is less, gets 1 / e of
    the best one's share, and any that is not hopeless gets `floor` of it.
    Mass under `least` goes no further, nor does any past the first `nodes`.
    """

    slopes: Floats
    gaps: Floats
    gap: float
    softness: float
    floor: float
    least: float
    sweeps: int
    nodes: int


class Mass(NamedTuple):
    """By node, what is `pending` and what has passed. `stage` is 1 once it is `found`, and 2 once it has `shares`."""

    pending: Floats
    visits: Floats
    stage: Ints
    found: Ints
    shares: Floats
    spare: Floats


@loop
def occupancy(view: View, walk: Walk, masses: Mass, count: int) -> int:
    """Push the `pending` mass on from the first `count` nodes of `found`, and list there each node that is reached."""
    network, table = view.network, view.network.table
    pending, visits, known, found, shares, q = masses
    for i in range(count):
        known[found[i]] = 1
    for sweep in range(walk.sweeps):
        moved, at = 0.0, 0
        while at < count:
            node = found[at]
            mass, at = pending[node], at + 1
            if mass < walk.least or node >= walk.nodes or not walk.gaps[node] > 0:
                continue
            row, offset, discount = locate(network, node)
            first, last = table.pairs[row], table.pairs[row + 1]
            own = shares[node // network.size * len(table.action) :]
            if known[node] < 2:
                known[node] = 2
                _shares(view, walk, node, q, own)
            visits[node], pending[node], moved = visits[node] + mass, 0.0, moved + mass
            for pair in range(first, last):
                if own[pair] > _LEAST_SHARE:
                    flow = mass * discount * own[pair]
                    for o in range(unsigned(table.outcomes[pair]), unsigned(table.outcomes[pair + 1])):
                        target = unsigned(offset + table.successor[o])
                        pending[target] += flow * table.probability[o]
                        if known[target] == 0:
                            known[target], found[count] = 1, target
                            count += 1
        if moved < 0.02 and sweep:
            break
    return count


@inner
def _shares(view: View, walk: Walk, node: int, q: Floats, shares: Floats) -> None:
    table = view.network.table
    row, offset, discount = locate(view.network, node)
    first, last = table.pairs[row], table.pairs[row + 1]
    for pair in range(first, last):
        shares[pair] = 0.0 if last > first + 1 else 1.0
    curve = stored(view.curves, node)[2:]
    size = stored(view.curves, node)[0]
    k, probes = len(curve) - 2, len(walk.slopes) if len(curve) > 2 else 1
    for probe in range(probes if last > first + 1 else 0):
        # The first knot stands for the left tail.
        while k and curve[k + 1] - curve[k - 1] < walk.slopes[probe] * (curve[k] - curve[k - 2]):
            k -= 2
        slope = (curve[k + 1] - curve[k - 1]) / (curve[k] - curve[k - 2]) if k else 1.0
        best = -np.inf
        for pair in range(first, last):
            q[pair] = 0.0
            for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
                entry, r = stored(view.curves, offset + table.successor[o]), table.reward[o]
                value = discount * _value_at(entry[2:], (curve[k] + r) / discount) if k else discount * entry[1] + r
                q[pair] += table.probability[o] * (value + view.network.premium * r)
            best = max(best, q[pair])
        total, scale = (
            0.0,
            1 / max((slope + view.network.premium) * walk.softness * min(walk.gaps[node], walk.gap), 1e-300),
        )
        for pair in range(first, last):
            behind = best - q[pair]
            q[pair] = max(np.exp(-behind * scale), walk.floor if behind < _HOPELESS * (size + walk.gap) else 0.0)
            total += q[pair]
        for pair in range(first, last):
            shares[pair] += q[pair] / total / probes


@shared
def _value_at(curve: Floats, budget: float) -> float:
    low, high = 0, len(curve) // 2
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if curve[unsigned(2 * middle)] < budget else (low, middle)
    if 2 * low == len(curve):
        return curve[-1]
    x, y = curve[2 * low], curve[2 * low + 1]
    return y - (x - budget) * ((y - curve[2 * low - 1]) / (x - curve[2 * low - 2]) if low else 1.0)


@loop
def gaps(lower: Ragged, upper: Ragged, nodes: Ints, slant: float, out: Floats) -> None:
    """For each of `nodes`, the greatest distance between its two bounds."""
    for node in nodes:
        below, above = stored(lower, node)[2:], stored(upper, node)[2:]
        out[node] = max(apart(above, below, slant)[1], -apart(below, above, slant)[0])
