"""Choosing, among the actions that keep the guarantee, those with the better mean.

A solver hands over windows: for each pair, the budgets at which taking it keeps the bound. Any choice within them is
safe, so the mean only has to be estimated. Where few places have windows, that is done by value iteration over a few
cells of budget, restricted to the windows, so that an action gets no credit for a later gamble that the policy will
not take.
"""

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._table import Table
from cvarlp.policy._controller import Rule
from cvarlp.solvers.extremes._extremes import Extremes, greedy
from cvarlp.support._jit import kernel, loop
from cvarlp.support._ragged import Ragged, count_up_to, ranges, reserve
from cvarlp.support._rounding import ZERO_DISCOUNT
from cvarlp.support._types import Flags, Floats, Ints

_WORK = 250_000  # Outcomes times cells in one sweep; it sets the number of cells.
_SMALL = 30_000  # Outcomes of the places. With more, an action is judged by its risk-neutral value alone.
_MOST_SWEEPS = 200


def is_small(model: Model, places: Ints | None = None, most: int = _SMALL) -> bool:
    """Whether the model, or these places of it, are small enough to estimate the mean by cells of budget."""
    if places is None:
        return len(model.table.reward) * model.layers <= most
    return int(np.diff(model.table.outcomes[model.table.pairs])[places % model.size].sum()) <= most


def mean_values(model: Model, extremes: Extremes, places: Ints) -> tuple[Ints, Floats]:
    """The risk-neutral value of each pair of the `places`, after where each place's pairs begin in that list.

    A place is ``step * states + state``.
    """
    table, (pairs, groups) = model.table, _pairs_of(model, places)
    ahead = np.repeat(places - places % model.size + model.stride, np.diff(groups))
    means = np.empty(len(pairs))
    _fill_means(table, model.discount, extremes.mean.lower.ravel(), pairs, ahead, means)
    return groups, means


def break_ties(model: Model, extremes: Extremes, places: Ints, windows: Ragged, most: int = _SMALL) -> Rule:
    """A policy's table from the windows of the pairs of the rising `places`. Others take the risk-neutral action.

    The mean is estimated by cells of budget if the places have at `most` so many outcomes.
    """
    neutral, (pairs, groups) = greedy(model, extremes.mean.lower).ravel(), _pairs_of(model, places)
    others = np.ones(len(neutral), bool)
    others[places] = False
    counts = np.ones(len(neutral), np.int64)
    if len(places) and is_small(model, places, most):
        edges, means, noise = _by_cells(model, extremes, places, windows)
    else:
        edges, means, noise = np.empty(0), mean_values(model, extremes, places)[1][:, None], 0.0
    counts[places], thresholds, chosen = _choose(groups, windows, edges, means, noise)
    rows = np.append(0, np.cumsum(counts))
    threshold, pair, own = np.full(rows[-1], -np.inf), np.repeat(neutral, counts), np.repeat(~others, counts)
    threshold[own], pair[own] = thresholds, pairs[chosen]
    return Rule(rows, threshold, model.table.action[pair], np.ones(len(pair)))


def _pairs_of(model: Model, places: Ints) -> tuple[Ints, Ints]:
    state = places % model.size
    count = model.table.pairs[state + 1] - model.table.pairs[state]
    return ranges(model.table.pairs[state], count), np.append(0, np.cumsum(count))


@loop
def _fill_means(table: Table, discount: float, values: Floats, pairs: Ints, ahead: Ints, out: Floats) -> None:
    """Fill `out` with the mean of each of `pairs`, whose next step's `values` begin at `ahead`."""
    for i in range(len(pairs)):
        out[i] = 0.0
        for o in range(table.outcomes[pairs[i]], table.outcomes[pairs[i] + 1]):
            out[i] += table.probability[o] * (table.reward[o] + discount * values[ahead[i] + table.successor[o]])


