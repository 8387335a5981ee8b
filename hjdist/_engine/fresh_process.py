"""Running a few tasks in new processes, which hold nothing that earlier trials or imports have left behind."""

import math
import pickle
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

from hjdist._campaign.experiment import Tables, Task
from hjdist._campaign.rows import failed_rows
from hjdist._engine.child import stop
from hjdist._engine.crash_isolation import Isolated
from hjdist._engine.environment import thread_limits
from hjdist._engine.executor import Order
from hjdist._engine.machine import Needs
from hjdist._provenance.layout import receive_copies
from hjdist._provenance.watching import Seen

_POLL_SECONDS = 0.2


class Budget(NamedTuple):
    """How much of a batch is run: the first `tasks`, and more until `seconds` after the very first has ended."""

    tasks: int = 1
    seconds: float = math.inf


class Batch(NamedTuple):
    """The tasks of one process, which runs them one after another."""

    tasks: Sequence[Task]
    timeout: float  # seconds for each
    needs: Needs
    large_copies: Mapping[str, bytes]
    budget: Budget


class Outcome(NamedTuple):
    tables: list[Tables]  # for each task that was run; a crash or a timeout gives failed rows
    reports: list[Seen]

    @property
    def has_errors(self) -> bool:
        return any(failed_rows(table).any() for tables in self.tables for table in tables.values())


RunFresh = Callable[[Sequence[Batch]], list[Outcome]]


def run_batches(batches: Sequence[Batch], slots: int) -> list[Outcome]:
    """Run up to `slots` batches at a time."""
    begun: list[Isolated] = []
    cancelled = threading.Event()
    with ThreadPoolExecutor(slots) as pool:
        futures = [pool.submit(_run_batch, batch, begun, cancelled) for batch in batches]
        try:
            while wait(futures, _POLL_SECONDS).not_done:  # Windows lets Ctrl-C through only between waits
                pass
            return [future.result() for future in futures]
        except BaseException:
            cancelled.set()
            while wait(futures, 0).not_done:
                stop(*(isolated.child for isolated in begun))
                wait(futures, _POLL_SECONDS)
            raise


def run_sent_batch(payload: bytes) -> tuple[str, Outcome]:
    """What a cluster's worker does with a batch, as a `NodeFunction`."""
    return "done", run_batches([pickle.loads(payload)], 1)[0]


def _run_batch(batch: Batch, begun: list[Isolated], cancelled: threading.Event) -> Outcome:
    receive_copies(batch.large_copies)
    isolated = Isolated(Order(batch.tasks[0], batch.timeout), thread_limits(batch.needs.cpus))
    begun.append(isolated)
    tables: list[Tables] = []
    deadline = math.inf
    try:
        for task in batch.tasks:
            if cancelled.is_set() or (len(tables) >= batch.budget.tasks and time.monotonic() > deadline):
                break
            result = isolated.run(task)
            tables.append(result if isinstance(result, dict) else task.failed(*result))
            deadline = min(deadline, time.monotonic() + batch.budget.seconds)
    finally:
        stop(isolated.child)
    return Outcome(tables, isolated.reports)
