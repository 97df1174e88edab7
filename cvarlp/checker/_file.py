"""A saved file's contents, as floats or as fractions. The checker uses nothing of the solvers'."""

import graphlib
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np


class Flaw(Exception):
    """The file breaks a premise of its own certificate."""


class Saved:
    """`model[s][a]` lists (probability, successor, reward), in rewards; a terminal state has the action -1."""

    def __init__(self, header: Mapping[str, Any], arrays: Mapping[str, Any], exact: bool, tick: Callable[[], None]):
        self.header, self.arrays, self.tick = header, arrays, tick
        self.number: Any = np.frompyfunc(Fraction, 1, 1) if exact else lambda x: np.multiply(x, 1.0)
        self.size, self.horizon = len(header["states"]), header["horizon"]
        self.discount = self.number(header["discount"])
        self.alpha, self.weight = self.number(header["alpha"]), self.number(header["mean_weight"])
        self.budget = self.number(float(arrays["initial_budget"]))
        self.sign = 1 if header["sense"] == "reward" else -1
        self.model: list[dict[int, list[Any]]] = [{} for _ in range(self.size)]
        columns = [arrays[name].tolist() for name in ("state", "action", "successor", "probability", "reward")]
        for s, a, successor, p, r in zip(*columns, strict=True):
            if p > 0:
                self.model[s].setdefault(a, []).append((self.number(p), successor, self.sign * self.number(r)))
        for s, actions in enumerate(self.model):
            for a, outcomes in list(actions.items()) or [(-1, [(self.number(1.0), s, self.number(0.0))])]:
                total = sum(p for p, _, _ in outcomes)
                actions[a] = [(p / total, successor, r) for p, successor, r in outcomes]
        self.starts = np.flatnonzero(arrays["start"])
        weights = self.number(arrays["start"][self.starts])
        self.weights = weights / weights.sum()
        self.steps = range(self.horizon or 1)
        # Undiscounted, a residual says nothing of a state at rest, so there the values must be exact.
        self.resting: list[int] = []
        if self.horizon:
            self.duration = self.total([1] * self.horizon)
        else:
            self.duration = self._depth() if self.discount == 1 else 1 / (1 - self.discount)

    def total(self, errors: list[Any]) -> Any:
        """What one error per step of the rule adds up to."""
        if not self.horizon:
            return errors[0] * self.duration
        total = 0
        for error in reversed(errors):
            total = error + self.discount * total
        return total

    def policy(self, step: int, state: int) -> tuple[Any, Any]:
        """The thresholds, as floats, and the action from each on."""
        first, last = self.arrays["policy_rows"][step * self.size + state :][:2]
        return self.arrays["policy_threshold"][first:last], self.arrays["policy_action"][first:last]

    def check_clipping(self, low: Any, high: Any) -> None:
        """Clipping the budget is harmless beyond [low, high] and the range of returns."""
        rewards = [r for actions in self.model for outcomes in actions.values() for _, _, r in outcomes]
        low, high = min(low, 0, -max(rewards) * self.duration), max(high, 0, -min(rewards) * self.duration)
        least, most = self.number(self.arrays["budget_range"])
        if least > low or most < high:
            raise Flaw("the policy clips its budget within the range that matters")

    def _depth(self) -> int:
        following = {s: {o[1] for outcomes in self.model[s].values() for o in outcomes} for s in range(self.size)}
        for s, actions in enumerate(self.model):
            if following[s] == {s} and not any(o[2] for outcomes in actions.values() for o in outcomes):
                following[s] = set()
                self.resting.append(s)
        depth: dict[int, int] = {}
        for s in graphlib.TopologicalSorter(following).static_order():
            depth[s] = max((1 + depth[t] for t in following[s]), default=0)
        return max(depth.values())
