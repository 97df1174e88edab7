"""The objectives: the figures of a return's distribution that a policy is chosen for.

A user's arguments come in, and an `Objective` goes out. Read `_objective.py` first, then `_cvar.py`.
"""
