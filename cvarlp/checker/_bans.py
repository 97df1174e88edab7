"""The amounts that a limit of 0 is priced by, if no amount is negative."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvarlp.checker._core import ending
from cvarlp.checker._table import SavedTable, reached


def charged(
    table: SavedTable, amounts: Any, starts: Any, horizon: int | None, must_end: bool, tick: Callable[[], None]
) -> Any:
    """The amounts, raised to 1 on pairs that no policy with a total of 0 ever takes. Its total is still 0 then.

    With `must_end`, only policies that are sure to end count.
    """
    safe, stages = np.ones(table.size, bool), list[Any]()
    while len(stages) != horizon:
        tick()
        clean = table.every((amounts == 0) & safe[table.successor])
        stays_safe = np.bincount(table.owner[clean], minlength=table.size) > 0
        if horizon:
            stages.append(clean)
        elif (stays_safe == safe).all():
            break
        safe = stays_safe
    width, taken = np.diff(table.outcomes), _taken(table, clean, starts) & (not horizon)
    states = starts
    for clean in reversed(stages):
        now = clean & np.isin(table.owner, states)
        taken, states = taken | now, np.unique(table.successor[np.repeat(now, width)])
    shunned = ~taken & np.isin(table.owner, table.owner[taken])
    if must_end:
        taken = _taken(table, ending(table, clean, tick), starts)
        shunned |= ~taken & np.isin(table.owner, table.owner[taken])
    return np.where(np.repeat(shunned, width), np.maximum(amounts, 1.0), amounts)


def _taken(table: SavedTable, pairs: Any, starts: Any) -> Any:
    """Those of the `pairs` that a policy which takes no others can come to."""
    return pairs & reached(table.graph(pairs), starts)[table.owner]
