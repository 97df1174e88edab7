"""DRN, and PRISM's explicit files."""

import gzip
import io
import lzma
import pickle
import re
import zipfile

import pytest
from hypothesis import given, settings

import cvarlp
from cvarlp.readers.tables import _bytes
from tests.readers.prism.writers import ROBOT, drn, explicit, meaning, read, save, save_explicit, small_models, tar


def zipped(*texts):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for i, text in enumerate(texts):
            archive.writestr(f"m{i}", text)
        archive.writestr("__MACOSX/._m0", "")
    return stream.getvalue()


SAVED_AS = {
    "zip": zipped,
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "tar": lambda text: tar({"m": text.encode()}, "gz"),
    "no last line end": lambda text: text.rstrip().encode(),
    "blank lines and spaces": lambda text: ("\n" + text.replace("\n", " \t\n\n").expandtabs(4)).encode(),
    "comments": lambda text: text.replace("\n", "\n// é 1\n" if "@" in text else "\n# é 1\n").encode("cp1252"),
}


@settings(max_examples=30)
@given(states=small_models())
def test_random_models(tmp_path_factory, states):
    folder = tmp_path_factory.getbasetemp()
    assert read(save(folder / "m.drn", drn(states))) == meaning(states, branch_rewards=False)
    assert read(save_explicit(folder, explicit(states))) == meaning(states)
    assert read(save(folder / "m.pexp", "\n".join(explicit(states).values()))) == meaning(states)


@pytest.mark.parametrize("saved", SAVED_AS.values(), ids=SAVED_AS)
def test_as_people_save_them(tmp_path, saved):
    assert read(save(tmp_path / "m.drn", saved(drn(ROBOT)))) == meaning(ROBOT, branch_rewards=False)
    assert read(save_explicit(tmp_path, {name: saved(text) for name, text in explicit(ROBOT).items()})) == meaning(
        ROBOT
    )


def test_archives_that_cannot_stand_for_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(_bytes, "MAX_BYTES", 2**20)
    cases = {"of 2 files": zipped("", ""), "cut-off": zipped(drn(ROBOT))[:-30], "over the limit": zipped(" " * 2**21)}
    for message, data in cases.items():
        with pytest.raises(cvarlp.ModelError, match=message):
            read(save(tmp_path / "m.drn.zip", data))


def test_compressed_names_and_old_files_with_no_headings(tmp_path):
    old = {"srew": "rews", "trew": "rewt"}
    files = {
        f"m.{old.get(n, n)}.gz": SAVED_AS["gzip"](re.sub("#.*\n", "", text)) for n, text in explicit(ROBOT).items()
    }
    assert read(save_explicit(tmp_path, files)) == meaning(ROBOT)


@pytest.mark.parametrize("suffix", ["drn", *explicit(ROBOT)])
def test_no_cut_passes_in_silence(tmp_path, suffix):
    files = {"drn": drn(ROBOT)} if suffix == "drn" else explicit(ROBOT)
    path = save_explicit(tmp_path, files)
    whole, text = read(path), files[suffix]
    for size in range(len(text)):
        save(tmp_path / f"m.{suffix}", text[:size])
        try:
            mdp = read(path)
        except cvarlp.ModelError as error:
            assert str(tmp_path) in str(error)
        else:
            assert mdp == whole or "as if cut off" in repr(mdp)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("MDP", "CTMC", "continuous time"),
        ("MDP", "Markov Automaton", "continuous time"),
        ("MDP", "POMDP", "partial observation"),
        ("MDP", "SMG", "game"),
        ("MDP", "DTMC", "line 11: .* several actions"),
        ("@parameters\n", "@parameters\np q", "parameters"),
        ("@parameters", "@value_type: double-interval\n@parameters", "intervals"),
        ("@parameters", "@colours", "line 2: the section"),
        ("1 : 0.25", "1 : [0.2, 0.3]", "line 14 has intervals"),
        ("1 : 0.25", "1 : 0,25", "line 14: '0,25' is not a finite number"),
        ("1 : 0.25", "1 : 1/0", "line 14: '1/0' is not a finite number"),
        ("1 : 0.25", "1 : 0.5", "line 14: state .* sum to 1.25"),
        ("1 : 0.25", "3 : 0.25", "line 14: state '3' is not among"),
        ("1 : 0.25", "1 0.25", "line 14: expected"),
        ("1 : 0.25", "1 : \0", "line 14: the file is damaged"),
        ("state 1", "state 2", "line 18: .* out of order"),
        ("state 1 [0]", "state 1 [0, 1]", "line 18: .* not one number for each"),
        ("state 1 [0]", "state 1 [0", "line 18: expected"),
        ("@model", "@model\n0 : 1", "line 11: .* before any state"),
        ("\n3\n", "\n4\n", "@nr_states is 4, but there are 3"),
        ("\n5\n", "\n6\n", "@nr_choices is 6, but there are 5"),
        ("\n3\n", "\n99999999999\n", "the limit is"),
        (" init", "", "no initial state; give a start"),
        (" done", " done init", r"initial states \(-3, False\), \(40, True\); give a start"),
    ],
)
def test_faults_in_drn(tmp_path, old, new, message):
    with pytest.raises(cvarlp.ModelError, match=message):
        read(save(tmp_path / "m.drn", drn(ROBOT).replace(old, new)))


