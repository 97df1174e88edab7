"""The checker's floats against fractions, and its fractions against the definition."""

import math
from fractions import Fraction

import numpy as np
import pytest

from cvarlp.checker._exact_residual import Term, exact_greatest
from cvarlp.checker._float_residual import Backups, Comparisons, float_greatest
from cvarlp.checker._measured_curves import measured
from cvarlp.checker._worst_case import worst_cases

SHAPES = "smooth", "rough", "jumps", "outliers", "shared knots"


def random_curve(rng, shape, count):
    x = np.unique(rng.integers(-40, 40, count) if shape == "shared knots" else rng.normal(0, 12, count)).astype(float)
    if shape == "outliers":
        x = np.concatenate([[-1e9], x, [1e7]])
    y = -4 * np.logaddexp(0, -x / 4)
    if shape != "smooth":
        y += rng.normal(0, 0.01, len(x))
    if shape == "jumps" and len(x) > 1:
        k = rng.integers(1, len(x))
        x[k] = min(x[k - 1] + 1e-7, x[k])
    return np.column_stack([x, y])


def random_case(seed, shape, most):
    """Curves, of which the last is the own one; one backup of the others; a stretch; and whether it is of integers."""
    rng = np.random.default_rng(seed)
    width, whole = int(rng.choice([1, 2, 5, 12])), seed % 4 == 3
    curves = [random_curve(rng, shape, rng.integers(1, most)) for _ in range(width + 1)]
    reward = rng.normal(0, 2, width).round(0 if whole or shape == "shared knots" else 9)
    discount = 1.0 if whole else float(rng.choice([1, 0.97, 0.5, 0]))
    backups = Backups(
        np.array([0, width]), np.arange(width), rng.dirichlet(np.ones(width)), reward, discount, 0.0, np.zeros(1)
    )
    if seed % 2:
        # As in an honest file, the own curve lies on the backup, so that no part can be skipped.
        x = curves[-1][:, 0]
        curves[-1][:, 1] = sum(
            p * (np.interp(x + r, *(discount * knots.T)) + np.minimum(x + r - discount * knots[0, 0], 0))
            for p, r, knots in zip(backups.probability, reward, curves, strict=False)
        )
    low, high = np.sort(rng.normal(0, 15, 2)).round(0 if whole else 9)
    return curves, backups, (rng.choice([low, -np.inf]), rng.choice([high, np.inf])), whole


def terms_of(curves, backups, sign):
    exact, total = np.frompyfunc(Fraction, 1, 1), sum(map(Fraction, backups.probability))
    terms = [
        Term(sign * Fraction(p) / total, Fraction(backups.discount), Fraction(r), exact(knots).tolist())
        for p, r, knots in zip(backups.probability, backups.reward, curves, strict=False)
    ]
    return [*terms, Term(Fraction(-sign), Fraction(1), Fraction(0), exact(curves[-1]).tolist())]


def value(term, budget):
    knots = [(term.discount * x - term.reward, term.discount * y) for x, y in term.knots]
    after = sum(x <= budget for x, _ in knots)
    if after == 0:
        return term.weight * (knots[0][1] + budget - knots[0][0])
    if after == len(knots):
        return term.weight * knots[-1][1]
    (x0, y0), (x1, y1) = knots[after - 1 : after + 1]
    return term.weight * (y0 + (y1 - y0) * (budget - x0) / (x1 - x0))


@pytest.mark.parametrize("shape", ["rough", "shared knots"])
def test_fractions_find_the_greatest_value(shape):
    for seed in range(16):
        curves, backups, (low, high), whole = random_case(seed, shape, 6)
        terms = terms_of(curves, backups, 1)
        budgets = [term.discount * x - term.reward for term in terms for x, _ in term.knots]
        budgets += [Fraction(limit) for limit in (low, high) if math.isfinite(limit)]
        budgets = range(-70, 70) if whole else budgets
        truth = max(sum(value(term, z) for term in terms) for z in budgets if float(low) <= z <= float(high))
        assert exact_greatest(terms, float(low), float(high), whole) == truth


@pytest.mark.parametrize("shape", SHAPES)
def test_floats_bound_the_greatest_value_closely(shape):
    for seed in range(16):
        curves, backups, (low, high), whole = random_case(seed, shape, 400)
        rows, sign = np.cumsum([0, *map(len, curves)]), 1 if seed % 3 else -1
        prepared = measured(rows, np.concatenate(curves), whole)
        comparisons = Comparisons(np.zeros(1, int), np.array([len(curves) - 1]), np.array([low]), np.array([high]))
        truth = exact_greatest(terms_of(curves, backups, sign), float(low), float(high), whole)
        for harmless in -math.inf, float(truth) - 1e-6, float(truth) + 1e-3, float(truth) + 1:
            (found,), (rounding,) = float_greatest(prepared, backups, comparisons, float(sign), harmless)
            assert truth <= float(found + rounding) <= max(truth + 3 * rounding, harmless + rounding), seed


@pytest.mark.parametrize("knots", [[[0, 0], [1e-310, 1]], [[0, 0], [1e308, 0]], [[-1e308, -1e308], [1e308, 1e308]]])
def test_floats_leave_a_curve_that_could_overflow_to_fractions(knots):
    curves = measured(np.array([0, 2]), np.array(knots, float), False)
    backups = Backups(np.arange(2), np.zeros(1, int), np.ones(1), np.ones(1), 0.5, 0.0, np.zeros(1))
    comparisons = Comparisons(np.zeros(1, int), np.zeros(1, int), np.array([-np.inf]), np.array([np.inf]))
    assert sum(float_greatest(curves, backups, comparisons, 1.0, 0.0)) == np.inf


@pytest.mark.parametrize("discount", [1.0, 0.9, 0.5, 0.9999])
def test_a_worst_case_is_rounded_to_the_next_float(discount):
    rng, count = np.random.default_rng(0), 300
    values = rng.normal(size=count) * 10.0 ** rng.integers(-9, 9, count)
    reward = np.where(rng.random(count) < 0.5, -discount * values, 0) + rng.normal(size=count).round(1)
    down, up = (worst_cases(np.arange(count + 1), np.arange(count), reward, discount, values, s) for s in (-1, 1))
    for r, v, low, high in zip(reward, values, down.tolist(), up.tolist(), strict=True):
        truth = Fraction(r) + Fraction(discount) * Fraction(v)
        assert low == truth == high or (low < truth < high and math.nextafter(low, math.inf) == high)
