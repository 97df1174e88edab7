"""Tables whose cells have types: JSON, lists of records and data frames."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from cvarlp.model._table import check_size
from cvarlp.readers._names import role_of
from cvarlp.readers.tables._bytes import MAX_BYTES, check_bytes
from cvarlp.readers.tables._header import MAY_BE_EMPTY, Schema
from cvarlp.readers.tables._raw_table import SAMPLE, Column, Header, Numbered, Page, RawTable
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Floats


class Frame(Page):
    """Named columns. `fetch` gives the one at a position, so that the others are never loaded."""

    def __init__(self, name: str, names: Sequence[Any], fetch: Callable[[int], Any]) -> None:
        super().__init__(name)
        self._names, self._fetch = list(names), fetch

    def readings(self) -> Iterator[Iterator[Numbered]]:
        yield self._rows()

    def _rows(self) -> Iterator[Numbered]:
        yield 0, self._names
        columns = self._columns(dict(enumerate(range(len(self._names)))))
        listed = (_listed(column) if hasattr(column, "to_pylist") else column for column in columns.values())
        for line, cells in enumerate(zip(*listed, strict=True), 1):
            yield line, list(map(plain_cell, cells))

    def _best(self, schema: Schema) -> tuple[Header, int]:
        return Header(0, self._names, len(schema.missing(self._names)), self.above), 0

    def _collect(self, header: Header, positions: Mapping[str, int], reading: int) -> RawTable:
        return _typed(self._columns(positions), lambda row: self.place(row + 1))

    def first_cells(self, schema: Schema, names: Sequence[Any]) -> dict[Any, list[Any]]:
        def head(column: Any) -> list[Any]:
            if hasattr(column, "to_pylist"):
                return _listed(column[:SAMPLE])
            listed = column.values() if isinstance(column, Mapping) else column
            return list(islice(listed, SAMPLE)) if isinstance(listed, Iterable) and not isinstance(listed, str) else []

        return {name: head(self._fetch(self._names.index(name))) for name in names}

    def _columns(self, positions: Mapping[Any, int]) -> dict[Any, Any]:
        columns = {role: self._fetch(i) for role, i in positions.items()}
        keys: Any = next(iter(columns.values()), ())
        for role, column in columns.items():
            if isinstance(column, Mapping) and isinstance(keys, Mapping):
                column = columns[role] = [column.get(key) for key in keys] if len(column) == len(keys) else None
            elif hasattr(column, "iloc") and hasattr(keys, "iloc") and not column.index.equals(keys.index):
                alike = keys.index.is_unique and set(column.index) == set(keys.index) and len(column) == len(keys)
                column = columns[role] = column.loc[keys.index] if alike else column
            if isinstance(column, str | Mapping) or not hasattr(column, "__len__") or len(column) != len(keys):
                name = show(self._names[positions[role]])
                raise ModelError(f"{self.name}: the column {name} is not a list as long as the others")
        check_size(len(keys))
        return columns


class Records(Page):
    unit = "record"

    def __init__(self, name: str, records: Any) -> None:
        if not isinstance(records, Iterable) or isinstance(records, str | bytes):
            raise ModelError(f"expected a file, a data frame or a list of records, not {type(records).__name__}")
        super().__init__(name)
        self._records: list[Mapping[Any, Any]] = []
        for count, record in enumerate(records, 1):
            check_size(count)
            self._records.append(record._asdict() if hasattr(record, "_asdict") else record)
            if not isinstance(self._records[-1], Mapping):
                problem = f"expected named values, not {show(record)}; from_outcomes takes plain rows"
                raise ModelError(f"{self.place(count)}: {problem}")
        if not self._records:
            raise ModelError(f"{name} has no records")
        self._names = list(dict.fromkeys(chain.from_iterable(self._records)))

    def readings(self) -> Iterator[Iterator[Numbered]]:
        rows = ([plain_cell(record.get(name)) for name in self._names] for record in self._records)
        yield enumerate(chain([self._names], rows))

    def _best(self, schema: Schema) -> tuple[Header, int]:
        names = list(self._optional(schema) | dict(self._records[0]))
        return Header(1, names, len(schema.missing(names)), self.above), 0

    def _optional(self, schema: Schema) -> dict[Any, Any]:
        """The entries that a record may leave out, such as its step."""
        hits = schema.hits(self._names)
        return {self._names[i]: None for role in MAY_BE_EMPTY for i in hits.get(role, [])}

    def first_cells(self, schema: Schema, names: Sequence[Any]) -> dict[Any, list[Any]]:
        return {name: list(islice((r[name] for r in self._records if name in r), SAMPLE)) for name in names}

    def table(self, schema: Schema) -> RawTable:
        columns: dict[str, list[Any]] = {}
        located: dict[tuple[Any, ...], dict[str, int]] = {}
        optional = self._optional(schema)
        for count, given in enumerate(self._records, 1):
            record = optional | dict(given) if optional else given
            keys, values = tuple(record), tuple(record.values())
            if keys not in located:
                located[keys] = schema.locate(self.place(count), keys)
                if columns and set(located[keys]) != set(columns):
                    raise ModelError(f"{self.place(count)} has other columns than record 1")
            for role, position in located[keys].items():
                columns.setdefault(role, []).append(values[position])
        table = _typed(columns, lambda row: self.place(row + 1))
        table.names = {role: keys[i] for keys, positions in located.items() for role, i in positions.items()}
        read = {keys[i] for keys, positions in located.items() for i in positions.values()}
        table.unread = [name for name in self._names if name not in read]
        return table


def frame_page(name: str, frame: Any) -> Page:
    """The page of a pandas, Polars or Arrow table, a structured array, or a mapping of names to columns."""
    if hasattr(frame, "iloc"):
        frame = frame.to_frame() if frame.ndim == 1 else frame
        names, index = list(frame.columns), frame.index
        # An index is a column too. One with no name may hold the labels of a matrix.
        levels = [i for i, level in enumerate(index.names) if level is None or level not in names]
        titles = [index.names[i] for i in levels]
        count = len(levels)
        return Frame(
            name, titles + names, lambda i: index.get_level_values(levels[i]) if i < count else frame.iloc[:, i - count]
        )
    if hasattr(frame, "column_names"):
        return Frame(name, frame.column_names, frame.column)
    frame = frame.collect() if hasattr(frame, "collect") else frame
    names = list(frame if isinstance(frame, Mapping) else getattr(frame, "columns", None) or frame.dtype.names)
    return Frame(name, names, lambda i: frame[names[i]])


def json_pages(name: str, text: str) -> list[Page]:
    """The pages of a JSON text.

    It holds records, in a list or one to a line; any of pandas' orientations; or an object with `outcomes`.
    """
    whole = _parsed(name, text)
    if isinstance(whole, list):
        rows = bool(whole) and all(isinstance(row, list) and len(row) == len(whole[0]) for row in whole)
        return [_split(name, whole[0], whole[1:]) if rows and any(map(role_of, whole[0])) else Records(name, whole)]
    if "outcomes" in whole:
        pages: list[Page] = [Records(name, whole.pop("outcomes"))]
        for title in ("rewards", "costs"):
            if isinstance(whole.get(title), list):
                pages.append(Records(f"{name}, {title}", whole.pop(title)))
                pages[-1].file, pages[-1].title, pages[-1].stem = name, title, title
        pages[0].above = [(0, [f"# {key}", *cells]) for key, value in whole.items() for cells in _setting(key, value)]
        return pages
    if whole.keys() >= {"schema", "data"}:
        return [Records(name, whole["data"])]
    if isinstance(whole.get("columns"), list) and isinstance(whole.get("data"), list):
        return [_split(name, whole["columns"], whole["data"])]
    if whole and all(key.isdigit() and isinstance(row, dict) and any(map(role_of, row)) for key, row in whole.items()):
        return [Records(name, whole.values())]
    nested = any(isinstance(value, list | dict) for value in whole.values())
    return [frame_page(name, whole) if nested else Records(name, [whole])]


def _parsed(name: str, text: str) -> Any:
    check_bytes(name, len(text), MAX_BYTES // 2)
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    values, at = [], 0
    try:
        while (at := json.decoder.WHITESPACE.match(text, at).end()) < len(text):  # type: ignore[attr-defined]
            value, at = decoder.raw_decode(text, at)
            values.append(value)
    except json.JSONDecodeError as error:
        raise ModelError(f"{name}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError) as error:
        raise ModelError(f"{name}: not valid JSON: {error}") from None
    return values[0] if len(values) == 1 else values


def _split(name: str, names: list[Any], rows: list[Any]) -> Page:
    for count, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(names):
            raise ModelError(f"{name}, row {count} is not a list of {len(names)} values")
    return Frame(name, names, lambda i: [row[i] for row in rows])


def _setting(key: str, value: Any) -> list[Sequence[Any]]:
    """The rows that would say the same above a CSV's header."""
    if isinstance(value, dict):
        return list(value.items())
    if not isinstance(value, list):
        return [] if value is None else [[value]]
    return [entry if key in ("start", "terminal_value") and isinstance(entry, list) else [entry] for entry in value]


