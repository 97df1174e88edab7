"""Models from tables, wherever they are held."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvarlp.model._counts import checked_prior, estimated
from cvarlp.model._labels import index_of
from cvarlp.model._mdp import as_function
from cvarlp.model._quantities import quantity_names, weighted
from cvarlp.model._remainders import without_remainders
from cvarlp.model._rows import Rows, Titles
from cvarlp.readers._names import normal
from cvarlp.readers._outcomes import ONLY_ACTION
from cvarlp.readers._source import Source
from cvarlp.readers.tables import _settings
from cvarlp.readers.tables._counted import check_kind, never_left, schema_for, warn_of_similar_labels
from cvarlp.readers.tables._further_columns import stepped, warn_of_numbers
from cvarlp.readers.tables._header import PAYOFFS, Schema, outcome_schema, own_title, quantity_role
from cvarlp.readers.tables._nearby_settings import table_source
from cvarlp.readers.tables._page_selection import Chosen, choose_outcomes, choose_rewards
from cvarlp.readers.tables._pages import open_pages
from cvarlp.readers.tables._raw_table import Column, Page, RawTable, blank
from cvarlp.readers.tables._records import plain_cell
from cvarlp.readers.tables._rewards import joined
from cvarlp.readers.tables._suspect_labels import TOTALS, says_total, warn_of_columns, warn_of_labels
from cvarlp.readers.tables._values import read_label, read_labels, read_numbers
from cvarlp.support._arguments import is_number, number, show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Floats, Label


def open_table(
    source: Any,
    rewards: Any,
    quantities: Sequence[str] | None,
    weights: Mapping[str, float] | None,
    encoding: str | None,
    paid_at_end: bool,
    *,
    columns: Mapping[str, str] | None,
    idoutcome: Label,
    sheet: str | Sequence[str] | None,
    observed: bool | None,
    prior: float | None,
) -> Source:
    """Read a table, with the arguments of `read`. A model that is `paid_at_end`, by terminal values, needs no rewards.

    A table is called `written` if `write` made it. Its labels are then escaped, and its settings are above its header.
    """
    schema, prior = outcome_schema(columns), checked_prior(prior)
    notes: list[str] = []
    pages = open_pages(source, encoding, notes)
    rewards = _number_or_name(rewards, pages)
    if weights is not None and schema.typed.keys() & PAYOFFS:
        raise ModelError("weights make the reward, so columns must not name one")
    schema = schema_for(pages, schema, sheet, bool(observed))
    schema, names, payoff = _with_further(schema, pages[0], quantity_names(quantities, weights), weights, rewards)
    chosen = choose_outcomes(pages, schema, sheet, rewards, partial(open_pages, encoding=encoding, notes=notes), notes)

    _refuse_totals(chosen.table)
    table, written = _one_model(chosen.table, idoutcome), _settings.is_written(chosen.above)
    unread = [name for name in table.unread if not (written and name in PAYOFFS)]
    unread = warn_of_columns(chosen.page.name, unread)
    if payoff is not None and table.columns.keys().isdisjoint(PAYOFFS):
        table.columns[payoff[0]] = table.columns[quantity_role(payoff[1])]
    check_kind(chosen.page.name, table, bool(observed), prior)
    rows, count = _rows(table, written, names)
    if rows.step_column[1]:
        notes.append(f"step 0 is {rows.step_column[0]} {rows.step_column[1]}")

    paying = table  # The table whose column says whether the numbers are rewards or costs.
    if weights is not None:
        rows = weighted(rows, weights)
    elif not table.columns.keys().isdisjoint(PAYOFFS):
        if rewards is not None:
            raise ModelError(f"{chosen.page.name} has rewards or costs of its own, so it takes no second table of them")
    elif is_number(rewards):
        rows = replace(rows, reward=np.full(len(rows.state), number("rewards", rewards)))
    else:
        is_chain, optional = "action" not in table.columns, paid_at_end or _settings.has_terminal_values(chosen.above)
        if found := choose_rewards(chosen, schema, rows.states, () if is_chain else rows.actions, optional):
            name, paying = found
            paying = _one_model(paying, idoutcome) if "idoutcome" in paying.columns else paying
            rows = joined(rows, paying, name, is_chain)
            if rewards is None:
                notes.append(f"{'cost' if 'cost' in paying.columns else 'reward'}s taken from {name}")
        else:
            notes.append("only the terminal values are paid")
    warn_of_numbers(chosen.page, schema, unread)

    titles = _titles(chosen.table, paying, rows)
    if written:
        own_prior, titles = _settings.written_origin(chosen.above, chosen.table.textual)
        prior = own_prior if prior is None else prior
    if count is not None:
        rows = estimated(rows, count, prior, merge=not written)
        notes += [] if written else never_left(rows)
    rows = replace(rows, titles=titles)

    stated = written or bool(chosen.page.above)
    rows, settings = _stated_settings(rows, chosen, written) if stated else (rows, {})
    if "cost" in paying.columns and settings.get("sense") == "reward":
        raise ModelError("the table has a cost column, but gives its sense as 'reward'")
    settings.setdefault("sense", "cost" if "cost" in paying.columns else "reward")
    return table_source(rows, settings, notes, source, chosen, stated)


def _stated_settings(rows: Rows, chosen: Chosen, written: bool) -> tuple[Rows, dict[str, Any]]:
    """The rows with any terminal states that only the settings name, and those settings."""
    known = set(rows.states)

    def label(cell: Any) -> Label:
        own = read_label(cell, chosen.table.textual, written)
        return own if written or own in known or read_label(cell) not in known else read_label(cell)

    settings, terminal = _settings.stated(chosen.above, label)
    if terminal:
        rows = replace(rows, states=tuple(index_of([*rows.states, *terminal])))
    if written and known.union(terminal).issuperset(values := settings.get("terminal_value", {})):
        settings["terminal_value"] = as_function(values)  # A model may hold values for a later horizon.
    return rows, settings


def _refuse_totals(table: RawTable) -> None:
    """Refuse a last row that has numbers but lacks a state or a next state, and has no label but a word for a sum."""
    if not table.length:
        return
    last = {
        role: plain_cell(column.values[column.codes[-1]] if isinstance(column, Column) else column[-1])
        for role, column in table.columns.items()
    }
    labels = [last.pop(role, None) for role in ("state", "action", "next_state")]
    empty = [blank(cell) if table.textual else cell is None for cell in labels]  # In a frame, "" is a label.
    unlabelled = (empty[0] or empty[2]) and all(
        gap or says_total(cell) for gap, cell in zip(empty, labels, strict=True)
    )
    if unlabelled and not all(map(blank, last.values())):
        raise ModelError(f"{table.place(table.length - 1)} {TOTALS}")


def _with_further(
    schema: Schema, first: Page, names: Sequence[str], weights: Any, rewards: Any
) -> tuple[Schema, list[str], tuple[str, str] | None]:
    """The schema with the quantities' columns, and all their names. A written table brings its own, and its step.

    Also the role and the name of the quantity that is the payoff too, if the table has no other.
    """
    titles, header = {name: name for name in names}, first.header(schema)
    if _settings.has_further_columns(header.above):
        titles = (own := _settings.written_quantities(header.cells)) | titles | own
        if "step" in header.cells and "step" not in schema.names:
            schema = schema.with_column("step", "step")
    payoffs = [(role, name) for name in titles for role in schema.hits([titles[name]]) if role in PAYOFFS]
    for name, title in titles.items():
        if not any(normal(title) in schema.names[role] for role in schema.typed.keys() & PAYOFFS):
            schema = schema.with_column(quantity_role(name), title)
    alone = len(payoffs) == 1 and weights is None and rewards is None
    return schema if weights is None else schema.without_payoff(), list(titles), payoffs[0] if alone else None


def _number_or_name(rewards: Any, pages: list[Page]) -> Any:
    """Text, as from the command line, is a number if it reads as one and names no sheet or file."""
    if isinstance(rewards, str) and not os.path.exists(rewards) and all(rewards != page.stem for page in pages):
        with suppress(ValueError):
            return float(rewards)
    return rewards


def _titles(table: RawTable, paying: RawTable, rows: Rows) -> Titles:
    """The own names of the columns of a `table`. That of the reward or cost comes from the `paying` one."""
    state, action = (own_title(role, table.names.get(role)) for role in ("state", "action"))
    payoff = "".join(own_title(role, paying.names.get(role)) for role in PAYOFFS)
    step, first = rows.step_column
    return Titles(state, action, payoff, own_title("step", step) if not first else step, first)


def _rows(table: RawTable, written: bool, quantities: Sequence[str]) -> tuple[Rows, Floats | None]:
    """The outcomes of a table, and their counts if it has no probabilities.

    With counts each probability is 1 for now, and with no column of rewards each reward is 0.
    """
    # A quantity with no column of its own is the one that was mapped as the payoff.
    paid = [*table.columns.keys() & PAYOFFS]
    roles = [role if (role := quantity_role(name)) in table.columns else paid[0] for name in quantities]
    weighing = [role for role in ("probability", "count") if role in table.columns]
    numbers, ones = read_numbers(table, [*weighing, *roles, *paid]), np.ones(table.length)
    weight = numbers.pop(0) if weighing else ones
    probability, count = (weight, None) if "probability" in weighing else (ones, weight)
    amounts, payoff = dict(zip(quantities, numbers, strict=False)), numbers[len(roles) :]
    if "%" in str(table.names.get("probability")) and len(probability) and probability.max() > 1:
        probability = probability / 100
    states, (state, successor) = read_labels(table, ["state", "next_state"], written)
    if "action" in table.columns:
        actions, (action,) = read_labels(table, ["action"], written)
        hint = f"do the rows differ in {show_some(table.unread, 3)}, which is not read?" if table.unread else ""
    else:
        actions, action = (ONLY_ACTION,), np.zeros(len(state), np.int64)
        hint = "no column is called action, so the table is read as a chain"
        if table.unread:
            hint += f"; if it is among {show_some(table.unread)}, map it with columns"
    reward = payoff[0] if payoff else np.zeros(len(state))
    rows = Rows(states, actions, state, action, successor, probability, reward, table.place, hint, amounts)
    rows = stepped(rows, table)
    if written:
        # A label that `write` would have escaped was put there later.
        cells = [cell for role in ("state", "action", "next_state") for cell in _texts(table, role)]
        later = {cell.strip() for cell in cells if table.textual and not re.match(r"\s*(\w|'|-\d)", cell)}
        warn_of_labels(rows, lambda label: label not in later)
        return rows, count
    warn_of_labels(rows)
    if count is not None:
        warn_of_similar_labels(rows)
    return without_remainders(rows), count


def _texts(table: RawTable, role: str) -> list[str]:
    column = table.columns.get(role)
    return [value for value in column.values if isinstance(value, str)] if isinstance(column, Column) else []


def _one_model(table: RawTable, chosen: Label) -> RawTable:
    """The rows of the `chosen` model, in a table whose idoutcome column may hold several."""
    if "idoutcome" not in table.columns:
        if chosen is not None:
            raise ModelError(f"the table has no idoutcome column in which to find {show(chosen)}")
        return table
    labels, (model,) = read_labels(table, ["idoutcome"], False)
    if chosen is None and len(labels) <= 1:
        return table
    if chosen not in labels:
        raise ModelError(f"the idoutcome column holds the models {show_some(labels)}; choose one with idoutcome")
    return table.only(np.flatnonzero(model == labels.index(chosen)))
