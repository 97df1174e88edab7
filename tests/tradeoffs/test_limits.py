import json
import warnings
from fractions import Fraction
from pathlib import Path

import highspy
import numpy as np
import pytest

import cvarlp
from cvarlp.evaluation.limited._trial import Trial
from tests.stepped_truth import best, played, random_model, random_rows

DATA = Path(__file__).parents[1] / "data"


def halfway(mdp, alpha, name, side=1, share=0.5):
    """A limit between what the best policy has, and the furthest that any can go."""
    free = cvarlp.evaluate(mdp, cvarlp.solve(mdp, alpha).policy, alpha).quantities[name]
    with pytest.raises(cvarlp.ConstraintError) as caught:
        cvarlp.solve(mdp, alpha, **{"mean_at_most" if side > 0 else "mean_at_least": {name: -side * 1e6}})
    assert caught.value.impossible
    return {name: share * free + (1 - share) * caught.value.certified}


def assert_keeps_its_promise(mdp, solution, at_most, at_least, path):
    truth = best(mdp, solution.alpha, at_most, at_least, solution.mean_weight)
    value, means = played(mdp, solution.policy, solution.alpha, solution.mean_weight)
    assert solution.lower - 1e-6 <= truth <= solution.upper + 1e-6 and solution.lower <= value <= solution.upper
    assert all(means[name] <= limit + 1e-8 for name, limit in (at_most or {}).items())
    assert all(means[name] >= limit - 1e-8 for name, limit in (at_least or {}).items())
    assert cvarlp.evaluate(mdp, solution.policy, 0.5).quantities == pytest.approx(means)
    solution.save(path)
    loaded = cvarlp.load(path)
    assert repr(loaded) == repr(solution) and loaded.policy.table() == solution.policy.table()
    assert cvarlp.check(path), cvarlp.check(path)


@pytest.mark.parametrize("seed", range(10))
def test_one_limit_agrees_with_the_lp_over_totals(seed, tmp_path):
    mdp = random_model(seed) if seed % 5 < 3 else random_model(seed, integers=False, horizon=2)
    alpha, weight = 1 if seed == 6 else 0.3, 0.4 if seed == 7 else 0
    limits = (halfway(mdp, alpha, "hours"), None) if seed % 2 else (None, halfway(mdp, alpha, "waste", -1))
    solution = cvarlp.solve(mdp, alpha, mean_weight=weight, mean_at_most=limits[0], mean_at_least=limits[1])
    assert solution.gap <= 1.01e-4 * max(abs(solution.lower), abs(solution.upper))
    assert_keeps_its_promise(mdp, solution, *limits, tmp_path / "plan.npz")
    assert seed > 1 or cvarlp.check(tmp_path / "plan.npz", exact=True)


