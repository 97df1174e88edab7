"""Judging a policy against limits on the means of quantities.

A `Model`, a `Controller` and `Limit`s come in, and bounds go out. Read `_trial.py` first. Bounds rest on that, on
`_bans`, and on `_curves` with its `_backup`. `_flow` only gives estimates. `docs/certificate.md` has the argument.
"""
