"""The steps of a primal-dual interior-point method for the programs of hermitian_program.py.

Each block has a slack S, a dual Z and Nesterov and Todd's scaling W, with W S Wᴴ = Λ and Z = Wᴴ Λ W for a diagonal Λ.
Only W and Λ are kept, and all else is in that scale. With J the derivative of W X(z) Wᴴ, r = W X(z) Wᴴ − Λ, a gradient
g and a curvature B, a step solves

    (JᵀJ + B) dz = g + Jᵀ(q − r),        dS = J dz + r,        dZ = q − Λ − dS,

where q centres it and corrects it to second order. The caller owns the objective, and the loop.
"""

import math
from typing import NamedTuple

import numpy as np

from hjdist._base.arrays import Array
from hjdist._sdp.hermitian_program import Pattern
from hjdist._sdp.small_matrices import (
    ROOT_TWO,
    add_products,
    add_to,
    cholesky,
    dot,
    entry,
    longest_step,
    orthogonalise,
    routine,
)

HELD = 1e200
_SHORTEST_RUN = 12
_LOST_PIVOT = 1e-15  # of its diagonal entry


class Iterate(NamedTuple):
    """One program's state and workspace. Flat arrays follow the pattern's offsets."""

    z: Array  # and a last 1 for the constant
    scaling: Array  # W
    diagonal: Array  # Λ
    jacobian: Array  # for each block, a row for each packed entry and a column for each unknown
    excess: Array  # r
    pull: Array  # JᵀΛ, which is −g at an optimum
    newton: Array  # flat; the upper triangle, and then its factor with the diagonal inverted
    step: Array
    slack_step: Array
    dual_step: Array
    centring: Array  # q
    frame: Array  # the rest is scratch
    local: Array
    squares: Array


def new_iterate(pattern: Pattern) -> Iterate:
    count, packed = len(pattern.envelope), pattern.square_at[-1]
    return Iterate(
        np.ones(count + 1),
        np.zeros(packed, complex),
        np.zeros(pattern.diagonal_at[-1]),
        np.zeros(pattern.jacobian_at[-1]),
        np.zeros(packed),
        np.zeros(count + 1),
        np.zeros(count**2),
        np.zeros(count + 1),
        np.zeros(packed),
        np.zeros(packed),
        np.zeros(packed),
        np.zeros(np.diff(pattern.frame_at).max(), complex),
        np.zeros(count + 1),
        np.zeros((3, pattern.orders.max() ** 2), complex),
    )


@routine
def begin(pattern: Pattern, frames: Array, at: Iterate, centre: float) -> bool:
    """Start at `at.z` with S = X(z) and Z = centre · S⁻¹, if that S is definite."""
    at.scaling[:], at.diagonal[:], lower = 0, 0, at.squares[0]
    for block in range(len(pattern.orders)):
        order, square = pattern.orders[block], pattern.square_at[block]
        for i in range(order):
            at.scaling[square + i * order + i] = 1
    linearise(pattern, frames, at)
    for block in range(len(pattern.orders)):
        order, scaling = pattern.orders[block], at.scaling[pattern.square_at[block] :]
        diagonal = at.diagonal[pattern.diagonal_at[block] : pattern.diagonal_at[block + 1]]
        if not cholesky(diagonal, 1 / math.sqrt(centre), at.excess[pattern.square_at[block] :], lower):
            return False
        diagonal[:] = math.sqrt(centre)
        for row in range(order):  # W = L⁻¹
            for column in range(row + 1):
                value = scaling[row * order + column]
                for k in range(column, row):
                    value -= lower[row * order + k] * scaling[k * order + column]
                scaling[row * order + column] = value * (1 / lower[row * order + row].real)
    return True


