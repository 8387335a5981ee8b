"""Presolve: restate a program for the built-in solver, with only blocks and as few unknowns as it can have.

The Schur complement has the order of the unknowns. A program with matrix variables has far fewer of them as its dual,
whose unknowns are the multipliers of its constraints. Each restatement comes with its postsolve, which maps an answer
back.
"""

from typing import NamedTuple

import numpy as np

from hjdist._sdp.compiling import compiled
from hjdist._sdp.linalg import axpy, fastmath_kernel
from hjdist._sdp.program import (
    BLOCK,
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    ZERO,
    Answer,
    Cones,
    Postsolve,
    Program,
    per_structure,
    sum_by_index,
)
from hjdist._util.arrays import Array

_OTHER_SIDE = {OPTIMAL: OPTIMAL, INFEASIBLE: UNBOUNDED, UNBOUNDED: INFEASIBLE}
_DEPENDENT = 1e-11  # what is left of an equality that follows from the others, as a share of its terms
_CANCELLED = 1e-14  # a sum under this share of its terms is 0


@per_structure
def variable_cones(program: Program) -> Array:
    """Say for each cone whether it is a block in which each row is one unknown that no other such block has.

    `X >> 0` and `x >= 1` are of this sort.
    """
    cones = program.cones
    is_own = cones.kinds == BLOCK
    is_own[cones.cone[np.bincount(program.rows, minlength=len(program.offset)) != 1]] = False
    entries = np.flatnonzero(is_own[cones.cone[program.rows]])
    owners = cones.cone[program.rows[entries]]
    # An unknown goes to its largest block, and then to one without a constant, which is most likely to bind.
    has_constant = sum_by_index(cones.cone, abs(program.offset), len(is_own)) > 0
    claims = (2 * cones.orders[owners] - has_constant[owners]) * len(program.values) - entries
    best = np.zeros(len(program.cost), int)
    np.maximum.at(best, program.columns[entries], claims)
    is_own[owners[claims < best[program.columns[entries]]]] = False
    return is_own


@per_structure
def count_unknowns(program: Program) -> tuple[tuple[int, int], tuple[int, int]]:
    """Estimate how many unknowns the program and its dual have left, and how many equalities each loses on the way."""
    is_used = np.bincount(program.rows, minlength=len(program.offset)) > 0
    equalities = np.count_nonzero(is_used & (program.cones.row_kinds == ZERO))
    columns = np.count_nonzero(np.bincount(program.columns))
    multipliers = np.count_nonzero(is_used | (program.cones.row_kinds != ZERO))
    owned = np.count_nonzero(variable_cones(program)[program.cones.cone])
    return (int(columns - equalities), int(multipliers - columns)), (int(equalities), int(columns - owned))


class _Duality(NamedTuple):
    """How the dual follows from a program of one structure."""

    dual: Program  # its own structure
    own_entries: Array  # of A, in the variable cones
    owned: Array  # their columns
    owning: Array  # and their rows
    other_entries: Array
    other_columns: Array
    other_rows: Array  # the rows outside the variable cones, which are the dual's unknowns
    target: Array  # by unknown, its row in the dual


@per_structure
def _duality(program: Program) -> _Duality:
    cones = program.cones
    is_own_row = variable_cones(program)[cones.cone]
    is_own_entry = is_own_row[program.rows]
    others = np.flatnonzero(~is_own_row)
    unknown_of = np.cumsum(~is_own_row) - 1
    is_block_row = cones.row_kinds == BLOCK
    row_of = np.cumsum(is_block_row) - 1
    blocks = cones.only(cones.kinds == BLOCK)
    owned = program.columns[is_own_entry]
    owning = program.rows[is_own_entry]
    target = np.full(len(program.cost), -1)
    target[owned] = row_of[owning]
    free = np.flatnonzero(target < 0)
    target[free] = len(blocks.cone) + np.arange(len(free))
    columns = program.columns[~is_own_entry]
    plain = others[is_block_row[others]]
    nothing = np.zeros(len(free), int)
    dual = Program(
        rows=np.concatenate([target[columns], row_of[plain]]),
        columns=unknown_of[np.concatenate([program.rows[~is_own_entry], plain])],
        values=np.ones(len(columns) + len(plain)),
        offset=np.zeros(len(blocks.cone) + len(free)),
        cost=np.zeros(len(others)),
        cones=blocks.followed_by(Cones(nothing + ZERO, nothing + 1, np.arange(len(free)), nothing, nothing)),
    )
    entries = np.flatnonzero(is_own_entry), owned, owning, np.flatnonzero(~is_own_entry), columns
    return _Duality(dual, *entries, others, target)


