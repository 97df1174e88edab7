"""Outcome lists that several pairs share, but for a constant reward.

Ordering up to the same stock from different stocks is an example. A step by such a pair can be split in two: the
constant, and then the shared list. Work on the list is then done once for all its pairs.
"""

import numpy as np

from cvarlp.model._table import Table
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import SAME_REWARD
from cvarlp.support._types import Ints

_WIDE = 20  # Outcomes of one pair. From so many on, keeping each pair's sum saves more time than its memory is worth.
_SHARING_PAYS = 2.5  # The work that sums must save, since their curves add to the error.


def find_representatives(table: Table) -> Ints:
    """By pair, its representative: the pair whose outcome list it shares, which may be itself.

    The array is empty if splitting the steps would not pay.
    """
    none, width = np.empty(0, np.int64), np.diff(table.outcomes)
    is_wide = width @ width >= _WIDE * width.sum()
    if width.mean() < _SHARING_PAYS or not (is_wide or _SHARING_PAYS * _least_work(table) < width.sum()):
        return none
    representative, pair = _lookalikes(table), table.outcome_pair
    representative = np.where(width[representative] == width, representative, np.arange(len(width)))
    twin = np.arange(len(pair)) + (table.outcomes[representative] - table.outcomes[:-1])[pair]
    firsts = table.reward[table.outcomes[:-1]]
    off = np.abs(table.reward - table.reward[twin] - (firsts - firsts[representative])[pair])
    differs = (table.successor != table.successor[twin]) | (table.probability != table.probability[twin])
    size = table.expected(np.abs(table.reward))
    apart = np.logical_or.reduceat(differs, table.outcomes[:-1]) | (table.expected(off) > SAME_REWARD * size)
    representative = np.where(apart, np.arange(len(width)), representative)
    work = width[representative == np.arange(len(width))].sum() + len(width)
    return representative if is_wide or _SHARING_PAYS * work < width.sum() else none


def split_steps(table: Table, representative: Ints, pairs: Ints, first_node: int) -> tuple[Table, Ints]:
    """The outcomes of `pairs` as two steps each, and the representatives whose lists those use.

    Pair i of the new table stands for ``pairs[i]``. It has one outcome, which pays the constant and leads to the node
    of its list. After those comes a pair for each list, whose nodes are numbered from `first_node`. The table's `pairs`
    and `action` are left for the caller to replace.
    """
    lists, own_list = np.unique(representative[pairs], return_inverse=True)
    width, first_reward = np.diff(table.outcomes)[lists], table.reward[table.outcomes[:-1]]
    shared = ranges(table.outcomes[lists], width)
    split = table._replace(
        outcomes=np.append(np.arange(len(pairs) + 1), len(pairs) + np.cumsum(width)),
        successor=np.append(first_node + own_list, table.successor[shared]),
        probability=np.append(np.ones(len(pairs)), table.probability[shared]),
        reward=np.append(first_reward[pairs] - first_reward[representative[pairs]], table.reward[shared]),
    )
    return split, lists


def _least_work(table: Table) -> int:
    """A quick lower bound on the outcomes that are left after sharing. Equal lists have equal mean successors."""
    lists, width = (
        1 + np.count_nonzero(np.diff(np.sort(table.expected(table.successor * 1.0)))),
        np.diff(table.outcomes),
    )
    return int(np.sort(width)[:lists].sum()) + len(width)


def _lookalikes(table: Table) -> Ints:
    """By pair, a candidate for its representative: of the pairs with the same hash, that with the smallest rewards."""
    pair = table.outcome_pair
    rise = table.reward - table.reward[table.outcomes[:-1]][pair]
    bits = np.zeros(len(pair), np.uint64)
    # An odd scale, so that the ties of rounding fall on no round number.
    for column in (
        table.successor,
        table.probability,
        np.rint(rise / (rise[table.outcomes[1:] - 1][pair] + 1e-300) * 99991.7),
    ):
        bits = (bits ^ column.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(32)
    key = np.add.reduceat(bits, table.outcomes[:-1])
    order = np.lexsort((table.expected(np.abs(table.reward)), key))
    candidates = np.empty_like(order)
    candidates[order] = order[np.searchsorted(key[order], key[order])]
    return candidates
