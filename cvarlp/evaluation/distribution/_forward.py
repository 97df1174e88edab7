"""Building the layers from the start on, on the meshes that the last backward pass left.

The ranges of a node, of returns and of budgets, hold every path that reaches it. Masses are only estimates.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._closing import foresee
from cvarlp.evaluation.distribution._layers import (
    CUT,
    ENDED,
    OPEN,
    TIED,
    Course,
    Layers,
    Spans,
    cells_of,
    find_spans,
    next_knot,
    power_under,
    weight_at,
    width_at,
)
from cvarlp.policy._budget import advance
from cvarlp.support._jit import loop, merged, unsigned
from cvarlp.support._ragged import count_up_to
from cvarlp.support._rounding import DRIFT
from cvarlp.support._types import Floats, Ints

DONE, HALTED = -1, -2  # Other results of `forward` say what has run out: one of the four arrays, or else the scratch.
NODES, KNOTS, RUNS, EDGES, SCRATCH = range(5)
_FIRST_KNOTS = 200  # More than a first mesh can have.
_LATE = 10.0  # How much less a cut costs once the discount has narrowed what is to come.
_STRAY = 0.01  # The weight of a choice at a knot that is only next to its budgets.


class Effort(NamedTuple):
    """`fine` holds the old nodes' knots. Nodes whose discounted mass is under `cutoff` are cut.

    So are those that have sunk under every `level` for good, if their mean is known.
    """

    fine: Floats
    cutoff: float
    level: float
    halt: Ints


class ForwardBuffers(NamedTuple):
    """Hash tables of one step's `new` and `old` nodes; by choice, its `latest` run; and room for one node."""

    new: Ints
    old: Ints
    latest: Ints
    unit: Floats
    spans: Spans


@loop
def forward(course: Course, old: Layers, new: Layers, effort: Effort, sums: Floats, scratch: ForwardBuffers) -> int:
    """Add to `sums` estimates: the mean return, the mean sum of the sizes of the rewards, and the mass that is cut."""
    plan, used, step = course.plan, new.used, 0
    scratch.new[:], scratch.old[:], scratch.latest[:], used[:] = -1, -1, -1, 0
    for s in range(len(course.start)):
        if course.start[s] > 0:
            key = TIED if course.tied else _bin(course, new.width[0], plan.budget, plan.budget)
            found = _enter(new, scratch.new, step, s, key)
            if found < 0:
                return -1 - found
            node = new.nodes[found]
            node.low = node.high = 0.0
            node.least = node.most = plan.budget
            node.mass = course.start[s]
    while used[1] > new.steps[step]:
        if effort.halt[0]:
            return HALTED
        new.steps[step + 1], used[0] = used[1], step + 1
        problem = _meshes(course, old, new, effort, sums, scratch, step)
        if problem != DONE:
            return problem
        for n in range(new.steps[max(step - 1, 0)], new.steps[max(step, 1)]):
            node = new.nodes[n]
            if step and node.kind == OPEN:
                _push(course, new, sums, node, weight_at(course, step - 1))
            elif node.kind == OPEN:
                new.mass[node.first] = node.mass
        for n in range(new.steps[step], new.steps[step + 1]):
            node = new.nodes[n]
            if node.kind == OPEN:
                if not old.used[0]:
                    _bell(new, node)
                problem = _runs(course, new, scratch, node, step)
                problem = _edges(course, new, scratch, node, step) if problem == DONE else problem
                if problem != DONE:
                    return problem
            else:
                known = node.kind == ENDED or node.spread > 0 or node.best < 0
                sums[0] += node.mean + known * node.mass * (node.worst + node.best) / 2
                sums[1] += known * node.mass * abs(node.worst + node.best) / 2
        step += 1
    return DONE


@merged
def _bin(course: Course, width: float, least: float, most: float) -> int:
    """The ends of the tracker's range have bins of their own, since so many budgets are clipped to them."""
    tracker = course.plan.tracker
    if least == most and (least == tracker.low or least == tracker.high):
        return 2**61 if least == tracker.high else -(2**61)
    return int(np.floor(min(max((least / 2 + most / 2) / width, -1e18), 1e18)))


