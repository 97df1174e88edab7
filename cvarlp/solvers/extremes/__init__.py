"""The two ends of the risk scale, which need no budget: the best mean V and the best sure return W.

They are the answers at alpha 1 and 0, and every other solver starts from them. A `Model` comes in, and `Extremes` go
out: for each of V and W, arrays by state with ``lower <= T lower`` and ``T upper <= upper``. A model with loops and no
discount also gets a `Clock`, which bounds its expected steps.

Read `_extremes.py` first, then `_bellman.py`, whose outward rounding every bound rests on. Under a horizon or with no
loops, one pass backwards is all. Otherwise V comes from the policy iteration in `_estimate.py`, and W from
`_strategy_iteration.py` with a discount and from `_worst_total.py` without.
"""
