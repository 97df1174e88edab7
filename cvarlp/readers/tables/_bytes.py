"""From a file to its text: size limits, compression and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable
from typing import IO, Any

from cvarlp.support._arguments import printable, show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import File

MIB = 2**20
MAX_BYTES = 512 * MIB
_PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_PACKED |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def check_bytes(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise ModelError(f"{name} is over the limit of {limit // MIB} MiB, uncompressed; use from_arrays")


def contents(path: File) -> bytes:
    """The file's bytes, uncompressed."""
    name = printable(os.fspath(path))
    try:
        check_bytes(name, os.path.getsize(path), MAX_BYTES)
        with open(path, "rb") as stream:
            # A pipe has no size to ask for.
            data = stream.read() if os.path.isfile(path) else stream.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        if isinstance(error, ModelError):
            raise
        raise ModelError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None
    return unpacked(name, data)


def unpacked(name: str, data: bytes) -> bytes:
    check_bytes(name, len(data), MAX_BYTES)
    for magic, opener in _PACKED.items():
        if data.startswith(magic):
            try:
                _measure(name, opener(io.BytesIO(data)))
                return bytes(opener(io.BytesIO(data)).read())
            except (OSError, EOFError, lzma.LZMAError, zlib.error):
                raise ModelError(f"{name} is a damaged or cut-off archive") from None
    return data


def decode(name: str, data: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    head = data[:200]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    codec = encoding or marked
    try:
        try:
            text = data.decode(codec or "utf-8")
        except UnicodeDecodeError as error:
            # Sound UTF-8 before the fault means a damaged file, not another encoding.
            if codec or not data[: error.start].isascii():
                raise
            text = data.decode("cp1252")
            notes.append("read as Windows-1252; give an encoding if the labels look wrong")
    except UnicodeDecodeError as error:
        if not data.startswith(tuple(_MARKS)) and re.search(rb"[\x00-\x08\x0e-\x19]", data[:4096]):
            raise ModelError(f"{name} is binary data of an unknown kind, not text") from None
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"{name}, line {line}: not {codec or 'UTF-8'} text; give its encoding") from None
    except (LookupError, TypeError):
        raise ModelError(f"unknown encoding {show(encoding)}") from None
    return text.lstrip("\ufeff").rstrip("\x1a")


def as_utf8(name: str, data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text, decoded by `decode` and encoded as UTF-8. Plain ASCII is not copied."""
    if encoding is None and data.isascii() and 0 not in data[:200]:
        return data.rstrip(b"\x1a")
    return decode(name, data, encoding, notes).encode(errors="backslashreplace")


def _measure(name: str, stream: IO[bytes]) -> None:
    size = 0
    while block := stream.read(4 * MIB):
        size += len(block)
        check_bytes(name, size, MAX_BYTES)
