"""A whole sweep: plan what is missing, compute it on Ray, and reduce it to curves."""

import shlex
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console

from hjdist._base.errors import HjdistError, command_line
from hjdist._base.experiment import FindExperiment
from hjdist._sweep.campaign.load import read_campaign
from hjdist._sweep.engine.plan import Job, plan
from hjdist._sweep.engine.progress import show_progress
from hjdist._sweep.engine.signals import deferred_signals
from hjdist._sweep.results.summary import settle_draws, summarise
from hjdist._sweep.store.changes import changes_since
from hjdist._sweep.store.earlier_formats import continued
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.merging import absorb
from hjdist._sweep.store.part_format import DamagedPart
from hjdist._sweep.store.record import is_run, read_record, software_versions, write_record
from hjdist._sweep.store.shards import Shard, family, latest, shards_in, usable_trials
from hjdist._sweep.store.store import Notify, Store


@dataclass(frozen=True)
class Resources:
    workers: int | None = None
    address: str | None = None


def sweep(inputs: Inputs, store: Store, resources: Resources, console: Console) -> None:
    """Bring the folder's trials and summary tables up to date with the campaign."""
    with _Computer(store, resources, console) as computer:

        def complete(wanted: Inputs) -> None:
            computer.compute(plan(wanted, store.trials.covered))

        while True:
            try:
                summarise(store, settle_draws(inputs, store, complete, console.print))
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
    source = latest(family(store.folder) or others)
    inputs = continued(read_campaign(source, (), find), [source, *family(store.folder), *others], solves_here=False)
    counts = {shard[1] for member in (*shards, *others) if (shard := read_record(member).shard)}
    absorb(store, inputs, shards, others)
    summarise(store, settle_draws(inputs, store, lambda wanted: _require_complete(store, wanted, counts), notify))


def _require_complete(store: Store, inputs: Inputs, shard_counts: set[int]) -> None:
    if not (lacking := sum(job.trials for job in plan(inputs, store.trials.covered))):
        return
    shards = [f"{i}/{n}" for n in sorted(shard_counts) for i in range(n) if plan(inputs, store.trials.covered, (i, n))]
    which = f", from the shards {', '.join(shards[:20])}" if shards else ""
    raise HjdistError(
        f"{lacking:,} trials are still missing{which}. The others are merged. "
        f"Run those shards and merge again, or finish here with `{command_line('run', store.folder)}`."
    )


class _Computer(ExitStack):
    """Runs jobs, and starts Ray only once there is one."""

    def __init__(self, store: Store, resources: Resources, console: Console) -> None:
        super().__init__()
        self._store, self._resources, self._console = store, resources, console
        self._place: str | None = None  # set once Ray is connected

    def compute(self, jobs: list[Job]) -> None:
        if not jobs:
            return
        from hjdist._sweep.cluster.pool import Pool
        from hjdist._sweep.cluster.session import ray_session
        from hjdist._sweep.engine.scheduler import Scheduler

        store, console, campaign = self._store, self._console, jobs[0].inputs.campaign
        store.record.summary, store.record.versions = None, software_versions()
        store.record.summary_draws = campaign.draws
        write_record(store.folder, store.record)
        timeout = campaign.solve_timeout_s or jobs[0].inputs.sampler.timeout_s
        resume = f"Finished trials are saved in {shlex.quote(str(store.folder))}. Run the same command to resume."
        if self._place is None:
            # In a block of its own, since Ray puts in its own signal handlers as it starts.
            with deferred_signals(resume):
                joined = self.enter_context(ray_session(self._resources.address, self._resources.workers))
            self._place = f" of the Ray cluster at {joined}" if joined else ""
        with deferred_signals(resume) as signals:
            pool = Pool(self._resources.workers, lambda text: console.print(f"warning: {text}"))
            total = sum(job.trials for job in jobs)
            workers = f"{pool.slots} worker{'s' * (pool.slots > 1)}{self._place}"
            console.print(f"{campaign.name}: {total:,} trials to compute, on {workers}.")
            scheduler = Scheduler(jobs, store, pool, timeout, console.print)
            with show_progress(console, total, store.folder, scheduler.share_left) as advance:
                scheduler.run(advance, stop=lambda: bool(signals))