@pytest.mark.parametrize("share", [0, 2], ids=["at the edge", "slack"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_limit_at_either_end(seed, share, tmp_path):
    mdp = random_model(seed)
    limit = halfway(mdp, 0.3, "hours", share=share)
    assert_keeps_its_promise(mdp, cvarlp.solve(mdp, 0.3, mean_at_most=limit), limit, None, tmp_path / "plan.npz")


@pytest.mark.parametrize(("seed", "alpha"), [(0, 0.3), (1, 0.3), (4, 1)])
def test_the_lp_takes_several(seed, alpha, tmp_path):
    mdp = random_model(seed)
    frugal = cvarlp.solve(mdp, 1, mean_at_most=halfway(mdp, alpha, "hours")).policy
    means = cvarlp.evaluate(mdp, frugal, 1).quantities
    limits = {"mean_at_most": {"hours": means["hours"] + 0.01}, "mean_at_least": {"waste": means["waste"] - 0.01}}
    solution = cvarlp.solve(mdp, alpha, method="lp", **limits)
    assert solution.gap < 1e-4
    assert_keeps_its_promise(mdp, solution, *limits.values(), tmp_path / "plan.npz")
    for name in "m.mps", "m.lp":
        cvarlp.export_lp(mdp, tmp_path / name, alpha, 500, **limits)
        solver = highspy.Highs()
        solver.silent()
        solver.readModel(str(tmp_path / name))
        solver.run()
        assert abs(solver.getObjectiveValue()) == pytest.approx(abs(solution.lower), abs=1e-3)
    values = dict(zip(solver.getLp().col_names_, solver.getSolution().col_value, strict=True))
    with pytest.warns(cvarlp.ModelWarning, match="unless you constrained"):
        policy = cvarlp.policy_from_lp(mdp, values, alpha, 500)
    assert played(mdp, policy, alpha)[1]["hours"] <= means["hours"] + 0.01 + 1e-6


def looping(seed, **settings):
    """A model with no steps. As costs with a goal, every step costs and takes time."""
    rows = [row[:-1] for row in random_rows(seed, size=4, integers="goal" in settings) if row[-1] is None]
    if "goal" in settings:
        rows = [(*row[:4], abs(row[4]) + 1, *row[5:]) for row in rows]
    return cvarlp.from_outcomes(rows, quantities=["hours", "waste"], start=0, **settings)


@pytest.mark.parametrize(
    "settings", [{"discount": 0.8}, {"goal": 4, "sense": "cost"}, {"horizon": 6, "terminal_value": {1: 2}}], ids=str
)
def test_other_models_agree_with_simulation_and_the_grid(settings, tmp_path):
    mdp = looping(5, **settings)
    limit = halfway(mdp, 0.2, "hours")
    solution, grid = (cvarlp.solve(mdp, 0.2, mean_at_most=limit, **more) for more in ({}, {"bins": 120}))
    assert max(solution.lower, grid.lower) <= min(solution.upper, grid.upper) and grid.method == "lp"
    for each in solution, grid:
        sample = cvarlp.simulate(mdp, each.policy, 200_000, seed=0)
        hours, (_, low, high) = sample.quantities["hours"], sample.cvar(0.2, 0.9999)
        mean = cvarlp.evaluate(mdp, each.policy, 1).quantities["hours"]
        assert abs(hours.mean() - mean) <= 4 * hours.std() / len(hours) ** 0.5 and mean <= limit["hours"] + 1e-8
        assert low <= each.upper and each.lower <= high
        each.save(tmp_path / "plan.npz")
        assert cvarlp.check(tmp_path / "plan.npz")


@pytest.mark.parametrize("settings", [{"discount": 0.5}, {"horizon": 3}], ids=str)
def test_a_state_at_rest_can_still_add_to_a_quantity(settings):
    rows = [("ill", "treat", "well", 1, 10, 0), ("ill", "wait", "ill", 1, 0, 0.2)]
    rows += [("well", "idle", "well", 1, 0, 0.5), ("well", "walk", "well", 1, 0, 1)]
    mdp = cvarlp.from_outcomes(rows, quantities=["QALYs"], start="ill", sense="cost", **settings)
    policy, most = {"ill": "treat", "well": "walk"}, 2 if "horizon" in settings else 1
    assert cvarlp.evaluate(mdp, policy, 1).quantities["QALYs"] == pytest.approx(most)
    assert cvarlp.simulate(mdp, policy, 2).quantities["QALYs"] == pytest.approx([most] * 2)
    solution = cvarlp.solve(mdp, 0.9, mean_at_least={"QALYs": 0.9 * most})
    waiting = 0.6 if "horizon" in settings else 0.4
    least = 10 * (0.9 * most - waiting) / (most - waiting) / 0.9
    assert solution.lower <= least + 1e-6 and cvarlp.evaluate(mdp, solution.policy, 1).quantities["QALYs"] >= 0.9 * most


def test_what_cannot_be_done_is_said():
    mdp = random_model(0)
    for options, message in [
        ({"mean_at_most": {"co2": 1}}, "unknown quantity 'co2'; the model has 'hours', 'waste'"),
        ({"mean_at_most": {"hours": 9, "waste": 9}}, "one limit; for several, give method='lp'"),
        ({"mean_at_most": {"hours": 9}, "method": "vi"}, "takes no limits"),
        ({"mean_at_most": {"hours": 9}, "alpha": 0}, "one alpha, above 0"),
    ]:
        with pytest.raises(cvarlp.ModelError, match=message):
            cvarlp.solve(mdp, **({"alpha": 0.3} | options))
    level = halfway(mdp, 0.3, "hours")["hours"]
    with pytest.raises(cvarlp.ConstraintError, match="the greatest mean hours is") as caught:
        cvarlp.solve(mdp, 0.3, method="lp", mean_at_most={"hours": level}, mean_at_least={"hours": level + 0.01})
    assert caught.value.impossible and caught.value.certified == pytest.approx(level)
    rows = [(0, "spin", 0, 1, 1, 1), (0, "go", 1, 1, 1, 0)]
    spinning = cvarlp.from_outcomes(rows, quantities=["turns"], start=0, goal=1, sense="cost")
    with pytest.raises(cvarlp.ModelError, match="go round a loop"):
        cvarlp.solve(spinning, 0.5, mean_at_least={"turns": 2})
    policy = cvarlp.solve(spinning, 0.5, method="lp", mean_at_least={"turns": 2}).policy
    assert cvarlp.evaluate(spinning, policy, 1).quantities["turns"] >= 2


@pytest.mark.parametrize("how", ["curves", "grid", "own"])
def test_a_plan_for_the_mean_is_saved_checked_and_reported(crater, how, tmp_path):
    if how == "own":
        lp = cvarlp.OccupancyLP(crater, 0.5, 100)
        plan = lp.solve(constraints=[lp.visits(12) <= 0.03])
    else:
        plan = cvarlp.maximize_mean(crater, 0.2, -10.5, **({"bins": 1000} if how == "grid" else {}))
    plan.save(tmp_path / "plan.npz")
    loaded = cvarlp.load(tmp_path / "plan.npz")
    assert (loaded.mean, loaded.cvar, loaded.bound, loaded.gap) == (plan.mean, plan.cvar, plan.bound, plan.gap)
    assert loaded.policy.table() == plan.policy.table()
    assert loaded.policy.next_budget(9.0, -1) == plan.policy.next_budget(9.0, -1)
    assert cvarlp.check(tmp_path / "plan.npz"), cvarlp.check(tmp_path / "plan.npz")
    if how == "curves":
        cvarlp.report(loaded, tmp_path / "plan.html")
        assert "a mean of at least -10.5 in the worst 20% of cases" in (tmp_path / "plan.html").read_text()


@pytest.mark.parametrize("name", ["limited-6", "plan-6"])
@pytest.mark.parametrize("edit", [None, "upper", "lower", "looser", "tighter"])
def test_the_stored_plans_open_and_edits_are_caught(name, edit, tmp_path):
    with np.load(DATA / f"{name}.npz") as saved:
        arrays = dict(saved)
    header = json.loads(arrays["header"].tobytes())
    if edit in ("upper", "lower"):
        arrays[edit] = arrays[edit] + (0.01 if edit == "lower" else -0.01)
    elif edit and name == "plan-6":
        header["constraints"]["floor"] += 0.1 if edit == "tighter" else -0.1
    elif edit:
        header["constraints"]["mean_at_most"]["hours"] += -0.1 if edit == "tighter" else 0.1
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "plan.npz", **arrays)
    result = cvarlp.check(tmp_path / "plan.npz")
    assert header["version"] == 6 and bool(result) == (edit is None) == ("has no certificate" in result.message)


def test_the_report_shows_each_quantity(tmp_path):
    solution = cvarlp.load(DATA / "limited-6.npz")
    cvarlp.report(solution, tmp_path / "plan.html", baseline=dict.fromkeys(range(3), "x"))
    page, means = (tmp_path / "plan.html").read_text(), played(solution.mdp, solution.policy, 0.3)[1]
    assert "limit: at most" in page and f">{means['hours']:.3f}<" in page and "waste" in page


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"method": "lp"}], ids=str)
def test_a_limit_is_not_eased_by_amounts_far_above_it(options):
    rows = [
        (0, "safe", 1, 1, 0, 0),
        (0, "bold", 1, 1 - 1e-9, 1, 0),
        (0, "bold", 2, 1e-9, 1, 0),
        (2, "fail", 1, 1, 0, 1),
    ]
    mdp = cvarlp.from_outcomes(rows, quantities=["failures"], start=0, horizon=2)
    solution = cvarlp.solve(mdp, 1, mean_at_most={"failures": 1e-10}, **options)
    assert solution.lower <= 0.1 <= solution.upper <= 0.1 + 1e-3
    assert played(mdp, solution.policy, 1)[1]["failures"] <= 1e-10 * (1 + 1e-9)


