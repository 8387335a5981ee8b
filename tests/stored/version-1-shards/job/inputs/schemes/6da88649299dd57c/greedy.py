import numpy as np

import hjdist


def greedy(channels, scenario):
    """Half of the best jamming, and too much relay power where the second antenna hears Alice best."""
    best = hjdist.solve(channels, scenario=scenario)
    excess = np.where(abs(channels.alice_relay).argmax(-1) == 1, 2, 1)
    return best.W * excess[:, None, None], best.Q / 2
