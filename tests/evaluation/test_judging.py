import numpy as np
import pytest

import cvarlp
from cvarlp.evaluation._samples import tail_mean, value_at_risk
from tests.truth import cvar, policy_distribution, random_model, sign


class Markov:
    """Dicts by step, in the shape that `policy_distribution` follows."""

    initial_budget = 0.0

    def __init__(self, layers):
        self.layers = layers

    def probabilities(self, state, budget, step):
        return self.layers[step % len(self.layers)][state]

    def next_budget(self, budget, reward):
        return 0.0


@pytest.mark.parametrize("seed", range(16))
def test_evaluate_against_enumeration(seed):
    settings = [{}, {"discount": 1}, {"acyclic": False, "horizon": 3}, {"acyclic": False, "horizon": 3, "discount": 1}]
    mdp, rng = random_model(seed, integers=seed % 3 == 0, **settings[seed % 4]), np.random.default_rng(seed)
    options = {s: actions for s in mdp.states if (actions := mdp.actions_at(s))}
    layers = [{s: dict(zip(a, rng.dirichlet([1] * len(a)), strict=True)) for s, a in options.items()} for _ in range(3)]
    solved = cvarlp.solve(mdp, 0.3).policy
    cases = [(layers[0], Markov(layers[:1])), (solved, solved)] + [(layers, Markov(layers))] * bool(mdp.horizon)
    for policy, followed in cases:
        atoms, judged = policy_distribution(mdp, followed), cvarlp.evaluate(mdp, policy, [0.1, 0.6], tol=1e-5)
        for at in map(judged.at, (0, 0.1, 0.6, 1)):
            assert at.lower - 1e-12 <= sign(mdp) * cvar(atoms, at.alpha) <= at.upper + 1e-12 <= at.lower + 1.1e-5
        assert judged.mean == pytest.approx(sign(mdp) * float(cvar(atoms, 1)))
        estimate = cvarlp.simulate(mdp, policy, 20_000, seed=seed).cvar(0.6, 0.9999)
        assert estimate.low - 1e-5 <= judged.at(0.6).lower <= estimate.high + 1e-5


def test_the_crater_with_and_without_caution(crater):
    neutral = {row.state: row.action for row in cvarlp.solve(crater, 1).policy.table()}
    assert cvarlp.evaluate(crater, neutral, 0.05, tol=1e-5).lower == pytest.approx(-13.518, abs=5e-4)
    solution = cvarlp.solve(crater, 0.05, tol=1e-5)
    judged = cvarlp.evaluate(crater, solution.policy, 0.05, tol=1e-6)
    assert solution.lower <= judged.upper and judged.lower == pytest.approx(-9.921, abs=5e-4)


def test_simulation_agrees_with_the_bracket(public):
    mdp, _ = public
    solution = cvarlp.solve(mdp, [0.05, 0.5], tol=1e-3 * max(1, abs(cvarlp.solve(mdp, 1).lower)))
    for at in map(solution.at, (0.05, 0.5, 1)):
        estimate = cvarlp.simulate(mdp, at.policy, 40_000, seed=1).cvar(at.alpha, 0.9999)
        assert estimate.low <= at.upper and at.lower <= estimate.high


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ({15: "up"}, "reaches state"),
        ({15: "jump"}, "state 15 has no action 'jump'"),
        ({99: "up"}, "unknown state 99"),
        ({15: {"up": 0.5, "left": 0.2}}, "state 15.*sum to 0.7"),
        ([{15: "up"}], "horizon"),
        ("up", "a policy is"),
    ],
)
def test_bad_policies(crater, policy, words):
    for judge in lambda: cvarlp.evaluate(crater, policy, 0.1), lambda: cvarlp.simulate(crater, policy, seed=0):
        with pytest.raises(cvarlp.ModelError, match=words):
            judge()


def test_seeds_visits_and_truncation():
    mdp = cvarlp.from_outcomes([(0, 0, 0, 0.5, 1), (0, 0, 0, 0.5, 3)], discount=0.5, start=0, sense="cost")
    first, second = (cvarlp.simulate(mdp, {0: 0}, 1000, seed=3, max_steps=4) for _ in range(2))
    assert (first.returns == second.returns).all() and first.steps == 4000
    assert first.visits == {0: 1.875} and first.truncation_error == 3 / 8
    assert first.mean().low < 4 < first.mean().high and first.cvar(0.1).value > first.var(0.1).value > 4
    assert cvarlp.simulate(mdp, {0: 0}, 10).truncation_error < 1e-8
    assert cvarlp.simulate(mdp.replace(horizon=4), {0: 0}, 10).truncation_error == 0


def test_the_atom_at_var_is_split():
    ordered = np.array([-10.0] + [0.0] * 9)
    assert tail_mean(ordered, 0.25, 0.95).value == pytest.approx(-4)
    assert [value_at_risk(ordered, alpha, 0.95).value for alpha in (0, 0.1, 0.11)] == [-10, -10, 0]


def test_intervals_cover_the_truth_as_often_as_they_say():
    samples = np.sort(np.random.default_rng(0).uniform(size=(400, 2000)))
    for measure, truth in (tail_mean, 0.05), (value_at_risk, 0.1):
        covered = [low <= truth <= high for _, low, high in (measure(row, 0.1, 0.9) for row in samples)]
        assert 0.85 < np.mean(covered) < 0.96
