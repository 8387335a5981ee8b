"""`solve_sdp`, which stands in for CVXPY's `problem.solve()`."""

import time
import warnings
from contextlib import ExitStack, suppress
from functools import cache, partial
from typing import Any

import cvxpy as cp
import numpy as np

from hjdist._sdp.affine_atoms import Unsupported
from hjdist._sdp.attempts import BUILTIN, BestAnswer, Request, solve_program
from hjdist._sdp.blas_threads import ONE_THREAD
from hjdist._sdp.canonicalize import CanonicalProblem
from hjdist._sdp.check import LOOSE_TOLERANCE, TOLERANCE, UNCHECKED, Errors
from hjdist._sdp.compiling import cache_folders
from hjdist._sdp.cvxpy_internals import store_solution, store_statistics, store_status
from hjdist._sdp.mosek_licence import mosek_licensed, with_a_seat
from hjdist._sdp.program import INFEASIBLE, OPTIMAL
from hjdist._sdp.rewriting import in_readable_atoms, require_convex
from hjdist._sdp.solver_choice import SolveFailed
from hjdist._sdp.user_solves import FALLBACK, note_solve, own_solve, usable_default_solver
from hjdist._util.errors import HjdistError, warn
from hjdist._util.locks import turn_at
from hjdist._util.waiting import off_the_clock

_GENERAL_TOLERANCE = 1e-6  # what a general solver mostly reaches at its first attempt
_POSITIONAL = (
    "solver", "warm_start", "verbose", "bibtex", "gp", "qcp", "requires_grad", "enforce_dpp", "ignore_dpp",
    "canon_backend", "nlp",
)  # fmt: skip
_MODES = ("gp", "qcp", "nlp", "requires_grad", "method")
_OF_ANY_SOLVER = (*_POSITIONAL[1:], "method", "low", "high")
_FAULTS_OF_THE_PROBLEM = (
    HjdistError,
    cp.error.DCPError,
    cp.error.DGPError,
    cp.error.DQCPError,
    cp.error.DPPError,
    cp.error.ParameterError,
)
_NO_ROOM = "The usual causes are constraints that leave no room, and an optimum that is approached but never reached."


def solve_sdp(problem: cp.Problem, *arguments: Any, **options: Any) -> float:
    """Solve a convex CVXPY problem, in place of `problem.solve()`. It is quicker, and the units do not matter.

    It sets `problem.status`, `problem.value`, the variables' values and the constraints' dual values as CVXPY does.
    The status is "optimal" only if the answer meets your constraints to 1e-7 of their terms, and its value is right to
    1e-6 of its own size. It is "infeasible" or "unbounded" only with a proof. Where an answer fails that check or
    cannot be checked, the status ends in "_inaccurate" and you get a warning. `problem.solver_stats.solver_name` is the
    route that was taken: "builtin", "clarabel", "mosek", "scs", or "cvxpy" where CVXPY had to read the problem.

    Parameters
    ----------
    problem
        Any problem that follows CVXPY's rules of convexity. Its parameters must have values.
    *arguments, **options
        Whatever `problem.solve()` takes. `verbose=True` prints the route and its progress. `solver`, `warm_start` and
        a solver's own options are hints, which never weaken the check. `gp`, `qcp` and the other modes go to CVXPY.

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
    options |= dict(zip(_POSITIONAL, arguments, strict=False))
    compile_sdp_solver()
    started = time.perf_counter()
    try:
        best, reason = _solve(problem, options)
    except BaseException as error:  # an earlier solve's values must not pass for this one's
        is_failed = isinstance(error, cp.SolverError)
        with suppress(RecursionError):
            store_solution(problem, problem.variables(), cp.SOLVER_ERROR, None, {}, {})
        if is_failed:
            note_solve(problem.status, FALLBACK)
        raise
    seconds = time.perf_counter() - started
    route = FALLBACK if reason else best.solver
    note_solve(problem.status, route)
    facts = {"route": route, "solver": best.solver, "error": max(best.errors), "reason": reason}
    store_statistics(problem, route, seconds, best.answer and best.answer.iterations, facts)
    if options.get("verbose"):
        _report(f"{problem.status}, with the value {problem.value}, by {route} in {1e3 * seconds:.1f} ms")
    if problem.status.endswith("_inaccurate"):
        warn(f"the answer to this problem {_shortfall(best.errors, problem.status, reason)}")
    return problem.value


def solve_or_fail(problem: cp.Problem, solver: str) -> str:
    """Solve one of hjdist's own problems, which has an optimum. Name the solver that did, or raise SolveFailed.

    A roughly right answer is taken where no attempt does better, since the scorer judges the design that comes of it.
    """
    compile_sdp_solver()
    request = Request(solver, TOLERANCE if solver == BUILTIN else _GENERAL_TOLERANCE, judges_value=False)
    canonical, best = _read_and_solve(problem, problem.objective, problem.constraints, request)
    if best.answer is None or best.errors.terms > LOOSE_TOLERANCE:
        raise SolveFailed("; ".join(best.failures))
    if best.answer.status != OPTIMAL:
        raise SolveFailed(f"{best.solver}: {best.answer.status}")
    _store(problem, canonical, best)
    return best.solver


def _solve(problem: cp.Problem, options: dict[str, Any]) -> tuple[BestAnswer, str]:
    """Solve the problem in place. Return the outcome, and why the route is CVXPY's, if it is."""
    modes = [name for name in _MODES if options.get(name)]
    if modes and not (modes == ["qcp"] and problem.is_dcp()):
        return _by_cvxpy(problem, options, f"solve_sdp leaves the mode `{modes[0]}` to CVXPY")
    request = Request(hint=str(options.get("solver")).lower(), report=_report if options.get("verbose") else None)
    reason = ""
    try:
        try:
            canonical, best = _read_and_solve(problem, problem.objective, problem.constraints, request)
        except Unsupported as cause:
            require_convex(problem)
            reason = f"solve_sdp cannot read {cause}"
            canonical, best = _read_and_solve(problem, *in_readable_atoms(problem), request)
    except _FAULTS_OF_THE_PROBLEM:
        raise
    except Unsupported as cause:
        return _by_cvxpy(problem, options, f"solve_sdp cannot read {cause}")
    except Exception as error:
        return _by_cvxpy(problem, options, f"solve_sdp failed with {error!r}")
    if best.errors.terms > LOOSE_TOLERANCE:
        failures = "; ".join(best.failures)
        raise cp.SolverError(f"solve_sdp found no answer that is even roughly right ({failures}). {_NO_ROOM}")
    _store(problem, canonical, best)
    return best, reason


