"""The means of quantities where the budgets are too many to follow, against following every path."""

import math
from functools import partial

import numpy as np
import pytest

import cvarlp
from cvarlp.evaluation import _evaluate
from cvarlp.evaluation._given_policy import plan_for
from cvarlp.evaluation.distribution import _expectations, _means
from cvarlp.evaluation.distribution._quantities import likely_means
from cvarlp.model._mdp import model_of
from cvarlp.support._task import Task
from tests.evaluation.distribution.test_brackets import by_budget, corridor, tracker_of, wild_policy
from tests.truth import random_model


@pytest.fixture(autouse=True)
def short_walks(monkeypatch):
    for module, name in (_means, "_WALK"), (_means, "_LONG_WALK"), (_expectations, "_FIRST_WALK"):
        monkeypatch.setattr(module, name, 1)


def with_amounts(mdp, seed, **settings):
    """One quantity is tiny and has one sign. The other is huge and has both."""
    rng = np.random.default_rng(seed)
    rows = [(*row, 1e-9 * rng.random(), 1e9 * rng.normal()) for row in mdp.outcomes()]
    settings = {"discount": mdp.discount, "horizon": mdp.horizon, "start": mdp.start, "sense": mdp.sense} | settings
    return cvarlp.from_outcomes(rows, quantities=["tiny", "huge"], **settings)


def by_every_path(mdp, policy, steps):
    paths, totals = [(p, s, policy.initial_budget) for s, p in mdp.start.items()], np.zeros(2)
    for step in range(steps):
        following = []
        for mass, here, budget in paths:
            chances = policy.probabilities(here, budget, step if mdp.horizon else None)
            for s, a, successor, p, r, *amounts in mdp.outcomes():
                if s == here and (weight := mass * chances.get(a, 0) * p) > 1e-13:
                    totals += weight * mdp.discount**step * np.array(amounts)
                    following.append((weight, successor, policy.next_budget(budget, r)))
        paths = following
    return totals


def agrees(mdp, policy, truth):
    with Task() as task:
        found = likely_means(model_of(mdp), plan_for(mdp, policy), task)
    for mean, true in zip(found, truth, strict=True):
        assert mean.bracket[0] - 1e-10 * abs(true) <= true <= mean.bracket[1] + 1e-10 * abs(true)
        assert mean.is_narrow and mean.value == pytest.approx(true, rel=2e-3, abs=0)
    return found


@pytest.mark.parametrize("kind", ["tied", "clipped", "other discount"])
@pytest.mark.parametrize("seed", range(4))
def test_under_a_horizon(seed, kind):
    plain = random_model(seed, acyclic=False, horizon=4, discount=[1, 0.8][seed % 2])
    mdp = with_amounts(plain, seed, terminal_value={plain.states[0]: 3.3} if seed > 1 else None)
    policy = wild_policy(mdp, np.random.default_rng(seed), tracker_of(kind, mdp.discount))
    assert not any(mean.is_exact for mean in agrees(mdp, policy, by_every_path(mdp, policy, 4)))


@pytest.mark.parametrize("settings", [{"discount": 1, "goal": "end"}, {"discount": 0.9}])
def test_with_loops(settings):
    mdp = with_amounts(corridor(), 0, **settings)
    policy = by_budget(mdp, 6.0, {"a": [(-np.inf, "risk"), (1, "on")], "b": [(-np.inf, "out"), (-1, "back")]})
    agrees(mdp, policy, by_every_path(mdp, policy, 40))


def test_amounts_on_steps_that_pay_nothing():
    rows = [(0, "try", 0, 0.5, 0, 1), (0, "try", 1, 0.5, -math.pi, 1), (1, "back", 0, 0.5, -1, 0)]
    rows += [(1, "back", 2, 0.5, -1, 0), (1, "out", 2, 1, -2, 0)]
    mdp = cvarlp.from_outcomes(rows, quantities=["tries"], discount=1, start=0)
    policy = by_budget(mdp, 6.0, {0: [(-np.inf, "try")], 1: [(-np.inf, "out"), (0, "back")]})
    agrees(mdp, policy, [3.0])


def with_risks(rare=(), cheapest=0.3, **settings):
    """The quantity counts the uses of action 1, which is taken while the budget lasts."""
    rng = np.random.default_rng(0)
    rows = [(s, a, t, 1 / 3, -0.5 - rng.random(), a) for s in range(2) for a in range(2) for t in (0, 1, "end")]
    rows[3] = (*rows[3][:4], -cheapest, 1)
    mdp = cvarlp.from_outcomes([*rows, *rare], quantities=["uses"], start=0, **settings)
    return mdp, by_budget(mdp, 3.0, {s: [(-np.inf, 0), (0.5, 1)] for s in range(2)})


