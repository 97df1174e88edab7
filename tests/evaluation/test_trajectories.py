import numpy as np
import pandas as pd
import pytest

import cvarlp
from cvarlp.evaluation import _simulate
from tests.truth import random_model


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("seed", range(6))
def test_recorded_episodes_replay_on_the_stated_model(seed, horizon):
    plain = random_model(
        seed, acyclic=horizon is None, horizon=horizon, start={0: 0.7, 2: 0.1, 3: 0.2} if seed % 2 else 0
    )
    values = {0: 1.5, 1: -0.1, 2: 7.0, 3: -2.3} if horizon else {2: 7.0, 3: -2.3}
    mdp = plain.replace(goal=[2, 3], terminal_value=values)
    policy, stated = cvarlp.solve(mdp, 0.3).policy, {row[:3] + row[4:] for row in mdp.outcomes()}
    played = cvarlp.simulate(mdp, policy, 300, seed=seed, record=100)
    assert np.array_equal(played.returns, cvarlp.simulate(mdp, policy, 300, seed=seed).returns)
    assert pd.DataFrame(played.trajectories).episode.unique().tolist() == list(range(100))
    for episode in range(100):
        steps = [step for step in played.trajectories if step.episode == episode]
        state, budget, total, weight = steps[0].state, policy.initial_budget, 0.0, 1.0
        for t, step in enumerate(steps):
            assert (step.step, step.state, step.end) == (t, state, "ended" if step is steps[-1] else None)
            if step.action is not None:
                assert step.budget in (None, budget) and step.action == policy.action(state, budget, t)
                assert (state, step.action, step.next_state, step.reward) in stated
                total, weight = total + weight * step.reward, weight * mdp.discount
            state, budget = step.next_state, policy.next_budget(budget, step.reward)
            assert step.terminal_value == (values[state] if step.end else 0)
            assert step.total == pytest.approx(total + weight * step.terminal_value)
        assert steps[-1].total == played.returns[episode]


def test_a_cut_episode_gets_no_terminal_value():
    mdp = cvarlp.from_outcomes([(0, 0, 0, 1.0, 1)], horizon=5, start=0, terminal_value={0: 100}, sense="cost")
    played = cvarlp.simulate(mdp, {0: 0}, 2, max_steps=2, record=9)
    assert played.cut.all() and played.returns.tolist() == [2, 2] and played.truncation_error == 103
    assert played.trajectories[-1] == (1, 1, 0, None, 0, 0, 1, 0, 2, "cut")
    assert cvarlp.simulate(mdp, {0: 0}, 1, max_steps=7).returns.tolist() == [105]


def test_the_limit_on_recording(crater, monkeypatch):
    monkeypatch.setattr(_simulate, "MAX_RECORDED", 100)
    for record, words in (50, "over 100 steps"), (-1, "record"), (True, "record"):
        with pytest.raises(cvarlp.ModelError, match=words):
            cvarlp.simulate(crater, dict.fromkeys(range(19), "right"), 50, seed=0, record=record)
