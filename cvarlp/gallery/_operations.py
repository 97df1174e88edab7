"""Small planning problems: stock for a season, and the upkeep of a machine."""

import math

from cvarlp.model._mdp import MDP
from cvarlp.readers._outcomes import from_outcomes
from cvarlp.support import _arguments


def inventory(*, capacity: int = 12, horizon: int = 8) -> MDP:
    """Ordering stock for a season of `horizon` weeks, undiscounted, from an empty shelf.

    The state is the stock and the action the order, which arrives at once. An order costs 6 plus 5
    a unit, a sale brings 9, and a unit left over costs 1 a week. Demand is binomial with 8 trials
    and chance 1/2, except that one week in five nobody comes. Stock is worthless after the season.

    Parameters
    ----------
    capacity : int
        The most units on the shelf.
    horizon : int
        The number of weeks.
    """
    capacity = _arguments.whole("capacity", capacity, 1, 1000)
    demand = [0.8 * math.comb(8, k) / 256 + 0.2 * (k == 0) for k in range(9)]
    rows = []
    for stock in range(capacity + 1):
        for order in range(capacity - stock + 1):
            for wanted, chance in enumerate(demand):
                sold = min(wanted, stock + order)
                left = stock + order - sold
                rows.append((stock, order, left, chance, 9 * sold - 5 * order - 6 * (order > 0) - left))
    return from_outcomes(rows, start=0, horizon=horizon)


def maintenance(*, discount: float = 0.9) -> MDP:
    """Running, servicing or replacing a machine that wears through four grades, in costs.

    Each grade of wear costs 1 more to run and makes a breakdown likelier. A breakdown costs 60 and
    brings a new machine. A service costs 9 and removes one grade four times in five; replacing costs 22.

    Parameters
    ----------
    discount : float
        In [0, 1]: what a cost one step later is worth.
    """
    grades = ["new", "used", "worn", "failing"]
    rows = []
    for wear, (grade, risk) in enumerate(zip(grades, [0.0, 0.01, 0.04, 0.15], strict=True)):
        worse = grades[min(wear + 1, 3)]
        rows += [
            (grade, "run", grade, 0.7 * (1 - risk), wear),
            (grade, "run", worse, 0.3 * (1 - risk), wear),
            (grade, "run", "new", risk, 60),
        ]
        if wear:
            rows += [
                (grade, "service", grades[wear - 1], 0.8, 9),
                (grade, "service", grade, 0.2, 9),
                (grade, "replace", "new", 1.0, 22),
            ]
    return from_outcomes(rows, discount=discount, start="new", sense="cost")
