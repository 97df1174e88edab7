"""A saved model with steps, folded into the model that its certificate is of, with a state for each node."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvarlp.checker._table import Flaw

Contents = tuple[Mapping[str, Any], Mapping[str, Any]]  # A file's header and its arrays.


def without_steps(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Contents:
    """The contents with nodes for states, and no horizon. A model with no steps is left as it is."""
    if "outcome_step" not in arrays:
        return header, arrays
    size, horizon, state, stated = len(header["states"]), header["horizon"], arrays["state"], arrays["outcome_step"]
    live = (arrays["probability"] > 0) & ~np.isin(state, arrays["goal"])
    own, always = np.flatnonzero(live & (stated >= 0) & (stated < horizon)), np.flatnonzero(live & (stated < 0))
    row = np.append(own, np.tile(always, horizon))
    step = np.append(stated[own], np.repeat(np.arange(horizon), len(always)))
    pair = (step * size + state[row]) * len(header["actions"]) + arrays["action"][row]
    holds = (stated[row] >= 0) | ~np.isin(pair, pair[: len(own)])
    row, step = row[holds], step[holds]
    here, there = step * size + state[row], (step + 1) * size + arrays["successor"][row]
    places = np.unique(np.concatenate([here, there, np.flatnonzero(arrays["start"])]))
    folded = {name: arrays[name][row] for name in ("action", "probability", "reward")}
    folded |= {"state": np.searchsorted(places, here), "successor": np.searchsorted(places, there)}
    folded |= {"start": np.where(places < size, arrays["start"][places % size], 0.0), "goal": np.empty(0, np.int64)}
    if header.get("objective") == "target" and len(arrays["goal"]):  # An episode that ends anywhere else has missed.
        folded["goal"] = np.flatnonzero(np.isin(places % size, arrays["goal"]))
        if not len(folded["goal"]):
            raise Flaw("it has no goal within its horizon")
    folded["amounts"] = arrays["amounts"][:, row]
    if len(arrays["terminal_value"]):
        folded["terminal_value"] = np.where(np.isin(places, here), 0.0, arrays["terminal_value"][places % size])
    kept = {name: array for name, array in arrays.items() if name != "outcome_step"}
    return {**header, "states": range(len(places)), "horizon": None}, kept | folded
