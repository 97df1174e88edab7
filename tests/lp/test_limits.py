"""What the grid and the LP refuse, what stops them, and what they make of an inaccurate solver."""

import cvxpy
import highspy
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import cvarlp
from cvarlp.lp import _modelling
from cvarlp.solvers.grid import _cvxpy
from tests.truth import random_model, span


def test_q_learning_needs_a_discount_and_no_horizon(crater):
    for mdp, has in (crater.replace(horizon=5), "a horizon of 5"), (random_model(2, discount=1), "discount 1"):
        with pytest.raises(cvarlp.ModelError, match=f"a discount below 1, but this model has {has}; use solve"):
            cvarlp.q_learning(mdp, episodes=1)


@pytest.mark.parametrize("solver", ["CLARABEL", "HIGHS", "OSQP", "SCIP", "SCIPY", "SCS"])
def test_each_solver_stops_at_its_own_limit(crater, monkeypatch, capfd, solver):
    """Our own clock has an hour left, so only the solver's can end the work."""
    options = {"bins": 300, "method": "lp", "solver": solver, "time_limit": 3600}
    assert cvarlp.solve(crater, 0.05, **options | {"bins": 10}).lower <= -9.9208
    monkeypatch.setattr(_cvxpy, "seconds_for_solver", lambda _: 1e-6)
    with pytest.raises(cvarlp.SolveError, match=solver) as caught:
        cvarlp.solve(crater, 0.05, **options)
    assert caught.value.solution.lower <= -9.9208 <= caught.value.solution.upper and not any(capfd.readouterr())


def test_each_solve_gets_only_the_time_that_is_left(crater, monkeypatch):
    limits, solve, set_option = [], SolvingChain.solve_via_data, highspy.Highs.setOptionValue

    def noting(highs, name, value):
        limits.extend([value] * (name == "time_limit"))
        return set_option(highs, name, value)

    monkeypatch.setattr(highspy.Highs, "setOptionValue", noting)
    cvarlp.solve(crater, 0.05, bins=50, method="lp", time_limit=100)
    assert len(limits) == 2 and 102 > limits[0] > limits[1]

    def solving(*arguments, solver_opts):
        limits.append(solver_opts["scipy_options"]["time_limit"])
        return solve(*arguments, solver_opts=solver_opts)

    monkeypatch.setattr(SolvingChain, "solve_via_data", solving)
    limits.clear()
    lp = cvarlp.OccupancyLP(crater, 0.2, 100)
    lp.solve(cvxpy.Maximize(lp.mean), [lp.cvar >= -12], solver="SCIPY", time_limit=100)
    assert len(limits) > 1 and limits == sorted(set(limits), reverse=True)


def test_no_matrix_is_built_once_the_time_is_up(crater):
    augmented = cvarlp.augment(crater, 100_000, max_memory=1e8)  # Too little for a matrix.
    for options in {"method": "pi"}, {"method": "lp"}, {"matrix_free": False}:
        with pytest.raises(cvarlp.SolveError, match="time limit"):
            augmented.solve(**options, time_limit=1e-9)
    for call in lambda **o: cvarlp.maximize_mean(crater, 0.2, -11, **o), cvarlp.OccupancyLP(crater, 0.2).solve:
        with pytest.raises(cvarlp.SolveError, match="time limit"):
            call(time_limit=1e-9)


def test_an_answer_that_breaks_a_constraint_is_no_success(crater, monkeypatch):
    def careless(program, *arguments, **options):
        return _cvxpy.run_cvxpy(cvxpy.Problem(program.objective, program.constraints[2:]), *arguments, **options)

    monkeypatch.setattr(_modelling, "run_cvxpy", careless)
    lp = cvarlp.OccupancyLP(crater, 0.5, 4)
    with pytest.raises(cvarlp.SolveError, match=r"inaccurate.*misses constraint 2 by") as caught:
        lp.solve(cvxpy.Maximize(lp.mean), [lp.mean >= -100, 1e-9 * lp.visits(12) <= 1e-9 * 0.03])
    assert caught.value.solution.mean == pytest.approx(-5.598662) and lp.visits(12).value > 0.03


def test_a_solver_that_gives_up_early_is_no_quiet_success(crater, monkeypatch):
    solve, lp = SolvingChain.solve_via_data, cvarlp.OccupancyLP(crater, 0.5, 4)
    for most in 100, 20:
        options = {"max_iters": most}
        monkeypatch.setattr(SolvingChain, "solve_via_data", lambda *given, o=options, **_: solve(*given, solver_opts=o))
        with pytest.raises((cvarlp.SolveError, cvarlp.ModelWarning), match="inaccurate"):
            lp.solve(cvxpy.Maximize(lp.mean), solver="SCS")
    with pytest.raises(cvarlp.SolveError, match="SCS left an error") as caught:
        cvarlp.solve(crater, 0.05, bins=100, method="lp", solver="SCS")
    assert caught.value.solution.lower <= -9.9208 <= caught.value.solution.upper


def test_constraints_that_are_not_linear(crater):
    lp, spare = cvarlp.OccupancyLP(crater, 0.5, 10), cvxpy.Variable(nonneg=True)
    near = cvxpy.hstack([lp.visits(12), lp.visits(11)])
    for constraint in (
        cvxpy.norm(near) + spare <= 0.1,
        cvxpy.SOC(cvxpy.Constant(0.1), near),
        cvxpy.norm_inf(near) <= 0.1,
    ):
        plan = lp.solve(cvxpy.Maximize(lp.mean), [constraint], solver="CLARABEL")
        assert 0.07 <= near.value.max() <= 0.1 + 1e-6 and plan.mean < -5.7


def test_a_range_of_budgets_that_highs_cannot_decide_at_first():
    mdp = random_model(4, acyclic=False, size=4)
    lp = cvarlp.OccupancyLP(mdp, 0.05, 40)
    level = lp.solve().cvar - 0.02 * span(mdp)
    plan = lp.solve(cvxpy.Maximize(lp.mean), [lp.cvar >= level])
    assert plan.mean == pytest.approx(cvarlp.maximize_mean(mdp, 0.05, level, 40).mean)
