"""The start distribution, from any of the forms in which a user may give it."""

from collections.abc import Mapping

import numpy as np

from cvarlp.model._labels import find, index_of
from cvarlp.model._probabilities import check_sums, rescaled
from cvarlp.model._remainders import zero_remainders
from cvarlp.support import _arguments
from cvarlp.support._arguments import show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Floats, Label, Start


class BuiltStart(dict[Label, float]):
    """The start distribution of a model that was built before, in which no probability is only rounding."""


def start_weights(start: Start, states: tuple[Label, ...], index: Mapping[Label, int] | None = None) -> Floats:
    """The checked start distribution, by state."""
    if start is None:
        raise ModelError(f"the model needs a start, from its states {show_some(states)}")
    index, weights = index or index_of(states), np.zeros(len(states))
    if isinstance(start, list) or (isinstance(start, np.ndarray) and start.ndim):
        if len(start) != len(states) or getattr(start, "ndim", 1) != 1:
            raise ModelError(
                f"a start vector needs one probability for each of the {len(states):,} states, not {show(start)}; "
                "write one state as a label or a tuple, and several as {state: probability}"
            )
        start = dict(zip(states, start, strict=True))
    for label, weight in start.items() if hasattr(start, "items") else [(start, 1.0)]:
        name = f"the start probability of {show(label)}"
        weights[find("start state", label, index)] += _arguments.number(name, weight, -1e-6, 1 + 1e-6)
    if not isinstance(start, BuiltStart):
        weights = zero_remainders(weights, np.array([0, len(weights)]), lambda s: f"the start, state {show(states[s])}")
    if (weights < 0).any():
        s = int((weights < 0).argmax())
        _arguments.number(f"the start probability of {show(states[s])}", weights[s], 0, 1)
    check_sums(weights, np.array([0, len(weights)]), lambda _: "the start distribution")
    support = weights > 0
    weights[support] = rescaled(weights[support], np.array([0, support.sum()]))
    return weights
