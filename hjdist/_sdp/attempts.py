"""Solve a conic program: choose the solver by its cost, and go on until an answer passes its check."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hjdist._sdp.backends import RealProgram
from hjdist._sdp.check import LOOSE_TOLERANCE, TOLERANCE, UNCHECKED, Errors, Evaluation, KktCheck
from hjdist._sdp.costs import costs_of, side_cost
from hjdist._sdp.equilibrate import ScaledProgram, equilibrate, equilibrate_at
from hjdist._sdp.facial_reduction import find_face
from hjdist._sdp.hsd import PrimalDualPair
from hjdist._sdp.mosek_licence import mosek_licensed
from hjdist._sdp.program import INFEASIBLE, OPTIMAL, UNBOUNDED, Answer, Program
from hjdist._sdp.solver_choice import LADDERS, Attempt, for_a_scaled_program
from hjdist._util.arrays import Array

BUILTIN = "builtin"
_CHEAP = 0.05  # seconds, which any retry is worth
# What a retry may cost, in first tries: to better an answer that is roughly right, and to find one at all.
_TO_IMPROVE = 20
_TO_ANSWER = 50
_MOST_GUESSES = 4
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

    def __init__(
        self, program: Program, evaluate: Evaluate | None, request: Request, exponents: tuple[Array, ...] = ()
    ) -> None:
        self._given = program
        self._exponents = exponents  # each guess so far at the exponential cones' ln w
        self._evaluate = evaluate
        self._request = request
        self._scaled = equilibrate(program, *exponents[-1:])
        self._check = KktCheck(self._scaled.program, self._in_scale if evaluate else None)
        self._best = BestAnswer(None, UNCHECKED, "")
        self._units: Array | float = 1.0  # in which the first answer was found that is roughly right
        self._objective = math.nan  # at the last answer that was checked

    def best_answer(self) -> BestAnswer:
        failures: dict[str, None] = {}
        for solver, found in self._attempts():
            failure = found if isinstance(found, str) else self._judge(solver, found)
            if not failure:
                break
            failures[f"{solver}: {failure}"] = None
        best = self._best._replace(failures=tuple(failures))
        if (answer := best.answer) is None:
            return best
        best = best._replace(answer=self._scaled.unscaled(answer))
        if answer.status == UNBOUNDED:  # a ray says so only of a feasible program
            start = self._feasibility(self._given)
            if start.answer is None or start.answer.status != OPTIMAL:
                return start
            return best._replace(errors=max(best.errors, start.errors))
        if answer.status == INFEASIBLE and (doubtful := self._check.doubtful_cones(answer.y)).any():
            return self._infeasible_without(doubtful) or self._with_huge_exponentials(doubtful, answer.y)
        return best

    def _feasibility(self, program: Program) -> BestAnswer:
        return solve_program(replace(program, cost=0 * program.cost), None, self._request)

    def _infeasible_without(self, unwanted: Array) -> BestAnswer | None:
        """Look for a certificate of infeasibility that has no need of these cones."""
        found = self._feasibility(self._given.without_cones(unwanted))
        if found.answer is None or found.answer.status != INFEASIBLE:
            return None
        y = np.zeros(len(self._given.offset))
        y[~unwanted[self._given.cones.cone]] = found.answer.y
        return found._replace(answer=found.answer._replace(y=y))

    def _with_huge_exponentials(self, doubtful: Array, y: Array) -> BestAnswer:
        """Start again, scaled to the points at which a doubtful certificate touches these cones."""
        if len(self._exponents) == _MOST_GUESSES:
            return BestAnswer(None, UNCHECKED, "", ("it is infeasible, unless an exponential is huge",))
        cones = self._given.cones
        u_rows = cones.u_rows
        touched = 1 - y[u_rows + 1] / y[u_rows] - self._scaled.shears
        exponents = np.where(doubtful[cones.cone[u_rows]], touched, self._exponents[-1] if self._exponents else np.nan)
        return _Search(
            self._given, self._evaluate, self._request, (*self._exponents, exponents.clip(max=300))
        ).best_answer()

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
        asked = self._request.solver
        ladder = LADDERS.get(asked or "")
        for solver in dict(ladder) if ladder else self._by_cost():
            if solver == "scs" != asked and self._is_roughly_right():  # it takes seconds, and seldom does better
                continue
            if ladder:
                answers = self._by_named_solver([rung for rung in ladder if rung[0] == solver])
            else:
                answers = self._by_builtin() if solver == BUILTIN else self._by_general_solver(solver)
            yield from ((solver, answer) for answer in answers)

    def _by_cost(self) -> Iterator[str]:
        """Yield the cheapest solver, and then each other one that is worth its cost by then."""
        costs = costs_of(self._given)
        first = self._request.solver or min(costs, key=costs.__getitem__)
        hints = [name for name in LADDERS if name == self._request.hint]
        for name in dict.fromkeys([first, *hints, BUILTIN, "clarabel", "mosek", "scs"]):
            is_affordable = name == first or self._request.solver or self._is_affordable(costs.get(name, 0.0))
            if is_affordable and (name != "mosek" or mosek_licensed()):
                yield name

    def _is_roughly_right(self) -> bool:
        return self._best.errors.terms <= LOOSE_TOLERANCE

    def _rescaled(self) -> ScaledProgram | None:
        """Return the scaled program, scaled again to the best answer so far."""
        best = self._best.answer
        if best is None or best.status != OPTIMAL:
            return None
        sizes = self._check.sizes(best.x) / self._units
        least = 1e-4 * min(sizes.max(initial=0), 1.0) + 1e-30
        return equilibrate_at(self._scaled.program, np.maximum(sizes, least) * self._units)

    def _in_other_units(self, solve: Callable[[Program], Answers]) -> Answers:
        """Try the units of the plain bounds, and then the user's own, until an answer is roughly right.

        Many tiny coefficients, as of users whom an algorithm has switched off, can mislead the first scaling.
        """
        program = self._scaled.program
        for rescale in (
            partial(equilibrate, trusts_bounds=True),
            partial(equilibrate_at, sizes=1 / self._scaled.units),
        ):
            if self._is_roughly_right():
                return
            other = rescale(program)
            yield from _unscaled(other, solve(other.program))
            if self._is_roughly_right():
                self._units = other.units

    def _by_named_solver(self, rungs: list[Attempt]) -> Answers:
        yield from self._by_ladder(rungs)
        if not self._is_roughly_right():
            yield from self._in_other_units(lambda program: iter([RealProgram(program).answer(*rungs[0])]))
            yield from self._by_ladder(rungs[:1])

    def _by_general_solver(self, solver: str) -> Answers:
        rungs = [rung for rung in LADDERS["mosek" if solver == "mosek" else "clarabel"] if rung[0] == solver]
        if solver == "clarabel":
            quick, careful = for_a_scaled_program(self._given.cones.has_matrices)
            yield RealProgram(self._scaled.program).answer(*quick)
            yield from self._in_other_units(lambda program: iter([RealProgram(program).answer(*careful)]))
            yield from self._by_ladder([careful])
        yield from self._by_ladder(rungs[:1] if self._is_roughly_right() else rungs)

    def _by_ladder(self, ladder: list[Attempt]) -> Answers:
        """Try each of a general solver's settings on the program as it is, and then as scaled to the best answer.

        Scaling to a poor first answer can make the true optimum so small that a wrong one passes for it.
        """
        real = RealProgram(self._scaled.program)
        yield from (real.answer(*rung) for rung in ladder)
        for rung in ladder:
            if again := self._rescaled():
                yield from _unscaled(again, [RealProgram(again.program).answer(*rung)])

    def _by_builtin(self) -> Answers:
        """Try the cheaper side of the program and then the other, as it is, and then as scaled to the best answer."""
        yield from self._both_sides(self._scaled.program)
        yield from self._in_other_units(self._both_sides)
        if again := self._rescaled():
            yield from _unscaled(again, self._both_sides(again.program))

    def _both_sides(self, program: Program) -> Iterator[Answer]:
        pair = PrimalDualPair(program)
        costs = [*map(side_cost, pair.unknowns, pair.equalities)]
        as_dual = costs[1] <= costs[0]
        yield from pair.answers(as_dual)
        if self._is_affordable(max(costs)):
            yield from pair.answers(not as_dual)

    def _is_affordable(self, seconds: float) -> bool:
        tries = _TO_IMPROVE if self._is_roughly_right() else _TO_ANSWER
        return seconds <= _CHEAP + tries * min(costs_of(self._given).values())


def _unscaled(scaled: ScaledProgram, answers: Iterable[Answer | str]) -> Answers:
    return (each if isinstance(each, str) else scaled.unscaled(each) for each in answers)
