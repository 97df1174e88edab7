"""Rounds on ever finer lattices, until a figure's bracket is narrow enough.

In each, the exact walk follows the heavy paths, and those that it leaves are the seeds of a lattice. A forward pass
places its windows, and a backward pass bounds each expectation.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._atoms import Atoms, Interval
from cvarlp.evaluation.distribution._bins import binned
from cvarlp.evaluation.distribution._bounds import Bounds
from cvarlp.evaluation.distribution._closing import CHANCE, MEAN, SHORTFALL, Functions, Probe
from cvarlp.evaluation.distribution._dynamics import dynamics_of, follows_total, with_moments
from cvarlp.evaluation.distribution._ending import Remainder
from cvarlp.evaluation.distribution._forward import PARTS, Focus, Seeds
from cvarlp.evaluation.distribution._lattice import ForwardPass, Lattice, TooLarge, Unfit, gaps_between, no_functions
from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.evaluation.distribution._questions import RELATIVE, Chance, Histogram, Mean, Quantile, Tail, Wanted
from cvarlp.evaluation.distribution._rollouts import sample
from cvarlp.evaluation.distribution._walk import ENDED, Pace, Stops, stops_of
from cvarlp.model._model import Model
from cvarlp.model._totals import unit_of
from cvarlp.support._arguments import MAX_MEMORY
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import DRIFT, UNDERFLOW, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Records

MOST_WORK = 4e10  # For one figure at its default tolerance, in knots times outcomes.
MEAN_WORK = 3e9  # For a mean whose accuracy was not asked for.
_PILOT, _SAMPLE = 2e5, 2e6  # Steps played for a first estimate, and for a mean whose bracket stays wide.
_SURER = 0.1  # Of that bracket: the standard error at which a sample tells more than its middle.
_STALL = 4  # Rounds that gain little before the work is given up.
_PATIENCE = 1e9  # Of work, in knots times outcomes.
_NEAR_ZERO = 0.01  # A figure counts as at least this share of the spread, and as all of it once patience is out.
_FIRST_WORK = 1e9  # Beyond this, a first forward pass starts again on a coarser lattice.
_CLOSING = 0.08  # The share of a gap that is left for closing the mass outside the windows.
_FIRST_WALK = 1e5  # Outcomes.
_HEAVY = 0.01  # A path with this mass is always followed.
_BY_PATHS = 1000  # The work on a lattice that earns the exact walk one outcome.
_MOST_GROWTH = 24.0  # Of the number of knots, from one round to the next.
_NESTED = 2.5  # The least ratio of two spacings at which the finer lattice lies within the coarser.
_ENOUGH = 0.3  # The share of a gap that is left to the coarser.
_KEPT = 64  # Bytes for each of its knots and functions, with room for all else.
_COSTLY = 3e8  # Under this work for the mean, any way to a CVaR is quick.
_ROUGH = 5  # Times the default tolerance: what a costly mean settles for.
_JUMPS = 3.0  # Three levels whose gaps are so many times too wide give way to one level and two chances.
_WIDER = 5.0  # The tolerance on a CVaR that three levels are likely to meet, in their gaps over alpha.
_FEW = 200  # Knots in a window. With fewer, a coarser lattice saves little.
_BINS = 32  # Of budgets, at first.


class _TooCostly(Exception):
    """The signal that a round would pass its limit of work."""


class _Round(NamedTuple):
    """The `spacing` of a round's lattice, the `gap` that it left in an expectation, and its `work`."""

    spacing: float
    gap: float
    work: float


