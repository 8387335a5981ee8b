"""Cutting a job into tasks, and taking in their results."""

from collections import deque
from collections.abc import Callable, Sequence

from hjdist._experiments.harvest_and_jam.tasks import Tables, Task
from hjdist._radio.schemes.catalogue import SCHEMES
from hjdist._radio.schemes.search import Cell, Outcome, Search
from hjdist._radio.schemes.solve import cap_search
from hjdist._sweep.engine.plan import Job
from hjdist._sweep.store import spans
from hjdist._sweep.store.parts import point_key, read_group, units_in
from hjdist._sweep.store.rows import cells_in
from hjdist._sweep.store.store import Store

Sizer = Callable[[Job, bool], int]  # how many designs, or cells if the flag is set, make a good task


class Feed:
    """Each design's whole search runs inside one task."""

    def __init__(self, job: Job, store: Store) -> None:
        self.job, self._store = job, store
        self._point = point_key(job.work.point)
        self._units = deque(job.units)

    @property
    def exhausted(self) -> bool:
        """Whether it will never have another task."""
        return not self._units

    def next_task(self, sizer: Sizer) -> Task | None:
        return self.job.task(self._take(sizer(self.job, False))) if self._units else None

    def absorb(self, task: Task, tables: Tables) -> int:
        """Store a result, and return the number of trials that it finished."""
        for label, table in tables.items():
            self._store.trials.add((self._point, label), self.job.work.layout, table)
        return sum(map(len, tables.values()))

    def _take(self, count: int) -> Sequence[int]:
        taken: list[range] = []
        while self._units and count:
            start, stop = self._units.popleft()
            if stop - start > count:
                self._units.appendleft((start + count, stop))
            taken.append(range(start, min(stop, start + count)))
            count -= len(taken[-1])
        return taken[0] if len(taken) == 1 else [unit for part in taken for unit in part]


class GridFeed(Feed):
    """The cells of a design's search are spread over tasks. Its best cap is picked here, and a task recovers it."""

    def __init__(self, job: Job, store: Store) -> None:
        super().__init__(job, store)
        self._key = self._point, job.work.problem + ("+errors" if job.work.layout.protocol else "")
        self._searches: dict[int, Search] = {}
        self._rounds: dict[int, dict[float, Cell | None]] = {}
        self._cells: deque[tuple[int, float]] = deque()
        self._finished: deque[tuple[int, Outcome]] = deque()
        self._stored = list(store.cells.groups.get(self._key, ()))
        self._known: dict[tuple[int, float], Cell] = {}

    @property
    def exhausted(self) -> bool:
        return not (self._units or self._searches or self._finished)

    def next_task(self, sizer: Sizer) -> Task | None:
        cells, designs = sizer(self.job, True), sizer(self.job, False)
        while self._units and len(self._cells) < cells and len(self._finished) < designs:
            self._admit(self._take(cells))
        if len(self._finished) >= designs or (self._finished and not self._cells):
            units, outcomes = zip(*_pop(self._finished, designs), strict=True)
            return self.job.task(units, outcomes=outcomes)
        if self._cells:
            units, caps = zip(*_pop(self._cells, cells), strict=True)
            return self.job.task(units, caps=caps)
        return None

    def absorb(self, task: Task, tables: Tables) -> int:
        if task.caps is None:
            return super().absorb(task, tables)
        (table,) = tables.values()
        self._store.cells.add(self._key, self.job.work.layout, table)
        for unit, cell in zip(task.units, cells_in(table), strict=True):
            self._rounds[unit][cell.gamma_e] = cell
            if all(self._rounds[unit].values()):
                self._cells += [(unit, cap) for cap in self._advance(unit)]
        return 0

    def _admit(self, units: Sequence[int]) -> None:
        self._recall(units)
        wanted = []
        for unit in units:
            self._searches[unit] = cap_search(SCHEMES[self.job.work.labels[0]], self.job.work.options)
            self._rounds[unit] = {}
            wanted += [(cap, unit) for cap in self._advance(unit)]
        # In order of the cap, so that one draw's cells land in different tasks.
        self._cells += [(unit, cap) for cap, unit in sorted(wanted)]

    def _advance(self, unit: int) -> list[float]:
        """Close a design's round of cells, and return the caps of the next that no earlier run has solved."""
        search = self._searches[unit]
        while True:
            search.cells += filter(None, self._rounds[unit].values())
            self._rounds[unit] = {cap: self._known.pop((unit, cap), None) for cap in search.next_caps()}
            if not self._rounds[unit]:
                self._finished.append((unit, search.outcome()))
                del self._searches[unit], self._rounds[unit]
                return []
            if unsolved := [cap for cap, cell in self._rounds[unit].items() if cell is None]:
                return unsolved

    def _recall(self, units: Sequence[int]) -> None:
        """Load the stored cells of these designs, and of those that share their files."""
        due = [group for group in self._stored if group.spans[0][0] <= units[-1]]
        self._stored = [group for group in self._stored if group.spans[0][0] > units[-1]]
        for group in due:
            if group.spans[-1][1] > units[0]:
                table = read_group(group)
                stored_units = units_in(table, group.layout)
                ours = spans.contains(self.job.units, stored_units)
                for unit, cell in zip(stored_units[ours].tolist(), cells_in(table.filter(ours)), strict=True):
                    self._known[unit, cell.gamma_e] = cell


def _pop(waiting: deque, count: int) -> list:
    return [waiting.popleft() for _ in range(min(count, len(waiting)))]
