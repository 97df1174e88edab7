"""The model that users hold, `MDP`, and the functions through which the other packages read what is inside it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvarlp.model._build import Folding, Parts, build_parts
from cvarlp.model._labels import find
from cvarlp.model._model import Model
from cvarlp.model._quantities import weighted
from cvarlp.model._rows import EVERY_STEP, Counts, Rows, Titles
from cvarlp.model._start import BuiltStart
from cvarlp.model._table import NO_ACTION
from cvarlp.model._terminal import Ends
from cvarlp.support import _arguments
from cvarlp.support._arguments import show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Ints, Label, Sense, Start, TerminalValue


@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """An immutable, validated tabular MDP. Make one with `read` or a `from_*` function.

    Two models are equal when they say the same of the same labels, in whatever order. Counts and the names of a
    table's columns are not compared.

    Attributes
    ----------
    states, actions : tuple
        The labels. Arrays by state or by action follow this order.
    discount : float
    sense : {"reward", "cost"}
    horizon : int or None
    quantities : tuple of str
        The names of the other quantities that the outcomes carry.
    """

    _parts: Parts

    @cached_property
    def _token(self) -> object:
        return object()

    @property
    def states(self) -> tuple[Label, ...]:
        return self._parts.states

    @property
    def actions(self) -> tuple[Label, ...]:
        return self._parts.actions

    @property
    def quantities(self) -> tuple[str, ...]:
        return self._parts.quantities

    @property
    def discount(self) -> float:
        return self._parts.model.discount

    @property
    def sense(self) -> Sense:
        return "reward" if self._parts.model.sign > 0 else "cost"

    @property
    def horizon(self) -> int | None:
        return (self._parts.folding or self._parts.model).horizon

    @property
    def by_step(self) -> bool:
        """Whether the outcomes change by step."""
        return self._parts.folding is not None

    @property
    def start(self) -> dict[Label, float]:
        """The start distribution, as ``{state: probability}``."""
        model = self._parts.model
        return {label_at(self, s): float(model.start[s]) for s in model.starts}

    @property
    def goal(self) -> tuple[Label, ...] | None:
        """The states in which an episode ends whatever leaves them, or None if none were named."""
        goals = self._parts.ends.goals
        return None if goals is None else tuple(self.states[s] for s in goals.tolist())

    @property
    def terminal_value(self) -> dict[Label, float]:
        """What an episode is paid, or costs, for ending in a state. States that are left out have 0."""
        values = self._parts.ends.values
        return {} if values is None else {self.states[s]: float(values[s]) for s in np.flatnonzero(values)}

    def actions_at(self, state: Label, step: int | None = None) -> tuple[Label, ...]:
        """The actions available in `state`; none if it is terminal.

        Parameters
        ----------
        state : label
            One of the model's states.
        step : int, optional
            For a model with steps, which one, counted from 0. By default, the actions of any step.
        """
        table = self._parts.model.table
        found = {a for s in nodes_of(self, state, step) for a in table.action[table.pairs[s] : table.pairs[s + 1]]}
        return tuple(self.actions[a] for a in sorted(found) if a >= 0)

    def outcomes(self) -> Iterator[tuple[Any, ...]]:
        """Yield ``(state, action, next_state, probability, reward or cost)``, as `from_outcomes` takes them.

        Each of the `quantities` adds a field. In a model with steps the last is the step, or None for every step.
        """
        yield from labelled(rows_of(self))

    def replace(self, **settings: Any) -> MDP:
        """Return a copy with another `discount`, `start`, `horizon`, `sense`, `goal`, `terminal_value` or `weights`.

        Parameters
        ----------
        **settings
            Those to change. None takes away a horizon, a goal or the terminal values. With `weights`, a dict by
            quantity, the reward or cost is their weighted sum.
        """
        current: dict[str, Any] = {
            "discount": self.discount,
            "start": BuiltStart(self.start),
            "horizon": self.horizon,
            "sense": self.sense,
            "goal": self.goal and list(self.goal),
            "terminal_value": self.terminal_value if "horizon" in settings else as_function(self.terminal_value),
        }
        for name in settings:
            _arguments.one_of("a setting", name, [*current, "weights"])
        rows = weighted(rows_of(self), settings.pop("weights", None))
        return build_mdp(rows, **(current | settings))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MDP) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash((self.discount, self.horizon, frozenset(self.states)))

    def __repr__(self) -> str:
        horizon = "" if self.horizon is None else f", horizon={self.horizon}"
        goal = "" if self.goal is None else f", goal={show_some(self.goal, 1)}"
        paid = ", with terminal values" if self.terminal_value else ""
        paid += ", by step" * self.by_step + (f", with {show_some(self.quantities)}" if self.quantities else "")
        return (
            f"<MDP: {len(self.states):,} states, {len(self.actions):,} actions, "
            f"{len(rows_of(self).state):,} outcomes, {self.sense}s, discount={self.discount:g}{horizon}{goal}"
            f"{paid}{''.join('; ' + note for note in self._parts.notes)}>"
        )

    def _content(self) -> tuple[Any, ...]:
        settings = self.discount, self.sense, self.horizon, self.start, set(self.goal or ()), self.terminal_value
        order = sorted(range(len(self.quantities)), key=self.quantities.__getitem__)
        rows = {(*row[:5], *(row[5 + k] for k in order), *row[5 + len(order) :]) for row in self.outcomes()}
        return *settings, set(self.states), set(self.quantities), rows


def model_of(mdp: Any) -> Model:
    """The `Model` inside an `MDP`. Anything else that a user passed as a model is refused."""
    if not isinstance(mdp, MDP):
        raise ModelError(f"expected a model from cvarlp.read or a cvarlp.from_* function, not {show(mdp)}")
    return mdp._parts.model


def token_of(mdp: MDP) -> object:
    """An object that stands for this very model, without keeping it in memory."""
    return mdp._token


def state_index(mdp: MDP) -> dict[Label, int]:
    return mdp._parts.state_index


def find_state(mdp: MDP, label: Label) -> int:
    return find("state", label, mdp._parts.state_index)


def folding_of(mdp: MDP) -> Folding | None:
    return mdp._parts.folding


def without_steps(mdp: MDP) -> MDP:
    """A stand-in for a model with steps, against which a policy's labels are checked.

    It has the same labels and horizon. A state has the actions of all its steps, and each action only stays put.
    """
    if mdp._parts.folding is None:
        return mdp
    stated = rows_of(mdp)
    state, action = np.divmod(np.unique(stated.state * len(mdp.actions) + stated.action), len(mdp.actions))
    rows = Rows(mdp.states, mdp.actions, state, action, state, np.ones(len(state)), np.ones(len(state)))
    return build_mdp(rows, 1.0, BuiltStart(mdp.start), mdp.sense, mdp.horizon, (), mdp.goal and list(mdp.goal))


def places_of(mdp: MDP) -> tuple[Ints, Ints]:
    """By state of the `Model`, its step and the user's state. Where the outcomes do not go by step, the step is 0."""
    places = np.arange(mdp._parts.model.size) if mdp._parts.folding is None else mdp._parts.folding.places
    return np.divmod(places, len(mdp.states))


