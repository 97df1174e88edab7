"""The lattice, against following every path."""

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np
import pytest

import cvarlp
from cvarlp.evaluation import _judge
from cvarlp.evaluation.distribution import _expectations
from cvarlp.evaluation.distribution._plan import plan_of
from cvarlp.model._mdp import model_of
from cvarlp.policy._budget import Grid, Tracker
from cvarlp.policy._controller import Controller, Rule
from cvarlp.policy._policy import parts_of, policy_for
from cvarlp.support._task import Task
from tests.truth import cvar, policy_distribution, random_model, sign


@pytest.fixture(autouse=True)
def never_unrolled(monkeypatch):
    """No exact way is tried, and the walk hands every path to the lattice after a step."""
    monkeypatch.setattr(_judge, "FEW_OUTCOMES", 0)
    monkeypatch.setattr(_judge, "MOST_OUTCOMES", 0)
    monkeypatch.setattr(_judge, "exact_atoms", lambda *_: None)
    monkeypatch.setattr(_judge, "heavy_atoms", lambda *_: None)
    monkeypatch.setattr(_expectations, "_FIRST_WALK", 1)


def wild_policy(mdp, rng, tracker, budget=None, reach=6):
    """Thresholds at random, so that the return jumps at each; and some choices are draws."""
    model, counts, entries = model_of(mdp), [], []
    for s in list(range(model.size)) * model.layers:
        actions, row = model.table.action[model.table.pairs[s] : model.table.pairs[s + 1]], []
        for threshold in [-np.inf, *np.sort(rng.uniform(-reach, reach, rng.integers(4)))]:
            drawn = actions if rng.random() < 0.25 else [rng.choice(actions)]
            row += [(threshold, a, 1 / len(drawn)) for a in drawn]
        counts.append(len(row))
        entries += row
    rule = Rule(np.append(0, np.cumsum(counts)), *map(np.array, zip(*entries, strict=True)))
    return policy_for(mdp, Controller(rng.uniform(-2, 2) if budget is None else budget, rule, tracker, mdp.horizon))


def tracker_of(kind, discount):
    unrounded = Grid(0, 0.0, 0.0, discount, False)
    return {
        "tied": Tracker(unrounded, -1e3, 1e3),
        "clipped": Tracker(unrounded, -4.0, 5.0),
        "other discount": Tracker(unrounded._replace(discount=0.7), -20.0, 20.0),
        "grid": Tracker.on(Grid.covering(-5.0, 2.0, 0.5, 40, False)),
    }[kind]


def in_rewards(mdp, ends):
    return ends if sign(mdp) > 0 else (-ends[1], -ends[0])


def quantile(atoms, alpha):
    total = 0
    for chance, value in sorted(atoms, key=lambda atom: atom[1]):
        if (total := total + chance) >= alpha:
            return value
    return value


def check(mdp, policy, low, high, alpha, tight=True):
    """The return is stochastically between the atoms `low` and `high`."""
    judged = cvarlp.evaluate(mdp, policy, alpha)
    for at in map(judged.at, (alpha, 0, 0.7, 1)):
        lower, upper = in_rewards(mdp, (at.lower, at.upper))
        assert lower <= cvar(high, at.alpha) and cvar(low, at.alpha) <= upper
        assert not tight or upper - lower <= 1e-3 * max(abs(lower), abs(upper), 0.05)
    assert float(cvar(low, 1)) - 0.02 <= sign(mdp) * judged.mean <= float(cvar(high, 1)) + 0.02
    lower, upper = in_rewards(mdp, judged.var)
    assert lower <= quantile(high, alpha) and quantile(low, alpha) <= upper
    assert not tight or upper - lower <= 1e-3 * max(abs(lower), abs(upper), 0.05)
    for target in float(quantile(low, 0.3)) + 0.0123, float(quantile(low, 0.5)):
        lower, upper = judged.chance_worse_than(sign(mdp) * target)
        assert lower <= sum(p for p, x in low if x < target) and sum(p for p, x in high if x < target - 1e-13) <= upper
        assert not tight or upper - lower <= 1e-3 + sum(p for p, x in low if abs(x - target) < 1e-9)


