"""The sheet for people, and the wording that it shares with the report."""

import io

import openpyxl
import pytest

import cvarlp
from cvarlp.explanation import _workbook

SHELF = (
    "Stock,Order,next_state,probability,Profit\n16,0,16,0.5,1\n16,0,17,0.5,2\n16,4,16,1,0\n17,0,16,1,0\n18,0,18,1,0\n"
)


def shelf(**settings):
    columns = {"state": "Stock", "action": "Order", "reward": "Profit"}
    return cvarlp.read(io.StringIO(SHELF), columns=columns, start=16, **settings)


def table_of(mdp, policy, path):
    """The first sheet's rows from its header on."""
    cvarlp.write_plan(mdp, policy, path)
    sheet = openpyxl.load_workbook(path).worksheets[0]
    return list(sheet.values)[int(sheet.freeze_panes[1:]) - 2 :]


def test_a_grid_has_what_arises_and_gives_a_lasting_rule_once(tmp_path):
    mdp = shelf(horizon=6)
    policy = cvarlp.read_policy(io.StringIO("Stock,Order,step,total_from\n16,0\n16,4,5,6\n"), mdp)
    assert table_of(mdp, policy, tmp_path / "a.xlsx") == [
        ("Stock", "Step 0", "Step 1 to 5"),
        (16, "Order 0", "Order 0"),
        (17, None, "Order 0"),
    ]
    policy = cvarlp.read_policy(io.StringIO("Stock,Order,step,total_from\n16,0\n16,4,5,5\n"), shelf(horizon=6))
    assert table_of(mdp, policy, tmp_path / "a.xlsx")[1] == (16, "Order 0", "Order 0", "Order 4")


def test_a_grid_says_when_the_total_decides(tmp_path):
    mdp = cvarlp.gallery.inventory()
    policy = cvarlp.solve(mdp, 0.05).policy
    header, *rows = table_of(mdp, policy, tmp_path / "a.xlsx")
    assert any(" if " in str(cell) or " or more" in str(cell) for row in rows for cell in row)
    assert {row[0] for row in rows} == {row.state for row in cvarlp.decisions(mdp, policy)} and header[0] == "State"


def test_a_plan_with_no_steps_is_a_list(tmp_path):
    rows = table_of(shelf(discount=0.5), {16: 0, 17: 0}, tmp_path / "a.xlsx")
    assert rows == [("Stock", "Order", "Uses in an average case"), (16, 0, 1.6), (17, 0, 0.4)]


def test_labels_stay_text(tmp_path):
    labels = ["=1+1", "007", "12", "#REF!", "1-2", "a\x00b"]
    mdp = cvarlp.from_outcomes([(s, s, to, 1 / 6, 1) for s in labels for to in labels], start="007", discount=0.5)
    policy, path = cvarlp.solve(mdp, 1).policy, tmp_path / "a.xlsx"
    assert {row[:2] for row in table_of(mdp, policy, path)[1:]} == {(s, s) for s in [*labels[:5], "a\\x00b"]}
    assert {cell.data_type for sheet in openpyxl.load_workbook(path) for row in sheet for cell in row} == {"s", "n"}
    assert cvarlp.read_policy(path, mdp).table() == policy.table()


def test_what_cannot_be_written_is_said(tmp_path, monkeypatch):
    mdp = shelf(horizon=6)
    policy = cvarlp.solve(mdp, 1).policy
    with pytest.raises(cvarlp.ModelError, match=r"\.xlsx"):
        cvarlp.write_plan(mdp, policy, tmp_path / "a.ods")
    monkeypatch.setattr(_workbook, "MOST_ROWS", 5)
    with pytest.warns(cvarlp.ModelWarning, match="no sheet for read_policy"):
        cvarlp.write_plan(mdp, policy, tmp_path / "a.xlsx")


def test_the_report_uses_the_tables_words(tmp_path):
    cvarlp.report(cvarlp.solve(shelf(horizon=6), 1), tmp_path / "a.html", baseline={16: 4}, unit="$")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "<bdi>Stock 16</bdi> <small>at every step</small></td><td><bdi>Order 0</bdi>" in page
    assert "the total profit averages <b>$6.328</b>" in page and "state 16" not in page


def test_a_second_sheet_is_promised_only_if_there_is_one(tmp_path):
    mdp = shelf(horizon=2)
    for policy, sheets in (cvarlp.solve(mdp, 1).policy, 2), ([{16: 0, 17: 0}] * 2, 1):
        assert table_of(mdp, policy, tmp_path / "a.xlsx")[0][1].startswith("Step 0")
        book = openpyxl.load_workbook(tmp_path / "a.xlsx")
        notes = " ".join(str(row[0]) for row in book.worksheets[0].values)
        assert len(book.worksheets) == sheets and ("sheet" in notes) == (sheets == 2)
