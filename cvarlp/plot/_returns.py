"""Histograms of simulated returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from cvarlp.evaluation._simulate import Simulation, sign_of
from cvarlp.plot._style import ACCENT, DARK, LIGHT, NOISE, apart, axes, legend, number, payoff, plain_scale, text, worst
from cvarlp.risk._arguments import objective, tail_mass
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 80
_PEAK = 0.7  # Of a row's height.
_STRIP = 0.06  # Under each row, where a tail too thin to have a height still shows.


def returns(
    simulations: Simulation | Mapping[str, Simulation],
    alpha: float | None = None,
    *,
    confidence: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The distribution of returns, with the worst share dark. A strip under it marks every return that was drawn.

    Parameters
    ----------
    simulations : Simulation or {name: Simulation}
        Each gets a row, scaled to its own peak.
    alpha : float
        The share of worst outcomes.
    confidence : float, optional
        ``1 - alpha``, in its place.
    ax : matplotlib axes, optional
        Where to draw.
    """
    alpha = objective(tail_mass(alpha, confidence)).alpha
    named = simulations if isinstance(simulations, Mapping) else {"": simulations}
    if not named or not all(isinstance(played, Simulation) for played in named.values()):
        raise ModelError("there is no simulation to plot; give what simulate returns, or a dict of those by name")
    sign, *others = {sign_of(played) for played in named.values()}
    if others:
        raise ModelError("some of these simulations are of rewards and some of costs, which cannot share an axis")
    ax = axes(ax, height=max(3.2, 1.4 + 0.9 * len(named)))
    edges = bin_edges(np.concatenate([played.returns for played in named.values()]))
    for row, played in enumerate(named.values()):
        count, ordered = len(played.returns), sign * np.sort(sign * played.returns)
        whole = np.histogram(ordered, edges)[0]
        tail = np.histogram(ordered, edges, weights=np.clip(max(alpha * count, NOISE) - np.arange(count), 0, 1))[0]
        handles: list[object] = []
        for counts, colour in (whole, LIGHT), (tail, DARK):
            heights, strip = _PEAK * counts / whole.max(), -row - _STRIP / 2
            handles.append(ax.stairs(heights - row, edges, baseline=-row, fill=True, color=colour))
            ax.stairs(strip - _STRIP * (counts > 0), edges, baseline=strip, fill=True, color=colour)
        ax.hlines(-row, edges[0], edges[-1], color="grey", linewidth=0.6)
        cvar, mean = played.cvar(alpha).value, played.returns.mean()
        for value, style, colour in (cvar, "-", ACCENT), (mean, ":", "black"):
            handles += ax.plot([value] * 2, [-row, _PEAK - row], style, color=colour)
        figures = "    ".join(
            f"{name}: {number(value, edges[-1] - edges[0])}" for name, value in (("mean", mean), (worst(alpha), cvar))
        )
        if played.truncation_error > (edges[1] - edges[0]) / 10:
            figures += "    (some episodes were cut short)"
        ax.text(0.01, _PEAK + 0.03 - row, figures, transform=ax.get_yaxis_transform(), size=9)
    if list(named) == [""]:
        _shares(ax, whole.max() / count)
    else:
        ax.set_yticks(_PEAK / 2 - np.arange(len(named)), map(text, named))
        ax.tick_params(axis="y", length=0)
    ax.set(xlabel=f"total {payoff(sign)}", ylim=(0.85 - len(named), _PEAK + 0.2))
    plain_scale(ax, "x")
    names = ["episodes", worst(alpha), "their mean (CVaR)", "mean of all"]
    legend(ax, handles, names, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, columnspacing=1, handlelength=1.3)
    return ax


def _shares(ax: Axes, peak: float) -> None:
    from matplotlib.ticker import MaxNLocator

    shares = [share for share in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, peak) if share <= 1.05 * peak]
    ax.set_yticks([_PEAK * share / peak for share in shares], [f"{100 * share:.3g}%" for share in shares])
    ax.set_ylabel("share of episodes")


def bin_edges(values: Floats) -> Floats:
    """The edges of a histogram's bins.

    Where the returns come in a common unit, each bin holds as many of them, and none lies on an edge.
    """
    low, high = float(values.min()), float(values.max())
    if apart(low, high) != (low, high):
        return np.linspace(*apart(low, high), _BINS)  # An odd number of bins, with the returns in the middle one.
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    unit = gaps[gaps > NOISE * max(abs(low), abs(high))].min(initial=high - low)
    steps = (distinct - low) / unit
    if steps[-1] > 100 * _BINS or np.abs(steps - steps.round()).max() > 0.01:
        return np.linspace(low, high, _BINS + 1)
    count = round(steps[-1])
    width = unit * math.ceil(count / _BINS) if count > _BINS // 2 else unit / (_BINS // count)
    first = low - min(width, unit) / 2
    return first + width * np.arange(math.floor((high - first) / width) + 2)
