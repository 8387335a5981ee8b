"""A campaign from start to finish, as the commands and the public functions run it. Begin with `run_campaign`."""

import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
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
from hjdist._results.recomputing import Recomputer, recomputer_for
from hjdist._results.revalidate import revalidate
from hjdist._results.run import Results
from hjdist._results.spot_check import STOP, FailedCheck, SpotCheck
from hjdist._results.summary import growing_draws, summarise
from hjdist._store.backup import backed_up, inside
from hjdist._store.changes import changes_since
from hjdist._store.folder import (
    Shard,
    check_shardable,
    edited_originals,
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
from hjdist._store.ownership import check_run_folder, claimed, was_a_run
from hjdist._store.part_format import DamagedPart
from hjdist._store.store import Notify, Store
from hjdist._util.errors import HjdistError, command_line, counted, warn


class Resuming(NamedTuple):
    """What a run does about trials that are stored already."""

    retry_failed: bool = False
    keep: bool = False
    backup: str | None = None
    on_mismatch: str = STOP  # in the spot check
    rejected: Mapping[str, list[str]] = {}  # sessions that another copy of the run has set aside


_PLAINLY = Resuming()
_THIS_MACHINE = Resources(engine="local")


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
    with opened_for(inputs, folder, resources, resuming, console) as store, publisher:
        has_orders = resuming.retry_failed or resuming.on_mismatch != STOP
        publisher.follow(may_compute=has_orders or store.manifest.summary is None)
        driver = Driver(store, resources, needs_of(campaign), console, publisher.imports)
        recomputer = Recomputer(inputs, driver.run_fresh, resources.local_slots(needs_of(campaign)), store.learn)
        with withdrawn_on_failure(folder, publisher), driver:
            _complete(store, inputs, driver, SpotCheck(store, recomputer, resuming.on_mismatch), resources)
        finished = open_results(folder.absolute())
        publisher.publish(finished)
        return finished


def _complete(store: Store, inputs: Inputs, driver: Driver, check: SpotCheck, resources: Resources) -> None:
    """Compute the trials that the store lacks, and summarise them all."""
    while True:
        try:
            check.before_use()
            check.rehearse(for_a_cluster=resources.uses_ray)
            for wanted in growing_draws(inputs, store, store.notify):  # once, unless a target adds draws
                driver.compute(plan(wanted, store.trials.covered))
            check.after_sweep()
            return summarise(store, wanted.campaign)
        except DamagedPart as damage:
            store.set_aside(damage.file)  # the next plan has its trials again


@contextmanager
def withdrawn_on_failure(folder: Path, publisher: Publisher) -> Iterator[None]:
    try:
        yield
    except FailedCheck:
        publisher.withdraw(folder)
        raise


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
        if was_a_run(folder):
            return folder
    return Path("runs", file_name(campaign.name))


@contextmanager
def opened_for(
    inputs: Inputs, folder: Path, resources: Resources, resuming: Resuming, console: Console
) -> Iterator[Store]:
    """The folder's store, locked, with these inputs as its campaign and with the trials of its shards."""
    inputs.reject(resuming.rejected)
    with claimed(folder), backed_up(folder, resuming.backup, console.print) as store:
        with merging(store, inputs):
            if resuming.keep:
                revalidate(store, recomputer_for(inputs, resources))
            store.admit(inputs)
        if resuming.retry_failed:
            store.forget_failures()
        yield store


def run_shard(
    campaign: Campaign,
    folder: Path,
    shard: Shard,
    resources: Resources,
    console: Console,
    resuming: Resuming = _PLAINLY,
) -> None:
    """Compute one shard into a folder of its own. Curves and MLflow are left to the merge."""
    check_shardable(campaign)
    inputs = load_inputs(campaign, folder, console)
    check_run_folder(folder)
    own_folder = shard_folder(folder, shard)
    own_backup = resuming.backup and inside(resuming.backup, own_folder.relative_to(folder).as_posix())
    with claimed(own_folder), backed_up(own_folder, own_backup, console.print) as store:
        whole = store.folder.parents[1]
        stored = usable_trials(whole, inputs)  # those of the run and of all its shards
        if is_run(whole):
            for line in changes_since(whole, read_manifest(whole), inputs, stored):
                console.print(line)
        store.admit(inputs, shard)
        # The merge checks the shards against each other.
        check = SpotCheck(store, recomputer_for(inputs, resources, store.learn), resuming.on_mismatch)
        check.before_use()
        check.rehearse(for_a_cluster=False)
        with Driver(store, resources, needs_of(campaign), console) as driver:
            driver.compute(plan(inputs, stored.covered, shard))
        check.after_sweep()
    merge = command_line("merge", folder)
    console.print(f"Shard {shard[0]}/{shard[1]} is in {own_folder}. When all are done: {merge}")


def settle_before_a_job(campaign: Campaign, folder: Path, resuming: Resuming, console: Console) -> None:
    """Do what `--keep`, `--recompute` and `--trust` ask, for trials that a batch job will add to."""
    inputs = inputs_for(campaign, run_and_shards(folder), solves_here=False)
    with opened_for(inputs, folder, _THIS_MACHINE, resuming, console) as store:
        check_here(store, inputs, resuming.on_mismatch).before_use()


def check_here(store: Store, inputs: Inputs, on_mismatch: str) -> SpotCheck:
    """The spot check, on this machine, of trials that other machines compute."""
    return SpotCheck(store, recomputer_for(inputs, _THIS_MACHINE, store.learn), on_mismatch, may_fail=True)


def load_inputs(campaign: Campaign, folder: Path, console: Console) -> Inputs:
    """Read the campaign's code and data, and tell the user what was found."""
    inputs = inputs_for(campaign, run_and_shards(folder))
    uses_its_copies = any(
        copy.is_relative_to(folder.resolve()) for each in inputs.functions for copy in each.snapshot.kept
    )
    if uses_its_copies and is_run(folder) and (edited := edited_originals(folder)):
        console.print(edited)
    for warning in inputs.warnings:
        warn(warning)
    if inputs.sampler.data_note:
        console.print(f"{inputs.sampler.data_note}, with {counted(inputs.campaign.draws, 'draw')} in use.")
    return inputs


def exit_code(finished: Results) -> int:
    """The exit code of a finished run, which is 1 only where a scheme has nothing but failures."""
    return int(bool(failed_schemes(View(finished).totals())))


def merge(store: Store, others: Sequence[Path], notify: Notify, find: FindExperiment, on_mismatch: str = STOP) -> None:
    """Finish the campaign that was last asked of this folder, or else of the others, from the trials they all hold."""
    shards = shards_in(store.folder)
    ours = run_and_shards(store.folder)
    source = latest(ours or others)
    inputs = inputs_for(read_campaign(source, (), find), [source, *ours, *others], solves_here=False)
    counts = {shard[1] for member in (*shards, *others) if (shard := read_manifest(member).shard)}
    with merging(store, inputs, others):
        store.admit(inputs)
    check_here(store, inputs, on_mismatch).before_use()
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