@routine
def linearise(pattern: Pattern, frames: Array, at: Iterate) -> float:
    """J, r and JᵀΛ at this iterate. The result is Σ |tr(Λ r)|, what the infeasibility is worth."""
    count, worth = len(pattern.envelope), 0.0
    at.pull[:] = 0
    for block in range(len(pattern.orders)):
        order, start = pattern.orders[block], pattern.column_at[block]
        columns, square = pattern.column_at[block + 1] - start, pattern.square_at[block]
        jacobian = at.jacobian[pattern.jacobian_at[block] : pattern.jacobian_at[block + 1]]
        unknowns, local = pattern.unknowns[start : start + columns], at.local[:columns]
        _scale_frame(
            frames[pattern.frame_at[block] : pattern.frame_at[block + 1]], at.scaling[square:], order, at.frame
        )
        jacobian[:] = 0
        first_power, second_power = pattern.powers[block, 0], pattern.powers[block, 1]
        has_levels = first_power != 0 or second_power != 0
        growth = math.exp(first_power * at.z[count - 2] + second_power * at.z[count - 1]) if has_levels else 1.0
        for column in range(columns):
            local[column] = at.z[unknowns[column]]
            for each in range(pattern.entry_at[start + column], pattern.entry_at[start + column + 1]):
                weight = pattern.weights[each] * (growth if pattern.grows[start + column] else 1.0)
                first, second = order * pattern.first[each], order * pattern.second[each]
                _add_entry(jacobian, column, columns, order, at.frame, first, second, weight)
        off = 0.0
        for row in range(order * order):
            values = jacobian[row * columns : (row + 1) * columns]
            at.excess[square + row] = dot(values, local)
            if has_levels:
                grown = 0.0
                for column in range(columns):
                    grown += values[column] * local[column] if pattern.grows[start + column] else 0.0
                values[columns - 3], values[columns - 2] = first_power * grown, second_power * grown
        for i in range(order):
            row, value = i * order + i, at.diagonal[pattern.diagonal_at[block] + i]
            at.excess[square + row] -= value
            off += value * at.excess[square + row]
            for column in range(columns):
                at.pull[unknowns[column]] += value * jacobian[row * columns + column]
        worth += abs(off)
    return worth


@routine
def _scale_frame(frame: Array, scaling: Array, order: int, scaled: Array) -> None:
    for vector in range(0, len(frame), order):
        for row in range(order):
            total = 0j
            for k in range(order):
                total += scaling[row * order + k] * frame[vector + k]
            scaled[vector + row] = total


@routine
def _add_entry(
    jacobian: Array, column: int, columns: int, order: int, frame: Array, first: int, second: int, weight: complex
) -> None:
    for i in range(order):
        left, right = weight * frame[first + i], weight.conjugate() * frame[second + i]
        jacobian[(i * order + i) * columns + column] += 2 * (left * frame[second + i].conjugate()).real
        for j in range(i):
            value = left * frame[second + j].conjugate() + right * frame[first + j].conjugate()
            jacobian[(i * order + j) * columns + column] += ROOT_TWO * value.real
            jacobian[(j * order + i) * columns + column] += ROOT_TWO * value.imag


@routine
def assemble(pattern: Pattern, at: Iterate, bending: float) -> None:
    """JᵀJ, with `bending` times the Lagrangian's second derivatives in the levels."""
    count = len(pattern.envelope)
    at.newton[:] = 0
    for block in range(len(pattern.orders)):
        order, start = pattern.orders[block], pattern.column_at[block]
        columns, jacobian = pattern.column_at[block + 1] - start, at.jacobian[pattern.jacobian_at[block] :]
        unknowns = pattern.unknowns[start : start + columns - 1]
        run = 1  # the first unknowns are mostly consecutive, and their entries then add up in place
        while run < len(unknowns) and unknowns[run] == unknowns[0] + run:
            run += 1
        run = run if run > _SHORTEST_RUN else 0
        for column in range(len(unknowns)):
            row, rest = unknowns[column] * count, max(run, column)
            if column < run:
                target = at.newton[row + unknowns[column] : row + unknowns[0] + run]
                add_products(target, 1.0, jacobian, column, column, columns, order * order)
            local = at.local[: len(unknowns) - rest]
            for other in range(len(local)):
                local[other] = 0
            add_products(local, 1.0, jacobian, column, rest, columns, order * order)
            for other in range(len(local)):
                at.newton[row + unknowns[rest + other]] += local[other]
        if bending == 0 or (pattern.powers[block, 0] == 0 and pattern.powers[block, 1] == 0):
            continue
        for column in range(columns - 1):
            if pattern.grows[start + column] or column >= columns - 3:
                slope = 0.0
                for i in range(order):
                    slope += at.diagonal[pattern.diagonal_at[block] + i] * jacobian[(i * order + i) * columns + column]
                for level in range(max(unknowns[column], count - 2), count):
                    power = pattern.powers[block, level - count + 2]
                    at.newton[unknowns[column] * count + level] -= bending * power * slope


