"""Conic solvers. They know no radio."""
