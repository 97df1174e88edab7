"""Why probabilities are wrong. Each function gives the end of an error message, or nothing if it finds no cause."""

import numpy as np

from cvarlp.model._labels import looks
from cvarlp.model._rows import Rows
from cvarlp.support._arguments import show
from cvarlp.support._types import Flags, Label

_NEAR = 0.02


def cause_of_sum(rows: Rows, row: int) -> str:
    """The likely reason that the probabilities of the state and action of `row` do not sum to 1."""
    state, action = rows.state[row], rows.action[row]
    own = _same_pair(rows, row)
    alike = _alike(rows.states, state)[rows.state] & _alike(rows.actions, action)[rows.action] & ~own
    together = np.True_ if rows.step is None else rows.step == rows.step[row]
    alike &= together
    if alike.any() and rows.probability[own].sum() < 1:
        other = int(alike.argmax())
        kind, first, second = "states", rows.states[state], rows.states[rows.state[other]]
        if rows.state[other] == state:
            kind, first, second = "actions", rows.actions[action], rows.actions[rows.action[other]]
        how = "in case or spacing" if type(first) is type(second) else "in that one is text"
        where = "" if rows.place is None else f" ({rows.place(other)})"
        return f"; the {kind} {show(first)} and {show(second)}{where} differ only {how}, so spell them alike"
    taken = (rows.action == action) & together
    into = np.bincount(rows.successor[taken], rows.probability[taken])
    if np.count_nonzero(into) > 1 and (np.abs(into[into > 0] - 1) < _NEAR).all():
        return "; those into each state do, so is the matrix transposed, or are state and next state swapped?"
    if rows.hint and rows.probability[own].sum() > 2 - _NEAR:
        return f"; {rows.hint}"
    outcomes = np.column_stack([rows.successor[own], rows.probability[own], rows.reward[own]])
    return "; is an outcome listed twice?" if abs(np.unique(outcomes, axis=0)[:, 1].sum() - 1) < _NEAR else ""


def cause_of_range(rows: Rows, row: int) -> str:
    """The likely reason that the probability of `row` is not between 0 and 1."""
    chances = rows.probability[_same_pair(rows, row)]
    if not (np.abs(chances) < 1e100).all():
        return ""
    if chances.min() < 0:
        rates = abs(chances.sum()) <= 1e-9 * chances.max()
        return "; the row sums to 0, so are these the rates of a chain in continuous time?" if rates else ""
    if abs(chances.sum() / 100 - 1) < _NEAR:
        return "; if these are percentages, divide them by 100"
    return "; if these are counts, divide them by their sum" if (chances % 1 == 0).all() else ""


def _same_pair(rows: Rows, row: int) -> Flags:
    key = rows.pair_key
    return key == key[row]


def _alike(labels: tuple[Label, ...], index: int) -> Flags:
    wanted = looks(labels[index])
    return np.array([looks(label) == wanted for label in labels])