def enclosing(mdp, policy, rest, least=1e-5):
    """Follow the paths that have some discounted mass, and end the others at either of `rest(state, budget)`."""
    outcomes, sides, weight = defaultdict(list), ([], []), 1.0
    for s, a, successor, p, r in mdp.outcomes():
        outcomes[s, a].append((successor, p, r))
    level = {(s, policy.initial_budget, 0.0): p for s, p in mdp.start.items()}
    while level:
        following = defaultdict(float)
        for (s, budget, total), mass in level.items():
            choices = policy.probabilities(s, budget)
            if not choices or mass * weight < least:
                for side, end, noise in zip(sides, rest if choices else (0, 0), (-1e-9, 1e-9), strict=True):
                    side.append((mass, total + weight * end + noise))
                continue
            for a, chance in choices.items():
                for successor, p, r in outcomes[s, a]:
                    reached = successor, policy.next_budget(budget, r), total + weight * sign(mdp) * r
                    following[reached] += mass * chance * p
        level, weight = following, weight * mdp.discount
    return [[(Fraction(p), Fraction(x)) for p, x in side] for side in sides]


@pytest.mark.parametrize("kind", ["tied", "clipped", "other discount", "grid"])
@pytest.mark.parametrize("seed", range(6))
def test_any_rule_for_the_budget_under_a_horizon(seed, kind):
    mdp = random_model(seed, acyclic=False, integers=seed == 2, horizon=4, discount=[1, 0.8][seed % 2])
    policy = wild_policy(mdp, np.random.default_rng(seed), tracker_of(kind, mdp.discount))
    atoms = policy_distribution(mdp, policy)
    check(mdp, policy, atoms, atoms, [0.03, 0.21, 0.47][seed % 3])


@pytest.mark.parametrize("kind", ["tied", "clipped", "other discount", "grid"])
@pytest.mark.parametrize("seed", range(2))
def test_any_rule_for_the_budget_with_a_discount(seed, kind):
    mdp = random_model(seed + 10, acyclic=False, discount=0.5)
    policy = wild_policy(mdp, np.random.default_rng(seed), tracker_of(kind, 0.5))
    check(mdp, policy, *enclosing(mdp, policy, (-10, 10)), 0.1, tight=False)


@pytest.mark.parametrize("seed", range(6))
def test_solved_policies_with_terminal_values(seed):
    plain = random_model(seed, acyclic=False, horizon=4)
    values = dict(zip(plain.states, np.random.default_rng(seed).uniform(-9, 9, 4).round(2).tolist(), strict=False))
    mdp, alpha = plain.replace(terminal_value=values), [0.1, 0.35, 0][seed % 3]
    policy = cvarlp.solve(mdp, alpha).policy
    discount, paths = (
        Fraction(mdp.discount),
        [(Fraction(p), s, policy.initial_budget, 0, 1) for s, p in mdp.start.items()],
    )
    for step in range(4):
        paths = [path for path in paths if not mdp.actions_at(path[1])] + [
            (mass * Fraction(p), t, policy.next_budget(z, r), total + weight * Fraction(r), weight * discount)
            for mass, here, z, total, weight in paths
            for s, a, t, p, r in mdp.outcomes()
            if s == here and a == policy.action(s, z, step)
        ]
    atoms = [(mass, sign(mdp) * (total + weight * Fraction(values[s]))) for mass, s, _, total, weight in paths]
    low, high = ([(p, x + noise) for p, x in atoms] for noise in (Fraction(-1, 10**12), Fraction(1, 10**12)))
    check(mdp, policy, low, high, alpha or 0.2, tight=False)


def corridor(prize=0.0):
    """Going back and forth is possible for ever, but only by switching with the budget."""
    rows = [("a", "on", "b", 1.0, -0.7), ("a", "risk", "end", 0.9, prize - 1), ("a", "risk", "a", 0.1, -math.pi)]
    rows += [("b", "back", "a", 1.0, -0.45), ("b", "out", "end", 0.8, prize - 2), ("b", "out", "b", 0.2, -math.e)]
    return cvarlp.from_outcomes(rows, discount=1, start="a", goal="end")


