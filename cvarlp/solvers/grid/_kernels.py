"""The paper's operator on the grid, matrix-free.

Values are held by place, which is ``step * states + state``, for the budget indices 0 to `top`. A budget under index 0
moves up to it, and the distance is paid as a loss. On the paper's grid that is exact: shifted rewards are never
positive, so all such cells hold the risk-neutral value. On a fitted grid it gives a lower bound. There the upper
rounding never leaves its two end points: the first is worth the budget plus the mean, and the last is worth 0.
"""

import numpy as np
from numpy.typing import NDArray

from cvarlp.model._table import Table
from cvarlp.policy._budget import Grid, grid_index, grid_offset
from cvarlp.support._jit import kernel, shared, unsigned
from cvarlp.support._ragged import Ragged, reserve
from cvarlp.support._types import Floats, Ints, Records

STRETCH = np.dtype([("begin", np.int64), ("end", np.int64)])  # The budget indices ``begin : end``.
_SET_UP = 32  # What it costs to start on a stretch, in cells.


@shared
def redistributed(budget: float, reward: float, tilt: float) -> float:
    """The paper's reward, ``min(0, z + r) - min(0, z)``, with a share `tilt` of the plain one."""
    return tilt * reward + (1 - tilt) * min(0.0, max(budget, 0.0) + reward)


@shared
def move(grid: Grid, tilt: float, index: int, reward: float, least: int) -> tuple[int, float]:
    """The budget index after one outcome, kept at or above `least`, and the paper's reward for that outcome."""
    paid = reward - grid.shift
    if grid.fitted and grid.upper and (index == 0 or index == grid.top):
        return index, tilt * paid if index else paid
    return grid_index(grid, index, grid_offset(grid, reward), least), redistributed(index * grid.step, paid, tilt)


@kernel
def safe_indices(table: Table, grid: Grid) -> Ints:
    """Each state's least budget index from which some policy never runs the rounded budget below 0.

    From there on the value is 0. Rising from 0, the iteration stops at the least fixed point.
    """
    pairs, _, outcomes, successor, _, reward = table
    safe = np.zeros(len(pairs) - 1, np.int64)
    rising = True
    while rising:
        rising = False
        for s in range(len(safe)):
            least = grid.top
            for pair in range(pairs[s], pairs[s + 1]):
                k = safe[s]
                for o in range(outcomes[pair], outcomes[pair + 1]):
                    offset, need = grid_offset(grid, reward[o]), safe[successor[o]]
                    # Jump to just short of the answer, then step to it with the grid's own rounding.
                    k = max(k, int(grid.discount * need - offset) - 2)
                    while k < least and (
                        k * grid.step + reward[o] < grid.shift or grid_index(grid, k, offset, 0) < need
                    ):
                        k += 1
                    if k >= least:
                        break
                least = min(least, k)
            if least > safe[s]:
                safe[s], rising = least, True
    return safe


@kernel
def _back_up(
    table: Table,
    grid: Grid,
    tilt: float,
    values: Floats,
    pair: int,
    first: int,
    last: int,
    q: Floats,
    mix: Floats,
    reached: NDArray[np.uint64],
) -> None:
    """Fill ``q[first:last]`` with one pair's backup. Outcomes of equal reward are mixed first, so they share one
    gather.
    """
    _, _, outcomes, successor, probability, reward = table
    for k in range(first, last):
        q[unsigned(k)] = 0.0
    o, end = outcomes[pair], outcomes[pair + 1]
    while o < end:
        offset, paid = grid_offset(grid, reward[o]), reward[o] - grid.shift
        source, chance = values[successor[o]], probability[o]
        weight = grid.discount * chance
        o += 1
        if o < end and reward[o] == reward[o - 1]:
            low, high = grid_index(grid, first, offset, 0), grid_index(grid, last - 1, offset, 0) + 1
            for j in range(low, high):
                mix[unsigned(j)] = chance * source[unsigned(j)]
            while o < end and reward[o] == reward[o - 1]:
                source, p = values[successor[o]], probability[o]
                for j in range(low, high):
                    mix[unsigned(j)] += p * source[unsigned(j)]
                chance += p
                o += 1
            source, weight = mix, grid.discount
        # Apart from the gather, the arithmetic runs in vector registers.
        for k in range(first, last):
            reached[unsigned(k)] = grid_index(grid, k, offset, 0)
        # With no tilt, a budget that covers the loss earns nothing.
        for k in range(first, last if tilt else int(min(last, max(2 - offset, 0)))):
            q[unsigned(k)] += chance * redistributed(k * grid.step, paid, tilt)
        for k in range(first, last):
            q[unsigned(k)] += weight * source[reached[unsigned(k)]]
    if grid.fitted and grid.upper:
        for k in (0, grid.top):
            if first <= k < last:
                q[k] = 0.0
                for o in range(outcomes[pair], end):
                    paid = move(grid, tilt, k, reward[o], 0)[1]
                    q[k] += probability[o] * (paid + grid.discount * values[successor[o], k])


