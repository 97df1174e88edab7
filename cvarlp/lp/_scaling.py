"""A user's objective and constraints, restated in units of order one, since solvers' tolerances are absolute."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvarlp.support._types import Floats

_OBJECTIVE_SCALE = 16.0  # The objective's largest coefficient. The start mass divides it among the cells.
_MET = 1e-6  # Of a constraint's two sides, or of its largest coefficient if that is more.


class Restated:
    """An objective and constraints, scaled to order one.

    `objective` is the given one over `unit`. Each row of `constraints` is the given one over a unit of its own. Units
    come from the coefficients of the variables in `ours`, which are all of order one.
    """

    def __init__(self, objective: Any, constraints: list[Any], ours: Sequence[Any]) -> None:
        import cvxpy
        from cvxpy.constraints import Equality, Inequality, NonNeg, Zero

        kinds = Equality, Inequality, NonNeg, Zero
        variables = cvxpy.Problem(objective, constraints).variables()
        before = [variable.value for variable in variables]
        try:
            for variable in variables:
                variable.save_value(np.ones(variable.shape))
            self.unit = _largest_slopes(objective.expr, ours).item() / _OBJECTIVE_SCALE
            self._units = [_largest_slopes(c.expr, ours) if type(c) in kinds else np.ones(()) for c in constraints]
        finally:
            for variable, value in zip(variables, before, strict=True):
                variable.save_value(value)
        self._given = constraints
        self.objective = type(objective)(objective.expr / self.unit)
        self.constraints = [
            type(given)(*(cvxpy.multiply(1 / unit, side) for side in given.args)) if type(given) in kinds else given
            for given, unit in zip(constraints, self._units, strict=True)
        ]

    def duals(self) -> dict[Any, Any]:
        """The value of each dual variable of the given constraints, after a solve."""
        return {
            dual: found.value * self.unit / unit
            for given, solved, unit in zip(self._given, self.constraints, self._units, strict=True)
            for dual, found in zip(given.dual_variables, solved.dual_variables, strict=True)
            if found.value is not None
        }

    def broken(self) -> str | None:
        """The first constraint that the variables' present values miss, in words, or None."""
        for number, (given, unit) in enumerate(zip(self._given, self._units, strict=True), 1):
            missed, sizes = np.asarray(given.violation()), [np.abs(side.value) for side in given.args]
            size = np.maximum(sizes[0], sizes[-1]) if missed.shape == unit.shape != () else max(map(np.max, sizes))
            if not (missed <= _MET * np.maximum(size, unit)).all():
                return f"misses constraint {number} by {missed.max():.3g}"
        return None


def _largest_slopes(expression: Any, ours: Sequence[Any]) -> Floats:
    """For each entry, the power of 2 nearest to its largest slope, or 1 if it has none."""
    from scipy.sparse import csc_array, issparse

    slopes = np.zeros(expression.size)
    try:
        with np.errstate(all="ignore"):
            gradients = expression.grad
    except (NotImplementedError, ValueError):  # cvxpy has none for some atoms.
        gradients = {}
    for variable, gradient in gradients.items():
        if gradient is not None and any(variable is own for own in ours):
            matrix = csc_array(gradient if issparse(gradient) else np.reshape(gradient, (variable.size, -1)))
            slopes = np.maximum(slopes, abs(matrix).max(axis=0).toarray().ravel())
    slopes[~(np.isfinite(slopes) & (slopes > 0))] = 1.0
    return np.exp2(np.round(np.log2(slopes))).reshape(expression.shape, order="F")
