"""Small models, written in each explicit format as its specification has it, and the outcomes that they mean."""

import io
import json
import tarfile
from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

import cvarlp

DOUBLE = {"type": "double", "size": 64}


class Choice(NamedTuple):
    name: str
    reward: float
    branches: list  # Of (target, probability, reward).


class State(NamedTuple):
    values: tuple  # Of x and b.
    reward: float
    choices: list


# The last state is "done". It has a way out, as goals do in these files.
ROBOT = [
    State((-3, False), 1, [Choice("go", 0.5, [(1, 0.25, 0), (2, 0.75, 4)]), Choice("", 0, [(0, 1, 0)])]),
    State((-3, True), 0, [Choice("go", 2, [(2, 1, 0)]), Choice("go", 0, [(0, 0.5, 16), (2, 0.5, 0)])]),
    State((40, True), 12, [Choice("again", 0, [(0, 1, 0)])]),
]


@st.composite
def small_models(draw):
    values = draw(st.lists(st.tuples(st.integers(-100, 27), st.booleans()), min_size=2, max_size=5, unique=True))
    rewards = st.sampled_from([0, 0, 1, 2.5, -0.125, 1024])

    def choice():
        chances = draw(st.sampled_from([[1], [0.5, 0.5], [0.875, 0.125], [2**-10, 1 - 2**-10]]))
        targets = sorted(draw(st.permutations(range(len(values))))[: len(chances)])
        branches = [(target, chance, draw(rewards)) for target, chance in zip(targets, chances, strict=True)]
        return Choice(draw(st.sampled_from(["", "go", "stop_2"])), draw(rewards), branches)

    return [
        State(value, 1 + abs(draw(rewards)), [choice() for _ in range(draw(st.integers(1, 3)))]) for value in values
    ]


def meaning(states, branch_rewards=True):
    rows = []
    for state in states:
        for place, (name, reward, branches) in enumerate(state.choices):
            repeated = [choice.name for choice in state.choices].count(name) > 1
            action = place if not name else (name, place) if repeated else name
            for target, chance, own in branches:
                rows.append(
                    (state.values, action, states[target].values, chance, state.reward + reward + own * branch_rewards)
                )
    return cvarlp.from_outcomes(rows, discount=0.5, start=states[0].values, sense="cost", goal=states[-1].values)


def read(path, **options):
    return cvarlp.read(path, **{"discount": 0.5, "goal": "done"} | options)


def drn(states):
    count = sum(len(state.choices) for state in states)
    lines = [
        "@type: MDP",
        "@parameters",
        "",
        "@reward_models",
        "fuel ",
        "@nr_states",
        len(states),
        "@nr_choices",
        count,
    ]
    lines.append("@model")
    for i, ((x, b), reward, choices) in enumerate(states):
        lines.append(f"state {i} [{reward}]{' init' * (i == 0)}{' done' * (i == len(states) - 1)}")
        lines.append(f"//[x={x}\t& {'b' if b else '!b'}]")
        for choice in choices:
            lines.append(f"\taction {choice.name or '__NOLABEL__'} [{choice.reward}]")
            lines += [f"\t\t{target} : {chance}" for target, chance, _ in choice.branches]
    return "".join(f"{line}\n" for line in lines)


def explicit(states):
    """PRISM's files, by suffix."""
    size, count = len(states), sum(len(state.choices) for state in states)
    rows = [
        (f"{i} {k} {target}", Fraction(chance), choice.reward + reward, choice.name)
        for i, state in enumerate(states)
        for k, choice in enumerate(state.choices)
        for target, chance, reward in choice.branches
    ]
    paid = [f"{where} {reward}" for where, _, reward, _ in rows if reward]
    held = [f"{i} {state.reward}" for i, state in enumerate(states) if state.reward]
    files = {
        "tra": ["# Transitions (MDP)", f"{size} {count} {len(rows)}", *(f"{w} {p} {a}".strip() for w, p, _, a in rows)],
        "sta": [
            "# States",
            "(x,b)",
            *(f"{i}:({s.values[0]},{str(s.values[1]).lower()})" for i, s in enumerate(states)),
        ],
        "lab": ["# Labels", '0="init" 1="deadlock" 2="done"', "0: 0", f"{size - 1}: 2"],
        "srew": ['# Reward structure "fuel"', "# State rewards", f"{size} {len(held)}", *held],
        "trew": ['# Reward structure "fuel"', "# Transition rewards", f"{size} {count} {len(paid)}", *paid],
    }
    return {suffix: "\n".join(lines) + "\n" for suffix, lines in files.items()}


def umb_files(states):
    choices = [choice for state in states for choice in state.choices]
    branches = [branch for choice in choices for branch in choice.branches]
    names = sorted({choice.name for choice in choices})
    variables = [
        {"padding": 3},
        {"name": "x", "type": {"type": "int", "size": 9}, "offset": -30},
        {"name": "b", "type": {"type": "bool", "size": 2}, "is-optional": True},
        {"padding": 1},
    ]
    counts = {
        "#states": len(states),
        "#choices": len(choices),
        "#branches": len(branches),
        "#choice-actions": len(names),
    }
    fixed = {"#players": 1, "#initial-states": 1, "#branch-actions": 0, "#observations": 0}
    index = {
        "format-version": 1,
        "format-revision": 0,
        "transition-system": counts | fixed | {"time": "discrete", "branch-probability-type": DOUBLE},
        "annotations": {
            "aps": {"0": {"alias": "done", "applies-to": ["states"], "type": {"type": "bool", "size": 1}}},
            "rewards": {"fuel": {"applies-to": ["states", "choices", "branches"], "type": DOUBLE}},
        },
        "valuations": {"states": {"unique": True, "classes": [{"variables": variables}]}},
    }

    def array(dtype, values):
        return np.array(list(values), dtype).tobytes()

    def pointer(lists):
        return array("<u8", accumulate(map(len, lists), initial=0))

    packed = [(x + 30) % 512 << 3 | 1 << 12 | b << 14 for x, b in (state.values for state in states)]
    return {
        "index.json": index,
        "state-to-choices.bin": pointer(state.choices for state in states),
        "state-is-initial.bin": array("<u8", [1]),
        "choice-to-branches.bin": pointer(choice.branches for choice in choices),
        "branch-to-target.bin": array("<u8", (branch[0] for branch in branches)),
        "branch-to-probability.bin": array("<f8", (branch[1] for branch in branches)),
        "actions/choices/values.bin": array("<u4", (names.index(choice.name) for choice in choices)),
        "actions/choices/string-mapping.bin": pointer(names),
        "actions/choices/strings.bin": "".join(names).encode(),
        "annotations/aps/0/states/values.bin": array("<u8", [1 << len(states) - 1]),
        "annotations/rewards/fuel/states/values.bin": array("<f8", (state.reward for state in states)),
        "annotations/rewards/fuel/choices/values.bin": array("<f8", (choice.reward for choice in choices)),
        "annotations/rewards/fuel/branches/values.bin": array("<f8", (branch[2] for branch in branches)),
        "valuations/states/valuations.bin": array("<u2", packed),
    }


def tar(files, compression=""):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode=f"w:{compression}") as archive:
        for name, content in files.items():
            data = content if isinstance(content, bytes) else json.dumps(content).encode()
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


def save(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def save_explicit(folder, files):
    return next(iter([save(folder / (name if "." in name else f"m.{name}"), text) for name, text in files.items()]))
