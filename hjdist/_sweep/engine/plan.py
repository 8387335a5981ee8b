"""What is left to compute, as jobs that each share one problem's solves."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hjdist._base.numbering import Layout
from hjdist._experiments.harvest_and_jam.tasks import Task, Work
from hjdist._radio.schemes.catalogue import SCHEMES, problem_of
from hjdist._radio.schemes.solve import has_cells
from hjdist._sweep.campaign.campaign import Point
from hjdist._sweep.store import spans
from hjdist._sweep.store.inputs import Entry, Inputs
from hjdist._sweep.store.parts import Key, point_key

Shard = tuple[int, int]  # I of N, counted from 0


@dataclass(eq=False)
class Job:
    work: Work
    units: spans.Spans
    inputs: Inputs
    entry: Entry  # the first of its schemes

    @property
    def trials(self) -> int:
        return spans.size(self.units) * self.work.layout.samples * len(self.work.labels)

    @property
    def on_grid(self) -> bool:
        return self.entry.label in SCHEMES and has_cells(SCHEMES[self.entry.label], self.work.options)

    def task(self, units: Sequence[int], **fields: Sequence) -> Task:
        """A task for these designs, which carries its part of the user's files: no file system need be shared."""
        channels, designs = self.inputs.channels, self.entry.designs
        if channels is None and designs is None:
            return Task(self.work, units, **fields)  # type: ignore[arg-type]
        draws = np.asarray(units) // self.work.layout.designs
        relay, jamming = (designs[0][draws], designs[1][draws]) if designs else (None, None)
        return Task(self.work, units, None if channels is None else channels[draws], relay, jamming, **fields)


def plan(inputs: Inputs, covered: Callable[[Key], spans.Spans], shard: Shard | None = None) -> list[Job]:
    """The designs that `covered` lacks. A shard takes its share of each point and scheme."""
    index, count = shard or (0, 1)
    jobs = []
    for point in inputs.campaign.points():
        for entries in _sharing(inputs):
            total = inputs.campaign.draws * entries[0].layout.designs
            start, stop = total * index // count, total * (index + 1) // count
            lacking = {entry: spans.missing(covered((point_key(point), entry.label)), start, stop) for entry in entries}
            jobs += [make_job(inputs, point, wanting, units) for wanting, units in _by_need(lacking).items()]
    return jobs


def make_job(inputs: Inputs, point: Point, entries: Sequence[Entry], units: spans.Spans) -> Job:
    campaign, first = inputs.campaign, entries[0]
    work = Work(
        point,
        campaign.scenario_at(point),
        campaign.options,
        campaign.seed,
        tuple(entry.label for entry in entries),
        _problem(inputs, first),
        tuple(entry.label for entry in entries if entry.under_errors),
        first.layout,
        first.own,
    )
    return Job(work, units, inputs, first)


def _problem(inputs: Inputs, entry: Entry) -> str:
    return problem_of(SCHEMES[entry.label], inputs.campaign.options) if entry.label in SCHEMES else entry.label


def _sharing(inputs: Inputs) -> Iterator[list[Entry]]:
    groups: dict[tuple[str, Layout], list[Entry]] = {}
    for entry in inputs.entries:
        groups.setdefault((_problem(inputs, entry), entry.layout), []).append(entry)
    return iter(groups.values())


def _by_need(lacking: dict[Entry, spans.Spans]) -> dict[tuple[Entry, ...], spans.Spans]:
    """Split the designs by which of the schemes lack them."""
    edges = np.array(sorted({edge for missing in lacking.values() for span in missing for edge in span}), np.int64)
    lacks = {entry: spans.contains(missing, edges) for entry, missing in lacking.items()}
    needs: dict[tuple[Entry, ...], spans.Spans] = {}
    for position, span in enumerate(pairwise(edges.tolist())):
        if wanting := tuple(entry for entry in lacking if lacks[entry][position]):
            needs.setdefault(wanting, []).append(span)
    return needs
