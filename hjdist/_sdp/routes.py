"""The ways to solve a program, in the order in which they are tried, until an answer passes its check."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hjdist._sdp.attempts import LADDERS, mosek_licensed
from hjdist._sdp.check import ROUGH, TOLERANCE, Checks, Evaluation
from hjdist._sdp.equilibrate import balanced, balanced_at
from hjdist._sdp.facial_reduction import face_of
from hjdist._sdp.general import RealProgram
from hjdist._sdp.kernel import Sides, compile_sdp_solver
from hjdist._sdp.program import EXPONENTIAL, OPTIMAL, UNBOUNDED, Answer, Cones, Program
from hjdist._util.arrays import Array

BUILTIN = "builtin"
_DENSE_UNKNOWNS = 400  # beyond them, a program without matrices is quicker in a sparse solver
_CLARABEL_ORDER = 8
_SECOND_SIDE = 1500  # the most unknowns with which the larger side is worth a try

Evaluate = Callable[[Array, Array], Evaluation]
Attempts = Iterator[tuple[str, Answer | str]]  # each solver's name, with its answer or what went wrong


class BestAnswer(NamedTuple):
    """The answer with the least error, in the program's own units. It is None if no attempt gave one."""

    answer: Answer | None
    error: float
    solver: str
    failures: tuple[str, ...]


def solve_program(
    program: Program,
    groups: Array,
    evaluate: Evaluate | None,
    solver: str = BUILTIN,
    enough: float = TOLERANCE,
) -> BestAnswer:
    """`evaluate` takes x and its sizes, and gives the rows in the user's own terms.

    With a `solver` other than BUILTIN, only its own ladder is tried.
    """
    compile_sdp_solver()
    if face := face_of(program, groups):

        def on_face(x: Array, sizes: Array) -> Evaluation:
            assert evaluate is not None
            point = face.point(x)
            return face.evaluation(evaluate(point, abs(point)), point)

        outcome = solve_program(face.program, face.groups, on_face if evaluate else None, solver, enough)
        if outcome.answer is not None and outcome.error <= enough:
            return outcome._replace(answer=face.answer(outcome.answer))
    return _by_attempts(program, groups, evaluate, solver, enough)


def _by_attempts(program: Program, groups: Array, evaluate: Evaluate | None, solver: str, enough: float) -> BestAnswer:
    scaled = balanced(program, groups)

    def in_scale(x: Array) -> Evaluation:
        assert evaluate is not None
        found = evaluate(x * scaled.units, checks.sizes(x) * scaled.units)
        objective = scaled.price * found.objective, scaled.price * found.objective_noise
        return Evaluation(scaled.rows_of(found.rows), scaled.factors * found.row_noise, *objective)

    checks = Checks(scaled.program, groups, in_scale if evaluate else None)
    best = BestAnswer(None, np.inf, solver, ())
    failures: dict[str, None] = {}

    def sizes_so_far() -> Array | None:
        if best.answer is None or best.answer.status != OPTIMAL:
            return None
        sizes = checks.sizes(best.answer.x)
        return np.maximum(sizes, 1e-4 * min(sizes.max(initial=0), 1.0) + 1e-30)

    attempts = _attempts(scaled.program, solver, sizes_so_far, lambda: best.error)
    for name, answer in attempts:
        if isinstance(answer, str) or not (np.isfinite(answer.x).all() and np.isfinite(answer.y).all()):
            failures[f"{name}: {answer if isinstance(answer, str) else 'no convergence'}"] = None
            continue
        answer = checks.polished(answer)
        error = checks.error(answer)
        if error < best.error:
            best = BestAnswer(answer, error, name, ())
        if error <= enough:
            break
        failures[f"{name}: answer failed its check"] = None
    if best.answer is None:
        return best._replace(failures=tuple(failures))
    if best.answer.status == UNBOUNDED:  # a ray says so only of a program that is feasible
        start = solve_program(replace(program, cost=0 * program.cost), groups, None, solver, enough)
        if start.answer is None or start.answer.status != OPTIMAL:
            return start
        best = best._replace(error=max(best.error, start.error))
    assert best.answer is not None
    return best._replace(answer=scaled.unscaled(best.answer), failures=tuple(failures))


def _attempts(
    program: Program, solver: str, sizes_so_far: Callable[[], Array | None], error_so_far: Callable[[], float]
) -> Attempts:
    """Each solver is tried once more on the program scaled to the best answer so far."""

    def twice(attempts: Callable[[Program], Attempts]) -> Attempts:
        yield from attempts(program)
        if (sizes := sizes_so_far()) is not None:
            again = balanced_at(program, sizes)
            for name, answer in attempts(again.program):
                yield name, answer if isinstance(answer, str) else again.unscaled(answer)

    rungs = LADDERS[general_solver() if solver == BUILTIN else solver]

    def by_solver(name: str, each: Program) -> Attempts:
        real = RealProgram(each)
        return ((name, real.answer(*rung)) for rung in rungs if rung[0] == name)

    def by_ladder() -> Attempts:
        for name in dict(rungs):
            # SCS takes seconds, and seldom betters an answer that is roughly right.
            if name != "scs" or error_so_far() > ROUGH:
                yield from twice(partial(by_solver, name))

    ladder = by_ladder()
    if solver == BUILTIN:
        if _is_for_a_general_solver(program.cones):
            yield next(ladder)
        yield from twice(_by_kernel)
    yield from ladder


def general_solver() -> str:
    return "mosek" if mosek_licensed() else "clarabel"


def _is_for_a_general_solver(cones: Cones) -> bool:
    """They have exponential cones of their own. But Clarabel's time grows with the sixth power of a block's order."""
    return EXPONENTIAL in cones.kinds and (cones.orders.max() <= _CLARABEL_ORDER or mosek_licensed())


def _by_kernel(program: Program) -> Attempts:
    sides = Sides(program)
    if program.cones.orders.max(initial=0) <= 2 and min(sides.unknowns) > _DENSE_UNKNOWNS:
        return
    as_dual = sides.unknowns[1] <= sides.unknowns[0]
    yield from ((BUILTIN, answer) for answer in sides.answers(as_dual))
    if max(sides.unknowns) <= _SECOND_SIDE:
        yield from ((BUILTIN, answer) for answer in sides.answers(not as_dual))
