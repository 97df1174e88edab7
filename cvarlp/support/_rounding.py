"""The floating-point allowances that the proofs rest on.

Making one of these smaller can make a bound wrong. Every other numeric constant of a solver is tuning: it can make a
solve slow or a bracket wide, and nothing worse. `docs/certificate.md` has the argument.
"""

from typing import Any

from cvarlp.support._jit import shared

UNIT = 2.0**-53  # The most relative error of one operation.
OUTWARD = 4 * UNIT  # Scaling by 1 + OUTWARD or 1 - OUTWARD carries a result of two operations past its exact value.
GRID_NUDGE = 16 * UNIT  # Of a grid's reach: more than the error of finding a budget's index.
CLIP_MARGIN = 1e-9  # Relative: more than the error of a range of returns, summed over the longest horizon.
CLOCK_MARGIN = 1e-6  # Relative: more than the error of a clock's own few operations.
DRIFT = 16 * UNIT  # Relative: more than one step's error in a discount, a return so far and a budget, taken together.
SAME_REWARD = 32 * UNIT  # Relative. Rewards this close count as equal, which an allowance then covers.
CURVE_SLACKS = 5  # In allowances, at each step: the backup, its rounding outward, the windows and the budget.
LAYER_SLACKS = (
    3  # In allowances, at each step: a layer's backup, a tie between actions, and the first layer's residual.
)
STATE_MARGIN = 3  # In allowances: one for a bound's own backup, and two for choosing the action that keeps it.
WHOLE_RANGE = 2.0**40  # Whole returns under this size are added without rounding, with room to spare.
ENDLESS_REACH = 2**20  # In largest rewards: far beyond the knots to which an endless model's budget is clipped.


@shared
def allowance(width: Any, scale: Any) -> Any:
    """Bound the rounding error of one backup that mixes `width` outcomes from numbers up to `scale`.

    The probabilities sum to 1 within 3 * width units and mixing adds `width` more; shifting,
    interpolating and taking differences cost under 64.
    """
    return (64 + 4 * width) * UNIT * scale
