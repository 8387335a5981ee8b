"""The built-in solver of `solve_sdp`: maximise gᵀz subject to Hermitian blocks X(z) ⪰ 0.

It follows the central path of the homogeneous self-dual embedding (Ye, Todd and Mizuno), with Mehrotra's corrector. The
constant of X gets a factor τ, and the duality gap a slack κ. Where τ stays positive, z/τ and Z/τ tend to the optimum.
Where it falls to 0, z or Z tends to a ray.

A step is written dz = u + t·z and dτ = t·τ. The column of t in the Newton system is then h = Λ + r, which stays small
while the scaled constant does not.
"""

import math
from collections.abc import Iterator

import numpy as np

from hjdist._sdp import ipm, presolve
from hjdist._sdp.ipm import Iterate
from hjdist._sdp.linalg import (
    ADJOINT,
    AS_IS,
    BLAS_ORDER,
    add_hermitian_part,
    axpy,
    cholesky,
    dot,
    fastmath_kernel,
    gemm,
    max_step_length,
)
from hjdist._sdp.lmi import Pattern, offsets
from hjdist._sdp.low_rank import factor_blocks
from hjdist._sdp.program import (
    BLOCK,
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    Answer,
    Program,
    per_structure,
    require_memory,
    sum_by_index,
)
from hjdist._sdp.small_blocks import in_small_blocks
from hjdist._util.arrays import Array

SOLVED, PRIMAL_INFEASIBLE, DUAL_INFEASIBLE, STALLED = range(4)
KAPPA, RESIDUAL_SCALE, ITERATIONS = range(3)  # the places in `state`. All residuals shrink by the same scale.
_MOST_ITERATIONS = 100
# The share of the way to the boundary that a step goes, after the shortest predictor and after a whole one.
_STEP_FRACTIONS = (0.9, 0.99)
_REFINED_UNDER = 1e-4  # the residuals' scale from which each step is refined once
_SHORTER = (1.0, 0.995, 0.985, 0.97, 0.94, 0.9, 0.85, 0.8, 0.73, 0.66, 0.58, 0.5, 0.42, 0.34, 0.27, 0.2, 0.14)
_FREE = (-math.inf, math.inf, -math.inf, math.inf)
_TOLERANCES = (1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14, 1e-15)
_STATUSES = {
    SOLVED: [OPTIMAL],
    PRIMAL_INFEASIBLE: [INFEASIBLE],
    DUAL_INFEASIBLE: [UNBOUNDED],
    STALLED: [OPTIMAL, INFEASIBLE, UNBOUNDED],
}


