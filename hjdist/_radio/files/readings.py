"""Every way to read a set of arrays as draws, helpers and antennas."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.files.formats.stored import Stored
from hjdist._radio.model.channels import HELPER_LINKS, LINKS, RELAY_LINKS

Axes = tuple[str, ...]
AXES: Axes = ("draws", "helpers", "antennas")


class Sizes(NamedTuple):
    draws: int
    helpers: int
    antennas: int

    def shape(self, axes: Axes) -> tuple[int, ...]:
        return tuple(getattr(self, axis) for axis in axes)

    def long(self, axes: Axes) -> Axes:
        return tuple(axis for axis in axes if getattr(self, axis) != 1)

    def __str__(self) -> str:
        return ", ".join(f"{size} {axis[:-1] if size == 1 else axis}" for axis, size in zip(AXES, self, strict=True))


@dataclass(frozen=True)
class Reading:
    """The sizes, and for each array what its axes longer than 1 mean, or None where it does not fit."""

    sizes: Sizes
    meanings: tuple[tuple[str, Axes | None], ...]
    closeness: int = field(compare=False)  # how literally the shapes follow the order that was tried

    @property
    def misfits(self) -> list[str]:
        return [target for target, axes in self.meanings if axes is None]

    def arrays(self, stored: Mapping[str, Stored]) -> dict[str, Array]:
        """Views of the stored arrays in the documented layout."""
        views = {}
        for target, axes in self.meanings:
            values, wanted = stored[target].values, own_axes(target)
            shape = self.sizes.shape(wanted)
            if 0 in shape:
                views[target] = np.zeros(shape)
            elif not axes:
                views[target] = np.broadcast_to(values.reshape(()), shape).copy()
            else:
                views[target] = values.squeeze().transpose([*map(axes.index, self.sizes.long(wanted))]).reshape(shape)
        return views


@cache
def own_axes(target: str, order: Axes = AXES) -> Axes:
    """The axes that a link or a radius has, in this order."""
    absent = {"helpers": "helper" not in target, "antennas": target not in LINKS}
    return tuple(axis for axis in order if not absent.get(axis))


def attempts(stored: Mapping[str, Stored], order: Axes) -> Iterator[Reading]:
    """The readings, fitting or not, in which a helper array has this order. An axis left out has length 1."""
    cell_meanings = ("draws", "helpers") if any(array.cell_axes for array in stored.values()) else ("draws",)
    for sizes, in_cells in product(_candidate_sizes(stored), cell_meanings):
        if any(getattr(sizes, axis) > 1 for axis in AXES if axis not in order):
            continue
        full_order = order + tuple(axis for axis in AXES if axis not in order)
        leader = "alice_helper" if sizes.helpers else "alice_relay"
        meanings, closeness = [], 0
        for target, array in stored.items():
            axes = own_axes(target, full_order)
            meaning = _meaning(target, array, sizes, axes, in_cells, must_follow=target == leader)
            meanings.append((target, meaning))
            closeness += _closeness(array, sizes, axes, meaning)
        yield Reading(sizes, tuple(meanings), closeness)


def distinct(readings: Sequence[Reading], stored: Mapping[str, Stored]) -> list[Reading]:
    """One of each set of readings that give identical arrays."""

    def identical(one: Reading, other: Reading) -> bool:
        if one.sizes != other.sizes:
            return False
        return all(map(np.array_equal, one.arrays(stored).values(), other.arrays(stored).values()))

    kept: list[Reading] = []
    for reading in dict.fromkeys(readings):
        if not any(identical(reading, other) for other in kept):
            kept.append(reading)
    return kept


def _candidate_sizes(stored: Mapping[str, Stored]) -> list[Sizes]:
    found = []
    for link in HELPER_LINKS:
        shape = stored[link].long_shape
        if len(shape) <= 3 and 0 not in shape:
            found += [Sizes(*sizes) for sizes in permutations((*shape, 1, 1, 1)[:3])]
    for link in RELAY_LINKS:
        shape = stored[link].long_shape
        if len(shape) <= 2 and 0 not in shape:
            found += [Sizes(draws, 0, antennas) for draws, antennas in permutations((*shape, 1, 1)[:2])]
    return list(dict.fromkeys(found))


def _meaning(target: str, array: Stored, sizes: Sizes, axes: Axes, in_cells: str, *, must_follow: bool) -> Axes | None:
    """What an array's long axes mean. It may depart from the order `axes` only where its sizes leave no doubt."""
    if target not in LINKS and array.values.size == 1:
        return ()
    if 0 in sizes.shape(axes):
        return None if array.values.size else ()
    cells = array.long_cell_axes
    possible = [
        meaning
        for meaning in permutations(sizes.long(axes))
        if sizes.shape(meaning) == array.long_shape and "antennas" not in meaning[:cells]
    ]
    # Cells may hold any axis of the order, so they and their contents follow it separately.
    following = [
        meaning
        for meaning in possible
        if all(list(part) == sorted(part, key=axes.index) for part in (meaning[:cells], meaning[cells:]))
    ]
    if following:
        return next((meaning for meaning in following if meaning[:1] == (in_cells,)), following[0])
    return possible[0] if len(possible) == 1 and not must_follow else None


def _closeness(array: Stored, sizes: Sizes, axes: Axes, meaning: Axes | None) -> int:
    if not meaning:
        return 0
    if cells := array.long_cell_axes:
        return 2 if meaning == sizes.long(axes) else int(meaning[cells:] + meaning[:cells] == sizes.long(axes))
    shape = array.values.shape
    dropped = (1,) * (len(axes) - len(shape)) if array.matlab else ()
    return int(shape + dropped == sizes.shape(axes))
