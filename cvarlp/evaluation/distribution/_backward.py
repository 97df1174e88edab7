"""Bounds on four expectations, as piecewise-linear functions of the return so far, from the last step back.

Each has two lanes: a lower bound on it, and a lower bound on its negative.
"""

from typing import Any, NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._closing import Probe, close, floors
from cvarlp.evaluation.distribution._lanes import LANES, greater, if_less, lesser, load, spread, store, total
from cvarlp.evaluation.distribution._layers import (
    OPEN,
    TIED,
    Course,
    Layers,
    Spans,
    StepFunctions,
    cells_of,
    find_spans,
    next_knot,
    power_under,
    weight_at,
)
from cvarlp.support._jit import ZERO, loop, merged, unsigned
from cvarlp.support._ragged import count_up_to
from cvarlp.support._rounding import allowance
from cvarlp.support._types import Floats, Ints

_MOST_PARTS = 8.0  # Into which a cell is split at once; alignment can double them.
DEPTH = 4000  # Cells that can wait on top of a node's own.
_THIN = 1e-200  # Added to widths, so that a single point has a density too.
_HUGE = 1e250  # Bounds that have grown this large are given up before they overflow.


class Cells(NamedTuple):
    """A stack of cells from `low` to `high`, each with the ends of a line under all its backups, `left` and `right`.

    Estimates: the `density` of mass at both ends; by lane, the `best` sum of two ends, and what is lost to a function
    that is `bent`.
    """

    low: Floats
    high: Floats
    density: Floats
    left: Floats
    right: Floats
    best: Floats
    bent: Floats


class Work(NamedTuple):
    """Room for one node: by span, its first `edge`; by choice, the knot up to which it is `done`; by knot `x` of one
    stretch, the `density`, its `total`, and the `excess` and `sag` of the cell after it; the rounding `error`; and
    its `floors`."""

    spans: Spans
    edge: Ints
    done: Ints
    x: Floats
    density: Floats
    total: Floats
    excess: Floats
    sag: Floats
    error: Floats
    floors: Floats
    cells: Cells


class Refining(NamedTuple):
    """Cells that lose more than `loss` are split, while `spare` knots are left: in all, and for this step.

    The knots go to `fine`, and the third count in `spare` is how many are there.
    """

    loss: float
    fine: Floats
    spare: Ints
    halt: Ints


