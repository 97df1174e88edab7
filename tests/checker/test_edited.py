"""Change each array of a saved file in turn: either the check fails, or all that the loaded solution says is true."""

import os
import shutil

import numpy as np
import pytest

import cvarlp
from cvarlp.solution._archive import read_archive
from tests.endless_truth import played
from tests.solution.test_saved import DATA, rewrite
from tests.truth import brute_force, cvar, policy_distribution, random_model, sign

TRIES = int(os.environ.get("CVARLP_EDITS", "3"))
MODEL = {"state", "action", "successor", "probability", "reward", "start", "goal", "terminal_value"}
LOOPS = [
    (0, "free", 1, 1.0, 0),
    (0, "safe", "end", 1.0, 5),
    (1, "free", 0, 1.0, 0),
    (1, "bold", "end", 0.75, 1),
    (1, "bold", 0, 0.25, 3),
    (1, "rash", "end", 0.9, 0),
    (1, "rash", "pit", 0.1, 0),
]


def endless(odd):
    rows = [(*row[:4], row[4] + odd * (row[1] == "safe")) for row in LOOPS]
    return cvarlp.from_outcomes(rows, discount=1, start=0, sense="cost", goal="end")


KINDS = {
    "curves": lambda: cvarlp.solve(random_model(2), 0.3),
    "mean": lambda: cvarlp.solve(random_model(2), [1, 0.3]),
    "sure": lambda: cvarlp.solve(random_model(3), [0, 0.3]),
    "grid": lambda: cvarlp.solve(random_model(2), 0.3, bins=40),
    "grid mean": lambda: cvarlp.solve(random_model(2), 1, bins=40),
    "horizon": lambda: cvarlp.solve(random_model(5, acyclic=False, horizon=2, discount=1, integers=True), 0.3),
    "layers": lambda: cvarlp.solve(endless(0), 0.3),
    "endless": lambda: cvarlp.solve(endless(2**-0.5), 0.3),
    "endless sure": lambda: cvarlp.solve(endless(0), 0),
}


def edits(array, rng):
    """All of it or one entry, moved a little or a lot."""
    if array.dtype.kind != "f":
        changes = [lambda a: a + 1, lambda a: a - 1, lambda a: 0 * a]
    else:
        changes = [lambda a, by=by: a + by for by in (1.0, -1.0, 0.01, -0.01, 2.0**70, -(2.0**70))]
        changes += [lambda a: 2 * a, lambda a: a / 2, np.zeros_like]
    for change in changes if array.size <= 2 else rng.permutation(changes)[:TRIES]:
        yield change(array)
        if array.size > 1:
            yield np.where(np.arange(array.size).reshape(array.shape) == rng.integers(array.size), change(array), array)


def says_only_what_is_true(solution, optimum):
    for alpha in solution.alpha, 0, 0.1, 0.6, 1:
        mdp, claim = solution.mdp, solution.at(alpha)
        assert claim.lower <= optimum(alpha)[1] and optimum(alpha)[0] <= claim.upper, alpha
        if mdp.goal:
            atoms, arriving = played(mdp, claim.policy, 1 / 1024, most=60 * 1024)
            reached = -cvar([(p, -total) for p, total in atoms], alpha)
            assert arriving > 1 - 1e-6 and reached <= claim.upper + 2e-3, alpha
        else:
            assert claim.lower <= sign(mdp) * cvar(policy_distribution(mdp, claim.policy), alpha) <= claim.upper, alpha


