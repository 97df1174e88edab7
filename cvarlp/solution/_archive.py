"""The container of a saved solution: an ``.npz`` of plain arrays, one of which is a JSON header."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError
from cvarlp.support._files import replacing
from cvarlp.support._types import File, Floats, Ints

FORMAT = "cvarlp-solution"
VERSION = 8  # The latest.
_LEAST_WRITTEN = 4
# The header entries that came later, each with its version. A file has the lowest version that knows all of its own.
_SINCE = {"origin": 5, "quantities": 6, "constraints": 6, "unit": 7, "titles": 8, "prior": 8}

Packed = tuple[dict[str, Any], dict[str, Any]]  # Entries for the header, and arrays by name.


@dataclass(frozen=True)
class Archive:
    """The contents of a saved file.

    The getters raise ValueError, which `damage` turns into an error that names the file.
    """

    name: str
    header: dict[str, Any]
    arrays: Mapping[str, Any]

    def array(self, key: str, kind: type, *shape: int | None, infinite: bool = False) -> Any:
        """An array with no NaN, of this `shape`, in which None stands for any length."""
        array = self.arrays[key]
        sizes_fit = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
        if array.dtype.kind != np.dtype(kind).kind or not sizes_fit:
            raise ValueError(f"{key} has the wrong type or shape")
        if np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
            raise ValueError(f"{key} is not finite")
        return np.array(array, kind, order="C", copy=None)

    def indices(self, key: str, length: int | None, low: int, high: int) -> Ints:
        array: Ints = self.array(key, np.int64, length)
        if ((array < low) | (array >= high)).any():
            raise ValueError(f"{key} is out of range")
        return array

    def pointer(self, key: str, lists: int, total: int, least: int) -> Ints:
        """The bounds of `lists` lists, each of `least` entries or more."""
        array: Ints = self.array(key, np.int64, lists + 1)
        if array[0] != 0 or array[-1] != total or (np.diff(array) < least).any() or (array < 0).any():
            raise ValueError(f"{key} does not divide its array")
        return array

    def number(self, key: str, *, infinite: bool = False) -> float:
        return float(self.array(key, float, infinite=infinite))

    def pair(self, key: str) -> tuple[float, float]:
        low, high = self.array(key, float, 2).tolist()
        if low > high:
            raise ValueError(f"{key} is out of order")
        return low, high

    @contextmanager
    def damage(self) -> Iterator[None]:
        """Turn what a damaged file raises into a `ModelError`."""
        try:
            yield
        except (LookupError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ModelError(f"{self.name} is damaged: {_arguments.printable(cause)}") from None


def check_rising(name: str, values: Floats, owner: Ints, *, strictly: bool) -> None:
    """Check that the values of each `owner` are in rising order."""
    falling = values[1:] <= values[:-1] if strictly else values[1:] < values[:-1]
    if (falling & (owner[1:] == owner[:-1])).any():
        raise ValueError(f"{name} is out of order")


def write_archive(path: File, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    version = max(_SINCE.get(key, _LEAST_WRITTEN) for key in header)
    text = json.dumps({"format": FORMAT, "version": version, **header}, allow_nan=False)
    with replacing(path) as stream:
        np.savez(stream, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(path: File, max_memory: float) -> Archive:
    """A saved file, with the arrays that older versions lack filled in."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"expected a file name, not {_arguments.show(path)}")
    name = _arguments.printable(os.fspath(path))
    if not os.path.isfile(path):
        raise ModelError(f"cannot read {name}: there is no such file")
    try:
        with zipfile.ZipFile(path) as packed:
            size = sum(part.file_size for part in packed.infolist())
            _arguments.fits(name, size, _arguments.positive("max_memory", max_memory), "raise max_memory")
            header = json.loads(_member(packed, "header.npy").tobytes())
            if header["format"] != FORMAT:
                raise ValueError("its header names another format")
            if header["version"] not in range(1, VERSION + 1):
                version = _arguments.show(header["version"])
                raise ModelError(f"{name} has format version {version}; it needs a later cvarlp")
            arrays = {part.removesuffix(".npy"): _member(packed, part) for part in packed.namelist()}
            _fill_in(arrays, header["version"])
            return Archive(name, header, arrays)
    except ModelError:
        raise
    except Exception as error:  # A damaged zip or npy header can raise nearly anything.
        cause = _arguments.printable(error)
        raise ModelError(f"{name} is cut off, damaged or not a saved cvarlp solution ({cause})") from None


def _fill_in(arrays: dict[str, Any], version: int) -> None:
    if version < 4:
        arrays |= {"goal": np.empty(0, np.int64), "terminal_value": np.empty(0)}
    if version < 3:
        for kind in "mean", "sure":
            if f"{kind}_values" in arrays:
                arrays[f"{kind}_lower"] = arrays[f"{kind}_upper"] = arrays[f"{kind}_values"]
    if version < 2:
        arrays["curve_shift"] = np.zeros(2)


def _member(packed: zipfile.ZipFile, name: str) -> Any:
    with packed.open(name) as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(1):  # Reaching the end is also what checks the checksum.
            raise ValueError(f"{name} is longer than it says")
    # The loader and the checker must work on the same numbers, in the same precision.
    return array.astype({"f": np.float64, "i": np.int64}.get(array.dtype.kind, array.dtype), copy=False)
