"""The memory for the two passes over a lattice, and running them under a task's limits."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvarlp.evaluation.distribution._backward import Sweep, backward
from cvarlp.evaluation.distribution._closing import Functions, Probe
from cvarlp.evaluation.distribution._dynamics import Dynamics
from cvarlp.evaluation.distribution._forward import PROGRESS, RUN, WINDOW, Focus, Room, Seeds, forward
from cvarlp.support._arguments import GIB
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Floats

_SLICE = 5e7  # The work between looks at the limits.
_KNOT = 8 * (3 + 4 * 4)  # Bytes for each knot of a step: in the forward pass, and in four backward ones.
_FIRST_ROOM = 2**20  # Knots of a step, and windows in all. Pages that stay unused cost nothing.
_BINS = 2**14


class Unfit(Exception):
    """This lattice does not suit the work. Another way is to be tried."""


class ForwardPass:
    """A forward pass. Its histogram covers the totals from `low` to `high`.

    It is `Unfit` if a step needs over `most` knots, where that is given; otherwise only the memory limit stops it.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        focus: Focus,
        seeds: Seeds,
        low: float,
        high: float,
        task: Task,
        most: float | None = None,
    ) -> None:
        self.dynamics, self.focus, self.seeds, self._task, self._most = dynamics, focus, seeds, task, most
        nodes, width = len(dynamics.resting), max((high - low) / _BINS, focus.spacing / 4)
        size = int(min(_FIRST_ROOM, task.max_memory / 4 / _KNOT)) + 3
        progress, runs = np.zeros(1, PROGRESS), np.empty(len(dynamics.choices.low), RUN)
        progress["step"] = seeds.step[0]
        histogram = np.zeros(int((high - low) / width) + 2), low, width
        by_node = np.empty(nodes, np.int64), np.ones(nodes, np.int64), *np.zeros((2, nodes), np.int64)
        knots = np.empty((3, size))
        self.room = Room(np.empty(size, WINDOW), knots[0], progress, *histogram, runs, knots[1], knots[2], *by_node)
        self.now = progress[0]

    @property
    def windows(self) -> np.ndarray:
        return self.room.windows[: self.now["windows"]]

    def slices(self, work: float = _SLICE) -> Iterator[None]:
        """Go on to the end, and yield after each slice of work. A slice of 0 is one step. Raises `Stop`."""
        while self.now["latest"] < self.now["windows"] or self.now["step"] <= self.seeds.step[-1]:
            self._task.check()
            if forward(self.dynamics, self.focus, self.seeds, self.room, self.now["work"] + work):
                yield
            else:
                self._grow()

    @property
    def knots(self) -> int:
        return int(self.windows["count"].sum())

    def finer(self, spacing: float, sides: Sequence[Functions], enough: float) -> "ForwardPass":
        """A finished pass on a finer lattice, wherever this one's `sides`, in pairs, are over `enough` apart."""
        widest = np.zeros(len(sides[0].value))
        for lower, upper in zip(sides[::2], sides[1::2], strict=True):
            bends = spacing / self.focus.spacing / 4 * (lower.bend + upper.bend)
            np.maximum(widest, bends - lower.value - upper.value, out=widest)
        gaps = sides[0].afresh()._replace(value=widest)
        focus = self.focus._replace(spacing=spacing, enough=enough, coarse=gaps)
        return self.with_halo(focus)

    def with_halo(self, focus: Focus) -> "ForwardPass":
        """A finished pass from the same seeds, whose windows are better placed and which makes no estimate."""
        inner = ForwardPass(self.dynamics, focus._replace(halo=True), self.seeds, 0.0, 0.0, self._task)
        for _ in inner.slices():
            continue
        return inner

    def bounds(
        self, probes: Sequence[Probe], drift: float, coarse: Sequence[Functions] = (), *, keep: bool = False
    ) -> tuple[list[float], list[Functions]]:
        """For each probe, a lower bound on the seeds' part of it, and its functions: at every step if asked to `keep`.

        Outside its windows, each probe falls back on its own of the `coarse` functions, if any. Raises `Stop`.
        """
        windows, task, nodes = self.windows, self._task, len(self.dynamics.resting)
        at = np.cumsum(windows["count"]) - windows["count"]
        if not keep and len(at):  # Each step writes over the one after the next.
            at -= at[np.searchsorted(windows["step"], windows["step"])]
            at += windows["step"] % 2 * (at + windows["count"]).max()

        def bound(i: int) -> tuple[float, Functions]:
            own, outer = Functions.room(windows, at, self.focus.spacing, nodes), coarse[i] if coarse else none(nodes)
            room = own.value.view(np.int64), np.empty(windows["count"].max(initial=1)), task.halt
            value = backward(
                self.dynamics, Sweep(probes[i], self.seeds, drift, own, own.afresh(), outer.afresh(), *room)
            )
            return value if abs(value) < np.inf else -np.inf, own

        found = task.map(bound, range(len(probes)))
        task.check()
        return [value for value, _ in found], [own for _, own in found]

    def _grow(self) -> None:
        """Double whatever may have run out. The step that found no room has changed nothing else."""
        room, nodes = self.room, len(self.dynamics.resting)
        room.low[:], room.high[:] = 1, 0
        listed = self.now["windows"] + nodes > len(room.windows)
        windows, knots = len(room.windows) * (1 + listed), len(room.ahead) * (2 - listed)
        fits = windows * WINDOW.itemsize * 3 + knots * _KNOT <= self._task.max_memory
        if self._most is not None and not (fits and knots <= max(self._most, _FIRST_ROOM)):
            raise Unfit
        if not fits:
            limit = f"{self._task.max_memory / GIB:,.3g} GiB"
            raise Stop(f"judging the policy needs more than the memory limit of {limit}; raise it, or raise tol")
        self.room = room._replace(
            windows=_longer(room.windows, windows),
            mass=_longer(room.mass, knots),
            part=np.empty(knots),
            ahead=np.empty(knots),
        )


def none(nodes: int) -> Functions:
    """The functions of no lattice."""
    return Functions.room(np.empty(0, WINDOW), np.empty(0, np.int64), 1.0, nodes)


def _longer(array: Floats, length: int) -> Floats:
    if length == len(array):
        return array
    longer = np.empty(length, array.dtype)
    longer[: len(array)] = array
    return longer
