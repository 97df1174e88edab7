"""The policy of the lower curves: at each budget, an action whose backup is at least the state's own curve."""

from typing import NamedTuple

import numpy as np

from cvarlp.model._model import Model
from cvarlp.policy._controller import Rule
from cvarlp.solvers._ties import break_ties, is_small, mean_values
from cvarlp.solvers.curves._network import Network, pairs_of, terms_of
from cvarlp.solvers.curves._pieces import Pieces, add, part, to_knots
from cvarlp.solvers.curves._store import Curves, Knots, head, knots_of
from cvarlp.solvers.curves._sums import exact_sum, find_window, knots_up_to, outline, room_for, slope_before
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.support._jit import inner, kernel, shared
from cvarlp.support._ragged import Ragged, join, reserve
from cvarlp.support._rounding import allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

_PARTS = 8  # That the states are dealt into, for the threads.


class _Question(NamedTuple):
    """The windows to find. Node i has the slots ``groups[i] : groups[i + 1]``, one for each pair, tried in `order`.

    Unless the search is `thorough`, it ends once every budget has an action. An action may fall short by `leeway`.
    """

    nodes: Ints
    groups: Ints
    order: Ints
    slack: float
    leeway: float
    thorough: bool
    halt: Ints


def admissible(
    model: Model,
    extremes: Extremes,
    network: Network,
    lower: Curves,
    refined: Ints,
    slack: float,
    leeway: float,
    task: Task,
) -> Rule:
    """The policy's table. `refined` lists the states, as nodes, whose curves are not the first.

    The others keep the risk-neutral action.
    """
    step, state = np.divmod(refined, network.size)
    places = step * model.size + state
    groups, means = mean_values(model, extremes, places)
    order = np.lexsort((-means, np.repeat(np.arange(len(places)), np.diff(groups))))
    question = _Question(refined, groups, order, slack, leeway, is_small(model, places), task.halt)
    task.show("the policy")
    parts = task.map(lambda share: _find(network, lower, question, share), range(_PARTS))
    task.finish(None)
    return break_ties(model, extremes, places, join(parts))


@kernel
def _find(network: Network, lower: Curves, question: _Question, share: int) -> Ragged:
    count, room, size = question.groups[-1], 0, 0
    first, last = np.zeros(count, np.int64), np.zeros(count, np.int64)
    ends, uncovered, rest = np.empty(64), np.empty(64), np.empty(64)
    pieces, knots = Pieces(np.empty(0), np.empty(0), np.empty(0)), Knots(np.empty(0), np.empty(0))
    begins = stops = places = np.empty(0, np.int64)
    for i in range(share, len(question.nodes), _PARTS):
        node = question.nodes[i]
        own = knots_of(lower, node)
        uncovered[0], uncovered[1], open_ends = -np.inf, np.inf, 2
        for slot in question.order[question.groups[i] : question.groups[i + 1]]:
            if not open_ends or question.halt[0]:
                break
            pair = pairs_of(network, node)[0] + slot - question.groups[i]
            if network.barred[pair]:
                continue
            terms = terms_of(network, node, pair)
            shape, width = outline(lower, terms), len(terms.reward)
            if len(places) < 2 * width + 2:
                begins, stops, places = (
                    np.empty(width, np.int64),
                    np.empty(width, np.int64),
                    np.empty(2 * width + 2, np.int64),
                )
            # Beyond the knots of both, the sum and the curve are parallel. To the left of the curve's knots the sum can
            # only gain on it, so the search need go no further there than the slack covers.
            leftmost = min(max(shape.left, -question.slack / allowance(width, 1.0)), own.x[0])
            rightmost = max(shape.right, own.x[-1])
            left = min(max(uncovered[0], leftmost), rightmost)
            right = max(min(uncovered[open_ends - 1], rightmost), left)
            if network.whole:
                left, right = np.floor(left), np.ceil(right)
            inside = find_window(lower, terms, left, right, begins, stops)
            needed = room_for(width, inside) + 2 * (inside + width + len(own.x)) + 8
            if room < needed:
                room = 2 * needed
                pieces, knots = (
                    Pieces(np.empty(room), np.empty(room), np.empty(room)),
                    Knots(np.empty(room), np.empty(room)),
                )
            begin, stop = exact_sum(lower, terms, right, begins, stops, pieces, places)
            top = _minus(own, left, right, pieces, stop)
            excess = head(
                knots, to_knots(part(pieces, top, add(pieces, begin, stop, right, top)), left, network.whole, knots)
            )
            # A pair whose own rounding is past what the bracket allows for has to make that up.
            rounding = allowance(width, shape.scale + max(-left, 0.0))
            level = max(rounding - 2 * question.slack, 0.0) - 2 * question.slack - question.leeway
            ends = reserve(ends, size + len(excess.x) + 2)
            found = ends[
                size : size + _above(excess, level, uncovered[0], uncovered[open_ends - 1], network.whole, ends[size:])
            ]
            first[slot], last[slot], size = size // 2, (size + len(found)) // 2, size + len(found)
            if not question.thorough:
                rest = reserve(rest, open_ends + len(found))
                open_ends = _without(uncovered[:open_ends], found, rest)
                uncovered, rest = rest, uncovered
    return Ragged(first, last, ends[:size])


@inner
def _minus(curve: Knots, left: float, right: float, out: Pieces, at: int) -> int:
    """Write the pieces of minus a curve on a window, from `at` up to the place returned."""
    for k in range(knots_up_to(curve, 1.0, 0.0, left), knots_up_to(curve, 1.0, 0.0, right) + 1):
        anchor, slope = min(k, len(curve.x) - 1), slope_before(curve, k)
        out.end[at], out.intercept[at], out.slope[at] = (
            curve.x[anchor],
            slope * curve.x[anchor] - curve.y[anchor],
            -slope,
        )
        at += 1
    out.end[at - 1] = right
    return at


@shared
def _above(excess: Knots, level: float, left: float, right: float, whole: bool, out: Floats) -> int:
    """The intervals, from `left` to `right`, in which a function with flat tails reaches `level`."""
    x, y = excess
    size = 0
    for k in range(len(x)):
        if (y[k] >= level) != (size % 2 == 1):
            cross = -np.inf
            if k:
                share = (level - y[k - 1]) / (y[k] - y[k - 1])
                cross = min(max(x[k - 1] + share * (x[k] - x[k - 1]), x[k - 1]), x[k])
            if whole:
                cross = min(np.floor(cross), x[k] - 1) + 0.5
            out[size], size = min(max(cross, left), right), size + 1
    out[size] = right
    return size + size % 2


@shared
def _without(intervals: Floats, others: Floats, out: Floats) -> int:
    size = j = 0
    for i in range(0, len(intervals), 2):
        low, high = intervals[i], intervals[i + 1]
        while low < high:
            while j < len(others) and others[j + 1] <= low:
                j += 2
            stop = min(others[j], high) if j < len(others) else high
            if stop > low:
                out[size], out[size + 1], size = low, stop, size + 2
            low = others[j + 1] if stop < high else high
    return size
