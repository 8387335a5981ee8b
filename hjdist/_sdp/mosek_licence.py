"""Find a MOSEK licence, wait for a seat of a floating one, and hold that seat for a whole task.

Taking a seat is a round trip to the licence server, so a task keeps it between its solves. MOSEK would keep it for
the life of the process, also while that is idle and others wait, so the task gives it back at its end.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, wraps
from importlib.util import find_spec
from typing import Any, TypeVar

from hjdist._util.waiting import tries

_ALL_TAKEN = 1016  # MOSEK's err_license_max
_WAITING = (
    "every seat of the MOSEK licence is in use, so solves wait for one. "
    "Fewer --workers would leave CPUs to others, and Clarabel needs no licence."
)
_REFUSAL_SECONDS = 300  # for which a refusal is remembered, since a server that is down takes 20 s to give one
_licence_found = False
_refused_at = -math.inf
_tasks: list[object] = []  # the one that is running, if any
Answer = TypeVar("Answer")


def is_all_taken(error: BaseException) -> bool:
    return type(error).__module__ == "mosek" and getattr(error, "errno", None) == _ALL_TAKEN


def with_a_seat(solve: Callable[[], Answer]) -> Answer:
    """Call `solve`, again and again for as long as MOSEK has no seat for it."""
    for _ in tries(_WAITING):
        try:
            return solve()
        except Exception as error:
            if not is_all_taken(error):
                raise
    raise AssertionError("the tries never end")


def may_keep_seat() -> bool:
    """Say whether a solve may keep its seat, which it may if a running task will give it back."""
    return bool(_tasks)


@contextmanager
def seat_for_a_task() -> Iterator[None]:
    _make_optimize_wait()
    _tasks.append(object())
    try:
        yield
    finally:
        _tasks.pop()
        if mosek := sys.modules.get("mosek"):
            with suppress(Exception):  # the task has its results, whatever the licence server says
                mosek.Env(globalenv=True).checkinall()


def _make_optimize_wait() -> None:
    """Make MOSEK's `Task.optimize` wait for a seat, for users' code that calls it without CVXPY."""
    task_class: Any = getattr(sys.modules.get("mosek"), "Task", None)
    optimize: Any = getattr(task_class, "optimize", None)
    if optimize is None or hasattr(optimize, "waits"):
        return

    @wraps(optimize)
    def waiting(*arguments: Any, **keywords: Any) -> Any:
        return with_a_seat(partial(optimize, *arguments, **keywords))

    waiting.waits = True  # type: ignore[attr-defined]
    task_class.optimize = waiting


def mosek_licensed() -> bool:
    """Say whether MOSEK is installed and has a licence, even a fully used one. A no is remembered only for a while."""
    global _licence_found, _refused_at
    if not _licence_found and time.monotonic() >= _refused_at + _REFUSAL_SECONDS:
        _licence_found = _finds_licence()
        _refused_at = time.monotonic()
    return _licence_found


def mosek_remedy() -> str:
    """Say what MOSEK lacks here, where it is not licensed, and how to supply that."""
    if not find_spec("mosek"):
        return "MOSEK, which is not installed. Add it with `pip install mosek`, as the extra hjdist[mosek] does."
    return (
        "a MOSEK licence, and none could be checked out. Set MOSEKLM_LICENSE_FILE to your licence file or server, or "
        "put the file at ~/mosek/mosek.lic."
    )


def _finds_licence() -> bool:
    try:
        import mosek
    except ImportError:
        return False
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        return is_all_taken(error)
    return True
