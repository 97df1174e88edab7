import json
from pathlib import Path

import pytest

from cvarlp.cli._main import main
from cvarlp.evaluation.distribution._quantities import Likely
from cvarlp.support._task import Stop

TABLE = str(Path(__file__).parents[2] / "examples" / "treatment.csv")
WARD = [TABLE, "--column", "step=Age", "--weight", "QALYs=1", "--quantity", "Cost", "--start", "mild", "--horizon", "4"]


def test_a_limit_from_the_command_line(tmp_path, capsys):
    saved, asked = str(tmp_path / "plan.npz"), [*WARD, "--alpha", "0.2", "--mean-at-most", "Cost=6000"]
    assert main(["solve", *asked, "--json", "--save", saved]) == 0
    assert 5990 < json.loads(capsys.readouterr().out)["quantities"]["Cost"] <= 6000
    assert main(["check", saved]) == 0 and "with a mean Cost of at most 6000" in capsys.readouterr().out
    assert main(["export", *asked, "--bins", "20", "-o", str(tmp_path / "m.lp")]) == 0
    assert "limit_0:" in (tmp_path / "m.lp").read_text()


def test_a_limit_on_the_cvar(tmp_path, capsys):
    saved = str(tmp_path / "plan.npz")
    assert main(["solve", "crater", "--alpha", "0.2", "--cvar-limit", "-10.5", "--tol", "0.1", "--save", saved]) == 0
    assert "mean total reward, with a mean of at least -10.5 in the worst 20%" in capsys.readouterr().out
    assert main(["check", saved]) == 0


@pytest.mark.parametrize(
    ("more", "status", "message"),
    [
        (["--mean-at-least", "Cost=1e7"], 1, "the greatest mean Cost is"),
        (["--mean-at-most", "Cost"], 2, "takes NAME=NUMBER"),
        (["--mean-at-most", "Cost=1", "--cvar-limit", "1"], 2, "does not go with --mean-at-most"),
    ],
)
def test_what_cannot_be_done_is_said(more, status, message, capsys):
    assert main(["solve", *WARD, "--alpha", "0.2", *more]) == status and message in capsys.readouterr().err


@pytest.mark.parametrize(("exact", "figure"), [(True, "1234.57"), (False, "about 1230")])
def test_an_estimated_mean_is_printed_as_one(exact, figure, monkeypatch, capsys):
    monkeypatch.setattr("cvarlp.cli._solve.likely_means", lambda *_: [Likely(1234.567, is_exact=exact)] * 2)
    assert main(["solve", *WARD, "--alpha", "1"]) == 0
    assert f"the policy's mean Cost is {figure}\n" in capsys.readouterr().out


def test_the_means_of_the_quantities_keep_to_the_time_limit(tmp_path, monkeypatch, capsys):
    def slow(model, plan, task, *_):
        given.append(task.limits.time_limit)
        raise Stop("the time limit ran out")

    saved, given, asked = str(tmp_path / "plan.npz"), [], ["--alpha", "1", "--time-limit", "1000", "--json"]
    assert main(["solve", *WARD, *asked, "--save", saved]) == 0
    means = json.loads(capsys.readouterr().out)["quantities"]
    assert main(["evaluate", TABLE, saved, *WARD[1:], *asked]) == 0
    assert json.loads(capsys.readouterr().out)["quantities"] == pytest.approx(means)
    monkeypatch.setattr("cvarlp.cli._solve.likely_means", slow)
    monkeypatch.setattr("cvarlp.evaluation._evaluate.likely_means", slow)
    for command, status in (["solve", TABLE], 0), (["evaluate", TABLE, saved], 1):
        assert main([*command, *WARD[1:], *asked]) == status and given.pop() < 1000
        out, err = capsys.readouterr()
        assert json.loads(out)["results"] and "quantities" not in json.loads(out) and "means of the quantities" in err
