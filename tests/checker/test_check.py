import ast
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import cvarlp
from tests.solution.test_saved import DATA, edit_header, rewrite
from tests.truth import random_model

KINDS = [
    ({"acyclic": False}, {"tol": 1e-2}),
    ({"acyclic": False}, {"bins": 30}),
    ({"acyclic": False, "discount": 0}, {"bins": 30}),
    ({"acyclic": False, "discount": 0}, {}),
    ({"acyclic": False, "horizon": 3}, {}),
    ({"acyclic": False, "horizon": 4, "discount": 1, "integers": True}, {}),
    ({"discount": 1}, {}),
    ({"discount": 1, "integers": True}, {}),
]


@pytest.fixture(params=[{"tol": 1e-2}, {"bins": 200}], ids=["curves", "grid"])
def saved(request, crater, tmp_path):
    solution = cvarlp.solve(crater, 0.05, **request.param)
    solution.save(tmp_path / "plan.npz")
    return solution, tmp_path / "plan.npz"


@pytest.mark.parametrize("exact", [False, True])
def test_the_crater_passes(saved, exact):
    solution, path = saved
    result = cvarlp.check(path, exact=exact)
    assert result.passed and result.derived == pytest.approx((solution.lower, solution.upper), abs=1e-3)


@pytest.mark.parametrize(("model", "options"), KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_every_kind_of_solution_passes_exactly(tmp_path, seed, model, options):
    for alpha, weight in (0, 0), (0.1, 0), (1, 0), (0.3, 0.5):
        cvarlp.solve(random_model(seed, **model), alpha, mean_weight=weight, **options).save(tmp_path / "plan.npz")
        assert cvarlp.check(tmp_path / "plan.npz", exact=True) and cvarlp.check(tmp_path / "plan.npz"), alpha


@pytest.mark.parametrize(("end", "change"), [("lower", 1e-3), ("upper", -1e-3)])
def test_a_tightened_bound_fails(saved, end, change):
    rewrite(saved[1], lambda arrays: arrays.update({end: arrays[end] + change}))
    result = cvarlp.check(saved[1])
    assert not result and end in result.message


@pytest.mark.parametrize("state", [0, 15, 19])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_moved_curve_fails(saved, state, direction):
    solution, path = saved

    def move(arrays):
        if solution.method == "curve":
            side = "curve_lower" if direction > 0 else "curve_upper"
            rows = arrays[f"{side}_rows"]
            arrays[f"{side}_knots"][rows[state] : rows[state + 1], 1] += direction * 1.1 * solution.gap
        else:
            arrays["grid_lower"][state] += direction * 1.1 * solution.gap

    rewrite(path, move)
    assert not cvarlp.check(path)


@pytest.mark.parametrize(("side", "direction"), [("lower", -1), ("upper", 1)])
def test_a_curve_slid_inward_fails(crater, tmp_path, side, direction):
    solution, path = cvarlp.solve(crater, 0.05, tol=1e-2), tmp_path / "plan.npz"
    solution.save(path)

    def move(arrays):
        arrays[f"curve_{side}_knots"][slice(*arrays[f"curve_{side}_rows"][15:17]), 0] += direction * 1.1 * solution.gap

    rewrite(path, move)
    assert not cvarlp.check(path)


@pytest.mark.parametrize("change", ["slide", "unshift"])
def test_curves_of_format_2_out_of_place_fail(tmp_path, change):
    path = Path(shutil.copy(DATA / "curves-2.npz", tmp_path))
    solution = cvarlp.load(path)

    def move(arrays):
        if change == "slide":
            arrays["curve_knots"][slice(*arrays["curve_rows"][:2]), 0] += 1.1 * solution.gap
        else:
            arrays["curve_shift"] *= 0

    rewrite(path, move)
    assert not cvarlp.check(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda arrays: arrays.update(policy_action=np.minimum(arrays["policy_action"], 0)),
        lambda arrays: arrays.update(initial_budget=arrays["initial_budget"] + 3),
        lambda arrays: arrays.update(budget_range=np.array([0.0, 5.0])),
        edit_header(attained_by="mean"),
        edit_header(attained_by="sure"),
        edit_header(alpha=0.02),
    ],
)
def test_a_changed_policy_or_claim_fails(saved, change):
    rewrite(saved[1], change)
    assert not cvarlp.check(saved[1])


def test_the_checker_imports_no_solver():
    """But for the file that loads a solution, and the one that judges a constrained plan by `evaluate`'s code."""
    folder = Path(cvarlp.__file__).parent / "checker"
    files = [path for path in folder.glob("*.py") if path.name not in ("_check.py", "_constrained.py")]
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom) and "cvarlp" in node.module}
    shared = {f"cvarlp.support.{name}" for name in ("_jit", "_ragged", "_rounding", "_types")} | {"cvarlp.support"}
    assert {module for module in modules if not module.startswith("cvarlp.checker.")} == shared


