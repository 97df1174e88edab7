"""The fitted range, horizons and goals, against brute force and exact play."""

import json
from fractions import Fraction

import numpy as np
import pytest

import cvarlp
from tests.endless_truth import Flows, played, random_endless, random_rows
from tests.solution.test_saved import DATA, edit_header, rewrite
from tests.truth import brute_force, cvar, dynamic_programming, keeps_its_promise, random_model

METHODS = [{"method": "vi"}, {"method": "pi"}, {"method": "pi", "warm_start": False}, {"method": "lp"}]
METHODS += [{"method": "lp", "warm_start": False}]


def is_checked(solution, path, exact=False):
    solution.save(path)
    loaded = cvarlp.load(path)
    assert repr(loaded) == repr(solution) and loaded.policy.table() == solution.policy.table()
    assert loaded.policy.next_budget(1.3, 0.7) == solution.policy.next_budget(1.3, 0.7)
    verdict = cvarlp.check(path, exact=exact)
    assert verdict, verdict
    return True


@pytest.mark.parametrize("seed", range(12))
def test_any_range_keeps_the_promise(tmp_path, seed):
    mdp, weight = random_model(seed, **({"discount": 1} if seed % 2 else {})), 0.4 * (seed % 3 == 1)
    best = brute_force(mdp, 0.3, weight)
    for budgets in "fitted", (-1.0, 2.5), (3.0, 40.0), (-30.0, -4.0):
        solutions = [cvarlp.solve(mdp, 0.3, bins=24, budgets=budgets, mean_weight=weight, **way) for way in METHODS]
        for solution in solutions:
            assert keeps_its_promise(solution, best)
            assert (solution.lower, solution.upper) == pytest.approx((solutions[0].lower, solutions[0].upper), abs=1e-4)
        assert is_checked(solutions[0], tmp_path / "plan.npz", exact=budgets == "fitted")
        assert weight or keeps_its_promise(solutions[0].at(0.02), brute_force(mdp, 0.02))
    assert cvarlp.solve(mdp, 0.3, budgets="fitted", mean_weight=weight).gap < 0.05


@pytest.mark.parametrize("seed", range(12))
def test_a_horizon(tmp_path, seed):
    exact, weight = seed % 3 < 2, 0.4 * (seed % 4 == 2)
    discount = 0.8 if seed in (5, 8) else 1
    mdp = random_model(seed, acyclic=False, integers=exact, horizon=4 if exact else 2, discount=discount)
    best = dynamic_programming(mdp, 0.2, weight)
    for way in METHODS:
        solution = cvarlp.solve(mdp, 0.2, bins=100, mean_weight=weight, **way)
        assert keeps_its_promise(solution, best) and solution.gap < (1e-9 if exact else 4)
    assert is_checked(solution, tmp_path / "plan.npz", exact=seed < 3)
    for options in {"bins": 6}, {"budgets": (-2, 3)}:
        solution = cvarlp.solve(mdp, 0.2, mean_weight=weight, **options)
        assert keeps_its_promise(solution, best) and is_checked(solution, tmp_path / "plan.npz")


@pytest.mark.parametrize("seed", range(4))
def test_decimals_and_terminal_values_are_exact(tmp_path, seed):
    rows = [(*row[:4], round(0.1 * row[4], 1)) for row in random_model(seed, acyclic=False, integers=True).outcomes()]
    mdp = cvarlp.from_outcomes(rows, start=0, horizon=5, discount=1, terminal_value={0: 0.35, 1: -0.7})
    solution, truth = cvarlp.solve(mdp, 0.15, method="lp"), cvarlp.solve(mdp, 0.15, tol=1e-7)
    assert solution.gap < 1e-9 and truth.lower - 1e-9 <= solution.lower <= truth.upper
    assert cvarlp.evaluate(mdp, solution.policy, 0.15).upper >= solution.lower
    assert is_checked(solution, tmp_path / "plan.npz", exact=True)


@pytest.mark.parametrize("seed", range(14))
def test_a_goal_and_loops(tmp_path, seed):
    signs, weight, unit = "prize" if seed % 4 > 1 else "costs", 0.3 * (seed % 5 == 0), 0.1 if seed % 7 == 1 else 1.0
    mdp = random_endless(seed, signs, unit)
    if isinstance(mdp, cvarlp.ModelError):
        return
    flows = Flows(random_rows(seed, signs), mdp.start, "end" if seed % 2 else None, -3)
    best = unit * flows.best(0.3, weight, range(-2, 40))
    for way in METHODS:
        solution = cvarlp.solve(mdp, 0.3, mean_weight=weight, **way)
        assert (solution.lower, solution.upper) == pytest.approx((best, best), abs=1e-5)
    atoms, arrived = played(mdp, solution.policy, unit)
    assert -cvar([(p, -cost) for p, cost in atoms], 0.3, weight) <= solution.upper + 1e-7
    assert (arrived == pytest.approx(1) or not seed % 2) and is_checked(solution, tmp_path / "plan.npz", exact=seed < 4)
    short = cvarlp.solve(mdp, 0.3, mean_weight=weight, budgets=(unit, 2 * unit))
    assert short.lower - 1e-7 <= best <= short.upper + 1e-7 and is_checked(short, tmp_path / "plan.npz")


