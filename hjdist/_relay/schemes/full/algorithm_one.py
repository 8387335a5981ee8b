"""These are Algorithm I's three ways from an optimal X to a vector w with the same value."""

from collections.abc import Iterator

import numpy as np

from hjdist._relay.schemes.full.draw import Optimum, ScaledDraw, outer
from hjdist._relay.schemes.full.relays import PerfectRelay
from hjdist._relay.schemes.rank_one import factor, part_along
from hjdist._relay.system.design import Design
from hjdist._util.arrays import Array

_NEGLIGIBLE = 1e-8  # relative to the whole, what a solver leaves where there should be nothing
_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def algorithm_one_designs(draw: ScaledDraw, relay: PerfectRelay, optimum: Optimum, gamma_e: float) -> Iterator[Design]:
    """Yield the design from each way that applies, in the paper's order. The last always applies."""
    forms, tau = relay.forms, optimum.tau
    block = np.ix_(forms.blocks[0], forms.blocks[0])
    matrix, signal, noise = optimum.relay[block], forms.bob_signal[block], forms.bob_noise[block]
    other_power = max(np.diag(optimum.relay)[len(matrix) :].real.sum(), 0)
    # At a cap of 0, X has no part that Eve hears, and so no margin to keep.
    margin = forms.eve_noise[block] - forms.eve_signal[block] / gamma_e if draw.binds(gamma_e) else 0 * noise

    def design(vector: Array, tau: float) -> Design:
        beams = relay.beams(vector, other_power) / np.sqrt(tau)
        return draw.design(beams, [covariance / tau for covariance in optimum.jamming])

    if (vector := sole_eigenvector(matrix)) is not None:
        yield design(vector, tau)
    elif (rebuilt := reconstruct(matrix, signal, noise, margin, tau)) is not None:
        yield design(*rebuilt)
    yield design(reduce_rank(matrix, signal, noise, margin), tau)


def sole_eigenvector(matrix: Array) -> Array | None:
    """Return w with w wᴴ = X, where X has rank one."""
    columns = factor(matrix)
    powers = np.linalg.norm(columns, axis=0) ** 2
    return columns[:, 0] if powers[1:].sum() <= _NEGLIGIBLE * powers[0] else None


def reconstruct(matrix: Array, signal: Array, noise: Array, margin: Array, tau: float) -> tuple[Array, float] | None:
    """Return √b ξ and τ + Δτ, where some Δτ has [tr(margin · R)]₊ ≤ Δτ ≤ tr(noise · R) for R = X − b ξ ξᴴ.

    √b ξ = X f / √(fᴴ X f), with f fᴴ = `signal`, carries all of Bob's signal. So R lies in the null spaces of both
    A* and F1, hence in that of C*, which is found without a threshold on C*'s eigenvalues.
    """
    vector = part_along(matrix, factor(signal)[:, 0])
    if not vector.any():
        return None
    rest = matrix - outer(vector)
    least = max(np.vdot(margin, rest).real, 0)
    most = np.vdot(noise, rest).real
    return (vector, tau + least) if least <= most + _NEGLIGIBLE * tau else None


def reduce_rank(matrix: Array, signal: Array, noise: Array, margin: Array) -> Array:
    """Return w with X's trace, tr(noise · X) and tr(margin · X), and no less signal, by Huang and Palomar's rank
    reduction.

    Each step merges two orthogonal columns. On their span X is (I + r·σ) tr X/2 with ‖r‖ ≤ 1, σ being the Pauli
    matrices. Two equations leave r a line to move on, and where that meets the unit sphere the rank is one.
    """
    vector, *others = factor(matrix).T
    for other in others:
        pair = np.column_stack([vector, other])
        lengths = np.linalg.norm(pair, axis=0)
        if lengths[1] == 0:
            break
        plane = pair / lengths
        power = lengths @ lengths
        gain, *kept = (np.einsum("pij,ji->p", _PAULI, plane.conj().T @ m @ plane).real for m in (signal, noise, margin))
        line = np.linalg.svd([row / (np.linalg.norm(row) or 1) for row in kept])[2][-1]
        if gain @ line < 0:
            line = -line
        start = np.array([0, 0, (lengths[0] ** 2 - lengths[1] ** 2) / power])
        step = np.hypot(start @ line, 2 * lengths.prod() / power) - start @ line
        vector = np.sqrt(power) * plane @ np.linalg.eigh(np.tensordot(start + step * line, _PAULI, 1))[1][:, -1]
    return vector
