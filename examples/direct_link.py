"""An example of changing the system and keeping hjdist's solver: Eve also hears Alice directly, in the first slot.

She combines both slots, so her SINR is γe + γd, with γd = Ps |f|² / σ² for the direct link f. The secrecy rate becomes
½ [log2(1 + γb) − log2(1 + γe + γd)]₊. hjdist.solve knows nothing of f, but `gamma_e=` gives Bob's best design under any
cap on γe. So we solve on a grid of caps, score each design in the new system, and keep the best.

That is a good design for the new system, and not a proven optimum: hjdist's `rate_ceiling` is for the original one.
"""

import numpy as np

import hjdist

CAPS = np.logspace(-2, 3, 16)


def trial(
    scheme: str, rngs: list[np.random.Generator], *, direct_snr_db: float = 10.0, helpers: int = 1
) -> dict[str, np.ndarray]:
    """`direct_snr_db` is the mean of γd, in Rayleigh fading."""
    channels = hjdist.draw(rngs, helpers=helpers)
    direct = 10 ** (direct_snr_db / 10) * np.array([rng.exponential() for rng in rngs])

    designs = [hjdist.solve(channels)]  # the optimum of the original system
    if scheme == "redesigned":
        designs += [hjdist.solve(channels, gamma_e=cap) for cap in CAPS]
    rates = [np.log2((1 + design.sinr_bob) / (1 + design.sinr_eve + direct)) / 2 for design in designs]
    # A solve that failed gives NaN, which np.max passes on, so that the trial counts as failed.
    return {"secrecy_rate": np.maximum(np.max(rates, axis=0), 0)}
