"""The built-in solver: a compiled primal-dual interior-point method for programs of 3×3 blocks.

It takes Mehrotra predictor-corrector steps along the HKM direction. Every x is strictly feasible, and the start is
perfectly centred, so no scaling of the program changes the path.

Where the blocks form a chain, each sharing variables only with its neighbours and with a last few that all may use,
the Newton system is banded with a dense border. A skyline Cholesky factorisation then solves it in linear time.
"""

import math

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.solvers import blocks
from hjdist._radio.solvers.blocks import BlockProgram, add, compiled, identity, inner, load, load_slot, store

_MAX_ITERATIONS = 80
_SMALL_OBJECTIVE = 1e-2  # below this, or this share of a program's scale under 1, errors count absolutely


@compiled
def maximise(program: BlockProgram, tolerance: float) -> tuple[Array, Array, float]:
    """x, the dual blocks (blocks, 6), and their relative error: duality gap plus dual infeasibility."""
    gain, constant, terms, variables, used, start, scale = program
    count, size = len(used), len(gain)
    first, offset = _skyline(variables, used, size)
    newton = np.empty(offset[-1] + size)
    x, step, residual, barrier = start.copy(), np.empty(size), np.empty(size), np.empty(size)
    duals, inverses = np.empty((count, 6)), np.empty((count, 6))
    # These four are in the coordinates where every block of the present x is the identity.
    scaled_terms, scaled_duals = np.empty_like(terms), np.empty((count, 6))
    primal_steps, dual_steps = np.empty((count, 6)), np.empty((count, 6))
    best_x, best_duals, best_error = x.copy(), np.zeros((count, 6)), math.inf
    # What the starting dual's infeasibility could hide, were each variable to grow to 1, the size of a budget.
    hidden = 0.0

    for iteration in range(_MAX_ITERATIONS):
        newton[:] = 0.0
        gap = 0.0
        for i in range(size):
            residual[i], barrier[i] = gain[i], 0.0
        for row in range(count):
            lower, inverse = blocks.cholesky(blocks.combination(load(constant, row), terms, variables, used, row, x))
            if not lower[5] > 0:
                return best_x, best_duals, best_error
            if iteration == 0:
                store(duals, row, blocks.transposed_congruence(inverse, identity(0.1 * scale)))
            dual = blocks.transposed_congruence(lower, load(duals, row))
            store(inverses, row, inverse)
            store(scaled_duals, row, dual)
            gap += dual[0] + dual[2] + dual[5]
            for i in range(used[row]):
                term, own = blocks.congruence(inverse, load_slot(terms, row, i)), variables[row, i]
                blocks.store_slot(scaled_terms, row, i, term)
                product = blocks.symmetric_product(dual, term)
                residual[own] += product[0] + product[2] + product[5]
                barrier[own] += term[0] + term[2] + term[5]
                for j in range(i + 1):
                    other = variables[row, j]
                    newton[offset[max(own, other)] + min(own, other)] += inner(product, load_slot(scaled_terms, row, j))

        objective, drift = 0.0, 0.0
        for i in range(size):
            objective += gain[i] * x[i]
            drift += abs(residual[i] * x[i])
            if iteration == 0:
                hidden += abs(residual[i]) * max(abs(x[i]), 1.0)
        error = (gap + drift + hidden) / (abs(objective) + _SMALL_OBJECTIVE * min(scale, 1.0))
        if error < best_error:
            best_x, best_duals, best_error = x.copy(), duals.copy(), error
        if best_error <= tolerance or (best_error < 1e-5 and not error < 10 * best_error):
            break

        _factorise(newton, first, offset)
        centre, primal_length, dual_length = 0.0, 1.0, 1.0
        for corrector in range(2):
            for i in range(size):
                step[i] = gain[i] + centre * barrier[i]
            for row in range(count):
                target = identity(centre)
                if corrector:
                    second_order = blocks.symmetric_product(load(dual_steps, row), load(primal_steps, row))
                    target = add(target, -1.0, second_order)
                    for i in range(used[row]):
                        step[variables[row, i]] -= inner(second_order, load_slot(scaled_terms, row, i))
                store(dual_steps, row, target)
            _substitute(newton, first, offset, step)
            primal_length = dual_length = 1.2 if corrector else 1.0
            for row in range(count):
                dual = load(scaled_duals, row)
                move = blocks.combination(identity(0.0), scaled_terms, variables, used, row, step)
                dual_move = add(add(load(dual_steps, row), -1.0, dual), -1.0, blocks.symmetric_product(dual, move))
                store(primal_steps, row, move)
                store(dual_steps, row, dual_move)
                primal_length = blocks.longest_step(identity(1.0), move, primal_length)
                dual_length = blocks.longest_step(dual, dual_move, dual_length)
            if not corrector:
                predicted = 0.0
                for row in range(count):
                    moved = add(identity(1.0), primal_length, load(primal_steps, row))
                    predicted += inner(moved, add(load(scaled_duals, row), dual_length, load(dual_steps, row)))
                centring = (predicted / gap) ** 2
                if hidden > 10 * gap:
                    # Closing the gap far ahead of the infeasibility would pin the iterates to the boundary.
                    centring = max(centring, 0.25)
                centre = min(centring, 1.0) * gap / (3 * count)

        caution = 0.9 + 0.09 * min(primal_length, dual_length, 1.0)
        primal_length, dual_length = min(1.0, caution * primal_length), min(1.0, caution * dual_length)
        hidden *= 1 - dual_length
        for i in range(size):
            x[i] += primal_length * step[i]
        for row in range(count):
            moved = add(load(scaled_duals, row), dual_length, load(dual_steps, row))
            store(duals, row, blocks.transposed_congruence(load(inverses, row), moved))
    return best_x, best_duals, best_error


@compiled
def _skyline(variables: Array, used: Array, size: int) -> tuple[Array, Array]:
    """Each row's first column in the Newton matrix, and offsets such that entry (i, j) is at offset[i] + j."""
    first, offset = np.arange(size), np.zeros(size, np.int64)
    for row in range(len(used)):
        lowest = size
        for i in range(used[row]):
            lowest = min(lowest, variables[row, i])
        for i in range(used[row]):
            first[variables[row, i]] = min(first[variables[row, i]], lowest)
    for i in range(1, size):
        offset[i] = offset[i - 1] + i - first[i]
    return first, offset


@compiled
def _factorise(matrix: Array, first: Array, offset: Array) -> None:
    """Cholesky in place, with the diagonal inverted. A pivot lost to rounding freezes its variable for this step."""
    for i in range(len(first)):
        for j in range(first[i], i + 1):
            total = entry = matrix[offset[i] + j]
            for k in range(max(first[i], first[j]), j):
                total -= matrix[np.uint64(offset[i] + k)] * matrix[np.uint64(offset[j] + k)]
            if j < i:
                matrix[offset[i] + j] = total * matrix[offset[j] + j]
            else:
                matrix[offset[i] + i] = 1 / math.sqrt(total) if total > 1e-15 * entry else 0.0


@compiled
def _substitute(matrix: Array, first: Array, offset: Array, vector: Array) -> None:
    for i in range(len(first)):
        total = vector[i]
        for k in range(first[i], i):
            total -= matrix[np.uint64(offset[i] + k)] * vector[np.uint64(k)]
        vector[i] = total * matrix[offset[i] + i]
    for i in range(len(first) - 1, -1, -1):
        value = vector[i] = vector[i] * matrix[offset[i] + i]
        for k in range(first[i], i):
            vector[np.uint64(k)] -= matrix[np.uint64(offset[i] + k)] * value
