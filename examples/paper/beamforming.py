"""The models behind the seven figures of a small paper. Each campaign file beside this one makes one figure.

Alice has N antennas and sends along the unit vector w with the power P. Bob and Eve have one antenna each and the
Rayleigh channels h and g, so the secrecy rate is [log2(1 + P |hᴴw|² / σ²) − log2(1 + P |gᴴw|² / σ²)]₊ in bit/s/Hz.
"""

from typing import Any

import numpy as np

NOISE_W = 0.01  # σ², divided by the path gain to Bob
HARVESTED_SHARE = 1e-3  # the path gain to the energy receiver, times its efficiency
Generator = np.random.Generator


def secrecy(
    scheme: str, rng: Generator, *, power_dbm: float = 20.0, antennas: int = 4, eve_gain_db: float = 0.0
) -> dict[str, Any]:
    """The secrecy rate at a given power."""
    h, g, _ = fading(rng, antennas, eve_gain_db)
    power = watts(power_dbm)
    return {"secrecy_rate": secrecy_rate(beam(scheme, h, g, power), h, g, power)}


def least_power(
    scheme: str, rng: Generator, *, target_rate: float = 2.0, antennas: int = 3, max_power_dbm: float = 25.0
) -> dict[str, Any]:
    """The least power that gives the secrecy rate R: P = σ² (2^R − 1) / (|hᴴw|² − 2^R |gᴴw|²), if that is allowed."""
    h, g, _ = fading(rng, antennas)
    ratio = 2**target_rate
    if scheme == "optimal":
        w = np.linalg.eigh(np.outer(h, h.conj()) - ratio * np.outer(g, g.conj()))[1][:, -1]
    else:
        w = beam(scheme, h, g, watts(max_power_dbm))
    advantage = gain(w, h) - ratio * gain(w, g)
    power = NOISE_W * (ratio - 1) / advantage if advantage > 0 else np.inf
    return {"power_w": power, "feasible": power <= watts(max_power_dbm)}


def iterate(scheme: str, rng: Generator, *, power_dbm: float = 20.0, antennas: int = 4) -> dict[str, Any]:
    """The secrecy rate after each step of an algorithm that starts from a random beam. The lists differ in length."""
    h, g, start = fading(rng, antennas)
    power = watts(power_dbm)
    at_bob, at_eve = quadratic_forms(h, g, power)
    w = unit(start)
    history = [secrecy_rate(w, h, g, power)]
    for _ in range(20):
        previous = w
        if scheme == "gradient":
            direction = at_bob @ w / np.vdot(w, at_bob @ w) - at_eve @ w / np.vdot(w, at_eve @ w)
            candidates = [unit(w + step * direction) for step in 0.5 ** np.arange(10)]
        else:  # a random search
            steps = rng.normal(scale=0.1, size=(10, antennas, 2))
            candidates = [unit(w + step @ [1, 1j]) for step in steps]
        w = max([w, *candidates], key=lambda v: np.vdot(v, at_bob @ v).real / np.vdot(v, at_eve @ v).real)
        history.append(secrecy_rate(w, h, g, power))
        if scheme == "gradient" and gain(w, previous) > 1 - 1e-6:
            break
    return {"history": history}


def harvest(
    scheme: str, rng: Generator, *, share: float = 0.5, power_dbm: float = 25.0, antennas: int = 4
) -> dict[str, Any]:
    """An energy receiver with the channel e gets a `share` of the beam, or else of the time."""
    h, g, e = fading(rng, antennas)
    power = watts(power_dbm)
    secure = beam("optimal", h, g, power)
    if scheme == "time-sharing":
        rate = (1 - share) * secrecy_rate(secure, h, g, power)
        received = (1 - share) * gain(secure, e) + share * gain(unit(e), e)
    else:  # one beam, with the two parts in phase at the energy receiver
        w = unit((1 - share) * secure * unit(np.vdot(secure, e)) + share * unit(e))
        rate = secrecy_rate(w, h, g, power)
        received = gain(w, e)
    return {"secrecy_rate": rate, "harvested_w": HARVESTED_SHARE * power * received}


def outage(scheme: str, rngs: list[Generator], *, snr_db: float = 10.0) -> dict[str, Any]:
    """Bob's rate without an eavesdropper, from two antennas. With `rngs`, one call handles thousands of draws."""
    gains = np.array([rng.exponential(size=2) for rng in rngs])
    combined = {"one-antenna": gains[:, 0], "selection": gains.max(1), "matched": gains.sum(1)}[scheme]
    return {"rate": np.log2(1 + 10 ** (snr_db / 10) * combined)}


def fading(rng: Generator, antennas: int, eve_gain_db: float = 0.0) -> np.ndarray:
    """Three CN(0, I) channels as rows, of which the second is Eve's. A further antenna leaves the others alone."""
    parts = rng.normal(scale=np.sqrt(0.5), size=(antennas, 3, 2))
    return ((parts[..., 0] + 1j * parts[..., 1]) * [1, 10 ** (eve_gain_db / 20), 1]).T


def beam(scheme: str, h: np.ndarray, g: np.ndarray, power: float) -> np.ndarray:
    if scheme == "matched":
        return unit(h)
    if scheme == "zero-forcing":
        return unit(h - g * np.vdot(g, h) / np.vdot(g, g))
    at_bob, at_eve = quadratic_forms(h, g, power)
    values, vectors = np.linalg.eig(np.linalg.solve(at_eve, at_bob))
    return unit(vectors[:, values.real.argmax()])


def quadratic_forms(h: np.ndarray, g: np.ndarray, power: float) -> list[np.ndarray]:
    """A and B, for which the secrecy rate is log2(wᴴA w / wᴴB w)."""
    return [np.eye(len(v)) + power / NOISE_W * np.outer(v, v.conj()) for v in (h, g)]


def secrecy_rate(w: np.ndarray, h: np.ndarray, g: np.ndarray, power: float) -> float:
    bob, eve = (np.log2(1 + power * gain(w, v) / NOISE_W) for v in (h, g))
    return max(bob - eve, 0.0)


def gain(w: np.ndarray, channel: np.ndarray) -> float:
    return abs(np.vdot(channel, w)) ** 2


def unit(vector: Any) -> np.ndarray:
    return vector / np.linalg.norm(vector)


def watts(dbm: float) -> float:
    return 10 ** (dbm / 10 - 3)
