"""Answers from the compiled method, for a program without second-order cones."""

from collections.abc import Iterator
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from hjdist._sdp import hermitian_steps as steps
from hjdist._sdp import hsd, presolve
from hjdist._sdp.blas import ADJOINT, AS_IS, multiply, routine
from hjdist._sdp.compiling import cache_folders
from hjdist._sdp.equilibrate import balanced
from hjdist._sdp.hermitian_program import Pattern
from hjdist._sdp.hermitian_steps import Iterate
from hjdist._sdp.logarithms import without_exponentials
from hjdist._sdp.low_rank import framed
from hjdist._sdp.memory import require_memory
from hjdist._sdp.program import BLOCK, INFEASIBLE, OPTIMAL, UNBOUNDED, ZERO, Answer, ConeList, Program, total
from hjdist._sdp.small_matrices import add_both_ways
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError
from hjdist._util.locks import turn_at
from hjdist._util.waiting import off_the_clock

_TOLERANCES = (1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14, 1e-15)
_STATUSES = {
    hsd.SOLVED: [OPTIMAL],
    hsd.NO_Z: [INFEASIBLE],
    hsd.NO_DUAL: [UNBOUNDED],
    hsd.STALLED: [OPTIMAL, INFEASIBLE, UNBOUNDED],
}
_THREADED_ORDER = 24  # of a block or of the Newton matrix. Under it BLAS starts no threads anyway.


class Sides:
    """A program, and its dual. The kernel can take either, and is quicker on the one with fewer unknowns."""

    def __init__(self, program: Program) -> None:
        program, to_exponentials = without_exponentials(program)
        # A cone with nothing in it has no interior, and a constant diagonal gives it one.
        cones = program.cones
        contents = total(
            cones.cone, np.bincount(program.rows, minlength=len(cones.cone)) + abs(program.offset), len(cones.kinds)
        )
        is_empty = ((contents == 0) & (cones.kinds == BLOCK))[cones.cone] & (cones.first == cones.second)
        program = replace(program, offset=program.offset + is_empty)
        self._is_own = presolve.own_cones(program)
        self._program, to_zeros = presolve.without_zeros(program, self._is_own)
        self._backs = to_exponentials, to_zeros
        self.unknowns = presolve.unknowns_of_each_side(self._program, self._is_own)

    def answers(self, as_dual: bool) -> Iterator[Answer]:
        """Ever more exact answers along one path."""
        program = self._program
        backs = list(self._backs)
        if as_dual:
            program, back = presolve.dual_of(program, self._is_own)
            backs.append(back)
        equalities = len(np.unique(program.rows[program.cones.row_kinds[program.rows] == ZERO]))
        unknowns = self.unknowns[as_dual]
        require_memory(24 * equalities * (2 * equalities + unknowns), f"removing {equalities:,} equalities")
        require_memory(16 * unknowns**2, f"a Newton matrix of order {unknowns:,}")
        program, back = presolve.without_equalities(program)
        for answer in _answers(program):
            for each in (back, *reversed(backs)):
                answer = each(answer)
            yield answer


def _answers(program: Program) -> Iterator[Answer]:
    cones = program.cones
    if not len(cones.kinds):
        yield Answer(OPTIMAL, np.zeros(len(program.cost)), np.zeros(0), 0)
        return
    pattern, frames = framed(program)
    needed = 8 * pattern.jacobian_at[-1] + 16 * pattern.spans.max() ** 2 + 200 * pattern.square_at[-1]
    require_memory(needed, "the interior-point method")
    at = steps.new_iterate(pattern)
    gain = np.append(-program.cost, 0.0)
    state = np.array([1.0, 1.0, 0.0])
    vectors = np.zeros((4, len(gain)))
    packed = np.zeros(len(at.excess))
    where = pattern.square_at[cones.cone] + cones.first * cones.orders[cones.cone] + cones.second
    _begin(pattern, at)
    for tolerance in _TOLERANCES:
        before = state[hsd.ITERATIONS]
        with _one_thread() if max(len(gain), pattern.orders.max()) >= _THREADED_ORDER else nullcontext():
            end = hsd.follow(pattern, frames, at, gain, state, tolerance, vectors, packed)
            _write_duals(pattern, at, packed)
        if state[hsd.ITERATIONS] > before or tolerance == _TOLERANCES[0]:
            for status in _STATUSES[end]:
                scale = 1 / at.z[-1] if status == OPTIMAL else 1.0
                yield Answer(status, scale * at.z[:-1], scale * packed[where], int(state[hsd.ITERATIONS]))
        if end == hsd.STALLED:
            return


@routine
def _begin(pattern: Pattern, at: Iterate) -> None:
    """z = 0, and S = Z = I."""
    at.z[: len(at.z) - 1] = 0
    at.diagonal[:] = 1
    for block in range(len(pattern.orders)):
        for i in range(pattern.orders[block]):
            at.scaling[pattern.square_at[block] + i * (pattern.orders[block] + 1)] = 1


@routine
def _write_duals(pattern: Pattern, at: Iterate, packed: Array) -> None:
    """Z = Wᴴ Λ W."""
    packed[:] = 0
    for block in range(len(pattern.orders)):
        order = pattern.orders[block]
        square = pattern.square_at[block]
        for k in range(order * order):
            at.squares[0, k] = at.scaling[square + k].conjugate()
            at.squares[1, k] = at.squares[0, k] * (at.diagonal[pattern.diagonal_at[block] + k // order] / 2)
        multiply(at.squares[2], at.squares[0], at.squares[1], (order, order, order), (ADJOINT, AS_IS))
        add_both_ways(packed[square:], np.int64(1), at.squares[2], order)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _one_thread() -> Any:
    """Threads only slow matrices of these sizes down, and would let the answer depend on the machine."""
    return _controller().limit(limits=1)


@cache
def compile_sdp_solver() -> None:
    """Compile all that a solve needs, or load it from disk. Processes take turns, so that only the first compiles."""
    with off_the_clock("the SDP solver is being compiled"), ExitStack() as turn:
        for folder in cache_folders(__file__):
            # Without the lock, each process compiles for itself, which is safe too.
            with suppress(HjdistError, OSError):
                turn.enter_context(turn_at(folder / "kernel"))
                break
        _solve_the_smallest()


def _solve_the_smallest() -> None:
    cones = ConeList()
    cones.add(ZERO, 1)
    cones.add(BLOCK, 2)
    entries = np.array([0, 0, 1, 2]), np.array([0, 1, 0, 1]), np.ones(4)
    program = Program(*entries, np.array([-1.0, 0, 0]), np.array([1.0, 2.0]), cones.cones())
    next(Sides(balanced(program, np.arange(2)).program).answers(as_dual=False))
