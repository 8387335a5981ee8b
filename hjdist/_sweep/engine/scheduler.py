"""The driver's loop: keep the workers fed, take in results, and put them on disk every few seconds."""

import importlib
import time
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

from hjdist._base.arrays import Array
from hjdist._base.experiment import Tables, Task
from hjdist._sweep.cluster.pool import Pool
from hjdist._sweep.engine.order import Order
from hjdist._sweep.engine.plan import Job
from hjdist._sweep.engine.task_makers import TaskMaker, task_maker
from hjdist._sweep.engine.triage import SKIPPED, Triage
from hjdist._sweep.engine.worker import Done, Packed, execute
from hjdist._sweep.store import spans
from hjdist._sweep.store.rows import failed_rows
from hjdist._sweep.store.store import Notify, Store

LONGEST_TASK_SECONDS = 8.0
_SHORTEST_TASK_SECONDS = 0.1
_FLUSH_SECONDS = 2.0
_FLUSH_ROWS = 100_000
MAX_TASK_ROWS = 50_000
_PACKED_TASK_ROWS = 10_000  # from here on a task is worth a file of its own, which its worker encodes
_MAX_LOSSES = 6


@dataclass(eq=False)
class _Ticket:
    maker: TaskMaker
    task: Task
    losses: int = 0

    @property
    def cost_key(self) -> Hashable:
        return self.maker.job.work.cost_key, self.task.makes_cells

    @property
    def trials(self) -> int:
        return 0 if self.task.makes_cells else len(self.task) * self.maker.job.trials_per_case


@dataclass
class _Effort:
    """What the cases of one kind of work have cost so far."""

    cases: int = 0
    begun: int = 0
    finished: int = 0
    seconds: float = 0.0

    @property
    def seconds_left(self) -> float:
        done = (self.begun + self.finished) / 2  # a case that is under way counts half
        return self.seconds / max(done, 1) * (self.cases - done)