@pytest.mark.parametrize("chance", [1e-10, 1e-200])
@pytest.mark.parametrize("settings", [{"horizon": 2}, {"discount": 0.5}, {"goal": 1}], ids=str)
def test_a_limit_of_0_allows_no_failure_however_rare(chance, settings, tmp_path):
    rows = [(0, "idle", 1, 1, 0, 0), (0, "safe", 1, 1, 1, 0), (0, "bold", 1, 1 - chance, 2, 0)]
    rows += [(0, "bold", 2, chance, 2, 0), (2, "fail", 1, 1, 0, 1)]
    mdp = cvarlp.from_outcomes(rows, quantities=["failures"], start=0, **settings)
    for alpha, options in (1, {}), (0.5, {}), (1, {"method": "lp"}):
        solution = cvarlp.solve(mdp, alpha, mean_at_most={"failures": 0}, **options)
        assert solution.lower <= 1 <= solution.upper and solution.gap <= 1e-4
        assert solution.policy.probabilities(0, solution.policy.initial_budget, 0) == {"safe": 1}
        solution.save(tmp_path / "plan.npz")
        assert cvarlp.check(tmp_path / "plan.npz")
    with pytest.raises(cvarlp.ConstraintError, match="no policy has") as caught:
        cvarlp.solve(cvarlp.from_outcomes(rows[2:], quantities=["x"], start=0, **settings), 1, mean_at_most={"x": 0})
    assert caught.value.impossible