CHAIN = """@type: DTMC
@placeholders
$0 : 1/4
@reward_models
 time
@nr_states
2
@model
state 0 [1, 2] init
  0 : $0
  1 : 3/4
state 1 "all done" over
  action a [5, 7]
  1 : 1
"""


def test_a_chain_in_drn_by_hand(tmp_path):
    path = save(tmp_path / "m.drn", CHAIN)
    mdp = read(path, goal="all done", rewards="time")
    assert list(mdp.outcomes()) == [(0, 0, 0, 0.25, 2), (0, 0, 1, 0.75, 2), (1, 0, 1, 1, 7)] and mdp.goal == (1,)
    assert [row[4] for row in read(path, goal=["over", 0], rewards="").outcomes()] == [1, 1, 5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "several reward structures.*labels: 'init', 'all done', 'over'; reward structures: '', 'time'"),
        ({"rewards": "fuel"}, "no reward structure 'fuel'.*'time'"),
        ({"rewards": 2}, "no reward structure 2"),
        ({"rewards": 1, "goal": "done"}, "no label 'done'.*'over'"),
        ({"rewards": 1, "goal": 7}, "unknown goal state 7"),
        ({"rewards": 1, "goal": []}, "empty"),
        ({"rewards": 1}, "needs a goal.*'over'"),
        ({"rewards": 1, "constants": {"K": 1}}, "no undefined constant 'K'"),
        ({"rewards": 1, "sheet": "one"}, "sheet is for tables"),
    ],
)
def test_an_error_lists_what_the_file_offers(tmp_path, options, message):
    with pytest.raises(cvarlp.ModelError, match=message) as caught:
        cvarlp.read(save(tmp_path / "m.drn", CHAIN), **options)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_settings_take_the_place_of_the_defaults(tmp_path):
    options = {"start": (-3, True), "sense": "reward", "horizon": 4, "terminal_value": {(40, True): 2}}
    mdp = cvarlp.read(save_explicit(tmp_path, explicit(ROBOT)), goal=(40, True), **options)
    assert mdp == meaning(ROBOT).replace(discount=1, **options)


def test_a_drn_structure_of_zeros_may_have_lost_its_rewards(tmp_path):
    with pytest.warns(cvarlp.ModelWarning, match="every reward of 'fuel' is 0"):
        read(save(tmp_path / "m.drn", re.sub(r" \[.*\]", " [0]", drn(ROBOT))))


