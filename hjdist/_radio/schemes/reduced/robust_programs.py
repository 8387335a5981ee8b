"""The robust cells as programs of 3×3 blocks. docs/method.md states each of them.

"(v + Δ)ᵀM(v + Δ) + κ ≥ 0 for all ‖Δ‖ ≤ r" is the block [r²M + mI, r M v; r vᵀM, vᵀM v − m + κ] ⪰ 0, written in
the frame whose first axis is v. A 2×2 variable is held as (11, 12, 22): A in the frame (across g0, along g0), and
S and Qk in the frame (along b, across b), so that what must be tiny is one entry, not a difference.
"""

import math
from typing import NamedTuple

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.solvers import blocks
from hjdist._radio.solvers.blocks import Block, Program, compiled


def _indices(*values: int) -> list[int]:
    """As NumPy integers, since Numba compiles a function again for each plain constant that is passed to it."""
    return list(np.array(values))


EXACT, EQV, SDR = range(3)
SLOTS = 9

# Each helper has these variables: Qk, two multipliers, and the jamming at Bob and at Eve summed up to itself.
PER_HELPER = 7
_BOB_MULTIPLIER, _EVE_MULTIPLIER, BOB_TOTAL, _EVE_TOTAL = _indices(3, 4, 5, 6)
# The relay's come after them, counted from the end.
BEAM, NOISE, _OBJECTIVE, _SIGNAL_MULTIPLIER, _LEAK_MULTIPLIER, TAU = _indices(-10, -7, -4, -3, -2, -1)
_BOB_SPLIT, _EVE_SPLIT, _NOISE_MULTIPLIER = _indices(-11, -12, -13)
# The relay's blocks also come last. The duals of these two hold the worst channels.
SIGNAL_BLOCK, LEAK_BLOCK = _indices(-1, -2)

_START_TAU = 0.4
_CORNER = (0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
_MULTIPLIER = (1.0, 0.0, 1.0, 0.0, 0.0, 0.0)
_MULTIPLIER_AND_CORNER = (1.0, 0.0, 1.0, 0.0, 0.0, -1.0)
_FIRST = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0)


class Link(NamedTuple):
    """A transmitter's plane: the lengths of b and g, their error radii, and g's direction from b."""

    bob: float
    eve: float
    bob_radius: float
    eve_radius: float
    cosine: float
    sine: float