@pytest.mark.parametrize("seed", range(4))
def test_a_limit_of_0_agrees_with_the_lp_over_totals(seed, tmp_path):
    rng = np.random.default_rng(seed)
    rows = [(*row[:5], float(row[1] != "x" and rng.random() < 0.3)) for row in random_rows(seed) if row[-1] is None]
    mdp = cvarlp.from_outcomes(rows, quantities=["faults"], start=0, horizon=3)
    solution = cvarlp.solve(mdp, 0.3, mean_at_most={"faults": 0}, **({"method": "lp"} if seed == 3 else {}))
    assert_keeps_its_promise(mdp, solution, {"faults": 0}, None, tmp_path / "plan.npz")
    assert played(mdp, solution.policy, 1)[1]["faults"] == 0 and solution.gap < 1e-3


@pytest.mark.parametrize("settings", [{"discount": 0.8}, {"goal": 4, "sense": "cost"}], ids=str)
@pytest.mark.parametrize("seed", [1, 2])
def test_a_limit_of_0_is_the_model_without_the_banned_actions(seed, settings, tmp_path):
    rows = [(*row[:4], abs(row[4]) + 0.1) for row in random_rows(seed, size=4, integers=False) if row[-1] is None]
    banned = [(seed % 4, "x"), ((seed + 1) % 4, "y")]
    free = cvarlp.solve(cvarlp.from_outcomes([row for row in rows if row[:2] not in banned], start=0, **settings), 0.2)
    rows = [(*row, -1e-30 * (row[:2] in banned)) for row in rows]
    solution = cvarlp.solve(
        cvarlp.from_outcomes(rows, quantities=["x"], start=0, **settings), 0.2, mean_at_least={"x": 0}
    )
    assert max(solution.lower, free.lower) <= min(solution.upper, free.upper) and solution.gap <= 2e-3 * solution.upper
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


