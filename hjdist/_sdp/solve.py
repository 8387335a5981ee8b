"""`solve_sdp`, which stands in for CVXPY's `problem.solve()`, and the order in which it tries its solvers."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from hjdist._sdp.affine_atoms import Unsupported
from hjdist._sdp.backends import RealProgram
from hjdist._sdp.canonicalize import CanonicalProblem, CvxpyCanonicalProblem, NotConvex
from hjdist._sdp.check import LOOSE_TOLERANCE, TOLERANCE, Evaluation, KktCheck
from hjdist._sdp.equilibrate import equilibrate, equilibrate_at
from hjdist._sdp.facial_reduction import find_face
from hjdist._sdp.hsd import PrimalDualPair, compile_sdp_solver
from hjdist._sdp.mosek_licence import mosek_licensed
from hjdist._sdp.program import EXPONENTIAL, INFEASIBLE, OPTIMAL, UNBOUNDED, Answer, Cones, Program
from hjdist._sdp.solver_choice import LADDERS, SolveFailed
from hjdist._sdp.user_solves import FALLBACK, note_solve, own_solve, usable_default_solver
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError, warn

_GENERAL_TOLERANCE = 1e-6  # what a general solver mostly reaches at its first attempt
BUILTIN = "builtin"
_DENSE_UNKNOWNS = 400  # beyond them, a program without matrices is quicker in a sparse solver
_CLARABEL_ORDER = 8
_LARGER_FORM_UNKNOWNS = 1500  # the most unknowns with which the larger side is worth a try
Evaluate = Callable[[Array, Array], Evaluation]
Attempts = Iterator[tuple[str, Answer | str]]  # each solver's name, with its answer or what went wrong


class BestAnswer(NamedTuple):
    """The answer with the least error, in the program's own units. It is None if no attempt gave one."""

    answer: Answer | None
    error: float
    solver: str
    failures: tuple[str, ...]


def solve_sdp(problem: cp.Problem) -> float:
    """Solve a convex CVXPY problem, in place of `problem.solve()`. It is quicker, and the units do not matter.

    It sets `problem.status`, `problem.value`, the variables' values and the constraints' dual values as CVXPY does.
    The status is "optimal" only if the answer meets your constraints and closes the duality gap to 1e-7, relatively.
    It is "infeasible" or "unbounded" only with a proof. Where an answer fails that check, the status ends in
    "_inaccurate" and you get a warning. `problem.solver_stats.solver_name` is the route that was taken: "builtin",
    "clarabel", "mosek", "scs", or "cvxpy" where CVXPY had to read the problem.

    Parameters
    ----------
    problem
        Any problem that follows CVXPY's rules of convexity. Its parameters must have values.

    Returns
    -------
    The optimal value. It is infinite for a problem that is infeasible or unbounded.

    Raises
    ------
    cvxpy.error.DCPError
        If the problem is not convex.
    cvxpy.error.SolverError
        If no solver found an answer that is even roughly right.
    HjdistError
        If the data hold NaN, or the problem would exhaust the memory.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> channel = 1e-5 * np.array([1, 1j, -1, 1])
    >>> W = cp.Variable((4, 4), hermitian=True)
    >>> received = cp.real(channel.conj() @ W @ channel)
    >>> problem = cp.Problem(cp.Minimize(cp.real(cp.trace(W))), [W >> 0, received >= 1e-12])
    >>> print(f"{hjdist.solve_sdp(problem):.6f} W is {problem.status}")
    0.002500 W is optimal
    """
    if not isinstance(problem, cp.Problem):
        raise HjdistError(
            f"solve_sdp takes a cvxpy.Problem, not {type(problem).__name__}. "
            "Build one with cp.Problem(objective, constraints)."
        )
    started = time.perf_counter()
    try:
        route, outcome, reason = _solve(problem)
    except cp.SolverError:
        note_solve(problem.status, FALLBACK)
        raise
    note_solve(problem.status, route)
    facts = {"route": route, "solver": outcome.solver, "error": outcome.error, "reason": reason}
    iterations = outcome.answer.iterations if outcome.answer else None
    problem._solver_stats = SolverStats(route, time.perf_counter() - started, None, iterations, facts)
    if problem.status.endswith("_inaccurate"):
        why = f"passed its check only to {outcome.error:.0e}" if np.isfinite(outcome.error) else "could not be checked"
        warn(f"the answer to this problem {why}, so its status is '{problem.status}'. {_advice(reason)}")
    return problem.value


