"""Bounds on an expectation that stand wherever a lattice has no knots.

They come from what is known of the rest of an episode, or from the functions of a coarser lattice where it has some.
"""

import math
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._dynamics import Dynamics
from cvarlp.support._jit import merged
from cvarlp.support._rounding import DRIFT, LEAST_SPREAD
from cvarlp.support._types import Floats, Ints, Records

# The mean of the amounts that are still to come; and of the return R and a level v, E min(0, R - v) and P(R < v).
MEAN, SHORTFALL, CHANCE = range(3)


class Probe(NamedTuple):
    """An expectation of some `kind` at a `level`. It is bounded from below if `side` is 1, and its negative if -1."""

    kind: int
    level: float
    side: float


class Rest(NamedTuple):
    """What is to come, discounted to the start, as `Dynamics` has it. Rounding may add or take up to `drift`."""

    low: float
    high: float
    spread: float
    sure: bool
    drift: float


class Functions(NamedTuple):
    """The functions of a lattice with this `spacing`, on its `windows`. There may be none.

    The knots of window i begin at `at[i]`. Each has a `value`, and the greater `bend` of itself and the next. No value
    in the window is larger than `size[i]`. By node, `current` has its window at the step in hand, or an older one.
    """

    windows: Records
    at: Ints
    value: Floats
    bend: Floats
    size: Floats
    spacing: float
    current: Ints

    @staticmethod
    def room(windows: Records, at: Ints, spacing: float, nodes: int) -> "Functions":
        knots = int((at + windows["count"]).max(initial=0))
        return Functions(windows, at, np.empty(knots), np.empty(knots), np.empty(len(at)), spacing, np.full(nodes, -1))

    def afresh(self) -> "Functions":
        """The same functions, with no window current."""
        return self._replace(current=np.full(len(self.current), -1))


@merged
def window_of(functions: Functions, node: int, step: int) -> int:
    """The node's window at a step that has been made current, or -1."""
    i = functions.current[node]
    return i if i >= 0 and functions.windows[i].step == step else -1


@merged
def rest_of(dynamics: Dynamics, node: int, step: int, weight: float, drift: float) -> Rest:
    """What is to come from a node at a step whose discount is `weight`, for a total that is off by up to `drift`."""
    low, high, spread, sure = dynamics.rest[node, 0], dynamics.rest[node, 1], dynamics.rest[node, 2], dynamics.sure
    if dynamics.resting[node] or step == dynamics.horizon:
        low, high, spread, sure = dynamics.final[node], dynamics.final[node], 0.0, True
    low, high, spread = weight * low, weight * high, weight * spread * (1 + DRIFT) + LEAST_SPREAD
    return Rest(low, high, spread, sure, drift + DRIFT * (abs(low) + abs(high)))


@merged
def close(probe: Probe, rest: Rest, x: float, spacing: float) -> float:
    """A lower bound at the total x. The chord between two such bounds that are `spacing` apart is one too."""
    low, high, over = rest.low - rest.drift, rest.high + rest.drift, x - probe.level
    if probe.kind == MEAN:
        return rest.low if probe.side > 0 else -rest.high
    if probe.kind == SHORTFALL and probe.side > 0:
        # Both are concave. The first is from E|Y| <= sqrt(E Y**2), and the second counts every loss.
        y, square = over + low, rest.spread * rest.spread
        return min(y, 0.0) - square / (math.sqrt(y * y + square) + abs(y)) / 2 if rest.sure else min(over, 0.0) + low
    if probe.kind == SHORTFALL:
        # Jensen's bound, less the most by which a chord passes over its kink.
        y = over + high
        return -min(y, 0.0) - abs(y) * max(spacing - abs(y), 0.0) / (spacing + LEAST_SPREAD)
    # The chance falls with the total, so it is bounded from one spacing away: by Cantelli's inequality, or Markov's.
    toward, clear = high if probe.side > 0 else -low, -probe.side * over - spacing - rest.drift
    if rest.sure:
        clear = max(clear - toward, 0.0)
        doubt = rest.spread * rest.spread / (clear * clear + rest.spread * rest.spread)
    else:
        doubt = toward / clear if clear > toward else 1.0
    return 1 - doubt if probe.side > 0 else -doubt
