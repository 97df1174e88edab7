"""The parts of a model in PRISM's explicit format: in files beside the `.tra`, or all in one `.pexp`."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from cvarlp.readers.prism._lines import TextLines, read_lines
from cvarlp.support._arguments import printable, show
from cvarlp.support._errors import ModelError

PACKED = r"(?:\.gz|\.xz|\.bz2|\.zip)?"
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
_OLD_NAMES = {"rews": "srew", "rewt": "trew"}


@dataclass
class Sections:
    """The lines of each part of a model in PRISM's explicit format.

    `parts` go by the suffix of their file, and `rewards` by structure and then by suffix. None holds comments.
    """

    model_type: str | None = None
    parts: dict[str, TextLines] = field(default_factory=dict)
    rewards: dict[str, dict[str, TextLines]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def find_sections(path: Path, text_of: Callable[[Path], bytes]) -> Sections:
    """Gather the parts of the model at `path`. `text_of` reads a file as UTF-8."""
    sections, unnamed, names = Sections(), [], {}
    files = [(path, "tra", ""), *_companions(path)]
    for file, suffix, tag in files:
        data = text_of(file)
        if data[-200:].rstrip(b" \t")[-1:] not in b"\r\n":
            sections.notes.append(f"{printable(file.name)} has no line end, as if cut off")
        for kind, name, lines in _split(read_lines(printable(file), data), suffix, sections):
            if not len(lines):
                raise ModelError(f"{printable(file)} is cut off: a part of it holds only comments")
            if suffix not in ("tra", kind):
                raise ModelError(f"{lines.place(0)}: its heading says that this belongs in a .{kind} file")
            if kind not in ("srew", "trew"):
                _add(sections.parts, kind, lines)
            elif name:
                names[tag] = name
                _add(sections.rewards.setdefault(name, {}), kind, lines)
            else:
                unnamed.append((tag, kind, name, lines))
    for tag, kind, name, lines in unnamed:
        # A file with no heading belongs with its namesake: m1.trew with m1.srew.
        known = names.get(tag) if name is None else None
        _add(sections.rewards.setdefault(known or tag, {}), kind, lines)
    if len(files) > 1:
        sections.notes.append(f"with {', '.join(printable(file.name) for file, _, _ in files[1:])}")
    return sections


def _add(parts: dict[str, TextLines], kind: str, lines: TextLines) -> None:
    if kind in parts:
        raise ModelError(f"{parts[kind].place(0)} and {lines.place(0)} both give the same .{kind} part; remove one")
    parts[kind] = lines


def _companions(path: Path) -> list[tuple[Path, str, str]]:
    """Each file, its kind, and for rewards a name to go by. Several structures come as m1.srew or m.fuel.srew."""
    found = re.fullmatch(rf"(.*)\.tra({PACKED})", path.name, re.IGNORECASE | re.DOTALL)
    if found is None:
        return []
    stem, packed = found.groups()
    try:
        names = sorted(os.listdir(path.parent))
    except OSError as error:
        raise ModelError(f"cannot look for the files beside {printable(path)}: {error.strerror}") from None
    models = {re.sub(rf"(?i)\.tra{PACKED}$", "", name) for name in names} - set(names) - {stem}
    pattern = rf"{re.escape(stem)}(\d+|[._-].+|)(?i:\.(sta|lab|srew|trew|rews|rewt)({PACKED}))"
    files: dict[tuple[str, str], Path] = {}
    for name in names:
        if not (match := re.fullmatch(pattern, name)):
            continue
        infix, suffix = match[1], match[2].lower()
        # m2.srew is not ours if there is an m2.tra, and nor is m21.srew.
        claimed = any((stem + infix).startswith(other) and len(other) > len(stem) for other in models)
        if not (infix and (claimed or suffix in ("sta", "lab"))) and (
            (infix, suffix) not in files or match[3] == packed
        ):
            files[infix, suffix] = path.parent / name
    return [
        (file, _OLD_NAMES.get(suffix, suffix), stem + infix if infix.isdigit() else infix[1:])
        for (infix, suffix), file in files.items()
    ]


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
