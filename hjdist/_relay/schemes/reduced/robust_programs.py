"""The robust cells as programs of 3×3 blocks, with a function for each constraint. docs/method.md derives them.

ball(M, v, r, κ) is the block of s_procedure.py, which says (v + Δ)ᵀM(v + Δ) + κ ≥ 0 for all ‖Δ‖ ≤ r. A is held in the
frame (across g0, along g0), and S and Qk in the frame (along b, across b), so that what must be tiny is one entry, not
a difference. Each function also gives its own variables a strictly feasible start.
"""

import math
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.reduced.s_procedure import (
    CORNER,
    CORNER_ENTRY,
    MULTIPLIER,
    MULTIPLIER_AND_CORNER,
    add_ball,
    add_centred,
    add_matrix,
    add_slack,
    add_term,
    add_trace,
    empty_program,
    fix_last_variable,
    share_ball,
)
from hjdist._relay.solvers import blocks
from hjdist._relay.solvers.blocks import BlockProgram
from hjdist._relay.solvers.simd import Lanes, allocating_kernel, in_every_lane, kernel
from hjdist._sdp.compiling import inlined
from hjdist._util.arrays import Array

EXACT, EQV, SDR, JAMMING, DESIGN = range(5)  # three cells, Algorithm II's second step, and a whole exact design

# Each helper has these variables: Qk, two multipliers, and the jamming at Bob and at Eve summed up to itself.
PER_HELPER = 7
_BOB_MULTIPLIER, _EVE_MULTIPLIER, _BOB_TOTAL, _EVE_TOTAL = 3, 4, 5, 6
# The relay's come after them, counted from the end. EQV adds the two splits, and SDR the last multiplier too.
BEAM, NOISE, SIGNAL_MULTIPLIER, _LEAK_MULTIPLIER, _OBJECTIVE, TAU = -10, -7, -4, -3, -2, -1
_BOB_SPLIT, _EVE_SPLIT, _NOISE_MULTIPLIER = -11, -12, -13
# A whole design has no objective variable and a fixed τ. The steps in ln (d/c) and ln d take their places.
LOG_LEAD, LOG_RATIO = _OBJECTIVE, TAU
_RELAY_VARIABLES = (10, 12, 13, 1, 10)  # by kind
_SECOND_AXIS = 2  # from a 2×2 unknown's entry 11 to its entry 22

# Each helper has three rows: its budget, its ball at Bob and its ball at Eve. Then come the relay's _Rows, and last
# the two whose duals hold the worst channels.
ROWS_PER_HELPER = 3
_RELAY_ROWS = (5, 9, 9, 1, 4)  # by kind
SIGNAL_ROW, LEAK_ROW = -1, -2
BUDGET_ROW = -3  # in a whole design

# The start, which moves the optimum only within the solver's tolerance. Bob's noise must stay under 1: τ takes 0.4,
# the jamming about 0.3, and the relay a few fiftieths.
START_TAU = 0.4
_START_JAMMING = 0.3
_BOB_PARTS = 50  # an axis of A or S adds at most one such part of 1 to Bob's noise
_NOISE_MULTIPLIER_START = 0.06  # three such parts, as a multiplier must outweigh the terms in its ball
_NOISE_MARGIN = 0.03  # half of that, so that the split takes little of what is left
_POWER_PARTS = 20  # each of the four axes of A and S spends at most 1/20, so together half of τ
_LEAK_PARTS = 20  # and takes at most one such part of Eve's noise and jamming
_LEAK_MULTIPLIER_START = 0.15  # three such parts
_LEAK_MARGIN = 0.1  # two more, which leaves most of her noise to spare
_SIGNAL_MARGIN = 0.3  # of the objective's scale. The objective is free, so any margin of that order is feasible.
_HELPER_POWER_PARTS = 8  # each of the two axes of Qk spends at most 1/8, so together less than τ
_HELPER_BOB_PARTS = 7  # and sends Bob at most one such part of the helper's share
_HELPER_BOB_MARGIN = 0.3  # of that share: two such parts, for the multiplier and again for the slack
_HELPER_EVE_FLOOR = 0.02  # keeps weak helpers off the boundary, and over all helpers takes little of τ from Eve
_HELPER_EVE_MULTIPLIER = 0.5  # half the best multiplier for Qk = q I, which is q r (‖g‖ − r)
_HELPER_EVE_MARGIN = 0.25  # a quarter of the jamming q (‖g‖ − r)² that this Qk is sure of
_START_REJAMMING = 0.6  # of Algorithm II's allowance, which the helpers have to themselves


