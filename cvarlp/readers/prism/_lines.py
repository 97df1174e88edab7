"""The lines of a text file, parsed a column at a time by Arrow."""

from __future__ import annotations

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvarlp.model._labels import plain
from cvarlp.model._table import MAX_OUTCOMES
from cvarlp.readers.prism._contents import INTERVALS, refusal
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Flags, Floats, Ints, Label

INDEX = r"\d{1,15}"
_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_BLOCK = 2**22


@dataclass(frozen=True)
class TextLines:
    """Texts from the file `name`, and the number of the line that each is on."""

    name: str
    text: Any
    number: Ints

    def __len__(self) -> int:
        return len(self.number)

    def __getitem__(self, which: slice | Flags) -> TextLines:
        text = self.text[which] if isinstance(which, slice) else self.text.filter(which)
        return TextLines(self.name, text, self.number[which])

    def line(self, row: int) -> str:
        return str(self.text[int(row)].as_py())

    def place(self, row: int) -> str:
        return f"{self.name}, line {self.number[row]}"

    def require(self, sound: Flags, problem: str) -> None:
        """Fail at the first text that is not `sound`. It takes the place of ``{}`` in `problem`."""
        if not sound.all():
            row = int(sound.argmin())
            raise ModelError(f"{self.place(row)}: {problem.replace('{}', show(self.line(row)))}")

    def starting(self, prefix: str) -> Flags:
        return np.asarray(pc.starts_with(self.text, prefix))

    def matching(self, pattern: str) -> Flags:
        return np.asarray(pc.match_substring_regex(self.text, pattern))

    def fields(self, pattern: str, form: str) -> list[TextLines]:
        """The groups of `pattern`, which every text must match. `form` shows the user what is expected."""
        names = iter(range(pattern.count("(")))
        found = pc.extract_regex(
            self.text, "^" + re.sub(r"(?<!\\)\((?!\?)", lambda _: f"(?P<g{next(names)}>", pattern) + "$"
        )
        self.require(np.asarray(found.is_valid()), f"expected {form}, not {{}}")
        return [TextLines(self.name, column, self.number) for column in found.flatten()]

    def inside(self, first: int, last: int) -> TextLines:
        """A slice of each text, whose ends must be ASCII."""
        return TextLines(
            self.name, pc.binary_slice(self.text.view(pa.large_binary()), first, last).view(self.text.type), self.number
        )

    def split(self, separator: str | None) -> tuple[TextLines, Ints]:
        """The trimmed parts of all texts, and how many each has. None splits at white space."""
        parts = pc.split_pattern(self.text, separator) if separator else pc.ascii_split_whitespace(self.text)
        count = np.asarray(pc.list_value_length(parts), np.int64)
        return TextLines(self.name, pc.ascii_trim_whitespace(parts.flatten()), np.repeat(self.number, count)), count

    def distinct(self) -> tuple[TextLines, Ints]:
        """Each text once, with the line where it first comes; and every text's place among those."""
        encoded = self.text.dictionary_encode()
        codes = np.asarray(encoded.indices)
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        return TextLines(self.name, encoded.dictionary, self.number[first]), codes

    def integers(self) -> Ints:
        """The values of texts that matched `INDEX`."""
        return np.array(self.text.cast(pa.int64()))

    def states(self, size: int) -> Ints:
        states = self.integers()
        self.require(states < size, f"state {{}} is not among the {size:,} that the model has")
        return states

    def reals(self, placeholders: dict[str, str] | None = None) -> Floats:
        """The values of decimals and fractions."""
        distinct, codes = self.distinct()
        values, decimal = np.empty(len(distinct)), distinct.matching(f"^{_DECIMAL}$")
        values[decimal] = distinct[decimal].text.cast(pa.float64())
        for row in np.flatnonzero(~decimal).tolist():
            text = distinct.line(row)
            if text.startswith("["):
                raise refusal(distinct.place(row), INTERVALS)
            text = (placeholders or {}).get(text, text)
            try:
                values[row] = float(text) if re.fullmatch(_DECIMAL, text) else _fraction(text)
            except (ValueError, ZeroDivisionError, OverflowError):
                raise ModelError(f"{distinct.place(row)}: {show(text)} is not a finite number") from None
        return values[codes]


def read_lines(name: str, data: bytes) -> TextLines:
    """The lines of UTF-8 text that are not blank, trimmed."""
    if data.count(b"\r") != data.count(b"\r\n"):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.count(b"\n") > MAX_OUTCOMES:
        raise ModelError(f"{name} is over the limit of {MAX_OUTCOMES:,} lines")
    if (at := data.find(0)) >= 0:
        raise ModelError(f"{name}, line {data.count(10, 0, at) + 1}: the file is damaged, or is not text")
    raw = np.frombuffer(data, np.uint8)
    ends = [first + 1 + np.flatnonzero(raw[first : first + _BLOCK] == 10) for first in range(0, len(raw), _BLOCK)]
    offsets = np.concatenate([[0], *ends, [len(raw)]])
    whole = pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))
    text = pc.ascii_trim_whitespace(whole)
    # Blank lines hold no bytes by now, so to drop their offsets drops them.
    _, offsets, content = text.buffers()
    offsets = np.frombuffer(offsets, np.int64, len(text) + 1)
    kept = np.flatnonzero(np.diff(offsets))
    if not len(kept):
        raise ModelError(f"{name} is empty")
    offsets = pa.py_buffer(np.append(offsets[kept], offsets[-1]))
    return TextLines(name, pa.LargeStringArray.from_buffers(len(kept), offsets, content), (kept + 1).astype(np.int32))


def value_of(text: str) -> Label:
    """A variable's value."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[+-]?\d{1,30}", text):
        return int(text)
    return plain(float(text)) if re.fullmatch(_DECIMAL, text) and np.isfinite(float(text)) else text


def _fraction(text: str) -> float:
    numerator, denominator = text.split("/")
    return float(Fraction(int(numerator), int(denominator)))
