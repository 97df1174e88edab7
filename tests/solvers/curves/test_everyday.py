"""What larger and harder models ask of the solver: locality, limits, and tolerances that no stray number loosens."""

import numpy as np
import pytest

import cvarlp
from cvarlp import gallery
from cvarlp.support._task import Task
from tests.truth import brute_force, keeps_its_promise


def with_rows(mdp, *rows):
    return cvarlp.from_outcomes([*mdp.outcomes(), *rows], discount=mdp.discount, start=mdp.start)


def terrain(side, discount):
    cells = np.where(np.random.default_rng(1).random((side, side)) < 0.08, "C", ".")
    cells[-1, 0], cells[-1, -1] = "S", "G"
    return gallery.gridworld("\n".join(map("".join, cells)), discount=discount)


UNPAID = {
    "an action": [(15, "forbidden", 15, 1.0, -1e12)],
    "a trap": [(15, "forbidden", "pit", 1.0, 0.0), ("pit", "pay", 15, 0.5, -1e12), ("pit", "pay", "pit", 0.5, -3e12)],
    "in every state": [(s, "forbidden", s, 1.0, -1e12) for s in range(19)],
}


@pytest.mark.parametrize("rows", UNPAID.values(), ids=UNPAID)
@pytest.mark.parametrize(("alpha", "weight"), [(0.05, 0), (0.05, 0.3), (1, 0), (0, 0)])
def test_a_penalty_that_no_good_policy_pays_changes_nothing(crater, tmp_path, rows, alpha, weight):
    plain, solution = (cvarlp.solve(mdp, alpha, mean_weight=weight) for mdp in (crater, with_rows(crater, *rows)))
    assert solution.gap <= 1e-4 * abs(plain.upper) * 1.001
    assert solution.lower <= plain.upper and plain.lower <= solution.upper
    assert "forbidden" not in {row.action for row in solution.policy.table()}
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


@pytest.mark.parametrize(("reward", "value"), [(-1, -4), (1, 1)])
def test_a_discount_just_below_one(reward, value):
    rows = [("s", "go", "s", 0.5, reward), ("s", "go", "end", 0.5, reward)]
    solution = cvarlp.solve(cvarlp.from_outcomes(rows, discount=1 - 1e-6, start="s"), 0.25)
    assert solution.lower == pytest.approx(value, rel=1.1e-4) and solution.gap <= 1e-4 * abs(value)


def test_a_default_out_of_reach_is_an_error_with_the_bracket():
    rows = [(0, 0, 1, 1e-12, -2), (0, 0, 1, 1 - 1e-12, -1)]
    with pytest.raises(cvarlp.SolveError, match="floating point") as caught:
        cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.5, start=0), 2e-12)
    assert caught.value.solution.lower <= -1.5 <= caught.value.solution.upper


SMALLER = {
    "shop": lambda: gallery.shop(capacity=30, largest_order=12, demand=5, discount=0.9),
    "slow shop": lambda: gallery.shop(capacity=20, largest_order=12, demand=5, discount=0.99),
    "queues": lambda: gallery.queues(room=8, discount=0.9),
    "terrain": lambda: terrain(14, 0.9),
}


@pytest.mark.parametrize("make", SMALLER.values(), ids=SMALLER)
def test_every_higher_alpha_is_as_tight_and_overlaps_the_grid(make, tmp_path):
    mdp = make()
    solution, grid = cvarlp.solve(mdp, 0.05), cvarlp.solve(mdp, 0.05, bins=4000)
    for alpha in np.geomspace(0.05, 1, 30):
        ours, theirs = solution.at(alpha), grid.at(alpha)
        assert ours.gap <= 1e-4 * abs(solution.lower) and ours.lower <= theirs.upper and theirs.lower <= ours.upper
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


@pytest.mark.parametrize("make", [SMALLER["slow shop"], SMALLER["terrain"], lambda: gallery.savings(years=10)])
def test_threads_do_not_change_a_larger_result(make):
    one, three = (cvarlp.solve(make(), 0.05, threads=n) for n in (1, 3))
    assert (one.lower, one.upper, one.policy.table()) == (three.lower, three.upper, three.policy.table())