@compiled
def cell_program(
    kind: int, planes: Array, antennas: int, nu: float, inverse_cap: float, ratio: float, thrift: float
) -> Program:
    """One cell, for the cap c = 1/inverse_cap on Eve's s. `planes` has a Link in each row, the relay's first.

    SDR maximises Bob's worst signal. EXACT and EQV maximise Φ, the worst of signal − ratio·(noise − D), where D is
    a linear stand-in for the relay's noise at Bob and D + jamming + τ ≤ 1. Bob's best s is the ratio with Φ = ratio.
    `thrift` is a price on the relay's power, which picks a solution of low rank among equally good ones.
    """
    relay, helpers = _link(planes, 0), len(planes) - 1
    variables, rows = (10, 5) if kind == EXACT else (12, 9) if kind == EQV else (13, 9)
    program = _empty(PER_HELPER * helpers + variables, 3 * helpers + rows, relay.bob**2 + ratio)
    _add_helpers(program, planes, 0.3)
    # The paper lifts each relay error into a ball that is √N times as wide, in which S is spread over N − 1 axes.
    lifted = kind != EXACT
    widen = math.sqrt(antennas) if lifted else 1.0
    spread = 0.0 if antennas == 1 else 1 / (antennas - 1) if lifted else 1.0
    noise_widen = math.sqrt(antennas - 1) if lifted else 1.0
    hidden_leak = spread * inverse_cap / nu if lifted else 0.0

    x, row = program.start, 3 * helpers
    eve_room = _START_TAU + (x[PER_HELPER * (helpers - 1) + _EVE_TOTAL] if helpers else 0.0)
    bob_radius, eve_radius = widen * relay.bob_radius, widen * relay.eve_radius
    bob_reach = (relay.bob + bob_radius) ** 2
    beam_limit = 20 + (50 * nu * bob_reach if lifted else 0.0)
    noise_limit = 20 + 20 * hidden_leak * eve_radius**2 / eve_room
    x[BEAM] = 1 / (beam_limit + 20 * inverse_cap * eve_radius**2 / eve_room)
    x[BEAM + 2] = 1 / (beam_limit + 20 * inverse_cap * (relay.eve + eve_radius) ** 2 / eve_room)
    x[NOISE], x[NOISE + 2] = 1 / (noise_limit + 50 * bob_reach), 1 / (noise_limit + 50 * bob_radius**2)
    x[_LEAK_MULTIPLIER] = 0.15 * eve_room

    _add_matrix(program, row, BEAM, 1.0)
    _add_trace(program, row, BEAM, -1.0)
    _add_trace(program, row, NOISE, -1.0)
    _add(program, row, TAU, 1.0, _CORNER)
    _add_matrix(program, row + 1, NOISE, 1.0)
    _add(program, row + 1, _LEAK_MULTIPLIER, 1.0, _CORNER)
    for entry in (BEAM, BEAM + 2, NOISE, NOISE + 2):
        program.gain[entry] = -thrift
    program.gain[_OBJECTIVE] = 1.0

    # Eve: the worst of gᵀ(S − A/c)g, plus her jamming and noise, is not negative.
    beam_row = row + 3 if lifted else LEAK_BLOCK
    _add_ball(program, beam_row, BEAM, -inverse_cap, 0.0, -1.0, relay.eve, eve_radius)
    _add_ball(program, LEAK_BLOCK, NOISE, spread, relay.cosine, -relay.sine, noise_widen * relay.eve, eve_radius)
    _add(program, LEAK_BLOCK, _LEAK_MULTIPLIER, 1.0, _MULTIPLIER_AND_CORNER)
    _add(program, LEAK_BLOCK, TAU, 1.0, _CORNER)
    _add_total(program, LEAK_BLOCK, helpers, _EVE_TOTAL, 1.0)
    if lifted:
        _split(program, beam_row, LEAK_BLOCK, _LEAK_MULTIPLIER, _EVE_SPLIT, 0.1 * eve_room)
        _add_centred(program, row + 4, NOISE, -hidden_leak * eve_radius**2, _LEAK_MULTIPLIER)

    # Bob's noise, jamming and τ add up to at most 1.
    program.constant[row + 2, 5] = 1.0
    _add(program, row + 2, TAU, -1.0, _CORNER)
    _add_total(program, row + 2, helpers, BOB_TOTAL, -1.0)
    if kind == SDR:
        x[_NOISE_MULTIPLIER] = 0.06
        _add_ball(program, row + 2, NOISE, -spread, 1.0, 0.0, noise_widen * relay.bob, bob_radius)
        _add(program, row + 2, _NOISE_MULTIPLIER, 1.0, _MULTIPLIER_AND_CORNER)
        _add_ball(program, row + 5, BEAM, -nu, relay.sine, -relay.cosine, relay.bob, bob_radius)
        _split(program, row + 5, row + 2, _NOISE_MULTIPLIER, _BOB_SPLIT, 0.03)
        blocks.store(program.constant, row + 6, blocks.identity(1.0))
    else:
        program.constant[row + 2, 0] = program.constant[row + 2, 2] = 1.0
        in_ball = spread * bob_radius**2
        hidden_noise = nu * bob_radius**2 if lifted and antennas > 1 else 0.0
        along_bob = spread * (noise_widen * relay.bob) ** 2 + in_ball
        for entry, weight in ((NOISE, along_bob), (NOISE + 2, in_ball), (BEAM, hidden_noise), (BEAM + 2, hidden_noise)):
            _add(program, row + 2, entry, -weight, _CORNER)
            program.gain[entry] += ratio * weight

    # The objective: the worst of Bob's signal, less ratio times the relay's noise.
    x[_SIGNAL_MULTIPLIER] = 0.3 * program.scale
    signal_radius = relay.bob_radius if kind == SDR else bob_radius
    _add_ball(program, SIGNAL_BLOCK, BEAM, 1.0, relay.sine, -relay.cosine, relay.bob, signal_radius)
    _add(program, SIGNAL_BLOCK, _SIGNAL_MULTIPLIER, 1.0, _MULTIPLIER_AND_CORNER)
    if kind != SDR:
        noise_row = row + 5 if lifted else SIGNAL_BLOCK
        _add_ball(program, noise_row, NOISE, -ratio * spread, 1.0, 0.0, noise_widen * relay.bob, bob_radius)
    if kind == EQV:
        _split(program, row + 5, SIGNAL_BLOCK, _SIGNAL_MULTIPLIER, _BOB_SPLIT, 0.3 * program.scale)
        _add_centred(program, row + 6, BEAM, -ratio * hidden_noise, _SIGNAL_MULTIPLIER)
    _add_slack(program, SIGNAL_BLOCK, _OBJECTIVE, -1.0, 0.3 * program.scale)
    return program


