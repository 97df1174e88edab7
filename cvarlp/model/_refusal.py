"""Errors and notes, in the user's labels, on an undiscounted model that has no answer or has dead ends."""

import numpy as np

from cvarlp.model._arrival import best_arrival
from cvarlp.model._components import Graph, certain, towards
from cvarlp.model._graph import nearest
from cvarlp.model._model import Model
from cvarlp.model._reduction import NoAnswer
from cvarlp.support._arguments import show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Flags, Label

_PATIENCE = 10.0  # Seconds for the best chance of arriving, which only a message needs.


def check_arrival(model: Model) -> None:
    """Refuse a model that has no core, unless its only fault is that the goal may be missed: a target allows that."""
    cause, table = model.reduced, model.table
    if isinstance(cause, NoAnswer):
        reached = nearest(table.outcomes[table.pairs], table.successor, model.starts, model.size)
        if cause.pair >= 0 or model.goal is None or not model.goal[reached].any():
            _ = model.reduction  # Raises the error.


def refusal(model: Model, cause: NoAnswer, states: tuple[Label, ...], actions: tuple[Label, ...]) -> ModelError:
    """The error for a model that has no answer."""
    table, state = model.table, show(states[cause.state])
    if cause.pair >= 0:
        gain = "earn a reward" if model.sign > 0 else "earn a negative cost"
        return ModelError(
            f"with discount 1 a policy can go round for ever and {gain} on the way, by action "
            f"{show(actions[table.action[cause.pair]])} in state {state}; give a horizon, or a discount below 1"
        )
    graph, every = Graph.of(table), np.ones(len(table.action), bool)
    if model.goal is None:
        return ModelError(
            f"with discount 1 every policy from state {state} may go round for ever at a loss, so the total is "
            "infinite; give a goal, a horizon, or a discount below 1"
        )
    safe = np.logical_or.reduceat(certain(graph, model.goal), table.pairs[:-1])
    hopeless = towards(graph, every, np.flatnonzero(model.goal)) < 0
    # No path through a safe state needs a dead end.
    onward = np.where(safe[table.successor], cause.state, table.successor)
    met = nearest(table.outcomes[table.pairs], onward, np.array([cause.state]), model.size)
    return ModelError(
        f"no policy is certain to reach the goal from state {state}{_chance_text(model, safe, hopeless)}, and state "
        f"{show(states[met[hopeless[met]][0]])} is a dead end on the way; make dead ends goals too, with a terminal "
        "value, or give a horizon or a discount below 1, or solve for a cvarlp.risk.Target, which counts them as misses"
    )


def dead_end_notes(model: Model, states: tuple[Label, ...]) -> tuple[str, ...]:
    """A note on the terminal states that are no goal, since a misspelt label makes one."""
    if isinstance(model.reduced, NoAnswer):
        ends = [states[s] for s in np.flatnonzero(model.resting & ~np.asarray(model.goal))]
        named = f", for the dead ends {show_some(ends, 3)}" if ends else ""
        return (f"no plan is certain to arrive{named}, so only a Target or a VaR can be solved for",)
    if model.goal is None or not (dead := model.resting & ~model.goal).any():
        return ()
    table = model.table
    entering = np.logical_or.reduceat(dead[table.successor], table.outcomes[:-1]) & ~dead[table.pair_state]
    named = show_some([states[s] for s in np.flatnonzero(dead)], 3)
    if not entering.any():
        return ()
    return (f"no plan for a CVaR may risk the dead ends {named}, which {entering.sum():,} of the choices enter",)


def _chance_text(model: Model, safe: Flags, hopeless: Flags) -> str:
    """The part of a message that gives the best chance of arriving, or nothing if that takes too long to find."""
    try:
        with Task(_PATIENCE) as task:
            chance = best_arrival(model, safe, hopeless, task).chance
    except Stop:
        return ""
    return f": the best chance of arriving is {f'{chance:.6g}' if chance < 0.999999 else 'just under 1'}"
