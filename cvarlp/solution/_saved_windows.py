"""The windows of each step and pair as arrays, and back. `docs/formats.md` describes each array."""

from typing import Any

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._table import owners
from cvarlp.solution._archive import Archive, check_rising
from cvarlp.support._ragged import Ragged, ranges
from cvarlp.support._types import Floats, Ints


def pack_windows(windows: Ragged) -> dict[str, Any]:
    counts = windows.last - windows.first
    ends = windows.data.reshape(-1, 2)[ranges(windows.first, counts)]
    return {"window_rows": np.append(0, np.cumsum(counts)), "window_ends": ends}


def unpack_windows(archive: Archive, model: Model) -> Ragged:
    ends = archive.array("window_ends", float, None, 2, infinite=True).ravel()
    rows = archive.pointer("window_rows", model.layers * len(model.table.action), len(ends) // 2, 0)
    pair = np.repeat(owners(rows), 2)
    check_rising("window_ends", ends, pair, strictly=False)
    places = model.layers * model.size
    place_of_pair = np.repeat(np.arange(places), np.tile(np.diff(model.table.pairs), model.layers))
    if not _cover(ends, place_of_pair[pair], places):
        raise ValueError("window_ends leaves some budget without an action")
    return Ragged(rows[:-1], rows[1:], ends)


def _cover(ends: Floats, place: Ints, places: int) -> bool:
    """Whether each place has an open window at every budget. The `ends` open and close a window in turn."""
    opens = np.tile([1, -1], len(ends) // 2)
    order = np.lexsort((-opens, ends, place))
    ends, open_now = ends[order], np.cumsum(opens[order])
    firsts = np.flatnonzero(np.diff(place[order], prepend=-1))
    return bool(len(firsts) == places and (ends[firsts] == -np.inf).all() and (ends[open_now == 0] == np.inf).all())
