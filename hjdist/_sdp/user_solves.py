"""Watch the CVXPY solves of users' code, note them in its trials, and give them a default solver that works.

Importing this module loads neither CVXPY nor any solver.
"""

import pickle
import re
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial, wraps
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from hjdist._sdp.mosek_licence import mosek_licensed, with_a_seat
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError, counted

_is_ours = ContextVar("_is_ours", default=False)
INACCURATE = "inaccurate solve"
FALLBACK = "cvxpy"  # the route on which CVXPY read the problem
_ROUTE = "solve_sdp by "
_MOST_VIOLATION = 1e-3  # of a constraint, in an answer that the solver calls inaccurate
_ROUNDING = 1e-6  # of a constraint's sides, which may be so large that this is more


class NotConverged(HjdistError):
    """A user's `problem.solve()` gave no usable answer, which fails its trial."""


class _Unconverged(NamedTuple):
    problem: Any
    status: str
    fault: str


@dataclass(eq=False)
class Solves:
    """A tally of the solves since the watch began, or since `clear`."""

    accept_inaccurate: bool = False
    count: int = 0
    routes: set[str] = field(default_factory=set)  # of solve_sdp
    inaccurate: set[str] = field(default_factory=set)  # words for the solves whose status ended in `_inaccurate`
    unconverged: dict[Hashable, _Unconverged] = field(default_factory=dict)  # by `_identity`

    def clear(self) -> None:
        self.count = 0
        self.routes.clear()
        self.inaccurate.clear()
        self.unconverged.clear()

    def check_converged(self) -> None:
        """Raise NotConverged if a plain solve did not converge, and its problem was not solved again."""
        for each in () if self.accept_inaccurate else self.unconverged.values():
            raise NotConverged(
                f"problem.solve() {each.fault}. Use hjdist.solve_sdp(problem), solve it again with another solver, "
                "or set 'accept_inaccurate'."
            )

    def note(self) -> str:
        return solve_note(self.routes, self.inaccurate) if self.count else ""

    def notes_by_row(self, rows: Array, call: Callable[[Array], object]) -> list[str]:
        """Return the `detail` of each row, just after `call(rows)`.

        Where a function solved draw by draw and some solve went wrong, it is called again for each draw to find which.
        Otherwise all the rows get the note of their batch.
        """
        notes = [self.note()] * len(rows)
        if 1 < len(rows) <= self.count and (self.inaccurate or FALLBACK in self.routes):
            for index in range(len(rows)):
                self.clear()
                with suppress(Exception):  # the row has its result, and then keeps the batch's note
                    call(rows[index : index + 1])
                    notes[index] = self.note()
        return notes


_watches: list[Solves] = []


@contextmanager
def watched_solves(*, accept_inaccurate: bool = False) -> Iterator[Solves]:
    """Count the solves that any thread makes inside. Watches can be nested, and each then sees all of them."""
    solves = Solves(accept_inaccurate)
    _watches.append(solves)
    try:
        with once_cvxpy_is_loaded(_wrap_problem_solve):
            yield solves
    finally:
        _watches.remove(solves)


@contextmanager
def own_solve() -> Iterator[None]:
    """Hide hjdist's own calls of `problem.solve()` from the watches, since it judges their answers itself."""
    token = _is_ours.set(True)
    try:
        yield
    finally:
        _is_ours.reset(token)


def note_solve(status: str | None, route: str | None = None) -> None:
    """Count a solve in every watch. `route` is that of solve_sdp, and None for CVXPY's `problem.solve()`."""
    for solves in _watches:
        solves.count += 1
        if route:
            solves.routes.add(route)
            solves.unconverged = {
                key: each
                for key, each in solves.unconverged.items()
                if each.problem.status == each.status or _identity(each.problem) != key  # or solve_sdp has mended it
            }
        if str(status).endswith(("_inaccurate", "_limit")):
            solves.inaccurate.add(f"{'solve_sdp' if route else 'problem.solve()'} ended as {status}")


def _users_solve(problem: Any, solve: Callable[[], Any], options: Mapping[str, Any]) -> Any:
    """Run and count a user's `problem.solve()`, waiting for a MOSEK seat if need be. `solve` makes the call."""
    value = with_a_seat(solve)
    note_solve(problem.status)
    unconverged = _watches[-1].unconverged  # an outer watch gets the failure that this one makes of it
    if fault := _convergence_fault(problem, options):
        unconverged[_identity(problem)] = _Unconverged(problem, problem.status, fault)
    elif unconverged:
        unconverged.pop(_identity(problem), None)
    return value


def _identity(problem: Any) -> Hashable:
    """What makes two solves those of one problem. With other values of its parameters, it is another."""
    values = pickle.dumps([parameter.value for parameter in problem.parameters()])
    return id(problem.objective), tuple(constraint.id for constraint in problem.constraints), values


