"""A network of single-antenna Eves under errors, as blocks. The levels are u = ln d and v = ln c, and A = x xᴴ/d.

Bob's own noise t is 1, but for margins.py.

ball(M, v, r, κ) says that (v + Δ)ᴴM (v + Δ) + κ ≥ 0 for all ‖Δ‖ ≤ r. With T = [r I, v] and a multiplier m, it is the
block TᴴM T + diag(m I, κ − m) ⪰ 0. An m under 0 proves it only on the sphere, which is enough for each of these:

    ball(A − S, b0, r, −Σ jk − t),            ball(−Qk, bk, r, jk),
    ball(S − eᵘ⁻ᵛA, g0, r, Σ jkm + 1),        ball(Qk, gk, r, −jkm)        for each Eve m,
    eᵘ tr A + tr S ≤ 1,                       tr Qk ≤ 1.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.arrays import quotient, squared_norm
from hjdist._radio.schemes.networks.limits import Limit, Moments, ball_limit, in_ball
from hjdist._radio.schemes.networks.margins import climb
from hjdist._radio.schemes.networks.path import TRUSTED_ERROR, Ends, Pace, follow_paths
from hjdist._radio.schemes.networks.rank_one import rank_one_designs
from hjdist._radio.schemes.networks.spans import Network, Senders, Sent
from hjdist._sdp.hermitian_program import (
    ONE,
    Block,
    Entry,
    Pattern,
    Unknowns,
    congruence,
    hermitian_from,
    pattern_of,
    scalar,
    trace,
)

_EVEN = 2e-6  # d and c count as equal within this share


class _Layout(NamedTuple):
    """The blocks are the relay's balls and each helper's, Bob's first, and then those with unit frames."""

    pattern: Pattern
    jamming: Array  # the indices of Qk
    helper_multipliers: Array  # (K, 1 + M)
    heard: Array  # jk and jkm, (K, 1 + M)
    relay_multipliers: Array
    noise: Array
    beam: Array
    unit_frames: Array


