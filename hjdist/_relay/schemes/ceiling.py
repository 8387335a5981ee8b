"""Prove the ceiling on every design's rate by weak duality, and export that proof as a certificate.

`optimal` and `robust-exact` have a ceiling. docs/method.md has the argument, and the certificate's format.

The solvers only suggest the Eves' prices and how to weigh the channels in each error ball. Whatever they suggest is
first made dual feasible here, so a poor suggestion gives a loose limit and never a wrong one. It uses no solver.

Let Bk be the second moment of channels within transmitter k's ball at Bob, and Gk the sum of those at the Eves, each
times her price. The prices add up to μ. With ek = λmax(Gk − Bk)₊ and φ = 1 − μ − Σ_{k≥1} ek ≥ e0, a design that keeps
every Eve's s under c gives Bob at most d = λmax((φ I + G0/c)⁻¹ B0).

A moment is held as rows v with the sum Σ v vᴴ, which is positive semidefinite whatever they hold.
"""

import dataclasses
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.plane_reduction import Reduction, reduce_channels
from hjdist._relay.schemes.span_reduction import Network, Senders
from hjdist._relay.system.arrays import PerDraw, at_least, per_draw, row_sum, sqrt, squared_modulus, squared_norm
from hjdist._relay.system.channels import Channels, eve_receivers, has_radii, poorest_errors, squared_radius
from hjdist._relay.system.design import stack_padded
from hjdist._relay.system.scenario import Scenario
from hjdist._util.arrays import Array

_LN4 = np.log(4) * (1 - 1e-12)  # a shade low, so that each limit is rounded up
_LEAST_MARGIN = 1e-14  # kept back from φ, which is a difference of numbers up to 1
_ROUNDING = 2 * np.finfo(float).eps  # of an eigenvalue, as a share of the traces that went into it
_HARMLESS = 1e-10  # an eigenvalue ek that is rounded by more than this is found again from the rows
_FIRST_NODES = np.geomspace(1e-24, 1e24, 17)  # of 1/c
_ROUNDS = 14  # each splits a piece in four, so the last ones are 3e-8 wide in ln c
_PRICE_STEPS = 8  # whatever they leave, `_feasible_scale` takes off
_TINY = 1e-100


class Errors(NamedTuple):
    """Random errors in a group of transmitters' balls, in units of each radius and in the axes of `Senders`.

    The first row is the mean, and the others are a factor of the covariance. So E‖Δ/r‖² is the sum of all the squares.
    """

    bob: Array  # (draws, T, rows, n)
    eves: Array  # (draws, T, M, rows, n)


class Weights(NamedTuple):
    """The dual variables of a proof: the Eves' prices and the errors' moments. Perfect CSI has no errors."""

    filters: Array  # rows that weigh each Eve's antennas, whose squares add up to her price, (draws, M, rows, Ne)
    relay: Errors | None = None
    helpers: Errors | None = None

    def take(self, draws: Array) -> "Weights":
        errors = (each and Errors(each.bob[draws], each.eves[draws]) for each in (self.relay, self.helpers))
        return Weights(self.filters[draws], *errors)


class SinrBound(NamedTuple):
    """The bound d(c) on Bob's s for each draw, along the eigenvectors of G0."""

    bob: Array  # B0, (draws, n, n), or only its diagonal (draws, n) where it has rank one
    gains: Array  # the eigenvalues of G0, (draws, n)
    phi: Array


class _Moments(NamedTuple):
    """The rows of each transmitter's Bk and Gk, (draws, T, rows, n), and those matrices."""

    bob_rows: Array
    eve_rows: Array
    bob: Array
    eves: Array


def allowed_gap(rate: Array, perfect_csi: bool) -> Array:
    """Return how far under its ceiling a rate may lie and count as certified, in bit/s/Hz."""
    return np.minimum(1e-6 if perfect_csi else 1e-5, 1e-3 * np.maximum(rate, 1e-6))


def is_open(rate: Array, ceiling: Array, perfect_csi: bool) -> Array:
    return ~(ceiling - rate <= allowed_gap(rate, perfect_csi))


def open_gap(rate: Array, ceiling: Array, perfect_csi: bool) -> Array:
    """Return 0 where the rate is certified, and elsewhere how far under its ceiling it lies."""
    return np.where(is_open(rate, ceiling, perfect_csi), ceiling - rate, 0.0)


