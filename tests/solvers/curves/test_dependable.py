"""Well-posed models get their answer: closed forms, and small random models of the kinds that are hard on a solver."""

import math
import os
from dataclasses import replace

import numpy as np
import pytest

import cvarlp
from cvarlp.checker._lasting import discounted_steps
from cvarlp.checker._table import SavedTable
from cvarlp.model import _shared_outcomes
from cvarlp.model._mdp import model_of
from cvarlp.solution._solution import answer_of
from cvarlp.solvers.curves import _schedule
from cvarlp.solvers.curves._guess import Guess
from cvarlp.solvers.curves._noise import lasting_steps
from cvarlp.solvers.curves._store import Curves
from tests.solvers.curves.small_models import KINDS, question

COUNT = int(os.environ.get("CVARLP_MODELS_PER_KIND", 5))
GOAL = {"discount": 1, "start": 0, "goal": "end"}


def solved(rows, alpha, tol=None, **settings):
    return cvarlp.solve(cvarlp.from_outcomes(rows, **settings), alpha, tol=tol, max_memory=1e9)


def tail_of_a_geometric_life(total, leave, alpha, longest_first):
    """The CVaR of `total(n)`, where n steps stay before one leaves."""
    lives, mass, tail = range(19_999, -1, -1) if longest_first else range(20_000), 0.0, 0.0
    for n in lives:
        share = min(alpha - mass, leave * (1 - leave) ** n)
        mass, tail = mass + share, tail + share * total(n)
    return tail / alpha


def holds(solution, value):
    return solution.lower - 1e-9 <= value <= solution.upper + 1e-9


@pytest.mark.parametrize("seed", range(COUNT))
@pytest.mark.parametrize("kind", KINDS)
def test_a_small_model_gets_a_checked_answer(kind, seed, tmp_path):
    mdp, alpha = question(kind, seed)
    solution = cvarlp.solve(mdp, alpha)
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")
    assert len(solution.policy.table()) <= 60 * len(mdp.states) * (mdp.horizon or 1)


@pytest.mark.parametrize(
    ("kind", "seed"), [("long life", 2), ("idle action", 22), ("idle action", 27), ("near one", 42)]
)
def test_a_hard_small_model_gets_a_checked_answer(kind, seed, tmp_path):
    test_a_small_model_gets_a_checked_answer(kind, seed, tmp_path)


def test_a_long_life_names_the_memory_that_it_lacks():
    with pytest.raises(cvarlp.SolveError, match="max_memory"):
        cvarlp.solve(*question("long life", 7), max_memory=2**27)


def test_an_answer_that_is_small_beside_the_spread():
    """It is -0.68, where the mean is 67. Rounding would not allow 1e-4 of that."""
    mdp, alpha = question("both signs", 20)
    assert cvarlp.solve(mdp, alpha).gap < 1e-3


def test_earning_until_a_loss():
    solution = solved([(0, 0, 0, 0.98, 1), (0, 0, "end", 0.02, -5)], 0.05, **GOAL)
    assert holds(solution, tail_of_a_geometric_life(lambda n: n - 5, 0.02, 0.05, False))


@pytest.mark.parametrize("length", [1, 2, 3])
def test_a_cheap_loop_is_of_no_use(length):
    rows = [(0, "go", "end", 0.5, -math.pi), (0, "go", 0, 0.5, -5.1)]
    rows += [(s, "wait", (s + 1) % length, 1, -0.001) for s in range(length)]
    value = tail_of_a_geometric_life(lambda n: -math.pi - 5.1 * n, 0.5, 0.05, True)
    assert holds(solved(rows, 0.05, **GOAL), value)


def test_a_tiny_alpha_on_a_loop_with_both_signs():
    rows = [(0, 0, "end", 0.15, -5), (0, 0, 1, 0.85, -2), (0, 1, 1, 1, 3), (1, 0, 0, 1, -4)]
    assert holds(solved(rows, 1e-6, tol=1, **GOAL), tail_of_a_geometric_life(lambda n: -5 - 6 * n, 0.15, 1e-6, True))


def test_a_recurring_catastrophe_fits_in_little_memory():
    """Every catastrophe is in the tail. There they cost ``1 / alpha`` a step, which still beats the safe action."""
    rows = [(0, 0, 0, 1 - 1e-9, 4), (0, 0, 1, 1e-9, -1e9), (0, 1, 0, 1, -4)]
    assert solved(rows, 0.3, discount=0.9, start=0).lower == pytest.approx((4 - 1 / 0.3) / 0.1, rel=2e-4)


