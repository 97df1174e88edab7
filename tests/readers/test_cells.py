"""What cells, titles and further columns can say."""

import json
import re
import warnings

import openpyxl
import pandas as pd
import pytest

import cvarlp
from cvarlp.readers.tables import _delimited
from tests.readers.samples import COLUMNS, CSV, FRAME, ROWS, SETTINGS, TRUE, saved, workbook


@pytest.fixture(params=["row by row", "in bulk"])
def text(request, load, monkeypatch):
    if request.param == "in bulk":
        monkeypatch.setattr(_delimited, "BULK", 0)
    return load


@pytest.mark.parametrize(
    "cells",
    [
        ("$1.50", "-$2.00", '"-$1,250.00"'),
        ("$ 1.50", "$-2", '"$(1,250)"'),
        ("£1.5", "(£2)", "-1250"),
        ("1.5 €", "\u22122\xa0€", "-1\u202f250 EUR"),
        ("USD 1.5", "- $2", "(1250)"),
        ("\uff11\uff0e\uff15", "2.00-", "1250-"),
        ("R$1.5", "-R$ 2", "-R$1250"),
        ("CHF 1.50", "CHF -2", "CHF -1'250"),
    ],
)
def test_currencies(text, cells):
    lines = [",".join([*map(str, row[:4]), cell]) for row, cell in zip(ROWS, cells, strict=True)]
    assert text("\n".join([",".join(COLUMNS), *lines])) == TRUE


def test_units_in_the_header(text):
    assert (
        text("state;action;next state;probability;Reward (€)\n" + CSV.replace(",", ";").replace(".", ",")[43:]) == TRUE
    )
    frame = FRAME.assign(probability=100 * FRAME.probability).rename(columns={"probability": "Probability [%]"})
    assert text(frame.rename(columns={"reward": "cost in USD"}).to_csv()) == TRUE.replace(sense="cost")
    assert {row[4] for row in text(CSV.replace("1.5", "$ -")).outcomes()} == {0, -2, -1250}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CSV.replace("1.5", "$1.5").replace("-2.0", "-2 €"), "line 3.*is in €, but others are in"),
        (CSV.replace("0.25", "$0.25"), "line 3.*has a currency"),
        (CSV.replace("1.5", "1$5"), "not a number"),
        (CSV.replace("1.5", "$1.5k"), "not a number"),
        (CSV.replace("1.5", "$"), "not a number"),
        (CSV.replace("1.5", "(-1.5)"), "not a number"),
        (",".join(COLUMNS) + "\nnew,a,b,1,€1.250", "thousands"),
        *((CSV.replace("run,worn", f"run,{error}"), "line 3.*spreadsheet's error") for error in ("#N/A", "#BEZUG!")),
        *((CSV.replace("fix", error), "line 4.*spreadsheet's error") for error in ("#NAME?", "Err:502", "#####")),
        (CSV.replace("-2.0", "#DIV/0!"), "line 3: the reward '#DIV/0!' is a spreadsheet's error"),
        (CSV + "#REF!\n", "line 5"),
        (CSV + "#2,run,new,1\n", "line 5 has 4 cells"),
        (CSV.replace("action", "Choice"), "no column for action; if it is 'Choice'"),
        (";new;cost\nnew;1;1.250", "thousands"),
        (CSV.replace("new,run,worn", "New,run,worn"), r"'new' and 'New' \(.*line 3\) differ only in case"),
        (CSV.replace("action", "what").replace("worn,fix", "new,fix"), "read as a chain; if it is among 'what'"),
        (pd.concat([FRAME.assign(year=year) for year in (1, 2)]).to_csv(index=False), "differ in 'year'"),
    ],
)
@pytest.mark.filterwarnings("ignore::cvarlp.ModelWarning")
def test_cells_that_are_refused(text, content, words):
    with pytest.raises(cvarlp.ModelError, match=words):
        text(content)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        *((f"{state},renew,new,1,-2", "wildcard") for state in ("*", "any", "ALL", '""""')),
        *((f"{state},renew,new,1,-2", "list or a range") for state in ("new|worn", "new or worn")),
        *((f"new,renew,{state},1,-2", "missing value") for state in ("NA", "nan", "NULL", "None", "-", "\\N")),
        *((f"new,renew,{state},1,-2", "wildcard") for state in ("*", "same")),
        ("*w*,renew,new,1,-2", "pattern"),
        ("new,*,new,1,-2", "the action '\\*' looks like a wildcard"),
        ("new,N/A,new,1,-2", "missing value"),
        ("new,renew,=A2,1,-2", "formula"),
        ("# new,renew,new,1,-2", "commented out"),
        ("Worn,renew,new,1,-2", "'Worn' and 'worn' differ only in case"),
    ],
)
def test_labels_that_may_mean_something_else(text, row, words):
    with pytest.warns(cvarlp.ModelWarning, match=f"line 5: .*{words}"):
        assert len(list(text(CSV + row).outcomes())) == 4


