"""The parts of a model in PRISM's explicit format: in files beside the `.tra`, or all in one `.pexp`."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cvarlp.readers.prism._companions import Companion, companions
from cvarlp.readers.prism._lines import TextLines, read_lines
from cvarlp.support._arguments import printable, show
from cvarlp.support._errors import ModelError
from cvarlp.support._warn import warn

_TITLES = {
    "Transitions": "tra",
    "States": "sta",
    "Labels": "lab",
    "Observations": "obs",
    "State rewards": "srew",
    "Transition rewards": "trew",
}
_TITLE = rf"^# ({'|'.join(_TITLES)})(?: \((\w+)\))?$"
_STRUCTURE = r'^# Reward structure(?::? "([^"]*)")?$'


@dataclass
class Sections:
    """The lines of each part of a model in PRISM's explicit format.

    `parts` go by the suffix of their file, and `rewards` by structure and then by suffix. None holds comments.
    """

    model_type: str | None = None
    parts: dict[str, TextLines] = field(default_factory=dict)
    rewards: dict[str, dict[str, TextLines]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def find_sections(path: Path, rewards: Any, text_of: Callable[[Path], bytes]) -> Sections:
    """Gather the parts of the model at `path`. `rewards` is the user's choice, and `text_of` reads a file as UTF-8."""
    beside, passed_over = companions(path, rewards)
    sections, blocks = Sections(), []
    for file, suffix, tag in [Companion(path, "tra", ""), *beside]:
        data = text_of(file)
        if data[-200:].rstrip(b" \t")[-1:] not in b"\r\n":
            sections.notes.append(f"{printable(file.name)} has no line end, as if cut off")
        for kind, name, lines in _split(read_lines(printable(file), data), suffix, sections):
            if not len(lines):
                raise ModelError(f"{printable(file)} is cut off: a part of it holds only comments")
            if suffix not in ("tra", kind):
                raise ModelError(f"{lines.place(0)}: its heading says that this belongs in a .{kind} file")
            if kind in ("srew", "trew"):
                blocks.append(_Block(file == path, tag, kind, name, lines))
            else:
                _add(sections.parts, kind, lines)
    sections.rewards = _structures(_numbered(blocks))
    if beside:
        sections.notes.append(f"with {', '.join(printable(file.path.name) for file in beside)}")
    if passed_over:
        sections.notes.append(f"without {', '.join(map(printable, passed_over))}")
        if not blocks and rewards is None:
            warn(f"{printable(passed_over[0])} is not read, so each step costs 1; to use it, name it as the .tra file")
    return sections


class _Block(NamedTuple):
    """Rewards on states or on transitions, `inside` the model's own file or in a companion with a `tag`.

    `name` is "" under a heading that names no structure, and None under no heading.
    """

    inside: bool
    tag: str
    kind: str
    name: str | None
    lines: TextLines


def _numbered(blocks: list[_Block]) -> list[_Block]:
    """Name a file's structures by their places, "#1" and so on, where several have no name.

    PRISM writes each structure's rewards on states, and then those on transitions.
    """
    kinds = [block.kind for block in blocks if block.inside and block.name == ""]
    if len(set(kinds)) == len(kinds):
        return blocks
    place, numbered = 0, list[_Block]()
    for before, block in zip([None, *blocks], blocks, strict=False):
        continues = before and (before.kind, block.kind) == ("srew", "trew") and block.name in (None, before.name)
        place += not continues
        if block.inside and not block.name:
            block = block._replace(name=numbered[-1].name if continues else f"#{place}")
        numbered.append(block)
    return numbered


def _structures(blocks: list[_Block]) -> dict[str, dict[str, TextLines]]:
    """The blocks by reward structure and kind. One with no heading goes by its file's name, as m1.trew with m1.srew."""
    names = {block.tag: block.name for block in blocks if block.name}
    structures: dict[str, dict[str, TextLines]] = {}
    firsts: dict[str, _Block] = {}
    for block in sorted(blocks, key=lambda block: not block.name):
        name = block.name or (names.get(block.tag) if block.name is None else None) or block.tag
        _add(structures.setdefault(name, {}), block.kind, block.lines)
        first = firsts.setdefault(name, block)
        if len({first.tag, block.tag} - {name}) > 1:
            raise ModelError(
                f"{first.lines.name} and {block.lines.name} both hold rewards of {show(name)}; "
                "if they belong together, name them alike but for the suffix, and otherwise move one away"
            )
    return structures


def _add(parts: dict[str, TextLines], kind: str, lines: TextLines) -> None:
    if kind in parts:
        raise ModelError(f"{parts[kind].place(0)} and {lines.place(0)} both give the same .{kind} part; remove one")
    parts[kind] = lines


def _split(lines: TextLines, kind: str, sections: Sections) -> Iterator[tuple[str, str | None, TextLines]]:
    """Divide a file at its headings. Each part comes with its kind, and the reward structure that it names."""
    is_comment = lines.starting("#")
    comments, rows = lines[is_comment], np.flatnonzero(is_comment)
    if kind == "lab" and len(comments) and comments.line(0) == "#DECLARATION":
        raise ModelError(f"{lines.name} is in Storm's explicit format, not PRISM's; export the model as UMB or DRN")
    headings = rows[comments.matching(_TITLE) | comments.matching(_STRUCTURE)].tolist()
    name, pending = None, False
    for first, last in pairwise([-1, *headings, len(lines)]):
        heading = lines.line(first) if first >= 0 else ""
        if title := re.match(_TITLE, heading):
            kind, name = _TITLES[title[1]], name if pending else None
            sections.model_type = title[2] if kind == "tra" and title[2] else sections.model_type
        elif structure := re.match(_STRUCTURE, heading):
            name = structure[1] or ""
        pending = bool(heading) and not title
        part = lines[first + 1 : last]
        part = part[~is_comment[first + 1 : last]] if is_comment[first + 1 : last].any() else part
        if len(part) and pending and kind not in ("srew", "trew"):
            raise ModelError(f"{lines.place(first)}: {show(heading)} needs '# State rewards' or the like below it")
        if len(part) or title or last == len(lines):
            yield kind, name, part
