"""Figures that a sample, a rounding error or a missed limit could get wrong."""

import math
import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import cvarlp
from cvarlp.evaluation import _judge
from cvarlp.evaluation.distribution import _backward, _exact, _expectations, _lattice, _rounds
from cvarlp.policy._policy import proved_of
from tests.endless_truth import random_endless
from tests.evaluation.distribution.test_brackets import in_rewards, quantile, tracker_of, wild_policy
from tests.truth import cvar, policy_distribution, random_model, sign


def with_rare_outcomes(seed, decimals=None):
    """A small model in which some actions hide a disaster or a jackpot, with a chance down to 1e-9."""
    plain, rng, rows = random_model(seed, acyclic=False, horizon=3), np.random.default_rng(seed), []
    for s, a, successor, p, r in plain.outcomes():
        rare, r = 10.0 ** -rng.integers(3, 10) * (rng.random() < 0.3), round(r, decimals or 15)
        rows += [(s, a, successor, p * (1 - rare), r), (s, a, successor, p * rare, r + rng.choice([-1e5, -300, 4e4]))]
    discount = 1 if decimals else plain.discount
    return cvarlp.from_outcomes(rows, horizon=3, discount=discount, start=plain.start, sense=plain.sense)


def agrees_with_every_path(seed, decimals=None):
    mdp, alpha = with_rare_outcomes(seed, decimals), [0.002, 0.07, 0.4][seed % 3]
    policy = wild_policy(mdp, np.random.default_rng(seed), tracker_of("tied", mdp.discount))
    atoms, judged = policy_distribution(mdp, policy), cvarlp.evaluate(mdp, policy, alpha)
    for at in judged, judged.at(1):
        lower, upper = in_rewards(mdp, (at.lower, at.upper))
        assert lower <= cvar(atoms, at.alpha) <= upper
    lower, upper = in_rewards(mdp, judged.var)
    assert lower - 1e-9 <= quantile(atoms, alpha) <= upper + 1e-9
    for level in -200.123, float(quantile(atoms, 0.5)) + 0.0123:
        lower, upper = judged.chance_worse_than(sign(mdp) * level)
        assert lower <= sum(p for p, x in atoms if x < level) <= upper
    # A later round may be exact, and must not hide an earlier one that was wrong.
    for level, lower, upper in judged._judge.rounds.bounds.shortfalls if judged._judge.rounds else []:
        assert lower <= sum(p * min(x - Fraction(level), 0) for p, x in atoms) <= upper
    return judged


def only_the_lattice(monkeypatch):
    monkeypatch.setattr(_judge, "FEW_OUTCOMES", 0)
    monkeypatch.setattr(_judge, "MOST_OUTCOMES", 0)
    monkeypatch.setattr(_judge, "exact_atoms", lambda *_: None)
    monkeypatch.setattr(_judge, "heavy_atoms", lambda *_: None)
    monkeypatch.setattr(_expectations, "_FIRST_WALK", 1)


@pytest.mark.parametrize("way", ["paths", "array", "heavy", "lattice"])
@pytest.mark.parametrize("seed", range(6))
def test_rare_outcomes_against_following_every_path(seed, way, monkeypatch):
    if way == "lattice":
        only_the_lattice(monkeypatch)
    elif way == "heavy":
        only_the_lattice(monkeypatch)
        monkeypatch.setattr(_judge, "heavy_atoms", _exact.heavy_atoms)
        monkeypatch.setattr(_exact, "_LIGHT", [1e-4])
    elif way == "array":
        monkeypatch.setattr(_exact, "PATH_WORK", 0)
    judged = agrees_with_every_path(seed, 1 if way == "array" else None)
    assert way == "array" or (judged._judge.atoms is None) == (way != "paths")


@pytest.mark.parametrize("fault", ["remainder", "chances", "level", "amounts"])
@pytest.mark.filterwarnings("ignore::cvarlp.ModelWarning")
def test_a_bound_that_is_wrong_on_purpose_is_caught(fault, monkeypatch):
    only_the_lattice(monkeypatch)

    def careless(dynamics, work):
        if fault == "remainder":
            dynamics = dynamics._replace(rest=0 * dynamics.rest, final=dynamics.final + 0.1)
        elif fault == "chances":
            dynamics = dynamics._replace(share=0.99 * dynamics.share)
        elif fault == "amounts":
            dynamics = dynamics._replace(amount=dynamics.amount + 0.01)
        else:
            work = work._replace(probe=work.probe._replace(level=work.probe.level + 0.1))
        return _backward.backward(dynamics, work)

    monkeypatch.setattr(_lattice, "backward", careless)
    monkeypatch.setattr(_rounds, "_STALL", 0)
    with pytest.raises(AssertionError):
        for seed in range(6):
            agrees_with_every_path(seed)


