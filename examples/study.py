"""A whole study: your own fading, a CVXPY scheme with a parameter and a metric, and a random baseline."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

import hjdist


def fading(
    scenario: hjdist.Scenario, rngs: Sequence[np.random.Generator], *, correlation: float = 0.0
) -> hjdist.Channels:
    """Rayleigh fading at 5 m, in which each of Eve's channels has this correlation with Bob's."""
    shape = (3, 1 + scenario.helpers, scenario.antennas)
    parts = np.array([rng.normal(size=(2, *shape)) for rng in rngs]) * np.sqrt(1e-3 / 5**2 / 2)
    alice, bob, other = np.moveaxis(parts[:, 0] + 1j * parts[:, 1], 1, 0)
    eve = correlation * bob + np.sqrt(1 - correlation**2) * other
    return hjdist.Channels(
        alice_relay=alice[:, 0],
        relay_bob=bob[:, 0],
        relay_eve=eve[:, 0],
        alice_helper=alice[:, 1:],
        helper_bob=bob[:, 1:],
        helper_eve=eve[:, 1:],
    )


def limited(channels: hjdist.Channels, scenario: hjdist.Scenario, *, leak: float = 0.1) -> tuple[Any, ...]:
    """The relay's best beam for Bob that gives Eve at most `leak` of the amplitude that it could give her."""
    pairs = zip(unit(channels.relay_bob), unit(channels.relay_eve), strict=True)
    beam = np.array([best_beam(bob, eve, leak) for bob, eve in pairs])
    W, Q = forward(channels, scenario, beam), silence(channels)
    return W, Q, {"bob_gain": abs((unit(channels.relay_bob) * beam).sum(-1)) ** 2}


def random_beam(
    channels: hjdist.Channels, scenario: hjdist.Scenario, *, rngs: Sequence[np.random.Generator]
) -> tuple[Any, ...]:
    """A baseline: the relay beams in a random direction."""
    parts = np.array([rng.normal(size=(2, scenario.antennas)) for rng in rngs])
    return forward(channels, scenario, unit(parts[:, 0] + 1j * parts[:, 1])), silence(channels)


def best_beam(bob: np.ndarray, eve: np.ndarray, leak: float) -> np.ndarray:
    beam = cp.Variable(len(bob), complex=True)
    problem = cp.Problem(cp.Maximize(cp.real(bob @ beam)), [cp.norm(beam) <= 1, cp.abs(eve @ beam) <= leak])
    hjdist.solve_sdp(problem)
    return np.asarray(beam.value)


def forward(channels: hjdist.Channels, scenario: hjdist.Scenario, beam: np.ndarray) -> np.ndarray:
    """The W that sends Alice's signal along `beam`, whose norm of 1 is full power."""
    received = scenario.ps_watts * np.linalg.norm(channels.alice_relay, axis=-1) ** 2 + scenario.noise_watts("relay")
    return np.einsum("d,di,dj->dij", np.sqrt(scenario.pr_watts / received), beam, unit(channels.alice_relay).conj())


def silence(channels: hjdist.Channels) -> np.ndarray:
    return np.zeros((len(channels), channels.helpers, channels.antennas, channels.antennas))


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
