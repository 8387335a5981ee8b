"""The model of a whole paper: a reflecting surface helps an access point to reach one user. paper.yaml has its figures.

The user hears (vᴴ C) w. Here w is the access point's unit beam, and C has a row for each element's path and a last one
for the direct path. The entries of v have modulus 1, and its last is 1. The best beam gives the gain ‖vᴴC‖².
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import integrate, special, stats

import hjdist

NOISE_DBM = -80.0
DIRECT_GAIN = 1e-10  # of the direct path
ELEMENT_GAIN = 4e-12  # of the path by one element
Generator = np.random.Generator


class System(NamedTuple):
    paths: np.ndarray  # C, with shape (elements + 1, antennas)
    snr: float  # the transmit power over the noise
    target_rate: float  # in bit/s/Hz; a lower rate is an outage


def draw(
    rng: Generator, *, elements: int = 16, antennas: int = 4, power_dbm: float = 20.0, target_rate: float = 1.0
) -> System:
    """Draw what all schemes share. Every link has Rayleigh fading."""
    direct = np.sqrt(DIRECT_GAIN) * fading(rng, 1, antennas)
    reflected = np.sqrt(ELEMENT_GAIN) * fading(rng, elements, 1) * fading(rng, elements, antennas)
    return System(np.vstack([reflected, direct]), snr_of(power_dbm), target_rate)


def proposed(system: System, rng: Generator, *, steps: int = 8) -> dict[str, Any]:
    """Alternate between the best beam for the phases and the best phases for the beam."""
    phases = np.ones(len(system.paths), complex)
    history = [rate_of(system, phases)]
    for _ in range(steps):
        phases = unit_modulus(system.paths @ beam_for(system, phases))
        history.append(rate_of(system, phases))
    return result(system, phases) | {"history": history}


def quantised(system: System, rng: Generator, *, bits: int = 1, steps: int = 8) -> dict[str, Any]:
    """The same, with each phase rounded to one of 2^bits values."""
    width = 2 * np.pi / 2**bits
    phases = np.ones(len(system.paths), complex)
    history = [rate_of(system, phases)]
    for _ in range(steps):
        aligned = unit_modulus(system.paths @ beam_for(system, phases))
        phases = np.exp(1j * width * np.round(np.angle(aligned) / width))
        history.append(rate_of(system, phases))
    return result(system, phases) | {"history": history}


def relaxation(system: System, rng: Generator, *, candidates: int = 100) -> dict[str, Any]:
    """Solve the semidefinite relaxation, and keep the best of some Gaussian samples around its solution."""
    form = system.paths @ system.paths.conj().T
    V = cp.Variable(form.shape, hermitian=True)
    hjdist.solve_sdp(cp.Problem(cp.Maximize(cp.real(cp.trace(form @ V))), [V >> 0, cp.diag(V) == 1]))
    values, vectors = np.linalg.eigh(np.asarray(V.value))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.conj().T
    samples = [unit_modulus(root @ sample) for sample in fading(rng, candidates, len(form))]
    return result(system, max(samples, key=lambda phases: rate_of(system, phases)))


def random_phases(system: System, rng: Generator) -> dict[str, Any]:
    return result(system, unit_modulus(fading(rng, len(system.paths))))


def no_surface(system: System, rng: Generator) -> dict[str, Any]:
    return result(system._replace(paths=system.paths[-1:]), np.ones(1, complex))


def outage_without_surface(antennas: int, power_dbm: float, target_rate: float) -> float:
    """The gain is a sum of exponentials, one for each antenna."""
    return float(special.gammainc(antennas, (2**target_rate - 1) / (snr_of(power_dbm) * DIRECT_GAIN)))


def outage_with_random_phases(elements: int, antennas: int, power_dbm: float, target_rate: float) -> float:
    """Given the summed power s of the surface's links to the user, the channel is again Rayleigh."""
    needed = (2**target_rate - 1) / snr_of(power_dbm)
    law = stats.gamma(elements)

    def weighted(s: float) -> float:
        return float(special.gammainc(antennas, needed / (DIRECT_GAIN + ELEMENT_GAIN * s)) * law.pdf(s))

    return float(integrate.quad(weighted, *law.interval(1 - 1e-12))[0])


def result(system: System, phases: np.ndarray) -> dict[str, Any]:
    rate = rate_of(system, phases)
    design = {"w": beam_for(system, phases), "phases": phases[:-1]}
    return {"rate": rate, "outage": rate < system.target_rate, "design": design}


def rate_of(system: System, phases: np.ndarray) -> float:
    return float(np.log2(1 + system.snr * np.linalg.norm(phases.conj() @ system.paths) ** 2))


def beam_for(system: System, phases: np.ndarray) -> np.ndarray:
    channel = phases.conj() @ system.paths
    return channel.conj() / np.linalg.norm(channel)


def unit_modulus(vector: np.ndarray) -> np.ndarray:
    """The phases of the entries, relative to the last."""
    return np.exp(1j * np.angle(vector / vector[-1]))


def snr_of(power_dbm: float) -> float:
    return 10 ** ((power_dbm - NOISE_DBM) / 10)


def fading(rng: Generator, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
