"""Rounds on ever finer lattices, until a figure's bracket is narrow enough.

Work is counted in knots times outcomes. Nothing here can make a bound wrong, but for the first `Bounds`.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from cvarlp.evaluation.distribution._bounds import Bounds
from cvarlp.evaluation.distribution._closing import MEAN, SHORTFALL
from cvarlp.evaluation.distribution._ending import Remainder
from cvarlp.evaluation.distribution._expectations import Expectations, Round, TooCostly
from cvarlp.evaluation.distribution._lattice import TooLarge
from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.evaluation.distribution._questions import Chance, Mean, Quantile, Tail
from cvarlp.model._model import Model
from cvarlp.support._arguments import MAX_MEMORY
from cvarlp.support._rounding import DRIFT, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

MOST_WORK = 4e10  # For one figure at its default tolerance.
MEAN_WORK = 3e9  # For a mean whose accuracy was not asked for.
_COSTLY, _ROUGH = 3e8, 5  # After this work, such a mean settles for so many times the default tolerance.
_SURER = 0.1  # Of a mean's bracket: the standard error at which a sample tells more than its middle.
_PATIENCE = 1e9  # Work.
_NEAR_ZERO = 0.01  # A figure counts as at least this share of the spread, and as all of it once patience is out.
_STALL = 4  # Rounds that gain little before the work is given up.
_MOST_GROWTH = 24.0  # Of the number of knots, from one round to the next.
_JUMPS = 3.0  # Three levels whose gaps would be so many times too wide give way to one level and two chances.
_WIDER = 5.0  # The tolerance on a CVaR that three levels are likely to meet, in their gaps over alpha.


class Rounds:
    """The `bounds` on one policy's return so far, and the latest estimate of its distribution, `histogram`.

    With `amounts`, their total takes the place of the return, as in `Expectations`.
    """

    def __init__(self, model: Model, plan: Plan, left: Remainder, task: Task, amounts: Floats | None = None) -> None:
        self._expectations = expectations = Expectations(model, plan, left, task, amounts)
        (loss, gain, sure), (low, high, spread) = left, expectations.dynamics.rest[model.starts].T
        support = -loss if sure or not loss else -math.inf, gain if sure or not gain else math.inf
        self.bounds = Bounds(support, (max(-loss, float(low.min())), min(gain, float(high.max()))), expectations.unit)
        if spread.all():
            self.bounds.deviation = float(spread.max() + (high.max() - low.min())) * (1 + DRIFT)
        self.histogram, self._span, self._is_return = expectations.pilot, loss + gain, amounts is None
        self._last: dict[tuple[Mean, int], Round] = {}
        self._sampled: tuple[float, float] | None = None
        self._mean_was_asked = False

    @property
    def likely_mean(self) -> float:
        """The middle of the mean's bracket, whose ends err alike; or a sample's mean, if that tells far more."""
        lower, upper = self.bounds.mean
        if self._sampled is not None and self._sampled[1] < _SURER * (upper - lower):
            return self._sampled[0]
        return lower / 2 + upper / 2 if self._mean_was_asked else self.histogram.mean

    def allowed(self, question: Mean, work: float) -> float:
        """The widest bracket to accept, once so much work has been done."""
        low, high = question.known(self.bounds)
        size = abs(min(max(question.guess(self.histogram), low), high))
        if not isinstance(question, Chance):
            least = max(low, -high)  # Once the bracket is narrow, it is no wider than asked of any figure in it.
            size = least if least > 0.99 * size else size
            size = max(size, self.histogram.deviation * (1.0 if work > _PATIENCE else _NEAR_ZERO))
        return question.allowed(size or _NEAR_ZERO * self._span + 1e-100)

    @property
    def is_costly(self) -> bool:
        """Whether even the mean has taken a lot of work."""
        return (last := self._last.get((Mean(), MEAN))) is not None and last.work > _COSTLY

    def narrow(self, question: Mean, task: Task, most_work: float = math.inf, limit: float = math.inf) -> bool:
        """Add to the bounds until they answer the question, or no more is gained; return which. Raises `Stop`.

        After the first round, none is begun that looks like passing `most_work`. Any that would pass the `limit` is
        given up. For a question with no tolerance of its own, the limit is at most `MOST_WORK`.
        """
        limit = min(limit, MOST_WORK) if question.tol is None else limit
        self._mean_was_asked |= type(question) is Mean
        with _within(limit, task):
            if self._narrow(question, task, min(most_work, limit), limit):
                return True
        if type(question) is Mean and self._sampled is None:
            self._sampled = self._expectations.sample_mean(task)
        if isinstance(question, Tail) and not question.one_sided:
            self._enclose_the_peak(question, limit, task)
        return False

    def settle_the_mean(self, task: Task, most_work: float = math.inf) -> bool:
        """Bring the mean within its default tolerance, or within a rough one if that is costly. Returns if it is."""
        if self.narrow(Mean(), task, _COSTLY, MEAN_WORK):
            return True
        rough = Mean(_ROUGH * self.allowed(Mean(), math.inf))
        return (Mean(), MEAN) in self._last and self.narrow(rough, task, most_work, MEAN_WORK)

    def _narrow(self, question: Mean, task: Task, most_work: float, limit: float) -> bool:
        work, stalls, subject = 0.0, Counter[int](), replace(question, tol=None)
        while True:
            (low, high), allowed = question.known(self.bounds), self.allowed(question, work)
            finest = allowance(0, abs(question.guess(self.histogram)) or 1.0)  # No lattice can aim at less.
            wanted = question.wanted(self.histogram, self.bounds, max(allowed, finest))
            last, spacing = self._last.get(key := (subject, wanted.kind)), self._expectations.usual(wanted)
            one_sided, by_levels = False, len(wanted.levels) == 3
            if isinstance(question, Tail):
                one_sided = question.one_sided
                jumps = bool(last and by_levels and last.gap / last.spacing * spacing > _JUMPS * wanted.gap)
                stuck = max(stalls.values(), default=0) > _STALL // 2
                if (by_slopes := (question.by_slopes or jumps) and not stuck) != question.by_slopes:
                    question = replace(question, by_slopes=by_slopes)
                    continue
            if high - low <= allowed or (one_sided and last and last.gap <= wanted.gap):
                return True
            idle = stalls[wanted.kind]
            if last:
                growth = min(_growth(last, wanted.gap, spacing, by_levels), 2 if idle else _MOST_GROWTH)
                if idle > _STALL or work + last.work * max(growth / 8, min(growth, 2)) > most_work:
                    return False
                self._expectations.walk_further(last.work * 20**idle, task)
                spacing = last.spacing / growth
            task.show(f"the policy's bracket is {(high - low) / allowed:,.3g} times too wide")
            done = self._round(question, allowed, spacing, not last, limit - work, task)
            before, (low, high) = high - low, question.known(self.bounds)
            gained = not last or wanted.gap / 10 < done.gap < 0.8 * last.gap or high - low < 0.8 * before
            self._last[key], work, stalls[wanted.kind] = done, work + done.work, 0 if gained else idle + 1

    def _enclose_the_peak(self, question: Tail, limit: float, task: Task) -> None:
        """Levels that are too close for their gaps leave a CVaR's upper end far off. Try some that are not."""
        last, (low, high) = self._last.get((replace(question, tol=None), SHORTFALL)), question.known(self.bounds)
        if last and (allowed := _WIDER * last.gap / question.alpha) < (high - low) / 2:
            with _within(limit, task):
                self._round(question, allowed, last.spacing, False, limit / 2, task)

    def _round(self, question: Mean, allowed: float, spacing: float, first: bool, limit: float, task: Task) -> Round:
        wanted = question.wanted(self.histogram, self.bounds, allowed)
        placed = self._expectations.place(wanted, self.histogram, spacing, first, limit, task)
        # The lattices of other questions close too soon to place a level.
        if isinstance(question, Tail | Quantile) or (self._is_return and not self.histogram.deviation):
            self.histogram = placed.histogram.fitted(self.bounds.chances)
        if (better := question.wanted(self.histogram, self.bounds, allowed)).kind == wanted.kind:
            wanted = better
        done = self._expectations.bound(placed, wanted, task)
        self.bounds.add(wanted.kind, done.rows)
        return done


def _growth(last: Round, gap: float, usual: float, smooth: bool) -> float:
    """How many times finer than the `last` a lattice should be, to leave this `gap`.

    Thresholds cost in proportion to the spacing. Near the goal, or where all is `smooth`, its square counts too.
    """
    ratio = max(last.gap / gap, 0.0) if last.gap < math.inf else 2.0
    growth = max(1.3 * ratio ** (0.8 if ratio < 2 or smooth else 1.15), 1.4)
    is_blind = last.work > _PATIENCE and last.spacing > usual  # A lattice that was too coarse tells little.
    return min(growth, max(last.spacing / usual, 2)) if is_blind else growth


@contextmanager
def _within(limit: float, task: Task) -> Iterator[None]:
    """Leave work that passes its `limit`. Such work also makes do with the default memory."""
    try:
        yield
    except TooCostly:
        pass
    except TooLarge:
        if limit == math.inf or task.max_memory < MAX_MEMORY:
            raise
