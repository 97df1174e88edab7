"""A policy's own curves, against following every path."""

from collections import defaultdict

import numpy as np
import pytest

import cvarlp
from cvarlp.evaluation.limited._trial import CurveTrial, Trial
from cvarlp.model._mdp import model_of
from cvarlp.policy._budget import Tracker, advance
from cvarlp.policy._controller import Controller, Rule
from cvarlp.risk import CVaR
from cvarlp.risk._limits import Limit
from cvarlp.support._task import Stop, Task

KINDS = {
    "horizon": {"horizon": 5, "discount": 0.9, "terminal_value": {1: 2.5}},
    "discount": {"discount": 0.2},
    "no loops": {"discount": 1},
    "goal": {"goal": 4, "sense": "cost"},
}


def random_model(rng, kind, scale=1.0):
    """Each action has two outcomes. With a goal one of them arrives, so that paths can be followed for long."""
    rows = []
    for state in range(4):
        for action in range(2):
            chance = rng.uniform(0.3, 0.7)
            for place, p in enumerate([chance, 1 - chance]):
                after = 4 if kind == "goal" and place else rng.integers(state + 1 if kind == "no loops" else 0, 5)
                reward = rng.uniform(0.1, 3) if kind == "goal" else rng.uniform(-3, 3)
                rows.append(
                    (state, action, after, 0.1 + 0.8 * place if kind == "goal" else p, scale * reward, rng.normal())
                )
    return model_of(cvarlp.from_outcomes(rows, quantities=["q"], start={0: 0.6, 1: 0.4}, **KINDS[kind]))


def random_policy(rng, model, on_the_path, scale=1.0):
    """A draw between two thresholds. One may lie exactly on a budget that the first step leads to."""
    table, budget = model.table, scale * rng.uniform(-1, 2)
    tracker = Tracker.unrounded(model, -4 * scale, 4 * scale)
    rows, entries = [0], []
    for state in np.tile(np.arange(model.size), model.layers):
        actions = table.action[table.pairs[state] : table.pairs[state + 1]]
        cuts = scale * rng.uniform(-3, 3, 2)
        if on_the_path:
            cuts[0] = advance(tracker, budget, rng.choice(table.reward[:8]))
        low, high = sorted(cuts)
        own = [(-np.inf, actions[0], 1), (low, actions[0], 0.25), (low, actions[-1], 0.75), (high, actions[-1], 1)]
        entries += own if len(actions) > 1 else own[:1]
        rows.append(len(entries))
    threshold, action, chance = map(np.array, zip(*entries, strict=True))
    return Controller(budget, Rule(np.array(rows), threshold, action, chance * 1.0), tracker, model.horizon)


def followed(model, policy, objective):
    """The mean amount, and the objective at the policy's own budget. Paths that no longer count are cut short."""
    table, rule, amount, ends = model.table, policy.rule, 0.0, defaultdict(float)
    paths = {(state, policy.budget, 0.0): model.start[state] for state in model.starts}
    for step in range(model.horizon or 9):
        later, weight = defaultdict(float), model.discount**step
        for (state, budget, total), mass in paths.items():
            if model.resting[state]:
                ends[total] += mass
                continue
            entries = np.arange(*rule.rows[step * model.stride + state :][:2])
            for entry in entries[rule.threshold[entries] == max(t for t in rule.threshold[entries] if t <= budget)]:
                pair = table.pairs[state] + rule.action[entry]
                for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
                    p, reward = mass * rule.probability[entry] * table.probability[o], table.reward[o]
                    amount += p * weight * model.amounts[0, o]
                    later[table.successor[o], advance(policy.tracker, budget, reward), total + weight * reward] += p
        paths = later
    for (state, _, total), mass in paths.items():
        ends[total + (0 if model.final is None else model.discount**model.horizon * model.final[state])] += mass
    totals, masses = np.array(list(ends.items())).T
    tail = masses @ np.minimum(totals + policy.budget, 0) / objective.alpha - policy.budget
    return amount, (1 - objective.mean_weight) * tail + objective.mean_weight * masses @ totals


