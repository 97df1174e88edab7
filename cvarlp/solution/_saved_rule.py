"""A policy as arrays, and back. `docs/formats.md` describes each array."""

from typing import Any

import numpy as np

from cvarlp.model._model import Model
from cvarlp.model._table import NO_ACTION, owners
from cvarlp.policy._budget import Grid, Tracker
from cvarlp.policy._controller import Controller, Rule
from cvarlp.solution._archive import Archive, check_rising
from cvarlp.support._rounding import OUTWARD


def pack_controller(controller: Controller) -> dict[str, Any]:
    """All but the grid on which the budget is rounded, which is for the header."""
    ends = [controller.tracker.low, controller.tracker.high]
    return pack_rule("policy", controller.rule) | {"initial_budget": controller.budget + 0.0, "budget_range": ends}


def unpack_controller(archive: Archive, model: Model, grid: Grid, *, randomised: bool = False) -> Controller:
    rule = unpack_rule(archive, "policy", model, randomised=randomised)
    return Controller(
        archive.number("initial_budget"), rule, Tracker(grid, *archive.pair("budget_range")), model.horizon
    )


def pack_rule(prefix: str, rule: Rule) -> dict[str, Any]:
    return {f"{prefix}_{name}": array for name, array in rule._asdict().items()}


def unpack_rule(archive: Archive, prefix: str, model: Model, *, randomised: bool = False) -> Rule:
    threshold, table = archive.array(f"{prefix}_threshold", float, None, infinite=True), model.table
    rows = archive.pointer(f"{prefix}_rows", model.layers * model.size, len(threshold), 1)
    action = archive.indices(f"{prefix}_action", len(threshold), NO_ACTION, table.action.max() + 1)
    probability = archive.array(f"{prefix}_probability", float, len(threshold))
    check_rising(f"{prefix}_threshold", threshold, owners(rows), strictly=not randomised)
    draws = np.union1d(rows[:-1], np.flatnonzero(threshold[1:] != threshold[:-1]) + 1)
    off = np.abs(np.add.reduceat(probability, draws) - 1) > randomised * OUTWARD * np.diff(draws, append=len(threshold))
    if (threshold[rows[:-1]] > -np.inf).any() or off.any() or (probability < 0).any():
        raise ValueError("the policy leaves some budget without its one action")
    if (table.find_pairs(owners(rows) % model.size, action) < 0).any():
        raise ValueError("the policy takes an action that is not available")
    return Rule(rows, threshold, action, probability)
