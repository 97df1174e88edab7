"""Bounds on expectations of one policy's return, from one lattice at a time.

The exact walk follows the heavy paths, and those that it leaves are the seeds of a lattice. A forward pass places its
windows, and a backward pass bounds each expectation.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._atoms import Atoms, Interval
from cvarlp.evaluation.distribution._bins import binned
from cvarlp.evaluation.distribution._closing import CHANCE, MEAN, Functions, Probe
from cvarlp.evaluation.distribution._dynamics import dynamics_of, follows_total, with_moments
from cvarlp.evaluation.distribution._ending import Remainder
from cvarlp.evaluation.distribution._forward import PARTS, Focus, Seeds
from cvarlp.evaluation.distribution._lattice import ForwardPass, Lattice, Unfit, gaps_between, no_functions
from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.evaluation.distribution._questions import RELATIVE, Histogram, Wanted
from cvarlp.evaluation.distribution._rollouts import sample
from cvarlp.evaluation.distribution._walk import ENDED, Pace, Stops, stops_of
from cvarlp.model._model import Model
from cvarlp.model._totals import unit_of
from cvarlp.support._ragged import ranges
from cvarlp.support._rounding import DRIFT, UNDERFLOW, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Records

_PILOT, _SAMPLE = 2e5, 2e6  # Steps played for a first histogram, and for an estimate of the mean.
_FIRST_WALK = 1e5  # Outcomes.
_HEAVY = 0.01  # A path with this mass is always followed.
_BY_PATHS = 1000  # The work on a lattice that earns the exact walk one outcome.
_FIRST_WORK = 1e9  # Beyond this, a first forward pass starts again on a coarser lattice,
_FEW = 200  # unless a window has fewer knots than this, when that would save little.
_CLOSING = 0.08  # The share of a gap that is left for closing the mass outside the windows.
_NESTED = 2.5  # The least ratio of two spacings at which the finer lattice lies within the coarser.
_ENOUGH = 0.3  # The share of a gap that is left to the coarser.
_KEPT = 64  # Bytes for each of its knots and functions, with room for all else.
_BINS = 32  # Of budgets, at first.


class TooCostly(Exception):
    """The signal that a lattice would pass its limit of work."""


class Placed(NamedTuple):
    """The `atoms` of the paths that the walk has finished, and the pass that has `pushed` any others forward.

    If it is `nested`, that pass is for a coarse lattice, within which one of the `spacing` is still to be placed. One
    backward pass may take the `limit` of work.
    """

    atoms: Atoms
    pushed: ForwardPass | None
    spacing: float
    nested: bool
    limit: float

    @property
    def histogram(self) -> Histogram:
        ended = (self.atoms.low + self.atoms.high) / 2, self.atoms.mass
        return Histogram.of(*(map(np.append, ended, self.pushed.histogram) if self.pushed else ended))


class Round(NamedTuple):
    """The `rows` (level, lower, upper) that a lattice of this `spacing` gave, for so much `work`."""

    rows: list[tuple[float, float, float]]
    spacing: float
    work: float

    @property
    def gap(self) -> float:
        return float(max(upper - lower for _, lower, upper in self.rows))


class Expectations:
    """One policy's `dynamics`, the walk so far, and a first estimate of its distribution, `pilot`.

    With `amounts`, by outcome, their total takes the place of the return, and only its mean can be bounded. The
    remainder `left` is then theirs.
    """

    def __init__(self, model: Model, plan: Plan, left: Remainder, task: Task, amounts: Floats | None) -> None:
        self._model, self._plan, self._left, self.unit = model, plan, left, unit_of(model)
        self._follows_total = follows_total(model, plan, None if amounts is None else model.resting)
        self.dynamics = with_moments(dynamics_of(model, plan, left, amounts), model, task)
        played = sample(model, plan, self.dynamics.amount[None], _PILOT, task)
        returns, totals = (Histogram.of(own, np.ones(len(own))) for own in (played.returns, played.totals[0]))
        self._steps = max(float(played.visits.sum()) / len(played.returns), 1.0)
        # A spacing is in the units of the return, and a tolerance in those of the amounts.
        scale = _spread(returns, model.span) / _spread(totals, float(np.ptp(self.dynamics.rest[model.starts, :2])))
        self.pilot, self._scale, self._walked = (returns, 1.0, 0.0) if amounts is None else (totals, scale, 0.0)
        self.walk_further(_FIRST_WALK * _BY_PATHS, task)

    def usual(self, wanted: Wanted) -> float:
        """The spacing that is likely to do, if there are no jumps."""
        return wanted.spacing * self._scale / math.sqrt(self._steps)

    def walk_further(self, work: float, task: Task) -> None:
        """Give the exact walk its share of the work. It alone can tell on which side of a threshold an atom lies."""
        most = min(work / _BY_PATHS, task.max_memory / 6000)
        if most > 2 * self._walked:
            # A step has no more paths than 1 over their least mass, and most steps have far fewer.
            lightest = min(self._steps * self._model.table.width / most / 4, _HEAVY)
            self._stops = stops_of(self._model, self._plan, Pace(lightest, 15 * most), task, counting=True)
            self._walked = most

    def place(
        self, wanted: Wanted, histogram: Histogram, spacing: float, first: bool, limit: float, task: Task
    ) -> Placed:
        """Place a lattice whose passes stay within the `limit` in all. Raises `TooCostly`, and `Stop`."""
        paths, usual, limit = self._stops.paths, self.usual(wanted), limit / _passes(wanted)
        ended = paths["fate"] == ENDED
        atoms, pushed = Atoms.of(self._model, paths[ended], self._left, self._stops.error), None
        # Where only the thresholds call for a fine lattice, a coarse one serves everywhere else.
        coarse = usual / max(2.0, (usual / spacing) ** 0.4)
        nested = coarse > _NESTED * spacing and self._follows_total
        if not ended.all():
            pushed = self._forward(paths[~ended], wanted, histogram, coarse if nested else spacing, first, limit, task)
        return Placed(atoms, pushed, spacing, nested, limit)

    def bound(self, placed: Placed, wanted: Wanted, task: Task) -> Round:
        """Bound the `wanted` expectations. Raises `TooCostly`, and `Stop`."""
        (atoms, pushed, spacing, nested, limit), stops = placed, self._stops
        probes = [Probe(wanted.kind, float(level), side) for level in wanted.levels for side in (1.0, -1.0)]
        found, work, size = [0.0] * len(probes), 0.0, 0.0
        if pushed:
            lattice, kept = pushed.lattice(), list[Functions]()
            if nested:
                lattice, kept, work = self._nest(pushed, probes, spacing, _ENOUGH * wanted.gap, limit, task)
            found = lattice.lower_bounds(probes, _drift(lattice, stops), task, kept)[0]
            spacing, work = lattice.spacing, work + lattice.work
            # The seeds' masses are off by a relative error, and so is their part, but that means may cancel.
            cancelling = 2 * min(self._left.loss, self._left.gain)
            size = cancelling * float(pushed.seeds.mass.sum()) if wanted.kind == MEAN else 0.0
        rows, error = [], stops.error + allowance(0, 1.0)
        for level, lower, negated in zip(map(float, wanted.levels), found[::2], found[1::2], strict=True):
            low, high = self._mean_so_far() if wanted.kind == MEAN else atoms.part(wanted.kind, level)
            below, above = error * (abs(low) + abs(lower) + size), error * (abs(high) + abs(negated) + size)
            rows.append((level, low + (lower - below), high - (negated - above)))
        return Round(rows, spacing, work * _passes(wanted) + _BY_PATHS * self._walked / 8)

    def sample_mean(self, task: Task) -> tuple[float, float]:
        """An estimate of the mean, and its standard error.

        For any values by state, the mean is the start's value plus the mean sum of the Bellman residuals on the way.
        With the greatest means as values, that sum varies far less than the return.
        """
        model, table, (_, high, spread) = self._model, self._model.table, self.dynamics.rest[:-1].T
        values, pair = np.where(model.resting | (spread == 0), 0.0, high), table.outcome_pair
        residual = table.expected(self.dynamics.amount[:-1] + model.discount * values[table.successor])
        amounts = np.array([(residual - values[table.pair_state])[pair] - table.reward])
        played = sample(model, self._plan, amounts, _SAMPLE, task)
        sums = played.returns + played.totals[0]
        return model.at_start(values) + float(sums.mean()), float(sums.std()) / math.sqrt(len(sums))

    def _mean_so_far(self) -> Interval:
        """Bounds on the part of the mean that the walk has met: on the way, and at the horizon."""
        (paths, error, _, uses), table, dynamics = self._stops, self._model.table, self.dynamics
        pair, ended = np.flatnonzero(uses), paths[paths["fate"] == ENDED]
        width = table.outcomes[pair + 1] - table.outcomes[pair]
        outcome = ranges(table.outcomes[pair], width)
        terms = np.append(
            uses[pair].repeat(width) * table.probability[outcome] * dynamics.amount[outcome],
            ended["mass"] * dynamics.discount ** ended["step"].astype(float) * dynamics.final[ended["state"]],
        )
        error = (error + allowance(len(terms), 1.0)) * float(np.abs(terms).sum()) + UNDERFLOW
        return float(terms.sum()) - error, float(terms.sum()) + error

    def _forward(
        self,
        paths: Records,
        wanted: Wanted,
        histogram: Histogram,
        spacing: float,
        first: bool,
        limit: float,
        task: Task,
    ) -> ForwardPass:
        """Place a lattice whose backward pass stays within the `limit`. The `first` is made coarser if it is costly."""
        dynamics, nodes = self.dynamics, paths["state"].copy()
        fineness = max(self.usual(wanted) / spacing, 1.0)
        loss = _CLOSING * wanted.gap / math.sqrt(fineness)
        spacing = self._aligned(spacing)
        if not self._follows_total:
            scale = 1.0 if wanted.kind == CHANCE else float(np.max(dynamics.rest @ [-1.0, 1.0, 1.0]))
            lightest = loss / (scale + loss) / (_BINS * fineness) / self._steps / len(dynamics.resting)
            dynamics, nodes = binned(dynamics, self._plan, paths, _BINS * fineness, lightest, task)
        levels, spread = wanted.levels, histogram.deviation * self._scale + spacing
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
                    raise TooCostly
            return pushed
        return self._forward(paths, wanted, histogram, 4 * spacing, first, limit, task)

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
            raise TooCostly
        fine = pushed.lattice()
        return fine, kept if _drift(fine, self._stops) <= 3 * drift else [], coarse.work

    def _aligned(self, spacing: float) -> float:
        """A spacing that divides the totals' unit, if it is that fine. Then no mass is split."""
        unit = float(self.unit or 0)
        return unit * 2.0 ** round(math.log2(spacing / unit)) if spacing < unit / 2 else spacing


def _passes(wanted: Wanted) -> float:
    """The work of a round, in backward passes."""
    return 2 * len(wanted.levels) + 0.5


def _spread(histogram: Histogram, span: float) -> float:
    return histogram.deviation or RELATIVE * span or 1.0


def _drift(lattice: Lattice, stops: Stops) -> float:
    """How far rounding can have moved a total on the lattice, or the budget that goes with it, from the true total."""
    windows, left = lattice.windows, stops.paths[stops.paths["fate"] != ENDED]
    knots = float(np.maximum(-windows["first"], windows["first"] + windows["count"]).max(initial=0))
    reach = max(stops.reach, knots * lattice.spacing) + abs(lattice.dynamics.budget)
    steps = float(windows["step"].max(initial=left["step"][-1])) + 3
    return 2 * DRIFT * steps * reach + float((left["most"] - left["least"]).max())