def dualize(program: Program) -> tuple[Program, Postsolve]:
    """Return the dual program, in the multipliers of the rows outside the variable cones.

    The multipliers of the variable cones follow from Aᵀy = c. The dual has the program's blocks, and then an equality
    for each unknown that no cone owns.
    """
    plan = _duality(program)
    # The unknown x_j is (s − shift_j)·inverse_j, where s is the multiplier of the dual's row target_j.
    inverse = np.ones(len(program.cost))
    inverse[plan.owned] = 1 / program.values[plan.own_entries]
    shift = np.zeros(len(program.cost))
    shift[plan.owned] = program.offset[plan.owning]
    values = plan.dual.values.copy()
    values[: len(plan.other_entries)] = -program.values[plan.other_entries] * inverse[plan.other_columns]
    offset = plan.dual.offset.copy()
    offset[plan.target] = program.cost * inverse
    dual = plan.dual.with_numbers(values, offset, (program.offset - program.times(shift * inverse))[plan.other_rows])

    def postsolve(answer: Answer) -> Answer:
        constants = float(answer.status == OPTIMAL)
        y = np.zeros(len(program.offset))
        y[plan.other_rows] = answer.x
        y[plan.owning] = (dual.times(answer.x) + constants * offset)[plan.target[plan.owned]]
        x = (answer.y[plan.target] - constants * shift) * inverse
        return Answer(_OTHER_SIDE[answer.status], x, y, answer.iterations)

    return dual, postsolve


@per_structure
def _zero_variables(program: Program) -> tuple[Array, Array]:
    """Return whether each unknown is free and set to 0 by an equality, and the entries of A that say so."""
    row_is_single = np.bincount(program.rows, minlength=len(program.offset)) == 1
    says_zero = (row_is_single & (program.cones.row_kinds == ZERO) & (program.offset == 0))[program.rows]
    by_entry = np.full(len(program.cost), -1)
    by_entry[program.columns[says_zero]] = np.flatnonzero(says_zero)
    by_entry[program.columns[variable_cones(program)[program.cones.cone[program.rows]]]] = -1
    return by_entry >= 0, by_entry[by_entry >= 0]


def remove_zero_variables(program: Program) -> tuple[Program, Postsolve]:
    """Empty the columns of free unknowns that an equality sets to 0, as `X == X.H` does to half of a matrix."""
    is_zero, entries = _zero_variables(program)
    if not len(entries):
        return program, lambda answer: answer
    kept = ~is_zero[program.columns]
    cost = np.where(is_zero, 0.0, program.cost)
    smaller = Program(
        program.rows[kept], program.columns[kept], program.values[kept], program.offset, cost, program.cones
    )

    def postsolve(answer: Answer) -> Answer:
        left = (answer.status == OPTIMAL) * program.cost - program.transposed_times(answer.y)
        y = answer.y.copy()
        y[program.rows[entries]] += left[is_zero] / program.values[entries]
        return answer._replace(x=np.where(is_zero, 0.0, answer.x), y=y)

    return smaller, postsolve


