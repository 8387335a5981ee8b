"""A campaign from start to finish, as the commands and the public functions run it. Begin with `run_campaign`."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from rich.console import Console

from hjdist._api.opening import find_experiment, open_results
from hjdist._api.publishing import Publisher
from hjdist._campaign.campaign import Campaign
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._engine.driver import Driver
from hjdist._engine.machine import needs_of
from hjdist._engine.plan import plan
from hjdist._engine.resources import Resources
from hjdist._mlflow.contents import failed_schemes
from hjdist._report.view import View
from hjdist._results.batch_check import check_batches
from hjdist._results.revalidate import revalidate
from hjdist._results.run import Results
from hjdist._results.summary import growing_draws, summarise
from hjdist._store.backup import backed_up, inside
from hjdist._store.changes import changes_since
from hjdist._store.folder import (
    Shard,
    check_shardable,
    inputs_for,
    read_manifest,
    run_and_shards,
    shard_folder,
    shards_in,
    usable_trials,
    whole_run,
)
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import is_run, stored_campaign
from hjdist._store.merging import absorb
from hjdist._store.part_format import DamagedPart
from hjdist._store.store import Store
from hjdist._util.errors import command_line, counted, warn
from hjdist._util.locks import locked


class Resuming(NamedTuple):
    """What a run does about trials that are stored already."""

    retry_failed: bool = False
    keep: bool = False
    backup: str | None = None


_PLAINLY = Resuming()


def run_campaign(
    campaign: Campaign,
    folder: Path,
    resources: Resources,
    publisher: Publisher,
    console: Console,
    resuming: Resuming = _PLAINLY,
) -> Results:
    """Load, plan, compute, summarise and publish. Only the trials that the folder lacks are computed."""
    inputs = load_inputs(campaign, folder, console)
    with opened_for(inputs, folder, resuming, console) as store, publisher:
        publisher.follow(may_compute=resuming.retry_failed or store.manifest.summary is None)
        with Driver(store, resources, needs_of(campaign), console, publisher.imports) as driver:
            while True:
                try:
                    for wanted in growing_draws(inputs, store, console.print):  # once, unless a target adds draws
                        jobs = plan(wanted, store.trials.covered)
                        driver.compute(jobs)
                    summarise(store, wanted.campaign)
                    break
                except DamagedPart as damage:
                    store.set_aside(damage.file)  # the next plan has its trials again
        finished = open_results(folder.absolute())
        publisher.publish(finished)
        return finished


def plain_console(quiet: bool = False) -> Console:
    """A console that takes no text for markup, and leaves long paths unbroken."""
    return Console(
        file=sys.stdout, markup=False, highlight=False, emoji=False, soft_wrap=True, quiet=quiet, force_jupyter=False
    )


def file_name(name: str) -> str:
    return re.sub(r"[^\w.]+", "-", name).strip("-.")[:60] or "campaign"


def default_folder(source: object, campaign: Campaign) -> Path:
    """A run's own folder where that or its campaign was named, and otherwise runs/NAME."""
    if isinstance(source, str | Path):
        folder = Path(source).parent if Path(source).name == CAMPAIGN_FILE else Path(source)
        if is_run(folder):
            stored_campaign(folder, read_manifest(folder), find_experiment)  # refuses a hand edit of its settings
            return whole_run(folder)
    return Path("runs", file_name(campaign.name))


@contextmanager
def opened_for(inputs: Inputs, folder: Path, resuming: Resuming, console: Console) -> Iterator[Store]:
    """The folder's store, locked, with these inputs as its campaign and with the trials of its shards."""
    with locked(folder), backed_up(folder, resuming.backup, console.print) as store:
        absorb(store, inputs, shards_in(folder), before_admitting=revalidate if resuming.keep else None)
        if resuming.retry_failed:
            store.forget_failures()
        yield store


def run_shard(
    campaign: Campaign, folder: Path, shard: Shard, resources: Resources, console: Console, backup: str | None = None
) -> None:
    """A shard has a folder of its own, and leaves curves and MLflow to the merge."""
    check_shardable(campaign)
    inputs = load_inputs(campaign, folder, console)
    own_folder = shard_folder(folder, shard)
    own_backup = backup and inside(backup, own_folder.relative_to(folder).as_posix())
    with locked(own_folder), backed_up(own_folder, own_backup, console.print) as store:
        whole = store.folder.parents[1]
        stored = usable_trials(whole, inputs)  # those of the run and of all its shards
        if is_run(whole):
            for line in changes_since(whole, read_manifest(whole), inputs, stored):
                console.print(line)
        store.admit(inputs, shard)
        jobs = plan(inputs, stored.covered, shard)
        with Driver(store, resources, needs_of(campaign), console) as driver:
            driver.compute(jobs)
    merge = command_line("merge", folder)
    console.print(f"Shard {shard[0]}/{shard[1]} is in {own_folder}. When all are done: {merge}")


def keep_before_a_job(campaign: Campaign, folder: Path, console: Console) -> None:
    """What `--keep` does, for trials that a batch job will add to."""
    inputs = inputs_for(campaign, run_and_shards(folder), solves_here=False)
    with opened_for(inputs, folder, Resuming(keep=True), console):
        pass


def load_inputs(campaign: Campaign, folder: Path, console: Console) -> Inputs:
    """Read the campaign's code and data, and tell the user what was found."""
    inputs = inputs_for(campaign, run_and_shards(folder))
    if inputs.sampler.is_batched:
        check_batches(inputs)
    for warning in inputs.warnings:
        warn(warning)
    if inputs.sampler.data_note:
        console.print(f"{inputs.sampler.data_note}, with {counted(inputs.campaign.draws, 'draw')} in use.")
    return inputs


def exit_code(finished: Results) -> int:
    """Failed trials are results like any other, unless a scheme has nothing else."""
    return int(bool(failed_schemes(View(finished).totals())))
