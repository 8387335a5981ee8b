import hjdist


def trial(scheme, rng, *, target_events=2, requirements=1.0):
    return {"value": rng.random() * target_events * requirements}


def silent(channels, scenario, *, N=7, scale=0.0):
    best = hjdist.solve(channels, scenario=scenario)
    return best.W, scale * best.Q
