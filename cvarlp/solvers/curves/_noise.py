"""What rounding adds to the curves' bracket, apart from the allowance of each backup."""

import math

import numpy as np

from cvarlp.model._model import Model
from cvarlp.solvers.curves._store import Curves
from cvarlp.support._rounding import CLOCK_MARGIN, CURVE_SLACKS, allowance
from cvarlp.support._types import Floats, Ints

OUTSIZE = 1e3  # Numbers this many times the usual are taken for penalties that no good policy pays.
_LONG = 1000.0  # Discounted steps. With more, it pays to find out how soon episodes end:
_FEW_ALIVE = 0.3  # until so few of them go on,
_MOST_SURVIVED = 1000  # but for at most so many steps,
_SURVIVAL_WORK = 2 * 10**7  # and outcomes.
_SCALES = 5.0  # The numbers that a backup handles, over its leftmost budget.
_SPREAD = 0.15  # The spread of the returns, over the first gaps of a node and the start, which add up every step's.


def leftmost_budgets(model: Model, firsts: list[Curves], repeats: float) -> Floats:
    """By node, the budget at which backups end, however far a jackpot spreads the knots.

    Ending there widens the gap by about the square of the returns' spread over that budget. Going on widens it by the
    budget's rounding, which counts so many `repeats`. The two are made about equal.
    """
    (lower, upper), starts = firsts, model.starts
    spreads = upper.y - lower.y
    spreads = spreads + model.start[starts] @ spreads[starts]
    rounding = CURVE_SLACKS * allowance(model.table.width, _SCALES) * repeats
    return -(2 * np.abs(upper.x) + max(_SPREAD / math.sqrt(rounding), OUTSIZE) * spreads)


def sharing_slack(model: Model, neutral: Ints) -> float:
    """The allowance for a shared sum, whose pairs' rewards may differ by rounding, before any backup.

    First bounds hold without the sums, so this only keeps them passing the checker.
    """
    sizes = model.table.expected(np.abs(model.table.reward))[np.unique(neutral)]
    usual = np.quantile(sizes[sizes > 0], 0.5, method="lower") if sizes.any() else 0.0
    return allowance(0, float(min(sizes.max(), OUTSIZE * usual)))


def lasting_steps(model: Model, firsts: list[Curves]) -> float:
    """What an error at each step adds up to. In an endless model it stays an error for each step.

    Where the curves of states at rest are exact, an error counts only until the episode ends.
    """
    if model.endless:
        return 1.0
    resting = np.flatnonzero(model.resting)
    if model.horizon or model.discount == 1 or any(side.x[resting].any() or side.y[resting].any() for side in firsts):
        return model.duration
    # By state, `alive` is the greatest discounted chance of not being at rest after some steps. Each further stretch of
    # so many steps adds at most its greatest value times what the one before did.
    table, alive, total, lasting = model.table, 1.0 - model.resting, 0.0, model.duration
    rounds = min(_SURVIVAL_WORK // len(table.reward), _MOST_SURVIVED) if model.duration > _LONG else 0
    for _ in range(1 + rounds if len(resting) else 0):
        total += alive.max() or 1.0
        alive = np.maximum.reduceat(table.expected(alive[table.successor]), table.pairs[:-1]) * ~model.resting
        alive = model.discount * alive + 2 * allowance(table.width, 1.0)
        if alive.max() < 1:
            lasting = min(lasting, (1 + CLOCK_MARGIN) * total / (1 - alive.max()))
        if alive.max() < _FEW_ALIVE:
            break
    return float(lasting)
