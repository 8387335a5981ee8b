"""Presolve: restate a program for the built-in solver, with only blocks and as few unknowns as it can have.

The Schur complement has the order of the unknowns. A program with matrix variables has far fewer of them as its dual,
whose unknowns are the multipliers of its constraints. Each restatement comes with its postsolve, which maps an answer
back.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from hjdist._sdp.linalg import axpy, fastmath_kernel
from hjdist._sdp.lmi import ROOT_TWO, offsets
from hjdist._sdp.program import (
    BLOCK,
    EXPONENTIAL,
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    ZERO,
    Answer,
    ConeList,
    Cones,
    Program,
    sum_by_index,
)
from hjdist._util.arrays import Array

Postsolve = Callable[[Answer], Answer]
_OTHER_SIDE = {OPTIMAL: OPTIMAL, INFEASIBLE: UNBOUNDED, UNBOUNDED: INFEASIBLE}
_DEPENDENT = 1e-11  # what is left of an equality that follows from the others, as a share of its terms
_CANCELLED = 1e-14  # a sum under this share of its terms is 0
_ROOTS = 4  # square roots, and nodes of the quadrature, in the approximation of a logarithm
_NODES = 6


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


def count_unknowns(program: Program, is_own: Array) -> tuple[int, int]:
    """Estimate how many unknowns the program and its dual have left, once their equalities are eliminated."""
    is_used = np.bincount(program.rows, minlength=len(program.offset)) > 0
    equalities = np.count_nonzero(is_used & (program.cones.row_kinds == ZERO))
    columns = np.count_nonzero(np.bincount(program.columns))
    multipliers = np.count_nonzero(is_used | (program.cones.row_kinds != ZERO))
    return int(columns - equalities), int(multipliers - columns)


def dualize(program: Program, is_own: Array) -> tuple[Program, Postsolve]:
    """Return the dual program, in the multipliers of the rows outside the variable cones.

    The multipliers of the variable cones follow from Aᵀy = c. The dual has the program's blocks, and then an equality
    for each unknown that no cone owns.
    """
    cones = program.cones
    is_own_row = is_own[cones.cone]
    is_own_entry = is_own_row[program.rows]
    others = np.flatnonzero(~is_own_row)
    unknown_of = np.cumsum(~is_own_row) - 1
    is_block_row = cones.row_kinds == BLOCK
    row_of = np.cumsum(is_block_row) - 1
    blocks = cones.only(cones.kinds == BLOCK)

    # The unknown x_j is (s − shift_j)·inverse_j, where s is the multiplier of the dual's row target_j.
    owned = program.columns[is_own_entry]
    owning = program.rows[is_own_entry]
    target = np.full(len(program.cost), -1)
    target[owned] = row_of[owning]
    free = np.flatnonzero(target < 0)
    target[free] = len(blocks.cone) + np.arange(len(free))
    inverse = np.ones(len(program.cost))
    inverse[owned] = 1 / program.values[is_own_entry]
    shift = np.zeros(len(program.cost))
    shift[owned] = program.offset[owning]

    columns = program.columns[~is_own_entry]
    plain = others[is_block_row[others]]
    offset = np.zeros(len(blocks.cone) + len(free))
    offset[target] = program.cost * inverse
    nothing = np.zeros(len(free), int)
    dual = Program(
        rows=np.concatenate([target[columns], row_of[plain]]),
        columns=unknown_of[np.concatenate([program.rows[~is_own_entry], plain])],
        values=np.concatenate([-program.values[~is_own_entry] * inverse[columns], np.ones(len(plain))]),
        offset=offset,
        cost=(program.offset - program.times(shift * inverse))[others],
        cones=blocks.followed_by(Cones(nothing + ZERO, nothing + 1, np.arange(len(free)), nothing, nothing)),
    )

    def postsolve(answer: Answer) -> Answer:
        constants = float(answer.status == OPTIMAL)
        y = np.zeros(len(program.offset))
        y[others] = answer.x
        y[owning] = (dual.times(answer.x) + constants * offset)[target[owned]]
        x = (answer.y[target] - constants * shift) * inverse
        return Answer(_OTHER_SIDE[answer.status], x, y, answer.iterations)

    return dual, postsolve


def remove_zero_variables(program: Program, is_own: Array) -> tuple[Program, Postsolve]:
    """Empty the columns of free unknowns that an equality sets to 0, as `X == X.H` does to half of a matrix."""
    row_is_single = np.bincount(program.rows, minlength=len(program.offset)) == 1
    says_zero = (row_is_single & (program.cones.row_kinds == ZERO) & (program.offset == 0))[program.rows]
    if not says_zero.any():
        return program, lambda answer: answer
    by_entry = np.full(len(program.cost), -1)
    by_entry[program.columns[says_zero]] = np.flatnonzero(says_zero)
    by_entry[program.columns[is_own[program.cones.cone[program.rows]]]] = -1
    is_zero = by_entry >= 0
    entries = by_entry[is_zero]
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


def eliminate_equalities(program: Program) -> tuple[Program, Postsolve]:
    """Solve each equality for one unknown, and drop the unknowns that are then in no block.

    An equality that contradicts the others is left out, so the answer to such a program fails its check.
    """
    cones = program.cones
    count = len(program.cost)
    is_equality = cones.row_kinds == ZERO
    in_equality = is_equality[program.rows]
    rows = (np.cumsum(~is_equality) - 1)[program.rows[~in_equality]]
    blocks = Program(
        rows,
        program.columns[~in_equality],
        program.values[~in_equality],
        program.offset[~is_equality],
        program.cost,
        cones.only(cones.kinds != ZERO) if is_equality.any() else cones,
    )
    solved = _Elimination(program, in_equality, blocks) if in_equality.any() else None
    reduced = solved.reduced if solved else blocks
    is_used = np.bincount(reduced.columns, minlength=count) > 0
    columns = (np.cumsum(is_used) - 1)[reduced.columns]

    def postsolve(answer: Answer) -> Answer:
        constants = float(answer.status == OPTIMAL)
        x = np.zeros(count)
        x[is_used] = answer.x
        y = np.zeros(len(program.offset))
        y[~is_equality] = answer.y
        if solved:
            solved.restore(x, y, constants * program.cost - blocks.transposed_times(answer.y), constants)
        return Answer(answer.status, x, y, answer.iterations)

    return Program(
        reduced.rows, columns, reduced.values, reduced.offset, reduced.cost[is_used], reduced.cones
    ), postsolve


class _Elimination:
    """The Gauss-Jordan elimination of the equalities E x + f = 0, and the blocks in the unknowns that stay free."""

    def __init__(self, program: Program, in_equality: Array, blocks: Program) -> None:
        self._equalities, rows = np.unique(program.rows[in_equality], return_inverse=True)
        involved, columns = np.unique(program.columns[in_equality], return_inverse=True)
        table = np.zeros((len(self._equalities), len(involved) + 1))
        table[rows, columns] = program.values[in_equality]
        table[:, -1] = program.offset[self._equalities]
        column_counts = np.bincount(program.columns, minlength=len(program.cost))[involved]
        self._pivots = np.full(len(table), -1)
        self._factors = np.zeros((len(table), len(table)))
        _eliminate(table, column_counts, self._pivots, self._factors)
        is_independent = self._pivots >= 0
        self._basic = involved[self._pivots[is_independent]]
        table = -table[is_independent]
        table[:, self._pivots[is_independent]] = 0
        self._fixed = np.zeros(len(program.cost))
        self._fixed[self._basic] = table[:, -1]
        # x = T x + fixed, where T has a row for each basic unknown, and leaves the others as they are.
        sources, targets = np.nonzero(table[:, :-1])
        self._terms = self._basic[sources], involved[targets], table[sources, targets]
        self.reduced = self._substituted(blocks)

    def _substituted(self, blocks: Program) -> Program:
        count = len(blocks.cost)
        free = np.setdiff1d(np.arange(count), self._basic, assume_unique=True)
        sources = np.append(self._terms[0], free)
        by_source = np.argsort(sources, kind="stable")
        targets = np.append(self._terms[1], free)[by_source]
        factors = np.append(self._terms[2], np.ones(len(free)))[by_source]
        starts = offsets(np.bincount(sources, minlength=count))
        repeats = np.diff(starts)[blocks.columns]
        terms = np.arange(repeats.sum()) + (starts[blocks.columns] - offsets(repeats)[:-1]).repeat(repeats)
        keys, index = np.unique(blocks.rows.repeat(repeats) * count + targets[terms], return_inverse=True)
        products = blocks.values.repeat(repeats) * factors[terms]
        values = sum_by_index(index, products, len(keys))
        kept = abs(values) > _CANCELLED * sum_by_index(index, abs(products), len(keys))
        cost = sum_by_index(targets, factors * blocks.cost[sources[by_source]], count)
        rows, columns = np.divmod(keys[kept], count)
        return Program(rows, columns, values[kept], blocks.offset + blocks.times(self._fixed), cost, blocks.cones)

    def restore(self, x: Array, y: Array, left: Array, constants: float) -> None:
        """Fill in the basic unknowns, and the multipliers that meet what is `left` of Aᵀy = c on them."""
        sources, targets, factors = self._terms
        x += sum_by_index(sources, factors * x[targets], len(x)) + constants * self._fixed
        multipliers = np.zeros(len(self._pivots))
        multipliers[self._pivots >= 0] = left[self._basic]
        _restore_multipliers(self._factors, multipliers)
        y[self._equalities] = multipliers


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


def approximate_exponential_cones(program: Program) -> tuple[Program, Postsolve]:
    """Replace each exponential cone by blocks of order 2, after Fawzi, Saunderson and Parrilo.

    The cone says u ≤ v ln(w/v). Take k square roots of w/v, which leaves a number z/v near 1, and then Gauss'
    quadrature of ln(1 + d) = ∫ d/(1 + t d) dt over [0, 1]. Each root and each node t is one block. The error is under
    1e-9 while w/v lies between 1e-4 and 1e4, and the answer is checked against the true cone like any other.
    """
    cones = program.cones
    is_kept = cones.row_kinds != EXPONENTIAL
    count = np.count_nonzero(~is_kept) // 3
    if not count:
        return program, lambda answer: answer
    added = ConeList()
    for _ in range(count):
        added.add(BLOCK, _ROOTS + _NODES, 2)
        added.add(BLOCK, 1)
    rows = sparse.eye_array(len(is_kept), format="csr")
    each = sparse.eye_array(count)
    mapping = sparse.vstack(
        [rows[is_kept], sparse.kron(each, _exponential_blocks()[:, :3]) @ rows[~is_kept]], format="csr"
    )
    given = sparse.csr_array((program.values, (program.rows, program.columns)), (len(is_kept), len(program.cost)))
    new = sparse.kron(each, _exponential_blocks()[:, 3:])
    matrix = sparse.hstack(
        [mapping @ given, sparse.vstack([sparse.coo_array((is_kept.sum(), new.shape[1])), new])], format="coo"
    )
    matrix.eliminate_zeros()
    blocks = Program(
        matrix.row.astype(int),
        matrix.col.astype(int),
        matrix.data,
        mapping @ program.offset,
        np.append(program.cost, np.zeros(new.shape[1])),
        cones.only(cones.kinds != EXPONENTIAL).followed_by(added.cones()),
    )

    def postsolve(answer: Answer) -> Answer:
        return answer._replace(x=answer.x[: len(program.cost)], y=mapping.T @ answer.y)

    return blocks, postsolve


@cache
def _exponential_blocks() -> Array:
    """Return one exponential cone's blocks, as rows in (u, v, w), its roots, and the integrand at each node."""
    u, v, root, *new = np.eye(3 + _ROOTS + _NODES)
    rows = []
    for next_root in new[:_ROOTS]:
        rows += [root, ROOT_TWO * next_root, v]
        root = next_root
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    for t, integrand in zip((nodes + 1) / 2, new[_ROOTS:], strict=True):
        rows += [root - v - integrand, np.sqrt(2 * t) * integrand, v - t * integrand]
    return np.array([*rows, 2**_ROOTS * (weights / 2) @ new[_ROOTS:] - u])
