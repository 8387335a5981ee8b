"""The physics and its optimisation. It knows nothing of sweeps."""
