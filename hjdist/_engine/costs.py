"""What a sweep's tasks have cost so far, and from that the size of the next and the time that is left."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from hjdist._campaign.experiment import Tables, Task
from hjdist._engine.plan import Job
from hjdist._store import spans

LONGEST_TASK_SECONDS = 8.0
_SHORTEST_TASK_SECONDS = 0.1
_MAX_TASK_ROWS = 50_000
MAX_TASK_BYTES = 2**25  # of its rows, which only designs can reach


@dataclass
class _Effort:
    """The progress of all cases with one cost key."""

    cases: int = 0
    begun: int = 0
    finished: int = 0
    seconds: float = 0.0

    @property
    def seconds_left(self) -> float:
        done = (self.begun + self.finished) / 2  # a case that is under way counts half
        return self.seconds / max(done, 1) * (self.cases - done)


class CostModel:
    def __init__(self, jobs: Sequence[Job]) -> None:
        self._jobs = len(jobs)
        self._jobs_begun = 0
        self._trials_left = sum(job.trials for job in jobs)
        self._efforts: defaultdict[Hashable, _Effort] = defaultdict(_Effort)
        self._costs: dict[Hashable, tuple[float, int]] = {}  # seconds for each solve, and the batch that showed it
        self._bytes: dict[Hashable, float] = {}  # of each case's rows

    def note_begun(self, job: Job, cases: int) -> None:
        """Count the cases that the job has just put into a task."""
        effort = self._efforts[job.first_case.cost_key]
        effort.begun += cases
        if cases == job.begun:
            effort.cases += spans.size(job.cases)
            self._jobs_begun += 1

    def note_time(self, task: Task, seconds: float, *, is_typical: bool) -> None:
        self._efforts[task.cost_key].seconds += seconds
        kind = task.cost_key, task.makes_cells
        # A batch much smaller than the last measured one would show mostly its overhead.
        if is_typical and (4 * len(task) >= self._costs.get(kind, (0, 0))[1] or seconds > 1):
            self._costs[kind] = seconds / len(task), len(task)

    def note_size(self, task: Task, tables: Tables) -> None:
        self._bytes[task.cost_key] = sum(table.nbytes for table in tables.values()) / len(task)

    def note_finished(self, task: Task, trials: int) -> None:
        self._trials_left -= trials
        self._efforts[task.cost_key].finished += len(task)

    def expected_seconds(self, task: Task) -> float:
        return self._costs.get((task.cost_key, task.makes_cells), (0.0, 0))[0] * len(task)

    def seconds_left(self) -> float:
        """The CPU time that is still needed. Jobs that have had no turn yet are taken to cost as the others do."""
        known = sum(effort.seconds_left for effort in self._efforts.values())
        return known * self._jobs / max(self._jobs_begun, 1)

    def longest_solve(self) -> float:
        """The seconds that a solve of the slowest kind takes."""
        return max((seconds for seconds, _ in self._costs.values()), default=math.inf)

    def seconds_spent(self) -> float:
        return sum(effort.seconds for effort in self._efforts.values())

    def task_size(self, job: Job, cells: bool, slots: int) -> int:
        """Start small, and grow towards tasks of about a second: longer on a large cluster, shorter near the end."""
        if (kind := (job.first_case.cost_key, cells)) not in self._costs:
            return min(job.first_case.first_batch, largest_task(job))
        cost, measured = self._costs[kind]
        seconds_left = self._trials_left * cost / job.trials_per_case
        longest = min(max(slots / 250, 1.0), LONGEST_TASK_SECONDS)
        seconds = min(max(seconds_left / (4 * slots), _SHORTEST_TASK_SECONDS), longest)
        seconds = seconds if job.begun else _SHORTEST_TASK_SECONDS
        fitting = MAX_TASK_BYTES / self._bytes.get(kind[0], 1)
        return int(max(min(seconds / max(cost, 1e-9), 8 * measured, largest_task(job), fitting), 1))


def largest_task(job: Job) -> int:
    """The most cases in one task of this job."""
    return max(_MAX_TASK_ROWS // job.numbering.trials_per_case, 1)
