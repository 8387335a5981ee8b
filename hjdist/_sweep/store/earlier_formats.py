"""Runs of formats 1 and 2, whose parts have no stamps. Each gets the one that its run's record implies."""

import json
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from hjdist._base.experiment import FindExperiment
from hjdist._base.source import DATA, Demand, Source
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.store.arranging import new_group
from hjdist._sweep.store.inputs import Inputs, read_inputs
from hjdist._sweep.store.part_format import Group, NewGroup, Origin, read_group
from hjdist._sweep.store.parts import Parts, Stamper
from hjdist._sweep.store.record import Record, as_json, read_record, recorded_campaign, stored_deciding
from hjdist._sweep.store.selection import CellSelection, Selection, model_name

_UNKNOWN = Origin("", ())
_FIRST_CELLS = "1.1"  # format 1 gave cells no version, and all of them had this one


def continued(campaign: Campaign, folders: Sequence[Path], *, solves_here: bool = True) -> Inputs:
    """The campaign's inputs, for adding to these runs and shards. A default that a release has changed is kept."""
    for folder in folders:
        record = read_record(folder)
        if record.model != model_name(campaign):
            continue
        stored = stored_deciding(folder, record, campaign.experiment)
        kept = {
            name: stored[name]
            for name, setting in campaign.table.items()
            if name not in campaign.explicit and name in stored and stored[name] in setting.former_defaults
        }
        campaign = campaign.changed(kept)
    return read_inputs(campaign, solves_here=solves_here)


def demands_of(record: Record) -> dict[str, Demand]:
    """By label, of a record of any format."""
    if record.format_version >= 3:
        return {label: Demand.from_json(stored) for label, stored in record.demands.items()}
    return {label: Demand(_source(record, version)) for label, version in record.scheme_versions.items()}


def stamper(folder: Path, table: str, find: FindExperiment) -> Stamper | None:
    """None for a run of the present format, in which a part without a stamp has come from elsewhere."""
    record = read_record(folder)
    if record.format_version >= 3:
        return None
    campaign = recorded_campaign(folder, record, find)
    cells = CellSelection(campaign, {})

    @cache
    def trials(label: str) -> Selection:
        # A scheme that was taken out of the campaign has its trials here still.
        schemes = campaign.schemes if label in campaign.outlines else (*campaign.schemes, label)
        return Selection(campaign.changed({"schemes": schemes}), {})

    def stamp(group: Group) -> Origin:
        version = group.origin.sources[0].version
        if table == "cells":
            return Origin(cells.stamp(group.key), (_source(record, version or _FIRST_CELLS),))
        selection = trials(group.key[1])
        if not _is_as_recorded(group, version, record, selection.campaign):
            return _UNKNOWN
        return Origin(selection.stamp(group.key), (_source(record, version),))

    return stamp


def write_stamps(parts: Parts) -> None:
    """Replace each part that has its stamps only in memory. The record changes last, so a kill loses nothing."""
    groups = parts.all_groups()
    shared = {name for group in groups for name in (*group.filled, *json.loads(group.key[0]))}

    def remake(group: Group) -> Iterator[tuple[Path, NewGroup]]:
        rows = read_group(group)
        padding = [name for name in rows.column_names if name in shared and rows[name].null_count == len(rows)]
        yield group.file.parent, new_group(group, rows.drop_columns(padding))

    stamped = {group.file for group in groups if group.origin.stamp}
    parts.replace({file for file in stamped if parts.footers[file].format_version < 3}, remake)


def _source(record: Record, version: str) -> Source:
    data = {DATA: {str(record.data_draws): str(record.data_digest)}} if record.data_draws else {}
    return Source(version, data, watched=False)


def _is_as_recorded(group: Group, version: str, record: Record, campaign: Campaign) -> bool:
    """Whether the campaign has all the settings of these rows. Their version names their scheme's fixed parameters."""
    label = group.key[1]
    point = json.loads(group.key[0])
    parameters = campaign.outlines[label].parameters
    deciding = {name for name, setting in campaign.table.items() if setting.decides_values}
    if version != record.scheme_versions.get(label) or not point.keys() <= deciding | parameters.keys():
        return False
    unexplained = f"{version} "
    for name in parameters.keys() & campaign.values.keys() - deciding - point.keys():
        value = campaign.values[name]
        named = f" {name}={value!r} "
        if named not in unexplained and as_json(value) not in (None, parameters[name]):
            return False
        unexplained = unexplained.replace(named, " ")
    return "=" not in unexplained
