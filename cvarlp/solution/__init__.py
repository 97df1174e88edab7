"""`solve`, its result, and the saved format.

An `MDP` and options come in, and go to a solver. Its `Answer` goes out as a `Solution`, in the user's labels, or as a
file. Read `_solve.py` first, and `_saved.py` for the format.
"""
