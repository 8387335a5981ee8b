"""A proven limit on the rate of every design. docs/method.md has the proof.

The solvers only suggest a price μ and how to weigh the channels in each error ball. Whatever they suggest is first made
admissible here, so a poor suggestion gives a loose limit and never a wrong one. No code is shared with them.

With the second moments Bk and Gk/μ of channels within the balls, ek = λmax(Gk − Bk)₊ and φ = 1 − μ − Σ_{k≥1} ek ≥ e0,
a design that keeps Eve's s under c gives Bob at most d = λmax((φ I + G0/c)⁻¹ B0).
"""

from collections.abc import Callable

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.schemes.planes import Planes, Reduction

Symmetric = tuple[Array, Array, Array]  # the entries 11, 12 and 22

_LN4 = np.log(4) * (1 - 1e-12)  # a shade low, so that each limit is rounded up
_ROUNDING = 1e-14  # kept back from φ, which is a difference of numbers up to 1
_FIRST_NODES = np.geomspace(1e-24, 1e24, 17)  # of 1/c
_ROUNDS = 14  # each splits a piece in four, so the last ones are 3e-8 wide in ln c
_PRICE_STEPS = 6  # whatever they leave, `_affordable` takes off
_TINY = 1e-100


def allowed_gap(rate: Array, perfect_csi: bool) -> Array:
    """How far under its ceiling a rate may lie and count as certified, in bit/s/Hz."""
    return np.minimum(1e-6 if perfect_csi else 1e-5, 1e-3 * np.maximum(rate, 1e-6))


def is_open(rate: Array, ceiling: Array, perfect_csi: bool) -> Array:
    return ~(ceiling - rate <= allowed_gap(rate, perfect_csi))


def open_gap(rate: Array, ceiling: Array, perfect_csi: bool) -> Array:
    """0 where the rate is certified, and elsewhere how far under its ceiling it lies."""
    return np.where(is_open(rate, ceiling, perfect_csi), ceiling - rate, 0.0)


def perfect_ceiling(reduction: Reduction, price: Array) -> Array:
    """The limit in bit/s/Hz with exact channels, from any price μ > 0 for each draw."""
    relay = reduction.relay
    own, helpers = (_earning(price[:, None] * _squares(planes), planes.bob**2) for planes in (relay, reduction.helpers))
    price, phi = _affordable(price, *_costs(price, own, helpers, reduction.antennas), 0.0)
    bob, along, across = relay.bob[:, 0] ** 2 / phi, relay.eve_along[:, 0] ** 2, relay.eve_across[:, 0] ** 2 + _TINY
    # Now d = α + β c/(c + θ), and the rate rises up to the one positive root of a quadratic in c, if there is one.
    eve, nu = along + across, reduction.nu
    alpha, beta, theta = bob * across / eve, bob * along / eve, price * eve / phi
    at_zero = (1 + alpha) * (1 + nu * alpha)
    square = (1 + bob) * (1 + nu * bob) - nu * beta * theta
    half_linear, constant = at_zero + nu * alpha * beta, np.maximum(beta - theta * at_zero, 0)
    share = constant / (half_linear + np.sqrt(half_linear**2 + square * constant / theta))
    ratio = alpha + beta * share / (share + theta)
    return np.log1p(reduction.rho * np.maximum(ratio - share, 0) / ((1 + nu * ratio) * (1 + share))) / _LN4