def _by_cells(model: Model, extremes: Extremes, places: Ints, windows: Ragged) -> tuple[Floats, Floats, float]:
    """The edges of a few cells of budget; by pair of the places and cell, its mean; and the noise in that mean.

    Other places act for the mean, and so have its best value at every budget.
    """
    whole, (pairs, groups) = model.table, _pairs_of(model, places)
    width = np.diff(whole.outcomes)[pairs]
    outcome = ranges(whole.outcomes[pairs], width)
    ahead = (places - places % model.size + model.stride).repeat(np.diff(groups)).repeat(width) + whole.successor[
        outcome
    ]
    nodes = np.append(places, np.setdiff1d(ahead, places))
    successor = np.argsort(nodes)[np.searchsorted(np.sort(nodes), ahead)]
    table = Table(groups, pairs, np.append(0, np.cumsum(width)), successor, *(column[outcome] for column in whole[4:]))
    edges = _edges(model, windows, len(outcome) // model.layers + 1)
    margin = (edges[-1] - edges[0]) / len(edges) + 1e-9 * (float(np.abs(edges).max()) or 1.0)
    middles = np.concatenate([[edges[0] - margin], (edges[1:] + edges[:-1]) / 2, [edges[-1] + margin]])
    rewards, kind = np.unique(table.reward, return_inverse=True)
    with np.errstate(over="ignore"):
        reached = np.searchsorted(edges, (middles + rewards[:, None]) / max(model.discount, ZERO_DISCOUNT), "right")
    mean = np.repeat(extremes.mean.lower.ravel()[nodes][:, None], len(middles), axis=1)
    q, scale, allowed = np.empty((len(pairs), len(middles))), float(np.abs(mean).max()), _allowed(windows, middles)
    # A sweep goes from the last place to the first, so one is enough under a horizon.
    for _ in range(1 if model.horizon else _MOST_SWEEPS):
        if _sweep(table, model.discount, kind, reached, allowed, mean, mean, q) <= 1e-4 * float(np.ptp(mean)):
            break
    _sweep(table, model.discount, kind, reached, np.ones_like(allowed), mean, mean.copy(), q)
    return edges, q, 1e-12 * scale


def _edges(model: Model, windows: Ragged, outcomes: int) -> Floats:
    """Cell edges: half of them where windows open and close, half spread over the range of returns."""
    count = int(np.clip(_WORK // outcomes, 16, 128)) // 2
    ends = np.unique(windows.data[np.isfinite(windows.data)])
    if len(ends) > count:
        ends = ends[np.linspace(0, len(ends) - 1, count).astype(int)]
    low, high = model.reward_range
    if model.endless:  # Its returns have no range, but nothing changes far beyond the windows' ends.
        return np.union1d(
            ends, np.linspace(ends.min(initial=0.0) - max(high, 0), ends.max(initial=0.0) - min(low, 0), count)
        )
    return np.union1d(ends, -np.linspace(low, high, count) * model.duration)


@kernel
def _allowed(windows: Ragged, budgets: Floats) -> Flags:
    """By pair and budget, whether the budget lies in one of the pair's windows."""
    allowed = np.empty((len(windows.first), len(budgets)), np.bool_)
    for pair in range(len(windows.first)):
        first, last = 2 * windows.first[pair], 2 * windows.last[pair]
        for cell in range(len(budgets)):
            allowed[pair, cell] = count_up_to(windows.data, first, last, 1, budgets[cell]) % 2 == 1
    return allowed


@kernel
def _sweep(
    table: Table, discount: float, kind: Ints, reached: Ints, allowed: Flags, ahead: Floats, mean: Floats, q: Floats
) -> float:
    """Fill `q` where `allowed` and `mean` with its best; return the largest change from `ahead`."""
    pairs, _, outcomes, successor, probability, reward = table
    change = 0.0
    for s in range(len(pairs) - 2, -1, -1):
        for cell in range(mean.shape[1]):
            best = -np.inf
            for pair in range(pairs[s], pairs[s + 1]):
                if allowed[pair, cell]:
                    total = 0.0
                    for o in range(outcomes[pair], outcomes[pair + 1]):
                        later = ahead[successor[o], reached[kind[o], cell]]
                        total += probability[o] * (reward[o] + discount * later)
                    q[pair, cell] = total
                    best = max(best, total)
            change = max(change, abs(best - ahead[s, cell]))
            mean[s, cell] = best
    return change


@kernel
def _choose(groups: Ints, windows: Ragged, edges: Floats, q: Floats, noise: float) -> tuple[Ints, Floats, Ints]:
    """The best admissible pair at each budget: the number of entries by state, their thresholds and their pairs."""
    counts = np.zeros(len(groups) - 1, np.int64)
    next_end, ends = 2 * windows.first, windows.data
    thresholds, taken, size = np.empty(32), np.empty(32), 0
    for s in range(len(counts)):
        budget, cell, current = -np.inf, 0, -1
        while budget < np.inf:
            while cell < len(edges) and edges[cell] <= budget:
                cell += 1
            event = edges[cell] if cell < len(edges) else np.inf
            chosen, best = -1, -np.inf
            for pair in range(groups[s], groups[s + 1]):
                while next_end[pair] < 2 * windows.last[pair] and ends[next_end[pair]] <= budget:
                    next_end[pair] += 1
                if next_end[pair] < 2 * windows.last[pair]:
                    event = min(event, ends[next_end[pair]])
                    value = q[pair, cell] + (noise if pair == current else 0.0)
                    is_open = next_end[pair] % 2 == 1  # The next end closes a window.
                    if is_open and (chosen < 0 or value > best):
                        chosen, best = pair, value
            if chosen < 0:
                raise AssertionError("the solver left a budget with no admissible action")
            if chosen != current:
                thresholds, taken = reserve(thresholds, size + 1), reserve(taken, size + 1)
                thresholds[size], taken[size] = budget, chosen
                size, current = size + 1, chosen
                counts[s] += 1
            budget = event
    return counts, thresholds[:size], taken[:size].astype(np.int64)