def test_a_lower_curve_with_a_jump_fails(crater, tmp_path):
    path = tmp_path / "plan.npz"
    cvarlp.solve(crater, 0.05, tol=1e-2).save(path)

    def steepen(arrays):
        knots = arrays["curve_lower_knots"]
        knots[0, 0] = np.nextafter(knots[1, 0], -np.inf)

    rewrite(path, steepen)
    assert "steeper" in cvarlp.check(path).message


def test_a_lattice_that_is_a_number_fails(tmp_path):
    cvarlp.solve(cvarlp.gallery.inventory(horizon=2), 0.5).save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")
    rewrite(tmp_path / "plan.npz", edit_header(lattice=1000))
    assert not cvarlp.check(tmp_path / "plan.npz")


@pytest.mark.parametrize("exact", [False, True])
def test_an_honest_file_passes_beside_a_catastrophe(tmp_path, exact):
    """The answer is the sure return of -0.3, while the other state's is ten million times that."""
    rows = [
        ("home", "stay", "end", 0.55, -0.3),
        ("home", "stay", "end", 0.45, 3),
        ("home", "sail", "sea", 1, 4.6),
        ("sea", "land", "end", 0.999999, 3.9),
        ("sea", "land", "end", 1e-6, -1e6),
        ("sea", "turn", "home", 0.3999996, -4.8),
        ("sea", "turn", "sea", 0.5999994, -3.6),
        ("sea", "turn", "sea", 1e-6, -1e6),
    ]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.9, start="home"), 0.05).save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz", exact=exact)


@pytest.mark.parametrize("exact", [False, True])
def test_an_honest_worst_case_passes_where_large_rewards_cancel(tmp_path, exact):
    rows = [("s", "safe", "end", 1, 1), ("s", "lend", "owed", 0.5, -700001.5), ("s", "lend", "end", 0.5, 50)]
    rows += [("owed", "collect", "end", 1, 1e6)]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.7, start="s"), 0).save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz", exact=exact)


def test_a_huge_penalty_that_plays_no_part_needs_no_fractions(tmp_path, monkeypatch):
    rows = [("s", "go", "s", 0.5, -1), ("s", "go", "s", 0.5, -3.3), ("s", "jump", "s", 1, -1e12)]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.8, start="s"), 0.2).save(tmp_path / "plan.npz")
    monkeypatch.setattr("cvarlp.checker._curve_residuals.exact_greatest", None)
    assert cvarlp.check(tmp_path / "plan.npz")


def test_curves_that_were_never_refined_need_no_fractions(tmp_path, monkeypatch):
    """The first curves have no error at all, and their flat tails equal their backups."""
    rows = [(s, a, (s + 1) % 9, 1, -1.1 - a) for s in range(9) for a in range(2)]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.9, start=0), 0.2).save(tmp_path / "plan.npz")
    assert not np.load(tmp_path / "plan.npz")["curve_error"].any()
    monkeypatch.setattr("cvarlp.checker._curve_residuals.exact_greatest", None)
    assert cvarlp.check(tmp_path / "plan.npz")


def test_a_gain_that_only_shows_beyond_a_huge_penalty_fails(tmp_path):
    """The trap's upper curve is raised, which only matters to the state before it at budgets over 1e12."""
    rows = [("s", "go", "end", 0.5, -1), ("s", "go", "end", 0.5, -3.3), ("s", "jump", "trap", 1, -1e12)]
    rows += [("trap", "leave", "end", 1, -1)]
    mdp = cvarlp.from_outcomes(rows, discount=0.8, start="s")
    cvarlp.solve(mdp, 0.2).save(tmp_path / "plan.npz")

    def lift(arrays):
        arrays["curve_upper_knots"][slice(*arrays["curve_upper_rows"][mdp.states.index("trap") :][:2]), 1] += 1e-5

    rewrite(tmp_path / "plan.npz", lift)
    assert "curve values" in cvarlp.check(tmp_path / "plan.npz").message


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """Many actions, most of which the check skips, with sums that they share."""
    path = tmp_path_factory.mktemp("shop") / "plan.npz"
    demand = np.random.default_rng(0).dirichlet(np.ones(14))
    rows = [
        (held, order, max(held + order - wanted, 0), chance, math.pi * min(held + order, wanted) - 1.7 * order)
        for held in range(20)
        for order in range(20 - held)
        for wanted, chance in enumerate(demand)
    ]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.7, start=0), 0.1, tol=0.01).save(path)
    assert cvarlp.check(path)
    return dict(np.load(path))