def robust_limit(reduction: Reduction, bob_weights: Array, eve_weights: Array, margin: Array | float) -> Array:
    """A limit on Bob's worst s at every cap, for `robust_ceiling`, from any weights (draws, 1 + K, 6), relay first.

    A ball's weights are the lower triangle of a multiple of E[(Δ/r, 1)(Δ/r, 1)ᵀ], in the frame whose first axis is the
    ball's centre. That is what its dual block holds. μ is the relay's multiple for Eve over that for Bob.
    Duals with a relative error leave φ short by that much, which matters where it is near 0. So it gets this `margin`.
    The result (6, draws) holds B0 along the axes of G0, the eigenvalues of G0, and φ.
    """
    bob, along, across, bob_radius, eve_radius = (
        np.concatenate([getattr(reduction.relay, name), getattr(reduction.helpers, name)], axis=1)
        for name in ("bob", "eve_along", "eve_across", "bob_radius", "eve_radius")
    )
    with np.errstate(all="ignore"):
        price = np.clip(np.nan_to_num(eve_weights[:, 0, 5] / bob_weights[:, 0, 5]), 0, 1)
    eve, angle = np.hypot(along, across), np.arctan2(across, along)
    at_bob, at_eve = _moment(bob_weights, bob, bob_radius), _moment(eve_weights, eve, eve_radius)
    # Eve's ball at a helper may hold the zero channel, and then that is the one to take.
    counts = (eve > eve_radius) | (np.arange(eve.shape[1]) == 0)
    jamming = counts * np.array(_turned(at_eve, angle))

    def costs(price: Array) -> tuple[Array, Array]:
        earnings = _earning(price[:, None] * jamming, *at_bob)
        return _costs(price, earnings[:, :1], earnings[:, 1:], reduction.antennas)

    # With strong channels a price that is a shade too high can cost many times 1. Newton's method takes that off.
    spent, needed = costs(price)
    for _ in range(_PRICE_STEPS):
        if not (over := needed > 1 + 1e-8).any():
            break
        slope = np.maximum((needed - costs(price * (1 - 1e-9))[1]) * 1e9, needed)
        price = price * (1 - over * (needed - 1) / np.maximum(slope, 1))
        spent, needed = costs(price)
    price, phi = _affordable(price, spent, needed, margin)

    # From here on, work along the axes of G0.
    g11, g12, g22 = price * at_eve[0][:, 0], price * at_eve[1][:, 0], price * at_eve[2][:, 0]
    larger = _top_eigenvalue(g11, g12, g22)
    smaller = np.maximum(g11 * g22 - g12**2, 0) / (larger + _TINY)
    axis = angle[:, 0] + np.arctan2(2 * g12, g11 - g22) / 2
    signal = _turned((at_bob[0][:, 0], at_bob[1][:, 0], at_bob[2][:, 0]), -axis)
    return np.array([*signal, larger, smaller, phi])


def robust_ceiling(reduction: Reduction, limits: Array) -> tuple[Array, Array]:
    """The limit in bit/s/Hz on the worst case, and the cap c that leaves most room, from limits (any, 6, draws).

    At each cap the lowest of them holds.
    """
    return highest_rate(lambda draws, s: _inverse_ratio(limits[..., draws], s), reduction.rho, reduction.nu)


def highest_rate(inverse_ratio: Callable[[Array, Array], Array], rho: Array, nu: Array) -> tuple[Array, Array]:
    """The same from `inverse_ratio(draws, s)`, which gives y = 1/d of each limit at the nodes s = 1/c of these draws.

    This is a branch and bound over s: y is concave in s, so it lies above each chord, along which the best rate has a
    closed form.
    """
    draws = np.arange(len(rho))
    nodes = np.broadcast_to(_FIRST_NODES[:, None], (len(_FIRST_NODES), len(draws)))
    # Beyond the last node y does not fall and c ≥ 0, and before the first y ≥ 0.
    upper = np.maximum(rho / (inverse_ratio(draws, nodes[-1:]).max((0, 1)) + nu), rho * nodes[0] / nu)
    reached, place = np.zeros(len(draws)), nodes[-1].copy()
    for rounds_left in range(_ROUNDS, -1, -1):
        y = inverse_ratio(draws, nodes)
        gains = _gain(nodes, y.max(0), rho[draws], nu[draws])
        np.maximum.at(reached, draws, gains.max(0))
        node, column = np.nonzero(gains == reached[draws])
        place[draws[column]] = nodes[node, column]
        hope = _best_on_chords(nodes, y, rho[draws], nu[draws]).min(0)
        # Split what could still add 1e-7 nats, or 1e-5 of a small rate.
        enough = reached + np.clip(1e-5 * reached, 1e-11, 1e-7 * (1 + reached))
        split = (hope > enough[draws]) & (rounds_left > 0)
        np.maximum.at(upper, draws, np.where(split, 0, hope).max(0))
        piece, column = np.nonzero(split)
        if not len(piece):
            break
        left, right = nodes[piece, column], nodes[piece + 1, column]
        middle = np.sqrt(left * right)
        nodes, draws = np.array([left, np.sqrt(left * middle), middle, np.sqrt(middle * right), right]), draws[column]
    return np.log1p(upper) / _LN4, 1 / place


def ceiling_without_eve(reduction: Reduction) -> Array:
    """The limit that needs no duals: all the relay's power on the shortest channel in Bob's ball."""
    alone = np.maximum(reduction.relay.bob - reduction.relay.bob_radius, 0)[:, 0] ** 2
    return np.log1p(reduction.rho * alone / (1 + reduction.nu * alone)) / _LN4


