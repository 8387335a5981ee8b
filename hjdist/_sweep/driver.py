"""A whole sweep: plan what is missing, compute it on Ray, and reduce it to curves."""

import hashlib
import shlex
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.dump import dump_campaign
from hjdist._errors import HjdistError
from hjdist._sweep import spans
from hjdist._sweep.aggregate import SUMMARIES, widest_interval, write_summaries
from hjdist._sweep.inputs import Inputs
from hjdist._sweep.parts import DamagedPart, Key, Parts
from hjdist._sweep.plan import Job, Shard, plan
from hjdist._sweep.progress import show_progress
from hjdist._sweep.record import is_run, read_record, software_versions, write_record
from hjdist._sweep.signals import deferred_signals
from hjdist._sweep.store import SHARDS, Store, refuse_unlike


@dataclass(frozen=True)
class Resources:
    workers: int | None = None
    address: str | None = None


def shard_folder(folder: Path, shard: Shard) -> Path:
    return folder / SHARDS / f"{shard[0]}-of-{shard[1]}"


def sweep(inputs: Inputs, store: Store, resources: Resources, console: Console) -> None:
    """Bring the folder's trials and summary tables up to date with the campaign."""
    with _Computer(store, resources, console) as computer:
        while True:
            try:
                summarise(store, _draw_enough(inputs, store, computer, console))
                return
            except DamagedPart as damage:
                store.set_aside(damage.file)


def sweep_shard(inputs: Inputs, store: Store, shard: Shard, resources: Resources, console: Console) -> None:
    """Compute a shard's share of the trials, apart from those already merged into the run that it belongs to."""
    whole = store.folder.parents[1]
    merged, usable = Parts(whole / "trials"), set()
    if is_run(whole):
        record, stored = read_record(whole)
        versions = {entry.label: entry.version for entry in inputs.entries}
        refuse_unlike(whole, record, stored, inputs.campaign, versions, inputs.channels_digest)
        usable = {label for label, version in versions.items() if record.scheme_versions.get(label) == version}

    def covered(key: Key) -> spans.Spans:
        return spans.union(store.trials.covered(key) + (merged.covered(key) if key[1] in usable else []))

    store.admit(inputs, shard)
    with _Computer(store, resources, console) as computer:
        computer.compute(plan(inputs, covered, shard))


def summarise(store: Store, campaign: Campaign) -> None:
    """Write the summary tables, unless those on disk come from these very trials and settings."""
    assert store.campaign is not None
    files = [(file.name, file.stat().st_size) for file in store.trials.files()]
    digest = hashlib.sha256(f"{files}{dump_campaign(store.campaign)}{campaign.draws}".encode()).hexdigest()[:16]
    if store.record.summary == digest and all(_is_whole(store.folder / f"{name}.parquet") for name in SUMMARIES):
        return
    write_summaries(store.trials, campaign, store.folder)
    store.record.summary, store.record.summary_draws = digest, campaign.draws
    write_record(store.folder, store.record)


def _is_whole(file: Path) -> bool:
    return file.is_file() and file.read_bytes().endswith(b"PAR1")


def _draw_enough(inputs: Inputs, store: Store, computer: "_Computer", console: Console) -> Campaign:
    """The campaign with the draws that it ends up with. Each step looks only at the draws before it."""
    while True:
        campaign = inputs.campaign
        computer.compute(plan(inputs, store.trials.covered))
        if campaign.target_interval is None:
            return campaign
        width = widest_interval(store.trials, campaign)
        console.print(f"With {campaign.draws:,} draws the widest interval is {width:.3g} bit/s/Hz.")
        if width <= campaign.target_interval:
            return campaign
        if campaign.draws >= campaign.max_draws:
            console.print(f"warning: max_draws was reached before target_interval ({campaign.target_interval:g}).")
            return campaign
        inputs = inputs.with_draws(min(2 * campaign.draws, campaign.max_draws))


class _Computer(ExitStack):
    """Runs jobs, and starts Ray only once there is one."""

    def __init__(self, store: Store, resources: Resources, console: Console) -> None:
        super().__init__()
        self._store, self._resources, self._console = store, resources, console
        self._connected = False

    def compute(self, jobs: list[Job]) -> None:
        if not jobs:
            return
        from hjdist._sweep.pool import Pool
        from hjdist._sweep.scheduler import Scheduler
        from hjdist._sweep.session import ray_session

        store, console, campaign = self._store, self._console, jobs[0].inputs.campaign
        store.record.summary, store.record.versions = None, software_versions()
        write_record(store.folder, store.record)
        timeout = campaign.solve_timeout_s or (7200 if campaign.options.method == "full" else 120)
        resume = f"Finished trials are saved in {shlex.quote(str(store.folder))}. Run the same command to resume."
        if not self._connected:
            # In a block of its own, since Ray puts in its own signal handlers as it starts.
            with deferred_signals(resume):
                self.enter_context(ray_session(self._resources.address, self._resources.workers))
            self._connected = True
        with deferred_signals(resume) as signals:
            pool = Pool(self._resources.workers, lambda text: console.print(f"warning: {text}"))
            total = sum(job.trials for job in jobs)
            console.print(
                f"{campaign.name}: {total:,} trials to compute, on {pool.slots} worker{'s' * (pool.slots > 1)}."
            )
            with show_progress(console, total) as advance:
                Scheduler(jobs, store, pool, timeout).run(advance, stop=lambda: bool(signals))


def check_shardable(campaign: Campaign) -> None:
    if campaign.target_interval is not None:
        raise HjdistError("'target_interval' needs all draws in one place, so it cannot be sharded. Set 'draws'.")
