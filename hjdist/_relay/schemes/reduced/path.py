"""Find a whole `robust-exact` design for one Eve along one interior-point path. docs/method.md describes it.

With Bob's s as d and Eve's as c, the unknowns are A/d, S, each Qk, and the two levels u = ln d and t = ln (d/c). Then
Bob's ball is linear, and only two blocks are not: Eve's ball, which holds eᵗ times A/d, and the relay's budget, which
holds eᵘ times it. The path maximises L(d) − L(c), scaled at each step so that its slope in ln d is 1. It is a local
method and promises nothing: the scorer and the ceiling judge what it finds.
"""

import math

import numpy as np

from hjdist._relay.schemes.path_following import IpmOptions, PathEnds, price_of_cap
from hjdist._relay.schemes.reduced import robust_programs as programs
from hjdist._relay.schemes.reduced.robust_programs import BEAM, BUDGET_ROW, LEAK_ROW, LOG_LEAD, LOG_RATIO, SIGNAL_ROW
from hjdist._relay.schemes.reduced.s_procedure import CORNER_ENTRY, corner_room
from hjdist._relay.solvers import blocks, interior_point
from hjdist._relay.solvers.blocks import BlockProgram, add, inner, load, load_slot
from hjdist._relay.solvers.interior_point import Iterate
from hjdist._relay.solvers.simd import (
    Lanes,
    Mask,
    as_lanes,
    from_lanes,
    in_any_lane,
    in_every_lane,
    kernel,
    to_lanes,
    where,
)
from hjdist._sdp.compiling import compiled, inlined
from hjdist._util.arrays import Array

# These, and the small numbers in `_follow_in_lanes`, were tuned on random scenarios. They decide how many draws need
# the search, and not what is certified.
_START_ROOM = 0.5  # in Bob's corner, as a share of his multiplier
_HIGHEST_PRICE = 3.0
_LOWEST_FIRST_CAP = 1e-12  # for an Eve with no channel at all
_STALLED = 1e-4  # a gap this far under the tolerance leaves no room to mend the infeasibility
_CORRECTION = 1.2  # the largest factor between a level's step and its correction


def follow_plane_paths(plane_rows: Array, antennas: int, nu: Array, options: IpmOptions) -> PathEnds:
    """Follow each draw's path. The `z` are the unknowns of a cell, with τ = 1. Bob's ball must not hold the origin."""
    count = len(nu)
    relay = programs.Plane(*plane_rows[:, 0].T)
    first_cap = np.clip((relay.eve + relay.eve_radius) ** 2, _LOWEST_FIRST_CAP, options.first_cap)
    blank = *programs.blank_answers(programs.DESIGN, count, plane_rows.shape[1] - 1), np.zeros((count, 4))
    results = [to_lanes(array) for array in blank]
    _follow_groups(to_lanes(plane_rows), antennas, to_lanes(np.column_stack([nu, first_cap])), options, *results)
    x, duals, found = (from_lanes(result, count) for result in results)
    first_ratio, ratio, cap, error = found.T
    x[:, BEAM : BEAM + 3] *= (ratio / first_ratio)[:, None]  # the path holds A/d, in units of the first d
    return PathEnds(x / programs.START_TAU, duals, ratio, cap, np.full(count, np.nan), error)


@compiled
def _follow_groups(
    plane_rows: Array,
    antennas: int,
    given: Array,
    options: IpmOptions,
    all_x: Array,
    all_duals: Array,
    all_found: Array,
) -> None:
    """Go from ν and the first cap to x, the duals, and four numbers: the first d, and the last d, c and error."""
    for group in range(len(given)):
        nu = as_lanes(given)[group, 0]
        cap = as_lanes(given)[group, 1]
        x = as_lanes(all_x)[group]
        duals = as_lanes(all_duals)[group]
        found = as_lanes(all_found)[group]
        program, ratio = programs.design_program(as_lanes(plane_rows)[group], antennas, nu, cap)
        found[0] = ratio
        found[1], found[2], found[3] = _follow_in_lanes(
            program, _begin(program, options.first_gap), options, nu, ratio, cap, x, duals
        )


