"""A model at a glance."""

from typing import Any

import numpy as np

from cvarlp.model._counts import observed_pairs, seldom_observed
from cvarlp.model._mdp import MDP, counts_of, model_of, notes_of, places_of, rows_of
from cvarlp.support._types import Flags, Ints


def summary(mdp: MDP) -> dict[str, Any]:
    """Describe a model: its sizes, settings, range of rewards and shape as a graph.

    Parameters
    ----------
    mdp : MDP
        The model.

    Returns
    -------
    dict
        `terminal` lists the goals and the states that nothing leaves and that pay nothing, and `unreachable` those
        that no policy reaches from the start before it ends. `components` counts the strongly connected ones.
        `start` and `terminal_value` are lists of ``(state, number)``. A model with steps also has `steps`, their
        number, and one with quantities has `quantities`, their names. One that was read from counts has
        `observations`, `prior`, and in `few_observations` the ``(state, action, step, observations)`` of each pair
        that has under 30 and that some policy can use, the fewest first.

    Examples
    --------
    >>> import cvarlp
    >>> facts = cvarlp.summary(cvarlp.gallery.crater())
    >>> facts["terminal"], facts["components"], facts["reward_range"]
    ([19], 2, (-10.0, -1.0))
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components, dijkstra

    model = model_of(mdp)
    table, rows, size = model.table, rows_of(mdp), len(mdp.states)
    source, state = table.pair_state[table.outcome_pair], places_of(mdp)[1]

    def graph(first: Ints, second: Ints, size: int) -> Any:
        return csr_array((np.ones(len(first)), (first.astype(np.int32), second.astype(np.int32))), shape=(size, size))

    distance = dijkstra(
        graph(source, table.successor, model.size), indices=model.starts, min_only=True, unweighted=True
    )
    reached, moving = (np.bincount(state[flags], minlength=size) > 0 for flags in (distance < np.inf, ~table.resting()))
    if mdp.by_step:
        moving &= np.bincount(rows.state, minlength=size) > 0
    count, component = connected_components(graph(state[source], state[table.successor], size), connection="strong")
    further = {} if rows.step is None else {"steps": int(rows.step.max()) + 1}
    return {
        "states": size,
        "actions": len(mdp.actions),
        "pairs": 1 + int(np.count_nonzero(np.diff(rows.source) | np.diff(rows.action))),
        "outcomes": len(rows.state),
        "sense": mdp.sense,
        "reward_range": (float(rows.reward.min()), float(rows.reward.max())),
        "discount": mdp.discount,
        "horizon": mdp.horizon,
        "start": list(mdp.start.items()),
        "goal": None if mdp.goal is None else list(mdp.goal),
        "terminal_value": list(mdp.terminal_value.items()),
        "terminal": [mdp.states[s] for s in np.flatnonzero(~moving)],
        "unreachable": [mdp.states[s] for s in np.flatnonzero(~reached)],
        "components": int(count),
        "largest_component": int(np.bincount(component).max()),
        **further,
        **({"quantities": list(mdp.quantities)} if mdp.quantities else {}),
        **_of_counts(mdp, reached & moving),
        "notes": list(notes_of(mdp)),
    }


def _of_counts(mdp: MDP, deciding: Flags) -> dict[str, Any]:
    if (counts := counts_of(mdp)) is None:
        return {}
    pairs, states = observed_pairs(counts), {mdp.states[s] for s in np.flatnonzero(deciding)}
    few = [pair for pair in seldom_observed(pairs) if pair.state in states]
    return {"observations": sum(pair.observations for pair in pairs), "prior": counts.prior, "few_observations": few}
