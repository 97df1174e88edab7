"""One side of the bracket: its bounds, its working curves, and the memory that they take.

The bounds of the upper side keep ``TU <= U`` and those of the lower ``L <= TL``, but for `slack`, at
every moment. The two sides share nothing that changes, so each has a thread of its own.
"""

import numpy as np

from cvarlp.solvers.curves import _newton, _sweeps
from cvarlp.solvers.curves._backup import Scratch, View
from cvarlp.solvers.curves._network import Network
from cvarlp.solvers.curves._store import gathered, nothing
from cvarlp.solvers.curves._sweeps import Pass, Target
from cvarlp.support import _krylov
from cvarlp.support._arguments import GIB
from cvarlp.support._ragged import Ragged, ranges
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Floats, Ints

_SOLVED = 0.35  # The residual that a linear solve may leave, over the error of fitting.
_MOST_SWEEPS = 1000


class Side:
    def __init__(self, network: Network, bounds: Ragged, side: float, task: Task) -> None:
        self._network, self._side, self._task = network, side, task
        self._bounds = Target(bounds, np.array([len(bounds.data)]))
        self._scratch = Scratch.of(network)
        self._work = self._revised = nothing(0)
        self._nodes = np.empty(0, np.int64)

    @property
    def bounds(self) -> Ragged:
        return self._bounds.curves

    @property
    def slack(self) -> float:
        return float(self._scratch.slack[0])

    def tighten(self, nodes: Ints, errors: Floats, slants: Floats) -> None:
        """Back up the bounds of `nodes` in turn."""
        work = self._pass(nodes, errors, slants)
        while any(needs := _sweeps.tighten(self._view(self.bounds), work, self._scratch, self._bounds)):
            self._bounds = self._grown(self._bounds, *needs)

    def choose(self, nodes: Ints, border: Ints, guesses: Ragged) -> None:
        """Work on `nodes`, from their latest backup or else from `guesses`. `border` is all else that they read."""
        known = self._revised.last[nodes] > 0 if len(self._revised.last) else np.zeros(len(nodes), bool)
        self._nodes, parts = np.append(nodes[known], nodes[~known]), [(guesses, nodes[~known]), (self.bounds, border)]
        self._afford(0, 3 * self._revised.data.nbytes)
        self._work = gathered(len(self.bounds.first), (self._revised, nodes[known]), *parts)
        self._revised = nothing(0)

    def solve(self, error: float, slant: float, duration: float) -> None:
        """One step of policy iteration on the working knots."""
        table, work, nodes = self._network.table, self._work, self._nodes
        count, unknowns = work.last[nodes] - work.first[nodes], int(work.last[nodes[-1]])
        pairs = table.pairs[nodes + 1] - table.pairs[nodes]
        pair = ranges(table.pairs[nodes], pairs)
        entries = int(
            count @ np.maximum.reduceat(table.outcomes[pair + 1] - table.outcomes[pair], np.cumsum(pairs) - pairs)
        )
        self._afford(int(count.max()), _krylov.BYTES_PER_ENTRY * entries + _krylov.BYTES_PER_ROW * unknowns)
        # What a distance of 1 comes to in value, by the slope to each knot's right.
        units = np.zeros(unknowns + 1)
        with np.errstate(all="ignore"):
            units[:-2] = np.diff(work.data[1 : 2 * unknowns : 2]) / np.diff(work.data[: 2 * unknowns : 2])
        units[work.first[nodes] - 1] = units[work.last[nodes] - 1] = 0.0
        units = 1 + slant * units
        chain, residual, view = _krylov.Chain.empty(unknowns, entries), np.empty(unknowns), self._view(work)
        _newton.linearise(view, nodes, self._scratch, units, chain, residual)
        change = _krylov.solve(chain, residual, _SOLVED * error, duration, _MOST_SWEEPS, False, self._task.halt)
        _newton.correct(view, nodes, change * units[:-1])

    def measure(self, error: float, slant: float, afresh: bool) -> tuple[float, float, float]:
        """The greatest residual of a working state and of a working sum, and the median of all.

        The backups are kept for the next `choose`.
        """
        work = self._pass(self._nodes, error, slant)
        target = self._grown(
            Target(nothing(len(self.bounds.first)), np.zeros(1, np.int64)), 0, 2 * len(self._work.data)
        )
        while any(needs := _sweeps.measure(self._view(self._work), work, self._scratch, target, afresh)):
            target = self._grown(target, *needs)
        self._task.check()
        self._revised, is_state = target.curves, self._nodes < self._network.states
        states, sums = (float(work.residuals[kind].max(initial=0.0)) for kind in (is_state, ~is_state))
        return states, sums, float(np.median(work.residuals))

    def commit(self, states: float, sums: float, slant: float) -> None:
        """Tighten the bounds with the working curves, those of `states` and of `sums` each moved outward so far."""
        work = self._pass(self._nodes, np.where(self._nodes < self._network.states, states, sums), slant)
        # The inequalities hold only once all have moved, so no lack of memory may stop this halfway.
        knots = sum((curves.last - curves.first)[self._nodes] for curves in (self._work, self.bounds))
        self._bounds = self._grown(self._bounds, 2 * int(np.max(knots)), int(np.sum(4 * knots + 2)))
        _sweeps.commit(self._view(self._work), work, self._scratch, self._bounds)

    def _view(self, curves: Ragged) -> View:
        return View(self._network, curves, self._side)

    def _pass(self, nodes: Ints, errors: Floats | float, slants: Floats | float) -> Pass:
        zeros = np.zeros(len(nodes))
        return Pass(nodes, errors + zeros, slants + zeros, zeros, np.zeros(1, np.int64), self._task.halt)

    def _grown(self, target: Target, room: int, more: int) -> Target:
        """Give the scratch `room`, and the target room for `more` numbers. Curves that were replaced are dropped."""
        self._afford(room, 0)
        curves, used = target.curves, int(target.used[0])
        if used + more <= len(curves.data):
            return target
        live = 2 * int((curves.last - curves.first + 1).sum()) if target is self._bounds else used
        size = 2 * (live + more + 16384)
        self._afford(room, 8 * (size + 2 * live))
        if used > 1.3 * live:
            curves, used = gathered(len(curves.first), (curves, np.arange(len(curves.first)))), live
        data = np.empty(size)
        data[:used] = curves.data[:used]
        return Target(curves._replace(data=data), np.array([used]))

    def _afford(self, room: int, more: float) -> None:
        """Give each scratch buffer `room`, unless that and `more` bytes would pass this side's half of the limit."""
        room = max(2 * room, 1024) if room > self._scratch.room else self._scratch.room
        held = sum(array.nbytes for curves in (self.bounds, self._work, self._revised) for array in curves)
        if held + 24 * room + more > self._task.max_memory / 2:
            limit = self._task.max_memory / GIB
            raise Stop(f"more accuracy needs over the memory limit of {limit:.3g} GiB; raise tol, alpha or max_memory")
        if room > self._scratch.room:
            self._scratch = self._scratch._replace(room=room, buffers=np.empty(3 * room))
