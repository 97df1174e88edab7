"""The hot loops of the recursion."""

from typing import NamedTuple

import numpy as np

from cvarlp.support._jit import NO, YES, inner, loop
from cvarlp.support._rounding import NEGLIGIBLE_VALUE, UNIT
from cvarlp.support._types import Floats, Ints, Records

# From this layer on, the state takes this pair.
SWITCH = np.dtype([("state", np.int32), ("layer", np.int32), ("pair", np.int32)])
# The next layer to fill, the number of switches, and the greatest residual that a free loop has left.
COUNTERS = np.dtype([("layer", np.int64), ("switches", np.int64), ("residual", np.float64)])


class CostTable(NamedTuple):
    """The outcome table of whole costs, in narrow types. `paid` is each pair's ``premium * E cost``.

    `offset` says where an outcome's value lies in the ring, from the start of the current layer.
    """

    pairs: Ints
    outcomes: Ints
    successor: Ints
    probability: Floats
    cost: Floats
    offset: Ints
    paid: Floats


class SweepLayout(NamedTuple):
    """What every layer's sweep reads and none changes.

    The states are in sweeping order, with those that have ended last. Of their `blocks`, every second one is a free
    loop. `base` holds the values at budget 0, and `neutral` the risk-neutral pairs. `deepest` is the largest cost. With
    `ends_at_zero`, a value of 0 stays so at all later budgets.
    """

    steps: CostTable
    base: Floats
    neutral: Ints
    blocks: Ints
    deepest: float
    tie: float
    ends_at_zero: bool


class RecursionState(NamedTuple):
    """What the recursion has found so far.

    Layers of values follow each other round the `ring`, whose length is a power of 2. `current` has each state's pair
    in the latest layer, and `switches` a `SWITCH` wherever that changed. `counters` is one record of `COUNTERS`.
    """

    ring: Floats
    current: Ints
    switches: Records
    counters: Records
    halt: Ints


@loop
def advance(layout: SweepLayout, progress: RecursionState, starts: Ints, weights: Floats, values: Floats) -> None:
    """Fill as many layers as `values` has room for, unless halted or short of room for the switches."""
    size, ring, counters, mask = len(layout.base), progress.ring, progress.counters[0], len(progress.ring) - 1
    for done in range(len(values)):
        if counters.switches + size > len(progress.switches):
            return
        row = counters.layer * size
        for s in range(layout.blocks[-1], size):
            ring[(row + s) & mask] = 0.0
        for block in range(len(layout.blocks) - 1):
            begin, end = layout.blocks[block], layout.blocks[block + 1]
            is_free_loop = block % 2 == 1
            if is_free_loop:
                _settle(layout, progress, begin, end)
            elif counters.layer <= layout.deepest:
                _back_up(layout, progress, begin, end, YES)
            else:
                while begin < end:
                    begin = _unchanged(layout, progress, begin, end)
                    _back_up(layout, progress, begin, min(begin + 1, end), YES)
                    begin += 1
        if progress.halt[0]:
            return
        values[done] = 0.0
        for i in range(len(starts)):
            values[done] += weights[i] * ring[(row + starts[i]) & mask]
        counters.layer += 1


@inner
def _settle(layout: SweepLayout, progress: RecursionState, begin: int, end: int) -> None:
    """Sweep a free loop from below. One more unit of budget saves at most 1."""
    ring, size, mask = progress.ring, len(layout.base), len(progress.ring) - 1
    counters = progress.counters[0]
    for place in range(counters.layer * size + begin, counters.layer * size + end):
        ring[place & mask] = max(ring[(place - size) & mask] - 1, 0.0)
    change = 1.0
    while change > 0 and not progress.halt[0]:
        change = _back_up(layout, progress, begin, end, NO)
    if change == 0:
        counters.residual = max(counters.residual, _back_up(layout, progress, begin, end, YES))


@inner
def _unchanged(layout: SweepLayout, progress: RecursionState, begin: int, end: int) -> int:
    """Back up states for as long as the risk-neutral action stays among the best. Returns the first where it is not."""
    pairs, outcomes, _, probability, _, offset, paid = layout.steps
    ring, size, mask, near = progress.ring, len(layout.base), len(progress.ring) - 1, 1 + layout.tie
    row, one = progress.counters[0].layer * size, np.uint64(1)
    for s in range(begin, end):
        if layout.ends_at_zero and ring[np.uint64((row - size + s) & mask)] == 0:
            ring[np.uint64((row + s) & mask)] = 0.0
            continue
        best, held, neutral = np.inf, 0.0, np.uint64(layout.neutral[np.uint64(s)])
        for pair in range(np.uint64(pairs[np.uint64(s)]), np.uint64(pairs[np.uint64(s + 1)])):
            o = np.uint64(outcomes[pair])
            q = paid[pair] + probability[o] * ring[np.uint64((row + offset[o]) & mask)]
            # Few turns, which a counted loop would spend on getting ready to vectorise.
            while o + one != outcomes[pair + one]:
                o += one
                q += probability[o] * ring[np.uint64((row + offset[o]) & mask)]
            best, held = q if q < best else best, q if pair == neutral else held
        if held > best * near or best < NEGLIGIBLE_VALUE or np.uint64(progress.current[np.uint64(s)]) != neutral:
            return s
        ring[np.uint64((row + s) & mask)] = best
    return end


@inner
def _back_up(layout: SweepLayout, progress: RecursionState, begin: int, end: int, final: bool) -> float:
    """Back up the states ``begin : end`` in the current layer.

    A `final` sweep records the policy, and returns its largest change. Others return that beyond rounding.
    """
    pairs, outcomes, successor, probability, cost, offset, paid = layout.steps
    ring, layer, mask = progress.ring, progress.counters[0].layer, len(progress.ring) - 1
    row, change = layer * len(layout.base), 0.0
    for s in range(begin, end):
        best = held = plain = np.inf
        chosen = current = progress.current[s]
        for pair in range(pairs[s], pairs[s + 1]):
            q, o = paid[pair], np.uint64(outcomes[pair])
            while o != outcomes[pair + 1]:
                if cost[o] < layer:
                    q += probability[o] * ring[np.uint64((row + offset[o]) & mask)]
                else:
                    q += probability[o] * (layout.base[successor[o]] + (cost[o] - layer))
                o += np.uint64(1)
            held, plain = q if pair == current else held, q if pair == layout.neutral[s] else plain
            if q < best:
                best, chosen = q, pair
        place, best = (row + s) & mask, best if best > NEGLIGIBLE_VALUE else 0.0
        if final:
            change, ring[place] = max(change, abs(best - ring[place])), best
            near = best * (1 + layout.tie) + NEGLIGIBLE_VALUE
            chosen = layout.neutral[s] if plain <= near else current if held <= near else chosen
            if chosen != current:
                switch = progress.switches[progress.counters[0].switches]
                switch.state, switch.layer, switch.pair = s, layer, chosen
                progress.current[s] = chosen
                progress.counters[0].switches += 1
        elif best > ring[place]:
            # These sweeps only raise the values, so they come to an end.
            change, ring[place] = max(change, best * (1 - 8 * UNIT) - ring[place]), best
    return change
