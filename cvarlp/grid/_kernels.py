"""The paper's operator on the grid, matrix-free.

Values are held for the budget indices 0 to `half` only. Shifted rewards are never positive, so a
budget at or below 0 stays there, and all such cells hold the risk-neutral value: column 0 stands
for them all.
"""

import numpy as np

from cvarlp._jit import kernel, shared, unsigned
from cvarlp._ragged import Ragged, reserve
from cvarlp._types import Floats, Ints
from cvarlp.model._table import Table
from cvarlp.policy._budget import Grid, grid_index, grid_offset


@shared
def redistributed(budget: float, reward: float, tilt: float) -> float:
    """The paper's reward, ``min(0, z + r) - min(0, z)``, with a share `tilt` of the plain one."""
    return tilt * reward + (1 - tilt) * min(0.0, max(budget, 0.0) + reward)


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
            least = grid.half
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
    table: Table, grid: Grid, tilt: float, values: Floats, pair: int, first: int, last: int, q: Floats, mix: Floats
) -> None:
    """Fill ``q[first:last]``. Outcomes of equal reward are mixed first, so they share one gather."""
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
        for k in range(first, last):
            later = source[unsigned(grid_index(grid, k, offset, 0))]
            q[unsigned(k)] += chance * redistributed(k * grid.step, paid, tilt) + weight * later


@kernel
def sweep(
    table: Table, grid: Grid, tilt: float, values: Floats, order: Ints, ends: Ints, spans: Ints, full: bool
) -> float:
    """Update the cells ``1 : ends[s]`` in place, and return the largest change.

    A full sweep tries every action and records in `spans` the stretch of budgets where each pair
    won. Other sweeps try a pair within its stretch only.
    """
    q, mix, best = np.empty(grid.half + 1), np.empty(grid.half + 1), np.empty(grid.half + 1)
    winner, moved = np.zeros(grid.half + 1, np.int64), np.zeros(grid.half + 1)
    for s in order:
        end, row = ends[s], values[s]
        if end <= 1:
            continue
        for k in range(1, end):
            best[unsigned(k)] = -np.inf
        for pair in range(table.pairs[s], table.pairs[s + 1]):
            first, last = (1, end) if full else (spans[pair, 0], spans[pair, 1])
            if first < last:
                _back_up(table, grid, tilt, values, pair, first, last, q, mix)
                for k in range(first, last):
                    i = unsigned(k)
                    better = q[i] > best[i]
                    winner[i] = pair if better else winner[i]
                    best[i] = q[i] if better else best[i]
            if full:
                spans[pair, 0], spans[pair, 1] = end, 0
        for k in range(1, end):
            i = unsigned(k)
            moved[i] = max(moved[i], abs(best[i] - row[i]))
            row[i] = best[i]
        if full:
            first = 1
            for k in range(2, end + 1):
                if k == end or winner[unsigned(k)] != winner[unsigned(first)]:
                    pair = winner[first]
                    spans[pair, 0], spans[pair, 1] = min(spans[pair, 0], first), k
                    first = k
    change = 0.0
    for k in range(len(moved)):
        change = max(change, moved[k])
    return change


@kernel
def certify(table: Table, grid: Grid, tilt: float, values: Floats, slack: float) -> tuple[float, float, Ragged]:
    """Read-only, over every cell, known ones too: the least and greatest of ``Tv - v``, and windows.

    A pair's windows hold the indices where its ``q - v`` is within `slack` of the state's least
    residual, or above it. They are given with their ends halfway between indices.
    """
    size, pairs = grid.half + 1, table.pairs
    most = 1
    for s in range(len(values)):
        most = max(most, pairs[s + 1] - pairs[s])
    q, mix, best = np.empty((most, size)), np.empty(size), np.empty(size)
    first, last = np.zeros(pairs[-1], np.int64), np.zeros(pairs[-1], np.int64)
    ends, count = np.empty(64), 0
    low, high = np.inf, -np.inf
    for s in range(len(values)):
        row = values[s]
        for k in range(size):
            best[k] = -np.inf
        for pair in range(pairs[s], pairs[s + 1]):
            gain = q[pair - pairs[s]]
            _back_up(table, grid, tilt, values, pair, 0, size, gain, mix)
            for k in range(size):
                gain[k] -= row[k]
                best[k] = max(best[k], gain[k])
        least = np.inf
        for k in range(size):
            least, high = min(least, best[k]), max(high, best[k])
        low = min(low, least)
        for pair in range(pairs[s], pairs[s + 1]):
            ends = reserve(ends, count + size + 2)
            gain, first[pair], inside = q[pair - pairs[s]], count // 2, False
            for k in range(size):
                if (gain[k] >= least - slack) != inside:
                    ends[count] = k - 0.5 if k else -np.inf
                    count, inside = count + 1, not inside
            if inside:
                ends[count] = np.inf
                count += 1
            last[pair] = count // 2
    return low, high, Ragged(first, last, ends[:count].copy())