def _typed(columns: Mapping[str, Any], place: Callable[[int], str]) -> RawTable:
    """The table of columns whose cells have types."""
    coded = {role: _column(role, values, place) for role, values in columns.items()}
    # If even the probabilities are text, the types were lost on the way, and labels are read as in a CSV.
    chances = next((coded[role] for role in ("probability", "count") if role in coded), None)
    if chances is None and "next_state" in coded:  # A log has only its payoffs to tell by.
        chances = coded.get("reward", coded.get("cost"))
    textual = isinstance(chances, Column) and all(isinstance(value, str) for value in chances.values)
    return RawTable(coded, place, textual=textual)


def _column(role: str, values: Any, place: Callable[[int], str]) -> Column | Floats:
    """One column of a frame: an array if it holds numbers for a numeric role, and otherwise a `Column`."""
    if hasattr(values, "to_pylist"):
        values = _from_arrow(values)
    elif hasattr(values, "factorize") and values.dtype.kind == "O" and str(values.dtype) != "object":
        codes, distinct = values.factorize(use_na_sentinel=False)
        values = Column(list(distinct), codes)
    elif np.ma.is_masked(values):
        values = values.tolist()
    if isinstance(values, Column):
        return values
    array = None if isinstance(values, list | tuple) else np.asarray(values)
    if array is not None and array.ndim == 1 and array.dtype.kind in "iuf":
        if role in ("probability", "reward", "cost"):
            return array.astype(float, copy=False)
        if array.dtype.kind == "i" and len(array) and 0 <= array.min() <= (top := int(array.max())) < 2 * len(array):
            present = np.zeros(top + 1, bool)  # Marking is far quicker than sorting.
            present[array] = True
            return Column(np.flatnonzero(present), array if present.all() else (np.cumsum(present) - 1)[array])
        distinct, inverse = np.unique(array, return_inverse=True)
        return Column(distinct.tolist(), inverse)
    seen: dict[Any, int] = {}
    codes = np.empty(len(values), np.int64)
    for row, value in enumerate(values.to_list() if hasattr(values, "to_list") else values):
        try:
            codes[row] = seen.setdefault(_frozen(value), len(seen))
        except (TypeError, RecursionError):
            raise ModelError(f"{place(row)}: the {role} is neither text nor a number") from None
    return Column(list(seen), codes)


