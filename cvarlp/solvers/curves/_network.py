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
from cvarlp.support._jit import shared
from cvarlp.support._types import Floats, Ints

_LATTICE_FROM = 12  # Outcomes. A sum this wide tries a lattice first.
_SKETCH_FROM = 24  # The mean knots of a pair's terms from which a sketch is worth trying first.
_LEAST_DISCOUNT = 1e-150  # Stands in for 0, which cannot divide. The difference is far below rounding.


class Network(NamedTuple):
    """Nodes below `states` are the model's. `premium` weighs the mean: a curve is ``E min(0, R + z) + premium * E R``.

    With `integer`, rewards are whole and undiscounted, so that only whole budgets count.
    """

    table: Table
    states: int
    size: int
    stride: int
    discount: float
    premium: float
    integer: bool
    lattice_from: int
    sketch_from: int


@shared
def locate(network: Network, node: int) -> tuple[int, int, float]:
    """A node's row of the table, what to add to a successor's row to get its node, and the discount of the step."""
    row = node % network.size
    if row < network.states < network.size:
        return row, node - row, 1.0
    return row, node - row + network.stride, network.discount


def network_of(model: Model, leaders: Ints, premium: float, integer: bool) -> Network:
    """`leaders` gives each pair the pair whose outcome list it shares. If it is empty there are no sums."""
    table = model.table
    if len(leaders):
        table, lists = split_steps(table, leaders, np.arange(len(leaders)), model.size)
        table = table._replace(
            pairs=np.append(table.pairs, len(leaders) + 1 + np.arange(len(lists))),
            action=np.append(table.action, np.full(len(lists), NO_ACTION)),
        )
    size = len(table.pairs) - 1
    return Network(
        table,
        model.size,
        size,
        size if model.horizon else 0,
        max(model.discount, _LEAST_DISCOUNT),
        premium,
        integer,
        _LATTICE_FROM,
        _SKETCH_FROM,
    )


def without_idling(network: Network, mean: Floats) -> Network:
    """Make it dear to stay put at a loss, since an upper curve comes down by only that loss in each sweep.

    Curves rise with the budget, so such a pair keeps ``TU <= U`` at any loss, and ``L <= TL`` at its true one.
    """
    table, pair = network.table, network.table.outcome_pair
    state = table.pair_state[pair]
    idle = np.logical_and.reduceat((table.successor == state) & (table.reward <= 0), table.outcomes[:-1])
    idle &= table.reward[table.outcomes[:-1]] < 0
    dear = table.reward - (np.ceil if network.integer else np.abs)(np.abs(mean[state]) + np.median(np.abs(mean)))
    return network._replace(table=table._replace(reward=np.where(idle[pair], dear, table.reward)))
