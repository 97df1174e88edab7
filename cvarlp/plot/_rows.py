"""A policy's rows as plain arrays, and an order in which thousands of them show a pattern."""

from typing import NamedTuple

import numpy as np

from cvarlp.model._table import NO_ACTION
from cvarlp.plot._style import text
from cvarlp.policy._controller import Rule
from cvarlp.support._ragged import ranges
from cvarlp.support._types import Floats, Ints, Label

_ROWS, _COLUMNS = 1200, 800  # Of a picture.
# Of the colour scale: the mean change from row to row up to which the states' own order shows a pattern.
_SMOOTH = 0.07


class Entries(NamedTuple):
    """The rule's entries for the states that are shown.

    Each is in a `row` of the plot, and holds from the budget `left` to `right`. In a random draw it has a `chance`, and
    `below` is the total chance of the entries before it.
    """

    row: Ints
    left: Floats
    right: Floats
    below: Floats
    chance: Floats
    action: Ints


def entries_of(rule: Rule, rows: Ints) -> Entries:
    count = rule.rows[rows + 1] - rule.rows[rows]
    entry, row = ranges(rule.rows[rows], count), np.repeat(np.arange(len(rows)), count)
    left, chance, action = rule.threshold[entry], rule.probability[entry], rule.action[entry]
    opens = np.append(True, (left[1:] != left[:-1]) | (row[1:] != row[:-1]))
    draw, following = np.cumsum(opens) - 1, np.append(left[opens][1:], -np.inf)
    right = np.where(following == -np.inf, np.inf, following)[draw]  # Each row begins at -inf.
    before = np.cumsum(chance) - chance
    columns = row, left, right, before - before[opens][draw], chance, action
    return Entries(*(column[action != NO_ACTION] for column in columns))


def sample(entries: Entries, rows: Ints, limits: tuple[float, float], columns: int = _COLUMNS) -> Ints:
    """A picture of the likeliest action, or -1, by row and by evenly spaced budget. Too many `rows` are thinned."""
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _ROWS)).round().astype(int)]
    budgets = np.linspace(*limits, 2 * columns + 1)[1::2]
    picture = np.full((len(rows), columns), -1)
    for line, first, last in zip(picture, *np.searchsorted(entries.row, [rows, rows + 1]), strict=True):
        if first < last:
            order = first + np.lexsort((entries.chance[first:last], entries.left[first:last]))
            line[:] = entries.action[order[np.searchsorted(entries.left[order], budgets, "right") - 1]]
    return picture


def evenly_named(
    shown: Ints, labels: list[Label], most: int, order: Ints | None = None
) -> tuple[Ints, dict[float, str]]:
    """The rows in order, and the names of at `most` so many, evenly spaced."""
    order = np.arange(len(shown)) if order is None else order
    return order, {i: text(labels[shown[order[i]]]) for i in range(0, len(order), -(-len(order) // most))}


def arrange(
    entries: Entries, shown: Ints, labels: list[Label], limits: tuple[float, float], colours: int
) -> tuple[Ints, dict[float, str]]:
    """The row to draw at each height, and the names to put beside some."""
    try:
        order = np.array(sorted(range(len(shown)), key=lambda row: labels[shown[row]]))  # type: ignore
    except TypeError:
        order = np.arange(len(shown))
    coarse = sample(entries, order, limits, 50)
    if np.abs(np.diff(coarse, axis=0)).mean() <= _SMOOTH * max(colours - 1, 1):
        return evenly_named(shown, labels, 20, order)

    # A group holds the states that start with one action and either keep it or change it, by where they first do.
    first, last = np.searchsorted(entries.row, [np.arange(len(shown)), np.arange(len(shown)) + 1])
    second = np.minimum(first + 1, last - 1)
    keeps = entries.left[last - 1] <= limits[0]
    group = keeps * colours + entries.action[first]
    order = np.lexsort((entries.left[second], entries.action[second], group))
    members = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    # States that keep their action all look the same, so they need little room.
    share = np.array([0.0 if keeps[rows[0]] else len(rows) for rows in members])
    heights = np.ceil(_ROWS * (0.7 * share / (share.sum() or 1) + 0.3 / len(members))).astype(int)
    lines, ticks, top, named = [], {}, 0, -np.inf
    for rows, height in zip(members, heights.tolist(), strict=True):
        lines += [rows[np.arange(height) * len(rows) // height], np.full(_ROWS // 300, -1)]
        if (middle := top + height / 2) - named >= heights.sum() / 32:
            several = f"{len(rows):,} states, such as " if len(rows) > 1 else ""
            ticks[middle], named = several + text(labels[shown[rows[len(rows) // 2]]]), middle
        top += height + len(lines[-1])
    return np.concatenate(lines[:-1]), ticks
