"""The files of the model checkers PRISM and Storm.

UMB, DRN and PRISM's explicit files are each read into an `Explicit`. A PRISM or JANI program becomes one by way of
Storm, in a process of its own. The user's choice of goal and rewards then turns it into `Rows`. Read `_read.py` first.
"""
