"""The hot loops of the recursion."""

from typing import NamedTuple

import numpy as np

from cvarlp.support._jit import inner, loop
from cvarlp.support._rounding import NEGLIGIBLE_VALUE, UNIT
from cvarlp.support._types import Floats, Ints, Records

# From this layer on, the state takes this pair.
SWITCH = np.dtype([("state", np.int32), ("layer", np.int32), ("pair", np.int32)])
# The next layer to fill, the number of switches, and the greatest residual that a free loop has left.
COUNTERS = np.dtype([("layer", np.int64), ("switches", np.int64), ("residual", np.float64)])
_SAME_MEAN, _SETTLED = (
    1e-9,
    1e-7,
)  # Relative: a gain too small to switch for, and a change too small to sweep again for.


class CostTable(NamedTuple):
    """The outcome table of whole costs, in narrow types. `paid` is each pair's ``premium * E cost``.

    `offset` says where an outcome's value lies in the ring, from the start of the current layer. Of two pairs with the
    very same value, the one with more `merit` is taken.
    """

    pairs: Ints
    outcomes: Ints
    successor: Ints
    probability: Floats
    cost: Floats
    offset: Ints
    paid: Floats
    merit: Floats


class Form(NamedTuple):
    """What the values are: a mean shortfall, or a `chance` of missing.

    Under layer 0 a value grows by `slope` for each unit, and no value passes the `ceiling`. A state that has ended has
    the value `at_end` from layer 1 on. A negligible value that is not 0 becomes the `floor`. Where values are `rising`,
    none is under that of the layer before. With `ends_at_zero`, a value of 0 stays so in all later layers.
    """

    chance: bool
    slope: float
    ceiling: float
    at_end: float
    floor: float
    rising: bool
    ends_at_zero: bool


class SweepLayout(NamedTuple):
    """What every layer's sweep reads and none changes.

    The states are in sweeping order, with those that have ended last. Of their `blocks`, every second one is a free
    loop. `base` holds the values at budget 0, and `neutral` the risk-neutral pairs. `deepest` is the largest cost.
    In the ring, one layer follows another by `layer_stride`, and one state another by `state_stride`.
    """

    steps: CostTable
    base: Floats
    neutral: Ints
    blocks: Ints
    deepest: float
    layer_stride: int
    state_stride: int
    tie: float
    form: Form


class RecursionState(NamedTuple):
    """What the recursion has found so far.

    Layers of values follow each other round the `ring`, whose length is a power of 2. `current` has each state's pair
    in the latest layer, and `switches` a `SWITCH` wherever that changed. `counters` is one record of `COUNTERS`.
    Unless it is empty, `means` is a second ring with the policy's mean costs, which decide between tied pairs.
    """

    ring: Floats
    means: Floats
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
        row, stride = counters.layer * layout.layer_stride, layout.state_stride
        for s in range(layout.blocks[-1], size):
            ring[(row + s * stride) & mask] = layout.form.at_end
            if len(progress.means):
                progress.means[(row + s * stride) & mask] = 0.0
        for block in range(len(layout.blocks) - 1):
            begin, end = layout.blocks[block], layout.blocks[block + 1]
            is_free_loop = block % 2 == 1
            if is_free_loop:
                _settle(layout, progress, begin, end)
            elif counters.layer <= layout.deepest or len(progress.means):
                _back_up(layout, progress, begin, end, True)
            else:
                while begin < end:
                    begin = _unchanged(layout, progress, begin, end)
                    _back_up(layout, progress, begin, min(begin + 1, end), True)
                    begin += 1
        if progress.halt[0]:
            return
        values[done] = 0.0
        for i in range(len(starts)):
            values[done] += weights[i] * ring[(row + starts[i] * stride) & mask]
        counters.layer += 1


@inner
def _settle(layout: SweepLayout, progress: RecursionState, begin: int, end: int) -> None:
    """Sweep a free loop from below. One more unit of budget saves at most 1, and nothing where values are rising."""
    ring, back, mask = progress.ring, layout.layer_stride, len(progress.ring) - 1
    counters, saved = progress.counters[0], 0.0 if layout.form.rising else 1.0
    for s in range(begin, end):
        place = counters.layer * back + s * layout.state_stride
        ring[place & mask] = max(ring[(place - back) & mask] - saved, 0.0)
        if len(progress.means):
            progress.means[place & mask] = progress.means[(place - back) & mask]
    change = 1.0
    while change > 0 and not progress.halt[0]:
        change = _back_up(layout, progress, begin, end, False)
    if change == 0:
        counters.residual = max(counters.residual, _back_up(layout, progress, begin, end, True))


