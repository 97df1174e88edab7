"""The contract that every solver meets."""

from typing import NamedTuple


class Bracket(NamedTuple):
    """Bounds in rewards, and the initial budget from which the policy attains `lower`."""

    lower: float
    upper: float
    budget: float
