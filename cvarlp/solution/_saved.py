"""The parts of a solution as arrays, and back. `docs/formats.md` describes each array."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._mdp import MDP, model_of
from cvarlp.model._model import Model
from cvarlp.policy._budget import Tracker
from cvarlp.risk._arguments import objective
from cvarlp.risk._cvar import CVaR
from cvarlp.solution._archive import Archive, Packed
from cvarlp.solution._constraints import Constraints
from cvarlp.solution._saved_constraints import pack_constraints, unpack_constraints
from cvarlp.solution._saved_curves import pack_curves, unpack_curves
from cvarlp.solution._saved_grid import pack_grid, unpack_budget_grid, unpack_grid
from cvarlp.solution._saved_model import pack_model, unpack_model
from cvarlp.solution._saved_rule import pack_controller, unpack_controller
from cvarlp.solution._saved_target import KIND, pack_target, unpack_target
from cvarlp.solution._saved_whole_costs import pack_whole_costs, unpack_whole_costs
from cvarlp.solvers._answer import Answer
from cvarlp.solvers._proof import Bracket, Proof
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.solvers.extremes._clock import Clock
from cvarlp.solvers.extremes._extremes import Extremes, StateValues
from cvarlp.solvers.grid._proof import GridProof
from cvarlp.solvers.targets._answer import TargetAnswer
from cvarlp.solvers.whole_costs._proof import WholeCostProof


class _Certificate(NamedTuple):
    """How one kind of proof is saved and loaded."""

    pack: Callable[[Any], Packed]
    unpack: Callable[[Archive, Model, Extremes], Proof[CVaR]]


_CERTIFICATES = {
    CurveProof.kind: _Certificate(pack_curves, unpack_curves),
    GridProof.kind: _Certificate(pack_grid, unpack_grid),
    WholeCostProof.kind: _Certificate(pack_whole_costs, unpack_whole_costs),
}


def pack(mdp: MDP, answer: Answer[CVaR] | TargetAnswer, constraints: Constraints | None) -> Packed:
    """The header's entries and the arrays of a solution."""
    parts = [pack_model(mdp), pack_target(answer) if isinstance(answer, TargetAnswer) else _pack_cvar(answer)]
    if constraints is not None:
        parts.append(pack_constraints(constraints))
    header, arrays = answer.objective.for_header(), pack_controller(answer.controller)
    arrays["lower"], arrays["upper"] = answer.in_units
    for own_header, own_arrays in parts:
        header |= own_header
        arrays |= own_arrays
    return header, arrays


def unpack(archive: Archive) -> tuple[MDP, Answer[CVaR] | TargetAnswer, Constraints | None]:
    """What `pack` was given.

    All that the kernels rely on is checked. Whether the bounds hold is for `check` to say.
    """
    mdp = unpack_model(archive)
    if archive.header["certificate"] == KIND:
        return mdp, unpack_target(archive, model_of(mdp)), None
    answer = _unpack_cvar(archive, model_of(mdp))
    return mdp, answer, unpack_constraints(archive, mdp) if answer.source == "judged" else None


def _pack_cvar(answer: Answer[CVaR]) -> Packed:
    proof, grid = answer.proof, answer.controller.tracker.grid
    header, arrays = ({}, {}) if proof is None else _CERTIFICATES[proof.kind].pack(proof)
    header |= {"certificate": None if proof is None else proof.kind, "attained_by": answer.source}
    if answer.source == "judged" and grid.top:
        header["budget_grid"] = grid._asdict()
    if answer.model.reduction is not None:
        arrays["node"] = answer.model.reduction.node
    return header, arrays | _pack_extremes(answer.extremes)


def _unpack_cvar(archive: Archive, model: Model) -> Answer[CVaR]:
    header, core = archive.header, model.core
    kind, source = header["certificate"], header["attained_by"]
    judged = source == "judged"
    if ("constraints" in header) != judged or (judged and kind is not None):
        raise ValueError("its constraints do not fit its certificate")
    if kind not in (None, *_CERTIFICATES) or source not in ("mean", "sure", "proof", "judged"):
        raise ValueError("its certificate is of no known kind")
    if kind is None and source == "proof":
        raise ValueError("its certificate is missing")
    _check_core(archive, model)
    extremes = _unpack_extremes(archive, core)
    proof = None if kind is None else _CERTIFICATES[kind].unpack(archive, core, extremes)
    if proof is not None and source == "proof":
        grid = proof.tracker.grid
    elif judged and "budget_grid" in header:
        grid = unpack_budget_grid(header["budget_grid"], core)
    else:
        grid = Tracker.unrounded(core).grid
    controller = unpack_controller(archive, model, grid, randomised=judged)
    chosen = objective(header["alpha"], header["mean_weight"])
    # Turning a bracket into the user's units undoes itself.
    lower, upper = (archive.number(end, infinite=core.endless or judged) for end in ("lower", "upper"))
    bracket = Bracket(*chosen.in_units(lower, upper, model.sign), controller.budget)
    return Answer(model, chosen, extremes, proof, source, bracket, controller)


def _check_core(archive: Archive, model: Model) -> None:
    if model.reduction is None:
        if "node" in archive.arrays:
            raise ValueError("it has a core that its model does not need")
    elif (archive.array("node", np.int64, model.size) != model.reduction.node).any():
        raise ValueError("its core is not that of its model")


def _pack_extremes(extremes: Extremes) -> dict[str, Any]:
    arrays: dict[str, Any] = {} if extremes.clock is None else {"clock_height": extremes.clock.height}
    for name, values in ("mean", extremes.mean), ("sure", extremes.sure):
        arrays[f"{name}_lower"], arrays[f"{name}_upper"] = values.lower, values.upper
        arrays[f"{name}_error"] = [values.below, values.above]
    return arrays


def _unpack_extremes(archive: Archive, model: Model) -> Extremes:
    if "clock_height" in archive.arrays and not model.endless:
        raise ValueError("it has a clock that its model does not need")
    clock = Clock.of(model, archive.array("clock_height", float, model.size)) if model.endless else None
    return Extremes(_state_values(archive, "mean", model), _state_values(archive, "sure", model), clock)


def _state_values(archive: Archive, name: str, model: Model) -> StateValues:
    shape, infinite = ((model.horizon or 0) + 1, model.size), model.endless and name == "sure"
    lower, upper = (archive.array(f"{name}_{side}", float, *shape, infinite=infinite) for side in ("lower", "upper"))
    return StateValues(lower, upper, *archive.pair(f"{name}_error"))
