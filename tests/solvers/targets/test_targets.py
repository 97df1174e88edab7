"""Targets and quantiles: known values, what the policy does, limits and refusals."""

import math
import os
from pathlib import Path

import numpy as np
import pytest

import cvarlp
from cvarlp.cli._main import main
from cvarlp.risk import CVaR, Target, VaR
from tests.solution.test_saved import DATA, edit_header, rewrite

COMMUTE = [
    ("home", "motorway", "work", 0.95, 20),
    ("home", "motorway", "jam", 0.05, 20),
    ("home", "back roads", "work", 1.0, 30),
    ("jam", "wait", "work", 0.5, 15),
    ("jam", "wait", "jam", 0.5, 15),
]
RISKY = [
    ("a", "fast", "b", 0.9, 1),
    ("a", "fast", "pit", 0.1, 1),
    ("a", "slow", "b", 0.98, 5),
    ("a", "slow", "lost", 0.02, 5),
    ("lost", "roam", "lost", 1, 1),
    ("b", "go", "work", 0.5, 1),
    ("b", "go", "b", 0.5, 2),
]


def trip(rows):
    return cvarlp.from_outcomes(rows, start=rows[0][0], goal="work", sense="cost")


@pytest.mark.parametrize(("alpha", "minutes"), [(0.05, 30), (0.05 + 1e-11, 20), (0.04, 30), (1, 20), (0, 30)])
def test_a_chance_of_exactly_alpha_is_not_under_it(alpha, minutes):
    solution = cvarlp.solve(trip(COMMUTE), objective=VaR(alpha))
    assert solution.lower == solution.upper == minutes
    assert cvarlp.evaluate(solution.mdp, solution.policy, alpha).var == pytest.approx((minutes, minutes))


@pytest.mark.parametrize(
    ("name", "options", "level", "truth"),
    [
        ("csma.2-2.umb", {"goal": "all_delivered", "rewards": "time"}, 70, 29487882838281 / 35184372088832),
        (
            "resource-gathering.pm",
            {"goal": "success", "rewards": 1, "constants": {"B": 200, "GOLD_TO_COLLECT": 15, "GEM_TO_COLLECT": 15}},
            200,
            0.8080456033115208,
        ),
    ],
)
def test_published_values(name, options, level, truth):
    if "CVARLP_MODELS" not in os.environ:
        pytest.skip("CVARLP_MODELS is not set")
    if name.endswith(".pm"):
        pytest.importorskip("stormpy")
    mdp = cvarlp.read(Path(os.environ["CVARLP_MODELS"]) / "checkers" / name, **options)
    solution = cvarlp.solve(mdp, objective=Target(level))
    assert solution.lower <= truth <= solution.upper and solution.gap < 1e-10


def test_a_decimal_level_that_is_just_met():
    mdp = trip([("a", "go", "b", 1, 0.1), ("b", "go", "work", 0.75, 0.2), ("b", "go", "work", 0.25, 0.3)])
    assert cvarlp.solve(mdp, objective=Target(0.3)).lower == pytest.approx(0.75)
    assert cvarlp.solve(mdp, objective=Target(0.3 - 1e-12)).upper == 0
    assert cvarlp.solve(mdp, objective=VaR(0.3)).upper == 0.3
    assert cvarlp.simulate(mdp, {"a": "go", "b": "go"}, seed=0).chance_worse_than(0.3).high < 0.3


@pytest.mark.parametrize(
    ("cost", "level", "chance"),
    [
        (1e-13, 0, 0),
        (1e-13 / 3, 0, 0),
        (1.0000000000001, 1, 0),
        (0.1 + 0.2 - 0.3, 0, 0.5),
        (5.55111512312578e-17, 0, 0.5),
        (100.7 - 100, 0.7, 0.5),
    ],
)
def test_a_tiny_excess_counts_unless_it_is_the_rounding_of_a_difference(cost, level, chance, tmp_path):
    mdp = trip([("a", "go", "work", 0.5, cost), ("a", "go", "work", 0.5, 1000)])
    try:
        solution = cvarlp.solve(mdp, objective=Target(level))
    except cvarlp.SolveError as error:
        solution = error.solution
        assert not chance
    assert solution.lower <= chance <= solution.upper
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


