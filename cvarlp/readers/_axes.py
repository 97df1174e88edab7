"""Arrays whose axes carry labels: pandas frames and series, xarray's arrays, dicts, and lists of those.

`by_label` matches them up and returns plain arrays. An axis with no labels, or pandas' default ones, goes by position.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._labels import index_of, looks, plain
from cvarlp.readers._names import role_of
from cvarlp.support._arguments import is_number, show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label
from cvarlp.support._warn import warn

Labels = tuple[Label, ...]
LAYOUTS = {"action-first": "ass", "state-first": "sas", "action-last": "ssa"}
_AXES = {"action": 0, "state": 1, "next_state": 2}


class Arrays(NamedTuple):
    """The arguments of `from_arrays` that labels bear on. `pairs` is its `s_indices` and `a_indices`."""

    P: Any
    R: Any
    layout: str | None
    pairs: tuple[Any, Any] | None
    states: Labels | None
    actions: Labels | None


class _Axis:
    """The states, the actions or the pairs, in the order that the plain arrays will have."""

    def __init__(self, name: str, given: Labels | None, found: Sequence[Labels]) -> None:
        self.name, order = name, list(found[0]) if found else []
        for labels in found[1:]:
            places = _places(labels, order)
            if max(places) >= 0:
                order += [label for label, place in zip(labels, places, strict=True) if place < 0]
        if set(order) == set(range(len(order))):
            order.sort()
        # Given labels that have nothing in common with the arrays' own are new names for them.
        renamed = given is not None and bool(order) and max(_places(order, given)) < 0
        self.order = tuple(order) if given is None or renamed else given
        self.labels = given or self.order or None

    def holds(self, labels: Labels | None) -> bool:
        """Whether all these labels are on the axis."""
        return labels is not None and min(_places(labels, self.order)) >= 0

    def places(self, array: str, labels: Labels | None, count: int) -> tuple[list[int], int]:
        """Where each entry goes, and the length of the axis."""
        known = self.order or tuple(range(count))
        if labels is None and count < len(known) and set(known).issuperset(range(count)):
            labels = tuple(range(count))  # pandas gives a dict's keys 0 and 1 the form of its default labels.
        for names in known, self.labels or ():
            places = [-1] if labels is None else _places(labels, names)
            if min(places) >= 0:
                return places, len(names)
            if labels is not None and max(places) >= 0 and self.order:
                stray = show(labels[places.index(-1)])
                raise ModelError(f"{array} has the label {stray}, which is none of the {self.name}s {show_some(names)}")
        if labels not in (None, tuple(range(count))) and self.order and count == len(known):
            warn(
                f"{array} has the labels {show_some(labels or (), 3)} where the {self.name}s are "
                f"{show_some(known, 3)}; they are matched by position"
            )
        return list(range(count)), count


def by_label(given: Arrays) -> Arrays:
    """The arrays without their labels, each reordered so that its axes follow the same states and actions.

    An axis goes by a letter: s for states, a for actions and p for pairs.
    """
    P, R, layout, pairs, states, actions = given
    if not (_labelled(P) or _labelled(R)):
        return given
    P, named = _by_axis_names(P)
    R, _ = _by_axis_names(R) if named else (R, False)
    shape = _shape(P)
    if len(shape) == 3:
        layout = "action-first" if named else layout or _layout(P, shape)
        kinds = LAYOUTS[layout]
    elif len(shape) == 2:
        kinds = "ps" if pairs or _is_of_pairs(P) else "ss"
    else:
        raise ModelError(f"P has shape {shape}; it needs two axes or three")
    found: dict[str, list[Labels]] = {kind: [] for kind in "sap"}
    for axis, labels in _labels("P", P):
        found[kinds[axis]].append(labels)
    if kinds == "ps" and not pairs:
        R = R.stack() if _is_pandas(R) and R.ndim == 2 and R.index.nlevels == 1 and len(R) != shape[0] else R
        found["p"] += [labels for axis, labels in _labels("R", R) if axis == 0 and _are_pairs(labels)]
        found["s"].append(tuple(dict.fromkeys(state for state, _ in found["p"][0])))
        found["a"].append(tuple(dict.fromkeys(action for _, action in found["p"][0])))
    of_states = _Axis("state", states, found["s"])
    count = shape[kinds.index("a")] if "a" in kinds else 1
    of_rewards = ""
    if not is_number(R):
        of_rewards, R = _reward_axes(R, kinds, of_states, _Axis("action", actions, found["a"]), count)
    for axis, labels in _labels("R", R):
        found[of_rewards[axis]] = found[of_rewards[axis]] or [labels]
    axes = {
        "s": _Axis("state", states, found["s"]),
        "a": _Axis("action", actions, found["a"]),
        "p": _Axis("pair", None, found["p"]),
    }
    if kinds == "ps" and not pairs:
        sides = list(zip(*axes["p"].order, strict=True))
        for kind, side in zip("sa", sides, strict=True):
            axes[kind].places("P or R", tuple(dict.fromkeys(side)), 0)  # Refuses a stray label.
        pairs = tuple(_places(side, axes[kind].order) for kind, side in zip("sa", sides, strict=True))  # type: ignore[assignment]
    P = _placed("P", P, [axes[kind] for kind in kinds], 0.0)
    R = _placed("R", R, [axes[kind] for kind in of_rewards], np.nan) if of_rewards else R
    R = np.transpose(R) if of_rewards == "as" else R
    return Arrays(P, R, layout, pairs, axes["s"].labels, axes["a"].labels)


def _reward_axes(R: Any, kinds: str, states: _Axis, actions: _Axis, count: int) -> tuple[str, Any]:
    """What each axis of `R` runs over, and `R` with any index of pairs unstacked."""
    shape, own = _shape(R), dict(_labels("R", R))
    if (
        len(shape) == 1
        and kinds != "ps"
        and hasattr(R, "unstack")
        and R.index.nlevels == 2
        and not states.holds(own[0])
    ):
        return _reward_axes(R.unstack(), kinds, states, actions, count)
    if len(shape) == len(kinds) and not (kinds == "ss" and shape[1] == 1):
        return kinds, R
    if len(shape) == 1:
        return kinds[0] if len(kinds) == 2 else "s", R
    if len(shape) != 2:
        raise ModelError(f"R has shape {shape}, which does not fit P")
    usual = states.holds(own.get(0)) or (actions.holds(own.get(1)) and not states.holds(own.get(1)))
    turned = states.holds(own.get(1)) or actions.holds(own.get(0))
    if usual and turned and shape[0] == count != shape[1]:
        usual = False
    named = [role_of(name) for name in _axis_names(R)]
    return "as" if named == ["action", "state"] or (turned and not usual) else "sa", R


def _layout(P: Any, shape: tuple[int, ...]) -> str:
    """The order of the axes of `P`, as its shape and labels show it.

    Two axes with labels in common are those of the states. Integers show nothing, since any axis might have them.
    """
    own = dict(_labels("P", P))
    fitting, shown = [], []
    for layout, kinds in LAYOUTS.items():
        i, j = (axis for axis, kind in enumerate(kinds) if kind == "s")
        shared = i in own and j in own and max(_places(own[i], own[j])) >= 0
        if shape[i] == shape[j]:
            fitting.append(layout)
        if shared and not all(type(label) is int for label in own[i] + own[j]):
            shown.append(layout)
    if len(shown or fitting) != 1 and shape != (1, 1, 1):
        raise ModelError(f"P's shape {shape} and labels do not show its layout; give one of {show_some(LAYOUTS)}")
    return (shown or fitting)[0]


def _is_of_pairs(P: Any) -> bool:
    """Whether the rows of a matrix are labelled by state and action."""
    own = dict(_labels("P", P))
    rows, columns = own.get(0, ()), own.get(1) or tuple(range(_shape(P)[1]))
    return _are_pairs(rows) and max(_places([state for state, _ in rows], columns)) >= 0


def _are_pairs(labels: Labels) -> bool:
    return bool(labels) and all(isinstance(label, tuple) and len(label) == 2 for label in labels)


def _by_axis_names(array: Any) -> tuple[Any, bool]:
    """Turn an array whose axes are called action, state and next state into that order."""
    if isinstance(array, list | tuple) and any(map(_axis_names, array)):
        return [_by_axis_names(part)[0] for part in array], False
    if _is_dict(array):
        return {key: _by_axis_names(part)[0] for key, part in array.items()}, False
    if getattr(getattr(array, "index", None), "nlevels", 1) == 2 and array.ndim == 2:
        turned = [role_of(name) for name in array.index.names] == ["action", "state"]
        return array.swaplevel() if turned else array, False
    names = _axis_names(array)
    ranks = [_AXES.get(role_of(name) or "", -1) for name in names]
    if len(ranks) < 2 or min(ranks) < 0 or len(set(ranks)) < len(ranks):
        return array, False
    if ranks != sorted(ranks):
        array = array.transpose(*(names[i] for i in np.argsort(ranks))) if hasattr(array, "dims") else array.T
    return array, len(ranks) == 3


def _axis_names(array: Any) -> list[Any]:
    return list(array.dims) if _is_xarray(array) else [axis.name for axis in array.axes] if _is_pandas(array) else []


def _is_pandas(array: Any) -> bool:
    return hasattr(array, "iloc")


def _is_xarray(array: Any) -> bool:
    return not _is_pandas(array) and hasattr(array, "dims") and hasattr(array, "indexes")


def _is_polars(array: Any) -> bool:
    return type(array).__module__.startswith("polars") and hasattr(array, "columns")


def _labelled(array: Any) -> bool:
    if isinstance(array, list | tuple):
        return any(_labelled(part) for part in array if not isinstance(part, float | int))
    return _is_dict(array) or _is_pandas(array) or _is_polars(array) or _is_xarray(array)


def _is_dict(array: Any) -> bool:
    return isinstance(array, Mapping) and not hasattr(array, "nnz")  # SciPy's dok matrices are dicts too.


def _parts(array: Any) -> list[Any] | None:
    """What a dict holds, or a list with labels somewhere inside."""
    if _is_dict(array):
        return list(array.values())
    return list(array) if isinstance(array, list | tuple) and _labelled(array) else None


def _shape(array: Any) -> tuple[int, ...]:
    if (parts := _parts(array)) is None:
        if isinstance(array, list | tuple) or (isinstance(array, np.ndarray) and array.dtype == object and array.ndim):
            return (len(array), *_shape(array[0])) if len(array) else (0,)
        return tuple(getattr(array, "shape", ()))
    shapes = [_shape(part) for part in parts]
    if len(set(map(len, shapes))) > 1:
        raise ModelError("the parts of an array must all have the same number of axes")
    return len(parts), *map(max, zip(*shapes, strict=True))


def _own(name: str, array: Any) -> list[Labels | None]:
    """The labels of the axes that `array` itself has."""
    if _is_pandas(array):
        axes = list(array.axes)
        _numbers(name, array.iloc[:1])
    elif _is_polars(array):
        axes = [(), () if array.columns[:1] == ["column_0"] else array.columns]
    elif _is_xarray(array):
        axes = [array.indexes.get(dim, ()) for dim in array.dims]
    else:
        axes = [array] if _is_dict(array) else []
    found: list[Labels | None] = []
    for axis in axes:
        labels = tuple(_label(label) for label in axis)
        if len(set(labels)) < len(labels):
            twice = next(label for i, label in enumerate(labels) if label in labels[:i])
            raise ModelError(f"{name} has the label {show(twice)} twice on one axis")
        default = type(axis).__name__ == "RangeIndex" and axis.name is None and labels == tuple(range(len(labels)))
        found.append(None if default or not labels else labels)
    return found


def _numbers(name: str, array: Any) -> Any:
    try:
        return array.to_numpy(float, na_value=np.nan) if _is_pandas(array) else np.asarray(array, float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} holds more than numbers; a frame's labels belong in its index") from None


def _label(label: Any) -> Label:
    try:
        return plain(label)
    except ModelError:
        return str(label)  # An interval or a date.


def _labels(name: str, array: Any, first: int = 0) -> Iterator[tuple[int, Labels]]:
    """Each labelled axis, with its number."""
    yield from ((first + i, labels) for i, labels in enumerate(_own(name, array)) if labels)
    for part in _parts(array) or ():
        yield from _labels(name, part, first + 1)


def _places(labels: Sequence[Label], known: Sequence[Label]) -> list[int]:
    """The position of each label, or -1. Failing an equal one, the only one that looks like it will do."""
    index = index_of(known)
    places = [index.get(label, -1) for label in labels]
    if min(places) < 0:
        alike: dict[str, list[int]] = {}
        for i in set(range(len(known))) - set(places):
            alike.setdefault(looks(known[i]), []).append(i)
        for i, label in enumerate(labels):
            if places[i] < 0 and len(alike.get(looks(label), ())) == 1:
                places[i] = alike[looks(label)].pop()
    return places


def _placed(name: str, array: Any, axes: Sequence[_Axis], missing: float) -> Any:
    """`array` with each entry at the place of its labels."""
    own, parts = _own(name, array), _parts(array)
    if parts is not None:
        places, size = axes[0].places(name, own[0] if own else None, len(parts))
        placed = {i: _placed(name, part, axes[1:], missing) for i, part in zip(places, parts, strict=True)}
        blank = np.full(max(map(_shape, placed.values()), default=()), missing) if len(placed) < size else None
        return [placed.get(i, blank) for i in range(size)]
    if not own:
        return array
    values = _numbers(name, array)
    if values.ndim == 2 and _is_pandas(array):  # `pivot` leaves gaps where there is nothing to say.
        values = np.where(np.isnan(values) & ~np.isnan(values).all(axis=1, keepdims=True), missing, values)
    found = [axis.places(name, labels, n) for axis, labels, n in zip(axes, own, values.shape, strict=True)]
    unsure = len(own) == 2 and axes[0] is axes[1] and own[0] is None and found[0] != found[1]
    if unsure and any(type(label) is not int for label in own[1] or ()):
        warn(f"{name} has its columns in another order than the states, and its rows, with no labels, are not moved")
    whole = np.full([size for _, size in found], missing)
    whole[np.ix_(*(places for places, _ in found))] = values
    return whole
