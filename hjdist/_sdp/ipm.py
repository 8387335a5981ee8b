"""The steps of a primal-dual interior-point method with Nesterov-Todd scaling, for the LMIs of lmi.py.

Each block has a slack S, a dual Z and a Nesterov-Todd scaling W, with W S Wᴴ = Λ and Z = Wᴴ Λ W for a diagonal Λ.
Only W and Λ are kept, and all else is in that scale. With J the derivative of W X(z) Wᴴ, r = W X(z) Wᴴ − Λ, a gradient
g and a curvature B, a step solves

    (JᵀJ + B) dz = g + Jᵀ(q − r),        dS = J dz + r,        dZ = q − Λ − dS,

where q centres it and corrects it to second order. The caller owns the objective, and the loop.

J is written out for a block with few rows or few columns. For any other, it is applied through the scaled frame F, and
JᵀJ comes from the products of F's vectors. A diagonal or rank-one column then costs a few multiplications an entry.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hjdist._sdp.linalg import (
    ADJOINT,
    AS_IS,
    BLAS_ORDER,
    TRANSPOSED,
    add_hermitian_part,
    add_products,
    axpy,
    cholesky,
    dot,
    eigen_work,
    fastmath_inline,
    fastmath_kernel,
    gemm,
    heevd,
    max_step_length,
    orthogonalise,
    product,
    syrk,
    unpack,
    update_panel,
)
from hjdist._sdp.lmi import ROOT_TWO, Pattern
from hjdist._util.arrays import Array

HELD = 1e200
_FEWEST_STACKED = 16  # columns
_FEW_ENTRIES = 2  # of a column, up to which loops are quicker than BLAS at any order
_LOST_PIVOT = 1e-15  # of its diagonal entry
_PANEL = 16  # rows of the Schur complement that are factorised together


class Iterate(NamedTuple):
    """One program's iterate and workspace. Flat arrays follow the pattern's offsets."""

    z: Array  # and last the constant's factor, which is 1 unless the caller moves it
    scaling: Array  # W
    diagonal: Array  # Λ
    jacobian: Array  # for each block, a row for each packed entry and a column for each unknown
    residual: Array  # r
    dual_adjoint: Array  # JᵀΛ, which is −g at an optimum
    schur: Array  # JᵀJ + B, flat; the upper triangle, and then its factor with the diagonal inverted
    step: Array
    slack_step: Array
    dual_step: Array
    centring: Array  # q
    frames: Array  # F, a row for each vector
    local: Array  # the rest is scratch
    squares: Array
    wide: Array
    products: Array
    stack: Array
    work: Array


def new_iterate(pattern: Pattern) -> Iterate:
    count = len(pattern.envelope)
    packed = pattern.square_at[-1]
    order = pattern.orders.max()
    span = pattern.spans.max()
    is_multiplied = (pattern.spans == 0) & (pattern.orders > 3)
    is_stacked = _is_stacked.py_func(pattern.orders, np.diff(pattern.column_at), count)  # type: ignore[attr-defined]
    return Iterate(
        z=np.ones(count + 1),
        scaling=np.zeros(packed, complex),
        diagonal=np.zeros(pattern.diagonal_at[-1]),
        jacobian=np.zeros(pattern.jacobian_at[-1]),
        residual=np.zeros(packed),
        dual_adjoint=np.zeros(count + 1),
        schur=np.zeros(count**2),
        step=np.zeros(count + 1),
        slack_step=np.zeros(packed),
        dual_step=np.zeros(packed),
        centring=np.zeros(packed),
        frames=np.zeros(pattern.frame_at[-1], complex),
        local=np.zeros(count + 1),
        squares=np.zeros((4, order**2), complex),
        wide=np.zeros(span * max(span, order), complex),
        products=np.zeros((np.diff(pattern.column_at) * is_multiplied).max() ** 2),
        stack=np.zeros(count * (pattern.orders[is_stacked] ** 2).sum()),
        work=eigen_work(order),
    )


@fastmath_inline
def _gather(pattern: Pattern, at: Iterate, block: int, vector: Array) -> None:
    """Copy the entries of a block's unknowns into `at.local`."""
    unknowns = pattern.unknowns[pattern.column_at[block] : pattern.column_at[block + 1]]
    for column in range(len(unknowns)):
        at.local[column] = vector[unknowns[column]]


