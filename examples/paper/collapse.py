"""From any bounded start, Bauerle and Ott's operator goes to zero. The new one goes to the CVaR's values."""

import numpy as np
from claims import ACCURACY, CRATER, GAMMA, Claims, backup

import cvarlp

claims, augmented = Claims("Collapse"), cvarlp.augment(CRATER, 500)
truth = augmented.solve("pi").values
for seed in range(3):
    old = new = np.random.default_rng(seed).uniform(-100, 100, truth.size)
    for _ in range(300):
        old = GAMMA * np.max([matrix @ old for matrix in augmented.transitions], axis=0)
        new = backup(augmented, new)
    claims.equal(f"start {seed}: largest value left by the old operator", np.abs(old).max(), 0)
    claims.equal(
        f"start {seed}: new operator's distance to the solution", np.abs(new - truth.ravel()).max(), 0, ACCURACY
    )
mean = cvarlp.solve(CRATER, 1).lower
claims.equal("its value at budget 0, against the best mean", new.reshape(truth.shape)[15, 250], mean, ACCURACY)
claims.finish()
