"""Judging a given policy: proved bounds on its figures, and simulation.

An `MDP` and any policy come in; brackets and estimates go out. Read `_given_policy.py` first, then `_evaluate.py` and
`_judge.py`, which chooses among the methods in `distribution`.
"""
