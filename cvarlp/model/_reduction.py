"""The core of an undiscounted model: the part of it on which the optimum is found.

In the core, some policy ends from every state, and a policy that does not end loses without limit. Actions that can
lead to a dead end are dropped. States among which a policy can move at will for nothing become one node, which has all
their ways out. With no goal the node may also stop, since staying on it for ever is the same.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.model._components import Graph, adjacency, certain, end_components
from cvarlp.model._table import NO_ACTION, Table, owners
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import allowance
from cvarlp.support._types import Flags, Floats, Ints

STOP = -1
_PROOF_WORK = 2e8  # Outcomes read in showing that a loop loses on average.


class NoAnswer(Exception):
    """The reason that an undiscounted model has no finite optimum.

    If `pair` is -1, no policy is sure to end from the start `state`. Otherwise `pair` is on a loop that may earn for
    ever, and `state` is its state.
    """

    def __init__(self, state: int, pair: int = -1) -> None:
        super().__init__(state, pair)
        self.state, self.pair = state, pair


class Reduction(NamedTuple):
    """The core of a model, and the maps between the two.

    `table` is the core's. Its actions number each node's pairs from 0, and its last node is where stopping leads.
    `node` gives each state's node, or -1 if no policy that counts goes there. `pair` gives the model's pair for each
    pair of the core, or `STOP`. `inside` flags the model's pairs that move for nothing within their node.
    """

    table: Table
    node: Ints
    pair: Ints
    inside: Flags

    @property
    def kept(self) -> Flags:
        """By pair of the model, whether a policy that counts may take it."""
        kept = self.inside.copy()
        kept[self.pair[self.pair >= 0]] = True
        return kept


def reduce(table: Table, start: Floats, goal: Flags | None) -> Reduction:
    """The core of an undiscounted model. Raises `NoAnswer`."""
    graph, resting = Graph.of(table), table.resting()
    moving, starts = ~resting[graph.owner], np.flatnonzero(start)
    inside, component = end_components(graph, _free(table))
    targets = goal
    if targets is None:
        targets = resting.copy()
        targets[graph.owner[inside]] = True
    allowed = certain(graph, targets)
    earning = _earning(graph, moving)
    if earning.any():
        # A loop that the start cannot reach is no reason to refuse.
        reached = _reached(table, allowed | (goal is None), starts)[graph.owner]
        allowed &= reached
        if goal is None and (endless := earning & reached & ~allowed).any():
            pair = endless.argmax()
            raise NoAnswer(int(graph.owner[pair]), int(pair))
    alive = np.logical_or.reduceat(allowed, table.pairs[:-1])
    if not alive[starts].all():
        raise NoAnswer(int(starts[alive[starts].argmin()]))
    reduction = _collapse(graph, allowed, inside & allowed, np.where(alive, component, -1), goal is None)
    if (earning & allowed).any() and (found := _earning_pair(reduction.table)) >= 0:
        raise NoAnswer(int(graph.owner[reduction.pair[found]]), int(reduction.pair[found]))
    return reduction


def arrivals(graph: Graph, goal: Flags | None) -> Flags:
    """The states in which an episode counts as ended: the goals, or else wherever it can stay for ever for nothing."""
    if goal is not None:
        return goal
    resting = graph.table.resting()
    resting[graph.owner[end_components(graph, _free(graph.table))[0]]] = True
    return resting


def reduce_with_dead_ends(table: Table, live: Flags, may_stop: bool) -> Reduction:
    """The core that keeps every action of the `live` states. An outcome that leaves them has the successor -1."""
    graph = Graph.of(table)
    inside, component = end_components(graph, _free(table) & live[graph.owner])
    return _collapse(graph, live[graph.owner], inside, np.where(live, component, -1), may_stop)


def _free(table: Table) -> Flags:
    """The pairs that never pay, of the states that are not at rest."""
    return ~table.resting()[table.pair_state] & ~np.logical_or.reduceat(table.reward != 0, table.outcomes[:-1])


def _gains(table: Table) -> Flags:
    """The pairs that can pay a positive reward."""
    return table.reward[table.outcomes[1:] - 1] > 0


def _earning(graph: Graph, among: Flags) -> Flags:
    """The pairs that can pay a positive reward, and be taken again and again."""
    gains = _gains(graph.table)
    return gains & end_components(graph, among)[0] if gains.any() else gains


def _reached(table: Table, allowed: Flags, starts: Ints) -> Flags:
    from scipy.sparse.csgraph import dijkstra

    return np.isfinite(dijkstra(adjacency(table, allowed), indices=starts, min_only=True, unweighted=True))


def _collapse(graph: Graph, allowed: Flags, inside: Flags, component: Ints, may_stop: bool) -> Reduction:
    """The reduction that merges each end component of free steps into one node.

    States of one `component` share a node. Nodes keep the order of their first states.
    """
    table, alive = graph.table, np.flatnonzero(component >= 0)
    first = np.empty(len(component), np.int64)
    first[component[alive[::-1]]] = alive[::-1]
    first_state, node = first[component[alive]], np.full(len(component), -1)
    node[alive[first_state == alive]] = np.arange(count := np.count_nonzero(first_state == alive))
    node[alive] = node[first_state]
    exits = np.flatnonzero(allowed & ~inside)
    stopping = np.append(np.unique(node[graph.owner[inside]]) if may_stop else alive[:0], count)
    owner = np.append(node[graph.owner[exits]], stopping)
    order = np.argsort(owner, kind="stable")
    pair, pairs = np.append(exits, np.full(len(stopping), STOP))[order], np.append(0, np.cumsum(np.bincount(owner)))
    width = np.where(pair == STOP, 1, np.diff(table.outcomes)[pair])
    outcome, outcomes = ranges(table.outcomes[pair] - (pair == STOP), width), np.append(0, np.cumsum(width))
    successor, probability, reward = node[table.successor[outcome]], table.probability[outcome], table.reward[outcome]
    stops = outcomes[:-1][pair == STOP]
    successor[stops], probability[stops], reward[stops] = count, 1.0, 0.0
    action = np.arange(len(pair)) - pairs[owners(pairs)]
    action[-1] = NO_ACTION
    return Reduction(Table(pairs, action, outcomes, successor, probability, reward), node, pair, inside)


def _earning_pair(table: Table) -> int:
    """A pair that pays on a loop which cannot be shown to lose on average, or -1.

    For any values by state, the average reward on a loop lies between the least and the greatest change of a backup.
    """
    graph = Graph.of(table)
    looping, component = end_components(graph, ~table.resting()[graph.owner])
    values, gains = np.zeros(len(component)), _gains(table) & looping
    inner = np.logical_or.reduceat(looping, table.pairs[:-1])
    for _ in range(int(min(_PROOF_WORK / len(table.reward), 20_000)) + 10):
        q = np.where(looping, table.expected(table.reward + values[table.successor]), -np.inf)
        change = np.where(inner, np.maximum.reduceat(q, table.pairs[:-1]) - values, 0.0)
        noise = allowance(table.width, 1.0) * table.expected(np.abs(table.reward) + np.abs(values[table.successor]))
        rising = looping & (q + 2 * noise >= values[graph.owner])
        doubtful = (
            gains & (np.bincount(component[graph.owner[rising]], minlength=len(values)) > 0)[component[graph.owner]]
        )
        sinking = np.bincount(component[change < 0], minlength=len(values)) > 0
        hopeless = doubtful & ~sinking[component[graph.owner]]
        if hopeless.any() or not doubtful.any():
            doubtful = hopeless
            break
        values += change / 2
    return int(np.argmax(doubtful)) if doubtful.any() else -1
