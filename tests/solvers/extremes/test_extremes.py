"""The best mean and the best sure return, on models that are hard on floating point or on iteration."""

import math
from fractions import Fraction

import numpy as np
import pytest

import cvarlp
from tests.solvers.extremes.awkward import KINDS, awkward_model, best_mean, best_sure

GOAL = {"discount": 1, "start": 0, "goal": "end"}


def checked(mdp, alpha, tmp_path):
    solution = cvarlp.solve(mdp, alpha, time_limit=120)
    solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")
    return solution


def assert_tight(solution, truth, within=1e-9):
    assert solution.lower <= truth <= solution.upper
    assert solution.gap <= within * max(abs(truth), 1) or solution.upper == -math.inf


@pytest.mark.parametrize("kind", KINDS)
def test_awkward_models_agree_with_fractions(kind, tmp_path):
    for seed in range(4 if kind == "many actions" else 12):
        mdp, rows, discount = awkward_model(kind, seed)
        assert_tight(checked(mdp, 1, tmp_path), best_mean(rows, discount), 1e-6)
        sure = checked(mdp, 0, tmp_path)
        if discount < 1 or kind != "many actions":
            assert_tight(sure, best_sure(rows, discount), 1e-6)


@pytest.mark.parametrize("discount", [0.3, 0.6, 0.7])
def test_an_action_that_only_rounding_makes_safest_is_not_taken(discount, tmp_path):
    """Lending is sure of 1 in floats, but of less in fractions."""
    loan = 1 - discount * 1e8
    rows = [("s", "keep", "end", 1, 1), ("s", "lend", "owed", 0.5, loan), ("s", "lend", "end", 0.5, 50)]
    rows += [("owed", "wait", "owed", 1, 1)]
    mdp = cvarlp.from_outcomes(rows, discount=discount, start="s", horizon=1, terminal_value={"owed": 1e8})
    solution = checked(mdp, 0, tmp_path)
    assert Fraction(loan) + Fraction(discount) * 10**8 < solution.lower
    assert solution.policy.action("s", solution.policy.initial_budget, step=0) == "keep"


def courier(side, charge):
    """A robot on a slippery floor fetches a parcel from a corner. It may idle, and is towed home when it runs flat."""
    moves = {"north": (0, 1), "south": (0, -1), "east": (1, 0), "west": (-1, 0)}
    home = side // 2, side // 2

    def actions(state):
        return [] if state == "end" else ["idle", *moves] if state[1] or state[0] == home else ["tow"]

    def outcomes(state, action):
        place, left, loaded = state
        if action == "tow":
            return [((home, 0, loaded), 1.0, 80)]
        if loaded and place == (0, 0):
            return [("end", 1.0, 1)]
        loaded |= place == (side - 1, side - 1)
        if action == "idle":
            return [((place, min(left + 2, charge) if place == home else left, loaded), 1.0, 1)]
        return [
            (
                (
                    tuple(min(max(at + by, 0), side - 1) for at, by in zip(place, move, strict=True)),
                    max(left - 1, 0),
                    loaded,
                ),
                0.7 if way == action else 0.1,
                1,
            )
            for way, move in moves.items()
        ]

    return (home, charge, False), actions, outcomes


def test_a_robot_that_may_idle_agrees_with_value_iteration(tmp_path):
    start, actions, outcomes = courier(7, 10)
    states, rows = [start], []
    index = {start: 0, "end": "end"}
    for state in states:
        for action in actions(state):
            for following, chance, cost in outcomes(state, action):
                if following not in index:
                    index[following] = len(states)
                    states.append(following)
                rows.append((index[state], action, index[following], chance, cost))
    pairs = {pair: i for i, pair in enumerate(dict.fromkeys(row[:2] for row in rows))}
    pair, target = np.array([(pairs[row[:2]], -1 if row[2] == "end" else row[2]) for row in rows]).T
    chance, cost = np.array([row[3:] for row in rows]).T
    first, values = np.searchsorted([s for s, _ in pairs], range(len(states))), np.zeros(len(states) + 1)
    for _ in range(5000):
        values[:-1] = np.minimum.reduceat(np.bincount(pair, chance * (cost + values[target])), first)
    solution = checked(cvarlp.from_outcomes(rows, sense="cost", **GOAL), 1, tmp_path)
    assert (solution.lower, solution.upper) == pytest.approx((values[0], values[0]), rel=1e-9)


