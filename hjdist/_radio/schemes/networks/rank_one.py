"""From a relaxed A, which stands for x xᴴ, to a beam x with x xᴴ ⪯ A, so that no Eve hears more of it."""

from collections.abc import Iterator

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.arrays import quotient
from hjdist._radio.schemes.spans import Sent


def rank_one_designs(relaxed: Array, noise: Array, jamming: Array, ratio: Array, worst: Array) -> Iterator[Sent]:
    """Designs from A, S and the Qk that give Bob the s `ratio`, where `worst` (draws, n) is his worst channel.

    The first gives that channel all that A does. Where the relay has power to spare, A may hold more that S cancels at
    Bob, and the second takes that out of both. The last is A's main part.
    """
    yield Sent(_part_along(relaxed, worst), noise, jamming)
    if not noise.size:  # one antenna, so A is a number
        return
    yield _without_common_part(relaxed, noise, jamming, ratio)
    yield Sent(_part_along(relaxed, np.linalg.eigh(relaxed)[1][..., -1]), noise, jamming)


def _part_along(relaxed: Array, channel: Array) -> Array:
    """A v/√(vᴴA v), through A's square root so that rounding cannot make it more than A."""
    values, vectors = np.linalg.eigh(relaxed)
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    heard = np.einsum("dij,di->dj", root.conj(), channel)
    return np.einsum("dij,dj->di", root, heard * quotient(1, np.linalg.norm(heard, axis=-1, keepdims=True)))


def _without_common_part(relaxed: Array, noise: Array, jamming: Array, ratio: Array) -> Sent:
    """Bob's ball sees only M = A/d − S. If M has one positive eigenvalue, M = x xᴴ/d − S′ for some x xᴴ ⪯ A and S′ ⪰ 0.

    Then Bob fares the same. Each Eve loses the rest of A, and 1/d of it as noise, which lowers her s since c ≤ d.
    """
    signal = relaxed * quotient(1, ratio)[:, None, None]
    values, vectors = np.linalg.eigh(signal + noise)
    roots = np.sqrt(np.maximum(values, 1e-14 * values[:, -1:]))[:, None]
    whitener = vectors * quotient(1, roots)
    shares, axes = np.linalg.eigh(whitener.conj().swapaxes(-1, -2) @ (signal - noise) @ whitener)
    parts = (vectors * roots @ axes * np.sqrt(abs(shares))[:, None]).swapaxes(-1, -2)
    against = parts[:, :-1] * (shares[:, :-1, None] < 0)
    return Sent(parts[:, -1] * np.sqrt(ratio)[:, None], against.swapaxes(-1, -2) @ against.conj(), jamming)
