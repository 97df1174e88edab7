"""UMB, the unified Markov binary format: a tar of `index.json` and little-endian arrays."""

import json
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvarlp.readers.prism._archive import is_tar, members
from cvarlp.readers.prism._contents import CONTINUOUS, GAME, HIDDEN, INTERVALS, refusal
from cvarlp.readers.prism._explicit import INITIAL, MOST_UNLISTED, Explicit, Variables, check_counts, check_listed
from cvarlp.readers.prism._packed import bit_size, unpack
from cvarlp.support._arguments import printable, show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Flags, Floats, Ints

_MAX_INDEX = 2**24
_ENTITIES = ("states", "choices", "branches")


def read_umb(name: str, data: bytes) -> Explicit:
    if not is_tar(data):
        raise ModelError(f"{name} is not a UMB file, which is a tar archive; it may be cut off")
    archive = _UmbFile(name, members(name, data))
    return archive.guarded(archive.model)


class _UmbFile:
    def __init__(self, name: str, files: dict[str, memoryview]) -> None:
        self.name, self.files = name, files
        self.counts: dict[str, int] = {}

    def guarded(self, read: Callable[..., Any], *arguments: Any) -> Any:
        """Run what relies on the index, and blame the index where it is not as the format has it."""
        try:
            return read(*arguments)
        except ModelError:
            raise
        except KeyError as error:
            raise self.fault("index.json", f"lacks the entry {show(error.args[0])}") from None
        except (ValueError, TypeError, AttributeError, IndexError, OverflowError, RecursionError) as error:
            raise self.fault("index.json", f"is damaged: {printable(error)[:200]}") from None

    def fault(self, file: str, problem: str) -> ModelError:
        return ModelError(f"{self.name}: {printable(file)} {problem}")

    def model(self) -> Explicit:
        index = self.index()
        system = index["transition-system"]
        self.counts = {key: _count(system, f"#{key}") for key in (*_ENTITIES, "initial-states", "players")}
        states, choices, branches = (self.counts[key] for key in _ENTITIES)
        if system["time"] != "discrete":
            raise refusal(self.name, f"{CONTINUOUS} ({show(system['time'])})")
        if self.counts["players"] > 1:
            raise refusal(self.name, GAME)
        if system.get("#observations"):
            raise refusal(self.name, HIDDEN)
        check_counts(self.name, states, max(choices, branches))
        check_listed(self.name, max(states, choices), branches)
        target = self.array("branch-to-target.bin", "<i8", branches, branches <= MOST_UNLISTED)
        if "branch-probability-type" in system or "branch-to-probability.bin" in self.files:
            probability = self.numbers("branch-to-probability.bin", system["branch-probability-type"], branches)
        else:
            probability = np.ones(branches)
        initial = self.flags("state-is-initial.bin")
        if initial.sum() != self.counts["initial-states"]:
            raise self.fault("state-is-initial.bin", "disagrees with index.json on the number of initial states")
        labels = {name: partial(self.guarded, self.label, *entry) for name, entry in self.named(index, "aps").items()}
        rewards = self.named(index, "rewards")
        notes: list[str] = []
        return Explicit(
            self.name,
            self.counts["players"] == 0 and choices == states,
            self.pointer("state-to-choices.bin", states, choices),
            self.pointer("choice-to-branches.bin", choices, branches),
            target,
            probability,
            *self.actions(_count(system, "#choice-actions") if "#choice-actions" in system else 0),
            {INITIAL: lambda: initial} | labels,
            {name: partial(self.guarded, self.reward, *entry) for name, entry in rewards.items()},
            self.variables((index.get("valuations") or {}).get("states"), notes),
            lambda branch: f"{self.name}, branch {branch}",
            notes,
            initial,
        )

    def index(self) -> Any:
        if len(self.file("index.json")) > _MAX_INDEX:
            raise self.fault("index.json", f"is over the limit of {_MAX_INDEX >> 20} MiB")
        index = json.loads(bytes(self.file("index.json")))
        if index["format-version"] != 1:
            raise ModelError(
                f"{self.name} is in version {show(index['format-version'])} of UMB; cvarlp reads version 1"
            )
        return index

    def file(self, file: str) -> memoryview:
        if file not in self.files:
            raise self.fault(file, "is missing")
        return self.files[file]

    def array(self, file: str, dtype: str, count: int, optional: bool = False) -> NDArray[Any]:
        """The values in a file. The format reads an `optional` one that is absent as zeros."""
        if optional and file not in self.files:
            return np.zeros(count, dtype)
        data, size = self.file(file), count * np.dtype(dtype).itemsize
        if len(data) != size:
            raise self.fault(file, f"has {len(data):,} bytes, where index.json calls for {size:,}")
        return np.frombuffer(data, dtype).copy()

    def flags(self, file: str) -> Flags:
        count = self.counts["states"]
        packed = self.array(file, "u1", (count + 63) // 64 * 8, True)
        return np.unpackbits(packed, count=count, bitorder="little").view(bool)

    def pointer(self, file: str, count: int, total: int) -> Ints:
        if file not in self.files and count == total:
            return np.arange(count + 1)
        pointer = self.array(file, "<i8", count + 1)
        if pointer[0] != 0 or pointer[-1] != total or (pointer[1:] < pointer[:-1]).any():
            raise self.fault(file, f"does not rise from 0 to {total:,}")
        return pointer

    def numbers(self, file: str, kind: Any, count: int) -> Floats:
        if kind["type"].endswith("-interval"):
            raise refusal(self.name, INTERVALS)
        if kind["type"] in ("double", "int", "uint") and bit_size(kind) == 64:
            return self.array(file, f"<{kind['type'][0].replace('d', 'f')}8", count).astype(float, copy=False)
        if kind["type"] != "rational" or bit_size(kind) % 128:
            raise ValueError(f"{show(kind)} is not a type for {file}")
        half = bit_size(kind) // 16
        distinct, codes = np.unique(self.array(file, f"V{2 * half}", count), return_inverse=True)
        try:
            ratios = [
                Fraction(int.from_bytes(raw[:half], "little", signed=True), int.from_bytes(raw[half:], "little"))
                for raw in distinct.tolist()
            ]
            return np.array(ratios, float)[codes]
        except (ZeroDivisionError, OverflowError):
            raise self.fault(file, "has a fraction that is not a finite number") from None

    def strings(self, folder: str, count: int) -> list[str]:
        data = bytes(self.file(f"{folder}/strings.bin"))
        try:
            return [
                data[a:b].decode() for a, b in pairwise(self.pointer(f"{folder}/string-mapping.bin", count, len(data)))
            ]
        except UnicodeDecodeError:
            raise self.fault(f"{folder}/strings.bin", "is not UTF-8 text") from None

    def actions(self, count: int) -> tuple[list[str], Ints]:
        folder, action = "actions/choices", np.zeros(self.counts["choices"], np.int64)
        if f"{folder}/values.bin" in self.files:
            action = self.array(f"{folder}/values.bin", "<u4", len(action))
            if (action >= count).any():
                raise self.fault(f"{folder}/values.bin", f"has an action beyond the {count:,} of index.json")
        if self.files.keys() & {f"{folder}/strings.bin", f"{folder}/string-mapping.bin"}:
            return self.strings(folder, count) or [""], action
        if count <= 1:
            return [""], action
        used, action = np.unique(action, return_inverse=True)
        return [f"action {number}" for number in used], action

    def named(self, index: Any, group: str) -> dict[str, tuple[str, Any]]:
        """The folder and description of each annotation in a group, by its alias or else its identifier."""
        entries = (index.get("annotations") or {}).get(group) or {}
        aliases = {entry.get("alias") for entry in entries.values()}
        named = {
            str(entry.get("alias") or "#" * (key in aliases) + key): (f"annotations/{group}/{key}", entry)
            for key, entry in entries.items()
        }
        if len(named) < len(entries):
            raise ValueError(f"two {group} have the same name")
        return named

    def is_random(self, folder: str) -> bool:
        return any(f"{folder}/{key}/distribution-mapping.bin" in self.files for key in _ENTITIES)

    def label(self, folder: str, entry: Any) -> Flags:
        if entry["applies-to"] != ["states"] or entry["type"]["type"] != "bool" or self.is_random(folder):
            raise ValueError(f"{folder} is not a set of states")
        return self.flags(f"{folder}/states/values.bin")

    def reward(self, folder: str, entry: Any, model: Explicit) -> Floats:
        if self.is_random(folder):
            raise self.fault(folder, "holds distributions of rewards; give each value a branch of its own")
        present = {key for key in _ENTITIES if f"{folder}/{key}/values.bin" in self.files}
        if not present <= set(entry["applies-to"]) <= set(_ENTITIES):
            raise ValueError(f"{folder} is said to apply to {show(entry['applies-to'])}")
        state, choice, branch = (
            self.numbers(f"{folder}/{key}/values.bin", entry["type"], self.counts[key])
            if key in present
            else np.zeros(self.counts[key])
            for key in _ENTITIES
        )
        return model.total(state, choice, branch)

    def variables(self, description: Any, notes: list[str]) -> Variables:
        folder, states = "valuations/states", self.counts["states"]
        if not description or f"{folder}/valuations.bin" not in self.files:
            return []
        classes = np.zeros(1, int)
        if f"{folder}/valuation-to-class.bin" in self.files:
            classes = np.unique(self.array(f"{folder}/valuation-to-class.bin", "<u4", states))
        fields = description["classes"][classes[0]]["variables"]
        check_counts(self.name, states, variables=len(fields))
        strings = self.strings(folder, _count(description, "#strings")) if description.get("#strings") else []

        def records(width: int) -> NDArray[Any]:
            return self.array(f"{folder}/valuations.bin", "u1", states * width).reshape(states, width)

        variables = unpack(fields, records, strings) if len(classes) == 1 else None
        if variables is None:
            notes.append("states are numbered, since not all have plain values of the same variables")
        return variables or []


def _count(entries: Any, key: str) -> int:
    if type(entries[key]) is not int or entries[key] < 0:
        raise ValueError(f"{key} is {show(entries[key])}")
    return int(entries[key])
