"""The amounts that a limit of 0 is priced by, if no amount is negative."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvarlp.checker._table import SavedTable, reached


def charged(table: SavedTable, amounts: Any, starts: Any, horizon: int | None, tick: Callable[[], None]) -> Any:
    """The amounts, raised to 1 on pairs that no policy with a total of 0 ever takes. Its total is still 0 then."""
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
    width, taken = np.diff(table.outcomes), clean & reached(table.graph(clean), starts)[table.owner] & (not horizon)
    states = starts
    for clean in reversed(stages):
        now = clean & np.isin(table.owner, states)
        taken, states = taken | now, np.unique(table.successor[np.repeat(now, width)])
    shunned = ~taken & np.isin(table.owner, table.owner[taken])
    return np.where(np.repeat(shunned, width), np.maximum(amounts, 1.0), amounts)
