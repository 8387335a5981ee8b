"""The driver's loop: keep the workers fed, take in results, and put them on disk every few seconds."""

import time
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

from hjdist._base.experiment import Task
from hjdist._sweep.cluster.pool import Pool
from hjdist._sweep.engine.feeds import Feed, feed_of
from hjdist._sweep.engine.order import Order
from hjdist._sweep.engine.plan import Job
from hjdist._sweep.engine.worker import Done, execute
from hjdist._sweep.store.rows import failed_rows
from hjdist._sweep.store.store import Store

LONGEST_TASK_SECONDS = 8.0
_FLUSH_SECONDS = 2.0
_FLUSH_ROWS = 100_000
_MAX_TASK_ROWS = 50_000
_MAX_LOSSES = 6


@dataclass(eq=False)
class _Ticket:
    feed: Feed
    task: Task
    losses: int = 0

    @property
    def cost_key(self) -> Hashable:
        return self.feed.job.work.cost_key, self.task.makes_cells


class Scheduler:
    def __init__(self, jobs: Sequence[Job], store: Store, pool: Pool, timeout: float) -> None:
        self._jobs, self._store, self._pool, self._timeout = deque(jobs), store, pool, timeout
        self._feeds: list[Feed] = []
        self._again: deque[_Ticket] = deque()
        self._costs: dict[Hashable, tuple[float, int]] = {}  # seconds for each solve, and the batch that showed it
        self._trials_left = sum(job.trials for job in jobs)

    def run(self, advance: Callable[[int, int], None], stop: Callable[[], bool]) -> None:
        """Work until all is done or `stop()`. `advance` is told of finished trials, and how many of them failed."""
        flushed = time.monotonic()
        try:
            while not stop():
                while self._pool.has_room and (ticket := self._next_ticket()):
                    expected = self._costs.get(ticket.cost_key, (0.0, 0))[0] * len(ticket.task)
                    self._pool.submit(execute, Order(ticket.task, self._timeout, expected, ticket.losses > 0), ticket)
                if not self._pool.running:
                    break
                if collected := self._pool.collect(timeout=0.2):
                    advance(*self._settle(*collected))
                if time.monotonic() - flushed > _FLUSH_SECONDS or self._store.trials.waiting_rows > _FLUSH_ROWS:
                    self._store.flush()
                    flushed = time.monotonic()
        finally:
            try:
                self._store.flush()
            finally:
                self._pool.cancel()

    def _next_ticket(self) -> _Ticket | None:
        if self._again:
            return self._again.popleft()
        self._feeds = [feed for feed in self._feeds if not feed.exhausted]
        for feed in self._feeds:
            if task := feed.next_task(self._size):
                return _Ticket(feed, task)
        if not self._jobs:
            return None
        job = self._jobs.popleft()
        self._feeds.append(feed_of(job, self._store))
        return self._next_ticket()

    def _settle(self, ticket: _Ticket, result: Done | str | None) -> tuple[int, int]:
        task = ticket.task
        if isinstance(result, Done):
            tables, kind = result.tables, ticket.cost_key
            # A batch much smaller than the last measured one would show mostly its overhead.
            if not ticket.losses and (4 * len(task) >= self._costs.get(kind, (0, 0))[1] or result.seconds > 1):
                self._costs[kind] = result.seconds / len(task), len(task)
        else:
            ticket.losses += result is not None
            if ticket.losses < _MAX_LOSSES:
                self._again.append(ticket)
                return 0, 0
            tables = task.failed("crashed", f"its worker was lost {_MAX_LOSSES} times, last with {result}")
        ticket.feed.absorb(task, tables)
        if task.makes_cells:
            return 0, 0
        finished = sum(map(len, tables.values()))
        self._trials_left -= finished
        return finished, sum(int(failed_rows(table).sum()) for table in tables.values())

    def _size(self, job: Job, cells: bool) -> int:
        """Start small, and grow towards tasks of about a second: longer on a large cluster, shorter near the end."""
        slots, limit = self._pool.slots, max(_MAX_TASK_ROWS // job.numbering.trials_per_case, 1)
        if (kind := (job.work.cost_key, cells)) not in self._costs:
            return min(job.work.first_batch, limit)
        cost, measured = self._costs[kind]
        seconds_left = self._trials_left * cost / job.trials_per_case
        seconds = min(max(seconds_left / (4 * slots), 0.1), min(max(slots / 250, 1.0), LONGEST_TASK_SECONDS))
        return int(max(min(seconds / max(cost, 1e-9), 8 * measured, limit), 1))
