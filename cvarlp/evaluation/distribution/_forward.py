"""Pushing mass forward on a lattice of totals, to find where it goes.

A node has a window of knots, and knot i is the total ``i * spacing``. Mass that lands between two knots is split in the
shares that keep its mean. That makes an estimate, on which no bound rests: it only places the windows, so it can be
coarser than the lattice of the bounds. If the spacing is the rewards' common unit, nothing is split, and the masses are
exact.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._closing import CHANCE, Functions, Probe, Rest, close, rest_of, window_of
from cvarlp.evaluation.distribution._dynamics import Dynamics
from cvarlp.support._jit import inner, loop, merged, reordering, unsigned
from cvarlp.support._ragged import count_up_to
from cvarlp.support._rounding import LEAST_SPREAD
from cvarlp.support._types import Floats, Ints, Records

FAR = 2.0**52  # No window reaches this many knots from 0.
PARTS = 4  # The cells of the backward pass in one cell of the forward pass.
MOVE = 40  # The work of taking a run of knots along an outcome, beyond that of its knots.
_STRAY = 0.01  # The weight of a choice at a knot that is only next to its budgets.
_LOOK = 16  # Steps between looks at whether a whole layer can be closed.
WINDOW = np.dtype([(name, np.int64) for name in ("step", "node", "first", "count")])
# A choice that applies from the knot `first` on. Its masses begin at `part`, and those of its knots at `at`.
RUN = np.dtype([(name, np.int64) for name in ("choice", "first", "count", "part", "at")])
# The next `step`, the `windows` so far, where those of the `latest` step begin, and how many coarse ones were `seen`.
# The mean distance of the closed mass `under` the histogram. The `work`, in knots times outcomes, and its `moves`.
PROGRESS = np.dtype(
    [(name, np.int64) for name in ("step", "windows", "latest", "seen", "moves")]
    + [(name, float) for name in ("under", "work")]
)


class Seeds(NamedTuple):
    """Mass that enters the lattice, by rising step."""

    step: Floats
    node: Ints
    total: Floats
    mass: Floats


class Focus(NamedTuple):
    """What the windows are for: expectations of a `kind`, at levels from `low` to `high`.

    Mass is closed where its bounds are within `enough`, be they the closing bounds or a coarser lattice's, whose gaps
    are in `coarse`. Closing other mass may cost about `loss`, spread over some `steps`. A `whole` lattice closes none.
    """

    spacing: float
    kind: int
    low: float
    high: float
    enough: float
    loss: float
    steps: float
    whole: bool
    coarse: Functions


class Room(NamedTuple):
    """The arrays of a pass. `windows` lists all so far, and `mass` has the knots of the latest step's, end to end.

    Closed mass is expected to end as in the histogram `ends`, whose bin i is at ``origin + i * width``. By node, `low`,
    `high` and `at` have its next window and where that lies in `ahead`; `low` is over `high` where there is none.
    """

    windows: Records
    mass: Floats
    progress: Records
    ends: Floats
    origin: float
    width: float
    runs: Records
    part: Floats
    ahead: Floats
    nodes: Ints
    low: Ints
    high: Ints
    at: Ints


@loop
def forward(dynamics: Dynamics, focus: Focus, seeds: Seeds, room: Room, until: float) -> bool:
    """Add steps until no mass is left, or the work has passed `until`. Returns whether there was room."""
    now = room.progress[0]
    while now.work <= until and (now.latest < now.windows or now.step <= seeds.step[-1]):
        runs, count, size = _runs(dynamics, focus, room), 0, 0
        if runs < 0:
            return False
        while now.seen < len(focus.coarse.windows) and focus.coarse.windows[now.seen].step <= now.step:
            focus.coarse.current[focus.coarse.windows[now.seen].node], now.seen = now.seen, now.seen + 1
        cutoff = focus.loss * focus.steps / (now.step + focus.steps) ** 2 / (2 * (now.windows - now.latest) + 2)
        # The first turn finds the windows, and the second fills them.
        for turn in range(2):
            count = _move(dynamics, focus, seeds, room, runs, cutoff, count, turn == 1)
            if turn == 0:
                for node in room.nodes[:count]:
                    room.at[node], size = size, size + room.high[node] - room.low[node] + 1
                    if size + 2 * count > len(room.ahead) or now.windows + count > len(room.windows):
                        return False
                for k in range(size):
                    room.ahead[unsigned(k)] = 0.0
        _trim(dynamics, focus, room, count, cutoff)
        now.step, now.work = now.step + 1, now.work + size + 100
    return True


@merged
def span_of(dynamics: Dynamics, choice: int, weight: float, spacing: float, drift: float) -> tuple[float, float]:
    """The totals, in knots, between which a choice may apply at a step whose discount is `weight`."""
    low, high = dynamics.choices.low[choice], dynamics.choices.high[choice]
    left = -FAR if low == -np.inf else (weight * low - dynamics.budget - drift) / spacing
    right = FAR if high == np.inf else (weight * high - dynamics.budget + drift) / spacing
    return min(max(left, -FAR), FAR), min(max(right, -FAR), FAR)


@inner
def _runs(dynamics: Dynamics, focus: Focus, room: Room) -> int:
    """Share out each knot's mass among its choices. Returns the number of runs, or -1 if there is no room."""
    now, part, total = room.progress[0], room.part, room.ahead
    count, used, at, weight = 0, 0, 0, dynamics.discount ** float(now.step - 1)
    for i in range(now.latest, now.windows):
        window = room.windows[i]
        row, last = window.step * dynamics.stride + window.node, window.first + window.count - 1
        for k in range(window.count):
            total[unsigned(at + k)] = 0.0
        if not (dynamics.resting[window.node] or window.step == dynamics.horizon):
            for choice in range(dynamics.choices.rows[row], dynamics.choices.rows[row + 1]):
                left, right = span_of(dynamics, choice, weight, focus.spacing, 0.0)
                begin = max(int(np.ceil(left) if focus.whole else np.floor(left)), window.first)
                end = min(int(np.ceil(right)) - focus.whole, last)
                if begin > end:
                    continue
                if used + end - begin >= len(part):
                    return -1
                run, count, here = room.runs[count], count + 1, at + begin - window.first
                run.choice, run.first, run.count, run.part, run.at = choice, begin, end - begin + 1, used, here
                for k in range(end - begin + 1):
                    part[unsigned(used + k)] = 1.0
                if not focus.whole:
                    for knot in begin, min(begin + 1, end), max(end - 1, begin), end:
                        part[used + knot - begin] = max(min(knot + 0.5, right) - max(knot - 0.5, left), _STRAY)
                for k in range(end - begin + 1):
                    total[unsigned(here + k)] += part[unsigned(used + k)]
                used += end - begin + 1
        at += window.count
    for r in range(count):
        length, used, at = room.runs[r].count, room.runs[r].part, room.runs[r].at
        for k in range(length):
            part[unsigned(used + k)] *= room.mass[unsigned(at + k)] / total[unsigned(at + k)]
    return count


