"""Ray as a pool of workers."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import Any

import ray

from hjdist._engine.environment import thread_limits
from hjdist._engine.executor import Executor, NodeFunction, error_line
from hjdist._engine.machine import SHORTAGE_REMEDY, Needs, install_failure
from hjdist._engine.ray import node_entry
from hjdist._engine.ray.autoscaler import CpuRequest
from hjdist._engine.ray.private import is_private
from hjdist._util.errors import HjdistError
from hjdist._util.redaction import HIDDEN
from hjdist._version import build_id

_REFRESH_SECONDS = 2.0
# Retrying is left to us, since we split what failed. Ray's log of each task would cost the driver time.
TASK_OPTIONS: dict[str, Any] = {"num_cpus": 1, "max_retries": 0, "enable_task_events": False}


@cache
def remote_call() -> Any:
    """`node_entry.checked_call` as a Ray task."""
    ray.cloudpickle.register_pickle_by_value(node_entry)
    return ray.remote(**TASK_OPTIONS)(node_entry.checked_call)


def runtime_environment(needs: Needs) -> dict[str, Any]:
    """The Ray runtime environment with a task's thread limits and packages. Ray starts new workers for it."""
    environment: dict[str, Any] = {}
    if needs.cpus > 1:
        environment["env_vars"] = thread_limits(needs.cpus)
    # A job of `hjdist submit` has the packages already, and their URLs' secrets, which its campaign lacks.
    has_secrets = any(HIDDEN in text for text in needs.requirements)
    is_inherited = has_secrets and ray.get_runtime_context().runtime_env.get("pip")
    if not is_inherited and (not is_private() or needs.unmet()):
        environment |= needs.pip_environment()
    return environment


def loss_text(error: BaseException) -> str:
    """Why Ray gave no answer, in a line. Where the task raised, that is the task's own error."""
    if isinstance(error, ray.exceptions.RuntimeEnvSetupError):
        return install_failure(str(error))
    return error_line(error.cause if isinstance(error, ray.exceptions.RayTaskError) else error)


class RayExecutor(Executor):
    def __init__(self, workers: int | None, needs: Needs, warn: Callable[[str], None], address: str | None) -> None:
        """`address` is that of a cluster that we have joined."""
        super().__init__(needs, warn)
        self.place = f" of the Ray cluster at {address}" if address else ""
        self._most = max(workers // needs.cpus, 1) if workers else None
        self._build = build_id()
        self._packages = needs.packages
        self._options: dict[str, Any] = {"num_cpus": needs.cpus, "memory": needs.memory or None}
        if environment := runtime_environment(needs):
            self._options["runtime_env"] = environment
        self._call = remote_call().options(**self._options)
        self._refusals: dict[str, str] = {}  # by node id
        self._next_refresh = 0.0
        self._capacity = 0  # the tasks that fit on the nodes
        self._demand = CpuRequest(workers)

    @property
    def slots(self) -> int:
        """The number of tasks that can run at once, which follows nodes that join or leave."""
        if time.monotonic() >= self._next_refresh:
            self._refresh()
        return max(min(self._capacity, self._most or self._capacity), 1)

    @property
    def has_room(self) -> bool:
        """One task waits behind each that runs, to keep workers fed."""
        slots = self.slots
        return self.running < (slots if slots < self._capacity else 2 * slots)

    def expect(self, seconds: float) -> None:
        self._demand.update(seconds * self._needs.cpus, self._capacity * self._needs.cpus)

    def cancel(self) -> None:
        """End the running tasks, and withdraw our request for CPUs from a cluster that outlives us."""
        self._demand.release()
        super().cancel()

    def _start(self, function: NodeFunction, payload: bytes) -> tuple[Future[Any], Any]:
        reference = self._call.remote(self._build, function.__module__, function.__name__, payload, self._packages)
        return reference.future(), reference

    def _answered(self, reference: Any, answer: tuple[str, Any, str, str, dict[str, str]]) -> tuple[str, Any]:
        verdict, value, host, node, versions = answer
        if verdict == "done":
            for name, version in versions.items():
                self.versions.setdefault(name, set()).add(version)
        if verdict == "refused" and node not in self._refusals:
            self._refusals[node] = f"node {host}: {value}"
            self._refresh()
            self._warn_once(f"leaving out {self._refusals[node]}")
            others = {"ray.io/node-id": f"!in({','.join(self._refusals)})"}
            self._call = remote_call().options(**self._options, label_selector=others)
        return verdict, value

    def _lost(self, reference: Any, error: BaseException) -> str:
        if isinstance(error, ray.exceptions.RuntimeEnvSetupError) and self._needs.requirements:
            raise HjdistError(f"{loss_text(error)}.")
        return loss_text(error)

    def _stop(self, reference: Any) -> None:
        ray.cancel(reference, force=True)

    def _refresh(self) -> None:
        nodes = [node for node in ray.nodes() if node["Alive"] and node["NodeID"] not in self._refusals]
        sizes = [(node["Resources"].get("CPU", 0), node["Resources"].get("memory", 0)) for node in nodes]
        self._capacity = sum(self._needs.slots(*size) for size in sizes)
        self._next_refresh = time.monotonic() + _REFRESH_SECONDS
        if self._capacity:
            return
        if self._refusals:
            raise HjdistError("no node can run this campaign.\n" + "\n".join(self._refusals.values()))
        cpus, memory = max(sizes, default=(0, 0))
        shortage = self._needs.shortage(cpus, memory) if cpus else "the cluster has no CPUs now"
        if is_private():
            raise HjdistError(f"{shortage}. {SHORTAGE_REMEDY}")
        self._warn_once(f"{shortage}. Waiting for nodes to join.")
