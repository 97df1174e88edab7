"""The solver's entry point: one round in the rewards' common unit, or rounds in ever finer units."""

import math
from contextlib import suppress
from fractions import Fraction

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._totals import unit_of
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.solvers.targets._answer import Certificate, TargetAnswer, may_miss
from cvarlp.solvers.targets._bracket import Round, bracket_in
from cvarlp.solvers.targets._neutral import Neutral, neutral_of
from cvarlp.solvers.targets._rule import rule_of
from cvarlp.solvers.targets._scale import Scale
from cvarlp.solvers.targets._shape import Shape, shape_of
from cvarlp.solvers.whole_costs._recursion import TooManyLayers
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._rounding import MOST_LAYERS, ROUNDED_MARGIN, ROUNDED_REACH, SAME_CHANCE
from cvarlp.support._task import Task
from cvarlp.support._types import Flags

TOLERANCE = 1e-3  # Of a chance, or of a VaR's size, which counts as at least a typical reward.
_COARSE = 64  # Units in a typical reward, up to which the common unit is always taken; and in a total, at first.
_EXACT = 1e10  # Outcomes times layers. So much is worth doing for an exact answer, whatever the unit.
_FINER = 16  # The most by which one round divides the unit.
_STALLED = 2**16  # Layers, beyond which two rounds that gain next to nothing show an atom.
_FINEST = ROUNDED_REACH / _FINER  # Units in a total, beyond which they do too: no finer unit is left to try.
_SPARE = 1e-7  # Of a chance of missing, where rewards are rounded. The checker's own bound is a little wider there.
_NO_ROOM = (
    f"it needs more layers than max_memory holds, or over {MOST_LAYERS:,}; raise max_memory, or ask for a larger tol"
)


def prove(model: Model, objective: Target | VaR, goals: Flags | None, tol: float | None, task: Task) -> TargetAnswer:
    """The answer for an objective. The task is stopped unless it comes within the tolerance.

    With `goals`, an episode that is at none of them at the horizon misses.
    Raises `Unsuited`, and `SolveError` if there is no bracket at all.
    """
    tol = None if tol is None else _arguments.positive("tol", tol)
    if model.discount < 1:
        judged = "chance_worse_than" if isinstance(objective, Target) else "var"
        raise ModelError(
            f"a {type(objective).__name__} needs a model with no discount, since no bound is known for one; give a "
            f"horizon or a goal with discount 1, or solve for a CVaR and read that plan's {judged} from evaluate"
        )
    rounds: list[Round] = []
    with task.guard():
        shape = shape_of(model, goals)
        if shape.rising and objective == VaR(1):
            raise ModelError("the best possible total has no limit, since loops gain; give an alpha under 1")
        neutral = neutral_of(model, shape, task)
        if isinstance(objective, VaR) and 1 - neutral.arriving >= objective.alpha * (1 - 2 * SAME_CHANCE):
            raise ModelError(
                f"the best chance of arriving is {neutral.arriving:.6g}, so no plan has a finite VaR at alpha "
                f"{objective.alpha:g}; give a larger alpha, or solve for a Target"
            )
        _refine(model, shape, neutral, objective, tol, rounds, task)
    if not rounds:
        task.finish(None, " (there is no bracket yet)")
    best = min(rounds, key=lambda found: found.gap)
    # A solve that ran out of time still owes its policy.
    with task.child(time_limit=None) as unhurried:
        rule = rule_of(model, best.misses, best.top, best.scale, neutral.action, unhurried)
    budget = best.bracket.budget + 0.0
    tracker = Tracker.unrounded(model, min(best.budgets[0], budget), max(best.budgets[1], budget))
    controller = Controller(budget, rule, tracker, model.horizon, may_miss(model, objective))
    return TargetAnswer(model, objective, best.bracket, controller, Certificate(best.scale, best.rival), task.limits)


def _refine(
    model: Model,
    shape: Shape,
    neutral: Neutral,
    objective: Target | VaR,
    tol: float | None,
    rounds: list[Round],
    task: Task,
) -> None:
    """Add to `rounds` until one is within the tolerance, or the task is stopped."""
    rewards = np.append(model.table.reward, [] if model.final is None else model.final)
    paid = np.abs(rewards[rewards != 0])
    typical = float(np.median(paid)) if len(paid) else 1.0
    total = max(neutral.size, abs(objective.level) if isinstance(objective, Target) else 0.0)
    size = max(typical, total)
    common = _common_unit(model) if len(paid) else Fraction(1)
    # A gain that the margin turned into a loss would move the budget both ways.
    unit = min(size / _COARSE, float(rewards[rewards > 0].min()) / ROUNDED_MARGIN / 2 if shape.rising else math.inf)
    work = len(rewards) * model.layers
    exact = common is not None and (typical <= _COARSE * common or size / common <= min(_EXACT / work, MOST_LAYERS))
    if common and not exact and total / common > ROUNDED_REACH:  # No round will be as fine.
        common = None
    gaps = [math.inf, math.inf]
    while True:
        scale = Scale(common, False) if exact and common else Scale(Fraction(2) ** math.floor(math.log2(unit)), True)
        spare, found = min(_SPARE, (tol or math.inf) / 4) * scale.rounded, None
        with suppress(TooManyLayers):
            rounds.append(found := bracket_in(scale, model, shape, neutral.merit, objective, spare, task))
        allowed = tol or TOLERANCE
        if found and isinstance(objective, VaR) and not tol:
            allowed *= max(found.bracket.lower, -found.bracket.upper, typical)
        if found and found.gap <= allowed < math.inf:
            return None
        task.check()
        if found is None or found.limited:
            if scale.rounded or gaps[-1] < math.inf:
                return task.stop(_NO_ROOM)
            exact, common = False, None
            continue
        if not scale.rounded or (found.gap == math.inf and isinstance(objective, VaR) and objective.alpha == 1):
            return task.stop(f"floating point cannot bring the bracket within {allowed:.3g}; ask for a larger tol")
        unit = float(scale.unit) / min(max(1.05 * found.gap / allowed, 2), _FINER)
        if found.gap > 0.9 * gaps[-2] and (found.top > _STALLED or size / unit > _FINEST) and not common:
            return task.stop(_atom(objective))
        gaps.append(found.gap)
        exact = common is not None and unit <= 4 * common


def _common_unit(model: Model) -> Fraction | None:
    """Rewards that are off by a share of a larger one count only where few steps can add that up."""
    if not model.endless and (unit := unit_of(model)):
        return unit
    return None if model.reward_unit is None else model.reward_unit.simplest


def _atom(objective: Target | VaR) -> str:
    if isinstance(objective, VaR):
        return "the chance of missing stays too near alpha to tell on which side it is; move alpha a little"
    return (
        f"an atom, a total with a chance of its own, lies at or next to the level {objective.level:.15g}, and the "
        "rewards have no common unit that would tell on which side; move the level a little, or round the rewards"
    )