@inner
def _move(
    dynamics: Dynamics, focus: Focus, seeds: Seeds, room: Room, runs: int, cutoff: float, count: int, fill: bool
) -> int:
    """Take each run along each outcome, and each seed in: to widen the `count` windows ahead, or to `fill` them."""
    table, step = dynamics.table, room.progress[0].step
    before, weight = dynamics.discount ** float(step - 1) / focus.spacing, dynamics.discount ** float(step)
    for r in range(runs):
        run = room.runs[r]
        masses, mass = room.part[run.part : run.part + run.count], 0.0
        if not fill:
            mass = _sum(masses)
        for entry in range(dynamics.choices.entries[run.choice], dynamics.choices.entries[run.choice + 1]):
            for o in range(table.outcomes[dynamics.pair[entry]], table.outcomes[dynamics.pair[entry] + 1]):
                node, chance, shift = table.successor[o], dynamics.share[entry] * table.probability[o], table.reward[o]
                place = run.first + (np.rint(before * shift) if focus.whole else before * shift)
                rest = rest_of(dynamics, node, step, weight, 0.0)
                if fill:
                    _fill(focus, room, rest, node, place, masses, chance)
                elif dynamics.follows[node]:
                    count = _widen(focus, room, rest, node, place, run.count, chance * mass / cutoff, count)
    first = count_up_to(seeds.step, 0, len(seeds.step), 1, step - 0.5)
    last = count_up_to(seeds.step, first, len(seeds.step), 1, step + 0.5)
    for i in range(first, last):
        rest, place = rest_of(dynamics, seeds.node[i], step, weight, 0.0), seeds.total[i] / focus.spacing
        if fill:
            _fill(focus, room, rest, seeds.node[i], place, seeds.mass[i : i + 1], 1.0)
        elif dynamics.follows[seeds.node[i]]:
            count = _widen(focus, room, rest, seeds.node[i], place, 1, seeds.mass[i] * (last - first) / cutoff, count)
    return count


