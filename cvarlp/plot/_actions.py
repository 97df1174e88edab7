"""A policy's action by state and budget: a bar for each of a few states, or one picture of many."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from cvarlp.evaluation._simulate import Simulation
from cvarlp.model._labels import find
from cvarlp.model._table import NO_ACTION
from cvarlp.plot._rows import Entries, arrange, entries_of, evenly_named, sample
from cvarlp.plot._style import ACCENT, NOISE, axes, legend, plain_scale, text
from cvarlp.policy._policy import Policy, parts_of
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Ints, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HATCHES = ("", "///", "...", "\\\\\\", "xx")
_MOST_IN_LEGEND = 12
_MOST_NAMED = 40  # States that get a row with a name.
_MOST_VISITED = 25
_MOST_BARS = 500


def actions(
    policy: Policy,
    *,
    step: int = 0,
    states: Sequence[Label] | None = None,
    simulation: Simulation | None = None,
    budgets: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The action by state and budget.

    Up to 40 states get a named row each, which a randomised choice splits. More are drawn as one picture of the
    likeliest action: in their own order if neighbours act alike, and otherwise in groups by how they act.

    Parameters
    ----------
    policy : Policy
        A policy from `solve`, or from another of cvarlp's functions.
    step : int
        Under a horizon, which decision to show, counted from 0.
    states : list, optional
        The states to show, in this order. By default, all that have an action.
    simulation : Simulation, optional
        In place of `states`: show the 25 in which it made most decisions, the most first.
    budgets : (low, high), optional
        The range to show. By default, that in which the actions change.
    ax : matplotlib axes, optional
        Where to draw.
    """
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    if not isinstance(policy, Policy):
        raise ModelError(f"expected a Policy, such as solution.policy, not {_arguments.show(policy)}")
    controller, naming = parts_of(policy)
    first = len(naming.states) * _arguments.whole("step", step, 0, (controller.horizon or 1) - 1)
    deciding = controller.rule.action[controller.rule.rows[first : first + len(naming.states)]] != NO_ACTION
    shown, title = _choose(naming.states, deciding, states, simulation)
    entries = entries_of(controller.rule, first + shown)
    limits = _limits(entries, policy.initial_budget, budgets)
    entries = Entries(*(column[(entries.right > limits[0]) & (entries.left < limits[1])] for column in entries))
    used = np.unique(entries.action)
    entries = entries._replace(action=np.searchsorted(used, entries.action))
    colours, labels = colormaps["cividis"](np.linspace(0.1, 1, len(used))), list(naming.states)
    named = len(shown) <= _MOST_NAMED
    barred = named and len(entries.row) <= _MOST_BARS
    hatches = cycle(_HATCHES if barred and len(used) <= _MOST_IN_LEGEND else [""])
    styles = [{"facecolor": c, "hatch": next(hatches), "edgecolor": "#00000060", "linewidth": 0} for c in colours]
    ax = axes(ax, float(np.clip(1.5 + 0.2 * len(shown), 3.6, 9)) if named else 6.5, 6.8 if len(shown) < 20 else 8.5)
    if barred:
        _bars(ax, entries, limits, styles)
    if named or states is not None:
        order, ticks = evenly_named(shown, labels, _MOST_NAMED if named else 20)
    else:
        order, ticks = arrange(entries, shown, labels, limits, len(used))
    if not barred:
        picture = sample(entries, order, limits)
        pixels = np.vstack([colours, [1, 1, 1, 1]])[picture]
        ax.imshow(pixels, aspect="auto", interpolation="nearest", extent=(*limits, len(order) - 0.5, -0.5))
    line = ax.axvline(policy.initial_budget, color=ACCENT, linestyle="--", linewidth=2)
    listed = np.unique(np.linspace(0, len(used) - 1, min(len(used), _MOST_IN_LEGEND)).round().astype(int))
    legend(
        ax,
        [*(Patch(**styles[i]) for i in listed), line],  # type: ignore[arg-type]
        [*(text(naming.actions[used[i]]) for i in listed), "initial budget"],
        title="action" if len(listed) == len(used) else f"action ({len(listed)} of {len(used):,})",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    meaning = "reward so far, less the target" if naming.sign > 0 else "cost that is still allowed"
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.set(xlim=limits, ylim=(len(order) - 0.5, -0.5), xlabel=f"budget: {meaning}", ylabel="state")
    if not named:
        changing = len(np.unique(entries.row[entries.left > limits[0]]))
        title = f"{len(shown):,} states, of which {changing:,} change action with the budget"
    when = f"step {step:,}" if controller.horizon else ""
    ax.set_title(": ".join(filter(None, [when, title])), size=10)
    plain_scale(ax, "x")
    return ax


def _choose(index: dict[Label, int], deciding: Any, states: Any, simulation: Any) -> tuple[Ints, str]:
    """The states to show, and a title if their choice needs one."""
    title = ""
    if simulation is not None:
        if states is not None or not isinstance(simulation, Simulation):
            raise ModelError("give either states, or as simulation what simulate returned for this policy")
        visits = np.zeros(len(index))
        visits[[find("state", state, index) for state in simulation.visits]] = list(simulation.visits.values())
        visits *= deciding
        shown = np.argsort(-visits, kind="stable")[: min(_MOST_VISITED, np.count_nonzero(visits))]
        title = f"the {len(shown)} states with most decisions: {visits[shown].sum() / (visits.sum() or 1):.1%} of all"
    elif states is None:
        shown = np.flatnonzero(deciding)
    else:
        shown = np.array([find("state", state, index) for state in states], np.int64)
    if not len(shown):
        raise ModelError("there is no state to plot")
    return shown, title


def _limits(entries: Entries, initial: float, given: Any) -> tuple[float, float]:
    if given is not None:
        ends = [_arguments.number("each of budgets", end) for end in np.ravel(given)]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ModelError(f"budgets must be (low, high), not {_arguments.show(given)}")
        return ends[0], ends[1]
    changes = np.sort(entries.left[np.isfinite(entries.left)])
    stray = len(changes) // 200  # Among very many, a few far ones would squeeze the rest.
    marks = np.append(changes[stray : len(changes) - stray], initial)
    marks = marks[np.isfinite(marks)] if np.isfinite(marks).any() else np.zeros(1)
    low, high = float(marks.min()), float(marks.max())
    margin = 0.08 * (high - low) if high - low > NOISE * abs(high) else 0.5 * abs(high) or 1.0
    return low - margin, high + margin


def _bars(ax: Axes, entries: Entries, limits: tuple[float, float], styles: list[dict[str, Any]]) -> None:
    left, right = np.clip([entries.left, entries.right], *limits)
    bars = np.array([entries.row - 0.45 + 0.9 * entries.below, right - left, 0.9 * entries.chance, left])
    for action, style in enumerate(styles):
        ax.barh(*bars[:, entries.action == action], align="edge", **style)
