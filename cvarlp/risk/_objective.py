"""What is maximised: ``mean_weight * mean + (1 - mean_weight) * CVaR_alpha``."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError

LEAST_ALPHA = 1e-100


class Objective(NamedTuple):
    """The objective as ``sup_z gain * E f(R + z) - z``, with ``f(x) = tilt * x + (1 - tilt) * min(0, x)``.

    So f has slope 1 on the left and `tilt` on the right, and with no weight on the mean it is min(0, x).
    """

    alpha: float
    mean_weight: float

    @property
    def is_mean(self) -> bool:
        return self.alpha == 1 or self.mean_weight == 1

    @property
    def is_sure(self) -> bool:
        return self.alpha == 0

    def in_words(self, sense: str) -> str:
        """Such as "mean of the worst 5% of total costs"."""
        if self.is_mean:
            return f"mean total {sense}"
        if self.is_sure:
            return f"worst possible total {sense}"
        tail = f"mean of the worst {percent(self.alpha)} of total {sense}s"
        weight = self.mean_weight
        return f"{percent(weight)} of the mean plus {percent(1 - weight)} of the {tail}" if weight else tail

    @property
    def gain(self) -> float:
        return self.mean_weight + (1 - self.mean_weight) / self.alpha

    @property
    def tilt(self) -> float:
        return self.mean_weight / self.gain if self.mean_weight else 0.0

    @property
    def premium(self) -> float:
        """The objective is also ``(1 - mean_weight) * sup_z (E min(0, R + z) + premium * E R) / alpha - z``."""
        return self.alpha * self.mean_weight / (1 - self.mean_weight)


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def tail_mass(alpha: Any, confidence: Any) -> Any:
    """The alpha, or the list of them, that one of the two arguments gives."""
    if (alpha is None) == (confidence is None):
        raise ModelError("give either alpha, the share of worst outcomes, or confidence, which is 1 - alpha")
    if confidence is None:
        return alpha
    if isinstance(confidence, Iterable) and not isinstance(confidence, str) and getattr(confidence, "ndim", None) != 0:
        return [tail_mass(None, level) for level in confidence]
    # In decimals, so that 0.95 gives 0.05 and not its neighbour.
    return float(1 - Decimal(repr(_arguments.number("confidence", confidence, 0, 1))))


def objective(alpha: float, mean_weight: float = 0.0) -> Objective:
    checked = Objective(_arguments.number("alpha", alpha, 0, 1), _arguments.number("mean_weight", mean_weight, 0, 1))
    if checked.alpha == 0 and checked.mean_weight > 0:
        raise ModelError("mean_weight needs an alpha above 0")
    if 0 < checked.alpha < LEAST_ALPHA:
        raise ModelError(f"alpha must be 0 or at least {LEAST_ALPHA:g}, not {alpha:g}")
    return checked
