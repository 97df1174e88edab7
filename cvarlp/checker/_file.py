"""A saved file's contents, as floats or as fractions. The checker uses nothing of the solvers'."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from cvarlp.checker._core import Core
from cvarlp.checker._table import Flaw, read_table
from cvarlp.support._jit import kernel

Rule = tuple[Any, Any, Any]  # By step and state, where its entries begin; each entry's threshold, as a float; its pair.


class Saved:
    """A saved model, certificate and policy, in floats or, if `exact`, in fractions.

    All numbers are rewards, and the table is that of the model's core if it has one. State s has the pairs ``pairs[s] :
    pairs[s + 1]``, and pair k the outcomes ``outcomes[k] : outcomes[k + 1]``. `number` converts floats to the type in
    use, and `unit` is the relative error of one operation. `tick` is called now and then, for Ctrl-C.

    For a priced solve, `prices` pairs amounts by outcome with a price, and a `premium` may replace the objective's.
    """

    def __init__(
        self,
        header: Mapping[str, Any],
        arrays: Mapping[str, Any],
        exact: bool,
        tick: Callable[[], None],
        prices: Sequence[tuple[Any, float]] | None = None,
        premium: float | None = None,
    ):
        self.header, self.arrays, self.exact, self.tick = header, arrays, exact, tick
        self.number: Any = np.frompyfunc(Fraction, 1, 1) if exact else lambda x: np.multiply(x, 1.0)
        self.unit: Any = 0 if exact else 2.0**-53
        self.horizon, self.discount = header["horizon"], self.number(header["discount"])
        self.alpha, self.weight = self.number(header["alpha"]), self.number(header["mean_weight"])
        self.premium = self.alpha * self.weight / (1 - self.weight) if self.weight < 1 else 0 * self.weight
        self.prices, self._given_premium = prices, premium
        if premium is not None:
            self.premium = self.number(premium)
        self.budget = self.number(float(arrays["initial_budget"]))
        self.sign = 1 if header["sense"] == "reward" else -1
        self.stated, self.starts = read_table(header, arrays), np.flatnonzero(arrays["start"])
        weights = self.number(arrays["start"][self.starts])
        self.weights = weights / weights.sum()
        self.core = Core(self.stated, arrays["node"], self.starts, tick) if "node" in arrays else None
        self.starts = self.core.node[self.starts] if self.core else self.starts
        self.table = table = self.core.table if self.core else self.stated
        self.size, self.pairs, self.owner, self.outcomes = table.size, table.pairs, table.owner, table.outcomes
        self.successor, self.reward, self.final = table.successor, self.number(table.reward), self.number(table.final)
        self.width, chance = np.diff(self.outcomes), self.number(table.chance)
        self.probability = chance / np.repeat(np.add.reduceat(chance, self.outcomes[:-1]), self.width)
        self.steps, undiscounted = range(self.horizon or 1), self.discount == 1 and not self.horizon
        # Undiscounted, a residual says nothing of a state at rest, so there the values must be exact.
        self.resting: list[int] = np.flatnonzero(table.resting & undiscounted).tolist()
        if undiscounted and table.goal.any() and (table.resting & ~table.goal).any():
            raise Flaw("it takes a dead end for a goal")
        self.endless = undiscounted and "clock_height" in arrays
        self.idle = table.idle & self.endless  # With a discount or a horizon, it can pay to put off a loss.
        if self.horizon:
            self.duration = self.total([1] * self.horizon)
        elif self.endless:
            self.duration = 1  # Errors stay per step, until `most_steps` has counted those.
            self._read_clock()
        else:
            self.duration = self._depth() if undiscounted else 1 / (1 - self.discount)

    @cached_property
    def exactly(self) -> Saved:
        """The same contents in fractions."""
        return Saved(self.header, self.arrays, True, self.tick, self.prices, self._given_premium)

    @cached_property
    def bonus(self) -> tuple[Any, Any]:
        """By pair, minus the mean of its amounts at the `prices` of a priced solve; and a bound on its rounding."""
        prices = self.prices or ()
        bonus, size = self.number(np.zeros((2, len(self.owner))))
        for amounts, price in prices:
            if price:
                amounts = self.core.carried(amounts) if self.core else amounts
                terms = self.probability * self.number(amounts) * self.number(float(price))
                bonus = bonus - np.add.reduceat(terms, self.outcomes[:-1])
                size = size + np.add.reduceat(np.abs(terms), self.outcomes[:-1])
        return bonus, (2 * self.width + len(prices) + 8) * self.unit * size

    @cached_property
    def needless(self) -> Any:
        """By pair, whether it is idle and earns no bonus. Leaving out such steps makes no policy worse."""
        return self.idle & (sum(self.bonus) <= 0)

    def total(self, errors: list[Any]) -> Any:
        """The discounted sum of one error for each step. With no horizon there is one error, made at every step."""
        if not self.horizon:
            return errors[0] * self.duration
        total = 0
        for error in reversed(errors):
            total = error + self.discount * total
        return total

    def most_steps(self, lowest: Any, error: Any = 0, idles: bool = True) -> Any:
        """The most expected steps of a policy whose mean is at least `lowest`, less `error` a step.

        Unless it `idles`, it takes no pair that only stays put at a loss.
        They are infinite if that error outruns the clock. With no clock errors are totals already, so this is 1.
        """
        if not self.endless:
            return 1
        fall = self.fall if idles else self.busy_fall
        if not error < fall:
            return math.inf
        top, rounding = self.at_start(self.height)
        return (np.maximum(top - lowest, 0) + rounding + 8 * self.unit * abs(lowest)) / (fall - error)

    def at_start(self, values: Any) -> tuple[Any, Any]:
        """The mean of values by state, and a bound on its rounding."""
        terms = self.weights * values[self.starts]
        return terms.sum(), (2 * len(terms) + 8) * self.unit * np.abs(terms).sum()

    def mean_backup(self, values: Any) -> tuple[Any, Any]:
        """The mean backup of `values` for each pair, and a bound on its rounding."""
        later = self.discount * values[self.successor]
        q = np.add.reduceat(self.probability * (self.reward + later), self.outcomes[:-1])
        if self.exact:
            return q, 0
        size = np.add.reduceat(self.probability * (np.abs(self.reward) + np.abs(later)), self.outcomes[:-1])
        return q, (2 * self.width + 8) * self.unit * size

    def rule(self, rows: Any, threshold: Any, action: Any) -> Rule:
        """A rule with pairs in place of its actions. Its states are those that the certificate is of."""
        return (
            rows,
            threshold,
            self.table.find_pairs(np.repeat(np.arange(len(rows) - 1) % self.size, np.diff(rows)), action),
        )

    @cached_property
    def policy(self) -> Rule:
        rows, threshold, action = (self.arrays[f"policy_{name}"] for name in ("rows", "threshold", "action"))
        if self.core is None:
            return self.rule(rows, threshold, action)
        pairs = self.stated.find_pairs(np.repeat(np.arange(len(rows) - 1), np.diff(rows)), action)
        return self.core.rule(rows, threshold, pairs)

    def check_clipping(self, low: Any, high: Any) -> None:
        """Require that the budget be clipped only beyond [low, high], and beyond the range of returns if any."""
        steps = 0 if self.endless else self.duration
        low = min(low, -max(self.reward.max(), 0) * steps - max(self.final.max(), 0))
        high = max(high, -min(self.reward.min(), 0) * steps - min(self.final.min(), 0))
        least, most = self.number(self.arrays["budget_range"])
        if least > low or most < high:
            raise Flaw("the policy clips its budget within the range that matters")

    def _read_clock(self) -> None:
        self.height = self.number(self.arrays["clock_height"])
        q, rounding = self.mean_backup(self.height)
        paid, paid_rounding = self.mean_backup(0 * self.height)  # The height cancels in an idle pair.
        falls = np.where(self.idle, -paid - paid_rounding, self.height[self.owner] - q - rounding)
        falls, moving = falls * (1 - 64 * self.unit), ~self.table.resting[self.owner]
        self.fall, self.busy_fall = falls[moving].min(), falls[moving & ~self.idle].min()
        if self.height[self.resting].any() or not 0 < self.fall < math.inf:
            raise Flaw("its clock does not fall at every step")

    def _depth(self) -> int:
        """The most steps that a path takes before it comes to rest."""
        entering = self.table.graph(~self.table.resting[self.owner]).T.tocsr()
        depth = _longest_path(entering.indptr.astype(np.int64), entering.indices.astype(np.int64))
        if depth < 0:
            raise Flaw("it has loops, but neither a discount nor a clock")
        return depth


@kernel
def _longest_path(first: Any, source: Any) -> int:
    """The most edges on a path, or -1 if there is a loop. Edges into s are ``source[first[s] : first[s + 1]]``."""
    size = len(first) - 1
    waiting, depth, ready = np.zeros(size, np.int64), np.zeros(size, np.int64), np.empty(size, np.int64)
    for s in source:
        waiting[s] += 1
    count = done = longest = 0
    for s in range(size):
        if waiting[s] == 0:
            ready[count], count = s, count + 1
    while done < count:
        state, done = ready[done], done + 1
        longest = max(longest, depth[state])
        for edge in range(first[state], first[state + 1]):
            s = source[edge]
            depth[s], waiting[s] = max(depth[s], depth[state] + 1), waiting[s] - 1
            if waiting[s] == 0:
                ready[count], count = s, count + 1
    return longest if count == size else -1


def check_offsets(name: str, stored: tuple[Any, Any], derived: tuple[Any, Any]) -> None:
    """Require the stored errors to cover the derived ones. A loaded solution uses them at other alphas."""
    if not (float(stored[0]) <= derived[0] and derived[1] <= float(stored[1])):
        raise Flaw(f"its {name} values are further off than it says")
