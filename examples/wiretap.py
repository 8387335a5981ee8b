"""An example of your own system model: the multi-antenna wiretap channel, in Rayleigh fading.

Alice has N antennas and sends with the covariance Q, where tr Q ≤ P. Bob and Eve have one antenna each and unit noise,
so the secrecy rate is log2(1 + hᴴQ h) − log2(1 + gᴴQ g). It is left signed, to show what ignoring Eve costs.
"""

import cvxpy as cp
import numpy as np

import hjdist


def trial(
    scheme: str, rng: np.random.Generator, *, snr_db: float = 10.0, antennas: int = 4, eve_gain_db: float = 0.0
) -> dict[str, float]:
    """One draw. `rng` starts alike for every scheme and point, and the keyword parameters are the settings."""
    h, g = fading(rng, antennas)
    g = g * 10 ** (eve_gain_db / 20)
    covariance = SCHEMES[scheme](h, g, 10 ** (snr_db / 10))
    bob, eve = (np.log2(1 + (v.conj() @ covariance @ v).real) for v in (h, g))
    return {"secrecy_rate": bob - eve, "eve_rate": eve}


def fading(rng: np.random.Generator, antennas: int) -> np.ndarray:
    """h and g, as rows. A further antenna leaves the others' fading as it was."""
    parts = rng.normal(scale=np.sqrt(0.5), size=(antennas, 2, 2))
    return (parts[..., 0] + 1j * parts[..., 1]).T


def sdp(h: np.ndarray, g: np.ndarray, power: float) -> np.ndarray:
    """The best Q. With Q = X / t (Charnes and Cooper), the ratio of the two gains becomes linear."""
    X, t = cp.Variable((len(h), len(h)), hermitian=True), cp.Variable(nonneg=True)
    at_bob, at_eve = (t + cp.real(v.conj() @ X @ v) for v in (h, g))
    problem = cp.Problem(cp.Maximize(at_bob), [at_eve == 1, cp.real(cp.trace(X)) <= power * t, X >> 0])
    hjdist.solve_sdp(problem)
    if X.value is None or t.value is None:
        raise RuntimeError(f"the SDP is {problem.status}")
    return X.value / t.value


def zero_forcing(h: np.ndarray, g: np.ndarray, power: float) -> np.ndarray:
    return beam(h - g * np.vdot(g, h) / np.vdot(g, g), power)


def matched(h: np.ndarray, g: np.ndarray, power: float) -> np.ndarray:
    return beam(h, power)


def beam(direction: np.ndarray, power: float) -> np.ndarray:
    return power * np.outer(direction, direction.conj()) / np.vdot(direction, direction).real


SCHEMES = {"sdp": sdp, "zero-forcing": zero_forcing, "matched": matched}
