"""Every way of saving work, forced on and off, against exact truth. CVARLP_MODELS_PER_LEVER runs more models."""

import os
from fractions import Fraction

import numpy as np
import pytest

import cvarlp
from cvarlp.model import _shared_outcomes
from cvarlp.model._model import Model
from cvarlp.solvers import _ties
from cvarlp.solvers.curves import _bounds, _correction, _guess, _prove, _schedule, _solving
from tests.truth import brute_force, dynamic_programming, keeps_its_promise, random_model

COUNT = int(os.environ.get("CVARLP_MODELS_PER_LEVER", 40))
LOOPS = (Model, "order", None)  # Takes a model with no loops for one with some, so that brute force can judge that way.
SUMS = [(_shared_outcomes, "_SHARING_PAYS", 0), (_shared_outcomes, "_WIDE", 0)]
RUN = _schedule.Scheduler.run


def only_sweeps(scheduler, _):
    while scheduler._goes_on:
        scheduler._batch_of_sweeps() if scheduler._bounds.has_loops else scheduler._round()


def solves_first(scheduler, near):
    for _ in range(4):
        if scheduler._goes_on:
            scheduler._round()
    RUN(scheduler, near)


def aggregated(corrector, *_):
    return corrector._aggregated


SWEEPS, SOLVES = (_schedule.Scheduler, "run", only_sweeps), (_schedule.Scheduler, "run", solves_first)
LEVERS = {
    "as it is": [],
    "sweeps": [LOOPS, SWEEPS],
    "solves": [LOOPS, SOLVES],
    "sums": SUMS,
    "sums and sweeps": [*SUMS, LOOPS, SWEEPS],
    "sums and solves": [*SUMS, LOOPS, SOLVES],
    "no sums": [(_bounds, "find_representatives", lambda _: np.empty(0, np.int64))],
    "aggregation": [LOOPS, SOLVES, (_correction.Corrector, "_cheapest", aggregated)],
    "elimination": [LOOPS, SOLVES, (_correction, "LONGEST", 0)],
    "rough guesses": [LOOPS, SOLVES, (_solving, "_MOST_STEPS", 1)],
    "much neglect": [(_schedule, "_NEGLECT", 30.0)],
    "no neglect": [(_schedule, "_NEGLECT", 1e-30)],
    "no exact pass": [(_prove, "_EXACT_CELLS", -1)],
    "quick ties": [(_ties, "_SMALL", 0)],
}


@pytest.fixture(params=LEVERS)
def lever(request, monkeypatch):
    for change in LEVERS[request.param]:
        monkeypatch.setattr(*change)
    return request.param


def with_twins(mdp):
    """Give each state's first action a twin, whose rewards differ by a constant that floating point does not hold."""
    twins = [(s, "twin", t, p, r - 0.1) for s, a, t, p, r in mdp.outcomes() if a == 0 and s == 0]
    settings = {"discount": mdp.discount, "horizon": mdp.horizon, "start": mdp.start, "sense": mdp.sense}
    return cvarlp.from_outcomes([*mdp.outcomes(), *twins], **settings)


def question(seed):
    rng = np.random.default_rng(seed)
    options = {"mean_weight": rng.choice([0, 0, 0.3]), "tol": [None, 1.0, 0.05, 1e-5][rng.integers(4)]}
    return rng, rng.choice([1e-3, 0.05, 0.3, 0.8]), options


def test_brute_force(lever):
    for seed in range(COUNT):
        rng, alpha, options = question(seed)
        discount = rng.choice([0, 0.5, 0.9, 0.99] + [1] * 3 * (LOOPS not in LEVERS[lever]))
        mdp = random_model(seed, discount=discount, integers=seed % 3 == 1)
        mdp = with_twins(mdp) if "sums" in lever and seed % 2 else mdp
        solution = cvarlp.solve(mdp, alpha, **options)
        assert keeps_its_promise(solution, brute_force(mdp, alpha, options["mean_weight"])), seed


def test_dynamic_programming_under_a_horizon(lever):
    for seed in range(COUNT // 4):
        rng, alpha, options = question(seed)
        mdp = random_model(seed, acyclic=False, discount=rng.choice([1, 0.8]), integers=seed % 3 == 1, horizon=3)
        solution = cvarlp.solve(mdp, alpha, **options)
        assert keeps_its_promise(solution, dynamic_programming(mdp, alpha, options["mean_weight"])), seed


def test_loops_pass_the_checker_and_overlap_the_grid(lever, tmp_path):
    for seed in range(COUNT // 4):
        rng, alpha, options = question(seed)
        mdp = random_model(seed, acyclic=False, size=int(rng.integers(2, 7)), discount=rng.choice([0.3, 0.8, 0.97]))
        mdp = with_twins(mdp) if "sums" in lever and seed % 2 else mdp
        solution = cvarlp.solve(mdp, alpha, **options | {"tol": options["tol"] and max(options["tol"], 1e-3)})
        grid = cvarlp.solve(mdp, alpha, bins=2000, mean_weight=options["mean_weight"])
        assert Fraction(solution.lower) <= grid.upper and grid.lower <= solution.upper, seed
        solution.save(tmp_path / "plan.npz")
        assert cvarlp.check(tmp_path / "plan.npz", exact=options["tol"] == 1), seed


@pytest.mark.parametrize("way", ["as it is", "solves", "sums and sweeps"])
def test_backups_that_end_early_stay_on_their_side(way, monkeypatch, tmp_path):
    """Here they end among the knots that matter, so the bracket is wide. It must still hold."""
    for change in LEVERS[way]:
        monkeypatch.setattr(*change)
    monkeypatch.setattr(_schedule.Scheduler, "_goes_on", property(lambda self: next(turns, False)))
    wide = 0
    for seed in range(COUNT):
        rng, alpha, options = question(seed)
        leftmost, turns = rng.uniform(-6, 2), iter([True] * 5)
        monkeypatch.setattr(
            _bounds, "leftmost_budgets", lambda _, firsts, __, at=leftmost: np.full(len(firsts[0].x), at)
        )
        mdp = random_model(seed, discount=rng.choice([0.9, 0.9 if way != "as it is" else 1]), integers=seed % 3 == 1)
        try:
            solution = cvarlp.solve(mdp, alpha, mean_weight=options["mean_weight"])
        except cvarlp.SolveError as error:
            solution, wide = error.solution, wide + 1
        assert keeps_its_promise(solution, brute_force(mdp, alpha, options["mean_weight"])), seed
        solution.save(tmp_path / "plan.npz")
        assert cvarlp.check(tmp_path / "plan.npz"), seed
    assert wide


def test_a_guess_whose_verifying_is_halted_is_not_accepted(monkeypatch, tmp_path):
    """The guess is made far too tight, and the stop comes before the first pass has seen a node."""
    verify = _guess.Guess.verify

    def halted(guess, *arguments, **options):
        guess.curves.y[: guess.curves.used[0]] -= 5 * guess._side.sign
        guess._side.task.stop("stopped")
        return verify(guess, *arguments, **options)

    mdp = cvarlp.gallery.maintenance(discount=0.99)
    truth = cvarlp.solve(mdp, 0.1, tol=0.1)
    monkeypatch.setattr(_guess.Guess, "verify", halted)
    monkeypatch.setattr(_schedule.Scheduler, "run", lambda scheduler, _: scheduler._round())
    with pytest.raises(cvarlp.SolveError, match="stopped") as stopped:
        cvarlp.solve(mdp, 0.1, threads=1)
    assert stopped.value.solution.lower <= truth.upper and truth.lower <= stopped.value.solution.upper
    stopped.value.solution.save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")