class Rounds:
    """The `bounds` on one policy's return so far, and the latest estimate of its distribution, `histogram`.

    With `amounts`, by outcome, their total takes the place of the return. Only its mean can then be asked for.
    """

    def __init__(self, model: Model, plan: Plan, left: Remainder, task: Task, amounts: Floats | None = None) -> None:
        """The remainder `left` is that of the `amounts`, if there are any."""
        self._model, self._plan, self._left, self._is_return = model, plan, left, amounts is None
        self._follows_total = follows_total(model, plan, None if self._is_return else model.resting)
        self._dynamics = with_moments(dynamics_of(model, plan, left, amounts), model, task)
        loss, gain, sure = left
        support = -loss if sure or not loss else -math.inf, gain if sure or not gain else math.inf
        low, high, spread = self._dynamics.rest[model.starts].T
        mean = max(-loss, float(low.min())), min(gain, float(high.max()))
        self.bounds = Bounds(support, mean, unit_of(model))
        if spread.all():
            self.bounds.deviation = float(spread.max() + (high.max() - low.min())) * (1 + DRIFT)
        pilot = sample(model, plan, self._dynamics.amount[None], _PILOT, task)
        returns = Histogram.of(pilot.returns, np.ones(len(pilot.returns)))
        self.histogram = returns if self._is_return else Histogram.of(pilot.totals[0], np.ones(len(pilot.returns)))
        self._steps = max(float(pilot.visits.sum()) / len(pilot.returns), 1.0)
        # A spacing is in the units of the return.
        self._scale = 1.0 if self._is_return else _scale(returns, model.span) / _scale(self.histogram, loss + gain)
        self._last, self._walked = dict[tuple[Mean, int], _Round](), 0.0
        self._sampled: tuple[float, float] | None = None
        self._walk_further(_FIRST_WALK * _BY_PATHS, task)

    @property
    def likely_mean(self) -> float:
        """The middle of the mean's bracket, whose ends err alike; or a sample's mean, if that tells far more."""
        lower, upper = self.bounds.mean
        if self._sampled is not None and self._sampled[1] < _SURER * (upper - lower):
            return self._sampled[0]
        return lower / 2 + upper / 2 if (Mean(), MEAN) in self._last else self.histogram.mean

    def allowed(self, question: Mean, work: float) -> float:
        """The widest bracket to accept, once so much work has been done."""
        low, high = question.known(self.bounds)
        size = abs(min(max(question.guess(self.histogram), low), high))
        if not isinstance(question, Chance):
            least = max(low, -high)  # Once the bracket is narrow, it is no wider than asked of any figure in it.
            size = least if least > 0.99 * size else size
            size = max(size, self.histogram.deviation * (1.0 if work > _PATIENCE else _NEAR_ZERO))
        return question.allowed(size or _NEAR_ZERO * (self._left.loss + self._left.gain) + 1e-100)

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
        with _within(limit, task):
            if self._narrow(question, task, min(most_work, limit), limit):
                return True
        if type(question) is Mean and self._sampled is None:
            self._sampled = self._sample_mean(task)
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
        work, stalls, one_sided = 0.0, Counter[int](), isinstance(question, Tail) and question.one_sided
        subject = replace(question, tol=None)
        while True:
            (low, high), allowed = question.known(self.bounds), self.allowed(question, work)
            wanted = question.wanted(self.histogram, self.bounds, allowed)
            last = self._last.get(key := (subject, wanted.kind))
            if last and _by_levels(question) and last.gap / last.spacing * self._usual(wanted) > _JUMPS * wanted.gap:
                question = replace(question, by_slopes=True)  # type: ignore[call-arg]
                continue
            if high - low <= allowed or (one_sided and last and last.gap <= wanted.gap):
                return True
            spacing, idle = self._usual(wanted), stalls[wanted.kind]
            if last:
                # Thresholds cost in proportion to the spacing. Near the goal, its square may count for more.
                ratio = last.gap / wanted.gap if last.gap < math.inf else 2.0
                growth = min(
                    max(1.3 * ratio ** (0.8 if ratio < 2 or _by_levels(question) else 1.15), 1.4),
                    2 if idle else _MOST_GROWTH,
                )
                if last.work > _PATIENCE and last.spacing > spacing:  # A lattice that was too coarse tells little.
                    growth = min(growth, max(last.spacing / spacing, 2))
                if idle > _STALL or work + last.work * max(growth / 8, min(growth, 2)) > most_work:
                    return False
                self._walk_further(last.work * 20**idle, task)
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

    def _round(self, question: Mean, allowed: float, spacing: float, first: bool, limit: float, task: Task) -> _Round:
        stops, wanted = self._stops, question.wanted(self.histogram, self.bounds, allowed)
        ended = stops.paths["fate"] == ENDED
        atoms, seeds = Atoms.of(self._model, stops.paths[ended], self._left, stops.error), stops.paths[~ended]
        # Where only the thresholds call for a fine lattice, a coarse one serves everywhere else.
        usual, passes = self._usual(wanted), len(wanted.probes) + 1 / 2
        coarse = usual / max(2.0, (usual / spacing) ** 0.4)
        nested = coarse > _NESTED * spacing and self._follows_total
        totals, mass, pushed = (atoms.low + atoms.high) / 2, atoms.mass, None
        if len(seeds):
            pushed = self._forward(seeds, wanted, coarse if nested else spacing, first, limit / passes, task)
            totals, mass = map(np.append, (totals, mass), pushed.histogram)
        # The lattices of other questions close too soon to place a level.
        if isinstance(question, Tail | Quantile) or (self._is_return and not self.histogram.deviation):
            self.histogram = Histogram.of(totals, mass).fitted(self.bounds.chances)
        if (placed := question.wanted(self.histogram, self.bounds, allowed)).kind == wanted.kind:
            wanted = placed
        probes = [Probe(wanted.kind, float(level), side) for level, side in wanted.probes]
        found, work = [0.0] * len(probes), 0.0
        if pushed:
            lattice, kept = pushed.lattice(), list[Functions]()
            if nested:
                lattice, kept, work = self._nest(pushed, probes, spacing, _ENOUGH * wanted.gap, limit / passes, task)
            found = lattice.lower_bounds(probes, _drift(lattice, stops), task, kept)[0]
            spacing, work = lattice.spacing, work + lattice.work
        rows = {probe.level: [-math.inf, math.inf] for probe in probes}
        for probe, bound in zip(probes, found, strict=True):
            end = probe.side < 0
            exact = (self._mean_so_far() if probe.kind == MEAN else atoms.part(probe.kind, probe.level))[end]
            # The seeds' masses are off by a relative error, and so is their part, but that means may cancel.
            size = (self._left.loss + self._left.gain) * float(seeds["mass"].sum()) if probe.kind == MEAN else 0.0
            error = (stops.error + allowance(0, 1.0)) * (abs(bound) + abs(exact) + size)
            rows[probe.level][end] = exact + probe.side * (bound - error)
        self.bounds.add(wanted.kind, [(level, lower, upper) for level, (lower, upper) in rows.items()])
        gap = float(max(upper - lower for lower, upper in rows.values()))
        return _Round(spacing, gap, work * passes + _BY_PATHS * self._walked / 8)

    def _mean_so_far(self) -> Interval:
        """Bounds on the part of the mean that the walk has met: on the way, and at the horizon."""
        (paths, error, _, uses), table, dynamics = self._stops, self._model.table, self._dynamics
        pair, ended = np.flatnonzero(uses), paths[paths["fate"] == ENDED]
        width = table.outcomes[pair + 1] - table.outcomes[pair]
        outcome = ranges(table.outcomes[pair], width)
        terms = np.append(
            uses[pair].repeat(width) * table.probability[outcome] * dynamics.amount[outcome],
            ended["mass"] * dynamics.discount ** ended["step"].astype(float) * dynamics.final[ended["state"]],
        )
        error = (error + allowance(len(terms), 1.0)) * float(np.abs(terms).sum()) + UNDERFLOW
        return float(terms.sum()) - error, float(terms.sum()) + error

    def _sample_mean(self, task: Task) -> tuple[float, float]:
        """An estimate of the mean, and its standard error.

        For any values by state, the mean is the start's value plus the mean sum of the Bellman residuals on the way.
        With the greatest means as values, that sum varies far less than the return.
        """
        model, table, (_, high, spread) = self._model, self._model.table, self._dynamics.rest[:-1].T
        values, pair = np.where(model.resting | (spread == 0), 0.0, high), table.outcome_pair
        residual = table.expected(self._dynamics.amount[:-1] + model.discount * values[table.successor])
        amounts = np.array([(residual - values[table.pair_state])[pair] - table.reward])
        played = sample(model, self._plan, amounts, _SAMPLE, task)
        sums = played.returns + played.totals[0]
        return model.at_start(values) + float(sums.mean()), float(sums.std()) / math.sqrt(len(sums))

    def _usual(self, wanted: Wanted) -> float:
        """The spacing that is likely to do, if there are no jumps."""
        return wanted.spacing * self._scale / math.sqrt(self._steps)

    def _forward(
        self, paths: Records, wanted: Wanted, spacing: float, first: bool, limit: float, task: Task
    ) -> ForwardPass:
        """Place a lattice whose backward pass stays within the `limit`. The `first` is made coarser if it is costly."""
        dynamics, nodes, histogram = self._dynamics, paths["state"].copy(), self.histogram
        fineness = max(self._usual(wanted) / spacing, 1.0)
        loss = _CLOSING * wanted.gap / math.sqrt(fineness)
        spacing = self._aligned(spacing)
        if not self._follows_total:
            scale = 1.0 if wanted.kind == CHANCE else float(np.max(dynamics.rest @ [-1.0, 1.0, 1.0]))
            lightest = loss / (scale + loss) / (_BINS * fineness) / self._steps / len(dynamics.resting)
            dynamics, nodes = binned(dynamics, self._plan, paths, _BINS * fineness, lightest, task)
        levels, spread = [level for level, _ in wanted.probes], histogram.deviation * self._scale + spacing
        doubt = spread * (0.2 if first else 0.02)  # How far the levels may yet move.
        zone, nothing = (min(levels) - doubt, max(levels) + doubt), no_functions(len(dynamics.resting))
        focus = Focus(PARTS * spacing, wanted.kind, *zone, loss, loss, self._steps, False, nothing)
        seeds = Seeds(paths["step"].astype(float), nodes, (paths["least"] + paths["most"]) / 2, paths["mass"].copy())
        ends = histogram.quantile(1e-9) - 4 * spread, histogram.quantile(1 - 1e-6) + 4 * spread
        with suppress(Unfit):
            pushed = ForwardPass(dynamics, focus, seeds, task, ends, 0.0 if first and spacing < spread / 2 else None)
            for _ in pushed.slices():
                costly = pushed.work_of() > min(_FIRST_WORK, limit)
                if first and costly and PARTS * pushed.knots > _FEW * len(pushed.windows):
                    raise Unfit
                if pushed.work_of() > limit:
                    raise _TooCostly
            return pushed
        return self._forward(paths, wanted, 4 * spacing, first, limit, task)

    def _nest(
        self, pushed: ForwardPass, probes: list[Probe], spacing: float, enough: float, limit: float, task: Task
    ) -> tuple[Lattice, list[Functions], float]:
        """Bound the probes on the pass's own knots, and place a finer lattice where their gaps are over `enough`.

        Returns that lattice, the functions for it to fall back on, and the work of one of those.
        """
        coarse, kept = pushed.lattice(1), list[Functions]()
        focus = pushed.focus._replace(spacing=PARTS * min(self._aligned(spacing), coarse.spacing))
        drift = _drift(coarse, self._stops)
        if pushed.knots * len(probes) * _KEPT <= task.max_memory:
            # A coarse lattice has to allow for the drift that a path brings along from the fine one.
            kept = coarse.lower_bounds(probes, 4 * drift, task, keep=True)[1]
            focus = focus._replace(enough=enough, coarse=gaps_between(kept, focus.spacing / PARTS))
        pushed = ForwardPass(pushed.dynamics, focus, pushed.seeds, task)
        if any(coarse.work + pushed.work_of() > limit for _ in pushed.slices()):
            raise _TooCostly
        fine = pushed.lattice()
        return fine, kept if _drift(fine, self._stops) <= 3 * drift else [], coarse.work

    def _aligned(self, spacing: float) -> float:
        """A spacing that divides the totals' unit, if it is that fine. Then no mass is split."""
        unit = float(self.bounds.unit or 0)
        return unit * 2.0 ** round(math.log2(spacing / unit)) if spacing < unit / 2 else spacing

    def _walk_further(self, work: float, task: Task) -> None:
        """Give the exact walk its share of the work. It alone can tell on which side of a threshold an atom lies."""
        most = min(work / _BY_PATHS, task.max_memory / 6000)
        if most > 2 * self._walked:
            # A step has no more paths than 1 over their least mass, and most steps have far fewer.
            lightest = min(self._steps * self._model.table.width / most / 4, _HEAVY)
            self._stops = stops_of(self._model, self._plan, Pace(lightest, 15 * most), task, counting=True)
            self._walked = most


@contextmanager
def _within(limit: float, task: Task) -> Iterator[None]:
    """Leave work that passes its `limit`. Such work also makes do with the default memory."""
    try:
        yield
    except _TooCostly:
        pass
    except TooLarge:
        if limit == math.inf or task.max_memory < MAX_MEMORY:
            raise


def _by_levels(question: Mean) -> bool:
    return isinstance(question, Tail) and not (question.one_sided or question.by_slopes)


def _scale(histogram: Histogram, span: float) -> float:
    return histogram.deviation or RELATIVE * span or 1.0


def _drift(lattice: Lattice, stops: Stops) -> float:
    """How far rounding can have moved a total on the lattice, or the budget that goes with it, from the true total."""
    windows, left = lattice.windows, stops.paths[stops.paths["fate"] != ENDED]
    knots = float(np.maximum(-windows["first"], windows["first"] + windows["count"]).max(initial=0))
    reach = max(stops.reach, knots * lattice.spacing) + abs(lattice.dynamics.budget)
    steps = float(windows["step"].max(initial=left["step"][-1])) + 3
    return 2 * DRIFT * steps * reach + float((left["most"] - left["least"]).max())
