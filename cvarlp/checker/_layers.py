"""Bounds from whole budgets: the recursion is run again, once over every action and once under the policy.

Its values are found in floats, by any means. Only their residuals count, and those are measured in the file's numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from cvarlp.checker._file import Rule, Saved
from cvarlp.checker._paths import components
from cvarlp.checker._table import Flaw, reached
from cvarlp.support._jit import loop, shared
from cvarlp.support._rounding import SAME_REWARD

_BATCH = 5_000_000  # Outcomes read between looks at Ctrl-C.
_SETTLED = 2.0**-50  # Of the largest value. A sweep that changes no more than this ends a layer.


class _Steps(NamedTuple):
    """The model in whole costs. `back` is each cost as an index, and `base` the values at budget 0."""

    order: Any
    outcomes: Any
    successor: Any
    probability: Any
    cost: Any
    back: Any
    premium: Any
    base: Any


class _LayerChoices(NamedTuple):
    """The pairs that each state chooses among in the current layer, from `first` up to `last`.

    A rule's later entries are listed by rising `layer`: from that layer on, the `state` takes the `pair`.
    """

    first: Any
    last: Any
    layer: Any
    state: Any
    pair: Any


class _Pass(NamedTuple):
    """A pass over the layers, which can be paused between any two sweeps.

    The `ring` holds the latest layers' values by state, and `values` the start's by layer. `position` has the current
    layer, its sweeps so far, and the next of the rule's entries. `largest` has the greatest residual and value so far.
    """

    ring: Any
    values: Any
    position: Any
    largest: Any


def layer_bounds(saved: Saved, rules: list[Rule]) -> tuple[Any, Any]:
    """What the last of the `rules` is sure of, and what no policy exceeds."""
    unit, prize, stored = (saved.number(saved.arrays[f"layer_{name}"][()]) for name in ("unit", "prize", "values"))
    error, budgets, share = saved.number(saved.arrays["layer_error"][()]), np.arange(len(stored)), 1 - saved.weight
    steps, mean = _whole_costs(saved), saved.at_start(saved.number(saved.arrays["mean_upper"][0]))
    below_rest = -min(saved.height.min(), 0) if saved.endless else 0

    def own_steps(spent: Any, each: Any) -> Any:
        return saved.duration * saved.most_steps(-unit * spent - below_rest, unit * each)

    best, residual = _run(saved, steps, None)
    fewest = saved.duration * saved.most_steps(sum(mean))
    if residual > error or (stored - best > (error - residual) * max(fewest, 1)).any():
        raise Flaw("its layers are further off than it says")
    least = share * (budgets + best / saved.alpha).min() if saved.alpha else 0
    least = min(least, share * len(stored) + saved.weight * max(prize - sum(mean) / unit, 0))
    for rule in rules:
        own, short = _run(saved, steps, rule)
        attained = own + short * own_steps(budgets + own, short)
        if not (attained <= stored + error * np.maximum(own_steps(budgets + stored, error), 1)).all():
            raise Flaw("its policy does not attain its layers")
    if not saved.alpha:
        return None, None
    at = saved.budget / unit + prize
    start = min(max(round(at), 0), len(stored) - 1)
    if saved.header["attained_by"] == "proof":
        saved.check_clipping(-prize * unit, saved.budget)
        if abs(at - start) > 0.01:
            raise Flaw("the policy's budget is not a whole number of units")
    cost = share * (start + (own[start] + short * own_steps(start + own[start], short)) / saved.alpha)
    same = saved.number(SAME_REWARD) + 16 * saved.unit
    upper = unit * (prize - least + same * (least + 2 * prize))
    upper += share * unit * residual * saved.duration * saved.most_steps(upper) / saved.alpha
    return unit * (prize - cost - same * (cost + 2 * prize)), upper


def _whole_costs(saved: Saved) -> _Steps:
    """The saved model in units of cost, with the prize taken from each last step."""
    table, unit, prize = saved.table, float(saved.arrays["layer_unit"]), float(saved.arrays["layer_prize"])
    whole, moving = np.rint(table.reward / unit), ~table.resting
    if prize:
        moving = reached(table.graph(np.ones(len(table.owner), bool)).T, np.unique(table.source[table.reward != 0]))
    cost = prize * (moving[table.source] & ~moving[table.successor]) - whole + 0.0
    off = np.abs(saved.reward - saved.number(whole) * saved.number(unit))
    if (cost < 0).any() or prize % 1 or (off > saved.number(0.75 * SAME_REWARD) * np.abs(saved.reward)).any():
        raise Flaw("its rewards are not whole costs")
    if len(saved.arrays["layer_values"]) > 10**7 or prize > 10**7:
        raise Flaw("it has so many layers that a budget's rounding could add up to a unit")
    # Successors first, over the steps that cost nothing. Any order would do, but more slowly.
    order = np.argsort(components(table.size, table.source[cost == 0], table.successor[cost == 0]), kind="stable")
    mean, premium = saved.arrays["mean_lower"][0] / 2 + saved.arrays["mean_upper"][0] / 2, float(saved.premium)
    base = moving * (1 + premium) * np.maximum(prize - mean / unit, 0.0)
    back, chance = np.minimum(cost, 2**40).astype(np.int64), saved.probability.astype(float)
    return _Steps(order[moving[order]], table.outcomes, table.successor, chance, cost, back, premium, base)


def _run(saved: Saved, steps: _Steps, rule: Rule | None) -> tuple[Any, Any]:
    """The start's value at each budget, and the greatest residual, which includes the rounding of the former."""
    count, prize = len(saved.arrays["layer_values"]), saved.number(float(saved.arrays["layer_prize"]))
    choices, ring = _choices(saved, rule), np.zeros((int(min(steps.back.max() + 1, count)), saved.size))
    ring[0] = steps.base
    run, weights = _Pass(ring, np.empty(count), np.zeros(3, np.int64), np.zeros(2)), saved.weights.astype(float)

    def advance(until: int) -> None:
        while run.position[0] < until:
            saved.tick()
            _advance(steps, choices, run, saved.starts, weights, until, _BATCH // len(steps.cost) + 1)

    if saved.exact:
        numbers = {name: saved.number(getattr(steps, name)) for name in ("cost", "base")}
        exact = steps._replace(probability=saved.probability, premium=saved.premium, **numbers)
        exact_ring, values, residual = saved.number(ring), np.empty(count, object), 0
        for layer in range(count):
            advance(layer + 1)
            row = exact_ring[layer % len(ring)] = saved.number(ring[layer % len(ring)])
            residual = max(residual, _sweep(exact, choices.first, choices.last, exact_ring, layer, False))
            values[layer] = saved.at_start(row)[0]
    else:
        advance(count)
        values, (change, top) = run.values, run.largest
        residual = change + (3 * int(saved.width.max()) + len(saved.starts) + 12) * saved.unit * (top + prize)
    at_rest = (saved.weights * ~np.isin(saved.starts, steps.order)).sum()
    return values + at_rest * (np.maximum(prize - np.arange(count), 0) + saved.premium * prize), residual


def _choices(saved: Saved, rule: Rule | None) -> _LayerChoices:
    """Every pair in every layer, or else those of a rule."""
    if rule is None:
        none = np.empty(0, np.int64)
        return _LayerChoices(saved.pairs[:-1], saved.pairs[1:], none, none, none)
    rows, thresholds, pairs = rule
    later = np.flatnonzero(thresholds > -np.inf)
    at = thresholds[later] / float(saved.arrays["layer_unit"]) + float(saved.arrays["layer_prize"])
    if not ((at > 0) & (np.abs(at % 1 - 0.5) < 0.1)).all():
        raise Flaw("the policy's thresholds are not between whole budgets")
    first, order = pairs[rows[:-1]], np.argsort(at, kind="stable")
    taken = pairs[later[order]]
    return _LayerChoices(first, first + 1, np.ceil(at[order]).astype(np.int64), saved.owner[taken], taken)


@loop
def _advance(
    steps: _Steps, choices: _LayerChoices, run: _Pass, starts: Any, weights: Any, until: int, sweeps: int
) -> None:
    """Sweep each layer until it settles. Pause before the layer `until`, or after so many `sweeps`."""
    ring, values, position, largest = run
    for _ in range(sweeps):
        layer, done, entry = position[0], position[1], position[2]
        if layer == until:
            return
        row = layer % len(ring)
        if layer > 0 and done == 0:
            # One more unit of budget saves at most 1.
            before = (layer - 1) % len(ring)
            for s in steps.order:
                ring[row, s] = max(ring[before, s] - 1, 0.0)
            while entry < len(choices.layer) and choices.layer[entry] == layer:
                s = choices.state[entry]
                choices.first[s], choices.last[s] = choices.pair[entry], choices.pair[entry] + 1
                entry += 1
        change = _sweep(steps, choices.first, choices.last, ring, layer, layer > 0)
        for s in steps.order:
            largest[1] = max(largest[1], ring[row, s])
        if layer > 0 and change > _SETTLED * largest[1]:
            position[1], position[2] = done + 1, entry
            continue
        largest[0], values[layer] = max(largest[0], change), 0.0
        for i in range(len(starts)):
            values[layer] += weights[i] * ring[row, starts[i]]
        position[0], position[1], position[2] = layer + 1, 0, entry


@shared
def _sweep(steps: _Steps, first: Any, last: Any, ring: Any, layer: int, write: bool) -> Any:
    """Sweep one layer, in floats or in fractions. Returns the largest change, which bounds the residual left."""
    row, change = layer % len(ring), 0 * steps.premium
    for s in steps.order:
        best = 0 * steps.premium
        for pair in range(first[s], last[s]):
            q = leaving = 0 * steps.premium
            for o in range(steps.outcomes[pair], steps.outcomes[pair + 1]):
                if write and steps.successor[o] == s and not steps.back[o]:
                    continue  # Solving for a free step that stays put leaves no larger a residual.
                leaving += steps.probability[o]
                if steps.back[o] < layer:
                    later = ring[row - steps.back[o], steps.successor[o]]
                else:
                    later = steps.base[steps.successor[o]] + (steps.cost[o] - layer)
                q += steps.probability[o] * (steps.premium * steps.cost[o] + later)
            best = q / leaving if pair == first[s] else min(best, q / leaving)
        change = max(change, abs(best - ring[row, s]))
        if write:
            ring[row, s] = best if best > 1e-200 else 0 * best
    return change
