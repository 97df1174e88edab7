import os
import signal
import threading
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvarlp
from tests.truth import brute_force, keeps_its_promise, random_model

seeds = st.integers(0, 10**6)
alphas = st.sampled_from([1e-4, 0.01, 0.2, 0.75])


def overlap(solution, lower, upper):
    return solution.lower <= upper and lower <= solution.upper


def transformed(mdp, reward=lambda r: r, label=lambda s: s):
    rows = [(label(s), a, label(t), p, reward(r)) for s, a, t, p, r in mdp.outcomes()]
    rows += [(label(s), 0, label(s), 1, reward(0)) for s in mdp.states if not mdp.actions_at(s)]
    start = {label(s): p for s, p in mdp.start.items()}
    return cvarlp.from_outcomes(rows[::-1], discount=mdp.discount, start=start, sense=mdp.sense)


def test_the_crater_reaches_seven_digits(crater):
    solution = cvarlp.solve(crater, 0.05, tol=1e-7)
    assert solution.gap <= 1e-7 and overlap(solution, -9.92081362, -9.92080473)


@given(seeds, alphas, st.sampled_from([0, 0.01, 0.5, 0.9, 0.99]))
def test_brute_force_at_any_discount(seed, alpha, discount):
    mdp = random_model(seed, discount=discount)
    solution = cvarlp.solve(mdp, alpha, tol=1e-4)
    assert solution.gap <= 1e-4 and keeps_its_promise(solution, brute_force(mdp, alpha))


@given(seeds, alphas, st.sampled_from([0, 0.3, 0.9, 0.99]))
def test_cyclic_models_overlap_the_grid(seed, alpha, discount):
    mdp = random_model(seed, acyclic=False, discount=discount)
    solution, grid = cvarlp.solve(mdp, alpha, tol=0.05), cvarlp.solve(mdp, alpha, bins=2000)
    assert solution.gap <= 0.05 and overlap(solution, grid.lower, grid.upper)


@given(seeds, st.sampled_from([1e-6, 1e6]))
def test_scaling(seed, factor):
    mdp = random_model(seed, acyclic=False)
    plain, scaled = cvarlp.solve(mdp, 0.1), cvarlp.solve(transformed(mdp, lambda r: factor * r), 0.1)
    assert overlap(scaled, factor * plain.lower, factor * plain.upper)
    assert scaled.gap <= factor * max(1e-4 * abs(plain.lower), 1e-4)


@given(seeds, st.sampled_from([-100.0, 7.0]))
def test_shifting_and_relabelling(seed, shift):
    mdp = random_model(seed, acyclic=False)
    plain, total = cvarlp.solve(mdp, 0.1, tol=1e-3), shift / (1 - mdp.discount)
    moved = cvarlp.solve(transformed(mdp, lambda r: r + shift, lambda s: f"state {9 - s}"), 0.1, tol=1e-3)
    assert overlap(moved, plain.lower + total, plain.upper + total)


@given(seeds)
def test_monotone_in_alpha(seed):
    levels = [0, 0.01, 0.1, 0.5, 0.99, 1]
    solution = cvarlp.solve(random_model(seed, acyclic=False, sense="reward"), levels, tol=1e-3)
    assert all(solution.at(alpha).gap <= 1e-3 for alpha in levels)
    assert all(solution.at(a).lower <= solution.at(b).upper for a, b in pairwise(levels))


@pytest.mark.parametrize(("loss", "action"), [(1e12, "safe"), (1e10, "bold")])
def test_a_one_in_a_trillion_disaster_counts(loss, action):
    rows = [(0, "bold", 1, 1 - 1e-12, 2), (0, "bold", 1, 1e-12, -loss), (0, "safe", 1, 1, 1), (1, "on", 2, 1, 0.5)]
    mdp = cvarlp.from_outcomes(rows, discount=0.9, start=0)
    solution = cvarlp.solve(mdp, 0.05)
    assert solution.gap < 3e-4 and keeps_its_promise(solution, brute_force(mdp, 0.05))
    assert solution.policy.action(0, solution.policy.initial_budget) == action


