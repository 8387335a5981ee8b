"""Find a network's whole design, or one cell of it, along one interior-point path.

The program's two levels stand for Bob's s, which is d, and for the cap c on every Eve's. They are (√d, c) with perfect
CSI, where all the blocks are linear, and (ln d, ln c) under errors. There the unknown before them is the noise t that
Bob can bear, which this path holds at 1. It is a local method and promises nothing: the scorer and the ceiling
judge what it finds.
"""

import math
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.path_following import IpmOptions, PathEnds, price_of_cap
from hjdist._sdp import ipm
from hjdist._sdp.ipm import Iterate
from hjdist._sdp.linalg import dot, fastmath_inline, fastmath_kernel
from hjdist._sdp.lmi import Pattern
from hjdist._util.arrays import Array

TRUSTED_ERROR = 3e-6  # of a cell, as a share of d
# These were tuned on random networks. They decide how many draws need a further path, and nothing else.
_HIGHEST_PRICE = 1.5
_PATIENCE = 8  # iterations without a better iterate, once the error is small
_WHOLE_STEP = 1.04  # a longest length over this leaves room for all of a step
_DEEPEST_FALL = 0.8  # of √d, d or d/c in one step, as a share


class _Levels(NamedTuple):
    ratio: float  # d
    cap: float  # c
    ratio_unit: float  # the first level's change for a change of 1 in ln d
    cap_unit: float  # and the second's for ln c


class _Residuals(NamedTuple):
    """How far an iterate is from the optimum. The gap and the infeasibility are shares of d."""

    slope: float  # of the objective, in the first level
    unit: float  # the objective's change for a change of 1 in ln d
    gap: float
    infeasibility: float
    elasticity: float  # the slope of ln d in ln c, from the duals
    price: float  # what that slope is at the best cap
    bend: float  # how fast the price grows


def follow_paths(
    pattern: Pattern,
    frames: Array,
    starts: Array,
    nu: Array,
    options: IpmOptions,
    *,
    logarithmic: bool,
    fixed_cap: bool,
) -> PathEnds:
    """Follow each draw's path. `frames` and `starts` have a row for each, and each start is strictly feasible."""
    at = ipm.new_iterate(pattern)
    z = starts.copy()
    duals = np.zeros((len(z), pattern.square_at[-1]), complex)
    found = np.zeros((len(z), 4))
    found[:, 3] = np.inf
    for draw in range(len(z)):
        at.z[:-1] = z[draw]
        _follow_one_path(
            pattern, frames[draw], at, nu[draw], options, logarithmic, fixed_cap, z[draw], duals[draw], found[draw]
        )
    return PathEnds(z, duals, *found.T)


@fastmath_kernel
def _follow_one_path(
    pattern: Pattern,
    frames: Array,
    at: Iterate,
    nu: float,
    options: IpmOptions,
    logarithmic: bool,
    fixed_cap: bool,
    z: Array,
    duals: Array,
    found: Array,
) -> None:
    """Follow one draw's path. `found` gets the numbers of `PathEnds`, for the iterate with the least error."""
    if not ipm.initialise(pattern, frames, at, options.first_gap / len(at.diagonal)):
        return
    # With perfect CSI the slope in √d stays as it starts, so that a steady price leaves a linear program.
    slope = 1.0 if logarithmic else 2 / at.z[len(z) - 2]
    held = fixed_cap
    stale = 0
    for _ in range(options.iterations):
        levels = _levels(at, logarithmic)
        now = _residuals(pattern, frames, at, nu, levels, slope, logarithmic)
        slope = now.slope
        held = fixed_cap or _holds_cap(held, levels, now)
        off = 0.0 if held else abs(now.elasticity - now.price)
        rest = now.infeasibility + min(off, 100 * off**2 / now.price)  # a cap that is slightly off costs its square
        error = now.gap + rest

        stale += found[3] < 1e-4
        if error < found[3]:
            found[0], found[1], found[2], found[3] = levels.ratio, levels.cap, now.elasticity, error
            ipm.save_iterate(pattern, at, z, duals)
            stale = 0
        if not error > options.tolerance or now.gap < 1e-4 * options.tolerance or stale > _PATIENCE:
            return

        is_near = now.gap + 0.3 * (now.infeasibility + off) < options.hessian_threshold
        _factorise_with_levels(pattern, at, options, levels, now, 1.0 if is_near else 0.0, logarithmic)
        gradient = 0.0, slope, -now.price * now.unit / levels.cap_unit
        moves = _allowed_moves(options.max_level_step, levels.cap, logarithmic, held)
        primal, dual = predict_and_correct(pattern, at, options, gradient, moves, rest * now.unit)
        if not _advance_levels(pattern, at, primal, dual, logarithmic):
            return


