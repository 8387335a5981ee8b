"""Further weights for a ceiling, made from a solver's duals where strong channels call for more digits than they have.

Like the duals, these are only suggestions to ceiling.py.
"""

import numpy as np

from hjdist._relay.schemes.ceiling import Errors, Weights, moment_rows
from hjdist._relay.schemes.spans import Network, Senders
from hjdist._relay.system.arrays import quotient, squared_norm
from hjdist._util.arrays import Array

_PADDING = 1e-7  # of the squared radius of Bob's ball, which costs the ceiling about as much


def padded(network: Network, weights: Weights, rate: Array) -> Weights:
    """The same weights with a little of the relay's errors spread evenly over all its axes.

    Along an axis where B0 and G0 are both nearly 0, rounding alone decides between them, and can break φ ≥ e0 or let d
    pass its true value. The padding outweighs it. Bob's is 2^rate times the Eves', which lies between 1 and d/c.
    """
    assert weights.relay is not None, "with perfect CSI there is no moment to choose"
    relay = network.relay
    at_bob = _PADDING * relay.bob_radius[:, 0] ** 2
    at_eves = squared_norm(weights.filters[..., 0, 0] * relay.eve_radius[:, 0])
    eve_share = np.minimum(quotient(at_bob / 2**rate, at_eves), 10 * _PADDING)

    def pad(errors: Array, share: Array | float) -> Array:
        even = np.broadcast_to(np.eye(relay.size), (*errors.shape[:-2], relay.size, relay.size))
        return np.concatenate([errors, even * np.sqrt(share / relay.size)], axis=-2)

    errors = Errors(pad(weights.relay.bob, _PADDING), pad(weights.relay.eves, eve_share.reshape(-1, 1, 1, 1, 1)))
    return weights._replace(relay=errors)


def mimicking(network: Network, weights: Weights) -> Weights:
    """Weights under which the Eves hear the relay exactly as Bob does, which prove that no rate is positive.

    With strong channels, A = c S gives every receiver nearly the same s. A rate of 0 is then certified only if G0 and
    B0 agree to ten digits. So Bob's moment is made from the Eves', or theirs from his if his channel is exact.
    """
    assert weights.relay is not None, "with perfect CSI there is no moment to choose"
    relay = network.relay
    is_exact = (relay.bob_radius == 0)[..., None, None]
    filters, eves = _eves_like_bob(relay, weights.filters, weights.relay.eves)
    bob = _bob_like_eves(relay, weights.filters, weights.relay.eves)
    errors = Errors(bob, np.where(is_exact[..., None], eves, weights.relay.eves))
    return Weights(np.where(is_exact, filters, weights.filters), errors, weights.helpers)


def _bob_like_eves(relay: Senders, filters: Array, eves: Array) -> Array:
    """Bob's errors with B0 = G0. Of all means with that second moment, G0 b/√(bᴴG0 b) needs the smallest ball."""
    by_eve = filters[:, None] * moment_rows(eves, relay.eves[:, :, :, 0], relay.eve_radius)
    rows = np.linalg.qr(by_eve.reshape(len(by_eve), 1, -1, relay.size), mode="r")
    shares = rows @ relay.bob.conj()[..., None]
    shares = shares * quotient(1, np.linalg.norm(shares, axis=-2, keepdims=True))
    mean = (shares.conj() * rows).sum(-2, keepdims=True)
    errors = np.concatenate([mean - relay.bob[:, :, None], rows - shares * mean], axis=-2)
    return quotient(errors, relay.bob_radius[..., None, None])


def _eves_like_bob(relay: Senders, filters: Array, eves: Array) -> tuple[Array, Array]:
    """Each Eve takes the longest channel along Bob's that her ball holds, if any, and the prices make G0 = b bᴴ."""
    centres = relay.eves[:, :, :, 0]
    along = centres[..., 0]
    room = relay.eve_radius**2 - squared_norm(centres[..., 1:])
    stretch = np.sqrt(np.maximum(room, 0))
    errors = np.zeros_like(eves)
    errors[..., 0, :] = -centres
    errors[..., 0, 0] = stretch * np.where(along == 0, 1, np.sign(along))
    filters = filters * (room >= 0)[:, 0, :, None, None]
    heard = squared_norm(filters[..., 0, 0] * (abs(along) + stretch)[:, 0])
    scale = np.sqrt(quotient(squared_norm(relay.bob[:, 0]), heard))
    return filters * scale[:, None, None, None], quotient(errors, relay.eve_radius[..., None, None])
