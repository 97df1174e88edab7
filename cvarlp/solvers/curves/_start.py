"""The first bounds, of one knot each, which follow from values by state.

With V the best mean, ``U = min(0, z + V)`` has ``TU <= U``, by Jensen's inequality. ``L = min(0, z + V) - c`` has
``L <= TL`` with the risk-neutral policy's actions, if c adds up how far that policy's steps fall short of their means.
A bonus adds its greatest expected sum to U, and that under the risk-neutral policy to L.
"""

from dataclasses import replace

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._table import Table
from cvarlp.solvers.curves._network import Bonus, Network, pairs_of, terms_of
from cvarlp.solvers.curves._store import Curves
from cvarlp.solvers.extremes._bellman import ESTIMATE, LOWER, UPPER, Backup, sweep
from cvarlp.solvers.extremes._clock import policy_mean
from cvarlp.solvers.extremes._extremes import Extremes, policy_values
from cvarlp.support._jit import loop
from cvarlp.support._rounding import STATE_MARGIN, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints


def first_upper(network: Network, extremes: Extremes, bonus: Bonus | None) -> Curves:
    mean, most = _with_sums(network, extremes.mean.upper, UPPER), np.zeros(1)
    if bonus is not None:
        unpaid = network.table._replace(reward=np.zeros_like(network.table.reward))
        most = _with_sums(network._replace(table=unpaid), bonus.best, UPPER)
    return Curves.of_single_knots(-mean, network.premium * mean + most)


def first_lower(model: Model, network: Network, extremes: Extremes, neutral: Ints, task: Task) -> Curves:
    """The first lower curves. `neutral` holds the risk-neutral policy's pairs, by step and state."""
    centre = _with_sums(network, extremes.mean.lower, LOWER)
    by_state = _shortfall(model, extremes, neutral, network.bonus[: len(model.table.action)], task)
    loss = np.zeros((len(by_state), network.size))
    loss[:, : network.states] = by_state
    if network.size > network.states:
        _add_sums(network, centre, loss.ravel(), model.layers)
    return Curves.of_single_knots(-centre, network.premium * centre + loss.ravel())


def _shortfall(model: Model, extremes: Extremes, neutral: Ints, bonus: Floats, task: Task) -> Floats:
    """By step and state, at most the expected sum of ``E min(0, r + discount * V' - V)`` and of the bonus."""
    table, mean, least = model.table, extremes.mean.lower, np.zeros(len(model.table.action))
    _fall_short(table, model.discount, model.stride, table.width, mean.ravel(), neutral.ravel(), least)
    task.check()
    short = table._replace(reward=(least + bonus)[table.outcome_pair])
    if extremes.clock is None:
        return policy_values(replace(model, table=short, final=None), neutral, False, task)
    backup = Backup.of(short)._replace(policy=neutral[0])
    return policy_mean(backup, extremes.clock.height - mean[0], ~model.resting, task)[None]


@loop
def _fall_short(table: Table, discount: float, stride: int, width: int, mean: Floats, pairs: Ints, out: Floats) -> None:
    """Lower each pair's entry of `out` to ``E min(0, r + discount * V' - V)`` at every step where it is taken."""
    states = len(table.pairs) - 1
    for place in range(len(pairs)):
        pair, ahead, expected = pairs[place], place - place % states + stride, 0.0
        for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
            expected += table.probability[o] * (table.reward[o] + discount * mean[ahead + table.successor[o]])
        # A sum's kink is at its own mean, which may be above the state's.
        now, total = max(mean[place], expected), 0.0
        for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
            r, later = table.reward[o], discount * mean[ahead + table.successor[o]]
            rounding = STATE_MARGIN * allowance(width, abs(r) + abs(later) + abs(now))
            total += table.probability[o] * (min(r + later - now, 0.0) - rounding)
        out[pair] = min(out[pair], total)


@loop
def _add_sums(network: Network, centre: Floats, loss: Floats, steps: int) -> None:
    """Fill in the loss of each sum, which is one step from the states that it reads."""
    for step in range(steps):
        for node in range(step * network.size + network.states, (step + 1) * network.size):
            terms, total = terms_of(network, node, pairs_of(network, node)[0]), 0.0
            for t in range(len(terms.reward)):
                state = terms.offset + terms.successor[t]
                short = min(terms.reward[t] + terms.discount * centre[state] - centre[node], 0.0)
                total += terms.probability[t] * (short + terms.discount * loss[state])
            loss[node] = total * (1 + allowance(len(terms.reward), 1.0))


def _with_sums(network: Network, values: Floats, side: int) -> Floats:
    """Values by node, from values by step and state."""
    if network.size == network.states:
        return values.ravel()
    nodes = np.full((len(values), network.size), side * np.inf)
    nodes[:, : network.states] = values
    if network.stride:
        nodes[-1, network.states :] = 0.0
    sums = np.flatnonzero(np.isinf(nodes))
    backup = Backup.of(network.table, network.discount, network.stride)
    flat, plain, chosen = nodes.ravel(), np.zeros(nodes.size), np.empty(nodes.size, np.int64)
    sweep(backup, ESTIMATE, flat, plain, chosen, sums, 1)
    sweep(backup, side, flat, flat, chosen, sums, 1)
    # A state's margin has to cover two steps now: to its sum, and from there. Each gets half.
    flat[sums] = flat[sums] / 2 + plain[sums] / 2
    return flat
