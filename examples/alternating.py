"""Your own iterative algorithm: beams and a reflecting surface take turns to raise the sum rate of several users.

User k hears vᴴ C_k w_j of beam j. C_k has a row for each element's path and one for the direct path, and v holds the
elements' coefficients and then a 1. Each turn is one step of successive convex approximation (SCA): it maximises a
concave bound that touches the sum rate at the present point, so the rate never falls.

The channels are in units of the noise's amplitude. solve_sdp does not need that, but plain CVXPY does.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import hjdist

NOISE_WATTS = 1e-11
POWER_WATTS = 0.1
Solve = Callable[[cp.Problem], float]


def trial(scheme: str, rng: np.random.Generator, *, elements: int = 16, rounds: int = 10) -> dict[str, float]:
    """One draw. `fixed-surface` leaves every element at 1, and optimises only the beams."""
    if scheme not in ("alternating", "fixed-surface"):
        raise ValueError(f"there is no scheme '{scheme}'")
    rates = optimise(channels(rng, elements), hjdist.solve_sdp, rounds, moves_surface=scheme == "alternating")
    return {"rate": rates[-1]}


def optimise(paths: np.ndarray, solve: Solve, rounds: int = 10, moves_surface: bool = True) -> list[float]:
    """The sum rate at the start and after each round."""
    surface = np.ones(paths.shape[1], complex)
    beams = (surface @ paths).conj().T
    beams *= np.sqrt(POWER_WATTS) / np.linalg.norm(beams)
    rates = [sum_rate(surface.conj() @ paths @ beams)]
    for _ in range(rounds):
        beams = better_beams(surface.conj() @ paths, beams, solve)
        if moves_surface:
            surface = better_surface(paths @ beams, surface, solve)
        rates.append(sum_rate(surface.conj() @ paths @ beams))
    return rates


def better_beams(links: np.ndarray, beams: np.ndarray, solve: Solve) -> np.ndarray:
    W = cp.Variable(beams.shape, complex=True)
    bound = rate_bound([link @ W for link in links], links @ beams)
    solve(cp.Problem(cp.Maximize(bound), [cp.sum_squares(W) <= POWER_WATTS]))
    return np.asarray(W.value)


def better_surface(lit: np.ndarray, surface: np.ndarray, solve: Solve) -> np.ndarray:
    """`lit` has C_k w_j in column j of its matrix k. An element may also absorb, so its modulus is at most 1."""
    v = cp.Variable(len(surface), complex=True)
    bound = rate_bound([cp.conj(v) @ each for each in lit], surface.conj() @ lit)
    solve(cp.Problem(cp.Maximize(bound), [cp.abs(v[:-1]) <= 1, v[-1] == 1]))
    return np.asarray(v.value)


def rate_bound(heard: list[Any], last: np.ndarray) -> Any:
    """A concave bound on the sum rate in nats, which is exact where `heard` is `last`.

    With a user's signal a and its noise and interference b, |a|²/b is convex, and so at least its tangent.
    """
    bound = 0
    for k, amplitudes in enumerate(last):
        others = np.arange(len(amplitudes)) != k
        ratio = amplitudes[k] / (1 + np.sum(abs(amplitudes[others]) ** 2))
        disturbance = 1 + cp.norm(heard[k][others]) ** 2
        bound += cp.log(1 + 2 * cp.real(ratio.conj() * heard[k][k]) - abs(ratio) ** 2 * disturbance)
    return bound


def sum_rate(heard: np.ndarray) -> float:
    """Entry (k, j) is the amplitude of beam j at user k."""
    powers = abs(heard) ** 2
    total = 1 + powers.sum(axis=1)
    return float(np.log2(total / (total - powers.diagonal())).sum())


def channels(rng: np.random.Generator, elements: int = 16, antennas: int = 4, users: int = 3) -> np.ndarray:
    """C, in Rayleigh fading. The direct path loses 100 dB, and the path by one element 110 dB."""
    direct = 10 ** (-100 / 20) * fading(rng, users, 1, antennas)
    reflected = 10 ** (-110 / 20) * fading(rng, users, elements, 1) * fading(rng, elements, antennas)
    return np.concatenate([reflected, direct], axis=1) / np.sqrt(NOISE_WATTS)


def fading(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
