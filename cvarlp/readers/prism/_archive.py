"""The files in an archive. Nothing is written to disk."""

import io
import posixpath
import tarfile
import zipfile
import zlib

import numpy as np

from cvarlp.readers.tables import _bytes
from cvarlp.support._arguments import printable, show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import File

_MAX_MEMBERS = 100_000


def file_bytes(path: File) -> bytes:
    """A file, uncompressed. A zip archive stands for the one file in it."""
    name, data = printable(path), _bytes.contents(path)
    if not data.startswith(b"PK\x03\x04"):
        return data
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            files = [
                f for f in archive.infolist() if not f.filename.endswith("/") and not _is_macos_metadata(f.filename)
            ]
            _check_single(name, len(files))
            _bytes.check_bytes(name, files[0].file_size, _bytes.MAX_BYTES)
            if files[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ModelError(f"{name} is compressed by an unusual method; unpack it first")
            with archive.open(files[0]) as stream:
                return stream.read(files[0].file_size + 1)
    except ModelError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise ModelError(f"{name} is a damaged, cut-off or password-protected zip archive") from None


def text_bytes(path: File) -> bytes:
    """A text file, uncompressed. Storm compresses a text file by way of a tar archive."""
    if not is_tar(data := file_bytes(path)):
        return data
    files = members(printable(path), data)
    _check_single(printable(path), len(files))
    return bytes(*files.values())


def _check_single(name: str, count: int) -> None:
    if count != 1:
        raise ModelError(f"{name} is an archive of {count} files, not of one; unpack it first")


def _is_macos_metadata(path: str) -> bool:
    return posixpath.basename(path).startswith("._")


def is_tar(data: bytes) -> bool:
    return data[257:262] == b"ustar" and 0 in data[:257]


def members(name: str, data: bytes) -> dict[str, memoryview]:
    """The files in a tar archive, by path."""
    files: dict[str, memoryview] = {}
    last = "its start"
    try:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            for count, member in enumerate(archive):
                path, last = posixpath.normpath(member.name).lstrip("/"), show(member.name)
                if count >= _MAX_MEMBERS or member.size < 0:
                    raise tarfile.TarError(f"a size is negative, or there are over {_MAX_MEMBERS:,} files")
                if member.isdir() or _is_macos_metadata(path):
                    continue
                if not member.isfile() or member.issparse() or path in files:
                    raise tarfile.TarError("it is there twice, or is not a plain file")
                files[path] = memoryview(data)[member.offset_data : member.offset_data + member.size]
            # tarfile takes a missing or broken header for the end, which would lose the files after it.
            rest = np.frombuffer(data, np.uint8)[archive.offset :]
            if len(rest) < tarfile.BLOCKSIZE or rest.any():
                raise tarfile.TarError("neither another file nor the end mark follows")
    except (tarfile.TarError, ValueError, OverflowError, RecursionError) as error:
        raise ModelError(f"{name} is a damaged or cut-off archive, at {last}: {error}") from None
    return files
