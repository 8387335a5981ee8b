"""A network's whole design along one interior-point path, or one cell of it.

The program's two levels stand for Bob's s, which is d, and for the cap c on every Eve's. They are (√d, c) with perfect
CSI, where all the blocks are linear, and (ln d, ln c) under errors. There the unknown before them is the noise t that
Bob can bear, which this path holds at 1. The path maximises L(d) − L(c), as ln d − price · ln c at the price of the
moment. It is a local method and promises nothing: the scorer and the ceiling judge what it finds.
"""

import math
from typing import NamedTuple

import numpy as np

from hjdist._base.arrays import Array
from hjdist._sdp import hermitian_steps as steps
from hjdist._sdp.blas import routine
from hjdist._sdp.hermitian_program import Pattern
from hjdist._sdp.hermitian_steps import Iterate
from hjdist._sdp.small_matrices import dot

TRUSTED_ERROR = 3e-6  # of a cell, as a share of d
# These and the paces were tuned on random networks. They decide how many draws need a further path, and nothing else.
_HIGHEST_PRICE = 1.5
_PATIENCE = 8  # iterations without a better iterate, once the error is small
_DEEPEST_FALL = 0.8  # of √d, d or d/c in one step, as a share


class Pace(NamedTuple):
    tolerance: float  # on the error, as a share of d
    iterations: int
    first_gap: float
    first_cap: float
    longest_move: float  # of ln d or ln c, in one step
    haste: float  # the power of the predictor's gain that the corrector aims at
    caution: float  # the gap aimed at is at least the lesser of itself and this share of the other errors
    boldness: float  # the share of the way to the boundary that a step goes
    near: float  # the error under which the levels' curvature helps more than it misleads
    damping: float  # times the gap, on a step in ln c


class Ends(NamedTuple):
    """Where the paths end, a row each."""

    z: Array
    duals: Array  # for each block the rows F, with Z = FᴴF
    ratio: Array  # d
    cap: Array  # c
    elasticity: Array  # the slope of ln d in ln c, from the duals
    error: Array  # duality gap and infeasibility, as a share of d


def follow_paths(
    pattern: Pattern, frames: Array, starts: Array, nu: Array, pace: Pace, *, logarithmic: bool, fixed_cap: bool
) -> Ends:
    """`frames` and `starts` have a row for each draw, and each start is strictly feasible."""
    at, z = steps.new_iterate(pattern), starts.copy()
    duals, found = np.zeros((len(z), pattern.square_at[-1]), complex), np.zeros((len(z), 4))
    found[:, 3] = np.inf
    for draw in range(len(z)):
        at.z[:-1] = z[draw]
        _follow(pattern, frames[draw], at, nu[draw], pace, logarithmic, fixed_cap, z[draw], duals[draw], found[draw])
    return Ends(z, duals, *found.T)


