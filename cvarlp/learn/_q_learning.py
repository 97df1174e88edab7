"""Model-free learning of the grid's values."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from cvarlp.learn._experience import Environment, Experience, Log, Simulator
from cvarlp.learn._learned import Checkpoint, LearnedValues
from cvarlp.learn._learner import Learner, Schedule, new_learner
from cvarlp.model._build import sign_of_sense
from cvarlp.model._mdp import MDP, model_of
from cvarlp.policy._budget import Grid
from cvarlp.solvers.grid._problem import DEFAULT_BINS, FEWER_BINS
from cvarlp.solvers.grid._setup import checked_bins, papers_grid
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._rounding import MAX_REWARD
from cvarlp.support._task import Task
from cvarlp.support._types import Rounding, Sense, Start

_EPISODES = 75_000
_CHECKPOINTS = 100


def q_learning(
    source: Any,
    bins: int = DEFAULT_BINS,
    episodes: int | None = None,
    *,
    seed: int | None = None,
    rounding: Rounding = "lower",
    discount: float | None = None,
    reward_range: tuple[float, float] | None = None,
    sense: Sense | None = None,
    start: Start = None,
    restart: Start = None,
    max_steps: int = 1000,
    step_size: float = 1.0,
    step_decay: float = 0.01,
    min_step_size: float = 1e-4,
    epsilon: float = 1.0,
    final_epsilon: float = 0.1,
    epsilon_steps: int = 10**8,
    monitor: Callable[[LearnedValues], float] | None = None,
    time_limit: float | None = None,
    max_memory: float = _arguments.MAX_MEMORY,
    progress: bool = False,
) -> LearnedValues:
    """Learn from samples alone, by the paper's Algorithm 2: each sample updates every budget.

    Parameters
    ----------
    source : MDP, Gymnasium environment or list of transitions
        A transition is ``(state, action, reward, next_state, terminated)``. Named tuples, dicts and a data
        frame's columns go by those names, in any order.
    bins : int
        How many steps the grid of budgets has.
    rounding : {"lower", "upper"}
        Which way a budget is rounded to the grid.
    episodes : int, optional
        75,000 by default. For a log it is the number of passes, 1 by default.
    seed : int, optional
        Makes the draws repeatable.
    discount : float
        For an environment or a log; below 1.
    reward_range : (least, greatest)
        For an environment or a log. A reward outside it is an error.
    sense : {"reward", "cost"}, optional
        For an environment or a log. With "cost", the rewards are to be minimised.
    start : label or {label: probability}, optional
        Where estimates are for. By default the model's start, or the environment's resets; a log needs one.
    restart : label or {label: probability}, optional
        Where a model's training episodes begin. By default, anywhere that is not terminal.
    max_steps : int
        Where an episode is cut short.
    step_size, step_decay, min_step_size : float
        A pair visited n times learns at ``max(min_step_size, step_size / (1 + step_decay * n))``.
    epsilon, final_epsilon, epsilon_steps
        The chance of a random action moves linearly from the first to the second over that many steps.
    monitor : callable, optional
        Called with the values so far at each of 100 checkpoints; the curve records what it returns.
    time_limit : float, optional
        In seconds. The `SolveError` of an early stop hands over the values so far.
    max_memory : float
        In bytes. A table that would need more is refused.
    progress : bool
        Whether to show a progress line.

    Examples
    --------
    >>> import cvarlp
    >>> learned = cvarlp.q_learning(cvarlp.gallery.crater(), bins=500, episodes=2000, seed=0)
    >>> learned.at(0.05).policy.action(15, 9.2), learned.unvisited
    ('up', [])
    """
    schedule = Schedule(
        _arguments.positive("step_size", _arguments.number("step_size", step_size, 0, 1)),
        _arguments.number("step_decay", step_decay, 0),
        _arguments.number("min_step_size", min_step_size, 0, 1),
        _arguments.number("epsilon", epsilon, 0, 1),
        _arguments.number("final_epsilon", final_epsilon, 0, 1),
        _arguments.positive("epsilon_steps", epsilon_steps),
    )
    if monitor is not None and not callable(monitor):
        raise ModelError(f"monitor must be a function of the values so far, not {_arguments.show(monitor)}")
    rng, limit = _arguments.generator(seed), _arguments.whole("max_steps", max_steps, 1, 10**15)
    task = Task(time_limit, progress, None, max_memory)
    experience: Experience
    if isinstance(source, MDP):
        if any(value is not None for value in (discount, reward_range, sense)):
            raise ModelError("a model has its own discount, reward_range and sense; leave them out")
        if source.horizon is not None or source.discount == 1:
            has = "discount 1" if source.horizon is None else f"a horizon of {source.horizon:,}"
            raise ModelError(
                f"q_learning needs an infinite horizon and a discount below 1, but this model has {has}; use solve"
            )
        grid = papers_grid(model_of(source), bins, rounding, max_memory)
        experience = Simulator(source, start, restart, limit, rng)
    else:
        if restart is not None:
            raise ModelError("restart is for a model; an environment resets itself, and a log is replayed")
        grid, rewards, sign = _grid_for(bins, rounding, discount, reward_range, sense)
        if hasattr(source, "step") and hasattr(source, "reset"):
            experience = Environment(source, start, rewards, sign, limit, rng)
        elif (isinstance(source, Iterable) and not isinstance(source, str | Mapping)) or hasattr(source, "columns"):
            experience = Log(source, start, rewards, sign)
        else:
            raise ModelError(f"expected a model, an environment or a list of transitions, not {type(source).__name__}")
    default = 1 if isinstance(experience, Log) else _EPISODES
    episodes = default if episodes is None else _arguments.whole("episodes", episodes, 1, 10**15)
    size = 24.0 * (grid.top + 1) * (len(experience.space.action) + len(experience.space.states))
    _arguments.fits(f"a table of {bins:,} bins", size, task.max_memory, FEWER_BINS)
    with task:
        return _train(experience, new_learner(grid, schedule, experience.space.pairs), episodes, monitor, task)


def _grid_for(
    bins: int, rounding: str, discount: Any, reward_range: Any, sense: Sense | None
) -> tuple[Grid, tuple[float, float], float]:
    """The grid, the checked range of rewards and their sign, for a source that is not a model."""
    if discount is None or np.ndim(reward_range) != 1 or len(reward_range) != 2:
        raise ModelError("with no model, q_learning needs a discount and reward_range=(least, greatest)")
    _arguments.one_of("rounding", rounding, ("lower", "upper"))
    sign = sign_of_sense(sense or "reward")
    if _arguments.number("discount", discount, 0, 1) == 1:
        raise ModelError("q_learning needs a discount below 1")
    least = _arguments.number("the least of reward_range", reward_range[0], -MAX_REWARD, MAX_REWARD)
    greatest = _arguments.number("the greatest of reward_range", reward_range[1], least, MAX_REWARD)
    ends = sign * least, sign * greatest, 0.0  # After termination the reward is 0.
    grid = Grid.covering(min(ends), max(ends), float(discount), checked_bins(bins), rounding == "upper")
    return grid, (least, greatest), sign


def _train(
    experience: Experience,
    learner: Learner,
    episodes: int,
    monitor: Callable[[LearnedValues], float] | None,
    task: Task,
) -> LearnedValues:
    curve: list[Checkpoint] = []

    def result() -> LearnedValues:
        start = experience.start / (experience.start.sum() or 1.0)
        return LearnedValues(curve, experience.unvisited(learner), experience.space, learner, start)

    done = 0
    with task.guard():
        for goal in sorted({-(-episodes * i // _CHECKPOINTS) for i in range(1, _CHECKPOINTS + 1)}):
            task.show(f"episode {done:,} of {episodes:,}")
            before = learner.tally[0].copy()
            experience.feed(learner, goal - done, task)
            now, done = learner.tally[0].copy(), goal
            update = (now["moved"] - before["moved"]) / max(now["steps"] - before["steps"], 1)
            score = None if monitor is None else monitor(result())
            curve.append(Checkpoint(done, int(now["steps"]), float(update), score))
    return task.finish(result())
