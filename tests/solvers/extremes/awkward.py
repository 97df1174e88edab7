"""Small random models that are hard on floating point or on iteration, and their extremes in exact fractions."""

import itertools
import math
from fractions import Fraction

import numpy as np

import cvarlp

KINDS = (
    "idle",
    "slow exit",
    "both signs",
    "free loops",
    "cheap loops",
    "rare",
    "long life",
    "far floor",
    "many actions",
    "mixed",
)
DISCOUNTS = 1, 0.9999, 1, 0.99


def awkward_rows(kind, seed):
    """Rows of rewards on the states from 0 and the goal "end". Taking action 0 everywhere is sure to arrive."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    has = set(rng.choice(KINDS[:-2], 3)) if kind == "mixed" else {kind}
    size, rows = int(rng.integers(2, 6)), []
    leaving = 1e-6 if "long life" in has else 10.0 ** -rng.integers(2, 5) if "slow exit" in has else 0.2
    # A difference of potentials gives rewards both signs, and adds nothing round a loop.
    potential = rng.integers(-20, 20, size + 1) * ("both signs" in has)
    earning = bool(has & {"long life", "slow exit"}) and rng.random() < 0.3
    for s in range(size):
        for a in range(100 if "many actions" in has else rng.integers(1, 4)):
            outcomes = [
                (rng.integers(size), p, -rng.uniform(0.1, 5)) for p in rng.dirichlet(np.ones(rng.integers(1, 4)))
            ]
            if "far floor" in has:
                outcomes = [((s + 1) % size if t == s else t, p, r) for t, p, r in outcomes]
            if earning:
                outcomes = [(t, p, r + 4) for t, p, r in outcomes]
            elif "free loops" in has and rng.random() < 0.5:
                outcomes = [(t, p, 0.0) for t, p, _ in outcomes]
            elif "cheap loops" in has and a and rng.random() < 0.6:
                outcomes = [(t, p, r * 10.0 ** -rng.integers(3, 7)) for t, p, r in outcomes]
            if a == 0 or earning or rng.random() < 0.3:
                onward = size if earning or s == size - 1 or rng.random() < 0.5 else s + 1
                chance = leaving if onward == size else 0.3
                outcomes = [(t, p * (1 - chance), r) for t, p, r in outcomes] + [(onward, chance, rng.uniform(-5, 0))]
            if "rare" in has and rng.random() < 0.4:
                jackpot = a == 0 and rng.random() < 0.4
                target, reward = (size, 1e9) if jackpot else (rng.integers(size + 1), -1e9)
                outcomes = [(t, p * (1 - 1e-9), r) for t, p, r in outcomes] + [(target, 1e-9, reward)]
            for t, p, r in outcomes:
                rows.append((s, a, "end" if t == size else int(t), float(p), float(r + potential[t] - potential[s])))
        if "far floor" in has and rng.random() < 0.6:
            # A way out that is safe from every losing loop, and seldom ruinous.
            rows += [(s, 101, "end", 1 - 1e-9, -30.0), (s, 101, "end", 1e-9, -(10.0 ** rng.uniform(4, 9)))]
        if "idle" in has and not earning:
            rows.append((s, 100, s, 1.0, -float(rng.choice([1e-3, 0.1, 1]))))
    return rows


def awkward_model(kind, seed):
    rows, discount = awkward_rows(kind, seed), DISCOUNTS[seed % len(DISCOUNTS)]
    return cvarlp.from_outcomes(rows, discount=discount, start=0, goal="end"), rows, Fraction(discount)


def _actions(rows):
    """By state, its actions as lists of (next state, probability, reward), in fractions."""
    found = {}
    for s, a, t, p, r in rows:
        found.setdefault(s, {}).setdefault(a, []).append((t, Fraction(p), Fraction(r)))
    return {
        s: [[(t, p / sum(o[1] for o in own), r) for t, p, r in own] for own in actions.values()]
        for s, actions in found.items()
    }


def _values(policy, discount):
    """The mean return of a policy that arrives or is discounted, by Gauss-Jordan elimination."""
    states = list(policy)
    system = [
        [(s == u) - discount * sum(p for t, p, _ in policy[s] if t == u) for u in states]
        + [sum(p * r for _, p, r in policy[s])]
        for s in states
    ]
    for i in range(len(states)):
        system[i] = [entry / system[i][i] for entry in system[i]]
        for k in set(range(len(states))) - {i}:
            system[k] = [entry - system[k][i] * own for entry, own in zip(system[k], system[i], strict=True)]
    return {s: row[-1] for s, row in zip(states, system, strict=True)} | {"end": 0}


def _improved(actions, evaluate, worth):
    """The values that policy iteration from the first actions ends with."""
    policy = {s: own[0] for s, own in actions.items()}
    while True:
        values = evaluate(policy)
        better = {s: max([policy[s], *own], key=lambda action: worth(action, values)) for s, own in actions.items()}
        if better == policy:
            return values
        policy = better


def _best_means(actions, discount):
    def mean(action, values):
        return sum(p * (r + discount * values[t]) for t, p, r in action)

    return _improved(actions, lambda policy: _values(policy, discount), mean)


def best_mean(rows, discount):
    return _best_means(_actions(rows), discount)[0]


def best_sure(rows, discount):
    """With no discount it tries every policy, so there must be few."""
    actions = _actions(rows)
    if discount == 1:
        return max(_least_total(dict(zip(actions, own, strict=True))) for own in itertools.product(*actions.values()))

    def against_the_worst(policy):
        chosen = {s: [[(t, 1, -r)] for t, _, r in action] for s, action in policy.items()}
        return {s: -value for s, value in _best_means(chosen, discount).items()}

    return _improved(actions, against_the_worst, lambda action, v: min(r + discount * v[t] for t, _, r in action))[0]


def _least_total(policy):
    """The least total of a path from 0 to the goal, or minus infinity if a loop loses or a path is stuck."""
    met = {0}
    for _ in policy:
        met |= {t for s in met - {"end"} for t, _, _ in policy[s]}
    totals = dict.fromkeys(met, math.inf) | {"end": 0}
    for _ in range(len(met) + 1):
        before, totals = totals, totals | {s: min(r + totals[t] for t, _, r in policy[s]) for s in met - {"end"}}
    return totals[0] if totals == before and math.inf not in totals.values() else -math.inf
