"""A campaign from a file, a bundled name or a mapping, with overrides on top."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from hjdist._base.errors import HjdistError
from hjdist._base.paths import absolute_path
from hjdist._base.settings import settings_of
from hjdist._experiments.harvest_and_jam.entries import scheme_entries, scheme_entry
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.schemes.options import Options
from hjdist._sweep.campaign.campaign import MAX_DRAWS, SETTINGS, Campaign
from hjdist._sweep.campaign.checks import check_campaign
from hjdist._sweep.campaign.given import Given
from hjdist._sweep.campaign.parsing.entry import located
from hjdist._sweep.campaign.parsing.names import setting_name
from hjdist._sweep.campaign.parsing.overrides import Overrides, mapping_entries, override_groups
from hjdist._sweep.campaign.sources import read_source

__all__ = ["build_campaign", "load_campaign", "load_settings", "scheme_entry"]


def load_campaign(source: str | Path | Mapping[str, Any], overrides: Overrides = ()) -> Campaign:
    """Read a file, a folder that holds campaign.yaml, a bundled name or a mapping.

    `overrides` are NAME=VALUE words, or a mapping of settings that may include `sweep`.
    """
    given = Given()
    folders: dict[str, Path] = {}  # where a setting's relative paths start, unless in the working folder
    if isinstance(source, Mapping):
        given.apply(mapping_entries(source))
    else:
        from hjdist._sweep.campaign.parsing.document import file_entries  # imports yaml

        file = read_source(source)
        given.fixed["name"] = file.stem
        folders = dict.fromkeys(given.apply(file_entries(file.text, file.label)), file.folder)
    for group in override_groups(overrides):
        folders |= dict.fromkeys(given.apply(group), Path())
    _resolve_paths(given, folders)
    if given.fixed.get("channels") is not None and "draws" not in given.fixed:
        # The draws are cut to the file's length once it is read.
        given.fixed["draws"] = given.fixed.setdefault("max_draws", MAX_DRAWS)
    try:
        campaign = build_campaign(given.fixed, given.sweep)
        check_campaign(campaign)
    except HjdistError as error:
        with located(_place_of_conflict(str(error), given.places)):
            raise
    return campaign


def load_settings(overrides: Overrides, allowed: Collection[str]) -> dict[str, Any]:
    """The values of settings that are not swept, under their canonical names."""
    given = Given()
    for group in override_groups(overrides):
        given.apply(group, allowed)
    for name in given.sweep:
        with located(given.places[name]):
            raise HjdistError(f"'{name}' takes one value here. To sweep it, run a campaign.")
    _resolve_paths(given, {})
    return given.fixed


def build_campaign(values: Mapping[str, Any], sweep: Mapping[str, Sequence[Any]] | None = None) -> Campaign:
    """Sort parsed values into their groups. A swept setting keeps its default in the scenario."""
    swept = {name: tuple(items) for name, items in (sweep or {}).items()}
    fixed = {name if name in SETTINGS else setting_name(name): value for name, value in values.items()}

    def part(group: type) -> dict[str, Any]:
        return {name: fixed[name] for name in settings_of(group) if name in fixed and name not in swept}

    scenario, options = Scenario(**part(Scenario)), Options(**part(Options))
    return Campaign(**part(Campaign), scenario=scenario, options=options, sweep=swept)


def _resolve_paths(given: Given, folders: Mapping[str, Path]) -> None:
    """Done last, so that an override can replace a file that is gone."""
    if "schemes" in given.fixed:
        with located(given.places["schemes"]):
            given.fixed["schemes"] = scheme_entries(given.fixed["schemes"], folders.get("schemes", Path()))
    if given.fixed.get("channels") is not None:
        with located(given.places["channels"]):
            given.fixed["channels"] = str(absolute_path(given.fixed["channels"], folders.get("channels", Path())))


def _place_of_conflict(message: str, places: Mapping[str, str]) -> str:
    """Of the settings that the message quotes, the place of the one given last."""
    quoted = set(re.findall(r"'(\w+)[':]", message))
    return next((places[name] for name in reversed(list(places)) if name in quoted), places.get("schemes", ""))
