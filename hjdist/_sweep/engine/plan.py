"""What is left to compute, as jobs whose schemes share their solves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from hjdist._base.experiment import Point, Work
from hjdist._base.outline import Numbering
from hjdist._sweep.store import spans
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.part_format import Key
from hjdist._sweep.store.selection import point_key
from hjdist._sweep.store.shards import Shard


@dataclass(eq=False)
class Job:
    inputs: Inputs
    point: Point
    labels: tuple[str, ...]
    cases: spans.Spans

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
    def work(self) -> Work:
        return self.inputs.sampler.work(self.point, self.labels)


def plan(inputs: Inputs, covered: Callable[[Key], spans.Spans], shard: Shard | None = None) -> list[Job]:
    """The cases that `covered` lacks. A shard takes its share of each point and scheme."""
    return list(each_job(inputs, covered, shard))


def each_job(inputs: Inputs, covered: Callable[[Key], spans.Spans], shard: Shard | None) -> Iterator[Job]:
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
