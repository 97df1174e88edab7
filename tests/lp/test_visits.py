"""The LP on horizons and goals, and rows of the user's own, against brute force and exact play."""

import csv
import json
import warnings
from collections import Counter

import cvxpy
import highspy
import numpy as np
import pytest

import cvarlp
from cvarlp.lp import _modelling
from cvarlp.support._task import Stop
from tests.endless_truth import Flows, played, random_endless, random_rows
from tests.lp.outside import glpk, highs, scip
from tests.solution.test_saved import DATA
from tests.truth import cvar, dynamic_programming, policy_distribution, random_model, sign

ALPHA = 0.3
# From "a" one may wander to "b" and back for nothing. "c" is a free loop that costs 1 to enter, and "pit" a dead end.
WANDER = [("a", "walk", "b", 1, 0), ("b", "walk", "a", 1, 0), ("a", "pay", "end", 1, 3), ("a", "in", "c", 1, 1)]
WANDER += [("b", "bet", "end", 0.5, 1), ("b", "bet", "a", 0.5, 1), ("b", "jump", "pit", 1, 0)]
WANDER += [("c", "spin", "c", 1, 0), ("c", "pay", "end", 1, 9)]


def wander(**settings):
    return cvarlp.from_outcomes(WANDER, **{"start": "a", "goal": "end", "discount": 1, "sense": "cost"} | settings)


def with_a_row(mdp, path, counts, low, high, bins=60, **options):
    """The solution under a row over the variables that `counts`, and its visits by state and action."""
    with open(cvarlp.export_lp(mdp, path, ALPHA, bins, **options)) as stream:
        lines = list(csv.DictReader(stream))
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(path))
    columns = np.flatnonzero([bool(line["action"]) and counts(line) for line in lines])
    solver.addRow(100 * low, 100 * high, len(columns), columns, np.ones(len(columns)))
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    values, visits = dict(zip(solver.getLp().col_names_, solver.getSolution().col_value, strict=True)), Counter()
    for line in lines:
        visits[line["state"], line["action"]] += values[line["variable"]] / 100 * bool(line["action"])
    return values, +visits


def visits_of(mdp, policy):
    """Discounted visits by state and action, from stepping the policy's public methods forwards."""
    moves, visits, now = {}, Counter(), {(s, policy.initial_budget): p for s, p in mdp.start.items()}
    for s, a, *outcome in mdp.outcomes():
        moves.setdefault((s, a), []).append(outcome)
    for step in range(mdp.horizon or 10**4):
        after = Counter()
        for (s, z), mass in now.items():
            for a, share in policy.probabilities(s, z, step).items():
                visits[str(s), str(a)] += mass * share
                for t, p, r in moves[s, a]:
                    after[t, policy.next_budget(z, r)] += mdp.discount * mass * share * p
        if (now := after).total() < 1e-9:
            break
    return visits


@pytest.mark.parametrize("seed", range(8))
def test_outside_solvers_on_a_horizon(tmp_path, seed):
    mdp, weight = random_model(seed, acyclic=False, integers=True, horizon=3, discount=1), 0.4 * (seed % 4 == 2)
    best = sign(mdp) * dynamic_programming(mdp, ALPHA, weight)
    for solver, ending, options in (highs, "mps", {}), (glpk, "lp", {"writer": "write_sol"}), (scip, "mps", {}):
        for rounding in "upper", "lower":
            cvarlp.export_lp(mdp, tmp_path / f"m.{ending}", ALPHA, rounding=rounding, mean_weight=weight)
            assert -solver(tmp_path / f"m.{ending}", tmp_path / "m.sol", **options) == pytest.approx(best, abs=1e-6)
        policy = cvarlp.policy_from_lp(mdp, tmp_path / "m.sol", ALPHA, mean_weight=weight)
        assert cvar(policy_distribution(mdp, policy), ALPHA, weight) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("seed", [*range(5), *range(6, 12)])
