"""Planning what is left to compute, as jobs that are cut into tasks."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from hjdist._campaign.designs import split_designs
from hjdist._campaign.experiment import Point, Rounds, Tables, Task
from hjdist._campaign.outline import Numbering
from hjdist._store import spans
from hjdist._store.folder import Shard
from hjdist._store.inputs import Inputs
from hjdist._store.part_format import Group, Key, cases_in, read_group
from hjdist._store.parts import Parts
from hjdist._store.selection import Selection, point_key
from hjdist._store.store import Store

Covered = Callable[[Key], spans.Spans]  # the cases of a key that need no computing
_Planned = dict[Hashable, list[tuple[set[str], spans.Spans]]]  # cases with their required metrics
Sizer = Callable[["Job", bool], int]  # how many cases, or cells if the flag is set, make a good task
_MOST_IN_A_SEARCH_TASK = 2_000  # the driver holds each of their searches in memory


@dataclass(eq=False)
class Job:
    """The missing cases of some schemes at one point. Those schemes share their solves.

    Most cases take one task. Where the Experiment has `rounds`, a case takes tasks of cells first.
    """

    inputs: Inputs
    point: Point
    labels: tuple[str, ...]
    cases: spans.Spans
    begun: int = 0  # the cases that have been put into tasks
    _stored_cells: list[Group] | None = None  # those that `rounds` has not been given yet

    @property
    def numbering(self) -> Numbering:
        return self.inputs.campaign.outlines[self.labels[0]].numbering

    @property
    def trials_per_case(self) -> int:
        return self.numbering.trials_per_case * len(self.labels)

    @property
    def trials(self) -> int:
        return spans.size(self.cases) * self.trials_per_case

    @cached_property
    def first_case(self) -> Task:
        """A task of one case, which stands for the job's other tasks."""
        return self.task([self.cases[0][0]])

    @cached_property
    def rounds(self) -> Rounds | None:
        return self.inputs.sampler.rounds(self.point, self.labels)

    @property
    def has_new_cases(self) -> bool:
        return bool(self._new_cases)

    @property
    def is_busy(self) -> bool:
        """Whether cases that it has begun need further tasks."""
        return self.rounds is not None and self.rounds.busy

    def key(self, name: str) -> Key:
        return self._point_key, name

    def task(self, cases: Sequence[int]) -> Task:
        return self.inputs.sampler.task(self.point, self.labels, cases)

    def next_task(self, sizer: Sizer, cells: Parts) -> Task | None:
        """Cut a task that begins new cases. A search goes on from its stored `cells`."""
        if self.rounds is None:
            return self.task(self._take(sizer(self, False)))
        most_cells, most_cases = self._search_sizes(sizer)
        while self.has_new_cases and self.rounds.wants_cases(most_cells, most_cases):
            cases = self._take(most_cells)
            self._recall_cells(self.rounds, cases, cells)
            self.rounds.admit(cases)
        return self.rounds.next_task(most_cells, most_cases)

    def follow_up(self, sizer: Sizer) -> Task | None:
        """Cut a task for cases that are under way."""
        return self.rounds.next_task(*self._search_sizes(sizer)) if self.rounds else None

    def store_rows(self, task: Task, tables: Tables, store: Store, host: str) -> None:
        if self.rounds and task.makes_cells:
            (table,) = tables.values()
            store.cells.add(self.key(self.rounds.name), self.numbering, table)
            self.rounds.absorb(task, table)
            return
        for label, table in tables.items():
            trials, designs = split_designs(table)
            store.trials.add(self.key(label), self.numbering, trials, host)
            if designs:
                store.designs.add(self.key(label), self.numbering, designs, host)

    @cached_property
    def _point_key(self) -> str:
        return point_key(self.point)

    @cached_property
    def _new_cases(self) -> deque[tuple[int, int]]:
        return deque(self.cases)

    def _take(self, count: int) -> Sequence[int]:
        taken: list[range] = []
        while self._new_cases and count:
            start, stop = self._new_cases.popleft()
            if stop - start > count:
                self._new_cases.appendleft((start + count, stop))
            taken.append(range(start, min(stop, start + count)))
            count -= len(taken[-1])
            self.begun += len(taken[-1])
        return taken[0] if len(taken) == 1 else [case for part in taken for case in part]

    def _search_sizes(self, sizer: Sizer) -> tuple[int, int]:
        return min(sizer(self, True), _MOST_IN_A_SEARCH_TASK), min(sizer(self, False), _MOST_IN_A_SEARCH_TASK)

    def _recall_cells(self, rounds: Rounds, cases: Sequence[int], cells: Parts) -> None:
        """Give `rounds` the stored cells of these cases, and of those that share their files."""
        stored = cells.groups_of(self.key(rounds.name)) if self._stored_cells is None else self._stored_cells
        self._stored_cells = [group for group in stored if group.spans[0][0] > cases[-1]]
        for group in stored:
            if group.spans[0][0] <= cases[-1] and group.spans[-1][1] > cases[0]:
                table = read_group(group)
                stored_cases = cases_in(table, group.numbering)
                ours = spans.contains(self.cases, stored_cases)
                rounds.remember(stored_cases[ours], table.filter(ours))


