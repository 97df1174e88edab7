"""A policy given as an array. Its axes and entries are read in every way that fits, and the readings have to agree."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._labels import index_of
from cvarlp.model._mdp import MDP, ends_of, model_of
from cvarlp.model._probabilities import check_sums, rescaled
from cvarlp.model._table import NO_ACTION
from cvarlp.policy._controller import Rule
from cvarlp.support._arguments import show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Flags, Floats, Ints

_UNKNOWN = -2


class _Reading(NamedTuple):
    """One way to read the array, with its `problem` if it has one.

    By entry it has the rising `row`, ``step * states + state``, an `action` and its `chance`.
    """

    name: str
    stepwise: bool
    row: Ints
    action: Ints
    chance: Floats
    problem: str | None


def rule_from_array(mdp: MDP, policy: Any) -> tuple[Rule, bool]:
    """The rule that an array states, and whether it is by step. Axes follow ``mdp.states`` and ``mdp.actions``."""
    readings = list(_readings(mdp, array := _as_array(mdp, policy)))
    if not readings:
        steps = "" if mdp.horizon is None else f", over {mdp.horizon:,} steps"
        raise ModelError(
            f"a policy of shape {array.shape} does not fit {_stated(mdp):,} states and {len(mdp.actions):,} actions"
            f"{steps}; give actions by state, or chances by state and action, with any steps first"
        )
    valid = [reading for reading in readings if reading.problem is None]
    if not valid:
        raise ModelError("; ".join(f"as {reading.name}, {reading.problem}" for reading in readings))
    first, size = valid[0], len(mdp.states)
    for other in valid[1:]:
        if other.stepwise != first.stepwise or not all(map(np.array_equal, other[2:5], first[2:5])):
            raise ModelError(
                f"the policy's array could hold {first.name}, or {other.name}; "
                "give it as {state: action} or {state: {action: probability}}, or as a list of those by step"
            )
    counts = np.bincount(first.row, minlength=size * (model_of(mdp).layers if first.stepwise else 1))
    rows, stated = np.append(0, np.cumsum(np.maximum(counts, 1))), np.repeat(counts > 0, np.maximum(counts, 1))
    action, chance = np.full(rows[-1], NO_ACTION), np.ones(rows[-1])
    action[stated], chance[stated] = first.action, first.chance
    check_sums(chance, rows, lambda row: f"the policy in state {show(mdp.states[row % size])}")
    if len(first.row) and (missing := model_of(mdp).table.find_pairs(first.row % size, first.action) < 0).any():
        e = missing.argmax()
        state, wanted = mdp.states[first.row[e] % size], mdp.actions[first.action[e]]
        raise ModelError(f"state {show(state)} has no action {show(wanted)}, only {show_some(mdp.actions_at(state))}")
    return Rule(rows, np.full(rows[-1], -np.inf), action, rescaled(chance, rows)), first.stepwise


def _stated(mdp: MDP) -> int:
    """The states that the user named. Terminal values can add one after them."""
    values = ends_of(mdp).values
    return len(mdp.states) if values is None else len(values)


def _as_array(mdp: MDP, policy: Any) -> Any:
    """The policy as an array.

    Lists are taken apart by hand, since NumPy would turn numbers beside text into text, and tuples into an axis.
    """
    if hasattr(policy, "toarray"):
        policy = policy.toarray()
    if not isinstance(policy, list | tuple | range):
        return np.where(policy.mask, np.array(None), policy.data) if np.ma.is_masked(policy) else np.asarray(policy)
    tupled = any(isinstance(action, tuple) for action in mdp.actions)
    inner = [isinstance(item, list | np.ndarray) or (isinstance(item, tuple) and not tupled) for item in policy]
    if not any(inner):
        return np.fromiter(policy, object, len(policy))
    parts = [_as_array(mdp, item) for item in policy] if all(inner) else []
    if len({part.shape for part in parts}) != 1:
        raise ModelError("the policy's lists differ in length")
    return np.stack([part.astype(object) for part in parts])


def _readings(mdp: MDP, array: Any) -> Iterator[_Reading]:
    sizes, steps = {_stated(mdp), len(mdp.states)}, mdp.horizon
    by_actions, by_chances = [], []
    for size in sorted(sizes):
        shapes = {"by state": (size,), "by step and state": (steps, size), "by state and step": (size, steps)}
        by_actions += [
            (name, array.T if name.endswith("step") else array) for name in shapes if shapes[name] == array.shape
        ]
        shapes = {
            "by state and action": (size, len(mdp.actions)),
            "by step, state and action": (steps, size, len(mdp.actions)),
        }
        by_chances += [name for name in shapes if shapes[name] == array.shape]
    if by_actions or by_chances:
        _check_order("states", mdp.states[: _stated(mdp)])
    for name in by_chances:
        yield _from_chances(mdp, f"chances {name}", array)
    for name, oriented in by_actions:
        yield _from_actions(mdp, f"actions {name}", oriented, index_of(mdp.actions))
        if mdp.actions != tuple(range(len(mdp.actions))) and array.dtype.kind not in "US":
            positions = index_of(range(len(mdp.actions)))
            yield _from_actions(mdp, f"positions in mdp.actions {name}", oriented, positions)


def _check_order(what: str, labels: tuple[Any, ...]) -> None:
    if labels != tuple(range(len(labels))) and set(labels) == set(range(len(labels))):
        raise ModelError(
            f"the model's {what} are numbers in another order, {show_some(labels)}, "
            "so an array over them could mean two things; give the policy as a dict"
        )


def _deciding(mdp: MDP, shape: tuple[int, ...]) -> tuple[Flags, Ints]:
    """Where an array by state, or by step and state, has a state with actions; and the rows of those places."""
    table = model_of(mdp).table
    deciding = np.broadcast_to((table.action[table.pairs[:-1]] != NO_ACTION)[: shape[-1]], shape)
    step, state = np.nonzero(np.atleast_2d(deciding))
    return deciding, step * len(mdp.states) + state


def _from_actions(mdp: MDP, name: str, array: Any, index: dict[Any, int]) -> _Reading:
    """The reading of an array as actions.

    None, NaN and -1 mean that there is no action, unless that is a label.
    """

    def number(entry: Any) -> int:
        try:
            return index.get(entry, NO_ACTION if entry is None or entry != entry or entry == -1 else _UNKNOWN)
        except TypeError:
            return _UNKNOWN

    deciding, row = _deciding(mdp, array.shape)
    entries, problem = array[deciding].tolist(), None
    action = np.fromiter(map(number, entries), np.int64, len(entries))
    if (unknown := action == _UNKNOWN).any():
        e = unknown.argmax()
        state = mdp.states[row[e] % len(mdp.states)]
        problem = f"state {show(state)} has {show(entries[e])}, which is none of {show_some(index)}"
    return _Reading(name, array.ndim == 2, row[action >= 0], action[action >= 0], np.ones((action >= 0).sum()), problem)


def _from_chances(mdp: MDP, name: str, array: Any) -> _Reading:
    """The reading of an array as chances.

    A row of zeros means that there is no action.
    """
    (deciding, row), problem = _deciding(mdp, array.shape[:-1]), None
    chances = array[deciding]
    if chances.dtype.kind not in "biuf" and not all(isinstance(c, int | float | np.number) for c in chances.flat):
        return _Reading(name, False, row, row, row, "its entries are not all numbers")
    chances = chances.astype(float)
    sums = chances.sum(axis=1)
    valid = (chances >= 0).all(axis=1) & ((sums == 0) | (np.abs(sums - 1) <= 0.02))
    if not valid.all():
        e = valid.argmin()
        state = mdp.states[row[e] % len(mdp.states)]
        problem = f"state {show(state)} has {show_some(chances[e].tolist())}, which are not chances that sum to 1"
    if problem is None:
        _check_order("actions", mdp.actions)
    place, action = np.nonzero(chances)
    return _Reading(name, array.ndim == 3, row[place], action, chances[place, action], problem)
