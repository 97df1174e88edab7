"""Parquet and Arrow files."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from cvarlp.model._table import check_size
from cvarlp.readers.tables import _bytes
from cvarlp.readers.tables._raw_table import Page
from cvarlp.readers.tables._records import Frame
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Ints

PARQUET, ARROW = b"PAR1", (b"ARROW1\x00", b"\xff\xff\xff\xff")
_USUAL_RATIO = 100  # A table may be this many times its file's size, even if that is over the limit on bytes.
_FRAMES = 0x184D2204, 0xFD2FB528  # How data begins in LZ4 and in Zstandard.
_BATCH = 2**16


class _ByteLimit:
    """The bytes that a file's values may still take, once each repeat is written out."""

    def __init__(self, name: str, data: bytes) -> None:
        self._name, self._limit = name, max(_bytes.MAX_BYTES, _USUAL_RATIO * len(data))
        self._taken = 0

    def take(self, size: int) -> None:
        self._taken += size
        _bytes.check_bytes(self._name, self._taken, self._limit)


def parquet_page(name: str, data: bytes) -> Page:
    import pyarrow.parquet

    with _reading(name, "a Parquet"):
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        names, metadata, limit = file.schema_arrow.names, file.metadata, _ByteLimit(name, data)
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        check_size(max(metadata.num_rows, sum(group.num_rows for group in groups)))
        _bytes.check_bytes(name, sum(group.total_byte_size for group in groups), _bytes.MAX_BYTES)
        coded, longest = [], {}
        for i, leaf in enumerate(map(file.schema.column, range(metadata.num_columns))):
            chunks = [group.column(i) for group in groups]
            limit.take(sum(max(chunk.num_values, 0) for chunk in chunks) * max(leaf.length or 0, 8))
            # Text is read as a dictionary, so that it can be measured before it is written out. Arrow cannot do that
            # for text that is stored as differences, which is read in batches that fit even if each value is a chunk.
            if any(re.match("DELTA.*ARRAY", way) for chunk in chunks for way in chunk.encodings):
                longest[leaf.path] = max(chunk.total_uncompressed_size for chunk in chunks)
            elif leaf.physical_type == "BYTE_ARRAY":
                coded.append(leaf.path)
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data), metadata=metadata, read_dictionary=coded)

    @cache
    def fetch(position: int) -> Any:
        own = [size for path, size in longest.items() if path.startswith(names[position])]
        rows, parts = min(_bytes.MAX_BYTES // 4 // max([1, *own]) + 1, _BATCH), []
        with _reading(name, "a Parquet"):
            if own:
                for batch in file.iter_batches(rows, columns=[names[position]], use_threads=False):
                    parts.append(_checked(batch.column(0)))
                    limit.take(_text_bytes(parts[-1]))
            else:
                parts = file.read([names[position]], use_threads=False).column(0).chunks
                limit.take(sum(_text_bytes(_checked(part)) for part in parts))
            return pyarrow.chunked_array(parts) if parts else []

    return Frame(name, names, fetch)


def arrow_page(name: str, data: bytes) -> Page:
    """The table in Arrow's file format, which is also Feather's, or in its stream format."""
    import pyarrow.ipc

    _bytes.check_bytes(name, _unpacked_size(data), _bytes.MAX_BYTES)
    with _reading(name, "an Arrow"):
        is_file, limit = data.startswith(ARROW[0]), _ByteLimit(name, data)
        reader = (pyarrow.ipc.open_file if is_file else pyarrow.ipc.open_stream)(pyarrow.BufferReader(data))
        batches = []
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            check_size(len(batch))
            batches.append(_checked(batch))
            limit.take(sum(8 * len(column) + _text_bytes(column) for column in batch.columns))
        table = pyarrow.Table.from_batches(batches, reader.schema)
        return Frame(name, table.column_names, table.column)


def _unpacked_size(data: bytes) -> int:
    """The size of an Arrow file's compressed buffers. Each is aligned, and begins with that size and then a frame."""
    words = np.frombuffer(data, "<u4", len(data) // 8 * 2)
    later = words[2::2]
    sizes = words.view("<i8")[:-1][(later == _FRAMES[0]) | (later == _FRAMES[1])]
    # Numbers in a plain buffer may look like a frame by chance, but a float before them is no such size.
    return int(sizes[(sizes > 0) & (sizes < 2**40)].sum())


def _text_bytes(array: Any) -> int:
    """A bound on what an array holds beyond a number a row, with each repeat written out."""
    import pyarrow

    kind, types = array.type, pyarrow.types
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        values = array.dictionary if types.is_dictionary(kind) else array.values
        if (lengths := _lengths(values)) is None:
            return len(array) * _text_bytes(values)
        if types.is_dictionary(kind):
            return int(lengths[np.asarray(array.indices.drop_null())].sum())
        return len(array) * int(lengths.max(initial=0))
    if (lengths := _lengths(array)) is not None:
        return int(lengths.sum())
    if types.is_struct(kind) or types.is_union(kind):
        size = sum(8 * len(array) + _text_bytes(array.field(i)) for i in range(kind.num_fields))
        return size * (len(array) if types.is_union(kind) else 1)
    if kind.num_fields:  # A list. Those that are views may all share their items.
        shared = types.is_list_view(kind) or types.is_large_list_view(kind)
        return (8 * len(array.values) + _text_bytes(array.values)) * (len(array) if shared else 1)
    return _text_bytes(array.storage) if hasattr(array, "storage") else 0


def _lengths(array: Any) -> Ints | None:
    """The length of each value, in an array of text or bytes."""
    import pyarrow.compute

    kind = str(array.type)
    if kind in ("string_view", "binary_view"):
        views = np.frombuffer(array.buffers()[1] or b"", "<u4", 4 * len(array), 16 * array.offset)
        return views[::4].astype(np.int64)
    if re.fullmatch(r"(large_)?(string|binary)|fixed_size_binary.*", kind):
        return np.asarray(pyarrow.compute.binary_length(array).fill_null(0), np.int64)
    return None


def _checked(part: Any) -> Any:
    """An array or a batch, once validated. Arrow trusts a file's offsets and text until it is asked to look."""
    part.validate(full=True)
    return part


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except ModelError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, IndexError):
        raise ModelError(f"{name} is {kind} file that is damaged, cut off or encrypted") from None
