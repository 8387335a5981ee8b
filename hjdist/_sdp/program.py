"""A conic program in real unknowns: minimise cᵀx subject to A x + b lying in a product of cones.

Its dual is to maximise −bᵀy subject to Aᵀy = c, with y in the dual cones.

Each row has a place (first, second) in its cone. A block is a Hermitian matrix that must be PSD. It is packed as in
small_matrices.py, so its row holds a diagonal entry where first = second, √2 times a real part where first > second,
and √2 times the imaginary part of the mirrored entry where first < second. A real block has no rows of that last sort,
and an inequality is a block of order 1. The rows of the other cones have first = second, counting from 0.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hjdist._sdp.hermitian_program import offsets
from hjdist._util.arrays import Array

ZERO = 0  # one row that must be 0
BLOCK = 1
SECOND_ORDER = 2  # (t, v) with ‖v‖ ≤ t
EXPONENTIAL = 3  # (u, v, w) with v·exp(u/v) ≤ w

OPTIMAL = "optimal"
INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"
ROOT_TWO = 2**0.5


@dataclass(frozen=True, eq=False)
class Cones:
    """The rows of a cone are consecutive, and the cones are in the order of their rows."""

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
        """For each order over 1: that order, the rows of its blocks, and their places in an array (blocks, n, n)."""
        found = []
        for order in np.unique(self.orders[(self.kinds == BLOCK) & (self.orders > 1)]).tolist():
            chosen = (self.kinds == BLOCK) & (self.orders == order)
            rows = np.flatnonzero(chosen[self.cone])
            number = np.cumsum(chosen)[self.cone[rows]] - 1
            found.append((order, rows, (number * order + self.first[rows]) * order + self.second[rows]))
        return found

    @cached_property
    def is_inequality(self) -> Array:
        """By row."""
        return ((self.kinds == BLOCK) & (self.orders == 1))[self.cone]

    def only(self, chosen: Array) -> "Cones":
        """The cones for which `chosen` is true."""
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
    """Collects cones, and hands out their rows."""

    def __init__(self) -> None:
        self.rows = 0
        self._runs: list[tuple[int, int, int, Array]] = []

    def add(self, kind: int, count: int, order: int = 1, *, is_complex: bool = False) -> Array:
        """The rows (count, size) of this many cones of one sort."""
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
    """`first` and `second` for the rows of one cone, (2, size)."""
    if kind != BLOCK:
        return np.tile(np.arange(order), (2, 1))
    return np.indices((order, order)).reshape(2, -1) if is_complex else np.array(np.tril_indices(order))


@dataclass(frozen=True, eq=False)
class Program:
    """A is given by its entries. No two have the same row and column, and none is 0."""

    rows: Array
    columns: Array
    values: Array
    offset: Array  # b
    cost: Array  # c
    cones: Cones

    def times(self, x: Array) -> Array:
        """A x."""
        return total(self.rows, self.values * x[self.columns], len(self.offset))

    def transposed_times(self, y: Array) -> Array:
        """Aᵀy."""
        return total(self.columns, self.values * y[self.rows], len(self.cost))


class Answer(NamedTuple):
    """What a solver claims, before any check. Where it is INFEASIBLE the ray is y, and where UNBOUNDED it is x."""

    status: str
    x: Array
    y: Array
    iterations: int


def total(index: Array, values: Array, length: int) -> Array:
    """The sum of the values that have each index."""
    return np.bincount(index, values, length).astype(float, copy=False)


def matrices_of(values: Array, order: int, where: Array) -> Array:
    """The blocks (count, n, n) whose rows have these values and these places, as `Cones.blocks` gives them."""
    packed = np.zeros((where[-1] // order**2 + 1, order, order))
    packed.reshape(-1)[where] = values
    straight, mirrored = _unpacking(order)
    return straight * packed + mirrored * packed.swapaxes(1, 2)


@lru_cache(maxsize=64)
def _unpacking(order: int) -> tuple[Array, Array]:
    under = np.tri(order, k=-1) / ROOT_TWO
    return np.eye(order) + under - 1j * under.T, under.T + 1j * under
