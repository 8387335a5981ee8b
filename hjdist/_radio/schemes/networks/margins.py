"""A cell under errors by convex programs alone, for the few on which one path does not settle.

With both levels held, all the blocks are linear, and a plain interior-point method finds the most noise t that Bob can
bear. Dinkelbach's step then moves d towards where t is 1.
"""

import math
from collections.abc import Callable

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.schemes.levels import Ends, Pace
from hjdist._radio.schemes.networks.path import TRUSTED_ERROR, predict_and_correct
from hjdist._sdp import hermitian_steps as steps
from hjdist._sdp.blas import routine
from hjdist._sdp.hermitian_program import Pattern
from hjdist._sdp.hermitian_steps import Iterate
from hjdist._sdp.small_matrices import dot

_ROUNDS = 25


def climb(pattern: Pattern, frames: Array, pace: Pace, start: Callable[[int, float], Array], brackets: Array) -> Ends:
    """`start` gives a draw's strictly feasible unknowns at a d. A bracket is the least d, a guess, and the most."""
    at, count = steps.new_iterate(pattern), len(frames)
    z, duals = np.ones((count, len(pattern.envelope))), np.zeros((count, len(at.scaling)), complex)
    found, trial = np.zeros((count, 4)), (z[0].copy(), duals[0].copy())
    found[:, 3] = np.inf
    for draw, (low, guess, most) in enumerate(brackets):
        high, ratio = most, guess if guess < most else (low + most) / 2
        for _ in range(_ROUNDS):
            at.z[:-1] = start(draw, ratio)
            noise, signal, in_cap, error = _most_noise(pattern, frames[draw], at, pace, most / ratio, *trial)
            if not error < math.inf:
                break
            # Bob's worst channel gets `signal` times d, and so allows this d.
            better = ratio * signal / max(signal - noise + 1, 1)
            if (off := abs(better / ratio - 1) + error) < found[draw, 3]:
                found[draw] = min(better, ratio), math.exp(trial[0][-1]), in_cap / signal, off
                z[draw], duals[draw] = trial
            low, high = (ratio, high) if noise > 1 else (low, ratio)
            if (off < 3 * pace.tolerance and noise < 2) or high - low < TRUSTED_ERROR * high:
                break
            # Far above the best d nothing is sent, which says no more than that.
            ratio = better if max(low, ratio / 4) < better < high else max((low + high) / 2, math.sqrt(low * high))
    return Ends(z, duals, *found.T)


@routine
def _most_noise(
    pattern: Pattern, frames: Array, at: Iterate, pace: Pace, scale: float, z: Array, duals: Array
) -> tuple[float, float, float, float]:
    """t, its slopes in −ln d and in ln c, and the error as a share of d. `scale` is an upper bound on t."""
    order, noise = len(at.diagonal), len(z) - 3
    found, gradient, moves = (0.0, 0.0, 0.0, math.inf), (1.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
    if not steps.begin(pattern, frames, at, pace.first_gap * (scale + abs(at.z[noise])) / order):
        return found
    least = math.inf
    # What the starting duals' infeasibility could hide, were each unknown to grow to 1, the size of a budget.
    hidden = 0.0
    for iteration in range(pace.iterations):
        infeasibility = steps.linearise(pattern, frames, at)
        gap = dot(at.diagonal, at.diagonal)
        infeasibility += abs(1 + at.pull[noise]) * (1 + abs(at.z[noise]))
        for i in range(noise):
            infeasibility += abs(at.pull[i] * at.z[i])
            if iteration == 0:
                hidden += abs(at.pull[i])
        signal = max(-at.pull[noise + 1], 1e-300)
        infeasibility += hidden * max(signal, 1)
        error = gap + infeasibility
        if error < least:
            least = error
            found = at.z[noise], signal, at.pull[noise + 2], error / signal
            steps.keep(pattern, at, z, duals)
        if not error > max(pace.tolerance * max(signal, 1), 1e-3 * abs(at.z[noise] - 1)):
            break
        if gap < 1e-3 * infeasibility and hidden == 0:  # rounding has the last word
            break
        steps.assemble(pattern, at, 0.0)
        steps.factorise(pattern, at, (steps.HELD, steps.HELD))
        primal, dual = predict_and_correct(pattern, at, pace, gradient, moves, infeasibility)
        if not steps.advance(pattern, at, primal, dual):
            break
        hidden *= 1 - dual
    return found
