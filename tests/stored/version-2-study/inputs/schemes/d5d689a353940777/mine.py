from pathlib import Path

import numpy as np
from shares import FLOOR

import hjdist


def fading(scenario, rngs, *, gain=1.0):
    channels = hjdist.draw(1, scenario=scenario)[np.zeros(len(rngs), int)]
    channels.relay_bob[:] *= gain * np.array([[1 + rng.random()] for rng in rngs])
    return channels


def quieter(channels, scenario, *, share=0.5, note="a b"):
    best = hjdist.solve(channels)
    scale = np.loadtxt(Path(__file__).parent / "scale.txt")
    return best.W, (FLOOR + share * scale) * best.Q
