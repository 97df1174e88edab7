"""The best mean under a constraint on CVaR.

A model and a level come in, and a policy goes out, with a bound on the mean that is left. Read `_dual.py` first.
"""
