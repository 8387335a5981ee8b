"""Harvest-and-jam: the system, its schemes and solvers, its files, and its Experiment."""
