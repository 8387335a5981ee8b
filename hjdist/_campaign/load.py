"""A campaign from a file, a bundled name or a mapping, with overrides on top."""

import dataclasses
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from hjdist._campaign.campaign import MAX_DRAWS, RUN_SETTINGS, Campaign, build_campaign, check_campaign, setting_table
from hjdist._campaign.experiment import Experiment, FindExperiment
from hjdist._campaign.parsing.entry import Entry, Overrides, located, mapping_entries, override_groups
from hjdist._campaign.parsing.given import Given
from hjdist._campaign.parsing.values import read_values
from hjdist._campaign.settings import SettingTable, folded
from hjdist._campaign.sources import CampaignText, function_entry, read_source
from hjdist._util.errors import HjdistError
from hjdist._util.files import absolute_path

_Layer = tuple[list[Entry], Path]  # entries, and the folder where their relative paths start


def read_campaign(source: str | Path | Mapping[str, Any], overrides: Overrides, find: FindExperiment) -> Campaign:
    """Read a file, a folder that holds campaign.yaml, a bundled name or a mapping.

    `overrides` are NAME=VALUE words, or a mapping of settings that may include `sweep`.
    """
    origin = source if isinstance(source, Mapping) else read_source(source)
    later = [(group, Path()) for group in override_groups(overrides)]
    # The model and the user's functions decide which settings there are, so they are read first.
    layers = [_first_look(origin, find), *later]
    model, place = _named_model(layers)
    with located(place):
        experiment = find(model)
    experiment = experiment.with_code(_code_values(layers, experiment))
    given = Given(setting_table(experiment))
    if isinstance(origin, CampaignText):
        given.fixed["name"] = origin.stem
    folders: dict[str, Path] = {}
    explicit: set[str] = set()
    for entries, folder in (_layer(origin, given.table), *later):
        names = given.apply(entries)
        folders |= dict.fromkeys(names, folder)
        explicit |= _chosen(names, given)
    given.fixed["model"] = model
    _resolve_paths(given, experiment, folders)
    if experiment.has_data(given.fixed) and "draws" not in given.fixed:
        # The draws are cut to the file's length once it is read.
        given.fixed["draws"] = given.fixed.setdefault("max_draws", MAX_DRAWS)
    campaign = dataclasses.replace(build_campaign(experiment, given.fixed, given.sweep), explicit=frozenset(explicit))
    campaign = dataclasses.replace(campaign, find=find, defaulted=frozenset(given.table).difference(given.places))
    try:
        check_campaign(campaign)
    except HjdistError as error:
        with located(_place_of_conflict(str(error), given.places)):
            raise
    return campaign


def read_settings(
    overrides: Overrides, experiment: Experiment, allowed: Collection[str], plot: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The values of settings that are not swept, under their canonical names. Keys of `plot` add to the given one."""
    given = Given(setting_table(experiment), {"plot": plot} if plot else {})
    for group in override_groups(overrides):
        given.apply(group, allowed)
    for name in given.sweep:
        with located(given.places[name]):
            raise HjdistError(f"'{name}' takes one value here. To sweep it, run a campaign.")
    _resolve_paths(given, experiment, {})
    return given.fixed


def _chosen(names: set[str], given: Given) -> set[str]:
    """A resolved campaign, or `Run.settings`, lists every setting. There a default says nothing of what is wanted."""
    if not (given.is_resolved or names.issuperset(given.table)):
        return names
    defaults = {name: (given.table[name].default, *given.table[name].former_defaults) for name in names}
    return {name for name in names if name in given.sweep or given.fixed[name] not in defaults[name]}


def _layer(origin: CampaignText | Mapping[str, Any], table: SettingTable | None) -> _Layer:
    """Read a campaign's entries. Without a table, any word before = or : is taken for a setting."""
    if not isinstance(origin, CampaignText):
        return mapping_entries(origin), Path()
    from hjdist._campaign.parsing.document import file_entries  # imports yaml

    is_setting = table.knows if table else lambda key: key.strip().isidentifier()
    return file_entries(origin.text, origin.label, is_setting), origin.folder


def _first_look(origin: CampaignText | Mapping[str, Any], find: FindExperiment) -> _Layer:
    try:
        return _layer(origin, setting_table(find(None)))
    except HjdistError as error:
        # A line such as `snr_db = 10` is readable only once the model is known.
        try:
            return _layer(origin, None)
        except HjdistError:
            raise error from None


def _named_model(layers: Iterable[_Layer]) -> tuple[str | None, str]:
    """The last `model` given, with its path made absolute, and where it was given."""
    named = [(entry, folder) for entries, folder in layers for entry in entries if folded(entry.key) == "model"]
    if not named:
        return None, ""
    entry, folder = named[-1]
    with located(entry.where):
        values, _ = read_values(entry.value, RUN_SETTINGS["model"])
        if values == (None,):
            return None, ""
        if len(values) != 1 or not (model := function_entry(values[0].strip(), folder, "model", "trial")):
            raise HjdistError(
                "'model' must name one function, as in wiretap.py:trial. For the built-in model, leave it out."
            )
    return model, entry.where


def _code_values(layers: Iterable[_Layer], experiment: Experiment) -> dict[str, Any]:
    given = Given(setting_table(experiment))
    folders: dict[str, Path] = {}
    for entries, folder in layers:
        for entry in entries:
            if given.table.knows(entry.key) and given.table.name_of(entry.key, ()) in experiment.code_settings:
                folders |= dict.fromkeys(given.apply([entry]), folder)
    _resolve_paths(given, experiment, folders)
    return given.fixed


def _resolve_paths(given: Given, experiment: Experiment, folders: Mapping[str, Path]) -> None:
    """Make the paths absolute. This comes last, so that an override can replace a file that is gone."""
    for name, place in given.places.items():
        folder = folders.get(name, Path())
        value = given.fixed.get(name)
        with located(place):
            if name == "schemes":
                given.fixed[name] = _scheme_entries(given.fixed[name], experiment, folder)
            elif given.table[name].is_path and isinstance(value, tuple):
                given.fixed[name] = tuple(str(absolute_path(text, folder)) for text in value)
            elif given.table[name].is_path and value is not None:
                given.fixed[name] = str(absolute_path(value, folder))


def _scheme_entries(texts: Iterable[str], experiment: Experiment, folder: Path) -> tuple[str, ...]:
    written: dict[str, str] = {}
    for text in texts:
        entry = experiment.scheme_entry(text.strip(), folder)
        if entry in written:
            spellings = "" if written[entry] == text else f", as {written[entry]!r} and {text!r}"
            raise HjdistError(f"the scheme '{entry}' is listed twice{spellings}. Remove one.")
        written[entry] = text
    if not written:
        raise HjdistError(f"'schemes' is empty. Name at least one, such as {experiment.default_schemes[0]}.")
    return tuple(written)


def _place_of_conflict(message: str, places: Mapping[str, str]) -> str:
    """The place of the setting that was given last, among those that the message quotes."""
    quoted = set(re.findall(r"'(\w+)[':]", message))
    return next((places[name] for name in reversed(list(places)) if name in quoted), places.get("schemes", ""))
