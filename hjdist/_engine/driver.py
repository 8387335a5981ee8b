"""The driver's loop: keep the workers fed, take in their results, and put those on disk every few seconds.

A task whose worker is lost is sent out again, to be run as crash_isolation.py describes. A signal stops the loop
between two steps, once its work is saved.
"""

import importlib
import math
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from types import FrameType
from typing import Self

from rich.console import Console

from hjdist._campaign.experiment import Tables, Task
from hjdist._campaign.rows import failed_rows
from hjdist._engine.child import STOP_SIGNALS
from hjdist._engine.costs import MAX_TASK_BYTES, CostModel, largest_task
from hjdist._engine.executor import Executor, Order
from hjdist._engine.fresh_process import Batch, Outcome, run_sent_batch
from hjdist._engine.machine import Needs
from hjdist._engine.plan import Job
from hjdist._engine.progress import show_compiling, show_progress
from hjdist._engine.resources import Resources
from hjdist._engine.triage import SKIPPED, Triage
from hjdist._engine.worker import Done, Packed, execute, host_of
from hjdist._store.changes import warn_of_other_packages
from hjdist._store.manifest import write_manifest
from hjdist._store.store import Store
from hjdist._util.errors import Stopped, counted, quoted
from hjdist._version import software_versions

_FLUSH_SECONDS = 2.0
_FLUSH_ROWS = 100_000
_PACKED_TASK_ROWS = 10_000  # from here on a task is worth a file of its own, which its worker encodes
_MAX_LOSSES = 6

Progress = tuple[int, int]  # finished trials, and the failures among them


class _Figure:
    """What the driver keeps for each store that it computes into."""

    def __init__(self, store: Store, jobs: Sequence[Job]) -> None:
        self.store = store
        self.costs = CostModel(jobs)
        self.triage = Triage(store.trials, store.notify)
        self.earlier_versions = store.manifest.versions