@inner
def _unchanged(layout: SweepLayout, progress: RecursionState, begin: int, end: int) -> int:
    """Back up states for as long as each keeps its action. Returns the first that may not."""
    pairs, outcomes, _, probability, _, offset, paid, _ = layout.steps
    ring, back, mask, near = progress.ring, layout.layer_stride, len(progress.ring) - 1, 1 + layout.tie
    row, one, form = progress.counters[0].layer * back, np.uint64(1), layout.form
    for s in range(begin, end):
        neutral, current = np.uint64(layout.neutral[np.uint64(s)]), np.uint64(progress.current[np.uint64(s)])
        place = row + s * layout.state_stride
        before = ring[np.uint64((place - back) & mask)]
        if before == 0 and form.ends_at_zero and (current == neutral or not form.chance):
            ring[np.uint64(place & mask)] = 0.0
            continue
        best, held, plain = np.inf, 0.0, 0.0
        for pair in range(np.uint64(pairs[np.uint64(s)]), np.uint64(pairs[np.uint64(s + 1)])):
            o = np.uint64(outcomes[pair])
            q = paid[pair] + probability[o] * ring[np.uint64((row + offset[o]) & mask)]
            # Few turns, which a counted loop would spend on getting ready to vectorise.
            while o + one != outcomes[pair + one]:
                o += one
                q += probability[o] * ring[np.uint64((row + offset[o]) & mask)]
            best, held, plain = q if q < best else best, q if pair == current else held, q if pair == neutral else plain
        stays = held <= best * near and (current == neutral or plain > best * near)
        if best >= form.ceiling and current == neutral:
            best = form.ceiling
        elif not (stays and NEGLIGIBLE_VALUE <= best < form.ceiling):
            return s
        ring[np.uint64(place & mask)] = before if form.rising and before > best else best
    return end


@inner
def _back_up(layout: SweepLayout, progress: RecursionState, begin: int, end: int, final: bool) -> float:
    """Back up the states ``begin : end`` in the current layer.

    A `final` sweep records the policy, and returns its largest change. Others return that beyond rounding,
    but for chances, whose loops are swept until nothing changes at all.
    """
    pairs, outcomes, successor, probability, cost, offset, paid, merit = layout.steps
    ring, layer, mask = progress.ring, progress.counters[0].layer, len(progress.ring) - 1
    row, change, form = layer * layout.layer_stride, 0.0, layout.form
    for s in range(begin, end):
        best = held = plain = np.inf
        chosen = current = progress.current[s]
        place = (row + s * layout.state_stride) & mask
        before = ring[(place - layout.layer_stride) & mask]
        if before == 0 and form.ends_at_zero and current == layout.neutral[s] and not len(progress.means):
            ring[place] = 0.0
            continue
        for pair in range(pairs[s], pairs[s + 1]):
            q, o = paid[pair], np.uint64(outcomes[pair])
            while o != outcomes[pair + 1]:
                if cost[o] < layer:
                    q += probability[o] * ring[np.uint64((row + offset[o]) & mask)]
                else:
                    q += probability[o] * (layout.base[successor[o]] + form.slope * (cost[o] - layer))
                o += np.uint64(1)
            held, plain = q if pair == current else held, q if pair == layout.neutral[s] else plain
            if q < best or (q == best and merit[pair] > merit[chosen]):
                best, chosen = q, np.int64(pair)
        best = min(best, form.ceiling) if best > NEGLIGIBLE_VALUE else form.floor if best > 0 else 0.0
        near = best * (1 + layout.tie) + (0.0 if form.chance else NEGLIGIBLE_VALUE)
        if len(progress.means):
            chosen, mean = _cheapest(layout, progress, s, near, chosen)
            if not final:
                change = max(change, abs(mean - progress.means[place]) - _SETTLED * mean)
            progress.means[place] = mean
        elif plain <= near or best == form.ceiling:
            chosen = layout.neutral[s]
        elif held <= near and (best > 0 or not form.chance):
            chosen = current
        best = before if form.rising and before > best else best
        if final:
            change, ring[place] = max(change, abs(best - ring[place])), best
            if chosen != current:
                switch = progress.switches[progress.counters[0].switches]
                switch.state, switch.layer, switch.pair = s, layer, chosen
                progress.current[s] = chosen
                progress.counters[0].switches += 1
        elif best > ring[place]:
            # These sweeps only raise the values, so they come to an end.
            beyond = best if form.chance else best * (1 - 8 * UNIT)
            change, ring[place] = max(change, beyond - ring[place]), best
    return change


@inner
def _cheapest(layout: SweepLayout, progress: RecursionState, s: int, near: float, chosen: int) -> tuple[int, float]:
    """Of the best pair `chosen` and those whose value is at most `near`, the one of least mean cost; and that mean."""
    pairs, outcomes, successor, probability, cost, offset, paid, _ = layout.steps
    layer, mask = progress.counters[0].layer, len(progress.ring) - 1
    best, least, own = chosen, np.inf, np.inf
    for pair in range(pairs[s], pairs[s + 1]):
        q, mean = paid[pair], 0.0
        for o in range(outcomes[pair], outcomes[pair + 1]):
            place, base = (layer * layout.layer_stride + offset[o]) & mask, layout.base[successor[o]]
            q += probability[o] * (progress.ring[place] if cost[o] < layer else base + (cost[o] - layer))
            mean += probability[o] * (cost[o] + (progress.means[place] if cost[o] < layer else base))
        rank = mean * (1 - _SAME_MEAN) if pair == progress.current[s] else mean
        if (q <= near or pair == best) and rank < least:
            chosen, least, own = int(np.int64(pair)), rank, mean
    return chosen, own
