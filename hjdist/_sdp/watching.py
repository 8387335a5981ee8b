"""Watching the solves that users' code makes, without importing CVXPY for it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial, wraps
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from hjdist._sdp.mosek_licence import with_a_seat
from hjdist._sdp.solve_notes import FALLBACK, solve_note
from hjdist._util.arrays import Array


@dataclass(eq=False)
class Solves:
    """What has been solved since the watch began, or since `clear`."""

    count: int = 0
    routes: set[str] = field(default_factory=set)  # of solve_sdp
    inaccurate: set[str] = field(default_factory=set)  # words for the solves whose status ended in `_inaccurate`

    def clear(self) -> None:
        self.count = 0
        self.routes.clear()
        self.inaccurate.clear()

    def note(self) -> str:
        return solve_note(self.routes, self.inaccurate) if self.count else ""

    def notes_by_row(self, rows: Array, call: Callable[[Array], object]) -> list[str]:
        """The `detail` of each row, just after `call(rows)`.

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
_is_ours = ContextVar("_is_ours", default=False)


@contextmanager
def watched_solves() -> Iterator[Solves]:
    """Count the solves that any thread makes inside. Watches can be nested, and each then sees all of them."""
    solves = Solves()
    _watches.append(solves)
    try:
        with once_cvxpy_is_loaded(_wrap_problem_solve):
            yield solves
    finally:
        _watches.remove(solves)


@contextmanager
def own_solve() -> Iterator[None]:
    """For hjdist's own calls of `problem.solve()`, whose answers it judges itself."""
    token = _is_ours.set(True)
    try:
        yield
    finally:
        _is_ours.reset(token)


def note_solve(status: str | None, route: str | None = None) -> None:
    """`route` is that of solve_sdp, and None for CVXPY's `problem.solve()`."""
    for solves in _watches:
        solves.count += 1
        if route:
            solves.routes.add(route)
        if str(status).endswith("_inaccurate"):
            solves.inaccurate.add(f"{'solve_sdp' if route else 'problem.solve()'} ended as {status}")


def _users_solve(problem: Any, solve: Callable[[], Any]) -> Any:
    """Every `problem.solve()` of a user's model or scheme comes through here. `solve` makes the call as given."""
    value = with_a_seat(solve)
    note_solve(problem.status)
    return value


def _wrap_problem_solve() -> None:
    """Wrap `Problem.solve`, once. The wrapper stays, and does nothing outside a watch."""
    problem_class = sys.modules["cvxpy"].Problem
    solve = problem_class.solve
    if hasattr(solve, "is_watched"):
        return

    @wraps(solve)
    def watched(problem: Any, *arguments: Any, **keywords: Any) -> Any:
        call = partial(solve, problem, *arguments, **keywords)
        return _users_solve(problem, call) if _watches and not _is_ours.get() else call()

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
    """An import finder. Python asks only the first of them, so that one calls `then` for all."""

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
