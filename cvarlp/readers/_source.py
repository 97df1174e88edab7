"""What a file holds, before the user's settings complete it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from cvarlp.model._mdp import MDP, build_mdp
from cvarlp.model._rows import Rows
from cvarlp.support._errors import ModelError


@dataclass(frozen=True)
class Source:
    """Outcomes, the settings that their file states, and notes on how it was read.

    `beside` gives, for a setting, the name of a neighbouring file that may hold it, and a function that reads it.
    """

    rows: Rows
    settings: dict[str, Any]
    notes: list[str]
    beside: Mapping[str, tuple[str, Callable[[], Any]]] = field(default_factory=dict)

    def complete(self, **given: Any) -> dict[str, Any]:
        """The settings: those given, then the file's own, then those of the files beside it."""
        if given.get("sense") == "reward" and self.settings["sense"] == "cost":
            raise ModelError("the table has a cost column, but sense is 'reward'; map it with columns")
        settings = dict.fromkeys(("discount", "start", "horizon")) | self.settings
        settings |= {name: value for name, value in given.items() if value is not None}
        for name, (file, parse) in self.beside.items():
            if settings[name] is None:
                settings[name] = parse()
                if settings[name] is not None:
                    self.notes.append(f"{name} taken from {file}")
        return settings

    def build(self, settings: Mapping[str, Any]) -> MDP:
        return build_mdp(self.rows, notes=tuple(self.notes), **settings)
