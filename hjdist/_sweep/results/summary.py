"""Deciding when a run has all its trials, and keeping its summary tables up to date with them."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path

from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.campaign.dump import dump_campaign
from hjdist._sweep.results.aggregate import SUMMARIES, filled_by_label, widest_interval, write_summaries
from hjdist._sweep.store.arranging import even_out_columns
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.part_format import part_files
from hjdist._sweep.store.record import write_record
from hjdist._sweep.store.store import Notify, Store


def settle_draws(inputs: Inputs, store: Store, complete: Callable[[Inputs], None], notify: Notify) -> Campaign:
    """The campaign with the draws that `target_interval` leads to. `complete` must see that their trials are there.

    Each step looks only at the draws before it, so the outcome does not depend on what else is stored.
    """
    while True:
        campaign = inputs.campaign
        complete(inputs)
        if campaign.target_interval is None:
            return campaign
        width = widest_interval(store.trials, campaign)
        unit = campaign.table["target_interval"].unit
        found = (
            f"the widest interval is {width:.3g} {unit}" if math.isfinite(width) else "some mean has no interval yet"
        )
        notify(f"With {campaign.draws:,} draws {found.rstrip()}.")
        if width <= campaign.target_interval:
            return campaign
        if campaign.draws >= campaign.max_draws:
            notify(f"warning: max_draws was reached before target_interval ({campaign.target_interval:g}).")
            return campaign
        inputs = inputs.with_draws(min(2 * campaign.draws, campaign.max_draws))


def summarise(store: Store, campaign: Campaign) -> None:
    """Write the summary tables, unless those on disk come from these very trials and settings."""
    store.reopen(campaign)
    store.tidy()
    even_out_columns(store.trials)
    even_out_columns(store.cells)
    files = [(file.name, file.stat().st_size) for file in part_files(store.trials.folder)]
    # The same files are named by other paths inside the folder.
    no_paths = {name: setting.default for name, setting in campaign.table.items() if setting.is_path}
    described = dump_campaign(campaign.changed({"schemes": tuple(campaign.outlines), "model": None} | no_paths))
    digest = hashlib.sha256(f"{files}{described}".encode()).hexdigest()[:16]
    if store.record.summary == digest and all(_is_whole(store.folder / f"{name}.parquet") for name in SUMMARIES):
        return
    write_summaries(store.trials, campaign, store.folder)
    store.record.summary, store.record.summary_draws = digest, campaign.draws
    store.record.filled = filled_by_label(store.trials, campaign)
    write_record(store.folder, store.record)


def _is_whole(file: Path) -> bool:
    return file.is_file() and file.read_bytes().endswith(b"PAR1")