@fastmath_kernel
def follow_central_path(
    pattern: Pattern, frames: Array, at: Iterate, gain: Array, state: Array, tolerance: float, vectors: Array, h: Array
) -> int:
    """Follow the central path until an optimum or a ray is within the tolerance, or no step can be taken.

    `gain` ends with a 0 for the constant. `vectors` (4, unknowns + 1) and `h` (packed) are scratch.
    """
    count = len(gain) - 1
    order = len(at.diagonal) + 1
    along_t = vectors[0]
    weights = vectors[1]
    of_residual = vectors[2]
    dual_residual = vectors[3]
    while True:
        infeasibility = ipm.linearise(pattern, frames, at)
        tau = at.z[count]
        gap = dot(at.diagonal, at.diagonal)
        primal = dot(gain, at.z)
        dual = at.dual_adjoint[count]
        largest_adjoint = 0.0
        for i in range(count):
            dual_residual[i] = at.dual_adjoint[i] + tau * gain[i]
            infeasibility += abs(dual_residual[i] * at.z[i])
            largest_adjoint = max(largest_adjoint, abs(at.dual_adjoint[i]))
        size = max(abs(primal), abs(dual), 1e-3 * tau)
        if gap + infeasibility < tolerance * tau * size and state[RESIDUAL_SCALE] < tolerance * tau:
            return SOLVED
        if largest_adjoint < -1e-2 * tolerance * dual and tau < 1e-3 * state[KAPPA]:
            return PRIMAL_INFEASIBLE
        if state[RESIDUAL_SCALE] + tau < 1e-2 * tolerance * primal and tau < 1e-3 * state[KAPPA]:
            return DUAL_INFEASIBLE
        if state[ITERATIONS] >= _MOST_ITERATIONS or not gap + infeasibility > 0:
            return STALLED
        state[ITERATIONS] += 1

        ipm.assemble_schur(pattern, at, 0.0)
        ipm.factorise_schur(pattern, at, (0.0, 0.0))
        of_residual[:] = 0
        ipm.apply_adjoint(pattern, at, at.residual, of_residual)
        for i in range(count):
            along_t[i] = tau * gain[i] - at.dual_adjoint[i] - of_residual[i]
            weights[i] = dual_residual[i] + of_residual[i]
        ipm.solve_schur(at, along_t, _FREE)
        h[:] = 0
        ipm.add_diagonal(pattern, at, 1.0, h)
        overlap = gap + dot(h, at.residual)  # hᵀΛ
        axpy(h, 1.0, at.residual)
        pair = tau * state[KAPPA]
        pivot = pair + dot(h, h) + dot(weights, along_t)

        step_fraction = 1.0
        share = 1.0  # of the residuals, that the step removes
        centre = second_order = length = t = of_kappa = 0.0
        for corrected in range(2):
            ipm.set_centring_target(pattern, at, centre, float(corrected))
            for i in range(count):
                at.step[i] = share * (dual_residual[i] - of_residual[i]) - at.dual_adjoint[i]
            if corrected:
                ipm.apply_adjoint(pattern, at, at.centring, at.step)
            at.step[count] = 0
            ipm.solve_schur(at, at.step, _FREE)
            towards = centre - pair - second_order  # τ·dκ + κ·dτ
            t = towards - dot(weights, at.step) + dot(h, at.centring) - overlap
            t = (t + share * (overlap + pair - dot(h, at.residual))) / pivot
            axpy(at.step, t, along_t)
            _recover_steps(pattern, at, h, t, share)
            if corrected and state[RESIDUAL_SCALE] < _REFINED_UNDER:
                for i in range(count):
                    of_residual[i] = share * dual_residual[i] + t * tau * gain[i]
                ipm.apply_adjoint(pattern, at, at.dual_step, of_residual)
                ipm.solve_schur(at, of_residual, _FREE)
                axpy(at.step, 1.0, of_residual)
                ipm.apply_jacobian(pattern, at, of_residual, h)
                axpy(at.slack_step, 1.0, h)
                axpy(at.dual_step, -1.0, h)
            of_kappa = towards / pair - t  # dκ/κ
            length = 1 / max(step_fraction, -t, -of_kappa)
            length = _max_step(pattern, at, at.slack_step, length)
            length = _max_step(pattern, at, at.dual_step, length)
            if not corrected:
                share = 1 - (1 - length) ** 2
                step_fraction = _STEP_FRACTIONS[0] + (_STEP_FRACTIONS[1] - _STEP_FRACTIONS[0]) * length
                centre = (1 - share) * (gap + pair) / order
                second_order = pair * t * of_kappa
        length *= step_fraction
        if not length > 1e-4:
            return STALLED
        axpy(at.step, t, at.z)
        if not ipm.take_step(pattern, at, length, length):
            return STALLED
        state[KAPPA] *= 1 + length * of_kappa
        state[RESIDUAL_SCALE] *= 1 - length * share


@fastmath_kernel
def _max_step(pattern: Pattern, at: Iterate, packed: Array, length: float) -> float:
    """Return how far Λ can move along `packed`, up to `length`.

    Each test of a large block is a Cholesky factorisation, so the search is fine only near a whole step.
    """
    for block in range(len(pattern.orders)):
        diagonal = at.diagonal[pattern.diagonal_at[block] : pattern.diagonal_at[block + 1]]
        step = packed[pattern.square_at[block] :]
        if len(diagonal) < BLAS_ORDER:
            length = max_step_length(diagonal, step, length, at.squares[0])
        elif not cholesky(diagonal, length, step, at.squares[0]):
            too_long = 0
            enough = len(_SHORTER) - 1
            while enough - too_long > 1:
                middle = (too_long + enough) // 2
                if cholesky(diagonal, length * _SHORTER[middle], step, at.squares[0]):
                    enough = middle
                else:
                    too_long = middle
            length *= _SHORTER[enough]
            if enough == len(_SHORTER) - 1:
                length = max_step_length(diagonal, step, length, at.squares[0])
    return length


@fastmath_kernel
def _recover_steps(pattern: Pattern, at: Iterate, h: Array, t: float, share: float) -> None:
    """Compute dS and dZ for the u in `at.step`."""
    ipm.apply_jacobian(pattern, at, at.step, at.slack_step)
    axpy(at.slack_step, t, h)
    axpy(at.slack_step, share, at.residual)
    ipm.recover_dual_step(pattern, at)


