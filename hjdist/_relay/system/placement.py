"""Where everyone stands. A position is x + jy in metres, with the relay at the origin."""

import numpy as np

from hjdist._campaign.settings import read_pairs
from hjdist._relay.system.random import child_key, root_key, uniform
from hjdist._relay.system.scenario import Scenario
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

_GROUPS = ("helper", "eve")


def link_offsets(scenario: Scenario, keys: Array | None = None) -> dict[str, Array]:
    """For each link, where its far end lies as seen from the relay's or the helper's array: (draws, senders, ends).

    `keys` has one for each draw, and random placements need it. An axis along which nothing changes has length 1.
    """
    alice, bob = (position_of(scenario, who) for who in ("alice", "bob"))
    helpers, eves = (group_positions(scenario, group, keys) for group in _GROUPS)
    ends = {"alice": alice.reshape(1, 1, 1), "bob": bob.reshape(1, 1, 1), "eve": eves[:, None]}
    relay = dict(zip(("alice_relay", "relay_bob", "relay_eve"), ends.values(), strict=True))
    links = zip(("alice_helper", "helper_bob", "helper_eve"), ends.values(), strict=True)
    return relay | {link: end - helpers[..., None] for link, end in links}


def position_of(scenario: Scenario, who: str) -> Array:
    """Of "alice" or "bob", with shape (1,)."""
    return getattr(scenario, f"{who}_distance_m") * np.exp(1j * np.radians([getattr(scenario, f"{who}_angle_deg")]))


def group_positions(scenario: Scenario, group: str, keys: Array | None = None) -> Array:
    """Of each "helper" or "eve": (draws, count) where they are placed at random, and else (1, count)."""
    count, placement = getattr(scenario, f"{group}s"), getattr(scenario, f"{group}_placement")
    if (given := given_positions(scenario, group)) is not None:
        return given[None, :count]
    if group == "helper":
        centre = position_of(scenario, "alice")
        start, arc = np.angle(-centre) + np.radians(scenario.helper_angle_deg), scenario.helper_arc_deg
        inner, outer = scenario.helper_inner_radius_m, scenario.helper_radius_m
    else:
        centre, start = np.zeros(1), np.radians([scenario.eve_angle_deg])
        arc = (360.0 if placement == "random" else 0.0) if scenario.eve_arc_deg is None else scenario.eve_arc_deg
        inner, outer = scenario.eve_inner_distance_m, scenario.eve_distance_m
    if placement == "arc":
        return (centre + outer * np.exp(1j * (start + 2 * np.pi * _even_turns(count, arc))))[None]
    if inner > outer:
        names = {"helper": "'helper_inner_radius_m' exceeds 'helper_radius_m'"}
        exceeds = names.get(group, "'eve_inner_distance_m' exceeds 'eve_distance_m'")
        raise HjdistError(f"{exceeds}, so there is no room to place them. Lower the first, or raise the second.")
    assert keys is not None, "a random placement depends on the draw"
    own = child_key(child_key(keys, _GROUPS.index(group))[:, None], np.arange(count))
    radii = np.sqrt(inner**2 + (outer**2 - inner**2) * uniform(child_key(own, 0)))  # even over the area
    return centre + radii * np.exp(1j * (start + np.radians(arc) * uniform(child_key(own, 1))))


def given_positions(scenario: Scenario, group: str) -> Array | None:
    """All the coordinates that the scenario lists for each "helper" or "eve", if it does."""
    text, count = getattr(scenario, f"{group}_positions_m"), getattr(scenario, f"{group}s")
    if text is None:
        return None
    positions = np.array(read_pairs(text)) @ [1, 1j]
    if len(positions) < count:
        raise HjdistError(
            f"'{group}s' is {count}, but '{group}_positions_m' places only {len(positions)}. "
            f"Add positions, or set '{group}s' to {len(positions)}."
        )
    return positions


def _even_turns(count: int, arc_deg: float) -> Array:
    """From one end of the arc to the other, but with those two no closer to each other than any neighbours."""
    if abs(arc_deg) * count >= 360 * (count - 1):
        return np.copysign(np.arange(count) / max(count, 1), arc_deg)
    return np.linspace(0, arc_deg / 360, count)


def check_placement(scenario: Scenario) -> None:
    """Refuse too few positions, or an empty region."""
    link_offsets(scenario, root_key(0))
