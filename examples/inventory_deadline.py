"""Ordering stock for an eight-week season: the best plan for the worst tenth of seasons, against two others."""

import cvarlp

ALPHA = 0.1
shop = cvarlp.gallery.inventory()
solution = cvarlp.solve(shop, ALPHA)  # Exact: the rewards are integers, and there is no discount.
policies = {
    "refill to 6": {stock: max(6 - stock, 0) for stock in shop.states},
    "best mean": solution.at(1).policy,
    "best CVaR": solution.policy,
}
for name, policy in policies.items():
    judged = cvarlp.evaluate(shop, policy, ALPHA)
    print(f"{name:12} mean profit {judged.mean:6.2f}, in the worst tenth {judged.lower:6.2f}")

# One poor season. The orders depend on the week, and through the budget on the profit so far.
policy, stock, budget = solution.policy, 0, solution.policy.initial_budget
for week, demand in enumerate([0, 3, 0, 5, 4, 2, 0, 4]):
    order = policy.action(stock, budget, step=week)
    sold = min(demand, stock + order)
    stock += order - sold
    profit = 9 * sold - 5 * order - 6 * (order > 0) - stock
    budget = policy.next_budget(budget, profit)
    print(f"week {week + 1}: order {order}, sell {sold}, profit {profit}")

played = {name: cvarlp.simulate(shop, policy, 100_000, seed=0) for name, policy in policies.items()}
cvarlp.plot.returns(played, ALPHA).figure.savefig("inventory.png", dpi=150)
