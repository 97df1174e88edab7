"""Named quantities that the outcomes have beside the reward, such as hours or carbon.

Their `amounts` are an array by quantity and outcome, in the user's own sign.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvarlp.model._rows import Rows, group_rows
from cvarlp.model._table import Table
from cvarlp.support import _arguments
from cvarlp.support._arguments import show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._rounding import MAX_REWARD, OUTWARD
from cvarlp.support._types import Floats, Ints

_DIGITS = 14  # Of a weighted sum's terms. What lies below them is the rounding of the products.


def quantity_names(quantities: Any, weights: Any = None) -> tuple[str, ...]:
    """The checked names: those listed, and then the others that have a weight."""
    listed = [] if quantities is None else [quantities] if isinstance(quantities, str) else quantities
    if not isinstance(listed, Iterable) or isinstance(listed, Mapping | set | frozenset):
        raise ModelError(f"quantities must be a list of names, not {show(quantities)}")
    if weights is not None and not (isinstance(weights, Mapping) and weights):
        raise ModelError(f"weights must be a dict such as {{'QALYs': 30000, 'Cost': -1}}, not {show(weights)}")
    names = list(listed)
    names += [name for name in weights or () if name not in names]
    for name in names:
        if not (isinstance(name, str) and name and name == name.strip()):
            raise ModelError(f"the name of a quantity is text with no spaces around it, not {show(name)}")
        if names.count(name) > 1:
            raise ModelError(f"the quantity {show(name)} is listed twice")
    return tuple(map(str.__str__, names))


def find_quantity(name: Any, names: Sequence[str]) -> int:
    """The index of a quantity among a model's `names`."""
    if not isinstance(name, str) or name not in names:
        known = f"the model has {show_some(names)}" if names else "the model has none; name them with quantities"
        raise ModelError(f"unknown quantity {show(name)}; {known}")
    return names.index(name)


def weighted(rows: Rows, weights: Mapping[str, float] | None) -> Rows:
    """The rows with the weighted sum of their quantities as the reward.

    A sum that is a short decimal but for rounding becomes that decimal, so that the rewards keep their common unit.
    """
    if weights is None:
        return rows
    amounts, names = amounts_of(rows), quantity_names(list(rows.quantities), weights)
    terms = [
        _arguments.number(f"the weight of {show(name)}", weights[name], -MAX_REWARD, MAX_REWARD)
        * amounts[find_quantity(name, names[: len(amounts)])]
        for name in weights
    ]
    total, size = np.sum(terms, axis=0), np.abs(terms).sum(axis=0)
    scale = 10.0 ** np.clip(_DIGITS - np.ceil(np.log10(np.maximum(size, 1e-8))), 0, 22)
    short = np.rint(total * scale) / scale
    counts = rows.counts and rows.counts._replace(listed=weighted(rows.counts.listed, weights))
    reward = np.where(np.abs(short - total) <= OUTWARD * size, short, total)
    return replace(rows, reward=reward, counts=counts, titles=rows.titles._replace(payoff=""))


def amounts_of(rows: Rows) -> Floats:
    """The checked amounts, by quantity and row."""
    for name, column in rows.quantities.items():
        if (flagged := ~(np.abs(column) <= MAX_REWARD)).any():
            row = int(flagged.argmax())
            problem = f"the quantity {show(name)} is {show(column[row])}, not a number within ±{MAX_REWARD:g}"
            raise ModelError(f"{rows.describe(row)}: {problem}")
    return np.array(list(rows.quantities.values()), float).reshape(len(rows.quantities), len(rows.state)) + 0.0


def with_amounts(amounts: Floats, successor: Ints, size: int, build: Callable[[Ints], Table]) -> tuple[Table, Floats]:
    """A table of `size` states, and the amounts of its outcomes in the table's order.

    `build` makes the table from a column of successors. It sorts and merges outcomes, and knows nothing of amounts. So
    it is given successors that are tagged with the kind of their amounts, which keeps apart outcomes that differ only
    in a quantity. The tags are taken off afterwards. The loops that `build` adds have no tag, and no amounts.
    """
    if not len(amounts):
        table = build(successor)
        return table, np.empty((0, len(table.reward)))
    first, kind = group_rows(*amounts)
    table = build(size + successor * len(first) + kind)
    added = table.successor < size
    successor, kind = np.divmod(table.successor - size, len(first))
    table = table._replace(successor=np.where(added, table.successor, successor))
    return table, np.where(added, 0.0, amounts[:, first[kind]])
