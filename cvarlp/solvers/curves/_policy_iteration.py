"""Refining where sweeps are slow: solve for working curves on frozen knots, then move them out by their residual.

If ``Tu(z) <= u(z + slant * t) + t`` on some nodes, with the bounds standing in for all others, then u
moved by ``t / (1 - discount)`` along the slant has ``TU <= U``. The same goes for the lower side.
"""

import math

import numpy as np

from cvarlp.model._graph import nearest
from cvarlp.solvers.curves._goal import Goal
from cvarlp.solvers.curves._refiner import Refiner, Visited
from cvarlp.solvers.curves._side import Side
from cvarlp.solvers.curves._store import from_knots
from cvarlp.support._ragged import Ragged, ranges
from cvarlp.support._types import Ints

_JUMP = 6.0  # By how much a round narrows the level: the gap that its knots are meant for.
_LAST = 0.55  # The last level, over the target.
_FRESH = 0.5  # Fresh knots are spread for this share of the error, since only their typical cell is known.
_UNSETTLED = 8.0  # A typical residual of this many errors holds the level where it is.
_NEGLECT = 10.0  # The gaps that may be left out, times their visits, over the target.
_UPRIGHT = 0.1  # The share of an early level that goes to errors in value.
_FEW = 300  # Nodes. Leaving some of so few out unsettles the rest for longer than it saves.
_RAGGED = (
    30.0  # The worst residual over the typical. Where that lasts, a few nodes spoil it for all, and sweeps do better.
)
_MOST_RAGGED = 3
_MOST_IDLE = 10


def policy_iteration(refiner: Refiner, goal: Goal, visited: Visited) -> None:
    """Go on until the goal is met, or the rounds gain nothing."""
    nodes = _first_nodes(refiner, visited.nodes)
    guesses, spread = _seeds(refiner, visited, nodes)
    if not spread > 0:
        return
    border = _border(refiner, nodes)
    level, last_share, settled = spread * math.sqrt(refiner.model.duration), _LAST, False
    previous = math.inf
    chosen_at, idle, ragged = goal.gap, 0, 0
    while not goal.met and idle < _MOST_IDLE and ragged < _MOST_RAGGED:
        last, before = last_share * goal.target, goal.gap
        level = max(level, last)
        rounds = math.ceil(math.log(level / last, _JUMP) - 0.3)
        following = last if rounds <= 1 else level * (last / level) ** (1 / rounds) if settled else level
        afresh = following < 0.7 * level or (not settled and level > 2 * last)
        (error, slant), (next_error, next_slant) = (_split(refiner, x, last) for x in (level, following))

        def step(side: Side) -> tuple[float, float, float]:
            side.choose(nodes, border, guesses)  # noqa: B023
            side.solve(error, slant, refiner.model.duration)  # noqa: B023
            return side.measure(next_error * (_FRESH if afresh else 1), next_slant, afresh)  # noqa: B023

        residuals = refiner.task.map(step, refiner.sides)
        unit = 1 / refiner.alpha + next_slant
        worst = sum(states + sums for states, sums, _ in residuals) * refiner.model.duration * unit
        typical = sum(median for _, _, median in residuals) * refiner.steps * unit
        refiner.commit(nodes, [pair[:2] for pair in residuals], next_slant, goal.gap / unit)
        goal.review(refiner.proof())
        ragged = ragged + 1 if worst > _RAGGED * max(typical, level) and worst > previous / 2.5 else 0
        previous = worst
        leaking = goal.gap > 1.5 * worst + 0.5 * goal.target
        if level <= 1.5 * last and goal.gap > 0.75 * before and worst < 1.5 * typical:
            last_share *= 0.75
        idle = 0 if goal.gap < 0.9 * before else idle + 1
        guesses, settled, level = refiner.sides[1].bounds, typical < _UNSETTLED * level, following
        if leaking or (len(nodes) > _FEW and goal.gap < chosen_at / 8 and level > 8 * last):
            neglected = goal.target * (0.1 ** (1 + idle) if leaking else _NEGLECT)
            found = refiner.weighty(refiner.walk(goal.gap, 1e-3 * neglected / refiner.gaps.max()), neglected).nodes
            if leaking:
                found = refiner.ordered(np.union1d(found, nodes))
            if leaking or 0 < len(found) < 0.7 * len(nodes):
                nodes, border = found, _border(refiner, found)
            chosen_at = goal.gap


def _split(refiner: Refiner, level: float, last: float) -> tuple[float, float]:
    """The error at each step and the slant that come to `level`. Early levels are mostly sideways."""
    upright = max(last / 3, level * _UPRIGHT)
    return upright * refiner.alpha / refiner.steps, (level - upright) / (upright * refiner.alpha)


def _first_nodes(refiner: Refiner, nodes: Ints) -> Ints:
    """All that the start reaches, if that is not many more: a border of first bounds is far from any working curve."""
    table, starts = refiner.network.table, np.flatnonzero(refiner.model.start)
    reached = nearest(table.outcomes[table.pairs], table.successor, starts, refiner.network.size)
    reached = reached[refiner.gaps[reached] > 0]
    scale = refiner.sides[1].bounds.data[2 * refiner.sides[1].bounds.first - 2]
    modest = scale[reached].max() < 1e3 * scale[nodes].max()
    return refiner.ordered(np.sort(reached)[::-1]) if modest and len(reached) < 4 * len(nodes) else nodes


def _border(refiner: Refiner, nodes: Ints) -> Ints:
    table = refiner.network.table
    first = table.outcomes[table.pairs[nodes]]
    return np.setdiff1d(table.successor[ranges(first, table.outcomes[table.pairs[nodes + 1]] - first)], nodes)


def _seeds(refiner: Refiner, visited: Visited, nodes: Ints) -> tuple[Ragged, float]:
    """The first upper curves, on knots that widen from one step's spread to that of all steps; and that one step's."""
    table, duration = refiner.network.table, refiner.model.duration
    upper = refiner.sides[1].bounds
    kinks = upper.data.reshape(-1, 2)[upper.first]
    outcome, own = refiner.outcomes(visited.nodes)
    returns, chance = (
        table.reward[outcome] - refiner.model.discount * kinks[table.successor[outcome], 0],
        table.probability[outcome],
    )
    spread = (
        float(visited.visits[own] @ (chance * np.abs(returns - np.bincount(own, chance * returns)[own]))) / duration
    )
    spread *= spread > 1e-9 * np.abs(kinks[nodes, 0]).max()
    offsets = 2 * spread * np.sinh(np.arange(0, np.arcsinh(duration), 0.5))
    offsets = np.unique(np.append(-offsets, offsets))
    count = np.ones(len(kinks), np.int64)
    count[nodes] = len(offsets)
    rows, knots = np.append(0, np.cumsum(count)), np.repeat(kinks, count, axis=0)
    knots[ranges(rows[nodes], count[nodes])] += np.tile(
        np.column_stack([offsets, np.minimum(offsets, 0)]), (len(nodes), 1)
    )
    return from_knots(rows, knots), spread
