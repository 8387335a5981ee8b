"""Watching the solves that users' code makes, without importing CVXPY for it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any


@dataclass(eq=False)
class Solves:
    """What has been solved since the watch began, or since `clear`."""

    routes: list[str] = field(default_factory=list)  # one for each call of solve_sdp
    inaccurate: int = 0  # the calls of CVXPY's `problem.solve()` whose status ended in `_inaccurate`

    def clear(self) -> None:
        self.routes.clear()
        self.inaccurate = 0


_watches: list[Solves] = []
_is_ours = ContextVar("_is_ours", default=False)


@contextmanager
def watched_solves() -> Iterator[Solves]:
    """Count the solves that any thread makes inside. Watches can be nested, and each then sees all of them."""
    solves = Solves()
    _watches.append(solves)
    try:
        with once_cvxpy_is_loaded(_count_inaccurate_solves):
            yield solves
    finally:
        _watches.remove(solves)


@contextmanager
def unwatched() -> Iterator[None]:
    """For hjdist's own calls of `problem.solve()`, whose answers it judges itself."""
    token = _is_ours.set(True)
    try:
        yield
    finally:
        _is_ours.reset(token)


def note_route(route: str) -> None:
    for solves in _watches:
        solves.routes.append(route)


def _count_inaccurate_solves() -> None:
    """Wrap `Problem.solve`, once. The wrapper stays, and does nothing outside a watch."""
    problem_class = sys.modules["cvxpy"].Problem
    solve = problem_class.solve
    if hasattr(solve, "is_watched"):
        return

    @wraps(solve)
    def watched(problem: Any, *arguments: Any, **keywords: Any) -> Any:
        value = solve(problem, *arguments, **keywords)
        if str(problem.status).endswith("_inaccurate") and not _is_ours.get():
            for solves in _watches:
                solves.inaccurate += 1
        return value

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
