"""Bounds from saved curves: one more backup, at every knot, with no thinning."""

from typing import Any

import numpy as np

from cvarlp.checker._file import Flaw, Saved

Lines = tuple[Any, Any, Any]  # Knots; then intercepts and slopes, one more than the knots.


def curve_bounds(saved: Saved) -> tuple[Any, Any]:
    """What the saved policy is sure of, and what no policy exceeds."""
    gain = saved.weight + (1 - saved.weight) / saved.alpha
    tilt, knots = saved.weight / gain, saved.number(saved.arrays["curve_knots"])
    curves = [_lines(part, tilt) for part in np.split(knots, saved.arrays["curve_rows"][1:-1])]
    end = _lines(saved.number(np.zeros((1, 2))), tilt)
    if any(not all(map(np.array_equal, curves[s], end)) for s in saved.resting):
        raise Flaw("the curve of a terminal state is not the utility itself")
    curves += [end] * saved.size
    whole = np.concatenate([saved.arrays["reward"], saved.arrays["curve_knots"][:, 0], [float(saved.budget)]])
    if saved.header["lattice"] and (saved.discount != 1 or (whole % 1).any()):
        raise Flaw("its budgets are not all integers, as it says")
    # Any curves give both bounds. The file says how far to slide them for each.
    left, right = saved.number(saved.arrays["curve_shift"])
    if saved.header["attained_by"] == "proof":
        saved.check_clipping(knots[:, 0].min() - left, knots[:, 0].max() - left)
    lower, upper = _bounds(saved, [_moved(curve, 1, left, 1) for curve in curves], gain)
    if right != left:
        upper = _bounds(saved, [_moved(curve, 1, right, 1) for curve in curves], gain)[1]
    return lower, upper


def _bounds(saved: Saved, curves: list[Lines], gain: Any) -> tuple[Any, Any]:
    lattice, lows, highs = saved.header["lattice"], [], []
    for step in saved.steps:
        now, ahead = step * saved.size, (step + 1) * saved.size if saved.horizon else 0
        least, most = [], []
        for s, actions in enumerate(saved.model):
            thresholds, taken = saved.policy(step, s)
            # Each entry holds on a closed stretch of budgets, or of the integers in it.
            opens = saved.number(np.ceil(thresholds[1:]) if lattice else thresholds[1:])
            closes = opens - 1 if lattice else opens
            for a, outcomes in actions.items():
                saved.tick()
                terms = [_moved(curves[ahead + t], p, r, saved.discount) for p, t, r in outcomes]
                terms.append(_moved(curves[now + s], -1, 0, 1))
                budgets, residual = _add(terms, np.concatenate([opens, closes]))
                most.append(residual.max())
                firsts = [0, *np.searchsorted(budgets, opens)]
                lasts = [*np.searchsorted(budgets, closes, "right"), len(budgets)]
                least += [
                    residual[firsts[i] : lasts[i]].min() for i in np.flatnonzero(taken == a) if firsts[i] < lasts[i]
                ]
        lows.append(min(least))
        highs.append(max(most))

    mixture = [_moved(curves[s], p, 0, 1) for s, p in zip(saved.starts, saved.weights, strict=True)]
    budgets, values = _add(mixture, np.array([saved.budget]))
    objective = gain * values - budgets
    attained = objective[np.searchsorted(budgets, saved.budget)]
    return attained + gain * saved.total(lows), objective.max() + gain * saved.total(highs)


def _lines(knots: Any, tilt: Any) -> Lines:
    x, y = knots.T
    slopes = np.concatenate([[1], np.diff(y) / np.diff(x), [tilt]])
    return x, np.append(y, y[-1]) - slopes * np.append(x, x[-1]), slopes


def _moved(curve: Lines, weight: Any, reward: Any, discount: Any) -> Lines:
    """``weight * discount * u((z + reward) / discount)``."""
    x, intercepts, slopes = curve
    return discount * x - reward, weight * (discount * intercepts + slopes * reward), weight * slopes


def _add(terms: list[Lines], extra: Any) -> tuple[Any, Any]:
    """All the terms' knots and the `extra` budgets, ascending, and the sum at each."""
    budgets = np.concatenate([x for x, _, _ in terms] + [extra])
    owner = np.repeat(np.arange(len(terms) + 1), [len(x) for x, _, _ in terms] + [len(extra)])
    order = np.argsort(budgets, kind="stable")
    budgets, owner = budgets[order], owner[order]
    intercept: Any = 0
    slope: Any = 0
    for i, (_, intercepts, slopes) in enumerate(terms):
        piece = np.cumsum(owner == i)
        intercept, slope = intercept + intercepts[piece], slope + slopes[piece]
    return budgets, intercept + slope * budgets
