"""The definition of `robust-exact`, for any number of single-antenna Eves. ceiling.py proves its optimum.

The relay sends the beam x and the noise S, and helper k the jamming Qk. For all channels in their error balls, Bob's s
must be at least d and each Eve's at most c. The aim is the highest rate L(d) − L(c), with
L(s) = ½ log2((1 + s)/(1 + ν s)). The units are those of span_reduction.py: every budget and noise is 1.

The unknowns are A = x xᴴ/d, S, each Qk, and the levels u = ln d and v = ln c. Helper k sends Bob at most jk, and Eve m
at least jkm. Bob's own noise t is 1, except in dinkelbach.py.

ball(M, v, r, κ) says that (v + Δ)ᴴM (v + Δ) + κ ≥ 0 for all ‖Δ‖ ≤ r. With T = [r I, v] and a multiplier m, it is the
block TᴴM T + diag(m I, κ − m) ⪰ 0. An m under 0 proves it only on the sphere, which is enough for each of these:

    ball(A − S, b0, r, −Σ jk − t),            ball(−Qk, bk, r, jk),
    ball(S − eᵘ⁻ᵛA, g0, r, Σ jkm + 1),        ball(Qk, gk, r, −jkm)        for each Eve m,
    eᵘ tr A + tr S ≤ 1,                       tr Qk ≤ 1.

`_layout` writes these blocks. With one Eve they are real and 3×3, and reduced/robust_programs.py writes them for a
solver that is many times as fast. cvxpy_cell.py hands the problem to CVXPY, where the user names a solver.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.ceiling import Errors, Weights, moment_rows
from hjdist._relay.schemes.networks.dinkelbach import refine_cells
from hjdist._relay.schemes.networks.path import follow_paths
from hjdist._relay.schemes.path_following import IpmOptions, PathEnds
from hjdist._relay.schemes.rank_one import rank_one_designs
from hjdist._relay.schemes.span_reduction import Network, ReducedDesign, Senders
from hjdist._relay.system.arrays import quotient, squared_modulus, squared_norm
from hjdist._relay.system.score import ball_minimiser
from hjdist._sdp.lmi import ONE, Block, Entry, Pattern, Unknowns, congruence, hermitian_from, pattern_of, scalar, trace
from hjdist._util.arrays import Array


class _Layout(NamedTuple):
    """The pattern and the unknowns' indices. The blocks are the relay's balls and each helper's, and then the rest.

    Bob's ball comes before the Eves'.
    """

    pattern: Pattern
    jamming: Array  # the indices of Qk
    helper_multipliers: Array  # (K, 1 + M)
    heard: Array  # jk and jkm, (K, 1 + M)
    relay_multipliers: Array
    noise: Array
    beam: Array
    unit_frames: Array


class RobustPaths:
    PRESETS = (
        IpmOptions(
            2e-7, 60, 3.0, 1.0, max_level_step=2.0, infeasibility_weight=0.03, step_fraction=0.95, hessian_threshold=0.1
        ),
        IpmOptions(1e-8, 100, 30.0, 10.0, centring_exponent=1, step_fraction=0.8, damping=0.1),
    )

    def __init__(self, network: Network, options: IpmOptions, caps: Array | None = None) -> None:
        """Follow each draw's path, to its best cap or at the given one. Bob's ball must not hold the origin."""
        relay, helpers = network.relay, network.helpers
        self._network = network
        self._layout = layout = _layout(
            relay.size, network.noise_size, helpers.count, helpers.size, relay.eves.shape[2]
        )
        self._beam_axes = _beam_axes(relay)
        unit_frames = np.ones((len(network), 1)) * layout.unit_frames
        frames = np.hstack([_frames(relay, self._beam_axes), _frames(helpers), unit_frames])
        starts = _starts(network, layout, options.first_cap, caps)
        self.ends: PathEnds = follow_paths(
            layout.pattern, frames, starts, network.nu, options, logarithmic=True, fixed_cap=caps is not None
        )
        if caps is None:
            return

        def start_at(draw: int, ratio: float) -> Array:
            one = np.array([draw])
            return _starts(network[one], layout, 0.0, caps[one], ratio)[0]

        refine_cells(self.ends, layout.pattern, frames, start_at, caps, network.worst_case_gain)

    def designs(self) -> Iterator[ReducedDesign]:
        z, layout, relay = self.ends.z, self._layout, self._network.relay
        worst = moment_rows(_dual_errors(self._duals()[0][:, 0, 0]), relay.bob[:, 0], relay.bob_radius[:, 0])
        axes = self._beam_axes
        relaxed = axes @ hermitian_from(z[:, layout.beam]) @ axes.conj().swapaxes(-1, -2) * np.exp(z[:, -2, None, None])
        noise = hermitian_from(z[:, layout.noise])
        jamming = hermitian_from(z[:, layout.jamming])
        return rank_one_designs(relaxed, noise, jamming, np.exp(z[:, -2]), np.linalg.svd(worst)[2][:, 0])

    def weights(self) -> Weights:
        """Return the proof's weights. An Eve's price is the corner of the relay's dual at her over that at Bob."""
        relay, helpers = self._duals()
        corners = squared_norm(relay[:, 0, :, :, -1])
        prices = quotient(corners[:, 1:], corners[:, :1])
        errors = (Errors(each[:, :, 0], each[:, :, 1:]) for each in (_dual_errors(relay), _dual_errors(helpers)))
        return Weights(np.sqrt(prices)[:, :, None, None], *errors)

    def _duals(self) -> list[Array]:
        """Return the duals of the relay's balls and of the helpers', each (draws, T, 1 + M, n + 1, n + 1)."""
        found = []
        start = 0
        for senders in (self._network.relay, self._network.helpers):
            shape = senders.count, 1 + senders.eves.shape[2], senders.size + 1, senders.size + 1
            found.append(self.ends.duals[:, start : start + np.prod(shape)].reshape(len(self._network), *shape))
            start += int(np.prod(shape))
        return found


