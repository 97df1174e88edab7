"""Tables that hold counts, or one row for each observation, in place of probabilities."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvarlp.model._labels import looks
from cvarlp.model._rows import Rows
from cvarlp.readers._names import normal
from cvarlp.readers.tables._bare_matrix import find_bare_matrix
from cvarlp.readers.tables._header import Schema
from cvarlp.readers.tables._matrix import find_matrix
from cvarlp.readers.tables._raw_table import Page, RawTable
from cvarlp.support._arguments import show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label
from cvarlp.support._warn import warn

_COUNT = "count", "counts"


def schema_for(pages: Sequence[Page], schema: Schema, sheet: Any, observed: bool) -> Schema:
    """The schema by which the outcomes are found. A count stands in only where there is no probability."""
    if observed and schema.typed.keys() & {"count", "probability"}:
        raise ModelError("with observed each row is one observation, so columns must not name a count or a probability")
    required = [group for group in schema.required if "probability" not in group]
    if "count" in schema.typed:
        names, spare = (dict(own) | {"probability": ()} for own in (schema.names, schema.spare))
        return replace(schema, names=names, spare=spare, required=[*required, ["count"]])
    free = [name for name in _COUNT if name not in map(normal, schema.typed.values())]
    counting = replace(schema, names={**schema.names, "count": free}, required=[*required, ["count"]])
    if observed:
        return replace(counting, required=required)
    offered = [page for page in pages if sheet in (None, page.title, page.stem)]
    if any(not page.header(schema).missing for page in offered):
        return schema
    others = [page for page in offered if page.header(counting).missing]
    if len(others) == len(offered) or any(find_matrix(p, schema) or find_bare_matrix(p, schema) for p in others):
        return schema
    return counting


def check_kind(name: str, table: RawTable, observed: bool, prior: float | None) -> None:
    """Refuse `observed` and `prior` for a table that they do not fit."""
    role = next((role for role in ("probability", "count") if role in table.columns), None)
    if observed and role:
        column = f"the column {show(table.names[role])}" if role in table.names else "probabilities"
        raise ModelError(f"{name} has {column}, so its rows are not single observations; leave out observed")
    if prior is not None and "probability" in table.columns:
        raise ModelError(f"{name} has probabilities, and a prior is added to counts; give counts, or leave it out")


def warn_of_similar_labels(rows: Rows) -> None:
    """Warn of two labels that may be one. Probabilities would show such a slip by their sum, but counts cannot."""
    assert rows.place is not None
    for kind, labels in ("state", rows.states), ("action", rows.actions):
        first: dict[str, Label] = {}
        for code, label in enumerate(labels):
            if isinstance(label, str) and (twin := first.setdefault(looks(label).rstrip("."), label)) != label:
                used = rows.action == code if kind == "action" else (rows.state == code) | (rows.successor == code)
                problem = f"{show(label)} is counted apart from {show(twin)}; if they are one {kind}, spell them alike"
                warn(f"{rows.place(int(used.argmax()))}: the {kind} {problem}")
                return


def never_left(rows: Rows) -> list[str]:
    """A note on the states with no rows. In a record they may only be where the observations stopped."""
    unseen = [rows.states[s] for s in np.flatnonzero(np.bincount(rows.state, minlength=len(rows.states)) == 0)]
    return [f"no row leaves {show_some(unseen)}, so an episode ends there"] if unseen else []