@reordering
def _sum(masses: Floats) -> float:
    total = 0.0
    for k in range(len(masses)):
        total += masses[k]
    return total


@inner
def _doubt(kind: int, least: float, most: float, rest: Rest, low: float, high: float) -> float:
    """About the widest that the closing bounds are, at levels from `least` to `most` and totals in [low, high]."""
    middle = (rest.low + rest.high) / 2
    level = min(max(low + middle, least), most)
    x = min(max(level - middle, low), high)
    return -close(Probe(kind, level, 1.0), rest, x, 0.0) - close(Probe(kind, level, -1.0), rest, x, 0.0)


@merged
def _excess(focus: Focus, rest: Rest, window: int, first: int, last: int) -> float:
    """By how much the bounds from outside the lattice are too wide, for the knots from `first` to `last`."""
    coarse, low, high = focus.coarse, first * focus.spacing, last * focus.spacing
    if window >= 0:
        begin = int(np.floor(low / coarse.spacing)) - coarse.windows[window].first
        end, gap = int(np.ceil(high / coarse.spacing)) - coarse.windows[window].first, 0.0
        if begin >= 0 and end < coarse.windows[window].count:
            for k in range(coarse.at[window] + begin, coarse.at[window] + end + 1):
                gap = max(gap, coarse.value[k])
            return max(gap - focus.enough, 0.0)
    if focus.kind == CHANCE and rest.high - rest.low + rest.spread < focus.spacing / PARTS:
        return 0.0  # The lattice could tell no more.
    return max(_doubt(focus.kind, focus.low, focus.high, rest, low, high) - focus.enough, 0.0)


@merged
def _widen(focus: Focus, room: Room, rest: Rest, node: int, place: float, length: int, worth: float, count: int) -> int:
    """Make a node's window hold `length` knots that land from `place` on, if their doubt times `worth` is over 1."""
    if not abs(place) < FAR:
        return count
    low = int(np.floor(place))
    high = low + length - focus.whole
    if room.low[node] <= low and high <= room.high[node]:
        return count
    window, uncertain = (
        window_of(focus.coarse, node, room.progress[0].step),
        rest.low < rest.high or rest.spread > LEAST_SPREAD,
    )
    if focus.whole or (uncertain and worth * _excess(focus, rest, window, low, high) > 1):
        if room.low[node] > room.high[node]:
            room.nodes[count], room.low[node], room.high[node], count = node, low, high, count + 1
        room.low[node], room.high[node] = min(room.low[node], low), max(room.high[node], high)
    return count


