"""Bounds from saved curves: one more backup of the upper ones under every action, and of the lower under the policy."""

import math
import sys
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from cvarlp.checker._exact_residual import Term, exact_greatest
from cvarlp.checker._file import Rule, Saved, check_offsets
from cvarlp.checker._float_residual import Backups, Comparisons, float_greatest
from cvarlp.checker._lasting import discounted_steps
from cvarlp.checker._measured_curves import MeasuredCurves, measured
from cvarlp.checker._table import Flaw
from cvarlp.support._jit import loop
from cvarlp.support._rounding import OUTWARD, residual_allowance

_BATCH = 4096  # Residuals between looks at Ctrl-C.
_HARMLESS = 0.1  # The share of a step's stored error under which a residual is not worth knowing more closely.
_AMPLE = 0.8  # The share of it that the checker's own rounding may take. The rest is for that of the bracket's ends.
_CONVERTED = 1024  # Curves that are kept in fractions.


def curve_bounds(saved: Saved, rules: list[Rule]) -> tuple[Any, Any]:
    """What the last of the `rules` is sure of, and what no policy exceeds."""
    if not isinstance(saved.header["lattice"], bool):
        raise Flaw("it does not say plainly whether its budgets are integers")
    attains = saved.header["attained_by"] == "proof"
    whole = np.concatenate([saved.table.reward, saved.table.final, [float(saved.budget) * attains]])
    if saved.header["lattice"] and (saved.discount != 1 or (whole % 1).any()):
        raise Flaw("its budgets are not all integers, as it says")
    lower, upper = _SavedCurves(saved, "lower"), _SavedCurves(saved, "upper")
    lower.check_slopes()
    if attains:
        saved.check_clipping(*lower.reach())
    low = min(lower.total([lower.residual(step, rule) for step in saved.steps]) for rule in rules)
    high = upper.total([upper.residual(step, None) for step in saved.steps])
    tilt = 0 if saved.header["version"] >= 3 else saved.premium / (1 + saved.premium)
    check_offsets("curve", saved.arrays["curve_error"], (low * (1 - tilt), high * (1 - tilt)))
    if not saved.alpha:
        return None, None
    attained, best, share = lower.objective(saved.budget), upper.objective(), 1 - saved.weight
    if saved.endless:
        # The lower curves less the budget lie under the heights plus `excess`, and so bound the policy's mean.
        excess = (lower.ceilings() - (1 + saved.premium) * saved.height).max()
        lowest = (saved.alpha * (attained + saved.budget) - saved.budget - excess) / (1 + saved.premium)
        low *= saved.most_steps(lowest, -low, idles=saved.idle[rules[-1][2]].any())
        high *= saved.most_steps(share * best, idles=False)
    least, most = share * (attained + low / saved.alpha), share * (best + high / saved.alpha)
    if saved.exact:
        return least, most
    return least - 8 * saved.unit * abs(least), most + 8 * saved.unit * abs(most)


class _Stage(NamedTuple):
    """A part of a step: its backups, and by backup a bound on what they leave out."""

    backups: Backups
    omitted: Any