def test_amounts_that_cancel_meet_a_limit_of_0():
    rows = [(0, "swap", 1, 0.25, 1, 0.3), (0, "swap", 1, 0.75, 1, -0.1), (0, "take", 1, 1, 2, 1)]
    mdp = cvarlp.from_outcomes(rows, quantities=["net"], start=0, horizon=1)
    solution = cvarlp.solve(mdp, 0.5, mean_at_most={"net": 0})
    assert solution.lower <= 1 + 1e-8 and 1 <= solution.upper <= 1.001


def test_the_least_amount_allows_for_rounding_at_each_step_of_a_long_policy():
    """The amounts of waiting have the mean 0 as typed, and a little more in floats. It lasts 1e6 steps on average."""
    rows = [(0, "go", 1, 1, 1, 1), (0, "wait", 1, 1e-6, 1, 0)]
    rows += [(0, "wait", 0, 0.1 * (1 - 1e-6), 1, 0.9), (0, "wait", 0, 0.9 * (1 - 1e-6), 1, -0.1)]
    mdp = cvarlp.from_outcomes(rows, quantities=["net"], start=0, goal=1, sense="cost")
    with pytest.raises(cvarlp.ConstraintError) as caught:
        cvarlp.solve(mdp, 0.5, mean_at_most={"net": -1})
    least = sum(Fraction(row[3]) * Fraction(row[5]) for row in rows[1:]) / Fraction(1e-6)
    assert least != 0 and caught.value.attainable[0] <= least <= caught.value.attainable[1]


def test_a_file_cannot_tell_the_checker_its_premium(tmp_path):
    mdp = cvarlp.from_outcomes([(0, "bet", 1, 0.5, 0), (0, "bet", 1, 0.5, 10)], start=0, horizon=1)
    cvarlp.solve(mdp, 0.5).save(tmp_path / "plan.npz")
    with np.load(tmp_path / "plan.npz") as saved:
        arrays = dict(saved)
    # With this weight the optimum is 2.5, and the stored bracket is around 0.
    header = json.loads(arrays["header"].tobytes()) | {"mean_weight": 0.5, "premium": 0}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "plan.npz", **arrays)
    assert not cvarlp.check(tmp_path / "plan.npz")


@pytest.mark.parametrize(("least", "most", "limit"), [(-1, 1, 1e-17), (-1, 1, 1e-9), (0, 1e12, 0.5)])
def test_the_lp_meets_a_limit_far_under_the_amounts(least, most, limit):
    rows = [(0, "safe", 1, 1, 0, least), (0, "bold", 1, 1, 1, 1), (0, "waste", 1, 1, -1, most)]
    mdp = cvarlp.from_outcomes(rows, quantities=["hours"], start=0, horizon=1)
    solution = cvarlp.solve(mdp, 1, method="lp", mean_at_most={"hours": limit})
    assert solution.lower <= (limit - least) / (1 - least) <= solution.upper
    assert played(mdp, solution.policy, 1)[1]["hours"] <= limit and (least == 0 or solution.gap < 1e-6)


def test_a_limited_plan_counts_the_long_episodes_of_a_loop(tmp_path):
    rng = np.random.default_rng(0)
    rows = [(0, "fast", 0, 0.8 / 5, cost, 1) for cost in rng.uniform(0.9, 1, 5)] + [(0, "fast", 1, 0.2, 1, 1)]
    rows += [(0, "slow", 0, 0.88 / 5, cost, 0.2) for cost in rng.uniform(0.8, 1, 5)] + [(0, "slow", 1, 0.12, 0.9, 0.2)]
    mdp = cvarlp.from_outcomes(rows, quantities=["fuel"], start=0, goal=1, sense="cost")
    solution = cvarlp.solve(mdp, 0.05, mean_at_most={"fuel": 2})
    _, low, high = cvarlp.simulate(mdp, solution.policy, 100_000, seed=0).cvar(0.05, 0.9999)
    assert low <= solution.upper and solution.lower <= high
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")
    with np.load(tmp_path / "plan.npz") as saved:
        np.savez(tmp_path / "false.npz", **dict(saved) | dict.fromkeys(["lower", "upper"], saved["initial_budget"]))
    assert not cvarlp.check(tmp_path / "false.npz")


