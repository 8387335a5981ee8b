"""Build the template of a conic program from its unknowns, its cones and the terms of its rows, and fill it in."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from hjdist._sdp.affine_atoms import AFFINE_RULES, Terms, Unsupported, flat_indices, require_terms
from hjdist._sdp.compiling import compiled
from hjdist._sdp.epigraph_values import Definitions
from hjdist._sdp.lmi import ROOT_TWO, offsets
from hjdist._sdp.program import BLOCK, ROUNDING, ConeList, Cones, Program, not_finite, places, sum_by_index
from hjdist._sdp.tape import FIRST_CONSTANT, NOTHING, Tape, times
from hjdist._util.arrays import Array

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
    elif form == "diagonal":
        return VariableLayout(np.array([i, i]), np.array([(i == j) + 0j, 0 * share]), np.arange(size))
    elif form == "symmetric":
        columns = [high * (high + 1) // 2 + low] * 2
        factors = [share, 0 * share]
    else:  # antisymmetric
        columns = [(high * (high - 1) // 2 + low) * (i != j)] * 2
        factors = [np.sign(i - j) * share, 0 * share]
    return VariableLayout(np.array(columns), np.array(factors), np.zeros(np.max(columns) + 1, int))


class _Sums(NamedTuple):
    """The coefficients of [c; A, b], by row and then by column. Each is Σ Re(weight · the number in a slot)."""

    rows: Array  # by coefficient
    columns: Array
    starts: Array  # of each one's terms
    runs: Array  # where each run of coefficients starts that share a row and a group
    weights: Array  # by term
    slots: Array


class Template(NamedTuple):
    """A program without its numbers."""

    tape: Tape
    sums: _Sums
    cones: Cones
    definitions: Definitions
    layout: VariableLayout  # of all the unknown arrays, whose entry 0 is the constant 1, in the column after the last

    @property
    def bytes(self) -> int:
        return self.tape.bytes + sum(each.nbytes for each in (*self.sums, *self.layout)) + 50 * len(self.cones.cone)

    def term_sizes(self, constants: Array) -> Array:
        """Return the sum of the moduli of each row's terms, with the objective's first."""
        sums = self.sums
        sizes = np.nan_to_num(abs(sums.weights * self.tape.replay(abs(constants))[sums.slots]))
        return sum_by_index(sums.rows.repeat(np.diff(sums.starts)) + 1, sizes, len(self.cones.cone) + 1)

    def filled(self, constants: Array) -> tuple[Program, float]:
        """Return the program for these entries of the constants, and its objective's constant."""
        offset = np.zeros(len(self.cones.cone))
        cost = np.zeros(len(self.layout.groups) + 1)
        rows, columns = np.empty((2, len(self.sums.rows)), int)
        values = np.empty(len(rows))
        numbers = self.tape.replay(constants)
        count = _fill(*self.sums, numbers, self.cones.is_inequality, rows, columns, values, offset, cost)
        if count < 0:
            raise not_finite()
        entries = rows[:count], columns[:count], values[:count]
        return Program(*entries, offset, cost[:-1], self.cones, self.layout.groups), cost[-1]


@compiled
def _fill(
    all_rows: Array,
    all_columns: Array,
    starts: Array,
    runs: Array,
    weights: Array,
    slots: Array,
    numbers: Array,
    is_inequality: Array,
    rows: Array,
    columns: Array,
    values: Array,
    offset: Array,
    cost: Array,
) -> int:
    """Write out the coefficients that are more than rounding. Return how many A has, or -1 if one is not finite.

    The imaginary part of tr(H X) is rounding, which scaling would turn into a constraint. H is Hermitian only to the
    rounding of its largest entries, so the coefficients of a run are also judged together.
    """
    count = 0
    for run in range(len(runs) - 1):
        left = run_size = 0.0
        for each in range(runs[run], runs[run + 1]):
            value = size = 0.0
            for term in range(starts[each], starts[each + 1]):
                product = times(weights[term], numbers[slots[term]])
                value += product.real
                size += abs(product.real) + abs(product.imag)
            left += abs(value)
            run_size += size
            values[each] = 0.0 if abs(value) < 1e-2 * ROUNDING * size else value
        row = all_rows[runs[run]]
        is_constant = all_columns[runs[run]] == len(cost) - 1
        if not left < np.inf:
            if not (is_constant and row != OBJECTIVE and is_inequality[row] and values[runs[run]] == np.inf):
                return -1
            while count and rows[count - 1] == row:  # x ≤ ∞ says nothing
                count -= 1
        elif left > ROUNDING * run_size:
            for each in range(runs[run], runs[run + 1]):
                if row == OBJECTIVE:
                    cost[all_columns[each]] = values[each]
                elif is_constant:
                    offset[row] = values[each]
                elif values[each] != 0:
                    rows[count] = row
                    columns[count] = all_columns[each]
                    values[count] = values[each]
                    count += 1
    return count