@compiled
def cell_slopes(
    kind: int, planes: Array, antennas: int, nu: float, inverse_cap: float, ratio: float, x: Array, duals: Array
) -> tuple[float, float]:
    """The optimum's slopes in ln c and in `ratio`. The program is affine in 1/c and in `ratio`, so differences of
    the Lagrangian give them exactly."""
    here = blocks.lagrangian(cell_program(kind, planes, antennas, nu, inverse_cap, ratio, 0.0), x, duals)
    tighter = blocks.lagrangian(cell_program(kind, planes, antennas, nu, 2 * inverse_cap, ratio, 0.0), x, duals)
    further = blocks.lagrangian(cell_program(kind, planes, antennas, nu, inverse_cap, 2 * ratio + 1, 0.0), x, duals)
    return max(here - tighter, 0.0), (further - here) / (ratio + 1)


@compiled
def jamming_program(planes: Array, allowance: float) -> Program:
    """Algorithm II's problem for Qk: the most worst-case jamming at Eve, with at most `allowance` at Bob and τ ≤ 1."""
    helpers = len(planes) - 1
    reach = 1.0
    for k in range(1, helpers + 1):
        reach += planes[k, 1] ** 2
    program = _empty(PER_HELPER * helpers + 1, 3 * helpers + 1, reach)
    _add_helpers(program, planes, 0.6 * min(allowance, 1.0))
    row = 3 * helpers
    blocks.store(program.constant, row, (1.0, 0.0, 1.0, 0.0, 0.0, allowance))
    _add(program, row, TAU, -1.0, _FIRST)
    _add_total(program, row, helpers, BOB_TOTAL, -1.0)
    program.gain[PER_HELPER * (helpers - 1) + _EVE_TOTAL] = 1.0
    return program


@compiled
def _add_helpers(program: Program, planes: Array, allowance: float) -> None:
    """Each helper's budget and its two balls, starting with at most `allowance` of jamming at Bob in all.

    Eve's ball must not cover the origin, since that multiplier has no sign constraint of its own.
    """
    x, helpers = program.start, len(planes) - 1
    x[TAU] = _START_TAU
    for k in range(helpers):
        link, own, row, share = _link(planes, k + 1), PER_HELPER * k, 3 * k, allowance / helpers
        x[own] = 1 / (8 + 7 * (link.bob + link.bob_radius) ** 2 / share)
        x[own + 2] = 1 / (8 + 7 * link.bob_radius**2 / share)
        _add_matrix(program, row, own, 1.0)
        _add_trace(program, row, own, -1.0)
        _add(program, row, TAU, 1.0, _CORNER)

        x[own + _BOB_MULTIPLIER] = 0.3 * share
        _add_ball(program, row + 1, own, -1.0, 1.0, 0.0, link.bob, link.bob_radius)
        _add(program, row + 1, own + _BOB_MULTIPLIER, 1.0, _MULTIPLIER_AND_CORNER)
        _add_total(program, row + 1, k, BOB_TOTAL, -1.0)
        _add_slack(program, row + 1, own + BOB_TOTAL, 1.0, 0.3 * share)

        clearance = link.eve - link.eve_radius
        x[own + _EVE_MULTIPLIER] = 0.02 / helpers + 0.5 * x[own] * link.eve_radius * clearance
        _add_ball(program, row + 2, own, 1.0, link.cosine, -link.sine, link.eve, link.eve_radius)
        _add(program, row + 2, own + _EVE_MULTIPLIER, 1.0, _MULTIPLIER_AND_CORNER)
        _add_total(program, row + 2, k, _EVE_TOTAL, 1.0)
        _add_slack(program, row + 2, own + _EVE_TOTAL, -1.0, 0.02 / helpers + 0.25 * x[own] * clearance**2)


