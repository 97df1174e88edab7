"""Recorded episodes, in the user's labels and with the rewards as they were stated."""

from functools import cache
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._rollouts import Rollouts
from cvarlp.model._mdp import MDP, ends_of, folding_of, label_at, model_of, rows_of
from cvarlp.model._table import NO_ACTION
from cvarlp.support._types import Floats, Label, Records


class Step(NamedTuple):
    """One row of `Simulation.trajectories`. An episode that ends where it starts has one, with no action.

    `reward` is a cost in a model of costs. `terminal_value` is what the episode is paid for ending, on its last row;
    neither is discounted. `total` is the discounted sum of both so far. `budget` is the policy's before the step, or
    None if it uses none. `end` is "ended" or "cut" on an episode's last row, and None before.
    """

    episode: int
    step: int
    state: Label
    budget: float | None
    action: Label
    next_state: Label
    reward: float
    terminal_value: float
    total: float
    end: str | None


def trajectories(mdp: MDP, log: Records, played: Rollouts, remembers: bool, rng: np.random.Generator) -> list[Step]:
    """The logged steps as rows for the user."""
    if (folding := folding_of(mdp)) is not None:
        by_node = trajectories(MDP(folding.parts), log, played, remembers, rng)
        return [
            row._replace(state=label_at(mdp, row.state), next_state=label_at(mdp, row.next_state)) for row in by_node
        ]  # type: ignore[arg-type]
    model, values = model_of(mdp), ends_of(mdp).values
    table, sign, steps = model.table, model.sign, list[Step]()
    episodes, states, outcomes = log["episode"], log["state"], log["outcome"]
    actions = table.action[np.searchsorted(table.outcomes, outcomes, "right") - 1]
    stated = cache(lambda: rows_of(mdp))

    @cache
    def origins(s: int, action: int, o: int) -> tuple[list[int], Floats]:
        """The stated outcomes that one with a terminal value in its reward stands for, and their shares."""
        assert values is not None
        rows = stated()
        own = np.arange(*np.searchsorted(rows.state, [s, s + 1]))
        own = own[rows.action[own] == action]
        folded = sign * rows.reward[own] + model.discount * (sign * values[rows.successor[own]])
        # Terminal start states with a value are all entered as the one state after the others.
        entered = rows.successor[own] == table.successor[o]
        if table.successor[o] == len(values):
            entered = (table.action[table.pairs[rows.successor[own]]] == NO_ACTION) & ~model.resting[
                rows.successor[own]
            ]
        own = own[entered & (folded == table.reward[o])]
        return own.tolist(), rows.probability[own] / rows.probability[own].sum()

    lasts = np.append(episodes[1:] != episodes[:-1], True)
    columns = episodes, states, actions, outcomes, log["budget"], log["total"], lasts
    for episode, s, action, o, budget, total, last in zip(*(column.tolist() for column in columns), strict=False):
        step = steps[-1].step + 1 if steps and steps[-1].end is None else 0
        acts, cut = o >= 0 and action != NO_ACTION, bool(played.cut[episode])
        successor, reward, value = (
            (int(table.successor[o]), sign * float(table.reward[o]), 0.0) if acts else (s, 0.0, 0.0)
        )
        if last and values is not None:
            folded = not acts or successor == len(values) or (model.resting[successor] and values[successor] != 0)
            if folded and acts:
                own, shares = origins(s, action, o)
                row = own[0] if len(own) == 1 else rng.choice(own, p=shares)
                successor, reward = int(stated().successor[row]), float(stated().reward[row])
            if (folded and o >= 0) or (model.final is not None and not cut):
                value = float(values[successor])
        names = mdp.actions[action] if acts else None, mdp.states[successor]
        total = sign * (float(played.returns[episode]) if last else total) + 0.0
        end = ("cut" if cut else "ended") if last else None
        steps.append(
            Step(episode, step, mdp.states[s], budget if remembers else None, *names, reward + 0.0, value, total, end)
        )
    return steps
