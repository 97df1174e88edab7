"""Rounds on ever finer lattices, until a figure's bracket is narrow enough.

In each, the exact walk follows the heavy paths, and those that it leaves are the seeds of a lattice. A forward pass
places its windows, and a backward pass bounds each expectation.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._atoms import Atoms
from cvarlp.evaluation.distribution._bins import binned
from cvarlp.evaluation.distribution._bounds import Bounds
from cvarlp.evaluation.distribution._closing import CHANCE, MEAN, Probe
from cvarlp.evaluation.distribution._dynamics import dynamics_of, follows_total, with_moments
from cvarlp.evaluation.distribution._ending import Remainder
from cvarlp.evaluation.distribution._forward import Focus, Seeds
from cvarlp.evaluation.distribution._lattice import ForwardPass, Unfit, none
from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.evaluation.distribution._questions import Chance, Histogram, Mean, Quantile, Tail, Wanted
from cvarlp.evaluation.distribution._rollouts import pilot
from cvarlp.evaluation.distribution._walk import ENDED, Pace, Stops, stops_of
from cvarlp.model._model import Model
from cvarlp.model._totals import unit_of
from cvarlp.support._rounding import DRIFT, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Records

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
_FEW = 200  # Knots in a window. With fewer, a coarser lattice saves little.
_BINS = 32  # Of budgets, at first.


class _Round(NamedTuple):
    """The `spacing` of a round's lattice, the `gap` that it left in an expectation, and its `work`."""

    spacing: float
    gap: float
    work: float


