"""A campaign from start to finish, as the commands and the public functions run it. Begin with `run_campaign`."""

import re
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from rich.console import Console

from hjdist._api.opening import find_experiment, open_results
from hjdist._api.publishing import Publisher
from hjdist._campaign.campaign import Campaign
from hjdist._campaign.experiment import FindExperiment
from hjdist._campaign.load import read_campaign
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
    latest,
    read_manifest,
    run_and_shards,
    shard_folder,
    shards_in,
    usable_trials,
    whole_run,
)
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import is_run, stored_campaign
from hjdist._store.merging import merging
from hjdist._store.part_format import DamagedPart
from hjdist._store.store import Notify, Store
from hjdist._util.errors import HjdistError, command_line, counted, warn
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
            _complete(store, inputs, driver)
        finished = open_results(folder.absolute())
        publisher.publish(finished)
        return finished


def _complete(store: Store, inputs: Inputs, driver: Driver) -> None:
    """Compute the trials that the store lacks, and summarise them all."""
    while True:
        try:
            for wanted in growing_draws(inputs, store, store.notify):  # once, unless a target adds draws
                driver.compute(plan(wanted, store.trials.covered))
            return summarise(store, wanted.campaign)
        except DamagedPart as damage:
            store.set_aside(damage.file)  # the next plan has its trials again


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
        with merging(store, inputs):
            if resuming.keep:
                revalidate(store, inputs)
            store.admit(inputs)
        if resuming.retry_failed:
            store.forget_failures()
        yield store


def run_shard(
    campaign: Campaign, folder: Path, shard: Shard, resources: Resources, console: Console, backup: str | None = None
) -> None:
    """Compute one shard into a folder of its own. Curves and MLflow are left to the merge."""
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
    """The exit code of a finished run, which is 1 only where a scheme has nothing but failures."""
    return int(bool(failed_schemes(View(finished).totals())))


def merge(store: Store, others: Sequence[Path], notify: Notify, find: FindExperiment) -> None:
    """Finish the campaign that was last asked of this folder, or else of the others, from the trials they all hold."""
    shards = shards_in(store.folder)
    ours = run_and_shards(store.folder)
    source = latest(ours or others)
    inputs = inputs_for(read_campaign(source, (), find), [source, *ours, *others], solves_here=False)
    counts = {shard[1] for member in (*shards, *others) if (shard := read_manifest(member).shard)}
    with merging(store, inputs, others):
        store.admit(inputs)
    summarise_stored(store, inputs, notify, counts)


def summarise_stored(store: Store, inputs: Inputs, notify: Notify, shard_counts: Collection[int] = ()) -> None:
    """Summarise trials that were all computed elsewhere."""
    for wanted in growing_draws(inputs, store, notify):
        _require_complete(store, wanted, shard_counts)
    summarise(store, wanted.campaign)


def _require_complete(store: Store, inputs: Inputs, shard_counts: Collection[int]) -> None:
    if not (lacking := sum(job.trials for job in plan(inputs, store.trials.covered))):
        return
    shards = [f"{i}/{n}" for n in sorted(shard_counts) for i in range(n) if plan(inputs, store.trials.covered, (i, n))]
    which = f", from the shards {', '.join(shards[:20])}" if shards else ""
    raise HjdistError(
        f"{lacking:,} trials are still missing{which}. The others are merged. "
        f"Run those shards and merge again, or finish here with `{command_line('run', store.folder)}`."
    )