def test_a_slow_discount_does_not_widen_a_short_life(tmp_path):
    """Rounding errors count only until the episode ends."""
    rows = [(0, 0, 0, 0.5, -math.pi), (0, 0, "end", 0.5, -math.e)]
    solution = solved(rows, 0.05, tol=1e-6, discount=1 - 1e-12, start=0)
    assert holds(solution, tail_of_a_geometric_life(lambda n: -math.e - math.pi * n, 0.5, 0.05, True))
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz") and cvarlp.check(tmp_path / "plan.npz", exact=True)


@pytest.mark.parametrize("prize", [1e6, 1e9, 1e12])
def test_a_jackpot_is_of_no_use_to_the_tail(prize, tmp_path):
    """The ticket doubles the mean. Hardly any episode wins, so the tail is as it is with no ticket."""
    rows = [(0, "play", 0, 0.5 - 1 / prize, 0.0), (0, "play", 0, 0.5, 2.0), (0, "play", 0, 1 / prize, prize)]
    solution = solved([*rows, (0, "save", 0, 1, 0.1)], 0.05, discount=0.5, start=0)
    plain = solved(
        [(0, "play", 0, 0.5, 0.0), (0, "play", 0, 0.5, 2.0), (0, "save", 0, 1, 0.1)], 0.05, discount=0.5, start=0
    )
    assert plain.lower <= solution.upper and solution.lower <= plain.upper + 1e-4
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz") and cvarlp.check(tmp_path / "plan.npz", exact=True)


def test_a_job_that_is_seldom_left():
    """With one wage and no choice, the total is the wage until the first lay-off, and nothing after."""
    rows = [(0, 0, 0, 0.999, math.pi), (0, 0, 1, 0.001, 0.0)]
    solution = solved(rows, 0.3, discount=0.999, start=0)
    assert holds(solution, tail_of_a_geometric_life(lambda n: math.pi * (1 - 0.999**n) / 0.001, 0.001, 0.3, False))


@pytest.mark.parametrize("cost", [1e-3, 1e-10, 1e-300])
@pytest.mark.parametrize("wage", [-1.0, 1.0])
@pytest.mark.parametrize("shared", [False, True])
def test_an_idle_action_changes_nothing(cost, wage, shared, monkeypatch, tmp_path):
    if shared:
        monkeypatch.setattr(_shared_outcomes, "_SHARING_PAYS", 0)
        monkeypatch.setattr(_shared_outcomes, "_WIDE", 0)
    rows = [(0, "go", 0, 0.9, wage * math.pi), (0, "go", "end", 0.1, -math.e), (0, "wait", 0, 1, -cost)]
    solution = solved(rows, 0.01, **GOAL)
    assert holds(solution, tail_of_a_geometric_life(lambda n: wage * math.pi * n - math.e, 0.1, 0.01, wage < 0))
    assert {row.action for row in solution.policy.table()} == {"go"}
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz") and cvarlp.check(tmp_path / "plan.npz", exact=cost == 1e-3 and wage > 0)


def test_a_saved_policy_that_idles_has_its_idle_steps_counted():
    rows = [(0, "go", 0, 0.9, -math.pi), (0, "go", "end", 0.1, -math.e), (0, "wait", 0, 1, -1e-5)]
    answer = answer_of(solved(rows, 0.01, **GOAL))
    proof, rule = answer.proof, answer.proof.rule
    waiting = rule._replace(action=np.where(rule.action == 0, 1, rule.action))
    busy, idle = (replace(proof, saved=saved).bracket(answer.objective) for saved in (rule, waiting))
    assert busy == proof.bracket(answer.objective)
    assert idle.lower < busy.lower and idle.upper == busy.upper


def test_a_life_of_a_million_steps_through_two_states():
    """Each turn of the loop costs the same, so the number of turns is all that matters."""
    leave, cost = 1e-6, math.pi + math.e
    rows = [(0, 0, 1, 1, -math.pi), (1, 0, 0, 1 - leave, -math.e), (1, 0, "end", leave, -math.e)]
    turns = math.floor(math.log(0.3) / math.log1p(-leave))
    beyond = (1 - leave) ** (turns + 1) / leave / 0.3
    assert holds(solved(rows, 0.3, tol=5000, **GOAL), -cost * (turns + 1 + beyond))


