"""CSV, TSV and their kin."""

import csv
import re
from collections.abc import Iterator, Mapping
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from cvarlp.model import _table
from cvarlp.readers.tables._other_formats import refuse_by_looks
from cvarlp.readers.tables._raw_table import Column, Header, Numbered, Page, RawTable
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task, cores
from cvarlp.support._types import Floats

_DELIMITERS = ",\t;| "
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_NUMBERS = ("probability", "reward", "cost")
BULK = 200_000  # Bytes from which importing Arrow pays.


class Text(Page):
    unit = "line"

    def __init__(self, name: str, text: bytes) -> None:
        """Take `text` in UTF-8."""
        super().__init__(name)
        self._text = text

    def readings(self) -> Iterator[Iterator[Numbered]]:
        return (_rows(self.name, self._text, delimiter) for delimiter in _DELIMITERS)

    def semicolons(self, reading: int) -> bool:
        return _DELIMITERS[reading] == ";"

    def explain(self) -> None:
        if not self._text or self._text.isspace():
            raise ModelError(f"{self.name} is empty")
        refuse_by_looks(self.name, self._text)

    def _collect(self, header: Header, positions: Mapping[str, int], reading: int) -> RawTable:
        text, delimiter = self._text, _DELIMITERS[reading]
        if len(text) > _table.MAX_OUTCOMES:
            _table.check_size(max(text.count(b"\n"), text.count(b"\r")))
        by_row = cache(partial(super()._collect, header, positions, reading))
        columns = None
        if len(text) > BULK and {"next_state", "probability"} <= positions.keys():
            columns = _in_bulk(text, delimiter, header, positions)
        return RawTable(columns, lambda row: by_row().place(row)) if columns else by_row()


def _rows(name: str, text: bytes, delimiter: str) -> Iterator[Numbered]:
    """Each record, with the line on which it begins."""
    lines = (match.group().decode() for match in _LINE.finditer(text))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        refuse_by_looks(name, text)
        raise ModelError(f"{name}, line {line}: {error}; is a quote left open?") from None


def _in_bulk(
    text: bytes, delimiter: str, header: Header, positions: Mapping[str, int]
) -> dict[str, Column | Floats] | None:
    """Let Arrow split a regular file. Anything else returns None, and is read row by row."""
    import pyarrow
    import pyarrow.csv

    quoted = b'"' in text
    if delimiter == " " or (quoted and b' "' in text) or any("\n" in c or "\r" in c for c in header.cells):
        return None
    lines = _LINE.finditer(text)
    begin = [next(lines).end() for _ in range(header.line)][-1]
    # With no quotes every line end is the end of a row, so threads can each take a part.
    middles = [] if quoted else range(begin, len(text), max(len(text) // cores() + 1, BULK))[1:]
    cuts = sorted({begin, len(text), *(text.find(b"\n", at) + 1 or len(text) for at in middles)})
    parts = [pyarrow.py_buffer(text)[first:last] for first, last in pairwise(cuts)]
    names, string = [str(i) for i in range(len(header.cells))], pyarrow.string()

    def parse(number: Any, part: Any) -> Any:
        types = {names[i]: number if role in _NUMBERS else string for role, i in positions.items()}
        table = pyarrow.csv.read_csv(
            part,
            pyarrow.csv.ReadOptions(use_threads=False, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
        )
        return pyarrow.table([c.dictionary_encode() if c.type == string else c for c in table.columns], list(positions))

    def column(chunks: Any) -> Column | Floats:
        if chunks.type == pyarrow.float64():
            return np.concatenate([np.from_dlpack(chunk) for chunk in chunks.chunks])
        whole = chunks.combine_chunks()
        return Column(whole.dictionary.to_pylist(), np.from_dlpack(whole.indices))

    def split(number: Any) -> dict[str, Column | Floats]:
        with Task() as task:
            table = pyarrow.concat_tables(task.finish(task.map(partial(parse, number), parts)))
            if not len(table):
                raise pyarrow.ArrowInvalid("no rows")
            return task.finish(dict(zip(positions, task.map(column, table.columns), strict=True)))

    for number in (pyarrow.float64(), string):
        try:
            columns = split(number)
        except pyarrow.ArrowException:
            continue
        chances = columns["probability"]
        if isinstance(chances, Column):
            if any(not value.strip(" -:") for value in chances.values):
                return None
        elif delimiter == ";" and (chances == np.rint(chances)).all():
            continue  # Nothing shows that a point is the decimal mark.
        return columns
    return None
