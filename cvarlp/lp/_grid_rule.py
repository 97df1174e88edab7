"""A policy's rule as one action for each cell of a grid, and back."""

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._table import owners
from cvarlp.policy._budget import Grid
from cvarlp.policy._controller import Rule
from cvarlp.support._types import Floats, Ints


def actions_by_cell(rule: Rule, grid: Grid) -> Ints:
    """By place and budget index, the action of a rule that is not randomised."""
    width, places = grid.top + 1, len(rule.rows) - 1
    first = np.clip(np.ceil((rule.threshold - grid.origin) / grid.step), 0, width).astype(np.int64)
    count = np.diff(owners(rule.rows) * width + first, append=places * width)
    return np.repeat(rule.action, count).reshape(places, width)


def rule_of_cells(model: Model, grid: Grid, usual: Ints, cells: Ints, actions: Ints, shares: Floats) -> Rule:
    """The rule that draws from `actions` with their `shares` in the rising `cells`, and elsewhere acts as `usual`.

    Cells are numbered as in the flat `usual`, which holds one action by place and budget index.
    """
    width, action = grid.top + 1, usual.ravel().copy()
    action[cells] = actions
    drawn = np.bincount(cells, minlength=len(action)) > 1
    # A cell opens an entry unless it takes the one action of the cell below it.
    opens = np.append(True, (action[1:] != action[:-1]) | drawn[:-1])
    opens[::width] = True
    plain, mixed = np.flatnonzero(opens & ~drawn), drawn[cells]
    cell = np.append(plain, cells[mixed])
    order = np.argsort(cell, kind="stable")
    place, index = np.divmod(cell[order], width)
    return Rule(
        np.searchsorted(place, np.arange(model.layers * model.size + 1)),
        np.where(index > 0, grid.origin + grid.step * (index - 0.5), -np.inf),
        np.append(action[plain], actions[mixed])[order],
        np.append(np.ones(len(plain)), shares[mixed])[order],
    )
