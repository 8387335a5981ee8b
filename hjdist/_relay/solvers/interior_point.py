"""A compiled primal-dual interior-point method for programs of 3×3 blocks, with one program in each SIMD lane.

It takes Mehrotra predictor-corrector steps along the HKM direction. Every x is strictly feasible, and a cold start is
perfectly centred, so no scaling of the program changes the path.

Where the blocks form a chain, each sharing variables only with its neighbours and with a last few that all may use,
the Newton system is banded with a dense border. A skyline Cholesky factorisation then solves it in linear time.
Indices in the inner loops are made unsigned, which spares Numba's check for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np

from hjdist._relay.solvers import blocks
from hjdist._relay.solvers.blocks import BlockProgram, add, identity, inner, load, load_slot, store, trace
from hjdist._relay.solvers.simd import (
    Lanes,
    Mask,
    allocating_kernel,
    in_any_lane,
    in_every_lane,
    inline_kernel,
    kernel,
    where,
    zeros,
)
from hjdist._sdp.compiling import inlined
from hjdist._util.arrays import Array

_MAX_ITERATIONS = 80
_STEP_FRACTION = 0.9
_SMALL_OBJECTIVE = 1e-2  # below this, or this share of a program's scale under 1, errors count absolutely
_LONGEST_MOVE = 4.0  # of a variable that is not linear, in one step
# These two gave a warm start the fewest iterations, about 11 for a cold start's 17.
_LEAST_COLD_SHARE = 2e-3
_WARM_CENTRING = 0.4


class Iterate(NamedTuple):
    """A point of the central path, and the workspace for its step."""

    x: Array
    duals: Array
    dual_residual: Array
    barrier: Array  # the gradient of Σ ln det
    step: Array
    schur: Array  # entry (i, j) is at offset[i] + j, for first[i] ≤ j ≤ i
    first: Array
    offset: Array
    inverses: Array  # of each block's Cholesky factor, which takes it to the identity
    # The rest are in those coordinates.
    terms: Array
    scaled_duals: Array
    dual_inverses: Array
    primal_steps: Array
    dual_steps: Array
    primal_residual: Array  # what the last blocks hold beyond their true value, which a whole step removes


@inlined
def maximise(program: BlockProgram, tolerance: float, warm: Mask, best_x: Array, best_duals: Array) -> Lanes:
    """Fill in x and the dual blocks (blocks, 6), and return their relative error: gap plus dual infeasibility.

    In the `warm` lanes they come in holding the answer to a similar program.
    """
    return _follow_central_path(
        program, initialise(program, 0.1 * program.scale, 0), tolerance, warm, best_x, best_duals
    )


@kernel
def _follow_central_path(
    program: BlockProgram, at: Iterate, tolerance: float, warm: Mask, best_x: Array, best_duals: Array
) -> Lanes:
    gain = program.gain
    count = len(program.used)
    _warm_start(program, at, warm, best_x, best_duals)
    best_error = in_every_lane(math.inf)
    live = best_error > 0
    # What the starting dual's infeasibility could hide, were each variable to grow to 1, the size of a budget.
    hidden = in_every_lane(0.0)

    for iteration in range(_MAX_ITERATIONS):
        gap = linearise(program, at)
        objective = in_every_lane(0.0)
        drift = in_every_lane(0.0)
        for i in range(len(gain)):
            objective += gain[i] * at.x[i]
            drift += abs(at.dual_residual[i] * at.x[i])
            if iteration == 0:
                hidden += abs(at.dual_residual[i]) * max(abs(at.x[i]), 1.0)
        error = (gap + drift + hidden) / (abs(objective) + _SMALL_OBJECTIVE * min(program.scale, 1.0))
        better = live & (gap > 0) & (error < best_error)
        save_iterate(at, better, best_x, best_duals)
        best_error = where(better, error, best_error)
        lost_to_rounding = (best_error < 1e-5) & ~(error < 10 * best_error)
        live = live & (gap > 0) & (best_error > tolerance) & ~lost_to_rounding
        if not in_any_lane(live):
            break

        factorise_schur(at, len(gain), (gap, gap))
        primal_length, dual_length = direction(program, at, 0.0, 0.0, len(gain))
        centring = (gap_after(at, primal_length, dual_length) / gap) ** 2
        # Closing the gap far ahead of the infeasibility would pin the iterates to the boundary.
        centring = min(where(hidden > 10 * gap, max(centring, 0.25), centring), 1.0)
        lengths = direction(program, at, centring * gap / (3 * count), 1.0, len(gain))
        hidden *= 1 - take_step(at, live, lengths, _STEP_FRACTION)[1]
    return best_error


@allocating_kernel
def initialise(program: BlockProgram, centre: Lanes, loose: int) -> Iterate:
    """Return the program's start, with X Z = centre·I. The last `loose` blocks may start infeasible."""
    count = len(program.used)
    size = len(program.gain)
    first = np.zeros(size, np.int64)
    offset = np.zeros(size, np.int64)
    x = zeros((size,))
    duals = zeros((count, 6))
    for i in range(size):
        first[i], x[i] = i, program.start[i]
    for row in range(count):
        inverse = blocks.cholesky(blocks.block_value(program, row, x))[1]
        store(duals, row, blocks.transposed_congruence(inverse, identity(centre)))
        for i in range(program.used[row]):
            for j in range(program.used[row]):
                own = program.variables[row, i]
                first[own] = min(first[own], program.variables[row, j])
    for i in range(1, size):
        offset[i] = offset[i - 1] + i - first[i]
    return Iterate(
        x=x,
        duals=duals,
        dual_residual=zeros((size,)),
        barrier=zeros((size,)),
        step=zeros((size,)),
        schur=zeros((offset[-1] + size,)),
        first=first,
        offset=offset,
        inverses=zeros((count, 6)),
        terms=zeros(program.terms.shape),
        scaled_duals=zeros((count, 6)),
        dual_inverses=zeros((count, 6)),
        primal_steps=zeros((count, 6)),
        dual_steps=zeros((count, 6)),
        primal_residual=zeros((loose, 6)),
    )


