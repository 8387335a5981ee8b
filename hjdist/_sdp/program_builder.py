"""Build a conic program from its unknowns, its cones and the terms of its rows."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from hjdist._sdp.affine_atoms import (
    AFFINE_RULES,
    Terms,
    Unsupported,
    dense_value,
    flat_indices,
    is_constant,
    require_terms,
)
from hjdist._sdp.check import ROUNDING
from hjdist._sdp.lmi import ROOT_TWO
from hjdist._sdp.program import BLOCK, ConeList, Program, places, sum_by_index
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

OBJECTIVE = -1  # its row


class VariableLayout(NamedTuple):
    """The map from real unknowns to an array's entries: each is Σ factors · x[columns], over two of them."""

    columns: Array  # (2, entries)
    factors: Array
    groups: Array  # by unknown. Those of a group share a unit.


class Unknown(NamedTuple):
    """An array of unknowns. `start` is its place among the entries of all such arrays."""

    start: int
    shape: tuple[int, ...]

    def all(self) -> "Part":
        return Part(self, flat_indices(self.shape).ravel())


class Part(NamedTuple):
    """Some entries of an expression or of an Unknown, times a weight."""

    source: Any
    entries: Array
    weight: Array | complex = 1.0

    def times(self, factor: Array | complex) -> "Part":
        return Part(self.source, self.entries, self.weight * factor)

    def pick(self, index: Any) -> "Part":
        return Part(self.source, self.entries[index], np.broadcast_to(self.weight, self.entries.shape)[index])


_CONSTANT = Unknown(0, ())
ONE = Part(_CONSTANT, np.zeros((), int))


