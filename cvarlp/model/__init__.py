"""The model, its validation, and what follows from its structure alone.

Numbered `Rows` come in from a reader. Out go an `MDP` for users, and inside it a `Model` with no labels for solvers.
Read `_table.py` first, then `_model.py`. `_build.py` has the way from the rows to the model.
"""
