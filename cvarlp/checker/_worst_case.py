"""The worst-case backup in floats, rounded exactly: to the nearest float on a given side of its true value.

A worst case may be a million times any other number in play, as after a rare catastrophe. An allowance of even one
unit in its last place would then outweigh the whole bracket, so there is none.
"""

from typing import Any

import numpy as np

from cvarlp.support._jit import inner, kernel
from cvarlp.support._rounding import MODERATE, OUTWARD, SPLITTER


@kernel
def worst_cases(outcomes: Any, successor: Any, reward: Any, discount: float, values: Any, side: int) -> Any:
    """By pair, the least ``reward + discount * value`` of its outcomes, rounded up for `side` 1 and down for -1."""
    worst = np.full(len(outcomes) - 1, np.inf)
    for pair in range(len(worst)):
        for o in range(outcomes[pair], outcomes[pair + 1]):
            worst[pair] = min(worst[pair], rounded_return(reward[o], discount, values[successor[o]], side))
    return worst


@inner
def rounded_return(reward: float, discount: float, value: float, side: int) -> float:
    """``reward + discount * value``, rounded to a side. An infinite `value` needs a discount of 1."""
    later = discount * value
    if not abs(value) < MODERATE**2:
        return later if np.isinf(later) else reward + later + side * OUTWARD * (abs(reward) + abs(later))
    total, lost = _sum_and_error(reward, later)
    if discount != 1:
        correction, least = _sum_and_error(lost, _product_error(discount, value, later))
        total, lost = _sum_and_error(total, correction)
        lost += least
    return np.nextafter(total, side * np.inf) if side * lost > 0 else total


@inner
def _sum_and_error(a: float, b: float) -> tuple[float, float]:
    """The rounded sum, and exactly what it lacks (Knuth's two-sum)."""
    total = a + b
    part = total - b
    return total, (a - part) + (b - (total - part))


@inner
def _product_error(a: float, b: float, product: float) -> float:
    """Exactly what the rounded `product` of two numbers lacks (Dekker's method)."""
    a_high, b_high = SPLITTER * a - (SPLITTER * a - a), SPLITTER * b - (SPLITTER * b - b)
    a_low, b_low = a - a_high, b - b_high
    return a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
