"""The two roundings enclose the true values, sweep by sweep and in the limit, and miss them by a bounded amount."""

import numpy as np
from claims import ACCURACY, CRATER, ROUNDINGS, Claims, backup, rounding_bound

import cvarlp

FINE = 200_000
claims = Claims("Roundings")
# The true values lie between these two, so each claim is held against the less favourable.
under, over = (cvarlp.augment(CRATER, FINE, rounding).solve().values for rounding in ROUNDINGS)
for bins in 100, 500, 5000:
    both = [cvarlp.augment(CRATER, bins, rounding) for rounding in ROUNDINGS]
    iterates, crossing = [np.zeros((20, bins + 1))] * 2, 0.0
    for _ in range(50):
        iterates = [backup(augmented, values) for augmented, values in zip(both, iterates, strict=True)]
        crossing = max(crossing, (iterates[0] - iterates[1]).max())
    claims.at_most(f"{bins} bins: lower iterates over upper ones", crossing, 0)
    lower, upper = (augmented.solve().values for augmented in both)
    least, most, slack = under[:, :: FINE // bins], over[:, :: FINE // bins], 2 * ACCURACY
    claims.at_most(f"{bins} bins: largest fall as the budget rises", -np.diff([lower, upper]).min(), 0, slack)
    claims.at_most(f"{bins} bins: lower values over true ones", (lower - least).max(), 0, slack)
    claims.at_most(f"{bins} bins: true values over upper ones", (most - upper).max(), 0, slack)
    claims.at_most(f"{bins} bins: lower error", (most - lower).max(), rounding_bound(bins))
    claims.at_most(f"{bins} bins: upper error", (upper - least).max(), rounding_bound(bins))
claims.finish()
