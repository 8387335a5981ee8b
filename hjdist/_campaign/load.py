"""A campaign from a file, a bundled name or a mapping, with overrides on top."""

import dataclasses
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from hjdist._campaign.campaign import MAX_DRAWS, RUN_SETTINGS, Campaign, build_campaign, check_campaign, setting_table
from hjdist._campaign.experiment import Experiment, FindExperiment
from hjdist._campaign.paper import SOLE_FIGURE, Paper, check_figure_name
from hjdist._campaign.parsing.entry import Entry, Figure, Overrides, located, mapping_entries, override_groups
from hjdist._campaign.parsing.given import Given
from hjdist._campaign.parsing.values import read_values
from hjdist._campaign.settings import Role, SettingTable, folded
from hjdist._campaign.sources import CampaignText, function_entry, read_source
from hjdist._util.errors import HjdistError
from hjdist._util.files import absolute_path, existing_file

_Layer = tuple[list[Entry], Path]  # entries, and the folder where their relative paths start

_Origin = CampaignText | Mapping[str, Any]


def read_paper(source: str | Path | Mapping[str, Any], overrides: Overrides, find: FindExperiment) -> Paper:
    """Read a file, a folder that holds campaign.yaml, a bundled name or a mapping.

    `overrides` are NAME=VALUE words, or a mapping of settings that may include `sweep`. They hold for every figure.
    """
    origin = source if isinstance(source, Mapping) else read_source(source)
    later = [(group, Path()) for group in override_groups(overrides)]
    names = figure_names(origin, later, find)
    if not names:
        return Paper.of(_read_figure(origin, SOLE_FIGURE, later, find))
    figures = {name: _read_figure(origin, name, later, find) for name in names}
    table = next(iter(figures.values())).table
    shared = [
        entry.key for entries, _ in (_layer(origin, None), *later) for entry in entries if not isinstance(entry, Figure)
    ]
    shared = [table.name_of(key, ()) for key in shared if table.knows(key)]
    return Paper(paper_name(origin, later), figures, names, frozenset(shared))


def read_campaign(source: str | Path | Mapping[str, Any], overrides: Overrides, find: FindExperiment) -> Campaign:
    """Read what `read_paper` reads, where only a plain campaign will do."""
    paper = read_paper(source, overrides, find)
    if SOLE_FIGURE not in paper.figures:
        raise HjdistError(f"'{paper.name}' has several figures. Name a campaign with one, or the folder of one figure.")
    return paper.figures[SOLE_FIGURE]


def figure_names(origin: _Origin, later: Sequence[_Layer], find: FindExperiment) -> list[str]:
    names: list[str] = []
    for entries, _ in (_first_look(origin, find), *later):
        for entry in entries:
            if isinstance(entry, Figure):
                with located(entry.where):
                    check_figure_name(entry.key, names)
                names.append(entry.key)
    return names


def paper_name(origin: _Origin, later: Sequence[_Layer] = ()) -> str:
    given = Given(SettingTable(RUN_SETTINGS), {"name": origin.stem if isinstance(origin, CampaignText) else "campaign"})
    for entries, _ in (_layer(origin, None), *later):
        given.apply([entry for entry in entries if _is_name(entry)])
    return str(given.fixed["name"])


def read_presentation(origin: CampaignText, figure: str, stored: Campaign) -> dict[str, Any]:
    """The settings that say how a figure is shown. The others are not read, so none of the user's code is run."""
    shown = [name for name, setting in stored.table.items() if setting.role == Role.PRESENTATION and name != "name"]
    given = Given(stored.table, {name: stored.table[name].default for name in shown})
    for entries, _ in _layers(origin, figure, [], lambda each: _layer(each, None)):
        keys = [entry.key.partition(".")[0] for entry in entries]
        names = [stored.table.name_of(key, ()) if stored.table.knows(key) else "" for key in keys]
        given.apply([entry for entry, name in zip(entries, names, strict=True) if name in shown])
    return given.fixed


