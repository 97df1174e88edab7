"""A lattice of totals: the forward pass that places its windows, and the backward passes over them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._backward import Sweep, backward
from cvarlp.evaluation.distribution._closing import Functions, Probe
from cvarlp.evaluation.distribution._dynamics import Dynamics
from cvarlp.evaluation.distribution._forward import MOVE, PARTS, PROGRESS, RUN, WINDOW, Focus, Room, Seeds, forward
from cvarlp.support._arguments import GIB
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Floats, Records

_SLICE = 2e7  # The work between looks at the limits.
_FORWARD, _BACKWARD = 24, 32  # Bytes for each knot of a step, in one such pass.
_FIRST_ROOM = 2**20  # Knots of a step, and windows in all. Pages that stay unused cost nothing.
_BINS = 2**14


class Unfit(Exception):
    """This lattice does not suit the work. Another way is to be tried."""


class TooLarge(Stop):
    """The lattice needs more memory than the task has."""

    def __init__(self, task: Task) -> None:
        limit = f"{task.max_memory / GIB:,.3g} GiB"
        super().__init__(f"judging the policy needs more than the memory limit of {limit}; raise it, or raise tol")


class Lattice(NamedTuple):
    """The `windows` of knots, `spacing` apart, that the `seeds` need. One backward pass over them takes `work`."""

    dynamics: Dynamics
    seeds: Seeds
    windows: Records
    spacing: float
    work: float

    def lower_bounds(
        self, probes: Sequence[Probe], drift: float, task: Task, coarse: Sequence[Functions] = (), *, keep: bool = False
    ) -> tuple[list[float], list[Functions]]:
        """For each probe, a lower bound on the seeds' part of it, and its functions: at every step if asked to `keep`.

        Outside its windows, each probe falls back on its own of the `coarse` functions, if any. Raises `Stop`.
        """
        windows, nodes = self.windows, len(self.dynamics.resting)
        at = np.cumsum(windows["count"]) - windows["count"]
        if not keep and len(at):  # Each step writes over the one after the next.
            at -= at[np.searchsorted(windows["step"], windows["step"])]
            at += windows["step"] % 2 * (at + windows["count"]).max()

        def bound(i: int) -> tuple[float, Functions | None]:
            own = Functions.room(windows, at, self.spacing, nodes)
            outer = coarse[i].afresh() if coarse else no_functions(nodes)
            room = own.value.view(np.int64), np.empty(windows["count"].max(initial=1)), task.halt
            value = backward(self.dynamics, Sweep(probes[i], self.seeds, drift, own, own.afresh(), outer, *room))
            return value if abs(value) < np.inf else -np.inf, own if keep else None

        found = task.map(bound, range(len(probes)))
        task.check()
        return [value for value, _ in found], [own for _, own in found if own]


class ForwardPass:
    """A forward pass. Its histogram covers the totals between two `ends`.

    It is `Unfit` if a step needs over `most` knots, where that is given; otherwise only the memory limit stops it.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        focus: Focus,
        seeds: Seeds,
        task: Task,
        ends: tuple[float, float] = (0.0, 0.0),
        most: float | None = None,
    ) -> None:
        self.dynamics, self.focus, self.seeds, self._task, self._most = dynamics, focus, seeds, task, most
        (low, high), nodes = ends, len(dynamics.resting)
        self._bytes = _FORWARD + 4 * _BACKWARD * (1 if focus.whole else PARTS)
        size = int(min(_FIRST_ROOM, task.max_memory / 4 / self._bytes)) + 3
        progress, runs = np.zeros(1, PROGRESS), np.empty(len(dynamics.choices.low), RUN)
        progress["step"], width = seeds.step[0], max((high - low) / _BINS, focus.spacing / PARTS / 4)
        histogram = np.zeros(int((high - low) / width) + 2), low, width
        by_node = np.empty(nodes, np.int64), np.ones(nodes, np.int64), *np.zeros((2, nodes), np.int64)
        knots = np.empty((3, size))
        self.room = Room(np.empty(size, WINDOW), knots[0], progress, *histogram, runs, knots[1], knots[2], *by_node)
        self.now = progress[0]

    @property
    def windows(self) -> Records:
        return self.room.windows[: self.now["windows"]]

    @property
    def knots(self) -> int:
        return int(self.windows["count"].sum())

    @property
    def histogram(self) -> tuple[Floats, Floats]:
        """Totals, and the mass that is expected to end at each."""
        room = self.room
        totals = room.origin + room.width * np.arange(len(room.ends))
        totals[0] += self.now["under"] / (room.ends[0] or 1.0)
        return totals, room.ends

    def slices(self, work: float = _SLICE) -> Iterator[None]:
        """Go on to the end, and yield after each slice of work. A slice of 0 is one step. Raises `Stop`."""
        while self.now["latest"] < self.now["windows"] or self.now["step"] <= self.seeds.step[-1]:
            self._task.check()
            if forward(self.dynamics, self.focus, self.seeds, self.room, self.now["work"] + work):
                yield
            else:
                self._grow()

    def lattice(self, parts: int = PARTS) -> Lattice:
        """The lattice that cuts each cell of this finished pass into so many parts."""
        windows = self.windows.copy()
        windows["first"], windows["count"] = parts * windows["first"], parts * (windows["count"] - 1) + 1
        return Lattice(self.dynamics, self.seeds, windows, self.focus.spacing / parts, self.work_of(parts))

    def work_of(self, parts: int = PARTS) -> float:
        """The work of one backward pass on the lattice so far."""
        return float(parts * self.now["work"] - (parts - 1) * MOVE * self.now["moves"])

    def _grow(self) -> None:
        """Double whatever may have run out. The step that found no room has changed nothing else."""
        room, nodes = self.room, len(self.dynamics.resting)
        room.low[:], room.high[:] = 1, 0
        listed = self.now["windows"] + nodes > len(room.windows)
        windows, knots = len(room.windows) * (1 + listed), len(room.ahead) * (2 - listed)
        fits = windows * WINDOW.itemsize * 4 + knots * self._bytes <= self._task.max_memory
        if self._most is not None and not (fits and knots <= max(self._most, _FIRST_ROOM)):
            raise Unfit
        if not fits:
            raise TooLarge(self._task)
        self.room = room._replace(
            windows=np.resize(room.windows, windows),
            mass=np.resize(room.mass, knots),
            part=np.empty(knots),
            ahead=np.empty(knots),
        )


def no_functions(nodes: int) -> Functions:
    """The functions of no lattice."""
    return Functions.room(np.empty(0, WINDOW), np.empty(0, np.int64), 1.0, nodes)


def gaps_between(sides: Sequence[Functions], spacing: float) -> Functions:
    """By knot, the widest gap that any pair of the `sides` leaves to a finer lattice of this `spacing`."""
    widest = np.zeros(len(sides[0].value))
    for lower, upper in zip(sides[::2], sides[1::2], strict=True):
        bends = spacing / lower.spacing / 4 * (lower.bend + upper.bend)
        np.maximum(widest, bends - lower.value - upper.value, out=widest)
    return sides[0].afresh()._replace(value=widest)
