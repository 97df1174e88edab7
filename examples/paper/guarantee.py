"""The lower grid's policy reaches its bound, and both bounds are near the optimum, which comes from the curves."""

from claims import CRATER, Claims, rounding_bound

import cvarlp

claims, alphas = Claims("Guarantee"), [0.05, 0.3, 0.7]
exact = cvarlp.solve(CRATER, alphas, tol=1e-4)
for bins in 200, 1000:
    solved = cvarlp.solve(CRATER, alphas, bins=bins)
    for alpha in alphas:
        grid, best, at = solved.at(alpha), exact.at(alpha), f"{bins} bins, alpha {alpha}:"
        played = cvarlp.evaluate(CRATER, grid.policy, alpha, tol=1e-4)
        claims.at_most(f"{at} lower bound, against the policy's CVaR", grid.lower, played.upper)
        claims.at_most(f"{at} the policy's CVaR, against the optimum", played.lower, best.upper)
        claims.at_most(f"{at} the optimum, against the upper bound", best.upper, grid.upper)
        claims.at_most(f"{at} lower error", best.upper - grid.lower, rounding_bound(bins) / alpha)
        claims.at_most(f"{at} upper error", grid.upper - best.lower, rounding_bound(bins) / alpha)
claims.finish()
