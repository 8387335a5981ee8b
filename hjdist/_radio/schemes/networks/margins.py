"""A cell under errors by convex programs alone, for the few on which one path does not settle.

With both levels held, all the blocks are linear, and a plain interior-point method finds the most noise t that Bob can
bear. Dinkelbach's step then moves d towards where t is 1.
"""

import math
from collections.abc import Callable

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.schemes.networks.path import TRUSTED_ERROR, Ends
from hjdist._sdp import hermitian_steps as steps
from hjdist._sdp.blas import routine
from hjdist._sdp.hermitian_program import Pattern
from hjdist._sdp.hermitian_steps import Iterate
from hjdist._sdp.small_matrices import dot

_ROUNDS = 25
_ITERATIONS = 80
_TOLERANCE = 1e-7  # as a share of d
_BOLDNESS = 0.9  # the share of the way to the boundary that a step goes


def climb(pattern: Pattern, frames: Array, start: Callable[[int, float], Array], brackets: Array) -> Ends:
    """`start` gives a draw's strictly feasible unknowns at a d. A bracket is the least d, a guess, and the most."""
    at, count = steps.new_iterate(pattern), len(frames)
    z, duals = np.ones((count, len(pattern.envelope))), np.zeros((count, len(at.scaling)), complex)
    found, trial = np.zeros((count, 4)), (z[0].copy(), duals[0].copy())
    found[:, 3] = np.inf
    for draw, (low, guess, most) in enumerate(brackets):
        high, ratio = most, guess if guess < most else (low + most) / 2
        for _ in range(_ROUNDS):
            at.z[:-1] = start(draw, ratio)
            noise, signal, in_cap, error = _most_noise(pattern, frames[draw], at, most / ratio, *trial)
            if not error < math.inf:
                break
            # Bob's worst channel gets `signal` times d, and so allows this d.
            better = ratio * signal / max(signal - noise + 1, 1)
            if (off := abs(better / ratio - 1) + error) < found[draw, 3]:
                found[draw] = min(better, ratio), math.exp(trial[0][-1]), in_cap / signal, off
                z[draw], duals[draw] = trial
            low, high = (ratio, high) if noise > 1 else (low, ratio)
            if (off < 3 * _TOLERANCE and noise < 2) or high - low < TRUSTED_ERROR * high:
                break
            # Far above the best d nothing is sent, which says no more than that.
            ratio = better if max(low, ratio / 4) < better < high else max((low + high) / 2, math.sqrt(low * high))
    return Ends(z, duals, *found.T)


@routine
def _most_noise(
    pattern: Pattern, frames: Array, at: Iterate, scale: float, z: Array, duals: Array
) -> tuple[float, float, float, float]:
    """t, its slopes in −ln d and in ln c, and the error as a share of d. `scale` is an upper bound on t."""
    order, noise = len(at.diagonal), len(z) - 3
    found, gradient, moves = (0.0, 0.0, 0.0, math.inf), (1.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
    if not steps.begin(pattern, frames, at, 10 * (scale + abs(at.z[noise])) / order):
        return found
    least = math.inf
    for _ in range(_ITERATIONS):
        infeasibility, gap = steps.linearise(pattern, frames, at), dot(at.diagonal, at.diagonal)
        infeasibility += abs(1 + at.pull[noise]) * (1 + abs(at.z[noise]))
        for i in range(noise):
            infeasibility += abs(at.pull[i] * at.z[i])
        signal, error = max(-at.pull[noise + 1], 1e-300), gap + infeasibility
        if error < least:
            found, least = (at.z[noise], signal, at.pull[noise + 2], error / signal), error
            steps.keep(pattern, at, z, duals)
        if not error > max(_TOLERANCE * max(signal, 1), 1e-3 * abs(at.z[noise] - 1)) or gap < 1e-3 * infeasibility:
            break
        steps.assemble(pattern, at, 0.0)
        steps.factorise(pattern, at, (steps.HELD, steps.HELD))
        primal, dual = steps.direction(pattern, at, gradient, 0.0, 0.0, moves)
        primal, dual = min(primal, 1.0), min(dual, 1.0)
        gain = min(max(steps.gap_after(pattern, at, primal, dual) / gap, 0.0), 1.0)
        aim = max(gain**2 * gap, min(gap, 0.1 * infeasibility)) / order
        primal, dual = steps.direction(pattern, at, gradient, aim, min(3 * min(primal, dual), 1.0), moves)
        if not steps.advance(pattern, at, _BOLDNESS * primal, _BOLDNESS * dual):
            break
    return found
