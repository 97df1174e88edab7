"""The backup ``(Tu)(s, z) = max_a sum p * (discount * u(s', (z + r) / discount) + premium * r)`` of one node."""

from typing import Any, NamedTuple

import numpy as np

from cvarlp.solvers.curves._lattice import integrate, spread
from cvarlp.solvers.curves._network import Network, locate
from cvarlp.solvers.curves._pieces import add, first_above, maximum, place, sketch, to_knots
from cvarlp.solvers.curves._store import stored
from cvarlp.support._jit import ZERO, inlined, inner, shared, unsigned
from cvarlp.support._ragged import Ragged, count_up_to
from cvarlp.support._rounding import allowance
from cvarlp.support._types import Flags, Floats, Ints

_TWO: Any = np.int64(2)
_KNOTS_PER_POINT = 6  # How many of a wide sum's knots there are for each point of its lattice.
_LATTICE_ERROR = 0.5  # The share of a node's error that its lattice may take.


class View(NamedTuple):
    """What a backup reads. `side` is 1 for an upper bound, -1 for a lower, and 0 for the exact sum."""

    network: Network
    curves: Ragged
    side: float


class Scratch(NamedTuple):
    """Three buffers of `room` numbers each, and the places of a sum's terms.

    `contends` marks the pairs that were the best somewhere. `slack` holds the greatest rounding allowance met.
    """

    room: int
    buffers: Floats
    places: Ints
    contends: Flags
    slack: Floats

    @staticmethod
    def of(network: Network) -> "Scratch":
        table = network.table
        places = np.empty(2 * table.width + 2, np.int64)
        return Scratch(0, np.empty(0), places, np.ones(len(table.action), bool), np.zeros(1))


class Outline(NamedTuple):
    """A pair's sum at a glance: at most ``min(top, z + ceiling)``, with `knots` knots from `left` to `right`."""

    top: float
    ceiling: float
    left: float
    right: float
    knots: int
    scale: float


@inlined
def read(view: View, node: int) -> Floats:
    """A stored curve. A lower one that lies flat for long, and then rises once more, is read without that rise.

    That is what is left of its first bound. It gains next to nothing, and would stretch every curve that reads it.
    """
    entry = stored(view.curves, node)
    relic = view.side < 0 and not view.network.premium and len(entry) >= 8
    relic = (
        relic
        and entry[-3] - entry[-5] < 1e-6 * (entry[-1] - entry[-3])
        and entry[-4] - entry[-6] > entry[-2] - entry[-4]
    )
    return entry[: len(entry) - 4 * relic]


@inner
def outline(view: View, pair: int, offset: int, discount: float) -> Outline:
    table, premium = view.network.table, view.network.premium
    top = ceiling = scale = 0.0
    left, right, knots = np.inf, -np.inf, 0
    for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
        entry, p, r = read(view, offset + table.successor[o]), table.probability[o], table.reward[o]
        top += p * (discount * entry[-1] + premium * r)
        ceiling += p * (discount * entry[1] + (1 + premium) * r)
        scale += p * (discount * entry[0] + (2 + premium) * abs(r))
        left, right = min(left, discount * entry[2] - r), max(right, discount * entry[-2] - r)
        knots += len(entry) // 2
    # Every term's left tail is read as far out as the leftmost knot of any.
    return Outline(top, ceiling, left, right, knots, 2 * scale + max(-left, 0.0))


@shared
def room_for(width: int, knots: int) -> int:
    """The numbers that `pair_sum` writes."""
    return 3 * knots * (3 + int(np.log2(width) + 1)) + 6


