"""An executor is a pool of workers. Orders go out, and each comes back done or to be tried again."""

import pickle
import queue
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import cache
from typing import Any, NamedTuple

from hjdist._campaign.experiment import Task
from hjdist._engine.machine import Needs
from hjdist._store.part_format import Packer

# It takes a pickled order, and answers ("done", a result), ("raised", what went wrong), ("refused", why this node
# cannot do it) or ("waiting", what it lacks for now).
NodeFunction = Callable[[bytes], tuple[str, Any]]


class Order(NamedTuple):
    """A task as a worker gets it."""

    task: Task
    timeout: float  # seconds that one solve may take
    expected: float = 0.0  # seconds that the whole task should take
    losses: int = 0  # attempts whose worker died; after one, the worker finds out which solve is to blame
    packer: Packer | None = None  # for a task of many rows
    large_copies: Mapping[str, bytes] = {}  # of the user's files, which only a task's second try carries

    def deadline(self, count: int) -> float:
        """The seconds allowed for `count` of the task's solves."""
        return self.timeout + 4 * self.expected * (count - 1) / len(self.task)


class Executor(ABC):
    """All that the driver knows of an engine."""

    place = ""  # such as " of the Ray cluster at ...", to follow the number of workers

    def __init__(self, needs: Needs, warn: Callable[[str], None]) -> None:
        self._needs = needs
        self._warn_once = cache(warn)
        self._running: dict[Future[Any], tuple[Any, Any]] = {}  # the engine's handle on each task, and its note
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self.versions: dict[str, set[str]] = {}  # of each package on the nodes that have answered

    @property
    def running(self) -> int:
        return len(self._running)

    @property
    @abstractmethod
    def slots(self) -> int:
        """The number of tasks that can run at once."""

    @property
    def has_room(self) -> bool:
        return self.running < self.slots

    def expect(self, seconds: float) -> None:  # noqa: B027
        """Hear of the time that the work still needs. Only a cluster that can grow has a use for it."""

    def submit(self, function: NodeFunction, order: object, note: Any) -> None:
        future, handle = self._start(function, pickle.dumps(order, 5))
        self._running[future] = handle, note
        future.add_done_callback(self._finished.put)

    def collect(self, timeout: float) -> tuple[Any, Any] | None:
        """An order's note with its result, with a text that says why it was lost, or with None if handed back."""
        try:
            future = self._finished.get(timeout=timeout)
        except queue.Empty:
            return None
        if future not in self._running:  # it was cancelled
            return None
        handle, note = self._running.pop(future)
        if error := future.exception():
            cause = self._lost(handle, error)
            self._warn_once(f"some work was lost ({type(error).__name__}). It is done again, piece by piece.")
            return note, cause
        verdict, value = self._answered(handle, future.result())
        if verdict == "waiting":
            self._warn_once(value)
        return note, None if verdict in ("waiting", "refused") else value

    def cancel(self) -> None:
        """End the tasks that are still running."""
        for handle, _ in self._running.values():
            self._stop(handle)
        self._running.clear()

    @abstractmethod
    def _start(self, function: NodeFunction, payload: bytes) -> tuple[Future[Any], Any]:
        """Start a task. Returns its future, and a handle for the methods below."""

    @abstractmethod
    def _answered(self, handle: Any, answer: Any) -> tuple[str, Any]:
        """The verdict and value of a task that came back."""

    @abstractmethod
    def _lost(self, handle: Any, error: BaseException) -> str:
        """Why a task gave no answer, in a line."""

    @abstractmethod
    def _stop(self, handle: Any) -> None: ...


def error_line(error: BaseException) -> str:
    sentence = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
    return f"{type(error).__name__}: {sentence[:300]}"
