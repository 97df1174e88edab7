"""The best mean on the crater with a cap on discounted visits to the crater, and a floor on CVaR."""

import cvxpy

import cvarlp

ALPHA, CRATER_CELL, CAP = 0.5, 12, 0.03
crater = cvarlp.gallery.crater()
lp = cvarlp.OccupancyLP(crater, ALPHA, bins=200)
visits = lp.visits(CRATER_CELL)

for name, constraints in ("free", []), ("constrained", [visits <= CAP, lp.cvar >= -11]):
    plan = lp.solve(cvxpy.Maximize(lp.mean), constraints)
    played = cvarlp.simulate(crater, plan.policy, 100_000, seed=0)
    print(f"{name}: mean {plan.mean:.3f}, visits {visits.value:.4f}")
    print(f"  simulated: mean {played.mean().value:.3f}, visits {played.visits[CRATER_CELL]:.4f}", end="")
    print(f", CVaR {played.cvar(ALPHA).value:.3f}")
