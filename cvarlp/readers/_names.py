"""The names that columns, fields and axes may have, and putting the fields of a row in order by those names."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

from cvarlp.support._arguments import show_some
from cvarlp.support._errors import ModelError

NAMES = {
    "state": ("state", "idstatefrom", "statefrom", "fromstate"),
    "action": ("action", "idaction"),
    "next_state": ("nextstate", "idstateto", "stateto", "tostate", "state'"),
    "probability": ("probability", "prob"),
    "reward": ("reward",),
    "cost": ("cost",),
    "idoutcome": ("idoutcome",),
}
# Too loose to pick a column from many, but plain enough to show the order of a few fields or axes.
_LOOSE = {
    "state": ("s", "from", "states", "obs", "observation"),
    "action": ("a", "actions"),
    "next_state": ("to", "s'", "next", "nextstates", "newstate", "snext", "nexts", "nextobs", "nextobservation"),
    "probability": ("p", "probabilities"),
    "reward": ("r", "rewards"),
    "cost": ("costs",),
    "terminated": ("terminated", "done", "terminal", "dones", "terminals"),
    "truncated": ("truncated", "timeout"),
}
_ROLES = {name: role for names in (NAMES, _LOOSE) for role in names for name in names[role]}


def normal(name: Any) -> str:
    """A name without its case, spacing and quotes. A prime, as in s', is kept."""
    text = str(name).casefold()
    primed = ("'" in text or not text.isascii()) and re.fullmatch(r"[^']*\w['\u2019\u2032][\s\"]*", text)
    return re.sub(r"[\s_.#'\"\ufeff\u2019\u2032-]", "", text) + ("'" if primed else "")


def role_of(name: Any) -> str | None:
    """The role that a name suggests, such as "state" or "cost", or None."""
    return _ROLES.get(normal(name))


def in_order(
    rows: Iterable[Any], roles: Sequence[str], on_cost: Callable[[], None], further: Sequence[str] = ()
) -> Iterator[Any]:
    """Put the values of named tuples, records and dicts in the order of `roles`. Other rows pass as they are.

    A cost takes the place of a reward, and `on_cost` is called for the first. The `further` fields come last, and go
    by their very names.
    """
    roles = [*roles, *(f"field {name}" for name in further)]
    wanted = ", ".join(role.removeprefix("field ") for role in roles)

    @cache
    def places(names: tuple[Any, ...]) -> list[int] | None:
        found = [f"field {name}" if name in further else role_of(name) for name in names]
        if "cost" in found and "reward" not in found:
            found[found.index("cost")] = "reward"
            on_cost()
        if all(found.count(role) == 1 for role in roles):
            return [found.index(role) for role in roles]
        if any(role not in (None, due) for role, due in zip(found, roles, strict=False)):
            raise ModelError(f"the rows' fields are {show_some(names)}, but should be {wanted}")
        return None

    for row in rows:
        if type(row) in (tuple, list) or (names := _fields(row)) is None:
            yield row
        else:
            values, order = list(row.values() if isinstance(row, Mapping) else row), places(names)
            if order is None and isinstance(row, Mapping):
                raise ModelError(f"the rows' keys are {show_some(names)}, but should be {wanted}")
            yield values if order is None else [values[i] for i in order]


def _fields(row: Any) -> tuple[Any, ...] | None:
    if hasattr(row, "keys"):
        return tuple(row.keys())
    return getattr(row, "_fields", None) or getattr(getattr(row, "dtype", None), "names", None)
