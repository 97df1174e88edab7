import html
import re

import pytest

import cvarlp
from cvarlp.cli._main import main
from cvarlp.evaluation import _judge
from cvarlp.explanation import _figures
from tests.truth import cvar, policy_distribution, random_model, sign

# The motorway is quicker on average, at 22 against 30, but one trip in ten takes 40.
TRIP = [
    ("home", "motorway", "work", 0.9, 20),
    ("home", "motorway", "work", 0.1, 40),
    ("home", "back roads", "work", 1.0, 30),
    ("home", "bus", "work", 1.0, 50),
]


class Page:
    def __init__(self, path):
        self.source = path.read_text(encoding="utf-8").replace("\N{MINUS SIGN}", "-")

    def part(self, name):
        return re.search(rf'<(\w+) id="{name}">(.*?)</\1>', self.source, re.DOTALL)[2]

    def text(self, name):
        return words(self.part(name))

    def rows(self, name):
        rows = re.findall("<tr.*?</tr>", self.part(name), re.DOTALL)
        return [list(map(words, re.findall("<t[hd].*?</t[hd]>", row, re.DOTALL))) for row in rows if "</td>" in row]


def words(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", "", markup.replace("<small>", " "))).split())


def numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(r"-?\d[\d,]*\.?\d*", text)]


@pytest.fixture
def write(tmp_path):
    def write(solution, **options):
        cvarlp.report(solution, tmp_path / "plan.html", **options)
        return Page(tmp_path / "plan.html")

    return write


@pytest.fixture
def trip():
    return cvarlp.from_outcomes(TRIP, discount=1, start="home", sense="cost")


def test_a_trip_that_can_be_worked_by_hand(write, trip):
    page = write(cvarlp.solve(trip, confidence=0.95), baseline={"home": "bus"}, payoff="time")
    assert page.text("answer").endswith(
        "time in the worst 5% of cases averages 30.00. To these digits, no plan can do better."
    )
    assert page.rows("comparison") == [
        ["This plan", "30.00", "30.00", "30.00"],
        ["Best-average plan", "22.00", "40.00", "40.00"],
        ["Baseline", "50.00", "50.00", "50.00"],
    ]
    assert "10.00 better in the worst 5% of cases, and 8.00 worse on average" in page.text("findings")
    assert "20.00 better in the worst 5% of cases, and 20.00 better on average" in page.text("findings")
    assert page.rows("differences") == [["home", "back roads", other, "100.0%"] for other in ("motorway", "bus")]
    assert "Every figure is certified" in page.text("comparison") and "sampled" not in page.text("distributions")
    lower, upper = numbers(page.text("bracket"))
    assert lower <= 30 <= upper < lower + 1e-6
    # Worse is to the right: the bars of the best-average plan lie at 20 and 40, and only the second is dark.
    drawn = re.findall('<svg height="62".*?</svg>', page.part("distributions"), re.DOTALL)[1]
    (quick, slow), (dark,) = (re.findall(f'class="{kind}" x="([^%]*)', drawn) for kind in ("all", "tail"))
    assert float(quick) < float(slow) == float(dark)


@pytest.mark.parametrize("seed", range(6))
def test_figures_and_differences_against_enumeration(write, seed):
    mdp = random_model(seed, **[{}, {"acyclic": False, "horizon": 3}][seed % 2])
    solution, baseline = cvarlp.solve(mdp, 0.3), cvarlp.solve(mdp, 0.6)
    page = write(solution, baseline=baseline)
    for cells, plan in zip(page.rows("comparison"), (solution, solution.at(1), baseline), strict=True):
        atoms = sorted(policy_distribution(mdp, plan.policy), key=lambda atom: atom[1])
        var = next(x for i, (_, x) in enumerate(atoms) if sum(p for p, _ in atoms[: i + 1]) >= 0.3)
        for cell, truth in zip(cells[1:], (cvar(atoms, 1), var, cvar(atoms, 0.3)), strict=True):
            value, *ends = numbers(cell)
            half = 0.5001 * 0.1 ** len(cell.split()[0].partition(".")[2])
            low, high = ends or (value - half, value + half)
            assert low <= sign(mdp) * float(truth) <= high and "≈" not in cell