@routine
def _follow(
    pattern: Pattern,
    frames: Array,
    at: Iterate,
    nu: float,
    pace: Pace,
    logarithmic: bool,
    fixed_cap: bool,
    z: Array,
    duals: Array,
    found: Array,
) -> None:
    """`found` gets the numbers of `Ends`, for the iterate with the least error."""
    order, first, second = len(at.diagonal), len(z) - 2, len(z) - 1
    if not steps.begin(pattern, frames, at, pace.first_gap / order):
        return
    # With perfect CSI the slope in √d stays as it starts, so that a steady price leaves a linear program.
    held, stale, slope = fixed_cap, 0, 1.0 if logarithmic else 2 / at.z[first]
    for _ in range(pace.iterations):
        levels = at.z[first], at.z[second]
        ratio, cap = levels[0] ** 2, levels[1]
        ratio_unit, cap_unit = levels[0] / 2, cap  # a level's change for a change of 1 in ln d or ln c
        if logarithmic:
            ratio, cap, ratio_unit, cap_unit = math.exp(levels[0]), math.exp(levels[1]), 1.0, 1.0
        infeasibility = steps.linearise(pattern, frames, at)
        if logarithmic and dot(at.diagonal, at.diagonal) < 3 * -at.pull[first]:
            slope = -at.pull[first]  # the objective's scale is free, so it may as well be the one that the duals have
        unit = slope * ratio_unit  # the objective's change for a change of 1 in ln d
        infeasibility += abs(unit + at.pull[first] * ratio_unit)
        for i in range(first - 1 if logarithmic else first):
            infeasibility += abs(at.pull[i] * at.z[i])
        infeasibility, gap = infeasibility / unit, dot(at.diagonal, at.diagonal) / unit
        (price, bend), elasticity = _price(nu, ratio, cap), at.pull[second] * cap_unit / unit
        # Once a lower cap could not bring d/c up to 1, the duals at this one prove that no rate is positive.
        if gap + infeasibility < 1:
            held = 2 * elasticity > 1 + ratio / cap or (held and elasticity > ratio / cap)
        held = fixed_cap or (held and ratio < cap)
        off = 0.0 if held else abs(elasticity - price)
        rest = infeasibility + min(off, 100 * off**2 / price)  # a cap that is slightly off costs its square
        stale += found[3] < 1e-4
        if gap + rest < found[3]:
            found[0], found[1], found[2], found[3], stale = ratio, cap, elasticity, gap + rest, 0
            steps.keep(pattern, at, z, duals)
        if not gap + rest > pace.tolerance or gap < 1e-4 * pace.tolerance or stale > _PATIENCE:
            return

        near = 1.0 if gap + 0.3 * (infeasibility + off) < pace.near else 0.0
        move, damping = pace.longest_move, pace.damping * gap
        if logarithmic:
            curvature, floors = max(bend, 0.0) + damping, ((0.02 + 0.3 * gap) * unit, 0.1 * price + damping)
            moves = -move, move, -move, move
        else:
            curvature, floors = near * (bend - price + price**2 / 2), (0.0, near * (0.001 * price + damping))
            moves = -math.inf, math.inf, -math.inf, 2 * move * cap
        moves = (moves[0], moves[1], 0.0, 0.0) if held else moves
        steps.assemble(pattern, at, near)
        steps.stiffen(pattern, at, second, curvature * unit / cap_unit**2)
        if logarithmic:
            steps.stiffen(pattern, at, first - 1, steps.HELD)
        steps.factorise(pattern, at, (floors[0], floors[1] * unit / cap_unit**2))

        gradient = 0.0, slope, -price * unit / cap_unit
        primal, dual = steps.direction(pattern, at, gradient, 0.0, 0.0, moves)
        primal, dual = min(primal, 1.0), min(dual, 1.0)
        gain = min(max(steps.gap_after(pattern, at, primal, dual) / (gap * unit), 0.0), 1.0)
        aim = max(gain**pace.haste * gap, min(gap, pace.caution * rest)) * unit / order
        primal, dual = steps.direction(pattern, at, gradient, aim, min(3 * min(primal, dual), 1.0), moves)
        rise, lead = at.step[first], at.step[first] - at.step[second]
        fall = max(-rise, -lead) if logarithmic else -rise / levels[0]
        primal = min(pace.boldness * primal, _DEEPEST_FALL / max(fall, _DEEPEST_FALL))
        if not steps.advance(pattern, at, primal, min(pace.boldness * dual, 1.0)):
            return
        if logarithmic:  # d and d/c, which the blocks hold, move just as the linear model took them to
            at.z[first] = levels[0] + math.log1p(primal * rise)
            at.z[second] = levels[1] + (math.log1p(primal * rise) - math.log1p(primal * lead))


@routine
def _price(nu: float, ratio: float, cap: float) -> tuple[float, float]:
    """What a rise in ln c costs, in units of ln d, and how fast that grows while the rate stays the same.

    d/c only rises as c falls, so while d ≤ c a price over 1 leads towards any positive rate.
    """
    if ratio <= cap:
        return min(cap / ratio, _HIGHEST_PRICE), 0.0
    price = cap / ratio * (1 + ratio) / (1 + cap) * (1 + nu * ratio) / (1 + nu * cap)
    if price > _HIGHEST_PRICE:
        return _HIGHEST_PRICE, 0.0
    at_cap, at_ratio = (
        (1 - nu * cap**2) / (1 + cap) / (1 + nu * cap),
        (1 - nu * ratio**2) / (1 + ratio) / (1 + nu * ratio),
    )
    return price, price * (at_cap - price * at_ratio)
