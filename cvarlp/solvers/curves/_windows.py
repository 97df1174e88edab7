"""The policy of the lower curves: at each budget, an action whose backup is at least the state's own curve."""

from typing import NamedTuple

import numpy as np

from cvarlp.model._model import Model
from cvarlp.policy._controller import Rule
from cvarlp.solvers._ties import break_ties, is_small, mean_values
from cvarlp.solvers.curves._backup import View, outline, pair_sum, room_for
from cvarlp.solvers.curves._network import locate
from cvarlp.solvers.curves._pieces import add, place, to_knots
from cvarlp.solvers.curves._store import stored
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.support._jit import kernel, shared
from cvarlp.support._ragged import Ragged, join, reserve
from cvarlp.support._rounding import allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

_PARTS = 8


class Search(NamedTuple):
    """Node i has the pairs ``groups[i] : groups[i + 1]`` of the windows, to be tried as `order` lists them.

    Unless the search is `thorough`, it ends once every budget has an action. An action may fall short by `leeway`.
    """

    nodes: Ints
    groups: Ints
    order: Ints
    slack: float
    leeway: float
    thorough: bool
    halt: Ints


def admissible(
    model: Model, extremes: Extremes, view: View, refined: Ints, margins: tuple[float, float], task: Task
) -> Rule:
    """`refined` lists the states, as nodes, whose curves are not the first. The others keep the risk-neutral action.

    The `margins` are the slack and the leeway.
    """
    step, state = np.divmod(refined, view.network.size)
    places = step * model.size + state
    groups, means = mean_values(model, extremes, places)
    order = np.lexsort((-means, np.repeat(np.arange(len(places)), np.diff(groups))))
    search = Search(refined, groups, order, *margins, is_small(model), task.halt)
    task.show("the policy")
    parts = task.map(lambda part: _find(view, search, part), range(_PARTS))
    task.finish(None)
    return break_ties(model, extremes, places, join(parts))


@kernel
def _find(view: View, search: Search, part: int) -> Ragged:
    table, count = view.network.table, search.groups[-1]
    first, last = np.zeros(count, np.int64), np.zeros(count, np.int64)
    ends, buffer, knots, uncovered, rest = np.empty(64), np.empty(64), np.empty(64), np.empty(64), np.empty(64)
    places, size = np.empty(64, np.int64), 0
    for i in range(part, len(search.nodes), _PARTS):
        row, offset, discount = locate(view.network, search.nodes[i])
        own = stored(view.curves, search.nodes[i])[2:]
        uncovered[0], uncovered[1], open_ends = -np.inf, np.inf, 2
        for slot in search.order[search.groups[i] : search.groups[i + 1]]:
            if not open_ends or search.halt[0]:
                break
            pair = table.pairs[row] + slot - search.groups[i]
            shape, width = outline(view, pair, offset, discount), table.outcomes[pair + 1] - table.outcomes[pair]
            buffer = reserve(buffer, room_for(width, shape.knots) + 3 * (shape.knots + len(own) + 6))
            knots = reserve(knots, 4 * (shape.knots + len(own)))
            places = places if len(places) > 2 * width + 2 else np.empty(2 * width + 2, np.int64)
            left = uncovered[0] - view.network.integer
            begin, end = pair_sum(view, pair, offset, discount, left, buffer, places)
            top = end + place(own, -1.0, 1.0, 0.0, 0.0, buffer[end:])
            excess = knots[: to_knots(buffer[top : add(buffer, begin, end, top)], view.network.integer, knots)]
            # A pair whose own rounding is past what the bracket allows for has to make that up.
            level = max(allowance(width, shape.scale) - 2 * search.slack, 0.0) - 2 * search.slack - search.leeway
            ends = reserve(ends, size + len(excess) + 2)
            found = ends[size : size + _above(excess, level, uncovered[0], view.network.integer, ends[size:])]
            first[slot], last[slot], size = size // 2, (size + len(found)) // 2, size + len(found)
            if not search.thorough:
                rest = reserve(rest, open_ends + len(found))
                open_ends = _without(uncovered[:open_ends], found, rest)
                uncovered, rest = rest, uncovered
    return Ragged(first, last, ends[:size])


@shared
def _above(knots: Floats, level: float, left: float, integer: bool, out: Floats) -> int:
    """The intervals, from `left` on, in which a function with flat tails reaches `level`."""
    size = 0
    for i in range(0, len(knots), 2):
        if (knots[i + 1] >= level) != (size % 2 == 1):
            cross = -np.inf
            if i:
                share = (level - knots[i - 1]) / (knots[i + 1] - knots[i - 1])
                cross = min(max(knots[i - 2] + share * (knots[i] - knots[i - 2]), knots[i - 2]), knots[i])
            out[size], size = max(min(np.floor(cross), knots[i] - 1) + 0.5 if integer else cross, left), size + 1
    out[size] = np.inf
    return size + size % 2


@shared
def _without(intervals: Floats, others: Floats, out: Floats) -> int:
    size = j = 0
    for i in range(0, len(intervals), 2):
        low, high = intervals[i], intervals[i + 1]
        while low < high:
            while j < len(others) and others[j + 1] <= low:
                j += 2
            stop = min(others[j], high) if j < len(others) else high
            if stop > low:
                out[size], out[size + 1], size = low, stop, size + 2
            low = others[j + 1] if stop < high else high
    return size
