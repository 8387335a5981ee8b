"""The six links of a batch of draws, the radii of their error balls, and the power that the helpers harvest."""

import cmath
import dataclasses
from collections.abc import Mapping
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np

from hjdist._relay.system.arrays import quotient, squared_modulus, squared_norm
from hjdist._relay.system.scenario import SIZES, Scenario, harvester_of, has_separate_rectifiers, settings_from_json
from hjdist._util.arrays import Array, unmasked
from hjdist._util.errors import HjdistError, counted

RELAY_LINKS = ("alice_relay", "relay_bob", "relay_eve")
HELPER_LINKS = ("alice_helper", "helper_bob", "helper_eve")
LINKS = RELAY_LINKS + HELPER_LINKS
UNCERTAIN_LINKS = LINKS[1:]
_RADII = tuple(f"eps_{link}" for link in UNCERTAIN_LINKS)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Channels:
    """The complex amplitude gains of all six links, for a batch of draws.

    Alice sends s with power Ps. The relay hears √Ps h0 s plus noise, and helper k harvests from hk. The relay
    forwards what it heard through W as z, while helper k sends the jamming zk. The second hop acts by plain
    transpose: Bob hears h̃0ᵀz + Σ h̃kᵀzk plus noise, and Eve the same through g0 and gk. A link that has an ε is an
    estimate v̂, and the true link v lies in the ball ‖v − v̂‖² ≤ ε.

    `len(channels)` is the number of draws, and `channels[draws]` chooses among them.

    Parameters
    ----------
    alice_relay, relay_bob, relay_eve : complex array, shape (draws, N)
        h0, h̃0 and g0. They include the path loss and have no unit: |h|² is watts received per watt sent.
        With M Eves `relay_eve` is (draws, M, N), and with Ne antennas at each of them (draws, M, Ne, N).
    alice_helper, helper_bob, helper_eve : complex array, shape (draws, K, Nh)
        hk, h̃k and gk, likewise. K may be 0. With M Eves `helper_eve` is (draws, K, M, Nh), or (draws, K, M, Ne, Nh).
    eps_relay_bob, eps_relay_eve : array, shape (draws,), optional
        ε, the squared radius of that link's error ball, on the scale of ‖v‖². It has the link's shape without
        the last axis, so (draws, M) for M Eves.
    eps_alice_helper, eps_helper_bob, eps_helper_eve : array, shape (draws, K), optional
        ε of each helper's link. Where one is left out, a robust scheme takes the model's α² E‖v‖² for a draw that
        hjdist made and you have not changed, and α²‖v̂‖² for any other, with the scenario's α².
    settings : mapping, optional
        The settings that the channels were drawn with, which `solve` and `score` start from.
    draw_indices : array, shape (draws,), optional
        Which draws of the `seed` in `settings` these are. The default is the first ones.
    channel_axes, hjdist_settings : text, optional
        The two text variables in a file of `hjdist channels`, so that `Channels(**np.load(path))` works. The axes must
        be in the order above, and the file's settings lie under those of `settings`.

    Raises
    ------
    HjdistError
        If the shapes do not agree.

    Examples
    --------
    >>> relay, helper = np.full((10, 3), 0.01j), np.full((10, 2, 3), 0.02)
    >>> hjdist.Channels(
    ...     alice_relay=relay, relay_bob=relay, relay_eve=relay / 2,
    ...     alice_helper=helper, helper_bob=helper, helper_eve=helper,
    ... )
    <hjdist channels: 10 draws, 3 antennas, 2 helpers>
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
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    draw_indices: Array | None = None
    channel_axes: InitVar[Any] = None
    hjdist_settings: InitVar[Any] = None

    def __post_init__(self, channel_axes: Any, hjdist_settings: Any) -> None:
        if channel_axes is not None and (order := _text(channel_axes)).replace(" ", "") != "draws,helpers,antennas":
            raise HjdistError(
                f"these arrays have the axes {order}, and Channels takes only draws,helpers,antennas. "
                "Read the file with hjdist.read_channels."
            )
        if hjdist_settings is not None:
            object.__setattr__(self, "settings", {**settings_from_json(_text(hjdist_settings)), **self.settings})
        for name, array in self.arrays().items():
            object.__setattr__(self, name, np.ascontiguousarray(unmasked(array), complex if name in LINKS else float))
        relay, helper = self.alice_relay.shape, self.alice_helper.shape
        if len(relay) != 2 or len(helper) != 3 or helper[0] != relay[0]:
            raise HjdistError(
                f"alice_relay must be draws×N and alice_helper draws×K×Nh, but their shapes are {relay} and {helper}."
            )
        given = self.relay_eve.shape[1:-1][:2]
        if 0 in given:
            raise HjdistError(f"relay_eve has the shape {self.relay_eve.shape}, and needs at least one Eve's antenna.")
        for name, array in self.arrays().items():
            *senders, antennas = helper if "helper" in name else relay
            ends = given if name.endswith("eve") else ()
            last = (antennas,) if name in LINKS else ()
            if array.shape != (expected := (*senders, *ends, *last)):
                raise HjdistError(f"{name} must have shape {expected} to match the other links, not {array.shape}.")
            object.__setattr__(self, name, array.reshape(*senders, *eve_axes(*ends), *last))

    def __len__(self) -> int:
        return len(self.alice_relay)

    def __str__(self) -> str:
        text = ", ".join(map(counted, (len(self), self.antennas, self.helpers), ("draw", "antenna", "helper")))
        if self.helper_antennas != self.antennas:
            text += f" with {counted(self.helper_antennas, 'antenna')}"
        if self.relay_eve.ndim > 2:
            text += f", {counted(self.eves, 'Eve')}"
        return f"{text} with {self.eve_antennas} antennas" if self.eve_antennas > 1 else text

    def __repr__(self) -> str:
        return f"<hjdist channels: {self}>"

    def __getitem__(self, draws: int | slice | Array) -> "Channels":
        """Return the chosen draws. The draw axis stays, also for a single index.

        Parameters
        ----------
        draws : int, slice, or array of indices or of booleans

        Examples
        --------
        >>> hjdist.draw(10)[4].relay_bob.shape
        (1, 3)
        """
        rows = [draws] if isinstance(draws, int | np.integer) else draws
        chosen = {name: array[rows] for name, array in self.arrays().items()}
        return Channels(**chosen, settings=self.settings, draw_indices=indices_of(self)[rows])

    @property
    def antennas(self) -> int:
        """The number N of antennas at the relay.

        Examples
        --------
        >>> hjdist.draw(2, antennas=4).antennas
        4
        """
        return int(self.alice_relay.shape[1])

    @property
    def helpers(self) -> int:
        """The number K of helpers.

        Examples
        --------
        >>> hjdist.draw(2, helpers=7).helpers
        7
        """
        return int(self.alice_helper.shape[1])

    @property
    def helper_antennas(self) -> int:
        """The number Nh of antennas at each helper.

        Examples
        --------
        >>> hjdist.draw(2, helper_antennas=1).helper_antennas
        1
        """
        return int(self.alice_helper.shape[2])

    @property
    def eves(self) -> int:
        """The number M of eavesdroppers.

        Examples
        --------
        >>> hjdist.draw(2, eves=4).eves
        4
        """
        return int(self.relay_eve.shape[1]) if self.relay_eve.ndim > 2 else 1

    @property
    def eve_antennas(self) -> int:
        """The number Ne of antennas at each Eve.

        Examples
        --------
        >>> hjdist.draw(2, eve_antennas=2).relay_eve.shape
        (2, 1, 2, 3)
        """
        return int(self.relay_eve.shape[2]) if self.relay_eve.ndim > 3 else 1

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that are present, under their names in a channel file.

        Returns
        -------
        dict of str to array
            The six links and each ε that is given, not copied. `Channels(**arrays)` builds the channels again,
            without their `settings`.

        Examples
        --------
        >>> list(hjdist.draw(2).arrays())
        ['alice_relay', 'relay_bob', 'relay_eve', 'alice_helper', 'helper_bob', 'helper_eve']
        """
        return {name: array for name in (*LINKS, *_RADII) if (array := getattr(self, name)) is not None}


