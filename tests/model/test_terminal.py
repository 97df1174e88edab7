"""Goals and terminal values, against the same episodes written out by hand."""

from fractions import Fraction

import numpy as np
import pytest

import cvarlp
from tests.truth import brute_force, cvar, exact, random_model, sign, starts

ROWS = [("a", "go", "b", 0.5, -1), ("a", "go", "c", 0.5, -3), ("b", "go", "a", 1, -2), ("b", "quit", "c", 1, -9)]


def by_hand(mdp):
    """The model over (step, state), in which ending is a step of its own that pays the terminal value."""
    rows, steps = [], mdp.horizon or len(mdp.states)
    for step in range(steps + 1):
        moves = [row for row in mdp.outcomes() if row[0] not in (mdp.goal or ()) and step < steps]
        rows += [((step, s), a, (step + 1, t), p, r) for s, a, t, p, r in moves]
        ended = set(mdp.states) - {row[0] for row in moves}
        rows += [((step, s), "end", "over", 1.0, mdp.terminal_value.get(s, 0.0)) for s in ended]
    start = {(0, s): p for s, p in mdp.start.items()}
    return cvarlp.from_outcomes(rows, discount=mdp.discount, start=start, sense=mdp.sense)


def attained(mdp, policy, alpha):
    table, discount = exact(mdp), Fraction(mdp.discount)

    def walk(state, budget, step):
        if step == mdp.horizon or (action := policy.action(state, budget, step)) is None:
            return [(1, sign(mdp) * Fraction(mdp.terminal_value.get(state, 0)))]
        return [
            (p * q, r + discount * x)
            for p, successor, r in table[state][action]
            for q, x in walk(successor, policy.next_budget(budget, float(sign(mdp) * r)), step + 1)
        ]

    atoms = [(p * q, x) for p, s in starts(mdp) for q, x in walk(s, policy.initial_budget, 0)]
    return sign(mdp) * cvar(atoms, alpha)


@pytest.mark.parametrize("seed", range(36))
def test_terminal_values_agree_with_brute_force(seed, tmp_path):
    rng, timed = np.random.default_rng(seed), seed % 2 == 0
    settings = {"acyclic": False, "horizon": 2} if timed else {}
    mdp = random_model(seed, integers=seed % 5 == 0, discount=[1, 0.8, 0.5][seed // 2 % 3], **settings)
    goal = [1] if seed % 7 < 3 and (timed or mdp.discount < 1) else None
    ending = [s for s in mdp.states if timed or not mdp.actions_at(s) or s in (goal or ())]
    draw = (lambda: int(rng.integers(-9, 9))) if seed % 10 == 0 else lambda: rng.uniform(-30, 30)
    mdp = mdp.replace(goal=goal, terminal_value={s: draw() for s in ending})
    for alpha in 0, 0.3, 1:
        solution = cvarlp.solve(mdp, alpha)
        for value in brute_force(by_hand(mdp), alpha), attained(mdp, solution.policy, alpha):
            assert solution.lower <= value <= solution.upper
        solution.save(tmp_path / "plan.npz")
        assert cvarlp.load(tmp_path / "plan.npz").mdp == mdp and cvarlp.check(tmp_path / "plan.npz", exact=True)


def test_a_goal_ends_the_episode_and_can_be_taken_away_again():
    mdp = cvarlp.from_outcomes(ROWS, discount=0.5, start="a", goal="b")
    assert mdp.goal == ("b",) and mdp.actions_at("b") == () and cvarlp.solve(mdp, 1).lower == pytest.approx(-2)
    assert mdp.replace(goal=None) == cvarlp.from_outcomes(ROWS, discount=0.5, start="a") != mdp


@pytest.mark.parametrize("name", ["m.csv", "m.json"])
def test_the_ends_are_written_and_read(awkward, tmp_path, name):
    mdp = awkward.replace(horizon=3, goal=["12", awkward.states[1]], terminal_value=lambda state: len(str(state)) / 3)
    cvarlp.write(mdp, tmp_path / name)
    assert cvarlp.read(tmp_path / name) == mdp == cvarlp.from_networkx(cvarlp.to_networkx(mdp))


def test_a_function_need_only_know_the_states_in_which_episodes_end():
    mdp = cvarlp.from_outcomes(ROWS, discount=0.5, start="a", terminal_value=lambda state: {"c": 4}[state])
    assert mdp.terminal_value == {"c": 4}
    with pytest.raises(cvarlp.ModelError, match="terminal_value failed on state 'a'"):
        mdp.replace(horizon=2, terminal_value=lambda state: {"c": 4}[state])


def test_a_value_that_is_never_paid_is_not_dropped_in_silence():
    with pytest.warns(cvarlp.ModelWarning, match="'b' is never paid"):
        cvarlp.from_outcomes(ROWS, discount=0.5, start="a", terminal_value={"b": 1})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"goal": "d"}, "unknown goal state 'd'"),
        ({"goal": ("b", "c")}, "unknown goal state"),
        ({"goal": []}, "empty"),
        ({"goal": np.array([False, True, False])}, "flags"),
        ({"terminal_value": {"d": 1}}, "unknown state"),
        ({"terminal_value": {"c": np.nan}}, "terminal value of state 'c'"),
        ({"terminal_value": 3}, "a dict"),
        ({"start": [0.5, 0.5]}, "each of the 3 states"),
    ],
)
def test_bad_ends_are_refused(settings, message):
    with pytest.raises(cvarlp.ModelError, match=message):
        cvarlp.from_outcomes(ROWS, **({"discount": 0.5, "start": "a"} | settings))


@pytest.mark.parametrize("kind", [list, np.array])
def test_a_start_vector_follows_the_states(kind):
    assert cvarlp.from_outcomes(ROWS, discount=0.5, start=kind([0.25, 0.75, 0])).start == {"a": 0.25, "b": 0.75}


@pytest.mark.parametrize(("first", "second"), [(0.8, 0.2), (0.7, 0.3)])
def test_the_remainder_of_a_start_distribution_is_zero(first, second):
    mdp = cvarlp.from_outcomes(ROWS, discount=0.5, start={"a": first, "b": second, "c": 1 - first - second})
    assert mdp.start == {"a": first, "b": second}


def test_the_remainder_of_a_policy_is_zero():
    rows = [("a", action, "end", 1, reward) for action, reward in (("x", 1), ("y", 2), ("z", -50))]
    mdp = cvarlp.from_outcomes(rows, discount=0.5, start="a")
    for first, second in (0.8, 0.2), (0.7, 0.3):
        policy = {"a": {"x": first, "y": second, "z": 1 - first - second}}
        assert cvarlp.evaluate(mdp, policy, 0).lower == pytest.approx(1)
    with pytest.raises(cvarlp.ModelError, match="'a' has the chance -1e-07"):
        cvarlp.evaluate(mdp, {"a": {"x": 1, "y": 1e-7, "z": -1e-7}}, 0)
