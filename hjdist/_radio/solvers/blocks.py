"""Compiled arithmetic on 3×3 blocks.

A symmetric or lower-triangular block is the tuple of its entries (00, 10, 11, 20, 21, 22).
"""

import math
from typing import NamedTuple

from hjdist._base.arrays import Array
from hjdist._radio.solvers.compiling import compiled as compiled
from hjdist._radio.solvers.compiling import inlined as inlined

Block = tuple[float, float, float, float, float, float]


class BlockProgram(NamedTuple):
    """Maximise gainᵀx subject to constant[b] + Σ x[variables[b, i]]·terms[b, i] ⪰ 0 for each block b."""

    gain: Array  # (variables,)
    constant: Array  # (blocks, 6)
    terms: Array  # (blocks, slots, 6)
    variables: Array  # (blocks, slots)
    used: Array  # slots in use, (blocks,)
    start: Array  # a strictly feasible x
    scale: float  # about the largest value that the objective can have


@compiled
def load(array: Array, row: int) -> Block:
    return array[row, 0], array[row, 1], array[row, 2], array[row, 3], array[row, 4], array[row, 5]


@compiled
def store(array: Array, row: int, a: Block) -> None:
    array[row, 0], array[row, 1], array[row, 2], array[row, 3], array[row, 4], array[row, 5] = a


@compiled
def load_slot(array: Array, row: int, i: int) -> Block:
    return array[row, i, 0], array[row, i, 1], array[row, i, 2], array[row, i, 3], array[row, i, 4], array[row, i, 5]


@compiled
def store_slot(array: Array, row: int, i: int, a: Block) -> None:
    array[row, i, 0], array[row, i, 1], array[row, i, 2], array[row, i, 3], array[row, i, 4], array[row, i, 5] = a


@compiled
def identity(weight: float) -> Block:
    return weight, 0.0, weight, 0.0, 0.0, weight


@compiled
def add(a: Block, weight: float, b: Block) -> Block:
    """a + weight·b."""
    return (
        a[0] + weight * b[0],
        a[1] + weight * b[1],
        a[2] + weight * b[2],
        a[3] + weight * b[3],
        a[4] + weight * b[4],
        a[5] + weight * b[5],
    )


@compiled
def inner(a: Block, b: Block) -> float:
    """tr(a b)."""
    return a[0] * b[0] + a[2] * b[2] + a[5] * b[5] + 2 * (a[1] * b[1] + a[3] * b[3] + a[4] * b[4])


@compiled
def symmetric_product(a: Block, b: Block) -> Block:
    """(a b + b a)/2."""
    return (
        a[0] * b[0] + a[1] * b[1] + a[3] * b[3],
        0.5 * (a[1] * (b[0] + b[2]) + b[1] * (a[0] + a[2]) + a[4] * b[3] + a[3] * b[4]),
        a[1] * b[1] + a[2] * b[2] + a[4] * b[4],
        0.5 * (a[3] * (b[0] + b[5]) + b[3] * (a[0] + a[5]) + a[4] * b[1] + a[1] * b[4]),
        0.5 * (a[4] * (b[2] + b[5]) + b[4] * (a[2] + a[5]) + a[3] * b[1] + a[1] * b[3]),
        a[3] * b[3] + a[4] * b[4] + a[5] * b[5],
    )


@compiled
def cholesky(a: Block) -> tuple[Block, Block]:
    """L with L Lᵀ = a, and its inverse. The last entry is not positive where a is not positive definite."""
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


@compiled
def congruence(t: Block, a: Block) -> Block:
    """T a Tᵀ for lower-triangular T."""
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


@compiled
def transposed_congruence(t: Block, a: Block) -> Block:
    """Tᵀ a T for lower-triangular T, which is the congruence above with the indices reversed."""
    b = congruence((t[5], t[4], t[2], t[3], t[1], t[0]), (a[5], a[4], a[2], a[3], a[1], a[0]))
    return b[5], b[4], b[2], b[3], b[1], b[0]


@compiled
def is_positive(a: Block) -> bool:
    minor, cross = a[0] * a[2] - a[1] * a[1], a[0] * a[4] - a[1] * a[3]
    return a[0] > 0 and minor > 0 and minor * (a[0] * a[5] - a[3] * a[3]) > cross * cross


@compiled
def longest_step(a: Block, direction: Block, limit: float) -> float:
    """Within 0.2%, the longest step up to `limit` that keeps a + step·direction positive definite."""
    if is_positive(add(a, limit, direction)):
        return limit
    step = limit / 2
    while step > 1e-12 and not is_positive(add(a, step, direction)):
        step /= 2
    increment = step
    for _ in range(9):
        increment /= 2
        if is_positive(add(a, step + increment, direction)):
            step += increment
    return step


@compiled
def combination(base: Block, terms: Array, variables: Array, used: Array, row: int, x: Array) -> Block:
    """base + Σ x·terms over one block's slots."""
    for i in range(used[row]):
        base = add(base, x[variables[row, i]], load_slot(terms, row, i))
    return base


@compiled
def block_value(program: BlockProgram, row: int, x: Array) -> Block:
    return combination(load(program.constant, row), program.terms, program.variables, program.used, row, x)


@compiled
def lagrangian(program: BlockProgram, x: Array, duals: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += program.gain[i] * x[i]
    for row in range(len(duals)):
        total += inner(load(duals, row), block_value(program, row, x))
    return total
