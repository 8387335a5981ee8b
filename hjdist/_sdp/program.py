"""A conic program in real unknowns: minimise cᵀx subject to A x + b lying in a product of cones.

Its dual is to maximise −bᵀy subject to Aᵀy = c, with y in the dual cones.

Each row has a place (first, second) in its cone. A block is a Hermitian matrix that must be PSD. It is packed as in
linalg.py, so its row holds a diagonal entry where first = second, √2 times a real part where first > second,
and √2 times the imaginary part of the mirrored entry where first < second. A real block has no rows of that last sort,
and an inequality is a block of order 1. The rows of the other cones have first = second, counting from 0.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import psutil

from hjdist._sdp.lmi import ROOT_TWO, offsets
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

ZERO = 0  # one row that must be 0
BLOCK = 1
SECOND_ORDER = 2  # (t, v) with ‖v‖ ≤ t
EXPONENTIAL = 3  # (u, v, w) with v·exp(u/v) ≤ w

OPTIMAL = "optimal"
INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"
_ALWAYS_THERE = 2**28  # bytes, for which the machine is not asked


@dataclass(frozen=True, eq=False)
class Cones:
    """A product of cones. The rows of a cone are consecutive, and the cones are in the order of their rows."""

    kinds: Array  # by cone
    orders: Array
    cone: Array  # by row
    first: Array
    second: Array

    @cached_property
    def starts(self) -> Array:
        """The first row of each cone, and then the number of rows."""
        return offsets(np.bincount(self.cone, minlength=len(self.kinds)))

    @cached_property
    def row_kinds(self) -> Array:
        return self.kinds[self.cone]

    @cached_property
    def blocks(self) -> list[tuple[int, Array, Array]]:
        """Each order over 1, with the rows of its blocks and their places in an array (blocks, n, n)."""
        found = []
        for order in np.unique(self.orders[(self.kinds == BLOCK) & (self.orders > 1)]).tolist():
            chosen = (self.kinds == BLOCK) & (self.orders == order)
            rows = np.flatnonzero(chosen[self.cone])
            number = np.cumsum(chosen)[self.cone[rows]] - 1
            found.append((order, rows, (number * order + self.first[rows]) * order + self.second[rows]))
        return found

    @cached_property
    def is_inequality(self) -> Array:
        """Whether each row is a scalar inequality."""
        return ((self.kinds == BLOCK) & (self.orders == 1))[self.cone]

    def only(self, chosen: Array) -> "Cones":
        """Return the cones for which `chosen` is true."""
        rows = chosen[self.cone]
        cone = np.cumsum(chosen)[self.cone[rows]] - 1
        return Cones(self.kinds[chosen], self.orders[chosen], cone, self.first[rows], self.second[rows])

    def followed_by(self, others: "Cones") -> "Cones":
        return Cones(
            kinds=np.append(self.kinds, others.kinds),
            orders=np.append(self.orders, others.orders),
            cone=np.append(self.cone, others.cone + len(self.kinds)),
            first=np.append(self.first, others.first),
            second=np.append(self.second, others.second),
        )


class ConeList:
    """A growing list of cones, which hands out their rows."""

    def __init__(self) -> None:
        self.rows = 0
        self._runs: list[tuple[int, int, int, Array]] = []

    def add(self, kind: int, count: int, order: int = 1, *, is_complex: bool = False) -> Array:
        """Add this many cones of one sort, and return their rows (count, size)."""
        where = places(kind, order, is_complex)
        size = where.shape[1]
        start = self.rows
        self.rows += count * size
        self._runs.append((kind, order, count, where))
        return np.arange(start, self.rows).reshape(count, size)

    def cones(self) -> Cones:
        runs = np.array([(kind, order, count, where.shape[1]) for kind, order, count, where in self._runs], int)
        kinds, orders, _, sizes = runs.reshape(-1, 4).repeat(runs.reshape(-1, 4)[:, 2], axis=0).T
        wheres = [where if count == 1 else np.tile(where, count) for _, _, count, where in self._runs]
        first, second = np.concatenate([np.zeros((2, 0), int), *wheres], axis=1)
        return Cones(kinds, orders, np.arange(len(kinds)).repeat(sizes), first, second)


@lru_cache(maxsize=64)
def places(kind: int, order: int, is_complex: bool) -> Array:
    """Return the place (first, second) of each row of one cone, as (2, size)."""
    if kind != BLOCK:
        return np.tile(np.arange(order), (2, 1))
    return np.indices((order, order)).reshape(2, -1) if is_complex else np.array(np.tril_indices(order))


@dataclass(frozen=True, eq=False)
class Program:
    """A conic program with a sparse A, in which no two entries have the same row and column, and none is 0."""

    rows: Array
    columns: Array
    values: Array
    offset: Array  # b
    cost: Array  # c
    cones: Cones

    def times(self, x: Array) -> Array:
        """Return A x."""
        return sum_by_index(self.rows, self.values * x[self.columns], len(self.offset))

    def transposed_times(self, y: Array) -> Array:
        """Return Aᵀy."""
        return sum_by_index(self.columns, self.values * y[self.rows], len(self.cost))


class Answer(NamedTuple):
    """What a solver claims, before any check. Where it is INFEASIBLE the ray is y, and where UNBOUNDED it is x."""

    status: str
    x: Array
    y: Array
    iterations: int


def sum_by_index(index: Array, values: Array, length: int) -> Array:
    """Sum the values that have each index."""
    return np.bincount(index, values, length).astype(float, copy=False)


def matrices_of(values: Array, order: int, where: Array) -> Array:
    """Unpack rows into Hermitian blocks (count, n, n), from their places as `Cones.blocks` gives them."""
    packed = np.zeros((where[-1] // order**2 + 1, order, order))
    packed.reshape(-1)[where] = values
    straight, mirrored = _unpacking(order)
    return straight * packed + mirrored * packed.swapaxes(1, 2)


@lru_cache(maxsize=64)
def _unpacking(order: int) -> tuple[Array, Array]:
    under = np.tri(order, k=-1) / ROOT_TWO
    return np.eye(order) + under - 1j * under.T, under.T + 1j * under


def fits_in_memory(size: float) -> bool:
    return size < _ALWAYS_THERE or size < psutil.virtual_memory().available


def require_memory(size: float, purpose: str) -> None:
    """Refuse the problem if `size` bytes are not free."""
    if not fits_in_memory(size):
        raise HjdistError(
            f"this problem is too large: {purpose} needs about {size / 1e9:,.1f} GB of memory, and "
            f"{psutil.virtual_memory().available / 1e9:,.1f} GB is free. Use smaller matrices, or fewer constraints."
        )
