"""How far saved curves are from their backups: which residuals count, and what they add up to over the steps."""

import math
import sys
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from cvarlp.checker._exact_residual import Term, exact_greatest
from cvarlp.checker._file import Rule
from cvarlp.checker._float_residual import Backups, Comparisons, flat_tails, float_greatest
from cvarlp.checker._lasting import discounted_steps
from cvarlp.checker._measured_curves import MeasuredCurves, measured
from cvarlp.checker._saved_curves import SavedCurves
from cvarlp.checker._table import Flaw
from cvarlp.support._rounding import OUTWARD

_BATCH = 4096  # Residuals between looks at Ctrl-C.
_HARMLESS = 0.1  # The share of a step's stored error under which a residual is not worth knowing more closely.
_FOR_ROUNDING = 0.8  # The share of it that the residuals' rounding may take. The rest is for the bracket's ends.
_CONVERTED = 1024  # Curves that are kept in fractions.


class _Stage(NamedTuple):
    """A part of a step: its backups, and by backup a bound on what they leave out."""

    backups: Backups
    omitted: Any


class Residuals:
    """The residuals ``Tu - u`` of one side's curves. The upper side's are of every action, and the lower's of a rule.

    If pairs share sums, a step has two stages: from a state to its pair's sum, and from there to the next states. Each
    sum has the outcomes of one pair, which represents the others. `lists` holds those pairs, and `list_of` has each
    pair's place among them.
    """

    def __init__(self, curves: SavedCurves) -> None:
        self.curves, self.saved, self.sign = curves, curves.saved, curves.sign
        self.representatives = self.saved.arrays.get("curve_leaders", np.empty(0, int))
        self.lists, self.list_of = np.unique(self.representatives, return_inverse=True)
        self.per_step = self.saved.size + len(self.lists)
        self._curve = lru_cache(_CONVERTED)(self._listed_curve)

    @cached_property
    def _lasting(self) -> Any:
        """What an outward residual of 1 at each step adds up to.

        Where the curves at rest are exact, it counts only until the episode ends.
        """
        saved, resting = self.saved, self.saved.table.resting
        paid_at_rest = any(part[resting[saved.owner]].any() for part in saved.bonus)
        if saved.horizon or saved.discount == 1 or paid_at_rest or not self.curves.are_utility(np.flatnonzero(resting)):
            return saved.duration
        return min(saved.duration, saved.number(discounted_steps(saved.table, saved.header["discount"], saved.tick)))

    def total(self, rule: Rule | None = None) -> Any:
        """What the residuals of all steps add up to; with a clock, the residual of one step."""
        residuals = [self._at_step(step, rule) for step in self.saved.steps]
        if self.saved.horizon or self.sign * residuals[0] <= 0:
            return self.saved.total(residuals)
        return residuals[0] * self._lasting

    def _at_step(self, step: int, rule: Rule | None) -> Any:
        """The greatest ``Tu - u`` of the upper side at one step, or the least under the rule of the lower."""
        work = self._comparisons(step, rule)
        if self.saved.exact:
            worst = [self.in_fractions(step, stage, comparisons) for stage, comparisons in enumerate(work)]
        else:
            worst = self._in_floats(step, work)
        if self.saved.resting:
            # Undiscounted paths differ in length, so a residual on the safe side cannot be counted on.
            return self.sign * sum(max(stage.max(), 0) for stage in worst)
        return self.sign * sum(stage.max() for stage in worst)

    def _comparisons(self, step: int, rule: Rule | None) -> list[Comparisons]:
        """By stage, the residuals that count: of every pair, or of those that the rule takes."""
        if rule is None:
            pairs = np.flatnonzero(~self.saved.needless)
            states = _everywhere(pairs, self.saved.owner[pairs])
        else:
            states = self._entries(step, rule)
        if not len(self.lists):
            return [states]
        used = np.flatnonzero(np.bincount(self.list_of[states.backup]))
        return [states, _everywhere(self.lists[used], self.saved.size + used)]

    def _entries(self, step: int, rule: Rule) -> Comparisons:
        """Each entry of a rule, on the closed stretch of budgets where it holds, or of the integers in that."""
        rows, thresholds, pairs = rule
        entries = slice(rows[step * self.saved.size], rows[(step + 1) * self.saved.size])
        low = thresholds[entries]
        high = np.append(np.where(low[1:] > -np.inf, low[1:], np.inf), np.inf)
        if self.curves.whole:
            # A budget that was clipped stays this far from an integer.
            clips = self.saved.arrays["budget_range"]
            off = np.abs(clips - np.rint(clips)).max()
            low, high = np.ceil(low - off), np.ceil(high + off) - 1
        taken = (low <= high) & (low < np.inf)
        return Comparisons(pairs[entries][taken], self.saved.owner[pairs[entries][taken]], low[taken], high[taken])

    @cached_property
    def _stages(self) -> list[_Stage]:
        """The stages of any step. Their curves are numbered from the step's first."""
        saved, count = self.saved, len(self.saved.owner)
        successor = saved.successor + (self.per_step if saved.horizon else 0)
        (bonus, rounding), nothing = saved.bonus, saved.number(np.zeros(count))
        columns = saved.outcomes, successor, saved.probability, saved.reward, saved.discount, saved.premium
        if not len(self.lists):
            return [_Stage(Backups(*columns, bonus), rounding)]
        shift, omitted = self._differences()
        certain, undiscounted = saved.number(np.ones(count)), saved.number(1.0)
        sums = Backups(
            np.arange(count + 1), saved.size + self.list_of, certain, shift, undiscounted, saved.premium, bonus
        )
        return [_Stage(sums, omitted + rounding), _Stage(Backups(*columns, nothing), nothing)]

    def _differences(self) -> tuple[Any, Any]:
        """By pair, the constant by which its rewards exceed its representative's, and the most that the rest adds."""
        saved, count = self.saved, np.diff(self.saved.outcomes)
        if (count != count[self.representatives]).any():
            raise Flaw("a pair does not have the outcomes of the one that it shares a sum with")
        twin = np.arange(count.sum()) + np.repeat(saved.outcomes[self.representatives] - saved.outcomes[:-1], count)
        if (saved.successor != saved.successor[twin]).any() or (saved.probability != saved.probability[twin]).any():
            raise Flaw("a pair does not have the outcomes of the one that it shares a sum with")
        difference = saved.reward - saved.reward[twin]
        shift = difference[saved.outcomes[:-1]]
        rest = np.add.reduceat(saved.probability * np.abs(difference - np.repeat(shift, count)), saved.outcomes[:-1])
        steepest = self.curves.steepest * (1 + 2 * OUTWARD)
        if not steepest < np.inf:
            raise Flaw("a curve is too steep for its pairs to share a sum")
        return shift, (saved.number(steepest) + saved.premium) * rest

    def _in_floats(self, step: int, work: list[Comparisons]) -> list[Any]:
        """By stage and comparison, an upper bound on the signed residual."""
        saved, curves = self.saved, self._measured(step)
        stored = self.sign * saved.arrays["curve_error"][int(self.sign > 0)] / self._lasting
        worst: list[Any] = []
        certain: list[float] = []
        for (backups, omitted), comparisons in zip(self._stages, work, strict=True):
            harmless = _HARMLESS * (stored - sum(certain)) if stored > 0 else -np.inf
            found, rounding = self._estimate(curves, backups, comparisons, harmless)
            worst.append(found + omitted[comparisons.backup] + rounding)
            certain.append(max((found - rounding).max(), min(stored, 0)))
        # The residuals come to at least the sum of `certain`, and the rest of the stored error is for rounding.
        # Where rounding needs more, as beside a huge penalty, sharper ways decide, and fractions last.
        room = _FOR_ROUNDING * abs(stored - sum(certain))
        if sum(stage.max() for stage in worst) <= sum(certain) + room:
            return worst
        for stage, ((backups, omitted), comparisons) in enumerate(zip(self._stages, work, strict=True)):
            allowed = certain[stage] + room / len(work)
            if len(doubtful := np.flatnonzero(worst[stage] > allowed)):
                again = comparisons.select(doubtful)
                bound = self._in_two_parts(curves, backups, again, allowed) + omitted[again.backup]
                worst[stage][doubtful] = np.fmin(worst[stage][doubtful], bound)
            if len(doubtful := np.flatnonzero(worst[stage] > allowed)):
                exact = self._exactly.in_fractions(step, stage, comparisons.select(doubtful))
                worst[stage][doubtful] = [_rounded_up(residual) for residual in exact]
        return worst

    def _estimate(self, curves: MeasuredCurves, backups: Backups, comparisons: Comparisons, harmless: float) -> Any:
        """`float_greatest`, a batch at a time."""
        parts = []
        for begin in range(0, len(comparisons.own), _BATCH):
            self.saved.tick()
            batch = comparisons.select(slice(begin, begin + _BATCH))
            parts.append(float_greatest(curves, backups, batch, float(self.sign), harmless))
        return np.concatenate(parts, axis=1)

    def _in_two_parts(self, curves: MeasuredCurves, backups: Backups, comparisons: Comparisons, harmless: float) -> Any:
        """Bound the flat tails apart. Before them, an action with a huge penalty is far below, rounding and all."""
        split, beyond = flat_tails(curves, backups, comparisons, self.sign)
        before = comparisons._replace(high=np.clip(split, comparisons.low, comparisons.high))
        found, rounding = self._estimate(curves, backups, before, harmless)
        return np.maximum(np.where(split <= comparisons.low, -np.inf, found + rounding), beyond)

    def _measured(self, step: int) -> MeasuredCurves:
        """The curves of a step, and under a horizon those that it looks ahead to."""
        saved = self.saved
        rows = self.curves.rows[step * self.per_step : (step + 2) * self.per_step + 1]
        rows, knots = rows - rows[0], self.curves.knots(slice(rows[0], rows[-1]))
        if step + 1 == saved.horizon:
            rows = np.append(rows, rows[-1] + 1 + np.arange(saved.size))
            knots = np.concatenate([knots, np.column_stack([-saved.final, saved.premium * saved.final])])
        return measured(rows, np.ascontiguousarray(knots), self.curves.whole)

    @cached_property
    def _exactly(self) -> "Residuals":
        return Residuals(SavedCurves(self.saved.exactly, self.curves.side))

    def in_fractions(self, step: int, stage: int, comparisons: Comparisons) -> Any:
        """By comparison, the greatest signed residual."""
        (backups, omitted), first, found = self._stages[stage], step * self.per_step, []
        for backup, own, low, high in zip(*(column.tolist() for column in comparisons), strict=True):
            self.saved.tick()
            terms = [Term(Fraction(-self.sign), Fraction(1), Fraction(0), self._curve(first + own))]
            for o in range(backups.outcomes[backup], backups.outcomes[backup + 1]):
                weight, knots = self.sign * backups.probability[o], self._curve(first + backups.successor[o])
                terms.append(Term(weight, Fraction(backups.discount), backups.reward[o], knots))
            paid = (
                backups.premium * sum(term.weight * term.reward for term in terms) + self.sign * backups.bonus[backup]
            )
            found.append(
                exact_greatest(terms, low, high, self.curves.whole) + paid + omitted[backup : backup + 1].item()
            )
        return np.array(found, object)

    def _listed_curve(self, curve: int) -> list[list[Any]]:
        """The knots of one curve. After the last step come those of the utility itself."""
        if curve < len(self.curves.rows) - 1:
            return self.curves.knots(slice(self.curves.rows[curve], self.curves.rows[curve + 1])).tolist()
        final = self.saved.final[curve - len(self.curves.rows) + 1]
        return [[-final, self.saved.premium * final]]


def _everywhere(backup: Any, own: Any) -> Comparisons:
    """Comparisons at all budgets."""
    return Comparisons(backup, own, np.full(len(own), -np.inf), np.full(len(own), np.inf))


def _rounded_up(number: Fraction) -> float:
    """A float that is at least `number`."""
    if abs(number) > sys.float_info.max:
        return np.inf if number > 0 else -sys.float_info.max
    nearest = float(number)
    return nearest if nearest >= number else math.nextafter(nearest, math.inf)
