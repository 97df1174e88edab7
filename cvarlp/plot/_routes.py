"""A gridworld's map, with where a policy goes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cvarlp.evaluation._simulate import Simulation
from cvarlp.gallery._gridworld import CRATER_MAP, MOVES, parse_map
from cvarlp.model._mdp import MDP
from cvarlp.plot._style import ACCENT, axes
from cvarlp.policy._policy import Policy
from cvarlp.support._errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def routes(mdp: MDP, policy: Policy, simulation: Simulation, text: str = CRATER_MAP, *, ax: Axes | None = None) -> Axes:
    """A gridworld's map, shaded by visits, with the policy's route if nothing slips.

    Parameters
    ----------
    mdp : MDP
        From `gallery.gridworld`.
    policy : Policy
        The one whose route is drawn.
    simulation : Simulation
        Of that policy, for the visits.
    text : str
        The map that the model was made from.
    ax : matplotlib axes, optional
        Where to draw.
    """
    if not (isinstance(mdp, MDP) and isinstance(policy, Policy) and isinstance(simulation, Simulation)):
        raise ModelError("expected a model, a Policy such as solution.policy, and what simulate returned for them")
    lines = parse_map(text)
    width = len(lines[0])
    marks = {i * width + j: mark for i, line in enumerate(lines) for j, mark in enumerate(line) if mark != "#"}
    if set(marks) != set(mdp.states) or set(marks) != set(simulation.visits) or not set(mdp.actions) <= set(MOVES):
        raise ModelError("the model and the simulation must be those of gallery.gridworld on this map")
    visits = np.full((len(lines), width), np.nan)
    visits.flat[list(simulation.visits)] = list(simulation.visits.values())
    ax = axes(ax, height=float(np.clip(0.6 + 5 * len(lines) / width, 2.5, 7)))
    ax.set_facecolor("black")
    image = ax.imshow(visits, cmap="Blues", vmin=0, vmax=1.4 * np.nanmax(visits))
    label = "visits per episode, discounted" if mdp.discount < 1 else "visits per episode"
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    size = float(np.clip(160 / max(width, len(lines)), 3, 14))
    for state, mark in marks.items():
        if mark != ".":
            ax.text(
                state % width - 0.25, state // width - 0.25, mark, ha="center", va="center", size=size, weight="bold"
            )
    paid = {(state, action): reward for state, action, _, _, reward, *_ in mdp.outcomes()}
    for state in mdp.start:
        budget, route = policy.initial_budget, [state]
        while len(route) <= (mdp.horizon or len(marks)) and (
            chances := policy.probabilities(state, budget, len(route) - 1)
        ):
            action = max(chances, key=chances.__getitem__)
            budget = policy.next_budget(budget, paid[state, action])
            row, column = np.add(divmod(state, width), MOVES[action]).tolist()
            state = row * width + column if 0 <= column < width and row * width + column in marks else state
            route.append(state)
        rows, columns = np.divmod(route, width)
        ax.plot(columns, rows, "-o", color=ACCENT, markersize=size / 3, linewidth=size / 6, markeredgecolor="white")
    ax.set(xticks=[], yticks=[])
    return ax