@pytest.mark.parametrize("by_paths", [True, False])
@pytest.mark.parametrize(("step", "deadline"), [(1.1, 3.3), (0.1 * 3, 0.9), (1 / 3, 1)])
def test_steps_that_just_meet_a_deadline(step, deadline, by_paths, monkeypatch):
    monkeypatch.setattr(_exact, "PATH_WORK", 1e6 * by_paths)
    mdp = cvarlp.from_outcomes([(0, 0, 0, 0.9, step), (0, 0, 0, 0.1, 5)], start=0, horizon=3, sense="cost")
    judged = cvarlp.evaluate(mdp, {0: 0}, 0.5)
    assert judged.chance_worse_than(deadline) == pytest.approx((0.271, 0.271), abs=1e-11)
    assert judged.var == (deadline, deadline)


@pytest.mark.parametrize(("discount", "first", "second"), [(1, 10**12, -1), (1e-6, 1, -5e-7)])
def test_totals_that_differ_by_more_than_rounding_stay_apart(discount, first, second):
    rows = [(0, 0, 1, 1, first), (1, 0, 2, 0.5, 0), (1, 0, 2, 0.5, second)]
    judged = cvarlp.evaluate(cvarlp.from_outcomes(rows, start=0, discount=discount), {0: 0, 1: 0}, 0.5)
    assert judged.chance_worse_than(first) == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize("discount", [1, 0.5])
@pytest.mark.parametrize("huge", [1e9, 1e15, 1e18])
def test_a_total_that_is_lost_in_rounding_does_not_pass_for_a_tie(huge, discount):
    rows = [(0, 0, 1, 1, huge), (1, 0, 2, 1, 0.3 / discount), (2, 0, 3, 1, -huge / discount**2)]
    judged = cvarlp.evaluate(cvarlp.from_outcomes(rows, start=0, discount=discount), dict.fromkeys(range(3), 0), 1)
    assert judged.chance_worse_than(2)[1] == judged.chance_worse_than(0.3 + 1e-7)[1] == 1
    assert judged.chance_worse_than(0.2)[0] == 0
    assert judged.chance_worse_than(2 + 1e-13 * huge) == (1, 1) and judged.chance_worse_than(-1e-13 * huge) == (0, 0)


def test_a_huge_penalty_does_not_round_a_small_cost_away():
    rows = [(0, 0, 1, 1, -1e-6), (0, 1, 2, 1, -1e9), (1, 0, 2, 0.5, 1), (1, 0, 2, 0.5, 2)]
    judged = cvarlp.evaluate(cvarlp.from_outcomes(rows, start=0, discount=1), {0: 0, 1: 0}, 0.25)
    assert judged.chance_worse_than(1) == pytest.approx((0.5, 0.5))
    assert judged.var == pytest.approx((0.999999, 0.999999), abs=1e-12)


def test_a_chance_that_no_rollout_meets():
    rows = [(0, 0, 2, 1 - 1e-7, 0), (0, 0, 1, 1e-7, -1), *((1, 0, 1, 0.2, -math.sqrt(k)) for k in (2, 3, 5, 7, 11))]
    judged = cvarlp.evaluate(cvarlp.from_outcomes(rows, start=0, discount=0.9), {0: 0, 1: 0}, 1)
    for target in -5, 0:
        lower, upper = judged.chance_worse_than(target, tol=1e-9)
        assert lower <= 1e-7 <= upper <= lower + 1e-9


def test_a_wide_first_step_leaves_the_paths_few():
    rows = [(0, 0, 1, 1 / 2000, math.sqrt(k)) for k in range(2000)]
    rows += [(s, 0, s + 1, 0.5, reward) for s in (1, 2, 3) for reward in (0, math.pi)]
    judged = cvarlp.evaluate(cvarlp.from_outcomes(rows, start=0, discount=1), dict.fromkeys(range(4), 0), 0.5)
    assert judged._judge.atoms and judged.chance_worse_than(0.5) == pytest.approx((1 / 16_000,) * 2, rel=1e-6)


def test_a_wide_action_that_is_never_taken_leaves_the_paths_few():
    rows = [(s, 0, s + 1, 1 / 1000, -math.sqrt(k)) for s in range(12) for k in range(1000)]
    rows += [(s, 1, s + 1, 0.5, reward) for s in range(12) for reward in (0, math.pi ** (s / 7))]
    judged = cvarlp.evaluate(cvarlp.from_outcomes(rows, start=0, discount=1), dict.fromkeys(range(12), 1), 0.3)
    assert judged._judge.atoms and judged.upper - judged.lower < 1e-6


