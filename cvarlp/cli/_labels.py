"""States as they are typed on the command line."""

import ast
import re
from collections.abc import Collection
from typing import Any

from cvarlp.model._labels import from_json, plain
from cvarlp.readers.tables._values import read_label, read_number
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label

_ITEM = re.compile(r"""("[^"]*"|'[^']*')|([^\s,()\[\]"'][^,()\[\]"']*)""")
_FLAGS = {"true": True, "false": False}


def typed_label(text: str, states: Collection[Label] = ()) -> Label:
    """The first reading that is one of `states`: the text itself, a table's cell, or a tuple such as (0, 5) or 0,5."""
    if text in states:
        return text
    if (cell := _cell(text)) in states:
        return cell
    if text.lower() in _FLAGS and _FLAGS[text.lower()] in states:
        return _FLAGS[text.lower()]
    return _tuple(text) or cell


def typed_values(option: str, what: str, items: list[str], states: Collection[Label]) -> dict[Label, float]:
    """A number by state, from items STATE=NUMBER."""
    values = {}
    for item in items:
        text, equals, value = item.rpartition("=")
        if not equals or (state := typed_label(text, states)) in values:
            raise ModelError(f"each {option} is STATE={what.upper()}, once for each state, not {show(item)}")
        try:
            values[state] = read_number(value, ".")
        except ModelError as error:
            raise ModelError(f"{option} {show(item)}: the {what} {error}") from None
    return values


def typed_start(items: list[str] | None, states: Collection[Label]) -> Any:
    """The start from the items of --start: one state, or several as STATE=PROBABILITY."""
    if items is None:
        return None
    if len(items) == 1 and ("=" not in items[0] or typed_label(items[0], states) in states):
        return typed_label(items[0], states)
    return typed_values("--start", "probability", items, states)


def _cell(text: str) -> Label:
    try:
        return read_label(text, escaped=True)
    except ModelError:
        return text


def _tuple(text: str) -> Label | None:
    """The tuple that the text spells, or None. Words need no quotes, which a shell would take away."""

    def literal(item: re.Match[str]) -> str:
        return item[1] or repr(_FLAGS.get(item[2].strip().lower(), _cell(item[2])))

    try:
        value = ast.literal_eval(_ITEM.sub(literal, text).strip()) if "," in text else None
        return from_json(value) if isinstance(value, list) else plain(value) if isinstance(value, tuple) else None
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None
