import pytest

import cvarlp
from tests.truth import brute_force, dynamic_programming, keeps_its_promise, random_model


@pytest.mark.parametrize("seed", range(30))
def test_exact_dynamic_programming(seed):
    discount = [1, 1, 0.75, 0][seed % 4] if seed % 7 else 1
    mdp = random_model(seed, acyclic=False, integers=seed % 2 == 0, discount=discount, horizon=1 + seed % 3)
    for alpha, weight in (0.1, 0), (0.6, 0), (0.3, 0.4), (1, 0):
        solution = cvarlp.solve(mdp, alpha, mean_weight=weight, tol=1e-3)
        assert solution.gap <= 1e-3 and keeps_its_promise(solution, dynamic_programming(mdp, alpha, weight))


@pytest.mark.parametrize("seed", range(10))
def test_integer_rewards_are_exact(seed):
    mdp = random_model(seed, acyclic=False, integers=True, discount=1, horizon=5)
    solution = cvarlp.solve(mdp, 0.2)
    assert solution.gap < 1e-9 and keeps_its_promise(solution, dynamic_programming(mdp, 0.2))


@pytest.mark.parametrize("seed", range(16))
def test_acyclic_models_need_no_discount(seed):
    mdp = random_model(seed, integers=seed % 2 == 0, discount=1)
    solution = cvarlp.solve(mdp, 0.2)
    assert solution.gap < (1e-3 if seed % 2 else 1e-9)
    for alpha in (0, 0.2, 1):
        assert keeps_its_promise(solution.at(alpha), brute_force(mdp, alpha))


@pytest.mark.parametrize("seed", range(6))
def test_the_worst_case_under_a_horizon(seed):
    mdp = random_model(seed, acyclic=False, horizon=2)
    assert keeps_its_promise(cvarlp.solve(mdp, 0), brute_force(mdp, 0))


@pytest.mark.parametrize("settings", [{"horizon": 1}, {"discount": 1}, {"discount": 0.9}])
def test_the_counterexample_to_the_dual_decomposition(settings):
    """From Hau, Delage, Ghavamzadeh and Petrik (NeurIPS 2023), where that method claims 100."""
    bets = {1: [(0.25, -600), (0.75, 600)], 2: [(1, 0)], 3: [(0.5, -100), (0.5, 400)]}
    rows = [("A", a, "end", p, r) for a, outcomes in bets.items() for p, r in outcomes] + [("B", 1, "end", 1, 200)]
    solution = cvarlp.solve(cvarlp.from_outcomes(rows, start={"A": 0.5, "B": 0.5}, **settings), 0.5, tol=1e-6)
    assert solution.lower <= 50 <= solution.upper
    assert solution.policy.action("A", solution.policy.initial_budget, step=0) == 3


def test_a_long_horizon_comes_to_no_horizon(crater):
    endless, long = (cvarlp.solve(crater.replace(discount=1, horizon=steps), 0.05) for steps in (None, 400))
    assert endless.lower <= long.upper and long.lower <= endless.upper + 1e-9


@pytest.mark.parametrize("step", [None, 8, -1])
def test_the_policy_needs_a_step_within_the_horizon(step):
    with pytest.raises(cvarlp.ModelError, match="step"):
        cvarlp.solve(cvarlp.gallery.inventory(), 0.1).policy.action(0, 0.0, step)