@inlined
def _warm_start(program: BlockProgram, at: Iterate, warm: Mask, x: Array, duals: Array) -> None:
    """Start near this answer. x keeps enough of the cold start to be strictly feasible, and each Z gains μ X⁻¹."""
    if not in_any_lane(warm):
        return
    cold_share = where(warm, _LEAST_COLD_SHARE, 1.0)
    for row in range(len(duals)):
        cold = blocks.block_value(program, row, at.x)
        old = blocks.block_value(program, row, x)
        while True:
            half_way = add(old, 0.5 * cold_share, add(cold, -1.0, old))
            outside = (cold_share < 1) & ~(blocks.cholesky(half_way)[0][5] > 0)
            if not in_any_lane(outside):
                break
            cold_share = where(outside, min(2 * cold_share, 1.0), cold_share)
    gap = in_every_lane(0.0)
    objective = in_every_lane(0.0)
    for i in range(len(x)):
        at.x[i] = where(warm, x[i] + cold_share * (at.x[i] - x[i]), at.x[i])
        objective += program.gain[i] * x[i]
    for row in range(len(duals)):
        gap += inner(blocks.block_value(program, row, at.x), load(duals, row))
    centre = _WARM_CENTRING * (abs(gap) + cold_share * abs(objective)) / (3 * len(duals))
    for row in range(len(duals)):
        inverse = blocks.cholesky(blocks.block_value(program, row, at.x))[1]
        near = add(load(duals, row), 1.0, blocks.transposed_congruence(inverse, identity(centre)))
        for i in range(6):
            at.duals[row, i] = where(warm, near[i], at.duals[row, i])


@kernel
def linearise(program: BlockProgram, at: Iterate) -> Lanes:
    """Set up the Newton system, and return the duality gap. That is NaN where a block is no longer positive."""
    variables, used, schur, offset, scaled_terms = program.variables, program.used, at.schur, at.offset, at.terms
    for i in range(len(schur)):
        schur[i] = 0.0
    for i in range(len(at.x)):
        at.dual_residual[i], at.barrier[i] = program.gain[i], 0.0
    gap = in_every_lane(0.0)
    for row in range(len(used)):
        value = blocks.block_value(program, row, at.x)
        if row >= len(used) - len(at.primal_residual):
            value = add(value, 1.0, load(at.primal_residual, row - len(used)))
        lower, inverse = blocks.cholesky(value)
        dual = blocks.transposed_congruence(lower, load(at.duals, row))
        store(at.inverses, row, inverse)
        store(at.scaled_duals, row, dual)
        store(at.dual_inverses, row, blocks.cholesky(dual)[1])
        gap += trace(dual)
        for i in range(used[row]):
            term = blocks.congruence(inverse, load_slot(program.terms, row, i))
            own = variables[row, i]
            blocks.store_slot(scaled_terms, row, i, term)
            product = blocks.symmetric_product(dual, term)
            at.dual_residual[own] += trace(product)
            at.barrier[own] += trace(term)
            for j in range(i + 1):
                other = variables[row, j]
                entry = np.uint64(offset[max(own, other)] + min(own, other))
                schur[entry] += inner(product, load_slot(scaled_terms, row, j))
    return gap


@kernel
def factorise_schur(at: Iterate, linear: int, floors: tuple[Lanes, Lanes]) -> None:
    """Factorise the Schur complement in place, with the diagonal inverted.

    A pivot lost to rounding freezes its variable for this step.

    The variables from `linear` on, two at most, may have curvature of either sign. Their pivots get these floors.
    """
    matrix, first, offset = at.schur, at.first, at.offset
    for i in range(len(first)):
        for j in range(first[i], i + 1):
            total = entry = matrix[offset[i] + j]
            for k in range(max(first[i], first[j]), j):
                total -= matrix[np.uint64(offset[i] + k)] * matrix[np.uint64(offset[j] + k)]
            if j < i:
                matrix[offset[i] + j] = total * matrix[offset[j] + j]
            elif i < linear:
                matrix[offset[i] + i] = where(total > 1e-15 * entry, 1 / math.sqrt(total), 0.0)
            else:
                matrix[offset[i] + i] = 1 / math.sqrt(max(abs(total), floors[i - linear]))


