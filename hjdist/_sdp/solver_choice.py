"""Choose a solver, and retry a CVXPY problem down its ladder of settings. CVXPY loads only when it is needed."""

import warnings
from functools import cache
from typing import TYPE_CHECKING, Any

from hjdist._sdp.mosek_licence import may_keep_seat, mosek_licensed, mosek_remedy, with_a_seat
from hjdist._sdp.user_solves import own_solve
from hjdist._util.errors import HjdistError

if TYPE_CHECKING:
    import cvxpy

Attempt = tuple[str, dict[str, Any]]  # a solver, and its keyword arguments for CVXPY


class SolveFailed(Exception):
    """No attempt gave an answer that can be trusted. The message is recorded as the cause."""


def _clarabel(aim: float, enough: float, **settings: Any) -> Attempt:
    """Return Clarabel's settings for the tolerance `aim`. A stalled solve counts only if it has reached `enough`."""
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        settings |= {name: aim, f"reduced_{name}": enough}
    return "clarabel", {"max_threads": 1, **settings}


def _mosek(tolerance: float) -> Attempt:
    parameters = {f"MSK_DPAR_INTPNT_CO_TOL_{name}": tolerance for name in ("PFEAS", "DFEAS", "REL_GAP")}
    # By default a stalled MOSEK still says "optimal" at a thousand times the tolerance.
    parameters["MSK_DPAR_INTPNT_CO_TOL_NEAR_REL"] = 100.0
    return "mosek", {"mosek_params": {"MSK_IPAR_NUM_THREADS": 1, **parameters}}


def _scs(tolerance: float, **settings: Any) -> Attempt:
    return "scs", {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": 20_000, **settings}


_CLARABEL = (
    _clarabel(1e-10, 1e-7),
    _clarabel(1e-10, 1e-7, static_regularization_constant=1e-6),
    _clarabel(1e-8, 1e-6, equilibrate_enable=False, max_step_fraction=0.9),
)
LADDERS: dict[str, tuple[Attempt, ...]] = {
    "clarabel": (*_CLARABEL, _scs(1e-7)),
    "mosek": (_mosek(1e-9), _mosek(1e-8), *_CLARABEL),
    "scs": (_scs(1e-9), _scs(1e-7, acceleration_lookback=0), *_CLARABEL),
}


@cache
def for_a_scaled_program(has_matrices: bool) -> tuple[Attempt, Attempt]:
    """Return Clarabel's quickest settings that mostly pass the check, and then more careful ones.

    Its own scaling only spoils that of equilibrate.py. Long steps may stall it on exponential cones.
    """
    aim = 1e-10 if has_matrices else 3e-9
    return (
        _clarabel(aim, 1e-7, equilibrate_enable=False, iterative_refinement_enable=has_matrices),
        _clarabel(1e-12, 1e-7, equilibrate_enable=False, max_step_fraction=0.85),
    )


def choose_solver(asked: str, method: str, perfect_csi: bool) -> str:
    """Return the solver that the setting `solver` stands for."""
    if asked == "mosek" and not mosek_licensed():
        raise HjdistError(f"'solver: mosek' needs {mosek_remedy()} 'solver: auto' needs no licence.")
    if asked != "auto":
        return asked
    return "builtin" if method == "full" or (method == "reduced" and not perfect_csi) else "clarabel"


def solve_cvxpy(problem: "cvxpy.Problem", solver: str) -> str:
    """Solve a CVXPY problem in place, going down `solver`'s ladder, and name the solver that answered."""
    outcomes = []
    for name, settings in LADDERS[solver]:
        failure = try_solver(problem, name, settings)
        if failure is None:
            return name
        outcomes.append(f"{name}: {failure}")
    raise SolveFailed("; ".join(dict.fromkeys(outcomes)))


def try_solver(problem: "cvxpy.Problem", solver: str, settings: dict[str, Any]) -> str | None:
    """Solve a CVXPY problem once with these settings. Return what went wrong, or None."""
    import cvxpy

    def solve() -> None:
        # CVXPY edits the dictionaries that it is given.
        copies = {key: dict(value) if isinstance(value, dict) else value for key, value in settings.items()}
        if "mosek_params" in copies:
            copies["mosek_params"]["MSK_IPAR_CACHE_LICENSE"] = int(may_keep_seat())
        # A warm start would make an answer depend on what was solved before it.
        problem.solve(solver=solver.upper(), warm_start=False, **copies)

    try:
        with warnings.catch_warnings(), own_solve():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            with_a_seat(solve)
    except cvxpy.SolverError:
        return "no convergence"
    except BaseException as error:
        # CVXPY passes on MOSEK's own errors, and a panic in Clarabel's Rust code is not an Exception.
        if type(error).__module__ not in ("mosek", "pyo3_runtime"):
            raise
        return str(error)
    bounded_error = solver == "clarabel" and problem.status == cvxpy.OPTIMAL_INACCURATE
    return None if problem.status == cvxpy.OPTIMAL or bounded_error else str(problem.status)
