"""Going on with a stored run on its own terms, where an earlier release had other defaults or other digests."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.store.inputs import Inputs, read_inputs
from hjdist._sweep.store.record import Record, model_name, read_record, stored_deciding


def continued(campaign: Campaign, folders: Sequence[Path], *, solves_here: bool = True) -> Inputs:
    """The campaign's inputs, for adding to these runs and shards."""
    records = {folder: record for folder in folders if (record := read_record(folder)).model == model_name(campaign)}
    for folder, record in records.items():
        stored = stored_deciding(folder, record, campaign.experiment)
        kept = {
            name: stored[name]
            for name, setting in campaign.table.items()
            if name not in campaign.explicit and name in stored and stored[name] in setting.former_defaults
        }
        campaign = campaign.changed(kept)

    inputs = read_inputs(campaign, solves_here=solves_here)
    return dataclasses.replace(inputs, versions=continued_versions(inputs, records))


def continued_versions(inputs: Inputs, records: Mapping[Path, Record]) -> dict[str, str]:
    """Each scheme's version: a stored one, where that stands for the same code."""
    versions = dict(inputs.versions)
    for folder, record in records.items():
        for label, before in record.scheme_versions.items():
            if label in versions and before != versions[label] and inputs.sampler.continues(label, before, folder):
                versions[label] = before
    return versions