def _squares(planes: Planes) -> Array:
    return np.array([planes.eve_along**2, planes.eve_along * planes.eve_across, planes.eve_across**2])


def _moment(weights: Array, length: Array, radius: Array) -> Symmetric:
    """E[v vᵀ] for v = (length, 0) + radius·δ, with the mean and covariance of δ mended so that E‖δ‖² ≤ 1."""
    with np.errstate(all="ignore"):
        moments = np.moveaxis(weights[..., :5] / weights[..., 5:], -1, 0)
    m11, m12, m22, m1, m2 = np.clip(np.nan_to_num(moments), -2, 2)
    c11, c22 = np.maximum(m11 - m1**2, 0), np.maximum(m22 - m2**2, 0)
    c12 = np.clip(m12 - m1 * m2, -np.sqrt(c11 * c22), np.sqrt(c11 * c22))
    radius = radius / np.sqrt(np.maximum(m1**2 + m2**2 + c11 + c22, 1))
    first, second = length + radius * m1, radius * m2
    return first**2 + radius**2 * c11, first * second + radius**2 * c12, second**2 + radius**2 * c22


def _turned(matrix: Symmetric, angle: Array) -> Symmetric:
    """R M Rᵀ for the rotation R by this angle."""
    (m11, m12, m22), cosine, sine = matrix, np.cos(angle), np.sin(angle)
    cc, cs, ss = cosine**2, cosine * sine, sine**2
    return cc * m11 - 2 * cs * m12 + ss * m22, cs * (m11 - m22) + (cc - ss) * m12, ss * m11 + 2 * cs * m12 + cc * m22


def _top_eigenvalue(m11: Array, m12: Array, m22: Array) -> Array:
    half, square = abs(m11 - m22) / 2, m12**2
    return np.maximum(m11, m22) + square / (half + np.sqrt(half**2 + square) + _TINY)


def _earning(eve: Array, b11: Array, b12: Array | float = 0.0, b22: Array | float = 0.0) -> Array:
    """λmax(G − B)₊."""
    return np.maximum(_top_eigenvalue(eve[0] - b11, eve[1] - b12, eve[2] - b22), 0)


def _costs(price: Array, relay: Array, helpers: Array, antennas: int) -> tuple[Array, Array]:
    """1 − φ, and 1 − φ + e0, which must not exceed 1. One antenna has no S, and so no e0."""
    spent = price + sum(helpers.T)
    return spent, spent + relay[:, 0] if antennas > 1 else spent


def _affordable(price: Array, spent: Array, needed: Array, margin: Array | float) -> tuple[Array, Array]:
    """μ and φ, with μ scaled down until φ ≥ e0 + margin. Each ek is convex and 0 at 0, so it falls at least as fast."""
    scale = (1 - np.clip(margin, _ROUNDING, 0.5)) / np.maximum(needed, 1)
    return scale * price, 1 - scale * spent


def _inverse_ratio(limits: Array, s: Array) -> Array:
    """y for each limit, node and draw."""
    b11, b12, b22, larger, smaller, phi = limits.swapaxes(0, 1)[:, :, None]
    first, second = 1 / (phi + s * larger), 1 / (phi + s * smaller)
    return 1 / np.maximum(_top_eigenvalue(b11 * first, b12 * np.sqrt(first * second), b22 * second), _TINY)


def _gain(s: Array, y: Array, rho: Array, nu: Array) -> Array:
    """4^rate − 1."""
    return rho * (s - y) / ((y + nu) * (s + 1))


def _best_on_chords(s: Array, y: Array, rho: Array, nu: Array) -> Array:
    """Along y = p + q s, the gain rises up to the positive root of a quadratic in s if q < 1, and else for ever."""
    q = np.maximum((y[:, 1:] - y[:, :-1]) / (s[1:] - s[:-1]), 0)
    p = np.maximum(y[:, :-1] - q * s[:-1], 0)
    square = np.maximum(q * (1 - q), _TINY)
    peak = (p * q + np.sqrt((p * q) ** 2 + square * (p * (p + 1 + nu) + nu * np.maximum(1 - q, 0)))) / square
    best = np.clip(np.where(q < 1, peak, np.inf), s[:-1], s[1:])
    return _gain(best, y[:, :-1] + q * (best - s[:-1]), rho, nu)
