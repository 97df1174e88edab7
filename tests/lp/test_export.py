import csv
import gzip

import pytest

import cvarlp
from tests.lp.outside import glpk, highs, scip
from tests.truth import cvar, policy_distribution, random_model, sign, span


@pytest.fixture(params=["crater", "machine", "awkward"])
def mdp(request):
    if request.param == "machine":
        return cvarlp.read(request.getfixturevalue("models") / "machine.csv", discount=0.9, start=1)
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("rounding", ["lower", "upper"])
@pytest.mark.parametrize(("ending", "reduced"), [(".mps", False), (".lp", False), (".mps", True)])
@pytest.mark.parametrize("solver", [highs, scip, glpk])
def test_outside_solvers_find_the_bound(mdp, tmp_path, solver, ending, reduced, rounding):
    path, expected = tmp_path / f"model{ending}", cvarlp.solve(mdp, 0.05, bins=200)
    cvarlp.export_lp(mdp, path, alpha=0.05, bins=200, rounding=rounding, reduced=reduced)
    assert abs(solver(path, tmp_path / "solution") + getattr(expected, rounding)) <= 1e-6 * span(mdp)
    if rounding == "lower" and ending == ".mps":
        policy = cvarlp.policy_from_lp(mdp, tmp_path / "solution", 0.05, 200)
        assert cvarlp.evaluate(mdp, policy, 0.05).upper >= expected.lower - 1e-6 * span(mdp)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("alpha", "weight"), [(0.2, 0), (0.3, 0.4), (1, 0), (0.5, 1)])
def test_costs_start_distributions_and_mean_weights(tmp_path, seed, alpha, weight):
    mdp, path = random_model(seed), tmp_path / "model.lp"
    solution = cvarlp.solve(mdp, alpha, bins=80, mean_weight=weight)
    ends = sorted(sign(mdp) * end for end in (solution.lower, solution.upper))
    for rounding, end in ("upper", ends[1]), ("lower", ends[0]):
        cvarlp.export_lp(mdp, path, alpha, 80, rounding=rounding, mean_weight=weight, reduced=seed % 2)
        assert -highs(path, tmp_path / "solution") == pytest.approx(end, abs=1e-6 * span(mdp))
    policy = cvarlp.policy_from_lp(mdp, tmp_path / "solution", alpha, 80, mean_weight=weight)
    assert cvar(policy_distribution(mdp, policy), alpha, weight) >= ends[0] - 1e-6


def test_gzip_and_the_table_of_names(awkward, tmp_path):
    cvarlp.export_lp(awkward, tmp_path / "a.mps", 0.1, 20)
    names = cvarlp.export_lp(awkward, tmp_path / "a.mps.gz", 0.1, 20)
    text = gzip.decompress((tmp_path / "a.mps.gz").read_bytes()).decode("ascii")
    assert text == (tmp_path / "a.mps").read_text()
    with open(names, encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert {row["variable"] for row in rows} == {word for word in text.split() if word.startswith(("x_", "mu_"))}
    assert rows[0] | {"budget": 0} == {"variable": "x_0_0_0", "state": '\'=cmd|"x" y', "budget": 0, "action": "'@go on"}
    assert float(rows[0]["budget"]) == pytest.approx(-10)


def test_refusals(crater, tmp_path):
    for name, alpha, words in ("a.txt", 0.1, "end it in"), ("a.lp", 0, "above 0"), ("no/a.lp", 0.1, "folder"):
        with pytest.raises(cvarlp.ModelError, match=words):
            cvarlp.export_lp(crater, tmp_path / name, alpha, 20)
    assert not list(tmp_path.iterdir())
    for values, words in ({"y": 1}, "no variable 'y'"), ({"mu_3": 100}, "misses flow_15_3"):
        with pytest.raises(cvarlp.ModelError, match=words):
            cvarlp.policy_from_lp(crater, values, 0.1, 20)
