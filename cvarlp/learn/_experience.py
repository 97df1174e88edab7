"""The three sources of samples: a model, an environment and a log."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from cvarlp.learn._learned import Space
from cvarlp.learn._learner import POSITION, Learner, explore, play, replay, update
from cvarlp.model._labels import number_labels, plain
from cvarlp.model._mdp import MDP, model_of
from cvarlp.model._start import start_weights
from cvarlp.model._table import NO_ACTION, check_size, owners
from cvarlp.policy._budget import grid_index, grid_offset
from cvarlp.readers._gymnasium import discrete
from cvarlp.readers._names import in_order
from cvarlp.readers._outcomes import warn_of_cost
from cvarlp.readers._wrappers import is_masked
from cvarlp.support import _arguments
from cvarlp.support._arguments import scalar, show
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task
from cvarlp.support._types import Flags, Floats, Label, Start
from cvarlp.support._warn import warn

_BATCH = 100_000_000  # Cells updated between looks at Ctrl-C.
_FIELDS = "state", "action", "reward", "next_state", "terminated"
_FLOAT32 = 2.0**-23


class Experience(Protocol):
    """A source of samples."""

    space: Space
    start: Floats  # Weights, which an environment adds to as it resets.

    def feed(self, learner: Learner, episodes: int, task: Task) -> None:
        """Update the learner with so many more episodes."""

    def unvisited(self, learner: Learner) -> list[tuple[Label, Label]]:
        """The pairs that no sample has tried."""


class Simulator:
    """Samples that are drawn from a model."""

    def __init__(self, mdp: MDP, start: Start, restart: Start, limit: int, rng: np.random.Generator) -> None:
        model = model_of(mdp)
        table = model.table
        self._table, self._limit, self._rng = table, limit, rng
        self.space = Space(mdp.states, mdp.actions, table.pairs, table.action, table.resting(), model.sign)
        self.start = model.start if start is None else start_weights(start, mdp.states)
        anywhere = ~self.space.ended | self.space.ended.all()
        self._restart = np.cumsum(1.0 * anywhere if restart is None else start_weights(restart, mdp.states))

    def feed(self, learner: Learner, episodes: int, task: Task) -> None:
        at = np.zeros(1, POSITION)
        at["episodes_left"] = episodes
        while at[0]["episodes_left"]:
            task.check()
            play(learner, self._table, self.space.ended, self._restart, self._limit, self._rng, at, _steps(learner))

    def unvisited(self, learner: Learner) -> list[tuple[Label, Label]]:
        return _untried(self.space, learner, self.space.ended)


class Environment:
    """Samples from a Gymnasium environment."""

    def __init__(
        self, env: Any, start: Start, rewards: tuple[float, float], sign: float, limit: int, rng: np.random.Generator
    ) -> None:
        self._env, self._rewards, self._limit, self._rng = env, rewards, limit, rng
        self._states, actions = discrete(env)
        size, count = len(self._states), len(actions)
        pairs, action = count * np.arange(size + 1), np.tile(np.arange(count), size)
        self.space = Space(tuple(self._states), tuple(actions), pairs, action, np.zeros(size, bool), sign)
        self.start = np.zeros(size) if start is None else start_weights(start, self.space.states)
        self._counting, self._seed = start is None, int(rng.integers(2**31))
        self._ends, self._continues = np.zeros(size, bool), np.zeros(size, bool)

    def feed(self, learner: Learner, episodes: int, task: Task) -> None:
        space, grid, rng = self.space, learner.grid, self._rng
        for _ in range(episodes):
            first = not learner.tally[0]["steps"]
            seen, info = _returned("reset", self._env.reset(seed=self._seed if first else None), 2)
            if first and is_masked(self._env, info):
                warn("the environment has an action mask, but q_learning tries every action in every state")
            state = self._state(seen)
            if self._counting:
                self.start[state] += 1
            index = max(int(rng.integers(-grid.top, grid.top + 1)), 0)
            for _ in range(self._limit):
                task.check()
                self._continues[state] = True
                pair = explore(learner, state, index, rng.random())
                action = space.actions[space.action[pair]]
                seen, paid, terminated, truncated, _ = _returned("step", self._env.step(action), 5)
                place = f"state {space.states[state]}, action {action}"
                reward, successor = space.sign * _reward(place, paid, self._rewards), self._state(seen)
                # An episode that is only cut short still has a future, and the target keeps it.
                update(learner, state, pair, reward, len(space.states) if terminated else successor)
                self._ends[successor] |= bool(terminated)
                self._continues[successor] |= not terminated
                if terminated or truncated:
                    break
                state, index = successor, grid_index(grid, index, grid_offset(grid, reward), 0)

    def unvisited(self, learner: Learner) -> list[tuple[Label, Label]]:
        return _untried(self.space, learner, self._ends & ~self._continues)

    def _state(self, seen: Any) -> int:
        if not isinstance(seen := scalar(seen), int) or seen not in self._states:
            raise ModelError(f"the environment returned {show(seen)}, which is not in its observation space")
        return seen - self._states.start


class Log:
    """Samples from a list of transitions.

    An episode is one pass over the log. A state's actions are those that the log shows there.
    """

    def __init__(self, rows: Iterable[Any], start: Start, rewards: tuple[float, float], sign: float) -> None:
        parsed = []
        sense = "reward" if sign > 0 else "cost"
        for number, row in enumerate(in_order(_records(rows), _FIELDS, lambda: warn_of_cost("the log has", sense)), 1):
            check_size(number)
            parsed.append(_transition(f"transition {number}", row, rewards))
        if not parsed:
            raise ModelError("the log has no transitions")
        before, taken, paid, after, done = zip(*parsed, strict=True)
        (states, (state, successor)), (actions, (action,)) = (number_labels(before, after), number_labels(taken))
        idle, base = np.setdiff1d(np.arange(len(states)), state), len(actions) + 1
        keys, pair = np.unique(np.append(state * base + action + 1, idle * base), return_inverse=True)
        ended = np.zeros(len(states), bool)
        ended[np.setdiff1d(idle, successor[~np.array(done)])] = True
        pairs = np.searchsorted(keys, base * np.arange(len(states) + 1))
        self.space = Space(states, actions, pairs, keys % base + NO_ACTION, ended, sign)
        self.start = start_weights(start, states)
        self._columns = (state, pair[: len(state)], sign * np.array(paid), np.where(done, len(states), successor))

    def feed(self, learner: Learner, episodes: int, task: Task) -> None:
        steps = _steps(learner)
        for _ in range(episodes):
            for first in range(0, len(self._columns[0]), steps):
                task.check()
                replay(learner, *(column[first : first + steps] for column in self._columns))

    def unvisited(self, learner: Learner) -> list[tuple[Label, Label]]:
        space, missing = self.space, []
        for s in np.flatnonzero(~space.ended):
            seen = set(space.action[space.pairs[s] : space.pairs[s + 1]].tolist())
            missing += [(space.states[s], label) for a, label in enumerate(space.actions) if a not in seen]
        return missing


def _steps(learner: Learner) -> int:
    """How many samples to learn from between looks at the time limit and at Ctrl-C."""
    return max(_BATCH // ((learner.grid.top + 50) * int(np.diff(learner.pairs).max())), 1)


def _untried(space: Space, learner: Learner, terminal: Flags) -> list[tuple[Label, Label]]:
    state = owners(space.pairs)
    pairs = np.flatnonzero((learner.visits == 0) & ~terminal[state])
    return [(space.states[state[p]], space.actions[space.action[p]]) for p in pairs]


def _returned(method: str, values: Any, count: int) -> Sequence[Any]:
    if not isinstance(values, tuple | list) or len(values) != count:
        raise ModelError(f"the environment's {method} returned {show(values)}, not the {count} values of Gymnasium's")
    return values


def _records(rows: Any) -> Iterable[Any]:
    """The rows of a data frame as dicts."""
    if not hasattr(rows, "columns"):
        return rows  # type: ignore[no-any-return]
    names = list(getattr(rows, "column_names", rows.columns))
    return (dict(zip(names, row, strict=True)) for row in zip(*(np.asarray(rows[n]) for n in names), strict=True))


def _reward(place: str, value: Any, limits: tuple[float, float]) -> float:
    """A checked reward.

    A reward that is past a limit only by rounding, as 0.1 is in single precision, counts as the limit.
    """
    reward = _arguments.number(f"{place}: the reward", value)
    nearest = min(max(reward, limits[0]), limits[1])
    if abs(reward - nearest) > _FLOAT32 * abs(nearest):
        raise ModelError(f"{place}: the reward {reward:.9g} is outside reward_range {limits}")
    return nearest


def _transition(place: str, row: Any, limits: tuple[float, float]) -> tuple[Label, Label, float, Label, bool]:
    five = isinstance(row, Sequence | np.ndarray) and not isinstance(row, str) and len(row) == 5
    if not five or not isinstance(scalar(row[4]), int | float) or row[4] not in (0, 1):
        raise ModelError(f"{place}: expected (state, action, reward, next_state, terminated), not {show(row)}")
    try:
        state, action, successor = plain(row[0]), plain(row[1]), plain(row[0] if row[3] is None and row[4] else row[3])
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None
    return state, action, _reward(place, row[2], limits), successor, bool(row[4])
