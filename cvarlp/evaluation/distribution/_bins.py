"""A dynamics for a policy whose budget does not follow from the total so far.

That is so on a grid, under another discount than the policy's own, and where a clipped budget can come back to a
threshold. A node is then a step, a state and a range that holds the budget of every path to it. Any choice that the
range meets may apply there.
"""

from typing import Any

import numpy as np

from cvarlp.evaluation.distribution._dynamics import Dynamics
from cvarlp.evaluation.distribution._lattice import TooLarge
from cvarlp.evaluation.distribution._plan import Choices, Plan, advanced_range
from cvarlp.model._table import Table
from cvarlp.support._task import Task
from cvarlp.support._types import Ints, Records

_BYTES = 120  # For each outcome of each node.


def binned(
    dynamics: Dynamics, plan: Plan, seeds: Records, bins: float, lightest: float, task: Task
) -> tuple[Dynamics, Ints]:
    """The dynamics from the `seeds` on, which are paths by rising step, and the node of each.

    Budgets that fall in one of so many `bins` across the thresholds share a node. A node whose discounted mass is
    under `lightest`, by a rough estimate, is not followed.
    """
    tracker, real = plan.tracker, plan.threshold[np.isfinite(plan.threshold)]
    width = max(float(np.ptp(real)), float(np.ptp(seeds["budget"])), 1e-9 * abs(plan.budget), 1e-100) / bins
    state = np.empty(0, np.int64)
    least = most = mass = np.empty(0)
    states, counts, widths, targets, outcomes, chances, seeded = ([np.empty(0, np.int64)] for _ in range(7))
    step, size, moves = int(seeds["step"][0]), 0, 0
    while len(state) or step <= seeds["step"][-1]:
        task.check()
        new, arrived, weight = (
            seeds[slice(*np.searchsorted(seeds["step"], [step, step + 1]))],
            len(state),
            dynamics.discount**step,
        )
        state, mass = np.append(state, new["state"]), np.append(mass, new["mass"])
        least, most = np.append(least, new["budget"]), np.append(most, new["budget"])
        ended = dynamics.resting[state] | (step == dynamics.horizon)
        # Later steps count for less, and get wider bins. So many budgets are clipped that each end has its own.
        key = np.floor((least + most) / 2 / width * np.sqrt(weight))
        key = np.where(most == tracker.low, -np.inf, np.where(least == tracker.high, np.inf, key))
        _, first, node = np.unique(state + 1j * np.where(ended, 0.0, key.clip(-1e300, 1e300)), True, True)
        targets.append(size + node[:arrived])
        seeded.append(size + node[arrived:])
        low, high = least[first], most[first]
        np.minimum.at(low, node, least)
        np.maximum.at(high, node, most)
        state, mass, size = state[first], np.bincount(node, mass, len(first)).astype(float), size + len(first)
        going = np.flatnonzero(~ended[first] & (mass * weight >= lightest))
        place, choice, low, high = dynamics.choices.meeting(
            plan, step * plan.stride + state[going], low[going], high[going]
        )
        if (moves + len(choice) * dynamics.table.width) * _BYTES > task.max_memory:
            raise TooLarge(task)
        source, o, chance = dynamics.outcomes_of(choice)
        count = np.bincount(going[place], minlength=len(state))
        for parts, part in (
            (states, state),
            (counts, count),
            (widths, np.bincount(source)),
            (outcomes, o),
            (chances, chance),
        ):
            parts.append(part)
        mass, state = (mass / np.maximum(count, 1))[going[place]][source] * chance, dynamics.table.successor[o]
        least, most = advanced_range(tracker, low[source], high[source], dynamics.table.reward[o])
        step, moves = step + 1, moves + len(o)
    state, count, o = (np.concatenate(parts) for parts in (states, counts, outcomes))
    rows, total = np.append(0, np.cumsum(count)), int(count.sum())
    first = np.append(0, np.cumsum(np.concatenate(widths)))
    table = Table(rows, rows, first, np.concatenate(targets), np.concatenate(chances) + 0.0, dynamics.table.reward[o])
    choices = Choices(rows, np.arange(total + 1), np.full(total, -np.inf), np.full(total, np.inf))
    by_node: dict[str, Any] = {name: getattr(dynamics, name)[state] for name in ("resting", "final", "rest")}
    draws: dict[str, Any] = {"pair": np.arange(total), "share": np.ones(total)}
    return dynamics._replace(
        table=table, amount=dynamics.amount[o], choices=choices, stride=0, follows=count > 0, **draws, **by_node
    ), np.concatenate(seeded)