def indices_of(channels: Channels) -> Array:
    """Return the index of each draw. The file of a replayed trial names its own."""
    if channels.draw_indices is not None and len(channels.draw_indices) == len(channels):
        return channels.draw_indices
    first = channels.settings.get("draw")
    return np.arange(len(channels)) + (first if isinstance(first, int) else 0)


def _text(variable: Any) -> str:
    """Return a file's text variable, which NumPy loads as an array."""
    return "".join(np.ravel(variable).astype(str))


def eve_axes(eves: int = 1, eve_antennas: int = 1) -> tuple[int, ...]:
    """Return the axes that a link to the Eves has before its last one."""
    return (eves, eve_antennas) if eve_antennas > 1 else (eves,) if eves > 1 else ()


def sizes_of(channels: Channels) -> dict[str, int | None]:
    """Return the settings that these channels' shapes fix."""
    sizes = {name: getattr(channels, name) for name in SIZES}
    return sizes | {"helper_antennas": None} if channels.helper_antennas == channels.antennas else sizes


def eve_receivers(channels: Channels, scenario: Scenario) -> tuple[Array, Array]:
    """Return the relay's links as (draws, M, Ne, N) and the helpers' as (draws, K, M, Ne, Nh).

    Colluding Eves are one.
    """
    counts = channels.eves, channels.eve_antennas
    ends = (1, counts[0] * counts[1]) if scenario.eves_collude else counts
    return (
        channels.relay_eve.reshape(len(channels), *ends, channels.antennas),
        channels.helper_eve.reshape(len(channels), channels.helpers, *ends, channels.helper_antennas),
    )


