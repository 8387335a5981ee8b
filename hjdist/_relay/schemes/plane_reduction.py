"""The exact reduction for one Eve: each transmitter works in the real plane of its channels to Bob and Eve."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hjdist._relay.system.arrays import ByDraw, PerDraw, choose, quotient, sqrt, squared_modulus, squared_norm
from hjdist._relay.system.channels import Channels, harvested_power
from hjdist._relay.system.design import Design, received_power
from hjdist._relay.system.scenario import Scenario
from hjdist._util.arrays import Array

_CLOSE = 1e-4  # sin² of the angle under which inner products alone lose too many digits
_PARALLEL = 1e-15


@dataclass(frozen=True, eq=False)
class Planes(ByDraw):
    """The planes of T transmitters, in units where every budget and every noise is 1. Scalars are (draws, T).

    The first axis of a plane points at Bob, so b = (bob, 0) and g = (eve_along, eve_across).
    """

    bob: Array
    eve_along: Array
    eve_across: Array
    bob_radius: Array
    eve_radius: Array
    budget: Array  # watts

    # What takes a plane's vectors back to the antennas.
    to_bob: Array  # (draws, T, N)
    to_eve: Array
    inverse_bob: Array  # 1/‖h̃‖
    turn: Array  # exp(−j arg p) / ‖g⊥‖, with p = h̃ᴴg
    projection: Array  # p / ‖h̃‖²
    close: Array

    @property
    def has_close(self) -> bool:
        return bool(np.count_nonzero(self.close))

    def lift(self, first: Array, second: Array) -> Array:
        """Return the beams with these plane coordinates (draws, T, R), as (draws, T, R, N).

        A coordinate is dropped where its axis does not exist, as with a zero channel or parallel ones.
        """
        eve_weight = second * self.turn[..., None]
        bob_weight = first * self.inverse_bob[..., None] - np.multiply(eve_weight, self.projection[..., None])
        beams = np.multiply(bob_weight[..., None], self.to_bob[:, :, None])
        beams += np.multiply(eve_weight[..., None], self.to_eve[:, :, None])
        np.conjugate(beams, out=beams)
        if self.has_close:
            close = self.close
            wanted = first[close] ** 2 + second[close] ** 2 * (self.turn[close] != 0)[:, None]
            beams[close] *= np.sqrt(quotient(wanted, squared_norm(beams[close])))[..., None]
        return beams


@dataclass(frozen=True, eq=False)
class Reduction(ByDraw):
    """A batch of draws with one Eve, reduced to planes."""

    relay: Planes
    helpers: Planes
    rho: Array  # the signal's share of what the relay receives, (draws,)
    nu: Array  # the noise's share
    antennas: int
    helper_antennas: int


class Jamming(NamedTuple):
    """The helpers' half of a Design."""

    beams: Array
    powers: Array
    floor: Array


class _Links(NamedTuple):
    """T transmitters' links (draws, T, N), and their error radii and budgets in watts, (draws, T)."""

    to_bob: Array
    to_eve: Array
    bob_radius: Array
    eve_radius: Array
    budget: Array


def reduce_channels(channels: Channels, scenario: Scenario) -> Reduction:
    _, rho, nu = received_power(channels, scenario)
    relay = _links(channels, "relay", np.full((len(channels), 1), scenario.pr_watts))
    helpers = _links(channels, "helper", harvested_power(channels, scenario))
    if len(channels) == 1 and channels.antennas == channels.helper_antennas:
        # For a lone draw, the number of NumPy's calls decides the time. So all the transmitters go through them once.
        both = _planes(_Links(*(np.concatenate(pair, axis=1) for pair in zip(relay, helpers, strict=True))), scenario)
        return Reduction(both[:, :1], both[:, 1:], rho, nu, channels.antennas, channels.helper_antennas)
    planes = _planes(relay, scenario), _planes(helpers, scenario)
    return Reduction(*planes, rho, nu, channels.antennas, channels.helper_antennas)


