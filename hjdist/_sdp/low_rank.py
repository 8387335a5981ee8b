"""Factor the coefficient matrices of a program's blocks into the pattern and frames of lmi.py.

A block's frame starts with its unit vectors, which serve the sparse columns. A column of low rank adds its own factors,
and any other adds the columns of its matrix. The constant's vectors come last.
"""

from typing import NamedTuple

import numpy as np

from hjdist._sdp.linalg import BLAS_ORDER, fastmath_kernel, unpack
from hjdist._sdp.lmi import ROOT_TWO, Pattern, offsets
from hjdist._sdp.program import Program, per_structure
from hjdist._util.arrays import Array

_ROUNDING = 2e-15  # what may be left of a matrix of low rank, as a share of its largest entry


class _Columns(NamedTuple):
    """One structure's coefficients, sorted by block and then by unknown."""

    sources: Array  # each one's place in A and then b
    given: tuple[Array, Array, Array, Array, Array, Array]  # the first arguments of `_factorise`
    frame_size: int
    widths: Array  # by block, its number of columns
    pattern: Pattern  # but for what depends on the ranks


def factor_blocks(program: Program) -> tuple[Pattern, Array]:
    """Return the pattern and frames of X(x) = A x + b. All the cones must be blocks."""
    columns = _columns_of(program)
    pattern = columns.pattern
    orders = pattern.orders
    values = np.concatenate([program.values, program.offset])[columns.sources]
    frames = np.zeros(columns.frame_size, complex)
    frame_at, spans = np.zeros((2, len(orders) + 1), int)
    entry_at = np.zeros(len(pattern.unknowns) + 1, int)
    vectors = np.zeros((2, len(values)), int)
    weights = np.zeros(len(values), complex)
    size = orders.max() ** 2
    scratch = np.zeros(size), np.zeros(size, complex)
    _factorise(*columns.given, values, frames, frame_at, spans, entry_at, vectors, weights, *scratch)
    pattern = pattern._replace(
        frame_at=frame_at, entry_at=entry_at, first=vectors[0], second=vectors[1], weights=weights
    )
    if size < BLAS_ORDER**2:
        return pattern, frames
    entries = entry_at[pattern.column_at[1:]] - entry_at[pattern.column_at[:-1]]
    spans = spans[:-1] * _is_quicker_by_frame(orders, columns.widths, spans[:-1], entries)
    return pattern._replace(spans=spans, jacobian_at=offsets(orders**2 * columns.widths * (spans == 0))), frames


@per_structure
def _columns_of(program: Program) -> _Columns:
    cones = program.cones
    count = len(program.cost)
    orders = cones.orders
    # Every block gets a constant, even one of 0.
    constant_rows = np.flatnonzero((program.offset != 0) | ((cones.first == 0) & (cones.second == 0)))
    rows = np.concatenate([program.rows, constant_rows])
    keys = cones.cone[rows] * (count + 1) + np.concatenate([program.columns, np.full(len(constant_rows), count)])
    by_key = np.argsort(keys, kind="stable")
    sources = np.append(np.arange(len(program.rows)), len(program.rows) + constant_rows)[by_key]
    rows = rows[by_key]
    keys = keys[by_key]
    starts = np.flatnonzero(np.append(keys, -1) != np.append(-1, keys))
    blocks, unknowns = np.divmod(keys[starts[:-1]], count + 1)
    widths = np.bincount(blocks)
    column_at = offsets(widths)

    is_dense = (np.diff(starts) > 2 * orders[blocks]) & (orders[blocks] > 2)
    frame_size = int((orders**2).sum() + (orders[blocks[is_dense]] ** 2).sum())
    unset = np.zeros(0, int)
    envelope = np.arange(count + 1)
    np.minimum.at(envelope, unknowns, unknowns[column_at[blocks]])
    pattern = Pattern(
        orders=np.array(orders),
        powers=np.zeros((len(orders), 2)),
        spans=np.zeros(len(orders), int),
        frame_at=unset,
        square_at=offsets(orders**2),
        diagonal_at=offsets(orders),
        jacobian_at=offsets(orders**2 * widths),
        column_at=column_at,
        unknowns=unknowns,
        grows=np.zeros(len(unknowns), bool),
        entry_at=unset,
        first=unset,
        second=unset,
        weights=unset,
        envelope=envelope[:count],
    )
    given = pattern.orders, column_at, starts, is_dense, cones.first[rows], cones.second[rows]
    return _Columns(sources, given, frame_size, widths, pattern)


