"""`solve_sdp`, and the conic solvers behind it. Importing this package loads nothing.

A problem passes through expression_tree, canonicalize, facial_reduction and equilibrate. It is solved by presolve and
hsd, or by one of the backends, and its answer must pass check. solve.py and attempts.py run these stages.
"""
