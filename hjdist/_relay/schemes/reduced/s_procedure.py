"""The S-procedure: write inequalities over error balls into a program of 3×3 blocks, one block to a row.

"(v + Δ)ᵀM(v + Δ) + κ ≥ 0 for all ‖Δ‖ ≤ r" is the block [r²M + mI, r M v; r vᵀM, vᵀM v − m + κ] ⪰ 0, written in
the frame whose first axis is v. A 2×2 unknown is three variables in a row, (11, 12, 22), and goes by the first.
"""

import numpy as np

from hjdist._relay.solvers import blocks
from hjdist._relay.solvers.blocks import Block, BlockProgram
from hjdist._relay.solvers.simd import Lanes, allocating_kernel, inline_kernel, kernel, zeros

_SLOTS = 10  # the most variables that any block has: A, S, a multiplier and three more

CORNER_ENTRY = 5
CORNER = (0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
MULTIPLIER = (1.0, 0.0, 1.0, 0.0, 0.0, 0.0)
MULTIPLIER_AND_CORNER = (1.0, 0.0, 1.0, 0.0, 0.0, -1.0)


@allocating_kernel
def empty_program(variables: int, rows: int, scale: Lanes) -> BlockProgram:
    slots, used = np.zeros((rows, _SLOTS), np.int64), np.zeros(rows, np.int64)
    gain, start = zeros((variables,)), zeros((variables,))
    return BlockProgram(gain, zeros((rows, 6)), zeros((rows, _SLOTS, 6)), slots, used, start, scale)


@kernel
def add_term(program: BlockProgram, row: int, variable: int, weight: Lanes, term: Block) -> None:
    """Give a block weight·term·x[variable]."""
    slot = program.used[row]
    for i in range(slot):
        if program.variables[row, i] == variable % len(program.gain):
            slot = i
    program.used[row] = max(program.used[row], slot + 1)
    program.variables[row, slot] = variable % len(program.gain)
    blocks.store_slot(program.terms, row, slot, blocks.add(blocks.load_slot(program.terms, row, slot), weight, term))


@kernel
def add_matrix(program: BlockProgram, row: int, matrix: int, weight: Lanes) -> None:
    add_ball(program, row, matrix, weight, 1.0, 0.0, 0.0, 1.0)


@kernel
def add_trace(program: BlockProgram, row: int, matrix: int, weight: Lanes) -> None:
    add_term(program, row, matrix, weight, CORNER)
    add_term(program, row, matrix + 2, weight, CORNER)


@kernel
def add_ball(
    program: BlockProgram,
    row: int,
    matrix: int,
    weight: Lanes,
    cosine: Lanes,
    sine: Lanes,
    length: Lanes,
    radius: Lanes,
) -> None:
    """Add weight·[r²M, r M v; r vᵀM, vᵀM v] for v = (length, 0). M's first axis has direction (cosine, sine)."""
    p, q = (radius * cosine, radius * sine, length * cosine), (-radius * sine, radius * cosine, -length * sine)
    add_term(program, row, matrix, weight / 2, _outer(p, p))
    add_term(program, row, matrix + 1, weight, _outer(p, q))
    add_term(program, row, matrix + 2, weight / 2, _outer(q, q))


@inline_kernel
def _outer(p: tuple[Lanes, Lanes, Lanes], q: tuple[Lanes, Lanes, Lanes]) -> Block:
    """Return p qᵀ + q pᵀ."""
    return (
        2 * p[0] * q[0],
        p[1] * q[0] + p[0] * q[1],
        2 * p[1] * q[1],
        p[2] * q[0] + p[0] * q[2],
        p[2] * q[1] + p[1] * q[2],
        2 * p[2] * q[2],
    )


@kernel
def add_centred(program: BlockProgram, row: int, matrix: int, weight: Lanes, multiplier: int) -> None:
    """Add a term centred on 0, which needs only weight·M + m I ⪰ 0."""
    add_matrix(program, row, matrix, weight)
    add_term(program, row, multiplier, 1.0, MULTIPLIER)
    program.constant[row, CORNER_ENTRY] = 1.0


@kernel
def share_ball(program: BlockProgram, row: int, main_row: int, multiplier: int, split: int, margin: Lanes) -> None:
    """Let the term in `row` share the ball of `main_row`. The variable `split` carries its worst value across."""
    add_term(program, row, multiplier, 1.0, MULTIPLIER)
    add_slack(program, row, split, -1.0, margin)
    add_term(program, main_row, split, 1.0, CORNER)


@kernel
def add_slack(program: BlockProgram, row: int, variable: int, sign: Lanes, margin: Lanes) -> None:
    """Put a variable into a block's corner, and start it where the block's Schur complement is `margin`."""
    program.start[variable] = sign * (margin - corner_room(program, row))
    add_term(program, row, variable, sign, CORNER)


@kernel
def corner_room(program: BlockProgram, row: int) -> Lanes:
    """Return the Schur complement of a block's corner at the start."""
    a = blocks.block_value(program, row, program.start)
    return a[5] - (a[2] * a[3] ** 2 - 2 * a[1] * a[3] * a[4] + a[0] * a[4] ** 2) / (a[0] * a[2] - a[1] ** 2)


@kernel
def fix_last_variable(program: BlockProgram) -> None:
    """Make the last variable a constant at its start, which frees its place."""
    last = len(program.start) - 1
    for row in range(len(program.used)):
        for slot in range(program.used[row]):
            if program.variables[row, slot] == last:
                term, end = blocks.load_slot(program.terms, row, slot), program.used[row] - 1
                blocks.store(
                    program.constant, row, blocks.add(blocks.load(program.constant, row), program.start[last], term)
                )
                blocks.store_slot(program.terms, row, slot, blocks.load_slot(program.terms, row, end))
                blocks.store_slot(program.terms, row, end, blocks.identity(0.0))
                program.variables[row, slot], program.used[row] = program.variables[row, end], end
                break
    program.start[last] = 0.0