def test_a_baseline_is_compared_with_its_own_budget(write):
    shop = cvarlp.gallery.inventory(capacity=6, horizon=3)
    own, other = (cvarlp.solve(shop, alpha) for alpha in (0.4, 0.6))
    paths, differing = [(0, own.policy.initial_budget, other.policy.initial_budget, 1.0)], 0.0
    for step in range(3):
        paths, before = [], paths
        for state, ours, theirs, chance in before:
            action = own.policy.action(state, ours, step)
            differing += chance * (action != other.policy.action(state, theirs, step))
            rows = [row for row in shop.outcomes() if row[:2] == (state, action)]
            paths += [(successor, ours + paid, theirs + paid, chance * p) for *_, successor, p, paid in rows]
    assert 0 < differing < 3
    assert f"the baseline would make {differing / 3:.1%} of" in write(own, baseline=other).text("differences")


def test_samples_are_marked_and_their_noise_is_no_finding(write, crater, monkeypatch):
    monkeypatch.setattr(_figures, "_CHEAP", 0)
    monkeypatch.setattr(_figures, "_MOST", 5000)
    solution = cvarlp.solve(crater, 0.05)
    page = write(solution, baseline=cvarlp.solve(crater, 0.0499))
    own, neutral, baseline = page.rows("comparison")
    assert ["≈" in cell for cell in own[1:] + neutral[1:]] == [False, True, False, False, True, False]
    assert "sampled" in baseline[2] and max(numbers(baseline[3])) <= solution.upper + 1e-3
    assert numbers(own[1])[0] == pytest.approx(-7.83, abs=0.01)
    assert "the baseline, it is the same, to within" in page.text("findings")
    assert page.source == write(solution, baseline=cvarlp.solve(crater, 0.0499)).source
    assert "≈" not in write(solution, certify=True).text("comparison")
    hurried = write(solution, time_limit=1e-6)
    assert "≈" in hurried.rows("comparison")[0][1] and "not finished" in hurried.text("trade")


@pytest.mark.parametrize(
    ("settings", "objective", "answer", "rival"),
    [
        ({}, {"alpha": 1}, "total cost averages 22.00.", "Safest plan"),
        ({}, {"alpha": 0}, "in the very worst case is 30.00.", "Best-average plan"),
        ({}, {"alpha": 0.1, "mean_weight": 0.75}, "scores 26.50 on a blend", "Best-average plan"),
        ({"discount": 0.5}, {"alpha": 0.1, "bins": 20}, "averages at most", "Best-average plan"),
        ({"goal": "work", "terminal_value": {"work": 2e6}}, {"alpha": 0.1}, "2.00003 million", "Best-average plan"),
        ({"start": "work"}, {"alpha": 0.1}, "averages 0.", "Best-average plan"),
    ],
)
def test_other_objectives_from_a_saved_file(write, trip, tmp_path, settings, objective, answer, rival):
    cvarlp.solve(trip.replace(**settings), **objective).save(tmp_path / "plan.npz")
    page = write(cvarlp.load(tmp_path / "plan.npz"))
    assert answer in page.text("answer") and page.rows("comparison")[1][0] == rival
    assert not re.search(r"\b(nan|inf|None)\b", page.source)


def test_a_worst_case_with_no_limit(write, crater):
    solution = cvarlp.solve(crater.replace(discount=1, goal=19), 0)
    page = write(solution)
    assert "No plan can put a limit" in page.text("answer") and page.rows("comparison")[0][1:] == ["-7.734", "no limit"]
    # No sample can find a worst case.
    assert "or worse" in write(cvarlp.solve(crater, 0), time_limit=1e-9).rows("comparison")[1][2]


