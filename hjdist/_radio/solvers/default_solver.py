"""Keeping an unlicensed MOSEK from being CVXPY's default in users' code. It is there only because we install it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from hjdist._radio.solvers.attempts import mosek_licensed


@contextmanager
def usable_default_solver() -> Iterator[None]:
    """Inside, `problem.solve()` takes Clarabel in place of a MOSEK with no licence. CVXPY is not imported for that."""
    with ExitStack() as undo:
        if "cvxpy" in sys.modules:
            _pass_over_mosek(undo)
        else:
            watcher = _AfterCvxpyLoads(lambda: _pass_over_mosek(undo))
            sys.meta_path.insert(0, watcher)
            undo.callback(sys.meta_path.remove, watcher)
        yield


def _pass_over_mosek(undo: ExitStack) -> None:
    # CVXPY's own switch for this would also pass over a user's Gurobi or CPLEX.
    preferred = getattr(sys.modules.get("cvxpy.reductions.solvers.defines"), "COMMERCIAL_SOLVERS", [])
    if "MOSEK" in preferred and not mosek_licensed():
        undo.callback(preferred.__setitem__, slice(None), list(preferred))
        preferred.remove("MOSEK")
        # Left alone, CVXPY gives an SDP to SCS, which leaves a covariance in watts several percent off.
        preferred.append("CLARABEL")


class _AfterCvxpyLoads:
    """An import finder that calls `then` once CVXPY has been imported."""

    def __init__(self, then: Callable[[], None]) -> None:
        self._then = then

    def find_spec(self, name: str, path: Any = None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name) if name == "cvxpy" else None
        if spec is None or spec.loader is None:
            return None
        loader: Any = spec.loader

        def exec_module(module: ModuleType) -> None:
            del loader.exec_module
            loader.exec_module(module)
            self._then()

        loader.exec_module = exec_module
        return spec