@pytest.mark.parametrize("options", [{}, {"method": "lp"}], ids=str)
@pytest.mark.parametrize(
    ("stay", "settings"),
    [((2, 1, 1), {"goal": 1}), ((2, 1, 0), {"goal": 1}), ((3, 1, 0), {"goal": 1}), ((2, 1, 1), {"discount": 1})],
    ids=["at a cost", "for nothing", "dead end", "no goal"],
)
def test_a_ban_rules_out_a_rare_state_that_only_a_breach_can_end_from(stay, settings, options, tmp_path):
    rows = [(0, "bold", 1, 1, 1, 0), (0, "bold", 2, 1e-200, 1, 0), (2, "stay", *stay, 0), (2, "go", 1, 1, 1, 1)]
    settings = {"quantities": ["faults"], "start": 0, "sense": "cost", **settings}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cvarlp.ModelWarning)  # Of the dead end.
        mdp, trapped = (cvarlp.from_outcomes(rows + more, **settings) for more in ([(0, "safe", 1, 1, 2, 0)], []))
    solution = cvarlp.solve(mdp, 0.5, mean_at_most={"faults": 0}, **options)
    assert solution.lower <= 2 <= solution.upper and solution.gap < 1e-3
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")
    with pytest.raises(cvarlp.ConstraintError, match="no policy has"):
        cvarlp.solve(trapped, 0.5, mean_at_most={"faults": 0}, **options)


def test_ends_that_cross_are_not_passed_off_as_an_exact_answer(monkeypatch):
    monkeypatch.setattr(Trial, "value", lambda *_: 100.0)
    with pytest.raises(AssertionError, match="beyond the bound"):
        cvarlp.solve(random_model(0), 0.3, mean_at_most={"hours": 1e3})


def test_a_limit_where_the_way_out_of_a_free_loop_goes_by_the_budget(tmp_path):
    rows = [(0, "cross", 1, 1, 0, 0), (1, "cross", 0, 1, 0, 0)]
    rows += [(0, "sure", 2, 0.7, 2.013, 1), (0, "sure", 0, 0.3, 0.517, 1)]
    rows += [(1, "risky", 2, 0.6, 0.731, 0.2), (1, "risky", 1, 0.4, 1.871, 0.2)]
    mdp = cvarlp.from_outcomes(rows, quantities=["hours"], start=0, goal=2, sense="cost")
    solution = cvarlp.solve(mdp, 0.2, mean_at_most={"hours": 0.5}, tol=0.05, time_limit=60)
    sample = cvarlp.simulate(mdp, solution.policy, 100_000, seed=0)
    hours, (_, low, high) = sample.quantities["hours"], sample.cvar(0.2, 0.9999)
    assert low <= solution.upper and solution.lower <= high and hours.mean() <= 0.5 + 4 * hours.std() / 100_000**0.5
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


def detour(*more):
    """The cheap way uses fuel, and the other does not."""
    rows = [(0, "drive", 1, 0.5, 1.3, 1), (0, "drive", 0, 0.5, 1.1, 1), (0, "walk", 1, 1, 7.7, 0), *more]
    return cvarlp.from_outcomes(rows, quantities=["fuel"], start=0, goal=1, sense="cost")


@pytest.mark.parametrize(("alpha", "most"), [(0.5, 0), (0.5, 1), (1, 1)])
def test_an_idle_action_that_costs_next_to_nothing_leaves_a_limited_bracket_narrow(alpha, most, tmp_path):
    plain, idle = (
        cvarlp.solve(mdp, alpha, mean_at_most={"fuel": most}, tol=0.01)
        for mdp in (detour(), detour((0, "wait", 0, 1, 1e-14, 1)))
    )
    assert max(plain.lower, idle.lower) <= min(plain.upper, idle.upper)
    idle.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


