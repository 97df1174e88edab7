"""The graph that holds every path of a policy: by step, nodes, each with a mesh over the return so far.

A node is a state and a `bin` of budgets. In the bin `TIED` the budget has never been clipped or rounded to a grid, so
the return so far gives it. In any other it is only known to lie in [least, most].
"""

from typing import Any, NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._ending import Remainder
from cvarlp.evaluation.distribution._plan import Choices, Plan
from cvarlp.model._table import Table
from cvarlp.support._jit import merged
from cvarlp.support._ragged import count_up_to
from cvarlp.support._rounding import DRIFT
from cvarlp.support._types import Flags, Floats, Ints

TIED = -(2**62)
OPEN, ENDED, CUT = 0, 1, 2

# The returns so far lie in [low, high], but for a rounding error of at most `drift`. An open node has the knots
# ``first : last`` and the runs ``first_run : last_run``; the backward pass leaves it ``first_fine : last_fine``.
# Each has bounds on what is to come: `worst`, `best` and `spread`. The `mass` is an estimate, as are the sums
# over it of the returns so far, `mean`, and of their `square`.
_WHOLE = "state", "bin", "kind", "first", "last", "first_run", "last_run", "first_fine", "last_fine"
_REAL = "low", "high", "drift", "least", "most", "worst", "best", "spread", "mass", "mean", "square"
NODE = np.dtype([(name, np.int64) for name in _WHOLE] + [(name, float) for name in _REAL], align=True)
# A choice that may apply from the knot `first` to the knot `last`, inclusive, at budgets in [least, most] unless they
# are `tied`. The nodes that its outcomes lead to are listed from `edge` on.
RUN = np.dtype(
    [(name, np.int64) for name in ("choice", "first", "last", "edge", "tied")] + [("least", float), ("most", float)],
    align=True,
)


class Course(NamedTuple):
    """What the kernels need of a model and a plan. `horizon` is -1 if there is none.

    Choices of one row that are `alike`, by this number, are the same draw. Unless it is empty, `moments` has by
    state the least and the greatest mean of what is to come, and a bound on its standard deviation. Likewise
    `bottom` has those two means for the least budget.

    If there are two `halves`, every other step is that of a shared sum. Sums come after the states, their choices
    begin at `first_sum`, and the two rewards add up to the model's within `mismatch`.
    """

    table: Table
    start: Floats
    discount: float
    horizon: int
    resting: Flags
    final: Floats
    plan: Plan
    choices: Choices
    alike: Ints
    tied: bool
    remainder: Remainder
    moments: Floats
    bottom: Floats
    halves: int
    first_sum: int
    mismatch: float


class Layers(NamedTuple):
    """Step t has the nodes ``steps[t] : steps[t + 1]``, and `used` counts the steps, nodes, knots, runs and edges.

    By knot: the return so far `x`, an estimate of its `mass`, and which of its node's runs is its `main` one.
    Bins of budgets have, at the first step, the `width` that is its one entry.
    """

    steps: Ints
    nodes: Floats
    x: Floats
    mass: Floats
    main: Ints
    runs: Floats
    edges: Ints
    used: Ints
    width: Floats

    @staticmethod
    def empty(nodes: int, knots: int, runs: int, edges: int) -> "Layers":
        return Layers(
            np.zeros(nodes + 2, np.int64),
            np.empty(nodes, NODE),
            np.empty(knots),
            np.empty(knots),
            np.empty(knots, np.int32),
            np.empty(runs, RUN),
            np.empty(edges, np.int32),
            np.zeros(5, np.int64),
            np.ones(1),
        )


BYTES = np.array([NODE.itemsize + 8, 20, RUN.itemsize, 4])  # Of a node, a knot, a run and an edge.


class StepFunctions(NamedTuple):
    """One step's functions. Its node i has the knots ``first[i] : first[i + 1]``, and no value above `size[i]`."""

    first: Ints
    x: Floats
    value: Floats
    size: Floats


class Spans(NamedTuple):
    """One node's choices, by rising budget: each may apply to returns so far from `left` to `right`.

    Its budgets are in [least, most]. They are `tied` unless they are clipped here, or were before.
    """

    choice: Ints
    tied: Ints
    left: Floats
    right: Floats
    least: Floats
    most: Floats

    @staticmethod
    def room(course: Course) -> "Spans":
        count = int(np.diff(course.choices.rows).max()) + 2
        return Spans(*np.empty((2, count), np.int64), *np.empty((4, count)))


@merged
def weight_at(course: Course, step: int) -> float:
    return course.discount ** float(step // course.halves)


@merged
def width_at(course: Course, layers: Layers, step: int) -> float:
    """Later steps count for less, and get wider bins. On a grid each budget has its own: ranges would only grow."""
    return layers.width[0] / (1.0 if course.plan.tracker.grid.top else np.sqrt(weight_at(course, step)))


@merged
def find_spans(course: Course, node: Any, step: int, spans: Spans) -> int:
    """List every choice that a budget of the node may call for, and return how many there are."""
    choices, tracker, budget = course.choices, course.plan.tracker, course.plan.budget
    row, weight, tied = (
        step // course.halves * course.plan.stride + node.state,
        weight_at(course, step),
        node.bin == TIED,
    )
    if step % course.halves:
        spans.choice[0] = course.first_sum + node.state - len(course.resting)
        spans.tied[0], spans.left[0], spans.right[0] = tied, -np.inf, np.inf
        spans.least[0], spans.most[0] = node.least, node.most
        return 1
    least, most = (tracker.low, tracker.high) if tied else (node.least, node.most)
    first = count_up_to(choices.low, choices.rows[row], choices.rows[row + 1], 1, least) - 1
    last, count = count_up_to(choices.low, first, choices.rows[row + 1], 1, most), 0
    # A tied node has two more turns, for the budgets that are clipped here.
    for turn in range(first - tied, last + tied):
        choice, clipped = min(max(turn, first), last - 1), turn < first or turn == last
        low, high, left, right = max(choices.low[choice], least), min(choices.high[choice], most), -np.inf, np.inf
        if clipped:
            low = high = least if turn < first else most
        if tied and turn >= first:
            left = weight * low - budget
            left -= node.drift + DRIFT * (abs(left) + abs(budget))
        if tied and turn < last:
            right = weight * high - budget
            right += node.drift + DRIFT * (abs(right) + abs(budget))
        if low < np.inf and high > -np.inf and left <= node.high and right >= node.low:
            spans.choice[count], spans.tied[count] = choice, tied and not clipped
            spans.left[count], spans.right[count], spans.least[count], spans.most[count] = left, right, low, high
            count += 1
    return count


@merged
def cells_of(x: Floats, first: int, last: int, left: float, right: float) -> tuple[int, int]:
    """The first and the last of the knots ``x[first:last]`` whose cells meet [left, right]."""
    begin = max(count_up_to(x, first, last - 1, 1, left) - 1, first)
    return begin, count_up_to(x, begin + 1, last - 1, 1, right)


@merged
def power_under(gap: float) -> float:
    """Gaps are powers of 2, so that meshes share their knots."""
    return np.int64(np.float64(gap).view(np.int64) >> 52 << 52).view(np.float64)


@merged
def next_knot(knot: float, gap: float, end: float) -> float:
    """The next multiple of `gap`, but at most `end`."""
    if not 1e-15 * max(abs(knot), 1e-250) < gap < np.inf:
        return end
    return min((np.floor(knot / gap) + 1) * gap, end)
