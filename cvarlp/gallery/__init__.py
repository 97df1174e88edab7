"""Ready-made models."""

from cvarlp.gallery._gridworld import CRATER_MAP, crater, gridworld
from cvarlp.gallery._operations import inventory, maintenance

__all__ = ["CRATER_MAP", "crater", "gridworld", "inventory", "maintenance"]
