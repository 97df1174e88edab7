"""A certificate of whole costs as arrays, and back. `docs/formats.md` describes each array."""

from cvarlp.model._model import Model
from cvarlp.solution._archive import Archive, Packed
from cvarlp.solution._saved_rule import pack_rule, unpack_rule
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.solvers.whole_costs._proof import WholeCostProof


def pack_whole_costs(proof: WholeCostProof) -> Packed:
    arrays = {f"layer_{name}": getattr(proof, name) for name in ("unit", "prize", "values", "error")}
    return {}, arrays | pack_rule("layer_policy", proof.rule)


def unpack_whole_costs(archive: Archive, model: Model, extremes: Extremes) -> WholeCostProof:
    unit, prize, error = (archive.number(f"layer_{name}") for name in ("unit", "prize", "error"))
    values, rule = archive.array("layer_values", float, None), unpack_rule(archive, "layer_policy", model)
    if not (len(values) and unit > 0 and min(prize, error, values.min()) >= 0) or model.discount < 1 or model.horizon:
        raise ValueError("its layers do not fit its model")
    return WholeCostProof(model, extremes, unit, prize, values, error, rule)
