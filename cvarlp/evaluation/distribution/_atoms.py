"""The whole distribution of a small chain, with its returns as exact fractions."""

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np

from cvarlp.evaluation.distribution._facts import Facts
from cvarlp.model._model import Model
from cvarlp.support._rounding import UNDERFLOW, allowance

_MOST_MOVES = 30_000


def add_atoms(chain: Model, facts: Facts) -> bool:
    """Add the chance on either side of every return, unless there are too many; return which."""
    if chain.horizon is None and chain.order is None and chain.discount > 0:
        return False
    table, atoms, moves = chain.table, defaultdict[Fraction, float](float), 0
    level = {(int(s), Fraction(0)): float(chain.start[s]) for s in np.flatnonzero(chain.start)}
    weight, step = Fraction(1), 0
    while level:
        following = defaultdict[tuple[int, Fraction], float](float)
        for (s, total), mass in level.items():
            if chain.resting[s] or step == chain.horizon or not weight:
                atoms[total if chain.final is None else total + weight * Fraction(chain.final[s])] += mass
                continue
            for o in range(table.outcomes[s], table.outcomes[s + 1]):
                reached = int(table.successor[o]), total + weight * Fraction(table.reward[o])
                following[reached] += mass * float(table.probability[o])
                moves += 1 + weight.denominator.bit_length() // 500
                if moves > _MOST_MOVES:
                    return False
        level, weight, step = following, weight * Fraction(chain.discount), step + 1
    returns = sorted(atoms)
    below = np.array([_float_under(total) for total in returns])
    above, exact = np.nextafter(below, np.inf), all(map(Fraction.__eq__, returns, below.tolist()))
    through, error = np.cumsum([atoms[total] for total in returns]), allowance(moves + len(chain.start), 1.0)
    before = np.append(0, through[:-1] * (1 + error) + UNDERFLOW)
    through = np.append(through[:-1] * (1 - error), 1.0)
    facts.support, facts.representable = (float(below[0]), float((below if exact else above)[-1])), exact
    facts.add_chances(np.column_stack([below, np.zeros(len(below)), before]))
    facts.add_chances(np.column_stack([above, through, np.ones(len(above))]))
    return True


def _float_under(number: Fraction) -> float:
    nearest = float(number)
    return nearest if nearest <= number else math.nextafter(nearest, -math.inf)
