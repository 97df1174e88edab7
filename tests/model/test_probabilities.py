import math
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cvarlp

COLUMNS = ["state", "action", "next_state", "probability", "reward"]


def rows_of(common, rare):
    """The common outcomes pay 1, and the rare ones -50."""
    return [(0, 0, i + 1, p, 1 if i < len(common) else -50) for i, p in enumerate([*common, *rare])]


def as_file(rows, folder, digits=17):
    pd.DataFrame(rows, columns=COLUMNS).astype({"probability": float}).to_csv(
        folder / "model.csv", index=False, float_format=f"%.{digits}g"
    )
    return cvarlp.read(folder / "model.csv", discount=0.9, start=0)


def as_arrays(rows, _):
    P, R = np.zeros((2, 1, len(rows) + 1, len(rows) + 1))
    P[0, 0, 1:], R[0, 0, 1:] = [row[3] for row in rows], [row[4] for row in rows]
    return cvarlp.from_arrays(P, R, discount=0.9, start=0)


@pytest.fixture(params=["rows", "arrays", "file"])
def worst(request, tmp_path):
    build = {"rows": lambda r, _: cvarlp.from_outcomes(r, discount=0.9, start=0), "arrays": as_arrays, "file": as_file}
    return lambda *parts: min(row[4] for row in build[request.param](rows_of(*parts), tmp_path).outcomes())


@pytest.mark.parametrize(
    ("common", "rest"),
    [
        ([0.8, 0.2], [1 - 0.8 - 0.2]),
        ([0.7, 0.3], [1 - 0.7 - 0.3]),
        ([0.3, 0.7], [1 - 0.7 - 0.3]),
        ([0.7, 0.3], [(1 - 0.7 - 0.3) / 2] * 2),
        ([0.7, 0.2, 0.1], [1 - (0.7 + 0.2 + 0.1)]),
        ([1 / 3, 2 / 3], [1 - 1 / 3 - 2 / 3]),
        ([0.1] * 10, [1 - np.cumsum([0.1] * 10)[-1]]),
        ([0.999999, 1e-6], [1 - 0.999999 - 1e-6]),
    ],
)
def test_a_remainder_is_no_outcome(worst, common, rest):
    assert rest[0] != 0 and worst(common, rest) == 1


def test_every_remainder_of_whole_percentages():
    splits = [(a / 100, b / 100, (100 - a - b) / 100) for a in range(1, 100) for b in range(1, 101 - a)]
    rows = [(0, i, 1, p, j) for i, (a, b, c) in enumerate(splits) for j, p in enumerate([1 - a - b - c, a, b, c])]
    assert sum(row[3] > 0 for row in rows[::4]) > 500
    assert cvarlp.solve(cvarlp.from_outcomes(rows, discount=0.9, start=0, sense="cost"), 1).lower > 1
    assert min(row[4] for row in cvarlp.from_outcomes(rows, discount=0.9, start=0).outcomes()) == 1


@pytest.mark.parametrize("digits", [6, 15])
def test_a_remainder_as_a_spreadsheet_saves_it(tmp_path, digits):
    mdp = as_file(rows_of([0.7, 0.3], [1 - 0.7 - 0.3]), tmp_path, digits)
    assert cvarlp.solve(mdp, 0).lower == pytest.approx(1)


@pytest.mark.parametrize("pair", [(0.6, 0.4), (0.9, 0.1), (0.65, 0.35)])
def test_a_remainder_in_single_precision(worst, pair):
    a, b = map(np.float32, pair)
    assert worst(pair, [float(str(1 - a - b))]) == 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rescaled")
        assert 1 - a - b != 0 and worst([a, b], [1 - a - b]) == 1


@pytest.mark.parametrize(
    ("common", "rare"),
    [
        *(([0.7, 0.3], [p]) for p in (1e-12, 1e-16, 5e-17, 1e-17, 2.5e-18, 1e-30, 1e-300, 5e-324)),
        *(([1 - p], [p]) for p in (1e-7, 1e-16, 1e-20, math.exp(-40), 2.0**-22, 2.0**-30, 2.0**-80)),
        ([0.5, 0.5 - 1e-16], [1e-16]),
        ([0.9 - 3 * 2.0**-27, 0.1], [3 * 2.0**-27]),
        ([0.7, 0.3], [1 - 0.7 - 0.3, 1e-40]),
        ([0.8, 0.2], [1 - 0.8 - 0.2, 1e-40]),
        (stats.poisson.pmf(range(18), 1), stats.poisson.pmf(range(18, 30), 1)),
        ([math.comb(60, k) / 2**60 for k in range(60)], [2.0**-60]),
    ],
)
def test_a_rare_event_counts(worst, common, rare):
    assert worst(common, rare) == -50


