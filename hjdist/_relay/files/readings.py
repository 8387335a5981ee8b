"""Every way to read a set of arrays as draws, helpers and antennas."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from hjdist._relay.files.formats.stored import Stored
from hjdist._relay.system.channels import HELPER_LINKS, LINKS, RELAY_LINKS
from hjdist._util.arrays import Array

Axes = tuple[str, ...]
AXES: Axes = ("draws", "helpers", "antennas")
EVE_AXES: Axes = ("eves", "eve_antennas")
NETWORK_AXES: Axes = (*EVE_AXES, "helper_antennas")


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
class FileReading:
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
            else:
                has = axes or ()
                view = values.squeeze().transpose([has.index(axis) for axis in wanted if axis in has])
                view = view.reshape([size if axis in has else 1 for axis, size in zip(wanted, shape, strict=True)])
                views[target] = view if view.shape == shape else np.broadcast_to(view, shape).copy()
        return views


@cache
def own_axes(target: str, order: Axes = AXES) -> Axes:
    """The axes that a link or a radius has, in this order."""
    absent = {"helpers": "helper" not in target, "antennas": target not in LINKS}
    return tuple(axis for axis in order if not absent.get(axis))


def attempts(stored: Mapping[str, Stored], order: Axes) -> Iterator[FileReading]:
    """The readings, fitting or not, in which a helper array has this order. An axis left out has length 1."""
    cell_meanings = ("draws", "helpers") if any(array.cell_axes for array in stored.values()) else ("draws",)
    for sizes, in_cells in product(_candidate_sizes(stored), cell_meanings):
        if any(getattr(sizes, axis) > 1 for axis in AXES if axis not in order):
            continue
        full_order = order + tuple(axis for axis in AXES if axis not in order)
        leader = "alice_helper" if sizes.helpers else "alice_relay"
        meanings, closeness = [], 0
        for target, array in stored.items():
            axes = own_axes(target, array.stated_axes or full_order)
            meaning = _meaning(
                target, array, sizes, axes, in_cells, must_follow=target == leader or bool(array.stated_axes)
            )
            meanings.append((target, meaning))
            closeness += _closeness(array, sizes, axes, meaning)
        yield FileReading(sizes, tuple(meanings), closeness)


def distinct(readings: Sequence[FileReading], stored: Mapping[str, Stored]) -> list[FileReading]:
    """One of each set of readings that give identical arrays."""

    def identical(one: FileReading, other: FileReading) -> bool:
        if one.sizes != other.sizes:
            return False
        return all(map(np.array_equal, one.arrays(stored).values(), other.arrays(stored).values()))

    kept: list[FileReading] = []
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
            found += _with_relays_draws(stored, link)
    for link in RELAY_LINKS:
        shape = stored[link].long_shape
        if len(shape) <= 2 and 0 not in shape:
            found += [Sizes(draws, 0, antennas) for draws, antennas in permutations((*shape, 1, 1)[:2])]
    return list(dict.fromkeys(found))


def _with_relays_draws(stored: Mapping[str, Stored], link: str) -> list[Sizes]:
    """The sizes if this helper array is the same for all draws. It must show that, or it may just be too short."""
    array = stored[link]
    shows_it = array.stated_axes or array.by_helper or (array.values.ndim == 3 and 1 in array.values.shape)
    if not array.may_repeat or not shows_it or len(array.long_shape) > 2:
        return []
    lengths = dict.fromkeys(length for other in LINKS for length in stored[other].long_shape)
    return [Sizes(draws, *rest) for draws in lengths for rest in permutations((*array.long_shape, 1, 1)[:2])]


def follows(array: Stored, meaning: Axes, order: Axes) -> bool:
    """Cells may hold any axis of the order, so they and their contents follow it separately."""
    cells = array.long_cell_axes
    in_cells = [axis for axis in meaning[:cells] if axis != "helpers" or not array.by_helper]
    return all(part == sorted(part, key=order.index) for part in (in_cells, list(meaning[cells:])))


def _meaning(target: str, array: Stored, sizes: Sizes, axes: Axes, in_cells: str, *, must_follow: bool) -> Axes | None:
    """What an array's long axes mean. It may depart from the order `axes` only where its sizes leave no doubt."""
    if target not in LINKS and array.values.size == 1:
        return ()
    if 0 in sizes.shape(own_axes(target)):
        return None if array.values.size else ()
    if array.by_helper and len(array.values) != sizes.helpers:
        return None
    if array.by_helper and "helpers" not in axes:
        axes = ("helpers", *axes)
    if set(sizes.long(own_axes(target))) - {*axes, "draws"}:
        return None
    possible = _possible(array, sizes, axes)
    # A helper array of draws×N, with as many draws as helpers, may as well lack the helpers.
    in_doubt = "helpers" in axes and sizes.draws == sizes.helpers and not (array.stated_axes or array.by_helper)
    if not possible and array.may_repeat and (not in_doubt or array.values.ndim == 3):
        possible = _possible(array, sizes, tuple(axis for axis in axes if axis != "draws"))
    following = [meaning for meaning in possible if follows(array, meaning, axes)]
    if following:
        return next((meaning for meaning in following if meaning[:1] == (in_cells,)), following[0])
    return possible[0] if len(possible) == 1 and not must_follow else None


def _possible(array: Stored, sizes: Sizes, axes: Axes) -> list[Axes]:
    """The orders of these axes that give the array's shape."""
    first = sizes.long(("helpers",)) if array.by_helper else ()
    return [
        meaning
        for meaning in permutations(sizes.long(axes))
        if sizes.shape(meaning) == array.long_shape
        and "antennas" not in meaning[: array.long_cell_axes]
        and meaning[: len(first)] == first
    ]


def _closeness(array: Stored, sizes: Sizes, axes: Axes, meaning: Axes | None) -> int:
    if not meaning:
        return 0
    if cells := array.long_cell_axes:
        return 2 if meaning == sizes.long(axes) else int(meaning[cells:] + meaning[:cells] == sizes.long(axes))
    shape = array.values.shape
    dropped = (1,) * (len(axes) - len(shape)) if array.matlab else ()
    return int(shape + dropped == sizes.shape(axes))
