"""The scenario's geometry, and a design's beam and jamming patterns. The user's own channels have neither."""

import itertools
import json
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import Bearing, Geometry, MakePatterns, Patterns, PolarPanel, Site
from hjdist._relay.experiment.settings import build
from hjdist._relay.files.channels import SETTINGS_VARIABLE
from hjdist._relay.system.draws import group_positions, link_offsets, placement_keys, position_of
from hjdist._relay.system.scenario import Scenario
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

_COLOURS = {"Helpers": "#E69F00", "Relay": "#000000", "Alice": "#009E73", "Bob": "#0072B2", "Eve": "#D55E00"}
_PLACED_BY = {
    "Helpers": (
        *("alice_distance_m", "alice_angle_deg", "helpers", "helper_radius_m", "helper_angle_deg"),
        *("helper_placement", "helper_arc_deg", "helper_inner_radius_m", "helper_positions_m"),
    ),
    "Relay": (),
    "Alice": ("alice_distance_m", "alice_angle_deg"),
    "Bob": ("bob_distance_m", "bob_angle_deg"),
    "Eve": (
        *("eves", "eve_distance_m", "eve_angle_deg"),
        *("eve_placement", "eve_arc_deg", "eve_inner_distance_m", "eve_positions_m"),
    ),
}
_MOST_LAYOUTS = 400  # of one place; more would only cover each other
_RANDOM_POSITIONS = 100  # that show a region
_MOST_LINKS = 60  # from the helpers to the Eves
_MOST_HELPERS = 23
_SILENCE_DBM = -300.0


def geometry(campaign: Campaign) -> Geometry | None:
    if not _is_drawn(campaign):
        return None
    first = {**campaign.values, **{name: values[0] for name, values in campaign.sweep.items()}}
    places = []
    random = []
    for name, settings in _PLACED_BY.items():
        swept = {setting: campaign.sweep[setting] for setting in settings if setting in campaign.sweep}
        step = math.ceil(math.prod(map(len, swept.values())) / _MOST_LAYOUTS)
        layouts = [
            _positions(build(Scenario, first | dict(zip(swept, values, strict=True))), name, campaign.seed).round(9)
            for values in itertools.islice(itertools.product(*swept.values()), 0, None, step)
        ]
        if len(everywhere := np.concatenate([layout.ravel()[:_RANDOM_POSITIONS] for layout in layouts])):
            places.append(Site(name, _COLOURS[name], layouts[0][0], np.setdiff1d(everywhere, layouts[0][0])))
        if any(len(layout) > 1 and layout.size for layout in layouts):
            random.append("helpers" if name == "Helpers" else "Eves")
    eves = places[-1].positions
    links = [("Alice", "Relay", False), ("Relay", "Bob", False), ("Relay", "Eve", False)]
    caption = "Alice reaches Bob only through the relay, and Eve does not hear her directly."
    if places[0].name == "Helpers":
        is_dashed = len(places[0].positions) * len(np.unique(eves)) <= _MOST_LINKS
        links += [("Helpers", "Eve", True)] if is_dashed else []
        caption += f" The helpers harvest Alice's signal, and jam with it{' (dashed)' if is_dashed else ''}."
    if max(campaign.sweep.get("eves", [len(eves)])) > 1 and len(np.unique(eves)) + len(places[-1].swept) == 1:
        caption += " All the Eves stand at one place, and each has its own shadowing and fading."
    if random:
        caption += f" The {' and '.join(random)} are placed anew in each draw, and the solid dots are the first draw's."
    if any(len(place.swept) for place in places):
        caption += f" Hollow dots are the further positions in {'other draws and points' if random else 'the sweep'}."
    return Geometry(places, links, "m", caption)


def pattern_maker(campaign: Campaign, point: Point) -> MakePatterns:
    if not _is_drawn(campaign):
        raise HjdistError(
            "a pattern needs the arrays' geometry and the bearings, which your own 'channels' do not give. "
            "Leave out --figure, and use --out for the design."
        )
    return partial(_patterns, build(Scenario, {**campaign.values, **point}))


def _is_drawn(campaign: Campaign) -> bool:
    return campaign.values.get("channels") is None


def _positions(scenario: Scenario, name: str, seed: int) -> Array:
    """A row for each of the first draws where they differ, and else one row."""
    if name in ("Helpers", "Eve"):
        group = name.lower().removesuffix("s")
        draws = np.arange(2 + _RANDOM_POSITIONS // max(getattr(scenario, f"{group}s"), 1))
        return group_positions(scenario, group, placement_keys(seed, draws))
    return np.zeros((1, 1), complex) if name == "Relay" else position_of(scenario, name.lower())[None]


def _patterns(scenario: Scenario, arrays: Mapping[str, Any]) -> Patterns:
    """Compute the power that each array sends in each direction.

    aᵀC a* against the bearing θ, where C is the covariance that an array sends, and an = exp(2πj d n sin θ).
    """
    relay = np.asarray(arrays["W"])[0]
    jamming = np.asarray(arrays["Q"])[0]
    beam = relay @ arrays["actual_alice_relay"][0]
    forwarded = {
        "signal": scenario.ps_watts * np.outer(beam, beam.conj()),
        "forwarded noise": scenario.noise_watts("relay") * relay @ relay.conj().T,
    }
    trial = json.loads(str(arrays[SETTINGS_VARIABLE]))
    offsets = link_offsets(scenario, placement_keys(trial["seed"], np.array([trial["draw"]])))

    def panel(title: str, sent: dict[str, Array], sender: str, index: int) -> PolarPanel:
        main = next(iter(sent.values()))
        angles = np.linspace(0, 2 * np.pi, max(721, 8 * len(main) + 1))
        antennas = len(main)
        steering = np.exp(2j * np.pi * scenario.antenna_spacing * np.outer(np.sin(angles), np.arange(antennas)))
        bearings = []
        for who in ("Bob", "Eve"):
            link = f"{sender}_{who.lower()}"
            _, senders, ends = offsets[link].shape
            channels = arrays[f"actual_{link}"].reshape(senders, ends, -1, antennas)[index]
            scaled = channels * np.sqrt(antennas) / np.linalg.norm(channels, axis=-1, keepdims=True)
            for offset, level in zip(offsets[link][0, index], _dbm(scaled, main).max(-1), strict=True):
                bearings.append(Bearing(who, _COLOURS[who], float(np.angle(offset)), float(level)))
        return PolarPanel(title, angles, {name: _dbm(steering, each) for name, each in sent.items()}, bearings)

    loudest = np.sort(np.argsort(-np.einsum("kii->k", jamming).real, kind="stable")[:_MOST_HELPERS])
    panels = [panel("Relay", forwarded, "relay", 0)]
    panels += [panel(f"Helper {k + 1}", {"jamming": jamming[k]}, "helper", k) for k in loudest]
    caption = (
        "Power along each line of sight. A dot gives the signal or jamming along the faded channel, "
        "which is what a design aims at."
    )
    if scenario.eve_antennas > 1:
        caption += " An Eve's dot is that of her antenna that gets most."
    if len(loudest) < len(jamming):
        caption += f" These are the {len(loudest)} loudest of {len(jamming)} helpers."
    return Patterns(panels, "dBm", _SILENCE_DBM, caption)


def _dbm(vectors: Array, covariance: Array) -> Array:
    watts = ((vectors @ covariance) * vectors.conj()).sum(-1).real
    return np.maximum(10 * np.log10(np.maximum(watts, np.finfo(float).tiny)) + 30, _SILENCE_DBM)
