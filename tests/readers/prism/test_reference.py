"""Public benchmark models. `benchmarks/checkers.py` covers the large ones."""

import csv

import pytest

import cvarlp

ROWS = [
    "consensus.2-2.drn",
    "consensus.2-2.umb",
    "consensus.2.jani",
    "csma.2-2.umb",
    "csma.2-2.prism",
    "consensus.2.prism",
    "csma.3-2.prism",
]


def read(models, name, **changes):
    if name.endswith((".prism", ".jani")):
        pytest.importorskip("stormpy")
    with open(models / "checkers" / "reference.csv") as stream:
        row = next(row for row in csv.DictReader(stream) if row["file"] == name) | changes
    constants = dict(item.split("=") for item in row["constants"].split(",") if item)
    return row, cvarlp.read(models / "checkers" / name, goal=row["goal"], rewards=row["rewards"], constants=constants)


@pytest.mark.parametrize("name", ROWS)
def test_the_mean_and_the_cvar(models, name):
    row, mdp = read(models, name)
    assert len(mdp.states) == int(row["states"])
    for alpha, value in (1, float(row["mean"])), (float(row["alpha"]), float(row["cvar"])):
        solution = cvarlp.solve(mdp, alpha)
        assert solution.lower - 1e-6 <= value <= solution.upper + 1e-6 and solution.gap <= 1e-4 * value


def test_every_format_gives_the_same_model(models):
    _, program = read(models, "consensus.2.prism", constants="K=2")
    assert all(read(models, name)[1] == program for name in ROWS[:3])
    assert read(models, "csma.2-2.umb")[1] == read(models, "csma.2-2.prism")[1]
