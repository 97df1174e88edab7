"""Rounds of a forward and a backward pass, each on finer meshes than the last, until a question is answered."""

import math

import numpy as np

from cvarlp.evaluation.distribution._closing import CHANCE, MEAN, SHORTFALL, Probe, doubt
from cvarlp.evaluation.distribution._course import with_sums
from cvarlp.evaluation.distribution._facts import Facts
from cvarlp.evaluation.distribution._layers import Course
from cvarlp.evaluation.distribution._passes import Passes
from cvarlp.evaluation.distribution._questions import Question
from cvarlp.evaluation.distribution._sample import sample
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

_GAIN = 8.0  # The most by which one round tries to divide the loss.
_STALL = 10  # Rounds that gain little before the work is given up.
_USELESS = 20  # Times the tolerance.
_PATIENCE = 2e8  # Of work.
# A figure counts as at least these shares of the size of an episode's rewards: at first, and once patience is out.
_NEAR_ZERO, _SMALL = 1e-3, 0.1
_FIRST_LOSS = 100.0  # Over the number of knots: a cell that loses more is split in the first round.
_CUTS = 0.4  # The share of the loss that is left for cutting episodes short.


def survey(course: Course, facts: Facts, question: Question, task: Task, most_work: float = math.inf) -> bool:
    """Add to the `facts` until they answer the question, or no more is gained; return which. Raises `Stop`."""
    rounds, least, idle = _Rounds(course, facts, question, task), (math.inf, math.inf), 0
    while (excess := question.excess(facts)) > 1:
        # Work that has not yet paid gets some more.
        if idle > _STALL or rounds.passes.work > most_work * (1 if excess < _USELESS else 3):
            question.size = max(question.size, _SMALL * rounds.passes.size)
            break
        task.show(f"the policy's bracket is {excess:,.3g} times too wide")
        widest, excess = rounds.run(harder=idle > 1), question.excess(facts)
        idle = 0 if excess < 0.8 * least[0] or 1 < widest < 0.7 * least[1] else idle + 1
        least = least[0] if idle else min(excess, least[0]), min(widest, least[1])
    rounds.finish()
    return question.excess(facts) <= 1


class _Rounds:
    """A cell that loses more than `loss` is split. Nodes under `cutoff` are cut, which may lose up to `cuts` in all."""

    def __init__(self, course: Course, facts: Facts, question: Question, task: Task) -> None:
        self.course, self.facts, self.question, self.task = course, facts, question, task
        self.passes, self.has_mean = Passes(with_sums(course), task), False
        self.loss, self.cutoff, self.cuts, self.level = math.inf, 1e-3, _CUTS, math.inf

    def run(self, harder: bool) -> float:
        """One round, and the effort of the next. Return its widest gap, over what that should come to."""
        probe, cut = self._forward()
        bounds, by_mesh, by_bins = self.passes.backward(probe, self.loss)
        _record(self.facts, probe, bounds)
        self.question.review(self.facts, bounds)
        gaps, self.has_mean = (bounds[:, 1] - bounds[:, 0]) * probe.weight, MEAN in probe.kind
        widest = float(gaps.max())
        goal = gaps.sum() / min(1.3 * widest, _GAIN) if widest > 1 else math.inf
        if by_bins > goal / 3:
            self.passes.width /= 4
        if widest > 1 and gaps.sum() > 4 * (by_mesh + by_bins + cut):
            self.cuts /= 4  # The estimates have missed most of the loss.
        if by_mesh > goal / 8:
            # Part of a gap comes from masses that the next forward pass will put right.
            gain = min(max(1.25 * widest * (by_mesh + cut) / gaps.sum(), 1.5), _GAIN)
            self.loss /= gain ** (2.2 if gain < 3 else 1.75)
        elif harder:
            self.loss, self.cuts = self.loss / 3, self.cuts / 2
        return widest

    def finish(self) -> None:
        """The last meshes give the best estimate of the mean."""
        if self.has_mean:
            self.passes.forward(self.cutoff, math.inf)
            self.facts.estimate = self.passes.mean

    def _forward(self) -> tuple[Probe, float]:
        """Go forward until little enough is cut. Return what to probe, and the loss from the cuts."""
        passes, question, facts = self.passes, self.question, self.facts
        while True:
            passes.forward(self.cutoff, self.level)
            if not facts.estimate or self.has_mean:
                facts.estimate = passes.mean
            question.size = max(passes.size * (_SMALL if passes.work > _PATIENCE else _NEAR_ZERO), 1e-100)
            if self.loss == math.inf and question.episodes:
                returns = passes.run(sample, self.course, question.episodes, np.random.default_rng(0), self.task.halt)
                question.begin(facts, np.sort(returns))
            self.loss, question.work = min(self.loss, _FIRST_LOSS / passes.knots), passes.work + 2 * passes.effort
            probe = question.probe(facts)
            before, self.level = self.level, float(probe.level[probe.kind != MEAN].min(initial=math.inf))
            if self.level < before and len(self.course.bottom):
                continue
            cut = doubt(self.course, passes.cut_nodes(), probe)
            if cut <= self.cuts or self.cutoff < 1e-200:
                return probe, cut
            self.cutoff *= max(0.8 * self.cuts / cut, 1e-4)


def _record(facts: Facts, probe: Probe, bounds: Floats) -> None:
    rows = np.column_stack([probe.level, bounds])
    for _, lower, upper in rows[probe.kind == MEAN].tolist():
        facts.mean = max(facts.mean[0], lower), min(facts.mean[1], upper)
    facts.add_chances(rows[probe.kind == CHANCE])
    if (probe.kind == SHORTFALL).any():
        facts.add_shortfalls(list(map(tuple, rows[probe.kind == SHORTFALL].tolist())))
