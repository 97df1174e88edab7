"""Judging a policy against limits on the means of quantities.

A `Model`, a `Controller` and `Limit`s come in, and bounds go out. Read `_trial.py` first. `docs/certificate.md` has the
argument.
"""
