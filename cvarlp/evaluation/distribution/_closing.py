"""The bounds on a node that need no look ahead. They are all that it has if its episodes have ended, or are cut."""

import math
from typing import Any, NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._layers import CUT, TIED, Course, StepFunctions
from cvarlp.support._jit import merged
from cvarlp.support._rounding import CLIP_MARGIN, DRIFT
from cvarlp.support._types import Floats, Ints

MEAN, SHORTFALL, CHANCE = range(3)  # Of the return R and a level v: E R, E min(0, R - v) and P(R < v).
PROBES = 4
_UNKNOWN = 1e200  # Larger than any return.
_RINGS = 6  # Knots on each side of a level, each 4 times as far out as the last.
CLOSED_KNOTS = 2 + 2 * (_RINGS + 1) * PROBES


class Probe(NamedTuple):
    """For each of the expectations, its `kind`, its `level`, and the `weight` of a loss in it."""

    kind: Ints
    level: Floats
    weight: Floats


@merged
def foresee(course: Course, node: Any, weight: float, whole: bool, ended: bool) -> bool:
    """Bound what is to come, and return whether the budget has come to the bottom of its range for good."""
    left, node.spread = course.remainder, 0.0
    if ended:
        node.worst = node.best = weight * course.final[node.state]
    elif not whole:
        node.worst, node.best = -_UNKNOWN, _UNKNOWN
    elif len(course.moments):
        moments = course.moments[node.state]
        node.worst, node.best, node.spread = weight * moments[0], weight * moments[1], weight * moments[2]
    elif len(course.bottom) and node.bin != TIED and node.most <= course.plan.tracker.low:
        node.worst, node.best = course.bottom[node.state, 0], course.bottom[node.state, 1]
        return True
    else:
        budget = course.plan.budget + node.high + node.drift if node.bin == TIED else node.most
        node.worst = -weight * left.loss - max(budget - left.floor, 0.0) * (1 + CLIP_MARGIN)
        node.best = weight * left.gain
    return False


@merged
def close(course: Course, node: Any, probe: Probe, here: StepFunctions, i: int) -> None:
    """What is to come lies between `worst` and `best`, or its mean does if it has a `spread`.

    Where the course's bounds are not `sure`, `worst` bounds only the mean of its losses, and `best` its mean.
    """
    x, value, first, last = here.x, here.value, here.first[i], here.first[i] + 1
    (worst, best, spread), x[first] = _to_come(node), node.low
    sure = node.kind != CUT or course.remainder.sure
    # With no gains to come, a return that is under a level stays there.
    capped, top = sure or course.remainder.gain == 0, best if sure else best - min(node.best, 0.0)
    for p in range(PROBES):
        under, over, near = _steps(probe.level[p], worst * sure, top if probe.kind[p] == CHANCE else best, spread)
        for turn in range(0 if probe.kind[p] == MEAN else 2 * (_RINGS + 1) if spread else 2 * probe.kind[p]):
            out = 0.0 if turn < 2 else (spread + near) * float(4 ** (turn // 2 - 1)) if spread else -near
            knot = over + out if turn % 2 else under - out
            if node.low < knot < node.high:
                place, last = last, last + 1
                while x[place - 1] > knot:
                    x[place], place = x[place - 1], place - 1
                x[place] = knot
    x[last], here.first[i + 1] = node.high, last + 1
    for p in range(PROBES):
        under, over, near = _steps(probe.level[p], worst * sure, top if probe.kind[p] == CHANCE else best, spread)
        for k in range(first, last + 1):
            above, below = x[k] - over, under - x[k]
            if probe.kind[p] == MEAN:
                lower, upper = x[k] + worst, x[k] + best
            elif probe.kind[p] == SHORTFALL:
                # The lower bounds are concave, so their chords hold too. The upper one is Jensen's.
                lower, upper = min(0.0, above) + (0.0 if sure else worst), min(0.0, -below)
                if spread:
                    lower -= spread * (spread / (math.hypot(above, spread) + abs(above))) / 2
            elif spread:
                # Chebyshev's bound is convex beyond the first ring.
                lower = 0.0 if x[k] >= under - (spread + near) else 1 - min((spread + near) / below, 1.0) ** 2
                upper = 1.0 if x[k] <= over + (spread + near) else min((spread + near) / above, 1.0) ** 2
                lower -= DRIFT
            else:
                lower, upper = 1.0 if capped and below >= 0 else 0.0, 0.0 if sure and above >= 0 else 1.0
            value[k, 2 * p], value[k, 2 * p + 1] = lower, -upper


@merged
def floors(course: Course, node: Any, probe: Probe, out: Floats) -> None:
    """By lane, two lines whose lesser is a bound for an open node: a constant and a slope for each."""
    worst, best, spread = _to_come(node)
    out[:4] = 0.0
    for p in range(PROBES):
        if probe.kind[p] == MEAN:
            out[0, 2 * p], out[1, 2 * p], out[0, 2 * p + 1], out[1, 2 * p + 1] = worst, 1.0, -best, -1.0
        elif probe.kind[p] == CHANCE:
            out[0, 2 * p + 1] = -1.0
        for lane in range(2 * p, 2 * p + 2):
            out[2, lane], out[3, lane] = out[0, lane], out[1, lane]
        if probe.kind[p] == SHORTFALL:
            out[0, 2 * p] = -spread if course.remainder.sure else worst
            out[2, 2 * p], out[3, 2 * p] = out[0, 2 * p] - _steps(probe.level[p], worst, best, spread)[1], 1.0


@merged
def _to_come(node: Any) -> tuple[float, float, float]:
    """With room for the drift, and for the rounding of a sum with a return so far."""
    slack = node.drift + DRIFT * (max(-node.low, node.high) + abs(node.worst) + abs(node.best))
    return node.worst - slack, node.best + slack, node.spread * (1 + DRIFT)


@merged
def _steps(level: float, worst: float, best: float, spread: float) -> tuple[float, float, float]:
    """Returns so far from which `best` ends under the level, and `worst` over it, with twice `near` to spare."""
    near = DRIFT * (abs(level) + abs(worst) + abs(best) + spread) + 1e-290
    return level - best - 2 * near, level - worst + 2 * near, near


def doubt(course: Course, cut: Floats, probe: Probe) -> float:
    """An estimate of the weighted loss from these cut nodes."""
    cut = cut[cut["mass"] > 0]
    mass, width, spread = cut["mass"], cut["best"] - cut["worst"], cut["spread"]
    mean = cut["mean"] / mass
    deviation, total = np.sqrt(np.maximum(cut["square"] / mass - mean**2, 0)) + spread + 1e-100, 0.0
    for kind, level, weight in zip(*probe, strict=True):
        above, below = np.maximum(mean + cut["worst"] - level, 0), np.maximum(level - mean - cut["best"], 0)
        # Tails are taken to be as heavy as the variance allows.
        under, near = (deviation / np.hypot(deviation, distance) for distance in (above, above + below))
        if kind == CHANCE and course.remainder.sure:
            loss = np.minimum((width + 3 * spread) * near**2 / deviation, 1)
        elif kind == CHANCE:
            loss = (cut["high"] >= level) | (course.remainder.gain > 0)
        elif kind == SHORTFALL and course.remainder.sure:
            loss = width * under**2 + spread * (spread / deviation) * near**2
        elif kind == SHORTFALL:
            loss = np.where(cut["high"] < level, width, np.maximum(width, -cut["worst"]))
        else:
            loss = width
        total += weight * float(np.sum(mass * loss))
    return total