class PrimalDualPair:
    """A presolved program, which can be solved as it stands or as its dual.

    The one with fewer unknowns is quicker.
    """

    def __init__(self, program: Program) -> None:
        program, to_cones = in_small_blocks(program)
        if (is_empty := _empty_diagonals(program)) is not None:
            program = program.with_numbers(program.values, program.offset + is_empty, program.cost)
        self._program, to_zeros = presolve.remove_zero_variables(program)
        self._postsolves = to_cones, to_zeros
        self.unknowns, self.equalities = presolve.count_unknowns(self._program)

    def answers(self, as_dual: bool) -> Iterator[Answer]:
        """Yield ever more accurate answers along one central path, of the program or of its dual."""
        program = self._program
        postsolves = list(self._postsolves)
        if as_dual:
            program, postsolve = presolve.dualize(program)
            postsolves.append(postsolve)
        equalities = self.equalities[as_dual]
        unknowns = self.unknowns[as_dual]
        require_memory(24 * equalities * (2 * equalities + unknowns), f"removing {equalities:,} equalities")
        require_memory(16 * unknowns**2, f"a Newton matrix of order {unknowns:,}")
        program, postsolve = presolve.eliminate_equalities(program)
        for answer in _answers(program):
            for each in (postsolve, *reversed(postsolves)):
                answer = each(answer)
            yield answer


@per_structure
def _empty_diagonals(program: Program) -> Array | None:
    """Mark the diagonals of the blocks with nothing in them. They have no interior, and a constant gives them one."""
    cones = program.cones
    by_row = np.bincount(program.rows, minlength=len(cones.cone)) + program.offset
    is_empty = (sum_by_index(cones.cone, by_row, len(cones.kinds)) == 0) & (cones.kinds == BLOCK)
    return is_empty[cones.cone] & (cones.first == cones.second) if is_empty.any() else None


@per_structure
def _packed_places(program: Program) -> Array:
    cones = program.cones
    return offsets(cones.orders**2)[cones.cone] + cones.first * cones.orders[cones.cone] + cones.second


def _answers(program: Program) -> Iterator[Answer]:
    cones = program.cones
    if not len(cones.kinds):
        yield Answer(OPTIMAL, np.zeros(len(program.cost)), np.zeros(0), 0)
        return
    pattern, frames = factor_blocks(program)
    needed = 8 * pattern.jacobian_at[-1] + 16 * pattern.spans.max() ** 2 + 200 * pattern.square_at[-1]
    require_memory(needed, "the interior-point method")
    at = ipm.new_iterate(pattern)
    gain = np.append(-program.cost, 0.0)
    state = np.array([1.0, 1.0, 0.0])
    vectors = np.zeros((4, len(gain)))
    packed = np.zeros(len(at.residual))
    where = _packed_places(program)
    _start_at_identity(pattern, at)
    for tolerance in _TOLERANCES:
        before = state[ITERATIONS]
        end = follow_central_path(pattern, frames, at, gain, state, tolerance, vectors, packed)
        _write_duals(pattern, at, packed)
        if state[ITERATIONS] > before or tolerance == _TOLERANCES[0]:
            for status in _STATUSES[end]:
                scale = 1 / at.z[-1] if status == OPTIMAL else 1.0
                yield Answer(status, scale * at.z[:-1], scale * packed[where], int(state[ITERATIONS]))
        if end == STALLED:
            return


@fastmath_kernel
def _start_at_identity(pattern: Pattern, at: Iterate) -> None:
    """Start at z = 0 and S = Z = I."""
    at.z[: len(at.z) - 1] = 0
    at.diagonal[:] = 1
    for block in range(len(pattern.orders)):
        for i in range(pattern.orders[block]):
            at.scaling[pattern.square_at[block] + i * (pattern.orders[block] + 1)] = 1


@fastmath_kernel
def _write_duals(pattern: Pattern, at: Iterate, packed: Array) -> None:
    """Write the dual blocks Z = Wᴴ Λ W into `packed`."""
    packed[:] = 0
    for block in range(len(pattern.orders)):
        order = pattern.orders[block]
        square = pattern.square_at[block]
        for k in range(order * order):
            at.squares[0, k] = at.scaling[square + k].conjugate()
            at.squares[1, k] = at.squares[0, k] * (at.diagonal[pattern.diagonal_at[block] + k // order] / 2)
        gemm(at.squares[2], at.squares[0], at.squares[1], (order, order, order), (ADJOINT, AS_IS))
        add_hermitian_part(packed[square:], np.int64(1), at.squares[2], order)
