def with_list(scheme, rng, *, index=1):
    return {"level": index + rng.random(), "history": [0, index / 2, index]}


def without_list(scheme, rng, *, index=1):
    return {"level": index + rng.random()}