def _from_arrow(values: Any) -> Any:
    import pyarrow

    if pyarrow.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if values.null_count or not len(values):
        return _listed(values)
    if pyarrow.types.is_integer(values.type) or pyarrow.types.is_floating(values.type):
        return np.asarray(values)
    if not (pyarrow.types.is_string(values.type) or pyarrow.types.is_large_string(values.type)):
        return _listed(values)
    coded = pyarrow.chunked_array(getattr(values, "chunks", [values])).dictionary_encode().combine_chunks()
    return Column(coded.dictionary.to_pylist(), np.asarray(coded.indices))


@dataclass(frozen=True)
class _Foreign:
    """Stands for a value that Python cannot hold, such as a time in nanoseconds."""

    kind: str

    def __repr__(self) -> str:
        return f"of type {self.kind}"


def _listed(values: Any) -> list[Any]:
    try:
        return list(values.to_pylist())
    except (ValueError, OverflowError, LookupError, NotImplementedError):
        return [_Foreign(str(values.type))] * len(values)


def plain_cell(value: Any) -> Any:
    """A value as a sheet would hold it: None for a gap, and text for what could not be a label or a number."""
    if type(value).__name__ == "NAType" or (isinstance(value, float | np.floating) and np.isnan(value)):
        return None
    try:
        hash(value := _frozen(value))
    except (TypeError, RecursionError):
        return show(value)
    return value


def _frozen(value: Any) -> Any:
    listed = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim)
    return tuple(map(_frozen, value)) if listed else value[()] if isinstance(value, np.ndarray) else value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError(f"a key is repeated in {show([key for key, _ in pairs])}")
    return record
