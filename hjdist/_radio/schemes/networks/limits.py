"""A proven limit on the rate of every design in a network, as ceiling.py gives for one Eve.

The solver only suggests how to weigh the Eves' antennas, and the channels in each error ball. Whatever it suggests is
made admissible here, so a poor suggestion gives a loose limit and never a wrong one. Each weight comes as a factor F of
FᴴF, which is positive semidefinite whatever F holds.

With Bob's moments Bk, and the Eves' weighted moments Gk whose weights add up to μ, put ek = λmax(Gk − Bk)₊. If
φ = 1 − μ − Σ_{k≥1} ek ≥ e0, a design that keeps every Eve's s under c gives Bob at most d = λmax((φ I + G0/c)⁻¹ B0).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.arrays import squared_modulus, squared_norm
from hjdist._radio.schemes.ceiling import highest_rate
from hjdist._radio.schemes.networks.spans import Network, Senders

_ROUNDING = 2 * np.finfo(float).eps  # of an eigenvalue, as a share of the traces that went into it
_SCALE_STEPS = 8


class Moments(NamedTuple):
    """Rows v whose Σ v vᴴ is each transmitter's Bk, or its Gk: (draws, T, rows, n)."""

    bob: Array
    eves: Array


class Limit(NamedTuple):
    """d(c) for each draw, along the axes of G0."""

    bob: Array  # the rows of B0, (draws, rows, n)
    gains: Array  # the eigenvalues of G0, (draws, n)
    phi: Array


def exact_limit(network: Network, filters: Array, margin: Array) -> Limit:
    """With perfect CSI, from any rows (draws, M, rows, Ne) that weigh each Eve's antennas."""
    filters = np.nan_to_num(filters, posinf=0, neginf=0)

    def moments(senders: Senders) -> Moments:
        eves = filters.conj()[:, None] @ senders.eves
        return Moments(senders.bob[:, :, None], _rows(eves))

    return _limit(network, moments(network.relay), moments(network.helpers), squared_norm(filters).sum((1, 2)), margin)


def ball_limit(network: Network, prices: Array, relay: Moments, helpers: Moments, margin: Array) -> Limit:
    """Under errors, from any price μm ≥ 0 for each Eve, (draws, M), and any multiples of rows (Δ/r, 1) in each ball.

    Those have the shape (draws, T, rows, n + 1) for Bob, and (draws, T, M, rows, n + 1) for the Eves.
    """
    prices = np.maximum(np.nan_to_num(prices, posinf=0), 0)

    def moments(senders: Senders, weights: Moments) -> Moments:
        eves = in_ball(weights.eves, senders.eves[:, :, :, 0], senders.eve_radius)
        bob = in_ball(weights.bob, senders.bob, senders.bob_radius)
        return Moments(bob, _rows(eves * np.sqrt(prices)[:, None, :, None, None]))

    return _limit(network, moments(network.relay, relay), moments(network.helpers, helpers), prices.sum(-1), margin)


def in_ball(weights: Array, centre: Array, radius: Array) -> Array:
    """Rows whose Σ v vᴴ is the second moment of channels within a ball. Errors that reach too far are shrunk."""
    weights = np.nan_to_num(weights, posinf=0, neginf=0).conj()
    errors, shares = weights[..., :-1].copy(), weights[..., -1].copy()
    shares[squared_norm(shares) == 0] = 1
    total = squared_norm(shares)
    errors *= (radius / np.sqrt(np.maximum(squared_norm(errors).sum(-1), total)))[..., None, None]
    return errors + (shares / np.sqrt(total)[..., None])[..., None] * centre[..., None, :]


def network_ceiling(network: Network, limits: Sequence[Limit]) -> tuple[Array, Array]:
    """The limit in bit/s/Hz, and the cap c that leaves most room. At each cap the lowest of the limits holds."""

    def inverse_ratio(draws: Array, s: Array) -> Array:
        ratios = []
        for bob, gains, phi in limits:
            weights = 1 / (phi[draws, None] + s[..., None] * gains[draws])
            if bob.shape[1] == 1:
                ratios.append((weights * squared_modulus(bob[draws, 0])).sum(-1))
            else:
                roots = np.sqrt(weights)
                ratios.append(np.linalg.eigvalsh(_gram(bob)[draws] * roots[..., None] * roots[..., None, :])[..., -1])
        return 1 / np.maximum(ratios, 1e-100)

    return highest_rate(inverse_ratio, network.rho, network.nu)


def _rows(by_eve: Array) -> Array:
    draws, senders, eves, rows, size = by_eve.shape
    return by_eve.reshape(draws, senders, eves * rows, size)


def _gram(rows: Array) -> Array:
    return rows.swapaxes(-1, -2) @ rows.conj()


def _limit(network: Network, relay: Moments, helpers: Moments, price: Array, margin: Array) -> Limit:
    """Duals with a relative error leave φ short by that much, which matters where it is near 0. So it gets a margin."""
    relay_grams, helper_grams = (Moments(*map(_gram, each)) for each in (relay, helpers))

    def costs(scale: Array, rows: Array) -> tuple[Array, Array]:
        """1 − φ, and 1 − φ + e0, with all the Eves' weights scaled. A relay with no S has no e0."""
        spent = scale * price[rows] + _earnings(helper_grams, scale, rows)
        return spent, spent + _earnings(relay_grams, scale, rows) if network.noise_size else spent

    scale, rows = np.ones(len(price)), np.arange(len(price))
    spent, needed = costs(scale, rows)
    # With strong channels a price that is a shade too high can cost many times 1. Newton's method takes that off.
    for _ in range(_SCALE_STEPS):
        if not len(rows := np.flatnonzero(needed > 1 + 1e-8)):
            break
        slope = np.maximum((needed[rows] - costs(scale[rows] * (1 - 1e-9), rows)[1]) * 1e9, needed[rows])
        scale[rows] *= 1 - (needed[rows] - 1) / slope
        spent[rows], needed[rows] = costs(scale[rows], rows)
    # Each ek is convex in the scale and 0 at 0, so it falls at least as fast.
    shrink = (1 - np.clip(np.nan_to_num(margin, nan=1), 1e-14, 0.5)) / np.maximum(needed, 1)
    gains, axes = np.linalg.eigh(relay_grams.eves[:, 0])
    gains = np.maximum(gains - _ROUNDING * gains.sum(-1, keepdims=True), 0) * (shrink * scale)[:, None]
    return Limit(relay.bob[:, 0] @ axes.conj(), gains, 1 - shrink * spent)


def _earnings(grams: Moments, scale: Array, rows: Array) -> Array:
    """Σ λmax(scale · Gk − Bk)₊ over the transmitters, rounded up."""
    bob, eves = grams.bob[rows], grams.eves[rows] * scale[:, None, None, None]
    rounding = _ROUNDING * np.einsum("dtii->dt", bob + eves).real
    return np.maximum(np.linalg.eigvalsh(eves - bob)[..., -1] + rounding, 0).sum(-1)