@pytest.mark.parametrize(("whole", "typed", "most"), [(1, 1.000000000001, 1000), (0, 1e-6, 1e9)])
def test_the_checker_counts_a_tiny_excess_that_was_typed(whole, typed, most, tmp_path):
    rows = [("a", "go", "work", 0.5, whole), ("a", "go", "work", 0.25, most), ("a", "go", "work", 0.25, most / 1000)]
    cvarlp.solve(trip(rows), objective=Target(whole)).save(tmp_path / "plan.npz")
    with np.load(tmp_path / "plan.npz") as saved:
        arrays = dict(saved)
    arrays["reward"][arrays["reward"] == whole] = typed
    np.savez(tmp_path / "plan.npz", **arrays)
    assert "not whole numbers of its unit" in cvarlp.check(tmp_path / "plan.npz").message


def test_a_typed_excess_counts_beside_the_rounding_of_a_difference(tmp_path):
    typed = 1.000000000001
    whole, over = (
        trip([("a", "go", "work", 0.25, cost), ("a", "go", "work", 0.25, 100.7 - 100), ("a", "go", "work", 0.5, 1000)])
        for cost in (1, typed)
    )
    with pytest.raises(cvarlp.SolveError, match="an atom") as caught:
        cvarlp.solve(over, objective=Target(1))
    assert caught.value.solution.lower <= 0.25 <= caught.value.solution.upper
    low, high = cvarlp.evaluate(over, {"a": "go"}, 0.5).chance_worse_than(1)
    assert low <= 0.75 <= high
    cvarlp.solve(whole, objective=Target(1)).save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")
    with np.load(tmp_path / "plan.npz") as saved:
        arrays = dict(saved)
    arrays["reward"][arrays["reward"] == 1] = typed
    np.savez(tmp_path / "plan.npz", **arrays)
    assert "not whole numbers of its unit" in cvarlp.check(tmp_path / "plan.npz").message


def test_once_the_target_is_safe_or_lost_the_policy_acts_for_the_mean():
    rows = [("a", "go", "b", 0.2, cost) for cost in (0, 10, 20, 27, 100)]
    rows += [("b", "dear", "work", 1, 20), ("b", "steady", "work", 1, 15)]
    rows += [("b", "cheap", "work", 0.5, 5), ("b", "cheap", "work", 0.5, 19)]
    rows += [("b", "cheapest", "work", 0.9, 6), ("b", "cheapest", "work", 0.1, 30)]
    rows += [("b", "gamble", "work", 0.1, 1), ("b", "gamble", "work", 0.9, 50)]
    policy = cvarlp.solve(trip(rows), objective=Target(30)).policy
    taken = [policy.action("b", policy.next_budget(30.0, cost)) for cost in (0, 10, 20, 27, 100)]
    assert taken == ["cheapest", "cheap", "cheapest", "gamble", "cheapest"]


def test_shared_outcomes_under_a_horizon(tmp_path):
    shop = cvarlp.gallery.inventory(capacity=12, horizon=3)
    solution = cvarlp.solve(shop, objective=VaR(0.2))
    assert cvarlp.evaluate(shop, solution.policy, 0.2).var == pytest.approx((solution.lower, solution.upper))
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


