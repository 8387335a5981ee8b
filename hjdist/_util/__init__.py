"""Errors, atomic files, locks and array files. Nothing in here knows what hjdist computes."""
