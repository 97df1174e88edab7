"""The model as a graph on its states. State `s` leads to ``successor[first[s] : first[s + 1]]``."""

import numpy as np

from cvarlp.model._table import Table, first_largest
from cvarlp.support._jit import kernel
from cvarlp.support._ragged import ranges
from cvarlp.support._types import Ints


@kernel
def postorder(first: Ints, successor: Ints, roots: Ints) -> tuple[Ints, Ints]:
    """The states that `roots` reach, each after its successors wherever no loop is in the way.

    Also each state's height, the most steps of a path from it, which ignores the steps that close a loop.
    """
    size = len(first) - 1
    order, height = np.empty(size, np.int64), np.zeros(size, np.int64)
    path, next_edge = np.empty(size, np.int64), np.empty(size, np.int64)
    seen, finished = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    count = 0
    for root in roots:
        if seen[root]:
            continue
        top, path[0], seen[root], next_edge[root] = 0, root, True, first[root]
        while top >= 0:
            s = path[top]
            if next_edge[s] == first[s + 1]:
                order[count], finished[s] = s, True
                count, top = count + 1, top - 1
                continue
            t = successor[next_edge[s]]
            if not seen[t]:
                top += 1
                path[top], seen[t], next_edge[t] = t, True, first[t]
            else:
                if finished[t]:
                    height[s] = max(height[s], height[t] + 1)
                next_edge[s] += 1
    return order[:count], height


@kernel
def nearest(first: Ints, successor: Ints, roots: Ints, steps: int) -> Ints:
    """The states within some `steps` of `roots`, by rising distance."""
    found, distance = np.empty(len(first) - 1, np.int64), np.zeros(len(first) - 1, np.int64)
    count = done = 0
    for root in roots:
        found[count], distance[root] = root, 1
        count += 1
    while done < count and distance[found[done]] <= steps:
        s = found[done]
        done += 1
        for o in range(first[s], first[s + 1]):
            if distance[successor[o]] == 0:
                found[count], distance[successor[o]] = successor[o], distance[s] + 1
                count += 1
    return found[:count]


def topological(table: Table) -> tuple[Ints, int, int]:
    """The states with successors first, the longest path to rest, and a state that is on a loop or else -1.

    Staying at rest is no loop.
    """
    first, resting = table.outcomes[table.pairs], table.resting()
    order, height = postorder(first, table.successor, np.arange(len(resting)))
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    latest = np.maximum.reduceat(place[table.successor], first[:-1])
    looping = np.flatnonzero((latest >= place) & ~resting)
    return order, int(height.max()), int(looping[0]) if len(looping) else -1


def renumbered(table: Table, order: Ints) -> Table:
    """The table with its states in another `order`, which may leave out some that none leads to.

    Each pair's action is its place in the old table."""
    place, count = np.empty(len(table.pairs) - 1, np.int64), np.diff(table.pairs)[order]
    place[order] = np.arange(len(order))
    pair = ranges(table.pairs[order], count)
    width = np.diff(table.outcomes)[pair]
    outcome, pointers = ranges(table.outcomes[pair], width), [np.append(0, np.cumsum(n)) for n in (count, width)]
    columns = place[table.successor[outcome]], table.probability[outcome], table.reward[outcome]
    return Table(pointers[0], pair, pointers[1], *columns)


def along_likeliest(table: Table, pairs: Ints, states: Ints) -> Ints:
    """The order of `states` that puts each after its pair's likeliest successor, so that sweeps carry news far."""
    if not len(states):
        return states
    count = table.outcomes[pairs + 1] - table.outcomes[pairs]
    outcome = ranges(table.outcomes[pairs], count)
    local = np.full(len(table.pairs) - 1, -1)
    local[states] = np.arange(len(states))
    own, target = np.repeat(np.arange(len(states)), count), local[table.successor[outcome]]
    leaving = (target >= 0) & (target != own)
    likeliest = first_largest(table.probability[outcome] * leaving, np.append(0, np.cumsum(count)))
    following = np.where(leaving, target, own)[likeliest]
    return postorder(np.arange(len(states) + 1), following, np.arange(len(states)))[0]
