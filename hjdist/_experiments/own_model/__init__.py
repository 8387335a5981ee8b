"""A user's own system model: `trial(scheme, rng, *, settings) -> numbers by name`."""
