"""Lattices, sketches and shared sums at their own thresholds, judged by the checker, which takes no shortcut."""

import os

import numpy as np
import pytest

import cvarlp
from cvarlp.solvers.curves._lattice import integrate, spread
from cvarlp.solvers.curves._thinning import thin
from cvarlp.support._jit import kernel

COUNT = int(os.environ.get("CVARLP_MODELS_PER_LEVER", 40))


def wide_model(rng):
    size, width, integers = int(rng.integers(2, 12)), int(rng.choice([4, 14, 30])), rng.random() < 0.25

    def outcomes():
        rewards = (rng.normal(size=width) * rng.choice([0.1, 1, 5])).round(rng.integers(1, 4))
        return rng.integers(0, size + 1, width), rng.dirichlet(np.full(width, rng.choice([0.2, 2]))), rewards

    shared, rows = [outcomes() for _ in range(size)], []
    for s in range(size):
        for a in range(rng.integers(1, 5)):
            successors, chances, rewards = shared[rng.integers(size)] if rng.random() < 0.5 else outcomes()
            rewards = rewards + rng.normal()
            rows += zip(
                [s] * width,
                [a] * width,
                successors,
                chances,
                np.rint(3 * rewards) if integers else rewards,
                strict=True,
            )
    settings = [{"horizon": 5}, {"horizon": 4, "discount": 0.8}, {"discount": 0.5}, {"discount": 0.9}][rng.integers(4)]
    return cvarlp.from_outcomes(rows, start=0, **settings)


@pytest.mark.parametrize("seed", range(COUNT))
def test_the_checker_agrees(seed, tmp_path):
    rng = np.random.default_rng(seed)
    options = {"mean_weight": rng.choice([0, 0, 0.4]), "tol": rng.choice([3, 0.3, 0.03])}
    cvarlp.solve(wide_model(rng), rng.choice([0.01, 0.3, 0.8, 0.97]), **options).save(tmp_path / "plan.npz")
    assert cvarlp.check(tmp_path / "plan.npz")


@kernel
def rounded(curve, origin, step, points, side, error, slant):
    cells, out = np.zeros(2 * points), np.empty(2 * points)
    spread(curve, 1.0, 1 / step, -origin / step, side, cells)
    integrate(cells, origin, step, curve[-1], side, slant)
    return out[: thin(cells, side, error, slant, out)]


@pytest.mark.parametrize("side", [1.0, -1.0])
def test_a_thinned_lattice_stays_on_its_side(side):
    def at(curve, z):
        return np.interp(z, curve[::2], curve[1::2]) + np.minimum(z - curve[0], 0)

    for seed in range(3000):
        rng = np.random.default_rng(seed)
        x, points = np.sort(rng.uniform(0, 10, rng.integers(2, 12))), int(rng.integers(6, 40))
        slopes = rng.choice([0, 1, rng.random(), rng.random(), 0.99], len(x) - 1)
        curve = np.column_stack([x, np.append(0, np.cumsum(slopes * np.diff(x)))]).ravel()
        step = np.ptp(x) / (points - 3)
        found = rounded(curve, x[0] - step, step, points, side, 10 ** rng.uniform(-4, 0), rng.choice([0, 2.0, 100]))
        z = np.concatenate([x, found[::2], [-99, 99]])
        assert (side * (at(found, z) - at(curve, z))).min() > -1e-12, seed
