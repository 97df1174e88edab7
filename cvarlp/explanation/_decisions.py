"""The rows of a policy that the start reaches, the likeliest first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cvarlp.evaluation._given_policy import in_labels, plan_for
from cvarlp.evaluation._missing import model_to_play
from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.explanation._ranges import Ranges
from cvarlp.explanation._usage import MAX_EPISODES, WalkResult, usage_of
from cvarlp.model._mdp import MDP, model_of, places_of
from cvarlp.model._table import NO_ACTION
from cvarlp.support import _arguments
from cvarlp.support._arguments import printable
from cvarlp.support._digits import Digits, table
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints, Label

_PRINTED = 20


class Decision(NamedTuple):
    """One row of `decisions`.

    It holds for ``budget_from <= budget < budget_to``. Where the step is known, that is the same as a total so far
    between `total_from` and `total_to`, of which the worse end is included; elsewhere these two are None.
    `probability` is the chance of the action within the row, and `frequency` its mean uses in an episode.
    """

    step: int | None
    state: Label
    total_from: float | None
    total_to: float | None
    action: Label
    probability: float
    frequency: float
    budget_from: float
    budget_to: float


@dataclass(frozen=True, eq=False, repr=False)
class Decisions(Sequence[Decision]):
    """A sequence of rows, which prints as a table. A slice prints in full.

    Attributes
    ----------
    episodes : int or None
        The size of the sample that the frequencies come from, or None if they are exact.
    unfinished : float
        The share of episodes that would not end, and were cut.
    """

    episodes: int | None
    unfinished: float
    _listing: Listing
    _order: Ints
    _printed: int = _PRINTED

    @property
    def sampled(self) -> bool:
        """Whether the frequencies are estimates, in which case rare rows may be missing."""
        return self.episodes is not None

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return replace(self, _order=self._order[index], _printed=len(self))
        return next(self._listing.rows(self._order[[index]]))

    def __iter__(self) -> Iterator[Decision]:
        return self._listing.rows(self._order)

    def __repr__(self) -> str:
        shown, listing = self._order[: self._printed], self._listing
        columns = listing.in_words(shown) | {
            "frequency": listing.frequencies_in_words(listing.walk.usage.frequency[shown])
        }
        lines = table(list(columns), zip(*columns.values(), strict=True), range(len(columns) - 1))
        more = [f"... and {len(self) - len(shown):,} more rows"] if len(self) > len(shown) else []
        return "\n".join([lines, *more, "", *listing.notes()])


@dataclass(frozen=True, eq=False)
class Listing:
    """A plan, how often each of its entries is used, and where each applies.

    An entry is one action in one place, over a range of budgets. The methods put entries in the user's terms.
    """

    mdp: MDP
    plan: Plan
    walk: WalkResult
    ranges: Ranges

    @staticmethod
    def of(mdp: MDP, policy: Any, rival: Plan | None, episodes: int | None, seed: int | None, task: Task) -> Listing:
        """The listing of a policy. With a `rival`, it also counts the uses in which that plan would act otherwise."""
        rng, plan, model = _arguments.generator(seed), plan_for(mdp, policy), model_to_play(model_of(mdp), policy)[0]
        with task:
            with in_labels(mdp), task.guard():
                found = usage_of(model, plan, rival or plan, episodes, rng, task)
            task.finish(None)
        return Listing(mdp, plan, found, Ranges.of(model_of(mdp), plan, found))

    def ranked(self, weights: Floats) -> Ints:
        """The entries that have a weight and an action, the heaviest first. Rounding does not break ties."""
        entries = np.flatnonzero(weights)
        entries = entries[model_of(self.mdp).table.action[self.plan.pair[entries]] != NO_ACTION]
        return entries[np.argsort(-np.log(weights[entries]).round(9), kind="stable")]

    @property
    def has_steps(self) -> bool:
        return bool(self.plan.stride or self.mdp.by_step)

    def places(self, entries: Ints) -> tuple[Ints, Ints]:
        """Each entry's step, which is 0 if the plan has none, and its state among the user's."""
        step, state = np.divmod(np.searchsorted(self.plan.rows, entries, "right") - 1, model_of(self.mdp).size)
        if self.mdp.by_step:
            step, state = (column[state] for column in places_of(self.mdp))
        return step, state

    def rows(self, entries: Ints) -> Iterator[Decision]:
        mdp, ranges, nothing = self.mdp, self.ranges, [None] * len(entries)
        step, state = self.places(entries)
        totals = None if ranges.totals is None else np.sort(ranges.sign * ranges.totals[entries]) + 0.0
        return map(
            Decision,
            step.tolist() if self.has_steps else nothing,
            map(mdp.states.__getitem__, state.tolist()),
            *([nothing] * 2 if totals is None else totals.T.tolist()),
            map(mdp.actions.__getitem__, model_of(mdp).table.action[self.plan.pair[entries]].tolist()),
            self.plan.probability[entries].tolist(),
            self.walk.usage.frequency[entries].tolist(),
            *ranges.budgets[entries].T.tolist(),
        )

    def in_words(self, entries: Ints) -> dict[str, list[str]]:
        """The entries as columns of text, by title. A column that would say nothing is left out."""
        rows, ranges = list(self.rows(entries)), self.ranges
        columns = {"step": [str(row.step) for row in rows]} if self.has_steps else {}
        columns["state"] = [printable(row.state) for row in rows]
        if ranges.crossed[entries].any():
            columns[ranges.title(self.mdp.sense)] = ranges.in_words(entries)
        chances = [f" (with chance {row.probability:.3g})" if row.probability < 1 else "" for row in rows]
        return columns | {"action": [printable(row.action) + told for row, told in zip(rows, chances, strict=True)]}

    def frequencies_in_words(self, frequencies: Floats) -> list[str]:
        """Frequencies as text. A sample gets no more decimals than it can tell."""
        decimals = max(Digits.for_values(frequencies[:1].tolist(), 3).decimals, 3)
        digits = Digits(min(decimals, len(str(self.walk.episodes or 10**9)) - 1))
        least = 10.0**-digits.decimals
        return [digits.nearest(f) if f >= least / 2 else f"<{digits.nearest(least)}" for f in frequencies.tolist()]

    def notes(self) -> list[str]:
        """The lines under a printed table, which say how to read it."""
        mdp, found = self.mdp, self.walk
        discounted = ", with later steps discounted" if mdp.horizon is None and mdp.discount < 1 else ""
        notes = [f"Frequency is the mean number of times in an episode{discounted}."]
        if found.episodes is None:
            notes.append("It is exact: every path was followed.")
        else:
            notes.append(f"It is sampled from {found.episodes:,} episodes, so rare rows may be missing.")
        if found.unfinished:
            notes.append(
                f"{100 * found.unfinished:.3g}% of episodes had not ended after {found.steps:,} steps, and were cut."
            )
        if np.isfinite(self.ranges.budgets[found.usage.frequency > 0]).any():
            episode = "sampled episode" if found.episodes else "episode"
            notes.append(f"Thresholds that no {episode} crosses are not shown.")
        if self.ranges.crossed.any() and self.ranges.totals is None:
            notes.append(self.budget_in_words())
        elif self.ranges.crossed.any() and mdp.discount < 1:
            notes.append(f"The {mdp.sense} so far is discounted to step 0.")
        return notes

    def budget_in_words(self) -> str:
        """The sentences that say what the budget is, where it starts and how it moves."""
        tracker = self.plan.tracker
        moves = ["add the reward" if self.ranges.sign > 0 else "subtract the cost"]
        if tracker.grid.discount < 1:
            moves.append(f"divide by {tracker.grid.discount:.12g}")
        if tracker.grid.top:
            moves.append("round down to the grid")
        if tracker.grid.discount == 1 or tracker.grid.top:
            moves += [f"keep it between {tracker.low + 0.0:,.6g} and {tracker.high + 0.0:,.6g}"]
        start = float(f"{self.plan.budget:.6g}") + 0.0
        meaning = "minus the reward that is still needed" if self.ranges.sign > 0 else "the cost that is still allowed"
        meaning = f"The budget is {meaning} to stay out of the worst cases."
        return f"{meaning} It starts at {start:,.15g}. After each step, {', then '.join(moves)}."


def listing_for(mdp: MDP, policy: Any, progress: bool, episodes: int | None = None, seed: int | None = 0) -> Listing:
    """The listing of one policy, with no rival."""
    return Listing.of(mdp, policy, None, episodes, seed, Task(progress=progress))


def decisions(
    mdp: MDP, policy: Any, *, episodes: int | None = None, seed: int | None = 0, progress: bool = False
) -> Decisions:
    """The rows of a policy that the start reaches, the likeliest first.

    Print the result, or pass it to ``pandas.DataFrame``. Under a horizon or with discount 1, thresholds are given as
    the total so far. Frequencies are exact where the paths are few enough to follow, and sampled otherwise.

    Parameters
    ----------
    mdp : MDP
        The model to play the policy on.
    policy : Policy, dict or list of dicts
        A policy from cvarlp, ``{state: action}``, ``{state: {action: probability}}``, or one such dict per step.
    episodes : int, optional
        The size of the sample, if one is needed. At most 1,000,000; by default 1,000 to 100,000.
    seed : int or None
        For the sample. With None, each call draws another.
    progress : bool
        Show the time taken, if standard error is a terminal.

    Examples
    --------
    >>> import cvarlp
    >>> shop = cvarlp.gallery.inventory()
    >>> rows = cvarlp.decisions(shop, cvarlp.solve(shop, alpha=0.3).policy)
    >>> rows[0].step, rows[0].state, rows[0].frequency, rows.sampled
    (0, 0, 1.0, False)
    """
    episodes = None if episodes is None else _arguments.whole("episodes", episodes, 1, MAX_EPISODES)
    listing = listing_for(mdp, policy, progress, episodes, seed)
    found = listing.walk
    return Decisions(found.episodes, found.unfinished, listing, listing.ranked(found.usage.frequency))