@merged
def _slot(layers: Layers, slots: Ints, first: int, state: int, key: int) -> int:
    """Where the node is listed, or would be. Nodes before `first`, of earlier steps, count as gone."""
    mask = len(slots) - 1
    slot = (((state + key * 1_000_003) * 0x1E3779B97F4A7C15) >> 32) & mask
    while slots[slot] >= first and (layers.nodes[slots[slot]].state != state or layers.nodes[slots[slot]].bin != key):
        slot = (slot + 1) & mask
    return slot


@merged
def _enter(new: Layers, slots: Ints, step: int, state: int, key: int) -> int:
    """The number of the node, made if need be; or ``-1 - problem``."""
    first, count = new.steps[step], new.used[1]
    slot = _slot(new, slots, first, state, key)
    if slots[slot] < first:
        if count == len(new.nodes) or 2 * (count - first + 1) > len(slots):
            return -1 - (NODES if count == len(new.nodes) else SCRATCH)
        node, slots[slot], new.used[1] = new.nodes[count], count, count + 1
        node.state, node.bin, node.mass, node.drift, node.mean, node.square = state, key, 0.0, 0.0, 0.0, 0.0
        node.low, node.high, node.least, node.most = np.inf, -np.inf, np.inf, -np.inf
    return slots[slot]


@merged
def _meshes(
    course: Course, old: Layers, new: Layers, effort: Effort, sums: Floats, scratch: ForwardBuffers, step: int
) -> int:
    weight, first = weight_at(course, step), old.steps[min(step, old.used[0])]
    for n in range(first, old.steps[min(step + 1, old.used[0])]):
        if old.nodes[n].kind == OPEN:
            scratch.old[_slot(old, scratch.old, first, old.nodes[n].state, old.nodes[n].bin)] = n
    # Once less is left than has been cut, cutting all of it at most doubles the loss.
    cutoff, running = effort.cutoff, 0.0
    for n in range(new.steps[step], new.steps[step + 1]):
        running += new.nodes[n].mass * weight
    if running < sums[2] * (_LATE if len(course.moments) else 1.0):
        cutoff = np.inf
    for n in range(new.steps[step], new.steps[step + 1]):
        node, whole = new.nodes[n], step % course.halves == 0
        node.first = node.last = new.used[2]
        ended = whole and (step == course.horizon * course.halves or course.resting[node.state])
        settled = foresee(course, node, weight, whole, ended) and node.high + node.drift < effort.level
        if ended or settled or (whole and node.mass * weight < cutoff):
            node.kind = ENDED if ended else CUT
        else:
            key = TIED if node.bin == TIED else _bin(course, width_at(course, old, step), node.least, node.most)
            before = scratch.old[_slot(old, scratch.old, first, node.state, key)]
            begin, end = (old.nodes[before].first_fine, old.nodes[before].last_fine) if before >= first else (0, 0)
            node.kind = OPEN
            if not _mesh(effort.fine[begin:end], new, node):
                return KNOTS
            if node.last - node.first > len(scratch.unit):
                return SCRATCH
        sums[2] += node.mass * weight * (node.kind == CUT and not settled)
    return DONE


@merged
def _mesh(kept: Floats, new: Layers, node: Any) -> bool:
    """Keep the old knots within the node's range. Beyond them, be fine where the mass is and ever coarser away."""
    size, (mean, variance) = node.first + 1, _moments(node)
    if size + len(kept) + _FIRST_KNOTS > len(new.x):
        return False
    new.x[node.first], spread = node.low, max(math.sqrt(variance), 1e-3 * (node.high - node.low))
    for i in range(len(kept) + 1):
        end = node.high if i == len(kept) else min(kept[i], node.high)
        while new.x[size - 1] < end:
            knot = new.x[size - 1]
            gap = np.inf
            if not 0 < i < len(kept):
                gap = power_under(max(spread, abs(knot - mean) / (2.0 if knot < mean else 1.0)))
            new.x[size], size = next_knot(knot, gap, end), size + 1
    if size == node.first + 1:
        new.x[size], size = node.high, size + 1
    new.mass[node.first : size], new.main[node.first : size] = 0.0, -1
    node.last = new.used[2] = size
    return True


