"""Solve a conic program: choose the solver by its cost, and go on until an answer passes its check."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hjdist._sdp.backends import RealProgram
from hjdist._sdp.check import LOOSE_TOLERANCE, TOLERANCE, UNCHECKED, Errors, Evaluation, KktCheck
from hjdist._sdp.costs import costs_of
from hjdist._sdp.equilibrate import ScaledProgram, equilibrate, equilibrate_at
from hjdist._sdp.facial_reduction import find_face
from hjdist._sdp.hsd import PrimalDualPair
from hjdist._sdp.mosek_licence import mosek_licensed
from hjdist._sdp.program import OPTIMAL, UNBOUNDED, Answer, Program
from hjdist._sdp.solver_choice import CLARABEL_FIRST, LADDERS, Attempt
from hjdist._util.arrays import Array

BUILTIN = "builtin"
_CHEAP = 0.02  # seconds, which any retry is worth
# What a retry may cost, in first tries: to better an answer that is roughly right, and to find one at all.
_TO_IMPROVE = 5
_TO_ANSWER = 50
_LARGER_FORM_UNKNOWNS = 1500  # the most unknowns with which the larger side is worth a try
Evaluate = Callable[[Array], Evaluation]
Answers = Iterator[Answer | str]  # each is an answer, or what went wrong


@dataclass(frozen=True)
class Request:
    """How a program is to be solved."""

    solver: str | None = None  # BUILTIN goes first, and any other alone with its ladder. None chooses by cost.
    tolerance: float = TOLERANCE
    judges_value: bool = True  # whether the value must be right to its own size, however small that is
    hint: str = ""  # a solver that gets the second try
    report: Callable[[str], None] | None = None  # it gets a line for each answer


class BestAnswer(NamedTuple):
    """The answer with the least errors, in the program's own units. It is None if no attempt gave one."""

    answer: Answer | None
    errors: Errors
    solver: str
    failures: tuple[str, ...] = ()
    objective: float = math.nan  # in the user's own terms


def solve_program(program: Program, evaluate: Evaluate | None, request: Request) -> BestAnswer:
    """Reduce, scale and solve a program. `evaluate` gives the user's own expressions at a point."""
    if not (face := find_face(program)):
        return _Search(program, evaluate, request).best_answer()
    on_face = _Search(face.program, evaluate and (lambda x: face.evaluation(evaluate(face.point(x)))), request)
    reduced = on_face.best_answer()
    if reduced.answer is not None:
        reduced = reduced._replace(answer=face.answer(reduced.answer))
    if reduced.errors.within(request.tolerance):
        return reduced
    return min(_Search(program, evaluate, request).best_answer(), reduced, key=lambda each: each.errors.rank)


