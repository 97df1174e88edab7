"""Rewards in other units give the same answers in those units."""

import re
import warnings

import cvxpy
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import cvarlp
from tests.lp.outside import glpk, highs, scip
from tests.truth import random_model, sign, span

BINS = 40


def scaled(mdp, factor):
    rows = [(*row[:4], factor * row[4]) for row in mdp.outcomes()]
    return cvarlp.from_outcomes(rows, discount=mdp.discount, start=mdp.start, sense=mdp.sense)


def export(mdp, path, *arguments):
    """The factor on the optimum, on which the file and the warning must agree."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cvarlp.export_lp(mdp, path, *arguments)
    told, written = (
        re.findall(r"scaled by (\S+?)[:;]", text) for text in (str([w.message for w in caught]), path.read_text())
    )
    assert told == written
    return float(told[0]) if told else 1.0


def grid_answers(mdp, alpha, path):
    """Those that are exact on their grid."""
    found = {}
    for name, options in {"vi": {}, "pi": {}, "lp": {}, "clarabel": {"method": "lp", "solver": "CLARABEL"}}.items():
        solution = cvarlp.solve(mdp, alpha, bins=BINS, **({"method": name} | options))
        found |= {f"{name} lower": solution.lower, f"{name} upper": solution.upper}
    found["weighted"] = cvarlp.solve(mdp, alpha, bins=BINS, mean_weight=0.4).lower
    found["augmented"] = cvarlp.augment(mdp, BINS).solve().values.mean()
    found["simulated"] = cvarlp.simulate(mdp, cvarlp.solve(mdp, alpha, bins=BINS).policy, 200, seed=0).cvar(alpha).value
    found["frontier"] = cvarlp.frontier(mdp, alpha, [0.5], bins=BINS)[0].mean
    factor = export(mdp, path, alpha, BINS)
    found["exported"] = highs(path, path.with_suffix(".sol")) / factor
    cvarlp.policy_from_lp(mdp, path.with_suffix(".sol"), alpha, BINS)

    lp, s = cvarlp.OccupancyLP(mdp, alpha, BINS), sign(mdp)
    found["safest"] = lp.solve().cvar
    level = found["safest"] - s * 0.02 * span(mdp)
    found["search"] = (cvarlp.maximize_mean if s > 0 else cvarlp.minimize_mean)(mdp, alpha, level, BINS).mean
    found["cvxpy"] = lp.solve(cvxpy.Maximize(s * lp.mean), [s * lp.cvar >= s * level]).mean
    return found


def brackets(mdp, alpha):
    solution = cvarlp.solve(mdp, alpha)
    judged = cvarlp.evaluate(mdp, {s: mdp.actions_at(s)[0] for s in mdp.states if mdp.actions_at(s)}, alpha)
    found = solution, solution.at(0), solution.at(1), cvarlp.solve(mdp, alpha, mean_weight=0.4), judged
    found += (cvarlp.solve(mdp.replace(horizon=4, discount=1), alpha),)
    return np.array([(each.lower, each.upper) for each in found])


@settings(max_examples=6)
@given(st.integers(0, 1000), st.floats(-6, 6), st.sampled_from([0.05, 0.3]))
@example(2, -6, 0.05)
@example(5, 6, 0.05)
def test_every_answer_scales(tmp_path_factory, seed, power, alpha):
    mdp, factor, path = random_model(seed, acyclic=False), 10**power, tmp_path_factory.mktemp("units") / "m.mps"
    other = scaled(mdp, factor)
    found = {name: value / factor for name, value in grid_answers(other, alpha, path).items()}
    assert found == pytest.approx(grid_answers(mdp, alpha, path), abs=1e-6 * span(mdp))
    ours, theirs = brackets(mdp, alpha), brackets(other, alpha) / factor
    assert (np.maximum(ours, theirs)[:, 0] <= np.minimum(ours, theirs)[:, 1]).all()
    assert np.abs(ours - theirs).max() <= 2e-4 * span(mdp)


@pytest.mark.parametrize(("solver", "ending"), [(highs, ".mps"), (glpk, ".lp"), (scip, ".mps")])
@pytest.mark.parametrize(("unit", "kept"), [(1e-6, False), (1e-3, True), (1e-2, True), (1e9, True), (1e20, False)])
def test_outside_solvers_in_other_units(crater, tmp_path, solver, ending, unit, kept):
    mdp, path = scaled(crater, unit), tmp_path / f"m{ending}"
    factor, bound = export(mdp, path, 0.05, 200), cvarlp.solve(crater, 0.05, bins=200).lower
    assert (factor == 1) == kept
    assert -solver(path, tmp_path / "m.sol") / factor / unit == pytest.approx(bound, rel=1e-6)
    policy = cvarlp.policy_from_lp(mdp, tmp_path / "m.sol", 0.05, 200)
    assert cvarlp.evaluate(mdp, policy, 0.05).upper / unit >= bound - 1e-6


def test_a_solution_with_the_usual_mass_serves_in_any_units(crater, tmp_path):
    cvarlp.export_lp(crater, tmp_path / "m.mps", 0.05, BINS)
    highs(tmp_path / "m.mps", tmp_path / "m.sol")
    small, usual = (cvarlp.policy_from_lp(m, tmp_path / "m.sol", 0.05, BINS) for m in (scaled(crater, 1e-3), crater))
    assert small.initial_budget == pytest.approx(1e-3 * usual.initial_budget)


@pytest.mark.parametrize("solver", ["HIGHS", "SCIPY", "CLARABEL"])
def test_a_users_own_objective_and_constraints(crater, solver):
    def answers(unit):
        lp = cvarlp.OccupancyLP(scaled(crater, unit), 0.5, BINS)
        caps = [unit * lp.visits(12) <= unit * 0.03, cvxpy.hstack([lp.cvar, lp.visits(15)]) >= [-30 * unit, 0.1]]
        plan = lp.solve(cvxpy.Maximize(lp.mean), caps, solver=solver)
        return plan.mean / unit, lp.visits(12).value, float(caps[0].dual_value), lp.mean.value / unit

    usual = answers(1.0)
    assert usual[1] == pytest.approx(0.03) and usual[2] > 1
    assert answers(1e-9) == pytest.approx(usual, rel=1e-5) and answers(1e9) == pytest.approx(usual, rel=1e-5)