def label_at(mdp: MDP, node: int) -> Label:
    """The label of a state of the `Model`."""
    return mdp.states[node if mdp._parts.folding is None else mdp._parts.folding.places[node] % len(mdp.states)]


def nodes_of(mdp: MDP, state: Label, step: int | None = None) -> list[int]:
    """The states of the `Model` that stand for a user's state, at one step or at all."""
    s = find_state(mdp, state)
    step = None if step is None else _arguments.whole("step", step, 0, (mdp.horizon or np.inf) - 1)
    if mdp._parts.folding is None:
        return [s]
    horizon, _, places = mdp._parts.folding
    wanted = (np.arange(horizon) if step is None else np.array([step])) * len(mdp.states) + s
    found = np.minimum(np.searchsorted(places, wanted), len(places) - 1)
    return list(found[places[found] == wanted].tolist())


def notes_of(mdp: MDP) -> tuple[str, ...]:
    return mdp._parts.notes


def counts_of(mdp: MDP) -> Counts | None:
    return mdp._parts.counts


def titles_of(mdp: MDP) -> Titles:
    return mdp._parts.titles


def ends_of(mdp: MDP) -> Ends:
    return mdp._parts.ends


def rows_of(mdp: MDP) -> Rows:
    """The outcomes in the user's sense, without the loops of terminal states."""
    table, amounts, sources = mdp._parts.stated
    pair = table.outcome_pair
    real = table.action[pair] != NO_ACTION
    reward = mdp._parts.model.sign * table.reward + 0.0
    columns = table.pair_state[pair], table.action[pair], table.successor, table.probability, reward
    state, action, successor, probability, reward = (column[real] for column in columns)
    states, step = mdp.states[: len(table.pairs) - 1], None
    if sources is not None:
        states = mdp.states
        step, state = np.divmod(sources[state], len(states))
        step += EVERY_STEP
    quantities = dict(zip(mdp.quantities, amounts[:, real], strict=True))
    rows = Rows(states, mdp.actions, state, action, successor, probability, reward, quantities=quantities, step=step)
    return replace(rows, counts=mdp._parts.counts, titles=mdp._parts.titles)


def labelled(rows: Rows) -> Iterator[tuple[Any, ...]]:
    """The rows as `MDP.outcomes` gives them."""
    columns = rows.state, rows.action, rows.successor, rows.probability, rows.reward, *rows.quantities.values()
    steps = [] if rows.step is None else [[None if t == EVERY_STEP else t for t in rows.step.tolist()]]
    for s, a, successor, *numbers in zip(*(c.tolist() for c in columns), *steps, strict=True):
        yield rows.states[s], rows.actions[a], rows.states[successor], *numbers


def with_rows(mdp: MDP, rows: Rows) -> MDP:
    """A model with the same states and settings, and other outcomes."""
    rows, goal = replace(rows, states=rows_of(mdp).states), mdp.goal and list(mdp.goal)
    values = as_function(mdp.terminal_value)
    return build_mdp(rows, mdp.discount, BuiltStart(mdp.start), mdp.sense, mdp.horizon, (), goal, values)


def as_function(values: Mapping[Label, float]) -> TerminalValue:
    """Terminal values as a function of the state, or None if there are none.

    A dict gets a warning if it holds a value that is never paid, and a function does not. So a model that is built
    again from its own values gives no second warning.
    """
    return (lambda state: values.get(state, 0.0)) if values else None


def build_mdp(
    rows: Rows,
    discount: float | None,
    start: Start,
    sense: Sense,
    horizon: int | None,
    notes: tuple[str, ...] = (),
    goal: Any = None,
    terminal_value: TerminalValue = None,
) -> MDP:
    """Validate the outcomes and the settings, and make the model. Every reader ends here."""
    parts = build_parts(rows, discount, start, sense, horizon, goal, terminal_value)
    return MDP(parts._replace(notes=notes + parts.notes))
