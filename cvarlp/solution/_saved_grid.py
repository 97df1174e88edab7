"""A certificate on a grid as arrays, and back. `docs/formats.md` describes each array."""

from typing import Any

from cvarlp.model._model import Model
from cvarlp.policy._budget import Grid
from cvarlp.solution._archive import Archive, Packed, flatten
from cvarlp.solvers.extremes._extremes import Extremes
from cvarlp.solvers.grid._problem import CertifiedValues
from cvarlp.solvers.grid._proof import GridProof


def pack_grid(proof: GridProof) -> Packed:
    arrays: dict[str, Any] = {}
    for name, side in ("lower", proof.lower), ("upper", proof.upper):
        arrays |= {f"grid_{name}": side.values, f"grid_{name}_error": [side.below, side.above]}
    arrays["window_rows"], arrays["window_ends"] = flatten(proof.lower.windows)
    return {"step": proof.grid.step, "shift": proof.grid.shift}, arrays


def unpack_grid(archive: Archive, model: Model, extremes: Extremes) -> GridProof:
    half = archive.array("grid_lower", float, model.size, None).shape[1] - 1
    grid = Grid(half, float(archive.header["step"]), float(archive.header["shift"]), model.discount, False)
    if half < 1 or model.horizon or grid != Grid.covering(*model.reward_range, model.discount, 2 * half, False):
        raise ValueError("the grid does not cover the model's returns")
    windows = archive.windows(len(model.table.action))
    values = (
        CertifiedValues(0, archive.array(key, float, model.size, half + 1), *archive.pair(f"{key}_error"), windows)
        for key in ("grid_lower", "grid_upper")
    )
    archive.check_cover(windows, model.table.pairs)
    return GridProof(model, extremes, grid, *values)
