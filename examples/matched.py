"""An example scheme: the relay beams straight at Bob, and each helper beams its noise straight at Eve."""

import numpy as np

import hjdist


def matched(channels: hjdist.Channels, scenario: hjdist.Scenario) -> tuple[np.ndarray, np.ndarray]:
    """W (draws, N, N) and Q (draws, K, N, N), at full power. Second-hop channels act by plain transpose."""
    received = scenario.ps_watts * np.linalg.norm(channels.alice_relay, axis=-1) ** 2 + scenario.noise_watts("relay")
    gain = np.sqrt(scenario.pr_watts / received)
    W = np.einsum("d,di,dj->dij", gain, unit(channels.relay_bob).conj(), unit(channels.alice_relay).conj())

    at_eve = unit(channels.helper_eve).conj()
    Q = np.einsum("dk,dki,dkj->dkij", hjdist.harvested_power(channels, scenario), at_eve, at_eve.conj())
    return W, Q


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
