"""Models from the arrays that pymdptoolbox, QuantEcon and R's MDPtoolbox use."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from cvarlp.model._labels import plain
from cvarlp.model._mdp import MDP, build_mdp
from cvarlp.model._remainders import without_remainders
from cvarlp.model._rows import Rows
from cvarlp.model._table import check_size
from cvarlp.readers._axes import LAYOUTS, Arrays, by_label
from cvarlp.readers._names import role_of
from cvarlp.readers._outcomes import UNPAID, warn_of_cost
from cvarlp.readers._stack import Stack
from cvarlp.support import _arguments
from cvarlp.support._arguments import is_number, scalar, show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Flags, Floats, Ints, Label, Sense, Start, TerminalValue
from cvarlp.support._warn import warn

_PENALTY = 100  # A loss this many times any real reward is a way to bar an action.
_PROBED = 10**7  # The most rewards to look up for states with no transitions.


def from_arrays(
    P: Any,
    R: Any,
    *,
    layout: Literal["action-first", "state-first", "action-last"] | None = None,
    discount: float | None = None,
    start: Start = None,
    sense: Sense = "reward",
    horizon: int | None = None,
    goal: Any = None,
    terminal_value: TerminalValue = None,
    s_indices: Any = None,
    a_indices: Any = None,
    states: Sequence[Label] | None = None,
    actions: Sequence[Label] | None = None,
    by_step: bool = False,
) -> MDP:
    """Build a model from dense or sparse arrays. Sparse ones are never made dense.

    An action is unavailable where its row of `P` is all zero, or its reward is -inf (its cost +inf).
    Data frames, series, xarray's arrays and dicts are matched by their labels, not by position.

    Parameters
    ----------
    P : array, or list or dict of matrices
        (A, S, S) if "action-first", as in pymdptoolbox; (S, A, S) if "state-first", as in QuantEcon;
        (S, S, A) if "action-last", as in R; (S, S) for a chain; or (L, S) for L state-action pairs.
    R : number, array, or list or dict of matrices
        One for every step; (S,), (S, A), or shaped like `P` for rewards on outcomes. For pairs, (L,) or (L, S).
    layout : {"action-first", "state-first", "action-last"}, optional
        Required when S equals A, unless the labels show it.
    discount : float
        In [0, 1]. It defaults to 1 with a horizon or a goal.
    start : label, {label: probability}, or vector of S probabilities
        Where episodes begin.
    sense : {"reward", "cost"}
        With "cost", `R` is to be minimised.
    horizon : int, optional
        The number of decisions.
    goal : label or list of labels, optional
        Where an episode ends, whatever leaves that state.
    terminal_value : {label: value}, vector by state, or function of the state, optional
        Paid once, when an episode ends: at a terminal state, a goal or the horizon.
    s_indices, a_indices : arrays of length L
        The state and the action of each pair.
    states, actions : lists, optional
        The labels, in the order of the arrays. By default they are the arrays' own, or 0, 1, 2, ...
    by_step : bool
        Whether the step is the first axis of `P`, and of `R` unless that is one number. Lists will do. The horizon
        defaults to the number of steps.

    Examples
    --------
    >>> import cvarlp
    >>> cvarlp.from_arrays([[[0.5, 0.5], [0, 1]]], [1, 0], discount=0.9, start=0)
    <MDP: 2 states, 1 actions, 3 outcomes, rewards, discount=0.9>
    """
    if layout is not None:
        _arguments.one_of("layout", layout, LAYOUTS)
    pairs = None if s_indices is None and a_indices is None else (s_indices, a_indices)
    given = Arrays(P, R, layout, pairs, _given("states", states), _given("actions", actions))
    if by_step:
        rows, available, unpaid = _joined([_at_step(given, step, start, sense) for step in range(_count_steps(P, R))])
        horizon = len(P) if horizon is None else horizon
    else:
        rows, available, unpaid = _read(given, start, sense)
    available = without_remainders(available)
    mdp = build_mdp(available, discount, start, sense, horizon, (), goal, terminal_value)
    _check_ends(mdp, rows, available, unpaid)
    return mdp


class _Unpaid(NamedTuple):
    """The rewards that `R` holds for states or pairs that have no transitions in `P`. They are never paid."""

    state: Ints
    action: Ints
    reward: Floats


class _Read(NamedTuple):
    """What the arrays hold: all the `stated` outcomes, those of the `available` actions, and the unpaid rewards."""

    stated: Rows
    available: Rows
    unpaid: _Unpaid


def _count_steps(P: Any, R: Any) -> int:
    for name, array in ("P", P), ("R", P if is_number(R) else R):
        if not (isinstance(array, list | tuple) or (getattr(array, "ndim", 0) > 0 and not hasattr(array, "tocoo"))):
            raise ModelError(f"with by_step, {name} must be an array whose first axis is the step, or a list by step")
        if hasattr(array, "iloc") or not 0 < len(array) == len(P):
            raise ModelError("with by_step, P and R need the same steps, one or more, as their first axis or as lists")
    return len(P)


def _at_step(given: Arrays, step: int, start: Start, sense: Sense) -> _Read:
    try:
        return _read(given._replace(P=given.P[step], R=given.R if is_number(given.R) else given.R[step]), start, sense)
    except ModelError as error:
        raise ModelError(f"at step {step}: {error}") from None


def _joined(steps: list[_Read]) -> _Read:
    """The outcomes of each step, as those of one model."""
    for step, (rows, _, _) in enumerate(steps):
        if (rows.states, rows.actions) != (steps[0].stated.states, steps[0].stated.actions):
            raise ModelError(f"step {step} has other states or actions than step 0, or has them in another order")

    def join(parts: Sequence[Rows]) -> Rows:
        names = "state", "action", "successor", "probability", "reward"
        columns: dict[str, Any] = {name: np.concatenate([getattr(rows, name) for rows in parts]) for name in names}
        return replace(parts[0], step=np.repeat(np.arange(len(parts)), [len(rows.state) for rows in parts]), **columns)

    check_size(sum(len(part.stated.state) for part in steps))
    stated, available, unpaid = zip(*steps, strict=True)
    return _Read(join(stated), join(available), _Unpaid(*map(np.concatenate, zip(*unpaid, strict=True))))


def _read(given: Arrays, start: Start, sense: Sense) -> _Read:
    """The outcomes in the arrays of one step, or of all steps alike."""
    R = given.R
    if hasattr(R, "iloc") and R.shape[1:] == (1,) and role_of(R.columns[0]) in ("reward", "cost"):
        R = R.iloc[:, 0]
    if role_of(getattr(R, "name", None)) == "cost":
        warn_of_cost("R is named as", sense)
    arrays = by_label(given._replace(R=R))
    if given.states is None and arrays.states and _by_position(start, arrays.states):
        arrays = arrays._replace(states=None, actions=arrays.actions if given.actions is not None else None)
    rows, unpaid = _outcomes(arrays)
    sign = -1.0 if sense == "cost" else 1.0
    # A pair is barred only if all its outcomes are; one infinite outcome among others is an error.
    barred = sign * rows.reward == -np.inf
    if not barred.any():
        return _Read(rows, rows, unpaid)
    if barred.all():
        raise ModelError(f"every action is barred by an infinite {sense}")
    key = rows.pair_key
    return _Read(rows, rows.only(np.flatnonzero(np.isin(key, key[~barred]))), unpaid)


def _outcomes(arrays: Arrays) -> tuple[Rows, _Unpaid]:
    """The outcomes in arrays with no labels, and the rewards that belong to no outcome.

    Axes go by letter: s for the state, a for the action, n for the next state and p for a pair. `axes` maps each shape
    that `R` may have to its letters. `at` gives the outcomes' indices along each axis, and `unpaid_at` the unpaid
    rewards'.
    """
    constant = is_number(arrays.R)
    chances, rewards = Stack("P", arrays.P, 0.0), Stack("R", [0.0] if constant else arrays.R, np.nan)
    shape, (*index, probability) = chances.shape, chances.entries()
    if arrays.pairs is not None or (len(shape) == 2 and shape[0] != shape[1]):
        if len(shape) != 2 or arrays.layout is not None or any(i is None for i in arrays.pairs or [None]):
            raise ModelError(
                f"P has shape {shape}: give three axes, a square matrix for a chain, "
                "or two axes with s_indices and a_indices and no layout"
            )
        pair_state, pair_action = _pairs(arrays.pairs, shape)
        (_, row, successor), size, count = index, shape[1], int(pair_action.max(initial=0)) + 1
        state, action, axes = pair_state[row], pair_action[row], {shape[:1]: "p", shape: "pn"}
        empty = np.flatnonzero(np.bincount(row, minlength=shape[0]) == 0)
        at, unpaid_at = {"p": row}, {"p": empty, "s": pair_state[empty], "a": pair_action[empty]}
    else:
        order = "sn" if len(shape) == 2 else "n".join(LAYOUTS[_layout(shape, arrays.layout)].rsplit("s", 1))
        at = dict(zip(order.rjust(3, "a"), index, strict=True))
        state, action, successor = at["s"], at["a"], at["n"]
        size, count = shape[order.index("s")], shape[order.index("a")] if "a" in order else 1
        axes = {(size,): "s", (size, count): "sa", shape: order}
        if axes.get(rewards.shape) == "sa":
            _, paying, taken, _ = rewards.entries()
            unused = ~np.isin(paying * count + taken, state * count + action)
            unpaid_at = {"s": paying[unused], "a": taken[unused]}
        else:
            ended = np.flatnonzero(np.bincount(state, minlength=size) == 0)
            each = np.arange(count if len(rewards.shape) == 3 else 1)
            ended = ended[: _PROBED // len(each)]
            unpaid_at = {"s": np.repeat(ended, len(each)), "a": np.tile(each, len(ended))}
    if not constant and rewards.shape not in axes:
        raise ModelError(f"R has shape {rewards.shape}, but P calls for {' or '.join(map(str, axes))}")
    labels = _labels("states", arrays.states, size), _labels("actions", arrays.actions, count)
    if constant:
        reward = np.full(len(state), _arguments.number("R", arrays.R))
        return Rows(*labels, state, action, successor, probability, reward), _Unpaid(state[:0], action[:0], reward[:0])
    own = axes[rewards.shape]
    at |= {"s": state, "a": action, "n": successor}
    rows = Rows(*labels, state, action, successor, probability, rewards.at(*(at[axis] for axis in own)))
    if "n" in own:
        ended = np.flatnonzero(np.bincount(state, minlength=size)[unpaid_at["s"]] == 0)[: _PROBED // size]
        unpaid_at = {axis: np.repeat(values[ended], size) for axis, values in unpaid_at.items()}
        unpaid_at["n"] = np.arange(len(ended) * size) % size
    return rows, _Unpaid(unpaid_at["s"], unpaid_at["a"], rewards.at(*(unpaid_at[axis] for axis in own)))


def _check_ends(mdp: MDP, stated: Rows, available: Rows, unpaid: _Unpaid) -> None:
    """Refuse or warn of terminal states that were not meant as such.

    A state with no action is terminal, which is wrong if the arrays meant it as a trap or as a prize.
    """
    size, sign, states = len(stated.states), -1.0 if mdp.sense == "cost" else 1.0, stated.states

    def flags(indices: Ints) -> Flags:
        return np.bincount(indices, minlength=size) > 0

    ends = ~flags(available.state)
    paid = np.flatnonzero(np.isfinite(unpaid.reward) & (unpaid.reward != 0))
    if not (ends.any() or len(paid)):
        return
    starts, meant = set(mdp.start), {*(mdp.goal or ()), *mdp.terminal_value}
    entered = flags(available.successor[available.probability > 0])
    for end in np.flatnonzero(ends):
        ends[end] = states[end] not in meant and (entered[end] or states[end] in starts)
    barred = f"has every action barred by an infinite {mdp.sense}"
    if (flagged := ends & flags(stated.state)).any():
        s = int(flagged.argmax())
        raise ModelError(
            f"state {show(states[s])} {barred}, yet can be reached; "
            "bar the actions that lead there too, or make it a goal if the episode ends there"
        )
    if (flagged := ends & flags(unpaid.state[sign * unpaid.reward == -np.inf])).any():
        s = int(flagged.argmax())
        warn(f"state {show(states[s])} {barred}, so it is terminal and free; make it a goal if that is meant")
    # A reward that only fills the array gets no warning: one that another of the state's actions has, or a huge loss.
    state, reward = unpaid.state[paid], unpaid.reward[paid]
    acting = flags(available.state)[state]
    filler = sign * reward <= -_PENALTY * np.abs(available.reward).max()
    if acting.any():
        filler |= np.isin(state + 1j * reward, available.state + 1j * available.reward)
    if (flagged := ends[state] | (acting & ~filler)).any():
        i = int(flagged.argmax())
        where = f"state {show(states[state[i]])}"
        if acting[i]:
            where += f", action {show(stated.actions[unpaid.action[paid[i]]])}"
            warn(f"{where} has no transitions, so it is unavailable and its {mdp.sense} {reward[i]:g} is never paid")
        else:
            warn(f"{where} has no transitions, {UNPAID}")


def _layout(shape: tuple[int, ...], layout: str | None) -> str:
    """The one layout that fits the shape of `P`, and agrees with `layout` if that is given."""
    fitting = [name for name, axes in LAYOUTS.items() if shape[axes.index("s")] == shape[axes.rindex("s")]]
    fitting = [name for name in fitting if layout in (None, name)]
    if not fitting:
        raise ModelError(
            f"P has shape {shape}, but action-first is (A, S, S), state-first is (S, A, S) and action-last is (S, S, A)"
        )
    if len(fitting) > 1 and shape[2] > 1:
        raise ModelError(
            f"P's shape {shape} fits both layouts 'action-first' and 'state-first', and R's 'action-last'; give layout"
        )
    return fitting[0]


def _pairs(indices: Any, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
    state, action = map(np.asarray, indices)
    for name, index, limit in ("s_indices", state, shape[1]), ("a_indices", action, 2**31):
        if index.shape != shape[:1] or index.dtype.kind not in "iu" or index.min() < 0 or index.max() >= limit:
            raise ModelError(f"{name} must be {shape[0]:,} integers from 0 to {limit - 1:,}, one for each row of P")
    check_size(int(action.max()))
    pairs, counts = np.unique(np.column_stack([state, action]), axis=0, return_counts=True)
    if len(repeated := pairs[counts > 1]):
        s, a = repeated[0]
        raise ModelError(f"state {s}, action {a} is listed twice in s_indices and a_indices")
    return state.astype(np.int64), action.astype(np.int64)


def _given(name: str, labels: Any) -> tuple[Label, ...] | None:
    """The checked `states` or `actions` argument. A dict from label to position will do."""
    if isinstance(labels, set | frozenset) and not all(isinstance(scalar(label), int) for label in labels):
        raise ModelError(f"{name} is a set, which has no order; give a list in the order of the arrays")
    if isinstance(labels, Mapping) and all(place in range(len(labels)) for place in labels.values()):
        labels = sorted(labels, key=labels.__getitem__)
    if labels is not None and not hasattr(labels, "__iter__"):
        raise ModelError(f"{name} must be a list of labels, not {show(labels)}")
    return None if labels is None else tuple(map(plain, labels))


def _by_position(start: Any, states: tuple[Label, ...]) -> bool:
    """Whether the start is given as a position that is no label. The whole model then goes by positions."""
    starts = list(start) if isinstance(start, Mapping) else [scalar(start)]
    numbered = all(isinstance(scalar(s), int) and 0 <= s < len(states) for s in starts)
    if not numbered or set(starts) <= set(states):
        return False
    if set(map(str, starts)) <= set(states):
        warn(f"the start {show(start)} is read as a position; to mean the label, give it as text")
    return True


def _labels(name: str, given: tuple[Label, ...] | None, count: int) -> tuple[Label, ...]:
    if given is not None and not len(set(given)) == len(given) == count:
        raise ModelError(f"{name} must be {count:,} different labels")
    return given or tuple(range(count))