@pytest.mark.parametrize("kind", KINDS)
def test_no_edit_makes_a_checked_file_say_what_is_false(kind, tmp_path):
    solution, rng, path, known = KINDS[kind](), np.random.default_rng(0), tmp_path / "plan.npz", {}
    solution.save(path)
    arrays, refused = dict(np.load(path)), 0

    def optimum(mdp, alpha):
        if (mdp, alpha) not in known:
            again = cvarlp.solve(mdp, alpha) if mdp.goal else None
            known[mdp, alpha] = (again.lower, again.upper) if again else (brute_force(mdp, alpha),) * 2
        return known[mdp, alpha]

    # Brute force needs the model to stay free of loops.
    for name in sorted(set(arrays) - {"header"} - {"layers": set(), "curves": {"state", "successor"}}.get(kind, MODEL)):
        for edited in edits(arrays[name], rng):
            if np.array_equal(edited, arrays[name]):
                continue
            np.savez(path, **(arrays | {name: edited}))
            try:
                loaded = cvarlp.load(path) if cvarlp.check(path) else None
            except (cvarlp.ModelError, cvarlp.ModelWarning):
                loaded = None
            refused += loaded is None
            if loaded:
                says_only_what_is_true(loaded, lambda alpha: optimum(loaded.mdp, alpha))  # noqa: B023
    assert refused > 50


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("name", ["curve_error", "mean_error", "sure_error"])
def test_the_offsets_of_an_older_file_are_checked(tmp_path, name, exact):
    path = shutil.copy(DATA / "curves-2.npz", tmp_path)
    rewrite(path, lambda arrays: arrays.update({name: arrays[name] + 1}))
    assert "further off" in cvarlp.check(path, exact=exact).message


def test_numbers_so_large_that_floats_hide_the_residual(tmp_path):
    rows = [("s", "go", "s", 0.5, -1), ("s", "go", "s", 0.5, -3)]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.5, start="s"), 0.5).save(tmp_path / "plan.npz")
    edited = {"curve_upper_knots": np.array([[0.0, -(2.0**70)]]), "curve_upper_rows": np.arange(2)}
    rewrite(tmp_path / "plan.npz", lambda arrays: arrays.update(edited, upper=arrays["lower"] - 1))
    assert not cvarlp.check(tmp_path / "plan.npz")


def test_a_policy_that_dithers_on_a_free_loop_fails(tmp_path):
    solution = cvarlp.solve(endless(0), 0.3)
    solution.save(tmp_path / "plan.npz")
    free = solution.mdp.actions.index("free")
    rewrite(tmp_path / "plan.npz", lambda a: a.update(policy_action=np.where(a["policy_action"] < 0, -1, free)))
    assert "never arrives" in cvarlp.check(tmp_path / "plan.npz").message


@pytest.mark.parametrize("exact", [False, True])
def test_errors_that_outrun_the_clock_support_no_finite_bound(tmp_path, exact):
    """A lower curve is lifted by far more than the clock falls in a step, and the file owns up to that error."""
    rows = [("s", "go", "s", 0.5, -1), ("s", "go", "end", 0.5, -(2**0.5))]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=1, start="s", goal="end"), 0.3).save(tmp_path / "plan.npz")

    def lift(arrays):
        arrays["curve_lower_knots"][: arrays["curve_lower_rows"][1], 1] += 100
        arrays["curve_error"][0] = -100

    rewrite(tmp_path / "plan.npz", lift)
    assert "lower bound" in cvarlp.check(tmp_path / "plan.npz", exact=exact).message
    rewrite(tmp_path / "plan.npz", lambda arrays: arrays.update(lower=np.array(-np.inf)))
    assert cvarlp.check(tmp_path / "plan.npz", exact=exact)


def test_numbers_of_low_precision_are_not_worked_on_as_such(tmp_path):
    rows = [("s", "go", "t", 0.5, 1), ("s", "go", "end", 0.5, 1), ("t", "go", "s", 1, 1), ("s", "pay", "end", 1, 300)]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=1, start="s", sense="cost"), 0).save(tmp_path / "plan.npz")
    rewrite(tmp_path / "plan.npz", lambda arrays: arrays.update(mean_upper=np.zeros_like(arrays["mean_upper"], "f2")))
    assert read_archive(tmp_path / "plan.npz", 1e9).arrays["mean_upper"].dtype == float


def test_a_clock_on_a_core_with_no_loops_is_refused(tmp_path):
    rows = [row for row in LOOPS if row[:3] != (1, "bold", 0)] + [(1, "bold", "end", 0.25, 3)]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=1, start=0, sense="cost", goal="end"), 0.3).save(
        tmp_path / "p.npz"
    )
    rewrite(tmp_path / "p.npz", lambda arrays: arrays.update(clock_height=0 * arrays["mean_upper"][0]))
    with pytest.raises(cvarlp.ModelError, match="a clock"):
        cvarlp.check(tmp_path / "p.npz")