@routine
def stiffen(pattern: Pattern, at: Iterate, unknown: int, curvature: float) -> None:
    """Add to B's diagonal. HELD keeps the unknown where it is."""
    at.newton[unknown * len(pattern.envelope) + unknown] += curvature


@routine
def factorise(pattern: Pattern, at: Iterate, floors: tuple[float, float]) -> None:
    """Cholesky's factor. A level's pivot may be negative, and counts as its size or its floor."""
    count = len(pattern.envelope)
    for row in range(count):
        values, above = at.newton[row * count + row : (row + 1) * count], pattern.envelope[row] * count + row
        least = _LOST_PIVOT * abs(values[0])
        add_products(values, -1.0, at.newton, above, above, count, row - pattern.envelope[row])
        pivot = values[0] if row < count - 2 else max(abs(values[0]), floors[row - count + 2])
        inverse = 1 / math.sqrt(max(pivot, least))
        for i in range(len(values)):
            values[i] *= inverse
        values[0] = inverse


@routine
def direction(
    pattern: Pattern,
    at: Iterate,
    gradient: tuple[float, float, float],
    centre: float,
    correction: float,
    moves: tuple[float, float, float, float],
) -> tuple[float, float]:
    """The step towards S Z = centre · I, and the longest lengths for S and Z, up to a little over 1.

    `correction` weighs the second-order term of the last direction. The objective has this `gradient` in the last
    three unknowns. `moves` are the least and the greatest step of each level, and the others follow suit.
    """
    count, step = len(pattern.envelope), at.step
    step[:] = 0
    step[count - 3], step[count - 2], step[count - 1] = gradient
    for block in range(len(pattern.orders)):
        order, start, square = pattern.orders[block], pattern.column_at[block], pattern.square_at[block]
        columns, jacobian = pattern.column_at[block + 1] - start, at.jacobian[pattern.jacobian_at[block] :]
        diagonal, local = at.diagonal[pattern.diagonal_at[block] : pattern.diagonal_at[block + 1]], at.local[:columns]
        _centre(diagonal, at.slack_step[square:], at.dual_step[square:], centre, correction, at.centring[square:])
        local[:] = 0
        for row in range(order * order):
            add_to(local, at.centring[square + row] - at.excess[square + row], jacobian[row * columns :])
        for column in range(columns - 1):
            step[pattern.unknowns[start + column]] += local[column]
    for row in range(count):
        step[row] *= at.newton[row * count + row]
        add_to(step[row + 1 : count], -step[row], at.newton[row * count + row + 1 :])
    for row in range(count - 1, -1, -1):
        step[row] -= dot(step[row + 1 : count], at.newton[row * count + row + 1 :])
        step[row] *= at.newton[row * count + row]
        if row >= count - 2:
            step[row] = min(max(step[row], moves[2 * (row - count + 2)]), moves[2 * (row - count + 2) + 1])
    primal = dual = 1.05
    for block in range(len(pattern.orders)):
        order, start, square = pattern.orders[block], pattern.column_at[block], pattern.square_at[block]
        columns, jacobian = pattern.column_at[block + 1] - start, at.jacobian[pattern.jacobian_at[block] :]
        diagonal, local = at.diagonal[pattern.diagonal_at[block] : pattern.diagonal_at[block + 1]], at.local[:columns]
        for column in range(columns):
            local[column] = step[pattern.unknowns[start + column]]
        for row in range(order * order):
            at.slack_step[square + row] = at.excess[square + row] + dot(local, jacobian[row * columns :])
            at.dual_step[square + row] = at.centring[square + row] - at.slack_step[square + row]
        for i in range(order):
            at.dual_step[square + i * order + i] -= diagonal[i]
        primal = longest_step(diagonal, at.slack_step[square:], primal, at.squares[0])
        dual = longest_step(diagonal, at.dual_step[square:], dual, at.squares[0])
    return primal, dual