class BallPaths:
    PACES = (
        Pace(2e-7, 60, 3.0, 1.0, longest_move=2.0, haste=2.0, caution=0.03, boldness=0.95, near=0.1, damping=0.03),
        Pace(1e-8, 100, 30.0, 10.0, longest_move=1.0, haste=1.0, caution=0.1, boldness=0.8, near=0.03, damping=0.1),
    )

    def __init__(self, network: Network, pace: Pace, caps: Array | None = None) -> None:
        """Follow each draw's path, to its best cap or at the given one. Bob's ball must not hold the origin."""
        relay, helpers = network.relay, network.helpers
        self._network = network
        self._layout = layout = _layout(
            relay.size, network.noise_size, helpers.count, helpers.size, relay.eves.shape[2]
        )
        frames = np.hstack([_frames(relay), _frames(helpers), np.ones((len(network), 1)) * layout.unit_frames])
        starts = _starts(network, layout, pace.first_cap, caps)
        self.ends: Ends = follow_paths(
            layout.pattern, frames, starts, network.nu, pace, logarithmic=True, fixed_cap=caps is not None
        )
        if caps is None:
            return
        ends = self.ends
        if len(rows := np.flatnonzero(~(ends.error < TRUSTED_ERROR))):
            guesses = np.where(ends.ratio > 0, 0.99 * ends.ratio, caps)[rows]
            climbed = self._climb(frames, caps, rows, 0 * guesses, guesses)
            self._take(rows, climbed, climbed.error < ends.error[rows])
        # With power to spare, A = c S gives everyone the same s. Both methods can stop there though Bob could get more.
        if len(rows := np.flatnonzero(abs(ends.ratio / caps - 1) < _EVEN)):
            climbed = self._climb(frames, caps, rows, caps[rows], (1 + _EVEN) * caps[rows])
            self._take(rows, climbed, climbed.ratio > (1 + _EVEN) * caps[rows])

    def _climb(self, frames: Array, caps: Array, rows: Array, lows: Array, guesses: Array) -> Ends:
        def start(row: int, ratio: float) -> Array:
            return _starts(self._network[rows[[row]]], self._layout, 0.0, caps[rows[[row]]], ratio)[0]

        return climb(self._layout.pattern, frames[rows], start, np.c_[lows, guesses, self._network.sure_gain[rows]])

    def _take(self, rows: Array, ends: Ends, chosen: Array) -> None:
        for whole, part in zip(self.ends, ends, strict=True):
            whole[rows[chosen]] = part[chosen]

    def designs(self) -> Iterator[Sent]:
        z, layout, relay = self.ends.z, self._layout, self._network.relay
        worst = in_ball(self._duals()[0][:, 0, 0], relay.bob[:, 0], relay.bob_radius[:, 0])
        relaxed = hermitian_from(z[:, layout.beam]) * np.exp(z[:, -2, None, None])
        noise, jamming = hermitian_from(z[:, layout.noise]), hermitian_from(z[:, layout.jamming])
        return rank_one_designs(relaxed, noise, jamming, np.exp(z[:, -2]), np.linalg.svd(worst)[2][:, 0])

    def limit(self) -> Limit:
        relay, helpers = self._duals()
        corners = squared_norm(relay[:, 0, :, :, -1])
        of_relay, of_helpers = (Moments(each[:, :, 0], each[:, :, 1:]) for each in (relay, helpers))
        prices = quotient(corners[:, 1:], corners[:, :1])
        return ball_limit(self._network, prices, of_relay, of_helpers, 2 * self.ends.error)

    def _duals(self) -> list[Array]:
        """Those of the relay's balls and of the helpers', each (draws, T, 1 + M, n + 1, n + 1)."""
        found, start = [], 0
        for senders in (self._network.relay, self._network.helpers):
            shape = senders.count, 1 + senders.eves.shape[2], senders.size + 1, senders.size + 1
            found.append(self.ends.duals[:, start : start + np.prod(shape)].reshape(len(self._network), *shape))
            start += int(np.prod(shape))
        return found


@lru_cache(maxsize=16)
def _layout(size: int, noise_size: int, helpers: int, helper_size: int, eves: int) -> _Layout:
    unknowns = Unknowns()
    own = unknowns.take(helpers, helper_size**2 + 1 + eves)
    jamming, multipliers = own[:, : helper_size**2].reshape(helpers, helper_size, helper_size), own[:, helper_size**2 :]
    heard, relay_multipliers = unknowns.take(helpers, 1 + eves), unknowns.take(1 + eves)
    noise, beam = unknowns.take(noise_size, noise_size), unknowns.take(size, size)
    at_bob, _, _ = unknowns.take(3)

    blocks = []
    for receiver, sign in enumerate([-1] + [1] * eves):
        form = congruence(noise, 0, sign) + congruence(beam, 0, -sign, grows=receiver > 0)
        ball = _ball(size, form, relay_multipliers[receiver], [*heard[:, receiver], ONE if receiver else at_bob], sign)
        blocks.append(ball._replace(powers=(1, -1)) if receiver else ball)
    for k in range(helpers):
        for receiver, sign in enumerate([-1] + [1] * eves):
            form = congruence(jamming[k], 0, sign)
            blocks.append(_ball(helper_size, form, multipliers[k, receiver], [heard[k, receiver]], -sign))
    plain = [Block(1, 1, scalar(ONE, [0]) + trace(noise, 0, -1) + trace(beam, 0, -1, grows=True), (1, 0))]
    plain += [Block(1, 1, scalar(ONE, [0]) + trace(matrix, 0, -1)) for matrix in jamming]
    plain += [Block(len(each), len(each), congruence(each, 0)) for each in (*jamming, noise, beam) if len(each)]
    unit_frames = np.concatenate([np.eye(block.order).ravel() for block in plain])
    pattern = pattern_of(blocks + plain, unknowns.count)
    return _Layout(pattern, jamming, multipliers, heard, relay_multipliers, noise, beam, unit_frames)


