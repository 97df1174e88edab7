"""Values stay within r_gamma, and do not change beyond budgets of that size."""

import numpy as np
from claims import ACCURACY, CRATER, GAMMA, REACH, ROUNDINGS, Claims, backup

import cvarlp

claims = Claims("Bounded and flat")
# A dear state that nothing reaches makes the grid three times as wide, with the crater unchanged.
widened = cvarlp.from_outcomes([*CRATER.outcomes(), (20, "up", 19, 1, -30)], discount=GAMMA, start=15)
for rounding in ROUNDINGS:
    # Plain iteration over every cell: the solvers' short cuts rest on these very claims.
    augmented, values = cvarlp.augment(widened, 1500, rounding), np.zeros((21, 1501))
    for _ in range(300):
        values = backup(augmented, values)
    left, inside, right = values[:20, :501], values[:20, 500:1001], values[:20, 1000:]
    claims.at_most(f"{rounding}: largest size of a value", np.abs(values[:20]).max(), REACH)
    claims.equal(f"{rounding}: change below -r_gamma", np.ptp(left, axis=1).max(), 0)
    claims.equal(f"{rounding}: change above r_gamma", np.ptp(right, axis=1).max(), 0)
    clipped = cvarlp.augment(CRATER, 500, rounding).solve().values
    claims.equal(f"{rounding}: effect of clipping budgets to the range", np.abs(inside - clipped).max(), 0, ACCURACY)
claims.finish()
