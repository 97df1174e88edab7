from collections import Counter
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest

import cvarlp
from tests.truth import paper_q_values, rounded_index


def algorithm_2(transitions, bins, discount, reach, rounding):
    half, step = bins // 2, reach / (bins // 2)
    q, visits = np.zeros((3, bins + 1, 2)), Counter()
    for s, a, reward, successor, terminated in transitions:
        old, rate = q.copy(), max(1e-4, 1 / (1 + 0.01 * visits[s, a]))
        visits[s, a] += 1
        for k in range(bins + 1):
            z = (k - half) * step
            later = (
                0 if terminated else old[successor, rounded_index((reward + z) / discount, step, half, rounding)].max()
            )
            paid = max(-z, 0) - max(-(reward + z), 0)
            q[s, k, a] = old[s, k, a] + rate * (paid + discount * later - old[s, k, a])
    return q


def error(learned, expected):
    q = learned.q
    pairs = [(learned.states.index(s), learned.actions.index(a), v) for (s, a), v in expected.items() if a is not None]
    return max(np.abs(q[s, :, a] - values).max() for s, a, values in pairs)


@pytest.mark.parametrize("rounding", ["lower", "upper"])
def test_the_kernel_is_the_papers_algorithm(rounding):
    rng = np.random.default_rng(0)
    rewards = [0.0, -1.0, -0.37, -2.0]
    log = [
        (rng.integers(3), rng.integers(2), rng.choice(rewards), rng.integers(3), rng.random() < 0.1) for _ in range(400)
    ]
    assert sum(s == successor for s, _, _, successor, _ in log) > 50
    learned = cvarlp.q_learning(log, 40, discount=0.8, reward_range=(-2, 0), start=0, rounding=rounding)
    assert np.abs(learned.q - algorithm_2(log, 40, 0.8, 10, rounding)).max() < 1e-12


def test_the_error_falls_with_more_samples(crater):
    expected = paper_q_values(crater, 100, "lower")
    errors = [error(cvarlp.q_learning(crater, 100, episodes, seed=0), expected) for episodes in (100, 3000, 100_000)]
    assert errors[0] > 2 * errors[1] > 4 * errors[2] and errors[2] < 0.3


@pytest.mark.parametrize("rounding", ["lower", "upper"])
@pytest.mark.parametrize("sense", ["reward", "cost"])
def test_shifted_rewards_and_terminal_states(sense, rounding):
    rows = [(0, "a", 1, 1, 3), (0, "b", 2, 1, -1), (1, "a", 2, 1, -2), (1, "b", 0, 1, 0.5)]
    mdp = cvarlp.from_outcomes(rows, discount=0.7, start=0, sense=sense)
    learned = cvarlp.q_learning(mdp, 400, 3000, seed=0, rounding=rounding, step_decay=0)
    assert error(learned, paper_q_values(mdp, 400, rounding)) < 1e-8
    for alpha in (0, 0.5, 1):
        assert learned.at(alpha).estimate == pytest.approx(cvarlp.solve(mdp, alpha).lower, abs=0.3)


def test_frozen_lake_through_step_alone():
    env = gymnasium.make("FrozenLake-v1")
    blind = SimpleNamespace(
        **{name: getattr(env, name) for name in ("reset", "step", "observation_space", "action_space")}
    )
    learned = cvarlp.q_learning(blind, 2000, 20_000, seed=0, discount=0.95, reward_range=(0, 1), epsilon_steps=200_000)
    mdp = cvarlp.from_gymnasium(env, discount=0.95)
    reached = cvarlp.simulate(mdp, learned.at(0.5).policy, 200_000, seed=0).cvar(0.5).value
    assert learned.unvisited == [] and reached > 0.8 * cvarlp.solve(mdp, 0.5).upper


def test_truncation_is_not_termination():
    space = gymnasium.spaces.Discrete(1)
    env = SimpleNamespace(observation_space=space, action_space=space, reset=lambda seed: (0, {}))
    for terminated, value in (False, -2), (True, -1):
        env.step = lambda action, done=terminated: (0, -1.0, done, not done, {})
        learned = cvarlp.q_learning(env, 20, 200, discount=0.5, reward_range=(-1, 0))
        assert learned.at(1).estimate == pytest.approx(value)
    with pytest.raises(cvarlp.ModelError, match="state 0, action 0: the reward -1 is outside"):
        cvarlp.q_learning(env, 20, 1, discount=0.5, reward_range=(0, 1))


def test_a_log_reports_and_avoids_what_it_never_tried():
    log = [("a", "x", -1, "b", False), ("b", "y", -1, "c", True)]
    learned = cvarlp.q_learning(log, 20, 5, discount=0.5, reward_range=(-1, 0), start="a")
    assert learned.unvisited == [("a", "y"), ("b", "x")]
    assert learned.at(1).estimate == pytest.approx(-1.5, abs=1e-3) and learned.at(1).policy.action("a", 0.0) == "x"


def test_seeds_the_curve_and_an_early_stop(crater):
    first, second = (cvarlp.q_learning(crater, 50, 300, seed=1, monitor=lambda v: v.at(1).estimate) for _ in range(2))
    assert first.curve == second.curve and first.curve[-1].episodes == 300
    assert first.curve[-1].score == first.at(1).estimate != first.curve[0].score
    with pytest.raises(cvarlp.SolveError, match="time limit") as caught:
        cvarlp.q_learning(crater, 50, 10**10, time_limit=0.05)
    assert caught.value.solution.at(1).estimate < 0


def test_a_monitor_must_be_a_function(crater):
    with pytest.raises(cvarlp.ModelError, match="monitor"):
        cvarlp.q_learning(crater, 10, 5, monitor=3)


def test_confidence_stands_in_for_alpha(crater):
    learned = cvarlp.q_learning(crater, 50, 200, seed=0)
    assert learned.at(confidence=0.95).estimate == learned.at(0.05).estimate != learned.at(0.95).estimate