def by_budget(mdp, budget, rows, low=-9.0):
    """`rows` has for each state a list of (threshold, action)."""
    entries = [rows.get(s, [(-np.inf, None)]) for s in mdp.states]
    threshold = np.array([t for row in entries for t, _ in row], float)
    action = np.array([-1 if a is None else mdp.actions.index(a) for row in entries for _, a in row])
    rule = Rule(np.cumsum([0, *map(len, entries)]), threshold, action, np.ones(len(action)))
    return policy_for(mdp, Controller(budget, rule, Tracker(Grid(0, 0.0, 0.0, 1.0, False), low, 50.0), None))


@pytest.mark.parametrize("prize", [0.0, 30.0])
def test_a_policy_that_ends_only_because_its_budget_falls(prize):
    mdp = corridor(prize)
    policy = by_budget(mdp, 6.0, {"a": [(-np.inf, "risk"), (1, "on")], "b": [(-np.inf, "out"), (-1, "back")]})
    judged, (low, high) = cvarlp.evaluate(mdp, policy, 0.05), enclosing(mdp, policy, (-1e3, prize), 1e-12)
    assert judged.lower <= cvar(high, 0.05) and cvar(low, 0.05) <= judged.upper <= judged.lower + 0.03
    assert judged.var[0] <= quantile(low, 0.05) + 2e-9 <= judged.var[1] + 4e-9
    assert judged.chance_worse_than(prize - 7) == pytest.approx((0.1, 0.1), abs=1e-3)
    assert judged.at(0).upper == -math.inf


def test_a_policy_that_may_not_end_once_its_budget_is_spent():
    mdp = corridor()
    policy = by_budget(mdp, 6.0, {"a": [(-np.inf, "on"), (5, "risk")], "b": [(-np.inf, "back")]})
    with pytest.raises(cvarlp.ModelError, match=r"never arrive at 'end'.*state '[ab]'.*for ever"):
        cvarlp.evaluate(mdp, policy, 0.05)


@pytest.mark.parametrize("seed", range(12))
def test_loops_with_no_discount_against_the_unrolled_chain(seed, monkeypatch):
    """Whole rewards and a clipped budget leave few budgets, so the solver's own certificate can judge them too."""
    rng, prize = np.random.default_rng(seed), [0, 9][seed % 2]
    rows = [
        (s, a, t, p, prize if t == 4 else -rng.integers(4))
        for s in range(4)
        for a in range(2)
        for t, p in zip([s + 1 if a == 0 else rng.integers(5), rng.integers(5)], rng.dirichlet([3, 3]), strict=True)
    ]
    mdp = cvarlp.from_outcomes(rows, discount=1, start=0, goal=4 if seed % 3 else None)
    policy = wild_policy(mdp, rng, Tracker(Grid(0, 0.0, 0.0, 1.0, False), -7.0, 7.0), budget=5.0)
    try:
        surveyed = cvarlp.evaluate(mdp, policy, 0.1)
    except cvarlp.ModelError:
        policy = cvarlp.solve(mdp, 0.1).policy
        surveyed = cvarlp.evaluate(mdp, policy, 0.1)
    monkeypatch.setattr(_judge, "FEW_OUTCOMES", 10**6)
    monkeypatch.setattr(_judge, "MOST_OUTCOMES", 10**6)
    unrolled = cvarlp.evaluate(mdp, policy, 0.1)
    for alpha in 0.1, 0.5, 1, 0:
        one, other = surveyed.at(alpha), unrolled.at(alpha)
        assert one.lower <= other.upper and other.lower <= one.upper
        assert one.lower == one.upper or one.upper - one.lower <= 1e-3 * max(abs(one.lower), 1)
    returns = cvarlp.simulate(mdp, policy, 20_000, seed=0).returns
    for judged in surveyed, unrolled:
        assert judged.chance_worse_than(prize - 5) == pytest.approx([(returns < prize - 5).mean()] * 2, abs=0.016)
    assert surveyed.var[0] <= unrolled.var[1] and unrolled.var[0] <= surveyed.var[1]


