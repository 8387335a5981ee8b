"""Draw the positions, the channels and their errors, from the scenario's geometry and fading.

A position is x + jy in metres, with the relay at the origin.

The random numbers are counter-based. Each is a hash of its coordinates (seed, draw, link, helper, antenna, ...), so any
subset of draws can be made on any machine, in any order, and an added antenna or helper leaves the others' fading as it
was. NumPy's generators are sequential, and their distributions may change between releases.
"""

import dataclasses
from typing import Any

import numpy as np

from hjdist._campaign.settings import Role, read_pairs, settings_of
from hjdist._relay.system.arrays import squared_norm
from hjdist._relay.system.channels import (
    LINKS,
    RELAY_LINKS,
    UNCERTAIN_LINKS,
    Channels,
    eve_axes,
    indices_of,
    sizes_of,
    squared_radius,
    with_errors,
)
from hjdist._relay.system.scenario import MAX_ANTENNAS, Scenario, antennas_at_helper
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

_FADING, _SHADOWING, _ERROR_DIRECTION, _ERROR_LENGTH, _PLACEMENT, _OUTAGE_DESIGN = range(6)
_FURTHER_ENDS = 2**40  # beyond the index of any antenna or error sample
_GROUPS = ("helper", "eve")
_SAME_WITHIN = 1e-6  # of a link's norm, which allows for a file in single precision
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def draw_channels(scenario: Scenario, seed: int, draws: Array) -> Channels:
    """Make the draws with these indices: v = √D (√(κ/(κ+1)) a + √(1/(κ+1)) CN(0, I)), with D = z A0 (d/d0)^−α.

    a is the array's line-of-sight vector and z the link's shadowing, which an Eve's antennas share. Each radius is
    ε = α² E‖v‖², the mean taken over the small-scale fading.
    """
    arrays = {}
    for link, offset in link_offsets(scenario, placement_keys(seed, draws)).items():
        _, senders, ends = offset.shape
        antennas = scenario.antennas if link in RELAY_LINKS else antennas_at_helper(scenario)
        end_antennas, antenna = scenario.eve_antennas if link.endswith("eve") else 1, np.arange(antennas)

        distance = np.maximum(abs(offset[..., None]) / scenario.reference_distance_m, 1)
        normal = np.sqrt(2) * complex_normal(_keys(seed, _SHADOWING, link, draws, (senders, ends, 1))).real
        gain_db = scenario.reference_gain_db + scenario.shadowing_db * normal
        gain = np.exp(np.log(10) / 10 * gain_db) * distance**-scenario.path_loss_exponent

        factor = scenario.helper_rician_factor if link.startswith("helper") else scenario.rician_factor
        los_power = 1 / antennas if scenario.los_norm == "total" else 1
        direct, scattered = los_power * factor / (factor + 1), 1 / (factor + 1)
        # All arrays are parallel, and the far end sees the opposite bearing.
        steps = antenna - np.arange(end_antennas)[:, None]
        phase = 2 * np.pi * scenario.antenna_spacing * np.sin(np.angle(offset))[..., None, None] * steps
        keys = _keys(seed, _FADING, link, draws, (senders, ends, end_antennas))
        vectors = complex_normal(child_key(keys[..., None], antenna))
        vectors *= np.sqrt(scattered)
        vectors += np.sqrt(direct) * np.exp(1j * phase)
        vectors *= np.sqrt(gain)[..., None]

        shape = (len(draws), *(() if link in RELAY_LINKS else (senders,)), *eve_axes(ends, end_antennas))
        arrays[link] = vectors.reshape(*shape, antennas)
        if link in UNCERTAIN_LINKS:
            eps = scenario.error_ratio(link) * antennas * (direct + scattered) * gain
            arrays[f"eps_{link}"] = eps.repeat(end_antennas, -1).reshape(shape)
    return Channels(**arrays, settings={**vars(scenario), "seed": seed}, draw_indices=draws)


