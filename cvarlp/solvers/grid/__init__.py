"""The paper's method: the budget on a grid, solved by value iteration, policy iteration or an LP.

A `Model` and a number of bins come in, and a `GridProof` goes out. Read `_problem.py` first; `_setup.py` makes
one, on the range that `_range.py` fits. `_methods.py` leads to the solvers, one to a file, and `_proof.py` takes the
outer maximum.
"""