def solve_or_fail(problem: cp.Problem, solver: str) -> str:
    """Solve one of hjdist's own problems, which has an optimum. Name the solver that did, or raise SolveFailed.

    A roughly right answer is taken where no attempt does better, since the scorer judges the design that comes of it.
    """
    canonical = CanonicalProblem(problem)
    enough = TOLERANCE if solver == BUILTIN else _GENERAL_TOLERANCE
    outcome = solve_program(canonical.program, canonical.groups, canonical.evaluate, solver, enough)
    if outcome.answer is None or outcome.error > LOOSE_TOLERANCE:
        raise SolveFailed("; ".join(outcome.failures))
    if outcome.answer.status != OPTIMAL:
        raise SolveFailed(f"{outcome.solver}: {outcome.answer.status}")
    _store(problem, canonical.variables, _solution(canonical, outcome), outcome.error)
    return outcome.solver


def _solve(problem: cp.Problem) -> tuple[str, BestAnswer, str]:
    """Solve the problem in place. Return the route, its outcome, and why the route is CVXPY's, if it is."""
    problem._status = problem._value = None
    own = BestAnswer(None, np.inf, "", ())
    try:
        canonical = CanonicalProblem(problem)
    except (NotConvex, Unsupported, RecursionError) as cause:
        if not problem.is_dcp():
            problem.get_problem_data(cp.SCS)  # it raises CVXPY's own error, which names the part at fault
        reason = f"solve_sdp cannot read {cause}"
    else:
        own = solve_program(canonical.program, canonical.groups, canonical.evaluate)
        if own.error <= TOLERANCE:
            _store(problem, canonical.variables, _solution(canonical, own), own.error)
            return own.solver, own, ""
        reason = "no answer passed its check"
    try:
        solution, outcome = _through_cvxpy(problem)
    except Unsupported as cause:
        solution = None
        outcome = BestAnswer(None, np.inf, "", ())
        reason = f"{reason}, and {cause}"
    if own.error <= min(outcome.error, LOOSE_TOLERANCE):
        solution = _solution(canonical, own)
        outcome = own
    if solution is not None and outcome.error <= LOOSE_TOLERANCE:
        _store(problem, problem.variables(), solution, outcome.error)
        return FALLBACK, outcome, reason
    if own.failures or outcome.failures:
        _clear(problem)
        failures = "; ".join(dict.fromkeys(own.failures + outcome.failures))
        raise cp.SolverError(f"solve_sdp found no answer that is even roughly right ({failures}). {_advice('check')}")
    with usable_default_solver(), own_solve(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve()
    if problem.variables() and problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        problem._status = problem.solution.status = f"{problem.status}_inaccurate"
    name = problem.solver_stats.solver_name.lower() if problem.solver_stats else ""
    return FALLBACK, BestAnswer(None, np.inf, name, ()), reason


def _through_cvxpy(problem: cp.Problem) -> tuple[Solution | None, BestAnswer]:
    canonical = CvxpyCanonicalProblem(problem)
    outcome = solve_program(canonical.program, canonical.groups, None, general_solver())
    return outcome.answer and canonical.solution(outcome.answer), outcome


def _solution(canonical: CanonicalProblem, outcome: BestAnswer) -> Solution:
    answer = outcome.answer
    assert answer is not None
    if answer.status == OPTIMAL:
        return Solution(
            OPTIMAL, canonical.objective(answer.x), canonical.values(answer.x), canonical.duals(answer.y), {}
        )
    if answer.status == INFEASIBLE:
        ray = answer.y / -(canonical.program.offset @ answer.y)
        return Solution(INFEASIBLE, canonical.sign * np.inf, {}, canonical.duals(ray), {})
    return Solution(answer.status, -canonical.sign * np.inf, {}, {}, {})


def _store(problem: Any, variables: list[cp.Variable], solution: Solution, error: float) -> None:
    """Store a solution in the problem, as `Problem.unpack` does but without its slow walks through the trees."""
    if error > TOLERANCE:
        solution.status += "_inaccurate"
    for variable in variables:
        variable.save_value(solution.primal_vars.get(variable.id))
    for constraint in problem.constraints:
        _store_dual(constraint, solution.dual_vars.get(constraint.id))
    problem._value = np.float64(solution.opt_val)
    problem._status = solution.status
    problem._solution = solution


def _store_dual(constraint: Any, value: Any) -> None:
    if value is not None:
        constraint.save_dual_value(value)
        return
    for dual in constraint.dual_variables:
        dual.save_value(None)


def _clear(problem: cp.Problem) -> None:
    """Erase the problem's values, so that an earlier solve's cannot pass for this one's."""
    _store(problem, problem.variables(), Solution(cp.SOLVER_ERROR, np.nan, {}, {}, {}), 0.0)
    problem._value = None


def _advice(reason: str) -> str:
    if reason.startswith("solve_sdp cannot read"):
        return f"{reason}."
    return "The usual causes are constraints that leave no room, and an optimum that is approached but never reached."


def solve_program(
    program: Program,
    groups: Array,
    evaluate: Evaluate | None,
    solver: str = BUILTIN,
    enough: float = TOLERANCE,
) -> BestAnswer:
    """Reduce, scale and solve a program, with one solver after another until an answer passes its check.

    `evaluate` takes x and its sizes, and gives the rows in the user's own terms. With a `solver` other than BUILTIN,
    only its own ladder is tried.
    """
    compile_sdp_solver()
    if face := find_face(program, groups):

        def on_face(x: Array, sizes: Array) -> Evaluation:
            assert evaluate is not None
            point = face.point(x)
            return face.evaluation(evaluate(point, abs(point)), point)

        outcome = solve_program(face.program, face.groups, on_face if evaluate else None, solver, enough)
        if outcome.answer is not None and outcome.error <= enough:
            return outcome._replace(answer=face.answer(outcome.answer))
    return _by_attempts(program, groups, evaluate, solver, enough)


def _by_attempts(program: Program, groups: Array, evaluate: Evaluate | None, solver: str, enough: float) -> BestAnswer:
    scaled = equilibrate(program, groups)

    def in_scale(x: Array) -> Evaluation:
        assert evaluate is not None
        found = evaluate(x * scaled.units, check.sizes(x) * scaled.units)
        objective = scaled.objective_scale * found.objective, scaled.objective_scale * found.objective_noise
        return Evaluation(scaled.rows_of(found.rows), scaled.factors * found.row_noise, *objective)

    check = KktCheck(scaled.program, groups, in_scale if evaluate else None)
    best = BestAnswer(None, np.inf, solver, ())
    failures: dict[str, None] = {}

    def sizes_so_far() -> Array | None:
        if best.answer is None or best.answer.status != OPTIMAL:
            return None
        sizes = check.sizes(best.answer.x)
        return np.maximum(sizes, 1e-4 * min(sizes.max(initial=0), 1.0) + 1e-30)

    attempts = _attempts(scaled.program, solver, sizes_so_far, lambda: best.error)
    for name, answer in attempts:
        if isinstance(answer, str) or not (np.isfinite(answer.x).all() and np.isfinite(answer.y).all()):
            failures[f"{name}: {answer if isinstance(answer, str) else 'no convergence'}"] = None
            continue
        answer = check.polished(answer)
        error = check.error(answer)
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
    """Yield each solver's answers in turn. Each tries again on the program scaled to the best answer so far."""

    def twice(attempts: Callable[[Program], Attempts]) -> Attempts:
        yield from attempts(program)
        if (sizes := sizes_so_far()) is not None:
            again = equilibrate_at(program, sizes)
            for name, answer in attempts(again.program):
                yield name, answer if isinstance(answer, str) else again.unscaled(answer)

    rungs = LADDERS[general_solver() if solver == BUILTIN else solver]

    def by_solver(name: str, each: Program) -> Attempts:
        real = RealProgram(each)
        return ((name, real.answer(*rung)) for rung in rungs if rung[0] == name)

    def by_ladder() -> Attempts:
        for name in dict(rungs):
            # SCS takes seconds, and seldom betters an answer that is roughly right.
            if name != "scs" or error_so_far() > LOOSE_TOLERANCE:
                yield from twice(partial(by_solver, name))

    ladder = by_ladder()
    if solver == BUILTIN:
        if _is_for_a_general_solver(program.cones):
            yield next(ladder)
        yield from twice(_by_builtin)
    yield from ladder


def general_solver() -> str:
    return "mosek" if mosek_licensed() else "clarabel"


def _is_for_a_general_solver(cones: Cones) -> bool:
    """Say whether a backend should go first, since it has exponential cones of its own.

    Clarabel's time grows with the sixth power of a block's order, so it goes first only on small blocks.
    """
    return EXPONENTIAL in cones.kinds and (cones.orders.max() <= _CLARABEL_ORDER or mosek_licensed())


def _by_builtin(program: Program) -> Attempts:
    pair = PrimalDualPair(program)
    if program.cones.orders.max(initial=0) <= 2 and min(pair.unknowns) > _DENSE_UNKNOWNS:
        return
    as_dual = pair.unknowns[1] <= pair.unknowns[0]
    yield from ((BUILTIN, answer) for answer in pair.answers(as_dual))
    if max(pair.unknowns) <= _LARGER_FORM_UNKNOWNS:
        yield from ((BUILTIN, answer) for answer in pair.answers(not as_dual))
