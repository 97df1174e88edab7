"""Keeping a machine running, in costs: what does it take to cut the dearest 5% of lifetimes?"""

import cvarlp

ALPHA = 0.05
machine = cvarlp.gallery.maintenance(discount=0.8)
solution = cvarlp.solve(machine, ALPHA)
print(f"no plan's CVaR is under {solution.lower:.3f}; this plan's is at most {solution.upper:.3f}")

habit = {"new": "run", "used": "run", "worn": "run", "failing": "replace"}
for name, policy in ("replace when failing", habit), ("best mean", solution.at(1).policy):
    judged = cvarlp.evaluate(machine, policy, ALPHA)
    print(f"{name:21} mean cost {judged.mean:.2f}, CVaR {judged.upper:.2f}")
played = cvarlp.simulate(machine, solution.policy, 50_000, seed=0)
print(f"{'best CVaR, simulated':21} mean cost {played.mean().value:.2f}, CVaR {played.cvar(ALPHA).value:.2f}")

solution.policy.to_csv("maintenance.csv")
cvarlp.plot.actions(solution.policy).figure.savefig("maintenance.png", dpi=150)
