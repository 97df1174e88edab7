import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import cvarlp
from tests.truth import random_model

DATA = Path(__file__).parents[1] / "data"


def rewrite(path, change):
    with np.load(path) as saved:
        arrays = dict(saved)
    change(arrays)
    np.savez(path, **arrays)


def edit_header(**entries):
    def change(arrays):
        text = json.dumps(json.loads(arrays["header"].tobytes()) | entries)
        arrays["header"] = np.frombuffer(text.encode(), np.uint8)

    return change


@pytest.fixture
def saved(crater, tmp_path):
    cvarlp.solve(crater, 0.05, tol=1e-2).save(tmp_path / "plan.npz")
    return tmp_path / "plan.npz"


@pytest.mark.parametrize("options", [{}, {"bins": 50}, {"method": "pi", "bins": 50}, {"method": "lp", "bins": 50}])
@pytest.mark.parametrize(("alpha", "weight"), [(0, 0), (0.1, 0), (1, 0), (0.3, 0.5)])
def test_a_loaded_solution_is_the_saved_one(awkward, tmp_path, options, alpha, weight):
    before = cvarlp.solve(awkward, alpha, mean_weight=weight, **options)
    before.save(tmp_path / "plan")
    loaded = cvarlp.load(tmp_path / "plan")
    for after in loaded, pickle.loads(pickle.dumps(before)):
        assert after.mdp == awkward and repr(after) == repr(before)
        for old, new in [(before, after)] + ([] if weight else [(before.at(0.4), after.at(0.4))]):
            assert (new.lower, new.upper, new.policy.table()) == (old.lower, old.upper, old.policy.table())
            assert new.policy.initial_budget == old.policy.initial_budget
            assert all(new.policy.next_budget(z, 0.3) == old.policy.next_budget(z, 0.3) for z in (-99.0, 0.7, 99.0))


@pytest.mark.parametrize("name", ["curves-1", "grid-1", "horizon-1", "curves-2", "curves-3"])
def test_files_of_every_format_open(name):
    expected = json.loads((DATA / "solutions.json").read_text())[name]
    solution = cvarlp.load(DATA / f"{name}.npz")
    policy, budget, actions = solution.policy, solution.policy.initial_budget, []
    for step, (state, cost) in enumerate([("new", 0), ("used", 1), ("worn", 60), ("failing", 3)]):
        actions.append(policy.action(state, budget, step))
        budget = policy.next_budget(budget, cost)
    assert [solution.lower, solution.upper, budget, actions] == expected
    assert solution.at(0.5).upper < solution.upper and cvarlp.check(DATA / f"{name}.npz", exact=True)


@pytest.mark.parametrize("name", ["curves-1", "grid-1", "horizon-1", "curves-2", "curves-3"])
@pytest.mark.parametrize("alpha", [None, 0, 0.5, 1])
def test_an_older_file_saves_again_in_the_latest_format(name, alpha, tmp_path):
    old = cvarlp.load(DATA / f"{name}.npz")
    old = old if alpha is None else old.at(alpha)
    old.save(tmp_path / "plan.npz")
    new = cvarlp.load(tmp_path / "plan.npz")
    assert (new.lower, new.upper, new.policy.table()) == (old.lower, old.upper, old.policy.table())
    assert cvarlp.check(tmp_path / "plan.npz", exact=True)


@pytest.mark.parametrize("name", ["ends-4", "fitted-5", "limited-6", "plan-6", "steps-6", "target-7", "counts-8"])
def test_a_file_saves_again_as_it_was_and_in_its_own_version(name, tmp_path):
    cvarlp.load(DATA / f"{name}.npz").save(tmp_path / "plan.npz")
    with np.load(DATA / f"{name}.npz") as old, np.load(tmp_path / "plan.npz") as new:
        assert json.loads(new["header"].tobytes()) == json.loads(old["header"].tobytes())
        assert set(new) == set(old) and all(np.array_equal(new[key], old[key]) for key in set(old) - {"header"})