def test_a_recurring_rare_disaster_has_its_closed_form():
    rows = [(0, 0, 0, 1 - 1e-12, 1), (0, 0, 0, 1e-12, -1e11)]
    solution = cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.5, start=0), 0.01, tol=1e-6)
    # All the disasters lie in the tail, and cost 0.1 a step on average.
    assert solution.gap <= 1e-6 and overlap(solution, 2 - 0.2 / 0.01 - 1e-9, 2 - 0.2 / 0.01 + 1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tol": 1e-15}, "floating point.*tol above"),
        ({"tol": 1e-7, "max_memory": 1e6}, "memory limit.*raise tol"),
        ({"tol": 1e-8, "time_limit": 0.02}, "time limit"),
    ],
)
def test_an_early_end_hands_over_a_valid_bracket(crater, options, words):
    with pytest.raises(cvarlp.SolveError, match=words) as caught:
        cvarlp.solve(crater, 0.05, **options)
    solution = caught.value.solution
    assert overlap(solution, -9.92081362, -9.92080473)
    assert solution.policy.action(15, solution.policy.initial_budget) in crater.actions


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
def test_ctrl_c_hands_over_a_valid_bracket(crater):
    cvarlp.solve(crater, 0.5)
    slow = cvarlp.gallery.inventory(capacity=20).replace(horizon=None, discount=0.9)
    grid, previous = cvarlp.solve(slow, 0.5, bins=200), signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    try:
        timer.start()
        with pytest.raises(cvarlp.Interrupted) as caught:
            cvarlp.solve(slow, 0.5, tol=1e-7)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert overlap(caught.value.solution, grid.lower, grid.upper)


@pytest.mark.parametrize("options", [{"tol": 1e-5}, {"bins": 2000}])
def test_threads_do_not_change_the_result(crater, options):
    one, three = (cvarlp.solve(crater, 0.05, threads=n, **options) for n in (1, 3))
    assert (one.lower, one.upper, one.policy.table()) == (three.lower, three.upper, three.policy.table())


@given(seeds, st.sampled_from([0, 0.3]))
def test_undiscounted_integers_stay_on_the_lattice(seed, weight):
    mdp = transformed(random_model(seed, discount=1, integers=True), lambda r: 7 * r)
    solution = cvarlp.solve(mdp, 0.25, mean_weight=weight)
    assert solution.gap < 1e-8 and (solution.policy.initial_budget % 1 == 0 or solution._answer.source == "sure")


def test_a_window_does_not_spoil_the_lattice():
    rows = [(0, 0, 2, 1, -3), (0, 1, 1, 0.35, 1), (0, 1, 1, 0.65, 3), (1, 0, 2, 0.35, -1), (1, 0, 2, 0.65, 3)]
    solution = cvarlp.solve(cvarlp.from_outcomes([*rows, (1, 1, 2, 1, 1)], discount=1, start=0), 0.05, mean_weight=0.3)
    assert solution.gap < 1e-8 and solution.policy.action(0, solution.policy.initial_budget) == 1


@pytest.mark.parametrize("options", [{}, {"bins": 100}])
def test_rounding_that_goes_round_a_cycle_ends(options):
    ring, rewards = [0, 2, 1, 5, 3, 4], [-3, -2, 4, -1, -3, 5]
    rows = [(s, 0, ring[(i + 1) % 6], 1, rewards[i]) for i, s in enumerate(ring)]
    total = sum(reward * 0.99**i for i, reward in enumerate(rewards)) / (1 - 0.99**6)
    solution = cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.99, start=0), 0.1, time_limit=60, **options)
    assert overlap(solution, total - 1e-12, total + 1e-12)


def test_a_small_fee_is_not_lost_beside_a_huge_bet():
    rows = [("s", "go", "rich", 0.5, 1e12), ("s", "go", "end", 0.5, 0), ("rich", "stop", "end", 1, 0)]
    rows += [("rich", "bet", "fee", 0.25, -1e12), ("rich", "bet", "end", 0.75, 1e12), ("fee", "pay", "end", 1, -1e-5)]
    policy = cvarlp.solve(cvarlp.from_outcomes(rows, discount=1, start="s"), 0).policy
    assert policy.action("rich", policy.next_budget(policy.initial_budget, 1e12)) == "stop"


def test_curves_slid_far_with_a_mean_weight_save_and_check(tmp_path):
    rows = [(0, 0, 0, 0.8, -5), (0, 0, 0, 0.2, 0), (0, 1, 0, 0.1, 3), (0, 1, 0, 0.9, -1)]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.95, start=0), 1e-4, mean_weight=0.3).save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz", exact=True)


def test_rewards_that_would_underflow_are_refused():
    with pytest.raises(cvarlp.ModelError, match="smaller unit"):
        cvarlp.from_outcomes([(0, 0, 0, 1, 1e-310)], discount=0.9, start=0)
