"""Keeping an unlicensed MOSEK from being CVXPY's default in users' code. It is there only because we install it."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from hjdist._sdp.attempts import mosek_licensed
from hjdist._sdp.watching import once_cvxpy_is_loaded


@contextmanager
def usable_default_solver() -> Iterator[None]:
    """Inside, `problem.solve()` takes Clarabel in place of a MOSEK with no licence. CVXPY is not imported for that."""
    with ExitStack() as undo, once_cvxpy_is_loaded(lambda: _pass_over_mosek(undo)):
        yield


def _pass_over_mosek(undo: ExitStack) -> None:
    # CVXPY's own switch for this would also pass over a user's Gurobi or CPLEX.
    preferred = getattr(sys.modules.get("cvxpy.reductions.solvers.defines"), "COMMERCIAL_SOLVERS", [])
    if "MOSEK" in preferred and not mosek_licensed():
        undo.callback(preferred.__setitem__, slice(None), list(preferred))
        preferred.remove("MOSEK")
        # Left alone, CVXPY gives an SDP to SCS, which leaves a covariance in watts several percent off.
        preferred.append("CLARABEL")