def _dual_errors(duals: Array) -> Array:
    """Return the rows of an `Errors`, from those of a ball's dual block, a multiple of E[(Δ/r, 1)(Δ/r, 1)ᴴ]."""
    rows = np.nan_to_num(duals, posinf=0, neginf=0).conj()
    rows *= quotient(1, np.sqrt(squared_norm(rows[..., -1])))[..., None, None]
    errors, shares = rows[..., :-1], rows[..., -1:]
    mean = (shares.conj() * errors).sum(-2, keepdims=True)
    return np.concatenate([mean, errors - shares * mean], axis=-2)


@lru_cache(maxsize=16)
def _layout(size: int, noise_size: int, helpers: int, helper_size: int, eves: int) -> _Layout:
    unknowns = Unknowns()
    own = unknowns.take(helpers, helper_size**2 + 1 + eves)
    jamming = own[:, : helper_size**2].reshape(helpers, helper_size, helper_size)
    multipliers = own[:, helper_size**2 :]
    heard = unknowns.take(helpers, 1 + eves)
    relay_multipliers = unknowns.take(1 + eves)
    noise = unknowns.take(noise_size, noise_size)
    beam = unknowns.take(size, size)
    at_bob, _, _ = unknowns.take(3)

    blocks = []
    for receiver, sign in enumerate([-1] + [1] * eves):
        form = congruence(noise, 0, sign) + congruence(beam, size, -sign, grows=receiver > 0)
        floor = [*heard[:, receiver], ONE if receiver else at_bob]
        ball = _ball(size, 2, form, relay_multipliers[receiver], floor, sign)
        blocks.append(ball._replace(powers=(1, -1)) if receiver else ball)
    for k in range(helpers):
        for receiver, sign in enumerate([-1] + [1] * eves):
            form = congruence(jamming[k], 0, sign)
            blocks.append(_ball(helper_size, 1, form, multipliers[k, receiver], [heard[k, receiver]], -sign))
    plain = [Block(1, 1, scalar(ONE, [0]) + trace(noise, 0, -1) + trace(beam, 0, -1, grows=True), (1, 0))]
    plain += [Block(1, 1, scalar(ONE, [0]) + trace(matrix, 0, -1)) for matrix in jamming]
    plain += [Block(len(each), len(each), congruence(each, 0)) for each in (*jamming, noise, beam) if len(each)]
    unit_frames = np.concatenate([np.eye(block.order).ravel() for block in plain])
    pattern = pattern_of(blocks + plain, unknowns.count)
    return _Layout(pattern, jamming, multipliers, heard, relay_multipliers, noise, beam, unit_frames)


def _ball(size: int, unknowns: int, form: list[Entry], multiplier: int, terms: list[int], sign: int) -> Block:
    """Return the S-procedure's block for a ball, where κ is `sign` times the sum of the terms.

    The frame is Tᴴ times each unknown's axes, and then unit vectors.
    """
    corner = (unknowns + 1) * size
    entries = form + scalar(multiplier, range(corner - size, corner)) + scalar(multiplier, [corner], -1)
    return Block(size + 1, corner + 1, entries + [entry for term in terms for entry in scalar(term, [corner], sign)])


