"""A model as the model checkers list it, and the step from that to `Rows`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvarlp.model._remainders import without_remainders
from cvarlp.model._rows import Rows
from cvarlp.model._table import check_size, owners
from cvarlp.readers._outcomes import ONLY_ACTION
from cvarlp.readers.prism._contents import Contents
from cvarlp.support._arguments import MAX_MEMORY, fits, printable
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Flags, Floats, Ints, Label

MAX_STATES = 10_000_000
MOST_UNLISTED = 100_000  # States or branches for which a file holds no data. Each takes memory all the same.
INITIAL = "init"
Variables = list[tuple[str, NDArray[Any]]]
_BLOCK = 2**15


@dataclass(frozen=True)
class Explicit:
    """A model as lists of states, choices and branches.

    State `s` has choices ``choices[s] : choices[s + 1]``, and choice `c` has ``branches[c] : branches[c + 1]``.

    `action` gives each choice's place in `action_names`, where "" is no name. `labels` make flags by state, and
    `rewards` what each branch pays in all; they run on demand, so a fault in one that is not chosen does no harm.
    `variables` have a value for each state. `place` locates a branch. In a `chain`, chance picks among the choices.
    `starts` flags the initial states, in a format that does not keep them as a label.
    """

    name: str
    chain: bool
    choices: Ints
    branches: Ints
    target: Ints
    probability: Floats
    action_names: Sequence[str]
    action: Ints
    labels: Mapping[str, Callable[[], Flags]]
    rewards: Mapping[str, Callable[["Explicit"], Floats]]
    variables: Variables
    place: Callable[[int], str]
    notes: list[str] = field(default_factory=list)
    starts: Flags | None = None

    @property
    def size(self) -> int:
        return len(self.choices) - 1

    @property
    def contents(self) -> Contents:
        return Contents(self.name, tuple(self.labels), tuple(self.rewards))

    def initial(self) -> Flags:
        if self.starts is not None:
            return self.starts
        return self.labels[INITIAL]() if INITIAL in self.labels else np.zeros(self.size, bool)

    def total(self, of_state: Floats, of_choice: Floats | float, of_branch: Floats | float) -> Floats:
        """What each branch pays: the reward of the state that it leaves, that of its choice, and its own."""
        count = np.diff(self.choices)
        if (flagged := (count == 0) & (of_state != 0)).any():
            state = int(flagged.argmax())
            raise ModelError(
                f"{self.name}: state {state} has a reward but no transitions, and a reward is paid on leaving; "
                "give it a transition, or pay it once with terminal_value"
            )
        return self.by_branch(np.repeat(of_state, count) + of_choice) + of_branch

    def by_branch(self, values: NDArray[Any]) -> NDArray[Any]:
        """Spread values by choice over its branches."""
        return np.repeat(values, np.diff(self.branches))


def check_counts(name: str, states: int, branches: int = 0, variables: int = 0) -> None:
    """Refuse a file whose counts are over the limits, before any memory is taken for it."""
    if not 0 < states <= MAX_STATES:
        raise ModelError(f"{name} has {states:,} states; the limit is {MAX_STATES:,}, and a model needs one")
    check_size(branches)
    fits(f"{name}, with {variables:,} variables,", 16.0 * states * variables, MAX_MEMORY, "export it without them")


def check_listed(name: str, states: int, branches: int) -> None:
    """Refuse a number of states that so few branches could not name."""
    if states > 2 * branches + MOST_UNLISTED:
        raise ModelError(f"{name} is damaged: its counts say {states:,} states, for only {branches:,} transitions")


def flags_at(size: int, states: Ints) -> Flags:
    flags = np.zeros(size, bool)
    flags[states] = True
    return flags


def to_rows(model: Explicit, structure: str | None, notes: list[str]) -> Rows:
    """The outcomes under one reward structure, or at a cost of 1 a step."""
    owner = owners(model.choices)
    if (flagged := np.diff(model.branches) == 0).any():
        choice = int(flagged.argmax())
        position = choice - model.choices[owner[choice]]
        raise ModelError(f"{model.name}: choice {position} of state {owner[choice]} has no transitions")
    if (flagged := (model.target < 0) | (model.target >= model.size)).any():
        branch = int(flagged.argmax())
        raise ModelError(f"{model.place(branch)}: the target is not among the {model.size:,} states")
    reward = np.ones(len(model.target)) if structure is None else model.rewards[structure](model)
    state, probability = model.by_branch(owner), model.probability
    if model.chain:
        actions: tuple[Label, ...] = (ONLY_ACTION,)
        action, probability = np.zeros(len(state), np.int64), probability / np.diff(model.choices)[state]
    else:
        actions, action = _actions(model, owner)
        action = model.by_branch(action)
    rows = Rows(_states(model, notes), actions, state, action, model.target, probability, reward, model.place)
    return without_remainders(rows)


def _states(model: Explicit, notes: list[str]) -> tuple[Label, ...]:
    """The values of the variables, where they tell the states apart. A lone variable needs no tuple."""
    names = ", ".join(printable(name) for name, _ in model.variables)
    if model.variables:
        labels: list[Label] = []
        for first in range(0, model.size, _BLOCK):
            columns = [values[first : first + _BLOCK].tolist() for _, values in model.variables]
            labels += columns[0] if len(columns) == 1 else zip(*columns, strict=True)
        if len(set(labels)) == model.size:
            notes.append(f"states are ({names})" if len(model.variables) > 1 else f"states are values of {names}")
            return tuple(labels)
        notes.append(f"states are numbered, since some have the same values of {names}")
    return tuple(range(model.size))


def _actions(model: Explicit, owner: Ints) -> tuple[tuple[Label, ...], Ints]:
    """The action labels, and each choice's place among them.

    A choice goes by its name; with none, by its place in the state; and by both if the state repeats the name.
    """
    names = list(dict.fromkeys(["", *model.action_names]))
    index = {name: i for i, name in enumerate(names)}
    name = np.array([index[name] for name in model.action_names], np.int64)[model.action]
    position = np.arange(len(owner)) - model.choices[owner]
    _, group, count = np.unique(owner * len(names) + name, return_inverse=True, return_counts=True)
    base = int(position.max(initial=0)) + 2
    keys, action = np.unique(
        name * base + np.where((name == 0) | (count[group] > 1), position + 1, 0), return_inverse=True
    )
    pairs = (divmod(key, base) for key in keys.tolist())
    return tuple(names[n] if not k else (names[n], k - 1) if n else k - 1 for n, k in pairs), action