def remembering(channels: Channels, settings: Mapping[str, Any]) -> Channels:
    """Return the channels, with these settings over those that they had."""
    return dataclasses.replace(channels, settings={**channels.settings, **settings})


def has_radii(channels: Channels) -> bool:
    return any(getattr(channels, name) is not None for name in _RADII)


def squared_radius(channels: Channels, link: str) -> Array:
    """Return a link's ε, which is 0 where none is given."""
    given = getattr(channels, f"eps_{link}")
    return np.zeros(getattr(channels, link).shape[:-1]) if given is None else given


def without_errors(channels: Channels) -> Channels:
    if not has_radii(channels):
        return channels
    links = {link: getattr(channels, link) for link in LINKS}
    return Channels(**links, settings=channels.settings, draw_indices=channels.draw_indices)


def with_errors(channels: Channels, scenario: Scenario) -> Channels:
    """Give each link that has no radius ε = α²‖v‖²."""
    missing: dict[str, Any] = {
        f"eps_{link}": scenario.error_ratio(link) * squared_norm(getattr(channels, link))
        for link in UNCERTAIN_LINKS
        if getattr(channels, f"eps_{link}") is None
    }
    return dataclasses.replace(channels, **missing)


def harvested_power(channels: Channels, scenario: Scenario) -> Array:
    """Return the power that each helper is sure to harvest, which is its budget for jamming.

    Helper k may spend tr Qk ≤ η Ps (‖hk‖ − √ε)₊², the least harvest over the error ball of its link from Alice.
    Another harvester gives the least output of its own curve over the inputs in that ball. With one rectifier an
    antenna and ε > 0, the result is a safe lower bound on that least harvest.

    Parameters
    ----------
    channels : Channels
        Gives hk as `alice_helper`, (draws, K, Nh), and ε as `eps_alice_helper`, (draws, K). Without that, ε is 0.
    scenario : Scenario
        Gives the harvester, and Alice's power Ps as `ps_dbm`.

    Returns
    -------
    array, shape (draws, K)
        Watts.

    Examples
    --------
    Half of 1 W, through four antennas that each have a power gain of 0.01:

    >>> relay, helper = np.full((1, 4), 0.1), np.full((1, 2, 4), 0.1)
    >>> channels = hjdist.Channels(
    ...     alice_relay=relay, relay_bob=relay, relay_eve=relay,
    ...     alice_helper=helper, helper_bob=helper, helper_eve=helper,
    ... )
    >>> hjdist.harvested_power(channels, hjdist.Scenario(ps_dbm=30, eta=0.5))
    array([[0.02, 0.02]])
    """
    return harvest_from(channels.alice_helper, channels.eps_alice_helper, scenario)