@loop
def backward(
    course: Course,
    layers: Layers,
    probe: Probe,
    refining: Refining,
    here: StepFunctions,
    ahead: StepFunctions,
    work: Work,
    out: Floats,
) -> bool:
    """Leave the bounds at the start in `out[0]`, and in `out[1]` the weighted losses from meshes and from bins."""
    for lane in range(LANES):
        out[0, lane] = probe.weight[lane // 2]
    weights, for_each_step = load(out, 0), refining.spare[1]
    out[:] = 0.0
    for step in range(layers.used[0] - 1, -1, -1):
        here, ahead = ahead, here
        here.first[0], base, refining.spare[1] = 0, layers.steps[step], for_each_step
        for i in range(layers.steps[step + 1] - base):
            node = layers.nodes[base + i]
            if node.kind == OPEN:
                floors(course, node, probe, work.floors)
                _open(course, layers, node, step, weights, refining, here, i, ahead, work, out[1])
            else:
                close(course, node, probe, here, i)
            size = spread(0.0)
            for knot in range(here.first[i], here.first[i + 1]):
                size = greater(size, greater(load(here.value, knot), spread(0.0) - load(here.value, knot)))
            store(here.size, i, size)
            for lane in range(LANES):
                if refining.halt[0] or not here.size[i, lane] < _HUGE:
                    return False
    for i in range(layers.steps[1]):
        margin = spread(allowance(layers.steps[1], 1.0)) * load(here.size, i)
        share = spread(course.start[layers.nodes[i].state])
        store(out, 0, load(out, 0) + share * (load(here.value, here.first[i]) - margin))
    return True


@merged
def _open(
    course: Course,
    layers: Layers,
    node: Any,
    step: int,
    weights: Any,
    refining: Refining,
    here: StepFunctions,
    i: int,
    ahead: StepFunctions,
    work: Work,
    losses: Floats,
) -> None:
    """Go through the cells from the left, splitting those that lose too much. A knot takes the lower of two ends."""
    cells, count, spare = work.cells, _spans(course, layers, node, step, work), refining.spare
    weight, base, work.error[0] = weight_at(course, step), layers.steps[step + 1], 0.0
    x, first, last = layers.x[node.first : node.last], here.first[i], here.first[i]
    here.x[first], here.value[first], parts, top = x[0], np.inf, len(x) - 1, 0
    for k in range(len(x)):
        work.x[k] = x[k]
        work.density[k] = 2 * layers.mass[node.first + k] / (x[min(k + 1, parts)] - x[max(k - 1, 0)] + _THIN)
    while top or parts:
        if parts:
            _lines(course, layers, node, weight, base, count, work.x[: parts + 1], top, ahead, work)
            top, parts = top + parts, 0
        # Neighbours that lose too much are split together, since each new stretch begins with a search.
        while top:
            cell = top - 1
            mass = (cells.high[cell] - cells.low[cell] + _THIN) * (cells.density[cell, 0] + cells.density[cell, 1]) / 4
            # A neighbour's lower end drags this cell's line down too.
            left, right = load(cells.left, cell), lesser(load(cells.right, cell), load(cells.left, max(cell - 1, 0)))
            left, right = (
                left if parts else lesser(left, load(here.value, last)),
                right if cell else load(cells.right, 0),
            )
            loss = mended = mass * total(weights * (load(cells.best, cell) - left - right))
            if node.bin != TIED and count > 1:
                # Where budgets are only known as a range, no finer mesh tells the choices apart.
                mended = mass * total(weights * load(cells.bent, cell))
            if mended > refining.loss and min(spare[0], spare[1], len(cells.low) - top - parts) > 4 * _MOST_PARTS:
                more = _split(cells, cell, mended / refining.loss, work, parts)
                if more > 1:
                    top, parts, spare[0], spare[1] = top - 1, parts + more, spare[0] - more + 1, spare[1] - more + 1
                    continue
            if parts:
                break
            top -= 1
            store(here.value, last, lesser(load(here.value, last), load(cells.left, top)))
            store(here.value, last + 1, load(cells.right, top))
            here.x[last + 1], last = cells.high[top], last + 1
            losses[0], losses[1] = losses[0] + mended, losses[1] + loss - mended
    here.first[i + 1], node.first_fine = last + 1, spare[2]
    for k in range(first, last + 1):
        store(here.value, k, load(here.value, k) - load(work.error, 0))
        refining.fine[spare[2]], spare[2] = here.x[k], spare[2] + 1
    node.last_fine = spare[2]


@merged
def _split(cells: Cells, cell: int, ratio: float, work: Work, first: int) -> int:
    """Add the cell's parts to the stretch, and return their number. Halving a cell divides its loss by about 8."""
    low, high, parts = cells.low[cell], cells.high[cell], first
    gap = power_under((high - low) / (2 if ratio < 16 else 4 if ratio < 128 else _MOST_PARTS))
    work.x[first], work.density[first] = low, cells.density[cell, 0]
    while work.x[parts] < high:
        knot, parts = next_knot(work.x[parts], gap, high), parts + 1
        share = (knot - low) / (high - low)
        work.x[parts], work.density[parts] = knot, (1 - share) * cells.density[cell, 0] + share * cells.density[cell, 1]
    return parts - first


@merged
def _spans(course: Course, layers: Layers, node: Any, step: int, work: Work) -> int:
    """Find the spans again, and the edges of each. Tied runs that are alike lead to the same nodes."""
    count, loose = find_spans(course, node, step, work.spans), node.first_run
    for r in range(node.first_run, node.last_run):
        if layers.runs[r].tied:
            work.done[course.alike[layers.runs[r].choice]] = layers.runs[r].edge
    for i in range(count):
        if work.spans.tied[i]:
            work.edge[i] = work.done[course.alike[work.spans.choice[i]]]
        else:
            while layers.runs[loose].tied:
                loose += 1
            work.edge[i], loose = layers.runs[loose].edge, loose + 1
    return count


@merged
def _lines(
    course: Course,
    layers: Layers,
    node: Any,
    weight: float,
    base: int,
    count: int,
    x: Floats,
    top: int,
    ahead: StepFunctions,
    work: Work,
) -> None:
    """Put the cells of `x` on the stack, the first on top, each with a line under the backup of every span there."""
    table, plan, spans, cells, top = course.table, course.plan, work.spans, work.cells, top + len(x) - 2
    for k in range(len(x) - 1):
        cells.low[top - k], cells.high[top - k] = x[k], x[k + 1]
        cells.density[top - k, 0], cells.density[top - k, 1] = work.density[k], work.density[k + 1]
        store(cells.left, top - k, spread(np.inf))
        store(cells.right, top - k, spread(np.inf))
        store(cells.best, top - k, spread(-np.inf))
        store(cells.bent, top - k, spread(0.0))
    for i in range(count):
        work.done[course.alike[spans.choice[i]]] = 0
    for i in range(count):
        # A span that begins on a knot has edges only for the cell after it, if there is one.
        if spans.right[i] < x[0] or (spans.left[i] >= x[-1] and x[-1] < node.high):
            continue
        choice, edge, size = spans.choice[i], work.edge[i], spread(0.0)
        begin, end = cells_of(x, ZERO, len(x), spans.left[i], spans.right[i])
        if spans.tied[i]:
            begin, work.done[course.alike[choice]] = max(begin, work.done[course.alike[choice]]), end
        if begin >= end:
            continue
        for k in range(end - begin + 1):
            store(work.total, k, spread(0.0))
            store(work.excess, k, spread(0.0))
            store(work.sag, k, spread(0.0))
        for entry in range(course.choices.entries[choice], course.choices.entries[choice + 1]):
            for o in range(table.outcomes[plan.pair[entry]], table.outcomes[plan.pair[entry] + 1]):
                target, chance = layers.edges[edge] - base, plan.probability[entry] * table.probability[o]
                _add(x[begin : end + 1], weight * table.reward[o], chance, ahead, target, work)
                edge, size = edge + 1, size + spread(chance) * load(ahead.size, target)
        store(work.error, 0, greater(load(work.error, 0), spread(allowance(3 * (edge - work.edge[i]), 1.0)) * size))
        for k in range(end - begin):
            cell, excess, sag = top - begin - k, load(work.excess, k), load(work.sag, k)
            left, right = load(work.total, k), load(work.total, k + 1)
            store(cells.left, cell, lesser(load(cells.left, cell), left - excess))
            store(cells.right, cell, lesser(load(cells.right, cell), right - excess))
            store(cells.best, cell, greater(load(cells.best, cell), left + right + sag))
            store(cells.bent, cell, greater(load(cells.bent, cell), excess + excess + sag))
    # Where little mass goes the cells stay wide, and lines that only ever sank there could grow without bound.
    for cell in range(top - len(x) + 2, top + 1):
        left, right = _floor(work.floors, cells.low[cell]), _floor(work.floors, cells.high[cell])
        found, known = load(cells.left, cell) + load(cells.right, cell), left + right
        store(cells.left, cell, if_less(found, known, left, load(cells.left, cell)))
        store(cells.right, cell, if_less(found, known, right, load(cells.right, cell)))
        store(cells.best, cell, greater(load(cells.best, cell), known))


@merged
def _floor(lines: Floats, x: float) -> Any:
    return lesser(load(lines, 0) + load(lines, 1) * spread(x), load(lines, 2) + load(lines, 3) * spread(x))


@merged
def _add(x: Floats, shift: float, chance: float, ahead: StepFunctions, target: int, work: Work) -> None:
    """Add one outcome's values at the knots, and by cell how far their chord passes over and under its function."""
    knots, value, weight, sums, excess, sag = ahead.x, ahead.value, spread(chance), work.total, work.excess, work.sag
    j = count_up_to(knots, ahead.first[target] + 1, ahead.first[target + 1] - 1, 1, x[0] + shift)
    before, previous = 0.0, spread(0.0)
    for k in range(len(x)):
        position, inside = x[unsigned(k)] + shift, j
        while knots[unsigned(j)] < position:
            j += 1
        low, under = knots[unsigned(j - 1)], load(value, j - 1)
        here = under + spread((position - low) / max(knots[unsigned(j)] - low, 1e-300)) * (load(value, j) - under)
        store(sums, k, load(sums, k) + weight * here)
        if inside < j:
            most, least, rise = spread(0.0), spread(0.0), here - previous
            for m in range(inside, j):
                share = (knots[unsigned(m)] - before) / (position - before)
                over = previous + spread(share) * rise - load(value, m)
                most, least = greater(most, over), lesser(least, over)
            store(excess, k - 1, load(excess, k - 1) + weight * most)
            store(sag, k - 1, load(sag, k - 1) - weight * least)
        before, previous = position, here