class Plane(NamedTuple):
    """One transmitter's plane: the lengths of b and g, their error radii, and g's direction from b."""

    bob: Lanes
    eve: Lanes
    bob_radius: Lanes
    eve_radius: Lanes
    cosine: Lanes
    sine: Lanes


class _Rows(NamedTuple):
    """The rows of the relay's blocks. Only the lifted problems have the last four."""

    beam_matrix: int
    budget: int
    bob_noise: int
    eve_split: int
    eve_centred: int
    bob_split: int
    bob_centred: int


class _Relay(NamedTuple):
    """The relay as one cell sees it.

    The paper lifts each error into a ball that is √N times as wide, in which S is spread over n = N − 1 axes. The true
    ball has n = 1 and its own radius. One antenna leaves no S.
    """

    plane: Plane
    lifted: bool
    bob_radius: Lanes  # rb
    eve_radius: Lanes  # rg
    spread: float  # 1/n
    noise_bob: Lanes  # √n ‖b0‖
    noise_eve: Lanes  # √n ‖g0‖
    nu: Lanes
    inverse_cap: Lanes  # 1/c
    hidden_leak: Lanes  # 1/(n ν c): the lifted ball lets signal leak through S
    hidden_noise: Lanes  # ν rb²: and noise reach Bob through A


def blank_answers(kind: int, count: int, helpers: int) -> tuple[Array, Array]:
    """Return zeros in the shapes of x and the duals, for this many programs."""
    variables, rows = PER_HELPER * helpers + _RELAY_VARIABLES[kind], ROWS_PER_HELPER * helpers + _RELAY_ROWS[kind]
    return np.zeros((count, variables)), np.zeros((count, rows, 6))


def for_lower_cap(kind: int, x: Array, factor: Array) -> Array:
    """Scale cells' answers down, so that they about meet a cap c that is lower by this factor, (programs,).

    S falls with the cap, and A twice as fast, with all that is proportional to it. Then A/c falls as S does.
    """
    x = x.copy()
    x[:, [NOISE, NOISE + 1, NOISE + 2, *([_BOB_SPLIT] if kind == EQV else [])]] *= factor[:, None]
    x[:, [BEAM, BEAM + 1, BEAM + 2, SIGNAL_MULTIPLIER, _OBJECTIVE]] *= factor[:, None] ** 2
    return x


def ball_duals(duals: Array, helpers: int) -> tuple[Array, Array]:
    """Return the dual blocks of the balls at Bob and at Eve, each (programs, 1 + K, 6) with the relay's first."""
    own = ROWS_PER_HELPER * np.arange(helpers)
    return duals[:, [SIGNAL_ROW, *own + 1]], duals[:, [LEAK_ROW, *own + 2]]


@allocating_kernel
def cell_program(
    kind: int, plane_rows: Array, antennas: int, nu: Lanes, inverse_cap: Lanes, ratio: Lanes, trace_penalty: Lanes
) -> BlockProgram:
    """State one cell, for the cap c = 1/inverse_cap on Eve's s. `plane_rows` has a Plane a row, the relay's first.

    SDR maximises Bob's worst signal. EXACT and EQV maximise Φ, the worst of signal − ratio·(noise − D), where D is
    a linear stand-in for the relay's noise at Bob and D + jamming + τ ≤ 1. Bob's best s is the ratio with Φ = ratio.
    `trace_penalty` is a price on the relay's power, which picks a solution of low rank among equally good ones.
    """
    relay = _relay(_plane(plane_rows, 0), kind != EXACT, antennas, nu, inverse_cap)
    helpers = len(plane_rows) - 1
    first = ROWS_PER_HELPER * helpers
    rows = _Rows(first, first + 1, first + 2, first + 3, first + 4, first + 5, first + 6)
    variables = PER_HELPER * helpers + _RELAY_VARIABLES[kind]
    program = empty_program(variables, first + _RELAY_ROWS[kind], relay.plane.bob**2 + ratio)

    _add_helpers(program, plane_rows, _START_JAMMING)
    eve_room = START_TAU + (program.start[PER_HELPER * (helpers - 1) + _EVE_TOTAL] if helpers else 0.0)
    _start_relay(program.start, relay, eve_room)
    _relay_budget(program, rows, trace_penalty)
    _eve_cap(program, rows, relay, helpers, eve_room)
    if kind == SDR:
        _bob_worst_noise(program, rows, relay, helpers)
        _bob_worst_signal(program, relay, relay.plane.bob_radius)
    else:
        _bob_stand_in_noise(program, rows, relay, helpers, ratio)
        _bob_worst_signal(program, relay, relay.bob_radius)
        _less_relay_noise(program, rows, relay, ratio)
    add_slack(program, SIGNAL_ROW, _OBJECTIVE, -1.0, _SIGNAL_MARGIN * program.scale)
    program.gain[_OBJECTIVE] = 1.0
    return program


