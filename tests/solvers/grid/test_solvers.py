import numpy as np
import pytest
from scipy.sparse import csr_array

import cvarlp
from cvarlp.solvers.grid._policy_iteration import solve_chain
from cvarlp.support._task import Task
from tests.truth import paper_values, random_model, span

SOLVERS = [
    {"method": "vi"},
    {"method": "vi", "matrix_free": False},
    {"method": "pi"},
    {"method": "pi", "warm_start": False},
    {"method": "lp"},
    {"method": "lp", "warm_start": False},
    {"method": "lp", "solver": "highs"},
    {"method": "lp", "solver": "CLARABEL"},
]
both_roundings = pytest.mark.parametrize("rounding", ["lower", "upper"])


@both_roundings
@pytest.mark.parametrize("seed", ["crater", *range(8)])
def test_every_solver_equals_the_papers_algorithm(crater, seed, rounding):
    mdp, bins = (crater, 200) if seed == "crater" else (random_model(seed, acyclic=False, size=4), 80)
    augmented, expected = cvarlp.augment(mdp, bins, rounding), paper_values(mdp, bins, rounding)
    for options in SOLVERS:
        result = augmented.solve(**options)
        error = np.abs(result.values - expected).max()
        assert error <= (1e-7 if "solver" in options else 1e-8) * span(mdp), options
        assert error <= result.error + 1e-9, options


@both_roundings
@pytest.mark.parametrize("seed", range(4))
def test_the_matrices_have_the_papers_fixed_point(seed, rounding):
    mdp = random_model(seed, acyclic=False)
    augmented, expected = cvarlp.augment(mdp, 40, rounding), paper_values(mdp, 40, rounding).ravel()
    assert [matrix.format for matrix in augmented.transitions] == ["csr"] * len(mdp.actions)
    sums = np.array([matrix.sum(axis=1) for matrix in augmented.transitions])
    assert np.allclose(sums, np.isfinite(augmented.rewards))
    backup = augmented.rewards + mdp.discount * np.array([matrix @ expected for matrix in augmented.transitions])
    assert np.abs(backup.max(axis=0) - expected).max() < 1e-9


def test_a_rare_outcome_reaches_the_lp():
    rows = [(0, 0, 0, 0.9 - 1e-10, -1), (0, 0, 1, 1e-10, -1), (0, 0, 2, 0.1, 0), (1, 0, 1, 1, -1000)]
    augmented = cvarlp.augment(cvarlp.from_outcomes(rows, discount=0.9, start=0), 200)
    assert np.abs(augmented.solve("lp").values - augmented.solve("pi").values).max() < 1e-8


@pytest.mark.parametrize("method", ["vi", "pi", "lp"])
def test_a_time_limit_hands_over_a_valid_bracket(crater, method):
    with pytest.raises(cvarlp.SolveError, match="time limit") as caught:
        cvarlp.solve(crater, 0.05, method=method, bins=2000, time_limit=1e-6)
    assert caught.value.solution.lower <= -9.9208 <= caught.value.solution.upper


def test_matrices_past_the_memory_limit_are_refused(crater):
    augmented = cvarlp.augment(crater, 100_000, max_memory=1e8)
    with pytest.raises(cvarlp.ModelError, match="memory limit"):
        _ = augmented.transitions
    with pytest.raises(cvarlp.ModelError, match="memory limit"):
        augmented.solve("pi")


@pytest.mark.parametrize("discount", [0.5, 0.95, 0.99999])
def test_a_large_tangled_chain_is_solved_to_rounding(discount):
    rng, size = np.random.default_rng(0), 1600
    columns = np.column_stack([np.roll(np.arange(size), 1), rng.integers(size, size=(size, 2))]).ravel()
    chain = csr_array((discount * rng.dirichlet([1, 1, 1], size).ravel(), columns, 3 * np.arange(size + 1)))
    constant = np.column_stack([rng.normal(size=size), np.zeros(size), np.eye(1, size)[0]])
    expected = np.linalg.solve(np.eye(size) - chain.toarray(), constant)
    error = np.abs(solve_chain(chain, constant, Task()) - expected).max(axis=0)
    assert (error <= 1e-13 / (1 - discount) * np.abs(expected).max(axis=0)).all()
