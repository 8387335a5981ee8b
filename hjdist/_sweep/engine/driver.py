"""A whole sweep: plan what is missing, compute it on Ray, and reduce it to curves."""

import shlex
from contextlib import ExitStack
from dataclasses import dataclass

from rich.console import Console

from hjdist._sweep.engine.plan import Job, Shard, plan
from hjdist._sweep.engine.progress import show_progress
from hjdist._sweep.engine.signals import deferred_signals
from hjdist._sweep.results.summary import settle_draws, summarise
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.parts import DamagedPart
from hjdist._sweep.store.record import software_versions, write_record
from hjdist._sweep.store.shards import check_family, family_trials
from hjdist._sweep.store.store import Store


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
    check_family(whole, inputs)
    store.admit(inputs, shard)
    with _Computer(store, resources, console) as computer:
        computer.compute(plan(inputs, family_trials(whole, inputs.versions).covered, shard))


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
        write_record(store.folder, store.record)
        timeout = campaign.solve_timeout_s or (7200 if campaign.options.method == "full" else 120)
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
            with show_progress(console, total) as advance:
                Scheduler(jobs, store, pool, timeout).run(advance, stop=lambda: bool(signals))