class Scheduler:
    """The jobs take turns, so that every point has some trials early."""

    def __init__(self, jobs: Sequence[Job], store: Store, pool: Pool, timeout: float, notify: Notify) -> None:
        self._jobs = deque(_coarse_to_fine(jobs))
        self._store = store
        self._pool = pool
        self._timeout = timeout
        self._triage = Triage(store.trials, notify)
        self._job_count = len(jobs)
        self._turns: deque[TaskMaker] = deque()  # those that have had a turn, and have cases left
        self._busy: list[TaskMaker] = []
        self._again: deque[_Ticket] = deque()
        self._costs: dict[Hashable, tuple[float, int]] = {}  # seconds for each solve, and the batch that showed it
        self._trials_left = sum(job.trials for job in jobs)
        self._efforts: defaultdict[Hashable, _Effort] = defaultdict(_Effort)

    def run(self, advance: Callable[[int, int], None], stop: Callable[[], bool], imports: Sequence[str] = ()) -> None:
        """Work until all is done or `stop()`. `advance` is told of finished trials, and how many of them failed.

        The modules in `imports` will be needed afterwards, so they are loaded while there is nothing else to do.
        """
        to_import = deque(imports)
        flushed = time.monotonic()
        try:
            while not stop():
                if self._pool.has_room and (ticket := self._next_ticket()):
                    self._start(ticket, advance)
                elif not self._pool.running:
                    break
                elif collected := self._pool.collect(timeout=0 if to_import else 0.2):
                    advance(*self._settle(*collected))
                elif to_import:
                    importlib.import_module(to_import.popleft())
                else:
                    advance(0, 0)  # so that a sweep that is stuck still speaks
                if time.monotonic() - flushed > _FLUSH_SECONDS or self._store.trials.waiting_rows > _FLUSH_ROWS:
                    self._store.flush()
                    self._pool.expect(self._seconds_left())
                    flushed = time.monotonic()
        finally:
            try:
                self._store.flush()
            finally:
                self._pool.cancel()

    def share_left(self) -> float | None:
        """The work that is left, as a multiple of that done so far. Unset until some is."""
        spent = sum(effort.seconds for effort in self._efforts.values())
        return self._seconds_left() / spent if spent else None

    def _seconds_left(self) -> float:
        """The CPU time that is still needed. Jobs that have had no turn yet are taken to cost as the others do."""
        known = sum(effort.seconds_left for effort in self._efforts.values())
        return known * self._job_count / max(self._job_count - len(self._jobs), 1)

    def _start(self, ticket: _Ticket, advance: Callable[[int, int], None]) -> None:
        if reason := self._reason_to_skip(ticket.maker):
            advance(*self._take_in(ticket, ticket.task.failed(SKIPPED, reason), 0.0))
            return
        expected = self._costs.get(ticket.cost_key, (0.0, 0))[0] * len(ticket.task)
        packer = ticket.maker.packer() if ticket.trials >= _PACKED_TASK_ROWS else None
        self._pool.submit(execute, Order(ticket.task, self._timeout, expected, ticket.losses > 0, packer), ticket)

    def _reason_to_skip(self, maker: TaskMaker) -> str:
        reasons = [self._triage.reason_to_skip(maker.key(label)) for label in maker.job.labels]
        return reasons[0] if all(reasons) else ""

    def _next_ticket(self) -> _Ticket | None:
        if self._again:
            return self._again.popleft()
        self._busy = [maker for maker in self._busy if maker.busy]
        for maker in self._busy:
            if task := maker.follow_up(self._size):
                return _Ticket(maker, task)
        if not (self._jobs or self._turns):
            return None
        maker = self._first_turn(self._jobs.popleft()) if self._jobs else self._turns.popleft()
        begun = maker.begun
        task = maker.next_task(self._size)
        self._efforts[maker.job.work.cost_key].begun += maker.begun - begun
        if maker.has_new_cases:
            self._turns.append(maker)
        if maker.busy and maker not in self._busy:
            self._busy.append(maker)
        assert task is not None
        return _Ticket(maker, task)

    def _first_turn(self, job: Job) -> TaskMaker:
        self._efforts[job.work.cost_key].cases += spans.size(job.cases)
        return task_maker(job, self._store)

    def _settle(self, ticket: _Ticket, result: Done | Packed | str | None) -> tuple[int, int]:
        task = ticket.task
        if isinstance(result, Done | Packed):
            if not self._store.learn(result.reports) or (isinstance(result, Done) and not result.tables):
                self._again.append(ticket)
                return 0, 0
            kind = ticket.cost_key
            self._efforts[ticket.maker.job.work.cost_key].seconds += result.seconds
            # A batch much smaller than the last measured one would show mostly its overhead.
            if not ticket.losses and (4 * len(task) >= self._costs.get(kind, (0, 0))[1] or result.seconds > 1):
                self._costs[kind] = result.seconds / len(task), len(task)
            if isinstance(result, Packed):
                return self._take_in_packed(ticket, result.part)
            return self._take_in(ticket, result.tables, result.seconds)
        ticket.losses += result is not None
        if ticket.losses < _MAX_LOSSES:
            self._again.append(ticket)
            return 0, 0
        cause = f"its worker was lost {_MAX_LOSSES} times, last with {result}"
        return self._take_in(ticket, task.failed("crashed", cause), 0.0)

    def _take_in(self, ticket: _Ticket, tables: Tables, seconds: float) -> tuple[int, int]:
        """Returns the trials that these rows finish, and the failures among them."""
        maker = ticket.maker
        task = ticket.task
        maker.absorb(task, tables)
        for label in maker.job.labels:
            # Cells carry only the first label of those that share them.
            rows = tables.get(label, tables[maker.job.labels[0]])
            self._triage.take_in(maker.key(label), rows, seconds, are_cells=task.makes_cells)
        if task.makes_cells:
            return 0, 0
        return self._finish(ticket), sum(int(failed_rows(table).sum()) for table in tables.values())

    def _take_in_packed(self, ticket: _Ticket, part: Array) -> tuple[int, int]:
        self._store.trials.add_packed(part)
        for label in ticket.maker.job.labels:
            self._triage.note_success(ticket.maker.key(label))
        return self._finish(ticket), 0

    def _finish(self, ticket: _Ticket) -> int:
        self._trials_left -= ticket.trials
        self._efforts[ticket.maker.job.work.cost_key].finished += len(ticket.task)
        return ticket.trials

    def _size(self, maker: TaskMaker, cells: bool) -> int:
        """Start small, and grow towards tasks of about a second: longer on a large cluster, shorter near the end."""
        job = maker.job
        slots = self._pool.slots
        limit = max(MAX_TASK_ROWS // job.numbering.trials_per_case, 1)
        if self._reason_to_skip(maker):
            return limit
        if (kind := (job.work.cost_key, cells)) not in self._costs:
            return min(job.work.first_batch, limit)
        cost, measured = self._costs[kind]
        seconds_left = self._trials_left * cost / job.trials_per_case
        longest = min(max(slots / 250, 1.0), LONGEST_TASK_SECONDS)
        seconds = min(max(seconds_left / (4 * slots), _SHORTEST_TASK_SECONDS), longest)
        seconds = seconds if maker.begun else _SHORTEST_TASK_SECONDS
        return int(max(min(seconds / max(cost, 1e-9), 8 * measured, limit), 1))


def _coarse_to_fine(jobs: Sequence[Job]) -> list[Job]:
    """The jobs in the order of their positions' reversed bits: first, middle, quarters, and so on."""
    width = len(jobs).bit_length()
    return [jobs[index] for index in sorted(range(len(jobs)), key=lambda index: f"{index:0{width}b}"[::-1])]
