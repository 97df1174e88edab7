"""The default solver: a lower and an upper piecewise-linear curve over the budget for each state.

A `Model` and objectives come in, and a `CurveProof` goes out. Read `_proof.py` first, then `_prove.py`.

Bounds rest on: `_network` (the nodes), `_start` (the first bounds), `_pieces`, `_store`, `_backup` and `_lattice`
(one backup), `_thinning` and `_sweeps` (rounding it outward), `_side` and `_refiner` (holding the bounds), `_proof` and
`_windows` (the bracket and the policy).

The rest decides only where the work goes: `_goal`, `_value_iteration`, `_policy_iteration`, `_occupancy`, `_knots`
and `_newton`.
"""
