"""Models as graphs with one edge per outcome."""

import numbers
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from cvarlp.model._mdp import MDP, build_mdp, model_of, rows_of
from cvarlp.model._table import check_size
from cvarlp.readers._outcomes import ONLY_ACTION, UNPAID, collect, warn_of_star
from cvarlp.support._arguments import scalar, show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label, Sense, Start, TerminalValue
from cvarlp.support._warn import warn

_PAYOFFS = "reward", "cost"
_ENDS = "terminal", "terminated", "done", "absorbing"


def from_networkx(
    graph: Any,
    *,
    discount: float | None = None,
    start: Start = None,
    sense: Sense | None = None,
    horizon: int | None = None,
    goal: Any = None,
    terminal_value: TerminalValue = None,
) -> MDP:
    """Build a model from a directed graph whose edges have an `action`, a `probability`, and a `reward` or `cost`.

    Use a MultiDiGraph where several outcomes join the same two states. A node with no edge out is
    terminal. A chain needs no actions, and rewards may be on the nodes, to be paid on leaving them.
    Each setting defaults to the graph's attribute of that name.

    Parameters
    ----------
    graph : networkx.DiGraph or networkx.MultiDiGraph
        One edge for each outcome.
    discount : float
        In [0, 1]. It defaults to 1 with a horizon or a goal.
    start : label or {label: probability}
        Where episodes begin.
    sense : {"reward", "cost"}, optional
        By default, what the edges' attribute is called.
    horizon : int, optional
        The number of decisions.
    goal : label or list of labels, optional
        Where an episode ends, whatever leaves that state.
    terminal_value : {label: value}, vector by state, or function of the state, optional
        Paid once, when an episode ends. Nodes may have it as an attribute.
    """
    if not (hasattr(graph, "is_directed") and graph.is_directed()):
        raise ModelError(f"expected a networkx DiGraph or MultiDiGraph, not {type(graph).__name__}")
    check_size(graph.number_of_edges())
    given = {"discount": discount, "start": start, "horizon": horizon, "goal": goal, "terminal_value": terminal_value}
    settings: dict[str, Any] = {n: graph.graph.get(n) if value is None else value for n, value in given.items()}
    edges, nodes = list(graph.edges(data=True)), dict(graph.nodes(data=True))
    if sense is None and graph.graph.get("sense") in _PAYOFFS:
        sense = graph.graph["sense"]
    on_edges = [name for name in _PAYOFFS if any(name in data for _, _, data in edges)]
    payoffs = on_edges or [name for name in _PAYOFFS if any(name in data for data in nodes.values())]
    holders = "edges" if on_edges else "nodes"
    if len(payoffs) > 1 and sense is None:
        raise ModelError(f"the {holders} have both a reward and a cost; choose one with sense")
    if payoffs == ["cost"] and sense == "reward":
        raise ModelError(f"the {holders} have a cost, but sense is 'reward'")
    payoff = payoffs[0] if len(payoffs) == 1 else sense or "reward"

    def place(row: int) -> str:
        return f"edge {show(edges[row][0])} -> {show(edges[row][1])}"

    rows, actions = [], _actions(graph, edges)
    for row, (state, successor, data) in enumerate(edges):
        inherited = {payoff: nodes[state][payoff]} if not on_edges and payoff in nodes[state] else {}
        data = actions[row] | inherited | dict(data)
        for name in "action", "probability", payoff:
            if name not in data:
                raise ModelError(f"{place(row)} has no attribute {name!r}")
        rows.append((state, data["action"], successor, data["probability"], data[payoff]))
    if settings["terminal_value"] is None:
        values = {node: data["terminal_value"] for node, data in nodes.items() if "terminal_value" in data}
        settings["terminal_value"] = values or None
    hint = "" if any("action" in data for _, _, data in edges) else "no edge has an action, so it is read as a chain"
    collected = replace(collect(rows, place, list(graph)), hint=hint)
    mdp = build_mdp(collected, sense=sense or payoff, **settings)  # type: ignore[arg-type]
    warn_of_star(collected, mdp)
    if problem := next(_unread(graph, mdp, bool(on_edges)), None):
        warn(problem)
    return mdp


def _actions(graph: Any, edges: list[Any]) -> list[dict[str, Label]]:
    """By edge, the action to assume if no edge has one: its key if the keys are names, or a chain's one action."""
    if any("action" in data for _, _, data in edges):
        return [{}] * len(edges)
    keys = [key for _, _, key in graph.edges(keys=True)] if graph.is_multigraph() else []
    named = bool(keys) and all(isinstance(key, str) for key in keys)
    return [{"action": key} for key in (keys if named else [ONLY_ACTION] * len(edges))]


def _unread(graph: Any, mdp: MDP, paid_on_edges: bool) -> Iterator[str]:
    """A warning for each attribute that says something which the model leaves out."""
    goals, values = set(mdp.goal or ()), mdp.terminal_value
    for node, data in graph.nodes(data=True):
        acts = graph.out_degree(node) > 0 and node not in goals
        for name in _PAYOFFS:
            if _is_set(data.get(name)) and acts and paid_on_edges:
                yield f"node {show(node)} has a {name}, which is not read, since the edges have their own"
            elif _is_set(data.get(name)) and not acts and node not in values:
                yield f"node {show(node)} has no transitions, {UNPAID}"
        if acts:
            for name in (*_ENDS, "goal"):
                if _is_set(data.get(name)):
                    remedy = "make it a goal to end there"
                    yield f"node {show(node)} is marked as {name}, but its edges are followed; {remedy}"
    for state, successor, data in graph.edges(data=True):
        for name in _ENDS:
            if _is_set(data.get(name)) and graph.out_degree(successor) and successor not in goals:
                yield f"edge {show(state)} -> {show(successor)} is marked as {name}, but the episode goes on from there"


def _is_set(value: Any) -> bool:
    return isinstance(scalar(value), numbers.Real) and value != 0


def to_networkx(mdp: MDP) -> Any:
    """The model as a MultiDiGraph that `from_networkx` turns back into an equal model.

    Parameters
    ----------
    mdp : MDP
        The model.
    """
    import networkx

    model_of(mdp)  # Refuses what is not a model.
    if mdp.by_step or mdp.quantities:
        raise ModelError("a graph cannot hold a model's steps or quantities; cvarlp.write keeps them")
    graph = networkx.MultiDiGraph(discount=mdp.discount, start=mdp.start, horizon=mdp.horizon)
    ends = {"goal": mdp.goal and list(mdp.goal), "terminal_value": mdp.terminal_value}
    graph.graph.update({name: value for name, value in ends.items() if value})
    graph.add_nodes_from(rows_of(mdp).states)
    for state, action, successor, probability, reward in mdp.outcomes():
        graph.add_edge(state, successor, action=action, probability=probability, **{mdp.sense: reward})
    return graph
