"""Cutting a job into tasks, and taking in their results."""

from collections import deque
from collections.abc import Callable, Sequence

from hjdist._base.experiment import Rounds, Tables, Task
from hjdist._sweep.engine.plan import Job
from hjdist._sweep.store import spans
from hjdist._sweep.store.part_format import Key, Packer, cases_in, read_group
from hjdist._sweep.store.selection import point_key
from hjdist._sweep.store.store import Store

Sizer = Callable[["TaskMaker", bool], int]  # how many cases, or cells if the flag is set, make a good task
_MOST_IN_A_SEARCH_TASK = 2_000  # the driver holds each of their searches in memory


def task_maker(job: Job, store: Store) -> "TaskMaker":
    search = job.work.rounds()
    return TaskMaker(job, store) if search is None else RoundsTaskMaker(job, store, search)


class TaskMaker:
    """One task finishes a case."""

    def __init__(self, job: Job, store: Store) -> None:
        self.job = job
        self._store = store
        self._point = point_key(job.point)
        self._cases = deque(job.cases)
        self.begun = 0  # cases

    @property
    def has_new_cases(self) -> bool:
        return bool(self._cases)

    @property
    def busy(self) -> bool:
        """Whether cases that it has begun need further tasks."""
        return False

    def key(self, label: str) -> Key:
        return self._point, label

    def follow_up(self, sizer: Sizer) -> Task | None:
        """A task for cases that are under way."""
        return None

    def next_task(self, sizer: Sizer) -> Task | None:
        """A task that begins new cases, if it has any."""
        return self.job.work.task(self._take(sizer(self, False))) if self._cases else None

    def absorb(self, task: Task, tables: Tables) -> None:
        for label, table in tables.items():
            self._store.trials.add(self.key(label), self.job.numbering, table)

    def packer(self) -> Packer:
        return self._store.trials.packer(self._point, self.job.labels, self.job.numbering)

    def _take(self, count: int) -> Sequence[int]:
        taken: list[range] = []
        while self._cases and count:
            start, stop = self._cases.popleft()
            if stop - start > count:
                self._cases.appendleft((start + count, stop))
            taken.append(range(start, min(stop, start + count)))
            count -= len(taken[-1])
            self.begun += len(taken[-1])
        return taken[0] if len(taken) == 1 else [case for part in taken for case in part]


class RoundsTaskMaker(TaskMaker):
    """The Experiment's search asks for tasks of cells. They are stored, and given back to it when a run resumes."""

    def __init__(self, job: Job, store: Store, search: Rounds) -> None:
        super().__init__(job, store)
        self._search = search
        self._key = (self._point, search.name)
        self._stored = store.cells.groups_of(self._key)

    @property
    def busy(self) -> bool:
        return self._search.busy

    def follow_up(self, sizer: Sizer) -> Task | None:
        return self._search.next_task(*self._sizes(sizer))

    def next_task(self, sizer: Sizer) -> Task | None:
        most_cells, most_cases = self._sizes(sizer)
        while self._cases and self._search.wants_cases(most_cells, most_cases):
            cases = self._take(most_cells)
            self._recall(cases)
            self._search.admit(cases)
        return self._search.next_task(most_cells, most_cases)

    def _sizes(self, sizer: Sizer) -> tuple[int, int]:
        return min(sizer(self, True), _MOST_IN_A_SEARCH_TASK), min(sizer(self, False), _MOST_IN_A_SEARCH_TASK)

    def absorb(self, task: Task, tables: Tables) -> None:
        if not task.makes_cells:
            super().absorb(task, tables)
            return
        (table,) = tables.values()
        self._store.cells.add(self._key, self.job.numbering, table)
        self._search.absorb(task, table)

    def _recall(self, cases: Sequence[int]) -> None:
        """Load the stored cells of these cases, and of those that share their files."""
        due = [group for group in self._stored if group.spans[0][0] <= cases[-1]]
        self._stored = [group for group in self._stored if group.spans[0][0] > cases[-1]]
        for group in due:
            if group.spans[-1][1] > cases[0]:
                table = read_group(group)
                stored_cases = cases_in(table, group.numbering)
                ours = spans.contains(self.job.cases, stored_cases)
                self._search.remember(stored_cases[ours], table.filter(ours))
