"""The nodes that hold curves: the states, and the outcome lists that are worth summing once and keeping.

In a network with sums, each pair of a state has one outcome: an undiscounted step to the node of its
list, which pays the constant by which the pair's rewards differ from the list's. That node has one
pair, with the list's outcomes. Under a horizon every node is there once for each step, and after
the last step come the curves of the utility itself.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._shared_outcomes import split_steps
from cvarlp.model._table import NO_ACTION, Table
from cvarlp.support._jit import inlined, unsigned
from cvarlp.support._rounding import BARRED, LEAST_CURVE_DISCOUNT
from cvarlp.support._types import Flags, Floats, Ints


class Network(NamedTuple):
    """The table of the nodes. It has `size` rows, of which the first are the model's `states`.

    Node ``step * stride + row`` is that row at that step. `premium` weighs the mean: a curve stands for
    ``E min(0, R + z) + premium * E R``. With `whole`, rewards are whole and undiscounted, so only whole budgets count.
    A curve also holds the expected sum of each pair's `bonus`, which is paid apart from the return and the budget.
    A pair that is `barred` pays a huge loss, so that no backup takes it.
    """

    table: Table
    states: int
    size: int
    stride: int
    discount: float
    premium: float
    whole: bool
    bonus: Floats
    has_bonus: bool
    barred: Flags


class Bonus(NamedTuple):
    """What each of a model's pairs pays apart from the return, such as a quantity at a price.

    `best` bounds its greatest expected sum from above, by step and state. `size` bounds the numbers in `by_pair`, and
    those that it was computed from.
    """

    by_pair: Floats
    best: Floats
    size: float


class Terms(NamedTuple):
    """The outcomes of one pair at one node. Outcome t leads to the node ``offset + successor[t]``."""

    successor: Ints
    probability: Floats
    reward: Floats
    offset: int
    discount: float
    premium: float
    bonus: float


def network_of(model: Model, representatives: Ints, premium: float, whole: bool, bonus: Bonus | None = None) -> Network:
    """The network in which each pair shares its representative's outcome list. With none, there are no sums."""
    table = model.table
    if len(representatives):
        pairs = len(representatives)
        table, lists = split_steps(table, representatives, np.arange(pairs), model.size)
        table = table._replace(
            pairs=np.append(table.pairs, pairs + 1 + np.arange(len(lists))),
            action=np.append(table.action, np.full(len(lists), NO_ACTION)),
        )
    size = len(table.pairs) - 1
    stride = size if model.horizon else 0
    # A bonus is paid on the step to a sum, so pairs that differ in it still share their list.
    paid = np.zeros(len(table.action))
    if bonus is not None:
        paid[: len(bonus.by_pair)] = bonus.by_pair
    discount = max(model.discount, LEAST_CURVE_DISCOUNT)
    barred = np.zeros(len(paid), bool)
    return Network(table, model.size, size, stride, discount, premium, whole, paid, bonus is not None, barred)


def without_idling(network: Network, idle: Flags) -> Network:
    """Bar the model's `idle` pairs. Otherwise the curves would have to be finer than their loss.

    Curves rise with the budget, so such a pair keeps ``TU <= U`` at any loss, unless it earns a bonus. With a bonus a
    backup goes on to the knots of the pair with the highest top, so a barred pair's top is lowered too.
    """
    barred = np.pad(idle, (0, len(network.bonus) - len(idle))) & (network.bonus <= 0)
    bonus = np.where(barred & network.has_bonus, -BARRED, network.bonus)
    return network._replace(table=network.table.barred(barred), bonus=bonus, barred=barred)


@inlined
def pairs_of(network: Network, node: int) -> tuple[int, int]:
    """A node's first pair, and the one after its last."""
    row = unsigned(node) % unsigned(network.size)
    return network.table.pairs[row], network.table.pairs[row + unsigned(1)]


@inlined
def pair_slots(network: Network, node: int) -> int:
    """Where the pairs of a node's step begin, in an array by step and pair."""
    return node // network.size * len(network.table.action)


@inlined
def terms_of(network: Network, node: int, pair: int) -> Terms:
    table, row = network.table, node % network.size
    first, last = table.outcomes[unsigned(pair)], table.outcomes[unsigned(pair + 1)]
    to_a_sum = row < network.states and network.states < network.size
    offset, discount = (node - row, 1.0) if to_a_sum else (node - row + network.stride, network.discount)
    columns = table.successor[first:last], table.probability[first:last], table.reward[first:last]
    return Terms(columns[0], columns[1], columns[2], offset, discount, network.premium, network.bonus[unsigned(pair)])
