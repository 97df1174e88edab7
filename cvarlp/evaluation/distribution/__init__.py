"""Bounds on the distribution of a given policy's return: its mean, its quantiles, its CVaR and any chance.

A `Model` and a `Plan` come in, and `Atoms` or `Bounds` go out. Read `_plan.py` first, then `_walk.py` and
`_expectations.py`. `docs/certificate.md` has the argument.

Bounds rest on these:

- `_ending` and `_length`: that episodes end, and what is left of one at any step;
- `_walk`, `_whole`, `_exact` and `_atoms`: following paths, and the figures that this gives;
- `_chain`: following every budget;
- `_dynamics` and `_bins`: which choices may apply on a lattice;
- `_closing` and `_backward`: the bounds on a lattice, which `_expectations` adds to the walk's;
- `_bounds`: from those expectations to the figures;
- `_worst`: the worst case;
- `_cells`, `_means` and `_quantities`: the means of other amounts than the reward.

`_forward`, `_lattice`, `_questions`, `_rounds` and the sampler in `_rollouts` decide only where the work goes, but for
the masses that `_whole` takes from `_forward`.
"""
