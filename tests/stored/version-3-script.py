"""A study whose functions are pickled, with each kind of thing that such a pickle names in hjdist."""

import functools
import sys

import numpy as np
from numpy.random import random

import hjdist
from hjdist import Channels, HjdistError, harvested_power, score, solve

QUIET = hjdist.Scenario(ps_dbm=10)


@functools.cache
def share():
    return 0.5


def quieter(channels, scenario, *, scale=1.0):
    if not isinstance(channels, Channels) or harvested_power(channels, QUIET).min() < 0:
        raise HjdistError("these are no channels")
    best = solve(channels, scenario=scenario)
    Q = best.Q * share() * scale
    return best.W, Q, {"scored": score(channels, best.W, Q, scenario=scenario).rate, "noise": np.full(len(Q), random())}


def grow(out, draws):
    campaign = {"name": "script", "schemes": ["optimal", quieter], "sweep": {"ps_dbm": [10, 20]}, "antennas": 2}
    return hjdist.run(campaign, out=out, draws=draws, tracking_uri="none", quiet=True)


if __name__ == "__main__":
    grow(sys.argv[1], int(sys.argv[2]))