class _Split(NamedTuple):
    """A structure parted into its blocks and its equalities."""

    blocks: Program  # with its entries sorted by row
    block_entries: Array  # of A
    block_rows: Array
    equality_entries: Array
    equalities: Array  # the rows that have entries
    involved: Array  # the unknowns in them
    places: tuple[Array, Array]  # of the entries, among those rows and unknowns
    column_counts: Array


@per_structure
def _split(program: Program) -> _Split:
    cones = program.cones
    is_block = cones.row_kinds != ZERO
    in_block = np.flatnonzero(is_block[program.rows])
    in_block = in_block[np.argsort(program.rows[in_block], kind="stable")]
    in_equality = np.flatnonzero(~is_block[program.rows])
    entries = (np.cumsum(is_block) - 1)[program.rows[in_block]], program.columns[in_block], program.values[in_block]
    blocks = Program(*entries, program.offset[is_block], program.cost, cones.only(cones.kinds != ZERO))
    equalities, rows = np.unique(program.rows[in_equality], return_inverse=True)
    involved, columns = np.unique(program.columns[in_equality], return_inverse=True)
    counts = np.bincount(program.columns, minlength=len(program.cost))[involved]
    return _Split(
        blocks, in_block, np.flatnonzero(is_block), in_equality, equalities, involved, (rows, columns), counts
    )


def eliminate_equalities(program: Program) -> tuple[Program, Postsolve]:
    """Solve each equality for one unknown, and drop the unknowns that are then in no block.

    An equality that contradicts the others is left out, so the answer to such a program fails its check.
    """
    split = _split(program)
    count = len(program.cost)
    blocks = split.blocks.with_numbers(
        program.values[split.block_entries], program.offset[split.block_rows], program.cost
    )
    solved = _Elimination(program, split, blocks) if len(split.equalities) else None
    reduced = solved.reduced if solved else blocks
    is_used = np.bincount(reduced.columns, minlength=count) > 0
    columns = (is_used.cumsum() - 1)[reduced.columns]

    def postsolve(answer: Answer) -> Answer:
        constants = float(answer.status == OPTIMAL)
        x = np.zeros(count)
        x[is_used] = answer.x
        y = np.zeros(len(program.offset))
        y[split.block_rows] = answer.y
        if solved:
            solved.restore(x, y, constants * program.cost - blocks.transposed_times(answer.y), constants)
        return Answer(answer.status, x, y, answer.iterations)

    return Program(
        reduced.rows, columns, reduced.values, reduced.offset, reduced.cost[is_used], reduced.cones
    ), postsolve


class _Elimination:
    """The Gauss-Jordan elimination of the equalities E x + f = 0, and the blocks in the unknowns that stay free."""

    def __init__(self, program: Program, split: _Split, blocks: Program) -> None:
        self._equalities = split.equalities
        involved = split.involved
        table = np.zeros((len(self._equalities), len(involved) + 1))
        table[split.places] = program.values[split.equality_entries]
        table[:, -1] = program.offset[self._equalities]
        self._pivots = np.full(len(table), -1)
        self._factors = np.zeros((len(table), len(table)))
        _eliminate(table, split.column_counts, self._pivots, self._factors)
        is_independent = self._pivots >= 0
        self._involved = involved
        self._basic = involved[self._pivots[is_independent]]
        # x = T x + fixed, where T has a row for each basic unknown, and leaves the others as they are.
        self._terms = -table[is_independent, :-1]
        self._terms[:, self._pivots[is_independent]] = 0
        self._fixed = -table[is_independent, -1]
        cost = blocks.cost.copy()
        cost[involved] += blocks.cost[self._basic] @ self._terms
        cost[self._basic] = 0
        offset = blocks.offset.copy()
        line_of = np.full(len(cost), -1)
        line_of[self._basic] = np.arange(len(self._basic))
        given = blocks.rows, blocks.columns, blocks.values
        self.reduced = Program(
            *_substitute(*given, offset, line_of, involved, self._terms, self._fixed), offset, cost, blocks.cones
        )

    def restore(self, x: Array, y: Array, left: Array, constants: float) -> None:
        """Fill in the basic unknowns, and the multipliers that meet what is `left` of Aᵀy = c on them."""
        x[self._basic] = self._terms @ x[self._involved] + constants * self._fixed
        multipliers = np.zeros(len(self._pivots))
        multipliers[self._pivots >= 0] = left[self._basic]
        _restore_multipliers(self._factors, multipliers)
        y[self._equalities] = multipliers


