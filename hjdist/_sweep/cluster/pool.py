"""Ray as a pool of workers: orders go out, and each comes back done or to be tried again."""

import pickle
import queue
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import Any

import ray

from hjdist._base.errors import HjdistError
from hjdist._sweep.cluster import node_entry
from hjdist._sweep.cluster.demand import Demand
from hjdist._version import build_id

_REFRESH_SECONDS = 2.0
# Retrying is left to us, since we split what failed. Ray's log of each task would cost the driver time.
TASK_OPTIONS: dict[str, Any] = {"num_cpus": 1, "max_retries": 0, "enable_task_events": False}
# It takes a pickled order, and answers ("done", a result), ("raised", what went wrong), ("refused", why this node
# cannot do it) or ("waiting", what it lacks for now).
NodeFunction = Callable[[bytes], tuple[str, Any]]


@cache
def remote_call() -> Any:
    """`node_entry.checked_call` as a Ray task."""
    ray.cloudpickle.register_pickle_by_value(node_entry)
    return ray.remote(**TASK_OPTIONS)(node_entry.checked_call)


def loss_text(error: BaseException) -> str:
    """Why Ray gave no answer, in a line. Where the task raised, that is the task's own error."""
    cause = error.cause if isinstance(error, ray.exceptions.RayTaskError) else error
    sentence = str(cause).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
    return f"{type(cause).__name__}: {sentence[:300]}"


class Pool:
    def __init__(self, workers: int | None, warn: Callable[[str], None]) -> None:
        self._workers, self._warn_once = workers, cache(warn)
        self._call, self._build = remote_call(), build_id()
        self._finished: queue.SimpleQueue[tuple[int, Future[Any]]] = queue.SimpleQueue()
        self._running: dict[int, tuple[Any, Any]] = {}
        self._refusals: dict[str, str] = {}  # by node id
        self._next_refresh, self._cpus, self._submitted = 0.0, 0, 0
        self._demand = Demand(workers)

    @property
    def running(self) -> int:
        return len(self._running)

    @property
    def slots(self) -> int:
        """Tasks that can run at once. It follows nodes that join or leave."""
        if time.monotonic() >= self._next_refresh:
            self._refresh()
        return max(min(self._cpus, self._workers or self._cpus), 1)

    @property
    def has_room(self) -> bool:
        """One task waits behind each that runs, to keep workers fed."""
        slots = self.slots
        return self.running < (slots if slots < self._cpus else 2 * slots)

    def expect(self, seconds: float) -> None:
        """Tell an autoscaler of the CPU time that the work still needs."""
        self._demand.update(seconds, self._cpus)

    def submit(self, function: NodeFunction, order: Any, note: Any) -> None:
        reference = self._call.remote(self._build, function.__module__, function.__name__, pickle.dumps(order, 5))
        number = self._submitted = self._submitted + 1
        self._running[number] = reference, note
        reference.future().add_done_callback(lambda future: self._finished.put((number, future)))

    def collect(self, timeout: float) -> tuple[Any, Any] | None:
        """An order's note with its result, with a text that says why it was lost, or with None if handed back."""
        try:
            number, future = self._finished.get(timeout=timeout)
        except queue.Empty:
            return None
        _, note = self._running.pop(number)
        if error := future.exception():
            self._warn_once(f"a task was lost ({type(error).__name__}). Lost tasks are run again, piece by piece.")
            return note, loss_text(error)
        verdict, value, host, node = future.result()
        if verdict == "waiting":
            self._warn_once(value)
            return note, None
        if verdict != "refused":
            return note, value
        if node not in self._refusals:
            self._refusals[node] = f"node {host}: {value}"
            self._refresh()
            self._warn_once(f"leaving out {self._refusals[node]}")
            self._call = remote_call().options(label_selector={"ray.io/node-id": f"!in({','.join(self._refusals)})"})
        return note, None

    def cancel(self) -> None:
        """Free a cluster that outlives us of what is still running, and of our request for CPUs."""
        self._demand.release()
        for reference, _ in self._running.values():
            ray.cancel(reference, force=True)
        self._running.clear()

    def _refresh(self) -> None:
        nodes = [node for node in ray.nodes() if node["Alive"] and node["NodeID"] not in self._refusals]
        self._cpus = int(sum(node["Resources"].get("CPU", 0) for node in nodes))
        self._next_refresh = time.monotonic() + _REFRESH_SECONDS
        if self._refusals and not self._cpus:
            raise HjdistError("no node can run this campaign.\n" + "\n".join(self._refusals.values()))
        if not self._cpus:
            self._warn_once("the cluster has no CPUs now. Waiting for nodes to join.")
