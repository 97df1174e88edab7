"""PRISM's explicit format: transitions, and the labels, variables and rewards that go with them."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from cvarlp.readers.prism._contents import CONTINUOUS, HIDDEN, is_chain, refusal
from cvarlp.readers.prism._explicit import INITIAL, Explicit, Variables, check_counts, check_listed, flags_at
from cvarlp.readers.prism._lines import INDEX, TextLines, value_of
from cvarlp.readers.prism._sections import Sections
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Flags, Floats, Ints
from cvarlp.support._warn import warn

_NOT_ROUNDING = 0.02
_BLOCK = 2**16


def read_tra(name: str, sections: Sections) -> Explicit:
    if "tra" not in sections.parts:
        raise ModelError(f"{name} has no transitions")
    lines, stated = sections.parts["tra"], sections.model_type
    if lines.line(0).lower() in ("dtmc", "mdp", "ctmc", "ma"):
        is_chain(name, lines.line(0))
        raise ModelError(f"{name} is in Storm's explicit format, not PRISM's; export the model as UMB or DRN")
    width = len(lines.line(0).split())
    chain = is_chain(name, stated) if stated else width == 2
    if "obs" in sections.parts or re.fullmatch(r"\d+(\s+\d+){3}", lines.line(0)):
        raise refusal(name, HIDDEN)
    counts, lines = _counted(lines, "STATES TRANSITIONS" if chain else "STATES CHOICES TRANSITIONS")
    size = counts[0]
    check_counts(name, size, len(lines))
    check_listed(name, size, len(lines))
    state, choice, target, value, action = _transitions(lines, size, chain, stated == "LTS")
    order = np.lexsort((choice, state))
    state, choice, target, probability, numbers = (c[order] for c in (state, choice, target, value, lines.number))
    first = np.flatnonzero((np.diff(state, prepend=-1) != 0) | (np.diff(choice, prepend=-1) != 0))
    branches, choices = np.append(first, len(state)), np.searchsorted(state[first], np.arange(size + 1))

    def place(branch: int) -> str:
        return f"{name}, line {numbers[branch]}"

    if len(misnumbered := first[choice[first] != np.arange(len(first)) - choices[state[first]]]):
        branch = misnumbered[0]
        raise ModelError(f"{place(branch)}: the choices of state {state[branch]} do not count up from 0")
    if not chain and len(first) != counts[1]:
        raise ModelError(f"{name} is damaged: its counts say {counts[1]:,} choices, but it has {len(first):,}")
    if chain and not stated and len(first):
        sums = np.add.reduceat(probability, first)
        if (flagged := np.abs(sums - 1) > _NOT_ROUNDING).any():
            wrong = int(flagged.argmax())
            problem = f"the probabilities of state {state[first[wrong]]} sum to {sums[wrong]:.12g}, not 1"
            raise refusal(f"{place(first[wrong])}: {problem}. If they are rates, the model", CONTINUOUS)
    if not (met := flags_at(size, state) | flags_at(size, target)).all() and size > 1:
        warn(f"{name}: its counts say {size:,} states, but state {met.argmin()} is in no transition")
    names, named = action.distinct()
    named = named[order]
    if not chain and (flagged := named != np.repeat(named[first], np.diff(branches))).any():
        raise ModelError(f"{place(int(flagged.argmax()))}: the transitions of one choice have different actions")

    if "lab" in sections.parts:
        labels = _labels(sections.parts["lab"], size)
    else:
        labels = {INITIAL: partial(flags_at, size, np.array([0]))}
        sections.notes.append("no .lab file, so the first state is initial")
    return Explicit(
        name,
        chain,
        choices,
        branches,
        target,
        probability,
        names.text.to_pylist(),
        named[first],
        labels,
        {structure: partial(_rewards, parts) for structure, parts in sections.rewards.items()},
        _variables(sections.parts["sta"], size) if "sta" in sections.parts else [],
        place,
        sections.notes,
    )


def _counted(lines: TextLines, form: str) -> tuple[list[int], TextLines]:
    """The counts on the first line, of which the last is that of the other lines; and those lines."""
    pattern = r"\s+".join([f"({INDEX})"] * len(form.split()))
    counts, rest = [int(c.integers()[0]) for c in lines[:1].fields(pattern, f"the counts '{form}'")], lines[1:]
    if len(rest) and ":" in rest.line(0):
        raise ModelError(f"{rest.place(0)}: this is PRISM's row form; export the model without the rows option")
    if counts[-1] != len(rest):
        found = f"{len(rest):,} follow, up to line {lines.number[-1]}"
        raise ModelError(
            f"{lines.place(0)}: the counts promise {counts[-1]:,} lines, but {found}; it is cut off or damaged"
        )
    return counts, rest


def _transitions(
    lines: TextLines, size: int, chain: bool, certain: bool = False
) -> tuple[Ints, Ints, Ints, Floats, TextLines]:
    """Each line's state, choice, target, number and action. `certain` transitions have no number."""
    choice, number = "()" if chain else rf"({INDEX})\s+", "()" if certain else r"\s+(\[.*\]|\S+)"
    form = f"'STATE {'' if chain else 'CHOICE '}TARGET {'' if certain else 'NUMBER '}[ACTION]'"
    # In a chain, a number where the action belongs is the sign of a wrong first line.
    named = r"[^\s#\d.]\S*" if chain else r"[^\s#]\S*"
    state, index, target, value, action = lines.fields(rf"({INDEX})\s+{choice}({INDEX}){number}(?:\s+({named}))?", form)
    return (
        state.states(size),
        np.zeros(len(lines), np.int64) if chain else index.integers(),
        target.states(size),
        np.ones(len(lines)) if certain else value.reals(),
        action,
    )


