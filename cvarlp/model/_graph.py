"""The model as a graph on its states. State `s` leads to ``successor[first[s] : first[s + 1]]``."""

import numpy as np

from cvarlp.model._table import Table, first_largest
from cvarlp.support._jit import loop
from cvarlp.support._ragged import ranges
from cvarlp.support._types import Ints

_UNSEEN, _ON_PATH, _DONE = 0, 1, 2


def postorder(first: Ints, successor: Ints, roots: Ints) -> tuple[Ints, Ints]:
    """The states that `roots` reach, each after its successors wherever no loop is in the way.

    Also each state's height, the most steps of a path from it, which ignores the steps that close a loop.
    """
    order, height, path, next_edge = (np.zeros(len(first) - 1, np.int64) for _ in range(4))
    count = _depth_first(first, successor, roots, order, height, path, next_edge, np.full(len(order), _UNSEEN, np.int8))
    return order[:count], height


@loop
def _depth_first(
    first: Ints, successor: Ints, roots: Ints, order: Ints, height: Ints, path: Ints, next_edge: Ints, status: Ints
) -> int:
    """Write the `order` and `height` of `postorder`, and return the number of states. The rest is scratch."""
    count = 0
    for root in roots:
        if status[root] != _UNSEEN:
            continue
        top, path[0], status[root], next_edge[root] = 0, root, _ON_PATH, first[root]
        while top >= 0:
            s = path[top]
            if next_edge[s] == first[s + 1]:
                order[count], status[s] = s, _DONE
                count, top = count + 1, top - 1
                continue
            t = successor[next_edge[s]]
            if status[t] == _UNSEEN:
                top += 1
                path[top], status[t], next_edge[t] = t, _ON_PATH, first[t]
            else:
                if status[t] == _DONE:
                    height[s] = max(height[s], height[t] + 1)
                next_edge[s] += 1
    return count


def nearest(first: Ints, successor: Ints, roots: Ints, steps: int) -> Ints:
    """The states within some `steps` of `roots`, by rising distance."""
    found, distance = np.empty(len(first) - 1, np.int64), np.zeros(len(first) - 1, np.int64)
    return found[: _breadth_first(first, successor, roots, steps, found, distance)]


@loop
def _breadth_first(first: Ints, successor: Ints, roots: Ints, steps: int, found: Ints, distance: Ints) -> int:
    """Write the states that are `found`, and return their number. A root's `distance` is 1, and 0 means unseen."""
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
    return count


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
