"""Passes over nodes. The long ones stop when asked to, or when they need more room, and can go on from there."""

from typing import NamedTuple

from cvarlp.solvers.curves._backup import Scratch, View, back_up
from cvarlp.solvers.curves._knots import MOST_PARTS, Allowed, revise
from cvarlp.solvers.curves._pieces import apart
from cvarlp.solvers.curves._store import describe, stored
from cvarlp.solvers.curves._thinning import thin, tighter
from cvarlp.support._jit import NO, YES, loop, shared
from cvarlp.support._ragged import Ragged
from cvarlp.support._rounding import allowance
from cvarlp.support._types import Floats, Ints

_LOCAL = 20.0  # A bound may be this many errors off in a lattice's worst cell, which few budgets meet.
_WORTHWHILE = 0.7  # The least gain that is taken, over the error of thinning.
_CONVEX = 0.3  # A lower curve pays in full for the most by which it is too high, so it is allowed less of that.


class Pass(NamedTuple):
    """For each of `nodes`, the error allowed, its slant, and the residual found. `cursor` is the next of them."""

    nodes: Ints
    errors: Floats
    slants: Floats
    residuals: Floats
    cursor: Ints
    halt: Ints


class Target(NamedTuple):
    """Curves that a pass writes to. The first ``used[0]`` numbers of their data are taken."""

    curves: Ragged
    used: Ints


@loop
def tighten(view: View, work: Pass, scratch: Scratch, target: Target) -> tuple[int, int]:
    """Replace each node's bound by its backup, rounded outward.

    Like `measure`, it returns the scratch room and the target's room that it needs to go on.
    """
    data, room = target.curves.data, scratch.room
    while work.cursor[0] < len(work.nodes) and not work.halt[0]:
        at, top = work.cursor[0], target.used[0]
        node, error, slant = work.nodes[at], work.errors[at], work.slants[at]
        size, old = back_up(view, node, _LOCAL * error, slant, scratch), stored(view.curves, node)[2:]
        most = 2 * (max(size, 0) + len(old) + 1)
        if size < 0 or top + most > len(data):
            return -size, most
        new = scratch.buffers[room:]
        new = new[: thin(scratch.buffers[:size], view.side, error, slant, new)]
        _keep(target, node, 2 + tighter(old, new, view.side, _WORTHWHILE * error, slant, data[top + 2 :]), scratch, YES)
        work.cursor[0] = at + 1
    return 0, 0


@loop
def measure(view: View, work: Pass, scratch: Scratch, target: Target, afresh: bool) -> tuple[int, int]:
    """Find how far towards the view's side each node's backup lies from its curve, and keep it on revised knots."""
    data, room = target.curves.data, scratch.room
    while work.cursor[0] < len(work.nodes) and not work.halt[0]:
        at, top = work.cursor[0], target.used[0]
        node, error, slant = work.nodes[at], work.errors[at], work.slants[at]
        size, old = back_up(view, node, error, slant, scratch), stored(view.curves, node)[2:]
        most = max(size, 0) + (MOST_PARTS + 1) * (len(old) + 6)
        if size < 0 or most > room or top + most > len(data):
            return max(-size, most), most
        backup = scratch.buffers[:size]
        least, greatest = apart(backup, old, slant)
        under, over = apart(old, backup, slant)
        work.residuals[at] = max(greatest, -under) if view.side > 0 else max(-least, over)
        allowed = Allowed(error, error if view.side > 0 else _CONVEX * error, slant)
        size = revise(backup, old, allowed, afresh, scratch.buffers[room:], data[top + 2 :])
        _keep(target, node, 2 + size, scratch, NO)
        work.cursor[0] = at + 1
    return 0, 0


@loop
def commit(view: View, work: Pass, scratch: Scratch, target: Target) -> None:
    """Move each node's curve outward by its error, along the slant, and let its bound be the tighter of the two.

    The caller has made room for twice the knots of both.
    """
    for at in range(len(work.nodes)):
        node, move, slant = work.nodes[at], view.side * work.errors[at], work.slants[at]
        old, curve = stored(target.curves, node)[2:], stored(view.curves, node)[2:]
        new, out = scratch.buffers[: len(curve)], target.curves.data[target.used[0] + 2 :]
        for i in range(0, len(curve), 2):
            new[i], new[i + 1] = curve[i] - slant * move, curve[i + 1] + move
        _keep(target, node, 2 + tighter(old, new, view.side, 0.0, 0.0, out), scratch, YES)
        scratch.slack[0] = max(scratch.slack[0], allowance(0, (1 + slant) * abs(move)))


@shared
def _keep(target: Target, node: int, size: int, scratch: Scratch, is_bound: bool) -> None:
    """Take what was just written as a node's curve. The slack covers its rounding, and that of any later reader."""
    top = target.used[0]
    moved = describe(target.curves.data[top : top + size])
    target.curves.first[node], target.curves.last[node], target.used[0] = top // 2 + 1, (top + size) // 2, top + size
    if is_bound:
        scratch.slack[0] = max(
            scratch.slack[0], moved + allowance(len(scratch.places) // 2, 2 * target.curves.data[top])
        )