@pytest.mark.parametrize("seed", range(6))
def test_an_error_lasts_as_long_as_the_longest_life(seed):
    """Both bounds are above the best mean of 1 a step, and far under what the discount alone gives."""
    rng = np.random.default_rng(seed)
    rows = [
        (s, a, t, p, 1.0)
        for s in range(4)
        for a in range(2)
        for t, p in zip([s, max(s - 1, 0), s + 1], rng.dirichlet([20, 1, 4]), strict=True)
    ]
    mdp = cvarlp.from_outcomes(rows, discount=0.99999, start=0)
    model, longest = model_of(mdp), cvarlp.solve(mdp, 1).lower
    at_rest = Curves.of_single_knots(*np.zeros((2, model.size)))
    chain = model.table
    table = SavedTable(chain.pair_state, *chain[1:], np.zeros(model.size, bool), np.zeros(model.size))
    assert longest <= discounted_steps(table, 0.99999, lambda: None) <= lasting_steps(model, [at_rest]) < 2 * longest


def test_an_idle_action_changes_nothing_under_a_limit(tmp_path):
    rows = [(0, "fast", "end", 0.7, -1.1, 3), (0, "fast", 0, 0.3, -1.3, 3)]
    rows += [(0, "slow", "end", 0.5, -1.7, 1), (0, "slow", 0, 0.5, -2.3, 1)]
    plain, idle = (
        cvarlp.solve(cvarlp.from_outcomes(rows + more, quantities=["fuel"], **GOAL), 0.3, mean_at_most={"fuel": 3})
        for more in ([], [(0, "wait", 0, 1, -0.01, 0)])
    )
    assert max(plain.lower, idle.lower) <= min(plain.upper, idle.upper)
    idle.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


@pytest.mark.parametrize("wage", [-1.0, 1.0])
def test_an_idle_loss_under_rounding_leaves_the_best_mean_tight(wage, tmp_path):
    rows = [(0, "go", 0, 0.9, wage * math.pi), (0, "go", "end", 0.1, -math.e), (0, "wait", 0, 1, -1e-16)]
    solution = solved(rows, 1, **GOAL)
    assert holds(solution, 9 * wage * math.pi - math.e) and solution.gap < 1e-9
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz") and cvarlp.check(tmp_path / "plan.npz", exact=True)


def test_an_idle_action_is_barred_under_a_limit_where_pairs_share_sums(monkeypatch, tmp_path):
    monkeypatch.setattr(_shared_outcomes, "_SHARING_PAYS", 0)
    monkeypatch.setattr(_shared_outcomes, "_WIDE", 0)
    rows = [(0, "fast", "end", 0.7, -1.1, 3), (0, "fast", 0, 0.3, -1.3, 3), (0, "wait", 0, 1, -1e-6, 0)]
    rows += [(0, "slow", "end", 0.5, -1.7, 1), (0, "slow", 0, 0.5, -math.e, 1)]
    mdp = cvarlp.from_outcomes(rows, quantities=["fuel"], **GOAL)
    cvarlp.solve(mdp, 0.3, mean_at_most={"fuel": 3}, max_memory=1e8).save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


def test_a_small_discount_needs_no_solves():
    """The first walks miss the bets that matter, so the first sweeps gain little."""
    rows = [(10, 0, 10, 1, 1)] + [(purse, 0, purse, 1, 0) for purse in range(10)]
    for purse in range(1, 10):
        for bet in range(1, purse + 1):
            rows += [(purse, bet, min(purse + bet, 10), 0.7, 0), (purse, bet, purse - bet, 0.3, 0)]
    assert not answer_of(solved(rows, 0.05, 1e-6, discount=0.9, start=5)).proof.took_solves


def test_fits_and_steps_do_not_undo_each_other_with_no_discount(monkeypatch):
    """On a loop the upper margins add up without end, unless both hold the guess under the same limit."""
    rng, rows, fits = np.random.default_rng(0), [], []
    for cell, move in ((cell, move) for cell in range(63) for move in (-8, -1, 1, 8)):
        after, usual = (cell + move if 0 <= cell + move < 64 else cell), rng.uniform(0.5, 2)
        rows += [(cell, move, after, 0.9, -usual), (cell, move, after, 0.1, -rng.uniform(4, 12))]
    fit = Guess.fit
    monkeypatch.setattr(Guess, "fit", lambda *arguments: fits.append(fit(*arguments)))
    monkeypatch.setattr(_schedule, "_SLOW", -1.0)
    solved(rows, 0.05, discount=1, start=0, goal=63)
    assert 0 < len(fits) < 50
