"""The exact reduction for a network: each transmitter works in the span of its channels to Bob and the Eves.

Channels are conjugated and scaled here, so that a covariance M delivers vᴴM v, and every budget and every noise is 1.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.plane_reduction import Jamming, Planes, Reduction, radius_of
from hjdist._relay.system.arrays import ByDraw, squared_norm
from hjdist._relay.system.channels import Channels, eve_receivers, harvested_power, squared_radius
from hjdist._relay.system.design import Design, received_power
from hjdist._relay.system.scenario import Scenario
from hjdist._util.arrays import Array


@dataclass(frozen=True, eq=False)
class Senders(ByDraw):
    """T transmitters, each in n orthonormal axes, of which the first points at Bob."""

    bob: Array  # (draws, T, n)
    eves: Array  # (draws, T, M, Ne, n)
    bob_radius: Array  # (draws, T)
    eve_radius: Array  # (draws, T, M)
    budget: Array  # watts, (draws, T)
    axes: Array  # as rows, (draws, T, n, antennas)

    @property
    def count(self) -> int:
        return int(self.bob.shape[1])

    @property
    def size(self) -> int:
        return int(self.bob.shape[2])

    def balls(self) -> tuple[Array, Array]:
        """Return the error balls of Bob and each single-antenna Eve: the centres (draws, T, 1 + M, n), and radii."""
        return (
            np.concatenate([self.bob[:, :, None], self.eves[:, :, :, 0]], axis=2),
            np.concatenate([self.bob_radius[:, :, None], self.eve_radius], axis=2),
        )


@dataclass(frozen=True, eq=False)
class Network:
    """A batch of draws, reduced to spans. Where the jamming is fixed in advance, it has no helpers to optimise."""

    relay: Senders
    helpers: Senders
    rho: Array  # the signal's share of what the relay receives, (draws,)
    nu: Array  # the noise's share
    unused: Array  # whether a helper must keep off its first axis, (draws, K)
    fixed: Jamming | None

    def __getitem__(self, draws: Array) -> "Network":
        fixed = self.fixed and Jamming(*(array[draws] for array in self.fixed))
        return Network(
            self.relay[draws], self.helpers[draws], self.rho[draws], self.nu[draws], self.unused[draws], fixed
        )

    def __len__(self) -> int:
        return len(self.rho)

    @property
    def worst_case_gain(self) -> Array:
        """Return Bob's s with all the relay's power on the shortest channel in his ball, (draws,)."""
        return np.maximum(np.sqrt(squared_norm(self.relay.bob)) - self.relay.bob_radius, 0)[:, 0] ** 2

    @property
    def noise_size(self) -> int:
        """Return the order of S. A relay with one antenna has no noise of its own."""
        return self.relay.size if self.relay.axes.shape[-1] > 1 else 0

    def design(self, sent: "ReducedDesign") -> Design:
        relay, helpers = self.relay, self.helpers
        axes = relay.axes[:, 0] * np.sqrt(relay.budget)[..., None]
        powers, beams = _eigenbeams(sent.noise, axes[:, : self.noise_size])
        # The relay can build at most N − 1 noise beams. A positive rate leaves the weakest of N unused.
        noise = (beams * np.sqrt(powers)[..., None])[:, ::-1][:, : axes.shape[-1] - 1]
        jamming = self.fixed
        if jamming is None:
            used = ~(self.unused[..., None] & (np.arange(helpers.size) == 0))
            powers, beams = _eigenbeams(sent.jamming * used[..., None] * used[..., None, :], helpers.axes)
            jamming = Jamming(beams, powers * helpers.budget[..., None], np.zeros(helpers.budget.shape))
        return Design(np.einsum("dn,dna->da", sent.beam, axes), noise, *jamming)


class ReducedDesign(NamedTuple):
    """A design in a network's axes and units."""

    beam: Array  # x, (draws, n)
    noise: Array  # S
    jamming: Array  # Qk, (draws, K, nh, nh)


def senders_of(channels: Channels, scenario: Scenario, *, whole: bool = False) -> tuple[Senders, Senders]:
    """Return the relay and the helpers. `whole` keeps all of each array's axes."""
    relay_eves, helper_eves = eve_receivers(channels, scenario)
    budget = np.full((len(channels), 1), scenario.pr_watts)
    return (
        _senders(channels, scenario, "relay", relay_eves[:, None], budget, whole),
        _senders(channels, scenario, "helper", helper_eves, harvested_power(channels, scenario), whole),
    )


