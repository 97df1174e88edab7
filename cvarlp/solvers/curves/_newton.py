"""With its knots and its actions frozen, the backup is a sparse matrix: solve for its fixed point.

The unknowns are the changes to the working curves' values, which come first in their data, each divided
by what a unit of distance along the slant comes to there. A curve's first knot stands for its left
tail, so that the mean stays exact, and an upper curve's last for its right. No bound rests on this file.
"""

import numpy as np

from cvarlp.solvers.curves._backup import Scratch, View, read
from cvarlp.solvers.curves._network import locate
from cvarlp.solvers.curves._store import describe, stored
from cvarlp.support._jit import inner, loop, unsigned
from cvarlp.support._krylov import Chain
from cvarlp.support._types import Floats, Ints


@loop
def linearise(view: View, nodes: Ints, scratch: Scratch, units: Floats, chain: Chain, residual: Floats) -> None:
    """Choose the best pair at each knot of `nodes`, and write its row and its residual."""
    table, work, room = view.network.table, view.curves, scratch.room
    values, best, chosen = scratch.buffers[:room], scratch.buffers[room : 2 * room], scratch.buffers[2 * room :]
    for node in nodes:
        row, offset, discount = locate(view.network, node)
        own, count = work.first[node], work.last[node] - work.first[node]
        knots = work.data[2 * own : 2 * (own + count)]
        rivals = 0
        for pair in range(table.pairs[row], table.pairs[row + 1]):
            if scratch.contends[pair]:
                rivals += 1
                for k in range(count):
                    best[k], chosen[k] = -np.inf, pair
        for pair in range(table.pairs[row], table.pairs[row + 1] if rivals > 1 else 0):
            if scratch.contends[pair]:
                _read(view, pair, offset, discount, knots, 0, count, values, units, chain, -1)
                for k in range(count):
                    if values[k] > best[k]:
                        best[k], chosen[k] = values[k], pair
        chain.rows[own] = entry = chain.rows[own - 1]
        for k in range(count):
            pair = int(chosen[k])
            entry += table.outcomes[pair + 1] - table.outcomes[pair]
            chain.rows[own + k + 1] = entry
        begin = 0
        for k in range(1, count + 1):
            if k == count or chosen[k] != chosen[begin]:
                _read(view, int(chosen[begin]), offset, discount, knots, begin, k, values, units, chain, own)
                begin = k
        residual[own - 1] = 0.0
        for k in range(count):
            residual[own + k] = (values[k] - knots[2 * k + 1]) / units[own + k]


@inner
def _read(
    view: View,
    pair: int,
    offset: int,
    discount: float,
    knots: Floats,
    begin: int,
    end: int,
    values: Floats,
    units: Floats,
    chain: Chain,
    own: int,
) -> None:
    """A pair's sum at some of a curve's knots. Unless `own` is -1, write their rows, which are from there on."""
    table, count, inverse = view.network.table, len(knots) // 2, 1 / discount
    first, width = table.outcomes[pair], table.outcomes[pair + 1] - table.outcomes[pair]
    for k in range(begin, end):
        values[k] = 0.0
    for term in range(width):
        node, p, r = offset + table.successor[first + term], table.probability[first + term], table.reward[first + term]
        curve, base = read(view, node)[2:], view.curves.first[node]
        last, j, lift = len(curve) - 2, 0, view.network.premium * r
        base *= base < len(units) - 1
        weight = p * discount if base else 0.0
        for k in range(begin, end):
            shifted = knots[unsigned(2 * k)] + r
            z = shifted * inverse
            if k == count - 1 and view.side > 0:
                j, fraction, value = last, 0.0, discount * curve[unsigned(last + 1)]
            elif k == 0 or z <= curve[0]:
                fraction, value = 0.0, discount * (curve[1] - curve[0]) + shifted
            elif z >= curve[unsigned(last)]:
                j, fraction, value = last, 0.0, discount * curve[unsigned(last + 1)]
            else:
                j += 2 * (curve[unsigned(j + 2)] < z)
                j += 2 * (curve[unsigned(j + 2)] < z)
                while curve[unsigned(j + 2)] < z:
                    j += 2
                fraction = (z - curve[unsigned(j)]) / (curve[unsigned(j + 2)] - curve[unsigned(j)])
                value = discount * ((1 - fraction) * curve[unsigned(j + 1)] + fraction * curve[unsigned(j + 3)])
            values[unsigned(k)] += p * (value + lift)
            if own >= 0:
                e, column = unsigned(chain.rows[unsigned(own + k)] + term), unsigned(base + (j >> 1) if base else 0)
                scale = weight / units[unsigned(own + k)]
                chain.column[e] = column
                chain.this[e] = scale * (1 - fraction) * units[column]
                chain.following[e] = scale * fraction * units[column + unsigned(1)]


@loop
def correct(view: View, nodes: Ints, change: Floats) -> None:
    work = view.curves
    for node in nodes:
        for k in range(work.first[node], work.last[node]):
            work.data[2 * k + 1] += change[k]
        describe(stored(work, node))
