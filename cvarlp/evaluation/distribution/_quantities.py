"""The mean total of each of a model's quantities, to a tolerance."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._atoms import Interval, meet
from cvarlp.evaluation.distribution._ending import Remainder, remainder, with_idling
from cvarlp.evaluation.distribution._means import Means, with_accruing
from cvarlp.evaluation.distribution._plan import Fault, Plan
from cvarlp.evaluation.distribution._questions import RELATIVE, Mean
from cvarlp.evaluation.distribution._rounds import MOST_WORK, Rounds
from cvarlp.model._model import Model
from cvarlp.support._rounding import CLIP_MARGIN
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

_CELLS, _FEW_CELLS = 4096, 256  # For a mean, and for what may be left of an endless episode.
_NEAR_ZERO = 1e-6  # Of a typical step's amount. A smaller mean counts as this large.
_CANCELLING = 0.1  # So does this share of the totals' standard deviation, if the amounts have both signs.


class Likely(NamedTuple):
    """The best estimate of a mean total, which is NaN if it has no bound, and a `bracket` that holds the truth.

    It `is_exact` if only rounding is in doubt, and `is_narrow` if the bracket meets the tolerance.
    """

    value: float
    bracket: Interval = -math.inf, math.inf
    is_exact: bool = False
    is_narrow: bool = False


def likely_means(model: Model, plan: Plan, task: Task, work: float = MOST_WORK) -> list[Likely]:
    """The mean total of each quantity, for up to so much `work` on each. Raises `Fault`, and `Stop`."""
    if not len(model.amounts):
        return []
    means, found = Means(model, plan, task), []
    played = with_accruing(model if model.final is None else replace(model, final=None))
    for amounts in model.amounts:
        if means.is_exact(_CELLS):
            found.append(_by_every_budget(model, plan, means, amounts))
        else:
            found.append(_on_a_lattice(played, with_idling(played, plan, task), means, amounts, work, task))
    return found


def _by_every_budget(model: Model, plan: Plan, means: Means, amounts: Floats) -> Likely:
    """The mean where all budgets but the rarest can be followed. A huge amount at those still leaves it in doubt."""
    lower, upper = ends = means.bracket(amounts, _CELLS)
    if not math.isfinite(upper - lower):
        return Likely(math.nan, ends, True)
    value, cancelling = lower / 2 + upper / 2 + 0.0, amounts.min() < 0 < amounts.max()
    least = (RELATIVE if cancelling else _NEAR_ZERO) * _typical(model, plan, amounts) + 1e-100
    is_exact, is_narrow = (upper - lower <= RELATIVE * max(share * abs(value), least) for share in (RELATIVE, 1))
    return Likely(value, ends, is_exact, is_narrow)


def _remainder(model: Model, plan: Plan, means: Means, amounts: Floats, task: Task) -> Remainder:
    """Bounds on the mean total of the amounts that are still to come, from any step on."""
    table = model.table
    taken = np.isin(table.outcome_pair, plan.pair) & (amounts != 0)
    if not model.endless:
        loss, gain = (float((side * amounts[taken]).max(initial=0.0)) * model.duration for side in (-1, 1))
        return Remainder(loss * (1 + CLIP_MARGIN), gain * (1 + CLIP_MARGIN), True)
    loss = gain = math.inf
    if table.reward[taken].all():  # Then no amount is over a fixed multiple of its reward's size.
        with suppress(Fault):
            rates, left = amounts[taken] / np.abs(table.reward[taken]), remainder(model, plan, task)
            most = (left.loss + left.gain) * (1 + CLIP_MARGIN)
            loss, gain = -float(rates.min(initial=0.0)) * most, float(rates.max(initial=0.0)) * most
    # A reward near 0 makes that multiple so large that its rounding could hide the mean.
    if not _NEAR_ZERO * (loss + gain) <= _typical(model, plan, amounts):
        by_cells = (max(means.most_to_come(side * amounts, _FEW_CELLS), 0.0) for side in (-1, 1))
        loss, gain = map(min, by_cells, (loss, gain))
    return Remainder(loss, gain, False)


def _typical(model: Model, plan: Plan, amounts: Floats) -> float:
    """The median over the plan's pairs of the mean size of an amount, where there is one. No rare amount moves it."""
    sizes = model.table.expected(np.abs(amounts))[np.unique(plan.pair[plan.pair >= 0])]
    return float(np.quantile(sizes[sizes > 0], 0.5, method="lower")) if sizes.any() else 0.0


def _on_a_lattice(model: Model, plan: Plan, means: Means, amounts: Floats, work: float, task: Task) -> Likely:
    if means.may_grow(amounts) or math.inf in (left := _remainder(model, plan, means, amounts, task)):
        return Likely(math.nan)
    rounds = Rounds(model, plan, left, task, amounts)
    cancelling = amounts.min() < 0 < amounts.max()
    least = _NEAR_ZERO * _typical(model, plan, amounts) + _CANCELLING * rounds.histogram.deviation * cancelling + 1e-100

    def allowed() -> float:
        return RELATIVE * max(abs(rounds.likely_mean), least)

    if not rounds.histogram.deviation:  # The rollouts may have missed a rare amount, so a rough round gives its size.
        rounds.narrow(Mean(RELATIVE * max(float(np.ptp(rounds.bounds.mean)), least)), task, limit=0.1 * work)
    # The tolerance follows the estimate, which the first rounds may move.
    for share in 0.1, 0.2, 0.7:
        is_narrow = rounds.narrow(Mean(allowed()), task, limit=share * work) and np.ptp(rounds.bounds.mean) <= allowed()
        if is_narrow:
            break
    lower, upper = rounds.bounds.mean
    if not is_narrow and work >= MOST_WORK:  # Cells can do better at many close thresholds.
        lower, upper = meet((lower, upper), means.bracket(amounts, _CELLS))
    value = min(max(rounds.likely_mean, lower), upper) + 0.0
    return Likely(value, (lower, upper), False, bool(upper - lower <= RELATIVE * max(abs(value), least)))
