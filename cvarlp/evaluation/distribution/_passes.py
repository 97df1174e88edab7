"""The memory for the two passes, and running them under a task's limits."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cvarlp.evaluation.distribution._backward import DEPTH, Cells, Refining, Work, backward
from cvarlp.evaluation.distribution._closing import CLOSED_KNOTS, Probe
from cvarlp.evaluation.distribution._forward import DONE, SCRATCH, Effort, ForwardBuffers, forward
from cvarlp.evaluation.distribution._lanes import LANES
from cvarlp.evaluation.distribution._layers import BYTES, CUT, Course, Layers, Spans, StepFunctions
from cvarlp.support._arguments import GIB
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Floats, Ints

T = TypeVar("T")
_ROOM = np.array([2**17, 2**20, 2**19, 2**23])  # Nodes, knots, runs and edges. Pages that stay unused cost nothing.
_SIDES = 2 * 8 * (LANES + 1)  # Bytes for each knot of one step.


class Passes:
    """`work` counts knots times outcomes. Bins of budgets have the `width`.

    A forward pass estimates the `mean`, and the `size` of an episode: the sum of the sizes of its rewards.
    """

    def __init__(self, course: Course, task: Task) -> None:
        self.work = self.mean = self.size = 0.0
        thresholds = course.choices.low[np.isfinite(course.choices.low)]
        self.width = max(float(np.ptp(thresholds)) if len(thresholds) else 0.0, abs(course.plan.budget), 1e-100) / 8
        if course.plan.tracker.grid.top:
            self.width = course.plan.tracker.grid.step / 2
        self._course, self._task, self._fine = course, task, np.empty(0)
        self._old = self._new = Layers.empty(0, 0, 0, 0)
        self._room = np.ceil(_ROOM * min(task.max_memory / 8 / (_ROOM @ BYTES), 1.0)).astype(np.int64)
        self._slots = 2**12

    @property
    def knots(self) -> int:
        return int(self._new.used[2]) + 1

    @property
    def effort(self) -> float:
        """The work of a backward pass that splits no cell."""
        return self._work(self.knots)

    def cut_nodes(self) -> Floats:
        nodes = self._new.nodes[: self._new.used[1]]
        return nodes[nodes["kind"] == CUT]

    def forward(self, cutoff: float, level: float) -> None:
        problem = None
        while problem != DONE:
            self._new = Layers.empty(0, 0, 0, 0)
            self._spare(float(self._room @ BYTES) if self._room[0] < 2**31 else np.inf)
            self._new, slots, sums = Layers.empty(*self._room), np.empty((2, self._slots), np.int64), np.zeros(3)
            self._new.width[0] = self.width
            scratch = ForwardBuffers(
                slots[0], slots[1], self._by_choice(), np.empty(self._slots), Spans.room(self._course)
            )
            effort = Effort(self._fine, cutoff, level, self._task.halt)
            problem = self.run(forward, self._course, self._old, self._new, effort, sums, scratch)
            if problem == SCRATCH:
                self._slots *= 8
            elif problem != DONE:
                self._room = np.maximum(self._room, 2 * self._new.used[1:])
                self._room[problem] *= 2
        self.mean, self.size = float(sums[0]), float(sums[1]) or sum(self._course.remainder[:2])

    def backward(self, probe: Probe, loss: float) -> tuple[Floats, float, float]:
        """Rows of a lower and an upper bound; and the weighted losses that are due to the meshes and to the bins."""
        layers, total = self._new, self.knots
        steps, nodes = layers.steps[: layers.used[0] + 1], layers.nodes[: layers.used[1]]
        knots = np.where(nodes["last"] > nodes["first"], nodes["last"] - nodes["first"], CLOSED_KNOTS)
        count, most = int(np.diff(steps).max()), int(np.add.reduceat(knots, steps[:-1]).max())
        self._old, self._fine = Layers.empty(0, 0, 0, 0), np.empty(0)
        room = int(knots.max()) + DEPTH
        left = self._spare(8 * total + _SIDES * (most + count + 4 * room))
        spare = np.minimum([8 * total + 2**22, 8 * most + 2**19, 0], [left // 16, left // _SIDES // 2, 0]).astype(int)
        most, self._fine = most + int(spare[1]), np.empty(total + spare[0])
        sides = [
            StepFunctions(
                np.empty(count + 1, np.int64), np.empty(most), np.empty((most, LANES)), np.empty((count, LANES))
            )
            for _ in range(2)
        ]
        spans, scalars, rows = Spans.room(self._course), np.empty((4, room)), np.empty((9, room, LANES))
        sums, excess, sag, error, floors = rows[4:]
        cells = Cells(scalars[0], scalars[1], np.empty((room, 2)), *rows[:4])
        work = Work(
            spans,
            spans.choice.copy(),
            self._by_choice(),
            scalars[2],
            scalars[3],
            sums,
            excess,
            sag,
            error,
            floors,
            cells,
        )
        refining, out = Refining(loss, self._fine, spare, self._task.halt), np.empty((2, LANES))
        if not self.run(backward, self._course, layers, probe, refining, *sides, work, out):
            raise Stop("floating point cannot bound this policy's returns; use simulate")
        self.work += self._work(int(spare[2]))
        # The next forward pass needs only the nodes.
        self._old = self._old._replace(steps=layers.steps, nodes=layers.nodes, used=layers.used, width=layers.width)
        self._room[1] = max(self._room[1], int(1.25 * spare[2]))
        return out[0].reshape(-1, 2) * [1, -1], float(out[1, 0]), float(out[1, 1])

    def run(self, function: Callable[..., T], *arguments: object) -> T:
        self._task.check()
        (result,) = self._task.map(lambda _: function(*arguments), [0])
        self._task.check()
        return result

    def _work(self, knots: int) -> float:
        runs, edges = self._new.used[3:].tolist()
        return edges * (4 + knots / max(runs, 1)) + 20 * knots

    def _spare(self, needed: float) -> float:
        """The bytes that are left if so many more are taken."""
        left = self._task.max_memory - needed - sum(array.nbytes for array in (*self._old, *self._new, self._fine))
        if left < 0:
            limit = f"{self._task.max_memory / GIB:,.3g} GiB"
            raise Stop(f"judging the policy needs more than the memory limit of {limit}; raise it, or raise tol")
        return left

    def _by_choice(self) -> Ints:
        return np.empty(self._course.alike.max() + 1, np.int64)