@inlined
def design_program(plane_rows: Array, antennas: int, nu: Lanes, cap: Lanes) -> tuple[BlockProgram, Lanes]:
    """State `robust-exact` with τ fixed, at this cap c on Eve's s and a low d for Bob's. Return d too.

    Bob's is ball(A/d − S, b0, rb, −Σ jbk − τ). The start may break that one.
    """
    relay = _relay(_plane(plane_rows, 0), False, antennas, nu, 1 / cap)
    plane, helpers = relay.plane, len(plane_rows) - 1
    first = ROWS_PER_HELPER * helpers
    rows = _Rows(first, first + 1, first, first, first, first, first)  # only the first two are used
    program = empty_program(PER_HELPER * helpers + _RELAY_VARIABLES[DESIGN], first + _RELAY_ROWS[DESIGN], 1.0)
    x = program.start

    _add_helpers(program, plane_rows, _START_JAMMING)
    eve_room = START_TAU + (x[PER_HELPER * (helpers - 1) + _EVE_TOTAL] if helpers else 0.0)
    _start_relay(x, relay, eve_room)
    _relay_budget(program, rows, 0.0)
    _eve_cap(program, rows, relay, helpers, eve_room)

    clearance = plane.bob - plane.bob_radius
    ratio = 0.5 * (x[BEAM] * plane.sine**2 + x[BEAM + _SECOND_AXIS] * plane.cosine**2) * clearance**2
    add_ball(program, SIGNAL_ROW, BEAM, 1 / ratio, plane.sine, -plane.cosine, plane.bob, plane.bob_radius)
    add_ball(program, SIGNAL_ROW, NOISE, -relay.spread, 1.0, 0.0, plane.bob, plane.bob_radius)
    x[SIGNAL_MULTIPLIER] = _SIGNAL_MARGIN + plane.bob_radius / clearance
    add_term(program, SIGNAL_ROW, SIGNAL_MULTIPLIER, 1.0, MULTIPLIER_AND_CORNER)
    add_term(program, SIGNAL_ROW, TAU, -1.0, CORNER)
    _add_total(program, SIGNAL_ROW, helpers, _BOB_TOTAL, -1.0)
    fix_last_variable(program)
    # These come last in their rows, where the path keeps them up to date.
    add_term(program, BUDGET_ROW, LOG_RATIO, 0.0, CORNER)
    add_term(program, LEAK_ROW, LOG_LEAD, 0.0, CORNER)
    return program, ratio


