"""Finding a table's columns by their names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from cvarlp.readers._names import NAMES, normal
from cvarlp.support._arguments import show, show_some
from cvarlp.support._errors import ModelError

MOST_TITLE_ROWS = 100
PAYOFFS = ("reward", "cost")
MAY_BE_EMPTY = ("step", "total_from", "total_to", "chance", "budget_step")  # All but the first are a policy's.
_SPARE = {
    "state": ("from", "s"),
    "action": ("decision", "a"),
    "next_state": ("to", "s'"),
    "probability": ("p",),
    "reward": ("r",),
    "cost": ("c",),
}
_UNIT = re.compile(r"(\([^()]*\)|\[[^\[\]]*\]|(in)?([%$€£¥]|usd|eur|gbp))$")


@dataclass(frozen=True, eq=False)
class Schema:
    """The columns that a kind of table has.

    `names` lists the names that each role's column may have. A table has exactly one role of each group in `required`.
    If no column has one of a role's names, one will do that adds a unit to such a name, or that has a `spare` name. A
    single letter counts as a name only in a table that has a column s'. If several columns match, the one that is spelt
    as the user `typed` it is taken.
    """

    names: Mapping[str, Sequence[str]]
    required: Sequence[Sequence[str]]
    spare: Mapping[str, Sequence[str]] = field(default_factory=dict)
    typed: Mapping[str, str] = field(default_factory=dict)

    def hits(self, cells: Iterable[Any]) -> dict[str, list[int]]:
        """The positions that could hold each role, for the roles that have any."""
        cells = list(cells)
        texts = [normal(cell) for cell in cells]
        exact = {role: [i for i, text in enumerate(texts) if text in names] for role, names in self.names.items()}
        for role, name in self.typed.items():
            exact[role] = [i for i in exact[role] if str(cells[i]).strip() == name] or exact[role]
        taken = {i for found in exact.values() for i in found}
        bare = [(i, _UNIT.sub("", text)) for i, text in enumerate(texts) if i not in taken]
        found, shortest = dict(exact), 1 if "s'" in texts else 2
        for role, names in self.names.items():
            if not any(exact.get(rival) for rival in (PAYOFFS if role in PAYOFFS else [role])):
                spare = [name for name in self.spare.get(role, ()) if len(name) >= shortest]
                found[role] = [i for i, text in bare if text in names or text in spare]
        return {role: places for role, places in found.items() if places}

    def missing(self, cells: Iterable[Any]) -> list[str]:
        """The required roles for which these cells have no name."""
        found = self.hits(cells)
        return [" or ".join(group) for group in self.required if found.keys().isdisjoint(group)]

    def locate(self, place: str, cells: Sequence[Any]) -> dict[str, int]:
        """Each role's position in a header."""
        if missing := self.missing(cells):
            named = show_some(cell for cell in cells if cell not in (None, "")) or "nothing"
            second = ", or give a second table as rewards" if missing == [" or ".join(PAYOFFS)] else ""
            if "probability" in missing:
                second += ". A column of counts can stand in for it; if each row is one observation, pass observed"
            raise ModelError(
                f"{place}: no column for {', '.join(missing)}; the header has {named}. "
                f"Map other names with columns, as in {{'state': 'Stage'}} or --column state=Stage{second}. "
                "Title rows may stand above the header"
            )
        hits = self.hits(cells)
        for group in [PAYOFFS, *([role] for role in hits)]:
            if len(found := [cells[i] for role in group for i in hits.get(role, [])]) > 1:
                raise ModelError(
                    f"{place}: the columns {show_some(found)} could each be the {' or '.join(group)}; "
                    "choose one with columns, or remove the others"
                )
        if len({found[0] for found in hits.values()}) < len(hits):
            raise ModelError(f"{place}: columns gives one column two roles; the header has {show_some(cells)}")
        return {role: found[0] for role, found in hits.items()}

    def with_column(self, role: str, title: str) -> "Schema":
        """The schema that also requires the column of this title, which then has no other role."""

        def others(names: Mapping[str, Sequence[str]]) -> dict[str, Sequence[str]]:
            bare = normal(title), _UNIT.sub("", normal(title))
            return {r: own if r in self.typed else [n for n in own if n not in bare] for r, own in names.items()}

        names = others(self.names) | {role: [normal(title)]}
        return Schema(names, [*self.required, [role]], others(self.spare), {**self.typed, role: title.strip()})

    def without_payoff(self) -> "Schema":
        names, spare = (dict(own) | dict.fromkeys(PAYOFFS, ()) for own in (self.names, self.spare))
        return replace(self, names=names, spare=spare)

    def with_payoff(self) -> "Schema":
        return replace(self, required=[*self.required, PAYOFFS])

    def of_rewards(self) -> "Schema":
        """The schema of a second table, which may use the first one's names or the usual ones."""
        names = {role: own for role, own in self.names.items() if role in NAMES and role != "probability"}
        spare = {role: (*NAMES[role], *self.spare.get(role, ())) for role in ("state", "action", "next_state")}
        spare["state"] += ("idstate",)
        spare |= {payoff: (f"{payoff}s", *self.spare.get(payoff, ())) for payoff in PAYOFFS}
        typed = {role: name for role, name in self.typed.items() if role in names}
        return Schema(names, [["state", "next_state"], PAYOFFS], spare, typed)


INITIAL = Schema({"state": ("idstate", "state"), "probability": NAMES["probability"]}, [["state"], ["probability"]])
PARAMETERS = Schema({"parameter": ("parameter",), "value": ("value",)}, [["parameter"], ["value"]])


def own_title(role: str, cell: Any) -> str:
    """A column's name, if it says more than the role does."""
    usual = (*NAMES.get(role, ()), *_SPARE.get(role, ()), role, f"{role}s", "", "none")
    return "" if normal(cell) in usual else " ".join(str(cell).split())


def quantity_role(name: str) -> str:
    return f"quantity {name!r}"


def outcome_schema(columns: Mapping[str, Any] | None) -> Schema:
    """The schema of a table of outcomes. A chain has no action, and the payoff may be in a second table."""
    columns = {} if columns is None else columns
    if not isinstance(columns, Mapping) or not set(columns) <= {*NAMES, "step", "count"}:
        known = show_some([*NAMES, "step", "count"], 9)
        raise ModelError(f"columns maps any of {known} to the table's own name, not {show(columns)}")
    chosen = {role: normal(name) for role, name in columns.items()}
    typed = {role: str(name).strip() for role, name in columns.items()}
    if len(set(typed.values())) < len(typed) or set(PAYOFFS) <= set(chosen):
        raise ModelError(f"columns gives one column two roles, or both a reward and a cost: {show(columns)}")
    if chosen.keys() >= {"count", "probability"}:
        raise ModelError(f"columns names both a count and a probability: {show(columns)}")
    names = {role: [n for n in names if n not in chosen.values()] for role, names in NAMES.items()}
    if "reward" in chosen or "cost" in chosen:
        names["reward"] = names["cost"] = []
    names |= {role: [name] for role, name in chosen.items()}
    required = ["state", *({"action"} & set(chosen)), "next_state", "probability", *({"step"} & set(chosen))]
    spare = {role: own for role, own in _SPARE.items() if role not in chosen and names[role]}
    return Schema(names, [[role] for role in required], spare, typed)
