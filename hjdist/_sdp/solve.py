"""`solve_sdp`, which stands in for CVXPY's `problem.solve()`."""

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from hjdist._sdp.affine import Unreadable
from hjdist._sdp.attempts import SolveFailed
from hjdist._sdp.canonicalize import NotConvex, Reading
from hjdist._sdp.check import ROUGH, TOLERANCE
from hjdist._sdp.default_solver import usable_default_solver
from hjdist._sdp.fallback import Compiled
from hjdist._sdp.program import INFEASIBLE, OPTIMAL
from hjdist._sdp.routes import BUILTIN, BestAnswer, general_solver, solve_program
from hjdist._sdp.solve_notes import FALLBACK
from hjdist._sdp.watching import note_solve, own_solve
from hjdist._util.errors import HjdistError, warn

_GENERAL_TOLERANCE = 1e-6  # what a general solver mostly reaches at its first attempt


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
    """For hjdist's own problems, which have an optimum: name the solver that found it, or raise SolveFailed.

    A roughly right answer is taken where no attempt does better, since the scorer judges the design that comes of it.
    """
    reading = Reading(problem)
    enough = TOLERANCE if solver == BUILTIN else _GENERAL_TOLERANCE
    outcome = solve_program(reading.program, reading.groups, reading.evaluate, solver, enough)
    if outcome.answer is None or outcome.error > ROUGH:
        raise SolveFailed("; ".join(outcome.failures))
    if outcome.answer.status != OPTIMAL:
        raise SolveFailed(f"{outcome.solver}: {outcome.answer.status}")
    _store(problem, reading.variables, _solution(reading, outcome), outcome.error)
    return outcome.solver


def _solve(problem: cp.Problem) -> tuple[str, BestAnswer, str]:
    """Leave the answer in the problem. The result is the route, its outcome, and why it is CVXPY's, if it is."""
    problem._status = problem._value = None
    own = BestAnswer(None, np.inf, "", ())
    try:
        reading = Reading(problem)
    except (NotConvex, Unreadable, RecursionError) as cause:
        if not problem.is_dcp():
            problem.get_problem_data(cp.SCS)  # it raises CVXPY's own error, which names the part at fault
        reason = f"solve_sdp cannot read {cause}"
    else:
        own = solve_program(reading.program, reading.groups, reading.evaluate)
        if own.error <= TOLERANCE:
            _store(problem, reading.variables, _solution(reading, own), own.error)
            return own.solver, own, ""
        reason = "no answer passed its check"
    try:
        solution, outcome = _through_cvxpy(problem)
    except Unreadable as cause:
        solution = None
        outcome = BestAnswer(None, np.inf, "", ())
        reason = f"{reason}, and {cause}"
    if own.error <= min(outcome.error, ROUGH):
        solution = _solution(reading, own)
        outcome = own
    if solution is not None and outcome.error <= ROUGH:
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
    compiled = Compiled(problem)
    outcome = solve_program(compiled.program, compiled.groups, None, general_solver())
    return outcome.answer and compiled.solution(outcome.answer), outcome


def _solution(reading: Reading, outcome: BestAnswer) -> Solution:
    answer = outcome.answer
    assert answer is not None
    if answer.status == OPTIMAL:
        return Solution(OPTIMAL, reading.objective(answer.x), reading.values(answer.x), reading.duals(answer.y), {})
    if answer.status == INFEASIBLE:
        ray = answer.y / -(reading.program.offset @ answer.y)
        return Solution(INFEASIBLE, reading.sign * np.inf, {}, reading.duals(ray), {})
    return Solution(answer.status, -reading.sign * np.inf, {}, {}, {})


def _store(problem: Any, variables: list[cp.Variable], solution: Solution, error: float) -> None:
    """What `Problem.unpack` does, without its slow walks through the trees."""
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
    """So that an earlier solve's values cannot pass for this one's."""
    _store(problem, problem.variables(), Solution(cp.SOLVER_ERROR, np.nan, {}, {}, {}), 0.0)
    problem._value = None


def _advice(reason: str) -> str:
    if reason.startswith("solve_sdp cannot read"):
        return f"{reason}."
    return "The usual causes are constraints that leave no room, and an optimum that is approached but never reached."
