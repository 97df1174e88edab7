"""Table 1: the budgets and redistributed rewards along one trajectory."""

from claims import Claims

import cvarlp

claims, rewards = Claims("Table 1"), [1, -3, 1, 0]
chain = cvarlp.from_outcomes([(t, "go", min(t + 1, 3), 1, r) for t, r in enumerate(rewards)], discount=0.5, start=0)
augmented = cvarlp.augment(chain, bins=16)  # Its budgets are the integers, so nothing is rounded.
# cvarlp takes the largest reward off every step, and puts its discounted sum into the budget.
budgets = augmented.budgets - augmented.shift / (1 - chain.discount)
cell, paid = list(budgets).index(0), 0.0
for t, (budget, reward) in enumerate([(2, 0), (-2, -1), (-2, 1), (-4, 0)]):
    before = budgets[cell % len(budgets)]
    cell = augmented.transitions[0][[cell]].indices[0]
    after = budgets[cell % len(budgets)]
    redistributed = min(0, chain.discount * after) - min(0, before)
    paid += chain.discount**t * redistributed
    claims.equal(f"budget after step {t}", after, budget)
    claims.equal(f"redistributed reward of step {t}", redistributed, reward)
claims.equal(
    "value of budget 0, against their discounted sum", augmented.solve().values[0, budgets == 0][0], paid, 1e-6
)
claims.finish()