def assert_bounds_hold(seed, kind, scale=1.0):
    rng = np.random.default_rng(seed)
    model, objective, on_the_path = random_model(rng, kind, scale), CVaR(0.3, 0.4 * (seed % 2)), seed % 3 == 0
    policy = random_policy(rng, model, on_the_path, scale)
    amount, value = followed(model, policy, objective)
    trial, cut = CurveTrial(model, policy, Task()), 1e-12 if kind in ("horizon", "no loops") else 2e-5
    for doubt in 1.0, 0.03, 1e-3:
        cells = trial.cells_for(model.amounts[0], doubt)
        most, least = (side * trial.most(Limit("q", 0, side, -side * 1e9), cells) for side in (1.0, -1.0))
        certain = trial.value(objective, scale * doubt)
        assert least - cut <= amount <= most + cut and certain <= value + scale * cut
        assert on_the_path or (most - least <= 4 * doubt and value - certain <= 2 * scale * doubt)
    assert trial.estimate(model.amounts[0]) == pytest.approx(amount, abs=0.05) or on_the_path


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_the_curves_bound_the_amount_and_the_value(seed, kind):
    assert_bounds_hold(seed, kind, 1e6 if seed == 3 else 1.0)


def test_curves_that_outgrow_the_memory_say_so():
    rng = np.random.default_rng(1)
    model = random_model(rng, "discount")
    trial = CurveTrial(model, random_policy(rng, model, False), Task(max_memory=1e5))
    with pytest.raises(Stop, match="judging the policy more closely needs more memory"):
        trial.value(CVaR(0.3), 1e-6)


@pytest.mark.parametrize("budget", [5, 18, 40])
def test_losses_on_a_loop_can_pass_a_budget_far_above_their_mean(budget):
    """Each step costs 1, so the total is geometric, with a mean of 1 / 0.15."""
    rows = [(0, action, after, p, 1) for action in "ab" for after, p in [(0, 0.85), (1, 0.15)]]
    model = model_of(cvarlp.from_outcomes(rows, start=0, goal=1, sense="cost"))
    rule = Rule(np.array([0, 2, 3]), np.array([-np.inf, 2, -np.inf]), np.array([0, 1, -1]), np.ones(3))
    policy = Controller(float(budget), rule, Tracker.unrounded(model, -1, 50), None)
    value = -(0.85**budget) / 0.15 / 0.05 - budget
    assert value - 0.02 <= CurveTrial(model, policy, Task()).value(CVaR(0.05), 0.01) <= value


@pytest.mark.parametrize(("chance", "discount", "budget"), [(1e-200, 1, 0), (0.5, 1e-200, 0), (0.5, 1, -1)])
def test_a_ban_is_broken_by_any_path_and_only_by_a_path(chance, discount, budget):
    """At the third step and a budget of 0 or more, the policy may take the action that may fail."""
    rows = [(0, "safe", 0, 1, 0, 0), (0, "bold", 0, 1 - chance, 0, 0), (0, "bold", 1, chance, 1, 1)]
    model = model_of(cvarlp.from_outcomes(rows, quantities=["q"], start=0, horizon=3, discount=discount))
    threshold, action = np.array([-np.inf] * 5 + [0, 0, -np.inf]), np.array([0, -1, 0, -1, 0, 0, 1, -1])
    rule = Rule(np.array([0, 1, 2, 3, 4, 7, 8]), threshold, action, np.array([1] * 5 + [1 - chance, chance, 1]))
    trial = Trial(model, Controller(float(budget), rule, Tracker.unrounded(model), 3), Task())
    assert (trial.most(Limit("q", 0, 1.0, 0.0), 1) > 0) == (budget == 0)
