"""Sets of whole numbers as sorted lists of half-open [start, stop) spans."""

from collections.abc import Iterable, Sequence

import numpy as np

from hjdist._util.arrays import Array

Spans = list[tuple[int, int]]


def spans_of(numbers: Array) -> Spans:
    ordered = np.sort(numbers)
    ends = np.flatnonzero(np.diff(ordered) > 1)
    starts = [*ordered[:1], *ordered[ends + 1]]
    stops = [*ordered[ends], *ordered[-1:]]
    return [(int(start), int(stop) + 1) for start, stop in zip(starts, stops, strict=True)]


def union(spans: Iterable[Sequence[int]]) -> Spans:
    merged: Spans = []
    for start, stop in sorted(map(tuple, spans)):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], stop))
        else:
            merged.append((start, stop))
    return merged


def missing(covered: Spans, start: int, stop: int) -> Spans:
    """The parts of [start, stop) outside `covered`."""
    edges = [start, *(min(max(edge, start), stop) for span in covered for edge in span), stop]
    return [(low, high) for low, high in zip(edges[::2], edges[1::2], strict=True) if low < high]


def size(spans: Spans) -> int:
    return sum(stop - start for start, stop in spans)


def contains(spans: Spans, numbers: Array) -> Array:
    return np.searchsorted(np.array(spans, np.int64).ravel(), numbers, side="right") % 2 == 1


def without(spans: Spans, removed: Spans) -> Spans:
    return intersection(spans, missing(removed, spans[0][0], spans[-1][1])) if spans else []


def intersection(first: Spans, second: Spans) -> Spans:
    if not first:
        return []
    start = first[0][0]
    stop = first[-1][1]
    return missing(union(missing(first, start, stop) + missing(second, start, stop)), start, stop)
