"""Drawing channels from the scenario's geometry and fading, and errors from their balls."""

import dataclasses

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.arrays import squared_norm
from hjdist._radio.model.channels import LINKS, RELAY_LINKS, UNCERTAIN_LINKS, Channels, squared_radius
from hjdist._radio.model.random import child_key, complex_normal, root_key, uniform
from hjdist._radio.model.scenario import Scenario

_FADING, _SHADOWING, _ERROR_DIRECTION, _ERROR_LENGTH = range(4)


def link_offsets(scenario: Scenario) -> dict[str, Array]:
    """For each link, where the single-antenna end lies as seen from the array, as x + jy in metres."""
    alice, bob, eve = (
        getattr(scenario, f"{who}_distance_m") * np.exp(1j * np.radians([getattr(scenario, f"{who}_angle_deg")]))
        for who in ("alice", "bob", "eve")
    )
    turns = np.arange(scenario.helpers) / max(scenario.helpers, 1)
    angles = np.angle(-alice) + np.radians(scenario.helper_angle_deg) + 2 * np.pi * turns
    helpers = alice + scenario.helper_radius_m * np.exp(1j * angles)
    return dict(zip(LINKS, (alice, bob, eve, alice - helpers, bob - helpers, eve - helpers), strict=True))


def draw_channels(scenario: Scenario, seed: int, draws: Array) -> Channels:
    """The draws with these indices: v = √D (√(κ/(κ+1)) a + √(1/(κ+1)) CN(0, I)), with D = z A0 (d/d0)^−α.

    a is the array's line-of-sight vector and z the link's shadowing. Each radius is ε = α² E‖v‖², the mean taken
    over the small-scale fading.
    """
    antenna = np.arange(scenario.antennas)
    los_power = 1 / scenario.antennas if scenario.los_norm == "total" else 1
    arrays = {}
    for link, offset in link_offsets(scenario).items():
        distance = np.maximum(abs(offset) / scenario.reference_distance_m, 1)
        normal = np.sqrt(2) * complex_normal(_keys(seed, _SHADOWING, link, draws, len(offset))).real
        gain_db = scenario.reference_gain_db + scenario.shadowing_db * normal
        gain = np.exp(np.log(10) / 10 * gain_db) * distance**-scenario.path_loss_exponent

        factor = scenario.helper_rician_factor if link.startswith("helper") else scenario.rician_factor
        direct, scattered = los_power * factor / (factor + 1), 1 / (factor + 1)
        phase = 2 * np.pi * scenario.antenna_spacing * np.sin(np.angle(offset))[:, None] * antenna
        vectors = complex_normal(child_key(_keys(seed, _FADING, link, draws, len(offset))[..., None], antenna))
        vectors *= np.sqrt(scattered)
        vectors += np.sqrt(direct) * np.exp(1j * phase)
        vectors *= np.sqrt(gain)[..., None]

        if link in RELAY_LINKS:
            vectors, gain = vectors[:, 0], gain[:, 0]
        arrays[link] = vectors
        if link in UNCERTAIN_LINKS:
            arrays[f"eps_{link}"] = scenario.error_ratio(link) * scenario.antennas * (direct + scattered) * gain
    return Channels(**arrays, settings={**vars(scenario), "seed": seed})


def perturb(channels: Channels, seed: int, draws: Array, samples: Array) -> Channels:
    """Move each uncertain link by an error that is uniform in its complex ball. The radii stay as they are."""
    moved = {}
    for link in UNCERTAIN_LINKS:
        vectors = getattr(channels, link)
        count = 1 if link in RELAY_LINKS else channels.helpers
        direction_key, length_key = (
            child_key(_keys(seed, purpose, link, draws, count), samples[:, None]).reshape(vectors.shape[:-1])
            for purpose in (_ERROR_DIRECTION, _ERROR_LENGTH)
        )
        direction = complex_normal(child_key(direction_key[..., None], np.arange(channels.antennas)))
        squared_length = squared_radius(channels, link) * np.exp(np.log(uniform(length_key)) / channels.antennas)
        moved[link] = vectors + np.sqrt(squared_length / squared_norm(direction))[..., None] * direction
    return dataclasses.replace(channels, **moved)


def _keys(seed: int, purpose: int, link: str, draws: Array, count: int) -> Array:
    """One key for each draw and transmitter, with shape (draws, count)."""
    stream = child_key(child_key(root_key(seed), purpose), LINKS.index(link))
    return child_key(child_key(stream, draws)[:, None], np.arange(count))
