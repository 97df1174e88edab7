"""Models from rows of outcomes."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from cvarlp.model._labels import number_labels, plain
from cvarlp.model._mdp import MDP, build_mdp
from cvarlp.model._quantities import quantity_names
from cvarlp.model._remainders import without_remainders
from cvarlp.model._rows import Rows
from cvarlp.model._table import check_size
from cvarlp.readers._names import in_order
from cvarlp.readers._steps import whole_step, with_steps
from cvarlp.support._arguments import printable, scalar, show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label, Sense, Start, TerminalValue
from cvarlp.support._warn import warn

ONLY_ACTION = 0  # Of a chain.
UNPAID = "so its reward or cost is never paid; to pay it once where an episode ends, give it as terminal_value"
_FIELDS = "state", "action", "next_state", "probability", "reward"


def from_outcomes(
    rows: Iterable[Sequence[Any]],
    *,
    discount: float | None = None,
    start: Start = None,
    sense: Sense = "reward",
    horizon: int | None = None,
    goal: Any = None,
    terminal_value: TerminalValue = None,
    quantities: Sequence[str] | None = None,
    by_step: bool = False,
) -> MDP:
    """Build a model from rows of ``(state, action, next_state, probability, reward)``.

    A state that has no row of its own is terminal. One next state may appear with several rewards.

    Parameters
    ----------
    rows : iterable
        Labels are text, numbers or tuples of those. Named tuples and dicts may have their fields in any order.
    discount : float
        In [0, 1]. It defaults to 1 with a horizon or a goal.
    start : label or {label: probability}
        Where episodes begin.
    sense : {"reward", "cost"}
        With "cost" the last column is to be minimised, and every result is in cost units.
    horizon : int, optional
        The number of decisions.
    goal : label or list of labels, optional
        Where an episode ends, whatever leaves that state. A tuple is one label. With discount 1 and no
        horizon, only policies that are certain to arrive count.
    terminal_value : {label: value}, vector by state, or function of the state, optional
        Paid once, when an episode ends: at a terminal state, a goal or the horizon. It is in the model's
        sense, and discounted as the next step's reward would be.
    quantities : list of str, optional
        The names of further fields, which follow the reward: one number each, such as hours or carbon.
    by_step : bool
        Whether each row ends with its step: a whole number, of which the least is step 0; or None, for each step at
        which its state and action have no rows of their own. The horizon defaults to the number of steps.

    Examples
    --------
    >>> import cvarlp
    >>> rows = [("new", "run", "new", 0.9, 1), ("new", "run", "scrap", 0.1, -5)]
    >>> cvarlp.from_outcomes(rows, discount=0.9, start="new")
    <MDP: 2 states, 1 actions, 2 outcomes, rewards, discount=0.9>
    """
    if not isinstance(rows, Iterable) or hasattr(rows, "columns") or isinstance(rows, str):
        raise ModelError("expected rows of five values; cvarlp.read takes files, records and data frames")
    names = quantity_names(quantities)
    ordered = in_order(rows, _FIELDS, lambda: warn_of_cost("the rows have", sense), names + ("step",) * by_step)
    collected = collect(ordered, lambda i: f"row {i + 1}", (), names, by_step)
    mdp = build_mdp(collected, discount, start, sense, horizon, (), goal, terminal_value)
    warn_of_star(collected, mdp)
    return mdp


def warn_of_star(rows: Rows, mdp: MDP) -> None:
    """Warn of a state "*" that was meant as a wildcard.

    A label in a program is taken as it is. But a state "*" that has actions and is never entered can only be a
    wildcard.
    """
    if "*" in rows.states and "*" not in mdp.start:
        star = rows.states.index("*")
        if (rows.state == star).any() and (rows.state[rows.successor == star] == star).all():
            warn("the state '*' looks like a wildcard, but is read as one more state, which nothing leads to")


def warn_of_cost(subject: str, sense: str | None) -> None:
    if sense != "cost":
        warn(f"{subject} a cost, which is read as a reward and maximised; give sense='cost' to minimise it")


def collect(
    rows: Iterable[Sequence[Any]],
    place: Callable[[int], str] | None,
    states: Sequence[Label] = (),
    quantities: Sequence[str] = (),
    by_step: bool = False,
) -> Rows:
    """Number the labels of `rows`. `states` adds states that no row needs to mention."""
    parsed, fields = [], (*_FIELDS, *quantities, *["step"] * by_step)
    for count, row in enumerate(rows):
        check_size(count + 1)
        try:
            parsed.append(_parse(row, fields, by_step))
        except ModelError as error:
            raise ModelError(f"{place(count) if place else show(row)}: {error}") from None
    state, action, successor, probability, reward, *more = zip(*parsed, strict=True) if parsed else [()] * len(fields)
    labels, (_, source, target) = number_labels([plain(s) for s in states], state, successor)
    actions, (choice,) = number_labels(action)
    found = Rows(labels, actions, source, choice, target, np.array(probability), np.array(reward), place)
    found = replace(found, quantities=dict(zip(quantities, map(np.array, more), strict=False)))
    return without_remainders(with_steps(found, more[-1], np.arange(len(source))) if by_step else found)


def _parse(row: Any, fields: Sequence[str], by_step: bool) -> tuple[Any, ...]:
    if not isinstance(row, Sequence | np.ndarray) or isinstance(row, str) or len(row) != len(fields):
        raise ModelError(f"expected ({printable(', '.join(fields))}), not {show(row)}")
    parsed = plain(row[0]), plain(row[1]), plain(row[2]), _real("probability", row[3]), _real("reward", row[4])
    if len(fields) == len(parsed):
        return parsed
    amounts = [_real(f"quantity {show(fields[i])}", row[i]) for i in range(len(parsed), len(fields) - by_step)]
    try:
        return *parsed, *amounts, *([whole_step(row[-1])] if by_step else [])
    except ModelError as error:
        raise ModelError(f"the step {error}") from None


def _real(name: str, value: Any) -> float:
    if not isinstance(value, float | int) and not isinstance(value := scalar(value), numbers.Real | Decimal):
        raise ModelError(f"the {name} {show(value)} is not a number")
    try:
        return float(value)
    except (OverflowError, ValueError):
        raise ModelError(f"the {name} {show(value)} is not a finite number") from None
