"""What a constrained plan has to meet, and the certificate that no plan which does is better.

`docs/certificate.md` has the argument, and `docs/formats.md` describes each array.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._mdp import MDP, model_of
from cvarlp.model._model import Model
from cvarlp.model._table import owners
from cvarlp.risk._limits import Limit, in_words, limits_of
from cvarlp.solution._archive import Archive, Packed, check_rising
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.support._arguments import number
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


def pack_constraints(constraints: Constraints) -> Packed:
    limits, solves = constraints.limits, constraints.priced
    stated = {name: getattr(constraints, name) for name in ("floor", "cvar", "mean", "cells", "within")}
    stated["mean_at_most"] = {limit.name: limit.value for limit in limits if limit.side > 0}
    stated["mean_at_least"] = {limit.name: limit.value for limit in limits if limit.side < 0}
    stated["priced"] = [{"prices": list(s.prices), "premium": s.premium, "lattice": s.whole} for s in solves]
    arrays = {f"priced_{i}_{name}": array for i, solve in enumerate(solves) for name, array in solve.arrays.items()}
    return {"constraints": stated}, arrays


def unpack_constraints(archive: Archive, mdp: MDP) -> Constraints:
    stated, core = archive.header["constraints"], model_of(mdp).core
    limits = limits_of(mdp.quantities, stated["mean_at_most"], stated["mean_at_least"])
    floor, cvar, mean = (None if stated[key] is None else number(key, stated[key]) for key in ("floor", "cvar", "mean"))
    if (cvar is None) != bool(limits) or (mean is None) != bool(limits) or (limits and floor is not None):
        raise ValueError("its constraints are of no known kind")
    priced = []
    for i, solve in enumerate(stated["priced"]):
        prices, premium = (
            [number("a price", price, 0) for price in solve["prices"]],
            number("a premium", solve["premium"], 0),
        )
        if len(prices) != len(limits) or not isinstance(solve["lattice"], bool):
            raise ValueError("its prices do not fit its limits")
        priced.append(Priced(prices, premium, solve["lattice"], _arrays(archive, f"priced_{i}_", core)))
    cells, within = int(number("cells", stated["cells"], 0, 2**31)), number("within", stated["within"], 0)
    return Constraints(limits, floor, cvar, mean, tuple(priced), cells, within)


def _arrays(archive: Archive, prefix: str, core: Model) -> dict[str, Any]:
    if f"{prefix}values" in archive.arrays:
        return {"values": archive.array(f"{prefix}values", float, (core.horizon or 0) + 1, core.size)}
    pairs = len(core.table.action)
    leaders = archive.indices(f"{prefix}curve_leaders", None, 0, pairs)
    if len(leaders) not in (0, pairs):
        raise ValueError(f"{prefix}curve_leaders has the wrong type or shape")
    knots = archive.array(f"{prefix}curve_upper_knots", float, None, 2)
    rows = archive.pointer(
        f"{prefix}curve_upper_rows", (core.size + len(np.unique(leaders))) * core.layers, len(knots), 1
    )
    check_rising(f"{prefix}curve_upper_knots", knots[:, 0], owners(rows), strictly=True)
    error = np.array(archive.pair(f"{prefix}curve_error"))
    return {"curve_upper_rows": rows, "curve_upper_knots": knots, "curve_leaders": leaders, "curve_error": error}
