"""The interior-point loop for any program of Hermitian blocks: maximise gᵀz subject to X(z) ⪰ 0.

It follows the central path of the homogeneous self-dual embedding (Ye, Todd and Mizuno), with Mehrotra's corrector. The
constant of X gets a factor τ, and the duality gap a slack κ. Where τ stays positive, z/τ and Z/τ tend to the optimum.
Where it falls to 0, z or Z tends to a ray.

A step is written dz = u + t·z and dτ = t·τ. The column of t in the Newton system is then h = Λ + r, which stays small
while the scaled constant does not.
"""

import math

from hjdist._sdp import hermitian_steps as steps
from hjdist._sdp.blas import routine
from hjdist._sdp.hermitian_program import Pattern
from hjdist._sdp.hermitian_steps import Iterate
from hjdist._sdp.small_matrices import add_to, dot
from hjdist._util.arrays import Array

SOLVED, NO_Z, NO_DUAL, STALLED = range(4)
KAPPA, SHRINKAGE, ITERATIONS = range(3)  # the places in `state`. The shrinkage is that of all residuals.
_MOST_ITERATIONS = 100
# The share of the way to the boundary that a step goes, after the shortest predictor and after a whole one.
_BOLDNESS = (0.9, 0.99)
_REFINED_UNDER = 1e-4  # the shrinkage from which each step is refined once
_FREE = (-math.inf, math.inf, -math.inf, math.inf)


@routine
def follow(
    pattern: Pattern, frames: Array, at: Iterate, gain: Array, state: Array, tolerance: float, vectors: Array, h: Array
) -> int:
    """Go on from `at` until an optimum or a ray is within the tolerance, or no step can be taken.

    `gain` ends with a 0 for the constant. `vectors` (4, unknowns + 1) and `h` (packed) are scratch.
    """
    count = len(gain) - 1
    order = len(at.diagonal) + 1
    along_t = vectors[0]
    weights = vectors[1]
    of_excess = vectors[2]
    residual = vectors[3]
    while True:
        worth = steps.linearise(pattern, frames, at)
        tau = at.z[count]
        gap = dot(at.diagonal, at.diagonal)
        primal = dot(gain, at.z)
        dual = at.pull[count]
        largest_pull = 0.0
        for i in range(count):
            residual[i] = at.pull[i] + tau * gain[i]
            worth += abs(residual[i] * at.z[i])
            largest_pull = max(largest_pull, abs(at.pull[i]))
        size = max(abs(primal), abs(dual), 1e-3 * tau)
        if gap + worth < tolerance * tau * size and state[SHRINKAGE] < tolerance * tau:
            return SOLVED
        if largest_pull < -1e-2 * tolerance * dual and tau < 1e-3 * state[KAPPA]:
            return NO_Z
        if state[SHRINKAGE] + tau < 1e-2 * tolerance * primal and tau < 1e-3 * state[KAPPA]:
            return NO_DUAL
        if state[ITERATIONS] >= _MOST_ITERATIONS or not gap + worth > 0:
            return STALLED
        state[ITERATIONS] += 1

        steps.assemble(pattern, at, 0.0)
        steps.factorise(pattern, at, (0.0, 0.0))
        of_excess[:] = 0
        steps.pull(pattern, at, at.excess, of_excess)
        for i in range(count):
            along_t[i] = tau * gain[i] - at.pull[i] - of_excess[i]
            weights[i] = residual[i] + of_excess[i]
        steps.substitute(at, along_t, _FREE)
        h[:] = 0
        steps.add_diagonal(pattern, at, 1.0, h)
        overlap = gap + dot(h, at.excess)  # hᵀΛ
        add_to(h, 1.0, at.excess)
        pair = tau * state[KAPPA]
        pivot = pair + dot(h, h) + dot(weights, along_t)

        boldness = 1.0
        share = 1.0  # of the residuals, that the step removes
        centre = second_order = length = t = of_kappa = 0.0
        for corrected in range(2):
            steps.aim(pattern, at, centre, float(corrected))
            for i in range(count):
                at.step[i] = share * (residual[i] - of_excess[i]) - at.pull[i]
            if corrected:
                steps.pull(pattern, at, at.centring, at.step)
            at.step[count] = 0
            steps.substitute(at, at.step, _FREE)
            towards = centre - pair - second_order  # τ·dκ + κ·dτ
            t = towards - dot(weights, at.step) + dot(h, at.centring) - overlap
            t = (t + share * (overlap + pair - dot(h, at.excess))) / pivot
            add_to(at.step, t, along_t)
            _finish(pattern, at, h, t, share)
            if corrected and state[SHRINKAGE] < _REFINED_UNDER:
                for i in range(count):
                    of_excess[i] = share * residual[i] + t * tau * gain[i]
                steps.pull(pattern, at, at.dual_step, of_excess)
                steps.substitute(at, of_excess, _FREE)
                add_to(at.step, 1.0, of_excess)
                steps.push(pattern, at, of_excess, h)
                add_to(at.slack_step, 1.0, h)
                add_to(at.dual_step, -1.0, h)
            of_kappa = towards / pair - t  # dκ/κ
            length = 1 / max(boldness, -t, -of_kappa)
            length = steps.longest(pattern, at, at.slack_step, length)
            length = steps.longest(pattern, at, at.dual_step, length)
            if not corrected:
                share = 1 - (1 - length) ** 2
                boldness = _BOLDNESS[0] + (_BOLDNESS[1] - _BOLDNESS[0]) * length
                centre = (1 - share) * (gap + pair) / order
                second_order = pair * t * of_kappa
        length *= boldness
        if not length > 1e-4:
            return STALLED
        add_to(at.step, t, at.z)
        if not steps.advance(pattern, at, length, length):
            return STALLED
        state[KAPPA] *= 1 + length * of_kappa
        state[SHRINKAGE] *= 1 - length * share


@routine
def _finish(pattern: Pattern, at: Iterate, h: Array, t: float, share: float) -> None:
    """dS and dZ for the u in `at.step`."""
    steps.push(pattern, at, at.step, at.slack_step)
    add_to(at.slack_step, t, h)
    add_to(at.slack_step, share, at.excess)
    steps.complete(pattern, at)
