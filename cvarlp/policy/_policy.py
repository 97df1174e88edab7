"""The policy that every solver returns: a table from (step, state, budget) to an action."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._labels import find
from cvarlp.model._mdp import MDP, model_of, state_index, token_of
from cvarlp.model._table import NO_ACTION, owners
from cvarlp.policy._budget import advance
from cvarlp.policy._controller import Controller
from cvarlp.policy._folding import unfolded
from cvarlp.support import _arguments
from cvarlp.support._csv import cell, write_rows
from cvarlp.support._errors import ModelError
from cvarlp.support._files import replacing
from cvarlp.support._types import File, Label


class Naming(NamedTuple):
    """The user's terms for a controller's states, actions and rewards."""

    states: dict[Label, int]
    actions: tuple[Label, ...]
    sign: float


class Proved(NamedTuple):
    """What its solve proved of a policy: in rewards, its CVaR at `alpha` lies in [lower, upper]."""

    alpha: float
    lower: float
    upper: float


class PolicyRow(NamedTuple):
    """One line of `Policy.table`. It holds for ``budget_from <= budget < budget_to``."""

    step: int | None
    state: Label
    budget_from: float
    budget_to: float
    action: Label
    probability: float


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A policy that remembers its history through one number, the budget.

    The policy holds no state of its own, so one object can drive many episodes at once.

    Attributes
    ----------
    initial_budget : float
        The budget at the start of an episode. For rewards it is minus the return that the policy
        tries not to fall below; for costs it is the total cost that it tries not to exceed.

    Examples
    --------
    >>> import cvarlp
    >>> policy = cvarlp.solve(cvarlp.gallery.crater(), alpha=0.05).policy
    >>> budget = policy.initial_budget
    >>> policy.action(15, budget)
    'up'
    >>> budget = policy.next_budget(budget, -1.0)
    """

    _controller: Controller
    _naming: Naming
    _proved: tuple[object, Proved] | None = None  # After the token of the model on which it holds.

    @property
    def initial_budget(self) -> float:
        return float(self._controller.budget) + 0.0

    def action(
        self, state: Label, budget: float, step: int | None = None, *, rng: np.random.Generator | None = None
    ) -> Label:
        """The action to take, or None in a terminal state, or at a step for which the model gives the state none.

        Parameters
        ----------
        state : label
            One of the model's states.
        budget : float
            The budget now: `initial_budget` at first, and then what `next_budget` gives.
        step : int, optional
            Which decision this is, counted from 0. It is required under a horizon.
        rng : numpy.random.Generator, optional
            For a randomised policy. Without one, its draws are not repeatable.
        """
        entries = self._entries(state, budget, step)
        if len(entries) == 1:
            return self._label(entries[0])
        chances = self._controller.rule.probability[entries.start : entries.stop]
        return self._label(np.random.default_rng(rng).choice(entries, p=chances))

    def probabilities(self, state: Label, budget: float, step: int | None = None) -> dict[Label, float]:
        """The chance of each action that the policy may take; empty in a terminal state.

        Parameters
        ----------
        state : label
            One of the model's states.
        budget : float
            The budget now: `initial_budget` at first, and then what `next_budget` gives.
        step : int, optional
            Which decision this is, counted from 0. It is required under a horizon.
        """
        entries = [e for e in self._entries(state, budget, step) if self._controller.rule.action[e] != NO_ACTION]
        return {self._label(e): float(self._controller.rule.probability[e]) for e in entries}

    def next_budget(self, budget: float, reward: float) -> float:
        """The budget after a step that paid `reward`, or that cost it in a model of costs.

        Parameters
        ----------
        budget : float
            The budget before the step.
        reward : float
            The step's reward or cost, as the model states it.
        """
        return advance(
            self._controller.tracker, _finite("budget", budget), self._naming.sign * _finite("reward", reward)
        )

    def table(self) -> list[PolicyRow]:
        """The whole policy as rows of (step, state, budget_from, budget_to, action, probability)."""
        rule, states = self._controller.rule, list(self._naming.states)
        rows = []
        for entry, row in enumerate(owners(rule.rows).tolist()):
            if rule.action[entry] != NO_ACTION:
                low, end = float(rule.threshold[entry]), rule.rows[row + 1]
                following = bisect_right(rule.threshold, low, entry, end)
                high = float(rule.threshold[following]) if following < end else math.inf
                step, state = divmod(row, len(states))
                when = None if self._controller.horizon is None else step
                chance = float(rule.probability[entry])
                rows.append(PolicyRow(when, states[state], low, high, self._label(entry), chance))
        return rows

    def to_csv(self, path: File) -> None:
        """Write `table` as CSV, with four more columns that say where the budget starts and how it is kept.

        They are `initial_budget`, `budget_min`, `budget_max` and, for a grid, `budget_step`, and are the same in
        every row. Labels that a spreadsheet could misread get a leading apostrophe.

        Parameters
        ----------
        path : file name
            Where to write.
        """
        with replacing(path) as stream:
            write_rows(stream, written_table(self, cell))

    def __repr__(self) -> str:
        return f"<Policy: initial_budget={self.initial_budget:.6g}, {len(self._controller.rule.action):,} table rows>"

    def _label(self, entry: int) -> Label:
        action = self._controller.rule.action[entry]
        return None if action == NO_ACTION else self._naming.actions[action]

    def _entries(self, state: Label, budget: float, step: int | None) -> range:
        """The rule's entries that apply. Several are the choices of one random draw."""
        row = find("state", state, self._naming.states)
        if self._controller.horizon is not None:
            if step is None:
                raise ModelError("under a finite horizon the policy needs step=, counted from 0")
            row += len(self._naming.states) * _arguments.whole("step", step, 0, self._controller.horizon - 1)
        rule = self._controller.rule
        first, last, threshold = rule.rows[row], rule.rows[row + 1], rule.threshold
        last = bisect_right(threshold, _finite("budget", budget), first, last)
        return range(bisect_left(threshold, threshold[last - 1], first, last), last)