@routine
def _centre(diagonal: Array, slack: Array, dual: Array, centre: float, correction: float, result: Array) -> None:
    """The q with Λ q + q Λ = 2 · centre · I − correction · (dS dZ + dZ dS)."""
    order = len(diagonal)
    for i in range(order):
        for j in range(i + 1):
            value = 0j
            for k in range(order if correction != 0 else 0):
                value += entry(slack, order, i, k) * entry(dual, order, k, j)
                value += entry(dual, order, i, k) * entry(slack, order, k, j)
            scale = -correction / (diagonal[i] + diagonal[j])
            if i == j:
                result[i * order + i] = centre / diagonal[i] + scale * value.real
            else:
                result[i * order + j] = ROOT_TWO * scale * value.real
                result[j * order + i] = ROOT_TWO * scale * value.imag


@routine
def gap_after(pattern: Pattern, at: Iterate, primal: float, dual: float) -> float:
    """Σ tr(S Z) after steps of these lengths."""
    gap = dot(at.diagonal, at.diagonal) + primal * dual * dot(at.slack_step, at.dual_step)
    for block in range(len(pattern.orders)):
        for i in range(pattern.orders[block]):
            row = pattern.square_at[block] + i * pattern.orders[block] + i
            gap += at.diagonal[pattern.diagonal_at[block] + i] * (
                primal * at.slack_step[row] + dual * at.dual_step[row]
            )
    return gap


@routine
def advance(pattern: Pattern, at: Iterate, primal: float, dual: float) -> bool:
    """Take the step, and scale anew: with S = L1 L1ᴴ, Z = L2 L2ᴴ and L2ᴴL1 = U Λ Vᴴ, W becomes Λ^−½ UᴴL2ᴴ W."""
    add_to(at.z, primal, at.step)
    first, second, product = at.squares[0], at.squares[1], at.squares[2]
    for block in range(len(pattern.orders)):
        order, square = pattern.orders[block], pattern.square_at[block]
        diagonal, scaling = (
            at.diagonal[pattern.diagonal_at[block] : pattern.diagonal_at[block + 1]],
            at.scaling[square:],
        )
        if not cholesky(diagonal, primal, at.slack_step[square:], first):
            return False
        if not cholesky(diagonal, dual, at.dual_step[square:], second):
            return False
        for row in range(order):
            for column in range(order):
                mixed, scaled = 0j, 0j
                for k in range(row, order):
                    factor = second[k * order + row].conjugate()
                    scaled += factor * scaling[k * order + column]
                    if k >= column:
                        mixed += factor * first[k * order + column]
                product[row * order + column], scaling[row * order + column] = mixed, scaled
        orthogonalise(product, order, scaling)
        for row in range(order):
            size = 0.0
            for k in range(row * order, (row + 1) * order):
                size += product[k].real ** 2 + product[k].imag ** 2
            diagonal[row] = math.sqrt(size)
            for k in range(row * order, (row + 1) * order):
                scaling[k] *= 1 / math.sqrt(diagonal[row])
    return True


@routine
def keep(pattern: Pattern, at: Iterate, z: Array, duals: Array) -> None:
    """Copy out z, and for each block the rows F = Λ^½ W, with Z = FᴴF."""
    for i in range(len(z)):
        z[i] = at.z[i]
    for block in range(len(pattern.orders)):
        order = pattern.orders[block]
        for row in range(order):
            root, start = (
                math.sqrt(at.diagonal[pattern.diagonal_at[block] + row]),
                pattern.square_at[block] + row * order,
            )
            for k in range(start, start + order):
                duals[k] = root * at.scaling[k]