class ProgramBuilder:
    """A conic program under construction.

    `expand` gives the unknown arrays whose sum stands for a variable, or for an atom that is not affine. Of the
    constants' `values` it reads only the types, and where the zeros are. `forms` is that of an ExpressionTree.
    """

    def __init__(
        self,
        expand: Callable[[Any], list[Unknown]],
        constants: list[Any],
        values: list[Any],
        forms: dict[int, tuple[int, Any]],
    ) -> None:
        self.cones = ConeList()
        self.forms = forms
        self.semidefinite: set[int] = set()  # the ids of Hermitian variables that are constrained to be
        self._expand = expand
        self.constant_starts = offsets([each.size for each in values])  # a sparse matrix's size is what it stores
        starts = (FIRST_CONSTANT + self.constant_starts).tolist()
        self._constants = {id(each): pair for each, *pair in zip(constants, values, starts, strict=False)}
        self.tape = Tape(self.constant_starts[-1])
        # These two hold on to each expression, or another could get its id.
        self._expanded: dict[int, tuple[Any, list[Unknown]]] = {}
        self._is_complex: dict[int, tuple[Any, bool]] = {}
        self._layouts: list[VariableLayout] = []
        self._entries = 1
        self._definitions = [np.zeros((4, 0), int)]
        self._defined: set[Unknown] = set()
        self._terms = [Terms.fixed(*np.zeros((3, 0), int))]

    def is_constant(self, expression: Any) -> bool:
        return id(expression) in self._constants

    def slots(self, constant: Any) -> Array:
        value, start = self._constants[id(constant)]
        if type(value) is not np.ndarray:
            require_terms(constant.size // 10)
            return self.sparse_slots(constant).toarray()
        return np.where(value != 0, start + flat_indices(value.shape), NOTHING)

    def sparse_slots(self, constant: Any) -> Any:
        value, start = self._constants[id(constant)]
        if type(value) is np.ndarray:
            return sparse.csr_array(np.atleast_2d(self.slots(constant)))
        slots = np.where(value.data != 0, start + np.arange(value.size), NOTHING)
        return sparse.csr_array((slots, value.indices, value.indptr), value.shape)

    def unknown(self, shape: tuple[int, ...], form: str = "real") -> Unknown:
        size = int(np.prod(shape))
        require_terms(4 * size)
        if form in ("real", "imaginary", "complex"):
            self._layouts.append(layout_of(form, size))
        else:  # it may be a stack of matrices
            self._layouts += [layout_of(form, shape[-1])] * (size // shape[-1] ** 2)
        self._entries += size
        return Unknown(self._entries - size, shape)

    def unknowns_of(self, expression: Any) -> list[Unknown]:
        if id(expression) not in self._expanded:
            self._expanded[id(expression)] = expression, self._expand(expression)
        return self._expanded[id(expression)][1]

    def define(self, formula: int, t: Part, rows: Array) -> None:
        """Note that each entry of an atom's bound t follows by this formula from one cone's rows (cones, size)."""
        self._definitions.append(
            np.stack([np.full(len(rows), formula), t.source.start + t.entries, rows[:, 0], rows[:, -1] + 1])
        )
        self._defined.add(t.source)

    def is_defined(self, atom: Any) -> bool:
        """Say whether an atom has a formula, or needs none because it has no bound of its own."""
        return id(atom) not in self._expanded or self._expanded[id(atom)][1][0] in self._defined

    def is_complex(self, expression: Any) -> bool:
        """Say whether an expression is complex. CVXPY takes any constant with tiny real parts for imaginary."""
        if type(expression) is Unknown:
            return False
        if self.is_constant(expression):
            return self._constants[id(expression)][0].dtype.kind == "c"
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
            self.add_terms(part.source, Terms.fixed(*(array.ravel() for array in arrays)))

    def add_terms(self, source: Any, terms: Terms) -> None:
        waiting = [(source, terms)]
        while waiting:
            source, terms = waiting.pop()
            kind = type(source)
            if kind is Unknown:
                self._terms.append(terms.at(terms.entries + source.start))
            elif self.is_constant(source):
                terms = terms.times_slots(self.tape, self.slots(source).ravel()[terms.entries])
                self._terms.append(terms.at(np.zeros(len(terms.rows), int)))
            elif kind in AFFINE_RULES:
                waiting += AFFINE_RULES[kind](self, source, terms)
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
        terms = Terms.fixed(*(array.ravel() for array in arrays))
        if blocks[0, 0, -1] >= 0 and (i != j).any():
            mirrored = np.broadcast_to(blocks[:, j, i], arrays[0].shape).ravel()
            imaginary = Terms.fixed(mirrored, terms.entries, -1j * terms.weights).only(mirrored != terms.rows)
            terms = Terms(*map(np.append, terms, imaginary))
        self.add_terms(part.source, terms)

    def finish(self) -> Template:
        self.tape.finish()
        layout = self._joined_layout()
        count = len(layout.groups)
        rows, entries, weights, slots = (np.concatenate(arrays) for arrays in zip(*self._terms, strict=True))
        require_terms(2 * len(rows))
        half, term = np.nonzero(layout.factors[:, entries])
        keys = (rows[term] + 1) * (count + 1) + layout.columns[half, entries[term]]
        by_key = np.argsort(keys, kind="stable")
        half = half[by_key]
        term = term[by_key]
        starts = _run_starts(keys[by_key])
        rows, columns = np.divmod(keys[by_key[starts[:-1]]], count + 1)
        runs = _run_starts(rows * (count + 1) + np.append(layout.groups, count)[columns])
        weights = np.where(np.isinf(weights[term]), weights[term], weights[term] * layout.factors[half, entries[term]])
        sums = _Sums(rows - 1, columns, starts, runs, weights, slots[term])
        formulas, bounds, *ends = np.concatenate(self._definitions, axis=1)
        return Template(
            self.tape, sums, self.cones.cones(), Definitions(formulas, layout.columns[0, bounds], *ends), layout
        )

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


def _run_starts(keys: Array) -> Array:
    """Return where each run of equal keys starts, and then their number. No key is negative."""
    return np.flatnonzero(np.append(keys, -1) != np.append(-2, keys))
