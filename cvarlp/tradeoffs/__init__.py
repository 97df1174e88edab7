"""`solve`, and whatever takes many solves: limits on quantities, the frontier, a constraint on CVaR, and sweeps.

A model comes in, and policies go out. Read `_solve.py` first. For limits, read `_priced.py`, which has the bound, and
`_limited.py`, which keeps the best policy; `_one_limit.py`, `_limit_search.py` and `_limits_lp.py` only look for one.
For the mean against the tail, read `_prices.py`; then `_frontier.py`, or for the constraint `_dual.py` and
`_search.py`.
"""