@compiled
def _substitute(
    rows: Array,
    columns: Array,
    values: Array,
    offset: Array,
    line_of: Array,
    involved: Array,
    terms: Array,
    fixed: Array,
) -> tuple[Array, Array, Array]:
    """Put its line of `terms` in each basic unknown's place. Return A's new entries, and add to `offset`."""
    most = len(rows)
    last_row = -1
    for entry in range(len(rows)):
        if line_of[columns[entry]] >= 0 and rows[entry] != last_row:
            last_row = rows[entry]
            most += len(involved)
    new_rows = np.empty(most, np.int64)
    new_columns = np.empty(most, np.int64)
    new_values = np.empty(most)
    sums = np.zeros(len(line_of))
    sizes = np.zeros(len(line_of))
    count = start = 0
    for entry in range(len(rows)):
        line = line_of[columns[entry]]
        if line >= 0:
            offset[rows[entry]] += values[entry] * fixed[line]
        for each in range(len(involved) if line >= 0 else 1):
            column = involved[each] if line >= 0 else columns[entry]
            value = values[entry] * terms[line, each] if line >= 0 else values[entry]
            if value != 0 and sizes[column] == 0:
                new_columns[count] = column
                count += 1
            sums[column] += value
            sizes[column] += abs(value)
        if entry + 1 < len(rows) and rows[entry + 1] == rows[entry]:
            continue
        for met in range(start, count):  # the row is whole
            column = new_columns[met]
            if abs(sums[column]) > _CANCELLED * sizes[column]:
                new_rows[start] = rows[entry]
                new_columns[start] = column
                new_values[start] = sums[column]
                start += 1
            sums[column] = sizes[column] = 0.0
        count = start
    return new_rows[:count], new_columns[:count], new_values[:count]


@fastmath_kernel
def _eliminate(table: Array, column_counts: Array, pivots: Array, factors: Array) -> None:
    """Bring [E, f] to its reduced form. A dependent row gets no pivot.

    Row i of `factors` records step i: the inverse of its pivot, and how much of its row each other row lost. Among
    pivots that are large enough, the one whose unknown has the fewest entries is taken.
    """
    width = table.shape[1] - 1
    for row in range(len(table)):
        values = table[row]
        largest = lost = 0.0
        for column in range(width):
            largest = max(largest, abs(values[column]))
        for earlier in range(row):
            lost = max(lost, abs(factors[earlier, row]))
        if largest <= _DEPENDENT * lost or largest == 0:
            continue
        pivot = -1
        for column in range(width):
            if abs(values[column]) <= _CANCELLED * lost:
                values[column] = 0
            elif abs(values[column]) >= 0.1 * largest and (pivot < 0 or column_counts[column] < column_counts[pivot]):
                pivot = column
        pivots[row] = pivot
        factors[row, row] = 1 / values[pivot]
        for column in range(width + 1):
            values[column] *= factors[row, row]
        for other in range(len(table)):
            if other != row and table[other, pivot] != 0:
                factors[row, other] = table[other, pivot]
                axpy(table[other], -factors[row, other], values)
                table[other, pivot] = 0


@fastmath_kernel
def _restore_multipliers(factors: Array, multipliers: Array) -> None:
    """Map the multipliers of the reduced equalities to those of the given ones, in place."""
    for row in range(len(factors) - 1, -1, -1):
        for other in range(len(factors)):
            if other != row:
                multipliers[row] -= factors[row, other] * multipliers[other]
        multipliers[row] *= factors[row, row]
