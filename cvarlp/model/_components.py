"""Where a policy can keep an episode for ever, and from where it can end one for certain."""

from typing import NamedTuple

import numpy as np

from cvarlp.model._table import Table
from cvarlp.support._jit import kernel
from cvarlp.support._types import Flags, Ints


class Graph(NamedTuple):
    """A table with its transitions reversed, for searches backwards.

    A table, each pair's `owner`, and the pairs ``source[first[s] : first[s + 1]]`` that can lead to state s.
    """

    table: Table
    owner: Ints
    first: Ints
    source: Ints

    @staticmethod
    def of(table: Table) -> "Graph":
        return Graph(table, table.pair_state, *_reverse(table))


def certain(graph: Graph, targets: Flags, among: Flags | None = None) -> Flags:
    """The pairs after which some policy still reaches the targets with probability 1, and those of the targets.

    The policy may be held to the pairs `among`, each of which must lead only to states that have such a pair.
    """
    allowed = np.ones(len(graph.owner), bool) if among is None else among.copy()
    while True:
        lost = allowed & (towards(graph, allowed, np.flatnonzero(targets)) < 0)[graph.owner]
        if not lost.any():
            return allowed
        allowed &= ~lost
        _prune(graph, allowed)


def end_components(graph: Graph, among: Flags) -> tuple[Flags, Ints]:
    """The end components: the pairs `among` which a policy can go round for ever, and by state its component."""
    from scipy.sparse.csgraph import connected_components

    table, allowed = graph.table, among.copy()
    while True:
        _prune(graph, allowed)
        if not allowed.any():
            return allowed, np.arange(len(table.pairs) - 1)
        component = connected_components(adjacency(table, allowed), connection="strong")[1].astype(np.int64)
        away = component[table.successor] != np.repeat(component[graph.owner], np.diff(table.outcomes))
        leaving = allowed & np.logical_or.reduceat(away, table.outcomes[:-1])
        if not leaving.any():
            return allowed, component
        allowed &= ~leaving


def adjacency(table: Table, allowed: Flags) -> object:
    """The states' graph under the allowed pairs, as a SciPy matrix."""
    from scipy.sparse import csr_array

    width, size = np.diff(table.outcomes), len(table.pairs) - 1
    rows = np.append(0, np.cumsum(width * allowed))[table.pairs].astype(np.int32)
    columns = table.successor[np.repeat(allowed, width)].astype(np.int32)
    matrix = csr_array((np.ones(len(columns)), columns, rows), shape=(size, size))
    matrix.sum_duplicates()
    return matrix


@kernel
def _reverse(table: Table) -> tuple[Ints, Ints]:
    """The `first` and `source` of a `Graph`."""
    first, source = np.zeros(len(table.pairs) + 1, np.int64), np.empty(len(table.successor), np.int64)
    for s in table.successor:
        first[s + 2] += 1
    for s in range(2, len(first)):
        first[s] += first[s - 1]
    for pair in range(len(table.action)):
        for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
            source[first[table.successor[o] + 1]] = pair
            first[table.successor[o] + 1] += 1
    return first[:-1], source


@kernel
def towards(graph: Graph, allowed: Flags, targets: Ints) -> Ints:
    """By state, an allowed pair with some chance of coming nearer to the targets, or -1. Targets get their first."""
    chosen, queue = np.full(len(graph.first) - 1, -1), np.empty(len(graph.first), np.int64)
    count = done = 0
    for s in targets:
        chosen[s], queue[count], count = graph.table.pairs[s], s, count + 1
    while done < count:
        for entry in range(graph.first[queue[done]], graph.first[queue[done] + 1]):
            pair = graph.source[entry]
            if allowed[pair] and chosen[graph.owner[pair]] < 0:
                chosen[graph.owner[pair]], queue[count], count = pair, graph.owner[pair], count + 1
        done += 1
    return chosen


@kernel
def _prune(graph: Graph, allowed: Flags) -> None:
    """Disallow each pair that can lead to a state with no allowed pair, until there is none."""
    left, stack = np.zeros(len(graph.first) - 1, np.int64), np.empty(len(graph.first), np.int64)
    for pair in range(len(allowed)):
        left[graph.owner[pair]] += allowed[pair]
    top = 0
    for s in range(len(left)):
        if not left[s]:
            stack[top], top = s, top + 1
    while top:
        top -= 1
        for entry in range(graph.first[stack[top]], graph.first[stack[top] + 1]):
            pair = graph.source[entry]
            if allowed[pair]:
                allowed[pair] = False
                left[graph.owner[pair]] -= 1
                if not left[graph.owner[pair]]:
                    stack[top], top = graph.owner[pair], top + 1
