"""From a reader's rows and the user's settings to the parts of a validated model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._graph import topological
from cvarlp.model._labels import index_of
from cvarlp.model._model import Model
from cvarlp.model._refusal import check_arrival, dead_end_notes, refusal
from cvarlp.model._rows import EVERY_STEP, Counts, Rows, Titles
from cvarlp.model._start import start_weights
from cvarlp.model._steps import Stated, check_actions, check_gaps, fold, stated_table
from cvarlp.model._table import NO_ACTION
from cvarlp.model._terminal import Ends, at_horizon, read_ends, with_ends
from cvarlp.support import _arguments
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._rounding import MAX_HORIZON
from cvarlp.support._types import Floats, Ints, Label, Sense, Start, TerminalValue


class Parts(NamedTuple):
    """All that an `MDP` holds.

    `stated` has the outcomes as the user gave them, and `model` has them with the goals and terminal values worked in.
    `notes` say what a reader assumed or took from elsewhere. `folding` is None unless the outcomes go by step.
    """

    states: tuple[Label, ...]
    actions: tuple[Label, ...]
    model: Model
    notes: tuple[str, ...]
    stated: Stated
    ends: Ends
    state_index: dict[Label, int]
    quantities: tuple[str, ...]
    folding: Folding | None
    counts: Counts | None
    titles: Titles


class Folding(NamedTuple):
    """For a model with steps: its `horizon`, the `parts` of the folded model, and the `places` of its nodes."""

    horizon: int
    parts: Parts
    places: Ints


class _Settings(NamedTuple):
    start: Floats
    discount: float
    horizon: int | None
    sign: float


def build_parts(
    rows: Rows,
    discount: float | None,
    start: Start,
    sense: Sense,
    horizon: int | None,
    goal: Any,
    terminal_value: TerminalValue,
) -> Parts:
    """Validate the outcomes and the settings, and build the model from them."""
    sign = sign_of_sense(sense)
    if rows.step is not None and (rows.step == EVERY_STEP).all():
        rows = replace(rows, step=None)
    if rows.step is not None:
        steps = np.union1d(rows.step, [EVERY_STEP])
        check_gaps(steps, rows.name_step)
        horizon = len(steps) - 1 if horizon is None else horizon
    stated = stated_table(rows, sign)
    discount, horizon = discount_and_horizon(discount, horizon, goal)
    index = index_of(rows.states)
    weights = start_weights(start, rows.states, index)
    ends = read_ends(stated.table, index, goal, terminal_value, discount, horizon)
    build = _stationary if rows.step is None else _by_step
    return build(rows, stated, index, ends, _Settings(weights, discount, horizon, sign))


def sign_of_sense(sense: Any) -> float:
    """The factor that turns the user's numbers into rewards."""
    _arguments.one_of("sense", sense, ("reward", "cost"))
    return 1.0 if sense == "reward" else -1.0


def discount_and_horizon(discount: Any, horizon: Any, goal: Any) -> tuple[float, int | None]:
    """The checked discount and horizon. The discount defaults to 1 if there is a horizon or a goal."""
    if horizon is not None:
        horizon = _arguments.whole("horizon", horizon, 1, MAX_HORIZON)
    elif discount is None and goal is None:
        raise ModelError("the model needs a discount or a horizon, or a goal")
    return 1.0 if discount is None else _arguments.number("discount", discount, 0, 1), horizon


def _stationary(rows: Rows, stated: Stated, index: dict[Label, int], ends: Ends, settings: _Settings) -> Parts:
    """The model whose outcomes are the same at every step."""
    weights, discount, horizon, sign = settings
    table, amounts = with_ends(stated.table, stated.amounts, ends, *settings)
    size, states = len(table.pairs) - 1, rows.states
    if size > len(states):  # The state that `with_ends` added gets a label that the user's states do not have.
        weights = np.append(weights, 0.0)
        states += (next(label for count in range(size) if (label := "ended" + "'" * count) not in index),)
        index[states[-1]] = size - 1
    depth = goals = None
    if discount == 1 and horizon is None:
        _, longest, looping = topological(table)
        depth = max(longest, 1) if looping < 0 else None
        if ends.goals is not None:
            goals = np.zeros(size, bool)
            goals[ends.goals] = True
            goals[len(rows.states) :] = True
    final = None if horizon is None else at_horizon(stated.table, ends, size, sign)
    explain = partial(refusal, states=states, actions=rows.actions)
    model = Model(table, weights, discount, horizon, depth, sign, goals, final, amounts, explain=explain)
    if discount == 1 and horizon is None and goals is None and (forever := model.resting & model.accruing).any():
        raise ModelError(
            f"state {show(states[forever.argmax()])} is never left, and adds to a quantity for ever; "
            "make it a goal, or give a horizon or a discount"
        )
    check_arrival(model)
    notes, quantities = dead_end_notes(model, states), tuple(rows.quantities)
    return Parts(states, rows.actions, model, notes, stated, ends, index, quantities, None, rows.counts, rows.titles)


def _by_step(rows: Rows, stated: Stated, index: dict[Label, int], ends: Ends, settings: _Settings) -> Parts:
    """The model whose outcomes change by step. It wraps the folded one, in which every end is a terminal state."""
    size, horizon, starts = len(rows.states), settings.horizon, np.flatnonzero(settings.start)
    assert horizon is not None
    ended = np.isin(np.arange(size), () if ends.goals is None else ends.goals)
    table, amounts, places = fold(stated, size, horizon, starts, ended)
    check_actions(rows, table, places, horizon, starts, ended)
    start, terminal = np.zeros(len(places)), table.action[table.pairs[:-1]] == NO_ACTION
    start[np.searchsorted(places, starts)] = settings.start[starts]
    paid = Ends(None, None if ends.values is None else ends.values[places % size] * terminal)
    nodes = replace(rows, states=tuple(range(len(places))), counts=None)
    folded = _stationary(nodes, Stated(table, amounts, None), {}, paid, settings._replace(start=start, horizon=None))
    # The one state that may have been added is only ever an episode's last.
    places = np.append(places, [horizon * size] * (len(folded.states) - len(places))).astype(int)
    model, folding = replace(folded.model, step_of=places // size), Folding(horizon, folded, places)
    return Parts(
        rows.states, rows.actions, model, (), stated, ends, index, folded.quantities, folding, rows.counts, rows.titles
    )
