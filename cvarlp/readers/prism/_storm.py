"""Building a PRISM or JANI program with Storm.

Storm runs in a process of its own: it prints, cannot be interrupted, and may crash or run out of memory.
"""

import importlib.util
import json
import re
import subprocess
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cvarlp.readers.prism._contents import INTERVALS, Contents, refusal
from cvarlp.readers.prism._dialect import prism_for_storm
from cvarlp.readers.prism._explicit import MAX_STATES, Explicit, Variables
from cvarlp.readers.prism._umb import read_umb
from cvarlp.readers.tables._bytes import MAX_BYTES, MIB
from cvarlp.support._arguments import printable, show
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

_OUT_OF_RANGE = "_OutOfBoundsBit"


class Program(NamedTuple):
    """The `text` of a model for Storm, as an MDP with at most one reward structure, and Storm's name for that.

    If states have rewards, `staying` is the same text with one more choice in each state, which stays put. It serves to
    find the rewards of deadlocks, which Storm drops.
    """

    text: str
    structure: str
    staying: str | None


@dataclass(frozen=True)
class StormInput:
    """A PRISM or JANI program, ready for Storm to build.

    `text` gives the program for one reward structure. `arrange` turns the variables as Storm lists them into those that
    the program declares. A `chain` is built as an MDP too, since Storm would average the rewards of commands that are
    enabled together.
    """

    contents: Contents
    language: str
    chain: bool
    text: Callable[[str | None], Program]
    arrange: Callable[[Variables], Variables]


def require_storm(name: str, reason: str = "") -> None:
    try:
        found = importlib.util.find_spec("stormpy") is not None
    except ImportError:
        found = False
    if reason or not found:
        remedy = 'run pip install "cvarlp[storm]" or pip install "stormpy>=2", or export the model as UMB or DRN'
        raise ModelError(f"{name} needs Storm to build it{reason}; {remedy}")


def build(
    program: StormInput, structure: str | None, constants: dict[str, str], goals: list[str], progress: bool
) -> Explicit:
    """Have Storm list a program's states and choices.

    Each of `goals` that is not a label is taken for an expression, and becomes one.
    """
    contents, name = program.contents, program.contents.name
    expressions = [goal for goal in goals if goal not in contents.labels]
    for goal in expressions:
        for label in re.findall(r'"([^"]*)"', goal):
            if label not in contents.labels:
                raise contents.unknown("label", label)
    text, built_as, staying = program.text(structure)
    request = {"language": program.language, "constants": constants, "rewards": structure is not None}
    request |= {"limit": MAX_STATES, "path": sys.path}

    def built(text: str, goals: list[str]) -> tuple[dict[str, Any], Explicit]:
        edited = [prism_for_storm(lambda _: "the goal", goal) for goal in goals]
        report, data = _run(name, request | {"text": text, "goals": edited}, progress)
        if "error" in report:
            raise _explained(contents, report, goals)
        return report, read_umb(name, data)

    def paid(_: Explicit) -> Floats:
        reward, stuck = model.rewards[built_as](model), np.flatnonzero(model.labels["deadlock"]())
        if staying is not None and len(stuck):
            # Storm drops a deadlock's reward. A choice that stays put finds no state, so the states keep their numbers.
            other = built(staying, [])[1]
            own = other.rewards[built_as](other)[other.branches[other.choices[stuck]]]
            reward[model.branches[model.choices[stuck]]] = own
        return reward

    report, model = built(text, expressions)
    if any(variable == _OUT_OF_RANGE and values.any() for variable, values in model.variables):
        raise ModelError(f"{name}: an update takes a variable out of its range")
    labels = dict(model.labels) | {
        goal: model.labels[label] for goal, label in zip(expressions, report["goals"], strict=True)
    }
    rewards = {} if structure is None else {structure: paid}
    variables = program.arrange([variable for variable in model.variables if variable[0] != _OUT_OF_RANGE])
    return replace(
        model, chain=program.chain, labels=labels, rewards=rewards, variables=variables, place=lambda _: name
    )


def _explained(contents: Contents, report: dict[str, Any], goals: list[str]) -> ModelError:
    """The error for a failure that Storm's process reported."""
    name, said = contents.name, re.sub(r"^\w+Exception: |\s*\^\s*$", "", report["error"])
    said = printable(" ".join(said.split()))[:400]
    if report["stage"] == "import":
        require_storm(name, f", and stormpy does not load ({said})")
    if report["stage"] == "goal":
        return contents.unknown(
            "label", goals[report["goal"]], f", nor is that an expression over its variables ({said})"
        )
    if report["stage"] == "limit":
        return ModelError(f"{name} has over {MAX_STATES:,} states, which is the limit")
    if "interval" in said.partition("here:")[0].lower():
        return refusal(name, INTERVALS)
    if place := re.match(r"(?:Parsing error at|Error in /dev/stdin, line) (\d+)(?::\d+)?: (.*)", said):
        remedy = "; move its definition above, as a constant" if "unknown identifiers" in said else ""
        return ModelError(f"{name}, line {place[1]}: {place[2].rstrip('.')}{remedy}")
    return ModelError(f"{name}: Storm says: {said}")


def _run(name: str, request: dict[str, Any], progress: bool) -> tuple[dict[str, Any], bytes]:
    """The report of `_storm_process.py`, and the model as UMB."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("_storm_process.py"))]
    text = request.pop("text").encode()
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    answer: list[bytes] = []

    def exchange() -> None:
        assert process.stdin and process.stdout
        try:
            with process.stdin:
                process.stdin.write(json.dumps(request, default=str).encode() + b"\n" + text)
        except OSError:
            pass  # It has ended early, and its report says why.
        answer.extend([process.stdout.readline(), process.stdout.read(MAX_BYTES + 1)])

    with subprocess.Popen(command, **pipes) as process, Task(progress=progress) as task:
        thread = threading.Thread(target=exchange, daemon=True)
        try:
            thread.start()
            while thread.is_alive():
                thread.join(0.1)
                task.show(f"Storm is building {name}")
            if len(answer[1]) > MAX_BYTES:
                raise ModelError(f"{name} is over the limit of {MAX_BYTES // MIB} MiB once it is built")
            status = process.wait()
        finally:
            process.kill()
    if status or not answer[0]:
        raise ModelError(f"{name}: Storm crashed or ran out of memory while building it (status {show(status)})")
    return json.loads(answer[0]), answer[1]