def eve_direction(planes: Planes) -> tuple[Array, Array, Array]:
    """Return ‖g‖ and the cosine and sine of its angle from b. A zero g counts as orthogonal to b."""
    return direction_of(planes.eve_along, planes.eve_across)


def direction_of(along: PerDraw, across: PerDraw) -> tuple[PerDraw, PerDraw, PerDraw]:
    length = sqrt(along * along + across * across)
    return length, quotient(along, length), choose(length == 0, 1.0, quotient(across, length))


def helper_jamming(reduction: Reduction, first: Array, second: Array) -> Jamming:
    """Build Qk = Σ y yᵀ from orthogonal plane vectors y = (first, second), each (draws, K, J), in budgets."""
    # Without this, a beam would be shorter than 1 where its plane lacks an axis.
    first = _where_present(reduction.helpers.inverse_bob, first)
    second = _where_present(reduction.helpers.turn, second)
    share = first**2 + second**2
    inverse = quotient(1, np.sqrt(share))
    budget = reduction.helpers.budget
    beams = reduction.helpers.lift(first * inverse, second * inverse)
    return Jamming(beams, share * budget[..., None], np.zeros(budget.shape))


def _where_present(axis: Array, coordinates: Array) -> Array:
    return coordinates if np.count_nonzero(axis) == axis.size else np.where((axis == 0)[..., None], 0, coordinates)


def plane_design(reduction: Reduction, first: Array, second: Array, jamming: Jamming) -> Design:
    """Return the design whose relay sends x and then each noise beam, given as plane coordinates (draws, 1 + R)."""
    scale = np.sqrt(reduction.relay.budget)
    count = reduction.antennas  # the relay can build at most N − 1 noise beams
    beams = reduction.relay.lift((first * scale)[:, None, :count], (second * scale)[:, None, :count])[:, 0]
    return Design(beams[:, 0], beams[:, 1:], *jamming)


def radius_of(channels: Channels, link: str, shape: tuple[int, ...]) -> Array:
    """Return the radius of a link's error ball in this shape. It is 0 where none is given."""
    eps = getattr(channels, f"eps_{link}")
    return np.zeros(shape) if eps is None else np.sqrt(eps).reshape(shape)


def _links(channels: Channels, sender: str, budget: Array) -> _Links:
    shape = (*budget.shape, channels.antennas if sender == "relay" else channels.helper_antennas)
    return _Links(
        getattr(channels, f"{sender}_bob").reshape(shape),
        getattr(channels, f"{sender}_eve").reshape(shape),
        radius_of(channels, f"{sender}_bob", budget.shape),
        radius_of(channels, f"{sender}_eve", budget.shape),
        budget,
    )


def _planes(links: _Links, scenario: Scenario) -> Planes:
    to_bob, to_eve, bob_radius, eve_radius, budget = links
    bob_length = np.sqrt(squared_norm(to_bob))
    eve_gain = squared_norm(to_eve)
    inner = np.vecdot(to_bob, to_eve)
    inverse_bob = quotient(1.0, bob_length)
    projection = inner * inverse_bob**2
    overlap = np.sqrt(squared_modulus(inner))
    along = overlap * inverse_bob
    across_gain = eve_gain - along**2
    close = across_gain < _CLOSE * eve_gain
    if np.count_nonzero(close):
        residual = squared_norm(to_eve[close] - np.einsum("d,dn->dn", projection[close], to_bob[close]))
        across_gain[close] = np.where(residual < _PARALLEL * eve_gain[close], 0, residual)
    across = np.sqrt(across_gain)
    turn = inner.conj() * quotient(1.0, overlap)
    turn[overlap == 0.0] = 1.0
    turn *= quotient(1.0, across)

    bob_scale = np.sqrt(budget / scenario.noise_watts("bob"))
    eve_scale = np.sqrt(budget / scenario.noise_watts("eve"))
    return Planes(
        bob_length * bob_scale,
        along * eve_scale,
        across * eve_scale,
        bob_radius * bob_scale,
        eve_radius * eve_scale,
        budget,
        to_bob,
        to_eve,
        inverse_bob,
        turn,
        projection,
        close,
    )
