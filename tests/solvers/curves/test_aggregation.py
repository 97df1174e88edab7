"""The correction on shared points, against a direct solution and against the normal law of a long sum."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import cvarlp
from cvarlp.solvers.curves._aggregation import BYTES_PER_ROW, Aggregation
from cvarlp.solvers.curves._correction import Corrector
from cvarlp.support import _krylov
from tests.solvers.curves.small_models import question
from tests.solvers.curves.test_levers import SOLVES, aggregated

NODES, KNOTS = 3, 900
GO_ON, HALT = np.zeros(1, np.int64), np.ones(1, np.int64)


def wandering(seed, discount=0.9999):
    """Each step goes to any node, and moves the budget a few knots either way. The rows have uneven units."""
    rng, rows = np.random.default_rng(seed), NODES * KNOTS
    moves = rng.uniform(1, 4, (NODES, 1, NODES, 1)) * [-1, 1]
    places = np.clip(np.arange(KNOTS)[:, None, None] + moves, 0, KNOTS - 1.001)
    column = (places.astype(int) + KNOTS * np.arange(NODES)[:, None]).ravel()
    unit, row = np.append(rng.uniform(1, 3, rows), 1), np.arange(rows).repeat(2 * NODES)
    weight, fraction = discount / (2 * NODES) / unit[row], places.ravel() % 1
    this, following = weight * (1 - fraction) * unit[column], weight * fraction * unit[column + 1]
    matrix = sparse.csc_array((np.append(this, following), (np.tile(row, 2), np.append(column, column + 1))))
    parts = column.astype(np.uint32), this.astype(np.float32), following.astype(np.float32)
    return _krylov.Chain(2 * NODES * np.arange(rows + 1), *parts), unit, matrix


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_in_few_sweeps_what_plain_ones_do_not(seed):
    order, offsets = np.arange(NODES * KNOTS, dtype=np.int32), np.tile(np.arange(KNOTS, dtype=float), NODES)
    errors = []
    for is_aided in False, True:
        chain, unit, matrix = wandering(seed)
        b = (1 + np.sin(offsets / 100)) / unit[:-1]
        aid = (lambda: Aggregation(chain, order, unit, offsets, 20, GO_ON)) if is_aided else None  # noqa: B023
        x, _ = _krylov.solve(chain, b, order, 0.0, 1e-3, 50, GO_ON, aid)
        truth = spsolve(sparse.csc_array(sparse.identity(len(b)) - matrix), b)
        errors.append(np.abs(x - truth).max() / truth.max())
    assert errors[0] > 0.2 and errors[1] < 0.02


def test_finding_the_weights_can_be_halted():
    chain, unit, _ = wandering(0)
    order, offsets = np.arange(NODES * KNOTS, dtype=np.int32), np.tile(np.arange(KNOTS, dtype=float), NODES)
    change = np.zeros(len(unit), np.float32)
    Aggregation(chain, order, unit, offsets, 20, HALT)(np.ones(len(order), np.float32), change)
    assert not change.any()


def test_it_is_taken_only_if_its_memory_is_there():
    for spare, is_taken in (_krylov.BYTES_PER_ROW, False), (_krylov.BYTES_PER_ROW + BYTES_PER_ROW, True):
        corrector = Corrector(SimpleNamespace(spare_bytes=spare))
        corrector._plain.expected = 150
        assert (corrector._cheapest(0, 1) is corrector._aggregated) == is_taken


def test_a_coin_that_is_tossed_for_very_long():
    discount, alpha = 0.9999, 0.1
    rows = [(0, 0, 0, 0.5, 1.0), (0, 0, 0, 0.5, -math.sqrt(2))]
    solution = cvarlp.solve(cvarlp.from_outcomes(rows, discount=discount, start=0), alpha)
    mean, spread = (1 - math.sqrt(2)) / 2 / (1 - discount), (1 + math.sqrt(2)) / 2 / math.sqrt(1 - discount**2)
    normal = mean - spread * stats.norm.pdf(stats.norm.ppf(alpha)) / alpha
    assert solution.lower - 0.01 < normal < solution.upper + 0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [0, 5, 12])
def test_weights_that_fall_to_nothing_give_no_error_and_no_wild_correction(seed, monkeypatch):
    correct, sizes = Aggregation.__call__, []

    def watched(aggregation, residual, change):
        correct(aggregation, residual, change)
        sizes.append(np.abs(change).max())

    mdp, alpha = question("cheap loop", seed)
    plain = cvarlp.solve(mdp, alpha)
    for change in [(Aggregation, "__call__", watched), SOLVES, (Corrector, "_cheapest", aggregated)]:
        monkeypatch.setattr(*change)
    aided = cvarlp.solve(mdp, alpha)
    assert sizes and np.isfinite(sizes).all()
    assert max(plain.lower, aided.lower) <= min(plain.upper, aided.upper)
