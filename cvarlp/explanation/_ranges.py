"""Where each entry of a policy applies: as budgets, as totals so far, and in words."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.explanation._usage import WalkResult
from cvarlp.model._model import Model
from cvarlp.model._table import owners
from cvarlp.support._digits import Digits
from cvarlp.support._types import Flags, Floats, Ints

_NOISE = 1e-9  # Of the largest total. Rounding may set the budget this far from the total.
_DECIMALS = 4  # Rewards with no more than these give totals that can be listed exactly.
_MOST_DIGITS = 13  # Beyond the usual four.
_SAMPLED = 1e-3  # Of the range that a sample met: how far off a printed threshold may be.
_OPEN = -math.inf, math.inf


class Ranges(NamedTuple):
    """The range in which each entry of a policy applies.

    `budgets` and `totals` have a row (from, to) for each entry, in rewards. Only `from` is included. An end is
    `crossed` if the same state was also met beyond it.

    The rest is for printing. Every total has at most so many `decimals`, unless that is None. An end may be printed as
    any number in its `room`, which runs between the nearest values that were met on its two sides, or as one within
    `slack` of it. `noise` is the most that rounding may have moved a total.
    """

    budgets: Floats
    totals: Floats | None
    crossed: Flags
    room: Floats
    slack: float
    decimals: int | None
    noise: float
    sign: float

    @staticmethod
    def of(model: Model, plan: Plan, found: WalkResult) -> Ranges:
        """The ranges of a plan's entries.

        There are no totals if the step is not known, or if on some path the budget did not follow the total.
        """
        begins = np.append(True, plan.threshold[1:] != plan.threshold[:-1])
        begins[plan.rows[:-1]] = True
        first, draw = np.flatnonzero(begins), np.cumsum(begins) - 1
        row, low = owners(plan.rows)[first], plan.threshold[first]
        least, greatest = _met(found.usage.totals, first)
        met = np.flatnonzero(least <= greatest)
        crossed = np.zeros((len(first), 2), bool)
        crossed[met[1:], 0] = crossed[met[:-1], 1] = np.diff(row[met]) == 0
        noise = _NOISE * (np.abs([plan.budget, *(np.abs(e[met]).max(initial=0) for e in (least, greatest))]).max() or 1)
        totals = decimals = None
        if model.discount == 1 or plan.stride or model.folded:
            ends, real = low.copy(), np.isfinite(low)
            step = row // model.size if model.step_of is None else model.step_of[row]
            ends[real] = low[real] * model.discount ** step[real] - plan.budget
            totals = _as_totals(ends, least, greatest, noise)
        if totals is not None and model.discount == 1:
            decimals = _decimals(model.table.reward, noise)
        by_entry = None if totals is None else _spans(totals)[draw]
        if totals is None:
            least, greatest = _met(found.usage.budgets, first)
        room = np.tile([-np.inf, np.inf], (len(first), 2, 1))
        room[met[1:], 0] = room[met[:-1], 1] = np.column_stack([greatest[met[:-1]], least[met[1:]]])
        # A sample leaves gaps between totals that are not real, and too narrow to print.
        slack = _SAMPLED * float(np.ptp([*least[met], *greatest[met]])) if found.episodes and len(met) else 0.0
        return Ranges(_spans(low)[draw], by_entry, crossed[draw], room[draw], slack, decimals, noise, model.sign)

    def title(self, payoff: str) -> str:
        """What the ranges are of, given the word for what is totalled."""
        return "budget" if self.totals is None else f"{payoff} so far"

    def shown(self, entries: Ints) -> Floats:
        """The entries' ends that are crossed. Where totals have `decimals`, they are the first and the last total."""
        ends = np.where(self.crossed[entries], (self.budgets if self.totals is None else self.totals)[entries], _OPEN)
        if self.decimals is None:
            return ends
        return (np.ceil((ends - self.noise / 2) * 10**self.decimals) - [0, 1]) / 10**self.decimals

    def in_words(self, entries: Ints) -> list[str]:
        """The entries' ranges as text. Ends that are not crossed are left out."""
        ends, below, above = self.shown(entries), "under {}", "over {}"
        if self.decimals is not None:
            below, above = "{} or less", "{} or more"
            digits = Digits(self.decimals)
        else:
            digits, width = Digits.for_values(ends.ravel().tolist(), 4), np.diff(ends).min(initial=np.inf)
            if self.noise < width < np.inf and not digits.exponent:
                digits = Digits(max(digits.decimals, -math.floor(math.log10(width))))
            ends, digits = self._separating(ends, self.room[entries], digits)
        if self.totals is not None and self.sign < 0:
            ends = -ends[:, ::-1]
        words = []
        for low, high in ends.tolist():
            start, end = map(digits._replace(separator=",").nearest, (low, high))
            if low == -math.inf:
                words.append("any" if high == math.inf else below.format(end))
            elif high == math.inf:
                words.append(above.format(start))
            else:
                words.append(start if start == end else f"{start} to {end}")
        return words

    def _separating(self, ends: Floats, room: Floats, digits: Digits) -> tuple[Floats, Digits]:
        """The ends, rounded to the fewest digits at which each still tells apart the values on its two sides."""
        real, rounded = np.isfinite(ends), ends.copy()
        own, (below, above) = ends[real], room[real].T
        for more in range(_MOST_DIGITS):
            finer = digits._replace(decimals=digits.decimals + more)
            ways = np.array(
                [[float(way(end)) for end in own.tolist()] for way in (finer.nearest, finer.up, finer.down)]
            )
            good = ((below < ways) & (ways <= above + self.noise / 1000)) | (np.abs(ways - own) <= self.slack)
            if good.any(axis=0).all():
                break
        rounded[real] = ways[good.argmax(axis=0), np.arange(len(own))]
        return rounded, finer


def _met(ends: Floats, first: Ints) -> tuple[Floats, Floats]:
    """The least and greatest value that each random draw met, from those of its entries."""
    return np.minimum.reduceat(ends[0], first), np.maximum.reduceat(ends[1], first)


def _as_totals(ends: Floats, least: Floats, greatest: Floats, noise: float) -> Floats | None:
    """The thresholds as totals, without rounding noise; None if clipping or a grid has made them untrue."""
    near = np.abs(ends) < 1e12 * noise
    ends[near] = ends[near].round(min(2 - math.ceil(math.log10(noise)), 200))
    if (least < ends - noise).any() or (greatest > _spans(ends)[:, 1] + noise).any():
        return None
    # A total that lies on a threshold goes to the side that the policy took it to.
    before = np.append(-np.inf, greatest[:-1])
    moved = np.where((before > ends - noise) & (ends > -np.inf), np.maximum(ends, before + noise), ends)
    return np.minimum(moved, least)


def _decimals(rewards: Floats, noise: float) -> int | None:
    """The fewest decimals that spell every reward, or None if it takes too many."""
    for decimals in range(_DECIMALS + 1):
        if noise < 0.1 ** (decimals + 1) and np.abs(rewards - rewards.round(decimals)).max() <= 1e-4 * noise:
            return decimals
    return None


def _spans(low: Floats) -> Floats:
    """The ranges that begin at `low`. Each ends where the next begins, and a row's first begins at -inf."""
    following = np.append(low[1:], -np.inf)
    return np.column_stack([low, np.where(following == -np.inf, np.inf, following)])
