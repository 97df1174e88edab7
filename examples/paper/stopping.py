"""Value iteration that stops at a change of epsilon is within gamma * epsilon / (1 - gamma) of the fixed point."""

import numpy as np
from claims import CRATER, GAMMA, ROUNDINGS, Claims, backup

import cvarlp

claims = Claims("Stopping")
for rounding in ROUNDINGS:
    augmented = cvarlp.augment(CRATER, 1000, rounding)
    truth = augmented.solve("lp").values
    values, change = np.zeros_like(truth), np.inf
    for epsilon in 1, 1e-2, 1e-4:
        while change > epsilon:
            before, values = values, backup(augmented, values)
            change = np.abs(values - before).max()
        claims.at_most(
            f"{rounding}, epsilon {epsilon:g}: error", np.abs(values - truth).max(), GAMMA * epsilon / (1 - GAMMA)
        )
claims.finish()