def with_model_errors(channels: Channels, scenario: Scenario) -> Channels:
    """Give each link that has no radius the model's ε = α² E‖v‖² in a draw of ours, and else ε = α²‖v‖².

    E‖v‖² holds the link's shadowing, so it is found by making the draw again. One that comes out otherwise has been
    changed since, or was never ours.
    """
    missing = [link for link in UNCERTAIN_LINKS if getattr(channels, f"eps_{link}") is None]
    if not missing:
        return channels
    complete = with_errors(channels, scenario)
    if (again := _drawn_again(channels, scenario)) is None:
        return complete
    is_ours = np.ones(len(channels), bool)
    for link in LINKS:
        ours = getattr(again, link)
        is_same = squared_norm(getattr(channels, link) - ours) <= _SAME_WITHIN**2 * squared_norm(ours)
        is_ours &= is_same.reshape(len(channels), -1).all(1)
    radii: dict[str, Any] = {}
    for link in missing:
        radii[f"eps_{link}"] = squared_radius(complete, link)
        radii[f"eps_{link}"][is_ours] = squared_radius(again, link)[is_ours]
    return dataclasses.replace(complete, **radii)


def _drawn_again(channels: Channels, scenario: Scenario) -> Channels | None:
    """Make the draws that the channels' settings describe, with the scenario's error ratios."""
    if not isinstance(seed := channels.settings.get("seed"), int):
        return None
    declared = settings_of(Scenario)
    shaping = {name: value for name, value in channels.settings.items() if name in declared}
    shaping = {name: value for name, value in shaping.items() if declared[name].role == Role.DRAWS}
    ratios = {name: getattr(scenario, name) for name in declared if declared[name].role == Role.ERRORS}
    values: dict[str, Any] = shaping | ratios | sizes_of(channels)
    try:
        return draw_channels(Scenario(**values), seed, indices_of(channels))
    except HjdistError:  # the model has no place for so many helpers or Eves
        return None


def placement_keys(seed: int, draws: Array) -> Array:
    return child_key(child_key(root_key(seed), _PLACEMENT), draws)


def perturb(channels: Channels, seed: int, draws: Array, samples: Array, law: str = "ball") -> Channels:
    """Move each uncertain link by an error that follows the `error_law`. The radii stay as they are."""
    moved = {}
    for link in UNCERTAIN_LINKS:
        vectors = getattr(channels, link)
        senders = 1 if link in RELAY_LINKS else channels.helpers
        shape = (senders, channels.eves, channels.eve_antennas) if link.endswith("eve") else (senders, 1, 1)
        direction_key, length_key = (
            child_key(_keys(seed, purpose, link, draws, shape), samples.reshape(-1, 1, 1, 1)).reshape(
                vectors.shape[:-1]
            )
            for purpose in (_ERROR_DIRECTION, _ERROR_LENGTH)
        )
        moved[link] = vectors + _errors(
            direction_key, length_key, squared_radius(channels, link), vectors.shape[-1], law
        )
    return dataclasses.replace(channels, **moved)


def design_errors(link: str, senders: int, ends: int, antennas: int, samples: Array, law: str) -> Array:
    """Draw errors with ε = 1 for a scheme to design with, (samples, senders, ends, antennas). No trial meets them."""
    keys = _keys(0, _OUTAGE_DESIGN, link, samples, (senders, ends, 1))[..., 0]
    return _errors(child_key(keys, 0), child_key(keys, 1), np.ones(keys.shape), antennas, law)


def _errors(direction_key: Array, length_key: Array, eps: Array, antennas: int, law: str) -> Array:
    """Draw errors that are uniform in the complex ball ‖Δ‖² ≤ ε, or CN(0, ε/n · I) on n antennas."""
    direction = complex_normal(child_key(direction_key[..., None], np.arange(antennas)))
    if law == "gaussian":
        return np.sqrt(eps / antennas)[..., None] * direction
    squared_length = eps * np.exp(np.log(uniform(length_key)) / antennas)
    return np.sqrt(squared_length / squared_norm(direction))[..., None] * direction


