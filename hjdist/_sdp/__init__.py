"""`solve_sdp`, and the conic solvers behind it. Importing this package loads nothing.

A problem passes through canonicalize, facial_reduction and equilibrate. It is solved by presolve and hsd, or by one of
the backends, and its answer must pass check. solve.py runs these stages.
"""
