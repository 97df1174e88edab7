"""Renumbering a controller of a model with steps: from the nodes of the folded model to steps and states, and back."""

import numpy as np

from cvarlp.model._mdp import MDP, folding_of
from cvarlp.model._table import NO_ACTION
from cvarlp.policy._controller import Controller, Rule
from cvarlp.support._ragged import ranges
from cvarlp.support._types import Ints


def unfolded(mdp: MDP, controller: Controller) -> Controller:
    """The controller by step and state, given one by node. It has no action where the model has no node."""
    if (folding := folding_of(mdp)) is None:
        return controller
    row = np.full(folding.horizon * len(mdp.states), -1)
    deciding = np.flatnonzero(folding.places < len(row))
    row[folding.places[deciding]] = deciding
    return controller._replace(rule=_rows(controller.rule, row), horizon=folding.horizon)


def folded(mdp: MDP, controller: Controller) -> Controller:
    """The controller by node, given one that goes by the user's states and perhaps by step."""
    if (folding := folding_of(mdp)) is None:
        return controller
    row = folding.places if controller.horizon else folding.places % len(mdp.states)
    row = np.where(folding.places < folding.horizon * len(mdp.states), row, -1)
    return controller._replace(rule=_rows(controller.rule, row), horizon=None)


def _rows(rule: Rule, row: Ints) -> Rule:
    """The rule that is made of these rows of another. Row -1 stands for one with no action."""
    count = np.append(np.diff(rule.rows), 1)[row]
    entry = ranges(rule.rows[row], count)
    columns = (np.append(column, none)[entry] for column, none in zip(rule[1:], (-np.inf, NO_ACTION, 1.0), strict=True))
    return Rule(np.append(0, np.cumsum(count)), *columns)
