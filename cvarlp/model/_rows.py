"""The outcomes as a reader hands them over, before any check."""

from collections.abc import Callable
from dataclasses import dataclass

from cvarlp.support._arguments import show
from cvarlp.support._types import Floats, Ints, Label


@dataclass(frozen=True)
class Rows:
    """Outcomes as a source gave them: numbered, and not yet checked. `place` locates a row for errors.

    `doubt` is what the reader would ask if several distributions seemed to have run into one.
    """

    states: tuple[Label, ...]
    actions: tuple[Label, ...]
    state: Ints
    action: Ints
    successor: Ints
    probability: Floats
    reward: Floats
    place: Callable[[int], str] | None = None
    doubt: str = ""

    def describe(self, row: int) -> str:
        pair = f"state {show(self.states[self.state[row]])}, action {show(self.actions[self.action[row]])}"
        return pair if self.place is None else f"{self.place(int(row))}: {pair}"
