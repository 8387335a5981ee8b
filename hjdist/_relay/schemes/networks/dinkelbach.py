"""Solve a cell under errors by Dinkelbach's method, for the few on which one path does not settle.

With both levels held, all the blocks are linear, and a plain interior-point method finds the most noise t that Bob can
bear. Dinkelbach's step then moves d towards where t is 1.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from hjdist._relay.schemes.networks.path import TRUSTED_ERROR, predict_and_correct
from hjdist._relay.schemes.path_following import IpmOptions, PathEnds
from hjdist._sdp import ipm
from hjdist._sdp.ipm import Iterate
from hjdist._sdp.linalg import dot, fastmath_kernel
from hjdist._sdp.lmi import Pattern
from hjdist._util.arrays import Array

_ROUNDS = 25
_EVEN = 2e-6  # d and c count as equal within this share
_SPARE = 1e3  # the relay may have power to spare where it could give Bob this many times d
_OPTIONS = IpmOptions(1e-7, 150, 10.0, 0.0)


def refine_cells(
    ends: PathEnds, pattern: Pattern, frames: Array, start_at: Callable[[int, float], Array], caps: Array, most: Array
) -> None:
    """Improve the `ends` of the paths at these caps, in place.

    `start_at` gives a draw's strictly feasible unknowns at a d, and `most` is an upper bound on each draw's d.
    """
    at = ipm.new_iterate(pattern)

    def dinkelbach(draw: int, low: float, guess: float) -> PathEnds:
        return _dinkelbach(pattern, frames[draw], at, partial(start_at, draw), (low, guess, most[draw]))

    def take(draw: int, found: PathEnds) -> None:
        for column, value in zip(ends, found, strict=True):
            column[draw] = value[0]

    for draw in np.flatnonzero(~(ends.error < TRUSTED_ERROR)).tolist():
        found = dinkelbach(draw, 0.0, 0.99 * ends.ratio[draw] if ends.ratio[draw] > 0 else caps[draw])
        if found.error[0] < ends.error[draw]:
            take(draw, found)
    # With power to spare, d can level off as the relay's power grows, and A = c S gives everyone the same s. Both
    # methods can stop on such a plateau though Bob could get more, so the convex programs start from just over it.
    is_even = abs(ends.ratio / caps - 1) < _EVEN
    may_spare = (ends.ratio > 0) & (most > _SPARE * ends.ratio)
    for draw in np.flatnonzero(is_even | may_spare).tolist():
        reached = caps[draw] if is_even[draw] else ends.ratio[draw]
        found = dinkelbach(draw, (1 - _EVEN) * reached, (1 + _EVEN) * reached)
        if found.ratio[0] > (1 + _EVEN) * reached or found.error[0] < TRUSTED_ERROR:
            take(draw, found)


def _dinkelbach(
    pattern: Pattern, frames: Array, at: Iterate, start_at: Callable[[float], Array], bracket: tuple[float, ...]
) -> PathEnds:
    """Find one cell's best d. The bracket holds the least d, a guess, and the most."""
    low, guess, most = bracket
    high = most
    ratio = guess if guess < most else (low + most) / 2
    z = np.ones(len(pattern.envelope))
    duals = np.zeros(len(at.scaling), complex)
    best = PathEnds(z[None].copy(), duals[None].copy(), *np.array([[0.0], [0.0], [0.0], [np.inf]]))
    for _ in range(_ROUNDS):
        at.z[:-1] = start_at(ratio)
        noise, signal, in_cap, error = _max_tolerable_noise(pattern, frames, at, _OPTIONS, most / ratio, z, duals)
        if not error < math.inf:
            break
        # Bob's worst channel gets `signal` times d, and so allows this d.
        better = ratio * signal / max(signal - noise + 1, 1)
        off = abs(better / ratio - 1) + error
        if off < best.error[0]:
            numbers = np.array([[min(better, ratio)], [math.exp(z[-1])], [in_cap / signal], [off]])
            best = PathEnds(z[None].copy(), duals[None].copy(), *numbers)
        if noise > 1:
            low = ratio
        else:
            high = ratio
        if (off < 3 * _OPTIONS.tolerance and noise < 2) or high - low < TRUSTED_ERROR * high:
            break
        # Far above the best d nothing is sent, which says no more than that.
        ratio = better if max(low, ratio / 4) < better < high else max((low + high) / 2, math.sqrt(low * high))
    return best


@fastmath_kernel
def _max_tolerable_noise(
    pattern: Pattern, frames: Array, at: Iterate, options: IpmOptions, scale: float, z: Array, duals: Array
) -> tuple[float, float, float, float]:
    """Return t, its slopes in −ln d and in ln c, and the error as a share of d. `scale` is an upper bound on t."""
    order = len(at.diagonal)
    noise = len(z) - 3
    found = (0.0, 0.0, 0.0, math.inf)
    gradient = (1.0, 0.0, 0.0)
    moves = (0.0, 0.0, 0.0, 0.0)
    if not ipm.initialise(pattern, frames, at, options.first_gap * (scale + abs(at.z[noise])) / order):
        return found
    least = math.inf
    # What the starting duals' infeasibility could hide, were each unknown to grow to 1, the size of a budget.
    hidden = 0.0
    for iteration in range(options.iterations):
        infeasibility = ipm.linearise(pattern, frames, at)
        gap = dot(at.diagonal, at.diagonal)
        infeasibility += abs(1 + at.dual_adjoint[noise]) * (1 + abs(at.z[noise]))
        for i in range(noise):
            infeasibility += abs(at.dual_adjoint[i] * at.z[i])
            if iteration == 0:
                hidden += abs(at.dual_adjoint[i])
        signal = max(-at.dual_adjoint[noise + 1], 1e-300)
        infeasibility += hidden * max(signal, 1)
        error = gap + infeasibility
        if error < least:
            least = error
            found = at.z[noise], signal, at.dual_adjoint[noise + 2], error / signal
            ipm.save_iterate(pattern, at, z, duals)
        if not error > max(options.tolerance * max(signal, 1), 1e-3 * abs(at.z[noise] - 1)):
            break
        if gap < 1e-3 * infeasibility and hidden == 0:  # rounding has the last word
            break
        ipm.assemble_schur(pattern, at, 0.0)
        ipm.factorise_schur(pattern, at, (ipm.HELD, ipm.HELD))
        primal, dual = predict_and_correct(pattern, at, options, gradient, moves, infeasibility)
        if not ipm.take_step(pattern, at, primal, dual):
            break
        hidden *= 1 - dual
    return found