def test_staying_on_a_free_loop_at_some_budgets():
    rows = [(0, "wait", 1, 1.0, 0), (1, "wait", 0, 1.0, 0), (0, "bet", 0, 0.5, -1.3), (0, "bet", 2, 0.5, 1)]
    mdp = cvarlp.from_outcomes(rows, discount=1, start=0)
    table = {0: [(-np.inf, "bet"), (-3, "wait"), (-2, "bet")], 1: [(-np.inf, "wait")]}
    judged = cvarlp.evaluate(mdp, by_budget(mdp, 0.0, table), [0.3, 0])
    atoms = [(Fraction(1, 2), 1), (Fraction(1, 4), -0.3), (Fraction(1, 4), -2.6)]
    assert judged.lower <= cvar(atoms, 0.3) <= judged.upper <= judged.lower + 3e-3
    assert (judged.at(0).lower, judged.at(0).upper) == pytest.approx((-2.6, -2.6))
    played = cvarlp.simulate(mdp, by_budget(mdp, 0.0, table), 200, seed=0)
    assert not played.cut.any() and set(played.returns.round(9)) == {1, -0.3, -2.6}
    with pytest.raises(cvarlp.ModelError, match="never arrive at 2"):
        cvarlp.evaluate(mdp.replace(goal=2), by_budget(mdp, 0.0, table), 0.3)


def test_a_free_loop_that_is_left_once_the_first_budget_is_clipped():
    mdp = cvarlp.from_outcomes([(0, "wait", 0, 1.0, 0), (0, "go", 1, 1.0, -5)], discount=1, start=0)
    judged = cvarlp.evaluate(mdp, by_budget(mdp, 100.0, {0: [(-np.inf, "go"), (70, "wait")]}), 0.5)
    assert judged.lower <= -5 <= judged.upper <= judged.lower + 0.01


@pytest.mark.parametrize("seed", range(4))
def test_the_mean_of_a_controller(seed):
    mdp = random_model(seed, acyclic=False, horizon=5)
    policy = wild_policy(mdp, np.random.default_rng(seed), tracker_of("tied", mdp.discount))
    truth = cvar(policy_distribution(mdp, policy), 1)
    with Task() as task:
        judge = _judge.Judge(model_of(mdp), plan_of(model_of(mdp), parts_of(policy)[0]), task)
        judge.narrow_mean(1e-6, task)
    (lower, upper), estimate = judge.tail_mean(1), judge.mean
    assert lower <= truth <= upper <= lower + 1e-6 and lower <= estimate <= upper


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_crater_in_other_units(crater, factor):
    mdp = cvarlp.from_outcomes([(*row[:4], factor * row[4]) for row in crater.outcomes()], discount=0.9, start=15)
    solution = cvarlp.solve(mdp, 0.05)
    judged = cvarlp.evaluate(mdp, solution.policy, 0.05)
    assert solution.lower <= judged.upper <= judged.lower + 0.01 * factor and judged.lower <= solution.upper
    assert judged.var == pytest.approx((-9.015 * factor,) * 2, rel=1.2e-3)


def test_limits_leave_a_valid_bracket():
    mdp = cvarlp.gallery.shop(capacity=20, demand=5)
    solution = cvarlp.solve(mdp, 0.05, tol=0.2)
    for limit, words in ({"time_limit": 0.5}, "time limit"), ({"max_memory": 3e7}, "memory limit"):
        with pytest.raises(cvarlp.SolveError, match=words) as stopped:
            cvarlp.evaluate(mdp, solution.policy, 0.2, tol=1e-4, **limit)
        wide = stopped.value.solution
        assert wide.lower <= solution.at(0.2).upper and solution.lower <= wide.upper < math.inf


def test_a_tolerance_that_no_lattice_can_reach_leaves_a_valid_bracket():
    mdp = cvarlp.gallery.crater()
    solution = cvarlp.solve(mdp, 0.1)
    with pytest.raises(cvarlp.SolveError) as stopped:
        cvarlp.evaluate(mdp, solution.policy, 0.3, tol=1e-300, max_memory=1e8)
    assert solution.lower <= stopped.value.solution.lower <= solution.at(0.3).upper
