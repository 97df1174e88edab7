"""Which of a source's pages holds the outcomes, and which the rewards."""

import os
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

from cvarlp.readers._names import NAMES, normal
from cvarlp.readers.tables._bare_matrix import find_bare_matrix
from cvarlp.readers.tables._further_columns import warn_of_numbers, with_step_column
from cvarlp.readers.tables._header import MOST_TITLE_ROWS, PAYOFFS, Schema, outcome_schema
from cvarlp.readers.tables._matrix import Matrix, find_matrix, key, transitions
from cvarlp.readers.tables._pages import stem
from cvarlp.readers.tables._raw_table import Numbered, Page, RawTable
from cvarlp.readers.tables._rewards import holds_terminal_values, mapping_page, payoff_named, wide_table
from cvarlp.readers.tables._suspect_labels import refuse_unmapped_action, warn_of_columns
from cvarlp.readers.tables._values import read_labels
from cvarlp.support._arguments import is_number, show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label


class Chosen(NamedTuple):
    """The table of outcomes with its page and the rows above it, the other pages, and the user's own `rewards`."""

    table: RawTable
    page: Page
    above: list[Numbered]
    others: list[Page]
    rewards: Any
    # The pages that `rewards` names, unless it is a dict of the rewards themselves.
    second: list[Page] | None


def choose_outcomes(
    pages: list[Page], schema: Schema, sheet: Any, rewards: Any, opener: Callable[[Any], list[Page]], notes: list[str]
) -> Chosen:
    """Find the outcomes among the pages, as a table or else as matrices. `opener` opens the source of `rewards`."""
    second = _pages_of_rewards(pages, schema, rewards, opener)
    listed = isinstance(sheet, list | tuple)
    free = [page for page in pages if page not in (second or ())] or pages
    offered = free if sheet is None else [titled(pages, title) for title in (sheet if listed else [sheet])]
    if not offered:
        raise ModelError("sheet is an empty list")
    tables = [] if listed else [page for page in offered if not page.header(schema).missing]
    # A chain, or transitions alone, give way to a whole model.
    whole = [page for page in tables if _is_whole(schema.hits(page.header(schema).cells))]
    if tables := whole or tables:
        one_of(tables, "a model", "choose one with sheet")
        taken, above, table = tables, tables[0].header(schema).above, tables[0].table(schema)
        if "action" not in table.columns:
            refuse_unmapped_action(tables[0].name, table.unread)
        table = with_step_column(tables[0], schema, table)
    else:
        if any(role not in NAMES for role, *_ in schema.required):
            # A matrix has no place for a step or a quantity, so their columns are reported as missing.
            min(offered, key=lambda page: page.header(schema).missing).table(schema)
        unpaid = [page for page in offered if not payoff_named(page.stem) or len(offered) == 1 or listed]
        matrices = [matrix for page in unpaid if (matrix := _matrix_on(page, schema))]
        if not matrices:
            min(offered, key=lambda page: page.header(schema).missing).table(schema.with_payoff())
        taken, above = [matrix.page for matrix in matrices], matrices[0].above
        if listed and len(taken) < len(offered):
            raise ModelError(f"{next(p for p in offered if p not in taken).name} is not a labelled square matrix")
        titles = [page.stem for page in taken]
        others = [page for page in pages if page not in taken]
        by_title = listed or (len(taken) > 1 and _are_actions(titles, second or others, schema))
        if not by_title:
            one_of(taken, "a matrix", "choose one with sheet, or give sheet a list of those that are actions")
        if any(matrix.bare for matrix in matrices):
            notes.append("the rows are taken to be in the order of the columns")
        table = transitions(matrices, titles if by_title else None)
    return Chosen(table, taken[0], above, [page for page in pages if page not in taken], rewards, second)


def choose_rewards(
    chosen: Chosen, schema: Schema, states: Sequence[Label], actions: Sequence[Label], optional: bool
) -> tuple[str, RawTable] | None:
    """The name and the content of the table of rewards. A chain has no `actions`.

    Where rewards are `optional` the result may be None, but only if no column or page could be meant to hold them.
    """
    given, of_rewards = chosen.rewards, schema.of_rewards()
    if given is not None and chosen.second is None:
        return "rewards", mapping_page(given, states).table(outcome_schema(None).of_rewards())
    offered = chosen.second or [page for page in chosen.others if not holds_terminal_values(page)]
    tables = [page for page in offered if not page.header(of_rewards).missing]
    if given is None:
        tables = [page for page in tables if payoff_named(page.stem) or _has_no_other_column(page, of_rewards)]
    if tables:
        one_of(tables, "rewards", "choose one with rewards")
        table = tables[0].table(of_rewards)
        if "step" in chosen.table.columns and normal(chosen.table.names["step"]) in map(normal, table.unread):
            raise ModelError(f"{tables[0].name} has rewards by step; put those in a column of the table of outcomes")
        unread = [name for name in table.unread if name not in chosen.table.names.values()]
        warn_of_numbers(tables[0], of_rewards, warn_of_columns(tables[0].name, unread))
        return tables[0].name, table
    wide = {}
    for page in offered if given is not None and len(offered) == 1 else [p for p in offered if payoff_named(p.stem)]:
        title = page.stem or (stem(os.fspath(given)) if isinstance(given, str | os.PathLike) else "")
        if (found := wide_table(page, of_rewards, states, actions, title)) is not None:
            wide[page] = found
    if wide:
        one_of(list(wide), "rewards", "choose one with rewards")
        return next((page.name, found) for page, found in wide.items())
    if given is not None:
        min(offered, key=lambda page: page.header(of_rewards).missing).table(of_rewards)
    if optional and not chosen.table.unread and not any(payoff_named(page.stem) for page in offered):
        return None
    if not chosen.page.header(schema).missing:
        chosen.page.table(schema.with_payoff())
    raise ModelError(
        f"{chosen.page.name} is a matrix of probabilities with no rewards; "
        "add a reward or cost column beside it, or give a second table or one number as rewards"
    )


