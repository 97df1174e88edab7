"""A fleet of buses over a year: from the matrices to an LP file, a cap on crew hours, and a policy that keeps it."""

import csv
import warnings
from collections import defaultdict
from itertools import product
from math import comb, prod

import highspy
import numpy as np

import cvarlp

ALPHA, CAP = 0.1, 18.0


def fleet(buses, months):
    """A state is (worn buses, poor buses), and an action is (services, overhauls), of which two fit in a month."""

    def jobs(state):
        return [(a, b) for a, b in product(range(3), repeat=2) if a + b <= 2 and a <= state[0] and b <= state[1]]

    def month(state, job):
        worn, poor = state[0] - job[0], state[1] - job[1]
        # Good buses wear, worn ones become poor, and poor ones break down and are replaced: up to three of each.
        groups = (buses - sum(state), 0.12), (worn, 0.2), (poor, 0.15)
        weights = defaultdict(float)
        for moved in product(*(range(min(n, 3) + 1) for n, _ in groups)):
            after = worn + moved[0] - moved[1], poor + moved[1] - moved[2]
            cost = 4 * job[0] + 16 * job[1] + worn + 2 * poor + 45 * moved[2]
            terms = (comb(n, k) * p**k * (1 - p) ** (n - k) for k, (n, p) in zip(moved, groups, strict=True))
            weights[after, cost] += prod(terms)
        return [(after, weight / sum(weights.values()), cost) for (after, cost), weight in weights.items()]

    return cvarlp.from_function(month, jobs, start=(3, 1), sense="cost", horizon=months)


def crew_hours(job):
    return 2 * job[0] + 8 * job[1]


def describe(mdp, policy):
    hours = sum(row.frequency * crew_hours(row.action) for row in cvarlp.decisions(mdp, policy))
    return f"CVaR {cvarlp.evaluate(mdp, policy, ALPHA).upper:.2f}, with {hours:.2f} crew hours"


def main():
    mdp = fleet(buses=4, months=12)

    # The costs are whole, so the grid is exact. The same matrices serve in every month.
    augmented = cvarlp.augment(mdp)
    values = augmented.final
    for _ in range(mdp.horizon):
        values = (augmented.rewards + [matrix @ values for matrix in augmented.transitions]).max(axis=0)
    at_start = values.reshape(len(mdp.states), -1)[mdp.states.index((3, 1))]
    print(f"from the matrices   CVaR {(augmented.budgets - at_start / ALPHA).min():.2f}")
    free = cvarlp.solve(mdp, ALPHA, method="vi").policy
    print(f"with no cap         {describe(mdp, free)}")

    # A file that gets a row needs one initial budget. Its table says what each variable stands for.
    hours_of = {"json:" + str(list(job)): crew_hours(job) for job in mdp.actions}
    with open(cvarlp.export_lp(mdp, "fleet.mps", ALPHA, initial_budget=free.initial_budget)) as table:
        hours = {line["variable"]: hours_of.get(line["action"], 0) for line in csv.DictReader(table)}

    solver = highspy.Highs()
    solver.silent()
    solver.readModel("fleet.mps")
    lp = solver.getLp()
    mass = lp.row_upper_[-1]  # The last row is the sum of the start weights, by which all occupancies are scaled.
    row = np.array([hours[name] for name in lp.col_names_], float)
    solver.addRow(-np.inf, CAP * mass, np.count_nonzero(row), np.flatnonzero(row), row[row != 0])
    solver.run()
    solver.writeSolution("fleet.sol", 0)

    # The cap has a price, which a warning gives. Another initial budget may lower it, and OccupancyLP searches them.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cvarlp.ModelWarning)
        capped = cvarlp.policy_from_lp(mdp, "fleet.sol", ALPHA)
    print(f"with a cap of {CAP:g}    {describe(mdp, capped)}", *(warning.message for warning in caught), sep="\n")


if __name__ == "__main__":
    main()