@lru_cache(maxsize=128)
def layout_of(form: str, size: int) -> VariableLayout:
    """Return a variable's layout. `size` is a structured matrix's order, and otherwise the number of entries."""
    if form in ("real", "imaginary", "complex"):
        numbers = np.arange(size)
        if form == "complex":
            return VariableLayout(
                np.stack([2 * numbers, 2 * numbers + 1]), np.array([[1], [1j]]).repeat(size, 1), numbers.repeat(2)
            )
        return VariableLayout(
            np.stack([numbers, numbers]), np.array([[1 if form == "real" else 1j], [0j]]).repeat(size, 1), numbers
        )
    i, j = np.indices((size, size)).reshape(2, -1)
    high = np.maximum(i, j)
    low = np.minimum(i, j)
    share = np.where(i == j, 1, 1 / ROOT_TWO) + 0j
    if form in ("hermitian", "antihermitian"):
        share = share if form == "hermitian" else 1j * share
        columns = [high * size + low, low * size + high]
        factors = [share, 1j * np.sign(i - j) * share]
    elif form == "symmetric":
        columns = [high * (high + 1) // 2 + low] * 2
        factors = [share, 0 * share]
    else:  # antisymmetric
        columns = [(high * (high - 1) // 2 + low) * (i != j)] * 2
        factors = [np.sign(i - j) * share, 0 * share]
    return VariableLayout(np.array(columns), np.array(factors), np.zeros(np.max(columns) + 1, int))


class BuiltProgram(NamedTuple):
    program: Program
    groups: Array
    constant: float  # of the objective
    layout: VariableLayout  # of all the unknown arrays, whose entry 0 is the constant 1, in the column after the last
    cancelled: Terms  # the coefficients that came to 0, by row and column, with the size of their terms


class ProgramBuilder:
    """A conic program under construction.

    `expand` gives the unknown arrays whose sum stands for a variable, or for an atom that is not affine.
    """

    def __init__(self, expand: Callable[[Any], list[Unknown]]) -> None:
        self.cones = ConeList()
        self._expand = expand
        # These two hold on to each expression, or another could get its id.
        self._expanded: dict[int, tuple[Any, list[Unknown]]] = {}
        self._is_complex: dict[int, tuple[Any, bool]] = {}
        self._layouts: list[VariableLayout] = []
        self._entries = 1
        self._terms: list[Terms] = []

    def unknown(self, shape: tuple[int, ...], form: str = "real") -> Unknown:
        size = int(np.prod(shape))
        require_terms(4 * size)
        self._layouts.append(layout_of(form, size if form in ("real", "imaginary", "complex") else shape[0]))
        self._entries += size
        return Unknown(self._entries - size, shape)

    def unknowns_of(self, expression: Any) -> list[Unknown]:
        if id(expression) not in self._expanded:
            self._expanded[id(expression)] = expression, self._expand(expression)
        return self._expanded[id(expression)][1]

    def is_complex(self, expression: Any) -> bool:
        """Say whether an expression is complex. CVXPY takes any constant with tiny real parts for imaginary."""
        if not expression.args:
            return bool(expression.is_complex())
        if type(expression) not in AFFINE_RULES or isinstance(expression, cp.real | cp.imag):
            return False
        if id(expression) not in self._is_complex:
            self._is_complex[id(expression)] = expression, any(map(self.is_complex, expression.args))
        return self._is_complex[id(expression)][1]

    def add(self, rows: Array, *parts: Part) -> None:
        """Add the real part of each of these to the rows. All the arrays are broadcast together."""
        for part in parts:
            arrays = np.broadcast_arrays(rows, part.entries, part.weight)
            self.add_terms(part.source, Terms(*(array.ravel() for array in arrays)))

    def add_terms(self, source: Any, terms: Terms) -> None:
        waiting = [(source, terms)]
        while waiting:
            source, terms = waiting.pop()
            kind = type(source)
            if kind is Unknown:
                self._terms.append(terms.at(terms.entries + source.start))
            elif kind in AFFINE_RULES:
                waiting += AFFINE_RULES[kind](source, terms)
            elif is_constant(source):
                weights = terms.weights * dense_value(source).ravel()[terms.entries]
                self._terms.append(Terms(terms.rows, np.zeros(len(weights), int), weights))
            else:
                waiting += [(unknown, terms) for unknown in self.unknowns_of(source)]

    def at_least_zero(self, *parts: Part) -> Array:
        """Constrain each entry of the sum of the parts to be at least 0, and return the new rows."""
        shape = np.broadcast_shapes(*(part.entries.shape for part in parts))
        rows = self.cones.add(BLOCK, int(np.prod(shape))).reshape(shape)
        self.add(rows, *parts)
        return rows

    def blocks(self, count: int, order: int, is_complex: bool) -> Array:
        """Add PSD blocks, and return their packed rows (count, order, order), with -2 where a real one has none."""
        require_terms(4 * count * order**2)
        first, second = places(BLOCK, order, is_complex)
        rows = np.full((count, order, order), -2)
        rows[:, first, second] = self.cones.add(BLOCK, count, order, is_complex=is_complex)
        return rows

    def place(self, blocks: Array, i: Array | int, j: Array | int, part: Part) -> None:
        """Add to the entries (i, j) of the blocks, where i ≥ j. The part's first axis runs over the blocks."""
        i, j = np.broadcast_arrays(i, j)
        arrays = np.broadcast_arrays(blocks[:, i, j], part.entries, part.weight * np.where(i == j, 1, ROOT_TWO))
        terms = Terms(*(array.ravel() for array in arrays))
        if blocks[0, 0, -1] >= 0 and (i != j).any():
            mirrored = np.broadcast_to(blocks[:, j, i], arrays[0].shape).ravel()
            imaginary = Terms(mirrored, terms.entries, -1j * terms.weights).only(mirrored != terms.rows)
            terms = Terms(*map(np.append, terms, imaginary))
        self.add_terms(part.source, terms)

    def finish(self) -> BuiltProgram:
        layout = self._joined_layout()
        count = len(layout.groups)
        rows, entries, weights = (np.concatenate(arrays) for arrays in zip(*self._terms, strict=True))
        require_terms(2 * len(rows))
        is_limitless = self._require_finite(rows, entries, weights)
        factors = layout.factors[:, entries]
        is_there = (factors != 0) & ~is_limitless[rows]
        keys = ((rows + 1) * (count + 1) + layout.columns[:, entries])[is_there]
        by_key = np.argsort(keys, kind="stable")
        keys = keys[by_key]
        starts = np.flatnonzero(keys != np.append(-1, keys[:-1]))
        products = (factors * weights)[is_there][by_key]
        values = np.add.reduceat(products.real, starts)
        sizes = np.add.reduceat(abs(products), starts)
        rows, columns = np.divmod(keys[starts], count + 1)

        # The imaginary part of tr(H X) is rounding, which scaling would turn into a constraint. H is Hermitian only to
        # the rounding of its largest entries, so a row's coefficients in one group are also judged together.
        owners = rows * (count + 1) + np.append(layout.groups, count)[columns]
        runs = np.cumsum(owners != np.append(-1, owners[:-1])) - 1
        is_left = np.bincount(runs, abs(values)) > ROUNDING * np.bincount(runs, sizes)
        kept = is_left[runs] & (abs(values) > 1e-2 * ROUNDING * sizes)
        cancelled = Terms(rows - 1, columns, sizes).only(~kept)
        rows = rows[kept] - 1
        columns = columns[kept]
        values = values[kept]

        in_objective = rows == OBJECTIVE
        cost = sum_by_index(columns[in_objective], values[in_objective], count + 1)
        in_offset = (columns == count) & ~in_objective
        offset = sum_by_index(rows[in_offset], values[in_offset], self.cones.rows)
        rest = ~(in_objective | in_offset)
        program = Program(rows[rest], columns[rest], values[rest], offset, cost[:-1], self.cones.cones())
        return BuiltProgram(program, layout.groups, cost[-1], layout, cancelled)

    def _joined_layout(self) -> VariableLayout:
        if not self._layouts:
            raise Unsupported("a problem without variables")
        columns = []
        groups = []
        column = group = 0
        for layout in self._layouts:
            columns.append(layout.columns + column)
            groups.append(layout.groups + group)
            column += len(layout.groups)
            group += layout.groups[-1] + 1
        factors = np.concatenate([[[1], [0j]], *(layout.factors for layout in self._layouts)], axis=1)
        return VariableLayout(np.concatenate([[[column], [column]], *columns], axis=1), factors, np.concatenate(groups))

    def _require_finite(self, rows: Array, entries: Array, weights: Array) -> Array:
        """Refuse data that are not finite. Mark the rows like x ≤ ∞, which say nothing, with the objective last."""
        is_limitless = np.zeros(self.cones.rows + 1, bool)
        if len(odd := np.flatnonzero(~np.isfinite(weights))):
            is_inequality = np.append(self.cones.cones().is_inequality, False)
            if not (is_inequality[rows[odd]] & (entries[odd] == 0) & (weights[odd].real == np.inf)).all():
                raise not_finite()
            is_limitless[rows[odd]] = True
        return is_limitless


def not_finite() -> HjdistError:
    return HjdistError(
        "this problem's data hold NaN or an infinity, or divide by 0. "
        "Check the constants and parameters that it is built from, for example with np.isfinite."
    )
