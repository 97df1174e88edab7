"""The working memory of a backup.

Kernels allocate nothing. One that finds its scratch too small says so, and is called again with a larger one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvarlp.solvers.curves._network import Network
from cvarlp.solvers.curves._pieces import Pieces
from cvarlp.solvers.curves._store import Knots
from cvarlp.support._types import Flags, Floats, Ints

NO_ROOM = -1
_WHOLE = 4  # The room for a whole curve, over that for one window of it.
BYTES_PER_PLACE = 144 + 40 * _WHOLE  # For each unit of `room`.


class Contest(NamedTuple):
    """The arrays of `find_rivals`.

    By probe, its `budget` and a `floor` under the best sum there. By cell, a line under the best sum, given by its two
    ends. Then a list of entries, each a `pair`, the cells `begin : stop` where it may be the best, and a line above it.
    """

    budget: Floats
    floor: Floats
    low_left: Floats
    low_right: Floats
    pair: Ints
    begin: Ints
    stop: Ints
    high_left: Floats
    high_right: Floats


class Scratch(NamedTuple):
    """Buffers, integers for each term of a sum, and what backups note as they go.

    `backup`, `spare` and `chosen` are for a whole curve. The other buffers have `room` places each.
    By node, `leftmost` is the least budget at which a backup is computed. `slack` holds the greatest rounding allowance
    met, and `work` the number of knots read. `wins` marks, by step and pair, those that were the best at some budget.
    """

    room: int
    sums: Pieces
    best: Pieces
    other: Pieces
    backup: Knots
    spare: Knots
    contest: Contest
    chosen: Ints
    begins: Ints
    stops: Ints
    places: Ints
    leftmost: Floats
    slack: Floats
    work: Ints
    wins: Flags

    @staticmethod
    def of(network: Network, layers: int, leftmost: Floats, room: int = 256) -> Scratch:
        begins, stops, places = np.empty((3, 2 * network.table.width + 2), np.int64)
        wins = np.zeros(layers * len(network.table.action), bool)
        return Scratch(*_buffers(room), begins, stops, places, leftmost, np.zeros(1), np.zeros(1, np.int64), wins)

    def doubled(self) -> Scratch:
        kept = self.begins, self.stops, self.places, self.leftmost, self.slack, self.work, self.wins
        return Scratch(*_buffers(2 * self.room), *kept)


def _buffers(room: int) -> tuple[int, Pieces, Pieces, Pieces, Knots, Knots, Contest, Ints]:
    sums, best, other = (Pieces(*np.empty((3, room))) for _ in range(3))
    backup, spare = (Knots(*np.empty((2, _WHOLE * room))) for _ in range(2))
    budget, floor, low_left, low_right, high_left, high_right = np.empty((6, room))
    pair, begin, stop = np.empty((3, room), np.int64)
    contest = Contest(budget, floor, low_left, low_right, pair, begin, stop, high_left, high_right)
    return room, sums, best, other, backup, spare, contest, np.empty(_WHOLE * room, np.int64)