def test_simulation_agrees_on_savings():
    mdp = gallery.savings(years=12)
    solution = cvarlp.solve(mdp, 0.1)
    played = cvarlp.simulate(mdp, solution.policy, 200_000, seed=0).cvar(0.1, confidence=0.9999)
    assert played.low <= solution.upper and solution.lower <= played.high


def test_a_shop_that_is_safe_goes_back_to_its_best_mean(tmp_path):
    mdp = gallery.shop()
    solution = cvarlp.solve(mdp, 0.05)
    neutral = solution.at(1).policy
    assert all(solution.policy.action(s, z) == neutral.action(s, 0.0) for s in range(40) for z in (-1000.0, 0.0))
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz") and solution.gap <= 1e-4 * solution.lower


def test_a_far_state_takes_its_risk_neutral_action():
    mdp = terrain(60, 0.7)
    beside_the_goal = 60 * 60 - 2
    assert cvarlp.solve(mdp, 0.05).policy.action(beside_the_goal, 0.0) == "right"


@pytest.mark.parametrize("checks", [0, 1, 2, 3, 4, 5, 7])
@pytest.mark.parametrize("name", ["slow shop", "terrain", "season"])
def test_a_stop_at_any_moment_leaves_a_certificate(name, checks, monkeypatch, tmp_path):
    mdp = SMALLER[name]() if name in SMALLER else gallery.shop(capacity=12, demand=3, discount=0.97, horizon=12)
    left = iter(range(checks, -99, -1))
    with monkeypatch.context() as patch:
        patch.setattr(Task, "seconds_left", property(lambda _: next(left, 0) > 0))
        with pytest.raises(cvarlp.SolveError, match="time limit") as caught:
            cvarlp.solve(mdp, 0.05, tol=1e-6, time_limit=1)
    caught.value.solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


def test_progress_shows_the_bracket(crater, monkeypatch):
    shown = []
    monkeypatch.setattr(Task, "show", lambda _, status: shown.append(status))
    solution = cvarlp.solve(crater, 0.05, tol=1e-6)
    assert f"bracket [{solution.lower:.7g}, {solution.upper:.7g}]" in shown[-1]
    assert any("s left" in status for status in shown)


@pytest.mark.parametrize("seed", range(150))
def test_a_wide_step_at_a_coarse_tolerance_has_its_closed_form(seed):
    """Lattices lift their points, and thinning has to keep that lift where it cuts a tail."""
    rng = np.random.default_rng(seed)
    rewards = (
        rng.normal(size=rng.integers(12, 40)).round(1)
        if seed
        else np.array([-20, -12, -10, -8, -6, -4, -4, -1, 4, 5, 6, 6]) / 10
    )
    mdp = cvarlp.from_outcomes(
        [(0, 0, 1 + i, 1 / len(rewards), r) for i, r in enumerate(rewards)], discount=0.5, start=0
    )
    solution = cvarlp.solve(mdp, 0.8, tol=0.2)
    assert all(keeps_its_promise(solution.at(alpha), brute_force(mdp, alpha)) for alpha in (0.5, 0.8, 0.95))


@pytest.mark.parametrize(("chance", "loss", "alpha", "tol"), [(1e-11, 1e10, 1e-6, 10), (1e-10, 1e9, 0.2, 1e4)])
def test_a_rare_disaster_among_many_outcomes(chance, loss, alpha, tol, tmp_path):
    rows = [(0, 0, 0, (1 - chance) / 12, r) for r in range(12)] + [
        (0, 0, "ruin", chance, 0),
        ("ruin", 0, "ruin", 1, -loss),
    ]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.3, start=0), alpha, tol=tol).save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


@pytest.mark.parametrize("limit", np.geomspace(5e5, 1e7, 12))
def test_a_stop_for_memory_leaves_a_certificate(limit, tmp_path):
    rng = np.random.default_rng(1)
    rows = [
        (s, a, rng.integers(30), p, rng.normal()) for s in range(30) for a in range(2) for p in rng.dirichlet([2, 2])
    ]
    with pytest.raises(cvarlp.SolveError, match="memory limit") as caught:
        cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.99, start=0), 0.1, tol=1e-4, max_memory=limit)
    caught.value.solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")
