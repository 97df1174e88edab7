"""Bounds from saved curves: one more backup of the upper ones under every action, and of the lower under the policy."""

from typing import Any

import numpy as np

from cvarlp.checker._curve_residuals import Residuals
from cvarlp.checker._file import Rule, Saved, check_offsets
from cvarlp.checker._saved_curves import SavedCurves
from cvarlp.checker._table import Flaw


def curve_bounds(saved: Saved, rules: list[Rule]) -> tuple[Any, Any]:
    """What the last of the `rules` is sure of, and what no policy exceeds."""
    if not isinstance(saved.header["lattice"], bool):
        raise Flaw("it does not say plainly whether its budgets are integers")
    attains = saved.header["attained_by"] == "proof"
    _check_whole(saved, float(saved.budget) * attains)
    lower, upper = SavedCurves(saved, "lower"), SavedCurves(saved, "upper")
    lower.check_slopes()
    if attains:
        saved.check_clipping(*lower.reach())
    low, high = min(map(Residuals(lower).total, rules)), Residuals(upper).total()
    tilt = 0 if saved.header["version"] >= 3 else saved.premium / (1 + saved.premium)
    check_offsets("curve", saved.arrays["curve_error"], (low * (1 - tilt), high * (1 - tilt)))
    if not saved.alpha:
        return None, None
    attained, best, share = lower.objective(saved.budget), upper.objective(), 1 - saved.weight
    if saved.endless:
        # The lower curves less the budget lie under the heights plus `excess`, and so bound the policy's mean.
        excess = (lower.ceilings() - (1 + saved.premium) * saved.height).max()
        lowest = (saved.alpha * (attained + saved.budget) - saved.budget - excess) / (1 + saved.premium)
        low *= saved.most_steps(lowest, -low, idles=saved.idle[rules[-1][2]].any())
        high *= saved.most_steps(share * best, idles=False)
    least, most = share * (attained + low / saved.alpha), share * (best + high / saved.alpha)
    if saved.exact:
        return least, most
    return least - 8 * saved.unit * abs(least), most + 8 * saved.unit * abs(most)


class PricedCurves(SavedCurves):
    """The upper curves of one priced solve. They may be too low by `error`: in all, or with a clock for each step."""

    def __init__(self, saved: Saved) -> None:
        _check_whole(saved)
        super().__init__(saved, "upper")
        self.error = max(Residuals(self).total(), 0)


def _check_whole(saved: Saved, budget: float = 0.0) -> None:
    """If the file says that only whole budgets count, require that no others can arise from this first `budget`."""
    amounts = np.concatenate([saved.table.reward, saved.table.final, [budget]])
    if saved.header["lattice"] and (saved.discount != 1 or (amounts % 1).any()):
        raise Flaw("its budgets are not all integers, as it says")
