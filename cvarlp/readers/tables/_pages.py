"""From a file or an object to the pages that may hold tables. The kind of a file is told by its content."""

import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import PurePath, PurePosixPath
from typing import Any

from cvarlp.readers.tables import _arrow, _bytes, _other_formats
from cvarlp.readers.tables._delimited import Text
from cvarlp.readers.tables._raw_table import Page
from cvarlp.readers.tables._records import Records, frame_page, json_pages
from cvarlp.readers.tables._workbook import Workbook
from cvarlp.support._arguments import printable, show_some
from cvarlp.support._errors import ModelError

_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_MOST_MEMBERS = 1000
_SYSTEM_FILE = re.compile(r"(.*/)?(__MACOSX/.*|[.~][^/]*|Thumbs\.db|desktop\.ini|)")


def open_pages(source: Any, encoding: str | None, notes: list[str]) -> list[Page]:
    if isinstance(source, str | os.PathLike):
        return _of_bytes(printable(os.fspath(source)), _bytes.contents(source), encoding, notes)
    if isinstance(source, io.TextIOBase | io.BufferedIOBase):
        try:
            data = source.read(_bytes.MAX_BYTES + 1)
        except (OSError, ValueError) as error:
            raise ModelError(f"cannot read the stream: {getattr(error, 'reason', error)}") from None
        if isinstance(data, str):
            data, encoding = data.encode(errors="backslashreplace"), "utf-8"
        return _of_bytes("the stream", _bytes.unpacked("the stream", data), encoding, notes)
    framed = any(hasattr(type(source), name) for name in ("columns", "iloc")) or isinstance(source, Mapping)
    if framed or hasattr(source, "columns") or getattr(getattr(source, "dtype", None), "names", None):
        return [frame_page("the data frame", source)]
    return [Records("the list", source)]


def stem(name: str) -> str:
    """A file's name without its folder and its endings."""
    return PurePath(re.sub(r"\.(gz|xz|bz2)$", "", name, flags=re.IGNORECASE)).stem


def _of_bytes(name: str, data: bytes, encoding: str | None, notes: list[str], zipped: bool = False) -> list[Page]:
    if data.startswith(_ZIP):
        return _of_zip(name, data, encoding, notes, zipped)
    if data.startswith(_arrow.PARQUET):
        return [_arrow.parquet_page(name, data)]
    if data.startswith(_arrow.ARROW):
        return [_arrow.arrow_page(name, data)]
    _other_formats.refuse_by_signature(name, data)
    text = _bytes.as_utf8(name, data, encoding, notes)
    return json_pages(name, text.decode()) if re.match(rb'\s*(\[\s*[\[{\]]|\{\s*["}])', text) else [Text(name, text)]


def _of_zip(name: str, data: bytes, encoding: str | None, notes: list[str], zipped: bool) -> list[Page]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        raise ModelError(f"{name} is not an xlsx workbook or a zip archive that can be read; is it cut off?") from None
    _bytes.check_bytes(name, size := sum(part.file_size for part in archive.infolist()), _bytes.MAX_BYTES)
    members = [member for member in archive.namelist() if not _SYSTEM_FILE.fullmatch(member)]
    if "[Content_Types].xml" in members or "mimetype" in members or not any(map(_may_be_table, members)):
        _other_formats.refuse_by_parts(name, members)
    if "[Content_Types].xml" in members:
        return Workbook(name, data, archive).pages()
    if zipped or len(members) > _MOST_MEMBERS:
        raise ModelError(f"{name} is an archive inside another, or of over {_MOST_MEMBERS:,} files; unpack it first")
    pages = []
    for member in members if len(members) == 1 else filter(_may_be_table, members):
        inner = f"{name}, {printable(member)}"
        try:
            content = _bytes.unpacked(inner, archive.read(member))
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, lzma.LZMAError):
            raise ModelError(f"{inner} is damaged or password-protected; unpack it first") from None
        _bytes.check_bytes(name, size := size + len(content) - archive.getinfo(member).file_size, _bytes.MAX_BYTES)
        for page in _of_bytes(inner, content, encoding, notes, True):
            page.title = f"{member}/{page.title}" if page.title else member
            page.file, page.stem = name, page.stem or stem(member)
            pages.append(page)
    if not pages:
        raise ModelError(f"{name} is a zip archive with no table in it, only {show_some(members) or 'nothing'}")
    return pages


def _may_be_table(member: str) -> bool:
    endings = ".csv .tsv .tab .txt .dat .json .jsonl .ndjson .xlsx .xlsm .parquet .pq .arrow .feather .ipc"
    return not set(PurePosixPath(member.lower()).suffixes).isdisjoint(endings.split())
