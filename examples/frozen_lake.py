"""FrozenLake, solved from its table and learned through `step` alone. Needs Gymnasium."""

import gymnasium

import cvarlp

ALPHAS, DISCOUNT = [0.3, 0.5, 1.0], 0.95
env = gymnasium.make("FrozenLake-v1")
lake = cvarlp.from_gymnasium(env, discount=DISCOUNT)
solution = cvarlp.solve(lake, ALPHAS)
learned = cvarlp.q_learning(
    env, bins=4000, episodes=40_000, seed=0, discount=DISCOUNT, reward_range=(0, 1), epsilon_steps=200_000,
    final_epsilon=0.3, progress=True,
)  # fmt: skip
for alpha in ALPHAS:
    played = cvarlp.simulate(lake, learned.at(alpha).policy, 400_000, seed=0).cvar(alpha)
    best = solution.at(alpha).upper
    print(f"alpha {alpha}: optimum {best:.4f}, learned policy {played.value:.4f} ({played.value / best:.0%})")