@compiled
def _empty(variables: int, rows: int, scale: float) -> Program:
    slots, used = np.zeros((rows, SLOTS), np.int64), np.zeros(rows, np.int64)
    gain, start = np.zeros(variables), np.zeros(variables)
    return Program(gain, np.zeros((rows, 6)), np.zeros((rows, SLOTS, 6)), slots, used, start, scale)


@compiled
def _link(planes: Array, row: int) -> Link:
    return Link(*blocks.load(planes, row))


@compiled
def _add(program: Program, row: int, variable: int, weight: float, term: Block) -> None:
    """Give a block weight·term·x[variable]."""
    slot = program.used[row]
    for i in range(slot):
        if program.variables[row, i] == variable % len(program.gain):
            slot = i
    program.used[row] = max(program.used[row], slot + 1)
    program.variables[row, slot] = variable % len(program.gain)
    blocks.store_slot(program.terms, row, slot, blocks.add(blocks.load_slot(program.terms, row, slot), weight, term))


@compiled
def _add_matrix(program: Program, row: int, matrix: int, weight: float) -> None:
    _add_ball(program, row, matrix, weight, 1.0, 0.0, 0.0, 1.0)


@compiled
def _add_trace(program: Program, row: int, matrix: int, weight: float) -> None:
    _add(program, row, matrix, weight, _CORNER)
    _add(program, row, matrix + 2, weight, _CORNER)


@compiled
def _add_total(program: Program, row: int, helpers: int, total: int, weight: float) -> None:
    """Put the jamming of the first `helpers` helpers into a block's corner."""
    if helpers:
        _add(program, row, PER_HELPER * (helpers - 1) + total, weight, _CORNER)


@compiled
def _add_ball(
    program: Program, row: int, matrix: int, weight: float, cosine: float, sine: float, length: float, radius: float
) -> None:
    """Add weight·[r²M, r M v; r vᵀM, vᵀM v] for v = (length, 0). M's first axis has direction (cosine, sine)."""
    p, q = (radius * cosine, radius * sine, length * cosine), (-radius * sine, radius * cosine, -length * sine)
    _add(program, row, matrix, weight / 2, _outer(p, p))
    _add(program, row, matrix + 1, weight, _outer(p, q))
    _add(program, row, matrix + 2, weight / 2, _outer(q, q))


@compiled
def _outer(p: tuple[float, float, float], q: tuple[float, float, float]) -> Block:
    """p qᵀ + q pᵀ."""
    return (
        2 * p[0] * q[0],
        p[1] * q[0] + p[0] * q[1],
        2 * p[1] * q[1],
        p[2] * q[0] + p[0] * q[2],
        p[2] * q[1] + p[1] * q[2],
        2 * p[2] * q[2],
    )


@compiled
def _add_centred(program: Program, row: int, matrix: int, weight: float, multiplier: int) -> None:
    """A term centred on 0, which needs only weight·M + m I ⪰ 0."""
    _add_matrix(program, row, matrix, weight)
    _add(program, row, multiplier, 1.0, _MULTIPLIER)
    program.constant[row, 5] = 1.0


@compiled
def _split(program: Program, row: int, main_row: int, multiplier: int, split: int, margin: float) -> None:
    """Let the term in `row` share the ball of `main_row`. The variable `split` carries its worst value across."""
    _add(program, row, multiplier, 1.0, _MULTIPLIER)
    _add_slack(program, row, split, -1.0, margin)
    _add(program, main_row, split, 1.0, _CORNER)


@compiled
def _add_slack(program: Program, row: int, variable: int, sign: float, margin: float) -> None:
    """Put a variable into a block's corner, and start it where the block's Schur complement is `margin`."""
    a = blocks.block_value(program, row, program.start)
    schur = a[5] - (a[2] * a[3] ** 2 - 2 * a[1] * a[3] * a[4] + a[0] * a[4] ** 2) / (a[0] * a[2] - a[1] ** 2)
    program.start[variable] = sign * (margin - schur)
    _add(program, row, variable, sign, _CORNER)