@kernel
def _follow_in_lanes(
    program: BlockProgram, at: Iterate, options: IpmOptions, nu: Lanes, ratio: Lanes, cap: Lanes, x: Array, duals: Array
) -> tuple[Lanes, Lanes, Lanes]:
    """Fill in x and the duals at the point with the least error, and return its d, its c and that error."""
    order = 3 * len(duals)
    best_ratio = ratio
    best_cap = cap
    least_error = in_every_lane(math.inf)
    live = least_error > 0
    for _ in range(options.iterations):
        price, bend = _limited_price(nu, ratio, cap)
        program.gain[LOG_RATIO] = 1 - price
        program.gain[LOG_LEAD] = price
        gap = interior_point.linearise(program, at)
        infeasibility = _infeasibility(at)
        better = live & (gap > 0) & (gap + infeasibility < least_error)
        interior_point.save_iterate(at, better, x, duals)
        best_ratio = where(better, ratio, best_ratio)
        best_cap = where(better, cap, best_cap)
        least_error = where(better, gap + infeasibility, least_error)
        live = live & (least_error > options.tolerance) & (gap > _STALLED * options.tolerance)
        if not in_any_lane(live):
            break

        # These terms offset the barrier's pull on the levels. Where d stays under c, both must head for 0.
        no_rate = where(gap < 0.1, min(max(3 * (cap / ratio - 1), 0.0), 0.1), 0.0)
        program.gain[LOG_RATIO] += gap / order - no_rate
        program.gain[LOG_LEAD] += 3 * gap / order
        near = where(gap + 0.3 * infeasibility < options.hessian_threshold, 1.0, 0.0)
        _add_curvature(program, at, near, max(bend, 0.0) + options.damping * gap)
        # The levels' pivots have floors, which keep their steps short while the gap is wide.
        interior_point.factorise_schur(at, len(x) - 2, (0.02 * price + 0.3 * gap, 0.008 * price + 0.03 * gap))

        length = _step(program, at, options, live, gap, infeasibility)
        at.primal_residual[SIGNAL_ROW, CORNER_ENTRY] *= 1 - length
        growth = _move_level(program, at, BUDGET_ROW, length)
        ratio = ratio * growth
        cap = cap * growth / _move_level(program, at, LEAK_ROW, length)
    return best_ratio, best_cap, least_error


@inlined
def _step(
    program: BlockProgram, at: Iterate, options: IpmOptions, live: Mask, gap: Lanes, infeasibility: Lanes
) -> Lanes:
    """Predict, correct and advance, and return the primal length taken."""
    linear = len(at.x) - 2
    order = 3 * len(at.duals)
    primal, dual = interior_point.direction(program, at, 0.0, 0.0, linear)
    primal = min(primal, options.max_level_step / _move(at))
    gain = interior_point.gap_after(at, primal, dual) / gap
    centring = min(gain if options.centring_exponent == 1 else gain**2, 1.0)
    aim = max(centring * gap, options.infeasibility_weight * min(gap, infeasibility))
    weight = min(options.corrector_weight * min(primal, dual), 1.0)
    primal, dual = interior_point.direction(program, at, aim / order, weight, linear)
    lengths = min(primal, options.max_level_step / _move(at)), dual
    return interior_point.take_step(at, live, lengths, options.step_fraction)[0]


@inlined
def _begin(program: BlockProgram, first_gap: float) -> Iterate:
    """Return the first iterate. What Bob's block lacks of being positive starts as its residual."""
    lack = max(_START_ROOM * program.start[programs.SIGNAL_MULTIPLIER] - corner_room(program, SIGNAL_ROW), 0.0)
    constant = program.constant[SIGNAL_ROW, CORNER_ENTRY]
    program.constant[SIGNAL_ROW, CORNER_ENTRY] = constant + lack
    at = interior_point.initialise(program, first_gap / (3 * len(program.used)), -BUDGET_ROW)
    program.constant[SIGNAL_ROW, CORNER_ENTRY], at.primal_residual[SIGNAL_ROW, CORNER_ENTRY] = constant, lack
    _put_slope(program, at, BUDGET_ROW)
    _put_slope(program, at, LEAK_ROW)
    return at


