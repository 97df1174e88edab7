"""One policy on one model, and the choice of a way to bracket each figure. All is in rewards, with no labels."""

import math
from contextlib import suppress
from dataclasses import replace

from cvarlp.evaluation.distribution._atoms import Atoms, Interval, meet
from cvarlp.evaluation.distribution._chain import FEW_OUTCOMES, MOST_OUTCOMES, unroll
from cvarlp.evaluation.distribution._dynamics import dynamics_of, follows_total
from cvarlp.evaluation.distribution._ending import Remainder, remainder, with_idling
from cvarlp.evaluation.distribution._exact import exact_atoms, heavy_atoms
from cvarlp.evaluation.distribution._plan import Fault, Plan, plan_of
from cvarlp.evaluation.distribution._questions import RELATIVE, Chance, Mean, Quantile, Tail
from cvarlp.evaluation.distribution._rounds import Rounds
from cvarlp.evaluation.distribution._worst import Subject, worst_return
from cvarlp.model._model import Model
from cvarlp.model._table import assemble
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller, Rule
from cvarlp.policy._policy import Proved
from cvarlp.risk._cvar import CVaR
from cvarlp.solvers._answer import Answer
from cvarlp.solvers._default import by_curves
from cvarlp.support._errors import SolveError
from cvarlp.support._task import Task

EVERYTHING = -math.inf, math.inf
_TIGHT = 1e-4  # Of a figure's size: the default width where every path or budget can be followed.
_SECOND_OPINION = 1e9  # The work on a lattice, where the solve has already proved enough.
_LAST_RESORT = 30  # Times the usual work of following every path.


