def gain(rng):
    return rng.exponential()