def test_episodes_that_were_cut_give_no_figure(write, monkeypatch):
    monkeypatch.setattr(_figures, "_LONGEST", 5)
    rows = [("a", "go", "end", 1, 3), ("a", "try", "a", 0.9, 1), ("a", "try", "end", 0.1, 1)]
    mdp = cvarlp.from_outcomes(rows, discount=1, start="a", goal="end", sense="cost")
    page = write(cvarlp.solve(mdp, 0.1), baseline={"a": "try"}, time_limit=1e-9)
    assert page.rows("comparison")[2][2] == "unknown the sample cannot tell"
    assert re.search(r"Baseline: 5[89]\.\d% of cases were cut", page.text("distributions"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": {"home": "fly"}}, "the baseline: state 'home' has no action 'fly'"),
        ({"baseline": {}}, "the baseline: the policy reaches state 'home'"),
        ({"describe_action": {}.__getitem__}, "describe_action failed on action 'back roads'"),
        ({"describe_state": "home"}, "must be a function"),
        ({"time_limit": 0}, "time_limit must be positive"),
    ],
)
def test_bad_input_leaves_the_old_file(write, trip, tmp_path, options, message):
    (tmp_path / "plan.html").write_text("old")
    with pytest.raises(cvarlp.ModelError, match=message):
        write(cvarlp.solve(trip, 0.05), **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_command(tmp_path, capsys):
    path = tmp_path / "plan.html"
    line = ["solve", "maintenance", "--confidence", "0.95", "0.5", "--report", str(path)]
    assert main([*line, "--save", str(path)]) == 2 and main([*line, "--tol", "1e-15"]) == 1 and not path.exists()
    assert "report is not written" in capsys.readouterr().err
    assert main(line) == 0 and "worst 5% of cases averages" in Page(path).text("answer")
    with pytest.raises(cvarlp.ModelError, match="needs what solve or load returns"):
        cvarlp.report(cvarlp.gallery.crater(), path)


def test_a_disaster_that_no_sample_meets(write, monkeypatch):
    monkeypatch.setattr(_judge, "exact_atoms", lambda *_: None)
    monkeypatch.setattr(_judge, "heavy_atoms", lambda *_: None)
    rows = [("s", "insure", "e", 1, 500), ("s", "risk", "e", 1 - 1e-7, 0), ("s", "risk", "e", 1e-7, 1e9)]
    page = write(cvarlp.solve(cvarlp.from_outcomes(rows, start="s", discount=1, sense="cost"), 0.05))
    assert [numbers(cell)[0] for cell in page.rows("comparison")[1][1:]] == pytest.approx([100, 0, 2000], rel=1e-3)


def test_plans_that_differ_only_in_a_rare_case(write):
    rows = [("s", "run", "g", 1 - 1e-20, 1), ("s", "run", "x", 1e-20, 1), ("x", "fix", "g", 1, 1000)]
    rows += [("x", "hope", "g", 0.9, 0), ("x", "hope", "x", 0.1, 5000)]
    mdp = cvarlp.from_outcomes(rows, start="s", goal="g", sense="cost")
    assert "same decisions" not in write(cvarlp.solve(mdp, 0)).source
    assert "same decisions" in write(cvarlp.solve(mdp, 0.1)).text("findings")


def test_a_var_on_the_edge_of_the_tail_is_a_total(write, trip):
    assert write(cvarlp.solve(trip, 0.1)).rows("comparison")[1][2] == "40.00"


def test_a_nearly_free_gain_is_in_the_headline(write, trip):
    rows = [("s", "sure", "e", 1, 100), ("s", "bet", "e", 0.5, 99), ("s", "bet", "e", 0.5, 301)]
    page = write(cvarlp.solve(cvarlp.from_outcomes(rows, start="s", discount=1), 0.1))
    assert "nearly free" in page.text("findings") and numbers(page.text("free"))[:2] == [100, 1]
    assert "nearly free" not in write(cvarlp.solve(trip, 0.05)).source


@pytest.mark.parametrize("objective", [cvarlp.risk.CVaR(0.05), cvarlp.risk.Target(30)])
def test_a_baseline_may_have_a_name_and_be_any_solution(write, trip, objective):
    solution, quick = cvarlp.solve(trip, objective=objective), cvarlp.minimize_mean(trip, 0.05, 45)
    page = write(solution, baseline=quick, baseline_name="Ann's <b> rule")
    assert page.rows("comparison")[2][0] == "Ann's <b> rule" and "22.00" in page.rows("comparison")[2]
    assert "Against “Ann's <b> rule”" in page.text("differences")
    assert "baseline" not in words(page.source.partition("<body>")[2]).lower()
    with pytest.raises(cvarlp.ModelError, match="no baseline"):
        write(solution, baseline_name="Today")
