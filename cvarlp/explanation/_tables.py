"""The report's tables of decisions and of settings, as text."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.explanation._decisions import Listing
from cvarlp.explanation._names import Names
from cvarlp.explanation._runs import Run, runs_of
from cvarlp.model._mdp import MDP, model_of, notes_of, rows_of
from cvarlp.support._arguments import printable
from cvarlp.support._digits import percent
from cvarlp.support._types import Ints

MINUS = "\N{MINUS SIGN}"
_ROWS = 8
_LISTED = 5  # Labels in one cell.


def likeliest(listing: Listing, names: Names) -> dict[str, Any]:
    """The most frequent decisions in states that offer a choice."""
    entries = listing.ranked(frequency := listing.walk.usage.frequency)
    free = _with_a_choice(listing, entries)
    return _table(listing, runs_of(listing, free, frequency), names) | {"forced": len(free) < len(entries)}


def differences(listing: Listing, rival: Plan, names: Names) -> dict[str, Any]:
    """The most frequent decisions in which the `rival` of the listing's walk would do something else."""
    mdp, usage = listing.mdp, listing.walk.usage
    runs, actions = runs_of(listing, listing.ranked(usage.differs), usage.differs), model_of(mdp).table.action
    found = _table(listing, runs, names)
    for row, run in zip(found["rows"], runs, strict=False):
        others = [
            pair
            for entry in run.entries
            for pair in dict.fromkeys(rival.pair[usage.first_rival[entry] : usage.last_rival[entry] + 1].tolist())
            if pair != listing.plan.pair[entry]
        ]
        row["instead"] = _some(
            (names.action(mdp.actions[actions[p]]) if p >= 0 else "(no rule)" for p in others), " or "
        )
    return found


def settings(mdp: MDP, names: Names) -> dict[str, str]:
    """The model's settings in words, by the name of each row. Those that do not apply are left out."""
    start, model = mdp.start, model_of(mdp)
    discount = f"each step counts {percent(mdp.discount)} as much as the one before"
    rows = {
        "Size": f"{len(mdp.states):,} states, {len(mdp.actions):,} actions, {len(rows_of(mdp).state):,} outcomes",
        "Payoffs": "rewards: higher is better" if model.sign > 0 else "costs: lower is better",
        "Start": _some(
            (f"{names.state(s)} ({share(p)})" if len(start) > 1 else names.state(s) for s, p in start.items()),
            "; ",
            len(start),
        ),
        "Horizon": "none" if mdp.horizon is None else _steps(mdp.horizon),
        "Discount": "none" if mdp.discount == 1 else discount,
        "Goal": _some(map(names.state, mdp.goal or ()), "; ", len(mdp.goal or ())),
        "Steps": "the outcomes change from step to step" if mdp.by_step else "",
        "Paid at the end": "an amount that depends on the last state" if mdp.terminal_value else "",
        "Notes": printable("; ".join(notes_of(mdp))),
    }
    return {name: text for name, text in rows.items() if text}


def share(value: float) -> str:
    return "<0.1%" if 0 < value < 0.0005 else f"{100 * value:.1f}%"


def _with_a_choice(listing: Listing, entries: Ints) -> Ints:
    table = model_of(listing.mdp).table
    return entries[np.diff(table.pairs)[table.pair_state[listing.plan.pair[entries]]] > 1]


def _steps(count: int) -> str:
    return "1 step" if count == 1 else f"{count:,} steps"


def _table(listing: Listing, runs: list[Run], names: Names) -> dict[str, Any]:
    """A table of the first few `runs`.

    Where no row can come up twice, a frequency is a share of episodes. Elsewhere a share of decisions is plainer.
    """
    model = model_of(listing.mdp)
    ranges = listing.ranges
    shown = np.array([run.entries[0] for run in runs[:_ROWS]], np.int64)
    once, total = bool(listing.plan.stride or model.depth or model.folded), listing.walk.usage.frequency.sum()
    if once:  # Judged by the whole plan, so that all of a page's tables agree.
        frequency = listing.walk.usage.frequency
        choosing = _with_a_choice(listing, listing.ranked(frequency))
        once = len(runs_of(listing, choosing, frequency)) == len(choosing)
    rows, title = [], ranges.title(names.payoff)
    for row, entry, words, run in zip(listing.rows(shown), shown, ranges.in_words(shown), runs, strict=False):
        when = []
        if row.step is not None:
            when.append(names.steps(run.first, run.last, listing.mdp.horizon))
        if ranges.crossed[entry].any():
            when.append(f"{title} {words.replace('-', MINUS)}")
        rows.append(
            {
                "state": names.state(row.state),
                "when": ", ".join(when),
                "action": names.action(row.action),
                "often": share(run.weight / (1 if once else total)),
            }
        )
    return {
        "rows": rows,
        "count": len(runs),
        "situation": printable(names.titles.state or "Situation"),
        "share": share(sum(run.weight for run in runs) / (total or 1)),
        "of": "cases" if once else "decisions",
        "episodes": listing.walk.episodes,
        "unfinished": listing.walk.unfinished,
        "same": listing.walk.same,
        "remembers": bool(ranges.crossed[shown].any()),
        "budget": listing.budget_in_words() if ranges.totals is None else None,
    }


def _some(texts: Iterable[str], separator: str, count: int | None = None) -> str:
    """The first few texts, and how many more there are. Given their `count`, only those shown get written."""
    if count is None:
        count = len(texts := list(dict.fromkeys(texts)))
    shown = separator.join(text for _, text in zip(range(_LISTED), texts, strict=False))
    return f"{shown}{separator}{count - _LISTED:,} more" if count > _LISTED else shown
