"""Solvers for the tiny conic programs of the reduced schemes. They know no radio."""
