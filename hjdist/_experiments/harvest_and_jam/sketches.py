"""The scenario's geometry, and a design's beam and jamming patterns. The user's own channels have neither."""

import itertools
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from hjdist._base.arrays import Array
from hjdist._base.errors import HjdistError
from hjdist._base.experiment import MakePatterns, Point, Setup
from hjdist._base.sketches import Bearing, Geometry, Pattern, Patterns, Place
from hjdist._experiments.harvest_and_jam.settings import build
from hjdist._radio.model.draws import link_offsets
from hjdist._radio.model.scenario import Scenario

_COLOURS = {"Helpers": "#E69F00", "Relay": "#000000", "Alice": "#009E73", "Bob": "#0072B2", "Eve": "#D55E00"}
_PLACED_BY = {
    "Helpers": ("alice_distance_m", "alice_angle_deg", "helper_radius_m", "helper_angle_deg", "helpers"),
    "Relay": (),
    "Alice": ("alice_distance_m", "alice_angle_deg"),
    "Bob": ("bob_distance_m", "bob_angle_deg"),
    "Eve": ("eve_distance_m", "eve_angle_deg"),
}
_MOST_LAYOUTS = 400  # of one place; more would only cover each other
_MOST_HELPERS = 23
_SILENCE_DBM = -300.0


def geometry(setup: Setup) -> Geometry | None:
    if not _is_drawn(setup):
        return None
    first = {**setup.values, **{name: values[0] for name, values in setup.sweep.items()}}
    places = []
    for name, settings in _PLACED_BY.items():
        swept = {setting: setup.sweep[setting] for setting in settings if setting in setup.sweep}
        step = math.ceil(math.prod(map(len, swept.values())) / _MOST_LAYOUTS)
        layouts = [
            _positions(build(Scenario, first | dict(zip(swept, values, strict=True))))[name].round(9)
            for values in itertools.islice(itertools.product(*swept.values()), 0, None, step)
        ]
        if len(everywhere := np.concatenate(layouts)):
            places.append(Place(name, _COLOURS[name], layouts[0], np.setdiff1d(everywhere, layouts[0])))
    links = [("Alice", "Relay", False), ("Relay", "Bob", False), ("Relay", "Eve", False), ("Helpers", "Eve", True)]
    caption = "Alice reaches Bob only through the relay, and Eve does not hear her directly."
    caption += " The helpers harvest Alice's signal, and jam with it (dashed)." * (places[0].name == "Helpers")
    return Geometry(places, links, "m", caption)


def pattern_maker(setup: Setup, point: Point) -> MakePatterns:
    if not _is_drawn(setup):
        raise HjdistError(
            "a pattern needs the arrays' geometry and the bearings, which your own 'channels' do not give. "
            "Leave out --figure, and use --out for the design."
        )
    return partial(_patterns, build(Scenario, {**setup.values, **point}))


def _is_drawn(setup: Setup) -> bool:
    return setup.values.get("channels") is None


def _positions(scenario: Scenario) -> dict[str, Array]:
    offsets = link_offsets(scenario)
    return {
        "Helpers": offsets["alice_relay"] - offsets["alice_helper"],
        "Relay": np.zeros(1, complex),
        "Alice": offsets["alice_relay"],
        "Bob": offsets["relay_bob"],
        "Eve": offsets["relay_eve"],
    }


def _patterns(scenario: Scenario, arrays: Mapping[str, Any]) -> Patterns:
    """aᵀC a* against the bearing θ, where C is the covariance that an array sends, and an = exp(2πj d n sin θ)."""
    relay, jamming = np.asarray(arrays["W"])[0], np.asarray(arrays["Q"])[0]
    beam = relay @ arrays["actual_alice_relay"][0]
    forwarded = {
        "signal": scenario.ps_watts * np.outer(beam, beam.conj()),
        "forwarded noise": scenario.noise_watts("relay") * relay @ relay.conj().T,
    }
    offsets = link_offsets(scenario)
    angles = np.linspace(0, 2 * np.pi, max(721, 8 * scenario.antennas + 1))
    steering = np.exp(2j * np.pi * scenario.antenna_spacing * np.outer(np.sin(angles), np.arange(scenario.antennas)))

    def panel(title: str, sent: dict[str, Array], sender: str, index: int) -> Pattern:
        bearings = []
        for who in ("Bob", "Eve"):
            link = f"{sender}_{who.lower()}"
            channel = arrays[f"actual_{link}"].reshape(-1, scenario.antennas)[index]
            scaled = channel * np.sqrt(scenario.antennas) / np.linalg.norm(channel)
            level = _dbm(scaled[None], next(iter(sent.values())))[0]
            bearings.append(Bearing(who, _COLOURS[who], float(np.angle(offsets[link][index])), float(level)))
        return Pattern(title, angles, {name: _dbm(steering, each) for name, each in sent.items()}, bearings)

    loudest = np.sort(np.argsort(-np.einsum("kii->k", jamming).real, kind="stable")[:_MOST_HELPERS])
    panels = [panel("Relay", forwarded, "relay", 0)]
    panels += [panel(f"Helper {k + 1}", {"jamming": jamming[k]}, "helper", k) for k in loudest]
    caption = (
        "Power along each line of sight. A dot gives the signal or jamming along the faded channel, "
        "which is what a design aims at."
    )
    if len(loudest) < len(jamming):
        caption += f" These are the {len(loudest)} loudest of {len(jamming)} helpers."
    return Patterns(panels, "dBm", _SILENCE_DBM, caption)


def _dbm(vectors: Array, covariance: Array) -> Array:
    watts = ((vectors @ covariance) * vectors.conj()).sum(-1).real
    return np.maximum(10 * np.log10(np.maximum(watts, np.finfo(float).tiny)) + 30, _SILENCE_DBM)
