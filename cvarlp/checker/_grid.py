"""Bounds from saved grid values: one more backup of each rounding, on every cell."""

from typing import Any

import numpy as np

from cvarlp.checker._file import Rule, Saved, check_offsets
from cvarlp.checker._table import Flaw, reached

_BLOCK = 2**18  # Outcomes times budgets in one array.
_DRIFT = 0.4  # In steps: how far from its point a budget may be on a whole grid, where the policy does not round it.


class _SavedGrid:
    """The saved grid. `budgets` count from `origin`, and `points` are the same budgets as the policy has them."""

    def __init__(self, saved: Saved) -> None:
        header, self.top = saved.header, saved.arrays["grid_lower"].shape[1] - 1
        self.fitted, self.step, index = "origin" in header, saved.number(header["step"]), np.arange(self.top + 1.0)
        self.whole = self.fitted and bool(header["whole"])
        first = header["origin"] if self.fitted else -header["shift"] / (1 - header["discount"])
        self.points, self.budgets = first + header["step"] * index, self.step * saved.number(index)
        self.origin = saved.number(first) if self.fitted else -saved.number(header["shift"]) * saved.duration
        self.shift = -self.origin * (1 - saved.discount) if self.fitted else saved.number(header["shift"])
        self.largest = self.budgets[-1] + abs(self.origin)
        self.alpha = saved.alpha or 1
        self.gain = saved.weight + (1 - saved.weight) / self.alpha
        self.tilt = 0 * self.gain if self.alpha == 1 or saved.weight == 1 else saved.weight / self.gain


def grid_bounds(saved: Saved, rules: list[Rule]) -> tuple[Any, Any]:
    """What the last of the `rules` is sure of, and what no policy exceeds."""
    arrays, grid = saved.arrays, _SavedGrid(saved)
    lower, upper = (saved.number(arrays[f"grid_{name}"]) for name in ("lower", "upper"))
    low, high = _offsets(saved, grid, lower, upper, rules)
    check_offsets("grid", (arrays["grid_lower_error"][0], arrays["grid_upper_error"][1]), (low, high))

    def objective(values: Any, error: Any) -> Any:
        return grid.gain * (values + error) - (1 - saved.weight) * grid.budgets[: len(values)] - grid.origin

    start = grid.points == arrays["initial_budget"]
    if grid.whole:
        _check_drift(saved, grid)
    if saved.header["attained_by"] == "proof":
        least, most = saved.number(arrays["budget_range"]) - grid.origin
        inward = np.array([least + (0 if grid.fitted else grid.budgets[-1]), grid.budgets[-1] - most])
        if not start.any() or (np.abs(inward) > grid.step / 16 if grid.fitted else inward > grid.step / 4).any():
            raise Flaw("the policy's budgets are not those of the grid")
    lower, upper = lower[saved.starts], upper[saved.starts]
    size = max(np.abs(lower).max(), np.abs(upper).max(), grid.largest)
    lower, upper, rounding = saved.weights @ lower, saved.weights @ upper, (2 * len(lower) + 16) * saved.unit * size
    if not grid.whole:
        upper = (1 - grid.alpha) * upper[1:] + grid.alpha * upper[:-1]
    return objective(lower, low - rounding)[start.argmax()], objective(upper, high + rounding).max()


def _offsets(saved: Saved, grid: _SavedGrid, lower: Any, upper: Any, rules: list[Rule]) -> tuple[Any, Any]:
    """What to add to the lower values, and to the upper ones, to make them bounds on the true values at the start."""
    size = grid.largest + (np.abs(saved.reward).max() if grid.fitted else 0)
    each = (2 * int(saved.width.max()) + 16) * saved.unit
    low = min(_residual(saved, grid, lower, rule) for rule in rules) - each * max(np.abs(lower).max(), size)
    high = _residual(saved, grid, upper, None) + each * max(np.abs(upper).max(), size)
    last_low, last_high = _error_at_the_end(saved, grid, lower, False), _error_at_the_end(saved, grid, upper, True)
    if grid.whole:
        # Only the grid's points are searched, and a return may be a little off them.
        high += 2 * _off_multiples(saved, grid, saved.reward)
        last_high += 2 * _off_multiples(saved, grid, saved.final) + _off_multiples(saved, grid, np.array([grid.origin]))
    if saved.discount == 1:
        low, high = min(low, 0), max(high, 0)
    own_steps = rival_steps = saved.duration
    if saved.endless:
        mean, rounding = saved.at_start(saved.number(saved.arrays["mean_lower"][0]))
        mean += saved.number(saved.arrays["mean_error"][0]) - rounding
        own_steps = saved.most_steps(lower.min() - grid.budgets[-1] - lower.max() + saved.height.min(), -low)
        rival_steps = saved.most_steps(min(mean, min(upper.min(), 0) - grid.largest))
    return low * own_steps + last_low, high * rival_steps + last_high


def _off_multiples(saved: Saved, grid: _SavedGrid, numbers: Any) -> Any:
    """How far any of the numbers is from a whole number of steps."""
    multiples = saved.number(np.rint(numbers.astype(float) / saved.header["step"]))
    return (np.abs(numbers - multiples * grid.step) + 2 * saved.unit * np.abs(numbers)).max(initial=0)