@merged
def _moments(node: Any) -> tuple[float, float]:
    mean = node.mean / max(node.mass, 1e-300)
    return min(max(mean, node.low), node.high), max(node.square / max(node.mass, 1e-300) - mean * mean, 0.0)


@merged
def _bell(new: Layers, node: Any) -> None:
    """The first meshes would spread the mass further at every step, so it is given a shape that has its moments."""
    (mean, variance), whole = _moments(node), 0.0
    for i in range(node.first, node.last):
        width = new.x[min(i + 1, node.last - 1)] - new.x[max(i - 1, node.first)] + 1e-200
        new.mass[i] = width / (1 + (new.x[i] - mean) ** 2 / (8 * variance + 1e-3 * width**2 + 1e-300)) ** 5
        whole += new.mass[i]
    for i in range(node.first, node.last):
        new.mass[i] = new.mass[i] / whole * node.mass if whole else node.mass / (node.last - node.first)


@merged
def _runs(course: Course, new: Layers, scratch: ForwardBuffers, node: Any, step: int) -> int:
    """Cover the cells of each span by a run, and split each knot's mass among its runs."""
    spans, count = scratch.spans, find_spans(course, node, step, scratch.spans)
    if new.used[3] + count > len(new.runs):
        return RUNS
    node.first_run = node.last_run = new.used[3]
    for i in range(count):
        begin, end = cells_of(new.x, node.first, node.last, spans.left[i], spans.right[i])
        r = scratch.latest[course.alike[spans.choice[i]]]
        if not spans.tied[i] or r < node.first_run or new.runs[r].last < begin:
            r, node.last_run = node.last_run, node.last_run + 1
            run = new.runs[r]
            run.choice, run.tied, run.first = spans.choice[i], spans.tied[i], begin
            run.least, run.most = spans.least[i], spans.most[i]
            if run.tied:
                scratch.latest[course.alike[run.choice]] = r
        new.runs[r].last = end
        if node.bin == TIED or spans.least[i] <= node.least / 2 + node.most / 2:
            for knot in range(begin, end + 1):
                if spans.left[i] <= new.x[knot] <= spans.right[i]:
                    new.main[knot] = r - node.first_run
    new.used[3], unit = node.last_run, scratch.unit[: node.last - node.first]
    unit[:] = 0.0
    for r in range(node.first_run, node.last_run):
        for knot in range(new.runs[r].first, new.runs[r].last + 1):
            unit[knot - node.first] += 1.0 if new.main[knot] == r - node.first_run else _STRAY
    for i in range(len(unit)):
        new.mass[node.first + i] /= unit[i]
    return DONE


@merged
def _part(new: Layers, node: Any, r: int, knot: int) -> float:
    return new.mass[unsigned(knot)] * (1.0 if new.main[unsigned(knot)] == r - node.first_run else _STRAY)


@merged
def _mass(new: Layers, node: Any, r: int) -> float:
    mass = 0.0
    for i in range(new.runs[r].first, new.runs[r].last + 1):
        mass += _part(new, node, r, i)
    return mass


