"""The first bounds, of one knot each, which follow from values by state.

By Jensen's inequality ``U = min(0, z + V)`` has ``TU <= U``. If no return of the risk-neutral policy is
under W, then ``L = min(0, z + W)`` has ``L <= TL`` with that policy's actions.

If W is remote, as after a rare disaster or in an endless model, it would swamp the rounding allowance. Then
``L = min(0, z + V) - c`` serves, where c adds up how far that policy's steps fall short of their means.
It also does where it is much the closer, since sweeps then have less far to go.
"""

from dataclasses import replace

import numpy as np

from cvarlp.model._model import Model
from cvarlp.solvers.curves._network import Network
from cvarlp.solvers.curves._store import single_knots
from cvarlp.solvers.extremes._bellman import ESTIMATE, LOWER, UPPER, Backup, sweep
from cvarlp.solvers.extremes._clock import policy_mean
from cvarlp.solvers.extremes._extremes import Extremes, following, policy_values
from cvarlp.support._ragged import Ragged
from cvarlp.support._rounding import STATE_MARGIN, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

_REMOTE = 1e4
_MANY = 2000  # States, from which a model with loops tries both first bounds. Fewer are solved for, not swept,
_CHEAP = 1e6  # and beyond so many outcomes the second bound takes longer than it saves.
_CLOSER = 2.0


def first_upper(network: Network, extremes: Extremes) -> Ragged:
    mean = _with_sums(network, extremes.mean.upper, UPPER, False)
    return single_knots(-mean, network.premium * mean + 0.0)


def first_lower(model: Model, network: Network, extremes: Extremes, neutral: Ints, alpha: float, task: Task) -> Ragged:
    """`neutral` holds the risk-neutral policy's pairs, by step and state."""
    mean = extremes.mean.lower
    centre = _with_sums(network, mean, LOWER, False)
    worst = np.full(mean.shape, -np.inf) if model.endless else policy_values(model, neutral, True, task)
    sure, usual = (np.abs(values[0, model.start > 0]).max() for values in (worst, mean))
    remote = sure > _REMOTE * usual
    swept = model.horizon is None and model.order is None and model.size > _MANY and len(model.table.reward) < _CHEAP
    if remote or swept:
        loss = _shortfall(model, extremes, neutral, task)
        short = np.abs(loss[0, model.start > 0]).max()
        better = sure > _REMOTE * short if remote else _CLOSER * short / alpha < model.at_start(mean[0] - worst[0])
        if better:
            return single_knots(-centre, network.premium * centre + _sums_below(network, centre, loss))
    return single_knots(-_with_sums(network, worst, LOWER, True), network.premium * centre + 0.0)


def _shortfall(model: Model, extremes: Extremes, neutral: Ints, task: Task) -> Floats:
    """By step and state, at most the expected sum of ``E min(0, r + discount * V' - V)``."""
    table, pair, mean = model.table, model.table.outcome_pair, extremes.mean.lower
    least = np.zeros(len(table.action))
    for step in range(model.layers):
        task.check()
        later, now = model.discount * following(model, mean, step)[table.successor], mean[step, table.pair_state[pair]]
        # A sum's kink is at its own mean, which may be above the state's.
        now = np.maximum(now, table.expected(table.reward + later)[pair])
        rounding = allowance(table.width, 1.0) * (np.abs(table.reward) + np.abs(later) + np.abs(now))
        found = table.expected(np.minimum(table.reward + later - now, 0) - STATE_MARGIN * rounding)
        least[neutral[step]] = np.minimum(least, found)[neutral[step]]
    short = table._replace(reward=least[pair])
    if extremes.clock is None:
        return policy_values(replace(model, table=short, final=None), neutral, False, task)
    backup = Backup.of(short)._replace(policy=neutral[0])
    return policy_mean(backup, extremes.clock.height - mean[0], ~model.resting, task)[None]


def _sums_below(network: Network, centre: Floats, loss: Floats) -> Floats:
    """The same by node. A sum is one step from the states that it reads."""
    values = np.zeros((len(loss), network.size))
    values[:, : network.states], table = loss, network.table
    for step in range(max(len(loss) - 1, 1) if network.size > network.states else 0):
        own, ahead = step * network.size, step * network.size + network.stride
        returns = table.reward + network.discount * centre[ahead + table.successor]
        found = np.minimum(returns - centre[own + table.pair_state[table.outcome_pair]], 0)
        found = table.expected(found + network.discount * values.ravel()[ahead + table.successor])
        values[step, network.states :] = found[table.pairs[network.states] :] * (1 + allowance(table.width, 1.0))
    return values.ravel()


def _with_sums(network: Network, values: Floats, side: int, worst: bool) -> Floats:
    """Values by node, from values by step and state."""
    if network.size == network.states:
        return values.ravel()
    nodes = np.full((len(values), network.size), side * np.inf)
    nodes[:, : network.states] = values
    if network.stride:
        nodes[-1, network.states :] = 0.0
    sums = np.flatnonzero(np.isinf(nodes))
    backup = Backup.of(network.table, network.discount, network.stride, worst)
    flat, plain, chosen = nodes.ravel(), np.zeros(nodes.size), np.empty(nodes.size, np.int64)
    sweep(backup, ESTIMATE, flat, plain, chosen, sums, 1)
    sweep(backup, side, flat, flat, chosen, sums, 1)
    # A state's margin has to cover two steps now: to its sum, and from there. Each gets half.
    flat[sums] = flat[sums] / 2 + plain[sums] / 2
    return flat