def test_every_call_takes_a_plan_that_may_never_arrive(tmp_path):
    mdp = trip(RISKY)
    solution, truth = cvarlp.solve(mdp, objective=Target(9)), 0.9 * 15 / 16
    judged = cvarlp.evaluate(mdp, solution.policy, objective=Target(9))
    assert (solution.lower, judged.lower, judged.upper) == pytest.approx((truth,) * 3)
    assert solution.mean == judged.mean == math.inf
    assert cvarlp.evaluate(mdp, solution.policy, objective=VaR(0.05)).lower == math.inf
    slow = cvarlp.solve(mdp, objective=Target(30)).policy
    played = cvarlp.simulate(mdp, slow, 40_000, seed=0)
    assert played.chance_worse_than(30, 0.999).low < 0.02 < played.chance_worse_than(30).high and played.steps < 150_000
    assert played.var(0.4).value == 8 and played.var(0.01).value == math.inf
    assert {row.state: row.frequency for row in cvarlp.decisions(mdp, slow)} == pytest.approx({"a": 1, "b": 1.96})
    cvarlp.report(solution, tmp_path / "plan.html", baseline={"a": "slow", "b": "go", "lost": "roam"})
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert "at most 9 is <b>84.4%</b>" in page and "73.5%" in page and "it may never arrive" in page


def test_a_cvar_as_an_objective(crater):
    solution = cvarlp.solve(crater, objective=CVaR(0.2, 0.5), tol=0.01)
    assert solution.lower == cvarlp.solve(crater, 0.2, mean_weight=0.5, tol=0.01).lower
    judged = cvarlp.evaluate(crater, solution.policy, objective=solution.objective, tol=0.01)
    assert solution.lower <= judged.upper and judged.lower <= solution.upper and judged.upper - judged.lower < 0.011


def test_an_atom_at_the_level_is_named():
    mdp = trip([("a", "go", "b", 0.5, math.pi), ("a", "go", "b", 0.5, math.e), ("b", "go", "work", 1, 2**0.5)])
    with pytest.raises(cvarlp.SolveError, match="an atom") as caught:
        cvarlp.solve(mdp, objective=Target(math.e + 2**0.5))
    assert caught.value.solution.lower <= 0.5 <= caught.value.solution.upper


def test_a_chance_just_under_alpha_is_no_tie_where_rewards_are_rounded():
    mdp, alpha = trip([("a", "go", "work", 0.05, 9 * math.pi), ("a", "go", "work", 0.95, math.e)]), 0.05 * (1 + 5e-10)
    assert cvarlp.evaluate(mdp, {"a": "go"}, alpha).var == pytest.approx((math.e, math.e))
    with pytest.raises(cvarlp.SolveError, match="too near alpha") as caught:
        cvarlp.solve(mdp, objective=VaR(alpha))
    assert caught.value.solution.lower <= math.e
    assert cvarlp.solve(mdp, objective=VaR(0.05)).lower == pytest.approx(9 * math.pi, rel=1e-3)


def test_a_pass_that_runs_out_of_room_keeps_a_valid_bracket(tmp_path, monkeypatch):
    monkeypatch.setattr("cvarlp.solvers.whole_costs._recursion.MOST_LAYERS", 50)
    mdp = trip([("a", "go", "a", 0.99, 1), ("a", "go", "work", 0.01, 1)])
    with pytest.raises(cvarlp.SolveError, match="more layers") as caught:
        cvarlp.solve(mdp, objective=Target(200))
    assert 0.3 < caught.value.solution.lower <= 1 - 0.99**200 <= caught.value.solution.upper
    caught.value.solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