def reduce_network(channels: Channels, scenario: Scenario, jamming: str, *, whole: bool = False) -> Network:
    """Reduce the channels to spans. `jamming` is "optimal", "zero-forcing", "isotropic" or "no-jamming"."""
    _, rho, nu = received_power(channels, scenario)
    relay, helpers = senders_of(channels, scenario, whole=whole)
    helpers = _without_unsure_links(helpers)
    eves = helpers.eves
    unused = (squared_norm(channels.helper_bob) > 0) & (jamming != "optimal")
    eves[..., 0] *= ~unused[..., None, None]
    helpers = dataclasses.replace(helpers, bob=helpers.bob * ~unused[..., None])
    if jamming in ("optimal", "zero-forcing"):
        return Network(relay, helpers, rho, nu, unused, None)

    share = 1 / (channels.helper_antennas - unused) if jamming == "isotropic" else np.zeros(unused.shape)
    floor = share * helpers.budget
    fixed = Jamming(helpers.axes[:, :, :1], -(floor * unused)[..., None], floor)
    # Each Eve whitens that jamming, which leaves her the plain noise of a network without helpers.
    heard = np.einsum("dk,dkmen,dkmfn->dmef", share, eves, eves.conj()) + np.eye(eves.shape[3])
    relay = dataclasses.replace(relay, eves=np.linalg.solve(np.linalg.cholesky(heard)[:, None], relay.eves))
    return Network(relay, helpers[:, :0], rho, nu, unused[:, :0], fixed)


def network_of_planes(reduction: Reduction) -> Network:
    """Return one Eve's real planes as the smallest network. It leaves out the axes, which a ceiling does not need."""

    def senders(planes: Planes) -> Senders:
        return Senders(
            bob=np.stack([planes.bob, 0 * planes.bob], -1),
            eves=np.stack([planes.eve_along, planes.eve_across], -1)[:, :, None, None],
            bob_radius=planes.bob_radius,
            eve_radius=planes.eve_radius[:, :, None],
            budget=planes.budget,
            axes=np.zeros((*planes.bob.shape, 0, planes.to_bob.shape[-1])),
        )

    unused = np.zeros(reduction.helpers.bob.shape, bool)
    helpers = _without_unsure_links(senders(reduction.helpers))
    return Network(senders(reduction.relay), helpers, reduction.rho, reduction.nu, unused, None)


def with_lower_budget(network: Network, gain: Array) -> Network:
    """Return the same network, with the relay's budget lowered wherever its `worst_case_gain` is over `gain`."""
    relay = network.relay
    share = np.minimum(gain / network.worst_case_gain, 1)[:, None]
    root = np.sqrt(share)
    weaker = Senders(
        bob=relay.bob * root[..., None],
        eves=relay.eves * root[..., None, None, None],
        bob_radius=relay.bob_radius * root,
        eve_radius=relay.eve_radius * root[..., None],
        budget=relay.budget * share,
        axes=relay.axes,
    )
    return dataclasses.replace(network, relay=weaker)


def _without_unsure_links(helpers: Senders) -> Senders:
    """Zero each helper's channel to an Eve whose ball holds the origin, since it cannot be sure to jam her."""
    reached = squared_norm(helpers.eves).sum(-1) > helpers.eve_radius**2
    eves = helpers.eves * reached[..., None, None]
    return dataclasses.replace(helpers, eves=eves, eve_radius=helpers.eve_radius * reached)


def _eigenbeams(covariance: Array, axes: Array) -> tuple[Array, Array]:
    powers, vectors = np.linalg.eigh(covariance)
    return np.maximum(powers, 0), vectors.swapaxes(-1, -2) @ axes


def _senders(channels: Channels, scenario: Scenario, sender: str, eves: Array, budget: Array, whole: bool) -> Senders:
    draws, count, receivers, antennas, size = eves.shape
    bob = getattr(channels, f"{sender}_bob").reshape(draws, count, 1, size)
    rows = np.concatenate([bob, eves.reshape(draws, count, receivers * antennas, size)], axis=2)
    axes, columns = np.linalg.qr(rows.conj().swapaxes(-1, -2), mode="complete" if whole else "reduced")
    rows = columns.swapaxes(-1, -2)
    bob_scale, eve_scale = (np.sqrt(budget / scenario.noise_watts(who)) for who in ("bob", "eve"))
    eve_eps = squared_radius(channels, f"{sender}_eve").reshape(draws, count, receivers, antennas)[..., 0]
    return Senders(
        rows[:, :, 0] * bob_scale[..., None],
        (rows[:, :, 1:] * eve_scale[..., None, None]).reshape(*eves.shape[:-1], rows.shape[-1]),
        radius_of(channels, f"{sender}_bob", budget.shape) * bob_scale,
        np.sqrt(eve_eps) * eve_scale[..., None],
        budget,
        axes.swapaxes(-1, -2),
    )
