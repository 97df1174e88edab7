"""Bounds from saved grid values: one more backup of each rounding, on every cell."""

from typing import Any

import numpy as np

from cvarlp.checker._file import Rule, Saved, check_offsets
from cvarlp.checker._table import Flaw


def grid_bounds(saved: Saved, rules: list[Rule]) -> tuple[Any, Any]:
    """What the last of the `rules` is sure of, and what no policy exceeds."""
    header, arrays = saved.header, saved.arrays
    step, shift = saved.number(header["step"]), saved.number(header["shift"])
    lower, upper = (saved.number(arrays[f"grid_{name}"]) for name in ("lower", "upper"))
    budgets, origin = step * saved.number(np.arange(lower.shape[1], dtype=float)), -shift * saved.duration
    alpha = saved.alpha or 1
    gain = saved.weight + (1 - saved.weight) / alpha
    tilt = 0 * gain if alpha == 1 or saved.weight == 1 else saved.weight / gain
    size = max(np.abs(lower).max(), np.abs(upper).max(), budgets[-1] - origin)
    rounding = (2 * int(saved.width.max()) + 16) * saved.unit * size
    low = saved.total([min(_residual(saved, lower, budgets, tilt, rule) for rule in rules) - rounding])
    high = saved.total([_residual(saved, upper, budgets, tilt, None) + rounding])
    check_offsets("grid", (arrays["grid_lower_error"][0], arrays["grid_upper_error"][1]), (low, high))

    def objective(values: Any, error: Any) -> Any:
        return gain * (values + error) - (1 - saved.weight) * budgets[: len(values)] - origin

    points = -header["shift"] / (1 - header["discount"]) + header["step"] * np.arange(len(budgets))
    start = points == arrays["initial_budget"]
    if header["attained_by"] == "proof":
        reach = saved.number(arrays["budget_range"]) - origin
        if not start.any() or reach[0] > -budgets[-1] + step / 4 or reach[1] < budgets[-1] - step / 4:
            raise Flaw("the policy's budgets are not those of the grid")
    lower, upper = (saved.weights @ values[saved.starts] for values in (lower, upper))
    between, rounding = (1 - alpha) * upper[1:] + alpha * upper[:-1], (2 * len(saved.starts) + 16) * saved.unit * size
    return objective(lower, low - rounding)[start.argmax()], objective(between, high + rounding).max()


def _residual(saved: Saved, values: Any, budgets: Any, tilt: Any, rule: Rule | None) -> Any:
    """The greatest ``Tv - v`` over all actions, or the least under a `rule`."""
    header, half = saved.header, len(budgets) - 1
    index, shift = np.arange(half + 1), saved.number(header["shift"])
    found, upper = [], rule is None
    rows, all_thresholds, pairs = rule or saved.policy
    for s in range(saved.size):
        thresholds, taken = all_thresholds[rows[s] : rows[s + 1]], pairs[rows[s] : rows[s + 1]]
        at = -header["shift"] / (1 - header["discount"]) + header["step"] * index
        entry = np.searchsorted(thresholds, at, "right") - 1
        for a in range(saved.pairs[s], saved.pairs[s + 1]):
            saved.tick()
            # Index 0 stands for all lower budgets too, and so for all the entries that they reach.
            cells = index if upper else index[(taken[entry] == a) | ((index == 0) & (a in taken[: entry[0] + 1]))]
            q = -values[s, cells]
            for o in range(saved.outcomes[a], saved.outcomes[a + 1]):
                p, successor, reward = saved.probability[o], saved.successor[o], saved.reward[o]
                # The next index is found in floats, as the policy finds it. Since values are monotone and
                # 1-Lipschitz, any slip to the wrong side of the true budget costs at most its size.
                offset = (float(reward) - header["shift"]) / header["step"] + (-1 if upper else 1) * half * 2.0**-49
                exact = (cells + offset) * (1 / max(header["discount"], 1e-200))
                reached = np.clip(np.ceil(exact) if upper else np.floor(exact), 0, half).astype(int)
                total = budgets[cells] + reward - shift
                slip = np.clip(total, 0, saved.discount * budgets[-1]) - saved.discount * budgets[reached]
                paid = tilt * (reward - shift) + (1 - tilt) * np.minimum(total, 0)
                slip = np.maximum(slip, 0) if upper else np.minimum(slip, 0)
                q = q + p * (paid + saved.discount * values[successor, reached] + slip)
            if len(cells):
                found.append(q.max() if upper else q.min())
    return max(found) if upper else min(found)
