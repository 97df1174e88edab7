"""Whatever takes many solves: the frontier, the best mean under a constraint on CVaR, and sweeps over jobs.

A model comes in, and policies go out, each with its mean and its CVaR. Read `_frontier.py` first. For the constraint,
read `_dual.py` and then `_search.py`.
"""