@allocating_kernel
def jamming_program(plane_rows: Array, allowance: Lanes) -> BlockProgram:
    """State Algorithm II's problem for Qk: the most sure jamming at Eve, with at most `allowance` at Bob and τ ≤ 1."""
    helpers = len(plane_rows) - 1
    reach = in_every_lane(1.0)
    for k in range(1, helpers + 1):
        reach += _plane(plane_rows, k).eve ** 2
    limits_row = ROWS_PER_HELPER * helpers
    program = empty_program(PER_HELPER * helpers + 1, limits_row + 1, reach)
    _add_helpers(program, plane_rows, _START_REJAMMING * min(allowance, 1.0))
    # diag(1 − τ, 1, allowance − Σ jbk) ⪰ 0
    blocks.store(program.constant, limits_row, (1.0, 0.0, 1.0, 0.0, 0.0, allowance))
    add_term(program, limits_row, TAU, -1.0, (1.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    _add_total(program, limits_row, helpers, _BOB_TOTAL, -1.0)
    program.gain[PER_HELPER * (helpers - 1) + _EVE_TOTAL] = 1.0
    return program


@inlined
def _relay(plane: Plane, lifted: bool, antennas: int, nu: Lanes, inverse_cap: Lanes) -> _Relay:
    widen = math.sqrt(antennas) if lifted else 1.0
    axes = antennas - 1 if lifted else 1
    spread = 1 / axes if antennas > 1 else 0.0
    bob_radius, eve_radius = widen * plane.bob_radius, widen * plane.eve_radius
    noise_bob, noise_eve = math.sqrt(axes) * plane.bob, math.sqrt(axes) * plane.eve
    hidden_leak = spread * inverse_cap / nu if lifted else 0.0
    hidden_noise = nu * bob_radius**2 if lifted and antennas > 1 else 0.0
    return _Relay(
        plane, lifted, bob_radius, eve_radius, spread, noise_bob, noise_eve, nu, inverse_cap, hidden_leak, hidden_noise
    )


@inlined
def _start_relay(x: Array, relay: _Relay, eve_room: Lanes) -> None:
    """Start A and S diagonal, with each axis small enough for the budget, for Bob's noise and for Eve's cap."""
    bob_reach = (relay.plane.bob + relay.bob_radius) ** 2
    eve_reach = (relay.plane.eve + relay.eve_radius) ** 2
    beam_limit = _POWER_PARTS + (_BOB_PARTS * relay.nu * bob_reach if relay.lifted else 0.0)
    x[BEAM] = 1 / (beam_limit + _LEAK_PARTS * relay.inverse_cap * relay.eve_radius**2 / eve_room)
    x[BEAM + _SECOND_AXIS] = 1 / (beam_limit + _LEAK_PARTS * relay.inverse_cap * eve_reach / eve_room)
    noise_limit = _POWER_PARTS + _LEAK_PARTS * relay.hidden_leak * relay.eve_radius**2 / eve_room
    x[NOISE] = 1 / (noise_limit + _BOB_PARTS * bob_reach)
    x[NOISE + _SECOND_AXIS] = 1 / (noise_limit + _BOB_PARTS * relay.bob_radius**2)


@inlined
def _relay_budget(program: BlockProgram, rows: _Rows, trace_penalty: Lanes) -> None:
    """Add A ⪰ 0, S ⪰ 0 and tr A + tr S ≤ τ. The objective pays `trace_penalty` times tr A + tr S."""
    add_matrix(program, rows.beam_matrix, BEAM, 1.0)
    add_trace(program, rows.budget, BEAM, -1.0)
    add_trace(program, rows.budget, NOISE, -1.0)
    add_term(program, rows.budget, TAU, 1.0, CORNER)
    add_matrix(program, rows.budget, NOISE, 1.0)
    for entry in (BEAM, BEAM + _SECOND_AXIS, NOISE, NOISE + _SECOND_AXIS):
        program.gain[entry] = -trace_penalty


@inlined
def _eve_cap(program: BlockProgram, rows: _Rows, relay: _Relay, helpers: int, eve_room: Lanes) -> None:
    """Constrain Eve's s to at most c: ball(S − A/c, g0, rg, Σ jek + τ).

    Lifted, the terms (−A/c, g0), (S/n, √n g0) and (−S/(n ν c), 0) have a row each, and share the ball.
    """
    plane = relay.plane
    program.start[_LEAK_MULTIPLIER] = _LEAK_MULTIPLIER_START * eve_room
    add_term(program, rows.beam_matrix, _LEAK_MULTIPLIER, 1.0, CORNER)  # m ≥ 0, in a corner that is spare
    beam_row = rows.eve_split if relay.lifted else LEAK_ROW
    add_ball(program, beam_row, BEAM, -relay.inverse_cap, 0.0, -1.0, plane.eve, relay.eve_radius)
    add_ball(program, LEAK_ROW, NOISE, relay.spread, plane.cosine, -plane.sine, relay.noise_eve, relay.eve_radius)
    add_term(program, LEAK_ROW, _LEAK_MULTIPLIER, 1.0, MULTIPLIER_AND_CORNER)
    add_term(program, LEAK_ROW, TAU, 1.0, CORNER)
    _add_total(program, LEAK_ROW, helpers, _EVE_TOTAL, 1.0)
    if relay.lifted:
        share_ball(program, beam_row, LEAK_ROW, _LEAK_MULTIPLIER, _EVE_SPLIT, _LEAK_MARGIN * eve_room)
        add_centred(program, rows.eve_centred, NOISE, -relay.hidden_leak * relay.eve_radius**2, _LEAK_MULTIPLIER)


@inlined
def _bob_noise_room(program: BlockProgram, row: int, helpers: int) -> None:
    """Put 1 − τ − Σ jbk, the noise that the relay may send Bob, into a corner."""
    program.constant[row, CORNER_ENTRY] = 1.0
    add_term(program, row, TAU, -1.0, CORNER)
    _add_total(program, row, helpers, _BOB_TOTAL, -1.0)


@inlined
def _bob_worst_noise(program: BlockProgram, rows: _Rows, relay: _Relay, helpers: int) -> None:
    """Constrain Bob's noise to at most 1, for SDR.

    (−S/n, √n b0) and (−νA, b0) share a ball of radius rb, with κ = 1 − τ − Σ jbk.
    """
    plane = relay.plane
    program.start[_NOISE_MULTIPLIER] = _NOISE_MULTIPLIER_START
    _bob_noise_room(program, rows.bob_noise, helpers)
    add_ball(program, rows.bob_noise, NOISE, -relay.spread, 1.0, 0.0, relay.noise_bob, relay.bob_radius)
    add_term(program, rows.bob_noise, _NOISE_MULTIPLIER, 1.0, MULTIPLIER_AND_CORNER)
    add_ball(program, rows.bob_split, BEAM, -relay.nu, plane.sine, -plane.cosine, plane.bob, relay.bob_radius)
    share_ball(program, rows.bob_split, rows.bob_noise, _NOISE_MULTIPLIER, _BOB_SPLIT, _NOISE_MARGIN)
    blocks.store(program.constant, rows.bob_centred, blocks.identity(1.0))  # SDR has no such term


@inlined
def _bob_stand_in_noise(program: BlockProgram, rows: _Rows, relay: _Relay, helpers: int, ratio: Lanes) -> None:
    """Add D + Σ jbk + τ ≤ 1, with D = b0ᵀS b0 + rb² tr S/n, plus ν rb² tr A if lifted. The objective gains ratio·D."""
    blocks.store(program.constant, rows.bob_noise, MULTIPLIER)  # only the corner is a constraint
    _bob_noise_room(program, rows.bob_noise, helpers)
    in_ball = relay.spread * relay.bob_radius**2
    for entry, weight in (
        (NOISE, relay.spread * relay.noise_bob**2 + in_ball),
        (NOISE + _SECOND_AXIS, in_ball),
        (BEAM, relay.hidden_noise),
        (BEAM + _SECOND_AXIS, relay.hidden_noise),
    ):
        add_term(program, rows.bob_noise, entry, -weight, CORNER)
        program.gain[entry] += ratio * weight


@inlined
def _bob_worst_signal(program: BlockProgram, relay: _Relay, radius: Lanes) -> None:
    """Constrain Bob's signal to at least the objective: ball(A, b0, radius, −objective)."""
    plane = relay.plane
    program.start[SIGNAL_MULTIPLIER] = _SIGNAL_MARGIN * program.scale
    add_ball(program, SIGNAL_ROW, BEAM, 1.0, plane.sine, -plane.cosine, plane.bob, radius)
    add_term(program, SIGNAL_ROW, SIGNAL_MULTIPLIER, 1.0, MULTIPLIER_AND_CORNER)


@inlined
def _less_relay_noise(program: BlockProgram, rows: _Rows, relay: _Relay, ratio: Lanes) -> None:
    """Turn the signal's ball into ball(A − d S, b0, rb, −objective), with d = ratio.

    Lifted, the terms (−d S/n, √n b0) and (−d ν A, 0) have a row each, and share the signal's ball.
    """
    noise_row = rows.bob_split if relay.lifted else SIGNAL_ROW
    add_ball(program, noise_row, NOISE, -ratio * relay.spread, 1.0, 0.0, relay.noise_bob, relay.bob_radius)
    if relay.lifted:
        share_ball(program, noise_row, SIGNAL_ROW, SIGNAL_MULTIPLIER, _BOB_SPLIT, _SIGNAL_MARGIN * program.scale)
        add_centred(program, rows.bob_centred, BEAM, -ratio * relay.hidden_noise, SIGNAL_MULTIPLIER)


@kernel
def _add_helpers(program: BlockProgram, plane_rows: Array, allowance: Lanes) -> None:
    """Add each helper's budget and its two balls, starting with at most `allowance` of jamming at Bob in all."""
    helpers = len(plane_rows) - 1
    program.start[TAU] = START_TAU
    for k in range(helpers):
        plane, budget_row = _plane(plane_rows, k + 1), ROWS_PER_HELPER * k
        bob_row, eve_row = budget_row + 1, budget_row + 2
        _helper_budget(program, budget_row, k)
        _jamming_at_bob(program, bob_row, k, plane, allowance / helpers)
        _jamming_at_eve(program, eve_row, k, plane, _HELPER_EVE_FLOOR / helpers)


@inlined
def _helper_budget(program: BlockProgram, row: int, k: int) -> None:
    """Add Qk ⪰ 0 and tr Qk ≤ τ."""
    add_matrix(program, row, PER_HELPER * k, 1.0)
    add_trace(program, row, PER_HELPER * k, -1.0)
    add_term(program, row, TAU, 1.0, CORNER)


@inlined
def _jamming_at_bob(program: BlockProgram, row: int, k: int, plane: Plane, share: Lanes) -> None:
    """Add ball(−Qk, bk, rbk, jbk): helper k sends Bob at most jbk. Qk starts within this `share` of his noise."""
    x, own = program.start, PER_HELPER * k
    x[own] = 1 / (_HELPER_POWER_PARTS + _HELPER_BOB_PARTS * (plane.bob + plane.bob_radius) ** 2 / share)
    x[own + _SECOND_AXIS] = 1 / (_HELPER_POWER_PARTS + _HELPER_BOB_PARTS * plane.bob_radius**2 / share)
    x[own + _BOB_MULTIPLIER] = _HELPER_BOB_MARGIN * share
    add_ball(program, row, own, -1.0, 1.0, 0.0, plane.bob, plane.bob_radius)
    add_term(program, row, own + _BOB_MULTIPLIER, 1.0, MULTIPLIER_AND_CORNER)
    _add_total(program, row, k, _BOB_TOTAL, -1.0)
    add_slack(program, row, own + _BOB_TOTAL, 1.0, _HELPER_BOB_MARGIN * share)


@inlined
def _jamming_at_eve(program: BlockProgram, row: int, k: int, plane: Plane, least_margin: Lanes) -> None:
    """Add ball(Qk, gk, rgk, −jek): helper k sends Eve at least jek.

    Her ball must not cover the origin, since the multiplier has no sign constraint of its own.
    """
    x, own = program.start, PER_HELPER * k
    clearance = plane.eve - plane.eve_radius
    x[own + _EVE_MULTIPLIER] = least_margin + _HELPER_EVE_MULTIPLIER * x[own] * plane.eve_radius * clearance
    add_ball(program, row, own, 1.0, plane.cosine, -plane.sine, plane.eve, plane.eve_radius)
    add_term(program, row, own + _EVE_MULTIPLIER, 1.0, MULTIPLIER_AND_CORNER)
    _add_total(program, row, k, _EVE_TOTAL, 1.0)
    add_slack(program, row, own + _EVE_TOTAL, -1.0, least_margin + _HELPER_EVE_MARGIN * x[own] * clearance**2)


@kernel
def _add_total(program: BlockProgram, row: int, helpers: int, total: int, weight: Lanes) -> None:
    """Put the jamming of the first `helpers` helpers into a block's corner."""
    if helpers:
        add_term(program, row, PER_HELPER * (helpers - 1) + total, weight, CORNER)


@kernel
def _plane(plane_rows: Array, row: int) -> Plane:
    return Plane(*blocks.load(plane_rows, row))