@kernel
def _stale(table: Table, grid: Grid, state: int, spans: Records, moved: Records) -> tuple[int, int]:
    """A stretch of budgets that holds those where a pair, within its span, leads to a cell that has moved."""
    first, last = grid.top + 1, 0
    for pair in range(table.pairs[state], table.pairs[state + 1]):
        if spans[pair].begin < spans[pair].end:
            low, high = np.inf, -np.inf
            for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
                begin, end = moved[table.successor[o]].begin, moved[table.successor[o]].end
                if begin < end:
                    offset = grid_offset(grid, table.reward[o])
                    low = min(low, grid.discount * (begin - 1) - offset if begin else -np.inf)
                    high = max(high, grid.discount * end - offset + 1 if end <= grid.top else np.inf)
            low, high = max(low, spans[pair].begin), min(high, spans[pair].end)
            if low < high:
                first, last = min(first, int(low)), max(last, int(high))
    return first, last


@kernel
def sweep(
    table: Table,
    grid: Grid,
    tilt: float,
    values: Floats,
    stride: int,
    order: Ints,
    unknown_from: int,
    unknown_until: Ints,
    spans: Records,
    moved: Records,
    notable: float,
    full: bool,
) -> tuple[float, int]:
    """Update the unknown cells of the places in `order`; return the largest change and the work done.

    The next step's values lie `stride` places ahead. Only full sweeps serve a stride other than 0.

    A full sweep tries every action in every cell, and records in `spans` the stretch of budgets where
    each pair won. Other sweeps try a pair within its stretch only, and only where its successors moved.
    Each state's stretch that changed by more than `notable` goes to `moved`.
    """
    q, mix, best = np.empty(grid.top + 1), np.empty(grid.top + 1), np.empty(grid.top + 1)
    winner, reached = np.zeros(grid.top + 1, np.int64), np.empty(grid.top + 1, np.uint64)
    change, work = np.zeros(grid.top + 1), 0
    for place in order:
        s = place % stride if stride else place
        row, ahead = values[place], values[place - s + stride :]
        begin, end = (unknown_from, unknown_until[place]) if full else _stale(table, grid, s, spans, moved)
        for k in range(begin, end):
            best[unsigned(k)] = -np.inf
        for pair in range(table.pairs[s], table.pairs[s + 1]):
            first, last = (begin, end) if full else (max(begin, spans[pair].begin), min(end, spans[pair].end))
            if first < last:
                _back_up(table, grid, tilt, ahead, pair, first, last, q, mix, reached)
                work += (last - first + _SET_UP) * (table.outcomes[pair + 1] - table.outcomes[pair])
                for k in range(first, last):
                    i = unsigned(k)
                    better = q[i] > best[i]
                    winner[i] = pair if better else winner[i]
                    best[i] = q[i] if better else best[i]
            if full:
                spans[pair].begin, spans[pair].end = end, 0
        first, last = end, 0
        for k in range(begin, end):
            i = unsigned(k)
            step = abs(best[i] - row[i])
            change[i], row[i] = max(change[i], step), best[i]
            first, last = min(first, k if step > notable else end), max(last, k + 1 if step > notable else 0)
        moved[s].begin, moved[s].end = first, last
        if full:
            first = begin
            for k in range(begin + 1, end + 1):
                if k == end or winner[unsigned(k)] != winner[unsigned(first)]:
                    pair = winner[first]
                    spans[pair].begin, spans[pair].end = min(spans[pair].begin, first), k
                    first = k
    largest = 0.0
    for k in range(len(change)):
        largest = max(largest, change[k])
    return largest, work


@kernel
def certify(
    table: Table, grid: Grid, tilt: float, values: Floats, stride: int, slack: float
) -> tuple[float, float, Ragged]:
    """The least and the greatest of ``Tv - v`` over every cell, known ones too, and each pair's windows by step.

    A pair's windows hold the indices where its ``q - v`` is within `slack` of the state's least
    residual, or above it. They are given with their ends halfway between indices.
    """
    size, pairs = grid.top + 1, table.pairs
    most = 1
    for s in range(len(pairs) - 1):
        most = max(most, pairs[s + 1] - pairs[s])
    q, mix, best, reached = np.empty((most, size)), np.empty(size), np.empty(size), np.empty(size, np.uint64)
    lists = pairs[-1] * (len(values) // stride - 1 if stride else 1)
    first, last = np.zeros(lists, np.int64), np.zeros(lists, np.int64)
    ends, count = np.empty(64), 0
    low, high = np.inf, -np.inf
    for place in range(len(values) - stride):
        s, earlier = (place % stride, place // stride * pairs[-1]) if stride else (place, 0)
        row, ahead = values[place], values[place - s + stride :]
        for k in range(size):
            best[k] = -np.inf
        for pair in range(pairs[s], pairs[s + 1]):
            gain = q[pair - pairs[s]]
            _back_up(table, grid, tilt, ahead, pair, 0, size, gain, mix, reached)
            for k in range(size):
                gain[k] -= row[k]
                best[k] = max(best[k], gain[k])
        least = np.inf
        for k in range(size):
            least, high = min(least, best[k]), max(high, best[k])
        low = min(low, least)
        for pair in range(pairs[s], pairs[s + 1]):
            ends = reserve(ends, count + size + 2)
            gain, first[earlier + pair], inside = q[pair - pairs[s]], count // 2, False
            for k in range(size):
                if (gain[k] >= least - slack) != inside:
                    ends[count] = k - 0.5 if k else -np.inf
                    count, inside = count + 1, not inside
            if inside:
                ends[count] = np.inf
                count += 1
            last[earlier + pair] = count // 2
    return low, high, Ragged(first, last, ends[:count].copy())