def test_a_tempting_step_that_would_take_for_ever(tmp_path):
    """Leaping gains a step more often than walking does, but a fall goes back to the start."""
    size, rows = 600, []
    for s in range(size):
        ahead = "end" if s == size - 1 else s + 1
        rows += [
            (s, "leap", ahead, 0.625, 1),
            (s, "leap", 0, 0.375, 1),
            (s, "walk", ahead, 0.5, 1),
            (s, "walk", s, 0.5, 1),
        ]
    solution = checked(cvarlp.from_outcomes(rows, sense="cost", **GOAL), 1, tmp_path)
    assert (solution.lower, solution.upper) == pytest.approx((2 * size - 0.4,) * 2, rel=1e-9)


@pytest.mark.parametrize("discount", [1, 0.9999])
def test_a_remote_ruin_does_not_widen_the_mean(discount, tmp_path):
    """One step in a billion leads to a state that is worth about -1e9."""
    size, leaving = 300, 1e-6
    rows = [("ruin", 0, "ruin", 0.9, -1e8), ("ruin", 0, "end", 0.1, -1e8)]
    for s in range(size):
        rows += [(s, 0, (s + 1) % size, 1 - leaving - 1e-9, -1), (s, 0, "end", leaving, -1), (s, 0, "ruin", 1e-9, -1)]
    truth = (-1 - discount * 0.1 / (1 - 0.9 * discount)) / (1 - discount + discount * (leaving + 1e-9))
    solution = checked(cvarlp.from_outcomes(rows, discount=discount, start=0, goal="end"), 1, tmp_path)
    assert (solution.lower, solution.upper) == pytest.approx((truth, truth), rel=1e-7)


@pytest.mark.parametrize("discount", [1, 0.9999])
def test_a_barred_action_in_every_state_does_not_widen_the_mean(discount, tmp_path):
    """Only the last step pays, so the penalty is the typical reward."""
    size, rows = 50, []
    for s in range(size):
        ahead, paid = ("end", 1) if s == size - 1 else (s + 1, 0)
        rows += [(s, "go", ahead, 0.5, paid), (s, "go", s, 0.5, 0), (s, "barred", 0, 1, -1e30)]
    truth = (discount / (2 - discount)) ** size / discount
    solution = checked(cvarlp.from_outcomes(rows, discount=discount, start=0, goal="end"), 1, tmp_path)
    assert (solution.lower, solution.upper) == pytest.approx((truth, truth), rel=1e-9)


def test_cheap_steps_away_from_the_goal_leave_a_clock(tmp_path):
    """A policy can drift against the far wall for longer than any float counts, at a millionth a step."""
    size, rows = 200, []
    for s in range(size):
        ahead, back = "end" if s == size - 1 else s + 1, max(s - 1, 0)
        rows += [(s, "go", ahead, 1, -1), (s, "drift", back, 0.9, -1e-6), (s, "drift", ahead, 0.1, -1e-6)]
    solution = checked(cvarlp.from_outcomes(rows, **GOAL), 1, tmp_path)
    assert -size < solution.lower <= solution.upper < 10 - size and solution.gap < 1e-4


def test_the_worst_case_at_a_discount_near_1(tmp_path):
    """Round a ring, the adversary may hold the policy on any step that it takes fast."""
    size, discount, rows = 2000, 0.9999, []
    for s in range(size):
        rows += [(s, "slow", (s + 1) % size, 1, -2), (s, "fast", (s + 1) % size, 0.9, -1), (s, "fast", s, 0.1, -3)]
    solution = checked(cvarlp.from_outcomes(rows, discount=discount, start=0), 0, tmp_path)
    assert_tight(solution, -2 / (1 - discount), 1e-8)


FAR_FLOOR = [
    (0, "try", 1, 0.5, -0.001),
    (0, "try", "end", 0.5, 0),
    (1, "back", 0, 1, -0.001),
    (0, "insure", "end", 1 - 1e-9, -5),
    (0, "insure", "end", 1e-9, -1e9),
]


def test_a_worst_case_that_lies_a_trillion_turns_of_a_loop_down(tmp_path):
    assert_tight(checked(cvarlp.from_outcomes(FAR_FLOOR, **GOAL), 0, tmp_path), -1e9)


@pytest.mark.parametrize("claim", [-1e9 - 1, -math.inf])
def test_a_worst_case_that_is_claimed_below_its_floor_fails(claim, tmp_path):
    checked(cvarlp.from_outcomes(FAR_FLOOR, **GOAL), 0, tmp_path)
    arrays = dict(np.load(tmp_path / "plan.npz"))
    arrays["sure_upper"][0, 0] = claim
    np.savez(tmp_path / "plan.npz", **arrays)
    assert "more than it says" in cvarlp.check(tmp_path / "plan.npz").message