def test_outside_solvers_on_a_goal(tmp_path, seed):
    signs = "prize" if seed % 4 > 1 else "costs"
    mdp = random_endless(seed, signs)
    best = Flows(random_rows(seed, signs), mdp.start, "end" if seed % 2 else None, -3).best(ALPHA, 0, range(-2, 40))
    for solver in highs, glpk, scip:
        for rounding in "upper", "lower":
            cvarlp.export_lp(mdp, tmp_path / "m.lp", ALPHA, rounding=rounding)
            assert solver(tmp_path / "m.lp", tmp_path / "m.sol") == pytest.approx(best, abs=1e-6)
        atoms, arrived = played(mdp, cvarlp.policy_from_lp(mdp, tmp_path / "m.sol", ALPHA))
        assert -cvar([(p, -cost) for p, cost in atoms], ALPHA) == pytest.approx(best, abs=1e-6)
        assert arrived == pytest.approx(1) or not seed % 2


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("alpha", "weight"), [(0.2, 0), (0.3, 0.4), (1, 0)])
def test_the_files_optima_are_the_fitted_bracket(tmp_path, seed, alpha, weight):
    settings = [{}, {"horizon": 3, "terminal_value": {0: 1.5}}][seed % 2]
    mdp, path = random_model(seed, acyclic=False, **settings), tmp_path / "m.mps"
    options = {"bins": 30, "mean_weight": weight, "budgets": "fitted" if seed < 4 else (-2, 6)}
    solution = cvarlp.solve(mdp, alpha, **options)
    ends = sorted(sign(mdp) * end for end in (solution.lower, solution.upper))
    for rounding, end in ("upper", ends[1]), ("lower", ends[0]):
        cvarlp.export_lp(mdp, path, alpha, rounding=rounding, **options)
        assert -highs(path, tmp_path / "m.sol") == pytest.approx(end, abs=1e-5)
    policy = cvarlp.policy_from_lp(mdp, tmp_path / "m.sol", alpha, **options)
    assert weight or policy.initial_budget == solution.policy.initial_budget or alpha == 1


@pytest.mark.parametrize("kind", ["paper", "fitted", "horizon", "goal"])
def test_a_policy_has_the_occupancies_of_its_solution(tmp_path, kind):
    mdp = wander() if kind == "goal" else cvarlp.gallery.maintenance()
    mdp = mdp.replace(horizon=6, discount=1) if kind == "horizon" else mdp
    grid = {"budgets": "fitted"} if kind == "fitted" else {}
    policy = cvarlp.solve(mdp, ALPHA, bins=60, **grid).policy
    action = "bet" if kind == "goal" else "service"
    cap = 0.37 * sum(count for (_, a), count in visits_of(mdp, policy).items() if a == action) or 0.7
    options = {"initial_budget": policy.initial_budget, **grid}
    values, visits = with_a_row(mdp, tmp_path / "m.mps", lambda line: line["action"] == action, cap, cap, **options)
    with pytest.warns(cvarlp.ModelWarning, match="not optimal"):
        capped = cvarlp.policy_from_lp(mdp, values, ALPHA, 60, **grid)
    own = visits_of(mdp, capped)
    assert all(own[pair] == pytest.approx(visits[pair], abs=1e-6) for pair in own | visits)
    assert sum(count for (_, a), count in own.items() if a == action) == pytest.approx(cap, abs=1e-6)
    assert any(0 < row.probability < 1 for row in capped.table())


