"""Rewards as whole costs of at least 0, so that a budget only falls, and by whole units.

A step after which nothing more can be paid may itself pay more than 0. Every episode has one such step, so the most
that any pays is taken from them all, and given back as a `prize`: the return is ``unit * (prize - total cost)``.
"""

from typing import NamedTuple

from cvarlp.model._model import Model
from cvarlp.support._types import Flags, Floats


class Costs(NamedTuple):
    """A model's rewards as whole costs.

    `prize`, and by outcome the `cost`, are whole numbers of units. Rewards are within `SAME_REWARD` of those. By state,
    `ended` says that nothing more can be paid.
    """

    unit: float
    prize: float
    cost: Floats
    ended: Flags


def find_costs(model: Model) -> Costs | None:
    """The model's rewards as whole costs. None if they have no common unit, or if a step before the last can gain."""
    if not model.gains_only_at_the_end or (unit := model.reward_unit) is None:
        return None
    table, ended = model.table, model.ended
    ending = ended[table.successor] & ~ended[table.pair_state[table.outcome_pair]]
    whole = unit.multiples(table.reward)
    prize = float(whole.max(initial=0.0))
    return Costs(unit.size, prize, prize * ending - whole + 0.0, ended)
