"""Parquet and Arrow files."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cvarlp.model._table import check_size
from cvarlp.readers.tables import _bytes
from cvarlp.readers.tables._records import Frame
from cvarlp.readers.tables._sheet import Page
from cvarlp.support._errors import ModelError

PARQUET, ARROW = b"PAR1", (b"ARROW1\x00", b"\xff\xff\xff\xff")


def parquet_page(name: str, data: bytes) -> Page:
    import pyarrow.parquet

    with _reading(name, "a Parquet"):
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        names, facts = file.schema_arrow.names, file.metadata
        check_size(facts.num_rows)
        size = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
        _bytes.check_bytes(name, size, _bytes.MAX_BYTES)

    def fetch(position: int) -> Any:
        with _reading(name, "a Parquet"):
            return _checked(file.read([names[position]], use_threads=False).column(0))

    return Frame(name, names, fetch)


def arrow_page(name: str, data: bytes) -> Page:
    """The table in Arrow's file format, which is also Feather's, or in its stream format."""
    import pyarrow.ipc

    with _reading(name, "an Arrow"):
        is_file = data.startswith(ARROW[0])
        reader = (pyarrow.ipc.open_file if is_file else pyarrow.ipc.open_stream)(pyarrow.BufferReader(data))
        batches, size = [], 0
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            batches.append(_checked(batch))
            _bytes.check_bytes(name, size := size + batch.nbytes, _bytes.MAX_BYTES)
        table = pyarrow.Table.from_batches(batches, reader.schema)
        return Frame(name, table.column_names, table.column)


def _checked(part: Any) -> Any:
    """A table or batch, once validated. Arrow trusts the offsets and the text in a file until it is asked to look."""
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
