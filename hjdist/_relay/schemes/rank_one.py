"""Rank-one recovery: cut a relaxed A, which stands for x xᴴ, to a beam x with x xᴴ ⪯ A. No Eve hears more of it.

Matrices are (..., n, n), real or complex, and beams and channels (..., n).
"""

from collections.abc import Iterator

import numpy as np

from hjdist._relay.schemes.span_reduction import ReducedDesign
from hjdist._relay.system.arrays import quotient
from hjdist._util.arrays import Array


def main_axis(m11: Array, m12: Array, m22: Array) -> tuple[Array, Array, Array]:
    """Return the larger eigenvalue of a real 2×2 matrix, and the two coordinates of its unit eigenvector."""
    half = (m11 - m22) / 2
    root = np.sqrt(half**2 + m12**2)
    large = np.where(root > 0, abs(half) + root, 1)
    size = np.sqrt(large**2 + m12**2)
    return (m11 + m22) / 2 + root, np.where(half > 0, large, m12) / size, np.where(half > 0, m12, large) / size


def plane_beams(entries: Array) -> Array:
    """Return orthogonal rows y with Σ y yᵀ = M, the longer one last, from a real M's entries (11, 12, 22)."""
    m11, m12, m22 = np.moveaxis(entries, -1, 0)
    larger, first, second = main_axis(m11, m12, m22)
    long, short = np.sqrt(np.maximum([larger, quotient(m11 * m22 - m12**2, larger)], 0))
    return np.stack([-second * short, first * short, first * long, second * long], -1).reshape(*m11.shape, 2, 2)


def factor(matrices: Array) -> Array:
    """Return orthogonal columns V, the longest first, with V Vᴴ the positive semidefinite part of each matrix."""
    if matrices.shape[-1] == 2 and np.isrealobj(matrices):  # a formula is several times as fast as LAPACK
        return plane_beams(matrices[..., [0, 1, 1], [0, 0, 1]]).swapaxes(-1, -2)[..., ::-1]
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :])[..., ::-1]


def part_along(matrices: Array, channels: Array) -> Array:
    """Return A v/√(vᴴA v), which delivers as much along v as A does. Rounding cannot make it more than A."""
    root = factor(matrices)
    heard = np.einsum("...ij,...i->...j", root.conj(), channels)
    return np.einsum("...ij,...j->...i", root, heard * quotient(1, np.linalg.norm(heard, axis=-1, keepdims=True)))


def main_part(matrices: Array, channels: Array) -> Array:
    """Return A's principal part, which is the better cut where the worst channel lies close to a null of A."""
    return factor(matrices)[..., 0]


def rank_one_designs(
    relaxed: Array, noise: Array, jamming: Array, ratio: Array, worst: Array
) -> Iterator[ReducedDesign]:
    """Yield designs from A, S and the Qk that give Bob the s `ratio`, where `worst` (draws, n) is his worst channel.

    The first gives that channel all that A does. Where the relay has power to spare, A may hold more that S cancels at
    Bob, and the second takes that out of both. The last is A's main part.
    """
    yield ReducedDesign(part_along(relaxed, worst), noise, jamming)
    if not noise.size:  # one antenna, so A is a number
        return
    yield _without_common_part(relaxed, noise, jamming, ratio)
    yield ReducedDesign(main_part(relaxed, worst), noise, jamming)


def _without_common_part(relaxed: Array, noise: Array, jamming: Array, ratio: Array) -> ReducedDesign:
    """Take out of A and S the part that cancels at Bob.

    His ball sees only M = A/d − S. If M has one positive eigenvalue, M = x xᴴ/d − S′ for some x xᴴ ⪯ A and S′ ⪰ 0.

    Then Bob fares the same. Each Eve loses the rest of A, and 1/d of it as noise, which lowers her s since c ≤ d.
    """
    signal = relaxed * quotient(1, ratio)[:, None, None]
    values, vectors = np.linalg.eigh(signal + noise)
    roots = np.sqrt(np.maximum(values, 1e-14 * values[:, -1:]))[:, None]
    whitener = vectors * quotient(1, roots)
    shares, axes = np.linalg.eigh(whitener.conj().swapaxes(-1, -2) @ (signal - noise) @ whitener)
    parts = (vectors * roots @ axes * np.sqrt(abs(shares))[:, None]).swapaxes(-1, -2)
    against = parts[:, :-1] * (shares[:, :-1, None] < 0)
    return ReducedDesign(parts[:, -1] * np.sqrt(ratio)[:, None], against.swapaxes(-1, -2) @ against.conj(), jamming)
