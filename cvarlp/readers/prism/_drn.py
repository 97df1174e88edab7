"""DRN, Storm's explicit text format: a header, then states, their actions and their transitions, a line each."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvarlp.readers.prism._contents import INTERVALS, PARAMETERS, is_chain, refusal
from cvarlp.readers.prism._explicit import Explicit, Variables, check_counts
from cvarlp.readers.prism._lines import INDEX, TextLines, read_lines, value_of
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Flags, Floats, Ints
from cvarlp.support._warn import warn

_SECTIONS = ("type", "value_type", "parameters", "placeholders", "reward_models", "nr_states", "nr_choices")
_REWARDS = r"\s*(?:\[([^\]]*)\])?\s*"
_BLOCK = 2**16


def read_drn(name: str, data: bytes) -> Explicit:
    lines = read_lines(name, data)
    body = re.search(rb"(?<![^\r\n])[ \t]*@model[ \t]*(?:[\r\n]|$)", data)
    if body is None:
        raise ModelError(f"{name} has no line '@model'; it is cut off, or is not a DRN file")
    head = re.split(r"\r\n|\r|\n", data[: body.start()].decode())
    header = _header(name, head)
    chain, size = is_chain(name, " ".join(header["type"]).strip()), _declared(name, header, "nr_states")
    check_counts(name, size)
    lines = lines[int(np.searchsorted(lines.number, len(head), "right")) :]
    is_comment, is_state, is_action = (lines.starting(prefix) for prefix in ("//", "state", "action"))
    is_branch = ~(is_comment | is_state | is_action)
    first = is_action | is_branch if not is_state.any() else (is_action | is_branch)[: is_state.argmax()]
    lines.require(~first, "{} comes before any state")
    # Storm lets a state's first transitions come with no action line, so a state line may open a choice too.
    kind = (is_state + 2 * is_action.astype(np.int8))[~is_comment]
    opens = np.zeros(len(lines), bool)
    opens[~is_comment] = (kind == 2) | ((kind == 1) & (np.append(kind[1:], 0) != 2))
    states, branches = lines[is_state], lines[is_branch]
    number, rest = states.fields(rf"state\s+({INDEX})(\s.*|\[.*)?", "'state NUMBER [REWARDS] LABELS'")
    states.require(number.integers() == np.arange(len(states)), "{} is out of order; states count up from 0")
    target, probability = branches.fields(rf"({INDEX})\s*:\s*(.+)", "a state, an action or 'TARGET : PROBABILITY'")
    for section, count in ("nr_states", len(states)), ("nr_choices", int(opens.sum())):
        if section in header and _declared(name, header, section) != count:
            said = f"@{section} is {_declared(name, header, section):,}"
            raise ModelError(f"{name} is cut off or damaged: {said}, but there are {count:,} up to {_end(lines)}")
    pointer = np.append((np.cumsum(is_branch) - is_branch)[opens], len(branches))
    choices = np.append((np.cumsum(opens) - opens)[is_state], len(pointer) - 1)
    opening = lines[opens]
    opening.require(np.diff(pointer) > 0, "{} has no transitions; the file may be cut off")
    if chain:
        states.require(np.diff(choices) == 1, "{} has several actions, which a DTMC cannot")

    placeholders = {key.strip(): value.strip() for key, _, value in (p.partition(":") for p in header["placeholders"])}
    chances = probability.reals(placeholders)
    tails, tail = rest.distinct()
    state_rewards, labels = tails.fields(_REWARDS + r'((?:\s*(?:"[^"]+"|[^\s"\[\]]+))*)', "'[REWARDS] LABELS'")
    heads, head_of = lines[is_action].distinct()
    action_names, action_rewards = heads.fields(r"action\s+([^\[]*[^\[\s])" + _REWARDS, "'action NAME [REWARDS]'")
    action = np.full(len(opening), len(heads))
    action[is_action[opens]] = head_of
    rewards = _Rewards(state_rewards, tail, action_rewards, action, placeholders)
    notes: list[str] = []
    numbers = branches.number
    return Explicit(
        name,
        chain,
        choices,
        pointer,
        target.states(size),
        chances,
        *_action_names(action_names, action, choices),
        _labels(labels, tail),
        rewards.named(name, "".join(header["reward_models"])),
        _variables(lines, is_state, notes),
        lambda branch: f"{name}, line {numbers[branch]}",
        notes,
    )


def _end(lines: TextLines) -> str:
    return f"its end at line {lines.number[-1]}" if len(lines) else "its end"


def _header(name: str, head: list[str]) -> dict[str, list[str]]:
    """The lines of each section. Their spaces are kept, since a reward structure's name may be empty."""
    sections: dict[str, list[str]] = {}
    current = None
    for number, line in enumerate(head, 1):
        if not line.strip() or line.strip().startswith("//"):
            continue
        if opened := re.fullmatch(r"\s*@(\w+):?\s*(.*)", line):
            current = sections.setdefault(opened[1], [])
            if opened[1] not in _SECTIONS or current:
                raise ModelError(f"{name}, line {number}: the section {show(line)} is unknown, or comes twice")
            current += filter(None, [opened[2]])
        elif current is None or (current and current is not sections.get("placeholders")):
            raise ModelError(f"{name}, line {number}: expected a section such as '@type: MDP', not {show(line)}")
        else:
            current.append(line)
    values = "".join(sections.get("value_type", ["double"])).strip()
    if sections.get("parameters") or values == "parametric":
        raise refusal(name, PARAMETERS)
    if values.endswith("interval"):
        raise refusal(name, INTERVALS)
    if values not in ("double", "rational"):
        raise ModelError(f"{name} has the unknown @value_type {show(values)}")
    if "type" not in sections:
        raise ModelError(f"{name} has no @type above @model")
    return {"placeholders": [], "reward_models": []} | sections


