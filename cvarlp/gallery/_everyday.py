"""Models of everyday size, to start one's own from: a shop, two queues in a row, and saving for retirement."""

from typing import Any

import numpy as np

from cvarlp.model._mdp import MDP, build_mdp
from cvarlp.model._rows import Rows
from cvarlp.model._table import check_size
from cvarlp.support import _arguments

_SERVICE = {  # The chance that each server finishes a job in a step, and the cost of the effort.
    "steady": (0.25, 0.25, 0),
    "hurry first": (0.4, 0.25, 3),
    "hurry second": (0.25, 0.4, 3),
    "hurry both": (0.38, 0.38, 7),
}


def shop(
    *,
    capacity: int = 100,
    largest_order: int = 40,
    demand: int = 15,
    discount: float = 0.98,
    horizon: int | None = None,
) -> MDP:
    """Weekly ordering from an empty shelf, where demand that finds no stock is lost.

    The state is the stock and the action the order, which arrives at once. Demand is Poisson with mean
    `demand`, cut off at three times that. A sale brings 4.99, and an order costs 5 plus 2.49 a unit.
    A unit left over costs 0.13, and one that was wanted in vain 0.70.

    Parameters
    ----------
    capacity : int
        The most units on the shelf.
    largest_order : int
        The most units in one order.
    demand : int
        The mean demand in a week.
    discount : float
        In [0, 1]: what a reward one step later is worth.
    horizon : int or None
        The number of decisions, if that is limited.
    """
    capacity, demand = _arguments.whole("capacity", capacity, 1), _arguments.whole("demand", demand, 1)
    largest_order = min(_arguments.whole("largest_order", largest_order, 1), capacity)
    check_size((capacity + 1) * (largest_order + 1) * 3 * demand)
    stock, order, wanted = np.mgrid[: capacity + 1, : largest_order + 1, : 3 * demand]
    logs = np.append(0, np.cumsum(np.log(demand / np.arange(1, 3 * demand))))
    weights = np.exp(logs - logs.max())
    left, short = np.maximum(stock + order - wanted, 0), np.maximum(wanted - stock - order, 0)
    profit = 4.99 * (wanted - short) - np.where(order, 5 + 2.49 * order, 0) - 0.13 * left - 0.7 * short
    columns = stock, order, left, (weights / weights.sum())[wanted], profit
    rows = _rows(range(capacity + 1), range(largest_order + 1), *(c[stock + order <= capacity] for c in columns))
    return build_mdp(rows, discount, 0, "reward", horizon)


def queues(*, room: int = 50, arrival: float = 0.22, discount: float = 0.99) -> MDP:
    """Two servers in a row, each with `room` for so many jobs, in costs. The state is the two queues' lengths.

    In a step a job arrives, or one server finishes one, or nothing happens. A waiting job costs 1 a step
    at the first server and 1.5 at the second, and one that is turned away 25. Either server can be hurried.

    Parameters
    ----------
    room : int
        The most jobs at each server.
    arrival : float
        The chance that a job arrives in a step, at most 0.24.
    discount : float
        In [0, 1]: what a cost one step later is worth.
    """
    room, arrival = _arguments.whole("room", room, 1), _arguments.number("arrival", arrival, 0, 0.24)
    check_size(16 * (room + 1) ** 2)
    first, second, action, event = np.mgrid[: room + 1, : room + 1, :4, :4]
    chances = np.array([[arrival, one, two, max(1 - arrival - one - two, 0)] for one, two, _ in _SERVICE.values()])
    admitted, passed = (event == 0) & (first < room), (event == 1) & (first > 0) & (second < room)
    after = (first + admitted - passed) * (room + 1) + second + passed - ((event == 2) & (second > 0))
    effort = np.array([cost for _, _, cost in _SERVICE.values()])[action]
    cost = first + 1.5 * second + effort + 25 * ((event == 0) & ~admitted)
    states = np.ndindex(room + 1, room + 1)
    rows = _rows(states, _SERVICE, first * (room + 1) + second, action, after, chances[action, event], cost)
    return build_mdp(rows, discount, (0, 0), "cost", None)


def savings(*, years: int = 30, levels: int = 80) -> MDP:
    """Choosing each year's share of equities, from a wealth of about 100. The only reward is the wealth at the end.

    The state is (year, level), on `levels` of wealth from 10 to 3,000 in equal ratios. Each year 5 is
    paid in. Cash earns 1%; the log return of equities is normal, with mean 0.05 and deviation 0.17, on
    five points. Wealth between two levels goes to either, so that its mean is kept.

    Parameters
    ----------
    years : int
        The number of decisions.
    levels : int
        The number of levels of wealth.
    """
    years, levels = _arguments.whole("years", years, 1), _arguments.whole("levels", levels, 2)
    check_size(50 * years * levels)
    wealth, shares = np.geomspace(10, 3000, levels), np.linspace(0, 1, 5)
    points, weights = np.polynomial.hermite_e.hermegauss(5)
    year, level, action, point, up = np.mgrid[:years, :levels, :5, :5, :2]
    growth = 1.01 + shares[action] * (np.exp(0.05 + 0.17 * points[point]) - 1.01)
    place = np.interp(wealth[level] * growth + 5, wealth, np.arange(levels))
    below = np.minimum(place.astype(int), levels - 2)
    chance = np.abs(place - below - (1 - up)) * (weights / weights.sum())[point]
    reward = np.where(year == years - 1, wealth[below + up], 0.0)
    columns = year * levels + level, action, (year + 1) * levels + below + up, chance, reward
    rows = _rows(np.ndindex(years + 1, levels), [0, 0.25, 0.5, 0.75, 1], *columns)
    return build_mdp(rows, 1.0, (0, int(np.searchsorted(wealth, 100))), "reward", None)


def _rows(states: Any, actions: Any, *columns: Any) -> Rows:
    state, action, successor, chance, reward = (column.ravel() for column in columns)
    return Rows(tuple(states), tuple(actions), state, action, successor, chance, reward.astype(float))