@pytest.mark.parametrize(
    ("common", "rest"),
    [
        ([1 - 2.0**-53], [2.0**-53]),
        ([0.5, 0.5 - 2.0**-53], [2.0**-53]),
        ([0.9, 0.1], [2.0**-52]),
        ([0.7, 0.3], [5.55e-17]),
        ([0.333333333333333, 0.666666666666667], [1.11022302462516e-16]),
        ([0.333333333333333, 0.666666666666667], [1.11022e-16]),
        ([0.7 * 0.9, 0.3 * 0.9, 0.1], [(1 - 0.7 - 0.3) * 0.9]),
        ([math.exp(-1), 1 - math.exp(-1) - 2.0**-53], [2.0**-53]),
    ],
)
def test_what_may_be_either_is_kept_with_a_warning(worst, common, rest):
    with pytest.warns(cvarlp.ModelWarning, match="state 0, action 0.*may be only the rounding") as caught:
        assert worst(common, rest) == -50
    assert [w.filename for w in caught] == [__file__]


def test_a_kept_probability_stays_kept(tmp_path):
    with pytest.warns(cvarlp.ModelWarning):
        mdp = cvarlp.from_outcomes(rows_of([0.9, 0.1], [2.0**-52]), discount=0.9, start=0)
    cvarlp.write(mdp, tmp_path / "model.csv")
    cvarlp.solve(mdp, 0).save(tmp_path / "plan.npz")
    assert cvarlp.read(tmp_path / "model.csv") == mdp.replace() == mdp
    assert cvarlp.load(tmp_path / "plan.npz").upper == pytest.approx(-50)


@pytest.mark.parametrize("negative", [-1e-12, -1e-7])
def test_a_negative_probability_past_rounding(worst, negative):
    with pytest.raises(cvarlp.ModelError, match="not between 0 and 1"):
        worst([0.7, 0.3], [negative])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([("a b", "go", 1, 0.5, 0), ("A b", "go", 2, 0.5, 0)], r"states 'a b' and 'A b' \(row 2\) differ only in case"),
        ([("a b", "go", 1, 0.5, 0), ("a\xa0b ", "go", 2, 0.5, 0)], "states .* case or spacing"),
        ([("a b", "go on", 1, 0.5, 0), ("a b", "Go  on", 2, 0.5, 0)], "actions 'go on' and 'Go  on'"),
        ([("a b", 1, 1, 0.5, 0), ("a b", "1", 2, 0.5, 0)], "actions 1 and '1'.*one is text"),
        ([("a b", "go", 1, 0.5, 0), ("a b", "stop", 1, 0.4, 0)], r"not 1 \(also wrong: row 2\)$"),
        ([(0, 0, 0, 0.2, 0), (1, 0, 0, 0.8, 0), (0, 0, 1, 0.3, 0), (1, 0, 1, 0.7, 0)], "transposed"),
        ([(0, 0, 0, 0.2, 0), (0, 0, 1, 0.8, 0), (0, 0, 1, 0.8, 0)], "listed twice"),
        ([(0, 0, 0, 20, 0), (0, 0, 1, 80, 0)], "percentages"),
        ([(0, 0, 0, 2, 0), (0, 0, 1, 7, 0)], "counts"),
        ([(0, 0, 0, -0.5, 0), (0, 0, 1, 0.5, 0)], "continuous time"),
    ],
)
def test_the_cause_of_wrong_probabilities_is_named(rows, words):
    with pytest.raises(cvarlp.ModelError, match=words):
        cvarlp.from_outcomes(rows, discount=0.9, start=rows[0][0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("real", [np.float16, np.float32, np.longdouble, np.array, Decimal, Fraction])
def test_scalars_of_any_type(real):
    whole = np.array if real is np.array else np.uint8
    rows = [(whole(0), np.str_("go"), whole(0), real(0.5), real(r)) for r in (2.0, 4.0)]
    for build in cvarlp.from_outcomes, lambda r, **k: cvarlp.read([dict(zip(COLUMNS, x, strict=True)) for x in r], **k):
        mdp = build(rows, discount=real(0.5), start=whole(0), horizon=whole(2))
        assert cvarlp.solve(mdp, real(0.25), tol=real(2.0**-10)).upper == pytest.approx(3, abs=0.01)
