"""Limits on the mean totals of a model's quantities."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cvarlp.support import _arguments
from cvarlp.support._arguments import printable, show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._rounding import LIMIT_EDGE, MAX_REWARD


class Limit(NamedTuple):
    """The limit ``side * mean <= side * value`` on the model's `quantity` of this place and `name`."""

    name: str
    quantity: int
    side: float
    value: float

    @property
    def level(self) -> float:
        """The most that `side` times the mean may be."""
        return self.side * self.value

    @property
    def eased(self) -> float:
        """The level that counts as meeting the limit, since rounding hides whether one at the very edge is met."""
        return self.level + LIMIT_EDGE * abs(self.level)

    def in_words(self) -> str:
        return f"a mean {printable(self.name)} of at {'most' if self.side > 0 else 'least'} {self.value:.9g}"


def limits_of(names: Sequence[str], mean_at_most: Any, mean_at_least: Any) -> tuple[Limit, ...]:
    """The checked arguments, for a model with quantities of these `names`."""
    limits = []
    for argument, side, given in ("mean_at_most", 1.0, mean_at_most), ("mean_at_least", -1.0, mean_at_least):
        if given is not None and not isinstance(given, Mapping):
            raise ModelError(f"{argument} must be a dict such as {{'co2': 25}}, not {show(given)}")
        for name, value in (given or {}).items():
            if name not in names:
                known = (
                    f"the model has {show_some(names)}" if names else "the model has none; name them with quantities"
                )
                raise ModelError(f"{argument} has the unknown quantity {show(name)}; {known}")
            value = _arguments.number(f"the limit on {show(name)}", value, -MAX_REWARD, MAX_REWARD)
            limits.append(Limit(name, names.index(name), side, value))
    return tuple(limits)


def in_words(limits: Sequence[Limit]) -> str:
    return " and ".join(limit.in_words() for limit in limits)
