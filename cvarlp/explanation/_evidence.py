"""How well the records support a plan: the choices that were seldom observed, and the draws of the chances."""

from typing import Any

import numpy as np

from cvarlp.explanation._decisions import Listing
from cvarlp.explanation._names import Names
from cvarlp.model._counts import FEW, Pair, observed_pairs
from cvarlp.model._labels import index_of
from cvarlp.model._mdp import counts_of, model_of, state_index
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.support._digits import percent
from cvarlp.tradeoffs._uncertainty import Uncertainty, middle

_ROWS = 8
_LEAST_SHARE = 0.01  # Of the spread, for an estimate to be listed.


def relied_on(listing: Listing) -> list[tuple[Pair, float]]:
    """The pairs with few observations that the plan uses, and its mean uses of each.

    Those with the most uses for each observation come first.
    """
    mdp, counts, frequency = listing.mdp, counts_of(listing.mdp), listing.walk.usage.frequency
    assert counts is not None
    pairs, states, actions = observed_pairs(counts), state_index(mdp), index_of(mdp.actions)
    index = {(pair.step, states[pair.state], actions[pair.action]): i for i, pair in enumerate(pairs)}
    entries, uses = listing.ranked(frequency), np.zeros(len(pairs))
    columns = *listing.places(entries), model_of(mdp).table.action[listing.plan.pair[entries]], frequency[entries]
    for step, state, action, often in zip(*(column.tolist() for column in columns), strict=True):
        uses[index.get((step, state, action), index.get((None, state, action)))] += often
    found = [
        (pair, often) for pair, often in zip(pairs, uses.tolist(), strict=True) if often and pair.observations < FEW
    ]
    return sorted(found, key=lambda entry: -entry[1] / (entry[0].observations + 1))


def evidence(listing: Listing, doubt: Uncertainty | None, names: Names) -> dict[str, Any] | None:
    """The report's section on the records, or None for a model that was given its chances."""
    if (counts := counts_of(listing.mdp)) is None:
        return None
    thin = relied_on(listing)
    return {
        "observations": f"{counts.times.sum():,.10g}",
        "prior": counts.prior,
        "unseen": int((counts.times == 0).sum()),
        "few": FEW,
        "count": len(thin),
        "thin": [
            (names.pair(*pair[:3]), f"{pair.observations:g}", f"{often:.2f}" if often >= 0.005 else "<0.01")
            for pair, often in thin[:_ROWS]
        ],
        "draws": doubt and _draws(doubt, names),
    }


def _figure(objective: CVaR | Target | VaR, payoff: str) -> str:
    if isinstance(objective, Target):
        return "chance of meeting the target"
    if isinstance(objective, VaR):
        return f"total {payoff} at which the worst {percent(objective.alpha)} of cases begin"
    if objective.is_mean:
        return f"average total {payoff}"
    if objective.is_sure:
        return f"total {payoff} in the worst case"
    tail = f"average {payoff} in the worst {percent(objective.alpha)} of cases"
    return f"blend of the overall average and the {tail}" if objective.mean_weight else tail


def driver_rows(doubt: Uncertainty, names: Names, most: int) -> list[tuple[str, str, str]]:
    """The estimates that matter most, as rows of text: the choice, its observations and its share of the spread."""
    drivers = [driver for driver in doubt.drivers[:most] if driver.share >= _LEAST_SHARE]
    return [(names.pair(d.state, d.action, d.step), f"{d.observations:,g}", f"{d.share:.0%}") for d in drivers]


def _draws(doubt: Uncertainty, names: Names) -> dict[str, Any]:
    gains = doubt.gains
    return {
        "count": len(doubt.values),
        "figure": _figure(doubt.objective, names.payoff),
        "chance": isinstance(doubt.objective, Target),
        "values": doubt.interval(0.9),
        "gains": None if gains is None else middle(gains, 0.9),
        "better": None if gains is None else int((gains > 0).sum()),
        "worse": None if gains is None else int((gains < 0).sum()),
        "drivers": driver_rows(doubt, names, _ROWS),
    }