class Driver(ExitStack):
    """Computes jobs into stores, on one pool. The jobs take turns, so that every point has some trials early."""

    def __init__(
        self, name: str, resources: Resources, needs: Needs, console: Console, imports: Sequence[str] = ()
    ) -> None:
        """The modules in `imports` will be needed afterwards, so they are loaded while there is nothing else to do."""
        super().__init__()
        self._name = name
        self._resources = resources
        self._needs = needs
        self._console = console
        self._imports = deque(imports)
        self._figures: list[_Figure] = []
        self._longest_solves: list[float] = []

    def __enter__(self) -> Self:
        self.enter_context(show_compiling(self._console))
        return self

    def compute(self, work: Mapping[Store, Sequence[Job]]) -> None:
        self._figures = [_Figure(store, jobs) for store, jobs in work.items() if jobs]
        if not self._figures:
            return
        self._figure_of = {job: figure for figure in self._figures for job in work[figure.store]}
        self._turns = deque(_coarse_to_fine(list(self._figure_of)))  # those with cases that have not been begun
        self._busy: list[Job] = []
        self._retries: deque[tuple[Job, Order]] = deque()
        for store in (figure.store for figure in self._figures):
            store.manifest.summary = None
            store.manifest.summary_draws = work[store][0].inputs.campaign.draws
            store.manifest.versions = software_versions(*self._needs.packages)
            write_manifest(store.folder, store.manifest)
        folders = [store.folder for store in work]
        resume = f"Finished trials are saved in {quoted(os.path.commonpath(folders))}. Run the same command to resume."
        # In a block of its own, since Ray puts in its own signal handlers as it starts.
        with _deferred_signals(resume):
            workers = counted(self._executor.slots, "worker") + self._executor.place
        total = sum(job.trials for job in self._figure_of)
        self._console.print(f"{self._name}: {total:,} trials to compute, on {workers}.")
        with _deferred_signals(resume) as signals, ExitStack() as ending:
            advance = ending.enter_context(show_progress(self._console, total, folders, self._share_left))
            ending.callback(self._executor.cancel)
            ending.callback(self._flush)
            self._loop(advance, stop=lambda: bool(signals))
            for figure in self._figures:
                self._record_versions(figure)
                self._longest_solves.append(figure.costs.longest_solve())

    @property
    def longest_solve(self) -> float:
        """The seconds that a solve of the slowest kind has taken."""
        return max(self._longest_solves, default=math.inf)

    def run_fresh(self, batches: Sequence[Batch]) -> list[Outcome]:
        """Run each batch in a new process here. One that fails here is left to the cluster, if there is one."""
        outcomes = self._resources.run_fresh(batches)
        failed = [index for index, outcome in enumerate(outcomes) if outcome.has_errors]
        if not failed or not self._resources.uses_ray:
            return outcomes
        waiting = deque(failed)
        while waiting or self._executor.running:
            if waiting and self._executor.has_room:
                index = waiting.popleft()
                self._executor.submit(run_sent_batch, batches[index], index)
            elif (collected := self._executor.collect(timeout=0.2)) and isinstance(collected[1], Outcome):
                outcomes[collected[0]] = collected[1]
        return outcomes

    @cached_property
    def _executor(self) -> Executor:
        """The workers, which start only once there is a job."""
        opened = self._resources.open_executor(self._needs, lambda text: self._console.print(f"warning: {text}"))
        if any(figure.store.inputs.functions for figure in self._figures):  # for the spot check at the end
            self.enter_context(self._resources.fresh_process_ahead(self._needs))
        return self.enter_context(opened)

    def _flush(self) -> None:
        for figure in self._figures:
            figure.store.flush()

    def _is_full(self) -> bool:
        """Whether so much waits in memory that it should be written now."""
        stores = [figure.store for figure in self._figures]
        return any(
            each.trials.waiting_rows > _FLUSH_ROWS or each.designs.waiting_bytes > MAX_TASK_BYTES for each in stores
        )

    def _seconds_left(self) -> float:
        return sum(figure.costs.seconds_left() for figure in self._figures)

    def _share_left(self) -> float | None:
        """The work that is left, as a multiple of that done so far. It is None until some is done."""
        spent = sum(figure.costs.seconds_spent() for figure in self._figures)
        return self._seconds_left() / spent if spent else None

    def _loop(self, advance: Callable[[int, int], None], stop: Callable[[], bool]) -> None:
        executor = self._executor
        flushed = time.monotonic()
        while not stop():
            if executor.has_room and (following := self._next_task()):
                advance(*self._start(*following))
            elif not executor.running:
                break
            elif collected := executor.collect(timeout=0 if self._imports else 0.2):
                (job, order), result = collected
                advance(*self._settle(job, order, result))
            elif self._imports:
                importlib.import_module(self._imports.popleft())
            else:
                advance(0, 0)  # so that a sweep that is stuck still speaks
            if time.monotonic() - flushed > _FLUSH_SECONDS or self._is_full():
                self._flush()
                executor.expect(self._seconds_left())
                flushed = time.monotonic()

    def _next_task(self) -> tuple[Job, Order] | None:
        if self._retries:
            return self._retries.popleft()
        self._busy = [job for job in self._busy if job.is_busy]
        for job in self._busy:
            if task := job.follow_up(self._task_size):
                return job, Order(task, job.inputs.timeout)
        if not self._turns:
            return None
        job = self._turns.popleft()
        begun = job.begun
        task = job.next_task(self._task_size, self._figure_of[job].store.cells)
        assert task is not None
        self._figure_of[job].costs.note_begun(job, job.begun - begun)
        if job.has_new_cases:
            self._turns.append(job)
        if job.is_busy and job not in self._busy:
            self._busy.append(job)
        return job, Order(task, job.inputs.timeout)

    def _task_size(self, job: Job, cells: bool) -> int:
        if self._reason_to_skip(job):
            return largest_task(job)
        return self._figure_of[job].costs.task_size(job, cells, self._executor.slots)

    def _reason_to_skip(self, job: Job) -> str:
        reasons = [self._figure_of[job].triage.reason_to_skip(job.key(label)) for label in job.labels]
        return reasons[0] if all(reasons) else ""

    def _start(self, job: Job, order: Order) -> Progress:
        task = order.task
        figure = self._figure_of[job]
        if reason := self._reason_to_skip(job):
            return self._take_in(job, task, task.failed(SKIPPED, reason))
        packer = None
        if not task.makes_cells and len(task) * job.trials_per_case >= _PACKED_TASK_ROWS:
            packer = figure.store.trials.packer([job.key(label) for label in job.labels], job.numbering)
        order = order._replace(expected=figure.costs.expected_seconds(task), packer=packer)
        self._executor.submit(execute, order, (job, order))
        return 0, 0

    def _settle(self, job: Job, order: Order, result: Done | Packed | str | None) -> Progress:
        """Take in a result. A text says why the worker was lost, and None that it handed the task back."""
        task = order.task
        figure = self._figure_of[job]
        losses = order.losses + isinstance(result, str)
        if losses >= _MAX_LOSSES:
            cause = f"its worker was lost {_MAX_LOSSES} times, last with {result}"
            return self._take_in(job, task, task.failed("crashed", cause))
        is_answer = isinstance(result, Done | Packed) and figure.store.learn(result.reports)
        if is_answer and isinstance(result, Packed):
            figure.costs.note_time(task, result.seconds, is_typical=not losses)
            figure.store.trials.add_packed(result.part)
            for label in job.labels:
                figure.triage.note_success(job.key(label))
            return self._finish(job, task), 0
        if is_answer and isinstance(result, Done) and result.tables:
            figure.costs.note_time(task, result.seconds, is_typical=not losses)
            return self._take_in(job, task, result.tables, result.seconds, host_of(result.reports))
        self._retries.append((job, order._replace(losses=losses, large_copies=job.inputs.large_copies())))
        return 0, 0

    def _take_in(self, job: Job, task: Task, tables: Tables, seconds: float = 0.0, host: str = "") -> Progress:
        figure = self._figure_of[job]
        figure.costs.note_size(task, tables)
        job.store_rows(task, tables, figure.store, host)
        for label in job.labels:
            # Cells carry only the first label of those that share them.
            rows = tables.get(label, tables[job.labels[0]])
            figure.triage.take_in(job.key(label), rows, seconds, are_cells=task.makes_cells)
        if task.makes_cells:
            return 0, 0
        return self._finish(job, task), sum(int(failed_rows(table).sum()) for table in tables.values())

    def _finish(self, job: Job, task: Task) -> int:
        trials = len(task) * job.trials_per_case
        self._figure_of[job].costs.note_finished(task, trials)
        return trials

    def _record_versions(self, figure: _Figure) -> None:
        """Put the versions that a cluster's nodes have into the manifest, since they may differ from the driver's."""
        manifest = figure.store.manifest
        on_nodes = {name: " and ".join(sorted(found)) for name, found in self._executor.versions.items()}
        if not on_nodes.items() <= manifest.versions.items():
            manifest.versions = manifest.versions | on_nodes
            write_manifest(figure.store.folder, manifest)
        # The store has already compared those that the driver saw the code import.
        others = (set(self._needs.packages) - manifest.packages.keys()) & manifest.versions.keys()
        warn_of_other_packages(figure.earlier_versions, {name: manifest.versions[name] for name in sorted(others)})


def _coarse_to_fine(jobs: Sequence[Job]) -> list[Job]:
    """The jobs in the order of their positions' reversed bits: first, middle, quarters, and so on."""
    width = len(jobs).bit_length()
    return [jobs[index] for index in sorted(range(len(jobs)), key=lambda index: f"{index:0{width}b}"[::-1])]


@contextmanager
def _deferred_signals(message: str) -> Iterator[list[int]]:
    """Collect signals in the yielded list while the block runs, and raise the first one after it."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def note(number: int, frame: FrameType | None) -> None:
        if received and number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        received.append(number)

    before = {number: signal.signal(number, note) for number in STOP_SIGNALS}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if received:
        raise KeyboardInterrupt(message) if received[0] == signal.SIGINT else Stopped(message)
