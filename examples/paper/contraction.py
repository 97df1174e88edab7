"""Each rounding's operator shrinks the distance between any two bounded functions by gamma."""

import numpy as np
from claims import CRATER, GAMMA, ROUNDINGS, Claims, backup

import cvarlp

claims, rng = Claims("Contraction"), np.random.default_rng(0)


def shrinkage(augmented, first, second):
    return np.abs(backup(augmented, first) - backup(augmented, second)).max() / np.abs(first - second).max()


for rounding in ROUNDINGS:
    augmented = cvarlp.augment(CRATER, 500, rounding)
    pairs = rng.normal(size=(100, 2, augmented.rewards.shape[1])) * 10 ** rng.uniform(-2, 3, (100, 1, 1))
    claims.at_most(f"{rounding}: worst of 100 random pairs", max(shrinkage(augmented, *pair) for pair in pairs), GAMMA)
    claims.equal(
        f"{rounding}: a pair that differs by a constant", shrinkage(augmented, pairs[0, 0], pairs[0, 0] + 5), GAMMA
    )
claims.finish()