def test_an_idle_action_that_costs_next_to_nothing_leaves_the_best_mean_under_a_ceiling_narrow(tmp_path):
    rows = [(0, "bet", 1, 0.9, 1.3), (0, "bet", 0, 0.1, 9.1), (0, "pass", 1, 1, 3.3)]
    plain, idle = (
        cvarlp.minimize_mean(cvarlp.from_outcomes(rows + more, start=0, goal=1, sense="cost"), 0.2, 4.5, tol=0.01)
        for more in ([], [(0, "wait", 0, 1, 1e-14)])
    )
    idle.save(tmp_path / "plan.npz")
    checked = cvarlp.check(tmp_path / "plan.npz")
    assert (
        checked and checked.stored[1] - checked.stored[0] <= 0.01 and idle.mean == pytest.approx(plain.mean, abs=0.01)
    )


def test_a_ban_on_what_only_idling_adds_to():
    rows = [(0, "bet", 1, 0.5, 1.3, 0), (0, "bet", 0, 0.5, 1.1, 0), (0, "pass", 1, 1, 3.3, 0), (0, "wait", 0, 1, 1, 1)]
    mdp = cvarlp.from_outcomes(rows, quantities=["fuel"], start=0, goal=1, sense="cost")
    solution = cvarlp.solve(mdp, 0.1, mean_at_most={"fuel": 0})
    assert solution.lower <= 3.3 <= solution.upper and solution.gap < 1e-3


def test_a_trap_that_the_policy_avoids_hides_no_mean(tmp_path):
    mdp = detour((0, "jump", 2, 1, 0, 0), (2, "struggle", 2, 1, 1, 0))
    assert cvarlp.evaluate(mdp, cvarlp.solve(mdp, 0.5).policy, 0.5).quantities["fuel"] == pytest.approx(2, rel=1e-3)
    plain, trapped = (cvarlp.solve(own, 0.5, mean_at_most={"fuel": 1}, tol=0.01) for own in (detour(), mdp))
    assert max(plain.lower, trapped.lower) <= min(plain.upper, trapped.upper)
    trapped.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


def test_an_idle_action_with_amounts_of_both_signs_counts_by_their_mean(tmp_path):
    waiting = [(0, "wait", 0, 0.5, 1e-14, 2), (0, "wait", 0, 0.5, 2e-14, -1)]
    plain, idle = (cvarlp.solve(mdp, 1, mean_at_most={"fuel": 1}, tol=0.01) for mdp in (detour(), detour(*waiting)))
    assert max(plain.lower, idle.lower) <= min(plain.upper, idle.upper)
    idle.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


def test_an_idle_action_under_a_limit_where_pairs_share_sums(tmp_path):
    """The checker leaves out the idle pair and its sum, but only while idling does not help to meet the limit."""
    costs = np.random.default_rng(0).uniform(1, 3, 40).round(3)
    rows = [(0, "drive", int(i % 4 > 0), 1 / 40, cost, 1) for i, cost in enumerate(costs)] + [(0, "walk", 1, 1, 7.7, 0)]
    plain, idle = (
        cvarlp.solve(
            cvarlp.from_outcomes(rows + more, quantities=["fuel"], start=0, goal=1, sense="cost"),
            0.9,
            mean_at_most={"fuel": 0.7},
            tol=0.05,
        )
        for more in ([], [(0, "wait", 0, 1, 1e-12, 0.125)])
    )
    assert max(plain.lower, idle.lower) <= min(plain.upper, idle.upper)
    idle.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")
    with np.load(tmp_path / "plan.npz") as saved:
        arrays = dict(saved)
    assert len(arrays["priced_0_curve_leaders"])
    arrays["amounts"][arrays["amounts"] == 0.125] = -0.125
    np.savez(tmp_path / "plan.npz", **arrays)
    assert not cvarlp.check(tmp_path / "plan.npz")
