"""What a file holds, before the user's settings complete it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cvarlp.model._mdp import MDP, build_mdp
from cvarlp.model._rows import Rows


@dataclass(frozen=True)
class Source:
    """A file's outcomes, the settings that it states, and notes on how it was read.

    Reading stops here so that the command line can match what was typed to the states, before the model is built.
    """

    rows: Rows
    settings: dict[str, Any]
    notes: list[str]

    def complete(self, **given: Any) -> dict[str, Any]:
        """The settings for `build`: those that are given and not None, and otherwise the file's own."""
        own = dict.fromkeys(("discount", "start", "horizon")) | self.settings
        return own | {name: value for name, value in given.items() if value is not None}

    def build(self, settings: Mapping[str, Any]) -> MDP:
        return build_mdp(self.rows, notes=tuple(self.notes), **settings)
