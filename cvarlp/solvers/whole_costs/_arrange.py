"""Arranging a table of whole costs for the recursion, with no change to any state's values."""

import numpy as np

from cvarlp.model._graph import nearest, postorder, renumbered
from cvarlp.model._table import Table
from cvarlp.support._types import Flags, Ints

_JUMPS = 5
_LONGEST = 8  # The cost up to which steps are joined, unless one alone has more. So many layers must be kept.


def arrange(table: Table, ended: Flags, starts: Flags) -> tuple[Table, Ints, Ints]:
    """The table of the states that need values, their order, and where in that each free loop begins and ends.

    States come after their free successors, and those that have `ended` come last.
    """
    table, needed = _without_forced_steps(table, ~ended & ~starts)
    order, blocks = _sweeping_order(table, ended | ~needed)
    order = np.append(order, np.flatnonzero(ended))
    table = renumbered(table, order)
    return _without_free_self_loops(table, blocks[-1]) if len(blocks) > 2 else table, order, blocks


def _without_forced_steps(table: Table, passable: Flags) -> tuple[Table, Flags]:
    """The table with states that have one outcome in all stepped over, and which states are still read."""
    first = table.outcomes[table.pairs]
    passable = passable & (np.diff(first) == 1)
    successor, cost, longest = table.successor.copy(), table.reward.copy(), max(table.reward.max(), _LONGEST)
    entering = np.flatnonzero(passable[successor])
    for _ in range(_JUMPS):
        onward = first[successor[entering]]
        fits = cost[entering] + cost[onward] <= longest
        entering, onward = entering[fits], onward[fits]
        successor[entering], cost[entering] = successor[onward], cost[entering] + cost[onward]
        entering = entering[passable[successor[entering]]]
    needed = np.zeros(len(passable), bool)
    needed[nearest(first, successor, np.flatnonzero(~passable), len(passable))] = True
    return table._replace(successor=successor, reward=cost), needed


def _without_free_self_loops(table: Table, moving: int) -> Table:
    """The table with the free steps that stay put divided out, in the first `moving` states.

    That leaves no larger a residual.
    """
    pair = table.outcome_pair
    state = table.pair_state[pair]
    chance = np.where((table.successor == state) & (table.reward == 0) & (state < moving), 0.0, table.probability)
    return table._replace(probability=chance / np.add.reduceat(chance, table.outcomes[:-1])[pair])


def _sweeping_order(table: Table, ended: Flags) -> tuple[Ints, Ints]:
    """The states after their free successors, and the bounds of the blocks. Every second block is a free loop."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    state = table.pair_state[table.outcome_pair]
    free = (table.reward == 0) & ~ended[table.successor] & ~ended[state]
    first, successor = np.append(0, np.cumsum(free))[table.outcomes[table.pairs]], table.successor[free]
    order = postorder(first, successor, np.flatnonzero(~ended))[0]
    place = np.zeros(len(ended), np.int64)
    place[order] = np.arange(len(order))
    edges = np.zeros(0, np.int64)
    if (place[successor] >= place[state[free]]).any():
        graph = csr_array((np.ones(len(successor)), (state[free], successor)), shape=(len(ended), len(ended)))
        component = connected_components(graph, connection="strong")[1]
        looping = np.zeros(len(ended), bool)
        looping[component[successor][component[successor] == component[state[free]]]] = True
        # The last of a component's states to finish comes after all that the component leads to.
        last = np.zeros(len(ended), np.int64)
        last[component[order]] = place[order]
        order = order[np.argsort(last[component[order]], kind="stable")]
        bounds = np.flatnonzero(np.diff(component[order], prepend=-1, append=-1))
        edges = np.column_stack([bounds[:-1], bounds[1:]])[looping[component[order[bounds[:-1]]]]].ravel()
    return order, np.concatenate([[0], edges, [len(order)]])
