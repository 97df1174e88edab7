"""Helpers that know nothing of MDPs: errors, argument checks, limits and progress, files, compilation.

Plain values go in and come out. Read `_task.py` first: every long call runs under one. `_rounding.py` holds the
constants that the proofs rest on.
"""