@pytest.mark.parametrize("name", ["table-1.csv", "table-1.json"])
def test_model_tables_of_every_format_open(name, awkward):
    start = dict(zip(awkward.states, [0.25, 0.75], strict=False))
    assert cvarlp.read(DATA / name) == awkward.replace(start=start, sense="cost", horizon=7)


@pytest.mark.parametrize("name", ["table-2.csv", "table-2.json", "ends-4.npz"])
def test_goals_and_terminal_values_of_every_format_open(name, awkward):
    mdp = cvarlp.load(DATA / name).mdp if name.endswith("npz") else cvarlp.read(DATA / name)
    assert mdp == awkward.replace(horizon=3, goal="12", terminal_value={12: 2.5, awkward.states[0]: -1})
    assert not name.endswith("npz") or cvarlp.check(DATA / name, exact=True)


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    before, solution = saved.read_bytes(), cvarlp.load(saved)

    def fail(stream, **_):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(cvarlp.ModelError, match="No space"):
        solution.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_cut_and_foreign_files(saved):
    whole = saved.read_bytes()
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    for content in b"", b"state,action\n", whole[: len(whole) // 2], whole[:-10], flipped:
        saved.write_bytes(content)
        with pytest.raises(cvarlp.ModelError, match="not a saved cvarlp solution"):
            cvarlp.load(saved)
    np.savez(saved, header=np.array([{"a": 1}], object))
    with pytest.raises(cvarlp.ModelError, match="not a saved cvarlp solution"):
        cvarlp.load(saved)


def test_a_later_format_and_a_large_file_are_refused(saved):
    with pytest.raises(cvarlp.ModelError, match="memory limit"):
        cvarlp.load(saved, max_memory=1000)
    rewrite(saved, edit_header(version=99))
    with pytest.raises(cvarlp.ModelError, match="later cvarlp"):
        cvarlp.load(saved)


@pytest.mark.parametrize("options", [{}, {"bins": 20}])
def test_any_damaged_array_is_refused(tmp_path, options):
    path, solution = tmp_path / "plan.npz", cvarlp.solve(random_model(2, acyclic=False), 0.2, **options)
    solution.save(path)
    with np.load(path) as saved:
        names = set(saved) - {"header"}
    for name in names:
        for damage in lambda a: a[None], lambda a: np.append(a, 0) * np.nan, None:
            solution.save(path)
            rewrite(path, lambda arrays: arrays.update({name: damage(arrays[name])}) if damage else arrays.pop(name))  # noqa: B023
            with pytest.raises(cvarlp.ModelError, match="is damaged"):
                cvarlp.load(path)


@pytest.mark.parametrize(
    ("name", "entries"),
    [
        ("fitted-5", {"step": "1.0"}),
        ("fitted-5", {"shift": "0.0"}),
        ("fitted-5", {"origin": "-15.0"}),
        ("grid-1", {"shift": "0.0"}),
        ("limited-6", {"version": 2}),
        ("target-7", {"unit": ["1e999999"]}),
    ],
)
def test_a_damaged_header_is_refused_before_the_checker_reads_it(name, entries, tmp_path):
    (path := tmp_path / "plan.npz").write_bytes((DATA / f"{name}.npz").read_bytes())
    rewrite(path, edit_header(**entries))
    with pytest.raises(cvarlp.ModelError, match=r"is damaged: (the grid's|its constraints|the unit)"):
        cvarlp.check(path)


@pytest.mark.parametrize(
    "change",
    [edit_header(discount=None), *(lambda arrays, z=z: arrays.update(initial_budget=z) for z in (1e308, -1e308))],
)
def test_an_edit_that_makes_no_sense_is_refused_or_fails_the_check(tmp_path, change):
    rows = [(0, "try", 0, 0.5, 0.5), (0, "try", 1, 0.5, 2), (0, "pay", 1, 1, 3)]
    cvarlp.solve(cvarlp.from_outcomes(rows, start=0, goal=1, sense="cost"), 0.2).save(tmp_path / "plan.npz")
    rewrite(tmp_path / "plan.npz", change)
    try:
        assert not cvarlp.check(tmp_path / "plan.npz")
    except cvarlp.ModelError as error:
        assert "damaged: the discount" in str(error)
