"""A certificate of curves as arrays, and back. `docs/formats.md` describes each array."""

from typing import Any

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._table import owners
from cvarlp.risk._arguments import objective
from cvarlp.solution._archive import Archive, Packed, check_rising
from cvarlp.solution._saved_rule import pack_rule, unpack_rule
from cvarlp.solvers._ties import break_ties
from cvarlp.solvers.curves._network import network_of
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.solvers.curves._store import Curves
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.support._rounding import allowance
from cvarlp.support._types import Floats, Ints


def pack_curves(proof: CurveProof) -> Packed:
    arrays: dict[str, Any] = {"curve_error": [proof.below, proof.above], "curve_leaders": proof.representatives}
    nodes = proof.network.size * proof.model.layers
    for side, curves in ("lower", proof.lower), ("upper", proof.upper):
        arrays[f"curve_{side}_rows"], arrays[f"curve_{side}_knots"] = curves.as_rows(nodes)
    return {"lattice": proof.network.whole}, arrays | pack_rule("curve_policy", proof.rule)


def unpack_curves(archive: Archive, model: Model, extremes: Extremes) -> CurveProof:
    header, pairs = archive.header, len(model.table.action)
    chosen = objective(header["alpha"], header["mean_weight"])
    premium = chosen.premium if chosen.mean_weight < 1 else 0.0
    below, above = archive.pair("curve_error")
    if header["version"] >= 3:
        rule = unpack_rule(archive, "curve_policy", model)
        leaders = archive.indices("curve_leaders", None, 0, pairs)
        if len(leaders) not in (0, pairs):
            raise ValueError("curve_leaders has the wrong type or shape")
        network = network_of(model, leaders, premium, bool(header["lattice"]))
        sides = [
            Curves.of_rows(*_knots(archive, f"curve_{side}", network.size * model.layers))
            for side in ("lower", "upper")
        ]
        return CurveProof(model, extremes, network, leaders, sides[0], sides[1], below, above, saved=rule)

    # One curve stood for both sides, slid sideways for each, and its right tail had the slope `tilt`.
    tilt, shifts = header["tilt"], archive.pair("curve_shift")
    if tilt != (0.0 if chosen.mean_weight == 0 else chosen.tilt):
        raise ValueError("the curves' tilt does not match the objective")
    if any(shifts) and (model.horizon or model.discount == 1):
        raise ValueError("curve_shift needs an infinite horizon and a discount below 1")
    rows, knots = _knots(archive, "curve", model.size * model.layers)
    sides = [_slid(rows, knots, shift, tilt) for shift in shifts]
    rounding = allowance(0, float(sides[0].scale.max()) + shifts[1] - shifts[0])
    windows = archive.windows(model.layers * pairs)
    # These formats hold the curves' own rule only if it is the saved policy.
    if header["attained_by"] == "proof":
        rule = unpack_rule(archive, "policy", model)
    else:
        count = np.tile(np.diff(model.table.pairs), model.layers)
        archive.check_cover(windows, np.append(0, np.cumsum(count)))
        rule = break_ties(model, extremes, np.arange(model.layers * model.size), windows)
    network = network_of(model, np.empty(0, np.int64), premium, bool(header["lattice"]))
    errors = below / (1 - tilt) - rounding, above / (1 - tilt) + rounding
    return CurveProof(model, extremes, network, np.empty(0, np.int64), sides[0], sides[1], *errors, saved=rule)


def _knots(archive: Archive, prefix: str, nodes: int) -> tuple[Ints, Floats]:
    knots = archive.array(f"{prefix}_knots", float, None, 2)
    rows = archive.pointer(f"{prefix}_rows", nodes, len(knots), 1)
    check_rising(f"{prefix}_knots", knots[:, 0], owners(rows), True)
    return rows, knots


def _slid(rows: Ints, knots: Floats, shift: float, tilt: float) -> Curves:
    """One side's curves, from the single curve of format versions 1 and 2."""
    budgets = knots[:, 0] - shift
    distinct = np.append(True, budgets[1:] > budgets[:-1])
    distinct[rows[:-1]] = True
    moved = np.column_stack([budgets, (knots[:, 1] - tilt * budgets) / (1 - tilt)])
    return Curves.of_rows(np.append(0, np.cumsum(distinct))[rows], moved[distinct])
