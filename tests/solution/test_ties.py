"""Among policies with the same CVaR, the one with the better mean."""

import math

import pytest

import cvarlp

# A leads to a gamble that a careful policy declines, and so to a sure 0. B pays 0 or 20.
DECLINED = [("s", "A", "x", 1, 0), ("s", "B", "end", 0.5, 0), ("s", "B", "end", 0.5, 20), ("x", "safe", "end", 1, 0)]
DECLINED += [("x", "gamble", "end", 0.5, 100), ("x", "gamble", "end", 0.5, -10)]
LOOP = [("s", "wait", "s", 0.5, -1), ("s", "wait", "x", 0.5, -math.e)]
WHOLE_LOOP = [("s", "wait", "s", 0.5, -1), ("s", "wait", "x", 0.5, -2)]
FREE_LOOP = [("x", "stall", "y", 1, 0), ("y", "back", "x", 0.5, 0), ("y", "back", "end", 0.5, -1)]
RISK = [("start", "go", "s", 0.98, 0), ("start", "go", "end", 0.02, -5)]  # Then no return is sure to be 0.
FAR = [(("far", i), "on", ("far", i + 1), 1, -1) for i in range(31_000)]


@pytest.mark.parametrize("more", [[], LOOP, WHOLE_LOOP, WHOLE_LOOP + FREE_LOOP])
@pytest.mark.parametrize(("before", "start", "mean"), [([], "s", 10), (RISK, "start", 9.7)])
def test_no_credit_for_a_gamble_that_will_be_declined(more, before, start, mean, tmp_path):
    solution = cvarlp.solve(cvarlp.from_outcomes(DECLINED + more + before, start=start, discount=1), 0.1)
    solution.save(tmp_path / "plan.npz")
    assert solution.mean == pytest.approx(mean) and cvarlp.check(tmp_path / "plan.npz")


@pytest.mark.parametrize("options", [{}, {"bins": 120, "budgets": (-110, 10)}])
def test_ties_in_a_large_model(options):
    wide = [(("far", i), "on", "end", 1, -1) for i in range(31_000)]
    mdp = cvarlp.from_outcomes(DECLINED + RISK + (wide if options else FAR), start="start", discount=1)
    assert cvarlp.solve(mdp, 0.1, **options).mean == pytest.approx(9.7)


@pytest.mark.parametrize("settings", [{"discount": 1}, {"discount": 0.9}, {"goal": "end", "sense": "cost"}])
def test_tied_initial_budgets(settings, tmp_path):
    paid = (lambda reward: 100 - reward) if "sense" in settings else float
    bet = [("s", "bet", "end", chance, paid(reward)) for chance, reward in ((0.05, -10), (0.05, 10), (0.9, 100))]
    mdp = cvarlp.from_outcomes([("s", "sure", "end", 1, paid(0)), *bet], start="s", **settings)
    solution = cvarlp.solve(mdp, 0.1)
    assert solution.mean == pytest.approx(paid(90)) == cvarlp.solve(mdp, [0.05, 0.1]).at(0.1).mean
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz") and solution.lower <= paid(0) <= solution.upper


@pytest.mark.parametrize("options", [{}, {"bins": 110, "budgets": (-100, 10)}])
def test_the_better_mean_may_have_the_lower_quantile(options, tmp_path):
    rows = [("s", "flat", "end", 0.05, -10), ("s", "flat", "end", 0.95, 10)]
    rows += [("s", "bet", "end", chance, reward) for chance, reward in ((0.05, -1), (0.1, 1), (0.85, 100))]
    solution = cvarlp.solve(cvarlp.from_outcomes(rows, start="s", discount=1), 0.1, **options)
    solution.save(tmp_path / "plan.npz")
    assert solution.mean == pytest.approx(85.05) == cvarlp.load(tmp_path / "plan.npz").mean
    assert cvarlp.check(tmp_path / "plan.npz") and solution.lower <= 0 <= solution.upper
