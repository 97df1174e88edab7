"""A plan's constraints and their certificate as arrays, and back. `docs/formats.md` describes each array."""

from typing import Any

import numpy as np

from cvarlp.model._mdp import MDP, model_of
from cvarlp.model._model import Model
from cvarlp.risk._limits import limits_of
from cvarlp.solution._archive import Archive, Packed
from cvarlp.solution._constraints import Constraints, Priced
from cvarlp.solution._saved_curves import unpack_knots, unpack_leaders
from cvarlp.support._arguments import number


def pack_constraints(constraints: Constraints) -> Packed:
    limits, solves = constraints.limits, constraints.priced
    stated = {name: getattr(constraints, name) for name in ("floor", "cvar", "mean", "cells", "within")}
    stated["mean_at_most"] = {limit.name: limit.value for limit in limits if limit.side > 0}
    stated["mean_at_least"] = {limit.name: limit.value for limit in limits if limit.side < 0}
    stated["priced"] = [{"prices": list(s.prices), "premium": s.premium, "lattice": s.whole} for s in solves]
    arrays = {f"priced_{i}_{name}": array for i, solve in enumerate(solves) for name, array in solve.arrays.items()}
    return {"constraints": stated}, arrays


def unpack_constraints(archive: Archive, mdp: MDP) -> Constraints:
    if archive.header["version"] < 4:  # The checker would take the curves for those of that version.
        raise ValueError("its constraints do not fit its version")
    stated, core = archive.header["constraints"], model_of(mdp).core
    limits = limits_of(mdp.quantities, stated["mean_at_most"], stated["mean_at_least"])
    floor, cvar, mean = (None if stated[key] is None else number(key, stated[key]) for key in ("floor", "cvar", "mean"))
    if (cvar is None) != bool(limits) or (mean is None) != bool(limits) or (limits and floor is not None):
        raise ValueError("its constraints are of no known kind")
    priced = []
    for i, solve in enumerate(stated["priced"]):
        prices = [number("a price", price, 0) for price in solve["prices"]]
        premium = number("a premium", solve["premium"], 0)
        if len(prices) != len(limits) or not isinstance(solve["lattice"], bool):
            raise ValueError("its prices do not fit its limits")
        priced.append(Priced(prices, premium, solve["lattice"], _arrays(archive, f"priced_{i}_", core)))
    cells, within = int(number("cells", stated["cells"], 0, 2**31)), number("within", stated["within"], 0)
    return Constraints(limits, floor, cvar, mean, tuple(priced), cells, within)


def _arrays(archive: Archive, prefix: str, core: Model) -> dict[str, Any]:
    if f"{prefix}values" in archive.arrays:
        return {"values": archive.array(f"{prefix}values", float, (core.horizon or 0) + 1, core.size)}
    leaders = unpack_leaders(archive, f"{prefix}curve_leaders", core)
    rows, knots = unpack_knots(archive, f"{prefix}curve_upper", (core.size + len(np.unique(leaders))) * core.layers)
    error = np.array(archive.pair(f"{prefix}curve_error"))
    return {"curve_upper_rows": rows, "curve_upper_knots": knots, "curve_leaders": leaders, "curve_error": error}
