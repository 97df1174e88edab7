"""The forms in which a policy can be given."""

import numpy as np
import pandas as pd
import pytest

import cvarlp

ROWS = [("a", "x", "b", 1.0, 1), ("a", "y", "c", 1.0, 2), ("b", "x", "c", 1.0, 10), ("b", "y", "a", 1.0, 20)]
NAMED = cvarlp.from_outcomes(ROWS, discount=0.5, start="a")


def mean(mdp, policy):
    return cvarlp.evaluate(mdp, policy, 1).mean


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        (["x", "x", None], 6),
        (np.array(["y", "x", "anything"]), 2),
        (np.array([0, 0, -1]), 6),
        (np.array([0.0, 0.0, np.nan]), 6),
        (np.ma.masked_equal([1, 9, 9], 9), 2),
        ((0, 1, 0), 11 / 0.75),
        ([[0.5, 0.5], [1, 0], [0, 0]], 4),
        (np.eye(2, dtype=bool)[[0, 0, 0]], 6),
        (pd.Series({"b": "x", "a": "x", "c": None}), 6),
        (pd.DataFrame({"y": [0, 0.5], "x": [1, 0.5]}, index=["b", "a"]), 4),
    ],
)
def test_by_state(policy, expected):
    assert mean(NAMED, policy) == pytest.approx(expected)


def test_by_step():
    mdp, actions = NAMED.replace(horizon=4, discount=1), np.array([[0, 0, 0], [0, 1, 0], [0, 0, 0], [0, 0, 0]])
    for policy in actions, actions.T, np.eye(2)[actions], np.array(["x", "y"])[actions].tolist():
        assert mean(mdp, policy) == pytest.approx(1 + 20 + 1 + 10)
        assert set(cvarlp.simulate(mdp, policy, 3).returns) == {32}


def test_tuples_as_actions_and_a_terminal_value_at_the_start():
    rows = [(0, (1, 2), 1, 1.0, 3), (0, (2, 1), 1, 1.0, 4)]
    mdp = cvarlp.from_outcomes(rows, discount=1, start={0: 0.5, 1: 0.5}, terminal_value={1: 10})
    assert mean(mdp, [(2, 1), None]) == pytest.approx(12)


@pytest.mark.parametrize(
    ("mdp", "policy", "words"),
    [
        (NAMED, [0, 1], r"shape \(2,\) does not fit 3 states"),
        (NAMED, np.zeros((5, 3), int), "does not fit"),
        (NAMED, [0, 2, 0], "state 'b' has 2"),
        (NAMED, [0.5, 0, 0], "state 'a' has 0.5"),
        (NAMED, [[1, 0], [1], [0, 0]], "differ in length"),
        (NAMED, [[0.5, 0.2], [1, 0], [0, 0]], "state 'a'.*sum to 1"),
        (NAMED, [[2, -1], [1, 0], [0, 0]], "state 'a'"),
        (NAMED, [0, None, None], "reaches state 'b'"),
        (NAMED, [{"a": "x"}, "x"], "a dict for each"),
        (NAMED, pd.Series(["x", "y"], ["a", "a"]), "twice"),
        (NAMED.replace(horizon=3), [[0, 1, 0], [0, 0, 0], [0, 0, 0]], "by step and state, or .* by state and step"),
        (NAMED.replace(horizon=2), [[0, 1], [1, 0], [0, 0]], "chances by state and action, or .* by state and step"),
        (cvarlp.from_outcomes([(0, a, 1, 1.0, a) for a in (1, 2)], discount=1, start=0), [1, 1], "or positions"),
        (cvarlp.from_outcomes(ROWS[:3], discount=0.5, start="a"), ["x", "y", None], "state 'b' has no action 'y'"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(mdp, policy, words):
    with pytest.raises(cvarlp.ModelError, match=words):
        mean(mdp, policy)


def test_no_action_is_needed_at_the_horizon():
    mdp = cvarlp.from_outcomes([(s, "go", s + 1, 1.0, 1) for s in range(4)], horizon=2, start=0, terminal_value={2: 5})
    for policy in {0: "go", 1: "go"}, [{0: "go"}, {1: "go"}]:
        judged = cvarlp.evaluate(mdp, policy, 0.5)
        assert (judged.mean, judged.lower, *judged.var) == pytest.approx((7, 7, 7, 7))
        assert set(cvarlp.simulate(mdp, policy, 3).returns) == {7}
    with pytest.raises(cvarlp.ModelError, match="reaches state 2"):
        mean(mdp.replace(horizon=3), {0: "go", 1: "go"})
