"""One side's curves in a saved file, and what can be read off them with no backup."""

from functools import cached_property
from typing import Any

import numpy as np

from cvarlp.checker._file import Saved
from cvarlp.checker._table import Flaw
from cvarlp.support._jit import loop


class SavedCurves:
    """One side's curves of ``E min(0, R + z) + premium * E R``. `sign` is 1 for the upper side and -1 for the lower.

    Curve i has the knots ``rows[i] : rows[i + 1]``. Each step has the curves of the states, and then those of the sums
    that pairs share. With `whole`, only whole budgets count.
    """

    def __init__(self, saved: Saved, side: str) -> None:
        self.saved, self.side, self.sign = saved, side, 1 if side == "upper" else -1
        prefix = f"curve_{side}" if saved.header["version"] >= 3 else "curve"
        self.rows, self._stored = saved.arrays[f"{prefix}_rows"], saved.arrays[f"{prefix}_knots"]
        self.whole = saved.header["lattice"]
        if not self.are_utility(np.array(saved.resting, int)):
            raise Flaw("the curve of a terminal state is not the utility itself")

    def knots(self, which: Any) -> Any:
        """Some knots, as rows of a budget and a value."""
        saved = self.saved
        knots = saved.number(self._stored[which]) if saved.exact else self._stored[which]
        if saved.header["version"] >= 3:
            return knots
        # Versions 1 and 2 store one curve for both sides, with a right tail of slope `tilt`, and a shift for each side.
        tilt = saved.premium / (1 + saved.premium)
        x = knots[:, 0] - saved.number(saved.arrays["curve_shift"])[int(self.sign > 0)]
        return np.column_stack([x, (knots[:, 1] - tilt * x) / (1 - tilt)])

    def are_utility(self, states: Any) -> bool:
        """Whether the curves of those states are exactly ``min(0, z)``."""
        return not ((self.rows[states + 1] > self.rows[states] + 1).any() or self.knots(self.rows[states]).any())

    def objective(self, budget: Any = None) -> Any:
        """``u(start, z) / alpha - z`` at one budget, or its greatest."""
        return self.objective_at(self.start_budgets() if budget is None else np.array([budget])).max()

    def start_budgets(self) -> Any:
        """The budgets between which the start's curve is straight."""
        budgets = np.unique(np.concatenate([x for x, _ in self._at_starts]))
        return np.unique(np.append(budgets // 1, budgets // 1 + 1)) if self.whole else budgets

    @cached_property
    def _at_starts(self) -> list[Any]:
        return [self.knots(slice(self.rows[s], self.rows[s + 1])).T for s in self.saved.starts]

    def objective_at(self, budgets: Any, offset: Any = 0) -> Any:
        """``(u(start, z) + offset) / alpha - z`` at each budget, rounded to this side."""
        saved, total, size = self.saved, offset, abs(offset)
        for (x, y), weight in zip(self._at_starts, saved.weights, strict=True):
            slopes, k = np.concatenate([[1], np.diff(y) / np.diff(x), [0]]), np.searchsorted(x, budgets)
            anchor = np.minimum(k, len(x) - 1)
            total = total + weight * (y[anchor] - slopes[k] * (x[anchor] - budgets))
            size = size + weight * (np.abs(y[anchor]) + np.abs(slopes[k] * (x[anchor] - budgets)))
        rounding = (2 * len(saved.starts) + 16) * saved.unit * (size / saved.alpha + np.abs(budgets))
        return total / saved.alpha - budgets + self.sign * rounding

    def reach(self) -> tuple[Any, Any]:
        """The least and the greatest budget of any knot, with those of the utility after the last step."""
        least, most = self.knots(self.rows[:-1])[:, 0].min(), self.knots(self.rows[1:] - 1)[:, 0].max()
        return min(least, -self.saved.final.max()), max(most, -self.saved.final.min())

    def ceilings(self) -> Any:
        """By state, a bound on its curve less the budget."""
        x, y = self.knots(slice(self.rows[self.saved.size])).T
        return np.maximum.reduceat(y - x + 8 * self.saved.unit * (np.abs(x) + np.abs(y)), self.rows[: self.saved.size])

    def check_slopes(self) -> None:
        """Require that the last digits of the policy's budget be worth next to nothing."""
        if self._slopes[1]:
            raise Flaw("a lower curve is far steeper than the utility")

    @property
    def steepest(self) -> float:
        """The steepest slope of any curve."""
        return self._slopes[0]

    @cached_property
    def _slopes(self) -> tuple[float, bool]:
        knots = self._stored if self.saved.header["version"] >= 3 else self.knots(slice(None)).astype(float)
        return _slopes(self.rows, np.ascontiguousarray(knots))


@loop
def _slopes(rows: Any, knots: Any) -> tuple[float, bool]:
    """The steepest slope of any curve, and whether some piece is over four times as steep as the utility."""
    steepest, jumps = 1.0, False
    for i in range(len(rows) - 1):
        for k in range(rows[i] + 1, rows[i + 1]):
            rise, run = abs(knots[k, 1] - knots[k - 1, 1]), knots[k, 0] - knots[k - 1, 0]
            if not rise <= run < np.inf:
                steepest = max(steepest, rise / run if run < np.inf else np.inf)
                jumps |= rise > 4 * run + (abs(knots[k, 0]) + abs(knots[k, 1])) / 2**45
    return steepest, jumps
