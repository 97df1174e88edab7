"""The best mean under a constraint on CVaR, by search over the Lagrange multiplier.

With the initial budget fixed, this is an LP with one constraint beyond flow balance. Its optimum
mixes two deterministic policies, each the best for some tilt between the mean and the tail. One
solve at a tilt serves every budget, and bounds each one's optimum from above; so tilts are tried
where that bound is highest, until it meets the best mixture found.

Every array here is by initial budget index.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.lp._grid_policies import GridCells
from cvarlp.solution._plan import ConstrainedSolution
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

_OPTIMAL = 1e-9  # Of the return span.


class _PurePolicy(NamedTuple):
    """A deterministic policy, as its row in each cell, with its mean and its certified CVaR."""

    rows: Ints
    mean: Floats
    cvar: Floats


class _Mixture(NamedTuple):
    """A policy that meets the constraint at one budget, mixed with a `share` of another."""

    safe: _PurePolicy
    other: _PurePolicy
    share: float


class MultiplierSearch:
    """The search over the Lagrange multiplier.

    It holds ``found <= the constrained optimum <= bound``. Both are -inf at a budget where no policy is feasible.
    """

    def __init__(self, cells: GridCells, alpha: float, level: float, task: Task) -> None:
        self._cells, self._alpha, self._task = cells, alpha, task
        cells.best(task)
        safest = self._best_for(0.0)
        self._candidates = [safest]
        self.best_cvar = float(safest.cvar.max())
        # Aim above the level by more than `conclude` takes off, wherever the grid has that much to give.
        noise = 8 * cells.problem.rounding_error * cells.problem.duration / alpha
        self._need = np.minimum(level + noise, safest.cvar - noise / 8)
        self._feasible = safest.cvar >= level - noise
        self._bound = np.where(self._feasible, np.inf, -np.inf)
        self._found = np.where(self._feasible, safest.mean, -np.inf)

    @property
    def feasible(self) -> bool:
        return bool(self._feasible.any())

    def run(self) -> None:
        self._add(1.0)
        tried = {0.0, 1.0}
        while (gap := self._bound.max() - self._found.max()) > _OPTIMAL * self._cells.problem.span:
            self._task.show(f"constrained mean: gap {gap:.1e}")
            index = int(self._bound.argmax())
            tilt = self._tying_tilt(index)
            if tilt in tried:  # No policy beats this mixture at its own tilt, so it is the budget's best.
                self._bound[index] = self._found[index]
            else:
                tried.add(tilt)
                self._add(tilt)

    def conclude(self) -> ConstrainedSolution:
        """The best mixture so far, as one policy. It runs to its end even after a limit has stopped the search."""
        cells, task, index = self._cells, Task(), int(self._found.argmax())
        safe, other, share = self._best_mixture(index)
        shares = cells.pure(safe.rows if share < 1 else other.rows)
        if _OPTIMAL < share < 1:
            # Mean and tail are linear in the occupancy, so that is what is mixed.
            of_safe = cells.occupancy(cells.pure(safe.rows), index, task)
            of_other = cells.occupancy(cells.pure(other.rows), index, task)
            shares = cells.proportions((1 - share) * of_safe + share * of_other, shares)
        return cells.conclude(shares, index, self._alpha, task)

    def _best_for(self, tilt: float) -> _PurePolicy:
        rows, values = self._cells.best_for(tilt, self._task)
        return _PurePolicy(rows, *self._cells.at_start(self._alpha, values))

    def _add(self, tilt: float) -> None:
        new = self._best_for(tilt)
        self._candidates.append(new)
        # Weak duality: `new` maximises mean + multiplier * (CVaR - need), which no feasible mean exceeds.
        multiplier = self._alpha * (1 - tilt) / tilt
        self._bound = np.minimum(self._bound, new.mean + multiplier * (new.cvar - self._need))
        for old in self._candidates:
            mean, _ = _mix(old, new, self._need)
            self._found = np.where(self._feasible, np.maximum(self._found, mean), -np.inf)

    def _best_mixture(self, index: int) -> _Mixture:
        best, best_mean = _Mixture(self._candidates[0], self._candidates[0], 1.0), -np.inf
        for safe in self._candidates:
            if safe.cvar[index] >= self._need[index]:
                for other in self._candidates:
                    mean, share = _mix(safe, other, self._need)
                    if mean[index] > best_mean:
                        best, best_mean = _Mixture(safe, other, float(share[index])), mean[index]
        return best

    def _tying_tilt(self, index: int) -> float:
        """The tilt at which the two policies of the best mixture are worth the same."""
        safe, other, _ = self._best_mixture(index)
        tail_lost = self._alpha * (safe.cvar[index] - other.cvar[index])
        mean_gained = other.mean[index] - safe.mean[index]
        return float(tail_lost / (tail_lost + mean_gained)) if tail_lost > 0 and mean_gained > 0 else 1.0


def _mix(first: _PurePolicy, second: _PurePolicy, need: Floats) -> tuple[Floats, Floats]:
    """The mean of a mixture whose CVaR meets `need`, and the second policy's share in it.

    If just one policy meets the need, the mixture meets it exactly. If both do, it is the second
    alone. If neither does, the mean is -inf.
    """
    first_meets, second_meets = first.cvar >= need, second.cvar >= need
    share = np.ones(len(need))
    np.divide(first.cvar - need, first.cvar - second.cvar, out=share, where=first_meets != second_meets)
    mean = first.mean + share * (second.mean - first.mean)
    return np.where(first_meets | second_meets, mean, -np.inf), share
