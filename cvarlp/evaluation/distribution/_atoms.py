"""The distribution of the return, from the paths at which a walk stopped."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvarlp.evaluation.distribution._closing import CHANCE
from cvarlp.evaluation.distribution._ending import Remainder
from cvarlp.evaluation.distribution._walk import ENDED
from cvarlp.model._model import Model
from cvarlp.model._totals import in_units, unit_of
from cvarlp.support._rounding import DRIFT, SAME_REWARD, SAME_TOTAL, UNDERFLOW, allowance
from cvarlp.support._types import Flags, Floats, Records

Interval = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Atoms:
    """Paths with their `mass`, which is right to a relative `error`. Each has a mean return in [low, high].

    Its return lies in [floor, ceiling]; in a common unit, both are the total as it would be typed. Its mean shortfall
    from any level is no worse than that of `base`, but for a `debt` in all. Those that have not `ended` were left.
    The `likely` mean takes those to go on as an episode does from the start.
    """

    mass: Floats
    error: float
    low: Floats
    high: Floats
    floor: Floats
    ceiling: Floats
    base: Floats
    debt: float
    ended: Flags
    likely: float

    @staticmethod
    def of(model: Model, stops: Records, left: Remainder, error: float) -> Atoms:
        weight, ended = model.discount ** stops["step"].astype(float), stops["fate"] == ENDED
        paid = weight * (0.0 if model.final is None else model.final[stops["state"]]) * ended
        loss, gain = weight * left.loss * ~ended, weight * left.gain * ~ended
        least, most = stops["least"] + paid, stops["most"] + paid
        rounding = DRIFT * (np.abs(most) + np.abs(paid) + loss + gain) * ((paid != 0) | ~ended)
        least, most = least - rounding, most + rounding
        floor, ceiling = low, high = least - loss, most + gain
        if not left.sure:
            floor, ceiling = np.where(loss > 0, -np.inf, least), np.where(gain > 0, np.inf, most)
        if unit := unit_of(model):
            typed, clear = in_units(np.rint((low + high) / 2 / float(unit)), unit), high - low < float(unit) / 2
            floor, ceiling = np.where(ended & clear, typed, floor), np.where(ended & clear, typed, ceiling)
        debt = 0.0 if left.sure else float(stops["mass"] @ loss)
        error += allowance(len(stops), 1.0)
        mass, base = stops["mass"].copy(), low if left.sure else least
        likely = float(mass @ (least + most)) / 2 / max(1 - float(mass @ (weight * ~ended)), 0.5)
        return Atoms(mass, error, low, high, floor, ceiling, base, debt, ended, likely)

    @property
    def unfinished(self) -> float:
        """The chance of the paths that were left."""
        return float(self.mass[~self.ended].sum())

    def part(self, kind: int, level: float) -> Interval:
        """Bounds on these paths' part of a chance or a shortfall, as `kind` says."""
        if kind == CHANCE:
            return self.chance(level, whole=False)
        low, high = np.minimum(self.base - level, 0.0), np.minimum(self.high - level, 0.0)
        error = self.error * float(self.mass @ np.maximum(-low, -high)) + UNDERFLOW
        return float(self.mass @ low) - error - self.debt * (1 + self.error), float(self.mass @ high) + error

    def chance(self, level: float, *, whole: bool = True) -> Interval:
        """``P(R < level)``. A path that ends at the level but for rounding meets it, if that rounding is slight."""
        under = self.ceiling < level - SAME_REWARD * abs(level)
        perhaps = under | (self.floor < level - SAME_TOTAL * abs(level) * self.ended)
        lower = 1.0 if whole and under.all() else float(self.mass[under].sum()) * (1 - self.error)
        return lower, min(float(self.mass[perhaps].sum()) * (1 + self.error) + UNDERFLOW * bool(perhaps.any()), 1.0)

    def quantile(self, alpha: float) -> Interval:
        """The greatest v with ``P(R < v) < alpha``. A chance that is alpha but for rounding counts as equal to it."""
        if alpha == 1:
            return float(self.floor.max()), float(self.ceiling.max())
        lower, upper = (
            float(ends[np.searchsorted(through[:-1], alpha * (1 - self.error))])
            for ends, through in (_ordered(self.floor, self.mass), _ordered(self.ceiling, self.mass))
        )
        return lower, upper

    def tail_mean(self, alpha: float) -> Interval:
        """The CVaR: the greatest ``v + E min(0, R - v) / alpha``, which is at an atom.

        By Jensen's inequality it is at most that of the paths' mean returns.
        """
        if alpha == 0:
            return float(np.minimum(self.floor, self.low).min()), float(self.high.min())
        if alpha == 1:
            centre = float(self.mass @ self.high)
            size = float(self.mass @ np.maximum(self.high - centre, centre - self.low))
            error = self.error * size + allowance(0, abs(centre)) + UNDERFLOW * float(np.ptp(self.high))
            lower, upper = (centre + float(self.mass @ (ends - centre)) for ends in (self.low, self.high))
            return lower - error, upper + error
        ends = []
        for side, (levels, short) in zip((-1, 1), self._shortfalls, strict=True):
            short = (short + self.debt * (side < 0)) * (1 - side * self.error) - side * UNDERFLOW * (levels - levels[0])
            ends.append(float((levels - short / alpha + side * allowance(0, np.abs(levels) + short / alpha)).max()))
        return ends[0], ends[1]

    @cached_property
    def _shortfalls(self) -> list[tuple[Floats, Floats]]:
        """For each side, the atoms in order, and the mean shortfall from each."""
        sides = _ordered(self.base, self.mass), _ordered(self.high, self.mass)
        return [(levels, np.append(0.0, np.cumsum(through[:-1] * np.diff(levels)))) for levels, through in sides]


def _ordered(totals: Floats, mass: Floats) -> tuple[Floats, Floats]:
    order = np.argsort(totals, kind="stable")
    return totals[order], np.cumsum(mass[order])


def meet(*brackets: Interval) -> Interval:
    """What several brackets on one figure say together. Where they differ by rounding alone, the first one holds."""
    lower, upper = -math.inf, math.inf
    for low, high in brackets:
        lower, upper = min(max(lower, low), upper), max(min(upper, high), lower)
    return lower, upper
