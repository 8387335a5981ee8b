"""Solve many robust programs of one kind in one call, a SIMD lane each."""

from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.reduced import robust_programs as programs
from hjdist._relay.solvers.blocks import BlockProgram, lagrangian
from hjdist._relay.solvers.conic import solve_blocks
from hjdist._relay.solvers.interior_point import maximise
from hjdist._relay.solvers.simd import allocating_kernel, as_lanes, first_lane, from_lanes, to_lanes
from hjdist._relay.system.arrays import text_column
from hjdist._sdp.compiling import compiled, inlined
from hjdist._sdp.solver_choice import SolveFailed
from hjdist._util.arrays import Array

_AIM = 2e-8
_GOOD_ENOUGH = 5e-6  # a relative error of this size moves a rate by 4e-6 bit/s/Hz


class Programs(NamedTuple):
    """The arguments of `cell_program`, with a row for each program. JAMMING takes its allowance from `ratio`."""

    kind: int
    antennas: int
    plane_rows: Array
    nu: Array
    inverse_cap: Array
    ratio: Array
    trace_penalty: Array

    def in_lanes(self, rows: Array | slice) -> tuple[int, int, Array, Array]:
        numbers = np.array([self.nu, self.inverse_cap, self.ratio, self.trace_penalty]).T
        return self.kind, self.antennas, to_lanes(self.plane_rows[rows]), to_lanes(numbers[rows])

    def alone(self, row: int) -> BlockProgram:
        return BlockProgram(*_first_program(*self.in_lanes(slice(row, row + 1))))


class Answers(NamedTuple):
    """The answers to some programs, a row each. Where `detail` tells of a failure, the numbers mean nothing."""

    x: Array
    duals: Array
    objective: Array
    in_cap: Array  # the objective's slope in ln c
    in_ratio: Array
    solver: Array
    detail: Array


def solve_programs(stated: Programs, solver: str, near: tuple[Array, Array] | None = None) -> Answers:
    """Solve the programs. Where the built-in solver's answer is not accurate enough, Clarabel takes over.

    `near` holds x and the duals of similar programs to start from, or zeros where there are none.
    """
    count, everything = len(stated.nu), slice(None)
    blank = programs.blank_answers(stated.kind, count, stated.plane_rows.shape[1] - 1)
    solvers, details = text_column(solver, count), text_column("", count)
    if solver == "builtin":
        x, duals, found = _call(stated, everything, *(near or blank), _AIM)
        rest = np.flatnonzero(~(found[:, 0] <= _GOOD_ENOUGH))
        if near and len(rest):
            x[rest], duals[rest], found[rest] = _call(stated, rest, blank[0][rest], blank[1][rest], _AIM)
            rest = np.flatnonzero(~(found[:, 0] <= _GOOD_ENOUGH))
    else:
        (x, duals), found, rest = blank, np.zeros((count, 4)), np.arange(count)
    for row in rest.tolist():
        try:
            x[row], duals[row], solvers[row] = solve_blocks(stated.alone(row), solver.replace("builtin", "clarabel"))
        except SolveFailed as failure:
            details[row] = str(failure)
    if len(rest):
        found[rest] = _call(stated, rest, x[rest], duals[rest], np.inf)[2]
    return Answers(x, duals, found[:, 1], found[:, 2], found[:, 3], solvers, details)


def _call(stated: Programs, rows: Array | slice, x: Array, duals: Array, aim: float) -> list[Array]:
    results = to_lanes(x), to_lanes(duals), to_lanes(np.zeros((len(x), 4)))
    _solve_groups(*stated.in_lanes(rows), aim, *results)
    return [from_lanes(result, len(x)) for result in results]


@compiled
def _solve_groups(
    kind: int,
    antennas: int,
    plane_rows: Array,
    numbers: Array,
    aim: float,
    all_x: Array,
    all_duals: Array,
    found: Array,
) -> None:
    """Solve, unless `aim` is infinite, and fill in `found`: the error, the objective and its two slopes."""
    for group in range(len(numbers)):
        rows, given, results = as_lanes(plane_rows)[group], as_lanes(numbers)[group], as_lanes(found)[group]
        x, duals = as_lanes(all_x)[group], as_lanes(all_duals)[group]
        program = _program(kind, antennas, rows, given)
        if aim < np.inf:
            results[0] = maximise(program, aim, x[programs.TAU] > 0, x, duals)
        for i in range(len(x)):
            results[1] += program.gain[i] * x[i]
        if kind == programs.JAMMING:
            continue
        # A cell is affine in 1/c and in the ratio, so differences of the Lagrangian give its slopes exactly.
        nu, inverse_cap, ratio, trace_penalty = given[0], given[1], given[2], given[3]
        here = lagrangian(program, x, duals)
        tighter = programs.cell_program(kind, rows, antennas, nu, 2 * inverse_cap, ratio, trace_penalty)
        results[2] = max(here - lagrangian(tighter, x, duals), 0.0)
        if kind != programs.SDR:
            further = programs.cell_program(kind, rows, antennas, nu, inverse_cap, 2 * ratio + 1, trace_penalty)
            results[3] = (lagrangian(further, x, duals) - here) / (ratio + 1)


@inlined
def _program(kind: int, antennas: int, rows: Array, given: Array) -> BlockProgram:
    if kind == programs.JAMMING:
        return programs.jamming_program(rows, given[2])
    return programs.cell_program(kind, rows, antennas, given[0], given[1], given[2], given[3])


@compiled
def _first_program(kind: int, antennas: int, plane_rows: Array, numbers: Array) -> tuple[Array, ...]:
    gain, constant, terms, variables, used, start, scale = _program(
        kind, antennas, as_lanes(plane_rows)[0], as_lanes(numbers)[0]
    )
    return _floats(gain), _floats(constant), _floats(terms), variables, used, _floats(start), first_lane(scale)


@allocating_kernel
def _floats(lanes: Array) -> Array:
    floats = np.empty(lanes.shape)
    for index in np.ndindex(lanes.shape):
        floats[index] = first_lane(lanes[index])
    return floats
