"""The schedule: how fine the next round of work is, and whether it sweeps or solves. No bound rests on this file.

The gap is the width of the bracket, and the target is the gap that the tolerance accepts. A round of work has an aim,
which is the gap that it should leave. It begins with walks, which count a good policy's visits to each node, and so
share the aim out as an error for each node. Then it tightens the curves to within those errors, in one of two ways. A
sweep backs up each node once. A solve finds curves by policy iteration, and verifies them.

With no loops, each round is one sweep, and aims far lower than the last. With loops, batches of sweeps come first, and
rounds of solves take over if the sweeps are slow. `docs/schedule.md` says more.

Every choice follows from the bracket and from counted work, and never from the time that has passed.
"""

import math

import numpy as np

from cvarlp.solvers.curves._bounds import Bounds
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.solvers.curves._shares import Visited, Walker
from cvarlp.solvers.curves._side import Side
from cvarlp.solvers.curves._solving import Solver
from cvarlp.solvers.curves._sweeps import Accuracy
from cvarlp.solvers.curves._tolerance import Tolerance
from cvarlp.support._rounding import UNIT, allowance
from cvarlp.support._types import Flags

_LAST = 0.75  # The last aim, over the target. A round that just misses has to be done again.
_LAST_SOLVE = 0.82  # The same for a solve, which measures what its errors add up to.
_LAST_IF_TIGHT = 0.97  # The same if the knots are expected to fill the memory,
_BYTES_PER_KNOT = 64  # at this much for each knot of a side. That is both sides' bounds, and as much again for doubt.
_LAST_SWEEPS = 0.5  # The same for sweeps on a model with loops, which come down to their aim only slowly.
_JUMP = 60.0  # Between the aims of two rounds. The knots grow by its root, so the last round is most of the work.
_SOLVE_JUMP = 100.0  # The same for solves, which have a stage of their own in between.
_MOST_GROWTH = 30.0  # Of the knots in one round, as far as room is made for them in advance.
_FIRST = 0.02  # No round aims at more than this share of the answer's size.
_NEGLECT = 0.03  # Of a round's aim: what the nodes that it leaves alone may add to the gap.
_FOLLOW = 0.2  # The aim of sweeps on a model with loops, over the gap. They may neglect as much again.
_BATCH = 4, 30  # The least and most sweeps between two walks,
_BATCH_WORK = 300_000  # and the least work, which is about what a walk and a look at the bracket take in Python.
_MINOR = 0.03  # The share of the gap in the nodes that get only the first sweep of a batch.
_STILL = 0.3  # The share of new knots under which a sweep has found little to gain at its accuracy,
_SPENT = 0.1  # and that under which its batch ends.
_SLOW = 18.0  # A solve takes about as long as the sweeps would, if they need this many to divide the gap by e.
_SWEEP_YIELD = 0.6  # The gap that is expected of a sweep, over the sum of its errors. Few errors are used in full.
_SOLVE_YIELD = 1.55  # The same for a solve, whose margins come on top.
_NEAR = 2.0  # Gaps within this factor count as the same, as when a round has met its aim or gained nothing.
_FAR = 3.0  # Gaps beyond this factor are far apart, as a round's aim has to be from the gap before it.
_MOST_SPARED = 9.0  # The most nodes that a solve is taken to need, over those that the sweeps work on.
_LESSONS = 0.65, 1.5  # The least and most by which one round changes what is expected of the errors.
_OWED = 0.25, 4.0  # The work that sweeps get after a solve has failed, over that of the solve: at first, and at most.
_MOST_RISK = 0.05  # Of the answer's size: the widest gap that the walks take for a sign of risk.
_TARGETS_OF_RISK = 1200.0  # The same in targets, for an answer near 0.
_DOUBT_GROWTH = 4.0  # At each round that misses by more than its errors explain.
_EXCUSES = 5  # So many times, sweeps that are slower than the discount allows get wider walks in place of a solve.
_EXACT_DOUBT = 1e6  # So soft a walk takes every action but those with huge penalties.
_MOST_DOUBT = 1e12  # By then every node is refined.


class _Trust:
    """What the rounds so far say of the walks.

    `gap_per_error` is the gap that came of the errors, over their sum. `doubt` grows when the gap is much wider than
    that explains, since it must then come from nodes that the walks have missed. A coarse solve says little
    about a fine one, but a coarse sweep can be trusted.
    """

    def __init__(self, gap_per_error: float, trusts_coarse: bool = False) -> None:
        self.gap_per_error, self.doubt, self._trusts_coarse = gap_per_error, 1.0, trusts_coarse

    def learn(self, missed: float, is_last: bool) -> None:
        """`missed` is a round's gap over its aim. A coarse round has other causes to miss, so it asks for no more."""
        least, most = _LESSONS
        if missed > (most if is_last else _FAR):
            self.doubt = min(_DOUBT_GROWTH * self.doubt, _MOST_DOUBT)
        if is_last or (missed > _FAR and self.doubt > _DOUBT_GROWTH**2):
            self.gap_per_error *= min(max(missed, least), most)
        elif missed <= _FAR and self._trusts_coarse:
            self.gap_per_error *= min(max(missed, least), 1.0)


