"""Judging policies and comparing solves: evaluation, simulation, the frontier, sweeps, cross-checks.

An `MDP` and any policy come in; brackets and estimates go out. Read `_plan.py` first, then `_evaluate.py` and
`_judge.py`, which chooses among the ways that `distribution` offers.
"""