def test_one_initial_budget(crater, tmp_path):
    table = cvarlp.export_lp(crater, tmp_path / "m.mps", ALPHA, 40, initial_budget=31)
    assert [line[:10] for line in table.read_text().split() if line.startswith("mu")] == ["mu_6,,30.0"]
    glpk(tmp_path / "m.mps", tmp_path / "numbered", "write_sol")
    highs(tmp_path / "m.mps", tmp_path / "named")
    assert cvarlp.policy_from_lp(crater, tmp_path / "named", ALPHA, 40).initial_budget == pytest.approx(30)
    assert cvarlp.policy_from_lp(crater, tmp_path / "numbered", ALPHA, 40, initial_budget=31).initial_budget > 29
    with pytest.raises(cvarlp.ModelError, match="initial_budget"):
        cvarlp.policy_from_lp(crater, tmp_path / "numbered", ALPHA, 40)
    with pytest.raises(cvarlp.ModelError, match="initial_budget must"):
        cvarlp.export_lp(crater, tmp_path / "m.mps", ALPHA, 40, initial_budget=np.nan)


def test_a_mixture_of_initial_budgets_is_flagged(tmp_path):
    mdp = wander()
    parts = [with_a_row(mdp, tmp_path / "m.mps", lambda _: True, 0, 99, initial_budget=z)[0] for z in (2, 3)]
    mixed = {name: 0.3 * parts[0].get(name, 0) + 0.7 * parts[1].get(name, 0) for name in parts[0] | parts[1]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert cvarlp.policy_from_lp(mdp, mixed, ALPHA, 60).initial_budget == 3
    assert "3 (70.00%), 2 (30.00%)" in str(caught[0].message) and "initial_budget=3 " in str(caught[0].message)


def test_a_loop_that_the_start_never_reaches_is_flagged(tmp_path):
    mdp = wander()
    values, _ = with_a_row(mdp, tmp_path / "m.mps", lambda line: line["action"] == "spin", 5, 99, initial_budget=3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        policy = cvarlp.policy_from_lp(mdp, values, ALPHA, 60)
    assert "5 of the solution's visits" in str(caught[0].message) and policy.action("c", 2.0) == "pay"
    lp = cvarlp.OccupancyLP(mdp, ALPHA)
    with pytest.raises(cvarlp.SolveError, match=r"never enters.*misses constraint 1"):
        lp.solve(constraints=[lp.visits("c") >= 5])
    with pytest.raises(cvarlp.SolveError, match="objective is unbounded"):
        lp.solve(cvxpy.Maximize(lp.visits("c")))


@pytest.mark.parametrize("writer", ["named", "numbered"])
def test_solutions_of_reduced_files(crater, tmp_path, writer):
    """The stored solutions are of a file from a release in which every file was reduced."""
    cvarlp.export_lp(crater, tmp_path / "m.mps", 0.05, 100, reduced=True)
    glpk(tmp_path / "m.mps", tmp_path / "m.sol", "write_sol" if writer == "numbered" else "print_sol")
    lower = cvarlp.solve(crater, 0.05, bins=100).lower
    for solution in tmp_path / "m.sol", DATA / f"reduced-{writer}.sol":
        assert cvarlp.evaluate(crater, cvarlp.policy_from_lp(crater, solution, 0.05, 100), 0.05).upper >= lower


@pytest.mark.parametrize("seed", range(4))
def test_constraints_under_a_horizon(seed):
    mdp = random_model(seed, acyclic=False, integers=True, horizon=3, discount=1, terminal_value={0: 2, 1: -1})
    lp, s, truth = cvarlp.OccupancyLP(mdp, ALPHA), sign(mdp), cvarlp.solve(mdp, ALPHA)
    assert lp.solve().cvar == pytest.approx(truth.lower, abs=1e-4)
    level, search = truth.lower - s * 0.2, cvarlp.maximize_mean if s > 0 else cvarlp.minimize_mean
    by_curves = search(mdp, ALPHA, level, tol=1e-4)
    for plan in search(mdp, ALPHA, level, 100), lp.solve(cvxpy.Maximize(s * lp.mean), [s * lp.cvar >= s * level]):
        judged = cvarlp.evaluate(mdp, plan.policy, ALPHA)
        assert (plan.mean, judged.mean) == pytest.approx((by_curves.mean, by_curves.mean), abs=2e-4)
        assert s * (judged.lower - level) >= -1e-6
    assert lp.mean.value == pytest.approx(plan.mean)


def test_constraints_on_a_goal_and_on_a_fitted_grid(crater):
    lp = cvarlp.OccupancyLP(wander(), ALPHA)
    plan = lp.solve(cvxpy.Minimize(lp.mean), [lp.visits("b", "bet") <= 1])
    assert plan.mean == pytest.approx(2.5) and visits_of(wander(), plan.policy)["b", "bet"] == pytest.approx(1)
    at_the_goal = cvarlp.OccupancyLP(wander(start="end"), ALPHA).solve()
    assert (at_the_goal.mean, at_the_goal.cvar) == pytest.approx((0, 0), abs=1e-9)
    with pytest.raises(cvarlp.ModelError, match="visits have no limit"):
        cvarlp.OccupancyLP(wander(goal=None), ALPHA)
    with pytest.raises(cvarlp.ModelError, match="loop that pays nothing"):
        cvarlp.minimize_mean(wander(), ALPHA, 3.2, 60)
    rows = [(0, "bet", 1, 0.5, 1), (0, "bet", 0, 0.5, 1), (0, "pay", 1, 1, 3)]
    mdp = cvarlp.from_outcomes(rows, start=0, goal=1, discount=1, sense="cost")
    assert cvarlp.minimize_mean(mdp, ALPHA, 3.4, 60).mean == pytest.approx(
        cvarlp.minimize_mean(mdp, ALPHA, 3.4).mean, abs=5e-3
    )
    fitted, papers = (cvarlp.maximize_mean(crater, 0.2, -11, 200, budgets=budgets) for budgets in ("fitted", None))
    assert fitted.mean > papers.mean and cvarlp.evaluate(crater, fitted.policy, 0.2).upper >= fitted.cvar >= -11


def test_a_search_that_is_stopped_hands_over_its_best_plan(crater, monkeypatch):
    run, calls = _modelling.run_cvxpy, []

    def only_once(*arguments, **options):
        if calls:
            raise Stop("the time limit ran out")
        calls.append(run(*arguments, **options))
        return calls[0]

    monkeypatch.setattr(_modelling, "run_cvxpy", only_once)
    lp = cvarlp.OccupancyLP(crater, 0.5, 60)
    with pytest.raises(cvarlp.SolveError, match="time limit") as caught:
        lp.solve(cvxpy.Maximize(lp.mean), [lp.visits(12) <= 0.03])
    assert caught.value.solution.mean == pytest.approx(lp.mean.value) and lp.visits(12).value <= 0.03 + 1e-8


def test_the_table_has_the_step(tmp_path):
    mdp = cvarlp.from_outcomes([((1, 2), "go", (1, 2), 1.0, -1.0)], start=(1, 2), horizon=2, discount=1)
    with open(cvarlp.export_lp(mdp, tmp_path / "m.lp", ALPHA, initial_budget=2)) as stream:
        lines = list(csv.DictReader(stream))
    found = [(line["variable"], line["budget"], line["step"]) for line in lines]
    assert found == [("x_0_0_2_0", "2.0", "0"), ("x_1_0_1_0", "1.0", "1"), ("mu_2", "2.0", "")]
    assert json.loads(lines[0]["state"].removeprefix("json:")) == [1, 2]


def test_a_public_goal_model(models, tmp_path):
    mdp = cvarlp.read(models / "checkers" / "csma.2-2.umb", goal="all_delivered", rewards="time")
    cvarlp.export_lp(mdp, tmp_path / "m.mps", 0.1)
    for solver in highs, scip:
        assert solver(tmp_path / "m.mps", tmp_path / "m.sol") == pytest.approx(76.956223, rel=1e-6)
    policy = cvarlp.policy_from_lp(mdp, tmp_path / "m.sol", 0.1)
    assert cvarlp.evaluate(mdp, policy, 0.1).upper == pytest.approx(76.956223, abs=1e-3)
