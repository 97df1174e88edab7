"""Whether an environment's table still describes it, under its wrappers and in a subclass."""

import inspect
from collections.abc import Iterator
from typing import Any

from cvarlp.support._errors import ModelError
from cvarlp.support._warn import warn

# Gymnasium's own classes whose `step` and `reset` leave the course of an episode as it is. Its others do not.
_FAITHFUL = {
    *("Env", "Wrapper", "Autoreset", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "TimeLimit"),
    *("HumanRendering", "RecordVideo", "RenderCollection", "AutoResetWrapper", "StepAPICompatibility"),
}
_WAY_OUT = "pass env.unwrapped to go without it, or give the wrapper a table P of its own"


def layers(env: Any) -> list[Any]:
    """The wrappers from the outside in, and then the environment."""
    found = [env]
    while found[-1] is not env.unwrapped and hasattr(found[-1], "env"):
        found.append(found[-1].env)
    return found if found[-1] is env.unwrapped else [*found, env.unwrapped]


def holder(stack: list[Any], name: str) -> int | None:
    """The depth of the outermost layer that has its own attribute of this name, or None.

    A layer that only passes on the attribute of an inner one does not count.
    """
    found, value = None, None
    for depth in reversed(range(len(stack))):
        if inspect.getattr_static(stack[depth], name, None) is not None:
            own = getattr(stack[depth], name, None)
            if own is not None and own is not value and not (isinstance(own, dict | list) and _equal(own, value)):
                found, value = depth, own
    return found


def check_steps(stack: list[Any], depth: int) -> None:
    """Refuse layers that surely depart from the table of ``stack[depth]``, and warn of those that may."""
    for wrapper in stack[:depth]:
        name = type(wrapper).__name__
        kinds = list(_overriding(wrapper, "step"))
        spaces = [getattr(wrapper, s, None) != getattr(stack[depth], s) for s in ("observation_space", "action_space")]
        if any(spaces) or any(map(_is_gymnasiums, kinds)):
            raise ModelError(f"the table does not show what the wrapper {name} changes; {_WAY_OUT}")
        if kinds:
            warn(f"the wrapper {name} has a step of its own, and the table does not show what that changes; {_WAY_OUT}")
    if depth == len(stack) - 1 and _replaces(stack[depth], "step"):
        name = type(stack[depth]).__name__
        warn(f"{name} replaces the step that it inherits, and its table may not show what that changes")
    for layer in stack:
        if _masks(layer):
            warn(f"{type(layer).__name__} has an action mask, but the table offers every action in every state")
            break


def check_resets(stack: list[Any], depth: int) -> None:
    """Warn of a layer whose reset may depart from the start distribution of ``stack[depth]``."""
    changers = [wrapper for wrapper in stack[:depth] if any(_overriding(wrapper, "reset"))]
    changers += stack[depth:] if depth == len(stack) - 1 and _replaces(stack[depth], "reset") else []
    if changers:
        name = type(changers[0]).__name__
        warn(f"{name} has a reset of its own, which the start distribution may not show; give start")


def is_masked(env: Any, info: Any) -> bool:
    """Whether the environment bars some actions. Taxi's mask only marks those that are pointless."""
    base = getattr(env, "unwrapped", env)
    told = isinstance(info, dict) and "action_mask" in info and not _is_gymnasiums(type(base))
    return told or any(map(_masks, layers(env) if hasattr(env, "unwrapped") else [env]))


def _masks(layer: Any) -> bool:
    return any(not _is_gymnasiums(kind) for name in ("action_masks", "action_mask") for kind in _defining(layer, name))


def _defining(layer: Any, method: str) -> Iterator[Any]:
    """The object itself, if it was patched, and each of its classes that defines `method`."""
    return (owner for owner in (layer, *type(layer).__mro__) if method in getattr(owner, "__dict__", ()))


def _overriding(wrapper: Any, method: str) -> Iterator[Any]:
    return (kind for kind in _defining(wrapper, method) if not (_is_gymnasiums(kind) and kind.__name__ in _FAITHFUL))


def _replaces(env: Any, method: str) -> bool:
    """Whether a class of the user's overrides a method that the environment inherits."""
    owners = [kind for kind in _defining(env, method) if not (_is_gymnasiums(kind) and kind.__name__ == "Env")]
    owners = [kind for kind in owners if not getattr(vars(kind)[method], "__isabstractmethod__", False)]
    return len(owners) > 1 and not _is_gymnasiums(owners[0])


def _is_gymnasiums(kind: Any) -> bool:
    return isinstance(kind, type) and kind.__module__.partition(".")[0] in ("gymnasium", "gym")


def _equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except ValueError:  # Arrays inside.
        return False
