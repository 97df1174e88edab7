"""Users' names for states and actions, and their numbering."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import chain
from typing import Any
from unicodedata import normalize

import numpy as np

from cvarlp.support._arguments import scalar, show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Ints, Label


def plain(label: Any) -> Label:
    """Return the label as an equal built-in value, so that it can be saved without pickle."""
    if type(label) is int:
        return label
    if isinstance(label, str):
        return str.__str__(label)
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, numbers.Integral):
        return int(label)
    if isinstance(label, float | np.floating | Decimal) and math.isfinite(label):
        return int(label) if label == int(label) else float(label)
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    if isinstance(label, np.ndarray) and not label.ndim and label.dtype.kind in "biufU":
        return plain(scalar(label))
    raise ModelError(f"the label {show(label)} is not text, a finite number or a tuple of those")


def from_json(value: Any) -> Label:
    """Undo what JSON does to a label: it writes tuples as lists."""
    return tuple(map(from_json, value)) if isinstance(value, list) else plain(value)


def number_labels(*columns: Sequence[Label]) -> tuple[tuple[Label, ...], list[Ints]]:
    """Number the labels of some columns together: integers ascending, others as they first appear."""
    arrays = all(isinstance(column, np.ndarray) and column.dtype.kind == "i" for column in columns)
    if arrays or (set(map(type, chain(*columns))) == {int} and max(map(abs, chain(*columns))) < 2**63):
        every = np.concatenate(columns) if arrays else np.fromiter(chain(*columns), np.int64)
        distinct, places = np.unique(every, return_inverse=True)
        return tuple(distinct.tolist()), np.split(places, np.cumsum([len(c) for c in columns])[:-1])
    labels = list(dict.fromkeys(chain(*columns)))
    if set(map(type, labels)) == {int}:
        labels.sort()
    index = index_of(labels)
    return tuple(labels), [np.fromiter(map(index.__getitem__, c), np.int64, len(c)) for c in columns]


def index_of(labels: Iterable[Label]) -> dict[Label, int]:
    return {label: i for i, label in enumerate(labels)}


def find(kind: str, label: Label, index: Mapping[Label, int]) -> int:
    """The index of a label. An unknown label is an error, which suggests one that looks like it."""
    try:
        return index[scalar(label) if isinstance(label, np.ndarray) else label]
    except (KeyError, TypeError):
        wanted = looks(label)
        alike = [other for other in index if looks(other) == wanted]
        hint = f". Was {show(alike[0])} meant?" if alike else ""
        raise ModelError(f"unknown {kind} {show(label)}; the model has {show_some(index)}{hint}") from None


def looks(label: Label) -> str:
    """A key that is the same for labels that look alike. It ignores case, spacing, underscores, and 1 against "1"."""
    text = str(label)
    if not (text.isascii() and text.isprintable()):
        text = "".join(filter(str.isprintable, normalize("NFKC", text)))
    return text.casefold().replace(" ", "").replace("_", "")
