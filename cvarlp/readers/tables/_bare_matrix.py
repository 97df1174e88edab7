"""A square matrix of probabilities with labels along the top only. Its rows are in the order of its columns."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

from cvarlp.readers.tables._header import MOST_TITLE_ROWS, PAYOFFS, Schema
from cvarlp.readers.tables._matrix import Matrix, is_numeric, is_prose, is_zero, key
from cvarlp.readers.tables._raw_table import FENCE, Page, blank, is_comment, is_rule, trimmed
from cvarlp.readers.tables._values import read_number
from cvarlp.support._errors import ModelError

_SAMPLE = 3  # Rows, of which one must sum to about 1.
_NEARLY = 0.1  # The sums are judged later, with the model.


def find_bare_matrix(page: Page, schema: Schema) -> Matrix | None:
    for reading, rows in enumerate(page.readings()):
        filled = (row for row in rows if trimmed(row[1]) and not is_rule(row[1]) and row[1] != FENCE)
        top = list(islice(filled, MOST_TITLE_ROWS + _SAMPLE))
        for at, (line, head) in enumerate(top[:MOST_TITLE_ROWS]):
            sample, hits = [cells for _, cells in top[at + 1 : at + 1 + _SAMPLE]], schema.hits(head)
            roles = {role: hits[role][0] for role in PAYOFFS if role in hits}
            body = [i for i in range(len(head)) if not (blank(head[i]) or i in roles.values() or is_prose(sample, i))]
            labels = [head[i] for i in body]
            if is_comment(head) or not any(_are_chances(cells, body) for cells in sample) or not _are_names(labels):
                continue
            top += islice(filled, len(body))
            below = [row for row in top[at + 1 :] if not is_comment(row[1])]
            # pandas numbers the rows, in a first column with no name.
            first = int(blank(head[0]))
            if len(below) != len(body) or (first and any(key(row[1][0]) != key(i) for i, row in enumerate(below))):
                continue
            named = ((n, [label, *cells[first:]]) for label, (n, cells) in zip(labels, below, strict=True))
            body, roles = [i + 1 - first for i in body], {role: i + 1 - first for role, i in roles.items()}
            return Matrix(
                page, line, [None, *head[first:]], 0, body, roles, top[:at], named, page.semicolons(reading), True
            )
    return None


def _are_names(labels: list[Any]) -> bool:
    """Whether cells could head a matrix, and are not just its first row."""
    whole = all(not is_numeric(label) or str(label).strip().isdigit() for label in labels)
    return whole and 1 < len(labels) == len(set(map(key, labels)))


def _are_chances(cells: Sequence[Any], body: list[int]) -> bool:
    given = [cells[i] for i in body if i < len(cells) and not is_zero(cells[i])]
    try:
        return abs(sum(read_number(cell, "," if "," in str(cell) else ".") for cell in given) - 1) < _NEARLY
    except ModelError:
        return False