def test_a_long_season_has_exact_figures_and_frequencies():
    rows = [(*row[:4], 1.3 * row[4] - 0.2 * row[1]) for row in cvarlp.gallery.inventory().outcomes()]
    mdp = cvarlp.from_outcomes(rows, start=0, horizon=16)
    solution = cvarlp.solve(mdp, 0.1)
    judged = cvarlp.evaluate(mdp, solution.policy, 0.1)
    assert judged.upper - judged.lower < 1e-6 and judged.var[0] == judged.var[1]
    assert solution.lower <= judged.upper and judged.lower <= solution.upper
    rows = cvarlp.decisions(mdp, solution.policy)
    assert not rows.sampled and sum(row.frequency for row in rows) == pytest.approx(16)


def test_a_figure_that_misses_its_tol_says_so():
    mdp = cvarlp.from_outcomes([(0, 0, 1, 0.5, 1), (0, 0, 1, 0.5, 2)], start=0, discount=1)
    with pytest.warns(cvarlp.ModelWarning, match="the chance is .* wide, and tol is 1e-30"):
        assert cvarlp.evaluate(mdp, {0: 0}, 0.5).chance_worse_than(1.5, tol=1e-30) == pytest.approx((0.5, 0.5))


@pytest.fixture
def little_work(monkeypatch):
    """A solved model on which no lattice is afforded."""
    for module, name in (_rounds, "MOST_WORK"), (_rounds, "MEAN_WORK"), (_judge, "_SECOND_OPINION"):
        monkeypatch.setattr(module, name, 1)
    mdp = cvarlp.gallery.shop(capacity=12, largest_order=8, demand=5)
    return mdp, cvarlp.solve(mdp, 0.1)


def test_a_solved_policy_carries_its_proof_to_its_own_model(little_work):
    mdp, solution = little_work
    mdp, policy = pickle.loads(pickle.dumps((mdp, solution.policy)))
    judged = cvarlp.evaluate(mdp, policy, 0.1)
    assert (judged.lower, judged.upper) == (solution.lower, solution.upper)
    assert judged.at(0.3).lower == solution.lower > judged.at(0.05).lower
    assert judged.at(0.05).upper == solution.upper < judged.at(0.3).upper
    with pytest.warns(cvarlp.ModelWarning, match="wider than the default tolerance"):
        assert cvarlp.evaluate(mdp.replace(start=3), policy, 0.1).lower < solution.lower


def test_a_wrong_proof_does_not_hide_the_judges_own_bracket(crater):
    solution = cvarlp.solve(crater, 0.1)
    token, proved = solution.policy._proved
    wrong = replace(solution.policy, _proved=(token, proved._replace(lower=-5.0, upper=-5.0)))
    assert cvarlp.evaluate(crater, wrong, 0.1).upper == pytest.approx(solution.upper, rel=1e-3)


def test_a_wrong_proof_does_not_stand_in_for_a_tol(little_work):
    mdp, solution = little_work
    token, proved = solution.policy._proved
    wrong = replace(solution.policy, _proved=(token, proved._replace(lower=1e9, upper=1e9)))
    judged = cvarlp.evaluate(mdp, wrong, 0.1, tol=1.0)
    assert solution.lower <= judged.upper <= judged.lower + 1


def test_a_proof_keeps_to_the_model_and_alpha_of_its_solve(crater, tmp_path):
    solution, other = cvarlp.solve(crater, 0.1), crater.replace(start=10)
    assert proved_of(other, replace(solution, mdp=other).policy) is None
    assert proved_of(crater, replace(solution, alpha=0.2).policy).alpha == 0.1
    solution.save(tmp_path / "solution.npz")
    loaded = cvarlp.load(tmp_path / "solution.npz")
    assert proved_of(loaded.mdp, loaded.policy) == proved_of(crater, solution.policy)


def test_a_default_tolerance_that_is_out_of_reach_says_so(little_work):
    mdp, solution = little_work
    with pytest.warns(cvarlp.ModelWarning, match="wider than the default tolerance"):
        wide = cvarlp.evaluate(mdp, solution.policy, 0.3)
    narrow = cvarlp.evaluate(mdp, solution.policy, [0.3, 1], tol=1e-3 * abs(solution.lower))
    assert wide.lower < narrow.lower < narrow.upper < wide.upper
    assert wide.mean == pytest.approx(narrow.mean, rel=2e-3)


def test_the_mean_keeps_to_the_limits_of_its_solve():
    with pytest.raises(cvarlp.SolveError) as stopped:
        cvarlp.solve(cvarlp.gallery.shop(capacity=20, demand=5), 0.1, time_limit=1e-9)
    with pytest.raises(cvarlp.SolveError, match=r"time limit.*the policy's mean"):
        _ = stopped.value.solution.mean


@pytest.mark.parametrize("seed", range(20))
def test_solved_policies_with_loops_that_gain_and_lose(seed):
    mdp = random_endless(seed, "mixed", math.pi)
    if isinstance(mdp, cvarlp.MDP):
        solution = cvarlp.solve(mdp, 0.2)
        judged = cvarlp.evaluate(mdp, solution.policy, 0.2)
        assert solution.lower <= judged.upper and judged.lower <= solution.upper
