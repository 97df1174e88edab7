"""The outcomes as a reader hands them over, before any check."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Floats, Ints, Label

EVERY_STEP = -1  # Of a row that holds at each step where its state and action have no rows of their own.
_NAMED = 5  # The further bad rows that one error names.


class Titles(NamedTuple):
    """A table's own names for its columns, where they are not the usual ones; and its own number for step 0."""

    state: str = ""
    action: str = ""
    payoff: str = ""
    step: str = ""
    first_step: int = 0

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value}


def checked_titles(given: Any) -> Titles:
    """The titles that a file holds."""
    kinds = {name: type(default) for name, default in Titles()._asdict().items()}
    if not isinstance(given, Mapping) or any(type(value) is not kinds.get(name) for name, value in given.items()):
        raise ModelError(f"the titles {show(given)} are not those of a table's columns")
    return Titles(**given)


class Counts(NamedTuple):
    """What a model's chances were estimated from: the `listed` outcomes, the `times` each was seen, and the `prior`.

    An outcome with a count of 0 is listed too, though with no prior the model leaves it out.
    """

    listed: "Rows"
    times: Floats
    prior: float | None


@dataclass(frozen=True)
class Rows:
    """Outcomes as a source gave them: numbered, and not yet checked.

    `place` says where a row is in the source, for messages. `hint` ends the error if a pair's probabilities sum to 2 or
    more, which suggests that the reader took several distributions for one. `quantities` has a column for each name.
    `step` says from 0 when each row applies, and `step_column` is the source's name for that, with its own number for
    step 0. The model keeps the `counts` and the `titles` as they are.
    """

    states: tuple[Label, ...]
    actions: tuple[Label, ...]
    state: Ints
    action: Ints
    successor: Ints
    probability: Floats
    reward: Floats
    place: Callable[[int], str] | None = None
    hint: str = ""
    quantities: Mapping[str, Floats] = field(default_factory=dict)
    step: Ints | None = None
    step_column: tuple[str, int] = ("step", 0)
    counts: Counts | None = None
    titles: Titles = field(default_factory=Titles)

    @property
    def source(self) -> Ints:
        """By row, one number for its step and its state."""
        return self.state if self.step is None else (self.step - EVERY_STEP) * len(self.states) + self.state

    @property
    def pair_key(self) -> Ints:
        """By row, a number that is the same for the outcomes of one distribution, and for no others."""
        return self.source * len(self.actions) + self.action

    def only(self, kept: Ints) -> "Rows":
        """The rows at these positions."""
        place = self.place
        return replace(
            self,
            **{name: getattr(self, name)[kept] for name in ("state", "action", "successor", "probability", "reward")},
            quantities={name: column[kept] for name, column in self.quantities.items()},
            step=None if self.step is None else self.step[kept],
            place=place and (lambda row: place(int(kept[row]))),
        )

    def name_step(self, step: int) -> str:
        """A step for a message, with the source's own number for it if that differs."""
        name, first = self.step_column
        return f"step {step} ({name} {first + step})" if first else f"step {step}"

    def describe(self, row: int) -> str:
        """A row for a message: where it is in the source, and its state, action and step."""
        pair = f"state {show(self.states[self.state[row]])}, action {show(self.actions[self.action[row]])}"
        if self.step is not None and self.step[row] != EVERY_STEP:
            pair += f", {self.name_step(int(self.step[row]))}"
        return pair if self.place is None else f"{self.place(int(row))}: {pair}"

    def others(self, wrong: Ints) -> str:
        """The `also_wrong` of these rows, or nothing if the source has no places."""
        return "" if self.place is None else also_wrong(wrong, self.place)


def group_rows(*columns: Ints | Floats) -> tuple[Ints, Ints]:
    """Group the rows that agree in every column. Returns each group's first row, and each row's group.

    The groups are sorted by the first column, then by the second, and so on.
    """
    _, first, group = np.unique(columns[0], return_index=True, return_inverse=True)
    for column in columns[1:]:
        values, rank = np.unique(column, return_inverse=True)
        _, first, group = np.unique(group * len(values) + rank, return_index=True, return_inverse=True)
    return first, group


def also_wrong(wrong: Ints, place: Callable[[int], str]) -> str:
    """The end of an error about the first of some `wrong` rows: where the others are, so that one run shows them."""
    if len(wrong) < 2:
        return ""
    source = place(int(wrong[0])).rpartition(", ")[0] + ", "
    named = [place(row).removeprefix(source) for row in wrong[1 : 1 + _NAMED].tolist()]
    more = len(wrong) - 1 - len(named)
    return f" (also wrong: {'; '.join(dict.fromkeys(named))}{f'; and {more:,} more' if more else ''})"
