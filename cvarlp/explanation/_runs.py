"""Entries of a plan that say the same at one step after another, taken together."""

from typing import NamedTuple

import numpy as np

from cvarlp.explanation._decisions import Listing
from cvarlp.model._mdp import model_of
from cvarlp.support._types import Floats, Ints


class Run(NamedTuple):
    """Some `entries` with the same state, range and action at the steps from `first` to `last`, and their `weight`."""

    entries: Ints
    first: int
    last: int
    weight: float


def runs_of(listing: Listing, entries: Ints, weights: Floats) -> list[Run]:
    """The runs of some entries, the heaviest first. A step at which the state does not arise breaks no run."""
    if not len(entries):
        return []
    step, state = listing.places(entries)
    met_step, met_state = listing.places(np.flatnonzero(listing.walk.usage.frequency))
    span = int(met_step.max()) + 1
    turn = np.searchsorted(np.unique(met_state * span + met_step), state * span + step)
    action = model_of(listing.mdp).table.action[listing.plan.pair[entries]]
    keys = np.array([listing.plan.probability[entries], *listing.ranges.shown(entries).T, action, state])
    order = np.lexsort([turn, *keys])
    begins = np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0) | (np.diff(turn[order]) != 1))
    first = np.flatnonzero(begins)
    end, weight = np.append(first[1:], len(order)), np.add.reduceat(weights[entries[order]], first)
    ranked = np.lexsort([np.minimum.reduceat(order, first), -np.log(weight).round(9)])  # Rounding breaks no tie.
    entries, step = entries[order], step[order].tolist()
    columns = (column[ranked].tolist() for column in (first, end, weight))
    return [Run(entries[i:j], step[i], step[j - 1], total) for i, j, total in zip(*columns, strict=True)]
