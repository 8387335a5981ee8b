"""A network with perfect CSI, as LMIs that are linear in all their unknowns, the levels y = √d and c among them.

    y ≤ Re b0ᴴx,        b0ᴴS b0 + Σ bkᴴQk bk + τ ≤ 1,        ‖x‖² + tr S ≤ τ,        tr Qk ≤ τ,

    [ τ I + G0ᴴS G0 + Σ GkᴴQk Gk    G0ᴴx ]
    [ xᴴG0                          c    ]  ⪰ 0    for each Eve.

What is sent is x/√τ, S/τ and Qk/τ. The beam is a vector throughout, so there is no rank to reduce.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.ceiling import Weights
from hjdist._relay.schemes.networks.path import follow_paths
from hjdist._relay.schemes.path_following import IpmOptions, PathEnds
from hjdist._relay.schemes.span_reduction import Network, ReducedDesign, Senders
from hjdist._relay.system.arrays import quotient, squared_norm
from hjdist._sdp.lmi import ONE, Block, Pattern, Unknowns, border, congruence, hermitian_from, pattern_of, scalar, trace
from hjdist._util.arrays import Array

_FIRST_TAU = 0.5


class _Layout(NamedTuple):
    """The pattern and the unknowns' indices. The blocks are the Eves', Bob's noise, his signal, and then the rest."""

    pattern: Pattern
    jamming: Array  # the indices of Qk, S, x and τ
    noise: Array
    beam: Array
    tau: int
    unit_frames: Array


class PerfectPaths:
    PRESETS = (
        IpmOptions(
            2e-7, 24, 50.0, 1.0, infeasibility_weight=0.25, step_fraction=0.965, hessian_threshold=0.01, damping=0.005
        ),
        IpmOptions(1e-9, 120, 10.0, 0.1, centring_exponent=1, infeasibility_weight=1.0, step_fraction=0.8),
    )

    def __init__(self, network: Network, options: IpmOptions, caps: Array | None = None) -> None:
        """Follow each draw's path, to its best cap or at the given one. Bob's channel from the relay must not be 0."""
        relay, helpers = network.relay, network.helpers
        self._network = network
        self._layout = layout = _layout(
            relay.size, network.noise_size, helpers.count, helpers.size, *relay.eves.shape[2:4]
        )
        frames = _frames(network, layout)
        starts = _starts(network, layout, options.first_cap, caps)
        self.ends: PathEnds = follow_paths(
            layout.pattern, frames, starts, network.nu, options, logarithmic=False, fixed_cap=caps is not None
        )

    def designs(self) -> Iterator[ReducedDesign]:
        z, layout = self.ends.z, self._layout
        z = z / z[:, layout.tau, None]
        beam = z[:, layout.beam] @ [1, 1j] * np.sqrt(self.ends.z[:, layout.tau, None])
        yield ReducedDesign(beam, hermitian_from(z[:, layout.noise]), hermitian_from(z[:, layout.jamming]))

    def weights(self) -> Weights:
        draws, _, eves, antennas, _ = self._network.relay.eves.shape
        size = eves * (antennas + 1) ** 2
        filters = self.ends.duals[:, :size].reshape(draws, eves, antennas + 1, -1)[..., :-1]
        scale = quotient(1, abs(self.ends.duals[:, size]))
        return Weights(filters * scale[:, None, None, None])


@lru_cache(maxsize=16)
def _layout(size: int, noise_size: int, helpers: int, helper_size: int, eves: int, antennas: int) -> _Layout:
    unknowns = Unknowns()
    jamming = unknowns.take(helpers, helper_size, helper_size)
    noise = unknowns.take(noise_size, noise_size)
    beam = unknowns.take(size, 2)
    (tau, signal, cap) = unknowns.take(3)

    # A receiver's frame is the relay's channels, the helpers', and unit vectors.
    units = size + helpers * helper_size

    def heard(sign: int) -> list:
        jammers = [congruence(matrix, size + k * helper_size, sign) for k, matrix in enumerate(jamming)]
        return [entry for entries in (congruence(noise, 0, sign), *jammers) for entry in entries]

    corner = units + antennas
    at_eve = heard(1) + scalar(tau, range(units, corner)) + border(beam, 0, corner) + scalar(cap, [corner])
    blocks = [Block(antennas + 1, corner + 1, at_eve)] * eves
    blocks.append(Block(1, units + 1, heard(-1) + scalar(tau, [units], -1) + scalar(ONE, [units])))
    blocks.append(Block(1, size + 1, border(beam, 0, size, 0.5) + scalar(signal, [size], -1)))
    # The budget is [I, x; xᴴ, τ − tr S] ⪰ 0.
    budget = scalar(ONE, range(size)) + border(beam, 0, size) + scalar(tau, [size]) + trace(noise, size, -1)
    plain = [Block(size + 1, size + 1, budget)]
    plain += [Block(1, 1, scalar(tau, [0]) + trace(matrix, 0, -1)) for matrix in jamming]
    plain += [Block(len(each), len(each), congruence(each, 0)) for each in (*jamming, noise) if len(each)]
    unit_frames = np.concatenate([np.eye(block.order).ravel() for block in plain])
    return _Layout(pattern_of(blocks + plain, unknowns.count), jamming, noise, beam, tau, unit_frames)


