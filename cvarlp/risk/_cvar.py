"""What is maximised: ``mean_weight * mean + (1 - mean_weight) * CVaR_alpha``."""

from typing import NamedTuple

from cvarlp.support._digits import percent


class CVaR(NamedTuple):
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
