"""Chances that were estimated from counts of observations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvarlp.model._rows import EVERY_STEP, Counts, Rows, group_rows
from cvarlp.support import _arguments
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Floats, Ints, Label

FEW = 30  # Observations. An outcome with a chance of 1 in 10 is missing from fewer in over 4% of samples.
NEVER_LISTED = "an outcome that no row lists is taken as impossible"
_MOST = 1e15
_DRAWING_PRIOR = 0.5  # Jeffreys's, for the draws of a model that has none.


class Pair(NamedTuple):
    """A state and an action whose chances rest on so many `observations`. `step` is None if they hold at every step."""

    state: Label
    action: Label
    step: int | None
    observations: float


def checked_prior(prior: Any) -> float | None:
    return None if prior is None else _arguments.number("prior", prior, 0, _MOST)


def pairs_of(rows: Rows) -> tuple[Ints, Ints]:
    """The first row of each state-action pair, and each row's pair. At each step a pair counts as another."""
    return group_rows(rows.pair_key)


def estimated(rows: Rows, count: Floats, prior: float | None, *, merge: bool = True) -> Rows:
    """The rows with the chances that their counts give, and with those counts. Their own probabilities are ignored.

    To `merge` is to add up the rows that list the same outcome, which then gets the prior once.
    """
    if (flagged := ~((count >= 0) & (count <= _MOST))).any():
        row = int(flagged.argmax())
        raise ModelError(f"{rows.describe(row)}: the count {show(count[row])} is not between 0 and {_MOST:g}")
    if merge and len(count):
        first, outcome = group_rows(rows.pair_key, rows.successor, rows.reward + 0.0, *rows.quantities.values())
        rows, count = rows.only(first), np.bincount(outcome, count)
    weight, pair = count + (prior or 0.0), pairs_of(rows)[1]
    total = np.bincount(pair, weight)[pair]
    if not total.all():
        raise ModelError(f"{rows.describe(int(total.argmin()))}: every count is 0; give a prior, or remove the rows")
    rows = replace(rows, probability=weight / total, counts=None)
    return replace(rows, counts=Counts(replace(rows, place=None), count + 0.0, prior))


def observed_pairs(counts: Counts) -> list[Pair]:
    """Each pair with its number of observations, in the order of `pairs_of`."""
    rows, (first, pair) = counts.listed, pairs_of(counts.listed)
    steps = np.full(len(first), EVERY_STEP) if rows.step is None else rows.step[first]
    columns = rows.state[first], rows.action[first], steps, np.bincount(pair, counts.times)
    return [
        Pair(rows.states[s], rows.actions[a], None if step == EVERY_STEP else step, int(n) if n == int(n) else n)
        for s, a, step, n in zip(*(column.tolist() for column in columns), strict=True)
    ]


def seldom_observed(pairs: Sequence[Pair]) -> list[Pair]:
    """The pairs with few observations, the fewest first."""
    return sorted((pair for pair in pairs if pair.observations < FEW), key=lambda pair: pair.observations)


def concentration(counts: Counts) -> Floats:
    """By listed outcome, its parameter in the Dirichlet law of its pair's chances."""
    return counts.times + (_DRAWING_PRIOR if counts.prior is None else counts.prior)


def drawn_chances(shape: Floats, pair: Ints, rng: np.random.Generator) -> Floats:
    """One draw from each pair's Dirichlet law.

    A gamma variate of a small shape underflows, so it is drawn as a logarithm: G(a) is G(a + 1) U ** (1 / a).
    """
    logs, possible = np.full(len(shape), -np.inf), shape > 0
    own = shape[possible]
    logs[possible] = np.log(rng.standard_gamma(own + 1)) - rng.standard_exponential(len(own)) / np.maximum(own, 1e-290)
    largest = np.full(pair.max() + 1, -np.inf)
    np.maximum.at(largest, pair, logs)
    weight = np.exp(np.maximum(logs - largest[pair], -200.0)) * possible  # What can happen stays possible.
    return weight / np.bincount(pair, weight)[pair]