def _frames(network: Network, layout: _Layout) -> Array:
    relay, helpers = network.relay, network.helpers
    draws, _, eves, antennas, size = relay.eves.shape
    units = size + helpers.count * helpers.size
    at_eves = np.zeros((draws, eves, units + antennas + 1, antennas + 1), complex)
    at_eves[:, :, :size, :-1] = relay.eves[:, 0].swapaxes(-1, -2).conj()
    at_eves[:, :, size:units, :-1] = helpers.eves.transpose(0, 2, 1, 4, 3).reshape(draws, eves, -1, antennas).conj()
    at_eves[:, :, units:] = np.eye(antennas + 1)
    bob = relay.bob[:, 0].conj()
    jammed = helpers.bob.reshape(draws, -1).conj()
    one = np.ones((draws, 1))
    return np.hstack([at_eves.reshape(draws, -1), bob, jammed, one, bob, one, one * layout.unit_frames])


def _starts(network: Network, layout: _Layout, first_cap: float, caps: Array | None) -> Array:
    """Return even noise that spares Bob, and a beam that leans away from the Eves, with room in every block."""
    relay, helpers = network.relay, network.helpers
    z = np.zeros((len(network), len(layout.pattern.envelope)))
    z[:, layout.tau] = _FIRST_TAU
    noise = _even_noise(relay, 0.3 * _FIRST_TAU, 0.15)[:, 0, : network.noise_size]
    z[:, layout.noise.diagonal()] = noise
    z[:, layout.jamming.diagonal(0, 1, 2)] = _even_noise(helpers, 0.6 * _FIRST_TAU, 0.15 / max(helpers.count, 1))

    eves, bob = relay.eves[:, 0], relay.bob[:, 0]
    heard = (eves[..., : network.noise_size].conj() * noise[:, None, None]) @ eves[..., : network.noise_size].swapaxes(
        -1, -2
    )
    leaks = eves.swapaxes(-1, -2) @ np.linalg.solve(heard + _FIRST_TAU * np.eye(eves.shape[2]), eves.conj())
    aim = np.full(len(z), first_cap) if caps is None else caps
    weight = leaks.sum(1) / aim[:, None, None]
    weight += (1 + 1e-12 * np.einsum("dii->d", weight).real)[:, None, None] * np.eye(relay.size)
    beam = np.linalg.solve(weight, bob[..., None])[..., 0]
    beam *= np.sqrt(0.3 * _FIRST_TAU / squared_norm(beam))[:, None]
    leak = np.einsum("di,dmij,dj->dm", beam.conj(), leaks, beam).real.max(-1)
    leak += 1e-12 * np.einsum("dmii->d", leaks).real
    cap = np.clip(4 * leak, 1e-9 * aim, aim) if caps is None else caps
    beam *= np.sqrt(cap / np.maximum(cap, 4 * leak))[:, None]
    z[:, layout.beam] = beam[..., None].view(float)
    z[:, -2] = 0.5 * np.vecdot(bob, beam).real
    z[:, -1] = cap
    return z


def _even_noise(senders: Senders, power: float, at_bob: float) -> Array:
    """Return the diagonals (draws, T, n) of covariances that spend at most `power`, and put at most `at_bob` on Bob."""
    diagonal = np.full(senders.bob.shape, power / senders.size)
    diagonal[..., 0] /= np.maximum(diagonal[..., 0] * squared_norm(senders.bob) / at_bob, 1)
    return diagonal