class Rounds:
    """The `bounds` of one policy so far, and the latest estimate of its distribution, `histogram`."""

    def __init__(self, model: Model, plan: Plan, left: Remainder, task: Task) -> None:
        self._model, self._plan, self._left, self._follows_total = model, plan, left, follows_total(model, plan)
        self._dynamics = with_moments(dynamics_of(model, plan, left), model, task)
        loss, gain, sure = left
        support = -loss if sure or not loss else -math.inf, gain if sure or not gain else math.inf
        low, high, spread = self._dynamics.rest[model.starts].T
        self.bounds = Bounds(support, (max(-loss, float(low.min())), min(gain, float(high.max()))), unit_of(model))
        if spread.all():
            self.bounds.deviation = float(spread.max() + (high.max() - low.min())) * (1 + DRIFT)
        returns, self._steps = pilot(model, plan, task)
        self.histogram = Histogram.of(returns, np.ones(len(returns)))
        self.bounds.estimate, self._last = self.histogram.mean, dict[tuple[Mean, int], _Round]()
        self._walked = 0.0
        self._walk_further(_FIRST_WALK * _BY_PATHS, task)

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

    def jumps(self, question: Tail) -> bool:
        """Whether the thresholds would set the spacing for a CVaR, to judge by what they have cost the mean."""
        last, allowed = self._last.get((Mean(), MEAN)), self.allowed(question, 0.0)
        spacing = question.wanted(self.histogram, self.bounds, allowed).spacing / math.sqrt(self._steps)
        return last is not None and self.is_costly and last.gap / last.spacing * spacing > allowed

    def narrow(self, question: Mean, task: Task, most_work: float = math.inf) -> bool:
        """Add to the bounds until they answer the question, or no more is gained; return which. Raises `Stop`."""
        work, idle, one_sided = 0.0, 0, isinstance(question, Tail) and question.one_sided
        while True:
            (low, high), allowed = question.known(self.bounds), self.allowed(question, work)
            wanted = question.wanted(self.histogram, self.bounds, allowed)
            last = self._last.get(key := (replace(question, tol=None), wanted.kind))
            if high - low <= allowed or (one_sided and last and last.gap <= wanted.gap):
                return True
            spacing, growth = wanted.spacing / math.sqrt(self._steps), 1.0
            if last:
                # Thresholds cost in proportion to the spacing. Near the goal, its square may count for more.
                ratio = last.gap / wanted.gap if last.gap < math.inf else 2.0
                growth = min(max(1.3 * ratio ** (0.8 if ratio < 2 else 1.15), 1.4), 2 if idle else _MOST_GROWTH)
                if last.work > _PATIENCE and last.spacing > spacing:  # A lattice that was too coarse tells little.
                    growth = min(growth, max(last.spacing / spacing, 2))
                if idle > _STALL or work + last.work * max(growth / 8, min(growth, 2)) > most_work:
                    return False
                self._walk_further(last.work * 20**idle, task)
            task.show(f"the policy's bracket is {(high - low) / allowed:,.3g} times too wide")
            done = self._round(question, allowed, last.spacing / growth if last else spacing, not last, task)
            before, (low, high) = high - low, question.known(self.bounds)
            gained = not last or wanted.gap / 10 < done.gap < 0.8 * last.gap or high - low < 0.8 * before
            self._last[key], work, idle = done, work + done.work, 0 if gained else idle + 1

    def _round(self, question: Mean, allowed: float, spacing: float, first: bool, task: Task) -> _Round:
        stops, wanted = self._stops, question.wanted(self.histogram, self.bounds, allowed)
        ended = stops.paths["fate"] == ENDED
        atoms, seeds = Atoms.of(self._model, stops.paths[ended], self._left, stops.error), stops.paths[~ended]
        # Where only the thresholds call for a fine lattice, a coarse one serves everywhere else.
        usual = wanted.spacing / math.sqrt(self._steps)
        coarse = usual / max(2.0, (usual / spacing) ** 0.4)
        nested = coarse > _NESTED * spacing and self._follows_total
        pushed = self._forward(seeds, wanted, coarse if nested else spacing, first, task) if len(seeds) else None
        if pushed and nested and pushed.knots * len(wanted.probes) * _KEPT > task.max_memory:
            pushed, nested = self._forward(seeds, wanted, spacing, first, task), False
        self._estimate(atoms, pushed, wanted.kind, isinstance(question, Tail | Quantile))
        if (placed := question.wanted(self.histogram, self.bounds, allowed)).kind == wanted.kind:
            wanted = placed
        probes = [Probe(wanted.kind, float(level), side) for level, side in wanted.probes]
        found, work = [0.0] * len(probes), 0.0
        if pushed:
            # The closing bounds of a mean are near enough that a dear lattice can do without the halo at first.
            if wanted.kind != MEAN or pushed.now["work"] < _COSTLY / 10 or not (first or nested):
                pushed = pushed.with_halo(pushed.focus)
            # A coarse lattice has to allow for the drift that a path brings along from the fine one.
            drift = _drift(pushed, stops)
            (found, kept), work = pushed.bounds(probes, 4 * drift, keep=nested), float(pushed.now["work"])
            if nested:
                pushed = pushed.finer(min(self._aligned(spacing), pushed.focus.spacing), kept, _ENOUGH * wanted.gap)
                own, work = _drift(pushed, stops), work + float(pushed.now["work"])
                found = pushed.bounds(probes, own, kept if own <= 3 * drift else ())[0]
        rows = {probe.level: [-math.inf, math.inf] for probe in probes}
        for probe, bound in zip(probes, found, strict=True):
            end = probe.side < 0
            exact = atoms.part(probe.kind, probe.level)[end]
            # The seeds' masses are off by a relative error, and so is their part, but that means may cancel.
            size = stops.reach + self._left.loss + self._left.gain if probe.kind == MEAN else 0.0
            error = (stops.error + allowance(0, 1.0)) * (abs(bound) + abs(exact) + size)
            rows[probe.level][end] = exact + probe.side * (bound - error)
        self._record(wanted.kind, [(level, lower, upper) for level, (lower, upper) in rows.items()])
        gap = float(max(upper - lower for lower, upper in rows.values()))
        if nested and wanted.kind == MEAN and gap < 2 * wanted.gap:  # Then it beats the coarse forward pass.
            self.bounds.estimate = sum(self.bounds.mean) / 2
        return _Round(
            pushed.focus.spacing if pushed else spacing, gap, work * (len(probes) + 1) + _BY_PATHS * self._walked / 8
        )

    def _estimate(self, atoms: Atoms, pushed: ForwardPass | None, kind: int, for_a_tail: bool) -> None:
        totals, mass = (atoms.low + atoms.high) / 2, atoms.mass
        if kind == MEAN:
            self.bounds.estimate = float(mass @ totals) + (float(pushed.now["mean"]) if pushed else 0.0)
        if pushed:
            room = pushed.room
            bins = room.origin + room.width * np.arange(len(room.ends))
            bins[0] += pushed.now["under"] / (room.ends[0] or 1.0)
            totals, mass = np.append(totals, bins), np.append(mass, room.ends)
        if for_a_tail or not self.histogram.deviation:  # Other lattices close too soon to place a level.
            self.histogram = Histogram.of(totals, mass)

    def _forward(self, paths: Records, wanted: Wanted, spacing: float, first: bool, task: Task) -> ForwardPass:
        """The `first` pass for a question takes a coarser lattice if this one is dear."""
        dynamics, nodes, histogram = self._dynamics, paths["state"].copy(), self.histogram
        fineness = max(wanted.spacing / math.sqrt(self._steps) / spacing, 1.0)
        loss = _CLOSING * wanted.gap / math.sqrt(fineness)
        spacing = self._aligned(spacing)
        if not self._follows_total:
            scale, bins = (
                1.0 if wanted.kind == CHANCE else float(np.max(dynamics.rest @ [-1.0, 1.0, 1.0])),
                _BINS * fineness,
            )
            lightest = loss / (scale + loss) / bins / self._steps / len(dynamics.resting)
            dynamics, nodes = binned(dynamics, self._plan, paths, bins, lightest, task)
        levels, spread = [level for level, _ in wanted.probes], histogram.deviation + spacing
        doubt = spread * (0.2 if first else 0.02)  # How far the levels may yet move.
        zone, nothing = (min(levels) - doubt, max(levels) + doubt), none(len(dynamics.resting))
        focus = Focus(spacing, wanted.kind, *zone, loss, loss, self._steps, False, nothing)
        seeds = Seeds(paths["step"].astype(float), nodes, (paths["least"] + paths["most"]) / 2, paths["mass"].copy())
        ends = histogram.quantile(1e-9) - 4 * spread, histogram.quantile(1 - 1e-6) + 4 * spread
        with suppress(Unfit):
            pushed = ForwardPass(dynamics, focus, seeds, *ends, task, 0.0 if first and spacing < spread / 2 else None)
            if all(
                not first or pushed.now["work"] < _FIRST_WORK or pushed.knots < _FEW * len(pushed.windows)
                for _ in pushed.slices()
            ):
                return pushed
        return self._forward(paths, wanted, 4 * spacing, first, task)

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
            self._walked, self._stops = most, stops_of(self._model, self._plan, Pace(lightest, 15 * most), task)

    def _record(self, kind: int, rows: list[tuple[float, float, float]]) -> None:
        bounds = self.bounds
        if kind == MEAN:
            bounds.mean = max(bounds.mean[0], rows[0][1]), min(bounds.mean[1], rows[0][2])
        elif kind == CHANCE:
            bounds.add_chances(np.array(rows))
        elif np.isfinite(rows).all():
            bounds.add_shortfalls(rows)


def _drift(pushed: ForwardPass, stops: Stops) -> float:
    """How far rounding can have moved a total on the lattice, or the budget that goes with it, from the true total."""
    windows = pushed.windows
    knots = float(np.maximum(-windows["first"], windows["first"] + windows["count"]).max(initial=0))
    reach = max(stops.reach, knots * pushed.focus.spacing) + abs(pushed.dynamics.budget)
    left = stops.paths[stops.paths["fate"] != ENDED]
    return 2 * DRIFT * (float(pushed.now["step"]) + 1) * reach + float((left["most"] - left["least"]).max())