class _SavedCurves:
    """One side's curves of ``E min(0, R + z) + premium * E R``.

    Each step has the curves of the states, and then those of the sums that pairs share. With sums, a step has two
    stages: from a state to its pair's sum, and from there to the next states.
    """

    def __init__(self, saved: Saved, side: str) -> None:
        self.saved, self.side, self.sign = saved, side, 1 if side == "upper" else -1
        self.leaders = saved.arrays.get("curve_leaders", np.empty(0, int))
        self.lists, self.list_of = np.unique(self.leaders, return_inverse=True)
        self.width, self.whole = saved.size + len(self.lists), saved.header["lattice"]
        prefix = f"curve_{side}" if saved.header["version"] >= 3 else "curve"
        self.rows, self.stored = saved.arrays[f"{prefix}_rows"], saved.arrays[f"{prefix}_knots"]
        if not self._are_utility(np.array(saved.resting, int)):
            raise Flaw("the curve of a terminal state is not the utility itself")
        self._curve = lru_cache(_CONVERTED)(self._listed_curve)

    def _are_utility(self, states: Any) -> bool:
        return not ((self.rows[states + 1] > self.rows[states] + 1).any() or self._knots(self.rows[states]).any())

    @cached_property
    def _lasting(self) -> Any:
        """What an outward residual of 1 at each step adds up to.

        Where the curves at rest are exact, it counts only until the episode ends.
        """
        saved, resting = self.saved, self.saved.table.resting
        paid_at_rest = any(part[resting[saved.owner]].any() for part in saved.bonus)
        if saved.horizon or saved.discount == 1 or paid_at_rest or not self._are_utility(np.flatnonzero(resting)):
            return saved.duration
        return min(saved.duration, saved.number(discounted_steps(saved.table, saved.header["discount"], saved.tick)))

    def total(self, residuals: list[Any]) -> Any:
        """What the residual of each step adds up to."""
        if self.saved.horizon or self.sign * residuals[0] <= 0:
            return self.saved.total(residuals)
        return residuals[0] * self._lasting

    def residual(self, step: int, rule: Rule | None) -> Any:
        """The greatest ``Tu - u`` of the upper side at one step, or the least under the rule of the lower."""
        work = self._comparisons(step, rule)
        if self.saved.exact:
            worst = [self.in_fractions(step, stage, comparisons) for stage, comparisons in enumerate(work)]
        else:
            worst = self._in_floats(step, work)
        if self.saved.resting:
            # Undiscounted paths differ in length, so there a residual to the good gains nothing.
            return self.sign * sum(max(stage.max(), 0) for stage in worst)
        return self.sign * sum(stage.max() for stage in worst)

    def objective(self, budget: Any = None) -> Any:
        """``u(start, z) / alpha - z`` at one budget, or its greatest."""
        return self.objective_at(self.start_budgets() if budget is None else np.array([budget])).max()

    def start_budgets(self) -> Any:
        """The budgets between which the start's curve is straight."""
        budgets = np.unique(np.concatenate([x for x, _ in self._at_starts]))
        return np.unique(np.append(budgets // 1, budgets // 1 + 1)) if self.whole else budgets

    @cached_property
    def _at_starts(self) -> list[Any]:
        return [self._knots(slice(self.rows[s], self.rows[s + 1])).T for s in self.saved.starts]

    def objective_at(self, budgets: Any, offset: Any = 0) -> Any:
        """``(u(start, z) + offset) / alpha - z`` at each budget, rounded to this side."""
        saved, total, size = self.saved, offset, abs(offset)
        for (x, y), weight in zip(self._at_starts, saved.weights, strict=True):
            slopes, k = np.concatenate([[1], np.diff(y) / np.diff(x), [0]]), np.searchsorted(x, budgets)
            anchor = np.minimum(k, len(x) - 1)
            total = total + weight * (y[anchor] - slopes[k] * (x[anchor] - budgets))
            size = size + weight * (np.abs(y[anchor]) + np.abs(slopes[k] * (x[anchor] - budgets)))
        rounding = (2 * len(saved.starts) + 16) * saved.unit * (size / saved.alpha + np.abs(budgets))
        return total / saved.alpha - budgets + self.sign * rounding

    def reach(self) -> tuple[Any, Any]:
        """The least and the greatest budget of any knot, with those of the utility after the last step."""
        least, most = self._knots(self.rows[:-1])[:, 0].min(), self._knots(self.rows[1:] - 1)[:, 0].max()
        return min(least, -self.saved.final.max()), max(most, -self.saved.final.min())

    def ceilings(self) -> Any:
        """By state, a bound on its curve less the budget."""
        x, y = self._knots(slice(self.rows[self.saved.size])).T
        return np.maximum.reduceat(y - x + 8 * self.saved.unit * (np.abs(x) + np.abs(y)), self.rows[: self.saved.size])

    def check_slopes(self) -> None:
        """Require that the last digits of the policy's budget be worth next to nothing."""
        if self._slopes[1]:
            raise Flaw("a lower curve is far steeper than the utility")

    @cached_property
    def _slopes(self) -> tuple[float, bool]:
        knots = self.stored if self.saved.header["version"] >= 3 else self._knots(slice(None)).astype(float)
        return _slopes(self.rows, np.ascontiguousarray(knots))

    def _knots(self, which: Any) -> Any:
        """Some knots, as rows of a budget and a value."""
        saved = self.saved
        knots = saved.number(self.stored[which]) if saved.exact else self.stored[which]
        if saved.header["version"] >= 3:
            return knots
        # One curve for both sides, with a right tail of slope `tilt`, and how far to slide it for each.
        tilt = saved.premium / (1 + saved.premium)
        x = knots[:, 0] - saved.number(saved.arrays["curve_shift"])[int(self.sign > 0)]
        return np.column_stack([x, (knots[:, 1] - tilt * x) / (1 - tilt)])

    def _comparisons(self, step: int, rule: Rule | None) -> list[Comparisons]:
        """By stage, the residuals that count: of every pair, or of those that the rule takes."""
        if rule is None:
            # Leaving out its idle steps makes no policy worse, unless those earn a bonus.
            pairs = np.flatnonzero(~(self.saved.idle & (sum(self.saved.bonus) <= 0)))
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
        if self.whole:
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
        successor = saved.successor + (self.width if saved.horizon else 0)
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
        """By pair, the constant between its rewards and its leader's, and the most that the rest can be worth."""
        saved, count = self.saved, np.diff(self.saved.outcomes)
        if (count != count[self.leaders]).any():
            raise Flaw("a pair does not have the outcomes of the one that it shares a sum with")
        twin = np.arange(count.sum()) + np.repeat(saved.outcomes[self.leaders] - saved.outcomes[:-1], count)
        if (saved.successor != saved.successor[twin]).any() or (saved.probability != saved.probability[twin]).any():
            raise Flaw("a pair does not have the outcomes of the one that it shares a sum with")
        difference = saved.reward - saved.reward[twin]
        shift = difference[saved.outcomes[:-1]]
        rest = np.add.reduceat(saved.probability * np.abs(difference - np.repeat(shift, count)), saved.outcomes[:-1])
        steepest = self._slopes[0] * (1 + 2 * OUTWARD)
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
        # What is left of the stored error is for rounding. Where that would need more, as among huge numbers that
        # play no part, fractions decide.
        room = _AMPLE * abs(stored - sum(certain))
        if sum(stage.max() for stage in worst) <= sum(certain) + room:
            return worst
        for stage, ((backups, omitted), comparisons) in enumerate(zip(self._stages, work, strict=True)):
            allowed = certain[stage] + room / len(work)
            if len(doubtful := np.flatnonzero(worst[stage] > allowed)):
                again = _select(comparisons, doubtful)
                bound = self._in_two_parts(curves, backups, again, allowed) + omitted[again.backup]
                worst[stage][doubtful] = np.fmin(worst[stage][doubtful], bound)
            if len(doubtful := np.flatnonzero(worst[stage] > allowed)):
                exact = self._exactly.in_fractions(step, stage, _select(comparisons, doubtful))
                worst[stage][doubtful] = [_rounded_up(residual) for residual in exact]
        return worst

    def _estimate(self, curves: MeasuredCurves, backups: Backups, comparisons: Comparisons, harmless: float) -> Any:
        """`float_greatest`, a batch at a time."""
        parts = []
        for begin in range(0, len(comparisons.own), _BATCH):
            self.saved.tick()
            batch = _select(comparisons, slice(begin, begin + _BATCH))
            parts.append(float_greatest(curves, backups, batch, float(self.sign), harmless))
        return np.concatenate(parts, axis=1)

    def _in_two_parts(self, curves: MeasuredCurves, backups: Backups, comparisons: Comparisons, harmless: float) -> Any:
        """Bounds on signed residuals that stay sharp where curves are flat, whatever the size of the rewards.

        A signed residual is one function less another: a backup and the own curve, in some order. Beyond the last
        knot of the second, it is at most the highest value of the first less the last value of the second. That needs
        no arithmetic on budgets. Before that knot, an action with a huge penalty is far below, whatever its rounding.
        """
        last, flat = curves.knots[curves.rows[1:] - 1].T
        first, own = backups.outcomes[:-1], comparisons.own
        if self.sign > 0:
            split, later, now = last[own], curves.highest[backups.successor], flat[own]
        else:
            ahead = backups.discount * last[backups.successor]
            positions = ahead - backups.reward + OUTWARD * (np.abs(ahead) + np.abs(backups.reward))
            split = np.maximum.reduceat(positions, first)[comparisons.backup]
            later, now = flat[backups.successor], curves.highest[own]
        later, paid = backups.discount * later, backups.premium * backups.reward
        mean, size = (
            np.add.reduceat(backups.probability * term, first)[comparisons.backup]
            for term in (later + paid, np.abs(later) + np.abs(paid))
        )
        width = np.diff(backups.outcomes)[comparisons.backup]
        mean, size = mean + backups.bonus[comparisons.backup], size + np.abs(backups.bonus[comparisons.backup])
        beyond = self.sign * (mean - now) + residual_allowance(width, size + np.abs(now))
        before = comparisons._replace(high=np.clip(split, comparisons.low, comparisons.high))
        found, rounding = self._estimate(curves, backups, before, harmless)
        return np.maximum(np.where(split <= comparisons.low, -np.inf, found + rounding), beyond)

    def _measured(self, step: int) -> MeasuredCurves:
        """The curves of a step, and under a horizon those that it looks ahead to."""
        saved = self.saved
        rows = self.rows[step * self.width : (step + 2) * self.width + 1]
        rows, knots = rows - rows[0], self._knots(slice(rows[0], rows[-1]))
        if step + 1 == saved.horizon:
            rows = np.append(rows, rows[-1] + 1 + np.arange(saved.size))
            knots = np.concatenate([knots, np.column_stack([-saved.final, saved.premium * saved.final])])
        return measured(rows, np.ascontiguousarray(knots), self.whole)

    @cached_property
    def _exactly(self) -> "_SavedCurves":
        return _SavedCurves(self.saved.exactly, self.side)

    def in_fractions(self, step: int, stage: int, comparisons: Comparisons) -> Any:
        """By comparison, the greatest signed residual."""
        (backups, omitted), first, found = self._stages[stage], step * self.width, []
        for backup, own, low, high in zip(*(column.tolist() for column in comparisons), strict=True):
            self.saved.tick()
            terms = [Term(Fraction(-self.sign), Fraction(1), Fraction(0), self._curve(first + own))]
            for o in range(backups.outcomes[backup], backups.outcomes[backup + 1]):
                weight, knots = self.sign * backups.probability[o], self._curve(first + backups.successor[o])
                terms.append(Term(weight, Fraction(backups.discount), backups.reward[o], knots))
            paid = (
                backups.premium * sum(term.weight * term.reward for term in terms) + self.sign * backups.bonus[backup]
            )
            found.append(exact_greatest(terms, low, high, self.whole) + paid + omitted[backup : backup + 1].item())
        return np.array(found, object)

    def _listed_curve(self, curve: int) -> list[list[Any]]:
        """The knots of one curve. After the last step come those of the utility itself."""
        if curve < len(self.rows) - 1:
            return self._knots(slice(self.rows[curve], self.rows[curve + 1])).tolist()
        final = self.saved.final[curve - len(self.rows) + 1]
        return [[-final, self.saved.premium * final]]


class PricedCurves(_SavedCurves):
    """The upper curves of one priced solve. They may be too low by `error`: in all, or with a clock for each step."""

    def __init__(self, saved: Saved) -> None:
        if saved.header["lattice"] and (
            saved.discount != 1 or (np.append(saved.table.reward, saved.table.final) % 1).any()
        ):
            raise Flaw("its budgets are not all integers, as it says")
        super().__init__(saved, "upper")
        self.error = max(self.total([self.residual(step, None) for step in saved.steps]), 0)


def _everywhere(backup: Any, own: Any) -> Comparisons:
    """Comparisons at all budgets."""
    return Comparisons(backup, own, np.full(len(own), -np.inf), np.full(len(own), np.inf))


def _select(comparisons: Comparisons, which: Any) -> Comparisons:
    """Some of the comparisons."""
    return Comparisons(*(column[which] for column in comparisons))


def _rounded_up(number: Fraction) -> float:
    """A float that is at least `number`."""
    if abs(number) > sys.float_info.max:
        return np.inf if number > 0 else -sys.float_info.max
    nearest = float(number)
    return nearest if nearest >= number else math.nextafter(nearest, math.inf)


@loop
def _slopes(rows: Any, knots: Any) -> tuple[float, bool]:
    """The steepest slope of any curve, and whether some piece is over four times as steep as the utility."""
    steepest, jumps = 1.0, False
    for i in range(len(rows) - 1):
        for k in range(rows[i] + 1, rows[i + 1]):
            rise, run = abs(knots[k, 1] - knots[k - 1, 1]), knots[k, 0] - knots[k - 1, 0]
            if not rise <= run < np.inf:
                steepest = max(steepest, rise / run if run < np.inf else np.inf)
                jumps |= rise > 4 * run + (abs(knots[k, 0]) + abs(knots[k, 1])) / 2**45
    return steepest, jumps
