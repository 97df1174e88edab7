"""Breadth-first search through a user's functions. It runs in Python, so checks and packing are done in batches."""

import struct
import sys
import time
from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, islice
from typing import Any

import numpy as np

from cvarlp.model import _table
from cvarlp.model._labels import plain
from cvarlp.model._rows import Rows
from cvarlp.support._arguments import GIB, show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task
from cvarlp.support._types import Ints, Label

_BATCH = 8192  # Outcomes, at most, between looks at the limits.
_PATIENCE = 0.1  # Seconds. Batches shrink while they take longer.
# Bytes at the peak, which comes when the table is built. A state's label is extra.
_PER_OUTCOME, _PER_PAIR, _PER_STATE = 130, 80, 300
_PER_AMOUNT = 60
_SHAPE = "outcomes must yield (next_state, probability, reward), where a state is text, a number or a tuple of those"


class _BadShape(Exception):
    """An outcome that lacks a number for some quantity."""


class StateSearch:
    """A breadth-first search from the start states.

    Numbers the states as they are found. `found` holds the user's own objects, and `labels` their plain forms.

    After `run`, the states from `searched` on are those that an episode meets only at the horizon.
    """

    def __init__(self, starts: Iterable[Any], task: Task, quantities: Sequence[str] = ()) -> None:
        self.found = list(starts)
        self.index = {state: s for s, state in enumerate(self.found)}
        self.labels: list[Label] = list(map(plain, self.found))
        self.searched = 0
        self._task, self._clock, self._bytes = task, time.monotonic(), 0.0
        self._actions: dict[Any, int] = defaultdict(count().__next__)
        # The batch: by pair its state, its action and where its outcomes end; and the outcomes' three columns.
        self._batch: tuple[list[Any], ...] = [], [], [], [], [], []
        self._stored = tuple(bytearray() for _ in self._batch)
        self._outcomes, self._size = 0, 1
        self._quantities, self._amounts = quantities, array("d")
        self._per_outcome = _PER_OUTCOME + _PER_AMOUNT * len(quantities)
        self._pairs_by_step: list[int] = []  # In a search by step, how many pairs came before each.

    def run(
        self,
        outcomes: Callable[[Any, Any], Iterable[Any]],
        actions: Callable[[Any], Iterable[Any]],
        goals: Collection[Any],
        horizon: int | None,
    ) -> None:
        """Search from each state once."""
        self._expand(self._by_distance(horizon), outcomes, actions, goals)

    def run_by_step(
        self,
        outcomes: Callable[[Any, Any, int], Iterable[Any]],
        actions: Callable[[Any, int], Iterable[Any]],
        goals: Collection[Any],
        horizon: int,
    ) -> None:
        """Search from each state at each step at which it can be reached."""
        level, step = list(range(len(self.found))), 0
        while level and step < horizon:
            self._pairs_by_step.append(len(self._stored[0]) // 8)
            begin, states = len(self._stored[3]), ((s, self.found[s]) for s in level)
            self._expand(states, lambda s, a: outcomes(s, a, step), lambda s: actions(s, step), goals)  # noqa: B023
            successor, chance = np.frombuffer(self._stored[3][begin:], np.int64), np.frombuffer(self._stored[4][begin:])
            level, step = np.unique(successor[chance > 0]).tolist(), step + 1

    def _by_distance(self, horizon: int | None) -> Iterator[tuple[int, Any]]:
        """The states with their numbers, nearest first, up to those that are met only at the horizon."""
        depth, next_level = 0, len(self.found)
        for s, state in enumerate(self.found):  # The list grows as it is read.
            if s == next_level:
                depth, next_level = depth + 1, len(self.found)
                if depth == horizon:
                    return
            self.searched = s + 1
            yield s, state

    def _without_amounts(self, outcomes: Callable[[Any, Any], Iterable[Any]]) -> Callable[[Any, Any], Iterable[Any]]:
        """The function with the quantities taken off each outcome, and kept."""

        def stripped(state: Any, action: Any) -> Iterator[Any]:
            for outcome in outcomes(state, action):
                try:
                    successor, chance, reward, *amounts = outcome
                    self._amounts.extend(amounts)
                except (TypeError, ValueError, OverflowError):
                    amounts = []
                if len(amounts) != len(self._quantities):
                    shape = f"(next_state, probability, reward) and a number for each of {show_some(self._quantities)}"
                    raise _BadShape(f"outcomes must yield {shape}, not {show(outcome)}")
                yield successor, chance, reward

        return stripped

    def _expand(
        self,
        visits: Iterable[tuple[int, Any]],
        outcomes: Callable[[Any, Any], Iterable[Any]],
        actions: Callable[[Any], Iterable[Any]],
        goals: Collection[Any],
    ) -> None:
        """Record the outcomes of each action in the states of `visits`, and number the new states."""
        found, index, number = self.found, self.index, self.index.get
        states, taken, ends, successors, chances, rewards = self._batch
        full, (most_states, most_outcomes) = 0, self._room()
        outcomes = self._without_amounts(outcomes) if self._quantities else outcomes
        for s, state in visits:
            if goals and state in goals:
                continue
            try:
                offered = actions(state)
                if type(offered) not in (list, tuple, range):
                    offered = _listed(offered, most_outcomes)
            except Exception as error:
                raise ModelError(f"{self._at(state)}: actions failed with {show(error)}") from error
            for action in offered:
                try:
                    # A generator may never end.
                    for successor, chance, reward in islice(outcomes(state, action), most_outcomes):
                        t = number(successor)
                        if t is None:
                            if chance <= 0:  # It leads nowhere, but the table must still see the numbers.
                                t = s
                            else:
                                t = index[successor] = len(found)
                                found.append(successor)
                                if t > most_states:
                                    full = 0
                                    break
                        successors.append(t)
                        chances.append(chance)
                        rewards.append(reward)
                except _BadShape as error:
                    raise ModelError(f"{self._at(state)}, action {show(action)}: {error}") from None
                except Exception as error:
                    # With no frame below this one, it was what the function gave that failed.
                    inside = error.__traceback__ is not None and error.__traceback__.tb_next is not None
                    cause = f"outcomes failed with {show(error)}" if inside else f"{_SHAPE} ({error})"
                    raise ModelError(f"{self._at(state)}, action {show(action)}: {cause}") from error
                states.append(s)
                taken.append(action)
                ends.append(end := len(successors))
                if end >= full or not end:
                    self._store()
                    most_states, most_outcomes = self._room()
                    full = min(self._size, most_outcomes)
        if states or not self._pairs_by_step:
            self._store()

    def _at(self, state: Any) -> str:
        return f"state {show(state)}" + (f" at step {len(self._pairs_by_step) - 1}" if self._pairs_by_step else "")

    def rows(self) -> Rows:
        """The outcomes found. Integer labels ascend, as they do from every other source."""
        state, action, length, successor = (np.frombuffer(column, np.int64) for column in self._stored[:4])
        if not len(state):
            raise ModelError(
                f"the model has no outcomes: the start {show_some(self.labels)} is a goal, or has no action"
            )
        firsts = self._pairs_by_step
        step = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(state))) if firsts else 0
        key = np.sort((step * len(self.found) + state) * len(self._actions) + action, kind="stable")
        if len(repeated := key[1:][key[1:] == key[:-1]]):
            s, a = divmod(int(repeated[0]), len(self._actions))
            raise ModelError(
                f"state {show(self.found[s % len(self.found)])}: actions lists {show(list(self._actions)[a])} twice"
            )
        states, (state, successor) = _ascending(self.labels, state, successor)
        actions, (action,) = _ascending(list(map(plain, self._actions)), action)
        chances, rewards = map(np.frombuffer, self._stored[4:])
        self._stored = ()
        rows = Rows(states, actions, np.repeat(state, length), np.repeat(action, length), successor, chances, rewards)
        amounts = np.array(self._amounts).reshape(len(successor), len(self._quantities)).T
        quantities = dict(zip(self._quantities, amounts, strict=True))
        return replace(rows, quantities=quantities, step=np.repeat(step, length) if firsts else None)

    def _store(self) -> None:
        """Check the batch, and pack it."""
        states, taken, ends, successors, chances, rewards = self._batch
        new = self.found[len(self.labels) :]
        self._outcomes += len(successors)
        self._bytes += self._per_outcome * len(successors) + _PER_PAIR * len(states)
        self._bytes += len(new) * (_PER_STATE + _bytes_of(new[-1])) if new else 0
        self._room()
        lengths = np.diff(np.frombuffer(_pack("q", ends), np.int64), prepend=0)
        if (flagged := lengths == 0).any():
            pair = int(flagged.argmax())
            raise self._fault(pair, "outcomes yields nothing; leave the action out of that state's actions")
        known = len(self._actions)
        try:
            numbered = list(map(self._actions.__getitem__, taken))
            _plain_all(list(islice(reversed(self._actions), len(self._actions) - known)))
            self.labels += _plain_all(new)
            packed = (
                _pack("q", states),
                _pack("q", numbered),
                lengths.tobytes(),
                _pack("q", successors),
            )
            for column, data in zip(self._stored, (*packed, _pack("d", chances), _pack("d", rewards)), strict=True):
                column += data
        except (ModelError, TypeError, struct.error):
            self._raise_bad_value()
            raise
        for part in self._batch:
            part.clear()
        before, self._clock = self._clock, time.monotonic()
        self._size = min(2 * self._size, _BATCH) if self._clock - before < _PATIENCE else max(self._size // 4, 1)
        self._task.show(f"{len(self.found):,} states and {self._outcomes:,} outcomes found")

    def _room(self) -> tuple[int, int]:
        """How many states in all, and how many more outcomes, would pass the limits.

        Raises `ModelError` if a limit is passed already.
        """
        spare, left = self._task.max_memory - self._bytes, _table.MAX_OUTCOMES - self._outcomes
        if spare < 0 or left < 0:
            limit = (
                f"the memory limit of {self._task.max_memory / GIB:.3g} GiB" if spare < 0 else "the limit on outcomes"
            )
            raise ModelError(
                f"the search passed {limit} at {len(self.found):,} states and {self._outcomes:,} outcomes, the last "
                f"state being {show(self.found[-1])}; bound and round the states and their outcomes, or give a horizon"
                + (", or raise max_memory" if spare < 0 else "")
            )
        return len(self.labels) + int(spare / _PER_STATE) + 1, int(min(spare / self._per_outcome, left)) + 1

    def _raise_bad_value(self) -> None:
        """Raise the error for the label or number in the batch that could not be packed."""
        _, taken, ends, successors, chances, rewards = self._batch
        for row, (t, *numbers) in enumerate(zip(successors, chances, rewards, strict=True)):
            pair = bisect_right(ends, row)
            try:
                plain(taken[pair])
                plain(self.found[t])
            except ModelError as error:
                raise self._fault(pair, str(error)) from None
            for name, value in zip(("probability", "reward"), numbers, strict=True):
                try:
                    _pack("d", [value])
                except struct.error:
                    raise self._fault(pair, f"the {name} {show(value)} is not a finite number") from None

    def _fault(self, pair: int, cause: str) -> ModelError:
        states, taken, *_ = self._batch
        return ModelError(f"{self._at(self.found[states[pair]])}, action {show(taken[pair])}: {cause}")


def _listed(offered: Any, most: int) -> list[Any]:
    if offered is None or isinstance(offered, str | bytes):
        raise TypeError(f"expected a list of labels, not {show(offered)}")
    listed = list(islice(offered, most))
    if len(listed) == most:
        raise ValueError(f"{most:,} actions or more are over the limit")
    return listed


def _pack(kind: str, values: list[Any]) -> bytes:
    """The values as bytes. This is faster than NumPy, and takes no text for a number."""
    return struct.Struct(f"{len(values)}{kind}").pack(*values)


def _plain_all(labels: list[Any]) -> list[Label]:
    """The plain form of each label. Most labels are plain already, which is quicker to see for many at once."""
    parts: Iterable[Any] = labels
    kinds = set(map(type, labels))
    while tuple in kinds and kinds <= {tuple, int, str, bool}:
        parts = list(chain.from_iterable(parts if len(kinds) == 1 else (p for p in parts if type(p) is tuple)))
        kinds = set(map(type, parts))
    return labels if kinds <= {int, str, bool} else list(map(plain, labels))


def _bytes_of(label: Any) -> int:
    """The bytes that a label takes."""
    return sys.getsizeof(label) + (sum(map(_bytes_of, label)) if isinstance(label, tuple) else 0)


def _ascending(labels: Sequence[Label], *columns: Ints) -> tuple[tuple[Label, ...], Sequence[Ints]]:
    if set(map(type, labels)) != {int}:
        return tuple(labels), columns
    values = np.array(labels, np.int64 if max(max(labels), -min(labels)) < 2**63 else object)  # type: ignore
    order = np.argsort(values, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return tuple(values[order].tolist()), [place[column] for column in columns]
