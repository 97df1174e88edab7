"""The exact solver for undiscounted costs in a common unit: one pass over the budgets 0, 1, 2, ...

A core `Model` and objectives come in, and a `WholeCostProof` goes out. Read `_costs.py` first, then `_proof.py`.
"""