@fastmath_inline
def _scatter(pattern: Pattern, at: Iterate, block: int, vector: Array) -> None:
    """Add `at.local` to the entries of a block's unknowns."""
    unknowns = pattern.unknowns[pattern.column_at[block] : pattern.column_at[block + 1]]
    for column in range(len(unknowns)):
        vector[unknowns[column]] += at.local[column]


@fastmath_kernel
def initialise(pattern: Pattern, frames: Array, at: Iterate, centre: float) -> bool:
    """Start at `at.z` with S = X(z) and Z = centre · S⁻¹, if that S is definite."""
    at.scaling[:] = 0
    at.diagonal[:] = 0
    lower = at.squares[0]
    for block in range(len(pattern.orders)):
        order = pattern.orders[block]
        square = pattern.square_at[block]
        for i in range(order):
            at.scaling[square + i * order + i] = 1
    linearise(pattern, frames, at)
    for block in range(len(pattern.orders)):
        order = pattern.orders[block]
        scaling = at.scaling[pattern.square_at[block] :]
        diagonal = at.diagonal[pattern.diagonal_at[block] : pattern.diagonal_at[block + 1]]
        if not cholesky(diagonal, 1 / math.sqrt(centre), at.residual[pattern.square_at[block] :], lower):
            return False
        diagonal[:] = math.sqrt(centre)
        for row in range(order):  # W = L⁻¹
            for column in range(row + 1):
                value = scaling[row * order + column]
                for k in range(column, row):
                    value -= lower[row * order + k] * scaling[k * order + column]
                scaling[row * order + column] = value * (1 / lower[row * order + row].real)
    return True


@fastmath_kernel
def linearise(pattern: Pattern, frames: Array, at: Iterate) -> float:
    """Compute J, r and JᵀΛ at this iterate. The result is Σ |tr(Λ r)|, what the infeasibility is worth."""
    infeasibility = 0.0
    at.dual_adjoint[:] = 0
    for block in range(len(pattern.orders)):
        order = pattern.orders[block]
        diagonal = at.diagonal[pattern.diagonal_at[block] : pattern.diagonal_at[block + 1]]
        residual = at.residual[pattern.square_at[block] : pattern.square_at[block + 1]]
        _gather(pattern, at, block, at.z)
        frame = frames[pattern.frame_at[block] : pattern.frame_at[block + 1]]
        _scale_frame(frame, at.scaling[pattern.square_at[block] :], order, at.frames[pattern.frame_at[block] :])
        if pattern.spans[block]:
            _jacobian_by_frame(pattern, at, block, residual)
            _dual_adjoint_by_frame(pattern, at, block)
        else:
            _write_jacobian(pattern, at, block, residual)
            local = at.local[: pattern.column_at[block + 1] - pattern.column_at[block]]
            local[:] = 0
            for i in range(order):
                axpy(local, diagonal[i], at.jacobian[pattern.jacobian_at[block] + i * (order + 1) * len(local) :])
        _scatter(pattern, at, block, at.dual_adjoint)
        off = 0.0
        for i in range(order):
            residual[i * order + i] -= diagonal[i]
            off += diagonal[i] * residual[i * order + i]
        infeasibility += abs(off)
    return infeasibility