def _matrix_on(page: Page, schema: Schema) -> Matrix | None:
    """The matrix whose header comes first. A row of a bare one can pass for the header of another."""
    found = filter(None, (find_matrix(page, schema), find_bare_matrix(page, schema)))
    return min(found, key=lambda matrix: matrix.line, default=None)


def _pages_of_rewards(
    pages: list[Page], schema: Schema, rewards: Any, opener: Callable[[Any], list[Page]]
) -> list[Page] | None:
    """The pages of the second table that `rewards` names. None if it is absent, a number, or the rewards themselves."""
    if rewards is None or is_number(rewards):
        return None
    if isinstance(rewards, str) and (named := [page for page in pages if rewards in (page.title, page.stem)]):
        return named
    if isinstance(rewards, Mapping):
        return opener(rewards) if not schema.of_rewards().missing(rewards) else None
    if hasattr(rewards, "iloc") and rewards.ndim == 1:
        names = [*rewards.index.names, rewards.name if payoff_named(rewards.name) else "reward"]
        named_levels = len(schema.of_rewards().hits(names)) == len(names)
        return opener(rewards.rename(names[-1])) if named_levels else None
    if not (isinstance(rewards, os.PathLike) or hasattr(rewards, "__iter__") or hasattr(rewards, "columns")):
        raise ModelError(
            f"rewards is a number or a second table, as a file, a sheet's name, a frame or a dict, not {show(rewards)}"
        )
    if isinstance(rewards, list | tuple) and not all(
        hasattr(row, "keys") or hasattr(row, "_fields") for row in rewards
    ):
        raise ModelError("rewards needs labels: give {state: reward} or {(state, action): reward}, not a plain list")
    found = opener(rewards)
    if len(found) == 1 and not isinstance(rewards, str | os.PathLike):
        found[0].name = "the table of rewards"
    return found


def _is_whole(roles: Mapping[str, Any]) -> bool:
    return "action" in roles and not roles.keys().isdisjoint(PAYOFFS)


def _has_no_other_column(page: Page, schema: Schema) -> bool:
    """Whether a table has only the columns of `schema`. A sheet of results would have others too."""
    cells = [cell for cell in page.header(schema).cells if normal(cell) not in ("", "none")]
    return len(schema.hits(cells)) == len(cells)


def _are_actions(titles: Sequence[str], pages: Sequence[Page], schema: Schema) -> bool:
    """Whether the titles of several matrices name actions.

    Several matrices may as well be years or scenarios, unless a table of rewards has their titles as actions.
    """
    wanted, of_rewards = set(map(key, titles)), schema.of_rewards()
    for page in pages:
        if page.header(of_rewards).missing:
            head = (set(map(key, cells)) for rows in page.readings() for _, cells in islice(rows, MOST_TITLE_ROWS))
            if any(map(wanted.issubset, head)):
                return True
        else:
            table = page.table(of_rewards)
            if "action" in table.columns and wanted <= set(map(key, read_labels(table, ["action"], False)[0])):
                return True
    return False


def titled(pages: list[Page], title: Any) -> Page:
    """The page that has this title."""
    if not any(page.title for page in pages):
        raise ModelError(f"{pages[0].name} is not a workbook, so it has no sheet {show(title)}")
    found = [page for page in pages if page.title == title] or [page for page in pages if page.stem == title]
    if len(found) != 1:
        raise ModelError(f"{pages[0].file} has no sheet {show(title)}, only {show_some(p.title for p in pages)}")
    return found[0]


def one_of(pages: list[Page], what: str, remedy: str) -> None:
    """Refuse several pages where one is wanted."""
    if len(pages) > 1:
        titles = show_some(page.title for page in pages)
        raise ModelError(f"{pages[0].file} has {what} on each of the sheets {titles}; {remedy}")