def test_a_goal_with_nothing_to_pay(tmp_path):
    mdp = cvarlp.from_outcomes([(0, 0, 0, 0.5, 0), (0, 0, 1, 0.5, 0)], start=0, goal=1, discount=1)
    solution = cvarlp.solve(mdp, 0.4, bins=10, budgets=(-1, 1))
    assert solution.lower <= 0 <= solution.upper < 0.2 and is_checked(solution, tmp_path / "plan.npz")


def test_a_goal_with_no_common_unit(tmp_path):
    rows = [(0, "try", 0, 0.4, 2**0.5), (0, "try", 1, 0.6, 0.3), (0, "pay", 1, 1.0, np.pi)]
    mdp = cvarlp.from_outcomes(rows, start=0, goal=1, discount=1, sense="cost")
    truth = cvarlp.solve(mdp, 0.4)
    for way in METHODS:
        solution = cvarlp.solve(mdp, 0.4, bins=400, **way)
        assert solution.lower <= truth.upper and truth.lower <= solution.upper and solution.gap < 0.1
    assert is_checked(solution, tmp_path / "plan.npz", exact=True)
    assert cvarlp.evaluate(mdp, solution.policy, 0.4).lower <= solution.upper
    mdp = cvarlp.from_outcomes([*rows, (0, "wait", 0, 1.0, np.e / 100)], start=0, goal=1, discount=1, sense="cost")
    with pytest.raises(cvarlp.ModelError, match=r"would make free; use at least \d+ bins") as caught:
        cvarlp.solve(mdp, 0.4, bins=20)
    assert cvarlp.solve(mdp, 0.4, bins=int(str(caught.value).split()[-2]), method="pi").gap < 0.5


@pytest.mark.parametrize("rounding", ["lower", "upper"])
@pytest.mark.parametrize("kind", ["discount", "horizon", "goal"])
def test_the_matrices_give_the_values(kind, rounding):
    mdp = random_endless(3, "prize") if kind == "goal" else random_model(2, acyclic=False)
    mdp = mdp.replace(horizon=3, terminal_value={0: 2.0}) if kind == "horizon" else mdp
    augmented = cvarlp.augment(mdp, 60, rounding, budgets="fitted")
    sums = np.array([matrix.sum(axis=1) for matrix in augmented.transitions])
    assert np.allclose(sums, np.isfinite(augmented.rewards)) and augmented.shift == 0

    def backup(values):
        return (augmented.rewards + [mdp.discount * (matrix @ values) for matrix in augmented.transitions]).max(axis=0)

    for way in {"matrix_free": False}, *METHODS:
        values = augmented.solve(**way).values
        assert values.shape[-2:] == (len(mdp.states), len(augmented.budgets))
        if kind == "horizon":
            assert values[0].ravel() == pytest.approx(backup(backup(backup(augmented.final))), abs=1e-6)
        else:
            assert values.ravel() == pytest.approx(backup(values.ravel()), abs=1e-6)
    if rounding == "lower":
        first = values[0] if kind == "horizon" else values
        start = sum(p * first[mdp.states.index(s)] for s, p in mdp.start.items())
        attained = ((start + np.minimum(augmented.budgets, 0)) / 0.2 - augmented.budgets).max()
        solution = cvarlp.solve(mdp, 0.2, bins=60, budgets="fitted")
        assert attained == pytest.approx(-solution.upper if kind == "goal" else solution.lower, abs=1e-4)


def test_the_fitted_range_is_narrower_than_the_papers(crater):
    for mdp, gap in (crater, 0.45), (cvarlp.gallery.maintenance(), 1.1):
        assert cvarlp.solve(mdp, 0.1, bins=500, budgets="fitted").gap < gap < cvarlp.solve(mdp, 0.1, bins=500).gap / 5
    assert cvarlp.augment(crater, 10, budgets=(2, 7)).budgets == pytest.approx(np.linspace(2, 7, 11))


