"""The six links of a batch of draws, and the radii of their error balls."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from hjdist._base.arrays import Array
from hjdist._base.errors import HjdistError
from hjdist._radio.model.arrays import squared_norm
from hjdist._radio.model.scenario import Scenario

RELAY_LINKS = ("alice_relay", "relay_bob", "relay_eve")
HELPER_LINKS = ("alice_helper", "helper_bob", "helper_eve")
LINKS = RELAY_LINKS + HELPER_LINKS
UNCERTAIN_LINKS = LINKS[1:]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Channels:
    """Complex amplitude gains, with a leading draw axis.

    The relay's links have shape (draws, N) and the helpers' (draws, K, N). Each `eps_` array is the squared radius
    of that link's error ball, with shape (draws,) or (draws, K), or None where no radius is given.
    """

    alice_relay: Array
    relay_bob: Array
    relay_eve: Array
    alice_helper: Array
    helper_bob: Array
    helper_eve: Array
    eps_relay_bob: Array | None = None
    eps_relay_eve: Array | None = None
    eps_alice_helper: Array | None = None
    eps_helper_bob: Array | None = None
    eps_helper_eve: Array | None = None

    def __post_init__(self) -> None:
        for name, array in self.arrays().items():
            object.__setattr__(self, name, np.ascontiguousarray(array, dtype=complex if name in LINKS else float))
        relay, helper = self.alice_relay.shape, self.alice_helper.shape
        if len(relay) != 2 or len(helper) != 3 or (helper[0], helper[2]) != relay:
            raise HjdistError(
                f"alice_relay must be draws×N and alice_helper draws×K×N, but their shapes are {relay} and {helper}."
            )
        for name, array in self.arrays().items():
            shape = helper if "helper" in name else relay
            expected = shape if name in LINKS else shape[:-1]
            if array.shape != expected:
                raise HjdistError(f"{name} must have shape {expected} to match the other links, not {array.shape}.")

    def __len__(self) -> int:
        return len(self.alice_relay)

    def __str__(self) -> str:
        return f"{len(self):,} draws, {self.antennas} antennas, {self.helpers} helpers"

    def __repr__(self) -> str:
        return f"<hjdist channels: {self}>"

    def __getitem__(self, draws: int | slice | Array) -> "Channels":
        """The chosen draws. The draw axis stays, also for a single index."""
        rows = [draws] if isinstance(draws, int | np.integer) else draws
        return Channels(**{name: array[rows] for name, array in self.arrays().items()})

    @property
    def antennas(self) -> int:
        return int(self.alice_relay.shape[1])

    @property
    def helpers(self) -> int:
        return int(self.alice_helper.shape[1])

    def arrays(self) -> dict[str, Array]:
        """The arrays that are present, under their names in a channel file."""
        return {name: array for name, array in vars(self).items() if array is not None}


def squared_radius(channels: Channels, link: str) -> Array:
    """A link's ε, which is 0 where none is given."""
    given = getattr(channels, f"eps_{link}")
    return np.zeros(getattr(channels, link).shape[:-1]) if given is None else given


def without_errors(channels: Channels) -> Channels:
    return Channels(**{link: getattr(channels, link) for link in LINKS})


def with_errors(channels: Channels, scenario: Scenario) -> Channels:
    """Give each link that has no radius ε = α²‖v‖²."""
    missing = {
        f"eps_{link}": scenario.error_ratio(link) * squared_norm(getattr(channels, link))
        for link in UNCERTAIN_LINKS
        if getattr(channels, f"eps_{link}") is None
    }
    return dataclasses.replace(channels, **missing)


def harvested_power(channels: Channels, scenario: Scenario) -> Array:
    """The jamming budget that each helper is sure of, η Ps (‖hk‖ − √ε)₊², in watts with shape (draws, K)."""
    gain = squared_norm(channels.alice_helper)
    if channels.eps_alice_helper is not None:
        gain = np.maximum(np.sqrt(gain) - np.sqrt(channels.eps_alice_helper), 0) ** 2
    return scenario.eta * scenario.ps_watts * gain
