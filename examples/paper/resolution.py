"""The gap between the two bounds falls as 1 / bins."""

import numpy as np
from claims import CRATER, Claims, rounding_bound

import cvarlp

claims, sizes = Claims("Resolution"), [1000, 4000, 16_000, 64_000]
solutions = [cvarlp.solve(CRATER, 0.05, bins=bins) for bins in sizes]
for alpha in 0.05, 0.5:
    gaps = [solution.at(alpha).gap for solution in solutions]
    for bins, gap in zip(sizes, gaps, strict=True):
        claims.at_most(f"alpha {alpha}: gap at {bins:,} bins", gap, 2 * rounding_bound(bins) / alpha)
    claims.equal(f"alpha {alpha}: power of bins", np.polyfit(np.log(sizes), np.log(gaps), 1)[0], -1, 0.1)
claims.finish()
