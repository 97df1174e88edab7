"""The recursion ``H(s, b) = min_a paid(s, a) + sum p * H(s', b - cost)``, one whole budget b after another.

The objective sets H for b up to 0, and where an episode has ended: `_shortfall.py` does so for the CVaR, and the
package `targets` for the chance of missing a level. Free steps stay within a layer, so states on a free loop are swept
until they settle.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvarlp.model._table import Table
from cvarlp.solvers.extremes._estimate import BATCH
from cvarlp.solvers.whole_costs._sweeps import COUNTERS, SWITCH, CostTable, Form, RecursionState, SweepLayout, advance
from cvarlp.support._rounding import MOST_LAYERS, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

_BYTES_PER_SWITCH = 120  # Until it is in a policy's table.
_DEEP = 64  # The largest cost from which reading far back in the ring takes most of the time.
_EAGER = 2**25  # Values, up to which the ring gets its full length at once.


class TooManyLayers(Exception):
    """The signal that the layers would pass the memory limit, or `MOST_LAYERS`."""


class Terms(NamedTuple):
    """What an objective puts into the recursion.

    By state of the model: the `start`'s weight, the value at layer 0, the `first` pair, which is taken there, and the
    risk-neutral pair. By pair of the arranged table: what it adds to the value, and its merit.
    """

    form: Form
    start: Floats
    base: Floats
    first: Ints
    neutral: Ints
    paid: Floats
    merit: Floats


class Recursion:
    """The recursion on one model, as `arrange` returns it. A layer holds the values of all states at one budget."""

    def __init__(
        self, table: Table, order: Ints, blocks: Ints, terms: Terms, task: Task, *, by_means: bool = False
    ) -> None:
        """To break ties `by_means`, the values at layer 0 must be the mean costs."""
        self._task, self._order, self._pair, self._start = task, order, table.action, terms.start
        shift = table.pairs[:-1] - table.action[table.pairs[:-1]]
        base, first, neutral = terms.base[order], terms.first[order] + shift, terms.neutral[order] + shift
        pairs, outcomes, successor = (a.astype(np.uint32) for a in (table.pairs, table.outcomes, table.successor))
        deepest, ring, strides = float(table.reward.max()), base, (len(base), 1)
        if terms.form.chance and _DEEP <= deepest < MOST_LAYERS and 32 * len(base) * (deepest + 2) <= task.max_memory:
            # With each state's layers side by side, an outcome reads next to where it did in the layer before.
            strides = 1, int(deepest + 1) | 1
            ring = np.zeros(1 << (len(base) * strides[1]).bit_length())
            ring[: len(base) * strides[1] : strides[1]] = base
        offset = table.successor * strides[1] - strides[0] * np.minimum(table.reward, MOST_LAYERS).astype(np.int64)
        steps = CostTable(pairs, outcomes, successor, table.probability, table.reward, offset, terms.paid, terms.merit)
        tie = allowance(table.width, 1.0)
        self._layout = SweepLayout(steps, base, neutral, blocks, deepest, *strides, tie, terms.form)
        switches = np.empty(len(base) + 1024, SWITCH)
        counters = np.zeros(1, COUNTERS)
        counters["layer"] = 1  # Layer 0 is the base.
        self._counters = counters[0]
        self._progress = RecursionState(ring, ring[: len(ring) * by_means].copy(), first, switches, counters, task.halt)

    @property
    def residual(self) -> float:
        """The most that a free loop has left unsettled."""
        return float(self._counters["residual"])

    def at_start(self) -> Iterator[Floats]:
        """The start's values in the layers from 0 on, a few at a time. Start states that have ended are left out."""
        starts = np.flatnonzero(self._start[self._order])
        weights = self._start[self._order][starts]
        yield np.array([weights @ self._layout.base[starts]])
        while True:
            self._task.check()
            first = int(self._counters["layer"])
            count = max(min(first // 16, BATCH // len(self._layout.steps.cost)), 1)
            self._make_room(first + count)
            values = np.empty(count)
            advance(self._layout, self._progress, starts, weights, values)
            yield values[: self._counters["layer"] - first]

    def switches(self) -> tuple[Ints, Ints, Ints]:
        """Each change of action so far, by rising layer: the model's state, the layer, and the model's new pair."""
        found = self._progress.switches[: self._counters["switches"]]
        return self._order[found["state"]], found["layer"].astype(np.int64), self._pair[found["pair"]]

    def latest(self) -> tuple[Ints, Floats, Ints]:
        """The last layer that was filled: the model's states that it holds, their values, and their pairs."""
        ring, size, layout = self._progress.ring, len(self._order), self._layout
        places = (
            (int(self._counters["layer"]) - 1) * layout.layer_stride + np.arange(size) * layout.state_stride
        ) % len(ring)
        return self._order, ring[places], self._pair[self._progress.current]

    def _make_room(self, until: int) -> None:
        """Grow the arrays to hold the layers before `until`.

        The ring reaches back as far as the largest cost, and so has not wrapped yet if it has to grow.
        """
        if until > MOST_LAYERS:
            raise TooManyLayers
        ring, switches, used = self._progress.ring, self._progress.switches, self._counters["switches"]
        size, means = len(self._order), self._progress.means
        length = 1 << (size * int(min(max(self._layout.deepest, 1) + 1, until)) - 1).bit_length()
        room = len(switches) if used + size <= len(switches) else 2 * len(switches)
        if 12 * length * (1 + bool(len(means))) + _BYTES_PER_SWITCH * (used + size) > self._task.max_memory:
            raise TooManyLayers
        if length > len(ring):
            # Zeros take no memory until they are written, so room for later layers costs less than copying again.
            most = 1 << (size * int(min(max(self._layout.deepest, 1) + 1, MOST_LAYERS)) - 1).bit_length()
            larger = np.zeros(max(length, min(most, _EAGER, 1 << int(self._task.max_memory / 32 + 1).bit_length() - 1)))
            more = np.zeros(len(larger) if len(means) else 0)
            larger[: len(ring)], more[: len(means)] = ring, means
            self._progress = self._progress._replace(ring=larger, means=more)
        if room > len(switches):
            self._progress = self._progress._replace(switches=np.resize(switches, room))
