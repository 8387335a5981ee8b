"""Computing the jobs of a plan on a pool of workers. A signal stops it between two steps, once its work is saved."""

import shlex
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import FrameType

from rich.console import Console

from hjdist._base.errors import Stopped, counted
from hjdist._sweep.cluster.engines import Resources, open_pool
from hjdist._sweep.cluster.needs import needs_of
from hjdist._sweep.cluster.pool import Pool
from hjdist._sweep.engine.plan import Job
from hjdist._sweep.engine.progress import show_progress
from hjdist._sweep.engine.scheduler import Scheduler
from hjdist._sweep.store.changes import warn_of_other_packages
from hjdist._sweep.store.record import write_record
from hjdist._sweep.store.store import Store
from hjdist._version import software_versions

_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGUSR1")]  # Windows has two


class Computer(ExitStack):
    """It starts its workers only once there is a job, and loads the modules in `imports` while they start."""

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
        with _deferred_signals(resume):
            self._pool = self._pool or self.enter_context(open_pool(self._resources, needs, self._warn))
        with _deferred_signals(resume) as signals:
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


@contextmanager
def _deferred_signals(message: str) -> Iterator[list[int]]:
    """Inside the block a signal is only added to the yielded list. After it, the first one is raised."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def note(number: int, frame: FrameType | None) -> None:
        if received and number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        received.append(number)

    before = {number: signal.signal(number, note) for number in _SIGNALS}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if received:
        raise KeyboardInterrupt(message) if received[0] == signal.SIGINT else Stopped(message)
