"""Models from Gymnasium environments that publish their table."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from cvarlp.model._mdp import MDP, build_mdp
from cvarlp.model._remainders import zero_remainders
from cvarlp.model._table import check_size
from cvarlp.model._terminal import by_state, goal_list
from cvarlp.readers import _wrappers
from cvarlp.readers._names import in_order
from cvarlp.readers._outcomes import collect, warn_of_cost
from cvarlp.support._arguments import scalar, show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label, Sense, Start, TerminalValue
from cvarlp.support._warn import warn

_TERMINAL = "terminal"
_FIELDS = "probability", "next_state", "reward", "terminated"


def from_gymnasium(
    env: Any,
    *,
    discount: float | None = None,
    start: Start = None,
    sense: Sense = "reward",
    horizon: int | None = None,
    goal: Any = None,
    terminal_value: TerminalValue = None,
) -> MDP:
    """Build a model from an environment's table ``P``.

    States and actions are the environment's integers. Outcomes that terminate an episode lead to
    one more state, "terminal". A time limit is not part of the table: give it as `horizon`.

    Parameters
    ----------
    env : gymnasium.Env
        Wrapped or not. A wrapper that changes observations, actions or rewards needs a ``P`` of its own.
    discount : float
        In [0, 1]. It defaults to 1 with a horizon or a goal.
    start : label or {label: probability}, optional
        By default, the environment's start distribution.
    sense : {"reward", "cost"}
        With "cost", the table's rewards are to be minimised.
    horizon : int, optional
        The number of decisions.
    goal : label or list of labels, optional
        Where an episode ends. Outcomes that terminate in a goal lead to it, and not to "terminal".
    terminal_value : {label: value}, vector by state, or function of the state, optional
        Paid once, when an episode ends. Outcomes that terminate in a state s with such a value lead to
        ``("terminal", s)``, which pays it.
    """
    if getattr(env, "unwrapped", None) is None:
        raise ModelError(f"expected a Gymnasium environment, not {show(env)}")
    stack = _wrappers.layers(env)
    if (depth := _wrappers.holder(stack, "P")) is None:
        raise ModelError(f"{type(stack[-1]).__name__} has no transition table P; q_learning needs none")
    owner, name = stack[depth], type(stack[depth]).__name__
    if owner is stack[-1] and getattr(owner, "fickle_passenger", False):
        raise ModelError(f"the table of {name} is incomplete: it leaves out the fickle passenger")
    _wrappers.check_steps(stack, depth)
    states, actions = discrete(owner)
    start = _start(stack, states) if start is None else start
    outcomes = list(_outcomes(name, owner.P, states, actions, sense))
    terminal_value = by_state(terminal_value, states)
    ends, goal, terminal_value = _ends({row[2] for row in outcomes if row[5]}, goal, terminal_value, horizon)
    rows = collect(((s, a, ends[after] if done else after, p, r) for s, a, after, p, r, done in outcomes), None, states)
    notes = [f"the table is that of the wrapper {name}"] if owner is not stack[-1] else []
    return build_mdp(rows, discount, start, sense, horizon, tuple(notes), goal, terminal_value)


def discrete(env: Any) -> tuple[range, range]:
    """The observations and the actions of an environment."""
    found = []
    for kind in ("observation_space", "action_space"):
        space = getattr(env, kind, None)
        if not (hasattr(space, "n") and hasattr(space, "start")):
            raise ModelError(f"the environment's {kind} must be Discrete, not {show(space)}")
        found.append(range(int(space.start), int(space.start + space.n)))  # type: ignore[union-attr]
    check_size(len(found[0]) * len(found[1]))
    return found[0], found[1]


def _start(stack: list[Any], states: range) -> Start:
    if (depth := _wrappers.holder(stack, "initial_state_distrib")) is None:
        return None
    owner, name = stack[depth], type(stack[depth]).__name__
    weights = owner.initial_state_distrib
    if np.shape(weights) != (len(states),) or owner.observation_space != stack[0].observation_space:
        raise ModelError(f"the start distribution of {name} does not have {len(states)} entries; give start")
    _wrappers.check_resets(stack, depth)
    weights = zero_remainders(
        np.asarray(weights, float), np.array([0, len(states)]), lambda s: f"start state {states[s]}"
    )
    return {s: weight for s, weight in zip(states, weights.tolist(), strict=True) if weight}


def _outcomes(name: str, table: Any, states: range, actions: range, sense: Sense) -> Iterator[tuple[Any, ...]]:
    """Each outcome, and whether it terminates."""
    surplus = False
    for s in states:
        for a in actions:
            where = f"state {s}, action {a}"
            try:
                entries = list(table[s][a])
            except (LookupError, TypeError):
                entries = []
            if not entries:
                raise ModelError(f"the table of {name} is incomplete: {where} has no outcomes")
            for entry in in_order(entries, _FIELDS, lambda: warn_of_cost("the table has", sense)):
                try:
                    p, after, r, done = map(scalar, entry)
                except (TypeError, ValueError):
                    raise ModelError(f"{name}: {where} has {show(entry)}, not ({', '.join(_FIELDS)})") from None
                known = isinstance(after, int) and after in states
                if not done and not known:
                    raise ModelError(f"{name}: {where} leads to the unknown state {show(after)}")
                yield s, a, after if known else None, p, r, bool(done)
        surplus |= isinstance(table[s], Mapping) and len(table[s]) > len(actions)
    if surplus:
        warn(f"the table of {name} has actions outside its action space, which are left out")


def _ends(last: set[Any], goal: Any, values: Any, horizon: Any) -> tuple[dict[Any, Label], Any, TerminalValue]:
    """Where terminating outcomes lead, and the goal and terminal values to match.

    `last` holds the next states of those outcomes in the environment's table. The dict gives the model's state for
    each.
    """
    goals = list(map(scalar, goal_list(goal)))
    listed = dict(values.items()) if hasattr(values, "items") else {}
    valued = {s for s in last if s is not None and s not in goals and (s in listed or callable(values))}
    ends = {s: s if s in goals else (_TERMINAL, s) if s in valued else _TERMINAL for s in last}
    if valued and _TERMINAL in goals:
        goal = [g for g in goals if g != _TERMINAL or _TERMINAL in ends.values()] + [(_TERMINAL, s) for s in valued]
    if callable(values):
        function: Callable[[Label], float] = values
        return ends, goal, lambda state: function(state[1] if isinstance(state, tuple) else state)
    if valued:
        # With no horizon, an episode can end in such a state only by terminating.
        values = {s: value for s, value in listed.items() if s not in valued or horizon is not None}
        values |= {(_TERMINAL, s): listed[s] for s in valued}
    return ends, goal, values