def ceiling_without_eve(worst_case_gain: Array, rho: Array, nu: Array) -> Array:
    """Return the ceiling from prices of 0, where Bob's s is at most that of full power on his shortest channel."""
    return np.log1p(rho * worst_case_gain / (1 + nu * worst_case_gain)) / _LN4


def make_dual_feasible(network: Network, suggested: Weights, margin: Array | float) -> tuple[Weights, SinrBound]:
    """Return the nearest dual-feasible weights, and the bound that they prove.

    Errors that reach too far are shrunk, and the prices are lowered until φ ≥ e0. Duals with a relative error leave φ
    short by that much, which matters where it is near 0. So it gets this `margin`.
    """
    filters = _finite(suggested.filters)
    errors = [each and Errors(*map(_within_unit_ball, each)) for each in (suggested.relay, suggested.helpers)]
    relay = _moments(network.relay, filters, errors[0])
    helpers = _moments(network.helpers, filters, errors[1])
    price = squared_norm(filters.reshape(len(filters), -1))

    def costs(scale: Array, draws: Array | slice) -> tuple[Array, Array]:
        """Return 1 − φ, and 1 − φ + e0, with all the prices scaled. A relay with no S has no e0."""
        spent = scale * price[draws] + _eigenvalue_sum(helpers, scale, draws)
        return spent, spent + _eigenvalue_sum(relay, scale, draws) if network.noise_size else spent

    scale = np.ones(len(price))
    spent, needed = costs(scale, slice(None))
    # With strong channels a price that is a shade too high can cost many times 1. Newton's method takes that off.
    for _ in range(_PRICE_STEPS):
        over = np.flatnonzero(needed > 1 + 1e-8)
        if not len(over):
            break
        slope = np.maximum((needed[over] - costs(scale[over] * (1 - 1e-9), over)[1]) * 1e9, needed[over])
        scale[over] *= 1 - (needed[over] - 1) / slope
        spent[over], needed[over] = costs(scale[over], over)
    share = _feasible_scale(needed, margin)
    scale *= share

    gains, axes = _eigenaxes(relay.eve_rows[:, 0])
    bob = relay.bob_rows[:, 0] @ axes
    limit = SinrBound(
        bob=squared_modulus(bob[:, 0]) if bob.shape[1] == 1 else _gram(bob),
        gains=gains * scale[:, None],
        phi=1 - share * spent,
    )
    return Weights(filters * np.sqrt(scale)[:, None, None, None], *errors), limit


def highest_rate(limits: Sequence[SinrBound], rho: Array, nu: Array) -> tuple[Array, Array]:
    """Return the ceiling in bit/s/Hz, and the cap c that leaves most room. At each cap the lowest of the limits holds.

    This is a branch and bound over s = 1/c. Each y = 1/d is concave in s, so it lies above each chord, along which the
    best rate has a closed form.
    """
    alike = groupby(limits, key=lambda limit: (limit.bob.shape, limit.bob.dtype))
    stacks = [SinrBound(*map(np.array, zip(*group, strict=True))) for _, group in alike]

    def inverse_ratios(draws: Array, s: Array) -> Array:
        return 1 / np.maximum(np.concatenate([_ratios(stack, draws, s) for stack in stacks]), _TINY)

    draws = np.arange(len(rho))
    nodes = np.broadcast_to(_FIRST_NODES[:, None], (len(_FIRST_NODES), len(draws)))
    # Beyond the last node y does not fall and c ≥ 0, and before the first y ≥ 0.
    upper = np.maximum(rho / (inverse_ratios(draws, nodes[-1:]).max((0, 1)) + nu), rho * nodes[0] / nu)
    reached = np.zeros(len(draws))
    place = nodes[-1].copy()
    for rounds_left in range(_ROUNDS, -1, -1):
        y = inverse_ratios(draws, nodes)
        gains = _gain(nodes, y.max(0), rho[draws], nu[draws])
        np.maximum.at(reached, draws, gains.max(0))
        node, column = np.nonzero(gains == reached[draws])
        place[draws[column]] = nodes[node, column]
        upper_estimate = _best_on_chords(nodes, y, rho[draws], nu[draws]).min(0)
        # Split what could still add 1e-7 nats, or 1e-5 of a small rate.
        enough = reached + np.clip(1e-5 * reached, 1e-11, 1e-7 * (1 + reached))
        split = (upper_estimate > enough[draws]) & (rounds_left > 0)
        np.maximum.at(upper, draws, np.where(split, 0, upper_estimate).max(0))
        piece, column = np.nonzero(split)
        if not len(piece):
            break
        left, right = nodes[piece, column], nodes[piece + 1, column]
        middle = np.sqrt(left * right)
        nodes = np.array([left, np.sqrt(left * middle), middle, np.sqrt(middle * right), right])
        draws = draws[column]
    return np.log1p(upper) / _LN4, 1 / place


def closed_form_ceiling(reduction: Reduction, price: Array) -> tuple[Array, Weights]:
    """Return the ceiling and its weights by formula, for one Eve with exact channels and any price μ > 0."""

    def eigenvalues(bob: PerDraw, along: PerDraw, across: PerDraw, price: PerDraw) -> PerDraw:
        off_diagonal = price * (along * across)
        first = price * (along * along) - bob * bob
        return at_least(_top_of_two(first, off_diagonal * off_diagonal, price * (across * across)), 0.0)

    helpers = reduction.helpers
    by_helper = eigenvalues(helpers.bob, helpers.eve_along, helpers.eve_across, price[:, None])
    bob = per_draw(reduction.relay.bob[:, 0])
    along = per_draw(reduction.relay.eve_along[:, 0])
    across = per_draw(reduction.relay.eve_across[:, 0])
    price = per_draw(price)
    nu = per_draw(reduction.nu)
    spent = price + row_sum(per_draw(by_helper).T)
    needed = spent + eigenvalues(bob, along, across, price) if reduction.antennas > 1 else spent
    share = _feasible_scale(needed, 0.0)
    price = share * price
    phi = 1 - share * spent

    # Now d = α + β c/(c + θ), and the rate rises up to the one positive root of a quadratic in c, if there is one.
    bob = bob * bob / phi
    along = along * along
    across = across * across + _TINY
    eve = along + across
    alpha = bob * across / eve
    beta = bob * along / eve
    theta = price * eve / phi
    at_zero = (1 + alpha) * (1 + nu * alpha)
    square = (1 + bob) * (1 + nu * bob) - nu * beta * theta
    half_linear = at_zero + nu * alpha * beta
    constant = at_least(beta - theta * at_zero, 0.0)
    cap = constant / (half_linear + sqrt(half_linear * half_linear + square * constant / theta))
    ratio = alpha + beta * cap / (cap + theta)
    gain = per_draw(reduction.rho) * at_least(ratio - cap, 0.0) / ((1 + nu * ratio) * (1 + cap))
    ceiling = np.log1p(gain) / _LN4
    return ceiling.reshape(-1), Weights(np.sqrt(price).reshape(-1, 1, 1, 1))


def moment_rows(errors: Array, centre: Array, radius: Array) -> Array:
    """Return the rows of E[v vᴴ] for v = centre + radius · error, from the rows of an `Errors`."""
    rows = errors * radius[..., None, None]
    rows[..., 0, :] += centre
    return rows


def _finite(values: Array) -> Array:
    """Replace each value that is not a number, or is absurdly large, by 0."""
    return np.where(abs(values) < 1e50, values, 0)


def _within_unit_ball(errors: Array) -> Array:
    errors = _finite(errors)
    reach = np.einsum("...ij,...ij->...", errors, errors.conj()).real
    return errors / np.sqrt(np.maximum(reach, 1))[..., None, None]


def _moments(senders: Senders, filters: Array, errors: Errors | None) -> _Moments:
    if errors is None:
        bob = senders.bob[:, :, None]
        by_eve = filters.conj()[:, None] @ senders.eves
    else:  # each Eve has one antenna, so her filter is a number
        bob = moment_rows(errors.bob, senders.bob, senders.bob_radius)
        by_eve = filters[:, None] * moment_rows(errors.eves, senders.eves[:, :, :, 0], senders.eve_radius)
    draws, count, receivers, rows, size = by_eve.shape
    eves = by_eve.reshape(draws, count, receivers * rows, size)
    return _Moments(bob, eves, _gram(bob), _gram(eves))


def _gram(rows: Array) -> Array:
    return rows.conj().swapaxes(-1, -2) @ rows


def _eigenaxes(rows: Array) -> tuple[Array, Array]:
    """Return a moment's eigenvalues, and its eigenvectors as columns.

    From the rows, even the small ones keep their digits.
    """
    draws, count, size = rows.shape
    regularised_weights = np.concatenate([rows, np.zeros((draws, max(size - count, 0), size))], axis=1)
    _, roots, axes = np.linalg.svd(regularised_weights, full_matrices=False)
    return np.maximum(roots - _ROUNDING * roots[:, :1], 0) ** 2, axes.conj().swapaxes(-1, -2)


def _eigenvalue_sum(moments: _Moments, scale: Array, draws: Array | slice) -> Array:
    """Return Σ λmax(scale · Gk − Bk)₊ over the transmitters, rounded up."""
    bob = moments.bob[draws]
    eves = moments.eves[draws] * scale[:, None, None, None]
    rounding = _ROUNDING * np.einsum("dtii->dt", bob + eves).real
    eigenvalues = np.maximum(_top_eigenvalue(eves - bob) + rounding, 0)
    coarse = (rounding > _HARMLESS) & (eigenvalues > 0)
    if coarse.any():
        eve_rows = moments.eve_rows[draws] * np.sqrt(scale)[:, None, None, None]
        shift = (eigenvalues + 1e4 * rounding)[coarse]
        eigenvalues[coarse] = _accurate_eigenvalue(moments.bob_rows[draws][coarse], eve_rows[coarse], shift)
    return row_sum(eigenvalues.T)


def _accurate_eigenvalue(bob_rows: Array, eve_rows: Array, shift: Array) -> Array:
    """Return λmax(G − B)₊ as σ − 1/λmax((σ I + B − G)⁻¹), for a `shift` σ that is over it.

    Forming G − B rounds it by 1e-16 of the strongest channel's gain, which at 120 dB is 1e-4 of the noise. Whitening
    the rows by σ I + B first rounds each direction only in proportion to its own size.
    """
    identity = np.eye(bob_rows.shape[-1])
    stacked = np.concatenate([bob_rows, np.sqrt(shift)[:, None, None] * identity], axis=1)
    whitener = np.linalg.inv(np.linalg.qr(stacked, mode="r"))
    room = identity - _gram(eve_rows @ whitener)
    inverse = whitener @ np.linalg.solve(room, whitener.conj().swapaxes(-1, -2))
    return np.maximum(shift * (1 + 4 * _ROUNDING) - 1 / _top_eigenvalue(inverse), 0)


def _feasible_scale(needed: Array, margin: Array | float) -> Array:
    """Return a factor on the prices that leaves φ ≥ e0 + margin. Each ek is convex and 0 at 0, so it falls as fast."""
    return (1 - np.fmax(np.fmin(margin, 0.5), _LEAST_MARGIN)) / at_least(needed, 1.0)


def _top_eigenvalue(matrices: Array) -> Array:
    if matrices.shape[-1] != 2:
        return np.linalg.eigvalsh(matrices)[..., -1]
    return _top_of_two(matrices[..., 0, 0].real, squared_modulus(matrices[..., 0, 1]), matrices[..., 1, 1].real)


def _top_of_two(first: Array, off_squared: Array, second: Array) -> Array:
    """Return the top eigenvalue of a 2×2 matrix from its diagonal and the squared modulus of its other entry."""
    half = abs(first - second) / 2
    return at_least(first, second) + off_squared / (half + sqrt(half * half + off_squared) + _TINY)


def _ratios(stack: SinrBound, draws: Array, s: Array) -> Array:
    """Return d for a stack of limits at the nodes s = 1/c of these draws, (limits, nodes, draws)."""
    bob, gains, phi = (array.take(draws, axis=1)[:, None] for array in stack)
    weights = [1 / (phi + s * gains[..., axis]) for axis in range(gains.shape[-1])]
    if bob.shape == gains.shape:
        return row_sum(np.array([weight * bob[..., axis] for axis, weight in enumerate(weights)]))
    if len(weights) == 2:
        first, second = weights
        off_squared = squared_modulus(bob[..., 0, 1]) * first * second
        return _top_of_two(bob[..., 0, 0].real * first, off_squared, bob[..., 1, 1].real * second)
    roots = np.sqrt(np.stack(weights, axis=-1))
    return _top_eigenvalue(bob * roots[..., None] * roots[..., None, :])


def _gain(s: Array, y: Array, rho: Array, nu: Array) -> Array:
    """Return 4^rate − 1."""
    return rho * (s - y) / ((y + nu) * (s + 1))


def _best_on_chords(s: Array, y: Array, rho: Array, nu: Array) -> Array:
    """Return the highest gain along each chord y = p + q s.

    It rises up to the positive root of a quadratic in s if q < 1, and else for ever.
    """
    q = np.maximum((y[:, 1:] - y[:, :-1]) / (s[1:] - s[:-1]), 0)
    p = np.maximum(y[:, :-1] - q * s[:-1], 0)
    square = np.maximum(q * (1 - q), _TINY)
    peak = (p * q + np.sqrt((p * q) ** 2 + square * (p * (p + 1 + nu) + nu * np.maximum(1 - q, 0)))) / square
    best = np.clip(np.where(q < 1, peak, np.inf), s[:-1], s[1:])
    return _gain(best, y[:, :-1] + q * (best - s[:-1]), rho, nu)


