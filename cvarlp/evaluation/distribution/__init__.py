"""Bounds on the distribution of a given policy's return: its mean, its quantiles, its CVaR and any chance.

A `Model` and a `Plan` come in, and `Facts` go out. Read `_plan.py` first, then `_facts.py` and `_survey.py`;
`_mean.py` is the short way in. `docs/judging.md` has the argument.

Bounds rest on: `_chain` and `_atoms` (following every budget), `_ending` (what is left at any step), `_layers` and
`_forward` (the nodes that hold every path), `_backward` and `_lanes` (the bounds on them), `_worst` and `_facts`.
`_survey` and `_questions` decide only where the work goes.
"""
