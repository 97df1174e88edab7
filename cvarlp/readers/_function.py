"""Models from a function that gives the outcomes of a state and an action."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from cvarlp.model._build import discount_and_horizon, sign_of_sense
from cvarlp.model._labels import plain
from cvarlp.model._mdp import MDP, build_mdp
from cvarlp.model._quantities import quantity_names
from cvarlp.model._start import start_weights
from cvarlp.model._terminal import goal_list
from cvarlp.readers._search import StateSearch
from cvarlp.support import _arguments
from cvarlp.support._arguments import show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task
from cvarlp.support._types import Label, Sense, Start, TerminalValue
from cvarlp.support._warn import warn


def from_function(
    outcomes: Callable[..., Iterable[tuple[Any, ...]]],
    actions: Callable[..., Iterable[Label]] | Iterable[Label],
    *,
    discount: float | None = None,
    start: Start = None,
    sense: Sense = "reward",
    horizon: int | None = None,
    goal: Any = None,
    terminal_value: TerminalValue = None,
    quantities: Sequence[str] | None = None,
    by_step: bool = False,
    max_memory: float = _arguments.MAX_MEMORY,
    progress: bool = False,
) -> MDP:
    """Build a model by search from the start. It goes no further than a goal, the horizon or a probability of 0.

    Parameters
    ----------
    outcomes : function of a state and an action
        It yields ``(next_state, probability, reward)``, and is called once for each pair. States are text,
        numbers or tuples of those. The functions get them as they were yielded, so named tuples keep their fields.
    actions : function of a state, or list
        It lists the labels of a state's actions, and none in a terminal state. A list serves all states.
    discount : float
        In [0, 1]. It defaults to 1 with a horizon or a goal.
    start : state or {state: probability}
        Where episodes begin.
    sense : {"reward", "cost"}
        With "cost" the third value is to be minimised, and every result is in cost units.
    horizon : int, optional
        The number of decisions.
    goal : state or list of states, optional
        Where an episode ends. A tuple is one state. With discount 1 and no horizon, only policies that are
        certain to arrive count.
    terminal_value : {state: value} or function of the state, optional
        Paid once, when an episode ends: at a terminal state, a goal or the horizon. It is in the model's
        sense, and discounted as the next step's reward would be.
    quantities : list of str, optional
        The names of further numbers that each outcome has after its reward, such as hours or carbon.
    by_step : bool
        Whether both functions also take the step, last, counted from 0. It needs a horizon.
    max_memory : float
        In bytes. The search stops with an error once the model would need more.
    progress : bool
        Show the states found so far, if standard error is a terminal.

    Examples
    --------
    >>> import cvarlp
    >>> def outcomes(wear, action):
    ...     if action == "repair":
    ...         return [(0, 1.0, -5)]
    ...     return [(wear, 0.8, -wear), (min(wear + 1, 3), 0.2, -wear)]
    >>> cvarlp.from_function(outcomes, ["run", "repair"], start=0, discount=0.9)
    <MDP: 4 states, 2 actions, 11 outcomes, rewards, discount=0.9>
    """
    if not callable(outcomes):
        raise ModelError(f"outcomes must be a function of a state and an action, not {show(outcomes)}")
    offered, goals, starts = _as_function(actions), _goals(goal), _starts(start)
    # Bad settings are refused before the search, which may be long.
    sign_of_sense(sense)
    discount_and_horizon(discount, horizon, goal)
    if not (terminal_value is None or callable(terminal_value) or hasattr(terminal_value, "items")):
        raise ModelError(f"terminal_value is a dict or a function of the state, not {show(terminal_value)}")
    if by_step and horizon is None:
        raise ModelError("a search by step needs a horizon")
    with Task(progress=progress, max_memory=max_memory) as task:
        search = StateSearch(starts, task, quantity_names(quantities))
        with task.guard():
            try:
                if by_step and horizon is not None:
                    search.run_by_step(outcomes, offered, goals, horizon)
                else:
                    search.run(outcomes, offered, goals, horizon)
            except RecursionError:
                raise ModelError("the states are nested too deeply; does each hold the one before?") from None
        task.finish(None)
    rows, found, index, notes = search.rows(), search.found, search.index, list[str]()
    cut = by_step or any(state not in goals for state in found[search.searched :])
    if goals and not cut and not any(state in index for state in goals):
        raise ModelError(f"the start never reaches the goal {show_some(goals)}; it reaches {show_some(rows.states)}")
    met = _reached("goal", goals, index, notes)
    values: Any = terminal_value
    if hasattr(values, "items"):
        values = dict(values.items())
        values = {state: values[state] for state in _reached("state with a terminal value", values, index, notes)}
    elif callable(terminal_value):
        values = lambda label: terminal_value(found[index[label]])  # noqa: E731
    mdp = build_mdp(rows, discount, start, sense, horizon, tuple(notes), met or None, values)
    return _PartlySearched.of(mdp, frozenset(met), (horizon, frozenset(starts)) if cut else None) if met or cut else mdp


@dataclass(frozen=True, eq=False, repr=False)
class _PartlySearched(MDP):
    """A model whose search stopped at its goals or its horizon, so that `replace` cannot go past those.

    `_goals` are the goals at which it stopped. `_cut` holds the horizon and the start states, if it stopped there.
    """

    _goals: frozenset[Label]
    _cut: tuple[Any, frozenset[Label]] | None

    @classmethod
    def of(cls, mdp: MDP, *limits: Any) -> MDP:
        return cls(*(getattr(mdp, field.name) for field in fields(MDP)), *limits)

    def replace(self, **settings: Any) -> MDP:
        again = "call from_function again with the new settings"
        if "goal" in settings and not self._goals <= _goals(settings["goal"]).keys():
            raise ModelError(f"the search stopped at the goal {show_some(self._goals)}; {again}")
        horizon, starts = self._cut or (None, None)
        if starts is not None and settings.get("horizon", horizon) is None:
            raise ModelError(f"the search stopped {horizon:,} steps from the start; {again}")
        changed = super().replace(**settings)
        if starts is not None and (changed.horizon > horizon or not changed.start.keys() <= starts):  # type: ignore
            raise ModelError(f"the search stopped {horizon:,} steps from the start; {again}")
        return self.of(changed, self._goals, self._cut)


def _as_function(actions: Any) -> Callable[..., Iterable[Any]]:
    if callable(actions) and not (isinstance(actions, type) and isinstance(actions, Iterable)):  # Not an Enum.
        return actions
    if isinstance(actions, str | bytes | Mapping) or not isinstance(actions, Iterable):
        raise ModelError(f"actions must be a function of the state, or one list for all states, not {show(actions)}")
    everywhere = actions if isinstance(actions, range) else list(actions)
    return lambda *_: everywhere


def _goals(goal: Any) -> dict[Label, None]:
    """The checked goals, as the keys of a dict, which keeps their order."""
    if callable(goal):
        raise ModelError("goal is a state or a list of states; to end episodes by a rule, list no actions there")
    goals = dict.fromkeys(map(plain, goal_list(goal)))
    if goal is not None and not goals:
        raise ModelError("goal is an empty list")
    return goals


def _starts(start: Any) -> list[Any]:
    if start is None or isinstance(start, (list, np.ndarray)):
        raise ModelError(
            f"the search needs a start: a state, such as a tuple, or {{state: probability}}, not {show(start)}"
        )
    starts = list(dict(start.items())) if hasattr(start, "items") else [start]
    start_weights(start, tuple(map(plain, starts)))
    return starts


def _reached(kind: str, named: Mapping[Any, Any], index: Mapping[Any, int], notes: list[str]) -> list[Any]:
    """Those of the `named` states that the search found.

    A list that was made by a rule may name more states than the start reaches, so the others only get a note. If none
    was found, that is likely a mistake, and gets a warning.
    """
    missed = [state for state in named if state not in index]
    if missed and len(missed) == len(named):
        warn(f"the start reaches no {kind}: {show_some(missed, 3)}")
    elif missed:
        notes.append(f"{kind} never reached: {show_some(missed, 3)}")
    return [state for state in named if state in index]
