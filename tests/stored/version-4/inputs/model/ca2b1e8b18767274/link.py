from pathlib import Path

from fading import gain

import hjdist

NOISE = float(Path(__file__).with_name("noise.txt").read_text())


def trial(scheme, rng, *, snr_db=10.0):
    relayed = hjdist.solve(hjdist.draw(rng), scheme, ps_dbm=snr_db).rate[0]
    return {"rate": relayed, "snr": 10 ** (snr_db / 10) * gain(rng) / NOISE}