def _read_and_solve(
    problem: cp.Problem, objective: Any, constraints: list[Any], request: Request
) -> tuple[CanonicalProblem, BestAnswer]:
    # What is not finite gets an error of its own, or fails the check.
    with np.errstate(all="ignore"), ONE_THREAD:
        canonical = CanonicalProblem(objective, constraints, partial(require_convex, problem))
        if request.report:
            request.report(f"{len(canonical.program.cost):,} unknowns in {len(canonical.program.cones.kinds):,} cones")
        return canonical, solve_program(canonical.program, canonical.evaluate, request)


def _store(problem: cp.Problem, canonical: CanonicalProblem, best: BestAnswer) -> None:
    answer = best.answer
    assert answer is not None
    value = -np.inf
    primal: dict[int, Any] = {}
    dual: dict[int, Any] = {}
    if answer.status == OPTIMAL:
        value = best.objective
        primal = canonical.values(answer.x)
        dual = canonical.duals(answer.y)
    elif answer.status == INFEASIBLE:
        value = np.inf
        dual = canonical.duals(answer.y / -(canonical.program.offset @ answer.y))
    status = answer.status if best.errors.within(TOLERANCE) else f"{answer.status}_inaccurate"
    store_solution(problem, canonical.variables, status, canonical.sign * value + 0.0, primal, dual)


def _by_cvxpy(problem: cp.Problem, options: dict[str, Any], reason: str) -> tuple[BestAnswer, str]:
    """Let CVXPY solve what cannot be checked. Where the user's own choice of solver fails, CVXPY makes its own."""
    if options.get("verbose"):
        _report(reason)
    plain = {name: value for name, value in options.items() if name in _OF_ANY_SOLVER}
    is_unlicensed = str(options.get("solver")).upper() == cp.MOSEK and not mosek_licensed()
    for each in [plain] if is_unlicensed or len(plain) == len(options) else [options, plain]:
        if not (failure := _try_cvxpy(problem, each)):
            break
    else:
        remedy = (
            " Integer variables beside a norm or a matrix need hjdist[mosek] and a licence, or a solver such as SCIP."
        )
        raise cp.SolverError(f"{reason}, and CVXPY found no answer ({failure}).{remedy * problem.is_mixed_integer()}")
    if any(each.size for each in problem.variables()) and problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        store_status(problem, f"{problem.status}_inaccurate")
    return BestAnswer(None, UNCHECKED, problem.solver_stats.solver_name.lower() if problem.solver_stats else ""), reason


def _try_cvxpy(problem: cp.Problem, options: dict[str, Any]) -> str:
    """Call `problem.solve()`, and return what went wrong, if anything."""
    try:
        with usable_default_solver(), own_solve(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            with_a_seat(partial(problem.solve, **options))
    except _FAULTS_OF_THE_PROBLEM:
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__module__ != "pyo3_runtime":  # a panic of Clarabel
            raise
        return f"{type(error).__name__}: {error}"
    return "" if problem.status else "it gave no status"


def _shortfall(errors: Errors, status: str, reason: str) -> str:
    if errors == UNCHECKED:
        return f"could not be checked, so its status is '{status}'. {reason}."
    if errors.terms > TOLERANCE:
        return f"passed its check only to {max(errors):.0e}, so its status is '{status}'. {_NO_ROOM}"
    return (
        f"has a value that may be off by {errors.value:.0e} of itself, so its status is '{status}'. "
        "The value is a tiny difference of large terms. Leave out the objective's constant, or complete the square."
    )


def _report(line: str) -> None:
    print(f"solve_sdp: {line}", flush=True)


@cache
def compile_sdp_solver() -> None:
    """Compile all that a solve needs, or load it from disk. Processes take turns, so that only the first compiles."""
    with off_the_clock("the SDP solver is being compiled"), ExitStack() as turn:
        for folder in cache_folders(__file__):
            # Without the lock, each process compiles for itself, which is safe too.
            with suppress(HjdistError, OSError):
                turn.enter_context(turn_at(folder / "kernel"))
                break
        x = cp.Variable(2)
        smallest = cp.Problem(cp.Minimize(2 * x[0] / 3), [x >= 0, cp.sum(x) == 1])
        _read_and_solve(smallest, smallest.objective, smallest.constraints, Request(BUILTIN))