BOTH_WAYS = [("a", "bet", "a", 0.3, -1), ("a", "bet", "a", 0.6, 1), ("a", "bet", "work", 0.1, 0)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cvarlp.solve(cvarlp.gallery.crater(), objective=Target(-5)), "no discount.*chance_worse_than"),
        (lambda: cvarlp.solve(trip(BOTH_WAYS), objective=VaR(0.1)), "'bet' in state 'a'; give a horizon"),
        (lambda: cvarlp.solve(trip(RISKY), objective=VaR(0.02)), "arriving is 0.98, so no plan has a finite VaR"),
        (lambda: cvarlp.solve(trip(RISKY), 0.1), "no policy is certain.*Target"),
        (lambda: cvarlp.solve(trip(COMMUTE), 0.1, objective=Target(5)), "either objective or alpha"),
        (lambda: cvarlp.solve(trip(COMMUTE), objective=Target(5), bins=10), "bins is for the CVaR"),
        (lambda: cvarlp.solve(trip(COMMUTE), objective=Target), "must be a CVaR, a Target or a VaR"),
        (lambda: cvarlp.solve(trip(COMMUTE), objective=VaR(0.1)).at(0.2), "solve again"),
        (lambda: Target(math.nan), "level must be a finite number"),
        (lambda: VaR(95), "alpha must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cvarlp.ModelError, match=message):
        call()


def _change(name, function):
    return lambda arrays: arrays.update({name: function(arrays[name])})


@pytest.mark.parametrize(
    ("objective", "change"),
    [
        (Target(12), _change("lower", lambda lower: lower + 1e-9)),
        (Target(12), _change("upper", lambda upper: upper - 1e-9)),
        (Target(12), _change("policy_action", lambda action: np.where(action == 1, 0, action))),
        (Target(12), _change("initial_budget", lambda budget: budget + 2)),
        (Target(12), _change("budget_range", lambda ends: ends / 4)),
        (Target(12), edit_header(level=14)),
        (Target(12), edit_header(unit=[2, 1])),
        (VaR(0.1), edit_header(alpha=0.05)),
        (VaR(0.1), edit_header(alpha=0.3)),
        (VaR(0.1), _change("upper", lambda upper: upper - 1)),
    ],
)
def test_the_checker_notices_an_edit(objective, change, tmp_path):
    cvarlp.solve(trip(RISKY), objective=objective).save(path := tmp_path / "plan.npz")
    assert cvarlp.check(path)
    rewrite(path, change)
    assert not cvarlp.check(path)


def test_a_huge_penalty_does_not_let_the_checker_overlook_a_small_cost(tmp_path):
    mdp = trip([("a", "go", "work", 0.5, 0), ("a", "go", "work", 0.5, 1000), ("a", "barred", "work", 1, 1e30)])
    cvarlp.solve(mdp, objective=Target(0)).save(path := tmp_path / "plan.npz")
    assert cvarlp.check(path)
    rewrite(path, _change("reward", lambda cost: np.maximum(cost, 5)))
    assert "not whole numbers" in cvarlp.check(path).message


def test_a_level_that_every_arrival_meets_is_checked_where_loops_gain(tmp_path):
    rows = [("a", "go", "a", 0.5, -1), ("a", "go", "work", 0.4, -1), ("a", "go", "pit", 0.1, 0)]
    solution = cvarlp.solve(trip(rows), objective=Target(1e15))
    solution.save(tmp_path / "plan.npz")
    assert solution.lower == pytest.approx(0.8) and cvarlp.check(tmp_path / "plan.npz")


def test_a_file_of_version_7_opens():
    solution = cvarlp.load(DATA / "target-7.npz")
    assert solution.mdp == trip(RISKY) and solution.objective == Target(12)
    assert solution.lower == pytest.approx(0.98 * 15 / 16) and solution.policy.action("a", 12.0) == "slow"
    assert cvarlp.check(DATA / "target-7.npz", exact=True)


def test_the_command_line(tmp_path, capsys):
    cvarlp.write(trip(COMMUTE), model := tmp_path / "commute.csv")
    assert main(["solve", str(model), "--var", "--confidence", "0.95", "--report", str(tmp_path / "plan.html")]) == 0
    assert capsys.readouterr().out.splitlines()[4].split() == ["0.05", "30", "30", "0.0e+00", "30", "35"]
    assert "30.00 or less</b> in over 95%" in (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert main(["solve", str(model), "--target", "25", "--json"]) == 0 and '"upper": 0.95' in capsys.readouterr().out
    assert main(["solve", str(model), "--target", "25", "--var"]) == 2
    assert main(["solve", str(model), "--target", "25", "--alpha", "0.1"]) == 2