class Scheduler:
    """Refines the bounds until the tolerance is met, or until rounding is all that is left."""

    def __init__(self, bounds: Bounds, tolerance: Tolerance) -> None:
        self._bounds, self._tolerance, self._walker = bounds, tolerance, Walker(bounds)
        self._solvers = {side: Solver(bounds, side) for side in bounds.sides}
        self._rounds = _Trust(_SOLVE_YIELD) if bounds.has_loops else _Trust(_SWEEP_YIELD, trusts_coarse=True)
        self._sweeps, self._sweep_aim = _Trust(1.0), math.inf
        self._owed, self._share_owed = 0.0, _OWED[0]  # The work that sweeps are to get before the next solve.
        self._width = math.inf  # The curves' gap before the last walk.
        self._is_finest = self.has_solved = False

    @property
    def _goes_on(self) -> bool:
        """Work ends short of the tolerance only if errors as small as rounding have gained nothing."""
        is_stuck = self._is_finest and self._tolerance.width >= self._width
        return not self._tolerance.met and not is_stuck and self._bounds.gaps().max() > 0

    @property
    def _work(self) -> int:
        return self._bounds.work + self._walker.work

    def run(self, near: CurveProof | None) -> None:
        """Refine. With the proof of a `near` objective, start by solving from its curves."""
        if near is not None:
            # At each node the first upper curve's knot is at minus the best mean.
            lift = (near.network.premium - self._bounds.network.premium) * self._bounds.firsts[1].x
            for side, curves in zip(self._bounds.sides, (near.lower, near.upper), strict=True):
                self._solvers[side].start_from(curves, lift)
        if not self._bounds.has_loops:
            while self._goes_on:
                self._round()
        elif near is not None:
            self._solve_while_it_gains()
        while self._goes_on:
            began = self._work
            pace = self._batch_of_sweeps()
            self._owed -= self._work - began + _BATCH_WORK
            if pace > _SLOW and self._owed <= 0:
                self._solve_while_it_gains()

    def _solve_while_it_gains(self) -> None:
        """After a round that fails and gains nothing, the sweeps are owed a share of its work, more each time."""
        while self._goes_on:
            began, width = self._work, self._tolerance.width
            self._sweeps, self.has_solved = _Trust(1.0), True
            if not self._round() and self._tolerance.width > width / _NEAR:
                self._owed = self._share_owed * (self._work - began)
                self._share_owed = min(2 * self._share_owed, _OWED[1])
                return

    def exact_pass(self) -> None:
        """Back up every node that matters at all, with no thinning to speak of. The model has no loops."""
        if self._goes_on:
            nodes = self._walker.visit(math.inf, 0.0, _EXACT_DOUBT).nodes
            errors = allowance(0, 1 + np.abs(self._bounds.firsts[1].x[nodes])) / 8
            self._bounds.tighten(nodes, lambda side: side.sweep(Accuracy(nodes, errors, np.zeros(len(nodes)))))
            self._tolerance.review(self._bounds.proof(), self._work)

    def _round(self) -> bool:
        """Go for the next aim at once: by one sweep if there are no loops, or else by a solve.

        Returns whether it came near the aim.
        """
        bounds, tolerance, trust = self._bounds, self._tolerance, self._rounds
        aim, is_last = self._next_aim()
        visited = self._visit(_NEGLECT * aim, trust)
        if len(visited.nodes):
            # A solve is upset by any border that is rougher than its guess.
            visited = self._walker.surround(visited, 0.0 if bounds.has_loops else _FAR * tolerance.gap, trust.doubt)
            accuracy, up_to = self._accuracy(visited, aim, trust), tolerance.greatest_alpha if is_last else None
            if not bounds.has_loops:
                growth = min(math.sqrt(_NEAR * tolerance.gap / aim), _MOST_GROWTH)
                bounds.tighten(visited.nodes, lambda side: _sweep_once(side, accuracy, growth))
            elif not all(
                bounds.tighten(visited.nodes, lambda side: self._solvers[side].solve(visited, accuracy, up_to))
            ):
                tolerance.review(bounds.proof(), self._work)
                return False
        tolerance.review(bounds.proof(), self._work)
        trust.learn(tolerance.gap / aim, is_last)
        return tolerance.gap < _NEAR * aim

    def _next_aim(self) -> tuple[float, bool]:
        """The next round's aim, and whether that is the last. The aims are whole jumps up from the last one."""
        bounds, tolerance = self._bounds, self._tolerance
        knots = max(side.bounds.count() for side in bounds.sides) * math.sqrt(tolerance.gap / tolerance.target)
        is_tight = _BYTES_PER_KNOT * knots > bounds.task.max_memory and bounds.work > 0
        share, jump = (_LAST_SOLVE, _SOLVE_JUMP) if bounds.has_loops else (_LAST, _JUMP)
        last = (_LAST_IF_TIGHT if is_tight else share) * tolerance.target
        jumps = max(math.floor(math.log(min(tolerance.gap / _FAR, _FIRST * tolerance.size) / last, jump)), 0)
        if is_tight and tolerance.gap > jump * _NEAR * last:
            jumps = max(jumps, 1)  # A round in between shows how large the last one's errors may be.
        return last * jump**jumps, jumps == 0

    def _batch_of_sweeps(self) -> float:
        """Walk, and sweep a few times at an aim that follows the gap down.

        Returns how many sweeps it takes to divide the gap by e, at that pace; or 0 if they have reached their aim. It
        counts for less if they leave most nodes alone, which a solve cannot, or if the sweeps are nearly there.
        """
        bounds, tolerance, trust = self._bounds, self._tolerance, self._sweeps
        aim = self._sweep_aim = min(self._sweep_aim, max(_FOLLOW * tolerance.gap, _LAST_SWEEPS * tolerance.target))
        walked, before = self._walker.work, tolerance.width
        visited = self._visit(aim, trust)
        results = [(0.0, 0.0)]
        if len(visited.nodes):
            accuracy, least_work = self._accuracy(visited, aim, trust), _BATCH_WORK + 2 * (self._walker.work - walked)
            scores = visited.visits * bounds.gaps()[visited.nodes]
            rising = np.sort(scores)
            main = scores >= rising[np.searchsorted(np.cumsum(rising), _MINOR * rising.sum())]
            results = bounds.tighten(visited.nodes, lambda side: _sweep_on(side, visited, accuracy, main, least_work))
        tolerance.review(bounds.proof(), self._work)
        sweeps, changing = np.max(results, axis=0)
        if changing < _STILL:
            trust.learn(tolerance.gap / aim, is_last=True)
            if tolerance.gap < _NEAR * aim:
                return 0.0
        pace = sweeps / math.log(before / tolerance.width) if tolerance.width < before else math.inf
        # Each sweep gains at least the discount, so a slower pace comes of nodes that the walks have missed. A search
        # over prices is still better off with a solve, since the next can start from it.
        is_excused = trust.doubt < _DOUBT_GROWTH**_EXCUSES and not bounds.network.has_bonus
        if bounds.model.duration < _SLOW < pace and is_excused:
            trust.doubt *= _DOUBT_GROWTH
            return 0.0
        if pace == math.inf:
            return pace
        more_nodes = min(len(bounds.gaps()) / max(len(visited.nodes), 1), _MOST_SPARED)
        still_to_go = 1 - math.sqrt(min(tolerance.target / tolerance.gap, 1.0))
        return pace * still_to_go / math.sqrt(max(more_nodes, 1.0))

    def _visit(self, neglected: float, trust: _Trust) -> Visited:
        tolerance = self._tolerance
        # The first gaps are far wider than any risk that an action could save.
        gap = min(tolerance.gap, max(_MOST_RISK * tolerance.size, _TARGETS_OF_RISK * tolerance.target))
        visited, self._width = self._walker.visit(gap, neglected, trust.doubt), tolerance.width
        if len(visited.nodes):
            tolerance.steps = max(visited.steps / self._bounds.nodes_per_step, 1.0)
        else:
            self._is_finest = trust.doubt == _MOST_DOUBT
        return visited

    def _accuracy(self, visited: Visited, aim: float, trust: _Trust) -> Accuracy:
        total, finest = aim / trust.gap_per_error, UNIT * self._tolerance.size
        self._is_finest = total <= finest
        return visited.accuracy(max(total, finest), self._bounds.alpha)


def _sweep_once(side: Side, accuracy: Accuracy, growth: float) -> None:
    """Sweep, where the nodes' knots are expected to grow by that factor at most."""
    side.reserve(side.bounds.count() + growth * side.bounds.count(accuracy.nodes))
    side.sweep(accuracy)


def _sweep_on(side: Side, visited: Visited, accuracy: Accuracy, main: Flags, least_work: float) -> tuple[float, float]:
    """Sweep all nodes, and then the `main` ones until they are still or a batch is done.

    Returns the work, in sweeps of all nodes, and the last one's share of new knots.
    """
    began, weights = side.work, visited.visits / visited.visits.sum()
    of_main = Accuracy(*(column[main] for column in accuracy))
    changing, count = float((side.sweep(accuracy) * weights).sum()), 1
    one_sweep = max(side.work - began, 1)
    while changing >= _SPENT and count < _BATCH[1] and not side.task.halt[0]:
        if count >= _BATCH[0] and side.work - began > least_work:
            break
        changing, count = float((side.sweep(of_main) * weights[main]).sum()), count + 1
    return (side.work - began) / one_sweep, changing
