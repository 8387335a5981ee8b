"""Drawing channels from the scenario's geometry and fading, and errors around them."""

import dataclasses

import numpy as np

from hjdist._relay.system.arrays import squared_norm
from hjdist._relay.system.channels import LINKS, RELAY_LINKS, UNCERTAIN_LINKS, Channels, eve_axes, squared_radius
from hjdist._relay.system.placement import link_offsets
from hjdist._relay.system.random import child_key, complex_normal, root_key, uniform
from hjdist._relay.system.scenario import MAX_ANTENNAS, Scenario, antennas_at_helper
from hjdist._util.arrays import Array

_FADING, _SHADOWING, _ERROR_DIRECTION, _ERROR_LENGTH, _PLACEMENT, _OUTAGE_DESIGN = range(6)
_FURTHER_ENDS = 2**40  # beyond the index of any antenna or error sample


def draw_channels(scenario: Scenario, seed: int, draws: Array) -> Channels:
    """The draws with these indices: v = √D (√(κ/(κ+1)) a + √(1/(κ+1)) CN(0, I)), with D = z A0 (d/d0)^−α.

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
    return Channels(**arrays, settings={**vars(scenario), "seed": seed})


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
    """Errors with ε = 1 for a scheme to design with, (samples, senders, ends, antennas). No trial meets one of them."""
    keys = _keys(0, _OUTAGE_DESIGN, link, samples, (senders, ends, 1))[..., 0]
    return _errors(child_key(keys, 0), child_key(keys, 1), np.ones(keys.shape), antennas, law)


def _errors(direction_key: Array, length_key: Array, eps: Array, antennas: int, law: str) -> Array:
    """Uniform in the complex ball ‖Δ‖² ≤ ε, or CN(0, ε/n · I) on n antennas."""
    direction = complex_normal(child_key(direction_key[..., None], np.arange(antennas)))
    if law == "gaussian":
        return np.sqrt(eps / antennas)[..., None] * direction
    squared_length = eps * np.exp(np.log(uniform(length_key)) / antennas)
    return np.sqrt(squared_length / squared_norm(direction))[..., None] * direction


def _keys(seed: int, purpose: int, link: str, draws: Array, shape: tuple[int, int, int]) -> Array:
    """A key for each draw, transmitter, far end and antenna of that end: (draws, *shape).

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
