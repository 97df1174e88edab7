"""Numba's disk cache, made to compile again whenever it cannot vouch for what it holds.

Left alone, Numba raises on a file that was cut short, runs machine code that was altered, and keeps a kernel whose
helpers or constants in other files have changed since. Either of the last two could make a bound wrong.
"""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

_CHECKSUM = 4  # Bytes, at the end of a file, where Numba's own reading does not look.
_COMPILER = "_jit.py", "_pipeline.py", "_lowering.py"


class CheckedCache(FunctionCache):
    """One kernel's disk cache. An entry that cannot be read counts as missing."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Files(function, self._cache_path, self._impl.filename_base, self._impl.locator)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # Damage can raise anything.
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # A full disk costs only the next start's time.
            super().save_overload(signature, compiled)


class _Files(IndexDataCacheFile):
    """The index and the data files of one kernel's cache.

    Each entry says what it was compiled for, since the index is written apart from it and can point astray.
    """

    def __init__(self, function: Any, folder: str, name: str, locator: Any) -> None:
        super().__init__(folder, name, (locator.get_source_stamp(), _options_stamp()))
        self._function = function

    def save(self, key: Any, compiled: Any) -> None:
        super().save(key, (self._seal(key), compiled))

    def load(self, key: Any) -> Any:
        seal, compiled = super().load(key) or (None, None)
        return compiled if seal == self._seal(key) else None

    def _seal(self, key: Any) -> tuple[Any, ...]:
        return key, self._source_stamp, list(_ingredients(self._function, set()))

    def _load_index(self) -> Any:
        with suppress(Exception):
            return dict(super()._load_index())
        return {}

    def _dump(self, entry: Any) -> bytes:
        data: bytes = super()._dump(entry)
        return data + _checksum(data)

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        return super()._load_data(name) if data[-_CHECKSUM:] == _checksum(data[:-_CHECKSUM]) else None


@cache
def _options_stamp() -> bytes:
    """What tells one way of compiling from another. These files go into every kernel."""
    with suppress(OSError):
        return b"".join(_checksum(Path(__file__).with_name(name).read_bytes()) for name in _COMPILER)
    return b""


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM)


def _ingredients(function: FunctionType, seen: set[FunctionType]) -> Iterator[Any]:
    """The code of a function and of those that it calls, and the constants that they name."""
    seen.add(function)
    yield repr(function.__defaults__)
    for code in _blocks(function.__code__):
        yield code.co_code, code.co_names, repr([c for c in code.co_consts if not isinstance(c, CodeType)])
        for name in code.co_names:
            value = function.__globals__.get(name)
            value = getattr(value, "__wrapped__", value)  # The function behind a kernel or an intrinsic.
            if isinstance(value, FunctionType):
                if value not in seen and value.__module__.split(".")[0] == function.__module__.split(".")[0]:
                    yield from _ingredients(value, seen)
            elif isinstance(value, Number | np.generic):
                yield repr(value)


def _blocks(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _blocks(constant)
