import pickle

import cvxpy
import numpy as np
import pytest
from scipy.optimize import linprog

import cvarlp
from tests.truth import all_distributions, cvar, policy_distribution, sign

BINS = 64  # With discount 1/2 and rewards from -8 to 0, a step is 1/2 and these models' returns are on the grid.


def model(rows, sense="reward"):
    rows = [(*row[:4], row[4] if sense == "reward" else -row[4]) for row in [*rows, ("far", 0, "end", 1, -8)]]
    return cvarlp.from_outcomes(rows, discount=0.5, start=0, sense=sense)


def random_rows(seed):
    rng = np.random.default_rng(seed)
    return [
        (s, a, rng.integers(1, 3) if s == 0 else "end", p, -rng.integers(9))
        for s in range(3)
        for a in range(2)
        for p in rng.dirichlet([1, 1])
    ]


def best_mixture(mdp, alpha, level):
    """One LP over mixtures of all the deterministic policies for each candidate VaR."""
    policies = [[(float(p), float(x)) for p, x in atoms] for atoms in all_distributions(mdp)]
    means, best = [sum(p * x for p, x in atoms) for atoms in policies], -np.inf
    for var in {x for atoms in policies for _, x in atoms}:
        tails = [var - sum(p * max(var - x, 0) for p, x in atoms) / alpha for atoms in policies]
        result = linprog(-np.array(means), -np.array([tails]), [-level], np.ones((1, len(means))), [1])
        best = max(best, -result.fun if result.success else -np.inf)
    return best


def by_search(mdp, alpha, level):
    if mdp.sense == "reward":
        return cvarlp.maximize_mean(mdp, alpha, level, BINS)
    return cvarlp.minimize_mean(mdp, alpha, -level, BINS)


def by_cvxpy(mdp, alpha, level):
    lp = cvarlp.OccupancyLP(mdp, alpha, BINS)
    return lp.solve(cvxpy.Maximize(sign(mdp) * lp.mean), [sign(mdp) * lp.cvar >= level])


def is_optimal(plan, mdp, alpha, level):
    atoms = policy_distribution(mdp, plan.policy)
    return (
        cvar(atoms, alpha) >= sign(mdp) * plan.cvar >= level - 1e-7
        and sign(mdp) * plan.mean == pytest.approx(float(cvar(atoms, 1)), abs=1e-9)
        and sign(mdp) * plan.mean == pytest.approx(best_mixture(mdp, alpha, level), abs=1e-6)
    )


both_ways = pytest.mark.parametrize("method", [by_search, by_cvxpy])


@both_ways
@pytest.mark.parametrize("seed", range(20))
def test_against_an_lp_over_all_policies(seed, method):
    mdp = model(random_rows(seed), "cost" if seed % 3 == 0 else "reward")
    policies = all_distributions(mdp)
    safest, boldest = max(cvar(atoms, 0.3) for atoms in policies), cvar(max(policies, key=lambda a: cvar(a, 1)), 0.3)
    for share in (-0.5, 0.3, 0.8, 1):
        level = float(boldest + share * (safest - boldest))
        assert is_optimal(method(mdp, 0.3, level), mdp, 0.3, level), share


@both_ways
def test_an_optimum_that_must_randomise(method):
    mdp = model([(0, "safe", "end", 1, -2), (0, "bold", "end", 0.9, 0), (0, "bold", "end", 0.1, -8)])
    plan = method(mdp, 0.2, -3.5)
    assert is_optimal(plan, mdp, 0.2, -3.5)
    assert plan.policy.probabilities(0, plan.policy.initial_budget) == pytest.approx({"safe": 0.5, "bold": 0.5})
    rng = np.random.default_rng(0)
    assert {plan.policy.action(0, plan.policy.initial_budget, rng=rng) for _ in range(50)} == {"safe", "bold"}


@both_ways
def test_where_a_free_start_is_only_a_relaxation(method):
    mdp = model([(0, "safe", "end", 1, -3), (0, "bold", "end", 0.9, 0), (0, "bold", "end", 0.1, -8)])
    lp = cvarlp.OccupancyLP(mdp, 0.2, BINS)
    relaxed, plan = lp.problem(cvxpy.Maximize(lp.mean), [lp.cvar >= -3.5]).solve("HIGHS"), method(mdp, 0.2, -3.5)
    assert is_optimal(plan, mdp, 0.2, -3.5) and relaxed > plan.mean + 0.5


def test_simulation_confirms_the_crater(crater):
    plan = cvarlp.maximize_mean(crater, alpha=0.2, cvar_at_least=-10.5, bins=500)
    played = cvarlp.simulate(crater, plan.policy, 400_000, seed=0)
    assert plan.cvar >= -10.5 and played.cvar(0.2).low >= -10.5
    assert played.mean(0.999).low <= plan.mean <= played.mean(0.999).high


@pytest.mark.parametrize(("level", "impossible", "words"), [(-9, True, "no policy"), (-9.93, False, "too coarse")])
def test_constraints_that_cannot_be_met(crater, level, impossible, words):
    with pytest.raises(cvarlp.ConstraintError, match=words) as caught:
        cvarlp.maximize_mean(crater, 0.05, level, bins=100)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.impossible == impossible and error.attainable[0] <= -9.92081 <= error.attainable[1]
    assert error.certified == pytest.approx(cvarlp.solve(crater, 0.05, bins=100).lower)


def test_a_cap_on_crater_visits(crater):
    lp = cvarlp.OccupancyLP(crater, 0.7, bins=100)
    free = lp.solve()
    assert free.cvar == pytest.approx(cvarlp.solve(crater, 0.7, bins=100).lower) and lp.visits(12).value > 0.05
    capped = lp.solve(constraints=[lp.visits(12) <= 0.04])
    assert capped.cvar < free.cvar and lp.visits(12).value == pytest.approx(0.04, abs=1e-7)
    assert lp.occupancy.value[12].sum() == pytest.approx(0.04) and lp.mean.value == pytest.approx(capped.mean)
    assert cvarlp.simulate(crater, capped.policy, 200_000, seed=0).visits[12] == pytest.approx(0.04, abs=0.002)
    with pytest.raises(cvarlp.SolveError, match="no policy"):
        lp.solve(constraints=[lp.visits(15, "up") >= 11])


def test_the_frontier_trades_the_tail_for_the_mean(crater):
    points = cvarlp.frontier(crater, 0.1, [0, 0.7, 1])
    assert points[0].mean < points[1].mean < points[2].mean == pytest.approx(-5.598662)
    assert points[0].cvar > points[1].cvar > points[2].cvar
