"""The settings in the rows above the header of a table that `write` made, or in the keys of a JSON object."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from cvarlp.model._counts import checked_prior
from cvarlp.model._rows import Titles, checked_titles
from cvarlp.readers.tables._raw_table import Numbered, blank, is_comment, trimmed
from cvarlp.readers.tables._values import read_label, read_number
from cvarlp.support._arguments import show
from cvarlp.support._csv import cell as as_cell
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label

# Version 2 adds goals and terminal values, version 3 steps and quantities, and version 4 counts and titles.
FORMATS = "cvarlp-table 1", "cvarlp-table 2", "cvarlp-table 3", "cvarlp-table 4"


def is_written(above: Sequence[Numbered]) -> bool:
    """Whether these rows above a header are those of `write`."""
    formats = [cells[0] for key, cells in _keyed(above) if key == "format" and cells]
    if not formats or not str(formats[0]).startswith("cvarlp-table"):
        return False
    if formats[0] not in FORMATS:
        raise ModelError(f"the table's format is {show(formats[0])}; it needs a later cvarlp")
    return True


def has_further_columns(above: Sequence[Numbered]) -> bool:
    """Whether a written table's version has columns for the step and for quantities."""
    return any(key == "format" and any(name in cells for name in FORMATS[2:]) for key, cells in _keyed(above))


def quantity_title(name: str) -> str:
    """The title of a quantity's column in a written table. It is neither that of another role nor a formula."""
    return f"quantity {as_cell(name)}"


def written_quantities(titles: Iterable[Any]) -> dict[str, str]:
    """By name, the title of each quantity's column in a written table."""
    titles = [title for title in titles if isinstance(title, str) and title.startswith("quantity ")]
    return {str(read_label(title.removeprefix("quantity "), True, True)): title for title in titles}


def written_origin(above: Sequence[Numbered], textual: bool) -> tuple[float | None, Titles]:
    """The prior and the titles of a written table."""
    prior, titles = None, dict[str, Any]()
    for key, cells in _keyed(above):
        try:
            if key == "prior":
                prior = checked_prior(read_number([*cells, None][0]))
            elif key == "title":
                role, title = [*cells, None, None][:2]
                titles[str(role)] = read_label(title, textual, True)
        except ModelError as error:
            raise ModelError(f"above the table's header, the {key} {error}") from None
    return prior, checked_titles(titles)


def has_terminal_values(above: Sequence[Numbered]) -> bool:
    return any(key == "terminal_value" for key, _ in _keyed(above))


def stated(above: Sequence[Numbered], label: Callable[[Any], Label]) -> tuple[dict[str, Any], list[Label]]:
    """The settings and the terminal states, in the form that `write` gives them."""
    settings: dict[str, Any] = {}
    terminal = []
    for key, cells in _keyed(above):
        first, second = [*cells, None, None][:2]
        try:
            if key in ("discount", "horizon", "sense"):
                value = read_number(first) if key == "discount" else read_label(first)
                if settings.setdefault(key, value) != value:
                    raise ModelError("is given twice")
            elif key == "terminal":
                terminal.append(label(first))
            elif key == "goal":
                settings.setdefault(key, []).append(label(first))
            elif key in ("start", "terminal_value"):
                if label(first) in settings.setdefault(key, {}):
                    raise ModelError(f"of {show(label(first))} is given twice")
                settings[key][label(first)] = 1.0 if key == "start" and blank(second) else read_number(second)
        except (ModelError, RecursionError) as error:
            raise ModelError(f"above the table's header, the {key} {error}") from None
    return settings, terminal


def _keyed(above: Sequence[Numbered]) -> Iterator[tuple[str, Sequence[Any]]]:
    """The key and the other cells of each row such as ``# discount,0.9``."""
    for _, cells in above:
        if is_comment(cells):
            # The table may have been given another delimiter by a tool that leaves comments as they are.
            if len(trimmed(cells)) == 1 and (found := re.fullmatch(r"# \w+([,\t;]).*", cells[0])):
                cells = next(csv.reader([cells[0]], delimiter=found[1]))
            yield cells[0].strip()[1:].strip().casefold(), cells[1:]
