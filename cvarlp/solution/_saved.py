"""The parts of a solution as arrays, and back. `docs/formats.md` describes each array."""

from typing import Any

import numpy as np

from cvarlp.model._labels import from_json
from cvarlp.model._mdp import MDP, Settled, as_function, build_mdp, ends_of, model_of, rows_of
from cvarlp.model._model import Model
from cvarlp.model._rows import Rows
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller
from cvarlp.risk._arguments import objective
from cvarlp.solution._archive import Archive, flatten
from cvarlp.solution._saved_curves import pack_curves, unpack_curves
from cvarlp.solution._saved_grid import unpack_grid
from cvarlp.solution._saved_rule import unpack_rule
from cvarlp.solution._saved_whole_costs import unpack_whole_costs
from cvarlp.solvers._answer import Answer, Proof
from cvarlp.solvers._proof import Bracket
from cvarlp.solvers.curves._proof import CurveProof
from cvarlp.solvers.extremes._clock import Clock
from cvarlp.solvers.extremes._extremes import Extremes, StateValues
from cvarlp.solvers.grid._proof import GridProof
from cvarlp.solvers.whole_costs._proof import LayerProof

_COLUMNS = ("state", "action", "successor", "probability", "reward")


def pack(mdp: MDP, answer: Answer) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header's entries and the arrays."""
    header = {name: getattr(mdp, name) for name in ("actions", "discount", "sense", "horizon")}
    header |= answer.objective._asdict() | {"attained_by": answer.source}
    extremes, proof, controller = answer.extremes, answer.proof, answer.controller
    rows, tracker = rows_of(mdp), controller.tracker
    header |= {"states": rows.states}
    arrays: dict[str, Any] = {name: getattr(rows, name) for name in _COLUMNS}
    arrays["start"] = answer.model.start[: len(rows.states)]
    goals, paid = ends_of(mdp)
    arrays["goal"] = np.empty(0, np.int64) if goals is None else goals
    arrays["terminal_value"] = np.empty(0) if paid is None else paid
    arrays["lower"], arrays["upper"] = answer.ends
    arrays |= {f"policy_{name}": array for name, array in controller.rule._asdict().items()}
    arrays |= {"initial_budget": controller.budget + 0.0, "budget_range": [tracker.low, tracker.high]}
    for name, found in ("mean", extremes.mean), ("sure", extremes.sure):
        arrays |= {
            f"{name}_lower": found.lower,
            f"{name}_upper": found.upper,
            f"{name}_error": [found.below, found.above],
        }
    if answer.model.reduction is not None:
        arrays["node"] = answer.model.reduction.node
    if extremes.clock is not None:
        arrays["clock_height"] = extremes.clock.height
    if isinstance(proof, CurveProof):
        header |= {"certificate": "curves", "lattice": proof.network.integer}
        arrays |= pack_curves(proof)
        arrays |= {f"curve_policy_{name}": array for name, array in proof.rule._asdict().items()}
    elif isinstance(proof, LayerProof):
        header |= {"certificate": "layers"}
        arrays |= {f"layer_{name}": getattr(proof, name) for name in ("unit", "prize", "values", "error")}
        arrays |= {f"layer_policy_{name}": array for name, array in proof.rule._asdict().items()}
    elif proof is not None:
        header |= {"certificate": "grid", "step": proof.grid.step, "shift": proof.grid.shift}
        for name, values in ("lower", proof.lower), ("upper", proof.upper):
            arrays |= {f"grid_{name}": values.half, f"grid_{name}_error": [values.below, values.above]}
        arrays["window_rows"], arrays["window_ends"] = flatten(proof.lower.windows)
    return {"certificate": None} | header, arrays


def unpack(archive: Archive) -> tuple[MDP, Answer]:
    """Check all that the kernels rely on. Whether the bounds hold is for `check` to say."""
    header, mdp = archive.header, _model(archive)
    whole, model = model_of(mdp), model_of(mdp).core
    if (whole.reduction is None and "node" in archive.arrays) or (
        "clock_height" in archive.arrays and not model.endless
    ):
        raise ValueError("it has a core or a clock that its model does not need")
    if whole.reduction is not None and (archive.array("node", np.int64, whole.size) != whole.reduction.node).any():
        raise ValueError("its core is not that of its model")
    clock = Clock.of(model, archive.array("clock_height", float, model.size)) if model.endless else None
    extremes = Extremes(_state_values(archive, "mean", model), _state_values(archive, "sure", model), clock)
    rule = unpack_rule(archive, "policy", whole)
    if header["certificate"] not in (None, "curves", "grid", "layers") or header["attained_by"] not in (
        "mean",
        "sure",
        "proof",
    ):
        raise ValueError("its certificate is of no known kind")
    proof: Proof | None = None
    if header["certificate"] == "curves":
        own = rule if header["attained_by"] == "proof" else None
        if header["version"] >= 3:
            own = unpack_rule(archive, "curve_policy", model)
        proof = unpack_curves(archive, model, extremes, own)
    elif header["certificate"] == "grid":
        proof = unpack_grid(archive, model, extremes)
    elif header["certificate"] == "layers":
        proof = unpack_whole_costs(archive, model, extremes)
    elif header["attained_by"] == "proof":
        raise ValueError("its certificate is missing")
    on_grid = isinstance(proof, GridProof) and header["attained_by"] == "proof"
    grid = proof.tracker.grid if proof is not None and on_grid else Tracker.unrounded(model).grid
    tracker = Tracker(grid, *archive.pair("budget_range"))
    budget = float(archive.array("initial_budget", float))
    ends = [model.sign * float(archive.array(name, float, infinite=model.endless)) for name in ("lower", "upper")]
    lower, upper = ends[:: int(model.sign)]
    chosen, saved = objective(header["alpha"], header["mean_weight"]), Controller(budget, rule, tracker, model.horizon)
    return mdp, Answer(whole, chosen, extremes, proof, header["attained_by"], Bracket(lower, upper, budget), saved)


def _model(archive: Archive) -> MDP:
    header = archive.header
    states, actions = (tuple(map(from_json, header[name])) for name in ("states", "actions"))
    if len(set(states)) < len(states) or len(set(actions)) < len(actions):
        raise ValueError("a label is repeated")
    count, limits = len(archive.arrays["state"]), (len(states), len(actions), len(states))
    indices = [archive.indices(name, count, 0, limit) for name, limit in zip(_COLUMNS, limits, strict=False)]
    numbers = [archive.array(name, float, count) for name in _COLUMNS[3:]]
    start = Settled(zip(states, archive.array("start", float, len(states)).tolist(), strict=True))
    rows = Rows(states, actions, indices[0], indices[1], indices[2], numbers[0], numbers[1])
    goal = [states[s] for s in archive.indices("goal", None, 0, len(states))] or None
    paid = archive.array("terminal_value", float, len(states) if archive.arrays["terminal_value"].size else 0)
    values = dict(zip(states, paid.tolist(), strict=False))
    return build_mdp(rows, header["discount"], start, header["sense"], header["horizon"], (), goal, as_function(values))


def _state_values(archive: Archive, name: str, model: Model) -> StateValues:
    shape, infinite = ((model.horizon or 0) + 1, model.size), model.endless and name == "sure"
    lower, upper = (archive.array(f"{name}_{side}", float, *shape, infinite=infinite) for side in ("lower", "upper"))
    return StateValues(lower, upper, *archive.pair(f"{name}_error"))
