"""The best CVaR as it changes: with the share of worst outcomes, and with the weight on the mean."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cvarlp.plot._style import ACCENT, DARK, LIGHT, NOISE, axes, payoff, plain_scale, worst
from cvarlp.policy._policy import parts_of
from cvarlp.risk._arguments import objective, objectives, tail_mass
from cvarlp.solution._solution import Solution, answer_of
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError, SolveError
from cvarlp.tradeoffs._frontier import FrontierPoint
from cvarlp.tradeoffs._risk_neutral import risk_neutral

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cvar_by_alpha(
    solution: Solution,
    alphas: Iterable[float] | None = None,
    *,
    confidence: Iterable[float] | None = None,
    baseline: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The bracket on the best CVaR at each share of worst outcomes.

    Parameters
    ----------
    solution : Solution
        With no mean weight.
    alphas : list of float, optional
        The shares to draw. By default, from the solution's alpha or 0.05 up to 1.
    confidence : list of float, optional
        ``1 - alpha`` for each, in place of `alphas`.
    baseline : bool
        Also draw the CVaR of the policy with the best mean.
    ax : matplotlib axes, optional
        Where to draw.
    """
    from matplotlib.ticker import PercentFormatter

    if not isinstance(solution, Solution):
        raise ModelError(f"expected what solve or load returns, not {show(solution)}")
    answer_of(solution, "a plot against alpha")
    if solution.mean_weight:
        raise ModelError("a solution with a mean_weight holds one alpha only, so it has no curve to plot")
    if alphas is None and confidence is None:
        least = min(solution.alpha, 0.05) or 0.05
        alphas = np.union1d(np.geomspace(least, 1, 40), np.linspace(least, 1, 40))
    points = sorted(chosen.alpha for chosen in objectives(tail_mass(alphas, confidence), 0.0))
    lower, upper = np.array([(at.lower, at.upper) for at in map(solution.at, points)]).T
    ax, sense, marker = axes(ax), solution.mdp.sense, "o" if len(points) < 10 else ""
    ax.fill_between(points, lower, upper, color=LIGHT, label="bracket on the best that is possible")
    certain, word = (upper, "most") if sense == "cost" else (lower, "least")
    ax.plot(points, certain, marker=marker, color=DARK, label=f"policy for that share, at the {word}")
    if baseline:
        try:
            neutral = risk_neutral(solution.mdp, points)
        except SolveError as error:
            if error.solution is None:
                raise
            neutral = error.solution
        values = [(at.lower + at.upper) / 2 for at in map(neutral.at, points)]
        ax.plot(points, values, "--", marker=marker, color=ACCENT, label="policy with the best mean")
    ax.set(xlabel="share of worst outcomes (alpha)", ylabel=f"mean total {sense} in that share (CVaR)")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    plain_scale(ax, "y")
    ax.legend()
    return ax


def frontier(
    points: Sequence[FrontierPoint],
    *,
    alpha: float | None = None,
    confidence: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean against the CVaR of some policies, each marked with its weight on the mean.

    Parameters
    ----------
    points : list
        What `cvarlp.frontier` returned.
    alpha : float, optional
        The share of worst outcomes that they are for. It is only named on the axis.
    confidence : float, optional
        ``1 - alpha``, in its place.
    ax : matplotlib axes, optional
        Where to draw.
    """
    points = list(points) if isinstance(points, Iterable) else [points]
    if not all(hasattr(point, "mean_weight") and hasattr(point, "cvar") for point in points):
        raise ModelError(f"expected the points that cvarlp.frontier returns, not {show(points)}")
    points.sort(key=lambda point: point.mean_weight)
    if not points:
        raise ModelError("there is no point to plot")
    told = alpha is not None or confidence is not None
    tail = worst(objective(tail_mass(alpha, confidence)).alpha) if told else "worst outcomes"
    ax, spots = axes(ax), np.array([(point.cvar, point.mean) for point in points])
    ax.plot(*spots.T, "o-", color=DARK, label="policies, marked by their weight on the mean")
    # Points too close for labels of their own share one.
    near, groups = [0.15, 0.06] * np.ptp(spots, axis=0) + NOISE * np.abs(spots).max(), [[0]]
    for i in range(1, len(points)):
        if (np.abs(spots[i] - spots[groups[-1][0]]) <= near).all():
            groups[-1].append(i)
        else:
            groups.append([i])
    sign = parts_of(points[0].policy)[1].sign
    # The curve bulges towards the better corner, and the labels stand on that side of it.
    side = {
        "xytext": (6 * sign, 5 * sign),
        "ha": "left" if sign > 0 else "right",
        "va": "bottom" if sign > 0 else "top",
    }
    for group in groups:
        weights = dict.fromkeys(f"{points[i].mean_weight:.3g}" for i in (group[0], group[-1]))
        ax.annotate(" to ".join(weights), spots[group[0]], textcoords="offset points", size=9, **side)  # type: ignore
    ax.margins(0.22, 0.14)
    ax.set(xlabel=f"mean total {payoff(sign)} in the {tail} (CVaR)", ylabel=f"mean total {payoff(sign)}")
    for name in "xy":
        plain_scale(ax, name)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax
