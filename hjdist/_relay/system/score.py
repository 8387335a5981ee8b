"""Score a design: its SINRs and secrecy rate, at their exact worst over the error balls.

The scorer is the only source of a reported rate. Each worst case is a trust-region subproblem.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hjdist._relay.system.arrays import quotient, response, row_sum, squared_modulus, squared_norm
from hjdist._relay.system.channels import Channels, eve_receivers, harvested_power, squared_radius, without_errors
from hjdist._relay.system.design import Design, received_power, within_harvest
from hjdist._relay.system.scenario import Scenario, combines_antennas
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

OVERDRAFT_ALLOWED = 1e-9
_DINKELBACH_STEPS = 200
_LN4 = 2 * np.log(2)
_NEWTON_STEPS = 100


@dataclass(frozen=True, eq=False)
class Score:
    """What a design achieves. Where the channels have error balls, these are the exact worst cases over them."""

    rate: Array  # secrecy rate in bit/s/Hz, (draws,)
    sinr_bob: Array  # (draws,)
    sinr_eve: Array  # of the Eve who hears best, (draws,)
    relay_power: Array  # watts, (draws,)
    helper_power: Array  # watts, (draws, K)
    overdraft: Array  # the largest relative excess over a power budget, and 0 within them all, (draws,)


def secrecy_rate(sinr_bob: Array | float, sinr_eve: Array | float) -> Array:
    """Return ½ [log2(1 + γb) − log2(1 + γe)]₊ in bit/s/Hz."""
    return np.maximum(np.log1p(sinr_bob) - np.log1p(sinr_eve), 0.0) / _LN4


def sinr_of(beam_ratio: Array | float, rho: Array | float, nu: Array | float) -> Array:
    """Return γ = ρ s / (1 + ν s), where s is the relay's beam over all that is not forwarded with it."""
    return np.asarray(rho * beam_ratio / (1 + nu * beam_ratio))


def score_design(design: Design, channels: Channels, scenario: Scenario) -> Score:
    """Return Bob's lowest and Eve's highest SINR, from s = |vᵀx|² / (vᵀS v* + Σ vkᵀQk vk* + σ²), and the power used."""
    _, rho, nu = received_power(channels, scenario)
    is_exact = channels.eps_relay_bob is None and channels.eps_relay_eve is None
    span = None if is_exact else _span_of(design)
    at_bob = _beam_ratio(design, span, _one_antenna(channels, "bob"), scenario.noise_watts("bob"), 1)
    bob, eve = sinr_of(np.array([at_bob, _best_eve(design, span, channels, scenario)]), rho, nu)
    relay_power = design.relay_power()
    helper_power = design.helper_power()
    budget = harvested_power(channels, scenario)
    with np.errstate(over="ignore"):
        helper_overdraft = ((helper_power - budget) / np.maximum(budget, 1e-300)).max(-1, initial=0)
    overdraft = np.maximum(relay_power / scenario.pr_watts - 1, helper_overdraft)
    return Score(secrecy_rate(bob, eve), bob, eve, relay_power, helper_power, overdraft)


def achieved_rate(design: Design, actual: Channels, scenario: Scenario) -> Array:
    """Return the rate on the actual channels, where no helper spends more than it really harvested."""
    exact = without_errors(actual)
    return score_design(within_harvest(design, harvested_power(exact, scenario)), exact, scenario).rate


def check_worst_case(scenario: Scenario, subject: str) -> None:
    """Refuse to judge `subject` under errors where no exact worst case is known."""
    if combines_antennas(scenario):
        raise _no_worst_case(scenario.eve_antennas, subject)


def _no_worst_case(eve_antennas: int, subject: str) -> HjdistError:
    against, remedy = "colluding Eves ('eves_collude')", "Set 'eves_collude' to false"
    if eve_antennas > 1:
        against = f"an Eve with an array ('eve_antennas' is {eve_antennas})"
        remedy = "Set 'eve_antennas' to 1"
    return HjdistError(
        f"{subject} would be judged at the worst channel errors, and no exact worst case is known against {against}. "
        f"{remedy}, or use perfect CSI."
    )


class _Span(NamedTuple):
    """The relay's beams in the axes of their own span, which is all of a channel that matters."""

    basis: Array  # as columns, (draws, N, n)
    factors: Array  # x and then each s, as columns, (draws, n, 1 + R)
    signal: Array  # x xᴴ
    noise: Array  # S


def _span_of(design: Design) -> _Span:
    beams = np.concatenate([design.beam[:, None], design.noise_beams], axis=1)
    basis, factors = np.linalg.qr(beams.swapaxes(1, 2))
    signal = np.einsum("di,dj->dij", factors[..., 0], factors[..., 0].conj())
    noise = np.einsum("dir,djr->dij", factors[..., 1:], factors[..., 1:].conj())
    return _Span(basis, factors, signal, noise)


