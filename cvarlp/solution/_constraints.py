"""What a constrained plan has to meet, and the certificate that no plan which does is better.

`docs/certificate.md` has the argument.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._mdp import MDP
from cvarlp.risk._limits import Limit, in_words
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.support._digits import percent


class Priced(NamedTuple):
    """The upper side of one solve at some prices, as it is saved.

    With `prices` by quantity and a `premium` on the mean, `arrays` holds its curves; or for the mean alone, its values.
    """

    prices: Sequence[float]
    premium: float
    whole: bool
    arrays: dict[str, Any]

    @staticmethod
    def of_curves(proof: CurveProof, prices: Sequence[float]) -> "Priced":
        rows, knots = proof.upper.as_rows(proof.network.size * proof.model.layers)
        arrays = {"curve_upper_rows": rows, "curve_upper_knots": knots, "curve_leaders": proof.representatives}
        arrays["curve_error"] = np.array([proof.below, proof.above])
        return Priced(prices, proof.network.premium, proof.network.whole, arrays)


class Constraints(NamedTuple):
    """`limits` on quantities; or for the best mean, a `floor` on the CVaR, of which the policy is certain of `cvar`.

    Those two and the estimate of the policy's `mean` are in rewards. A plan under the user's own constraints has no
    floor. The policy was judged with so many `cells`, to `within` so much.
    """

    limits: tuple[Limit, ...] = ()
    floor: float | None = None
    cvar: float | None = None
    mean: float | None = None
    priced: tuple[Priced, ...] = ()
    cells: int = 0
    within: float = 0.0

    def in_words(self, mdp: MDP, alpha: float) -> str:
        """What the plan has to meet."""
        if self.limits:
            return in_words(self.limits)
        if self.floor is None:
            return "constraints of your own"
        bound = f"at least {self.floor:.9g}" if mdp.sense == "reward" else f"at most {-self.floor + 0.0:.9g}"
        return f"a mean of {bound} in the worst {percent(alpha)} of cases"