def _beam_axes(relay: Senders) -> Array:
    """Return A's axes as columns, (draws, n, n), from the one that the Eves hear most to the one that they hear least.

    Where the beam must null them, what has to be tiny is then an entry of A, and not a difference of its entries.
    """
    return np.linalg.svd(relay.eves[:, 0, :, 0].swapaxes(-1, -2))[0]


def _frames(senders: Senders, beam_axes: Array | None = None) -> Array:
    centres, radii = senders.balls()
    size = senders.size
    columns = np.concatenate([radii[..., None, None] * np.eye(size), centres.conj()[..., None]], axis=-1)
    for_beam = [] if beam_axes is None else [beam_axes.swapaxes(-1, -2)[:, None, None] @ columns]
    units = np.broadcast_to(np.eye(size + 1), (*radii.shape, size + 1, size + 1))
    return np.concatenate([columns, *for_beam, units], axis=-2).reshape(len(radii), -1)


def _starts(network: Network, layout: _Layout, first_cap: float, caps: Array | None, ratio: float = 0) -> Array:
    """Return diagonal A, S and Qk, with room to spare in every block. A given d comes with a t to suit."""
    z = np.zeros((len(network), len(layout.pattern.envelope)))
    helpers = network.helpers
    share = 0.25 / max(network.helpers.count, 1)
    centres, radii = helpers.balls()
    lengths = np.sqrt(squared_norm(centres))
    signs = np.where(np.arange(radii.shape[-1]), 1, -1)
    jamming = 1 / np.maximum(2 * helpers.size, (lengths + radii)[..., :1] ** 2 / share)
    z[:, layout.jamming.diagonal(0, 1, 2)] = jamming
    least, multipliers = _least(signs * jamming, lengths, radii)
    room = share + abs(least) / 2
    z[:, layout.heard] = signs * (least - room)
    z[:, layout.helper_multipliers] = multipliers + room / 2
    floors = 1 + (signs * (least - room)).sum(1)

    centres, radii = (each[:, 0] for each in network.relay.balls())
    centres = centres @ _beam_axes(network.relay).conj()
    size = network.relay.size
    bob_reach = (np.sqrt(squared_norm(centres[:, 0])) + radii[:, 0]) ** 2
    noise = (network.noise_size > 0) / np.maximum(4 * size, bob_reach)[:, None]
    # The diagonal of A d/c. S hides as much as itself from every Eve, and the rest fills at most half of her floor.
    heard = ((squared_modulus(centres) + radii[..., None] ** 2) / floors[..., None])[:, 1:].max(1)
    leak = noise + 0.25 / size / np.maximum(heard, 1e-12)
    cap = np.minimum(first_cap, 0.4 / size / leak.min(-1)) if caps is None else caps
    leak = np.minimum(leak, 0.4 / size / cap[:, None])

    bob = centres[:, 0], radii[:, 0]
    if ratio:
        first_ratio = np.full(len(z), ratio)
        least = _least_diagonal(leak * (cap / ratio)[:, None] - noise, *bob)[0]
        z[:, -3] = least - abs(least) / 2 - floors[:, 0]
    else:
        first_ratio = cap * _least_diagonal(leak, *bob)[0] / (noise[:, 0] * bob_reach + 2 * floors[:, 0])
        z[:, -3] = 1
    floors[:, 0] += z[:, -3] - 1
    beam = leak * (cap / first_ratio)[:, None]
    z[:, layout.noise.diagonal()] = noise
    z[:, layout.beam.diagonal()] = beam
    z[:, -2] = np.log(first_ratio)
    z[:, -1] = np.log(cap)
    forms = np.where(signs[:, None] < 0, (beam - noise)[:, None], (noise - leak)[:, None])
    least, multipliers = _least_diagonal(forms, centres, radii)
    z[:, layout.relay_multipliers] = multipliers + (least + signs * floors) / 2
    return z


def _least_diagonal(diagonal: Array, centre: Array, radius: Array) -> tuple[Array, Array]:
    """Return the least of vᴴ diag(…) v over a ball, and the multiplier that proves it."""
    size = centre.shape[-1]
    worst = ball_minimiser(diagonal.reshape(-1, size), abs(centre).reshape(-1, size), radius.ravel())
    pull = diagonal * worst.reshape(centre.shape)
    return (pull * worst.reshape(centre.shape)).sum(-1), radius * np.linalg.norm(pull, axis=-1)


def _least(factor: Array, length: Array, radius: Array) -> tuple[Array, Array]:
    """Return the least of factor · ‖v‖² over a ball, and the multiplier that proves it."""
    reach = np.maximum(length - np.sign(factor) * radius, 0)
    return factor * reach**2, abs(factor) * radius * reach