@fastmath_kernel
def _scale_frame(frame: Array, scaling: Array, order: int, scaled: Array) -> None:
    if order >= BLAS_ORDER:
        gemm(scaled, frame, scaling, (len(frame) // order, order, order), (AS_IS, TRANSPOSED))
        return
    for vector in range(0, len(frame), order):
        for row in range(order):
            total = 0j
            for k in range(order):
                total += scaling[row * order + k] * frame[vector + k]
            scaled[vector + row] = total


@fastmath_kernel
def _write_jacobian(pattern: Pattern, at: Iterate, block: int, value: Array) -> None:
    """Compute a block's J, and its `value` W X(z) Wᴴ, where `at.local` has its own part of z."""
    count = len(pattern.envelope)
    order = pattern.orders[block]
    start = pattern.column_at[block]
    columns = pattern.column_at[block + 1] - start
    jacobian = at.jacobian[pattern.jacobian_at[block] : pattern.jacobian_at[block + 1]]
    frame = at.frames[pattern.frame_at[block] :]
    local = at.local[:columns]
    first_power = pattern.powers[block, 0]
    second_power = pattern.powers[block, 1]
    has_levels = first_power != 0 or second_power != 0
    growth = math.exp(first_power * at.z[count - 2] + second_power * at.z[count - 1]) if has_levels else 1.0
    jacobian[:] = 0
    # With a constant for the order, the compiler unrolls the loops.
    if order == 1:
        _add_columns(pattern, block, jacobian, frame, growth, 1)
    elif order == 2:
        _add_columns(pattern, block, jacobian, frame, growth, 2)
    elif order == 3:
        _add_columns(pattern, block, jacobian, frame, growth, 3)
    elif order == 4:
        _add_columns(pattern, block, jacobian, frame, growth, 4)
    else:
        _add_columns(pattern, block, jacobian, frame, growth, order)
    if order >= BLAS_ORDER:
        for column in range(columns):
            low = pattern.entry_at[start + column]
            high = pattern.entry_at[start + column + 1]
            for chunk in range(low, high if high - low > _FEW_ENTRIES else low, order):
                factor = growth if pattern.grows[start + column] else 1.0
                _sum_entries(pattern, at, block, chunk, min(chunk + order, high), factor)
                add_hermitian_part(jacobian[column:], columns, at.squares[2], order)
    for row in range(order * order):
        values = jacobian[row * columns : (row + 1) * columns]
        value[row] = dot(values, local)
        if has_levels:
            grown = 0.0
            for column in range(columns):
                grown += values[column] * local[column] if pattern.grows[start + column] else 0.0
            values[columns - 3] = first_power * grown
            values[columns - 2] = second_power * grown


@fastmath_kernel
def _sum_entries(pattern: Pattern, at: Iterate, block: int, low: int, high: int, factor: float) -> None:
    """Write the transpose of factor · Σ w f_a f_bᴴ over these entries, into the third square."""
    order = pattern.orders[block]
    frame = at.frames[pattern.frame_at[block] :]
    for each in range(low, high):
        first = frame[order * pattern.first[each] :]
        second = frame[order * pattern.second[each] :]
        left = at.squares[0, (each - low) * order :]
        right = at.squares[1, (each - low) * order :]
        for k in range(order):
            left[k] = second[k]
            right[k] = factor * pattern.weights[each] * first[k]
    gemm(at.squares[2], at.squares[0], at.squares[1], (order, high - low, order), (ADJOINT, AS_IS))


@fastmath_inline
def _add_columns(pattern: Pattern, block: int, jacobian: Array, frame: Array, growth: float, order: int) -> None:
    """Add a block's entries to its J, but for the columns that BLAS takes. Unsigned indices save a test of each."""
    start = pattern.column_at[block]
    columns = pattern.column_at[block + 1] - start
    for column in range(columns):
        low = pattern.entry_at[np.uint64(start + column)]
        high = pattern.entry_at[np.uint64(start + column + 1)]
        if order >= BLAS_ORDER and high - low > _FEW_ENTRIES:
            continue
        factor = growth if pattern.grows[np.uint64(start + column)] else 1.0
        for each in range(np.uint64(low), np.uint64(high)):
            first = order * pattern.first[each]
            second = order * pattern.second[each]
            weight = complex(factor * pattern.weights[each].real, factor * pattern.weights[each].imag)
            for i in range(order):
                left = weight * frame[np.uint64(first + i)]
                right = frame[np.uint64(second + i)]
                jacobian[np.uint64((i * order + i) * columns + column)] += 2 * (left * right.conjugate()).real
                right *= weight.conjugate()
                for j in range(i):
                    value = left * frame[np.uint64(second + j)].conjugate()
                    value += right * frame[np.uint64(first + j)].conjugate()
                    jacobian[np.uint64((i * order + j) * columns + column)] += ROOT_TWO * value.real
                    jacobian[np.uint64((j * order + i) * columns + column)] += ROOT_TWO * value.imag


@fastmath_kernel
def apply_jacobian(pattern: Pattern, at: Iterate, vector: Array, packed: Array) -> None:
    """Set packed = J · vector."""
    for block in range(len(pattern.orders)):
        _gather(pattern, at, block, vector)
        result = packed[pattern.square_at[block] : pattern.square_at[block + 1]]
        if pattern.spans[block]:
            _jacobian_by_frame(pattern, at, block, result)
            continue
        local = at.local[: pattern.column_at[block + 1] - pattern.column_at[block]]
        jacobian = at.jacobian[pattern.jacobian_at[block] :]
        for row in range(len(result)):
            result[row] = dot(local, jacobian[row * len(local) :])


@fastmath_kernel
def apply_adjoint(pattern: Pattern, at: Iterate, packed: Array, vector: Array) -> None:
    """Add Jᵀ · packed to the vector. Its last number, the constant's, becomes 0."""
    for block in range(len(pattern.orders)):
        values = packed[pattern.square_at[block] : pattern.square_at[block + 1]]
        if pattern.spans[block]:
            order = pattern.orders[block]
            frame = at.frames[pattern.frame_at[block] :]
            unpack(values, order, at.squares[0])
            gemm(at.wide, frame, at.squares[0], (pattern.spans[block], order, order), (AS_IS, TRANSPOSED))
            _adjoint_by_frame(pattern, at, block)
        else:
            jacobian = at.jacobian[pattern.jacobian_at[block] :]
            local = at.local[: pattern.column_at[block + 1] - pattern.column_at[block]]
            local[:] = 0
            for row in range(len(values)):
                axpy(local, values[row], jacobian[row * len(local) :])
        _scatter(pattern, at, block, vector)
    vector[len(vector) - 1] = 0


@fastmath_kernel
def _jacobian_by_frame(pattern: Pattern, at: Iterate, block: int, packed: Array) -> None:
    """Set packed = J · `at.local` for one block, through its frame."""
    order = pattern.orders[block]
    start = pattern.column_at[block]
    frame = at.frames[pattern.frame_at[block] :]
    at.wide[: pattern.spans[block] * order] = 0
    for column in range(start, pattern.column_at[block + 1]):
        for each in range(pattern.entry_at[column], pattern.entry_at[column + 1]):
            weight = pattern.weights[each] * at.local[column - start]
            total = at.wide[order * pattern.second[each] :]
            first = frame[order * pattern.first[each] :]
            for k in range(order):
                total[k] += weight * first[k]
    gemm(at.squares[0], frame, at.wide, (order, pattern.spans[block], order), (ADJOINT, AS_IS))
    packed[:] = 0
    add_hermitian_part(packed, np.int64(1), at.squares[0], order)


@fastmath_kernel
def _dual_adjoint_by_frame(pattern: Pattern, at: Iterate, block: int) -> None:
    """Set `at.local` = JᵀΛ, for one block."""
    diagonal = at.diagonal[pattern.diagonal_at[block] : pattern.diagonal_at[block + 1]]
    for start in range(0, pattern.spans[block] * len(diagonal), len(diagonal)):
        scaled = at.wide[start:]
        vector = at.frames[pattern.frame_at[block] + start :]
        for k in range(len(diagonal)):
            scaled[k] = diagonal[k] * vector[k]
    _adjoint_by_frame(pattern, at, block)


@fastmath_kernel
def _adjoint_by_frame(pattern: Pattern, at: Iterate, block: int) -> None:
    """Set `at.local` = JᵀQ for one block, where `at.wide` has Q f for the vectors f of its span."""
    order = pattern.orders[block]
    start = pattern.column_at[block]
    frame = at.frames[pattern.frame_at[block] :]
    for column in range(start, pattern.column_at[block + 1]):
        total = 0.0
        for each in range(pattern.entry_at[column], pattern.entry_at[column + 1]):
            second = at.wide[order * pattern.second[each] :]
            first = frame[order * pattern.first[each] :]
            overlap = 0j
            for k in range(order):
                overlap += second[k].conjugate() * first[k]
            total += (pattern.weights[each] * overlap).real
        at.local[column - start] = 2 * total


@fastmath_inline
def _assemble_by_frame(pattern: Pattern, at: Iterate, block: int) -> None:
    span = pattern.spans[block]
    frame = at.frames[pattern.frame_at[block] :]
    gemm(at.wide, frame, frame, (span, pattern.orders[block], span), (AS_IS, ADJOINT))
    end = pattern.column_at[block + 1] - 1
    for column in range(pattern.column_at[block], end):
        row = at.schur[pattern.unknowns[column] * len(pattern.envelope) :]
        for each in range(pattern.entry_at[column], pattern.entry_at[column + 1]):
            of_first = at.wide[span * pattern.first[each] :]
            of_second = at.wide[span * pattern.second[each] :]
            for other in range(column, end):
                total = 0j
                for partner in range(pattern.entry_at[other], pattern.entry_at[other + 1]):
                    a = np.uint64(pattern.first[partner])
                    b = np.uint64(pattern.second[partner])
                    total += pattern.weights[partner] * of_second[a].conjugate() * of_first[b]
                    total += (pattern.weights[partner] * of_second[b]).conjugate() * of_first[a]
                row[pattern.unknowns[other]] += 2 * (pattern.weights[each] * total).real


@fastmath_inline
def _assemble_by_loops(schur: Array, count: int, jacobian: Array, unknowns: Array, rows: int) -> None:
    columns = len(unknowns) + 1
    for column in range(len(unknowns)):
        for other in range(column, len(unknowns)):
            total = 0.0
            for row in range(rows):
                total += jacobian[np.uint64(row * columns + column)] * jacobian[np.uint64(row * columns + other)]
            schur[np.uint64(unknowns[column] * count + unknowns[np.uint64(other)])] += total


@fastmath_inline
def _is_stacked(order: Any, columns: Any, count: int) -> Any:
    """Say whether a block is small and holds many unknowns. The rows of all such blocks are multiplied at once."""
    return (order < BLAS_ORDER) & (columns > _FEWEST_STACKED) & (3 * columns > count)


@fastmath_inline
def _assemble_stacked(pattern: Pattern, at: Iterate) -> None:
    count = len(pattern.envelope)
    rows = 0
    for block in range(len(pattern.orders)):
        start = pattern.column_at[block]
        columns = pattern.column_at[block + 1] - start
        if not _is_stacked(pattern.orders[block], columns, count):
            continue
        unknowns = pattern.unknowns[start:]
        for row in range(pattern.orders[block] ** 2):
            source = at.jacobian[pattern.jacobian_at[block] + row * columns :]
            target = at.stack[rows * count :]
            for column in range(columns - 1):
                target[unknowns[column]] = source[column]
            rows += 1
    syrk(at.schur, at.stack, rows, count)


@fastmath_inline
def assemble_schur(pattern: Pattern, at: Iterate, hessian_weight: float) -> None:
    """Form the Schur complement JᵀJ, plus `hessian_weight` times the Lagrangian's Hessian in the levels."""
    count = len(pattern.envelope)
    if len(at.stack):
        _assemble_stacked(pattern, at)
    else:
        at.schur[:] = 0
    for block in range(len(pattern.orders)):
        order = pattern.orders[block]
        start = pattern.column_at[block]
        columns = pattern.column_at[block + 1] - start
        jacobian = at.jacobian[pattern.jacobian_at[block] :]
        unknowns = pattern.unknowns[start : start + columns - 1]
        if pattern.spans[block]:
            _assemble_by_frame(pattern, at, block)
        elif _is_stacked(order, columns, count):
            pass
        elif order == 1:
            _assemble_by_loops(at.schur, count, jacobian, unknowns, 1)
        elif order == 2:
            _assemble_by_loops(at.schur, count, jacobian, unknowns, 4)
        elif order == 3:
            _assemble_by_loops(at.schur, count, jacobian, unknowns, 9)
        else:
            syrk(at.products, jacobian, order * order, columns)
            for column in range(len(unknowns)):
                for other in range(column, len(unknowns)):
                    at.schur[unknowns[column] * count + unknowns[other]] += at.products[column * columns + other]
        if hessian_weight == 0 or (pattern.powers[block, 0] == 0 and pattern.powers[block, 1] == 0):
            continue
        for column in range(columns - 1):
            if pattern.grows[start + column] or column >= columns - 3:
                slope = 0.0
                for i in range(order):
                    slope += at.diagonal[pattern.diagonal_at[block] + i] * jacobian[(i * order + i) * columns + column]
                for level in range(max(unknowns[column], count - 2), count):
                    power = pattern.powers[block, level - count + 2]
                    at.schur[unknowns[column] * count + level] -= hessian_weight * power * slope


@fastmath_inline
def regularise(pattern: Pattern, at: Iterate, unknown: int, curvature: float) -> None:
    """Add curvature to the Schur complement's diagonal. HELD keeps the unknown where it is."""
    at.schur[unknown * len(pattern.envelope) + unknown] += curvature


@fastmath_inline
def factorise_schur(pattern: Pattern, at: Iterate, floors: tuple[float, float]) -> None:
    """Compute the Schur complement's Cholesky factor. A level's pivot counts as its size, or as its floor.

    An unknown whose pivot is lost to rounding depends on the earlier ones, and is held.
    """
    count = len(pattern.envelope)
    for row in range(count):
        at.local[row] = _LOST_PIVOT * abs(at.schur[row * count + row])
    for start in range(0, count, _PANEL):
        end = min(start + _PANEL, count)
        first = start
        for row in range(start, end):
            first = min(first, pattern.envelope[row])
        if first < start:
            update_panel(at.schur, count, first, start, end - start)
        for row in range(start, end):
            values = at.schur[row * count + row : (row + 1) * count]
            first = max(pattern.envelope[row], start)
            add_products(values, -1.0, at.schur, first * count + row, first * count + row, count, row - first)
            pivot = values[0] if row < count - 2 else max(abs(values[0]), floors[row - count + 2])
            inverse = 1 / math.sqrt(pivot) if pivot > at.local[row] else 0.0
            for i in range(len(values)):
                values[i] *= inverse
            values[0] = inverse


@fastmath_kernel
def solve_schur(at: Iterate, step: Array, moves: tuple[float, float, float, float]) -> None:
    """Solve the Newton system in place. `moves` are the least and the greatest step of each level."""
    count = len(step) - 1
    for start in range(0, count, 4):  # four rows at a time, which spares most of the short loops
        end = min(start + 4, count)
        for row in range(start, end):
            step[row] *= at.schur[row * count + row]
            for later in range(row + 1, end):
                step[later] -= step[row] * at.schur[row * count + later]
        if end < count:
            _take_out(step[end:count], step[start:], at.schur[start * count + end :], count)
    for row in range(count - 1, -1, -1):
        step[row] -= dot(step[row + 1 : count], at.schur[row * count + row + 1 :])
        step[row] *= at.schur[row * count + row]
        if row >= count - 2:
            step[row] = min(max(step[row], moves[2 * (row - count + 2)]), moves[2 * (row - count + 2) + 1])


@fastmath_inline
def _take_out(rest: Array, factors: Array, rows: Array, stride: int) -> None:
    """Subtract the first four rows from `rest`, each times its factor."""
    a = factors[0]
    b = factors[1]
    c = factors[2]
    d = factors[3]
    second = rows[stride:]
    third = rows[2 * stride :]
    fourth = rows[3 * stride :]
    for i in range(len(rest)):
        rest[i] -= a * rows[i] + b * second[i] + c * third[i] + d * fourth[i]


@fastmath_kernel
def direction(
    pattern: Pattern,
    at: Iterate,
    gradient: tuple[float, float, float],
    centre: float,
    correction: float,
    moves: tuple[float, float, float, float],
) -> tuple[float, float]:
    """Find the step towards S Z = centre · I, and the longest lengths for S and Z, up to a little over 1.

    `correction` weighs the second-order term of the last direction. The objective has this `gradient` in the last
    three unknowns. `moves` are the least and the greatest step of each level, and the others follow suit.
    """
    count = len(pattern.envelope)
    step = at.step
    step[:] = 0
    step[count - 3], step[count - 2], step[count - 1] = gradient
    set_centring_target(pattern, at, centre, correction)
    for i in range(len(at.residual)):
        at.dual_step[i] = at.centring[i] - at.residual[i]
    apply_adjoint(pattern, at, at.dual_step, step)
    solve_schur(at, step, moves)
    apply_jacobian(pattern, at, step, at.slack_step)
    axpy(at.slack_step, 1.0, at.residual)
    recover_dual_step(pattern, at)
    return max_step(pattern, at, at.slack_step, 1.05), max_step(pattern, at, at.dual_step, 1.05)


@fastmath_kernel
def set_centring_target(pattern: Pattern, at: Iterate, centre: float, correction: float) -> None:
    """Compute the q with Λ q + q Λ = 2 · centre · I − correction · (dS dZ + dZ dS), for the last dS and dZ."""
    at.centring[:] = 0
    for block in range(len(pattern.orders)):
        order = pattern.orders[block]
        square = pattern.square_at[block]
        diagonal = at.diagonal[pattern.diagonal_at[block] : pattern.diagonal_at[block + 1]]
        result = at.centring[square:]
        if correction != 0:
            unpack(at.slack_step[square:], order, at.squares[0])
            unpack(at.dual_step[square:], order, at.squares[1])
            product(at.squares[2], at.squares[1], at.squares[0], order)
            for i in range(order):
                for j in range(order):
                    at.squares[2, i * order + j] = at.squares[2, i * order + j].conjugate() * (
                        -correction / (diagonal[i] + diagonal[j])
                    )
            add_hermitian_part(result, np.int64(1), at.squares[2], order)
        for i in range(order):
            result[i * order + i] += centre / diagonal[i]


@fastmath_kernel
def recover_dual_step(pattern: Pattern, at: Iterate) -> None:
    """Compute dZ from q and dS."""
    for i in range(len(at.centring)):
        at.dual_step[i] = at.centring[i] - at.slack_step[i]
    add_diagonal(pattern, at, -1.0, at.dual_step)


@fastmath_kernel
def add_diagonal(pattern: Pattern, at: Iterate, factor: float, packed: Array) -> None:
    """Add factor · Λ to `packed`."""
    for block in range(len(pattern.orders)):
        order = pattern.orders[block]
        for i in range(order):
            packed[pattern.square_at[block] + i * order + i] += factor * at.diagonal[pattern.diagonal_at[block] + i]


@fastmath_kernel
def max_step(pattern: Pattern, at: Iterate, packed: Array, length: float) -> float:
    """Return how far Λ can move along `packed`, up to `length`."""
    for block in range(len(pattern.orders)):
        diagonal = at.diagonal[pattern.diagonal_at[block] : pattern.diagonal_at[block + 1]]
        length = max_step_length(diagonal, packed[pattern.square_at[block] :], length, at.squares[0])
    return length


@fastmath_kernel
def gap_after(pattern: Pattern, at: Iterate, primal: float, dual: float) -> float:
    """Return Σ tr(S Z) after steps of these lengths."""
    gap = dot(at.diagonal, at.diagonal) + primal * dual * dot(at.slack_step, at.dual_step)
    for block in range(len(pattern.orders)):
        for i in range(pattern.orders[block]):
            row = pattern.square_at[block] + i * pattern.orders[block] + i
            gap += at.diagonal[pattern.diagonal_at[block] + i] * (
                primal * at.slack_step[row] + dual * at.dual_step[row]
            )
    return gap


@fastmath_inline
def take_step(pattern: Pattern, at: Iterate, primal: float, dual: float) -> bool:
    """Take the step, and update the Nesterov-Todd scaling. Return False if a block is no longer definite.

    With S = L1 L1ᴴ, Z = L2 L2ᴴ and L2ᴴL1 = U Λ Vᴴ, W becomes Λ^−½ UᴴL2ᴴ W.
    """
    axpy(at.z, primal, at.step)
    for block in range(len(pattern.orders)):
        order = pattern.orders[block]
        square = pattern.square_at[block]
        diagonal = at.diagonal[pattern.diagonal_at[block] : pattern.diagonal_at[block + 1]]
        scaling = at.scaling[square:]
        if not cholesky(diagonal, primal, at.slack_step[square:], at.squares[0]):
            return False
        if not cholesky(diagonal, dual, at.dual_step[square:], at.squares[1]):
            return False
        if order < BLAS_ORDER:
            _nt_scaling_by_loops(at, diagonal, scaling)
        elif not _nt_scaling_by_lapack(at, diagonal, scaling):
            return False
        for row in range(order):
            diagonal[row] = math.sqrt(diagonal[row])
            factor = 1 / math.sqrt(diagonal[row])
            for k in range(row * order, (row + 1) * order):
                scaling[k] = complex(factor * scaling[k].real, factor * scaling[k].imag)
    return True


@fastmath_inline
def _nt_scaling_by_loops(at: Iterate, squares: Array, scaling: Array) -> None:
    """Write Λ² into `squares`, and UᴴL2ᴴ W in place of W. The first two of `at.squares` hold L1 and L2."""
    order = len(squares)
    first = at.squares[0]
    second = at.squares[1]
    both = at.squares[2]
    for row in range(order):
        for column in range(order):
            mixed = 0j
            scaled = 0j
            for k in range(row, order):
                factor = second[k * order + row].conjugate()
                scaled += factor * scaling[k * order + column]
                if k >= column:
                    mixed += factor * first[k * order + column]
            both[row * order + column] = mixed
            scaling[row * order + column] = scaled
    orthogonalise(both, order, scaling)
    for row in range(order):
        squares[row] = 0.0
        for k in range(row * order, (row + 1) * order):
            squares[row] += both[k].real ** 2 + both[k].imag ** 2


@fastmath_inline
def _nt_scaling_by_lapack(at: Iterate, squares: Array, scaling: Array) -> bool:
    """Write Λ² into `squares`, and UᴴL2ᴴ W in place of W, by an eigendecomposition of Λ².

    Near the central path Λ is well conditioned, so the eigenvalues of its square are accurate.
    """
    order = len(squares)
    shape = order, order, order
    first = at.squares[0]
    second = at.squares[1]
    both = at.squares[2]
    scaled = at.squares[3]
    for row in range(order):
        first[row * order + row + 1 : (row + 1) * order] = 0
        second[row * order + row + 1 : (row + 1) * order] = 0
    gemm(both, second, first, shape, (ADJOINT, AS_IS))
    gemm(scaled, second, scaling, shape, (ADJOINT, AS_IS))
    gemm(first, both, both, shape, (AS_IS, ADJOINT))
    if not (heevd(first, squares, at.work) and squares[0] > 0):
        return False
    gemm(scaling, first, scaled, shape, (AS_IS, AS_IS))
    return True


@fastmath_kernel
def save_iterate(pattern: Pattern, at: Iterate, z: Array, duals: Array) -> None:
    """Copy out z, and for each block the rows F = Λ^½ W, with Z = FᴴF."""
    for i in range(len(z)):
        z[i] = at.z[i]
    for block in range(len(pattern.orders)):
        order = pattern.orders[block]
        for row in range(order):
            root = math.sqrt(at.diagonal[pattern.diagonal_at[block] + row])
            start = pattern.square_at[block] + row * order
            for k in range(start, start + order):
                duals[k] = root * at.scaling[k]
