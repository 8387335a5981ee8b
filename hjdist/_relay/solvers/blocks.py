"""Compiled arithmetic on 3×3 blocks, whose entries are Lanes.

A symmetric or lower-triangular block is the tuple of its entries (00, 10, 11, 20, 21, 22).
"""

import math
from typing import NamedTuple

from hjdist._relay.solvers.simd import Lanes, in_every_lane, inline_kernel, kernel, where
from hjdist._util.arrays import Array

Block = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]


class BlockProgram(NamedTuple):
    """An SDP: maximise gainᵀx with constant[b] + Σ x[variables[b, i]]·terms[b, i] ⪰ 0 for each 3×3 block b.

    In compiled code its numbers are Lanes: several programs with the same pattern of `variables`.
    """

    gain: Array  # (variables,)
    constant: Array  # (blocks, 6)
    terms: Array  # (blocks, slots, 6)
    variables: Array  # (blocks, slots)
    used: Array  # slots in use, (blocks,)
    start: Array  # a strictly feasible x
    scale: Lanes  # about the largest value that the objective can have


@inline_kernel
def load(array: Array, row: int) -> Block:
    return array[row, 0], array[row, 1], array[row, 2], array[row, 3], array[row, 4], array[row, 5]


@inline_kernel
def store(array: Array, row: int, a: Block) -> None:
    array[row, 0], array[row, 1], array[row, 2], array[row, 3], array[row, 4], array[row, 5] = a


@inline_kernel
def load_slot(array: Array, row: int, i: int) -> Block:
    return array[row, i, 0], array[row, i, 1], array[row, i, 2], array[row, i, 3], array[row, i, 4], array[row, i, 5]


@inline_kernel
def store_slot(array: Array, row: int, i: int, a: Block) -> None:
    array[row, i, 0], array[row, i, 1], array[row, i, 2], array[row, i, 3], array[row, i, 4], array[row, i, 5] = a


@inline_kernel
def identity(weight: Lanes) -> Block:
    return weight, 0.0, weight, 0.0, 0.0, weight


@inline_kernel
def add(a: Block, weight: Lanes, b: Block) -> Block:
    """Return a + weight·b."""
    return (
        a[0] + weight * b[0],
        a[1] + weight * b[1],
        a[2] + weight * b[2],
        a[3] + weight * b[3],
        a[4] + weight * b[4],
        a[5] + weight * b[5],
    )


@inline_kernel
def inner(a: Block, b: Block) -> Lanes:
    """Return tr(a b)."""
    return a[0] * b[0] + a[2] * b[2] + a[5] * b[5] + 2 * (a[1] * b[1] + a[3] * b[3] + a[4] * b[4])


@inline_kernel
def trace(a: Block) -> Lanes:
    return a[0] + a[2] + a[5]


@inline_kernel
def symmetric_product(a: Block, b: Block) -> Block:
    """Return (a b + b a)/2."""
    return (
        a[0] * b[0] + a[1] * b[1] + a[3] * b[3],
        0.5 * (a[1] * (b[0] + b[2]) + b[1] * (a[0] + a[2]) + a[4] * b[3] + a[3] * b[4]),
        a[1] * b[1] + a[2] * b[2] + a[4] * b[4],
        0.5 * (a[3] * (b[0] + b[5]) + b[3] * (a[0] + a[5]) + a[4] * b[1] + a[1] * b[4]),
        0.5 * (a[4] * (b[2] + b[5]) + b[4] * (a[2] + a[5]) + a[3] * b[1] + a[1] * b[3]),
        a[3] * b[3] + a[4] * b[4] + a[5] * b[5],
    )


@inline_kernel
def cholesky(a: Block) -> tuple[Block, Block]:
    """Return L with L Lᵀ = a, and its inverse. The last entry is not positive where a is not positive definite."""
    l0 = math.sqrt(a[0])
    i0 = 1 / l0
    l1, l3 = a[1] * i0, a[3] * i0
    l2 = math.sqrt(a[2] - l1 * l1)
    i2 = 1 / l2
    l4 = (a[4] - l3 * l1) * i2
    l5 = math.sqrt(a[5] - l3 * l3 - l4 * l4)
    i5 = 1 / l5
    i1 = -l1 * i0 * i2
    return (l0, l1, l2, l3, l4, l5), (i0, i1, i2, -(l3 * i0 + l4 * i1) * i5, -l4 * i2 * i5, i5)


@inline_kernel
def congruence(t: Block, a: Block) -> Block:
    """Return T a Tᵀ for lower-triangular T."""
    r10, r11 = t[1] * a[0] + t[2] * a[1], t[1] * a[1] + t[2] * a[2]
    r20 = t[3] * a[0] + t[4] * a[1] + t[5] * a[3]
    r21 = t[3] * a[1] + t[4] * a[2] + t[5] * a[4]
    r22 = t[3] * a[3] + t[4] * a[4] + t[5] * a[5]
    return (
        t[0] * t[0] * a[0],
        r10 * t[0],
        r10 * t[1] + r11 * t[2],
        r20 * t[0],
        r20 * t[1] + r21 * t[2],
        r20 * t[3] + r21 * t[4] + r22 * t[5],
    )


@inline_kernel
def transposed_congruence(t: Block, a: Block) -> Block:
    """Return Tᵀ a T for lower-triangular T, which is `congruence` with the indices reversed."""
    b = congruence((t[5], t[4], t[2], t[3], t[1], t[0]), (a[5], a[4], a[2], a[3], a[1], a[0]))
    return b[5], b[4], b[2], b[3], b[1], b[0]


@inline_kernel
def least_eigenvalue(a: Block) -> Lanes:
    """Bound the least eigenvalue from below, to 0.1% of the spread: Viète's formula, with a cubic for its cosine."""
    mean = (a[0] + a[2] + a[5]) * (1 / 3)
    b = a[0] - mean, a[1], a[2] - mean, a[3], a[4], a[5] - mean
    square = inner(b, b) * (1 / 6)
    spread = math.sqrt(square)
    determinant = b[0] * (b[2] * b[5] - b[4] * b[4]) - b[1] * (b[1] * b[5] - 2 * b[3] * b[4]) - b[3] * b[3] * b[2]
    y = math.sqrt(where(square > 0, max(0.5 - 0.25 * determinant / (square * spread), 0.0), 0.0))
    return mean - spread * (1 + y * (1.154701 + y * (0.043588 * y - 0.198288)))


@inline_kernel
def combination(base: Block, terms: Array, variables: Array, used: Array, row: int, x: Array) -> Block:
    """Return base + Σ x·terms over one block's slots."""
    for i in range(used[row]):
        base = add(base, x[variables[row, i]], load_slot(terms, row, i))
    return base


@inline_kernel
def block_value(program: BlockProgram, row: int, x: Array) -> Block:
    return combination(load(program.constant, row), program.terms, program.variables, program.used, row, x)


@kernel
def lagrangian(program: BlockProgram, x: Array, duals: Array) -> Lanes:
    total = in_every_lane(0.0)
    for i in range(len(x)):
        total += program.gain[i] * x[i]
    for row in range(len(duals)):
        total += inner(load(duals, row), block_value(program, row, x))
    return total