@kernel
def direction(program: BlockProgram, at: Iterate, centre: Lanes, weight: Lanes, linear: int) -> tuple[Lanes, Lanes]:
    """Find the step toward X Z = centre·I, and return the longest primal and dual lengths of it, up to 1.2.

    `weight` is that of Mehrotra's second-order term, which comes from the step found last.
    """
    variables, used, step = program.variables, program.used, at.step
    first_loose = len(used) - len(at.primal_residual)
    corrects = in_any_lane(weight > 0)
    for i in range(len(step)):
        step[i] = program.gain[i] + centre * at.barrier[i]
    for row in range(len(used)):
        extra = identity(0.0)
        if corrects:
            extra = add(extra, -weight, blocks.symmetric_product(load(at.dual_steps, row), load(at.primal_steps, row)))
        store(at.dual_steps, row, add(extra, centre, identity(1.0)))
        if row >= first_loose:
            extra = add(extra, 1.0, blocks.symmetric_product(load(at.scaled_duals, row), _scaled_residual(at, row)))
        if corrects or row >= first_loose:
            for i in range(used[row]):
                step[variables[row, i]] += inner(extra, load_slot(at.terms, row, i))
    _solve_schur(at.schur, at.first, at.offset, step, linear)
    primal = in_every_lane(-1 / 1.2)
    dual = in_every_lane(-1 / 1.2)
    for row in range(len(used)):
        move = blocks.combination(identity(0.0), at.terms, variables, used, row, step)
        if row >= first_loose:
            move = add(move, -1.0, _scaled_residual(at, row))
        now = load(at.scaled_duals, row)
        dual_move = add(add(load(at.dual_steps, row), -1.0, now), -1.0, blocks.symmetric_product(now, move))
        store(at.primal_steps, row, move)
        store(at.dual_steps, row, dual_move)
        primal = min(primal, blocks.least_eigenvalue(move))
        dual = min(dual, blocks.least_eigenvalue(blocks.congruence(load(at.dual_inverses, row), dual_move)))
    return -1 / primal, -1 / dual


@kernel
def gap_after(at: Iterate, primal_length: Lanes, dual_length: Lanes) -> Lanes:
    gap = in_every_lane(0.0)
    for row in range(len(at.duals)):
        moved = add(identity(1.0), min(primal_length, 1.0), load(at.primal_steps, row))
        gap += inner(moved, add(load(at.scaled_duals, row), min(dual_length, 1.0), load(at.dual_steps, row)))
    return gap


@kernel
def take_step(at: Iterate, live: Mask, lengths: tuple[Lanes, Lanes], step_fraction: float) -> tuple[Lanes, Lanes]:
    """Go at least `step_fraction` of these longest lengths along the step, and return the lengths taken."""
    fraction = where(live, step_fraction + (0.99 - step_fraction) * min(min(lengths[0], lengths[1]), 1.0), 0.0)
    primal_length = min(fraction * lengths[0], 1.0)
    dual_length = min(fraction * lengths[1], 1.0)
    for i in range(len(at.x)):
        at.x[i] += primal_length * at.step[i]
    for row in range(len(at.duals)):
        moved = add(load(at.scaled_duals, row), dual_length, load(at.dual_steps, row))
        store(at.duals, row, blocks.transposed_congruence(load(at.inverses, row), moved))
    return primal_length, dual_length


@kernel
def save_iterate(at: Iterate, chosen: Mask, x: Array, duals: Array) -> None:
    """Copy the chosen lanes of the iterate."""
    for i in range(len(x)):
        x[i] = where(chosen, at.x[i], x[i])
    for row in range(len(duals)):
        for i in range(6):
            duals[row, i] = where(chosen, at.duals[row, i], duals[row, i])


@inline_kernel
def _scaled_residual(at: Iterate, row: int) -> blocks.Block:
    return blocks.congruence(load(at.inverses, row), load(at.primal_residual, row - len(at.duals)))


@inlined
def _solve_schur(matrix: Array, first: Array, offset: Array, vector: Array, linear: int) -> None:
    """Solve the factorised system in place. If the last variable is not linear, its move is limited."""
    for i in range(len(first)):
        total = vector[i]
        for k in range(first[i], i):
            total -= matrix[np.uint64(offset[i] + k)] * vector[np.uint64(k)]
        vector[i] = total * matrix[offset[i] + i]
    for i in range(len(first) - 1, -1, -1):
        value = vector[i] * matrix[offset[i] + i]
        if i > linear:
            value = min(max(value, -_LONGEST_MOVE), _LONGEST_MOVE)
        vector[i] = value
        for k in range(first[i], i):
            vector[np.uint64(k)] -= matrix[np.uint64(offset[i] + k)] * value