def _is_quicker_by_frame(orders: Array, widths: Array, spans: Array, entries: Array) -> Array:
    """Say for each block whether its Jacobian is quicker to apply by its frame, by estimates in nanoseconds."""
    squares = orders.astype(float) ** 2
    written = squares * (0.03 * widths**2 + 2.5 * widths + 0.3 * entries)
    by_frame = 1.5 * entries**2.0 + 0.2 * orders * spans * (spans + 8.0 * orders) + 6 * entries * orders + 8 * squares
    return (orders >= BLAS_ORDER) & (by_frame < written)


@fastmath_kernel
def _factorise(
    orders: Array,
    column_at: Array,
    starts: Array,
    is_dense: Array,
    firsts: Array,
    seconds: Array,
    values: Array,
    frames: Array,
    frame_at: Array,
    spans: Array,
    entry_at: Array,
    vectors: Array,
    weights: Array,
    packed: Array,
    matrix: Array,
) -> None:
    """Write the frames and the entries. A column's packed values, and their places, lie between its `starts`."""
    used = 0
    for block in range(len(orders)):
        order = orders[block]
        frame = frames[frame_at[block] :]
        for i in range(order):
            frame[i * order + i] = 1
        width = order
        for column in range(column_at[block], column_at[block + 1]):
            spans[block] = width
            if not is_dense[column]:
                for k in range(starts[column], starts[column + 1]):
                    vectors[0, used] = max(firsts[k], seconds[k])
                    vectors[1, used] = min(firsts[k], seconds[k])
                    part = 0.5 if firsts[k] == seconds[k] else 1 / ROOT_TWO
                    weights[used] = values[k] * part * (1j if firsts[k] < seconds[k] else 1 + 0j)
                    used += 1
                entry_at[column + 1] = used
                continue
            packed[: order * order] = 0
            for k in range(starts[column], starts[column + 1]):
                packed[firsts[k] * order + seconds[k]] = values[k]
            rank = added = 0
            if column < column_at[block + 1] - 1:
                unpack(packed, order, matrix)
                rank, added = _factor_low_rank(
                    matrix, order, frame, width, vectors[0, used:], vectors[1, used:], weights[used:]
                )
            if rank == 0:  # M = ½ Σ (m_k e_kᴴ + e_k m_kᴴ) over its columns m_k
                unpack(packed, order, matrix)
                rank = added = order
                for k in range(order):
                    for i in range(order):
                        frame[(width + k) * order + i] = matrix[i * order + k]
                    vectors[0, used + k] = width + k
                    vectors[1, used + k] = k
                    weights[used + k] = 0.5
            used += rank
            width += added
            entry_at[column + 1] = used
        frame_at[block + 1] = frame_at[block] + width * order


@fastmath_kernel
def _factor_low_rank(
    matrix: Array, order: int, frame: Array, width: int, first: Array, second: Array, weights: Array
) -> tuple[int, int]:
    """Take terms of rank one off M, by elimination with complete pivoting, until only rounding is left.

    The result is the number of terms and of new vectors in the frame, or (0, 0) where the rank is not low.
    """
    added = 0
    scale = 0.0
    is_hermitian = True  # then a diagonal pivot needs only one vector
    for rank in range(order // 2 + 1):
        largest = on_diagonal = 0.0
        row = column = corner = 0
        for i in range(order):
            for j in range(order):
                size = matrix[i * order + j].real ** 2 + matrix[i * order + j].imag ** 2
                if size > largest:
                    largest = size
                    row = i
                    column = j
            if matrix[i * order + i].real ** 2 > on_diagonal:
                on_diagonal = matrix[i * order + i].real ** 2
                corner = i
        scale = max(scale, largest)
        if largest <= _ROUNDING**2 * scale:
            return rank, added
        if rank == order // 2:
            break
        is_hermitian = is_hermitian and on_diagonal > 0.1 * largest
        if is_hermitian:
            row = column = corner
        first[rank] = width + added
        added += 1 if is_hermitian else 2
        second[rank] = width + added - 1
        left = frame[first[rank] * order :]
        right = frame[second[rank] * order :]
        for i in range(order):
            right[i] = matrix[row * order + i].conjugate()
            left[i] = matrix[i * order + column]
        pivot = matrix[row * order + column]
        inverse = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
        weights[rank] = 0.5 * inverse
        for i in range(order):
            factor = left[i] * inverse
            for j in range(order):
                matrix[i * order + j] -= factor * right[j].conjugate()
    return 0, 0