class _Antenna(NamedTuple):
    """One receiving antenna's links, and their ε."""

    relay: Array  # (draws, N)
    helpers: Array  # (draws, K, Nh)
    relay_eps: Array | None
    helper_eps: Array | None


def _one_antenna(channels: Channels, who: str, index: int | None = None) -> _Antenna:
    relay = getattr(channels, f"relay_{who}")
    helpers = getattr(channels, f"helper_{who}")
    if index is None:
        return _Antenna(relay, helpers, getattr(channels, f"eps_relay_{who}"), getattr(channels, f"eps_helper_{who}"))
    relay_eps = squared_radius(channels, f"relay_{who}").take(index, 1)
    helper_eps = squared_radius(channels, f"helper_{who}").take(index, 2)
    return _Antenna(relay.take(index, 1), helpers.take(index, 2), relay_eps, helper_eps)


def _best_eve(design: Design, span: _Span | None, channels: Channels, scenario: Scenario) -> Array:
    """Return the highest s of any Eve."""
    noise = scenario.noise_watts("eve")
    if channels.relay_eve.ndim == 2:
        return _beam_ratio(design, span, _one_antenna(channels, "eve"), noise, -1)
    relay, helpers = eve_receivers(channels, scenario)
    if relay.shape[2] == 1:
        eves = (_one_antenna(channels, "eve", index) for index in range(channels.eves))
        return np.max([_beam_ratio(design, span, eve, noise, -1) for eve in eves], 0)
    if any(squared_radius(channels, link).any() for link in ("relay_eve", "helper_eve")):
        raise _no_worst_case(channels.eve_antennas, "these designs")
    return _array_ratio(design, relay / np.sqrt(noise), helpers / np.sqrt(noise)).max(-1)


def _array_ratio(design: Design, relay: Array, helpers: Array) -> Array:
    """Return s = yᴴC⁻¹y of the best linear receiver, (draws, M), where y is the beam as she hears it and C all else.

    The links are those of `eve_receivers`, over the noise's amplitude. C = RᴴR is factorised from the noise beams
    themselves, which keeps the digits that forming it would lose under strong jamming.
    """
    draws, eves, antennas, _ = relay.shape
    beams = design.jam_beams * np.sqrt(np.maximum(design.jam_powers, 0))[..., None]
    if design.jam_floor.any():  # Qk^½ = √floor · I + Σ (√(floor + power) − √floor) q qᴴ
        floor = design.jam_floor[..., None]
        extra = np.sqrt(np.maximum(floor + design.jam_powers, 0)) - np.sqrt(floor)
        beams = np.einsum("dkj,dkjn,dkji->dkin", extra, design.jam_beams, design.jam_beams.conj())
        beams += np.sqrt(floor)[..., None] * np.eye(beams.shape[-1])
    heard = [
        np.einsum("dmen,drn->dmre", relay, design.noise_beams),
        np.einsum("dkmen,dkjn->dmkje", helpers, beams).reshape(draws, eves, -1, antennas),
        np.broadcast_to(np.eye(antennas), (draws, eves, antennas, antennas)),
    ]
    factor = np.asarray(np.linalg.qr(np.concatenate(heard, axis=2), mode="r"))
    signal = np.einsum("dmen,dn->dme", relay, design.beam)
    return squared_norm(np.linalg.solve(factor.swapaxes(-1, -2), signal[..., None])[..., 0])


def _beam_ratio(design: Design, span: _Span | None, antenna: _Antenna, noise: float, sign: int) -> Array:
    """Return the least (sign 1) or greatest (sign −1) s at one antenna, over its error balls.

    The balls are independent, so each jammer takes its own extreme.
    """
    floor = noise + _jamming(design, antenna.helpers, antenna.helper_eps, sign).sum(-1)
    centre = antenna.relay
    leak = squared_modulus(response(centre[:, None], design.noise_beams)).sum(-1)
    value = squared_modulus(response(centre, design.beam)) / (leak + floor)
    if span is None or antenna.relay_eps is None:
        return value
    radius = np.sqrt(antenna.relay_eps)
    uncertain = np.flatnonzero(radius > 0)
    if len(uncertain):
        own = span if len(uncertain) == len(radius) else _Span(*(array[uncertain] for array in span))
        value[uncertain] = _extreme_ratio(own, centre[uncertain], radius[uncertain], floor[uncertain], sign)
    return value