class Judge:
    """The figures of one policy on one model. Each `narrow_` method works for one, and the others say what is known.

    Four sources are tried in turn, until the bracket is narrow enough:

    1. A walk along every path gives the `atoms`: each total that can occur, with its chance.
    2. A policy with few budgets is unrolled into its chain, a model with one action, on which the solver gives an
       `answer`.
    3. If the chain is too large, a walk follows the heavy paths, which are the likely ones, and bounds the rest.
    4. `rounds` bound the figure on ever finer lattices of totals. At alpha 0, `worst_return` takes their place.

    A figure's bracket is the intersection of theirs, and of what the policy's own solve has `proved`.
    """

    def __init__(self, model: Model, plan: Plan, task: Task, effort: float = 1.0, proved: Proved | None = None) -> None:
        """Check that the policy ends. Exact ways get `effort` times their usual work. Raises `Fault`, and `Stop`."""
        self.model, self.plan, self._effort, self._proved = model, plan, effort, proved
        self.atoms: Atoms | None = None
        self.answer: Answer[CVaR] | None = None
        self.rounds: Rounds | None = None
        self._heavy: Atoms | None = None
        self._chain: Model | None = None
        self._tried = {"atoms": 0.0, "chain": 0.0, "heavy": 0.0}
        self._worst, self._solved = EVERYTHING, list[float]()
        self._ceilings: dict[float, float] = {}
        self._asked: tuple[list[float], float | None] | None = None
        self._played: tuple[Model, Plan, Remainder]
        try:
            self._played = model, (idling := with_idling(model, plan, task)), remainder(model, idling, task)
        except Fault as fault:
            # Following every budget settles a fault that is not certain.
            if fault.certain or not self._unroll(MOST_OUTCOMES, task):
                raise
            self._play_the_chain(task)

    @property
    def _paths(self) -> Atoms | None:
        return self.atoms or self._heavy

    @property
    def mean(self) -> float:
        """The best estimate within the bracket."""
        lower, upper = self.tail_mean(1)
        likely = self._heavy.likely if self._heavy and not self.answer else lower / 2 + upper / 2
        likely = self.rounds.likely_mean if self.rounds else likely
        return min(max(likely, lower), upper)

    def tail_mean(self, alpha: float) -> Interval:
        (lower, upper), (least, most) = self._own_tail_mean(alpha), self._proved_at(alpha)
        # A proof that the judge's own work contradicts must not hide that.
        return (lower, upper) if least > upper or most < lower else (max(lower, least), min(upper, most))

    def _proved_at(self, alpha: float) -> Interval:
        """The CVaR rises with alpha, so a bracket at one alpha gives one end at any other."""
        solved, lower, upper = self._proved or (alpha, *EVERYTHING)
        return lower if alpha >= solved else -math.inf, upper if alpha <= solved else math.inf

    def _own_tail_mean(self, alpha: float) -> Interval:
        left = self._played[2]
        lowers, uppers = zip(
            self._paths.tail_mean(alpha) if self._paths else EVERYTHING,
            self.answer.at(CVaR(alpha)).bracket[:2] if self.answer else EVERYTHING,
            self.rounds.bounds.tail_mean(alpha) if self.rounds else EVERYTHING,
            self._worst if alpha == 0 else (self._worst[0], math.inf),
            (-left.loss if left.sure or alpha == 1 else -math.inf, self._ceilings.get(alpha, left.gain)),
            strict=True,
        )
        # The sources cannot disagree. If they did, the bracket would show it, and not pass for an exact one.
        return min(max(lowers), min(uppers)), max(max(lowers), min(uppers))

    def quantile(self, alpha: float) -> Interval:
        lower, upper = self.tail_mean(alpha)  # The best of the tail is no worse than its mean.
        return meet(
            self._paths.quantile(alpha) if self._paths else EVERYTHING,
            self.rounds.bounds.quantile(alpha) if self.rounds else EVERYTHING,
            (lower, upper if alpha == 0 else math.inf),
        )

    def chance(self, level: float) -> Interval:
        by_paths = self._paths.chance(level) if self._paths else (0.0, 1.0)
        return meet(by_paths, self.rounds.bounds.chance(level) if self.rounds else (0.0, 1.0))

    def follow(self, alphas: list[float], tol: float | None, task: Task, effort: float | None = None) -> None:
        """Try the first three sources, as far as these `alphas` need. Like each `narrow_` method, it raises `Stop`."""
        effort = effort or self._effort
        if self.plan.remembers or alphas != [1]:  # With no budget, the mean is only a linear system.
            self.walk(task, effort)
        if self._heavy or not all(self._is_tight(alpha, tol) for alpha in alphas):
            # A lattice of totals cannot stand in for a grid of budgets.
            most = MOST_OUTCOMES if self.plan.tracker.grid.top else min(FEW_OUTCOMES * effort, MOST_OUTCOMES)
            if self._unroll(most, task):
                self._solve_the_chain(alphas, tol, task)
            else:
                self._walk_the_heavy(task)

    def narrow_mean(self, tol: float | None, task: Task, work: float = math.inf) -> bool:
        """Bring the mean within `tol`, or the default, in about so much `work`. Returns whether it is."""
        self.follow([1.0], tol, task)
        if self._is_tight(1, tol):
            return True
        rounds = self._lattice(task)
        if tol is None:
            return rounds.settle_the_mean(task, work)
        return rounds.narrow(Mean(tol), task, work) or self._last_resort(1.0, tol, task, work)

    def narrow_tail(
        self, alpha: float, tol: float | None, task: Task, work: float = math.inf, *, one_sided: bool = False
    ) -> bool:
        """The same for the CVaR. If it is `one_sided`, only the lower end has to come that near to the truth."""
        self.follow([alpha], tol, task)
        if self._is_tight(alpha, tol):
            return True
        lower, upper = self._proved_at(alpha)
        if upper - lower <= (tol or RELATIVE * max(lower, -upper)):
            if 0 < alpha < 1:
                self._lattice(task).narrow(Tail(tol, alpha), task, limit=_SECOND_OPINION)
            least, most = self._own_tail_mean(alpha)
            if least <= upper and lower <= most:
                return True
            self._proved = None
        if alpha == 0:
            met = self._narrow_worst(tol, task)
        elif alpha == 1:
            met = self._lattice(task).narrow(Mean(tol), task, work)
        else:
            rounds, question = self._lattice(task), Tail(tol, alpha, one_sided)
            met = not (one_sided or self._proved) and rounds.is_costly and self._is_near_the_best(question, task, work)
            met = met or rounds.narrow(question, task, work)
        return met or self._last_resort(alpha, tol, task, work)

    def narrow_quantile(self, alpha: float, tol: float | None, task: Task, work: float = math.inf) -> bool:
        def met() -> bool:
            lower, upper = self.quantile(alpha)
            return lower == upper or upper - lower <= (tol or RELATIVE * max(lower, -upper))

        self._walk_the_heavy(task)
        if met() or alpha == 1:
            return met()
        if alpha == 0:
            return self.narrow_tail(0.0, tol, task, work)
        if self._lattice(task).narrow(Quantile(tol, alpha), task, work):
            return True
        self.walk(task, _LAST_RESORT if work == math.inf else None)
        return met()

    def narrow_chance(self, level: float, tol: float | None, task: Task, work: float = math.inf) -> bool:
        def met() -> bool:
            lower, upper = self.chance(level)
            return upper - lower <= Chance(tol, level).allowed(upper)

        self._walk_the_heavy(task)
        if self.atoms and self.atoms.ended.all():  # Any doubt is that of rounding, which a lattice has too.
            return met()
        if not met() and not self._lattice(task).narrow(Chance(tol, level), task, work):
            self.walk(task, _LAST_RESORT if work == math.inf else None)
            return met()
        return True

    def depth_of_tail(self, alpha: float, task: Task) -> float:
        """A rough figure for how far the CVaR lies under the mean, which no constant in the returns changes."""
        self._walk_the_heavy(task)
        if self._paths:
            lower, upper = self._paths.tail_mean(alpha)
            depth = self._paths.tail_mean(1)[0] - lower
            if lower > -math.inf and (self.atoms or upper - lower < depth / 10):
                return depth
        histogram = self._lattice(task).histogram
        return histogram.mean - (histogram.tail_mean(alpha) if alpha else histogram.quantile(0))

    def best_return(self, task: Task) -> Interval:
        """A bracket on the greatest return. That of a chain is minus the worst of its mirror image."""
        if self.narrow_quantile(1, None, task) or not self._unroll(FEW_OUTCOMES, task):
            return meet(self.quantile(1), self._lattice(task).bounds.quantile(1) if not self.atoms else EVERYTHING)
        assert self._chain is not None
        chain, table = self._chain, self._chain.table
        source = table.outcome_pair
        mirrored = assemble(chain.size, source, 0 * source, table.successor, table.probability, -table.reward)
        chain = replace(chain, table=mirrored, final=None if chain.final is None else -chain.final)
        found = task.child().attempt(lambda child: by_curves(chain, [CVaR(0)], None, child).bracket)
        return meet(self.quantile(1), (-found.upper, -found.lower) if found else EVERYTHING)

    def _is_tight(self, alpha: float, tol: float | None) -> bool:
        """Whether the exact ways have done all that is asked. A figure near 0 is held only to their rounding."""
        lower, upper = self._own_tail_mean(alpha)
        if tol is None and (
            alpha in self._solved or (alpha == 1 and self._solved) or (self.atoms and self.atoms.ended.all())
        ):
            return True
        return lower == upper or upper - lower <= (tol or _TIGHT * max(lower, -upper))

    def _is_near_the_best(self, question: Tail, task: Task, work: float) -> bool:
        """Try to bracket the CVaR of a policy that aims at this alpha: under the best of any policy, and over g at its
        own level, where its thresholds make no jumps.
        """
        rounds, alpha, level = self._lattice(task), question.alpha, -self.plan.budget
        if not (rounds.histogram.quantile(alpha / 2) <= level <= rounds.histogram.quantile(1.5 * alpha)):
            return False
        rounds.narrow(replace(question, one_sided=True, level=level), task, work)
        lower, allowed = self.tail_mean(alpha)[0], rounds.allowed(question, 0.0)
        best = task.child().attempt(lambda child: by_curves(self.model, [CVaR(alpha)], allowed / 4, child))
        self._ceilings[alpha] = upper = best.bracket.upper if best else math.inf
        if allowed < upper - lower < 3 * allowed:
            rounds.narrow(replace(question, tol=allowed / 2, one_sided=True, level=level), task, work)
        return upper - self.tail_mean(alpha)[0] <= allowed

    def _last_resort(self, alpha: float, tol: float | None, task: Task, work: float) -> bool:
        """Budgets that land on thresholds, or a very tight tolerance, need every one to be followed."""
        if work == math.inf:
            self.follow([alpha], tol, task, _LAST_RESORT)
        return self._is_tight(alpha, tol)

    def walk(self, task: Task, effort: float | None = None) -> None:
        """Find the `atoms`, if that takes no more than `effort` times the usual work."""
        effort = effort or self._effort
        if effort > self._tried["atoms"] and not self.atoms:
            self.atoms, self._tried["atoms"] = exact_atoms(*self._played, effort, task), effort

    def _walk_the_heavy(self, task: Task) -> None:
        self.walk(task)
        if not (self.atoms or self._tried["heavy"]):
            self._heavy, self._tried["heavy"] = heavy_atoms(*self._played, self._effort, task), self._effort

    def _unroll(self, most: float, task: Task) -> bool:
        if most > self._tried["chain"] and self._chain is None:
            self._chain, self._tried["chain"] = unroll(self.model, self.plan, task, int(most)), most
        return self._chain is not None

    def _solve_the_chain(self, alphas: list[float], tol: float | None, task: Task) -> None:
        assert self._chain is not None
        wanted = sorted({*alphas, *self._solved})
        if (wanted, tol) == self._asked:
            return
        self._asked = wanted, tol
        with task.child() as child, suppress(SolveError):
            with child.guard():
                answer = by_curves(self._chain, [CVaR(alpha) for alpha in wanted], tol, child)
                if child.reason is None or not self._solved:
                    self.answer = replace(answer, limits=task.limits)
            child.finish(None)
            self._solved = wanted
        task.check()

    def _play_the_chain(self, task: Task) -> None:
        """From here on, the walk and the lattice run on the chain, where no budget is left to follow."""
        chain = self._chain
        assert chain is not None
        plan = plan_of(chain, Controller(0.0, Rule.markov(chain.table.action), Tracker.unrounded(chain), None))
        plan = with_idling(chain, plan, task)
        self._played = chain, plan, remainder(chain, plan, task)

    def _lattice(self, task: Task) -> Rounds:
        if self.rounds is None:
            if self._chain is not None and not follows_total(*self._played[:2]):
                self._play_the_chain(task)
            self.rounds = Rounds(*self._played, task)
        return self.rounds

    def _narrow_worst(self, tol: float | None, task: Task) -> bool:
        model, plan, left = self._played

        def allowed(figure: float) -> float:
            return tol or RELATIVE * max(abs(figure), RELATIVE**2 * max(left.loss, left.gain) * left.sure)

        for ends in worst_return(Subject(plan, dynamics_of(model, plan, left), model.starts, left, allowed), task):
            lower, upper = self._worst = meet(self._worst, ends)
            if lower == upper or upper - lower <= allowed(max(lower, -upper, 0.0)) < math.inf:
                return True
        return False