@merged
def _edges(course: Course, new: Layers, scratch: ForwardBuffers, node: Any, step: int) -> int:
    """Find the node that each outcome of each run leads to, and widen its ranges to hold all that arrives."""
    table, plan, weight = course.table, course.plan, weight_at(course, step)
    width, (bias, most_variance) = width_at(course, new, step + 1), _moments(node)
    for r in range(node.first_run, node.last_run):
        for i in range(new.runs[r].first, new.runs[r].last + 1):
            bias -= _part(new, node, r, i) / max(node.mass, 1e-300) * new.x[i]
    for r in range(node.first_run, node.last_run):
        run, mass = new.runs[r], _mass(new, node, r)
        run.edge, mean, variance = new.used[4], 0.0, 0.0
        for i in range(run.first, run.last + 1):
            mean += _part(new, node, r, i) / max(mass, 1e-300) * new.x[i]
        for i in range(run.first, run.last + 1):
            variance += _part(new, node, r, i) / max(mass, 1e-300) * (new.x[i] - mean) ** 2
        # A coarse mesh spreads the mass, but must not make the next one coarser still.
        mean, variance = mean + bias, min(variance, most_variance)
        for entry in range(course.choices.entries[run.choice], course.choices.entries[run.choice + 1]):
            first, last = table.outcomes[plan.pair[entry]], table.outcomes[plan.pair[entry] + 1]
            if new.used[4] + last - first > len(new.edges):
                return EDGES
            for o in range(first, last):
                key, least, most, shift = TIED, 0.0, 0.0, weight * table.reward[o]
                if not run.tied:
                    least, most = _moved(course, step, run.least, run.most, table.reward[o])
                    key = _bin(course, width, least, most)
                found = _enter(new, scratch.new, step + 1, table.successor[o], key)
                if found < 0:
                    return -1 - found
                new.edges[new.used[4]], new.used[4] = found, new.used[4] + 1
                target, low, high = new.nodes[found], new.x[run.first] + shift, new.x[run.last] + shift
                target.low, target.high = min(target.low, low), max(target.high, high)
                target.least, target.most = min(target.least, least), max(target.most, most)
                size = abs(shift) + max(-low, high) + abs(plan.budget) + node.drift
                target.drift = max(target.drift, node.drift + DRIFT * size + weight * course.mismatch)
                arriving = mass * plan.probability[entry] * table.probability[o]
                target.mass, target.mean = target.mass + arriving, target.mean + arriving * (mean + shift)
                target.square += arriving * (variance + (mean + shift) ** 2)
    return DONE


@merged
def _moved(course: Course, step: int, least: float, most: float, reward: float) -> tuple[float, float]:
    """A range that holds the next budget. Its rounding keeps order, but for the last digits if there is no grid."""
    tracker, margin = course.plan.tracker, DRIFT * (max(-least, most) + abs(reward)) + course.mismatch
    if tracker.grid.top or tracker.low == tracker.high or (least == most and course.halves == 1):
        margin = 0.0
    if (step + 1) % course.halves and tracker.low < tracker.high:
        return least + reward - margin, most + reward + margin
    return advance(tracker, least - margin, reward), advance(tracker, most + margin, reward)


@merged
def _push(course: Course, new: Layers, sums: Floats, node: Any, weight: float) -> None:
    """Hand each knot's mass to the two knots between which it lands, in the shares that keep its mean."""
    table, plan, x = course.table, course.plan, new.x
    for r in range(node.first_run, node.last_run):
        run = new.runs[r]
        edge, mass = run.edge, _mass(new, node, r)
        for entry in range(course.choices.entries[run.choice], course.choices.entries[run.choice + 1]):
            for o in range(table.outcomes[plan.pair[entry]], table.outcomes[plan.pair[entry] + 1]):
                target, shift = new.nodes[new.edges[edge]], weight * table.reward[o]
                chance, edge = plan.probability[entry] * table.probability[o], edge + 1
                sums[1] += mass * chance * abs(shift)
                if target.kind != OPEN:
                    continue
                j = count_up_to(x, target.first + 1, target.last - 1, 1, x[run.first] + shift)
                for i in range(run.first, run.last + 1):
                    position, part = x[unsigned(i)] + shift, chance * _part(new, node, r, i)
                    while x[unsigned(j)] < position:
                        j += 1
                    low = x[unsigned(j - 1)]
                    upper = part * ((position - low) / max(x[unsigned(j)] - low, 1e-300))
                    new.mass[unsigned(j)] += upper
                    new.mass[unsigned(j - 1)] += part - upper
