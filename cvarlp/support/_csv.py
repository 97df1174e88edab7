"""Labels as CSV cells that spreadsheets will not run, and that read back as they were."""

import csv
import io
import json
import re
from collections.abc import Iterable
from typing import IO, Any

from cvarlp.support._types import Label

JSON = "json:"
_PLAIN = re.compile(r"[^\W\d]")


def cell(label: Label) -> str:
    """A label as the text of a cell.

    Text that could be taken for a formula or a number gets an apostrophe; what text cannot hold, JSON.
    """
    if type(label) is int and abs(label) < 10**30:
        return str(label)
    if isinstance(label, str) and label.isprintable() and label == label.strip():
        return label if _PLAIN.match(label) and not label.startswith(JSON) else "'" + label
    return JSON + json.dumps(label)


def write_rows(stream: IO[bytes], rows: Iterable[Iterable[Any]], delimiter: str = ",") -> None:
    text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
    try:
        csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    finally:
        text.detach()
