"""One file or folder for each source of models.

Lists, arrays, environments, graphs and tables come in; each is numbered into `Rows` and handed to `build_mdp`, and an
`MDP` goes out. Read `_outcomes.py` first: it is the simplest. A reader of files stops one step earlier, at a `Source`,
which `_read.py` completes with the user's settings.
"""