class _Search:
    """The attempts on one program, and the best answer so far."""

    def __init__(self, program: Program, evaluate: Evaluate | None, request: Request) -> None:
        self._given = program
        self._evaluate = evaluate
        self._request = request
        self._scaled = equilibrate(program)
        self._check = KktCheck(self._scaled.program, self._in_scale if evaluate else None)
        self._best = BestAnswer(None, UNCHECKED, "")
        self._objective = math.nan  # at the last answer that was checked

    def best_answer(self) -> BestAnswer:
        failures: dict[str, None] = {}
        for solver, answer in self._attempts():
            failure = answer if isinstance(answer, str) else self._judge(solver, answer)
            if not failure:
                break
            failures[f"{solver}: {failure}"] = None
        best = self._best._replace(failures=tuple(failures))
        if best.answer is None:
            return best
        best = best._replace(answer=self._scaled.unscaled(best.answer))
        if self._best.answer and self._best.answer.status == UNBOUNDED:  # a ray says so only of a feasible program
            start = solve_program(replace(self._given, cost=0 * self._given.cost), None, self._request)
            if start.answer is None or start.answer.status != OPTIMAL:
                return start
            return best._replace(errors=max(best.errors, start.errors))
        return best

    def _judge(self, solver: str, answer: Answer) -> str:
        """Check an answer, and keep it if it is the best. Return what is wrong with it, if anything."""
        if not math.isfinite(answer.x.sum() + answer.y.sum()):
            return "no convergence"
        answer = self._check.polished(answer)
        errors = self._check.errors(answer)
        if not self._request.judges_value:
            errors = errors._replace(value=0.0)
        if self._request.report:
            self._request.report(
                f"{solver}, {answer.iterations} iterations: {answer.status}, "
                f"with residuals of {errors.terms:.0e} and the value within {errors.value:.0e}"
            )
        if errors.rank < self._best.errors.rank or errors.within(self._request.tolerance):
            self._best = BestAnswer(answer, errors, solver, (), self._objective)
        return "" if errors.within(self._request.tolerance) else "answer failed its check"

    def _in_scale(self, x: Array) -> Evaluation:
        assert self._evaluate is not None
        scaled = self._scaled
        found = self._evaluate(x * scaled.units)
        self._objective = found.objective
        objective = scaled.objective_scale * found.objective, scaled.objective_scale * found.constant
        return Evaluation(found.rows, found.values * scaled.factors[found.rows], *objective)

    def _attempts(self) -> Iterator[tuple[str, Answer | str]]:
        for solver, ladder in self._solvers():
            answers = self._by_builtin() if solver == BUILTIN else self._by_ladder(ladder)
            yield from ((solver, answer) for answer in answers)

    def _solvers(self) -> Iterator[tuple[str, list[Attempt]]]:
        """Yield the solvers that are worth a try in turn, each with its settings."""
        asked = self._request.solver
        if asked not in (None, BUILTIN):
            for name in dict(LADDERS[asked]):
                if name != "scs" or not self._is_roughly_right():
                    yield name, [rung for rung in LADDERS[asked] if rung[0] == name]
            return
        costs = costs_of(self._given)
        first = asked or min(costs, key=costs.__getitem__)
        hint = self._request.hint
        for name in dict.fromkeys([first, *[hint] * (hint in LADDERS), BUILTIN, "clarabel", "mosek", "scs"]):
            affordable = _CHEAP + costs[first] * (_TO_IMPROVE if self._is_roughly_right() else _TO_ANSWER)
            if name in costs and costs[name] > affordable and not asked:
                continue
            # SCS takes seconds, and seldom betters an answer that is roughly right.
            if (name == "scs" and self._is_roughly_right()) or (name == "mosek" and not mosek_licensed()):
                continue
            ladder = [
                rung
                for rung in LADDERS["clarabel" if name == "scs" else name if name in LADDERS else "clarabel"]
                if rung[0] == name
            ]
            yield name, [CLARABEL_FIRST, *ladder] if name == first == "clarabel" else ladder

    def _is_roughly_right(self) -> bool:
        return self._best.errors.terms <= LOOSE_TOLERANCE

    def _rescaled(self) -> ScaledProgram | None:
        """Return the scaled program, scaled again to the best answer so far."""
        best = self._best.answer
        if best is None or best.status != OPTIMAL:
            return None
        sizes = self._check.sizes(best.x)
        return equilibrate_at(self._scaled.program, np.maximum(sizes, 1e-4 * min(sizes.max(initial=0), 1.0) + 1e-30))

    def _by_ladder(self, ladder: list[Attempt]) -> Answers:
        """Try each of a general solver's settings, on the program as it is, and as scaled to the best answer."""
        real = RealProgram(self._scaled.program)
        for rung in ladder:
            yield real.answer(*rung)
            if again := self._rescaled():
                answer = RealProgram(again.program).answer(*rung)
                yield answer if isinstance(answer, str) else again.unscaled(answer)

    def _by_builtin(self) -> Answers:
        yield from _both_sides(self._scaled.program)
        if again := self._rescaled():
            yield from map(again.unscaled, _both_sides(again.program))


def _both_sides(program: Program) -> Iterator[Answer]:
    pair = PrimalDualPair(program)
    as_dual = pair.unknowns[1] <= pair.unknowns[0]
    yield from pair.answers(as_dual)
    if max(pair.unknowns) <= min(_LARGER_FORM_UNKNOWNS, 300 + 4 * min(pair.unknowns)):
        yield from pair.answers(not as_dual)
