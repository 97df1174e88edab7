"""Policies that are sure to come to rest, for policy iteration with no discount. No bound rests on this file."""

import numpy as np

from cvarlp.model._components import Graph
from cvarlp.model._table import Table
from cvarlp.solvers.extremes._heap import pop, push
from cvarlp.support._jit import kernel
from cvarlp.support._types import Flags, Ints


@kernel
def quick_arrival(graph: Graph, rest: Ints) -> Ints:
    """A policy that arrives in fairly few steps, as a pair by state.

    As in Dijkstra's search, the state with the fewest steps is settled next. A pair's steps are estimated as if each
    outcome that is not settled yet stayed put. So each chosen pair may lead to an earlier state, and it arrives.
    """
    table, size = graph.table, len(graph.first) - 1
    chance, cursor = np.empty(len(graph.source)), graph.first.copy()
    for o in range(len(table.successor)):
        chance[cursor[table.successor[o]]] = table.probability[o]
        cursor[table.successor[o]] += 1
    settled_chance, settled_steps = np.zeros(len(graph.owner)), np.zeros(len(graph.owner))
    chosen, steps, settled = table.pairs[:-1].copy(), np.full(size, np.inf), np.zeros(size, np.bool_)
    keys, items, count = np.empty(len(chance) + size), np.empty(len(chance) + size, np.int64), 0
    for s in rest:
        steps[s], count = 0.0, push(keys, items, count, 0.0, s)
    while count:
        s, count = items[0], pop(keys, items, count)
        if settled[s]:
            continue
        settled[s] = True
        for entry in range(graph.first[s], graph.first[s + 1]):
            pair = graph.source[entry]
            owner = graph.owner[pair]
            if not settled[owner]:
                settled_chance[pair] += chance[entry]
                settled_steps[pair] += chance[entry] * steps[s]
                estimate = min((1 + settled_steps[pair]) / settled_chance[pair], 1e300)
                if estimate < steps[owner]:
                    chosen[owner], steps[owner], count = pair, estimate, push(keys, items, count, estimate, owner)
    return chosen


@kernel
def stuck(table: Table, chosen: Ints, rest: Ints) -> Flags:
    """The states from which the `chosen` pairs never come to `rest`.

    If these go back to their pairs under a policy that arrives, the mixture arrives: the old pairs lead out of the
    stuck states, and from any other state the new ones have a path to rest that meets no stuck state.
    """
    size = len(chosen)
    first = np.zeros(size + 2, np.int64)
    for s in range(size):
        for o in range(table.outcomes[chosen[s]], table.outcomes[chosen[s] + 1]):
            first[table.successor[o] + 2] += 1
    for s in range(size):
        first[s + 2] += first[s + 1]
    source = np.empty(first[-1], np.int32)
    for s in range(size):
        for o in range(table.outcomes[chosen[s]], table.outcomes[chosen[s] + 1]):
            source[first[table.successor[o] + 1]] = s
            first[table.successor[o] + 1] += 1
    unreached, stack, top = np.ones(size, np.bool_), np.empty(size, np.int32), 0
    for s in rest:
        unreached[s], stack[top], top = False, s, top + 1
    while top:
        top -= 1
        for entry in range(first[stack[top]], first[stack[top] + 1]):
            if unreached[source[entry]]:
                unreached[source[entry]], stack[top], top = False, source[entry], top + 1
    return unreached
