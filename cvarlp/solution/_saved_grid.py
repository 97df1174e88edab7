"""A certificate on a grid as arrays, and back. `docs/formats.md` describes each array."""

from typing import Any

from cvarlp.model._model import Model
from cvarlp.policy._budget import Grid
from cvarlp.solution._archive import Archive, Packed
from cvarlp.solution._saved_windows import pack_windows, unpack_windows
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.solvers.grid._problem import CertifiedValues
from cvarlp.solvers.grid._proof import GridProof
from cvarlp.support._arguments import number, whole
from cvarlp.support._rounding import FINEST_STEP


def pack_grid(proof: GridProof) -> Packed:
    arrays = pack_windows(proof.lower.windows)
    for name, side in ("lower", proof.lower), ("upper", proof.upper):
        arrays |= {f"grid_{name}": side.values, f"grid_{name}_error": [side.below, side.above]}
    grid = proof.grid
    fitted = {"origin": grid.origin, "whole": grid.whole} if grid.fitted else {}
    return {"step": grid.step, "shift": grid.shift} | fitted, arrays


def unpack_grid(archive: Archive, model: Model, extremes: Extremes) -> GridProof:
    places = ((model.horizon or 0) + 1) * model.size
    top = archive.array("grid_lower", float, places, None).shape[1] - 1
    grid, windows = _grid(archive.header, model, top), unpack_windows(archive, model)
    values = (
        CertifiedValues(0, archive.array(key, float, places, top + 1), *archive.pair(f"{key}_error"), windows)
        for key in ("grid_lower", "grid_upper")
    )
    return GridProof(model, extremes, grid, *values)


def unpack_budget_grid(stated: dict[str, Any], model: Model) -> Grid:
    """The grid on which a constrained plan rounds its budget."""
    header = {"step": stated["step"], "shift": stated["shift"]}
    header |= {"origin": stated["low"], "whole": stated["whole"]} if stated["fitted"] else {}
    return _grid(header, model, whole("the grid's top", stated["top"], 1, 10**9))


def _grid(header: dict[str, Any], model: Model, top: int) -> Grid:
    step, shift = number("the grid's step", header["step"]), number("the grid's shift", header["shift"])
    if "origin" not in header:
        grid = Grid(top, step, shift, model.discount, False)
        if top < 1 or model.horizon or grid != Grid.covering(*model.reward_range, model.discount, 2 * top, False):
            raise ValueError("the grid does not cover the model's returns")
        return grid
    origin = number("the grid's origin", header["origin"])
    grid = Grid.starting_at(origin, step, top, model.discount, bool(header["whole"]))
    spaced = FINEST_STEP / 2 * abs(origin) < step
    if top < 1 or not spaced or shift != grid.shift or (grid.whole and model.discount < 1):
        raise ValueError("the grid's origin, step and shift do not agree")
    return grid
