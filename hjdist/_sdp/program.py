"""A conic program in real unknowns: minimise cᵀx subject to A x + b lying in a product of cones.

Its dual is to maximise −bᵀy subject to Aᵀy = c, with y in the dual cones.

Each row has a place (first, second) in its cone. A block is a Hermitian matrix that must be PSD. It is packed as in
linalg.py, so its row holds a diagonal entry where first = second, √2 times a real part where first > second,
and √2 times the imaginary part of the mirrored entry where first < second. A real block has no rows of that last sort,
and an inequality is a block of order 1.

A second-order cone is a block of order 2 with more rows at the place (1, 0): it holds (a, v, d) with a ≥ 0, d ≥ 0 and
2·a·d ≥ ‖v‖². The rows of the other cones have first = second, counting from 0.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
import psutil
from scipy import sparse

from hjdist._sdp.lmi import ROOT_TWO, offsets
from hjdist._sdp.structure_cache import STRUCTURES
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

ZERO = 0  # one row that must be 0
BLOCK = 1
SECOND_ORDER = 2
EXPONENTIAL = 3  # (u, v, w) with v·exp(u/v) ≤ w

OPTIMAL = "optimal"
INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"
ROUNDING = 1e-13  # a sum under this share of its terms is 0
_ALWAYS_THERE = 2**28  # bytes, for which the machine is not asked
_BYTES_PER_ENTRY = 200  # of A, b and c, in all that is worked out from one structure
Facts = TypeVar("Facts")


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
    def key(self) -> bytes:
        return np.concatenate([self.kinds, self.orders, self.starts]).tobytes()

    @cached_property
    def has_matrices(self) -> bool:
        """Whether any cone is a second-order one, or a block of an order over 1."""
        return bool(((self.kinds != EXPONENTIAL) & (self.orders > 1)).any())

    @cached_property
    def u_rows(self) -> Array:
        """The first row of each exponential cone."""
        return self.starts[:-1][self.kinds == EXPONENTIAL]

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
        """Add this many cones of one sort, and return their rows (count, size).

        For a second-order cone, give its number of rows as the `order`.
        """
        where = places(kind, order, is_complex)
        size = where.shape[1]
        start = self.rows
        self.rows += count * size
        self._runs.append((kind, 2 if kind == SECOND_ORDER else order, count, where))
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
    if kind == SECOND_ORDER:
        return np.array([np.arange(order) > 0, np.arange(order) == order - 1], int)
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
    groups: Array | None = None  # by unknown, counting from 0. Those of a group share a unit.

    @cached_property
    def structure(self) -> "Structure":
        """What this program shares with all that have its cones, its groups and its zeros."""
        has_offset = self.offset != 0
        has_cost = self.cost != 0
        arrays = self.rows, self.columns, has_offset, has_cost
        key = self.cones.key, self.groups is not None and self.groups.tobytes(), *[each.tobytes() for each in arrays]

        def new() -> tuple[Structure, int]:
            ones = replace(self, values=np.ones(len(self.rows)), offset=1.0 * has_offset, cost=1.0 * has_cost)
            structure = ones.__dict__["structure"] = Structure(ones, {})
            return structure, _BYTES_PER_ENTRY * (len(self.rows) + len(self.offset) + len(self.cost))

        return STRUCTURES.get(key, new)

    def with_numbers(self, values: Array, offset: Array, cost: Array) -> "Program":
        return Program(self.rows, self.columns, values, offset, cost, self.cones, self.groups)

    def without_cones(self, unwanted: Array) -> "Program":
        is_kept = ~unwanted[self.cones.cone]
        entries = is_kept[self.rows]
        rows = (np.cumsum(is_kept) - 1)[self.rows[entries]]
        cones = self.cones.only(~unwanted)
        return Program(
            rows, self.columns[entries], self.values[entries], self.offset[is_kept], self.cost, cones, self.groups
        )

    def without_zeros(self) -> "Program":
        kept = self.values != 0
        return replace(self, rows=self.rows[kept], columns=self.columns[kept], values=self.values[kept])

    def times(self, x: Array) -> Array:
        """Return A x."""
        return sum_by_index(self.rows, self.values * x[self.columns], len(self.offset))

    def transposed_times(self, y: Array) -> Array:
        """Return Aᵀy."""
        return sum_by_index(self.columns, self.values * y[self.rows], len(self.cost))


class Structure(NamedTuple):
    ones: Program  # with 1 for every number that is not 0
    facts: dict[Hashable, Any]


def per_structure(analyse: Callable[[Program], Facts]) -> Callable[[Program], Facts]:
    """Run an analysis once for each structure. It sees only which numbers are 0, and its result must not be changed."""

    @wraps(analyse, updated=())
    def remembered(program: Program) -> Facts:
        ones, facts = program.structure
        if analyse not in facts:
            facts[analyse] = analyse(ones)
        return facts[analyse]

    return remembered


class Answer(NamedTuple):
    """What a solver claims, before any check. Where it is INFEASIBLE the ray is y, and where UNBOUNDED it is x."""

    status: str
    x: Array
    y: Array
    iterations: int


Postsolve = Callable[[Answer], Answer]  # it maps an answer to a restated program back to the given one


class RowMap:
    """A fixed sparse matrix M, ready to multiply the A and b of one structure. M A has its entries by columns."""

    def __init__(self, matrix: Any, program: Program) -> None:
        matrix = sparse.csc_array(matrix)
        self._height, self._width = matrix.shape
        own = matrix.tocoo()
        self._own = own.row.astype(int), own.col.astype(int), own.data
        met = matrix[:, program.rows].tocoo()
        cells, self._sums = np.unique(program.columns[met.col] * self._height + met.row, return_inverse=True)
        self._sources = met.col.astype(int)
        self._factors = met.data
        self.columns, self.rows = np.divmod(cells, max(self._height, 1))

    def of_entries(self, values: Array) -> Array:
        return sum_by_index(self._sums, self._factors * values[self._sources], len(self.rows))

    def of_rows(self, vector: Array) -> Array:
        rows, columns, factors = self._own
        return sum_by_index(rows, factors * vector[columns], self._height)

    def transposed(self, vector: Array) -> Array:
        rows, columns, factors = self._own
        return sum_by_index(columns, factors * vector[rows], self._width)


def sum_by_index(index: Array, values: Array, length: int) -> Array:
    """Sum the values that have each index."""
    return np.bincount(index, values, length).astype(float, copy=False)


def matrices_of(values: Array, order: int, where: Array) -> Array:
    """Unpack rows into Hermitian blocks (count, n, n), from their flat places in such an array."""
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


def not_finite() -> HjdistError:
    return HjdistError(
        "this problem's data hold NaN or an infinity, or divide by 0. "
        "Check the constants and parameters that it is built from, for example with np.isfinite."
    )
