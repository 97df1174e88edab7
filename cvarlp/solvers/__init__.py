"""The solvers, and what they share.

A `Model` and objectives come in. A solver makes a `Proof` of them, which goes out in an `Answer`. Read `_proof.py`
first, for the contract. `_default.py` chooses between `curves` and `whole_costs`, and `grid` is the paper's method. All
of them start from `extremes`, the best mean and the best sure return.
"""
