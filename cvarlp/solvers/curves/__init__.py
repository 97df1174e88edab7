"""The default solver: a lower and an upper piecewise-linear curve over the budget for each state.

A `Model` and objectives come into `_prove.prove`, and a `CurveProof` goes out. Read `_store.py` and `_network.py`
first, for what a curve and a node are. Then read `_backup.py`, `_sweeps.py` and `_schedule.py`, and last `_proof.py`.

Bounds rest on these:

- `_network` and `_store`: the nodes, and their curves;
- `_start`: the first bounds;
- `_backup`, with `_rivals`, `_sums`, `_pieces`, `_lattice` and `_scratch`: one backup;
- `_sweeps` and `_thinning`: tightening a bound with its backup;
- `_verifying`: tightening the bounds with a guess;
- `_side`, `_bounds` and `_noise`: holding the bounds, and their rounding error;
- `_proof` and `_windows`: the bracket and the policy.

The rest decides only where the work goes:

- `_prove`, `_tolerance` and `_schedule`: what is wanted, and the next round of work;
- `_visits` and `_shares`: which nodes matter, and how fine each has to be;
- `_solving` and `_guess`, with `_splitting`, `_fitting` and `_newton`: finding a guess;
- `_correction` and `_aggregation`: solving its linear systems.
"""
