"""The search over γ̄e with its cells spread over tasks. Each design's best cap is picked on the driver."""

import dataclasses
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._campaign.experiment import Task
from hjdist._relay.experiment.tasks import Brief, DesignTask
from hjdist._relay.schemes.catalogue import Scheme
from hjdist._relay.schemes.search import Cell, Outcome, Search
from hjdist._relay.schemes.solve import cap_search
from hjdist._util.arrays import Array


class GridSearch:
    def __init__(
        self, scheme: Scheme, brief: Brief, version: str, task_for: Callable[[Sequence[int]], DesignTask]
    ) -> None:
        self._scheme = scheme
        self._options = brief.options
        self._task_for = task_for
        self.name = brief.problem + ("+errors" if brief.numbering.protocol else "")
        self.version = version
        self._searches: dict[int, Search] = {}  # by case
        self._rounds: dict[int, dict[float, Cell | None]] = {}
        self._wanted: deque[tuple[int, float]] = deque()
        self._finished: deque[tuple[int, Outcome]] = deque()
        self._known: dict[tuple[int, float], Cell] = {}
        self._seconds: defaultdict[int, float] = defaultdict(float)  # by case, of its cells

    @property
    def busy(self) -> bool:
        return bool(self._searches or self._finished)

    def wants_cases(self, most_cells: int, most_cases: int) -> bool:
        return len(self._wanted) < most_cells and len(self._finished) < most_cases

    def remember(self, cases: Array, cells: pa.Table) -> None:
        for case, cell in zip(cases.tolist(), _cells_in(cells), strict=True):
            self._known[case, cell.gamma_e] = cell
        self._count_seconds(cases.tolist(), cells)

    def admit(self, cases: Sequence[int]) -> None:
        wanted = []
        for case in cases:
            self._searches[case] = cap_search(self._scheme, self._options)
            self._rounds[case] = {}
            wanted += [(cap, case) for cap in self._advance(case)]
        # In order of the cap, so that one draw's cells land in different tasks.
        self._wanted += [(case, cap) for cap, case in sorted(wanted)]

    def next_task(self, most_cells: int, most_cases: int) -> DesignTask | None:
        if len(self._finished) >= most_cases or (self._finished and not self._wanted):
            cases, outcomes = zip(*_pop(self._finished, most_cases), strict=True)
            return dataclasses.replace(
                self._task_for(cases), outcomes=outcomes, cell_seconds=[self._seconds.pop(case) for case in cases]
            )
        if self._wanted:
            cases, caps = zip(*_pop(self._wanted, most_cells), strict=True)
            return dataclasses.replace(self._task_for(cases), caps=caps)
        return None

    def absorb(self, task: Task, cells: pa.Table) -> None:
        self._count_seconds(task.cases, cells)
        for case, cell in zip(task.cases, _cells_in(cells), strict=True):
            self._rounds[case][cell.gamma_e] = cell
            if all(self._rounds[case].values()):
                self._wanted += [(case, cap) for cap in self._advance(case)]

    def typical_cells(self, cases: Sequence[int]) -> DesignTask:
        # Caps that vary, since equal ones would compress away.
        return dataclasses.replace(self._task_for(cases), caps=[0.01 * (1 + case % 97) for case in cases])

    def _count_seconds(self, cases: Sequence[int], cells: pa.Table) -> None:
        for case, seconds in zip(cases, cells["seconds"].to_pylist(), strict=True):
            self._seconds[case] += seconds or 0.0

    def _advance(self, case: int) -> list[float]:
        """Close a design's round of cells, and return the caps of the next that no earlier run has solved."""
        search = self._searches[case]
        while True:
            search.cells += filter(None, self._rounds[case].values())
            self._rounds[case] = {cap: self._known.pop((case, cap), None) for cap in search.next_caps()}
            if not self._rounds[case]:
                self._finished.append((case, search.outcome()))
                del self._searches[case], self._rounds[case]
                return []
            if unsolved := [cap for cap, cell in self._rounds[case].items() if cell is None]:
                return unsolved


def _cells_in(table: pa.Table) -> list[Cell]:
    columns = ([np.nan if value is None else value for value in table[name].to_pylist()] for name in Cell._fields)
    return [Cell(*row) for row in zip(*columns, strict=True)]


def _pop(waiting: deque[Any], count: int) -> list[Any]:
    return [waiting.popleft() for _ in range(min(count, len(waiting)))]
