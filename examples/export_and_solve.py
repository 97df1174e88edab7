"""Export the LP, solve it outside cvarlp, and turn the answer back into a policy."""

import highspy

import cvarlp

ALPHA, BINS = 0.05, 500
crater = cvarlp.gallery.crater()
names = cvarlp.export_lp(crater, "crater.mps", ALPHA, BINS)
print(f"wrote crater.mps, and what its variables mean to {names}")

# Any solver that reads MPS will do.
solver = highspy.Highs()
solver.silent()
solver.readModel("crater.mps")
solver.run()
solver.writeSolution("crater.sol", 0)

policy = cvarlp.policy_from_lp(crater, "crater.sol", ALPHA, BINS)
print(f"minus the LP's optimum     {-solver.getObjectiveValue():.6f}")
print(f"solve's lower bound        {cvarlp.solve(crater, ALPHA, bins=BINS).lower:.6f}")
print(f"the LP's policy            {cvarlp.evaluate(crater, policy, ALPHA)}")