def _check_drift(saved: Saved, grid: _SavedGrid) -> None:
    """Require that an unrounded budget stays near its point of the grid.

    It drifts only on a step that pays and after which it is not clipped.
    """
    paid = saved.reward[(saved.reward != 0) & (np.abs(saved.reward) <= 2 * grid.budgets[-1])]
    if saved.endless and (np.abs(paid) < grid.step / 2).any():
        raise Flaw("its rewards are not whole numbers of steps")
    gains = saved.successor[saved.table.reward > 0]
    if saved.endless and len(gains):
        onward = reached(saved.table.graph(np.ones(len(saved.owner), bool)), np.unique(gains))
        if saved.table.reward[onward[saved.table.source]].any():
            raise Flaw("its budget does not move one way")
    steps = grid.top + 2 if saved.endless else saved.duration
    if (steps + 1) * (_off_multiples(saved, grid, paid) + 2.0**-50 * grid.largest) > _DRIFT / 2 * grid.step:
        raise Flaw("its budget could drift from one point of the grid to another")


def _error_at_the_end(saved: Saved, grid: _SavedGrid, values: Any, upper: bool) -> Any:
    """How far the true values at the horizon, or at rest, lie outside the saved ones."""
    held = values[-saved.size :] if saved.horizon else values[saved.resting]
    if not len(held):
        return 0
    lowest = (grid.origin + (saved.final if saved.horizon else saved.final[saved.resting]))[:, None]
    tail = np.minimum(lowest + grid.budgets, 0)
    if upper:
        tail[:, :1], tail[:, -1] = lowest, 0
    error = grid.tilt * lowest + (1 - grid.tilt) * tail - held
    rounding = 8 * saved.unit * (np.abs(lowest).max() + grid.budgets[-1])
    return max(error.max() + rounding, 0) if upper else min(error.min() - rounding, 0)


def _residual(saved: Saved, grid: _SavedGrid, values: Any, rule: Rule | None) -> Any:
    """The greatest ``Tv - v`` over all actions, or the least under a `rule`."""
    index, found, upper = np.arange(grid.top + 1), [], rule is None
    rows, thresholds, pairs = rule or saved.policy
    drift = _DRIFT * saved.header["step"] * grid.whole
    for place in np.setdiff1d(np.arange(len(saved.steps) * saved.size), saved.resting).tolist():
        s, entries = place % saved.size, slice(rows[place], rows[place + 1])
        ahead = values[place - s + saved.size :] if saved.horizon else values
        begin, end = (np.searchsorted(thresholds[entries], grid.points + side, "right") for side in (-drift, drift))
        begin[0] = 1  # Index 0 stands for all lower budgets too, and so for all the entries that they reach.
        for a in range(saved.pairs[s], saved.pairs[s + 1]):
            taken = np.append(0, np.cumsum(pairs[entries] == a))
            cells = index if upper else index[taken[end] > taken[begin - 1]]
            if len(cells):
                q, last, block = -values[place, cells], saved.outcomes[a + 1], max(_BLOCK // len(cells), 1)
                for first in range(saved.outcomes[a], last, block):
                    saved.tick()
                    q = q + _backup(saved, grid, ahead, cells, slice(first, min(first + block, last)), upper)
                found.append(q.max() if upper else q.min())
    return max(found, default=0) if upper else min(found, default=0)


def _backup(saved: Saved, grid: _SavedGrid, ahead: Any, cells: Any, outcomes: slice, upper: bool) -> Any:
    """By cell, what some of a pair's outcomes add to its backup."""
    header, budgets, reward = saved.header, grid.budgets, saved.reward[outcomes, None]
    # The next index is found in floats, as the policy finds it. Since values are monotone and
    # 1-Lipschitz, any slip to the wrong side of the true budget costs at most its size.
    offset = (reward.astype(float) - header["shift"]) / header["step"]
    offset = np.rint(offset) if grid.whole else offset + (-1 if upper else 1) * grid.top * 2.0**-49
    exact = (cells + offset) * (1 / max(header["discount"], 1e-200))
    index = np.clip(np.ceil(exact) if upper else np.floor(exact), 0, grid.top).astype(int)
    total = budgets[cells] + reward - grid.shift
    slip = np.clip(total, 0, saved.discount * budgets[-1]) - saved.discount * budgets[index]
    loss, slip = np.minimum(total, 0), np.maximum(slip, 0) if upper else np.minimum(slip, 0)
    if upper and grid.fitted:
        # The end points are never left. They hold the budget plus the mean, and 0, which are bounds at every budget.
        index[:, 0], loss[:, 0], slip[:, 0] = 0, total[:, 0], 0
        index[:, -1], loss[:, -1], slip[:, -1] = grid.top, 0, 0
    paid = grid.tilt * (reward - grid.shift) + (1 - grid.tilt) * loss
    later = saved.discount * ahead[saved.successor[outcomes, None], index]
    return (saved.probability[outcomes, None] * (paid + later + slip)).sum(axis=0)