def _keys(seed: int, purpose: int, link: str, draws: Array, shape: tuple[int, int, int]) -> Array:
    """Return a key for each draw, transmitter, far end and antenna of that end: (draws, *shape).

    The first antenna of the first end has the transmitter's own key, so further ones leave its numbers as they were.
    """
    senders, ends, antennas = shape
    stream = child_key(child_key(root_key(seed), purpose), LINKS.index(link))
    keys = child_key(child_key(stream, draws)[:, None], np.arange(senders))[..., None, None]
    if ends * antennas == 1:
        return keys
    further = child_key(keys, _FURTHER_ENDS + MAX_ANTENNAS * np.arange(ends)[:, None] + np.arange(antennas))
    further[..., :1, :1] = keys
    return further


def link_offsets(scenario: Scenario, keys: Array | None = None) -> dict[str, Array]:
    """Return where each link's far end lies, as seen from the relay's or helper's array: (draws, senders, ends).

    `keys` has one for each draw, and random placements need it. An axis along which nothing changes has length 1.
    """
    alice, bob = (position_of(scenario, who) for who in ("alice", "bob"))
    helpers, eves = (group_positions(scenario, group, keys) for group in _GROUPS)
    ends = {"alice": alice.reshape(1, 1, 1), "bob": bob.reshape(1, 1, 1), "eve": eves[:, None]}
    relay = dict(zip(("alice_relay", "relay_bob", "relay_eve"), ends.values(), strict=True))
    links = zip(("alice_helper", "helper_bob", "helper_eve"), ends.values(), strict=True)
    return relay | {link: end - helpers[..., None] for link, end in links}


def position_of(scenario: Scenario, who: str) -> Array:
    """Return the position of "alice" or "bob", with shape (1,)."""
    return getattr(scenario, f"{who}_distance_m") * np.exp(1j * np.radians([getattr(scenario, f"{who}_angle_deg")]))


def group_positions(scenario: Scenario, group: str, keys: Array | None = None) -> Array:
    """Return the positions of each "helper" or "eve": (draws, count) if they are random, and else (1, count)."""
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
    """Return all the coordinates that the scenario lists for each "helper" or "eve", or None."""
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
    """Space points evenly from one end of an arc to the other, in turns. The ends are no closer than neighbours."""
    if abs(arc_deg) * count >= 360 * (count - 1):
        return np.copysign(np.arange(count) / max(count, 1), arc_deg)
    return np.linspace(0, arc_deg / 360, count)


def check_placement(scenario: Scenario) -> None:
    """Refuse too few positions, or an empty region."""
    link_offsets(scenario, root_key(0))


def root_key(seed: int) -> Array:
    return child_key(np.zeros(1, np.uint64), seed)


def child_key(key: Array, index: int | Array) -> Array:
    """Return output number `index` of the SplitMix64 stream that starts at `key`, broadcast over both."""
    state = key + (np.atleast_1d(index).astype(np.uint64) + np.uint64(1)) * _GOLDEN
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    state ^= state >> np.uint64(31)
    return state


def uniform(key: Array) -> Array:
    """Return one uniform number in (0, 1) for each key."""
    return ((key >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


def complex_normal(key: Array) -> Array:
    """Return one CN(0, 1) number for each key, by the Box–Muller transform."""
    modulus = np.sqrt(-np.log(uniform(key)))
    # The half-angle tangent gives the cosine and the sine for the price of one call.
    tangent = np.tan(np.pi * (uniform(child_key(key, 0)) - 0.5))
    square = tangent * tangent
    modulus /= 1 + square
    values = np.empty(key.shape, complex)
    values.real = modulus * (1 - square)
    values.imag = modulus * 2 * tangent
    return values