@merged
def _fill(focus: Focus, room: Room, rest: Rest, node: int, place: float, masses: Floats, chance: float) -> None:
    """Add `chance` times the `masses` to a node's window from `place` on. What misses the window is closed."""
    begin = end = 0
    if abs(place) < FAR and room.low[node] <= room.high[node]:
        low = int(np.floor(place))
        begin = min(max(room.low[node] - low, 0), len(masses))
        end = max(min(room.high[node] - low + focus.whole, len(masses)), begin)
        at, upper, ahead = room.at[node] + low - room.low[node], chance * (place - low), room.ahead
        if begin < end:
            ahead[at + begin] += (chance - upper) * masses[begin]
            for k in range(begin + 1, end):
                ahead[unsigned(at + k)] += (chance - upper) * masses[unsigned(k)] + upper * masses[unsigned(k - 1)]
            if upper:
                ahead[at + end] += upper * masses[end - 1]
    room.progress[0].work += len(masses) + MOVE
    room.progress[0].moves += 1
    if end - begin < len(masses):
        _deposit(room, rest, place * focus.spacing, focus.spacing, masses[:begin], chance)
        _deposit(room, rest, (place + end) * focus.spacing, focus.spacing, masses[end:], chance)


@inner
def _deposit(room: Room, rest: Rest, total: float, spacing: float, masses: Floats, chance: float) -> None:
    """Note where closed masses, at totals from `total` on, are expected to end."""
    first, ends, under = total + (rest.low + rest.high) / 2 * rest.sure, room.ends, 0.0
    for k in range(len(masses)):
        mass, x = chance * masses[k], first + k * spacing
        under += mass * min(x - room.origin, 0.0)
        place = min(max((x - room.origin) / room.width, 0.0), len(ends) - 1.5)
        upper = mass * (place - int(place))
        ends[unsigned(int(place))] += mass - upper
        ends[unsigned(int(place) + 1)] += upper
    room.progress[0].under += under


@inner
def _trim(dynamics: Dynamics, focus: Focus, room: Room, count: int, cutoff: float) -> None:
    """Close the ends of the windows ahead as far as that costs under `cutoff`, and make what is left the latest step.

    A window keeps one empty knot on either side, so that no bound from outside it touches its mass.
    """
    now, spacing, used, pad = room.progress[0], focus.spacing, 0, 1 - focus.whole
    now.latest, weight = now.windows, dynamics.discount ** float(now.step)
    if not focus.whole and now.step % _LOOK == _LOOK - 1:
        cost = 0.0
        for node in room.nodes[:count]:
            rest, outer = rest_of(dynamics, node, now.step, weight, 0.0), window_of(focus.coarse, node, now.step)
            for knot in range(room.low[node], room.high[node] + 1 if cost <= focus.loss else room.low[node]):
                cost += room.ahead[room.at[node] + knot - room.low[node]] * _excess(focus, rest, outer, knot, knot)
        cutoff = cutoff if cost > focus.loss else np.inf
    for node in room.nodes[:count]:
        rest, low = rest_of(dynamics, node, now.step, weight, 0.0), room.low[node]
        outer = window_of(focus.coarse, node, now.step)
        masses = room.ahead[room.at[node] : room.at[node] + room.high[node] - low + 1]
        begin, end, room.low[node], room.high[node] = 0, len(masses), 1, 0
        for side in range(2):
            cost = 0.0
            while begin < end:
                k = end - 1 if side else begin
                if masses[k]:
                    cost += np.inf if focus.whole else masses[k] * _excess(focus, rest, outer, low + k, low + k)
                if cost > cutoff:
                    break
                begin, end = begin + 1 - side, end - side
        _deposit(room, rest, low * spacing, spacing, masses[:begin], 1.0)
        _deposit(room, rest, (low + end) * spacing, spacing, masses[end:], 1.0)
        if begin < end:
            window, now.windows = room.windows[now.windows], now.windows + 1
            window.step, window.node, window.first, window.count = (
                now.step,
                node,
                low + begin - pad,
                end - begin + 2 * pad,
            )
            room.mass[used] = room.mass[used + window.count - 1] = 0.0
            for k in range(end - begin):
                room.mass[unsigned(used + pad + k)] = masses[unsigned(begin + k)]
            used += window.count
