"""What the scripts beside this one share: a table of claims, and the paper's operator on the whole grid."""

import numpy as np
from tabulate import tabulate

import cvarlp

CRATER = cvarlp.gallery.crater()
GAMMA, REACH = CRATER.discount, 100.0  # The reach is r_gamma: the largest reward's size over 1 - gamma.
ACCURACY = 1e-6  # Of the grid's solvers, on this model.
ROUNDINGS = "lower", "upper"


class Claims:
    def __init__(self, title):
        self.title, self.rows = title, []

    def at_most(self, what, measured, limit, slack=1e-9):
        self.rows.append([what, f"{measured:.6g}", f"<= {limit:.6g}", f"{slack:g}", measured <= limit + slack])

    def equal(self, what, measured, claimed, slack=1e-9):
        self.rows.append([what, f"{measured:.6g}", f"{claimed:.6g}", f"{slack:g}", abs(measured - claimed) <= slack])

    def finish(self):
        rows = [[*row[:-1], "ok" if row[-1] else "MISMATCH"] for row in self.rows]
        print(tabulate(rows, [self.title, "measured", "paper", "within", ""], disable_numparse=True), end="\n\n")
        raise SystemExit(0 if all(row[-1] for row in self.rows) else 1)


def action_values(augmented, values):
    """The redistributed reward plus the discounted value ahead, by action and cell."""
    return augmented.rewards + GAMMA * np.array([matrix @ values.ravel() for matrix in augmented.transitions])


def backup(augmented, values):
    return action_values(augmented, values).max(axis=0).reshape(values.shape)


def rounding_bound(bins):
    """The most that rounding budgets can move a value."""
    return GAMMA / (1 - GAMMA) * 2 * REACH / bins
