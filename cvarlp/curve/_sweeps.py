"""Sweeps over all states: their division among threads, their memory, and their rounding error."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from cvarlp._checks import GIB
from cvarlp._ragged import Ragged, join
from cvarlp._types import Ints
from cvarlp._watch import Stop, Watch
from cvarlp.curve import _kernels
from cvarlp.curve._kernels import Operator
from cvarlp.model._corners import allowance, reward_scale

R = TypeVar("R")
_THREADED = 20_000  # Knots read in a sweep; fewer take less time than waking a thread.
_MOST_CHUNKS = 16


class Certified(NamedTuple):
    """One exact backup. ``low <= Tu - u <= high``, rounding included, and `low` holds within `windows`."""

    curves: Ragged
    windows: Ragged
    promising: Ragged
    low: float
    high: float
    slack: float


class Sweeper:
    """Runs one operator. States are split into chunks by their work alone, never by the thread count."""

    def __init__(self, operator: Operator, order: Ints, watch: Watch) -> None:
        table = operator.table
        self._operator, self._order, self._watch = operator, order, watch
        self._first_outcome = table.outcomes[table.pairs[:-1]]
        self._width, self._mean_reward = table.width, reward_scale(table)
        self._far_reward = max(table.reward.max(), 0.0) + operator.tilt * max(-table.reward.min(), 0.0)
        self._bounds = 2 * (int(np.diff(table.pairs).max()) + self._width) + 2
        self._everywhere = Ragged.singles(*np.repeat([[-np.inf], [np.inf]], len(table.action), axis=1))
        chunks = 2 * min(1 + len(order) // 256, _MOST_CHUNKS // 2)
        self._shares = np.arange(1, chunks) / chunks

    def rounding_error(self, curves: Ragged) -> float:
        """The floating-point allowance for a backup that reads, or is compared with, these curves.

        An outcome's line is evaluated where its own curve is, which costs that curve's magnitude and
        its reward by its probability, or out on a tail, at another outcome's knot.
        """
        size, steepest = _kernels.magnitudes(curves, self._operator.tilt)
        return allowance(self._width, 2 * size + 2 * steepest * self._mean_reward + self._far_reward)

    def improve(self, curves: Ragged, windows: Ragged, eps: float) -> tuple[Ragged, float]:
        def work(states: Ints, bounds: Ints) -> tuple[Ragged, float]:
            return _kernels.improve(self._operator, curves, windows, states, eps, bounds, self._watch.halt)

        parts, changes = zip(*self._run(work, curves, 0.0), strict=True)
        return join(parts), max(changes)

    def certify(self, curves: Ragged, eps: float, margin: float | None, held: float = 0.0) -> Certified:
        """Compare the backup with `curves`, or, given no `margin`, with its own thinned form."""
        slack = self.rounding_error(curves)
        settings = max(eps, slack / 16), slack / 2, margin or 0.0, margin is not None

        def work(states: Ints, bounds: Ints) -> tuple[Ragged, Ragged, Ragged, float, float]:
            return _kernels.certify(
                self._operator, curves, self._everywhere, states, *settings, bounds, self._watch.halt
            )

        parts, tight, wide, lows, highs = zip(*self._run(work, curves, held), strict=True)
        backup = join(parts)
        if margin is None:
            slack = max(slack, self.rounding_error(backup))
        return Certified(backup, join(tight), join(wide), min(lows) - 2 * slack, max(highs) + slack, slack)

    def _run(self, work: Callable[[Ints, Ints], R], curves: Ragged, held: float) -> list[R]:
        """Run `work` on each chunk, unless that and the `held` bytes will not fit."""
        watch, knots = self._watch, curves.last - curves.first
        watch.check()
        load = np.add.reduceat(knots[self._operator.table.successor] + 4, self._first_outcome)[self._order]
        total = np.cumsum(load)
        cuts = [0, *np.searchsorted(total - load / 2, self._shares * total[-1]).tolist(), len(load)]
        chunks = [self._order[a:b] for a, b in pairwise(cuts) if a < b]
        scratch = 36.0 * load.max() * (3 + self._width.bit_length())
        spare = watch.max_memory - held - 6 * curves.data.nbytes
        if spare < scratch:
            raise Stop(out_of_memory(watch))

        def run(states: Ints) -> R:
            return work(states, np.empty(self._bounds, np.int64))

        if total[-1] < _THREADED:
            return [run(chunk) for chunk in chunks]
        # Fewer chunks run at once if memory is short; the result is the same.
        batch = int(min(spare // scratch, len(chunks)))
        results = [r for i in range(0, len(chunks), batch) for r in watch.map(run, chunks[i : i + batch])]
        watch.check()
        return results


def out_of_memory(watch: Watch) -> str:
    limit = watch.max_memory / GIB
    return f"more accuracy needs over the memory limit of {limit:.3g} GiB; raise tol, alpha or max_memory"
