"""Independent truth: brute force, exact dynamic programming and the paper's algorithm as printed."""

import itertools
import math
from collections import defaultdict
from fractions import Fraction
from functools import cache

import numpy as np

import cvarlp


def random_model(seed, *, acyclic=True, size=3, integers=False, **settings):
    """Mixed signs, uneven action sets, and by the seed costs or a start distribution."""
    rng, rows = np.random.default_rng(seed), []
    for s in range(size):
        for a in range(rng.integers(1, 3) if s else 2):
            count = rng.integers(1, 3) if acyclic and s else rng.integers(2, 4)
            for p in rng.dirichlet(np.ones(count)):
                successor = rng.integers(s + 1, size + 1) if acyclic else rng.integers(size + 1)
                rows.append((s, a, successor, p, rng.integers(-5, 6) if integers else rng.uniform(-5, 4)))
    defaults = {
        "discount": rng.choice([0.5, 0.8, 0.9]),
        "start": {0: 0.3, 1: 0.7} if seed % 3 == 0 else 0,
        "sense": "cost" if seed % 4 == 1 else "reward",
    }
    return cvarlp.from_outcomes(rows, **(defaults | settings))


def sign(mdp):
    return 1 if mdp.sense == "reward" else -1


def span(mdp):
    rewards = [row[4] for row in mdp.outcomes()] + [0] * any(not mdp.actions_at(s) for s in mdp.states)
    return (max(rewards) - min(rewards)) / (1 - mdp.discount)


def exact(mdp):
    """{state: {action: [(probability, successor, reward)]}} in fractions, with costs negated."""
    table = {state: defaultdict(list) for state in mdp.states}
    for s, a, successor, p, r in mdp.outcomes():
        table[s][a].append((Fraction(p), successor, sign(mdp) * Fraction(r)))
    return {s: {a: normalised(outcomes) for a, outcomes in actions.items()} for s, actions in table.items()}


def normalised(rows):
    total = sum(row[0] for row in rows)
    return [(row[0] / total, *row[1:]) for row in rows]


def starts(mdp):
    return normalised([(Fraction(p), s) for s, p in mdp.start.items()])


def cvar(atoms, alpha, mean_weight=0):
    """Of (probability, reward) pairs, by filling the tail from the worst up."""
    alpha, weight = Fraction(alpha), Fraction(mean_weight)
    if alpha == 0:
        return min(x for _, x in atoms)
    left, total = alpha, 0
    for p, x in sorted(atoms, key=lambda atom: atom[1]):
        total, left = total + min(p, left) * x, left - min(p, left)
    return weight * sum(p * x for p, x in atoms) + (1 - weight) * total / alpha


def all_distributions(mdp):
    """The return distribution of every deterministic history-dependent policy."""
    table, discount = exact(mdp), Fraction(mdp.discount)

    def combine(outcomes, scale, step):
        for later in itertools.product(*(onward(successor, step) for _, successor, _ in outcomes)):
            yield [(p * q, r + scale * x) for (p, _, r), atoms in zip(outcomes, later, strict=True) for q, x in atoms]

    @cache
    def onward(state, step):
        if not table[state] or step == mdp.horizon:
            return [[(1, 0)]]
        return [atoms for outcomes in table[state].values() for atoms in combine(outcomes, discount, step + 1)]

    return list(combine([(p, s, 0) for p, s in starts(mdp)], 1, 0))


def brute_force(mdp, alpha, mean_weight=0):
    return sign(mdp) * max(cvar(atoms, alpha, mean_weight) for atoms in all_distributions(mdp))


def policy_distribution(mdp, policy):
    """Follow every path through the policy's public methods."""
    table, discount = exact(mdp), Fraction(mdp.discount)

    def walk(state, budget, step):
        if not table[state] or step == mdp.horizon:
            return [(1, 0)]
        return [
            (chance * p * q, r + discount * x)
            for chance, a in normalised(
                [(Fraction(c), a) for a, c in policy.probabilities(state, budget, step).items()]
            )
            for p, successor, r in table[state][a]
            for q, x in walk(successor, policy.next_budget(budget, float(sign(mdp) * r)), step + 1)
        ]

    return [(p * q, x) for p, s in starts(mdp) for q, x in walk(s, policy.initial_budget, 0)]


def dynamic_programming(mdp, alpha, mean_weight=0):
    """The optimum under a horizon: for each return that could be the VaR, recurse on (step, state, reward so far)."""
    table, discount, alpha, weight = exact(mdp), Fraction(mdp.discount), Fraction(alpha), Fraction(mean_weight)
    reached = {(s, Fraction(0)) for s in mdp.start}
    for step in range(mdp.horizon):
        moves = {s: [o for outcomes in table[s].values() for o in outcomes] or [(1, s, 0)] for s, _ in reached}
        reached = {(t, x + discount**step * r) for s, x in reached for _, t, r in moves[s]}

    @cache
    def value(level, step, state, so_far):
        if step == mdp.horizon or not table[state]:
            return weight * so_far + (1 - weight) * (level + min(0, so_far - level) / alpha)
        return max(
            sum(p * value(level, step + 1, t, so_far + discount**step * r) for p, t, r in outcomes)
            for outcomes in table[state].values()
        )

    levels = {x for _, x in reached}
    return sign(mdp) * max(sum(p * value(level, 0, s, 0) for p, s in starts(mdp)) for level in levels)


def keeps_its_promise(solution, best):
    """Exactly, with no tolerance: the optimum is in the bracket, and the policy reaches its end."""
    mdp = solution.mdp
    reached = sign(mdp) * cvar(policy_distribution(mdp, solution.policy), solution.alpha, solution.mean_weight)
    return all(Fraction(solution.lower) <= value <= Fraction(solution.upper) for value in (best, reached))


def rounded_index(budget, step, half, rounding):
    """The paper's p(e(z)). A budget within noise of a grid point is on it."""
    steps = round(budget / step, 9)
    return min(max(math.floor(steps) if rounding == "lower" else math.ceil(steps), -half), half) + half


def paper_q_values(mdp, bins, rounding):
    """Algorithm 1 on the whole grid, after the shift: {(state, action): values by budget}."""
    rows = [(s, a, t, p, sign(mdp) * r) for s, a, t, p, r in mdp.outcomes()]
    rows += [(s, None, s, 1.0, 0.0) for s in mdp.states if not mdp.actions_at(s)]
    shift, discount, half = max(0, *(row[4] for row in rows)), mdp.discount, bins // 2
    step = (shift - min(row[4] for row in rows)) / (1 - discount) / half
    budgets = step * np.arange(-half, half + 1)
    moves = [
        (s, a, t, p, r - shift, [rounded_index((z + r - shift) / discount, step, half, rounding) for z in budgets])
        for s, a, t, p, r in rows
    ]
    q = {(s, a): np.zeros(bins + 1) for s, a, *_ in rows}
    while True:
        values = {s: np.max([v for (state, _), v in q.items() if state == s], axis=0) for s in mdp.states}
        updated = {pair: np.zeros(bins + 1) for pair in q}
        for s, a, t, p, r, reached in moves:
            reward = np.maximum(-budgets, 0) - np.maximum(-(r + budgets), 0)
            updated[s, a] += p * (reward + discount * values[t][reached])
        change, q = max(np.abs(updated[pair] - q[pair]).max() for pair in q), updated
        if change < 1e-11:
            return q


def paper_values(mdp, bins, rounding):
    q = paper_q_values(mdp, bins, rounding)
    return np.array([np.max([v for (state, _), v in q.items() if state == s], axis=0) for s in mdp.states])
