"""Solving ``x = b + A x`` roughly, for a discounted chain A: truncated GCR over Gauss-Seidel sweeps.

GCR is the method of generalised conjugate residuals. Each of its steps goes the way that a few sweeps point, by as far
as leaves the least residual. Callers solve for a correction to values whose residual they then measure again, so
single precision does for A, and no bound rests on this file.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvarlp.support._jit import loop, reordering, unsigned
from cvarlp.support._types import Floats, Ints

_REMEMBERED = 6  # The steps of GCR that are remembered. Twice as many save a twentieth of the sweeps.
_FIRST_SWEEPS = 3  # They remove what is local, so that the reduction is measured on the rest.
_PER_STEP = 4, 16  # Sweeps. There are two more after each restart, since a restart shows that the chain mixes slowly.
_FIRST_TURNS, _MOST_TURNS = 12, 24  # Steps between two restarts, which clear the rounding errors.
_AIDED = 2  # Sweeps that an aid adds to a step.
_PRECISION = 1e-6  # Relative: about what single precision can reach.
_NEARLY = 1.5  # The factor by which the true residuals may miss the reduction.
_LEAK = 3e-7  # Of each row's weight. It keeps A a contraction in single precision.
_TINY = 1e-25  # Added to each row, so that no value decays to a subnormal number. Those are very slow.
BYTES_PER_ENTRY = 12
BYTES_PER_ROW = 80 + 8 * _REMEMBERED  # With the caller's own arrays.

Aid = Callable[[Floats, Floats], None]  # Given the residuals after a step, it adds to that step.


class Chain(NamedTuple):
    """The sparse matrix A, by rows.

    Row i has the entries ``rows[i] : rows[i + 1]``. Each weighs the unknown in `column`, and the one after it.
    """

    rows: Ints
    column: Ints
    this: Floats
    following: Floats

    @staticmethod
    def empty(rows: int, entries: int) -> "Chain":
        weights = np.empty((2, entries), np.float32)
        return Chain(np.zeros(rows + 1, np.int64), np.empty(entries, np.uint32), weights[0], weights[1])


def solve(
    chain: Chain,
    b: Floats,
    order: Ints,
    accuracy: float,
    reduction: float,
    most: int,
    halt: Ints,
    aid: Callable[[], Aid] | None = None,
) -> tuple[Floats, int]:
    """An approximate solution of ``x = b + A x``, and the sweeps that it took. The `chain`, which holds A, is used up.

    A sweep goes through the rows that `order` lists. The work ends once no row is off by over `accuracy`, or the sum of
    the residuals has fallen by the factor `reduction`, or after about `most` sweeps.

    `aid` makes what improves each step. It is called once the chain is as the sweeps use it, with no diagonal.
    """
    size = float(np.abs(b).max())
    if not accuracy < size < math.inf:
        return np.zeros(len(b)), 0
    # One spare unknown stands after the last, and stays 0.
    rhs, x, zero = np.zeros((3, len(b) + 1), np.float32)
    factors = np.ones_like(x)
    _drop_diagonal(chain, factors)
    rhs[:-1] = b / size * factors[:-1]
    _sweep(chain, order, rhs, x, x, _FIRST_SWEEPS)
    space, goal = np.empty((2, _REMEMBERED, len(x)), np.float32), max(accuracy / size, _PRECISION)
    improve = aid and aid()
    used, sweeps, turns, enough, done = _FIRST_SWEEPS, _PER_STEP[0], _FIRST_TURNS, 0.0, False
    while used < most and not done:
        residual = x.copy()
        _sweep(chain, order, rhs, residual, residual, sweeps)
        residual -= x
        for turn in range(turns):
            sizes, used = np.abs(residual), used + sweeps
            enough = enough or reduction * float(sizes.sum())
            # The residual of several sweeps is larger than that of one, by up to their number.
            done = sizes.max() <= goal * sweeps / 2 or bool(halt[0]) or used >= most
            if not done and sizes.sum() <= enough * math.sqrt(sweeps):
                # Sweeps gather the residuals of a long loop at the rows that close it, so look at the true ones.
                after = x + residual
                _sweep(chain, order, rhs, after, sizes, 1)
                excess = size * float((np.abs(sizes - after) / factors).sum()) / (reduction * float(np.abs(b).sum()))
                done, enough, used = excess <= _NEARLY, enough / max(excess, 1.0), used + 1
            if done:
                break
            step = turn % _REMEMBERED
            space[0, step], image = residual, space[1, step]
            if improve:
                after = x + residual
                _sweep(chain, order, rhs, after, image, 1)
                improve(image[:-1] - after[:-1], space[0, step])
                used += _AIDED
            image[:] = space[0, step]
            _sweep(chain, order, zero, image, image, sweeps)
            _descend(space[0], space[1], step, min(turn + 1, _REMEMBERED), x, residual)
        x += residual
        sweeps, turns = min(sweeps + 2, _PER_STEP[1]), min(turns + _FIRST_TURNS, _MOST_TURNS)
    return size * x[:-1].astype(float) if np.isfinite(x.sum()) else np.zeros(len(b)), used


@loop
def _drop_diagonal(chain: Chain, factors: Floats) -> None:
    """Solve each row for its own unknown, and write what that multiplies the row by."""
    rows, column, this, following = chain
    for i in range(len(rows) - 1):
        own = 0.0
        for e in range(unsigned(rows[i]), unsigned(rows[i + 1])):
            if column[e] == i:
                own, this[e] = own + this[e], 0.0
            elif column[e] + 1 == i:
                own, following[e] = own + following[e], 0.0
        factor = (1 - _LEAK) / max(1 - own * (1 - _LEAK), _LEAK)
        factors[i] = factor
        for e in range(unsigned(rows[i]), unsigned(rows[i + 1])):
            this[e] *= factor
            following[e] *= factor


@loop
def _sweep(chain: Chain, order: Ints, rhs: Floats, x: Floats, out: Floats, sweeps: int) -> None:
    """Write ``rhs + A x``, row by row. With `x` as `out`, each row reads the new values of those before it."""
    rows, column, this, following = chain
    for _ in range(sweeps):
        for row in order:
            i = unsigned(row)
            total = rhs[i] + np.float32(_TINY)
            for e in range(unsigned(rows[i]), unsigned(rows[i + unsigned(1)])):
                j = unsigned(column[e])
                total += this[e] * x[j] + following[e] * x[j + unsigned(1)]
            out[i] = total


@reordering
def _descend(steps: Floats, images: Floats, new: int, held: int, x: Floats, residual: Floats) -> None:
    """One step of GCR. `images[new]` comes in as the swept `steps[new]`; the others `held` are orthonormal."""
    step, image = steps[new], images[new]
    for i in range(len(x)):
        image[i] = step[i] - image[i]
    for old in range(held):
        if old == new:
            continue
        old_step, old_image, overlap = steps[old], images[old], np.float32(0)
        for i in range(len(x)):
            overlap += image[i] * old_image[i]
        for i in range(len(x)):
            image[i] -= overlap * old_image[i]
            step[i] -= overlap * old_step[i]
    square = along = np.float32(0)
    for i in range(len(x)):
        square += image[i] * image[i]
        along += image[i] * residual[i]
    scale = np.float32(1 / math.sqrt(square) if square > 1e-30 else 0.0)
    along *= scale
    for i in range(len(x)):
        step[i] *= scale
        image[i] *= scale
        x[i] += along * step[i]
        residual[i] -= along * image[i]
