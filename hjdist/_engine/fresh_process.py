"""Running a few tasks in new processes, which hold nothing that earlier trials or imports have left behind."""

import math
import pickle
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from hjdist._campaign.experiment import Tables, Task
from hjdist._campaign.rows import failed_rows
from hjdist._engine.crash_isolation import Child
from hjdist._engine.environment import thread_limits
from hjdist._engine.executor import Order
from hjdist._engine.machine import Needs
from hjdist._provenance.layout import receive_copies
from hjdist._provenance.watching import Seen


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
    children = [Child(Order(batch.tasks[0], batch.timeout), thread_limits(batch.needs.cpus)) for batch in batches]
    cancelled = threading.Event()
    with ThreadPoolExecutor(slots) as pool:
        try:
            return list(pool.map(_run_batch, batches, children, [cancelled] * len(batches)))
        except BaseException:
            cancelled.set()
            for child in children:
                child.kill()
            raise


def run_sent_batch(payload: bytes) -> tuple[str, Outcome]:
    """What a cluster's worker does with a batch, as a `NodeFunction`."""
    return "done", run_batches([pickle.loads(payload)], 1)[0]


def _run_batch(batch: Batch, child: Child, cancelled: threading.Event) -> Outcome:
    receive_copies(batch.large_copies)
    tables: list[Tables] = []
    deadline = math.inf
    try:
        for task in batch.tasks:
            if cancelled.is_set() or (len(tables) >= batch.budget.tasks and time.monotonic() > deadline):
                break
            result = child.run(task)
            tables.append(result if isinstance(result, dict) else task.failed(*result))
            deadline = min(deadline, time.monotonic() + batch.budget.seconds)
    finally:
        child.stop()
    return Outcome(tables, child.reports)
