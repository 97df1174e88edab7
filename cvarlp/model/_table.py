"""The outcome table: validated, sorted and flat. Every source of models ends here."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._probabilities import check_sums, rescaled
from cvarlp.model._probability_errors import cause_of_range, cause_of_sum
from cvarlp.model._rows import Rows
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import BARRED, MAX_REWARD
from cvarlp.support._types import Flags, Floats, Ints

MAX_OUTCOMES = 50_000_000
NO_ACTION = -1
_CACHED = 2**15  # Outcomes sorted at a time, so that they fit in the processor's cache.
_ABOVE_ONE = 1 + 1e-6


class Table(NamedTuple):
    """The outcomes of a model, by state and then by state-action pair.

    State `s` has pairs ``pairs[s] : pairs[s + 1]``; pair `p` has outcomes ``outcomes[p] : outcomes[p + 1]``.

    A pair's outcomes are sorted by reward. Rewards are to be maximised: costs are stored negated.
    A terminal state has one pair, of action `NO_ACTION`, that stays put and pays 0, so that no
    solver treats it apart.
    """

    pairs: Ints
    action: Ints
    outcomes: Ints
    successor: Ints
    probability: Floats
    reward: Floats

    @property
    def pair_state(self) -> Ints:
        return owners(self.pairs)

    @property
    def outcome_pair(self) -> Ints:
        return owners(self.outcomes)

    @property
    def width(self) -> int:
        """The most outcomes that one pair has."""
        return int(np.diff(self.outcomes).max())

    def expected(self, values: Floats) -> Floats:
        """Each pair's mean of one value per outcome."""
        return np.add.reduceat(self.probability * values, self.outcomes[:-1])

    def find_pairs(self, state: Ints, action: Ints) -> Ints:
        """The pair of each (state, action), or -1 where there is none."""
        base = max(self.action.max(), action.max()) + 2
        keys, wanted = self.pair_state * base + self.action, state * base + action
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[found] == wanted, found, -1)

    def idle(self) -> Flags:
        """The pairs that only stay put, at a loss. With no discount and no horizon, leaving them out loses nothing."""
        stays = (self.successor == self.pair_state[self.outcome_pair]) & (self.reward <= 0)
        return np.logical_and.reduceat(stays, self.outcomes[:-1]) & (self.reward[self.outcomes[:-1]] < 0)

    def barred(self, pairs: Flags) -> "Table":
        """The table in which those `pairs` lose so much that none is ever the best."""
        return self._replace(reward=np.where(pairs[self.outcome_pair], -BARRED, self.reward))

    def resting(self) -> Flags:
        """The states that nothing leaves and that pay nothing, whether or not they list actions."""
        first = self.outcomes[self.pairs]
        resting = (self.successor[first[:-1]] == np.arange(len(first) - 1)) & (self.reward[first[:-1]] == 0)
        count = np.diff(first)[resting]
        outcome, state = ranges(first[:-1][resting], count), np.repeat(np.flatnonzero(resting), count)
        resting[state[(self.successor[outcome] != state) | (self.reward[outcome] != 0)]] = False
        return resting


def owners(pointer: Ints) -> Ints:
    """For each entry of some lists, the list that it is in. List i is ``pointer[i] : pointer[i + 1]``."""
    return np.repeat(np.arange(len(pointer) - 1), np.diff(pointer))


def first_largest(values: Floats, pointer: Ints) -> Ints:
    """The position of the first largest value in each stretch ``pointer[i] : pointer[i + 1]``."""
    best = np.repeat(np.maximum.reduceat(values, pointer[:-1]), np.diff(pointer))
    return np.minimum.reduceat(np.where(values == best, np.arange(len(values)), len(values)), pointer[:-1])


def check_size(count: int) -> None:
    """Refuse a number of outcomes, or of states, that is over the limit."""
    if count > MAX_OUTCOMES:
        raise ModelError(f"the model is over the limit of {MAX_OUTCOMES:,} outcomes, and as many states")


def build_table(rows: Rows, sign: float, size: int, owner: Ints, successor: Ints) -> Table:
    """The validated table of `rows`, whose rewards times `sign` are to be maximised.

    It has `size` states. By row, `owner` and `successor` stand for the state and the next state.
    """
    _check_numbers(rows, "reward" if sign > 0 else "cost")
    order, pairs = _grouped(owner, rows.action, len(rows.actions))
    probability = rows.probability if order is None else rows.probability[order]

    def first_row(pair: Any) -> Any:
        return pairs.outcomes[pair] if order is None else order[pairs.outcomes[pair]]

    def explain(wrong: Ints) -> str:
        return cause_of_sum(rows, first_row(wrong[0])) + rows.others(first_row(wrong))

    check_sums(probability, pairs.outcomes, lambda pair: rows.describe(first_row(pair)), explain)
    if not probability.all():
        possible = np.flatnonzero(probability)
        order, probability = possible if order is None else order[possible], probability[possible]
        pairs = pairs._replace(outcomes=np.searchsorted(possible, pairs.outcomes))
    return _from_pairs(size, pairs, order, successor, probability, rows.reward, sign)


def assemble(size: int, state: Ints, action: Ints, successor: Ints, probability: Floats, reward: Floats) -> Table:
    """The table of valid outcomes. It sorts them, merges repeated ones and gives each terminal state its loop."""
    order, pairs = _grouped(state, action, action.max() + 2)
    return _from_pairs(size, pairs, order, successor, probability if order is None else probability[order], reward, 1.0)


