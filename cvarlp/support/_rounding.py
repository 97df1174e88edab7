"""The constants that the proofs rest on: allowances for rounding, and the limits within which they hold.

Making an allowance smaller can make a bound wrong. Every numeric constant of a solver that is not here is tuning: it
can make a solve slow or a bracket wide, and nothing worse. `docs/certificate.md` has the argument.
"""

import math
from fractions import Fraction
from typing import Any

from cvarlp.support._jit import shared

UNIT = 2.0**-53  # The most relative error of one operation.
OUTWARD = 4 * UNIT  # Scaling by 1 + OUTWARD or 1 - OUTWARD carries a result of two operations past its exact value.
GRID_NUDGE = 16 * UNIT  # Of a grid's reach: more than the error of finding a budget's index.
CLIP_MARGIN = 1e-9  # Relative: more than the error of a range of returns, summed over the longest horizon.
CLOCK_MARGIN = 1e-6  # Relative: more than the error of a clock's own few operations.
DRIFT = 16 * UNIT  # Relative: more than one step's error in a discount, a return so far and a budget, taken together.
SAME_REWARD = 32 * UNIT  # Relative. Rewards this close count as equal, which an allowance then covers.
SAME_TOTAL = 1e-12  # Relative. The most by which a total can be under a level, and meet it but for rounding.
LIMIT_EDGE = 1e-9  # Relative. A limit that is passed by no more than this counts as met, and bounds allow for that.
SPLITTER = 2.0**27 + 1  # Cuts a float into two halves, whose products are exact.
LEAST_SPREAD = 1e-150  # Added to a standard deviation, so that its square cannot underflow.
UNDERFLOW = 1e-300  # More than all the probability that can underflow in one pass.

# Numbers of allowances.
CURVE_SLACKS = 5  # At each step: the backup, its rounding outward, the windows and the budget.
LAYER_SLACKS = 3  # At each step: a layer's backup, a tie between actions, and the first layer's residual.
GRID_SLACKS = 2  # At each step, for a grid's lower bound: the backup, and an action that is only nearly the best.
WHOLE_SLACKS = 1  # At each step, for a whole grid's upper bound: twice a reward's distance from its multiple.
MIXTURE_SLACKS = 3  # At each step, for a randomised policy on a grid: the backup, and mixing its actions.
CHANCE_SLACKS = 3  # By which a chance of missing moves outward at each step: the backup, a tie, and the checker's own.
STATE_MARGIN = 3  # One for a bound's own backup, and two for choosing the action that keeps it.
POLICY_SLACKS = 4  # For a policy's own curves: the sum, the limit on slopes, the thinning, and the next budget.

# Limits within which the allowances hold. Loosening one of these can make a bound wrong.
MAX_REWARD = 1e100  # Leaves room to multiply by horizons and by 1 / alpha without overflow.
LEAST_ALPHA = 1e-100  # Likewise.
BARRED = 1e150  # A loss that is beyond any return.
MAX_HORIZON = 1_000_000  # The longest horizon, over which `CLIP_MARGIN` has to hold.
MOST_LAYERS = 10**7  # Whole budgets: so few that a budget's rounding cannot add up to a fifth of a unit.
WHOLE_RANGE = 2.0**40  # Whole returns under this size are added without rounding, with room to spare.
ENDLESS_REACH = 2**20  # In largest rewards: far beyond the knots to which an endless model's budget is clipped.
FINEST_STEP = 1e-12  # Of a fitted grid's largest budget. A policy can tell points this far apart from each other.
WHOLE_GRID_REACH = 2.0**44  # A whole grid's largest budget in units, times the steps: a budget drifts under 1/8 unit.
LEAST_MASS = 1e-150  # While every chance and every mass is over this, no product of the two underflows.
GRID_TIE = 0.25  # In allowances: how far under the best an action on a grid may be. `GRID_SLACKS` covers it.
ZERO_DISCOUNT = 1e-200  # Stands in for a discount of 0, which cannot divide.
LEAST_CURVE_DISCOUNT = 1e-150  # The same for curves, whose budgets are larger. The difference is far below rounding.
NEGLIGIBLE_VALUE = 1e-200  # In units of cost. A smaller value counts as 0, since subnormal numbers are slow.
LEAST_PROBABILITY = 1e-100  # A smaller one is raised to this, so that a chance of missing never underflows to 0.
ROUNDED_REACH = 2.0**32  # In units. The largest budget where rewards are rounded to a unit,
ROUNDED_MARGIN = 2.0**-16  # and what each reward then gives up: more than one step's error in such a budget.
SAME_CHANCE = 1e-9  # Relative. A chance that is this near to alpha may count as equal to it.
MODERATE = 1e100  # A product of three numbers under this does not overflow.


def one_less(chance: float, side: int) -> float:
    """``1 - chance``, rounded to a side."""
    rest = 1 - float(chance)
    wrong = side * (Fraction(rest) - (1 - Fraction(float(chance)))) < 0
    return math.nextafter(rest, side * math.inf) if wrong else rest


@shared
def allowance(width: Any, scale: Any) -> Any:
    """Bound the rounding error of one backup that mixes `width` outcomes from numbers up to `scale`.

    The probabilities sum to 1 within 3 * width units and mixing adds `width` more; shifting,
    interpolating and taking differences cost under 64.
    """
    return (64 + 4 * width) * UNIT * scale


@shared
def residual_allowance(width: Any, size: Any) -> Any:
    """Bound the checker's error in a curve's residual at one budget, for `width` outcomes and numbers up to `size`.

    The terms come to at most twice `size`. Normalising their probabilities and adding them cost `width` units each;
    the places of knots, the slopes and the interpolation cost under 80 units of `size`.
    """
    return (80 + 4 * width) * UNIT * size


@shared
def tent_allowance(count: Any, size: Any) -> Any:
    """Bound the checker's error in adding up `count` kinks, whose sizes times their stretch's length total `size`."""
    return (32 + 4 * count) * UNIT * size