def _declared(name: str, header: dict[str, list[str]], section: str) -> int:
    text = "".join(header.get(section, [])).strip()
    if not re.fullmatch(INDEX, text):
        raise ModelError(f"{name} needs a count under @{section}, not {show(text)}")
    return int(text)


def _action_names(names: TextLines, action: Ints, choices: Ints) -> tuple[list[str], Ints]:
    """The names of the actions, and each choice's place among them.

    Storm writes __NOLABEL__ for no name; and in a model with no names at all, each choice's place in its state.
    """
    texts = ["" if text == "__NOLABEL__" else text for text in names.text.to_pylist()] + [""]
    position = np.arange(len(action)) - np.repeat(choices[:-1], np.diff(choices))
    stated = np.array([int(text) if re.fullmatch(INDEX, text) else -1 for text in texts])
    return ([""], np.zeros_like(action)) if (stated[action] == position).all() else (texts, action)


def _labels(labels: TextLines, tail: Ints) -> dict[str, Callable[[], Flags]]:
    lists, codes = labels.distinct()
    holders: dict[str, list[int]] = {}
    for code, text in enumerate(lists.text.to_pylist()):
        for quoted, bare in re.findall(r'"([^"]+)"|([^\s"]+)', text):
            holders.setdefault(quoted or bare, []).append(code)

    def flags(holding: list[int]) -> Flags:
        return np.isin(codes, holding)[tail]

    return {label: partial(flags, holding) for label, holding in holders.items()}


@dataclass(frozen=True)
class _Rewards:
    """The texts in brackets, and which one each state and each choice has. One past the last stands for none."""

    of_states: TextLines
    state: Ints
    of_choices: TextLines
    choice: Ints
    placeholders: dict[str, str]

    def named(self, file: str, header: str) -> dict[str, Callable[[Explicit], Floats]]:
        given = [texts[texts.matching(r"\S")] for texts in (self.of_states, self.of_choices)]
        count = max(len(header.split()), *(texts.line(0).count(",") + 1 if len(texts) else 0 for texts in given))
        for texts in given:
            texts.require(texts.split(",")[1] == count, f"{{}} is not one number for each of {count} reward structures")
        names = header.split() if len(header.split()) == count else [*re.split(r"[ \t]", header), *[""] * count][:count]
        if len(set(names)) < count:
            names = [name or f"rew{i}" for i, name in enumerate(names)]
        if len(set(names)) < count:
            raise ModelError(f"{file} has two reward structures of one name under @reward_models")
        return {name: partial(self.total, name, i, count) for i, name in enumerate(names)}

    def total(self, name: str, column: int, count: int, model: Explicit) -> Floats:
        def values(texts: TextLines) -> Floats:
            given, result = texts.matching(r"\S"), np.zeros(len(texts) + 1)
            parts, _ = texts[given].split(",")
            result[:-1][given] = parts[np.arange(len(parts)) % count == column].reals(self.placeholders)
            return result

        total = model.total(values(self.of_states)[self.state], values(self.of_choices)[self.choice], 0.0)
        if not total.any():
            reason = "Storm leaves rewards on transitions out of DRN files, but keeps them in UMB"
            warn(f"{model.name}: every reward of {show(name)} is 0. {reason}")
        return total


def _variables(lines: TextLines, is_state: Flags, notes: list[str]) -> Variables:
    """The variables, read from the comment under each state, such as ``//[x=1 & !done]``.

    A true flag shows as its name, or as nothing.
    """
    chosen = lines.starting("//[")
    counted = chosen | ~lines.starting("//")
    chosen[counted] &= np.append(False, is_state[counted][:-1])
    size, columns = int(is_state.sum()), []
    if not chosen.any():
        return []
    comments = lines[chosen]
    width = comments.line(0).count("&") + 1
    check_counts(lines.name, size, variables=width)
    names: list[set[str]] = [set() for _ in range(width)]
    sound = len(comments) == size and comments.matching(r"\]$").all()
    for first in range(0, size, _BLOCK):
        if not sound:
            break
        parts, count = comments[first : first + _BLOCK].inside(3, -1).split("&")
        distinct, codes = parts.distinct()
        parsed = [re.fullmatch(r"(!?)([^=\s]*)(?:\s*=\s*(\S+))?", text) for text in distinct.text.to_pylist()]
        if not (sound := all(parsed) and (count == width).all()):
            break
        found = [(p[2], value_of(p[3]) if p[3] else not p[1]) for p in parsed if p]
        values = np.array([value for _, value in found], object)
        columns.append([values[codes[i::width]] for i in range(width)])
        for i, seen in enumerate(names):
            seen.update(found[code][0] for code in np.flatnonzero(np.bincount(codes[i::width])))
    if not sound or any(len(seen - {""}) > 1 for seen in names):
        notes.append("states are numbered, since the comments do not give the same variables for each")
        return []
    return [(max(seen) or "?", np.concatenate([block[i] for block in columns])) for i, seen in enumerate(names)]