def _layers(origin: _Origin, figure: str, later: Sequence[_Layer], read: Callable[[_Origin], _Layer]) -> list[_Layer]:
    """What holds for all figures, then the figure's own entries, and then the overrides."""
    top = read(origin)
    if figure == SOLE_FIGURE:
        return [top, *later]
    named = [(each, folder) for entries, folder in (top, *later) for each in entries if isinstance(each, Figure)]
    if not (own := [(each, folder) for each, folder in named if each.key == figure]):
        raise HjdistError(f"the run has a figure '{figure}', but this file does not. Give it to `hjdist run` first.")
    entry, folder = own[0]
    with located(entry.where):
        own_layer = read(read_source(folder / entry.value)) if isinstance(entry.value, str) else (entry.value, folder)
        if any(isinstance(each, Figure) for each in own_layer[0]):
            raise HjdistError(f"the figure '{figure}' cannot have 'figures' of its own. List them all under the first.")
    # The name at the top is the paper's.
    shared = [
        ([each for each in entries if not isinstance(each, Figure) and not _is_name(each)], folder)
        for entries, folder in (top, *later)
    ]
    return [shared[0], own_layer, *shared[1:]]


def _is_name(entry: Entry) -> bool:
    return folded(entry.key) == "name" and not isinstance(entry, Figure)


def _read_figure(origin: _Origin, figure: str, later: Sequence[_Layer], find: FindExperiment) -> Campaign:
    # The model and the user's functions decide which settings there are, so they are read first.
    layers = _layers(origin, figure, later, lambda each: _first_look(each, find))
    model, place = _named_model(layers)
    with located(place):
        experiment = find(model)
    experiment = experiment.with_code(_code_values(layers, experiment))
    given = Given(setting_table(experiment))
    if figure or isinstance(origin, CampaignText):
        given.fixed["name"] = figure or cast(CampaignText, origin).stem
    folders: dict[str, Path] = {}
    explicit: set[str] = set()
    for depth, (entries, folder) in enumerate(_layers(origin, figure, later, lambda each: _layer(each, given.table))):
        names = given.apply(entries)
        if figure and depth == 1:  # what the figure itself sweeps is its x axis
            own = [given.table.name_of(entry.key, ()) for entry in entries if given.table.knows(entry.key)]
            given.sweep = {name: given.sweep[name] for name in (*own, *given.sweep) if name in given.sweep}
        if "formulas" in names and given.table["formulas"].kind == "mapping":
            with located(given.places["formulas"]):
                given.fixed["formulas"] = _formula_entries(given.fixed["formulas"], folder)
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


def _layer(origin: _Origin, table: SettingTable | None) -> _Layer:
    """Read a campaign's entries. Without a table, any word before = or : is taken for a setting."""
    if not isinstance(origin, CampaignText):
        return mapping_entries(origin), Path()
    from hjdist._campaign.parsing.document import file_entries  # imports yaml

    is_setting = table.knows if table else lambda key: key.strip().isidentifier()
    return file_entries(origin.text, origin.label, is_setting), origin.folder


def _first_look(origin: _Origin, find: FindExperiment) -> _Layer:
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
        text = values[0].strip() if len(values) == 1 else ""
        model = str(existing_file(text, folder, "model")) if text.endswith(".py") else None
        if not (model := model or function_entry(text, folder, "model", "trial")):
            raise HjdistError(
                "'model' must name one file or function, as in surface.py or wiretap.py:trial. For the built-in model, "
                "leave it out."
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


def _formula_entries(formulas: Mapping[str, str] | None, folder: Path) -> dict[str, str] | None:
    entries = {}
    for scheme, text in (formulas or {}).items():
        if not (entry := function_entry(text, folder, "formula", "exact")):
            raise HjdistError(f"the formula for '{scheme}' must name a function, as in model.py:exact, not {text!r}.")
        entries[scheme] = entry
    return entries or None


def _scheme_entries(texts: Iterable[str], experiment: Experiment, folder: Path) -> tuple[str, ...]:
    written: dict[str, str] = {}
    for text in texts:
        entry = experiment.scheme_entry(text.strip(), folder)
        if entry in written:
            spellings = "" if written[entry] == text else f", as {written[entry]!r} and {text!r}"
            raise HjdistError(f"the scheme '{entry}' is listed twice{spellings}. Remove one.")
        written[entry] = text
    if not written:
        raise HjdistError(
            f"'schemes' is empty. Name at least one, such as {[*experiment.default_schemes, 'proposed'][0]}."
        )
    return tuple(written)


def _place_of_conflict(message: str, places: Mapping[str, str]) -> str:
    """The place of the setting that was given last, among those that the message quotes."""
    quoted = set(re.findall(r"'(\w+)[':]", message))
    return next((places[name] for name in reversed(list(places)) if name in quoted), places.get("schemes", ""))