def _labels(lines: TextLines, size: int) -> dict[str, Callable[[], Flags]]:
    entry = rf'({INDEX})\s*=\s*"([^"]*)"'
    declared = re.findall(entry, lines.line(0))
    names = {int(index): name for index, name in declared}
    if re.sub(entry, "", lines.line(0)).strip() or len(set(names.values())) < len(declared):
        raise ModelError(f'{lines.place(0)}: expected distinct labels such as 0="init", not {show(lines.line(0))}')
    state, held = lines[1:].fields(rf"({INDEX})\s*:\s*({INDEX}(?:\s+{INDEX})*)", "'STATE: LABEL ...'")
    parts, count = held.split(None)
    states, label = np.repeat(state.states(size), count), parts.integers()
    parts.require(np.isin(label, list(names)), "the label {} is not declared on the first line")

    def flags(index: int) -> Flags:
        return flags_at(size, states[label == index])

    return {name: partial(flags, index) for index, name in names.items()}


def _variables(lines: TextLines, size: int) -> Variables:
    (heading,) = lines[:1].fields(r"\((.*)\)", "the variables, as '(x,y)'")
    names, lines = [name.strip() for name in heading.line(0).split(",")], lines[1:]
    if len(lines) != size:
        raise ModelError(
            f"{lines.name} lists {len(lines):,} states, not {size:,}; it is cut off, or is another model's"
        )
    check_counts(lines.name, size, variables=len(names))
    columns, seen = [np.empty(size, object) for _ in names], np.zeros(size, bool)
    for first in range(0, size, _BLOCK):
        block = lines[first : first + _BLOCK]
        index, values = block.fields(rf"({INDEX})\s*:\s*\((.*)\)", "'STATE:(VALUES)'")
        parts, count = values.split(",")
        block.require(count == len(names), f"{{}} does not have a value for each of {len(names)} variables")
        distinct, codes = parts.distinct()
        states, parsed = index.states(size), np.array([value_of(text) for text in distinct.text.to_pylist()], object)
        seen[states] = True
        for i, column in enumerate(columns):
            column[states] = parsed[codes[i :: len(names)]]
    if not seen.all():
        raise ModelError(f"{lines.name} lists a state twice, and leaves out state {seen.argmin()}")
    return list(zip(names, columns, strict=True))


def _rewards(parts: dict[str, TextLines], model: Explicit) -> Floats:
    of_state, of_branch = np.zeros(model.size), np.zeros(len(model.target))
    if "srew" in parts:
        lines = _same_model(parts["srew"], "STATES REWARDS", [model.size])
        index, value = lines.fields(rf"({INDEX})\s+(\[.*\]|\S+)", "'STATE REWARD'")
        states = index.states(model.size)
        _once(lines, states)
        of_state[states] = value.reals()
    if "trew" in parts:
        sizes = [model.size] if model.chain else [model.size, len(model.action)]
        lines = _same_model(parts["trew"], f"STATES {'' if model.chain else 'CHOICES '}REWARDS", sizes)
        state, choice, target, reward, _ = _transitions(lines, model.size, model.chain)
        lines.require(choice < np.diff(model.choices)[state], "{} is for a choice that the model does not have")
        keys = model.by_branch(np.arange(len(model.action))) * model.size + model.target
        given = (model.choices[state] + choice) * model.size + target
        of_branch = _match(lines, given, reward, keys)
    return model.total(of_state, 0.0, of_branch)


def _same_model(lines: TextLines, form: str, sizes: list[int]) -> TextLines:
    counts, rest = _counted(lines, form)
    if counts[:-1] != sizes:
        raise ModelError(f"{lines.place(0)}: the counts are another model's; this one has {' '.join(map(str, sizes))}")
    return rest


def _once(lines: TextLines, keys: Ints) -> None:
    lines.require(flags_at(len(keys), np.unique(keys, return_index=True)[1]), "{} repeats an earlier line's place")


def _match(lines: TextLines, given: Ints, reward: Floats, keys: Ints) -> Floats:
    """The reward for each of `keys`, from `lines` that are for the transitions `given`."""
    result = np.zeros(len(keys))
    if not len(given):
        return result
    lines.require(np.isin(given, keys), "{} is for a transition that the model does not have")
    distinct, first, which, count = np.unique(given, return_index=True, return_inverse=True, return_counts=True)
    at = np.minimum(np.searchsorted(distinct, keys), len(distinct) - 1)
    paid = distinct[at] == keys
    # A chain may list a transition once for each action. Their rewards can be told apart only if they are equal.
    sound = (count == np.bincount(at[paid], minlength=len(distinct)))[which] & (reward == reward[first][which])
    lines.require(sound, "{} is for a transition that is listed more than once, so whose reward it is, is unclear")
    result[paid] = reward[first][at[paid]]
    return result
