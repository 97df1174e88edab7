"""Naming the kinds of file that hold no table we can read. None of their bytes reach a message."""

import re
from collections.abc import Collection
from pathlib import PurePath

from cvarlp.support._errors import ModelError

_EXPORT = "export the table as CSV"
_ARRAYS = "load its arrays and pass them to from_arrays"
_UNPACK = "unpack it first"
# How a file begins, what it is, and what to do.
_SIGNATURES = [
    (rb"\xd0\xcf\x11\xe0", "an xls or password-protected workbook", "save it as plain xlsx or CSV"),
    (rb"%PDF-", "a PDF document", _EXPORT),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*|RIFF....WEBP", "an image", _EXPORT),
    (rb"SQLite format 3\x00", "an SQLite database", "read the table into a data frame and pass that"),
    (rb"........DUCK", "a DuckDB database", "read the table into a data frame and pass that"),
    (rb"....Standard (Jet|ACE) DB", "an Access database", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", _ARRAYS),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _ARRAYS),
    (rb"\x89HDF|CDF[\x01\x02\x05]", "an HDF5 or NetCDF file", _ARRAYS),
    (rb"%%MatrixMarket", "a Matrix Market file", _ARRAYS),
    (rb"\x80[\x02-\x05]", "a pickle, which is never opened because it can run code", _EXPORT),
    (rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]", "an R data file", "save the table with write.csv"),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00", "a Stata file", _EXPORT),
    (rb"\$FL[23]@", "an SPSS file", _EXPORT),
    (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _EXPORT),
    (rb"ORC[\x00-\x1f]|Obj\x01", "an ORC or Avro file", "save the table as Parquet"),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7z or RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18", "compressed with Zstandard or LZ4", _UNPACK),
    (rb".{257}ustar[\x00 ]", "a tar archive", _UNPACK),
    (rb"\x7fELF|MZ.\x00", "a program", "give a table"),
    (rb"\{\\rtf", "an RTF document", _EXPORT),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the file itself with git lfs pull"),
]
_PARTS = [
    (r"xl/workbook\.bin", "an xlsb workbook", "save it as xlsx or CSV"),
    (r"content\.xml", "an OpenDocument file, such as ods", "save it as xlsx or CSV"),
    (r"word/.*", "a Word document", _EXPORT),
    (r"ppt/.*", "a PowerPoint file", _EXPORT),
    (r".*\.iwa", "a Numbers file", "export it as xlsx or CSV"),
    (r"header\.npy", "a saved solution", "open it with load or check"),
    (r"[^/]*\.npy", "a NumPy archive", _ARRAYS),
    (r"[^/]*/data\.pkl", "a PyTorch file, which is never opened because it can run code", _ARRAYS),
]
_TEXTS = {
    ".yaml .yml": "a YAML file",
    ".toml .ini .cfg": "a file of settings",
    ".py .r .m .jl .ipynb .sql": "a program",
    ".pomdp .mdp": "in Cassandra's format",
    ".rddl .pddl .ppddl": "a planning domain",
    ".dot .gv .gml .graphml .gexf": "a graph, which networkx can load for from_networkx",
    ".lp .mps .sol": "a linear program or its solution",
    ".tex": "a LaTeX document",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_HEAD = 4096


def refuse_by_signature(name: str, data: bytes) -> None:
    for signature, kind, remedy in _SIGNATURES:
        if re.match(signature, data, re.DOTALL):
            raise _refusal(name, kind, remedy)


def refuse_by_parts(name: str, parts: Collection[str]) -> None:
    """Refuse a zip archive whose parts show it to be another kind of file."""
    for pattern, kind, remedy in _PARTS:
        if any(re.fullmatch(pattern, part) for part in parts):
            raise _refusal(name, kind, remedy)


def refuse_by_looks(name: str, text: bytes) -> None:
    """Refuse a file whose name or text shows it to be of another kind.

    This is for what has already failed as a table, since a table may have any name and odd labels.
    """
    head = text[:_HEAD].decode(errors="replace")
    unprintable = sum(not c.isprintable() and not c.isspace() for c in head)
    if _CONTROL.search(head) or unprintable > len(head) / 20:
        raise _refusal(name, "binary data of an unknown kind", "give CSV, JSON, xlsx, Parquet or Arrow")
    if re.match(r"\s*<[?!a-zA-Z]", head):
        raise _refusal(name, "a web page or XML", _EXPORT)
    suffix = PurePath(re.sub(r"\.(gz|xz|bz2)$", "", name.lower())).suffix
    for suffixes, kind in _TEXTS.items():
        if suffix in suffixes.split():
            raise _refusal(name, kind, "give a table of outcomes")


def _refusal(name: str, kind: str, remedy: str) -> ModelError:
    return ModelError(f"{name} is {kind}, not a kind of file that is read as a table; {remedy}")
