"""The LP as text: free MPS and CPLEX LP format.

Both are minimisations with no constant, on which all readers agree. No label of the user's appears.
"""

from collections.abc import Iterator

import numpy as np

from cvarlp.lp._program import MASS, LinearProgram
from cvarlp.support._types import Floats, Ints


def mps_lines(program: LinearProgram) -> Iterator[str]:
    rows, weight = program.constraints(), _row_weight(program)
    matrix = weight * program.matrix.tocsc()
    yield from (f"* {remark}" for remark in _remarks(program))
    yield from ("NAME cvarlp", "ROWS", " N objective")
    yield from (f" E {row}" for row in rows)
    picks, occupancies = program.picks(), len(program.system.pair)
    yield from (f" L limit_{i}" for i in range(len(program.limits)))
    yield from (f" E one_{pick}" for pick in picks)
    yield "COLUMNS"
    for j, (name, cost) in enumerate(zip(program.variables(), program.cost.tolist(), strict=True)):
        yield f" {name} objective {cost!r}"
        entries = slice(matrix.indptr[j], matrix.indptr[j + 1])
        for i, value in zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True):
            yield f" {name} {rows[i]} {value!r}"
        if j < occupancies:
            yield from (f" {name} limit_{i} {float(row[j])!r}" for i, (row, _) in enumerate(program.limits) if row[j])
        elif picks:
            yield f" {name} one_{picks[j - occupancies]} 1.0"
    if picks:
        yield " picks 'MARKER' 'INTORG'"
        yield from (f" {pick} one_{pick} {-program.mass!r}" for pick in picks)
        yield " picks 'MARKER' 'INTEND'"
    yield from ("RHS", f" rhs start {weight * program.mass!r}")
    yield from (f" rhs limit_{i} {level!r}" for i, (_, level) in enumerate(program.limits))
    if picks:
        yield from ("BOUNDS", *(f" UP bound {pick} 1.0" for pick in picks))
    yield "ENDATA"


def lp_lines(program: LinearProgram) -> Iterator[str]:
    names, weight = program.variables(), _row_weight(program)
    matrix = weight * program.matrix

    def terms(columns: Ints | range, values: Floats) -> Iterator[str]:
        # One to a line, since readers limit a line's length.
        for j, value in zip(columns, values.tolist(), strict=True):
            yield f" {'-' if value < 0 else '+'} {abs(value)!r} {names[j]}"

    yield from (f"\\ {remark}" for remark in _remarks(program))
    yield from ("Minimize", " objective:")
    yield from terms(range(len(names)), program.cost)
    yield "Subject To"
    for i, row in enumerate(program.constraints()):
        entries = slice(matrix.indptr[i], matrix.indptr[i + 1])
        yield f" {row}:"
        yield from terms(matrix.indices[entries], matrix.data[entries])
        yield f" = {weight * program.mass if row == 'start' else 0.0!r}"
    for i, (coefficients, level) in enumerate(program.limits):
        used = np.flatnonzero(coefficients)
        yield f" limit_{i}:"
        yield from terms(used, coefficients[used]) if len(used) else terms(range(1), np.zeros(1))
        yield f" <= {level!r}"
    if picks := program.picks():
        for pick, name in zip(picks, names[len(program.system.pair) :], strict=True):
            yield f" one_{pick}: {name} - {program.mass!r} {pick} = 0.0"
        yield from ("Binary", *(f" {pick}" for pick in picks))
    yield "End"


def _row_weight(program: LinearProgram) -> float:
    """The factor on the rows that keeps them as tightly balanced at a small mass as at the usual one."""
    return max(MASS / program.mass, 1.0)


def _remarks(program: LinearProgram) -> Iterator[str]:
    if program.factor != 1:
        yield f"The objective is scaled by {program.factor:g}: divide the optimum by that."
    if program.mass != MASS:
        yield f"The start weights sum to {program.mass:g}: divide the occupancies by that."