class Proof(NamedTuple):
    """Dual-feasible weights for some of a batch's draws. A draw's proofs together cover all its caps."""

    draws: Array
    weights: Weights | None = None  # None stands for prices of 0, and the shortest channel in Bob's ball
    network: Network | None = None  # in whose axes the errors are given


def certificate_of(proofs: Sequence[Proof], channels: Channels, scenario: Scenario) -> dict[str, Array]:
    """Return the arrays of `Solution.certificate`, with a row for each proof in the order of the draws."""
    if not proofs:
        return {}
    parts = [{"draw": proof.draws} | _proof_arrays(proof, channels, scenario) for proof in proofs]
    joined = {name: stack_padded([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(joined["draw"], kind="stable")
    return {name: array[order] for name, array in joined.items()}


def _proof_arrays(proof: Proof, channels: Channels, scenario: Scenario) -> dict[str, Array]:
    _, eves, antennas, _ = eve_receivers(channels, scenario)[0].shape
    filters = proof.weights.filters if proof.weights else np.zeros((len(proof.draws), eves, 1, antennas))
    price = squared_norm(filters).sum(-1)
    arrays = {"price": price}
    if antennas > 1:
        arrays["filters"] = filters / np.sqrt(np.where(price > 0, price, 1))[..., None, None] + 0j
    if has_radii(channels):
        arrays |= _link_errors(proof, channels[proof.draws], scenario)
    return arrays


def _link_errors(proof: Proof, channels: Channels, scenario: Scenario) -> dict[str, Array]:
    """Return the mean and the covariance's factor of each link's error, in the channels' units."""
    arrays = {}
    for name, group in (("relay", "relay"), ("helper", "helpers")):
        count = channels.helpers if name == "helper" else 1
        for who, receivers in (("bob", 1), ("eve", channels.eves)):
            link = f"{name}_{who}"
            given = getattr(channels, link)
            centre = given.reshape(len(channels), count, receivers, given.shape[-1])
            eps = squared_radius(channels, link).reshape(centre.shape[:-1])
            if proof.weights and proof.network:
                senders = _with_axes(getattr(proof.network, group), group, channels, scenario)
                rows = _lifted(getattr(proof.weights, group), senders, who, centre)
                rows *= np.sqrt(eps)[..., None, None]
            else:
                length = np.sqrt(squared_norm(centre))
                share = np.minimum(np.sqrt(eps) / np.where(length > 0, length, 1), 1)
                rows = -(share[..., None] * centre)[..., None, :]
            if link == "helper_eve":  # where her ball holds the zero channel, that is the one to take
                unreached = squared_norm(centre) <= eps * (1 + 1e-13)
                rows[unreached] = 0
                rows[unreached, 0] = -centre[unreached]
            arrays[link] = rows.reshape(*given.shape[:-1], *rows.shape[-2:])
    return arrays | {"alice_helper": poorest_errors(channels, scenario)[:, :, None]}


def _with_axes(senders: Senders, group: str, channels: Channels, scenario: Scenario) -> Senders:
    """Fill in the axes of one Eve's planes, which come without them. An axis that a plane lacks is 0."""
    if senders.axes.shape[-2]:
        return senders
    ones = np.ones((*senders.budget.shape, 1))
    planes = getattr(reduce_channels(channels, scenario), group)
    return dataclasses.replace(senders, axes=planes.lift(ones * [1, 0], ones * [0, 1]))


def _lifted(errors: tuple[Array, Array], senders: Senders, who: str, centre: Array) -> Array:
    """Return errors in a unit ball at the antennas, (draws, T, receivers, rows, N), around these channels."""
    if who == "bob":
        rows, reduced = errors[0][:, :, None], senders.bob[:, :, None]
    else:
        rows, reduced = errors[1], senders.eves[:, :, :, 0]
    lifted = (rows @ senders.axes[:, :, None]).conj()
    # A reduction may have turned a receiver's phase.
    phase = np.exp(1j * np.angle(np.vecdot((reduced @ senders.axes).conj(), centre)))
    reach = np.sqrt(np.maximum(squared_norm(lifted).sum(-1), 1))  # the axes are orthonormal only up to rounding
    return lifted * (phase / reach)[..., None, None]