def plan(inputs: Inputs, covered: Covered, shard: Shard | None = None) -> list[Job]:
    """The cases that `covered` lacks. A shard takes its share of each point and scheme."""
    return list(each_job(inputs, covered, shard))


def plan_together(figures: Sequence[tuple[Inputs, Covered]], shard: Shard | None = None) -> list[list[Job]]:
    """Plan each figure of a paper, without the cases that another of them will compute."""
    if len(figures) == 1:
        return [plan(*figures[0], shard)]
    planned: _Planned = {}
    # A trial with more metrics serves a figure that needs fewer.
    order = sorted(range(len(figures)), key=lambda index: -len(figures[index][0].sampler.required))
    plans = {index: _plan_after(planned, *figures[index], shard) for index in order}
    return [plans[index] for index in range(len(figures))]


def _plan_after(planned: _Planned, inputs: Inputs, covered: Covered, shard: Shard | None) -> list[Job]:
    """Plan what is neither covered nor `planned`, and add it to that."""
    identity = partial(_identity, inputs, inputs.trials())
    required = set(inputs.sampler.required)

    def taken_care_of(key: Key) -> spans.Spans:
        coming = [cases for metrics, cases in planned.get(identity(key), ()) if required <= metrics]
        return spans.union([*covered(key), *(span for cases in coming for span in cases)])

    jobs = plan(inputs, taken_care_of, shard)
    for job in jobs:
        for label in job.labels:
            planned.setdefault(identity(job.key(label)), []).append((required, job.cases))
    return jobs


def _identity(inputs: Inputs, selection: Selection, key: Key) -> Hashable:
    """What two figures share if these trials of one are those of the other."""
    sampler = inputs.sampler
    numbering = inputs.campaign.outlines[key[1]].numbering
    return (
        key[1],
        sampler.versions[key[1]],
        selection.settings_digest(key),
        numbering,
        sampler.data_digest(sampler.data_draws),
    )


def each_job(inputs: Inputs, covered: Covered, shard: Shard | None) -> Iterator[Job]:
    campaign = inputs.campaign
    (index, count) = shard or (0, 1)
    groups = inputs.sampler.groups
    for point in campaign.points():
        whole_place = point_key(point)
        draws = campaign.draws_at(point)
        for labels in groups:
            scheme = campaign.outlines[labels[0]]
            own_point = point
            place = whole_place
            total = draws * scheme.numbering.cases_per_draw
            share = total * index // count, total * (index + 1) // count
            if scheme.ignores:
                if not campaign.is_first(point, scheme):
                    continue
                own_point = scheme.own_point(point)
                place = point_key(own_point)
            stored = {label: covered((place, label)) for label in labels}
            if not any(stored.values()):  # the quick way, for a new sweep of very many points
                if share[0] < share[1]:
                    yield Job(inputs, own_point, labels, [share])
                continue
            lacking = {label: spans.missing(stored[label], *share) for label in labels}
            for wanting, cases in _by_need(lacking).items():
                yield Job(inputs, own_point, wanting, cases)


def _by_need(lacking: dict[str, spans.Spans]) -> dict[tuple[str, ...], spans.Spans]:
    """Split the cases by which of the schemes lack them."""
    first = next(iter(lacking.values()))
    if all(missing == first for missing in lacking.values()):
        return {tuple(lacking): first} if first else {}
    edges = np.array(sorted({edge for missing in lacking.values() for span in missing for edge in span}), np.int64)
    lacks = {label: spans.contains(missing, edges) for label, missing in lacking.items()}
    needs: dict[tuple[str, ...], spans.Spans] = {}
    for position, span in enumerate(pairwise(edges.tolist())):
        if wanting := tuple(label for label in lacking if lacks[label][position]):
            needs.setdefault(wanting, []).append(span)
    return needs
