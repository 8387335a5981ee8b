"""A whole sweep: plan what is missing, compute it, and reduce it to curves."""

import shlex
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from pathlib import Path

from rich.console import Console

from hjdist._base.errors import HjdistError, command_line, counted
from hjdist._base.experiment import FindExperiment
from hjdist._sweep.campaign.load import read_campaign
from hjdist._sweep.cluster.engines import Resources, open_pool
from hjdist._sweep.cluster.needs import needs_of
from hjdist._sweep.cluster.pool import Pool
from hjdist._sweep.engine.plan import Job, plan
from hjdist._sweep.engine.progress import show_progress
from hjdist._sweep.engine.scheduler import Scheduler
from hjdist._sweep.engine.signals import deferred_signals
from hjdist._sweep.results.summary import growing_draws, summarise
from hjdist._sweep.store.changes import changes_since, warn_of_other_packages
from hjdist._sweep.store.earlier_formats import continued
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.merging import absorb
from hjdist._sweep.store.part_format import DamagedPart
from hjdist._sweep.store.record import is_run, read_record, write_record
from hjdist._sweep.store.shards import Shard, latest, run_and_shards, shards_in, usable_trials
from hjdist._sweep.store.store import Notify, Store
from hjdist._version import software_versions


def sweep(inputs: Inputs, store: Store, resources: Resources, console: Console, imports: Sequence[str] = ()) -> None:
    """Bring the folder's trials and summary tables up to date with the campaign.

    The modules in `imports` are loaded for the caller while the workers start.
    """
    with _Computer(store, resources, console, imports) as computer:
        while True:
            try:
                for wanted in growing_draws(inputs, store, console.print):
                    jobs = plan(wanted, store.trials.covered)
                    computer.compute(jobs)
                summarise(store, wanted.campaign)
                return
            except DamagedPart as damage:
                store.set_aside(damage.file)


def sweep_shard(inputs: Inputs, store: Store, shard: Shard, resources: Resources, console: Console) -> None:
    """Compute a shard's share of the trials, apart from those that its run or any of its shards has already."""
    whole = store.folder.parents[1]
    stored = usable_trials(whole, inputs)
    if is_run(whole):
        for line in changes_since(whole, read_record(whole), inputs, stored):
            console.print(line)
    store.admit(inputs, shard)
    with _Computer(store, resources, console) as computer:
        computer.compute(plan(inputs, stored.covered, shard))


def merge(store: Store, others: Sequence[Path], notify: Notify, find: FindExperiment) -> None:
    """Finish the campaign that was last asked of this folder, or else of the others, from the trials they all hold."""
    shards = shards_in(store.folder)
    ours = run_and_shards(store.folder)
    source = latest(ours or others)
    inputs = continued(read_campaign(source, (), find), [source, *ours, *others], solves_here=False)
    counts = {shard[1] for member in (*shards, *others) if (shard := read_record(member).shard)}
    absorb(store, inputs, shards, others)
    summarise_stored(store, inputs, notify, counts)


def summarise_stored(store: Store, inputs: Inputs, notify: Notify, shard_counts: Collection[int] = ()) -> None:
    """The summary tables of trials that were all computed elsewhere."""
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


class _Computer(ExitStack):
    """Runs jobs, and starts its workers only once there is one."""

    def __init__(self, store: Store, resources: Resources, console: Console, imports: Sequence[str] = ()) -> None:
        super().__init__()
        self._imports = imports
        self._store = store
        self._resources = resources
        self._console = console
        self._pool: Pool | None = None
        self._earlier_versions = store.record.versions

    def compute(self, jobs: list[Job]) -> None:
        if not jobs:
            return
        store = self._store
        campaign = jobs[0].inputs.campaign
        needs = needs_of(campaign)
        store.record.summary = None
        store.record.summary_draws = campaign.draws
        store.record.versions = software_versions(*needs.packages)
        write_record(store.folder, store.record)
        resume = f"Finished trials are saved in {shlex.quote(str(store.folder))}. Run the same command to resume."
        # In a block of its own, since Ray puts in its own signal handlers as it starts.
        with deferred_signals(resume):
            self._pool = self._pool or self.enter_context(open_pool(self._resources, needs, self._warn))
        with deferred_signals(resume) as signals:
            self._run(jobs, self._pool, stop=lambda: bool(signals))
            self._record_versions(self._pool, needs.packages)

    def _run(self, jobs: list[Job], pool: Pool, stop: Callable[[], bool]) -> None:
        campaign = jobs[0].inputs.campaign
        total = sum(job.trials for job in jobs)
        workers = counted(pool.slots, "worker") + pool.place
        self._console.print(f"{campaign.name}: {total:,} trials to compute, on {workers}.")
        timeout = campaign.solve_timeout_s or jobs[0].inputs.sampler.timeout_s
        scheduler = Scheduler(jobs, self._store, pool, timeout, self._console.print)
        with show_progress(self._console, total, self._store.folder, scheduler.share_left) as advance:
            scheduler.run(advance, stop, self._imports)

    def _record_versions(self, pool: Pool, required: list[str]) -> None:
        """A cluster's nodes may have other versions than the driver."""
        record = self._store.record
        on_nodes = {name: " and ".join(sorted(found)) for name, found in pool.versions.items()}
        if not on_nodes.items() <= record.versions.items():
            record.versions = record.versions | on_nodes
            write_record(self._store.folder, record)
        # The store has already compared those that the driver saw the code import.
        others = (set(required) - record.packages.keys()) & record.versions.keys()
        warn_of_other_packages(self._earlier_versions, {name: record.versions[name] for name in sorted(others)})

    def _warn(self, text: str) -> None:
        self._console.print(f"warning: {text}")