class _Pairs(NamedTuple):
    state: Ints
    action: Ints
    outcomes: Ints


def _grouped(state: Ints, action: Ints, base: int) -> tuple[Ints | None, _Pairs]:
    """The index that sorts the outcomes by pair, or None if they come sorted; and the pairs."""
    key = state * base
    key += action
    order = None if (key[1:] >= key[:-1]).all() else np.argsort(key, kind="stable")
    outcomes = _runs(key if order is None else key[order])
    firsts = outcomes[:-1] if order is None else order[outcomes[:-1]]
    return order, _Pairs(state[firsts], action[firsts], outcomes)


def _from_pairs(
    size: int, pairs: _Pairs, order: Ints | None, successor: Ints, probability: Floats, reward: Floats, sign: float
) -> Table:
    """The table of outcomes that are grouped by pair, built in parts that fit in the processor's cache.

    `probability` is in `order` already, and the other columns are not.
    """
    state, action, pointer = pairs
    terminal = np.flatnonzero(np.bincount(state, minlength=size) == 0)
    at, room = np.searchsorted(state, terminal), pointer[-1] + len(terminal)
    columns = np.empty(room, np.int64), np.empty(room), np.empty(room)
    outcomes, filled = np.zeros(len(state) + len(terminal) + 1, np.int64), 0
    cuts = np.unique(np.append(np.searchsorted(pointer, np.arange(0, pointer[-1], _CACHED)), len(state)))
    # Terminal states go before the pair at which they belong; those after every pair, into the last part.
    ends = np.append(np.searchsorted(at, cuts[:-1]), len(at))
    for (first, last), (begin, end) in zip(pairwise(cuts), pairwise(ends), strict=True):
        part, own = slice(pointer[first], pointer[last]), pointer[first : last + 1] - pointer[first]
        source = part if order is None else order[part]
        values = [successor[source], probability[part], sign * reward[source] + 0.0]  # Leaves no negative zero.
        if begin < end:
            where, loops = at[begin:end] - first, (terminal[begin:end], np.ones(1), np.zeros(1))
            values = [np.insert(v, own[where], loop) for v, loop in zip(values, loops, strict=True)]
            own = np.append(0, np.cumsum(np.insert(np.diff(own), where, 1)))
        own, *merged = _merged(own, *values)
        for column, content in zip(columns, merged, strict=True):
            column[filled : filled + own[-1]] = content
        outcomes[first + begin : last + end + 1] = filled + own
        filled += own[-1]
    if len(terminal):
        state, action = np.insert(state, at, terminal), np.insert(action, at, NO_ACTION)
    for column in columns:
        column.resize(filled, refcheck=False)
    return Table(_runs(state), action, outcomes, *columns)


def _merged(pointer: Ints, successor: Ints, probability: Floats, reward: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Sort each pair's outcomes, merge those that are alike, and make the probabilities sum to 1."""
    order = _order_within(pointer, reward, successor)
    successor, probability, reward = successor[order], probability[order], reward[order]
    distinct = np.append(True, (successor[1:] != successor[:-1]) | (reward[1:] != reward[:-1]))
    distinct[pointer[:-1]] = True
    if not distinct.all():
        kept = np.flatnonzero(distinct)
        successor, probability, reward = successor[kept], np.add.reduceat(probability, kept), reward[kept]
        pointer = np.searchsorted(kept, pointer)
    return pointer, successor, rescaled(probability, pointer), reward


def _order_within(pointer: Ints, reward: Floats, successor: Ints) -> Ints:
    """Order each stretch by reward, then successor. Stretches of one length are the rows of one sort."""
    key, lengths = reward.astype(complex), np.diff(pointer)
    key.imag = successor
    if lengths.min() == lengths.max():
        return (pointer[:-1, None] + np.argsort(key.reshape(len(lengths), -1), axis=1, kind="stable")).ravel()
    order = np.arange(len(key))
    for length in np.unique(lengths[lengths > 1]):
        first = pointer[:-1][lengths == length, None]
        places = first + np.arange(length)
        order[places] = first + np.argsort(key[places], axis=1, kind="stable")
    return order


def _runs(column: Ints) -> Ints:
    """The pointer array of the runs of equal entries."""
    return np.flatnonzero(np.concatenate([[True], column[1:] != column[:-1], [True]]))


def _check_numbers(rows: Rows, payoff: str) -> None:
    if not len(rows.state):
        raise ModelError("the model has no outcomes")
    check_size(max(len(rows.state), len(rows.states)))
    if not (rows.probability.min() >= 0 and rows.probability.max() <= _ABOVE_ONE):
        wrong = np.flatnonzero(~((rows.probability >= 0) & (rows.probability <= _ABOVE_ONE)))
        row = int(wrong[0])
        problem = f"the probability {show(rows.probability[row])} is not between 0 and 1"
        raise ModelError(f"{rows.describe(row)}: {problem}{cause_of_range(rows, row)}{rows.others(wrong)}")
    largest = np.maximum(rows.reward.max(), -rows.reward.min())
    if not largest <= MAX_REWARD:
        wrong = np.flatnonzero(~(np.abs(rows.reward) <= MAX_REWARD))
        problem = f"the {payoff} {show(rows.reward[wrong[0]])} is not a number within ±{MAX_REWARD:g}"
        raise ModelError(f"{rows.describe(wrong[0])}: {problem}{rows.others(wrong)}")
    if 0 < largest < 1 / MAX_REWARD:
        raise ModelError(f"every {payoff} is under {1 / MAX_REWARD:g} in size, too small to bound; use a smaller unit")