def policy_for(mdp: MDP, controller: Controller, proved: Proved | None = None) -> Policy:
    """The policy that gives a controller the labels of a model."""
    naming = Naming(state_index(mdp), mdp.actions, model_of(mdp).sign)
    return Policy(unfolded(mdp, controller), naming, proved and (token_of(mdp), proved))


def proved_of(mdp: MDP, policy: object) -> Proved | None:
    """What is proved of a policy, if it was solved for on this very model."""
    known = policy._proved if isinstance(policy, Policy) else None
    return known[1] if known and known[0] is token_of(mdp) else None


def parts_of(policy: Policy) -> tuple[Controller, Naming]:
    """The controller inside a policy, and its labels."""
    return policy._controller, policy._naming


def written_table(policy: Policy, write_label: Callable[[Label], Any]) -> Iterator[list[Any]]:
    """The header and the rows of a policy's file."""
    tracker = policy._controller.tracker
    budgets = {
        "initial_budget": policy.initial_budget,
        "budget_min": tracker.low + 0.0,
        "budget_max": tracker.high + 0.0,
        "budget_step": tracker.grid.step if tracker.grid.top else "",
    }
    same = [_bounded(value) for value in budgets.values()]
    yield [*PolicyRow._fields, *budgets]
    for row in policy.table():
        yield [*map(_bounded, row._replace(state=write_label(row.state), action=write_label(row.action))), *same]


def _bounded(value: Any) -> Any:
    """A value with a huge number in place of infinity, since spreadsheets take -inf for a formula."""
    return math.copysign(1e300, value) if isinstance(value, float) and math.isinf(value) else value


def _finite(name: str, value: float) -> float:
    return value if type(value) is float and math.isfinite(value) else _arguments.number(name, value)