@pytest.mark.parametrize(("old", "new"), [("//[x=40\t& b]\n", ""), ("x=40", "y=40"), ("x=40", "a far corner")])
def test_other_comments_leave_the_states_numbered(tmp_path, old, new):
    assert read(save(tmp_path / "m.drn", drn(ROBOT).replace(old, new))).states == (0, 1, 2)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        ("tra", "(MDP)", "(CTMC)", "continuous time"),
        ("tra", "(MDP)", "(IMDP)", "intervals"),
        ("tra", "(MDP)", "(SMG)", "game"),
        ("tra", "3 5 7", "3 5 7 2", "partial observation"),
        ("tra", "3 5 7", "mdp", "Storm's explicit format"),
        ("tra", "3 5 7", "3 4 7", "say 4 choices"),
        ("tra", "3 5 7", "3 5 8", "line 2: the counts promise 8 lines"),
        ("tra", "3 5 7", "99999999999 5 7", "the limit is"),
        ("tra", "0 0 1 1/4 go", "0 0.25:1 0.75:2 go", "line 3: this is PRISM's row form"),
        ("tra", "1/4", "[0.2,0.3]", "line 3 has intervals"),
        ("tra", "1/4", "p", "line 3: 'p' is not a finite number"),
        ("tra", "1/4 go", "1/4 #go", "line 3: expected"),
        ("tra", "# Transitions (MDP)\n3 5 7", "3 7", "line 2: expected 'STATE TARGET"),
        ("tra", "1/4 go", "1/4 stop", "line 4: the transitions of one choice have different actions"),
        ("tra", "0 1 0 1", "0 2 0 1", "line 5: the choices of state 0 do not count up"),
        ("tra", "0 1 0 1", "0 1 3 1", "line 5: state '3' is not among"),
        ("lab", "2: 2", "2: 3", "m.lab, line 4: the label '3' is not declared"),
        ("lab", "2: 2", "3: 2", "m.lab, line 4: state '3'"),
        ("lab", "2: 2", "2: 1", "no state is in the goal 'done'"),
        ("lab", "# Labels", "#DECLARATION", "Storm's explicit format"),
        ("sta", "2:(40,true)", "1:(40,true)", "leaves out state 2"),
        ("sta", "(40,true)", "(40)", "m.sta, line 5: .* each of 2 variables"),
        ("srew", "3 2", "4 2", "m.srew, line 3: the counts are another model's"),
        ("srew", "2 12", "0 12", "m.srew, line 5: .* repeats"),
        ("srew", "State rewards", "Transition rewards", "belongs in a .trew file"),
        ("trew", "1 0 2 2", "1 0 1 2", "m.trew, line 6: .* a transition that the model does not have"),
        ("trew", "1 0 2 2", "0 2 2 2", "m.trew, line 6: .* a choice that the model does not have"),
        ("trew", "1 0 2 2", "1 1 0 2", "m.trew, line 6: .* more than once"),
    ],
)
def test_faults_in_explicit_files(tmp_path, suffix, old, new, message):
    files = explicit(ROBOT)
    with pytest.raises(cvarlp.ModelError, match=message):
        read(save_explicit(tmp_path, files | {suffix: files[suffix].replace(old, new)}))


def test_a_chain_alone_and_one_of_rates(tmp_path):
    mdp = cvarlp.read(save(tmp_path / "m.tra", "2 2\n0 1 .5 a\n0 0 5e-1 b\n"), discount=0.5)
    assert sorted(mdp.outcomes()) == [(0, 0, 0, 0.5, 1), (0, 0, 1, 0.5, 1)] and "first state is initial" in repr(mdp)
    with pytest.raises(cvarlp.ModelError, match=r"line 2: .* sum to 200\.5.*continuous time"):
        cvarlp.read(save(tmp_path / "m.tra", "2 2\n0 1 .5\n0 0 200\n"))
    with pytest.raises(cvarlp.ModelError, match=r"name the \.tra file"):
        cvarlp.read(tmp_path / "m.lab")


def test_several_structures_and_a_neighbour_with_a_longer_name(tmp_path):
    files = explicit(ROBOT)
    files["m1.srew"], files["m1.trew"] = files.pop("srew"), re.sub("#.*\n", "", files.pop("trew"))
    files |= {"m2.srew": "3 1\n0 7\n", "m.wear.srew": "3 1\n1 9\n", "m3.tra": "", "m3.srew": "", "m31.srew": ""}
    path = save_explicit(tmp_path, files)
    with pytest.raises(cvarlp.ModelError, match="reward structures: 'fuel', 'wear', 'm2';"):
        read(path)
    assert read(path, rewards="fuel") == meaning(ROBOT)
    assert {(row[0], row[4]) for row in read(path, rewards="m2").outcomes() if row[4]} == {((-3, False), 7)}
    save(tmp_path / "m4.srew", files["m1.srew"])
    with pytest.raises(cvarlp.ModelError, match=r"both give the same \.srew part"):
        read(path, rewards="fuel")