@inner
def pair_sum(
    view: View, pair: int, offset: int, discount: float, left: float, buffer: Floats, places: Ints
) -> tuple[int, int]:
    """Where in `buffer` the pieces of a pair's sum begin and end. Its terms are added as a tree.

    The sum is exact from `left` on. If that is NaN, it is of the terms' sketches, and so an upper bound.
    """
    table = view.network.table
    first = table.outcomes[pair]
    width = table.outcomes[pair + 1] - first
    places[0] = 0
    for term in range(width):
        curve, r = read(view, offset + table.successor[first + term])[2:], table.reward[first + term]
        if left != left:
            spare = buffer[len(buffer) - len(curve) :]
            curve = spare[: sketch(curve, spare)]
        elif left > -np.inf:
            curve = curve[2 * max(count_up_to(curve, ZERO, len(curve) // 2, _TWO, (left + r) / discount) - 2, 0) :]
        out, lift = buffer[places[term] :], view.network.premium * r
        places[term + 1] = places[term] + place(curve, table.probability[first + term], discount, r, lift, out)
    for done in range(width - 1):
        places[width + done + 1] = add(buffer, places[2 * done], places[2 * done + 1], places[width + done])
    return places[2 * width - 2], places[2 * width - 1]


@inner
def back_up(view: View, node: int, error: float, slant: float, scratch: Scratch) -> int:
    """Write the knots of a node's backup to the first scratch buffer: exact, or within `error` on the view's side.

    Returns how many numbers that took, or minus the room that it needs.
    """
    table, room = view.network.table, scratch.room
    row, offset, discount = locate(view.network, node)
    first, count = table.pairs[row], table.pairs[row + 1] - table.pairs[row]
    sums, best, spare = scratch.buffers[:room], scratch.buffers[room : 2 * room], scratch.buffers[2 * room :]
    leader, highest = 0, -np.inf
    for i in range(count if count > 1 else 0):
        ceiling = outline(view, first + i, offset, discount).ceiling
        if ceiling > highest:
            leader, highest = i, ceiling
    size, lift = 0, 0.0
    for turn in range(count):
        pair = first + (leader + turn) % count
        shape, width = outline(view, pair, offset, discount), table.outcomes[pair + 1] - table.outcomes[pair]
        slack = allowance(width + count, shape.scale)
        if size and shape.top - shape.ceiling - 2 * slack >= best[size - 6]:
            # It is far below the envelope until that is flat. So a huge penalty never enters the allowance.
            lift = max(lift, shape.top + min(view.network.premium, 1.0) * slack - best[size - 2])
            scratch.contends[pair] = False
            continue
        need = max(room_for(width, shape.knots), 4 * (size + 3 * shape.knots))
        if need > room:
            return -need
        scratch.slack[0] = max(scratch.slack[0], slack)
        if count == 1 and width >= view.network.lattice_from and not view.network.integer:
            knots = sums[: 2 * (shape.knots // _KNOTS_PER_POINT + 4)]
            if _on_lattice(view, pair, offset, discount, shape, slant, knots) <= _LATTICE_ERROR * error:
                return len(knots)
        left, kept, skipped = -np.inf, 0, 0
        for exact in range(0 if size and shape.knots > view.network.sketch_from * width else 1, 2):
            # A sketch shows cheaply from where on the pair could be the best, if anywhere.
            begin, end = pair_sum(view, pair, offset, discount, left if exact else np.nan, sums, scratch.places)
            while sums[begin] <= left:
                begin += 3
            if size:
                more, skipped = first_above(best[kept:], sums[begin:end], left)
                kept, begin = kept + more, begin + skipped
                if more < 0:
                    break
                left = sums[begin - 3] if skipped else left
        scratch.contends[pair] = skipped >= 0
        if skipped >= 0:
            new = spare[: maximum(best[kept:], sums[begin:end], left, spare)] if size else sums[begin:end]
            rest, size = best[kept:], kept + len(new)
            for i in range(len(new)):
                rest[unsigned(i)] = new[unsigned(i)]
    knots = sums[: to_knots(best[:size], view.network.integer, sums)]
    for i in range(1, len(knots) if lift > 0 and view.side > 0 else 0, 2):
        knots[i] += lift
    return len(knots)


@inner
def _on_lattice(
    view: View, pair: int, offset: int, discount: float, shape: Outline, slant: float, knots: Floats
) -> float:
    """Fill `knots` with a bound on a pair's sum, and return its error. Its own rounding is in that."""
    table, points = view.network.table, len(knots) // 2
    reach = max(abs(shape.left), abs(shape.right))
    step = max((shape.right - shape.left) / (points - 3), 1e-9 * reach, 1e-200)
    origin, kinks = shape.left - step, 0.0
    for i in range(len(knots)):
        knots[i] = 0.0
    # The last point takes only what rounding carries past the one before.
    for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
        curve = read(view, offset + table.successor[o])[2:]
        shift = (-table.reward[o] - origin) / step
        if abs(shift) > 1e12:
            return np.inf
        kinks += spread(curve, table.probability[o], discount / step, shift, view.side, knots)
    rounding = allowance(points + shape.knots, kinks * (reach + step) + shape.scale)
    return integrate(knots, origin, step, shape.top + view.side * rounding, view.side, slant) + 2 * rounding