def test_odd_labels_that_are_plainly_labels(text):
    names = ["none", "all", "#1", "1-2", "A*", "a", "A", "new"]
    rows = [(state, action, names[i - 1], 1, i) for i, state in enumerate(names) for action in ("none", "-", "all")]
    assert text(pd.DataFrame(rows, columns=COLUMNS).to_csv() + "# a note, with a comma") == cvarlp.from_outcomes(
        rows, **SETTINGS
    )


@pytest.mark.parametrize("ending", ["csv", "tsv", "json"])
def test_written_tables_keep_every_label(tmp_path, ending):
    names = ["*", "#N/A", "NA", "nan", "", "=A1", "any", "Worn", "worn", "# worn", "None", "$5", "---", "_"]
    rows = [(state, state, after, 0.5, 1) for state in names[::2] for after in (names[1], state)]
    rows += [("start", after, after, 1, 2) for after in names[1::2]]
    mdp = cvarlp.from_outcomes(rows, horizon=2, start="*", goal=["#N/A", "NA"], terminal_value={"": 1.125, "nan": -3})
    cvarlp.write(mdp, tmp_path / f"model.{ending}")
    assert cvarlp.read(tmp_path / f"model.{ending}") == mdp


def test_a_written_table_that_was_edited(load, tmp_path):
    cvarlp.write(TRUE, tmp_path / "written.csv")
    written = (tmp_path / "written.csv").read_text()
    retyped = re.sub("(?m)^[^#].*", lambda row: row[0].replace(",", ";"), "# horizon,3\n" + written)
    assert load(retyped) == TRUE.replace(horizon=3)
    with pytest.warns(cvarlp.ModelWarning, match="wildcard"):
        load(written + "*,renew,new,1,0\n")
    for edited, words in (written + "new,a,#REF!,1,0\n", "error"), ("# discount,0.1\n" + written, "given twice"):
        with pytest.raises(cvarlp.ModelError, match=words):
            load(edited)


@pytest.mark.parametrize(
    "ends",
    [
        {"goal": (1, "b")},
        {"goal": [2, "2"], "terminal_value": {2: 3.5}},
        {"goal": "a", "terminal_value": {"a": 4}},
        {"terminal_value": lambda state: len(str(state)), "horizon": 3, "sense": "cost"},
        {"terminal_value": lambda state: len(str(state))},
    ],
    ids=["a tuple", "two goals", "the start is a goal", "a horizon", "values that are not paid"],
)
def test_goals_and_terminal_values_are_kept(tmp_path, ends):
    rows = [("a", "go", (1, "b"), 0.5, 1), ("a", "go", 2, 0.5, 2), ((1, "b"), "go", "2", 1, 3), (2, "go", "a", 1, 4)]
    mdp = cvarlp.from_outcomes(rows, discount=0.5, start="a", **ends)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*never paid")
        copies = [cvarlp.from_networkx(cvarlp.to_networkx(mdp))]
    for name in "model.csv", "model.json":
        cvarlp.write(mdp, tmp_path / name)
        copies.append(cvarlp.read(tmp_path / name))
    for copy in copies:
        assert copy == mdp and cvarlp.solve(copy, 1).lower == pytest.approx(cvarlp.solve(mdp, 1).lower)


def test_settings_and_columns_that_come_with_a_table(load, tmp_path):
    assert load("Discount factor,50%\n# start: new\nGoal: earn more\n" + CSV, discount=None, start=None) == TRUE
    whole = {"discount": 0.5, "horizon": 3, "start": "new", "sense": "cost", "terminal_value": {"worn": 2}}
    assert load(json.dumps(whole | {"outcomes": FRAME.to_dict("records")}), start=None) == TRUE.replace(**whole)
    for title, given_as in (
        ("# horizon = 12", {"horizon": 3}),
        ("Goal,worn", {"goal": "worn"}),
        ("sense: min", {"sense": "cost"}),
    ):
        with pytest.warns(cvarlp.ModelWarning, match=f"line 1 seems to give the {next(iter(given_as))}"):
            assert load(f"{title}\n{CSV}") == TRUE
        assert load(f"{title}\n{CSV}", **given_as) == TRUE.replace(**given_as)
    with pytest.warns(cvarlp.ModelWarning, match="line 5 seems to give the horizon"):
        load(CSV + "# Horizon: 3")
    for column in "done", "Terminal value", "allowed", "discount", "Cost ($)":
        with pytest.warns(cvarlp.ModelWarning, match=f"the column '{re.escape(column)}' is not read"):
            load(FRAME.assign(**{column: [0, 1, 0]}).to_csv())
    (tmp_path / "parameters.csv").write_text("parameter,value\nhorizon,12\n")
    with pytest.warns(cvarlp.ModelWarning, match="parameters.csv seems to give the horizon as 12"):
        load(CSV)


