"""From a file of PRISM or Storm, and the user's goal, rewards and constants, to a `Source`."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cvarlp.model._labels import find, index_of
from cvarlp.model._mdp import MDP
from cvarlp.model._quantities import quantity_names, weighted
from cvarlp.model._terminal import goal_list
from cvarlp.readers._source import Source
from cvarlp.readers.prism import _storm
from cvarlp.readers.prism._archive import file_bytes, text_bytes
from cvarlp.readers.prism._contents import Contents, Incomplete
from cvarlp.readers.prism._explicit import Explicit, to_rows
from cvarlp.readers.prism._goal import states_where
from cvarlp.readers.prism._jani import read_jani
from cvarlp.readers.prism._prism import read_prism
from cvarlp.readers.prism._umb import read_umb
from cvarlp.readers.tables._bytes import as_utf8
from cvarlp.support._arguments import printable, show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Flags, Floats, Label
from cvarlp.support._warn import muted

_LANGUAGE = ("prism", "nm", "pm", "sm", "ma", "smg")
_COMPANIONS = ("lab", "sta", "srew", "trew", "rews", "rewt")
_SUFFIX = re.compile(
    rf"\.(umb|drn|tra|pexp|jani|{'|'.join(_LANGUAGE + _COMPANIONS)})(?:\.tar)?(?:\.gz|\.xz|\.bz2|\.zip)?$",
    re.IGNORECASE,
)


@dataclass(frozen=True, kw_only=True)
class ModelCheckerSource(Source):
    """The contents of a model checker's file.

    Its numbers are costs unless the user says otherwise, and its start is the one `initial` state.
    """

    contents: Contents
    initial: list[Label]

    def build(self, settings: Mapping[str, Any]) -> MDP:
        if settings["start"] is None:
            found = f"the initial states {show_some(self.initial)}" if self.initial else "no initial state"
            raise Incomplete(f"{self.contents.name} has {found}; give a start", self.contents)
        try:
            return super().build(settings)
        except ModelError as error:
            if settings["goal"] is not None or settings["horizon"] is not None or settings["discount"] != 1:
                raise
            # A fault that a discount does not cure is the file's own, and is raised here.
            with muted():
                super().build({**settings, "discount": 0.5})
            raise Incomplete(f"{self.contents.name} needs a goal: {error}", self.contents) from None


def model_checker_format(source: Any) -> str | None:
    """The suffix that shows the format, if `source` is the name of a model checker's file."""
    found = _SUFFIX.search(os.fsdecode(source)) if isinstance(source, str | os.PathLike) else None
    return found[1].lower() if found else None


def open_model_checker_file(
    path: Any,
    goal: Any,
    rewards: Any,
    constants: Any,
    encoding: str | None,
    progress: bool,
    quantities: Any,
    weights: Any,
) -> ModelCheckerSource:
    """Read a model checker's file. Text in `goal` names a label, or is an expression; anything else is a state."""
    notes: list[str] = []
    file = _open(Path(path), rewards, encoding, notes)
    offered = file.contents
    goals = goal_list(goal)
    if not isinstance(file, Explicit):
        _storm.require_storm(offered.name)
    values, names = offered.definitions(constants), quantity_names(quantities, weights)
    for name in names:
        if name not in offered.rewards:
            raise offered.unknown("reward structure", name)
    structure = offered.structure(rewards) if weights is None else names[0]

    def built(structure: str | None) -> Explicit:
        """The model with one reward structure. Storm builds one at a time, with the states in the same order."""
        if isinstance(file, Explicit):
            return file
        return _storm.build(file, structure, values, [item for item in goals if isinstance(item, str)], progress)

    def amounts(name: str) -> Floats:
        own = model if name == structure else built(name)
        if not (np.array_equal(own.branches, model.branches) and np.array_equal(own.target, model.target)):
            raise ModelError(f"{model.name} has other transitions with {show(name)}; export it with all its rewards")
        return own.rewards[name](own)

    model = built(structure)
    notes += model.notes
    rows = weighted(
        replace(to_rows(model, structure, notes), quantities={name: amounts(name) for name in names}), weights
    )
    paid = "1 a step" if structure is None else f"reward structure {show(structure)}"
    notes.append(paid if weights is None else "a weighted sum of reward structures")
    arrived = _arrived(model, goals, rows.states)

    def states(flags: Flags) -> list[Label]:
        return [rows.states[s] for s in np.flatnonzero(flags).tolist()]

    initial = states(model.initial())
    settings = {"discount": 1.0, "horizon": None, "sense": "cost", "start": initial[0] if len(initial) == 1 else None}
    settings["goal"] = None if goal is None else states(arrived)
    return ModelCheckerSource(rows, settings, notes, contents=offered, initial=initial)


def _open(path: Path, rewards: Any, encoding: str | None, notes: list[str]) -> Explicit | _storm.StormInput:
    """The model that an explicit format lists, or a program that Storm has yet to build."""

    def text_of(file: Path) -> bytes:
        return as_utf8(printable(file), text_bytes(file), encoding, notes)

    name, suffix = printable(path), model_checker_format(path)
    if suffix == "umb":
        if encoding is not None:
            raise ModelError(f"{name} is binary, so it has no encoding")
        return read_umb(name, file_bytes(path))
    if suffix == "jani":
        return read_jani(name, text_of(path).decode())
    if suffix in _LANGUAGE:
        return read_prism(name, text_of(path).decode())
    if suffix in _COMPANIONS:
        raise ModelError(f"{name} is only a part of a model; name the .tra file, and this one is read with it")
    # These need Arrow, which is slow to import.
    import pyarrow

    from cvarlp.readers.prism._drn import read_drn
    from cvarlp.readers.prism._sections import find_sections
    from cvarlp.readers.prism._tra import read_tra

    model = read_drn(name, text_of(path)) if suffix == "drn" else read_tra(name, find_sections(path, rewards, text_of))
    pyarrow.default_memory_pool().release_unused()
    return model


def _arrived(model: Explicit, goals: list[Any], states: tuple[Label, ...]) -> Flags:
    """By state, whether it is among the `goals`, each of which is a label, an expression or a state."""
    arrived = np.zeros(model.size, bool)
    index = {} if all(isinstance(goal, str) for goal in goals) else index_of(states)
    for goal in goals:
        if isinstance(goal, bool | np.bool_):
            raise ModelError(f"goal takes labels or states, not the flag {show(goal)}")
        if not isinstance(goal, str):
            arrived[find("goal state", goal, index)] = True
        else:
            arrived |= model.labels[goal]() if goal in model.labels else states_where(model, goal)
    if goals and not arrived.any():
        raise ModelError(f"{model.name}: no state is in the goal {show_some(goals)}")
    return arrived
