"""From a log in a workbook to a report and a plan sheet, by the command line."""

import json
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from cvarlp.cli import _solve
from cvarlp.cli._main import _parser, main

MODEL = "pump.xlsx --observed --column state=Wear --column 'next_state=Wear after' --start 0 --horizon 5"
LOG = {(0, "run", 0, 1): 30, (0, "run", 1, 1): 10, (1, "run", 1, 2): 9, (1, "run", 0, 50): 3, (1, "mend", 0, 8): 14}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = openpyxl.Workbook()
    for row in [("Wear", "Action", "Wear after", "Cost"), *(row for row, n in LOG.items() for _ in range(n))]:
        book.active.append(row)
    today = book.create_sheet("Today")
    for row in ("Wear", "Action"), (1, "run"):
        today.append(row)
    book.save("pump.xlsx")

    def run(line):
        status, (out, err) = main(shlex.split(line)), capsys.readouterr()
        return status, out, "\n".join(line for line in err.splitlines() if "compiling" not in line)

    return run


def test_the_journey(run):
    status, out, _ = run(f"info {MODEL}")
    assert status == 0 and "Wear 1, run (12); Wear 1, mend (14)" in out and "taken as impossible" in out
    outputs = "--report plan.html --policy plan.xlsx --save plan.npz --title 'Pump <A>' --unit days"
    status, out, err = run(f"solve {MODEL} --alpha 0.1 --compare pump.xlsx --draws 10 {outputs}")
    assert (status, err) == (0, "") and "Wear 1, mend: seen 14 times" in out and "Wear 1, run: seen" not in out
    page = Path("plan.html").read_text(encoding="utf-8")
    for words in (
        "Pump &lt;A&gt;",
        " days</b>",
        "In 10 sampled draws",
        "Wear 1, mend",
        "taken as impossible",
        "Baseline",
    ):
        assert words in page
    solved = json.loads(run(f"solve {MODEL} --alpha 0.1 --json --compare pump.xlsx")[1])
    for plan, truth in (
        ("plan.xlsx", solved["results"]),
        ("plan.npz", solved["results"]),
        ("pump.xlsx", solved["compared"]),
    ):
        judged = json.loads(run(f"evaluate {MODEL} {plan} --confidence 0.9 --json --draws 3 --compare plan.npz")[1])
        assert judged["results"][0]["upper"] == pytest.approx(truth[0]["upper"])
        assert any(judged["draws"]["gains"]) == (plan == "pump.xlsx")


@pytest.mark.parametrize("aim", ["--target 10", "--var --alpha 0.2", "--alpha 0.2 --cvar-limit 30"])
def test_each_objective_takes_a_comparison_draws_and_a_workbook(run, aim):
    status, out, _ = run(
        f"solve {MODEL} {aim} --compare pump.xlsx --draws 3 --policy a.xlsx --report a.html --save a.npz --json"
    )
    solved = json.loads(out)
    assert status == 0 and "In 3 sampled draws" in Path("a.html").read_text(encoding="utf-8")
    assert json.loads(np.load("a.npz")["header"].tobytes())["version"] == 8 and run("check a.npz")[0] == 0
    judged = json.loads(run(f"evaluate {MODEL} a.xlsx {aim.removesuffix('--cvar-limit 30')} --json")[1])["results"][0]
    assert judged["mean" if "limit" in aim else "upper"] == pytest.approx(solved["results"][0]["upper"], rel=1e-3)


def test_a_blend_and_its_rival_are_shown_by_the_same_measure(run):
    solved = json.loads(run(f"solve {MODEL} --alpha 20% --mean-weight 0.5 --compare pump.xlsx --json")[1])
    (own,), (rival,), (blend,) = solved["judged"], solved["compared"], solved["results"]
    assert own["meaning"] == rival["meaning"] and blend["alpha"] == 0.2
    assert (own["upper"] + own["mean"]) / 2 == pytest.approx(blend["upper"], rel=1e-3)


def test_frontier(run):
    points = json.loads(run("frontier inventory --alpha 0.1 --json")[1])["points"]
    assert points[0]["cvar"] > points[-1]["cvar"] and points[0]["mean"] < points[-1]["mean"]
    status, out, _ = run(f"frontier {MODEL} --alpha 0.1 --plot a.svg")
    assert status == 0 and "mean weight" in out and "<svg" in Path("a.svg").read_text()


@pytest.mark.parametrize("rate", ["25%", "0.25"])
def test_a_discount_rate(run, rate):
    assert json.loads(run(f"info {MODEL} --discount-rate {rate} --json")[1])["discount"] == 0.8


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{MODEL} --report plan.pdf", "--report must end in"),
        (f"{MODEL} --policy plan.xls", "--policy must end in"),
        (f"{MODEL} --save plan.json", "--save must end in .npz"),
        (f"{MODEL} --compare gap.csv --policy gap.csv", "overwrite the policy of --compare"),
        (f"{MODEL} --compare gap.csv", "gap.csv: the policy reaches state 1"),
        (f"{MODEL} --draws 0", "--draws must be"),
        (f"{MODEL} --discount-rate 3", "such as 3%"),
        (f"{MODEL} --discount-rate 3% --discount 0.9", "not allowed with"),
        ("--confidence 0.9 pump.xlsx", "put the files before it"),
        ("crater --draws 10", "count column"),
        ("crater --prior 1", "--prior does not apply"),
    ],
)
def test_refusals_come_before_the_solve(run, monkeypatch, line, message):
    Path("gap.csv").write_text("state,action\n0,run\n")
    monkeypatch.setattr(_solve, "solve", None)
    status, _, err = run(f"solve {line} --alpha 0.1")
    assert status == 2 and message in err


@pytest.mark.parametrize("command", ["solve", "evaluate", "frontier", "verify", "export", "info"])
def test_the_help_is_short_and_names_every_option(command):
    parser = _parser()._subparsers._group_actions[0].choices[command]
    flags = {action.option_strings[-1] for action in parser._actions if action.option_strings} - {
        "--help",
        "--help-all",
    }
    short, whole = parser.format_help(), parser.format_help(whole=True)
    assert flags <= set(short.split()) and flags <= set(whole.split())
    assert len(short.splitlines()) <= 60


def test_the_report_names_the_compared_plan(run):
    line = f"solve {MODEL} --alpha 0.1 --report plan.html --compare-name Today"
    assert run(line)[0] == 2
    assert run(f"{line} --compare pump.xlsx --draws 2")[0] == 0
    page = Path("plan.html").read_text(encoding="utf-8")
    assert "this plan beat “Today” in" in page and "The gain over “Today”" in page


@pytest.mark.parametrize(
    ("options", "unused"),
    [
        ("--title A --unit B --policy plan.csv", ["--title", "--unit"]),
        ("--title A --compare pump.xlsx --compare-name B --policy plan.xlsx", ["--compare-name"]),
    ],
)
def test_an_option_that_nothing_uses_is_mentioned(run, options, unused):
    status, _, err = run(f"solve {MODEL} --alpha 0.1 {options}")
    assert status == 0 and [line.split()[2] for line in err.splitlines() if "has no effect" in line] == unused