def mean_of(mdp, policy):
    with Task() as task:
        return likely_means(model_of(mdp), plan_for(mdp, policy), task, 1e9)[0]


def test_a_rare_huge_amount_does_not_loosen_the_tolerance():
    usual = mean_of(*with_risks(discount=0.99))
    found = mean_of(*with_risks([(0, 1, "end", 1e-18, -1, 1e12)], discount=0.99))
    assert found.is_narrow and found.value == pytest.approx(usual.value, rel=2e-3)


def test_a_reward_near_zero_does_not_loosen_the_tolerance():
    usual, found = (mean_of(*with_risks(cheapest=cost, discount=1, goal="end")) for cost in (0, 1e-14))
    assert found.is_narrow and found.value == pytest.approx(usual.value, rel=2e-3)


def test_a_quantity_that_the_budget_rules_out_is_zero():
    mdp, _ = with_risks(discount=0.99)
    found = mean_of(mdp, by_budget(mdp, -1.0, {s: [(-np.inf, 0), (0.5, 1)] for s in range(2)}))
    assert found.is_narrow and found.value == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("settings", [{"horizon": 30}, {"discount": 0.9}, {"discount": 1, "goal": "end"}])
def test_an_amount_that_no_rollout_meets(settings):
    def crashes(chance):
        rng = np.random.default_rng(0)
        rows = [(s, a, t, 1 / 3, -0.5 - rng.random(), 0) for s in range(2) for a in range(2) for t in (0, 1, "end")]
        rows[5:6] = [(*rows[5][:3], 1 / 3 - chance, -1, 0), (0, 1, "bad", chance, -1, 0), ("bad", 0, "end", 1, -1, 1)]
        mdp = cvarlp.from_outcomes(rows, quantities=["crashes"], start=0, **settings)
        rule = {s: [(-np.inf, 1), (0.5, 0)] for s in range(2)} | {"bad": [(-np.inf, 0)]}
        return mean_of(mdp, by_budget(mdp, 2.0, rule))

    rare = crashes(1e-5)
    assert rare.is_narrow and rare.value == pytest.approx(crashes(0.1).value / 1e4, rel=2e-3)


def test_a_mean_that_misses_its_tolerance_says_so(monkeypatch):
    mdp = with_amounts(random_model(0, acyclic=False, horizon=4, discount=1), 0)
    policy = wild_policy(mdp, np.random.default_rng(0), tracker_of("tied", 1))
    monkeypatch.setattr(_evaluate, "likely_means", partial(likely_means, work=1))
    with pytest.warns(cvarlp.ModelWarning, match=r"the mean of '(tiny|huge)' .* only certain to lie in \["):
        assert all(map(math.isfinite, cvarlp.evaluate(mdp, policy, 1).quantities.values()))


@pytest.mark.parametrize("unused", [1, 1e18])
@pytest.mark.parametrize("settings", [{"goal": "end"}, {"discount": 0.999}], ids=str)
def test_episodes_that_outlast_the_walk_have_exact_means(settings, unused):
    rows = [(0, "on", 0, 0.99, 1, 1), (0, "on", "end", 0.01, 1, 1), (0, "other", "end", 1, 5, unused)]
    mdp = cvarlp.from_outcomes(rows, quantities=["hours"], start=0, sense="cost", **settings)
    found, truth = mean_of(mdp, {0: "on"}), 1 / (1 - 0.99 * mdp.discount)
    assert found.is_exact and truth - 1e-6 < found.bracket[0] <= truth <= found.bracket[1] < truth + 1e-6


def test_a_huge_amount_on_a_path_too_rare_to_follow_is_not_passed_off_as_exact(monkeypatch):
    monkeypatch.setattr(_means, "_LONG_WALK", 1000)
    rows = [(0, "go", 1, 1e-17, -1.3, 0), (0, "go", "end", 1, -1, 1), (1, "safe", "end", 1, -2, 1e20)]
    mdp = cvarlp.from_outcomes([*rows, (1, "bet", "end", 1, -3, 0)], quantities=["harm"], start=0, discount=1)
    policy = by_budget(mdp, 3.0, {0: [(-np.inf, "go")], 1: [(-np.inf, "safe"), (0, "bet")]})
    found = mean_of(mdp, policy)
    assert not found.is_exact and found.bracket[0] <= 1 <= found.bracket[1]
    with pytest.warns(cvarlp.ModelWarning, match="only certain to lie in"):
        assert cvarlp.evaluate(mdp, policy, 1).quantities["harm"] == found.value
