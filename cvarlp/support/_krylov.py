"""Solving ``x = b + A x`` roughly, for a discounted chain A: restarted GCR over Gauss-Seidel sweeps.

Callers solve for a correction to values whose residual they then measure again, so single precision
does for A, and no bound rests on this file.
"""

import math
from typing import NamedTuple

import numpy as np

from cvarlp.support._jit import loop, reordering, unsigned
from cvarlp.support._types import Floats, Ints

_RESTART = 10
_LEAK = 3e-7  # Of each row's weight. It keeps A a contraction in single precision.
BYTES_PER_ENTRY = 12
BYTES_PER_ROW = 4 * (2 * _RESTART + 12)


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


def solve(chain: Chain, b: Floats, accuracy: float, duration: float, most: int, symmetric: bool, halt: Ints) -> Floats:
    """An approximate solution of ``x = b + A x``. The `chain`, which holds A, is used up.

    The work ends once no row is off by over `accuracy`, or after about `most` sweeps. Sweeps go through the rows in
    order, and back again if `symmetric`.
    """
    size = float(np.abs(b).max())
    if not accuracy < size < math.inf:
        return np.zeros(len(b))
    # One spare unknown stands after the last, and stays 0.
    rhs, x = np.zeros((2, len(b) + 1), np.float32)
    rhs[:-1] = b / size
    _drop_diagonal(chain, rhs)
    sweeps = 2 * int(min(1 + math.sqrt(duration) / 6, 8))
    goal = max(accuracy / size, 1e-5) * sweeps / 2
    space, zero = np.empty((2, _RESTART, len(x)), np.float32), np.zeros_like(x)
    for _ in range(0, most, sweeps * _RESTART):
        residual = x.copy()
        _sweep(chain, rhs, residual, sweeps, symmetric)
        residual -= x
        for done in range(min(_RESTART, most // sweeps)):
            left = float(np.abs(residual).max())
            if left <= goal or halt[0]:
                break
            space[:, done] = residual
            _sweep(chain, zero, space[1, done], sweeps, symmetric)
            _descend(space[0], space[1], done, x, residual)
        x += residual
        if left <= goal or halt[0]:
            break
    return size * x[:-1].astype(float) if np.isfinite(x.sum()) else np.zeros(len(b))


@loop
def _drop_diagonal(chain: Chain, rhs: Floats) -> None:
    """Solve each row for its own unknown."""
    rows, column, this, following = chain
    for i in range(len(rows) - 1):
        own = 0.0
        for e in range(unsigned(rows[i]), unsigned(rows[i + 1])):
            if column[e] == i:
                own, this[e] = own + this[e], 0.0
            elif column[e] + 1 == i:
                own, following[e] = own + following[e], 0.0
        factor = (1 - _LEAK) / max(1 - own * (1 - _LEAK), _LEAK)
        rhs[i] *= factor
        for e in range(unsigned(rows[i]), unsigned(rows[i + 1])):
            this[e] *= factor
            following[e] *= factor


@loop
def _sweep(chain: Chain, rhs: Floats, x: Floats, sweeps: int, symmetric: bool) -> None:
    rows, column, this, following = chain
    count = len(rows) - 1
    for sweep in range(sweeps):
        backwards = symmetric and sweep % 2 == 1
        for step in range(count):
            i = unsigned(count - 1 - step if backwards else step)
            total = rhs[i]
            for e in range(unsigned(rows[i]), unsigned(rows[i + unsigned(1)])):
                j = unsigned(column[e])
                total += this[e] * x[j] + following[e] * x[j + unsigned(1)]
            # Subnormal numbers would slow every later sweep.
            x[i] = total if abs(total) > 1e-25 else 0.0


@reordering
def _descend(steps: Floats, images: Floats, new: int, x: Floats, residual: Floats) -> None:
    """One step of GCR. `images[new]` comes in as the swept `steps[new]`; the earlier images are orthonormal."""
    step, image = steps[new], images[new]
    for i in range(len(x)):
        image[i] = step[i] - image[i]
    for old in range(new):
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