@pytest.mark.parametrize("weight", [0, 0.5])
def test_a_small_alpha_gets_the_range_that_it_needs(weight):
    """The variance alone would ask for 1,400 budgets on the first model, and four deviations miss the second's loss."""
    for rows in [(0, 0, 0, 0.5, 1), (0, 0, 1, 0.5, 1)], [(0, 0, 1, 1 - 2e-6, 1), (0, 0, 1, 2e-6, 300)]:
        mdp = cvarlp.from_outcomes(rows, start=0, goal=1, discount=1, sense="cost")
        solution, truth = (cvarlp.solve(mdp, 1e-6, bins=bins, mean_weight=weight) for bins in (400, None))
        assert (solution.lower, solution.upper) == pytest.approx((truth.lower, truth.upper), rel=1e-3)


@pytest.mark.parametrize("reward", [0.0, -3.0, 1e30])
@pytest.mark.parametrize("settings", [{"discount": 0}, {"discount": 0.9}, {"discount": 1, "horizon": 3}])
def test_a_return_that_is_certain(tmp_path, reward, settings):
    mdp = cvarlp.from_outcomes([(0, 0, 0, 1.0, reward)], start=0, **settings)
    solution, total = cvarlp.solve(mdp, 0.1, budgets="fitted"), Fraction(reward)
    total *= settings.get("horizon") or 1 / (1 - Fraction(mdp.discount))
    assert solution.lower <= total <= solution.upper and solution.gap <= 1e-2 * (abs(total) + 1e-3)
    assert is_checked(solution, tmp_path / "plan.npz")


@pytest.mark.parametrize("method", ["vi", "pi", "lp"])
def test_a_time_limit_hands_over_a_valid_bracket(crater, method):
    for mdp in crater, crater.replace(horizon=9, discount=1):
        with pytest.raises(cvarlp.SolveError, match="time limit") as caught:
            cvarlp.solve(mdp, 0.05, method=method, budgets="fitted", time_limit=1e-6)
        assert caught.value.solution.lower <= cvarlp.solve(mdp, 0.05).lower <= caught.value.solution.upper


def test_refusals(crater):
    for budgets in "wide", (1,), (2, 1), (0, np.inf), (1, 1 + 1e-14), ("a", "b"), 5:
        with pytest.raises(cvarlp.ModelError, match="budgets must"):
            cvarlp.solve(crater, 0.1, budgets=budgets)
    with pytest.raises(cvarlp.ModelError, match="budgets is for the grid"):
        cvarlp.solve(crater, 0.1, method="curve", budgets="fitted")
    with pytest.raises(cvarlp.ModelError, match=r"over 2,000 steps needs .* memory limit"):
        cvarlp.solve(crater.replace(horizon=2000), 0.1, bins=100_000)
    rows = [(0, 0, 0, 0.5, 1.0), (0, 0, 0, 0.4, -2.0), (0, 0, 1, 0.1, 0.0)]
    with pytest.raises(cvarlp.ModelError, match="moves one way, but some reward is positive"):
        cvarlp.solve(cvarlp.from_outcomes(rows, start=0, discount=1), 0.1, bins=10)


def test_only_a_fitted_grid_needs_version_5(crater, tmp_path):
    for budgets, version in (None, 4), ("fitted", 5):
        cvarlp.solve(crater, 0.1, bins=10, budgets=budgets).save(tmp_path / "plan.npz")
        with np.load(tmp_path / "plan.npz") as saved:
            assert json.loads(saved["header"].tobytes())["version"] == version
    stored = cvarlp.load(DATA / "fitted-5.npz")
    assert keeps_its_promise(stored, dynamic_programming(stored.mdp, stored.alpha)) and stored.gap < 1e-9
    assert cvarlp.check(DATA / "fitted-5.npz", exact=True)


@pytest.mark.parametrize("kind", ["horizon", "goal"])
def test_an_edited_grid_fails_its_check(tmp_path, kind):
    mdp = random_endless(3) if kind == "goal" else random_model(2, acyclic=False, horizon=3, discount=1)
    path, solution = tmp_path / "plan.npz", cvarlp.solve(mdp, 0.2, bins=60)
    changes = [
        lambda arrays: arrays.update(grid_lower=arrays["grid_lower"] + 0.01),
        lambda arrays: arrays.update(grid_upper=arrays["grid_upper"] - 0.01),
        lambda arrays: arrays["grid_upper"][:, 0].__isub__(0.01),
        lambda arrays: arrays.update(budget_range=arrays["budget_range"] - [5, 0]),
    ]
    for change in changes + [edit_header(whole=True)] * (kind == "horizon"):
        solution.save(path)
        rewrite(path, change)
        assert not cvarlp.check(path)


def test_a_public_goal_model(models):
    mdp = cvarlp.read(models / "checkers" / "csma.2-2.umb", goal="all_delivered", rewards="time")
    for method in "vi", "pi", "lp":
        solution = cvarlp.solve(mdp, 0.1, method=method)
        assert (solution.lower, solution.upper) == pytest.approx((76.956223, 76.956223), abs=1e-5)
