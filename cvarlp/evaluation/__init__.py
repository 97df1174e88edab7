"""Judging a given policy: proved bounds on its figures, and simulation.

An `MDP` and any policy come in; brackets and estimates go out. Read `evaluate` in `_evaluate.py` first. It has
`_given_policy.py` number the policy for the model, and then asks `_judge.py`, which chooses among the methods in
`distribution`. For a target or a VaR, `_missing.py` deals with a policy that may never arrive, and for a target
`_aim.py` deals with a deadline. `limited` judges a policy against limits, for the solves that have them.
"""