@fastmath_kernel
def predict_and_correct(
    pattern: Pattern,
    at: Iterate,
    options: IpmOptions,
    gradient: tuple[float, float, float],
    moves: tuple[float, float, float, float],
    other_errors: float,
) -> tuple[float, float]:
    """Find Mehrotra's step, and return its two lengths. The gap does not run far ahead of the other errors."""
    gap = dot(at.diagonal, at.diagonal)
    primal, dual = ipm.direction(pattern, at, gradient, 0.0, 0.0, moves)
    primal = min(primal, 1.0)
    dual = min(dual, 1.0)
    gain = min(max(ipm.gap_after(pattern, at, primal, dual) / gap, 0.0), 1.0)
    aim = max(gain**options.centring_exponent * gap, min(gap, options.infeasibility_weight * other_errors))
    weight = min(options.corrector_weight * min(primal, dual), 1.0)
    primal, dual = ipm.direction(pattern, at, gradient, aim / len(at.diagonal), weight, moves)
    # A whole dual step leaves no infeasibility, which strong channels would magnify in the ceiling.
    return options.step_fraction * primal, 1.0 if dual > _WHOLE_STEP else min(options.step_fraction * dual, 1.0)


@fastmath_inline
def _levels(at: Iterate, logarithmic: bool) -> _Levels:
    first, second = at.z[len(at.z) - 3], at.z[len(at.z) - 2]  # the last entry is the constant 1
    if logarithmic:
        return _Levels(math.exp(first), math.exp(second), 1.0, 1.0)
    return _Levels(first**2, second, first / 2, second)


@fastmath_inline
def _residuals(
    pattern: Pattern, frames: Array, at: Iterate, nu: float, levels: _Levels, slope: float, logarithmic: bool
) -> _Residuals:
    """Linearise the blocks at this iterate, and measure it."""
    first = len(pattern.envelope) - 2
    infeasibility = ipm.linearise(pattern, frames, at)
    gap = dot(at.diagonal, at.diagonal)
    if logarithmic and gap < 3 * -at.dual_adjoint[first]:
        # The objective's scale is free, so it may as well be the one that the duals have.
        slope = -at.dual_adjoint[first]
    unit = slope * levels.ratio_unit
    infeasibility += abs(unit + at.dual_adjoint[first] * levels.ratio_unit)
    for i in range(first - 1 if logarithmic else first):
        infeasibility += abs(at.dual_adjoint[i] * at.z[i])
    elasticity = at.dual_adjoint[first + 1] * levels.cap_unit / unit

    price, bend = price_of_cap(nu, levels.ratio, levels.cap)
    if levels.ratio <= levels.cap:  # d/c only rises as c falls, so a price over 1 leads towards any positive rate
        price = min(levels.cap / levels.ratio, _HIGHEST_PRICE)
        bend = 0.0
    elif price > _HIGHEST_PRICE:
        price, bend = _HIGHEST_PRICE, 0.0
    return _Residuals(slope, unit, gap / unit, infeasibility / unit, elasticity, price, bend)


@fastmath_inline
def _holds_cap(held: bool, levels: _Levels, now: _Residuals) -> bool:
    """Say whether to hold c: if no lower one could bring d/c up to 1, these duals prove that no rate is positive."""
    lead = levels.ratio / levels.cap
    if now.gap + now.infeasibility < 1:
        held = 2 * now.elasticity > 1 + lead or (held and now.elasticity > lead)
    return held and lead < 1


@fastmath_inline
def _factorise_with_levels(
    pattern: Pattern, at: Iterate, options: IpmOptions, levels: _Levels, now: _Residuals, near: float, logarithmic: bool
) -> None:
    """Factorise the Newton matrix, with the levels' curvature times `near`.

    Floors on their pivots keep their steps short.
    """
    second = len(pattern.envelope) - 1
    damping = options.damping * now.gap
    if logarithmic:
        curvature = max(now.bend, 0.0) + damping
        ratio_floor = (0.02 + 0.3 * now.gap) * now.unit
        cap_floor = 0.1 * now.price + damping
    else:
        curvature = near * (now.bend - now.price + now.price**2 / 2)
        ratio_floor = 0.0
        cap_floor = near * (0.001 * now.price + damping)
    in_cap = now.unit / levels.cap_unit**2
    ipm.assemble_schur(pattern, at, near)
    ipm.regularise(pattern, at, second, curvature * in_cap)
    if logarithmic:
        ipm.regularise(pattern, at, second - 2, ipm.HELD)
    ipm.factorise_schur(pattern, at, (ratio_floor, cap_floor * in_cap))


@fastmath_inline
def _allowed_moves(move: float, cap: float, logarithmic: bool, held: bool) -> tuple[float, float, float, float]:
    """Return the least and the greatest step of each level."""
    ratio_move = move if logarithmic else math.inf
    if held:
        return -ratio_move, ratio_move, 0.0, 0.0
    return -ratio_move, ratio_move, -ratio_move, move if logarithmic else 2 * move * cap


@fastmath_inline
def _advance_levels(pattern: Pattern, at: Iterate, primal: float, dual: float, logarithmic: bool) -> bool:
    """Take the step, but no deeper than the levels may fall."""
    first = len(pattern.envelope) - 2
    old_first, old_second = at.z[first], at.z[first + 1]
    rise = at.step[first]
    lead = rise - at.step[first + 1]
    fall = max(-rise, -lead) if logarithmic else -rise / old_first
    primal = min(primal, _DEEPEST_FALL / max(fall, _DEEPEST_FALL))
    if not ipm.take_step(pattern, at, primal, dual):
        return False
    if logarithmic:  # d and d/c, which the blocks hold, move just as the linear model took them to
        at.z[first] = old_first + math.log1p(primal * rise)
        at.z[first + 1] = old_second + (math.log1p(primal * rise) - math.log1p(primal * lead))
    return True
