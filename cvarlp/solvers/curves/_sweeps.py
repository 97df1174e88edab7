"""A sweep: each node in turn is backed up, and its bound takes the new curve wherever that is clearly tighter.

The backup is first thinned to few knots, outward: upwards for an upper bound, and downwards for a lower one. Every such
step keeps the bounds valid, in any order and at any accuracy.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.solvers.curves._backup import back_up
from cvarlp.solvers.curves._network import Network
from cvarlp.solvers.curves._scratch import NO_ROOM, Scratch
from cvarlp.solvers.curves._store import Curves, adopt, free_room, head, knots_of
from cvarlp.solvers.curves._thinning import thin, tighter
from cvarlp.support._jit import loop, shared
from cvarlp.support._rounding import allowance
from cvarlp.support._types import Floats, Ints

_WORTHWHILE = 0.7  # The least gain that is taken, over the error of thinning.


class Accuracy(NamedTuple):
    """Nodes in the order of a sweep, and how far off each may be: by ``error * (1 + slant * slope)``."""

    nodes: Ints
    errors: Floats
    slants: Floats

    def times(self, factor: float | Floats) -> "Accuracy":
        return self._replace(errors=factor * self.errors)


class Pause(NamedTuple):
    """Where a pass over nodes ended: at this `place` in their list, for want of scratch or of room for `knots`."""

    place: int
    needs_scratch: bool
    knots: int


@loop
def sweep(
    network: Network,
    bounds: Curves,
    side: float,
    accuracy: Accuracy,
    place: int,
    scratch: Scratch,
    halt: Ints,
    changed: Floats,
) -> Pause:
    """Tighten the bounds from `place` on. `changed` takes the share of each node's knots that are new."""
    while place < len(accuracy.nodes) and not halt[0]:
        node, error, slant = accuracy.nodes[place], accuracy.errors[place], accuracy.slants[place]
        count = back_up(network, bounds, node, side, error, slant, np.inf, scratch)
        if count == NO_ROOM:
            return Pause(place, True, 0)
        new = head(scratch.spare, thin(head(scratch.backup, count), side, error, slant, scratch.spare))
        old, out = knots_of(bounds, node), free_room(bounds)
        if 2 * (len(old.x) + len(new.x)) > len(out.x):
            return Pause(place, False, 2 * (len(old.x) + len(new.x)))
        kept, taken = tighter(old, new, side, _WORTHWHILE * error, slant, out)
        if taken:
            adopt_as_bound(bounds, node, kept, scratch)
        scratch.work[0] += count + kept
        changed[place] = taken / kept
        place += 1
    return Pause(place, False, 0)


@shared
def adopt_as_bound(curves: Curves, node: int, count: int, scratch: Scratch) -> None:
    """`adopt` a curve that a bound will rest on. The slack covers its rounding, and that of any later reader."""
    moved = adopt(curves, node, count)
    scratch.slack[0] = max(scratch.slack[0], moved + allowance(len(scratch.places) // 2, 2 * curves.scale[node]))
