"""What a file offers by name, the user's choice among it, and the kinds of model that are refused."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from cvarlp.support._arguments import printable, show, show_some
from cvarlp.support._errors import ModelError

CONTINUOUS = "continuous time"
HIDDEN = "partial observation"
INTERVALS = "intervals in place of numbers"
PARAMETERS = "parameters in place of numbers"
GAME = "several players, as a game"
_REFUSED = {
    CONTINUOUS: "ctmc ctmdp ma markovautomaton stochastic ta pta sta ha pha sha",
    HIDDEN: "pomdp popta ipomdp",
    INTERVALS: "idtmc imdp udtmc umdp",
    GAME: "smg s2pg stpg csg tsg tptg",
}
_CHAINS, _DECISIONS = ("dtmc", "probabilistic"), ("mdp", "nondeterministic", "lts")
MODEL_TYPES = (*_CHAINS, *_DECISIONS, *" ".join(_REFUSED.values()).split())
_LISTED = 40


def refusal(name: str, trait: str) -> ModelError:
    """The error for a file whose model has a `trait` that a plain MDP does not."""
    return ModelError(f"{name} has {trait}; cvarlp reads plain MDPs and Markov chains in discrete time")


def is_chain(name: str, model_type: str) -> bool:
    """Whether a type of model is a Markov chain. All but chains and MDPs are refused."""
    word = model_type.lower().replace(" ", "")
    for trait, words in _REFUSED.items():
        if word in words.split():
            raise refusal(name, f"{trait} (its type is {printable(model_type)})")
    if word not in MODEL_TYPES:
        raise ModelError(f"{name} has the unknown model type {show(model_type)}")
    return word in _CHAINS


@dataclass(frozen=True)
class Contents:
    """The names that a file offers.

    `constants` has the type, "bool", "int" or "real", of each constant that the file leaves undefined.
    """

    name: str
    labels: tuple[str, ...]
    rewards: tuple[str, ...]
    constants: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        lists = {"labels": self.labels, "reward structures": self.rewards, "undefined constants": self.constants}
        return "; ".join(f"{kind}: {show_some(names, _LISTED) or 'none'}" for kind, names in lists.items())

    def unknown(self, kind: str, given: Any, reason: str = "") -> ModelError:
        return ModelError(f"{self.name} has no {kind} {show(given)}{reason}. Its {self}")

    def structure(self, rewards: Any) -> str | None:
        """The name of the reward structure to take, or None for a cost of 1 a step."""
        if rewards is None:
            if len(self.rewards) > 1:
                raise Incomplete(f"{self.name} has several reward structures; choose one with rewards", self)
            return next(iter(self.rewards), None)
        if isinstance(rewards, str) and rewards in self.rewards:
            return rewards
        if isinstance(rewards, str | numbers.Real) and rewards in (1, "1") and rewards is not True:
            return None
        raise self.unknown("reward structure", rewards, "; give a name, or 1 for a cost of 1 a step")

    def definitions(self, constants: Any) -> dict[str, str]:
        """The value of each undefined constant, as Storm reads it."""
        constants = {} if constants is None else constants
        if not isinstance(constants, Mapping):
            raise ModelError(f"constants must be a dict such as {{'K': 16}}, not {show(constants)}")
        for name in constants:
            if name not in self.constants:
                raise self.unknown("undefined constant", name)
        values = {name: _constant(name, self.constants[name], value) for name, value in constants.items()}
        if missing := [name for name in self.constants if name not in values]:
            problem = f"needs a value for {show_some(missing, _LISTED)} in constants, since no parameter can stay open"
            raise Incomplete(f"{self.name} {problem}", self)
        return values


class Incomplete(ModelError):
    """The error for a file that may be sound, but offers a choice that the user has yet to make."""

    def __init__(self, problem: str, contents: Contents) -> None:
        super().__init__(f"{problem}. Its {contents}")
        self.problem, self.contents = problem, contents

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem, self.contents)


def _constant(name: str, kind: str, value: Any) -> str:
    text = str(value).strip().lower() if isinstance(value, str | numbers.Number | np.bool_) else ""
    if kind == "bool" and text in ("true", "false"):
        return text
    try:
        if kind != "bool" and ("/" in text or float(text) == 0 or 1e-300 < abs(float(text)) < 1e300):
            # A float stands for the decimal that it prints as: 0.1 is 1/10.
            number = Fraction(text if "/" in text or float(text) else 0)
            if kind == "real" or (number.denominator == 1 and abs(number) < 2**63):
                return str(number)
    except (ValueError, ZeroDivisionError):
        pass
    wanted = {"bool": "true or false", "int": "a whole number", "real": "a finite number"}[kind]
    raise ModelError(f"the constant {show(name)} must be {wanted}, not {show(value)}")