def _ball(size: int, form: list[Entry], multiplier: int, terms: list[int], sign: int) -> Block:
    """κ is `sign` times the sum of the terms. The frame is the columns of Tᴴ, and then unit vectors."""
    corner = 2 * size
    entries = form + scalar(multiplier, range(size, corner)) + scalar(multiplier, [corner], -1)
    return Block(size + 1, corner + 1, entries + [entry for term in terms for entry in scalar(term, [corner], sign)])


def _frames(senders: Senders) -> Array:
    (centres, radii), size = senders.balls(), senders.size
    frames = np.zeros((*radii.shape, 2 * size + 1, size + 1), complex)
    frames[..., :size, :size] = radii[..., None, None] * np.eye(size)
    frames[..., :size, size] = centres.conj()
    frames[..., size:, :] = np.eye(size + 1)
    return frames.reshape(len(frames), -1)


def _starts(network: Network, layout: _Layout, first_cap: float, caps: Array | None, ratio: float = 0) -> Array:
    """Multiples of I for A, S and each Qk, with room to spare in every block. A given d comes with a t to suit."""
    z = np.zeros((len(network), len(layout.pattern.envelope)))
    helpers, share = network.helpers, 0.25 / max(network.helpers.count, 1)
    centres, radii = helpers.balls()
    lengths, signs = np.sqrt(squared_norm(centres)), np.where(np.arange(radii.shape[-1]), 1, -1)
    jamming = 1 / np.maximum(2 * helpers.size, (lengths + radii)[..., :1] ** 2 / share)
    z[:, layout.jamming.diagonal(0, 1, 2)] = jamming
    least, multipliers = _least(signs * jamming, lengths, radii)
    room = share + abs(least) / 2
    z[:, layout.heard], z[:, layout.helper_multipliers] = signs * (least - room), multipliers + room / 2
    floors = 1 + (signs * (least - room)).sum(1)

    centres, radii = (each[:, 0] for each in network.relay.balls())
    lengths, size = np.sqrt(squared_norm(centres)), network.relay.size
    noise = (network.noise_size > 0) / np.maximum(4 * size, (lengths + radii)[:, 0] ** 2)
    beam = noise + 2 * floors[:, 0] / (lengths - radii)[:, 0] ** 2
    # The Eves' blocks have this much room while eᵘ⁻ᵛA is at most `leak` · I.
    leak = noise + 0.5 / np.maximum(((lengths + radii) ** 2 / floors)[:, 1:].max(-1), 1e-12)
    cap = np.minimum(first_cap, 0.4 / size / leak) if caps is None else caps
    leak = np.minimum(leak, 0.4 / size / cap)
    z[:, -3] = 1
    if ratio:
        beam = cap * leak / ratio
        least = _least(beam - noise, lengths[:, 0], radii[:, 0])[0]
        z[:, -3] = least - abs(least) / 2 - floors[:, 0]
        floors[:, 0] += z[:, -3] - 1
    z[:, layout.noise.diagonal()], z[:, layout.beam.diagonal()] = noise[:, None], beam[:, None]
    z[:, -2], z[:, -1] = np.log(cap * leak / beam), np.log(cap)
    least, multipliers = _least(np.where(signs < 0, (beam - noise)[:, None], (noise - leak)[:, None]), lengths, radii)
    z[:, layout.relay_multipliers] = multipliers + (least + signs * floors) / 2
    return z


def _least(factor: Array, length: Array, radius: Array) -> tuple[Array, Array]:
    """The least of factor · ‖v‖² over a ball, and the multiplier that proves it."""
    reach = np.maximum(length - np.sign(factor) * radius, 0)
    return factor * reach**2, abs(factor) * radius * reach