@pytest.mark.parametrize(("side", "direction"), [("lower", 1), ("upper", -1)])
def test_one_knot_that_crosses_the_other_side_fails(shop, tmp_path, side, direction):
    other, rng = "upper" if side == "lower" else "lower", np.random.default_rng(1)
    for state in rng.integers(20, size=12):
        knots = shop[f"curve_{side}_knots"].copy()
        k = rng.integers(*shop[f"curve_{side}_rows"][state : state + 2])
        x, y = shop[f"curve_{other}_knots"][slice(*shop[f"curve_{other}_rows"][state : state + 2])].T
        knots[k, 1] = np.interp(knots[k, 0], x, y) + min(knots[k, 0] - x[0], 0) + direction * 1e-4
        np.savez(tmp_path / "plan.npz", **(shop | {f"curve_{side}_knots": knots}))
        assert not cvarlp.check(tmp_path / "plan.npz")


def test_an_action_that_is_only_better_in_the_tail_is_not_skipped(tmp_path):
    """The edit leaves the best mean and the best sure return as they were, so only the curves can show it."""
    rows = [("s", "bold", "end", 0.5, 0), ("s", "bold", "end", 0.5, 100), ("s", "safe", "end", 1, 1.5)]
    rows += [("s", "odd", "end", 0.01, -7), ("s", "odd", "end", 0.99, 0.25)]
    cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.9, start="s"), 0.5).save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")
    rewrite(tmp_path / "plan.npz", lambda a: a.update(reward=np.where(a["reward"] == 0.25, 20, a["reward"])))
    assert "curve values" in cvarlp.check(tmp_path / "plan.npz").message


@pytest.mark.parametrize("change", [0, 1e-3, -1e-3])
def test_each_of_many_layers_is_checked(tmp_path, change, monkeypatch):
    """Costs in cents make tens of thousands of layers, and the pass over them is paused many times."""
    rows = [("up", "run", "up", 0.99, 1.71), ("up", "run", "end", 0.01, 3)]
    mdp = cvarlp.from_outcomes(rows, discount=1, start="up", goal="end", sense="cost")
    cvarlp.solve(mdp, 0.05).save(tmp_path / "plan.npz")
    monkeypatch.setattr("cvarlp.checker._layers._BATCH", 1000)

    def move(arrays):
        arrays["layer_values"][20_000] += change

    rewrite(tmp_path / "plan.npz", move)
    assert cvarlp.check(tmp_path / "plan.npz").passed == (change == 0)


@pytest.mark.parametrize("discount", [1 - 1e-6, 1 - 1e-9])
def test_a_floor_on_short_episodes_passes_at_a_discount_near_1(discount, tmp_path):
    rows = [(0, "bet", 1, 0.9, 3.1), (0, "bet", 1, 0.1, -6.3), (0, "pass", 1, 1, 0.7)]
    rows += [(1, "go", 0, 0.3, 1.3), (1, "go", "end", 0.7, -0.4)]
    cvarlp.maximize_mean(cvarlp.from_outcomes(rows, discount=discount, start=0), 0.2, -1).save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("alpha", [0.3, 1])
def test_a_policy_that_only_idles_fails_however_little_it_loses(alpha, exact, tmp_path):
    rows = [(0, "go", 0, 0.5, -1.3), (0, "go", "end", 0.5, -2.1), (0, "wait", 0, 1, -1e-300)]
    mdp = cvarlp.from_outcomes(rows, discount=1, start=0, goal="end")
    cvarlp.solve(mdp, alpha, tol=0.1).save(tmp_path / "plan.npz")

    def wait(arrays):
        arrays["policy_action"][: arrays["policy_rows"][1]] = mdp.actions.index("wait")

    assert cvarlp.check(tmp_path / "plan.npz", exact=exact)
    rewrite(tmp_path / "plan.npz", wait)
    assert not cvarlp.check(tmp_path / "plan.npz", exact=exact)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("alpha", [0.3, 1])
def test_a_model_in_which_only_idling_costs_anything(alpha, exact, tmp_path):
    rows = [(0, "go", 0, 0.5, 0), (0, "go", "end", 0.5, 0), (0, "wait", 0, 1, 1)]
    solution = cvarlp.solve(cvarlp.from_outcomes(rows, start=0, goal="end", sense="cost"), alpha)
    solution.save(tmp_path / "plan.npz")
    assert -1e-9 < solution.lower <= 0 <= solution.upper < 1e-9 and cvarlp.check(tmp_path / "plan.npz", exact=exact)
