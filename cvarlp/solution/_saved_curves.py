"""A certificate of curves as arrays, and back. `docs/formats.md` describes each array."""

from typing import Any

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._table import owners
from cvarlp.risk._arguments import objective
from cvarlp.solution._archive import Archive, Packed, check_rising
from cvarlp.solution._saved_rule import pack_rule, unpack_rule
from cvarlp.solution._saved_windows import unpack_windows
from cvarlp.solvers._ties import break_ties
from cvarlp.solvers.curves._network import Network, network_of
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
    if archive.header["version"] < 3:
        return _unpack_single_curves(archive, model, extremes)
    rule, leaders = unpack_rule(archive, "curve_policy", model), unpack_leaders(archive, "curve_leaders", model)
    network = _network(archive, model, leaders)
    nodes = network.size * model.layers
    lower, upper = (Curves.of_rows(*unpack_knots(archive, name, nodes)) for name in ("curve_lower", "curve_upper"))
    return CurveProof(model, extremes, network, leaders, lower, upper, *archive.pair("curve_error"), saved=rule)


def unpack_leaders(archive: Archive, key: str, model: Model) -> Ints:
    pairs = len(model.table.action)
    leaders = archive.indices(key, None, 0, pairs)
    if len(leaders) not in (0, pairs):
        raise ValueError(f"{key} has the wrong type or shape")
    return leaders


def unpack_knots(archive: Archive, prefix: str, nodes: int) -> tuple[Ints, Floats]:
    knots = archive.array(f"{prefix}_knots", float, None, 2)
    rows = archive.pointer(f"{prefix}_rows", nodes, len(knots), 1)
    check_rising(f"{prefix}_knots", knots[:, 0], owners(rows), strictly=True)
    return rows, knots


def _network(archive: Archive, model: Model, leaders: Ints) -> Network:
    chosen = objective(archive.header["alpha"], archive.header["mean_weight"])
    premium = chosen.premium if chosen.mean_weight < 1 else 0.0
    return network_of(model, leaders, premium, bool(archive.header["lattice"]))


def _unpack_single_curves(archive: Archive, model: Model, extremes: Extremes) -> CurveProof:
    """Versions 1 and 2: one curve, whose right tail has the slope `tilt`, is slid sideways for each side."""
    header, leaders = archive.header, np.empty(0, np.int64)
    chosen = objective(header["alpha"], header["mean_weight"])
    tilt, shifts = header["tilt"], archive.pair("curve_shift")
    if tilt != (0.0 if chosen.mean_weight == 0 else chosen.tilt):
        raise ValueError("the curves' tilt does not match the objective")
    if any(shifts) and (model.horizon or model.discount == 1):
        raise ValueError("curve_shift needs an infinite horizon and a discount below 1")
    places = model.size * model.layers
    rows, knots = unpack_knots(archive, "curve", places)
    lower, upper = (_slid(rows, knots, shift, tilt) for shift in shifts)
    # These formats hold the curves' own rule only if it is the saved policy.
    if header["attained_by"] == "proof":
        rule = unpack_rule(archive, "policy", model)
    else:
        rule = break_ties(model, extremes, np.arange(places), unpack_windows(archive, model))
    below, above = archive.pair("curve_error")
    rounding = allowance(0, float(lower.scale.max()) + shifts[1] - shifts[0])
    errors = below / (1 - tilt) - rounding, above / (1 - tilt) + rounding
    return CurveProof(model, extremes, _network(archive, model, leaders), leaders, lower, upper, *errors, saved=rule)


def _slid(rows: Ints, knots: Floats, shift: float, tilt: float) -> Curves:
    """One side's curves, from the single curve."""
    budgets = knots[:, 0] - shift
    distinct = np.append(True, budgets[1:] > budgets[:-1])
    distinct[rows[:-1]] = True
    moved = np.column_stack([budgets, (knots[:, 1] - tilt * budgets) / (1 - tilt)])
    return Curves.of_rows(np.append(0, np.cumsum(distinct))[rows], moved[distinct])