def harvest_from(links: Array, eps: Array | None, scenario: Scenario) -> Array:
    """Return `harvested_power` for any links from Alice, (..., Nh), and their ε."""
    harvester = harvester_of(scenario)
    gain = squared_norm(links)
    is_summed = scenario.rectifier == "summed" or links.shape[-1] == 1
    if eps is not None and is_summed and harvester.dips:
        amplitude, reach = np.sqrt(scenario.ps_watts * gain), np.sqrt(scenario.ps_watts * eps)
        return harvester.output(harvester.poorest_input(amplitude, reach))
    if eps is not None:
        gain = np.maximum(np.sqrt(gain) - np.sqrt(eps), 0) ** 2
    if harvester.is_proportional:
        return scenario.eta * scenario.ps_watts * gain
    if is_summed:
        return harvester.output(scenario.ps_watts * gain)
    received = scenario.ps_watts * squared_modulus(links)
    total = harvester.output(received).sum(-1)
    if eps is None or not eps.any():
        return total
    return np.where(eps > 0, harvester.least_total(np.sqrt(received), np.sqrt(scenario.ps_watts * eps)), total)


def poorest_errors(channels: Channels, scenario: Scenario) -> Array:
    """Return an error in each ball of `alice_helper` that leaves its helper little to harvest, (draws, K, Nh).

    No design may count on more than that. It is the least harvest, unless `harvested_power` is only a safe bound.
    """
    links = channels.alice_helper
    radius = np.sqrt(squared_radius(channels, "alice_helper"))
    harvester = harvester_of(scenario)
    root = np.sqrt(scenario.ps_watts)
    if has_safe_budgets(channels, scenario):
        amplitudes = abs(links)
        reach = harvester.costliest_losses(root * amplitudes, root * radius) / root
    else:
        amplitudes = np.sqrt(squared_norm(links))[..., None]
        reach = radius[..., None]
    losses = np.minimum(reach, amplitudes)
    if harvester.dips:  # more input may then give less
        poorest = np.sqrt(harvester.poorest_input(root * amplitudes, root * reach)) / root
        losses = np.clip(amplitudes - poorest, -reach, reach)
    return -links * quotient(losses, amplitudes)


def has_safe_budgets(channels: Channels, scenario: Scenario) -> bool:
    """Say whether `harvested_power` may lie under the least harvest: with one rectifier an antenna, under errors."""
    return has_separate_rectifiers(scenario) and bool(squared_radius(channels, "alice_helper").any())


def check_values(channels: Channels) -> None:
    """Refuse a gain that is not finite, or a negative radius."""
    for name, array in channels.arrays().items():
        is_radius = name in _RADII
        if cmath.isfinite(np.vdot(array, array)) and not (is_radius and (array < 0).any()):
            continue
        if index := np.argwhere(~np.isfinite(array) | (is_radius and array < 0))[:1].ravel().tolist():
            raise HjdistError(f"{name}{index} is {array[tuple(index)]}. Correct it, or leave that draw out.")