def _jamming(design: Design, centre: Array, eps: Array | None, sign: int) -> Array:
    """Return each helper's most (sign 1) or least (sign −1) vᵀQk v* over its ball, in watts with shape (draws, K)."""
    weights = squared_modulus(response(centre[:, :, None], design.jam_beams))
    floor = design.jam_floor
    if eps is None or not eps.any():
        in_beams = (design.jam_powers * weights).sum(-1)
        return np.maximum(in_beams + floor * squared_norm(centre), 0) if np.count_nonzero(floor) else in_beams
    # All that the beams do not span is one more eigenspace, whose eigenvalue is the floor.
    rest = np.maximum(squared_norm(centre) - weights.sum(-1), 0)
    sizes = np.sqrt(np.concatenate([weights, rest[..., None]], axis=-1))
    powers = np.where(design.jam_beams.any(-1), design.jam_powers, 0)  # a zero beam sends nothing
    values = np.concatenate([powers + floor[..., None], floor[..., None]], axis=-1)
    width = values.shape[-1]
    worst = ball_minimiser(-sign * values.reshape(-1, width), sizes.reshape(-1, width), np.sqrt(eps).ravel())
    return (values * worst.reshape(values.shape) ** 2).sum(-1)


def _extreme_ratio(span: _Span, centre: Array, radius: Array, floor: Array, sign: int) -> Array:
    """Find the least (sign 1) or most (sign −1) |vᵀx|² / (Σ|vᵀs|² + floor) over a ball, by Dinkelbach's method."""
    basis, factors, signal, noise = span
    centre = np.einsum("dij,di->dj", basis, centre).conj()

    def value_at(channel: Array, rows: Array) -> Array:
        powers = squared_modulus(np.einsum("di,dir->dr", channel.conj(), factors[rows]))
        return powers[:, 0] / (powers[:, 1:].sum(-1) + floor[rows])

    active = np.arange(len(centre))
    # Start from the better of the centre and the channel that is worst for the beam alone, which is the first axis.
    moved = centre.copy()
    moved[:, 0] *= 1 - sign * quotient(radius, abs(centre[:, 0]))
    value = sign * np.minimum(sign * value_at(centre, active), sign * value_at(moved, active))
    if sign > 0:
        value[quotient(abs(centre[:, 0]), radius) <= 1] = 0  # the ball reaches a null of the beam
        active = active[value > 0]
    for _ in range(_DINKELBACH_STEPS):
        matrix = sign * (signal[active] - value[active, None, None] * noise[active])
        found = value_at(worst_channel(matrix, centre[active], radius[active]), active)
        gain = sign * (value[active] - found)
        value[active] = np.where(gain > 0, found, value[active])
        active = active[gain > 1e-12 * found]
        if not len(active):
            return value
    value[active] = np.nan
    return value


def ball_minimiser(values: Array, centre: Array, radius: Array) -> Array:
    """Return the y that minimises Σ λi yi² subject to ‖y − centre‖ ≤ radius.

    `values` (λ) and `centre` (not negative) have shape (problems, size), and `radius` (problems,). The minimiser is
    yi = m·centre_i / (λi + m), with the least m ≥ max(0, −min λ) that keeps it in the ball.
    """
    lowest = values.argmin(-1), np.arange(len(values))
    # From here on a problem is a column, so that each step works on long contiguous rows.
    values, centre = np.ascontiguousarray(values.T), np.ascontiguousarray(centre.T)
    floor = np.maximum(-values[lowest], 0)
    gaps, pull = values + floor, values * centre
    excess = _solve_secular(gaps, pull, radius)
    move = -quotient(pull, gaps + excess)
    # A negative eigenvalue takes whatever radius is left, also where the centre has no part along it.
    hard = (floor > 0) & (excess == 0)
    move[lowest] += np.where(hard, np.sqrt(np.maximum(radius**2 - row_sum(move**2), 0)), 0)
    return np.ascontiguousarray((centre + np.where(radius > 0, move, 0)).T)


def _solve_secular(gaps: Array, pull: Array, radius: Array) -> Array:
    """Solve the secular equation for m − floor, by Newton's method on 1/‖y − centre‖, which rises monotonically."""
    inverse_radius = quotient(1, radius)
    excess = np.maximum((abs(pull) * inverse_radius - gaps).max(0), 0)
    # An axis with no pull adds nothing, whatever its gap, and every other axis now has gap + excess > 0.
    gaps = np.where(pull * inverse_radius == 0, 1.0, gaps)
    pull = pull * inverse_radius
    for _ in range(_NEWTON_STEPS):
        inverse = 1 / (gaps + excess)
        squares = (pull * inverse) ** 2
        squared_length = row_sum(squares)
        overshoot = np.sqrt(squared_length) - 1
        outside = overshoot > 1e-14
        if not np.count_nonzero(outside):
            break
        squares *= inverse
        excess += overshoot * squared_length / np.where(outside, row_sum(squares), np.inf)
    return excess


def worst_channel(matrix: Array, centre: Array, radius: Array) -> Array:
    """Return the v that minimises vᴴ M v subject to ‖v − centre‖ ≤ radius, for Hermitian M (problems, n, n)."""
    values, vectors = np.linalg.eigh(matrix)
    parts = np.einsum("dij,di->dj", vectors.conj(), centre)
    sizes = abs(parts)
    phases = np.where(sizes == 0, 1, parts * quotient(1, sizes))
    return np.einsum("dij,dj->di", vectors, phases * ball_minimiser(values, sizes, radius))