@inlined
def _limited_price(nu: Lanes, ratio: Lanes, cap: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cap's price and its growth, within limits.

    While d ≤ c the price is 1. The path then seeks the best d/c, whose duals prove it where no rate is positive.
    """
    price, bend = price_of_cap(nu, ratio, cap)
    has_rate = ratio > cap
    return where(has_rate, min(price, _HIGHEST_PRICE), 1.0), where(has_rate & (price < _HIGHEST_PRICE), bend, 0.0)


@kernel
def _infeasibility(at: Iterate) -> Lanes:
    total = abs(at.dual_residual[LOG_RATIO]) + abs(at.dual_residual[LOG_LEAD])
    for i in range(len(at.x)):
        total += abs(at.dual_residual[i] * at.x[i])
    for row in range(BUDGET_ROW, 0):
        total += abs(inner(load(at.duals, row), load(at.primal_residual, row)))
    return total


@inlined
def _move(at: Iterate) -> Lanes:
    """Return the size of the step in the levels. A fall of d and c together is safe."""
    return max(max(at.step[LOG_RATIO], abs(at.step[LOG_LEAD])), 0.5 * abs(at.step[LOG_RATIO] - at.step[LOG_LEAD]))


@inlined
def _holds_beam(program: BlockProgram, row: int, slot: int) -> bool:
    return 0 <= program.variables[row, slot] - len(program.gain) - BEAM < 3


@kernel
def _put_slope(program: BlockProgram, at: Iterate, row: int) -> None:
    """Make a block's last term its slope in its level, which is all that A adds to it."""
    slope = blocks.identity(0.0)
    for slot in range(program.used[row]):
        if _holds_beam(program, row, slot):
            slope = add(slope, at.x[program.variables[row, slot]], load_slot(program.terms, row, slot))
    blocks.store_slot(program.terms, row, program.used[row] - 1, slope)


@kernel
def _add_curvature(program: BlockProgram, at: Iterate, weight: Lanes, bend: Lanes) -> None:
    """Add `weight` times the second derivatives of e^level·A in the Lagrangian, and `bend` along ln c = u − t."""
    for row in (BUDGET_ROW, LEAK_ROW):
        last = program.used[row] - 1
        for slot in range(last + 1):
            if slot == last or _holds_beam(program, row, slot):
                entry = at.offset[program.variables[row, last]] + program.variables[row, slot]
                at.schur[entry] -= weight * inner(load(at.duals, row), load_slot(program.terms, row, slot))
    lead = len(at.x) + LOG_LEAD
    at.schur[at.offset[lead] + lead] += bend
    at.schur[at.offset[lead + 1] + lead] -= bend
    at.schur[at.offset[lead + 1] + lead + 1] += bend


@kernel
def _move_level(program: BlockProgram, at: Iterate, row: int, length: Lanes) -> Lanes:
    """Take a level's step into A's terms, and return its factor.

    What the linear model missed joins the primal residual. The factor is corrected so that the dual sees none of that.
    """
    last = program.used[row] - 1
    nothing = blocks.identity(0.0)
    level = program.variables[row, last]
    move, at.x[level] = at.x[level], 0.0
    primal_residual = add(
        add(nothing, 1 - length, load(at.primal_residual, row)), move, load_slot(program.terms, row, last)
    )
    _put_slope(program, at, row)
    slope = load_slot(program.terms, row, last)
    dual = load(at.duals, row)
    plain = math.exp(move)
    factor = min(max(1 + inner(dual, primal_residual) / inner(dual, slope), plain / _CORRECTION), plain * _CORRECTION)
    blocks.store(at.primal_residual, row, add(primal_residual, 1 - factor, slope))
    for slot in range(last + 1):
        if slot == last or _holds_beam(program, row, slot):
            blocks.store_slot(program.terms, row, slot, add(nothing, factor, load_slot(program.terms, row, slot)))
    return factor
