"""Solving semidefinite programs. Nothing in here knows of the radio or the sweep, and importing it loads nothing."""