FORMULAS = [*ROWS[:2], ("worn", "fix", "new", 1, "=625*E3")]
OPENED = {' fullCalcOnLoad="1"': ""}
EMPTY = r"<v ?/>|<v></v>"


@pytest.mark.parametrize(
    ("rows", "parts", "cell"),
    [
        (FORMULAS, {}, "E4"),
        (FORMULAS, OPENED, "E4"),
        (FORMULAS, {EMPTY: "<v>0</v>"}, "E4"),
        ([*ROWS, ("=A2", '="hurry"', "=C2", "=1", "=E2+3")], {}, ".5"),
        ([*ROWS, ("=A2", "hurry", "new", 1, 0)], {EMPTY: "<v>0</v>"}, "A5"),
    ],
)
def test_formulas_that_were_never_calculated(load, rows, parts, cell):
    with pytest.raises(cvarlp.ModelError, match=f"is a formula, in {cell}, that was never calculated"):
        load(workbook(rows, parts=parts))


def test_formulas_with_results(load):
    assert load(workbook(FORMULAS, parts={EMPTY: "<v>-1250</v>"})) == TRUE
    assert load(workbook([(*row, "=D2*E2", "checked") for row in ROWS])) == TRUE
    assert min(row[4] for row in load(workbook(FORMULAS, parts={EMPTY: "<v>0</v>"} | OPENED)).outcomes()) == -2
    blank = {r'(r="A5")><f>""</f>(<v ?/>|<v></v>)': r'\1 t="str"><f>""</f><v></v>'} | OPENED
    assert load(workbook([*ROWS, ['=""']], parts=blank)) == TRUE
    by_hand = {EMPTY: "<v>-1250</v>", 'fullCalcOnLoad="1"': 'calcMode="manual" calcOnSave="0"'}
    with pytest.warns(cvarlp.ModelWarning, match="E4 is read as -1250.*by hand"):
        load(workbook(FORMULAS, parts=by_hand))
    with pytest.warns(cvarlp.ModelWarning, match="may never have been calculated"):
        load(workbook([(*row[:4], "=9") for row in ROWS], parts={EMPTY: "<v>0</v>"} | OPENED))


def test_merged_and_struck_cells(load):
    assert load(saved(lambda f: FRAME.set_index(COLUMNS[:3]).to_excel(f, engine="openpyxl"))) == TRUE
    with pytest.warns(cvarlp.ModelWarning, match="row 4: B4 is struck through"):
        load(workbook(change=lambda page: setattr(page["B4"], "font", openpyxl.styles.Font(strike=True))))


@pytest.mark.parametrize(
    ("row", "first"),
    [
        ("{0},go,end,1,x{0}", "line 2: the reward 'x0' is not a number"),
        ("{0},,end,1,1", "line 2: the action is empty"),
        ("{0},go,end,0.5,1", "line 2: state 0, action 'go': the probabilities sum to 0.5, not 1"),
        ("{0},go,end,-1,1", "line 2: state 0, action 'go': the probability -1.0 is not between 0 and 1"),
    ],
)
def test_one_error_names_the_other_bad_rows(text, row, first):
    lines = [row.format(state) if state != 1 else "1,go,end,1,1" for state in range(9)]
    with pytest.raises(cvarlp.ModelError) as caught:
        text("\n".join([",".join(COLUMNS), *lines]))
    assert first in str(caught.value)
    assert str(caught.value).endswith(" (also wrong: line 4; line 5; line 6; line 7; line 8; and 2 more)")


@pytest.mark.parametrize("foot", ["Total,,,2,-1250", ",,Sum,2,-1250", ",,,,-1250", "TOTAL,-1250"])
def test_a_row_of_totals_is_named_as_one(text, foot):
    with pytest.raises(cvarlp.ModelError, match="line 5 looks like a row of totals"):
        text(f"{CSV.rstrip()}\n{foot}\n")


def test_a_frame_with_totals_and_a_state_called_total():
    with pytest.raises(cvarlp.ModelError, match="row 4 looks like a row of totals"):
        cvarlp.read(pd.concat([FRAME, pd.DataFrame({"state": ["Total"], "reward": [3.0]})]), **SETTINGS)
    named = pd.DataFrame([("total", "sum", "total", 1.0, 1.0)], columns=COLUMNS)
    assert cvarlp.read(named, discount=0.5, start="total").states == ("total",)
