"""Deciding when a run has all its trials, and keeping its summary tables up to date with them."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.dump import dump_campaign
from hjdist._provenance.snapshot import FILE, path_digest
from hjdist._results.aggregate import SUMMARIES, filled_by_label, write_summaries
from hjdist._results.targets import until_enough
from hjdist._store.formulas import FORMULAS_FILE
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import write_manifest
from hjdist._store.part_format import part_files
from hjdist._store.store import Notify, Store
from hjdist._store.supersede import even_out_columns


def growing_draws(inputs: Inputs, store: Store, notify: Notify) -> Iterator[Inputs]:
    """The inputs, and then again with more draws for as long as their target asks. Store each one's trials first."""
    for campaign in until_enough(store.trials, inputs.campaign, notify):
        store.manifest.point_draws = dict(campaign.point_draws)
        yield inputs.with_draws_of(campaign)


def summarise(store: Store, campaign: Campaign) -> None:
    """Write the summary tables, unless those on disk come from these very trials and settings."""
    assert not store.manifest.failed_checks
    store.reopen(campaign)
    store.tidy()
    even_out_columns(store.trials)
    even_out_columns(store.cells)
    files = [(file.name, file.stat().st_size) for file in part_files(store.trials.folder)]
    # The same files are named by other paths inside the folder.
    no_paths = {name: setting.default for name, setting in campaign.table.items() if setting.is_path}
    described = dump_campaign(
        replace(campaign, formulas=None).changed({"schemes": tuple(campaign.outlines), "model": None} | no_paths)
    )
    described += path_digest(FILE, store.folder / FORMULAS_FILE) if campaign.formulas else ""
    described += "".join(f"{key}: {draws}\n" for key, draws in sorted(campaign.point_draws.items()))
    digest = hashlib.sha256(f"{files}{described}".encode()).hexdigest()[:16]
    if store.manifest.summary == digest and all(_is_whole(store.folder / f"{name}.parquet") for name in SUMMARIES):
        return
    write_summaries(store.trials, campaign, store.folder)
    store.manifest.summary = digest
    store.manifest.summary_draws = campaign.draws
    store.manifest.filled = filled_by_label(store.trials, campaign)
    write_manifest(store.folder, store.manifest)


def _is_whole(file: Path) -> bool:
    return file.is_file() and file.read_bytes().endswith(b"PAR1")
