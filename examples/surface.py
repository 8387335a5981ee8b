"""Your own system model: a reflecting surface helps an access point to reach one user.

The user hears (vᴴ C) w, where w is the access point's beam and C has a row for each element's path and one for the
direct path. Each entry of v has modulus 1. The best beam gives the gain ‖vᴴC‖² = vᴴR v, with R = C Cᴴ. All powers are
in watts, so the entries of R are about 1e-11.
"""

import cvxpy as cp
import numpy as np

import hjdist

NOISE_WATTS = 1e-11


def trial(
    scheme: str,
    rng: np.random.Generator,
    *,
    elements: int = 20,
    antennas: int = 4,
    power_dbm: float = 10.0,
    candidates: int = 200,
) -> dict[str, float]:
    """One draw. The channels come first from `rng`, so that every scheme meets the same ones."""
    paths = channels(rng, elements, antennas)
    form = paths @ paths.conj().T
    if scheme == "relaxation":  # no phases can do better
        gain, _ = relaxed(form)
    elif scheme == "randomised":
        _, covariance = relaxed(form)
        gain = best_gain(form, gaussian(rng, covariance, candidates))
    elif scheme == "random-phases":
        gain = best_gain(form, fading(rng, 1, elements + 1))
    else:
        raise ValueError(f"there is no scheme '{scheme}'")
    return {"rate": np.log2(1 + 10 ** (power_dbm / 10 - 3) * gain / NOISE_WATTS)}


def relaxed(form: np.ndarray) -> tuple[float, np.ndarray]:
    """The most tr(R V) and its V, which stands for v vᴴ but may have any rank."""
    V = cp.Variable(form.shape, hermitian=True)
    problem = cp.Problem(cp.Maximize(cp.real(cp.trace(form @ V))), [V >> 0, cp.diag(V) == 1])
    gain = hjdist.solve_sdp(problem)
    return gain, np.asarray(V.value)


def gaussian(rng: np.random.Generator, covariance: np.ndarray, count: int) -> np.ndarray:
    """Rows from the complex normal distribution with this covariance."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.conj().T
    return fading(rng, count, len(covariance)) @ root.T


def best_gain(form: np.ndarray, candidates: np.ndarray) -> float:
    """Each row's phases are a setting of the surface."""
    phases = np.exp(1j * np.angle(candidates))
    return float(((phases.conj() @ form) * phases).sum(-1).real.max())


def channels(rng: np.random.Generator, elements: int, antennas: int) -> np.ndarray:
    """C, in Rayleigh fading. The direct path loses 100 dB, and the path by one element 110 dB."""
    direct = 10 ** (-100 / 20) * fading(rng, 1, antennas)
    reflected = 10 ** (-110 / 20) * fading(rng, elements, 1) * fading(rng, elements, antennas)
    return np.vstack([reflected, direct])


def fading(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
