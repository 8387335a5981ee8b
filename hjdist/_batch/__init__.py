"""Batch schedulers: job scripts, and a Ray cluster inside a Slurm allocation."""
