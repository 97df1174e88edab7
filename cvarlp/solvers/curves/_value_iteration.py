"""Refining by sweeps that round outward. Each backup leaves valid bounds, in any order and at any accuracy.

Errors go where they cost least: those of a node count by its visits, and its knots by their inverse
root, so the best error falls as about the 2/3 power of the visits.
"""

import math

import numpy as np

from cvarlp.solvers.curves._goal import Goal
from cvarlp.solvers.curves._refiner import Refiner, Visited
from cvarlp.support._rounding import allowance

_GRADING = 0.6
_FIRST = 0.008  # With no loops: the first pass's aim, over the answer's size.
_JUMP = 60.0  # With no loops: by how much one pass narrows the gap, at most.
_NEGLECT = 0.03  # With no loops: the gaps that a pass leaves alone, times their visits, over its aim.
_FOLLOW = 0.12  # With loops: the aim, over the gap.
_FINAL = 0.5  # With loops: the last aim, over the target.
_LOOPING_NEGLECT = 1.0
_SWEEPS = 0.45  # With loops: the sweeps between two choices of nodes, over the lag.
_STALL = 0.35  # Of the progress that the lag promises. With less, the aim falls and more nodes count.
_MINOR = 0.03  # The share of the gap that is in the nodes which most sweeps pass over.
_MINOR_EVERY = 4
_MOST_IDLE = 12


def exact_pass(refiner: Refiner) -> None:
    """Back up every node that an action of no huge loss leads to, with no thinning to speak of."""
    visited = refiner.weighty(refiner.walk(math.inf, 0.0, 1e6), 0.0)
    scale = np.abs(refiner.sides[1].bounds.data[2::4][visited.nodes])
    refiner.tighten(visited.nodes, allowance(0, 1.0) * (1 + scale) / 8, np.zeros(len(scale)))


def induction(refiner: Refiner, goal: Goal) -> None:
    """With no loops, one pass reaches its aim, if it finds the right nodes. The earlier passes show which they are."""
    aim, strictness, neglect, softer = max(_FIRST * min(goal.gap, goal.size), 0.85 * goal.target), 0.6, _NEGLECT, 1.0
    idle = 0
    while not goal.met and idle < _MOST_IDLE // 2:
        before, last = goal.gap, aim <= goal.target
        visited = _visit(refiner, goal, neglect * aim, softer)
        _sweep(refiner, visited, aim / strictness, 1)
        goal.review(refiner.proof())
        if goal.gap > 1.3 * aim or last:
            neglect, softer = neglect / 10, softer * 2
        idle = 0 if goal.gap < 0.95 * before else idle + 1
        softer *= 4**idle
        strictness *= min(max(goal.gap / aim, 0.6), 1.5 if last else 1.05) * 2**idle
        passes = math.ceil(math.log(max(goal.gap / goal.target, 1.0), _JUMP) - 0.2)
        aim = 0.85 * goal.target if passes <= 1 else goal.gap * (0.85 * goal.target / goal.gap) ** (1 / passes)


def iteration(refiner: Refiner, goal: Goal) -> None:
    """With loops, the aim follows the gap down, and the nodes are chosen anew every few sweeps."""
    aim, neglect, softer, idle, mark = math.inf, _LOOPING_NEGLECT, 1.0, 0, goal.gap
    while not goal.met and idle < _MOST_IDLE:
        before, aim = goal.gap, min(aim, max(_FOLLOW * goal.gap, _FINAL * goal.target))
        visited = _visit(refiner, goal, neglect * aim, softer)
        lag = refiner.lag(visited)
        sweeps = int(min(max(lag * _SWEEPS, 6), max(12, 20_000 / (len(visited.nodes) + 1))))
        _sweep(refiner, visited, aim, sweeps)
        goal.review(refiner.proof())
        expected = 1 - math.exp(-sweeps / (lag + 1))
        if goal.gap > before * (1 - _STALL * expected):
            aim, neglect, softer = aim * (0.5 if goal.gap < 3 * aim else 0.75), neglect / 3, softer * 1.3
        idle, mark = (0, goal.gap) if goal.gap < mark * (1 - 0.1 * expected) else (idle + 1, mark)


def _visit(refiner: Refiner, goal: Goal, neglected: float, softer: float) -> Visited:
    reach = min(goal.gap, max(0.05 * goal.size, 1000 * goal.target))
    return refiner.weighty(refiner.walk(reach, 1e-3 * neglected / refiner.gaps.max(), softer), neglected)


def _sweep(refiner: Refiner, visited: Visited, aim: float, sweeps: int) -> None:
    """Share out errors that add up to `aim` over the visits.

    A rough node's errors are mostly sideways, since one in value would tempt every path that is
    already safe, and those are most.
    """
    if not len(visited.nodes):
        return
    levels = visited.visits**-_GRADING
    levels *= aim / (visited.visits @ levels)
    upright = np.minimum(np.sqrt(levels * aim / visited.visits.sum()) / 3, levels / 2)
    errors, slants = upright * refiner.alpha, (levels - upright) / (upright * refiner.alpha)
    # Most of the gap is in few nodes. The others keep up with a sweep now and then.
    scores = visited.visits * refiner.gaps[visited.nodes]
    rising = np.sort(scores)
    main = np.flatnonzero(scores >= rising[np.searchsorted(np.cumsum(rising), _MINOR * rising.sum())])
    turns = np.concatenate(
        [main if (sweeps - 1 - i) % int(_MINOR_EVERY) else np.arange(len(scores)) for i in range(sweeps)]
    )
    refiner.tighten(visited.nodes[turns], errors[turns], slants[turns])