def _convergence_fault(problem: Any, options: Mapping[str, Any]) -> str:
    """Say why the answer to a problem that has just been solved is of no use, or return ""."""
    status = str(problem.status)
    if status == "user_limit" or (status.endswith("_inaccurate") and _reached_limit(problem.solver_stats, options)):
        return "stopped at its limit of iterations or time"
    if status != "optimal_inaccurate":
        return ""
    domains = [constraint for variable in problem.variables() for constraint in variable.domain]
    is_broken = any(map(_is_broken, [*problem.constraints, *domains]))
    return f"ended as {status}, with a constraint broken by over {_MOST_VIOLATION:g}" if is_broken else ""


def _reached_limit(stats: Any, options: Mapping[str, Any]) -> bool:
    """Whether an inaccurate answer is the last iterate that a limit allowed. SCS says so in its own status."""
    extra = getattr(stats, "extra_stats", None)
    if isinstance(extra, Mapping) and "reached" in str(extra.get("info", {}).get("status")):
        return True
    limit = options.get("max_iter") or options.get("max_iters")
    return bool(limit and (getattr(stats, "num_iters", None) or 0) >= limit)


def _is_broken(constraint: Any) -> bool:
    try:
        with np.errstate(all="ignore"):
            violation = np.max(constraint.violation(), initial=0)
            size = max(np.max(abs(side.value)) for side in constraint.args)
    except (ValueError, NotImplementedError):  # nothing shows that it holds
        return True
    return not violation <= max(_MOST_VIOLATION, _ROUNDING * size)


def _wrap_problem_solve() -> None:
    """Wrap `Problem.solve`, once. The wrapper stays, and does nothing outside a watch."""
    problem_class = sys.modules["cvxpy"].Problem
    solve = problem_class.solve
    if hasattr(solve, "is_watched"):
        return

    @wraps(solve)
    def watched(problem: Any, *arguments: Any, **keywords: Any) -> Any:
        call = partial(solve, problem, *arguments, **keywords)
        return _users_solve(problem, call, keywords) if _watches and not _is_ours.get() else call()

    watched.is_watched = True  # type: ignore[attr-defined]
    problem_class.solve = watched


@contextmanager
def once_cvxpy_is_loaded(then: Callable[[], None]) -> Iterator[None]:
    """Call `then` now if CVXPY has been imported, and otherwise as soon as the code inside imports it."""
    if "cvxpy" in sys.modules:
        then()
        yield
        return
    finder = _AfterCvxpyLoads(then)
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


class _AfterCvxpyLoads:
    """An import finder that calls back once CVXPY has loaded. Python asks only the first, which calls them all."""

    def __init__(self, then: Callable[[], None]) -> None:
        self.then = then

    def find_spec(self, name: str, path: Any = None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name) if name == "cvxpy" else None
        if spec is None or spec.loader is None:
            return None
        loader: Any = spec.loader

        def exec_module(module: ModuleType) -> None:
            del loader.exec_module
            loader.exec_module(module)
            for finder in list(sys.meta_path):
                if isinstance(finder, _AfterCvxpyLoads):
                    finder.then()

        loader.exec_module = exec_module
        return spec


@contextmanager
def usable_default_solver() -> Iterator[None]:
    """Make `problem.solve()` take Clarabel in place of an unlicensed MOSEK, without importing CVXPY.

    Wherever MOSEK is installed it is CVXPY's default, with a licence or without.
    """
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


def solve_note(routes: Iterable[str], inaccurate: Iterable[str]) -> str:
    """Return what a trial's `detail` says of its solves.

    `inaccurate` has words for each solve that was, such as "problem.solve() ended as optimal_inaccurate".
    """
    notes = [_ROUTE + route for route in sorted(set(routes))]
    notes += [f"{INACCURATE}: {each}" for each in sorted(set(inaccurate))]
    return "; ".join(notes) + "." * bool(notes)


def noted_in(detail: str) -> set[str]:
    """Return the names under which a trial with this `detail` counts among the `solvers` of a summary."""
    return set(re.findall(rf"{_ROUTE}\w+|{INACCURATE}(?=: )", detail))


def is_noted(name: str) -> bool:
    return name == INACCURATE or name.startswith(_ROUTE)


def solve_lines(counts: Mapping[str, int]) -> tuple[str, str]:
    """Return a sentence on the routes of solve_sdp, and a warning of inaccurate solves. Each may be empty."""
    routes = [f"{name.removeprefix(_ROUTE)} {counts[name]:,}" for name in sorted(counts) if name.startswith(_ROUTE)]
    warning = (
        f"{counted(counts.get(INACCURATE, 0), 'trial')} had a solve that ended as inaccurate, which their `detail` "
        "records. They count in the results. hjdist.solve_sdp(problem), in place of problem.solve(), scales a problem "
        "and checks its answer."
    )
    return f"Trials by route of solve_sdp: {', '.join(routes)}." * bool(routes), warning * (INACCURATE in counts)
