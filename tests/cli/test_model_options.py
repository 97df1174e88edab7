import json

import pytest

import cvarlp
from cvarlp.cli._labels import typed_label
from cvarlp.cli._main import _parser, main
from cvarlp.cli._model import load_model
from tests.readers.prism.writers import ROBOT, explicit, meaning, save, save_explicit


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_explicit(tmp_path, explicit(ROBOT))
    cvarlp.write(meaning(ROBOT).replace(goal=None), "m.csv")
    program = "const int K; const double p; module m x : [0..K]; [] x < K -> p : (x'=x+1) + 1-p : true; endmodule"
    save(tmp_path / "m.nm", program + ' label "top" = x=K; rewards "time" true : 2; endrewards')


def model(*arguments):
    return load_model(_parser().parse_args(["info", *arguments]))


def info(capsys, line):
    assert main(["info", *line.split(), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert main(["info", *line.split()]) == 0
    return facts, " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("text", "states", "label"),
    [
        ("(0, 5)", [], (0, 5)),
        ("0,5", [], (0, 5)),
        ("[0,5]", [], (0, 5)),
        ("json:[0,5]", [], (0, 5)),
        ("(-1,)", [], (-1,)),
        ("(far bay, (True, 2.5), '7', 007)", [], ("far bay", (True, 2.5), "7", "007")),
        ("0,5", ["0,5", (0, 5)], "0,5"),
        ("true", [False, True], True),
        ("true", [], "true"),
        ("(0, 5", [], "(0, 5"),
        ("min(x,y)=1", [], "min(x,y)=1"),
    ],
)
def test_typed_labels(text, states, label):
    assert repr(typed_label(text, states)) == repr(label)


@pytest.mark.parametrize("line", ["m.csv --goal 40,true", "m.tra --goal done", "m.tra --goal (40,True) --rewards fuel"])
def test_tuples_in_every_option(line):
    options = "--discount 0.5 --start (-3,true)=0.25 --start (-3,false)=0.75 --terminal-value 40,true=-8"
    wanted = meaning(ROBOT).replace(start={(-3, True): 0.25, (-3, False): 0.75}, terminal_value={(40, True): -8})
    assert model(*line.split(), *options.split()) == wanted
    assert model(*line.split(), "--discount", "0.5", "--start", "(-3, True)").start == {(-3, True): 1}


@pytest.mark.parametrize("name", ["crater", "gym:FrozenLake-v1"])
def test_goals_of_ready_models(name):
    mdp = model(name, "--discount", "0.9", "--goal", "3", "--goal", "14", "--terminal-value", "14=2.5")
    assert (mdp.goal, mdp.terminal_value) == ((3, 14), {14: 2.5})


def test_a_cost_of_one_a_step_and_the_other_sense():
    mdp = model("m.tra", "--rewards", "1", "--maximize", "--horizon", "3")
    assert {row[4] for row in mdp.outcomes()} == {1} and mdp.sense == "reward"


def test_rewards_in_a_second_table(tmp_path):
    save(tmp_path / "moves.csv", "state,action,next_state,probability\na,go,b,1\na,run,b,1\n")
    save(tmp_path / "pay.csv", "state,action,cost\na,go,2\na,run,5\n")
    mdp = model("moves.csv", "--rewards", "pay.csv", "--start", "a", "--horizon", "1")
    assert list(mdp.outcomes()) == [("a", "go", "b", 1, 2), ("a", "run", "b", 1, 5)] and mdp.sense == "cost"
    assert mdp == cvarlp.read("moves.csv", rewards="pay.csv", start="a", horizon=1)


def test_info_lists_what_a_file_offers(capsys):
    facts, text = info(capsys, "m.tra --goal done --discount 0.5 --terminal-value 40,true=3")
    assert facts["labels"] == ["init", "deadlock", "done"] and facts["reward_structures"] == ["fuel"]
    assert (facts["goal"], facts["pairs"], facts["terminal"]) == ([[40, True]], 5, [[40, True]])
    assert "goal (40, True) terminal value (40, True) (3)" in text and "undefined constants none" in text
    facts, text = info(capsys, "m.tra --rewards 1")
    assert "needs a goal" in facts["not_built"] and "labels 'init', 'deadlock', 'done'" in text


def test_constants(capsys):
    pytest.importorskip("stormpy")
    facts, text = info(capsys, "m.nm")
    assert facts["undefined_constants"] == ["K", "p"] and "reward structures 'time'" in text
    mdp = model("m.nm", "--constant", "K=3, p=1/4", "--goal", "x>=K-1", "--discount", "0.5")
    assert mdp.goal == (2, 3) and (0, 0, 1, 0.25, 2) in set(mdp.outcomes())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("m.tra --goal finished", "no label 'finished'. Its labels: 'init', 'deadlock', 'done'"),
        ("m.tra --constant K=1", "no undefined constant 'K'"),
        ("m.tra --column state=from", "for tables"),
        ("m.nm --constant K=1 --constant K=2", "once for each key"),
        ("m.csv --constant K=1", "a table has none"),
        ("m.csv --goal 41,true", "unknown goal state (41, True)"),
        ("m.csv --terminal-value 40,true", "STATE=VALUE"),
        ("m.csv --terminal-value 40,true=much", "the value"),
        ("m.csv --maximize", "for the files of PRISM and Storm"),
        ("crater --rewards 1", "does not apply"),
    ],
)
def test_refusals(capsys, line, message):
    assert main(["info", *line.split()]) == 2 and message in capsys.readouterr().err
